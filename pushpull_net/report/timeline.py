"""When each fault held in a run, and who was absent in each of a deployment's solves."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.style import COLOURS, FAULT, WIDTH, legend, plain, rounds_axis
from topology_server.config.faults import parse_fault
from topology_server.protocol.messages import SOLVED

_MOST_FAULTS = 12  # rows in the figure, shared among its runs
_LOSS_WINDOWS = 60
# The objective's axis spans at least this much of its size, so that solves which agree lie on a level line.
_LEAST_SPAN = 1e-3
_OBSERVED = {
    "link_down": "link found dead",
    "link_up": "link back",
    "agent_down": "agent gone",
    "agent_up": "agent back",
    "left": "agent left",
    "joined": "agent joined",
    "disconnected": "network split",
    "connected": "network whole again",
    "reset": "method reset",
}


@dataclass
class Spell:
    """The rounds for which a fault held."""

    text: str
    start: int
    end: int


def fault_spells(run: StoredRun) -> list[Spell]:
    """Of the latest solve. A spell's text has no rounds, so that a fault which comes again keeps its row."""
    spells = []
    for fault in run.latest_faults:
        if fault.began is None or fault.kind == "heal":
            continue
        timeless = parse_fault(fault.spec, run.all_agents).model_copy(
            update={"from_round": 0, "until_round": None}
        )
        end = run.last_round if fault.ended is None else fault.ended
        spells.append(Spell(str(timeless), fault.began, end))
    return sorted(spells, key=lambda spell: spell.start)


def timeline_figure(runs: list[StoredRun], labels: list[str], logarithmic: bool) -> Figure | None:
    """The share of messages lost, over a row for each fault. None if no run had any trouble."""
    rows = [
        (text, stretches, COLOURS[index] if len(runs) > 1 else FAULT if injected else COLOURS[0])
        for index, run in enumerate(runs)
        for text, stretches, injected in _rows(run, max(2, _MOST_FAULTS // len(runs)))
    ]
    if not rows and not any(run.trace["lost"].any() for run in runs):
        return None
    heights = _heights(panels=1, rows=len(rows))
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.9), layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    losses = [_loss(run, logarithmic) for run in runs]
    lines = [grid[0].stairs(*loss, color=COLOURS[index], baseline=None) for index, loss in enumerate(losses)]
    top = 1.1 * max(share.max(initial=1) for share, _ in losses)
    grid[0].set(ylabel="messages lost (%)", ylim=(-0.04 * top, top))
    rounds_axis(grid[-1], max(run.last_round for run in runs), logarithmic, ticks=5)
    if rows:
        _draw_rows(grid[1], rows, first=1 if logarithmic else 0)
    if len(runs) > 1:
        legend(figure, list(zip(lines, map(plain, labels), strict=True)))
    return figure


def solves_figure(run: StoredRun) -> Figure:
    """The objective and the rounds by solve, over a row for each agent that was ever absent."""
    number, objective, rounds = (
        np.array([float(solve[key] or "nan") for solve in run.solves])
        for key in ("solve", "objective", "rounds")
    )
    failed = np.array([solve["status"] not in SOLVED for solve in run.solves])
    absent = defaultdict[str, list[tuple[float, float]]](list)
    for at, solve in zip(number, run.solves, strict=True):
        for agent in filter(None, solve["absent"].split(", ")):
            absent[f"{agent} absent"].append((at - 0.5, at + 0.5))
    rows = [(text, stretches, FAULT) for text, stretches in absent.items()][:_MOST_FAULTS]
    heights = _heights(panels=2, rows=len(rows))
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.6), layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for axes, values, label in (
        (grid[0], np.where(failed, np.nan, objective), "objective"),
        (grid[1], rounds, "rounds"),
    ):
        axes.plot(number, values, ".-", color=COLOURS[0], markersize=4 if len(number) < 200 else 0)
        axes.set_ylabel(label)
    low, high = grid[0].get_ylim()
    margin = max(_LEAST_SPAN * abs(high) - (high - low), 0) / 2
    grid[0].set_ylim(low - margin, high + margin)
    grid[0].ticklabel_format(axis="y", useOffset=False)
    grid[1].plot(number[failed], rounds[failed], "x", color=FAULT)
    grid[1].set_ylim(0, 1.1 * rounds.max(initial=1))
    if rows:
        _draw_rows(grid[2], rows, first=0, marked=False)
    grid[-1].set_xlabel("solve")
    grid[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _heights(panels: int, rows: int) -> list[float]:
    """The height in inches of each panel of curves, and then of one panel for the rows, if there are any."""
    heights = [1.3] * panels
    if rows:
        heights.append(0.24 * rows + 0.1)
    return heights


def _rows(run: StoredRun, most: int) -> list[tuple[str, list[tuple[int, int]], bool]]:
    """For each row its text, its stretches of rounds, and whether it was injected or only observed."""
    faults: dict[str, list[tuple[int, int]]] = {}
    for spell in fault_spells(run):
        text = spell.text if spell.text in faults or len(faults) < most else "other faults"
        faults.setdefault(text, []).append((spell.start, spell.end))
    observed = {
        text: [(notice.round, notice.round) for notice in run.notices if notice.kind == kind]
        for kind, text in _OBSERVED.items()
    }
    return [(text, rounds, text in faults) for text, rounds in (faults | observed).items() if rounds]


def _draw_rows(axes: Axes, rows: Sequence[tuple[str, Any, str]], first: int, marked: bool = True) -> None:
    for height, (_, stretches, colour) in enumerate(rows):
        starts, ends = np.maximum(stretches, first).T
        heights = np.full(len(starts), height)
        axes.hlines(heights, starts, ends, colour, linewidth=7, alpha=0.45)
        if marked:
            axes.plot(starts, heights, "|", color=colour, markersize=9, markeredgewidth=1.6, clip_on=False)
    axes.set_yticks(range(len(rows)), [plain(text, 38) for text, _, _ in rows])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def _loss(run: StoredRun, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The percentage lost in each window of rounds, and the windows' edges."""
    rounds, sent, lost = (np.append(0, run.trace[column]) for column in ("round", "sent", "lost"))
    last = max(rounds[-1], 10)
    wanted = (
        np.geomspace(10, last, _LOSS_WINDOWS // 2) if logarithmic else np.linspace(0, last, _LOSS_WINDOWS)
    )
    edges = np.unique([0, *np.minimum(np.searchsorted(rounds, wanted), len(rounds) - 1)])
    return 100 * np.diff(lost[edges]) / np.maximum(np.diff(sent[edges]), 1), rounds[edges]
