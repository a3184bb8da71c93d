"""Validated tables to agents' parts: names, sets, sizes and data."""

import os
import re
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pushpull_net.model.compiler.constants import constant_value
from pushpull_net.model.compiler.layout import Coupling, Layout, Variable, names_in
from pushpull_net.model.compiler.parser import NAME
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.readers.data_files import DataFile, DataReader
from pushpull_net.model.readers.text_files import locate
from pushpull_net.model.schema import (
    AgentTable,
    ConstraintTable,
    Declarations,
    ExcerptTable,
    FileTable,
    VariableTable,
    validate,
)
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.arrays import INFINITIES, Data, to_data, to_entries
from pushpull_net.model.validation.locations import agent_place, key_place, place, quoted
from topology_server.common.blocks import Array, Block, total_length
from topology_server.common.errors import InputError, list_briefly, suggestion
from topology_server.protocol.masks import FEWEST_MASKED_AGENTS

_UNFIT_IN_NAME = re.compile(r"""<->|->|\.\.|^[-.]|\.$|[/\\,=↔→<>:"|?*]""")
_RESERVED = re.compile(r"server|admin|(con|prn|aux|nul|com[1-9]|lpt[1-9])(\..*)?", re.IGNORECASE)
_LONGEST_NAME = 200  # bytes, which leaves room for a suffix in a file's name
_WHOLE_TOLERANCE = 1e-9  # A bound this near a whole number, as 0.3 / 0.1 is, was meant to be that number.
_IMPORT_PATH = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


@dataclass
class Source:
    """Where declarations come from, and the data files that were read for them."""

    origin: str
    folder: Path
    files: list[tuple[str | None, str, DataFile]] = field(default_factory=list)  # (agent, name, file)
    reader: DataReader = field(default_factory=DataReader)

    def data(
        self, given: Mapping[str, Any], agent: str | None, variables: Collection[str]
    ) -> dict[str, Data]:
        arrays = {}
        for name, value in given.items():
            with place(key_place("data", name)):
                _require_usable(name, variables)
                if isinstance(value, str | os.PathLike | Mapping):
                    file = self._read(value if isinstance(value, Mapping) else {"file": value})
                    self.files.append((agent, name, file))
                    arrays[name] = file.values
                else:
                    arrays[name] = to_data(value)
        return arrays

    def _read(self, given: Mapping[str, Any]) -> DataFile:
        table = validate(FileTable, given)
        path = locate(table.file, self.folder)
        with place(quoted(table.file, 200)):
            return self.reader.read(path, table.column or table.columns, table.row or table.rows, table.sheet)

    def notes(self, owners: Collection[str | None]) -> list[str]:
        """What is doubtful in these agents' files. None stands for the common data."""
        files = (file for agent, _, file in self.files if agent in owners)
        return list(dict.fromkeys(f"{file.path.name}: {note}" for file in files for note in file.notes))


@dataclass(frozen=True, eq=False)
class Common:
    """What all agents declare alike. Each part is built on it."""

    agents: tuple[str, ...]
    layout: Layout
    data: Mapping[str, Data]
    masked: bool = False

    @cached_property
    def indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.agents)}

    @cached_property
    def names(self) -> set[str]:
        """The names that no private variable may take."""
        return self.layout.variables.keys() | self.data.keys()


def build_common(
    table: Declarations, agents: Sequence[str], source: Source, excerpt: ExcerptTable | None = None
) -> Common:
    """`agents` names all of the run's, in order."""
    _check_agent_names(agents)
    if table.masked:
        require_enough_for_masks(agents)
    _check_entries(table.variables, "variables", 0, limits.VARIABLES)
    _check_entries(table.constraints, "constraints", 0, limits.ROWS)
    data = source.data(table.data, None, table.variables)
    return Common(tuple(agents), evaluated(_layout(table, excerpt), data), data, table.masked)


def require_enough_for_masks(agents: Sequence[str]) -> None:
    if len(agents) < FEWEST_MASKED_AGENTS:
        raise InputError(
            f"masked: masks need at least {FEWEST_MASKED_AGENTS} agents, since among {len(agents)} a total gives an "
            "agent's own numbers away"
        )


