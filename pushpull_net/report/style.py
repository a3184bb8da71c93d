"""The look that all figures share, their axes, and how they are saved."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from pushpull_net.recording.folder_format import FIGURE_KINDS
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

WIDTH = 6.8  # inches: the text width of a two-column paper
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a5c00", "#555555")
INK = "#1b2430"
QUIET = "#6b7685"
FAULT = "#cc2f3d"
_DASHES = ("-", "--", "-.", ":")
_MOST_DECADES = 24

_LOOK: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": QUIET,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "grid.color": "#e6e9ee",
    "grid.linewidth": 0.6,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, so that the user's matplotlibrc has no say."""
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in rows that are `height` inches high."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def line_style(index: int) -> dict[str, Any]:
    """Each of several runs or methods has its own colour and dashes, so that print in grey tells them apart too."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[(index + turn) % len(_DASHES)]}


def plain(text: str, most: int = 48) -> str:
    """A user's text as a label: short enough to fit, and never read as mathematics."""
    short = text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"  # the end may hold an index
    return short.replace("$", r"\$")


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """One legend under the whole figure, where it can cover nothing."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    widths = [len(label) + 7 for label in labels]
    columns = len(labels) if sum(widths) <= 104 else max(1, 104 // max(widths))
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + 0.17 * (rows - 1))
    layout = {"ncols": math.ceil(len(labels) / rows), "columnspacing": 1.3, "handlelength": 1.7}
    figure.legend(handles, labels, loc="outside lower center", **layout)


def rounds_axis(axes: Axes, last: int, logarithmic: bool, ticks: int = 6) -> None:
    axes.set_xlabel("round")
    if logarithmic:
        axes.set_xscale("log")
        axes.set_xlim(1, max(last, 10))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set_xlim(0, max(last, 1))
        axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda round, _: f"{round:,.0f}"))


def decades_axis(axes: Axes, values: Array) -> None:
    """A log axis over these magnitudes. If some are exactly zero, it has a zero at its foot."""
    positive = values[np.isfinite(values) & (values > 0)]
    top = min(math.floor(math.log10(positive.max()) + 0.4) + 1, 300) if positive.size else 0
    bottom = max(math.floor(math.log10(positive.min())), min(top, 0) - _MOST_DECADES) if positive.size else -1
    stride = math.ceil((top - bottom) / 7)
    bottom = stride * math.floor(min(bottom, top - 1) / stride)
    ticks = {10.0**power: f"$10^{{{power}}}$" for power in range(bottom, top + 1, stride)}
    axes.set_autoscaley_on(False)
    if (values < 10.0**bottom).any():
        axes.set_yscale("symlog", linthresh=10.0**bottom, linscale=0.7 * stride)
        axes.set_ylim(-0.2 * 10.0**bottom, 10.0**top)
        ticks[0.0] = "0"
    else:
        axes.set_ylim(10.0**bottom, 10.0**top)
        axes.set_yscale("log")
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.yaxis.set_minor_locator(NullLocator())


def save(figure: Figure, stem: Path) -> list[Path]:
    """Writes the figure as PNG, PDF and SVG, and returns those paths."""
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in FIGURE_KINDS]
    for path in paths:
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from None
        figure.set_layout_engine("none")  # it has been laid out, and that is half of the work
    return paths
