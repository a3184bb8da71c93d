"""One agent's part as a folder that its owner can read and edit."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from pathlib import Path

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.declarations import Source, build_common, build_parts, check_agent
from pushpull_net.model.headings import heading_digests, order_warnings
from pushpull_net.model.readers.data_files import DataFile
from pushpull_net.model.readers.documents import read_document
from pushpull_net.model.readers.text_files import locate
from pushpull_net.model.schema import PartTable, validate
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import place, quoted
from pushpull_net.model.writing import write_declarations
from topology_server.common.errors import InputError, suggestion

PART_FILE = "problem.toml"

_SHORTEST_RUN = 20
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")
_RUN = re.compile(r"(.*?)([0-9]{1,9})\.\.([0-9]{1,9})")  # no agent's name holds two dots


def write_part(
    part: AgentPart, folder: str | os.PathLike[str], files: Mapping[int, DataFile] | None = None
) -> Path:
    """Writes PART_FILE, its data files, and any of its Python modules that lie beside the scenario."""
    part.require_portable()
    head = {"all_agents": _in_runs(part.agents)}
    return write_declarations(Path(folder, PART_FILE), head, [part], {}, files or {})


def excerpt(part: AgentPart) -> AgentPart:
    """The part with only the common declarations and data that it names."""
    names = part.names_in_expressions()
    layout = part.layout.only(names, part.terms)
    used = sorted((names - part.data.keys()) | layout.inputs)
    common_data = {name: part.common_data[name] for name in used if name in part.common_data}
    return replace(part, layout=layout, common_data=common_data)


def read_part(folder: str | os.PathLike[str]) -> AgentPart:
    """The part, checked as a scenario is. No code is imported."""
    return read_part_and_source(folder)[0]


def read_part_and_source(folder: str | os.PathLike[str]) -> tuple[AgentPart, Source]:
    path = locate(PART_FILE, Path(folder))
    source = Source(str(path), path.parent.resolve())
    with place(str(path)):
        table = validate(PartTable, read_document(path)[0])
        if len(table.agents) != 1:
            raise InputError(
                f"agents: an agent's own file holds just that agent, but this has {len(table.agents)}"
            )
        (name,) = table.agents
        agents = _from_runs(table.all_agents)
        if name not in agents:
            raise InputError(f"all_agents does not name {quoted(name)}{suggestion(name, agents)}")
        common = build_common(table, agents, source, table.excerpt)
        part = build_parts(common, table.agents, source)[name]
    check_agent(part, source)
    notes = (*source.notes({None, name}), *order_warnings(source))
    return replace(part, notes=notes, headings=heading_digests(source)), source


@lru_cache(maxsize=1)
def _in_runs(agents: tuple[str, ...]) -> list[str]:
    """`g1..500` stands for g1 to g500, so that a split does not grow with the square of its agents."""

    def run_of(numbered: tuple[int, str]) -> object:
        at, name = numbered
        return (match[1], int(match[2]) - at, len(match[2])) if (match := _NUMBERED.fullmatch(name)) else name

    entries = []
    for _, group in groupby(enumerate(agents), run_of):
        names = [name for _, name in group]
        last = _NUMBERED.fullmatch(names[-1])
        entries += [f"{names[0]}..{last[2]}"] if last and len(names) >= _SHORTEST_RUN else names
    return entries


def _from_runs(entries: Sequence[str]) -> list[str]:
    agents: list[str] = []
    for entry in entries:
        if run := _RUN.fullmatch(entry):
            stem, first, last = run.groups()
            limits.require_within(len(agents) + int(last) - int(first) + 1, limits.AGENTS, "agents")
            agents += [f"{stem}{number:0{len(first)}}" for number in range(int(first), int(last) + 1)]
        else:
            agents.append(entry)
    return agents
