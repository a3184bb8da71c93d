"""Opens a scenario, an agreement or a part, and says what to do when one is given in the place of another."""

import os
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from pushpull_net.model.declarations import Source
from pushpull_net.model.readers.documents import read_document
from pushpull_net.model.readers.text_files import locate
from pushpull_net.model.validation.locations import key_place, place
from topology_server.common.errors import InputError

ONLY_IN_A_PART = {"minimize", "maximize", "terms", "subject_to", "functions"}
_ONLY_IN_AN_AGREEMENT = {"server", "admin"}
_PART_HOLDS = "a part holds one agent's variables, data, cost, terms and subject_to at its top level"


class FileKind(Enum):
    SCENARIO = auto()
    AGREEMENT = auto()
    PART = auto()
    SPLIT_PART = auto()  # This is the problem.toml in an agent's folder.
    UNCLEAR = auto()  # Its schema will say what it lacks.


class Document(NamedTuple):
    """The values of a file or a dict, before they are checked."""

    values: Any
    source: Source
    name: str  # This stands where the values give no name.
    notes: list[str]


def open_document(path: str | os.PathLike[str], may_be_empty: bool = False) -> Document:
    file = locate(os.fspath(path), Path())
    with place(str(file)):
        values, notes = read_document(file, may_be_empty)
    return Document(values, Source(str(file), file.parent.resolve()), file.stem, notes)


def kind_of(values: Any) -> FileKind:
    keywords = _keywords(values)
    of_agents = {keyword for table in _agents(values).values() for keyword in _keywords(table)}
    if "all_agents" in keywords:
        return FileKind.SPLIT_PART
    if "agents" not in keywords and keywords & ONLY_IN_A_PART:
        return FileKind.PART
    if keywords & _ONLY_IN_AN_AGREEMENT or "key" in of_agents:
        return FileKind.AGREEMENT
    return FileKind.SCENARIO if of_agents else FileKind.UNCLEAR


def require_scenario(values: Any) -> None:
    match kind_of(values):
        case FileKind.SPLIT_PART:
            raise InputError(
                "all_agents: this is one agent's file, and not a scenario; give `pushpull agent` or `pushpull check` "
                "the folder that `pushpull split` wrote it in"
            )
        case FileKind.AGREEMENT:
            raise InputError(
                "this is an agreement, since it lists keys or a server, and not a scenario with every agent's cost. "
                "Rehearse it with `pushpull run AGREEMENT --part NAME=FILE ...`, whose `--out DIR` saves a scenario "
                "in DIR/scenario. It needs no split: `pushpull serve` and `pushpull agent` take it with --key"
            )
        case FileKind.PART:
            raise InputError(
                "this is one agent's part, since it has no [agents]; give it with its agreement, as in "
                "`pushpull check AGREEMENT --part FILE`, or put it in a scenario under [agents.NAME]"
            )


def require_agreement(values: Any) -> None:
    match kind_of(values):
        case FileKind.SPLIT_PART:
            raise InputError(
                "this is an agent's file from `pushpull split`, and not an agreement; give its folder, with no "
                "--key or --part"
            )
        case FileKind.SCENARIO:
            raise InputError(
                "this is a scenario, and not an agreement, since its agents have no keys. Give it to `pushpull run` "
                "or `pushpull split` as it is. Or move each agent's table to a part file, leave that agent's "
                "`key` from `pushpull keygen` in its place, and add a [server] with a `key`"
            )
        case FileKind.PART:
            raise InputError(
                "this is one agent's part, and not an agreement; give the agreement first, and this file as --part"
            )


def require_part(values: Any) -> None:
    if kind_of(values) is FileKind.AGREEMENT:
        raise InputError(f"this is an agreement, and not a part; {_PART_HOLDS}")
    agents = _agents(values)
    if len(agents) == 1 and _keywords(values) <= {"agents", "format"}:
        heading = key_place("agents", next(iter(agents)))
        raise InputError(f"{_PART_HOLDS}, and names no agent; take away its [{heading}] heading")
    if agents:
        raise InputError(
            f"this is a scenario, and not a part; {_PART_HOLDS}, so copy just what one [agents.NAME] table holds"
        )


def _keywords(table: Any) -> set[str]:
    return set(map(_keyword, table)) if isinstance(table, Mapping) else set()


def _keyword(key: Any) -> str:
    return str(key).strip().lower()


def _agents(values: Any) -> dict[Any, Any]:
    """Each agent's table by its name, or nothing where the values have another shape."""
    agents: dict[Any, Any] = {}
    if isinstance(values, Mapping):
        for key, tables in values.items():
            if _keyword(key) == "agents" and isinstance(tables, Mapping):
                agents.update(tables)
    return agents
