"""The run folder: settings, a thinned trace, the log, the list of faults and the result, written as the run goes.

A deployment that solves again and again writes one folder. Each table then begins with a column `solve`.
"""

import contextlib
import json
import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pushpull_net.recording import folder_claim
from pushpull_net.recording.continuation import Earlier, require_continuable, take_over
from pushpull_net.recording.folder_format import (
    ENDING,
    ESTIMATES,
    EVENT_COLUMNS,
    EVENTS,
    FAULT_COLUMNS,
    FAULTS,
    FORMAT,
    KIND,
    LOCK,
    PRIVATE,
    RESULT,
    RESULTS,
    RUN,
    SCENARIO,
    SOLVE_COLUMNS,
    SOLVES,
    TRACE,
    TRACE_COLUMNS,
    as_text,
    csv_text,
    fault_row,
    json_text,
    replace_file,
    solve_row,
)
from topology_server.common.blocks import Array, Block, entry_labels
from topology_server.common.errors import InputError
from topology_server.config.manifest import Manifest, Settings
from topology_server.network.graphs import Schedule
from topology_server.protocol.events import (
    EndingAhead,
    Event,
    FaultRecord,
    Injection,
    Lineup,
    Notice,
    Sample,
    same_bin,
)
from topology_server.protocol.messages import SAMPLED_ENTRIES

VALUES_PER_HALVING = 250_000  # after so many values of agents' points, they are kept half as often
MAX_NOTICES = 10_000
_WAITING_POINTS = 512  # of each agent, for samples that are still to come
_NO_VALUES = "the server stopped while it told this ending, so only agents that heard it have the values"