def build_parts(common: Common, tables: Mapping[str, AgentTable], source: Source) -> dict[str, AgentPart]:
    """A part for each of these agents, whose tables all come from `source`."""
    _check_sizes(common.layout, tables)
    parts = {}
    for name, own in tables.items():
        with place(agent_place(name)):
            _check_terms(own, common.layout)
            maximize = "maximize" in own.model_fields_set
            parts[name] = AgentPart(
                agent=name,
                index=common.indices[name],
                agents=common.agents,
                layout=common.layout,
                common_data=common.data,
                private=_variables(own.variables, common.names),
                data=source.data(own.data, name, ChainMap[str, Any](common.layout.variables, own.variables)),
                objective=own.maximize if maximize else own.minimize,
                maximize=maximize,
                terms=own.terms,
                subject_to=tuple(own.subject_to),
                functions={key: _function(key, value) for key, value in own.functions.items()},
                origin=source.origin,
                folder=str(source.folder),
                masked=common.masked,
            )
    return parts


def _layout(table: Declarations, excerpt: ExcerptTable | None) -> Layout:
    _require_continuous(table.variables)
    coupled = [_coupling(name, constraint) for name, constraint in table.constraints.items()]
    formulas = {name: c.rhs for name, c in table.constraints.items() if _is_formula(c.rhs)}
    layout = replace(Layout.of(_variables(table.variables, ()), coupled), formulas=formulas)
    if excerpt is None:
        return layout
    if len(excerpt.positions) != len(layout.firsts):
        raise InputError("[variables] or [constraints] have changed since the split; split it again")
    return replace(layout, firsts=tuple(excerpt.positions), shared_size=excerpt.shared, width=excerpt.width)


def _require_continuous(shared: Mapping[str, VariableTable]) -> None:
    for name, table in shared.items():
        if table.integer or table.boolean:
            raise InputError(
                f"{key_place('variables', name)}: a shared variable cannot be integer or boolean; keep it "
                "continuous, give one agent a private integer variable, and tie the two by an equality in that "
                "agent's subject_to"
            )


def _is_formula(rhs: Any) -> bool:
    return isinstance(rhs, str) and rhs.strip().lower() not in INFINITIES


def evaluated(layout: Layout, data: Mapping[str, Data], changed: Collection[str] | None = None) -> Layout:
    """The layout with the present value of each formula, or of those that name data that has changed."""
    new = {}
    for name, text in layout.formulas.items():
        if changed is None or names_in(text).intersection(changed):
            with place(f"{key_place('constraints', name)}.rhs"):
                new[name] = layout.constraints[name][1].with_rhs(constant_value(text, data))
    return replace(layout, coupled=tuple(new.get(c.name, c) for c in layout.coupled)) if new else layout


def check_agent(part: AgentPart, source: Source) -> list[str]:
    """Checks the part's expressions, and returns warnings. An error also tells of doubts in its data."""
    try:
        return lower_agent(part).warnings
    except InputError as error:
        raise InputError(". Note ".join([str(error), *source.notes({None, part.agent})[:3]])) from None


def _check_agent_names(agents: Sequence[str]) -> None:
    if not agents:
        raise InputError("agents: there are none; add a table such as [agents.a]")
    seen: dict[str, str] = {}
    for name in agents:
        with place(agent_place(name)):
            why = "a name becomes a folder's name and a word in fault SPECs, so it cannot"
            if not name or not name.isprintable() or name != " ".join(name.split()):
                raise InputError(f"{why} be empty, or hold control characters or spare spaces")
            if unfit := _UNFIT_IN_NAME.search(name):
                raise InputError(f"{why} have '{unfit[0]}' there; rename the agent")
            if _RESERVED.fullmatch(name):
                raise InputError(f"{why} be this reserved word; rename the agent")
            limits.require_within(len(name.encode()), _LONGEST_NAME, "bytes in a name")
            folded = unicodedata.normalize("NFC", name).casefold()
            if folded in seen:
                raise InputError(f"{why} differ from {quoted(seen[folded])} only in letter case")
            seen[folded] = name


def _check_entries(
    declared: Mapping[str, VariableTable | ConstraintTable], key: str, before: int, limit: int
) -> int:
    """Returns the count of their entries, with the `before` that an agent already holds."""
    count = before
    for name, declaration in declared.items():
        count += Block(name, declaration.block_size).length
        with place(f"{key_place(key, name)}.{'shape' if declaration.shape else 'size'}"):
            limits.require_within(count, limit, f"entries in one agent's {key}")
    return count


def _check_sizes(layout: Layout, tables: Mapping[str, AgentTable]) -> None:
    shared = total_length([variable.block for variable in layout.shared])
    total = shared
    for name, own in tables.items():
        with place(agent_place(name)):
            total += _check_entries(own.variables, "variables", shared, limits.VARIABLES) - shared
        couplings = [layout.constraints[key][1] for key in own.terms if key in layout.constraints]
        total += total_length([coupling.block for coupling in couplings])
    limits.require_within(total, limits.TOTAL, "variables and rows of terms, summed over the agents,")


