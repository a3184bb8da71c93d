"""Finding and importing users' own Python terms, which happens only with their leave."""

import importlib
import importlib.machinery
import shutil
import sys
from pathlib import Path
from typing import Any

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.errors import InputError

_imported_from: dict[str, str] = {}  # the modules that we found beside a scenario, with their files


def require_leave(part: AgentPart, allow_code: bool) -> None:
    """Refuses a part that names Python code unless the user has allowed it. Nothing is imported."""
    for name, source in part.functions.items():
        if isinstance(source, str) and not allow_code:
            raise InputError(
                f"{part.place}: functions.{name}: {quoted(source)} is Python code, which runs only with your "
                "leave; if you trust it, pass --allow-code (allow_code=True in Python)"
            )


def load_functions(part: AgentPart, allow_code: bool) -> dict[str, Any]:
    require_leave(part, allow_code)
    functions = {}
    for name, source in part.functions.items():
        with place(f"{part.place}: functions.{name}"):
            try:
                found = _import(source, part.folder) if isinstance(source, str) else source
                functions[name] = found() if isinstance(found, type) else found
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                raise InputError(
                    f"{quoted(source)} cannot be loaded: {type(error).__name__}: {error}"
                ) from None
            for method in ("value", "gradient"):
                if not callable(getattr(functions[name], method, None)):
                    raise InputError(f"it has no method {method}(x); a term needs value(x) and gradient(x)")
    return functions


def copy_modules(part: AgentPart, folder: Path) -> None:
    """Copies those of the part's modules that lie beside its file, without importing them."""
    for source in part.functions.values():
        if isinstance(source, str) and part.folder:
            package = Path(part.folder, source.partition(":")[0].partition(".")[0])
            if package.parent.resolve() == folder.resolve():
                continue
            if package.with_suffix(".py").is_file():
                shutil.copyfile(package.with_suffix(".py"), folder / f"{package.name}.py")
            elif package.is_dir():
                for file in list(package.rglob("*.py")):
                    target = folder / file.relative_to(package.parent)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)


def _import(path: str, folder: str) -> Any:
    module, _, attributes = path.partition(":")
    top = module.partition(".")[0]
    nearby = [entry for entry in (folder, str(Path.cwd())) if entry]
    importlib.invalidate_caches()
    wanted = importlib.machinery.PathFinder.find_spec(top, nearby)
    _make_way(top, wanted.origin if wanted else None)
    sys.path[:0] = nearby
    try:
        found = importlib.import_module(module)
    finally:
        for entry in nearby:
            sys.path.remove(entry)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def _make_way(name: str, file: str | None) -> None:
    """Sees that importing `name` gives this scenario's module, and not a namesake that is already loaded."""
    if _imported_from.get(name, file) != file:
        del _imported_from[name]
        for loaded in [key for key in sys.modules if key.partition(".")[0] == name]:
            del sys.modules[loaded]
    if file is None or name == "__main__":
        return
    if name not in sys.modules:
        _imported_from[name] = file
        return
    other = Path(getattr(sys.modules[name], "__file__", None) or "")
    if not other.is_file() or other.read_bytes() != Path(file).read_bytes():
        raise InputError(f"another module named '{name}' is already imported, so {file} cannot be; rename it")