class RunFolder:
    """Writes one run. After a write has failed it writes no more rows, and `close` says why."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        manifest: Manifest,
        settings: Settings,
        schedule: Schedule,
        overwrite: bool = False,
        repeat: bool = False,
        is_served: bool = False,
    ) -> None:
        """A server's `settings` and `schedule` are provisional, and each `Lineup` has those in force.

        It holds the folder until `release`. With `repeat`, it goes on in the folder of an earlier server.
        """
        self.path = Path(path)
        self.scenario_path = self.path / SCENARIO
        self.earlier: Earlier | None = None
        self._agents = [as_text(name) for name in manifest.agents]
        self._failure: OSError | None = None
        self._solve = 1 if repeat else None
        self._has_private = False
        self._lock: folder_claim.FolderLock | None = None
        self._provisional = _before_settling(manifest, settings, schedule) if is_served else None
        self._described: dict[str, Any] | None = None  # This is what a solve last put into run.json.
        self._begin_solve()

        self._description = dict(self._provisional or _describe(manifest, settings, schedule))
        self._description.update(repeat=repeat, injected=[])
        try:
            self._claim(manifest, overwrite, is_served, may_continue=is_served and repeat)
        except OSError as error:
            self.release()
            raise InputError(f"the run folder {path} cannot be made: {error.strerror or error}") from None
        except InputError:
            self.release()
            raise
        self._write_json(RUN, self._description)
        shared = entry_labels(manifest.shared)[:SAMPLED_ENTRIES]
        coupled = entry_labels(manifest.coupled)[:SAMPLED_ENTRIES]
        entries = [*map(as_text, shared), *(f"multiplier {label}" for label in coupled)]
        self._start_table(TRACE, TRACE_COLUMNS)
        self._start_table(ESTIMATES, ("round", "agent", *entries))
        self._start_table(EVENTS, EVENT_COLUMNS)
        self._start_table(FAULTS, FAULT_COLUMNS)
        if repeat:
            self._start_table(SOLVES, SOLVE_COLUMNS)

    def _claim(self, manifest: Manifest, overwrite: bool, is_served: bool, may_continue: bool) -> None:
        """A folder that is refused is left as it was."""
        folder_claim.make_folder(self.path)
        is_taken = not folder_claim.is_empty(self.path)
        goes_on = is_taken and may_continue and not overwrite
        if goes_on:
            require_continuable(self.path, manifest)
        elif is_taken:
            folder_claim.require_replaceable(self.path, overwrite)

        if is_served:
            self._lock = folder_claim.FolderLock(self.path)
        elif (self.path / LOCK).exists():
            folder_claim.FolderLock(self.path).release()  # It raises InputError if a server holds the folder.

        if goes_on:
            self._description, self.earlier = take_over(self.path, manifest)
            self._solve = self.earlier.solve + 1
        elif is_taken:
            folder_claim.remove_run(self.path)

    def release(self) -> None:
        """Lets another server write here."""
        if self._lock is not None:
            self._lock.release()

    def _begin_solve(self) -> None:
        self._is_settled = False  # A `Lineup` has given the method and the network of this solve.
        self._notices = 0
        self._latest: Sample | None = None  # written once the run has left its bin of rounds
        self._detailed: set[int] = set()  # rounds for which the agents' points are kept
        self._values = self._rows_without_detail = 0
        self._waiting: dict[str, deque[tuple[int, Array, Sequence[Block]]]] = {}

    def observe(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._write_notice(event)
        elif isinstance(event, FaultRecord):
            self._append(FAULTS, [fault_row(event)], event.solve)
        elif isinstance(event, Injection) and not self._solve:
            self._description["injected"].append(event.spec)
            self._write_json(RUN, self._description)
        elif isinstance(event, Lineup):
            self._line_up(event)
        elif isinstance(event, EndingAhead) and self._solve is not None:
            self._write_json(ENDING, event.result | {"notes": [*event.result["notes"], _NO_VALUES]})
        elif isinstance(event, Sample):
            if self._latest is not None and not same_bin(event.round, self._latest.round):
                self._write_sample(self._latest, last=False)
            self._latest = replace(event, shared=event.shared.copy(), multipliers=event.multipliers.copy())

    def _line_up(self, lineup: Lineup) -> None:
        if self._solve is not None:
            self._solve = lineup.solve
        if self._provisional is None or lineup.settings is None:
            return
        self._is_settled = True
        absent = set(lineup.absent)
        present = [name for agent, name in enumerate(lineup.manifest.agents) if agent not in absent]
        self._describe_solve(_describe(lineup.manifest, lineup.settings, lineup.schedule), present)

    def _describe_solve(self, description: dict[str, Any], present: Sequence[str]) -> None:
        """A server's run.json is of its latest solve, and `solve` is the first that it has been true of."""
        description = description | {"present": present, "served": True}
        if description == self._described:
            return
        self._described = description
        self._description.update(description)
        if self._solve is not None:
            self._description["solve"] = self._solve
        self._write_json(RUN, self._description)

    def observe_private(self, agent: str, round: int, point: Array, blocks: Sequence[Block]) -> None:
        """Takes one agent's private variables at a sampled round, before or after that sample."""
        if not blocks:
            return
        if not self._has_private:
            self._has_private = True
            self._start_table(PRIVATE, ("round", "agent", "variable", "value"))
        waiting = self._waiting.setdefault(agent, deque(maxlen=_WAITING_POINTS))
        if round in self._detailed:
            self._append(PRIVATE, self._private_rows(agent, round, point, blocks))
            return
        if waiting and waiting[-1][0] == round:
            waiting.pop()
        waiting.append((round, point.copy(), blocks))

    def close(self, result: Mapping[str, Any]) -> str | None:
        """Ends a solve with its result. Returns a message for the user if any of the folder could not be written."""
        if self._solve is not None:
            self._solve = result.get("solve", self._solve)
        if self._provisional is not None and not self._is_settled:
            self._describe_solve(self._provisional, self._provisional["agents"])
        if self._latest is not None:
            self._write_sample(self._latest, last=True)
        # This comes before the two lists, which a restarted server completes from it.
        self._write_json(RESULT, result)
        if self._solve is not None:
            self._append(SOLVES, [solve_row(result)])
            self._append_text(RESULTS, json.dumps(result) + "\n")
            self._solve += 1
            with self._remembering_failure():
                (self.path / ENDING).unlink(missing_ok=True)
        self._begin_solve()
        if self._failure is None:
            return None
        cause = self._failure.strerror or str(self._failure)
        return f"the run folder {self.path} is incomplete, because writing to it failed: {cause}"

    def _write_notice(self, notice: Notice) -> None:
        self._notices += 1
        if self._notices > MAX_NOTICES:
            return
        text = (
            notice.text if self._notices < MAX_NOTICES else f"{notice.text} (the log is full, and ends here)"
        )
        row = notice.round, f"{notice.seconds:.6f}", notice.kind, as_text(text), notice.fault
        self._append(EVENTS, [row], notice.solve)

    def _write_sample(self, sample: Sample, last: bool) -> None:
        figures = (getattr(sample, column) for column in TRACE_COLUMNS[2:])
        self._append(TRACE, [(sample.round, f"{sample.seconds:.6f}", *figures)])
        self._rows_without_detail += 1
        detailed = last or self._rows_without_detail >= 2 ** (self._values // VALUES_PER_HALVING)
        private: list[Sequence[Any]] = []
        for agent, waiting in self._waiting.items():
            while waiting and waiting[0][0] <= sample.round:
                round, point, blocks = waiting.popleft()
                if detailed and round == sample.round:
                    private += self._private_rows(agent, round, point, blocks)
        if not detailed:
            return
        self._rows_without_detail = 0
        self._detailed.add(sample.round)
        self._values += sample.shared.size + sample.multipliers.size + len(self._agents)
        estimates = zip(self._agents, sample.shared.tolist(), sample.multipliers.tolist(), strict=False)
        self._append(ESTIMATES, ((sample.round, agent, *x, *duals) for agent, x, duals in estimates))
        if private:
            self._append(PRIVATE, private)

    def _private_rows(
        self, agent: str, round: int, point: Array, blocks: Sequence[Block]
    ) -> list[Sequence[Any]]:
        self._values += len(point)
        pairs = zip(entry_labels(blocks), point.tolist(), strict=True)
        return [(round, as_text(agent), as_text(label), value) for label, value in pairs]

    def _start_table(self, name: str, columns: Sequence[str]) -> None:
        """A table that an earlier server began has its header."""
        path = self.path / name
        with self._remembering_failure():
            if self.earlier is None or not path.exists() or path.stat().st_size == 0:
                self._append_text(name, csv_text([("solve", *columns) if self._solve else columns]))

    def _append(self, name: str, rows: Iterable[Sequence[Any]], solve: int | None = None) -> None:
        """An event gives its own `solve`, since one of the next solve may come before this one's result."""
        if self._solve is not None:
            rows = ((solve or self._solve, *row) for row in rows)
        self._append_text(name, csv_text(rows))

    def _append_text(self, name: str, text: str) -> None:
        """Hands whole lines to the system at once, so that a killed run leaves tables that open."""
        if self._failure is not None:
            return
        left = memoryview(text.encode(errors="replace"))
        with self._remembering_failure(), open(self.path / name, "ab", buffering=0) as table:
            whole_lines = table.tell()
            try:
                while left:
                    left = left[table.write(left) :]
            except OSError:
                with contextlib.suppress(OSError):
                    table.truncate(whole_lines)
                raise

    def _write_json(self, name: str, content: Mapping[str, Any]) -> None:
        with self._remembering_failure():
            replace_file(self.path / name, json_text(content))

    @contextlib.contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error


def _describe(manifest: Manifest, settings: Settings, schedule: Schedule) -> dict[str, Any]:
    return {
        "kind": KIND,
        "format": FORMAT,
        "name": manifest.name,
        "settings": settings.model_dump(mode="json") | {"faults": [str(fault) for fault in settings.faults]},
        "agents": manifest.agents,
        "shared": manifest.shared,
        "coupled": manifest.coupled,
        "schedule": schedule.graphs,
        "period": schedule.period,
    }


def _before_settling(manifest: Manifest, settings: Settings, schedule: Schedule) -> dict[str, Any]:
    """What a server knows until it has the agents' footprints: not what `auto` picks, nor a `coupling` network."""
    description = _describe(manifest, settings, schedule)
    description["settings"].update(method=settings.method_asked_for, method_reason="")
    if manifest.network.kind == "coupling":
        description.update(schedule=[], period=None)
    return description
