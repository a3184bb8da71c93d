"""A sweep's runs against the fault level: how they ended, what they spent, and their spread over the seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from pushpull_net.report.style import QUIET, WIDTH, plain
from pushpull_net.report.sweeps.series_style import (
    add_legend,
    floored,
    magnitudes_axis,
    mark_as_unknown,
    mark_target,
    seeds_in_words,
    series_style,
)
from pushpull_net.report.sweeps.table import TO_TARGET, Row, Study, batches, success_word, to_target
from topology_server.common.blocks import Array
from topology_server.protocol.messages import SOLVED

_Z_95 = 1.96  # The normal distribution's quantile for a two-sided interval of 95%.
_LARGEST_ERROR = 1e6  # An error above it is drawn above the axis, and does not flatten the others.
_MOST_TICKS = 6  # With more levels than this, not every one can be named.
# Levels that are closer than this share of the axis are drawn evenly spaced, since their bars would collide.
_CLOSEST_LEVELS = 1 / 25
_SIDE_BY_SIDE = 0.7  # The series at one level take at most this share of the gap to the next.
_OFF_SCALE = 1.1  # What is off the scale is drawn at this share of the axis's height.


class Spread(NamedTuple):
    """A figure over the seeds. The marker is at `middle`, a thick bar spans the quartiles, and a thin one the rest."""

    low: float
    lower_quartile: float
    middle: float
    upper_quartile: float
    high: float


class _LevelsPanel(NamedTuple):
    label: str
    spread: Callable[[Sequence[Row]], Spread]
    set_axis: Callable[[Axes, Array], object]
    off_scale: str = ""  # The name of an infinite value.


def levels_figure(study: Study, runs: Sequence[Row]) -> Figure:
    if all(run["error"] is None for run in runs):  # With no error known, no run can be said to miss a target.
        study = study._replace(target=None)
    success = success_word(runs)
    panels = _panels(study, success)
    rows = len(panels) // 3
    figure = Figure(figsize=(WIDTH, 2.0 * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, 3, sharex=True)
    by_batch = batches(runs)
    places = _level_axis(grid[-1], sorted({level for _, level in by_batch}), study)
    for axes, panel in zip(grid.flat, panels, strict=True):
        _draw_panel(axes, panel, study, by_batch, places)
    if study.target is not None:
        mark_target(grid[0, 1], study.target)
    add_legend(figure, study, runs, _key(study, by_batch, success))
    return figure


def quartiles(values: Sequence[float]) -> Spread:
    """A quartile that is interpolated towards an infinite value is infinite."""
    if not values:
        return Spread(*[math.nan] * 5)
    shares = np.linspace(0, 1, 5)
    is_infinite = np.isinf(np.quantile(values, shares, method="higher"))
    finite = np.quantile(np.nan_to_num(values), shares)
    return Spread(*np.where(is_infinite, math.inf, finite))


def success_rate(batch: Sequence[Row]) -> Spread:
    """The share p of n runs that were solved, in percent, within Wilson's interval:

    (p + z²/2n ± z √(p (1 − p)/n + z²/4n²)) / (1 + z²/n)
    """
    n = len(batch)
    p = sum(run["status"] in SOLVED for run in batch) / n
    z = _Z_95
    centre = (p + z**2 / (2 * n)) / (1 + z**2 / n)
    radius = z * math.sqrt(p * (1 - p) / n + z**2 / (4 * n**2)) / (1 + z**2 / n)
    return Spread(100 * (centre - radius), 100 * p, 100 * p, 100 * p, 100 * (centre + radius))


def _panels(study: Study, success: str) -> list[_LevelsPanel]:
    def error(label: str, key: str, also_shown: float | None = None) -> _LevelsPanel:
        def spread(batch: Sequence[Row]) -> Spread:
            values = floored(np.array([run[key] for run in batch], dtype=float))
            values[values > _LARGEST_ERROR] = math.inf
            return quartiles(values[~np.isnan(values)].tolist())

        def set_axis(axes: Axes, values: Array) -> None:
            magnitudes_axis(axes, np.append(values, also_shown) if also_shown and len(values) else values)

        return _LevelsPanel(label, spread, set_axis, f"$> 10^{{{math.log10(_LARGEST_ERROR):.0f}}}$")

    def effort(label: str, key: str) -> _LevelsPanel:
        return _LevelsPanel(label, lambda batch: quartiles([run[key] for run in batch]), _effort_axis)

    def effort_to_target(label: str, key: str) -> _LevelsPanel:
        label = f"{label} to the target"
        return _LevelsPanel(label, lambda batch: quartiles(to_target(batch, key)), _effort_axis, "missed")

    names = ("rounds", study.time_label, "bytes")
    is_averaged = study.score == "average"
    panels = [
        _LevelsPanel(f"{success} runs (%)", success_rate, lambda axes, _: axes.set(ylim=(-6, 106))),
        error("error of the average" if is_averaged else "final error", "error", study.target),
        error("distance of the average" if is_averaged else "final distance", "distance"),
        *map(effort, [f"{name} in all" for name in names], ("rounds", "seconds", "bytes")),
    ]
    if study.target is not None:
        panels += map(effort_to_target, names, TO_TARGET)
    return panels


def _draw_panel(
    axes: Axes,
    panel: _LevelsPanel,
    study: Study,
    by_batch: Mapping[tuple[str, float], Sequence[Row]],
    places: Mapping[tuple[str, float], float],
) -> None:
    spreads = {key: panel.spread(batch) for key, batch in by_batch.items()}
    values = np.ravel(list(spreads.values()))
    panel.set_axis(axes, values[np.isfinite(values)])
    if np.isnan(values).all():
        mark_as_unknown(axes)
    axes.set_title(panel.label, fontsize=8.5)
    off_scale = _add_place_off_scale(axes, panel.off_scale) if np.isinf(values).any() else math.inf
    for index, label in enumerate(study.labels):
        keys = sorted(key for key in by_batch if key[0] == label)
        if not keys:
            continue
        style = series_style(index)
        x = np.array([places[key] for key in keys])
        own = np.array([spreads[key] for key in keys])
        shown = Spread(*np.minimum(own, off_scale).T)
        axes.vlines(x, shown.low, shown.high, style["color"], linewidth=0.6, alpha=0.6)
        axes.vlines(x, shown.lower_quartile, shown.upper_quartile, style["color"], linewidth=2.2, alpha=0.6)
        # No line leads to a place that is off the scale.
        axes.plot(x, Spread(*own.T).middle, **style, markevery=[])
        for key, place, middle in zip(keys, x, np.ravel(shown.middle), strict=True):
            is_mostly_solved = success_rate(by_batch[key]).middle > 50
            face = style["color"] if is_mostly_solved else "white"
            axes.plot(place, middle, **style, markerfacecolor=face, markeredgewidth=0.8, zorder=3)


def _add_place_off_scale(axes: Axes, name: str) -> float:
    """Adds a named tick above the scale, with a rule between them, and returns its value."""
    scale = axes.yaxis.get_transform()
    bottom, top = axes.get_ylim()
    foot, head = scale.transform(np.array([bottom, top]))
    place, new_top = scale.inverted().transform(
        foot + (head - foot) * np.array([_OFF_SCALE, 2 * _OFF_SCALE - 1])
    )
    ticks = [tick for tick in axes.get_yticks() if bottom <= tick <= top]
    names = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    names = [text for tick, text in zip(axes.get_yticks(), names, strict=True) if tick in ticks]
    axes.set_yticks([*ticks, place], [*names, name])
    axes.set_yticks([tick for tick in axes.get_yticks(minor=True) if bottom <= tick <= top], minor=True)
    axes.axhspan(top, new_top, color=QUIET, alpha=0.12, linewidth=0)
    axes.set_ylim(bottom, new_top)
    return float(place)


def _effort_axis(axes: Axes, values: Array) -> None:
    """A log axis of at least a decade, so that small differences look small."""
    if not len(values):
        axes.set(ylim=(0, 1), yticks=[])
    elif values.min() <= 0 or values.max() > 300 * values.min():
        magnitudes_axis(axes, values)
    else:
        centre = math.sqrt(values.min() * values.max())
        factor = max(1.25 * values.max() / centre, math.sqrt(10))
        axes.set(yscale="log", ylim=(centre / factor, centre * factor))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if factor < 6 else (1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(_short_number))
        axes.yaxis.set_minor_formatter(NullFormatter())


def _short_number(value: float, _: int | None) -> str:
    """30,000 is 30k."""
    return EngFormatter(sep="")(value) if value >= 1000 else f"{value:g}"


def _level_axis(row: Sequence[Axes], levels: Sequence[float], study: Study) -> dict[tuple[str, float], float]:
    """Returns where each series is drawn at each level. They stand side by side, so that their bars show."""
    gap = min(np.diff(levels), default=1.0)
    is_to_scale = len(levels) > 1 and (
        gap >= _CLOSEST_LEVELS * np.ptp(levels) or len(levels) > 2 * _MOST_TICKS
    )
    centres = list(levels) if is_to_scale else list(range(len(levels)))
    if not is_to_scale:
        gap = 1.0
    count = len(study.labels)
    span = max(centres[-1] - centres[0], gap)
    # Two neighbours are about a marker's width apart, where there is room for that.
    apart = min(_SIDE_BY_SIDE * gap / count, span / 24)
    margin = 0.06 * span + apart * count / 2

    stride = math.ceil(len(levels) / _MOST_TICKS)
    label = plain(study.level_label, 32)
    for axes in row:
        axes.set_xlim(centres[0] - margin, centres[-1] + margin)
        axes.set_xlabel(label if is_to_scale or len(levels) == 1 else f"{label}\n(not to scale)")
        if not is_to_scale or (stride == 1 and gap >= span / _MOST_TICKS):
            axes.set_xticks(centres[::stride], [f"{level:g}" for level in levels[::stride]])
    return {
        (name, level): centre + apart * (index - (count - 1) / 2)
        for index, name in enumerate(study.labels)
        for level, centre in zip(levels, centres, strict=True)
    }


def _key(study: Study, by_batch: Mapping[tuple[str, float], Sequence[Row]], success: str) -> str:
    seeds = seeds_in_words([len(batch) for batch in by_batch.values()])
    key = f"Median, quartiles (thick) and range (thin) of {seeds}; the share of {success} runs has its 95% interval."
    if any(success_rate(batch).middle <= 50 for batch in by_batch.values()):
        key += f" Hollow: at most half of the runs ended {success}."
    if study.target is not None:
        key += f" The target is an error that stays below {study.target:g}, the thin black line."
    if len(study.labels) > 1:
        key += " Series stand side by side at each level."
    return key
