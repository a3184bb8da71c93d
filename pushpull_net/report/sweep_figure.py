"""A sweep's figures: its table against the fault level, and at each level how the methods converge."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from pushpull_net.report.convergence import EFFORTS, ERRORS
from pushpull_net.report.style import QUIET, WIDTH, decades_axis, legend, line_style, panels, plain
from topology_server.common.blocks import Array

Bands = Mapping[tuple[str, str, str], Array]  # by method, effort and error

_MARKERS = "osD^v<>P"
_ERROR_LABELS = {
    "cost_error": "cost error\n$|f - f^*| \\,/\\, (1 + |f^*|)$",
    "violation": "violation\nworst row $/\\, (1 + |\\mathrm{rhs}|)$",
    "distance": "distance\n$\\|x - x^*\\| \\,/\\, (1 + \\|x^*\\|)$",
}
_FLOOR = 1e-12  # errors below it are rounding, or the reference's own, and are drawn as 0


def levels_figure(rows: Sequence[Mapping[str, Any]], level_label: str, time_label: str) -> Figure:
    """`rows` is the sweep's table."""
    labels = {
        "success_rate": "optimal runs (%)",
        "median_rounds": "their median rounds",
        "seconds": f"median {time_label}",
        "bytes": "median bytes",
        "median_error": "median final error",
        "max_error": "worst final error",
    }
    figure, grid = panels(len(labels), 3, 2.0)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    keys: list[tuple[Artist, str]] = []
    for axes, (column, label) in zip(grid, labels.items(), strict=True):
        keys = []
        shown = []
        for index, method in enumerate(methods):
            own = sorted((row for row in rows if row["method"] == method), key=lambda row: row["level"])
            values = np.array([row[column] for row in own], dtype=float)
            if column == "success_rate":
                values *= 100
            else:
                values[values <= _FLOOR] = 0
            [line] = axes.plot([row["level"] for row in own], values, **_marked(index))
            keys.append((line, plain(method, 30)))
            shown.append(values)
        axes.set(xlabel=plain(level_label, 32), ylabel=label, xlim=grid[0].get_xlim())
        if column == "success_rate":
            axes.set_ylim(-6, 106)
        else:
            _show_magnitudes(axes, np.concatenate(shown), "none")
    legend(figure, keys)
    return figure


def convergence_figure(bands: Bands, time_label: str) -> Figure:
    """A row of panels for each error and a column for each effort. A marker shows where the median run ended."""
    figure = Figure(figsize=(WIDTH, 6.2), layout="constrained")
    grid = figure.subplots(len(ERRORS), len(EFFORTS), sharex="col", sharey="row")
    methods = list(dict.fromkeys(method for method, _, _ in bands))
    keys: dict[str, Artist] = {}
    for row, error in zip(grid, ERRORS, strict=True):
        shown = [np.zeros(0)]
        for axes, effort in zip(row, EFFORTS, strict=True):
            for index, method in enumerate(methods):
                spent, *quartiles = bands[method, effort, error].T
                low, median, high = (np.where(values > _FLOOR, values, 0) for values in quartiles)
                style = _marked(index) | {"markevery": [-1] if len(spent) else None, "linewidth": 1.0}
                axes.fill_between(spent, low, high, color=style["color"], alpha=0.18, linewidth=0)
                [keys[plain(method, 30)]] = axes.plot(spent, median, **style)
                shown += [low, high]
        _show_magnitudes(row[0], np.concatenate(shown), "not known")
        row[0].set_ylabel(_ERROR_LABELS[error])
    for axes, effort, label in zip(grid[-1], EFFORTS, ("rounds", time_label, "bytes"), strict=True):
        spent = np.concatenate([rows[:, 0] for key, rows in bands.items() if key[1] == effort])
        axes.set_xlim(
            *(spent.min() / 1.2, max(spent.max() * 1.5, spent.min() * 10)) if len(spent) else (1, 10)
        )
        axes.set(xscale="log", xlabel=label)
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
        axes.xaxis.set_minor_locator(NullLocator())
    figure.align_ylabels()
    legend(figure, [(line, method) for method, line in keys.items()])
    return figure


def _marked(index: int) -> dict[str, Any]:
    return line_style(index) | {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 3.5}


def _show_magnitudes(axes: Axes, values: Array, if_none: str) -> None:
    decades_axis(axes, np.append(values, values / 1.5))  # with room for the lowest marker
    if not np.isfinite(values).any():
        axes.text(0.5, 0.5, if_none, color=QUIET, ha="center", transform=axes.transAxes)
