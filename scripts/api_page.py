"""Writes docs/api.md from the docstrings and annotations of the public API. `python scripts/run.py api-page` runs it.

A docstring is Markdown, and may end with sections headed `Args:`, `Attributes:` or `Raises:`, which become tables.
An attribute may instead have a docstring of its own, on the line below it. Annotations are copied from the source,
so that the page is the same under every version of Python and numpy.
"""

import ast
import inspect
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pushpull_net
from pushpull_net.api.result import Iterates
from pushpull_net.api.solving import Options
from pushpull_net.methods.base.local_problem import Minimiser

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"

GROUPS = {
    "Solving": ["load", "Scenario", "solve", "solve_async", "Options", "InputError"],
    "Results": ["Result", "AgentResult", "Iterates", "Progress"],
    "Solving again": ["start", "Fleet", "connect", "Connection", "check"],
    "Studies": ["sweep"],
    "Your own methods": ["Method", "LocalProblem", "Minimiser"],
}
# The API takes or hands out these types, and does not export them.
UNEXPORTED = {"Options": Options, "Iterates": Iterates, "Minimiser": Minimiser}
# These members are private, although their names have no underscore.
PRIVATE = {
    "Scenario": {"manifest", "parts", "provenance", "check", "problem", "updated", "with_masks"},
    "Method": {"check_scenario"},
}
LONGEST_SIGNATURE = 100  # A signature with more characters than this gets a line for each parameter.

OPENING = """\
# API reference

<!-- scripts/api_page.py writes this page from the docstrings. Edit those, and not this file. -->

This page lists the whole public API of `pushpull_net`. Programs that use only these names keep working in later
releases. Every submodule, and the package `topology_server`, is private. `pushpull_net.__version__` is the
version, as text. [Python](python.md) is the guide, and [Concepts](concepts.md) defines terms such as agent, round
and share.
"""
SHORT_NAMES = """\
`Options`, `Iterates` and `Minimiser` describe what the API takes or hands out, and cannot be imported from
`pushpull_net`. Nor can these short names, which the signatures use:

| Name | Stands for |
|---|---|
| `Array` | A numpy array of `float64` |
| `Mask` | A numpy array of `bool` |
| `Assumption` | One of the [assumptions](own-methods.md#notes) that a method can name, as text |
| `Values` | `dict[str, Array]`: an array for each name |
| `ScenarioLike` | A `Scenario`, the path of a scenario file, a dict of that file's shape, or a CVXPY problem |
| `Owners` | `Mapping[str, Iterable[Any]]`: what each agent owns of a [CVXPY problem](cvxpy.md#who-owns-what) |
| `Listener` | `Callable[[Progress], object]` |
| `Row` | `dict[str, Any]`: one run of a sweep |
| `Manifest` | What the topology server knows of the scenario. Its attributes are private |
"""


class Undocumented(Exception):
    """A public name has no description."""


class Docstring(NamedTuple):
    text: str
    sections: dict[str, dict[str, str]]  # Each heading maps the names under it to their descriptions.


class Attribute(NamedTuple):
    annotation: str
    description: str


def page() -> str:
    """The page's text. It raises Undocumented if any public name has no description."""
    listed = {name for names in GROUPS.values() for name in names}
    if missing := set(pushpull_net.__all__) - listed:
        raise Undocumented(f"GROUPS lacks {', '.join(sorted(missing))}")
    contents = [(group, ", ".join(map(_link, names))) for group, names in GROUPS.items()]
    blocks = [OPENING, _table(("For", "Names"), contents), SHORT_NAMES]
    for group, names in GROUPS.items():
        blocks.append(f"## {group}")
        for name in names:
            item = UNEXPORTED.get(name) or getattr(pushpull_net, name)
            blocks.append(f"### `{name}`")
            if inspect.isclass(item):
                blocks.extend(_class(item))
            else:
                blocks.extend(_function(name, item, _definition(item)))
    return "\n\n".join(block.strip() for block in blocks if block) + "\n"


def _class(item: type) -> Iterator[str]:
    definition = _definition(item)
    docstring = _docstring(item.__name__, definition)
    if issubclass(item, Exception):
        yield f"A subclass of `{item.__base__.__name__}`."
    yield docstring.text

    rows = []
    for name, attribute in _attributes(definition, docstring).items():
        if not _is_public(item, name):
            continue
        if not attribute.description:
            raise Undocumented(f"{item.__name__}.{name} has no description")
        rows.append((f"`{name}`", _code(attribute.annotation), attribute.description))
    yield _table(("Name", "Type", "Meaning"), rows)

    for member in definition.body:
        if isinstance(member, ast.FunctionDef) and _is_public(item, member.name) and not _is_property(member):
            name = f"{item.__name__}.{member.name}"
            yield f"#### `{name}`"
            yield from _function(name, getattr(item, member.name), member)


