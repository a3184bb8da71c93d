"""The top of the report: how each run ended, its answer, its faults and its notes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pushpull_net.model.summary import GAP_FORMAT, format_value, private_values
from pushpull_net.recording.folder_format import RESULT
from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.sections.faults import fault_account, faults_briefly
from pushpull_net.report.sections.markup import (
    Html,
    aside,
    bullets,
    disclosure,
    element,
    folded,
    joined,
    pairs,
    table,
)
from topology_server.protocol.messages import SOLVED

_SHOWN_ENTRIES = 6  # A vector shows this many, which fit on one line.
_MOST_ENTRIES = 200  # Unfolded, it has this many, which is more than a week of hours.
_MOST_SIDE = 24  # A matrix has this many rows and columns, so that the page stays small.
_HEADER = ("Run", "Status", "Objective", "Faults", "Method", "Agents", "Rounds", "Seconds", "Lost", "Seed")


def answers(runs: Sequence[StoredRun], labels: Sequence[str]) -> Html:
    """A table that compares the runs, and then each run's own answer."""
    summary = table(_HEADER, map(_summary, runs, labels), "summary")
    if len(runs) == 1:
        return element("section", summary, _answer(runs[0]))
    cards = [
        element("article", element("h2", label), _answer(run))
        for run, label in zip(runs, labels, strict=True)
    ]
    return element("section", summary, element("div", *cards, css_class="runs"))


def status_in_colour(status: str, reason: str | None) -> Html:
    """The status, with its reason where that says more."""
    text = status if reason in (None, status) else f"{status} ({reason})"
    return element("strong", text, css_class="good" if status in SOLVED else "bad")


def solve_name(solve: int, result: Mapping[str, Any]) -> str:
    """A slot has no separators, since it may be a date or a time."""
    slot = result.get("slot")
    return f"Solve {solve:,}" if slot is None else f"Solve {solve:,}, slot {slot}"


def _summary(run: StoredRun, label: str) -> list[str]:
    sent, lost, seconds = (run.trace[column][-1:].sum() for column in ("sent", "lost", "seconds"))
    objective = run.result["objective"] if run.result else None
    return [
        label,
        status_in_colour(run.status, run.reason),
        "unknown" if objective is None else element("strong", f"{objective:.8g}"),
        faults_briefly(run),
        run.method + ("" if run.settings["repair"] else " (no repair)"),
        f"{len(run.agents):,}",
        f"{run.last_round:,}",
        f"{run.result['seconds'] if run.result else seconds:,.2f}",
        f"{lost / max(sent, 1):.1%}",
        str(run.settings["seed"]),
    ]


def _answer(run: StoredRun) -> Html:
    if run.result is None:
        ending = "The run has no result: it was killed, is still going, or ran out of disk."
        return joined([element("p", ending), fault_account(run)])
    which = "" if run.solve is None else f"{solve_name(run.solve, run.result)}, the latest: "
    ending = f"{which}{str(run.result['message']).rstrip('.')}."
    pieces = [element("p", ending), *_bound(run.result), *_values(run, run.result), fault_account(run)]
    if notes := run.result.get("notes"):
        pieces += [element("h3", "Notes"), folded([str(note) for note in notes], bullets, RESULT)]
    return joined(pieces)


def _bound(result: Mapping[str, Any]) -> list[Html]:
    """A result that an earlier release stored has no such keys."""
    if result.get("bound") is None:
        return []
    figures = [("bound", f"{result['bound']:.8g}")]
    if result["gap"] is not None:
        figures.append(("gap", format(result["gap"], GAP_FORMAT)))
    return [element("h3", "Bound on the optimum"), pairs(figures, "values")]


def _values(run: StoredRun, result: Mapping[str, Any]) -> list[Html]:
    radius = result.get("dual_radius")
    groups = {
        "Shared variables": result["variables"],
        "Multipliers, with the integers fixed" if run.has_integers else "Multipliers": result["multipliers"],
        "Radius of the inequalities' multipliers": {} if radius is None else {"dual_radius": radius},
        "Private variables": private_values(result),
    }
    pieces = []
    for title, values in groups.items():
        if any(map(_is_known, values.values())):
            pieces += [element("h3", title), folded(list(values.items()), _assignments, RESULT)]
    if not pieces:
        return [aside("The result has no values.")]
    if run.status not in SOLVED:
        pieces.insert(0, element("p", _warning(run), css_class="bad"))
    if not groups["Private variables"] and not run.has_scenario:
        pieces.append(
            aside("A server's folder has no private variables. Any that exist stay with their agents.")
        )
    return pieces


def _warning(run: StoredRun) -> str:
    if run.has_integers and run.status == "round_limit" and run.reason != "mismatch":
        return "These values are the best checked point. It is not confirmed to be within the gap that was asked for."
    return "These values are where the run stopped. They are not confirmed as a solution."


def _assignments(values: Sequence[tuple[str, Any]]) -> Html:
    return pairs(((name, _value(value)) for name, value in values), "values")


def _value(value: Any) -> Html:
    """A long vector unfolds on a click."""
    if not isinstance(value, list):
        return _numbers(value)
    if value and isinstance(value[0], list):
        return _matrix(value)
    if len(value) <= _SHOWN_ENTRIES:
        return _numbers(value)
    rest = aside(f"The rest is in {RESULT}.") if len(value) > _MOST_ENTRIES else ""
    return disclosure(_numbers(value), _numbers(value, _MOST_ENTRIES), rest)


def _matrix(rows: list[list[Any]]) -> Html:
    """It has a line for each row. A large one gives only its shape until it is unfolded."""
    lines = [element("div", _numbers(row, _MOST_SIDE)) for row in rows[:_MOST_SIDE]]
    longer_side = max(len(rows), len(rows[0]))
    if longer_side <= _SHOWN_ENTRIES:
        return joined(lines)
    if longer_side > _MOST_SIDE:
        lines.append(aside(f"The rest is in {RESULT}."))
    return disclosure(f"a {len(rows):,} × {len(rows[0]):,} matrix", *lines)


def _numbers(value: Any, most: int = _SHOWN_ENTRIES) -> Html:
    """A browser would break a line within 1e-09, and leave what looks like two numbers."""
    pieces = re.split(r"(\S+e-\S+)", format_value(value, most))
    return joined(element("span", piece, css_class="whole") if "e-" in piece else piece for piece in pieces)


def _is_known(value: Any) -> bool:
    """Whether any of its entries is."""
    return any(map(_is_known, value)) if isinstance(value, list) else value is not None
