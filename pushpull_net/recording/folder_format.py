"""The files of a run folder: their names and columns, and what their writer and their readers share."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from topology_server.common.errors import InputError
from topology_server.protocol.events import FaultRecord

FORMAT = 3
KIND = "pushpull run"
RUN = "run.json"
RESULT = "result.json"
ENDING = ".ending.json"  # It has a solve's ending from before the agents are told, until that solve has its result.
SCENARIO = "scenario"
REPORT = "report.html"
TRACE = "trace.csv"
ESTIMATES = "estimates.csv"
PRIVATE = "private.csv"
EVENTS = "events.csv"
FAULTS = "faults.csv"
SOLVES = "solves.csv"
RESULTS = "results.jsonl"
LOCK = ".lock"
DRAFT_SUFFIX = ".part"
FIGURE_PREFIX = "figure-"
FIGURE_KINDS = ("png", "pdf", "svg")
TRACE_COLUMNS = (
    "round", "seconds", "objective", "consensus", "feasibility", "stationarity", "sent", "lost", "bytes",
    "bound", "gap",
)  # fmt: skip
NEWEST_TRACE_COLUMNS = 2  # The trace of an earlier release lacks so many of the last.
EVENT_COLUMNS = ("round", "seconds", "kind", "text", "fault")
FAULT_COLUMNS = ("id", "fault", "live", "began", "ended", "outcome")
SOLVE_COLUMNS = ("status", "method", "rounds", "seconds", "objective", "bytes", "absent", "slot")


def as_text(cell: str) -> str:
    """The cell, marked as text if a spreadsheet would take it for a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read_description(folder: Path) -> dict[str, Any]:
    """What `run.json` says, if this is a run folder in a format that we know."""
    try:
        description = json.loads((folder / RUN).read_bytes())
    except FileNotFoundError:
        cause = f"it has no {RUN}" if folder.exists() else "it does not exist"
        raise InputError(f"{folder} is not a run folder: {cause}") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{folder} is not a run folder: {RUN} cannot be read ({error})") from None
    if not isinstance(description, dict) or description.get("kind") != KIND:
        raise InputError(f"{folder} is not a run folder: its {RUN} was not written by pushpull")
    if description.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder} is a run folder of format {description.get('format')}, and this version knows "
            f"formats up to {FORMAT}; upgrade pushpull-net"
        )
    return description


def json_text(content: Mapping[str, Any]) -> str:
    """It has a line for each key."""
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return f"{{\n{lines}\n}}\n"


def replace_file(path: Path, text: str) -> None:
    """A kill at any moment leaves the old file or the new one, whole."""
    draft = path.with_name(path.name + DRAFT_SUFFIX)
    try:
        draft.write_bytes(text.encode(errors="replace"))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def solve_row(result: Mapping[str, Any]) -> list[Any]:
    """The cells under SOLVE_COLUMNS."""
    shown = {"slot": None, **result, "absent": as_text(", ".join(result["absent"]))}
    return [shown[column] for column in SOLVE_COLUMNS]


def fault_row(record: FaultRecord) -> list[Any]:
    """The cells under FAULT_COLUMNS."""
    live = "true" if record.live else "false"
    return [record.id, record.spec, live, record.began, record.ended, record.outcome]


def table_rows(path: Path, width: int, optional: int = 0) -> Iterator[list[str]]:
    """The rows under the header, but for a last one that was cut short.

    An older table may lack its last `optional` columns, which then read as empty.
    """
    if not path.exists():
        return
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as table:
        reader = csv.reader(line for line in table if line.endswith(("\n", "\r")))
        lacking = optional if len(next(reader, ())) == width - optional else 0
        for row in filter(any, reader):
            if len(row) + lacking == width:
                yield row + [""] * lacking
            elif not ends_within_a_cell(row):
                raise InputError(f"{path}, line {reader.line_num}: {len(row)} cells, where {width} belong")


def ends_within_a_cell(row: list[str]) -> bool:
    """Whether the file ended after a line of a text that has several. No row that is whole ends with a line break."""
    return bool(row) and row[-1].endswith("\n")