def _attributes(definition: ast.ClassDef, docstring: Docstring) -> dict[str, Attribute]:
    """A class's fields, the attributes that its `__init__` sets, and its properties."""
    listed = docstring.sections.get("Attributes", {})
    statements = []
    for member in definition.body:
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            statements += member.body
        else:
            statements.append(member)

    found = {}
    for statement, following in zip(statements, [*statements[1:], None], strict=True):
        if isinstance(statement, ast.FunctionDef) and _is_property(statement):
            found[statement.name] = Attribute(
                ast.unparse(statement.returns), ast.get_docstring(statement) or ""
            )
        elif name := _assigned_name(statement):
            annotation = ast.unparse(statement.annotation) if isinstance(statement, ast.AnnAssign) else ""
            description = _text_of(following) or listed.get(name, "")
            found.setdefault(name, Attribute(annotation, description))
    if unknown := listed.keys() - found.keys():
        raise Undocumented(f"{definition.name} describes {min(unknown)}, which it does not have")
    return found


def _assigned_name(statement: ast.stmt) -> str | None:
    """The name that `name = ...` or `self.name = ...` sets, with or without an annotation."""
    match statement:
        case ast.AnnAssign(target=target) | ast.Assign(targets=[target]):
            return ast.unparse(target).removeprefix("self.")
    return None


def _text_of(statement: ast.stmt | None) -> str:
    """The text of a statement that is only a string, as an attribute's docstring is."""
    match statement:
        case ast.Expr(value=ast.Constant(value=str(text))):
            return text
    return ""


def _function(name: str, item: object, definition: ast.FunctionDef) -> Iterator[str]:
    docstring = _docstring(name, definition)
    parameters = _parameters(item, definition)
    opening = f"{'async ' if isinstance(definition, ast.AsyncFunctionDef) else ''}def {definition.name}("
    closing = f") -> {ast.unparse(definition.returns)}"
    signature = opening + ", ".join(parameters) + closing
    if len(signature) > LONGEST_SIGNATURE:
        signature = "\n".join([opening, *(f"    {parameter}," for parameter in parameters), closing])
    decorators = "".join(f"@{ast.unparse(decorator)}\n" for decorator in definition.decorator_list)
    yield f"```py\n{decorators}{signature}\n```"
    yield docstring.text

    arguments = docstring.sections.get("Args", {})
    names = [parameter.partition(":")[0] for parameter in parameters if parameter not in ("*", "self", "cls")]
    if arguments and list(arguments) != names:
        raise Undocumented(f"{name} describes {', '.join(arguments)}, and takes {', '.join(names)}")
    for heading, title in ("Args", "Argument"), ("Raises", "Raises"):
        rows = [(f"`{key}`", text) for key, text in docstring.sections.get(heading, {}).items()]
        yield _table((title, "Meaning"), rows)


def _parameters(item: object, definition: ast.FunctionDef) -> list[str]:
    """Each parameter, as the source annotates it and with the value of its default."""
    annotations = {
        node.arg: ast.unparse(node.annotation)
        for node in ast.walk(definition.args)
        if isinstance(node, ast.arg) and node.annotation is not None
    }
    texts = []
    for name, parameter in inspect.signature(getattr(item, "__func__", item)).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in texts:
            texts.append("*")
        text = f"{name}: {annotations[name]}" if name in annotations else name
        if parameter.kind is parameter.VAR_KEYWORD:
            text = f"**{text}"
        if parameter.default is not parameter.empty:
            text += f" = {parameter.default!r}".replace(repr(math.inf), "math.inf")
        texts.append(text)
    return texts


def _docstring(name: str, definition: ast.ClassDef | ast.FunctionDef) -> Docstring:
    whole = ast.get_docstring(definition)
    if not whole:
        raise Undocumented(f"{name} has no docstring")
    text, *rest = re.split(r"^(Args|Attributes|Raises):\n", whole, flags=re.M)
    sections = {}
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        # An entry begins at an indent of four spaces, and its further lines are indented more.
        entries = re.findall(r"^    (\S+): (.*(?:\n     .*)*)", body, flags=re.M)
        sections[heading] = dict(entries)
    return Docstring(text, sections)


def _definition(item: object) -> ast.ClassDef | ast.FunctionDef:
    return ast.parse(inspect.getsource(item)).body[0]


def _is_public(owner: type, name: str) -> bool:
    return not name.startswith("_") and name not in PRIVATE.get(owner.__name__, ())


def _is_property(definition: ast.FunctionDef) -> bool:
    return "property" in map(ast.unparse, definition.decorator_list)


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


def _code(text: str) -> str:
    return f"`{text}`" if text else ""


def _table(titles: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    if not rows:
        return ""

    def line(cells: tuple[str, ...]) -> str:
        return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(titles), "|---" * len(titles) + "|", *map(line, rows)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
