"""An integer solve's cost and bound as they close, and the gap between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.style import COLOURS, INK, QUIET, decades_axis, legend, panels, plain, rounds_axis
from topology_server.common.blocks import Array

_HEIGHT = 2.6  # inches
_DASHES: dict[str, Any] = {"objective": "-", "bound": "--"}
_LEGEND = {"objective": "cost of the best checked point", "bound": "bound"}


def bound_figure(runs: Sequence[StoredRun], labels: Sequence[str], logarithmic: bool) -> Figure | None:
    """Each run has the colour that it has in the other figures. None if no run has a cost or a bound."""
    shown = {index: run for index, run in enumerate(runs) if run.has_integers and _has_values(run)}
    if not shown:
        return None
    gaps = np.concatenate([run.trace["gap"] for run in shown.values()])
    has_gaps = np.isfinite(gaps).any()
    figure, grid = panels(2 if has_gaps else 1, columns=2, height=_HEIGHT)
    for axes in grid:
        rounds_axis(axes, max(run.last_round for run in shown.values()), logarithmic, ticks=5)

    keys: list[tuple[Artist, str]] = []
    grid[0].set_ylabel("objective  (units of the cost)")
    grid[0].ticklabel_format(axis="y", useOffset=False)
    for index, run in shown.items():
        for column, dashes in _DASHES.items():
            _draw_steps(grid[0], run, run.trace[column], COLOURS[index], dashes)
        if has_gaps:
            _draw_steps(grid[1], run, run.trace["gap"], COLOURS[index], "-")
        if len(runs) > 1:
            keys.append((Line2D([], [], color=COLOURS[index]), plain(labels[index])))
    colour = COLOURS[0] if len(runs) == 1 else INK
    keys += [(Line2D([], [], color=colour, linestyle=_DASHES[name]), text) for name, text in _LEGEND.items()]
    if has_gaps:
        keys += _scale_gaps(grid[1], gaps, {run.settings["gap"] for run in shown.values()})
    legend(figure, keys)
    return figure


def _has_values(run: StoredRun) -> bool:
    return any(np.isfinite(run.trace[column]).any() for column in _DASHES)


def _draw_steps(axes: Axes, run: StoredRun, values: Array, colour: str, dashes: str) -> None:
    """A value holds until the next is found. The last has a marker, since it may be the only one."""
    rounds = run.trace["round"]
    axes.plot(rounds, values, color=colour, linestyle=dashes, drawstyle="steps-post")
    last = np.flatnonzero(np.isfinite(values))[-1:]
    axes.plot(rounds[last], values[last], "o", color=colour, markersize=3, clip_on=False)


def _scale_gaps(axes: Axes, gaps: Array, allowed: set[float]) -> list[tuple[Artist, str]]:
    """Draws the gap at which the runs could stop, if they share one that a log axis can show."""
    axes.set_ylabel("gap (relative)")
    level = min(allowed)
    if len(allowed) > 1 or level == 0:
        decades_axis(axes, gaps)
        return []
    decades_axis(axes, np.append(gaps, level / 2))
    return [(axes.axhline(level, color=QUIET, linestyle=":"), f"gap allowed ({level:g})")]
