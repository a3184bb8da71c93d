"""Makes the folder of an earlier `serve --repeat` ready to be added to, whenever that server was killed.

Each step can be taken twice, so a kill in the midst of these does no harm either.
"""

import csv
import json
import mmap
import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pushpull_net.recording import folder_format as files
from pushpull_net.recording.folder_claim import not_empty
from pushpull_net.recording.run_reader import naming_damage, read_run, read_solves
from topology_server.common.blocks import Block
from topology_server.config.manifest import Manifest
from topology_server.protocol.events import MOST_ENDINGS, Notice, SolveEnding


@dataclass(frozen=True)
class Earlier:
    """Where the folder left off. A solve that has no result may be taken up again, so it does not count."""

    solve: int  # The next solve has a greater number. It is 0 if none has ended.
    slot: int | None  # This is the greatest slot of a solve that has ended.
    endings: list[SolveEnding]  # These are the latest, oldest first.

    def notice(self) -> Notice:
        """The line for the log that says where the server goes on from."""
        where = f"after solve {self.endings[-1].solve:,}" if self.endings else "which has no result yet"
        if self.slot is not None:
            where += f" and slot {self.slot}"
        text = f"the server has restarted, and goes on in its run folder, {where}"
        return Notice(0, 0.0, "restarted", text, solve=self.solve + 1)


def require_continuable(folder: Path, manifest: Manifest) -> None:
    """The agents and the right-hand sides may have changed, since the tables' columns do not depend on them."""
    if not (folder / files.RUN).exists():
        raise not_empty(folder)
    description = files.read_description(folder)
    if not description.get("repeat"):
        raise not_empty(folder, "its run had no --repeat")
    with naming_damage(folder):
        shared = [Block(*block) for block in description["shared"]]
        coupled = [Block(*block) for block in description["coupled"]]
    if json.dumps(shared) != json.dumps(manifest.shared):
        raise not_empty(folder, "its run had other shared variables")
    if json.dumps(coupled) != json.dumps(manifest.coupled):
        raise not_empty(folder, "its run had other coupled constraints")


def take_over(folder: Path, manifest: Manifest) -> tuple[dict[str, Any], Earlier]:
    """Mends the files, and brings them to the present format. Returns what the caller is to write into run.json."""
    description = files.read_description(folder)
    with naming_damage(folder):
        solves = read_solves(folder)
        for name in (files.TRACE, files.ESTIMATES, files.PRIVATE, files.EVENTS, files.FAULTS, files.RESULTS):
            _drop_cut_line(folder / name)
        _drop_cut_event(folder / files.EVENTS)
        _widen_trace(folder / files.TRACE)

        _keep_ending(folder)
        latest = _complete_results(folder)
        if description["format"] < 3 and latest:
            position, result = latest[-1]
            if result["solve"] != position:
                description["counted"] = position
        counted = description.get("counted", 0)
        numbered = [(position if position <= counted else one["solve"], one) for position, one in latest]
        _complete_solves(folder, solves, numbered[-1:])
        if description["format"] < 3:
            _store_faults(folder)

        known = [*description.get("all_agents", description["agents"]), *manifest.agents]
        description.update(format=files.FORMAT, all_agents=list(dict.fromkeys(known)))
        return description, _left_off(folder, description, numbered)


def _drop_cut_line(path: Path) -> None:
    if not path.exists() or path.stat().st_size == 0:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        after_feed = content.rfind(b"\n") + 1
        whole = max(after_feed, content.rfind(b"\r", after_feed) + 1)
    os.truncate(path, whole)


def _drop_cut_event(path: Path) -> None:
    """The text of an event may have several lines, and the cut may have come between two of them."""
    if not path.exists():
        return
    whole = 0
    with path.open("rb") as file:
        for row in csv.reader(line.decode(errors="replace") for line in file):
            if not files.ends_within_a_cell(row):
                whole = file.tell()
    os.truncate(path, whole)


