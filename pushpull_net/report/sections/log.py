"""The end of the report: a run's events, and of a deployment each solve's events and its ending."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from pushpull_net.recording.folder_format import EVENTS, RESULTS
from pushpull_net.recording.run_reader import StoredRun, read_results
from pushpull_net.report.sections.answer import solve_name, status_in_colour
from pushpull_net.report.sections.markup import (
    Html,
    aside,
    bullets,
    disclosure,
    element,
    folded,
    joined,
    table,
)
from topology_server.protocol.events import Notice
from topology_server.protocol.messages import SOLVED

_MOST_EVENTS = 200  # The log of one solve has this many rows.
_MOST_ALIKE = 4  # More events of one kind in one round, as when a whole group is cut off, are counted.
_MOST_SOLVES = 10_000  # This is more than a year of hourly solves, in a page of a few megabytes.
_OPEN_SOLVES = 12  # The latest are unfolded. Each of the others is one line, until it is clicked.


def log(run: StoredRun, label: str) -> Html:
    content = _events(run.notices) if run.solve is None else _solves(run)
    return element("section", element("h2", f"Log of {label}"), content) if content else Html()


def _solves(run: StoredRun) -> Html:
    notices = defaultdict[int, list[Notice]](list)
    for notice in run.log:
        notices[notice.solve].append(notice)
    headings = {}
    endings = defaultdict[int, list[Html]](list)  # A restarted server may end a solve a second time.
    for solve, result in read_results(run.folder):
        headings[solve] = _heading(solve, result)
        endings[solve].append(_ending(result))

    solves = sorted(notices.keys() | endings.keys())
    pieces = []
    if len(solves) > _MOST_SOLVES:
        pieces.append(
            aside(f"The first {len(solves) - _MOST_SOLVES:,} solves are in {EVENTS} and {RESULTS}.")
        )
    for solve in solves[-_MOST_SOLVES:]:
        heading = headings.get(solve) or _heading_without_result(solve, notices[solve])
        content = (_events(notices[solve]), *endings[solve])
        pieces.append(disclosure(heading, *content, is_open=solve in solves[-_OPEN_SOLVES:]))
    return element("div", *pieces, css_class="solves") if pieces else Html()


def _heading(solve: int, result: Mapping[str, Any]) -> Html:
    status = status_in_colour(result["status"], result.get("reason"))
    has_answer = result["status"] in SOLVED and result["objective"] is not None
    objective = f", objective {result['objective']:.8g}" if has_answer else ""
    return joined([f"{solve_name(solve, result)}: ", status, f", {result['rounds']:,} rounds{objective}"])


def _heading_without_result(solve: int, notices: Sequence[Notice]) -> str:
    """What happens after the last solve is logged under the next, which may never begin."""
    if any(notice.kind == "started" for notice in notices):
        return f"Solve {solve:,}: no result"
    return f"After solve {solve - 1:,}" if solve > 1 else "Before the first solve"


def _ending(result: Mapping[str, Any]) -> Html:
    message = element("p", str(result["message"]))
    notes = [str(note) for note in result.get("notes", ())]
    return joined([message, folded(notes, bullets, RESULTS)]) if notes else message


def _events(notices: Sequence[Notice]) -> Html:
    rows = []
    for _, group in groupby(notices, key=lambda notice: (notice.round, notice.kind)):
        lines = [(f"{one.round:,}", f"{one.seconds:,.2f}", one.text) for one in group]
        if len(lines) > _MOST_ALIKE:
            shown = _MOST_ALIKE // 2
            lines[shown:] = [("", "", f"and {len(lines) - shown:,} more like these")]
        rows += lines
    if not rows:
        return Html()
    events = table(("Round", "Seconds", "Event"), rows[:_MOST_EVENTS], "events")
    return joined([events, aside(f"The rest is in {EVENTS}.")]) if len(rows) > _MOST_EVENTS else events
