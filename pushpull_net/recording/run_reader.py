"""A run folder, read back. A folder that a killed run left is read as far as it goes."""

import contextlib
import csv
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from pushpull_net.methods.registry import traits_of
from pushpull_net.recording import folder_format as files
from pushpull_net.recording.logged_faults import faults_in_log, migrated_log
from topology_server.common.blocks import Array, Block, entry_labels, total_length
from topology_server.common.errors import InputError
from topology_server.config.faults import parse_fault
from topology_server.coordination.faults.entry import record_of
from topology_server.network.graphs import Graph
from topology_server.protocol.events import FaultOutcome, FaultRecord, Notice, NoticeKind
from topology_server.protocol.messages import SAMPLED_ENTRIES, Reason


@dataclass(frozen=True, eq=False)
class StoredRun:
    """`shared` and `multipliers` are by round of `rounds`, agent and entry. What is not known is NaN."""

    folder: Path
    name: str
    settings: dict[str, Any]
    injected: list[str]  # the SPECs of live faults, each with the round from which it was to act
    agents: list[str]
    all_agents: list[str]  # These include any that only other solves had, under another agreement.
    graph_agents: list[str]  # The graphs are over these. A server draws them among those that are present.
    graphs: tuple[Graph, ...]  # one period, the first few if the period is None, or none if never settled
    period: int | None
    shared_size: int
    shared_labels: list[str]  # of the entries that were kept
    coupled_labels: list[str]
    trace: dict[str, Array]
    notices: list[Notice]
    rounds: Array
    shared: Array
    multipliers: Array
    private: dict[str, Array]  # for each agent that has any, by round and entry
    result: dict[str, Any] | None
    solve: int | None  # which of a deployment's solves all of the above is about
    solves: list[dict[str, str]]  # the rows of solves.csv
    has_scenario: bool  # The folder keeps the scenario of that solve.
    # These two cover every solve, in order. A fault is not over only if the run was killed.
    faults: list[FaultRecord] = field(default_factory=list)
    log: list[Notice] = field(default_factory=list)

    @property
    def last_round(self) -> int:
        ended = self.result["rounds"] if self.result else 0
        return int(max([ended, *self.trace["round"][-1:], *(notice.round for notice in self.notices)]))

    @property
    def latest_faults(self) -> list[FaultRecord]:
        """Those of the solve that the trace is about."""
        return [fault for fault in self.faults if self.solve in (None, fault.solve)]

    @property
    def status(self) -> str:
        return self.result["status"] if self.result else "unfinished"

    @property
    def method(self) -> str:
        """The method that ended the run, which may have taken over from the one that it began with."""
        return (self.result or {}).get("method") or self.settings["method"]

    @property
    def has_integers(self) -> bool:
        """Whether its method is one for integer variables, which reports checked points and a bound."""
        return traits_of(self.method).takes_integers

    @property
    def reason(self) -> Reason | None:
        """The cause of the ending. A result that an earlier release stored has none."""
        return self.result.get("reason") if self.result else None


def read_run(folder: Path) -> StoredRun:
    description = files.read_description(folder)
    with naming_damage(folder):
        return _read(folder, description)


@contextlib.contextmanager
def naming_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OSError, csv.Error) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"the run folder {folder} is damaged: {cause}") from None