def _widen_trace(path: Path) -> None:
    """Gives an earlier release's trace the columns that it lacks. No cell of it has a comma or a line break."""
    if not path.exists():
        return
    added = files.TRACE_COLUMNS[-files.NEWEST_TRACE_COLUMNS :]
    with path.open(encoding="utf-8-sig", errors="replace") as table:
        header = table.readline().rstrip("\n").split(",")
        if len(header) + len(added) != 1 + len(files.TRACE_COLUMNS):
            return
        widened_end = "," * len(added) + "\n"
        rows = table.read().replace("\n", widened_end)
    files.replace_file(path, files.csv_text([[*header, *added]]) + rows)


def _result_lines(folder: Path) -> Iterator[bytes]:
    if (folder / files.RESULTS).exists():
        with (folder / files.RESULTS).open("rb") as file:
            yield from filter(bytes.strip, file)


def _stored(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):  # A power cut can leave it empty.
        return None


def _keep_ending(folder: Path) -> None:
    """Agents may have acted on an ending whose result was never written. That ending then stands as the result."""
    ending = _stored(folder / files.ENDING)
    result = _stored(folder / files.RESULT)
    if ending is not None and (result is None or result.get("solve") != ending["solve"]):
        (folder / files.ENDING).replace(folder / files.RESULT)
    (folder / files.ENDING).unlink(missing_ok=True)


def _complete_results(folder: Path) -> list[tuple[int, dict[str, Any]]]:
    """Returns the latest results, each with its position in results.jsonl, from 1.

    A result goes into result.json first, so that file has any which the other two lack.
    """
    lines = deque(enumerate(_result_lines(folder), start=1), maxlen=MOST_ENDINGS)
    latest = [(position, json.loads(line)) for position, line in lines]
    last = _stored(folder / files.RESULT)
    if last is None:
        return latest
    position, logged = latest[-1] if latest else (0, None)
    if json.dumps(last) != json.dumps(logged):
        with (folder / files.RESULTS).open("ab") as file:
            file.write(json.dumps(last).encode() + b"\n")
        latest.append((position + 1, last))
    return latest


def _complete_solves(
    folder: Path, solves: list[dict[str, str]], results: list[tuple[int, dict[str, Any]]]
) -> None:
    """Writes solves.csv anew, with every column, and with a row for each of these results."""
    listed = {int(row["solve"]) for row in solves}
    rows: list[list[Any]] = [list(row.values()) for row in solves]
    rows += [[solve, *files.solve_row(result)] for solve, result in results if solve not in listed]
    files.replace_file(folder / files.SOLVES, files.csv_text([("solve", *files.SOLVE_COLUMNS), *rows]))


def _store_faults(folder: Path) -> None:
    """Before format 3, only the log told what became of each fault."""
    over = [record for record in read_run(folder).faults if record.state == "over"]
    rows = [[record.solve, *files.fault_row(record)] for record in over]
    files.replace_file(folder / files.FAULTS, files.csv_text([("solve", *files.FAULT_COLUMNS), *rows]))


def _left_off(
    folder: Path, description: dict[str, Any], results: list[tuple[int, dict[str, Any]]]
) -> Earlier:
    solves = read_solves(folder)
    ended = [*(int(row["solve"]) for row in solves), *(result["solve"] for _, result in results)]
    # The numbers must not go back to before a solve that began, even if it has no result.
    begun = max(description.get("solve", 1), _last_traced(folder / files.TRACE))
    slots = [int(row["slot"]) for row in solves if row["slot"]]
    endings = [SolveEnding.of(solve, result) for solve, result in results]
    return Earlier(max([begun - 1, *ended]), max(slots, default=None), endings)


def _last_traced(path: Path) -> int:
    """The solve of the trace's last row, or 0. The file may be far too long to parse while the agents wait."""
    if not path.exists():
        return 0
    with path.open("rb") as file:
        last_line = b"".join(deque(file, maxlen=1))
    first_cell, _, _ = last_line.partition(b",")
    return int(first_cell) if first_cell.isdigit() else 0
