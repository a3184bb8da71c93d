"""The shape of a scenario file. Keys may be in any letter case, and an unknown one is an error."""

from collections.abc import Mapping
from datetime import date, time
from os import PathLike
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from pushpull_net.model.compiler.parser import SENSES
from pushpull_net.model.readers.sheets import cell_of_time
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import agent_place, quoted
from topology_server.common.blocks import Size
from topology_server.common.errors import InputError, suggestion

FORMAT = 1
NULL = "it is null; give a value, or leave the key out"
MASKED_AT_THE_TOP = "it belongs at the top of a scenario or an agreement, before any [table]"

_HINTS = {"masked": MASKED_AT_THE_TOP}
_OTHER_WORDS = {
    **dict.fromkeys(["lb", "min", "low"], "lower"),
    **dict.fromkeys(["ub", "max", "high"], "upper"),
    **dict.fromkeys(["cost", "objective"], "minimize"),
    **dict.fromkeys(["length", "dim"], "size"),
    **dict.fromkeys(["binary", "bool"], "boolean"),
    **dict.fromkeys(["int", "integral"], "integer"),
    "maximise": "maximize",
    "constraints": "subject_to",
    "edges": "schedule",
    "path": "file",
    **dict.fromkeys(["heading", "header"], "column"),
}
# The defaults of these would pass for given values.
_NEVER_NULL = ("rhs", "minimize", "maximize", "out_degree", "masked", "integer", "boolean")
_CAUSES = {
    "missing": "this is required",
    "model_type": "expected a table of keys and values",
    "dict_type": "expected a table of keys and values",
    "list_type": "expected a list",
    "too_short": "the list is empty",
    "string_type": "expected text in quotes",
}


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value.item() if isinstance(value, np.generic) else value


def _switch(value: Any) -> Any:
    if not isinstance(value, bool | np.bool_):
        raise ValueError("expected true or false, without quotes")
    return bool(value)


def _expression(value: Any) -> Any:
    value = _number(value)
    return repr(value) if isinstance(value, int | float) else value


def _sense(value: Any) -> Any:
    return SENSES.get(value.strip(), value) if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _heading(value: Any) -> Any:
    return cell_of_time(value) if isinstance(value, date | time) else _expression(value)


def _headings(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | date | time) else value


def _shape(value: Any) -> Any:
    shape = value.tolist() if isinstance(value, np.ndarray) else value
    shape = shape if isinstance(shape, list | tuple) else [shape]
    if len(shape) > 2:
        raise ValueError("expected [rows, columns]; there are scalars, vectors and matrices")
    return shape


Switch = Annotated[bool, BeforeValidator(_switch)]
Count = Annotated[int, BeforeValidator(_number), Field(ge=1)]
Extent = Annotated[float, BeforeValidator(_number), Field(ge=0, allow_inf_nan=False)]
Expression = Annotated[str, BeforeValidator(_expression)]
Heading = Annotated[str, BeforeValidator(_heading)]
Headings = Annotated[list[Heading], BeforeValidator(_headings), Field(min_length=1)]


