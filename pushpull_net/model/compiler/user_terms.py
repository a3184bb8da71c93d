"""Finding and importing users' own Python terms, which happens only with their leave."""

import importlib
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from itertools import count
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


def copy_modules(parts: Sequence[AgentPart], folder: Path) -> list[dict[str, Any]]:
    """Copies the modules that lie beside the parts' files, without importing them.

    Returns each part's functions as the copies name them. Where parts from several folders name different modules
    alike, each of those is numbered, so that none can be taken for another.
    """
    meanings: dict[str, set[Path | None]] = defaultdict(set)
    for part in parts:
        for source in part.functions.values():
            if isinstance(source, str):
                meanings[_top(source)].add(_beside(part, _top(source)))

    copies: dict[Path, str] = {}  # The name of each module's copy is by its path.
    renamed = [dict(part.functions) for part in parts]
    for part, functions in zip(parts, renamed, strict=True):
        for name, source in part.functions.items():
            if not isinstance(source, str) or (module := _beside(part, _top(source))) is None:
                continue
            top = _top(source)
            if module not in copies:
                taken = meanings.keys() | copies.values()
                numbered = (f"{top}_{number}" for number in count(1) if f"{top}_{number}" not in taken)
                copies[module] = top if len(meanings[top]) == 1 else next(numbered)
                _copy_module(module, folder / copies[module])
            functions[name] = copies[module] + source.removeprefix(top)
    return renamed


def _top(path: str) -> str:
    """The top module or package of an import path."""
    return path.partition(":")[0].partition(".")[0]


def _beside(part: AgentPart, top: str) -> Path | None:
    """The module's file or the package's folder, if it lies beside the part's file."""
    if not part.folder:
        return None
    package = Path(part.folder, top)
    if package.with_suffix(".py").is_file():
        return package.with_suffix(".py")
    return package if package.is_dir() else None


def _copy_module(module: Path, target: Path) -> None:
    if module.is_dir():
        files = {file: target / file.relative_to(module) for file in module.rglob("*.py")}
    else:
        files = {module: target.with_suffix(".py")}
    for file, copy in files.items():
        if file.resolve() != copy.resolve():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def _import(path: str, folder: str) -> Any:
    module, _, attributes = path.partition(":")
    top = _top(path)
    nearby = [entry for entry in (folder, str(Path.cwd())) if entry]
    importlib.invalidate_caches()
    # A module may import others from its own folder, and another owner's folder may have namesakes of those too.
    for name, known in list(_imported_from.items()):
        if _location(PathFinder.find_spec(name, nearby)) not in (None, known):
            _forget(name)
    wanted = PathFinder.find_spec(top, nearby)
    _make_way(top, wanted.origin if wanted else None)
    before = set(sys.modules)
    sys.path[:0] = nearby
    try:
        found = importlib.import_module(module)
        _remember(sys.modules.keys() - before, nearby)
    finally:
        for entry in nearby:
            sys.path.remove(entry)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def _location(spec: ModuleSpec | None) -> str | None:
    """The module's file, or the folder of a package that has no `__init__.py`."""
    if spec is None:
        return None
    return spec.origin or next(iter(spec.submodule_search_locations or ()), None)


def _remember(imported: Iterable[str], nearby: list[str]) -> None:
    """Notes those of the newly imported modules that came from one of these folders."""
    for name in imported:
        if "." not in name:
            location = _location(getattr(sys.modules[name], "__spec__", None))
            if location is not None and location == _location(PathFinder.find_spec(name, nearby)):
                _imported_from[name] = location


def _forget(name: str) -> None:
    del _imported_from[name]
    for loaded in [key for key in sys.modules if key.partition(".")[0] == name]:
        del sys.modules[loaded]


def _make_way(name: str, file: str | None) -> None:
    """Sees that importing `name` gives this scenario's module, and not a namesake that is already loaded."""
    if _imported_from.get(name, file) != file:
        _forget(name)
    if file is None or name == "__main__":
        return
    if name not in sys.modules:
        _imported_from[name] = file
        return
    other = Path(getattr(sys.modules[name], "__file__", None) or "")
    if not other.is_file() or other.read_bytes() != Path(file).read_bytes():
        raise InputError(f"another module named '{name}' is already imported, so {file} cannot be; rename it")