def _require_usable(name: str, taken: Collection[str]) -> None:
    if not NAME.fullmatch(name):
        raise InputError(
            "expressions cannot use this name; it takes letters, digits and _, and no digit first"
        )
    if name in taken:
        raise InputError(
            f"the name {quoted(name)} is already taken by a variable or by common data; rename one"
        )


def _variables(tables: Mapping[str, VariableTable], taken: Collection[str]) -> tuple[Variable, ...]:
    return tuple(_variable(name, table, taken) for name, table in tables.items())


def _variable(name: str, table: VariableTable, taken: Collection[str]) -> Variable:
    where = key_place("variables", name)
    block = Block(name, table.block_size)
    with place(f"{where}.lower"):
        lower = to_entries(table.lower, block.shape, allow_infinite=True, null=-np.inf)
    with place(f"{where}.upper"):
        upper = to_entries(table.upper, block.shape, allow_infinite=True, null=np.inf)
    with place(f"{where}.start"):
        start = to_entries(table.start, block.shape)
    lower = np.where(lower == np.inf, -np.inf, lower)  # `inf` means no bound, on either side
    with place(where):
        _require_usable(name, taken)
        has_bounds = table.lower is not None or table.upper is not None
        if [has_bounds, table.radius is not None, table.simplex is not None].count(True) > 1:
            raise InputError("give just one of bounds, radius and simplex; put any other in subject_to")
        is_integer = table.integer or table.boolean
        if is_integer and (table.radius is not None or table.simplex is not None):
            raise InputError("an integer variable takes only bounds; put its radius or its sum in subject_to")
        least, greatest = _whole_bounds(lower, upper, table.boolean) if is_integer else (lower, upper)
        if (empty := np.flatnonzero((least > greatest) | (greatest == -np.inf))).size:
            low, high = (bound.flat[empty[0]] for bound in np.broadcast_arrays(lower, upper))
            index = [int(at) for at in np.unravel_index(empty[0], block.shape or (1,))]
            entry = f" at entry {index}" if lower.ndim or upper.ndim else ""
            none = "neither 0 nor 1" if table.boolean else "no whole number" if is_integer else "no number"
            raise InputError(
                f"the box is empty{entry}: {none} is between lower = {low:g} and upper = {high:g}"
            )
    return Variable(name, block.size, least, greatest, start, table.radius, table.simplex, is_integer)


def _whole_bounds(lower: Array, upper: Array, is_boolean: bool) -> tuple[Array, Array]:
    """The least and the greatest whole number within the bounds. Adding 0 turns -0 into 0."""
    least = np.ceil(lower - _WHOLE_TOLERANCE)
    greatest = np.floor(upper + _WHOLE_TOLERANCE)
    if is_boolean:
        least = np.maximum(least, 0)
        greatest = np.minimum(greatest, 1)
    return np.asarray(least + 0.0), np.asarray(greatest + 0.0)


def _coupling(name: str, table: ConstraintTable) -> Coupling:
    where = key_place("constraints", name)
    if not name.strip() or not name.isprintable():
        raise InputError(f"{where}: a name cannot be empty or hold control characters")
    with place(f"{where}.rhs"):
        coupling = Coupling(name, table.block_size, table.sense, np.zeros(()))
        return coupling if _is_formula(table.rhs) else coupling.with_rhs(table.rhs)


def _check_terms(own: AgentTable, layout: Layout) -> None:
    for name in own.terms:
        if name in layout.constraints:
            continue
        if layout.is_whole:
            remedy = suggestion(name[:80], layout.constraints) or _declared(layout.constraints)
        else:
            remedy = " in this folder; split with --whole"
        raise InputError(f"{key_place('terms', name)}: there is no constraint {quoted(name)}{remedy}")


def _declared(constraints: Collection[str]) -> str:
    if not constraints:
        return "; declare it under [constraints], in the scenario or the agreement"
    return f"; take one of {list_briefly(list(constraints))}, or declare it under [constraints] beside them"


def _function(name: str, source: Any) -> Any:
    with place(key_place("functions", name)):
        _require_usable(name, ())
        if isinstance(source, str):
            source = source.strip()
            if not _IMPORT_PATH.fullmatch(source):
                raise InputError(
                    f"{quoted(source)} is not an import path; write 'my_module:Wear', without .py"
                )
            if source.partition(":")[0].endswith(".py"):
                raise InputError(f"{quoted(source)} names a file; write the module's name, without .py")
        elif not (hasattr(source, "value") and hasattr(source, "gradient")):
            raise InputError(
                "expected an import path such as 'my_module:Wear', or an object with value and gradient"
            )
    return source