class NullError(ValueError):
    """A key is null that must not be."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key


class Table(BaseModel):
    model_config = ConfigDict(defer_build=True)
    newest_format: ClassVar[int | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        table = fold_keys(given)
        version = table.get("format")
        if cls.newest_format and isinstance(version, int | float) and version > cls.newest_format:
            raise ValueError(
                f"it has format {version}, and this version reads up to {cls.newest_format}; upgrade pushpull-net"
            )
        known = cls.model_fields
        for key in table:
            if key not in known:
                near = _OTHER_WORDS[key] if _OTHER_WORDS.get(key) in known else key[:80]
                tail = f"; {_HINTS[key]}" if key in _HINTS else suggestion(near, known)
                raise ValueError(
                    f"unknown key {quoted(key)}{tail or '; the keys here are ' + ', '.join(known)}"
                )
        given = {key: value for key, value in table.items() if value is not None}
        for key in _NEVER_NULL:
            if key in table and key not in given and not {"minimize", "maximize"} & given.keys():
                raise NullError(key)
        return given


class BlockTable(Table):
    size: Count | None = None
    shape: Annotated[list[Count], BeforeValidator(_shape)] | None = None

    @model_validator(mode="after")
    def _size_or_shape(self) -> Self:
        if self.size and self.shape is not None:
            raise ValueError("give either size or shape, not both")
        return self

    @property
    def block_size(self) -> Size:
        shape: Any = self.shape or [self.size]
        return shape[0] if len(shape) == 1 else cast(Size, tuple(shape))


class VariableTable(BlockTable):
    lower: Any = None
    upper: Any = None
    radius: Extent | None = None
    simplex: Extent | None = None
    start: Any = 0.0
    integer: Switch = False
    boolean: Switch = False


class ConstraintTable(BlockTable):
    sense: Annotated[Literal["<=", ">=", "=="], BeforeValidator(_sense)]
    rhs: Any = 0.0


class FileTable(Table):
    """Data that is picked from a file."""

    file: Annotated[str, BeforeValidator(lambda name: str(name) if isinstance(name, PathLike) else name)]
    sheet: Heading | None = None
    column: Headings = []
    columns: Headings = []
    row: Headings = []
    rows: Headings = []

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for key in ("column", "row"):
            if getattr(self, key) and getattr(self, f"{key}s"):
                raise ValueError(f"give either {key} or {key}s, not both")
        return self


class AgentTable(Table):
    variables: dict[str, VariableTable] = {}
    data: dict[str, Any] = {}
    functions: dict[str, Any] = {}
    minimize: Expression = "0"
    maximize: Expression = "0"
    terms: dict[str, Expression] = {}
    subject_to: Annotated[list[str], BeforeValidator(_listed)] = []

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if {"minimize", "maximize"} <= self.model_fields_set:
            raise ValueError("give either minimize or maximize, not both")
        return self


class Declarations(Table):
    """What a scenario, an agreement and an agent's file in a split have in common."""

    newest_format = FORMAT

    format: Count = FORMAT
    masked: Switch = False
    variables: dict[str, VariableTable] = {}
    constraints: dict[str, ConstraintTable] = {}
    data: dict[str, Any] = {}
    agents: Mapping[str, Table]

    @model_validator(mode="before")
    @classmethod
    def _few_enough_agents(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(agents := fold_keys(given).get("agents"), Mapping):
            limits.require_within(len(agents), limits.AGENTS, "agents")
        return given


class PublicTable(Declarations):
    """What a scenario and an agreement have in common."""

    name: Expression = ""
    network: Any = None
    method: Annotated[
        dict[str, Any], BeforeValidator(lambda m: {"name": m} if isinstance(m, str) else m)
    ] = {}
    faults: Annotated[list[Any], BeforeValidator(_listed)] = []


class ScenarioTable(PublicTable):
    agents: dict[str, AgentTable]


class ExcerptTable(Table):
    """Where the few declarations of an agent's own file lie among the scenario's."""

    width: int
    shared: int
    positions: list[int]


class PartTable(Declarations):
    """One agent's own file: `agents` holds that agent alone, and `all_agents` names every one in order."""

    agents: dict[str, AgentTable]
    all_agents: list[str]
    excerpt: ExcerptTable | None = None


T = TypeVar("T", bound=Table)


def fold_keys(given: Mapping[Any, Any]) -> dict[str, Any]:
    """The table with its keywords in lower case. `[Agents.a]` and `[agents.b]` become one table."""
    table: dict[str, Any] = {}
    for key, value in given.items():
        folded = str(key).strip().lower()
        if folded in table:
            other = table[folded]
            if not (
                isinstance(other, Mapping) and isinstance(value, Mapping) and other.keys().isdisjoint(value)
            ):
                raise InputError(f"the key {quoted(folded)} is given twice")
            value = {**other, **value}
        table[folded] = value
    return table


def validate(kind: type[T], given: Any, *within: str) -> T:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
    location = [*within, *first["loc"]]
    value = first["input"]
    raised = first.get("ctx", {}).get("error")
    if isinstance(raised, NullError):
        location.append(raised.key)
        cause = NULL
    elif first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
    else:
        cause = _CAUSES.get(first["type"], first["msg"].replace("Input should be", "expected"))
        if isinstance(value, str | int | float):
            cause += f", not {quoted(value)}"
        if first["type"] == "literal_error" and isinstance(value, str):
            cause += suggestion(value[:80], first["ctx"]["expected"].split("'")[1::2])
    places = []
    if location[:1] == ["agents"] and len(location) > 1:
        places = [agent_place(str(location[1]))]
        location = location[2:]
    field = "".join(f"[{step}]" if isinstance(step, int) else f".{quoted(step)[1:-1]}" for step in location)
    raise InputError(": ".join([*places, *filter(None, [field.lstrip(".")]), cause]))
