"""A sweep's table and its notes, from the rows of its runs."""

import math
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pushpull_net.recording.folder_format import as_text, csv_text
from topology_server.common.blocks import finite_or_none
from topology_server.protocol.messages import SOLVED

Row = dict[str, Any]

SCORES = ("last", "average")
TO_TARGET = ("rounds_to_target", "seconds_to_target", "bytes_to_target")
OF_INTEGERS = ("bound", "gap")  # Only the runs of a problem with integer variables have these keys.
NOTE_SEPARATOR = " | "
_PARTICULARS = re.compile(r" \([^()]*\d[^()]*\)$")  # A note may end with such as "(at rounds 120, 480)".


class Study(NamedTuple):
    """What the figures need to know besides the runs."""

    labels: list[str]  # The series are drawn in this order.
    level_label: str
    engine: str | None  # A folder of an earlier release does not say.
    score: str = "last"
    target: float | None = None

    @property
    def time_label(self) -> str:
        return "virtual seconds" if self.engine == "sim" else "seconds"


def batches(runs: Iterable[Row]) -> dict[tuple[str, float], list[Row]]:
    """The runs by series and level."""
    found: dict[tuple[str, float], list[Row]] = {}
    for run in runs:
        found.setdefault((run["method"], run["level"]), []).append(run)
    return found


def summarise(runs: Sequence[Row]) -> list[Row]:
    """One row for each series and level. Rounds are of the runs that were solved, and the rest of all."""
    rows = []
    for (method, level), batch in batches(runs).items():
        rounds = [run["rounds"] for run in batch if run["status"] in SOLVED]
        errors = [run["error"] for run in batch if run["error"] is not None]
        others = [run["status"] for run in batch if run["status"] not in SOLVED]
        row = {
            "level": level,
            "runs": len(batch),
            "success_rate": len(rounds) / len(batch),
            "median_rounds": statistics.median(rounds) if rounds else None,
            "max_rounds": max(rounds, default=None),
            "median_error": statistics.median(errors) if errors else None,
            "max_error": max(errors, default=None),
            "other_endings": ", ".join(f"{others.count(one)} {one}" for one in sorted(set(others))),
            "method": method,
            "seconds": statistics.median(run["seconds"] for run in batch),
            "bytes": round(statistics.median(run["bytes"] for run in batch)),
            # New keys go last, since a reader of sweep.csv may take its columns by position.
            "score": scored_point(batch),
        }
        if TO_TARGET[0] in batch[0]:
            row["target_rate"] = sum(run["rounds_to_target"] is not None for run in batch) / len(batch)
            row |= {key: finite_or_none(statistics.median(to_target(batch, key))) for key in TO_TARGET}
        if "gap" in batch[0]:
            gaps = [run["gap"] for run in batch if run["gap"] is not None]
            row["median_gap"] = statistics.median(gaps) if gaps else None
            row["max_gap"] = max(gaps, default=None)
        rows.append(row)
    return rows


def success_word(runs: Iterable[Row]) -> str:
    """What the runs that count as successes are called. One that ended `feasible` must not pass for optimal."""
    return "solved" if any(run["status"] == "feasible" for run in runs) else "optimal"


def scored_point(runs: Iterable[Row]) -> str:
    """A run that ends before its first step has no average, though its method keeps one."""
    return "average" if any(run["score"] == "average" for run in runs) else "last"


def to_target(runs: Iterable[Row], key: str) -> list[float]:
    """A run that missed the target counts as one that takes for ever. To leave it out would flatter its method."""
    return [math.inf if run[key] is None else run[key] for run in runs]


def series_notes(runs: Sequence[Row]) -> list[str]:
    """Each note once for each series, with the number of runs that have it unless all do."""
    lines = []
    for label in dict.fromkeys(run["method"] for run in runs):
        own = [run for run in runs if run["method"] == label]
        wordings: dict[str, list[str]] = {}  # Each note has its wording in every run that has it.
        for run in own:
            for note in filter(None, run["notes"].split(NOTE_SEPARATOR)):
                wordings.setdefault(_PARTICULARS.sub("", note), []).append(note)
        for general, notes in wordings.items():
            text = notes[0] if len(set(notes)) == 1 else general
            if len(notes) < len(own):
                lines.append(f"{label}, in {len(notes)} of {len(own)} runs: {text}")
            elif text.startswith(f"{label} "):  # The note names the series itself.
                lines.append(text)
            else:
                lines.append(f"{label}: {text}")
    return lines


def table_text(rows: Sequence[Mapping[str, Any]], header: bool = True) -> str:
    cells = [[as_text(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows]
    return csv_text([*rows[:1], *cells] if header else cells)