def read_solves(folder: Path) -> list[dict[str, str]]:
    """The rows of solves.csv. Format 2 has no `slot`."""
    columns = ("solve", *files.SOLVE_COLUMNS)
    rows = files.table_rows(folder / files.SOLVES, len(columns), optional=1)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def read_results(folder: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each result of a deployment, after its number in the tables. A last line that was cut short is left out.

    The tables of format 2 counted the solves from 1, whatever numbers the agents gave them. Where a later server went
    on in such a folder, `counted` says how many results that holds for.
    """
    path = folder / files.RESULTS
    if not path.exists():
        return
    description = files.read_description(folder)
    counted = math.inf if description["format"] < 3 else description.get("counted", 0)
    try:
        with path.open(encoding="utf-8-sig") as file:
            lines = (line for line in file if line.endswith("\n") and line.strip())
            for position, line in enumerate(lines, start=1):
                result = json.loads(line)
                needed = {key: result[key] for key in ("status", "message", "rounds", "objective")}
                solve = position if position <= counted else int(result["solve"])
                yield solve, result | needed
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise InputError(f"{path} is damaged: a line is no result ({error})") from None


def _read(folder: Path, description: dict[str, Any]) -> StoredRun:
    agents = description["agents"]
    all_agents = description.get("all_agents", agents)
    settings = description["settings"]
    shared, coupled = ([Block(*block) for block in description[key]] for key in ("shared", "coupled"))
    shared_labels, coupled_labels = (entry_labels(blocks)[:SAMPLED_ENTRIES] for blocks in (shared, coupled))
    tables = _Tables(folder, description)
    rounds, estimates = _read_estimates(tables, agents, all_agents, len(shared_labels) + len(coupled_labels))
    graphs = tuple(tuple((j, i) for j, i in graph) for graph in description["schedule"])
    injected = description.get("injected", [])
    log = [
        Notice(int(round), float(seconds), cast(NoticeKind, kind), text, fault, solve=solve)
        for solve, (round, seconds, kind, text, fault) in tables.all_rows(files.EVENTS, 5, added=1)
    ]
    if description["format"] == 1:
        log, injected = migrated_log(log, settings["faults"], agents, graphs)
    result = _read_result(folder, tables.solve)
    return StoredRun(
        folder=folder,
        name=description["name"],
        settings=settings | {key: settings[key] for key in ("method", "seed", "tol", "faults", "repair")},
        injected=injected,
        agents=agents,
        all_agents=all_agents,
        graph_agents=description.get("present", agents),
        graphs=graphs,
        period=description.get("period", len(description["schedule"])),
        shared_size=total_length(shared),
        shared_labels=shared_labels,
        coupled_labels=coupled_labels,
        trace=_read_trace(tables),
        notices=[notice for notice in log if notice.solve == (tables.solve or 1)],
        rounds=np.array(rounds, dtype=float),
        shared=estimates[:, :, : len(shared_labels)],
        multipliers=estimates[:, :, len(shared_labels) :],
        private=_read_private(tables, all_agents, rounds),
        result=result,
        solve=tables.solve,
        solves=tables.solves,
        has_scenario=(folder / files.SCENARIO).exists() and not description.get("served"),
        faults=_read_faults(tables, description, all_agents, log, result),
        log=log,
    )


class _Tables:
    """Of a deployment's many solves, it gives the rows of the latest that began."""

    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self._folder = folder
        self._format = description["format"]
        self.solve: int | None = None
        self.solves: list[dict[str, str]] = []
        if description.get("repeat"):
            self.solves = read_solves(folder)
            width = 1 + len(files.TRACE_COLUMNS)
            trace = files.table_rows(folder / files.TRACE, width, files.NEWEST_TRACE_COLUMNS)
            traced = {int(row[0]) for row in trace}
            ended = {int(row["solve"]) for row in self.solves}
            self.solve = max({description.get("solve", 1)} | traced | ended)

    def rows(self, name: str, width: int, added: int = 0, optional: int = 0) -> Iterator[list[str]]:
        rows = self.all_rows(name, width, added, optional)
        return (row for solve, row in rows if solve == (self.solve or 1))

    def all_rows(
        self, name: str, width: int, added: int = 0, optional: int = 0
    ) -> Iterator[tuple[int, list[str]]]:
        """Each row with its solve. Columns that an older folder lacks are empty.

        The header says whether the last `optional` are there. The `added` before them came with format 2.
        """
        path = self._folder / name
        if self.solve is not None:
            return ((int(row[0]), row[1:]) for row in files.table_rows(path, 1 + width, optional))
        lacking = added if self._format == 1 else 0
        return ((1, row + [""] * lacking) for row in files.table_rows(path, width - lacking, optional))


def _read_faults(
    tables: _Tables,
    description: dict[str, Any],
    agents: list[str],
    log: list[Notice],
    result: dict[str, Any] | None,
) -> list[FaultRecord]:
    """The log stands in where faults.csv is silent: before format 3, and on what still held when a run was killed."""
    last_rounds = {int(row["solve"]): int(row["rounds"]) for row in tables.solves}
    if tables.solve is None and result is not None:
        last_rounds = {1: result["rounds"]}
    planned = [parse_fault(spec, agents) for spec in description["settings"]["faults"]]
    if description["format"] < 3:
        return faults_in_log(log, planned, agents, last_rounds, len(planned))

    records = [
        replace(
            record_of(parse_fault(spec, agents), int(id), live.lower() == "true", solve),
            state="over",
            began=int(began) if began else None,
            ended=int(ended),
            outcome=cast(FaultOutcome, outcome),
        )
        for solve, (id, spec, live, began, ended, outcome) in tables.all_rows(files.FAULTS, 6)
    ]
    unfinished = [notice for notice in log if notice.solve not in last_rounds]
    stored = {(record.solve, record.spec) for record in records}
    last_id = max([len(planned), *(record.id for record in records)])
    for record in faults_in_log(unfinished, planned, agents, {}, last_id):
        if record.state == "holding" and (record.solve, record.spec) not in stored:
            records.append(record)
    return sorted(_each_once(records), key=lambda record: (record.solve, record.id))


def _each_once(records: list[FaultRecord]) -> list[FaultRecord]:
    """A server that takes up a solve again tells of its faults again. The latest record in which one held stands."""
    kept: dict[tuple[int, int, str], FaultRecord] = {}
    for record in records:
        key = record.solve, record.id, record.spec
        if key not in kept or record.began is not None:
            kept[key] = record
    return list(kept.values())


def _number(cell: str) -> float:
    return float(cell) if cell else np.nan


def _read_trace(tables: _Tables) -> dict[str, Array]:
    columns = files.TRACE_COLUMNS
    cells = tables.rows(files.TRACE, len(columns), added=1, optional=files.NEWEST_TRACE_COLUMNS)
    rows = [list(map(_number, row)) for row in cells]
    table = np.reshape(rows, (len(rows), len(columns)))
    trace = dict(zip(columns, table.T, strict=True))
    return trace if tables.solve is None else _across_restarts(trace)


def _across_restarts(trace: dict[str, Array]) -> dict[str, Array]:
    """A server that takes up a solve again goes back to an earlier round, and counts from 0."""
    restarts = np.flatnonzero((np.diff(trace["seconds"]) < 0) | (np.diff(trace["sent"]) < 0)) + 1
    for row in restarts[::-1]:
        for column in ("seconds", "sent", "lost", "bytes"):
            trace[column][row:] += trace[column][row - 1]
    stands = _not_run_again(trace["round"].tolist())
    return {column: values[stands] for column, values in trace.items()}


def _not_run_again(rounds: list[float]) -> list[int]:
    """The places of the rounds that are less than all later ones."""
    places: list[int] = []
    for place, round in enumerate(rounds):
        while places and rounds[places[-1]] >= round:
            places.pop()
        places.append(place)
    return places


def _read_estimates(
    tables: _Tables, agents: list[str], all_agents: list[str], entries: int
) -> tuple[list[int], Array]:
    number = {files.as_text(name): index for index, name in enumerate(agents)}
    former = set(map(files.as_text, all_agents)).difference(number)
    by_round: dict[int, Array] = {}
    latest = 0
    for cell, agent, *cells in tables.rows(files.ESTIMATES, 2 + entries):
        round = int(cell)
        if round < latest and tables.solve is not None:  # The rounds from here on were run again.
            by_round = {earlier: table for earlier, table in by_round.items() if earlier < round}
        latest = round
        if agent in former:
            continue
        if round not in by_round:
            by_round[round] = np.full((len(agents), entries), np.nan)
        by_round[round][number[agent]] = list(map(_number, cells))
    rounds = sorted(by_round)
    return rounds, np.reshape([by_round[round] for round in rounds], (len(rounds), len(agents), entries))


def _read_private(tables: _Tables, agents: list[str], rounds: list[int]) -> dict[str, Array]:
    names = {files.as_text(name): name for name in agents}
    values: dict[str, dict[str, dict[int, float]]] = {}
    for round, agent, variable, value in tables.rows(files.PRIVATE, 4):
        values.setdefault(names[agent], {}).setdefault(variable, {})[int(round)] = _number(value)
    return {
        agent: np.array([[entry.get(round, np.nan) for round in rounds] for entry in entries.values()]).T
        for agent, entries in values.items()
    }


def _read_result(folder: Path, solve: int | None) -> dict[str, Any] | None:
    path = folder / files.RESULT
    if not path.exists():
        return None
    result = json.loads(path.read_bytes())
    if result.get("solve", solve) != solve:  # It is of an earlier solve, or the tables number it otherwise.
        result = next((logged for number, logged in read_results(folder) if number == solve), None)
    if result is None:
        return None
    needed = {key: result[key] for key in ("status", "message", "rounds", "seconds", "objective", "messages")}
    return {"absent": [], "variables": {}, "multipliers": {}, "agents": {}} | result | needed
