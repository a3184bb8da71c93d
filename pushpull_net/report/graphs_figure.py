"""The paper's first figure: the directed graphs that the run cycled through."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.style import COLOURS, INK, panels, plain
from topology_server.network.graphs import Graph

MOST_GRAPHS = 8
MOST_DRAWN_AGENTS = 16  # with more, arrows make a knot, and a matrix is easier to read
_LONGEST_NAME = 3


def graphs_figure(run: StoredRun) -> tuple[Figure | None, str]:
    """The figure, and its caption."""
    if not run.graphs:
        return (
            None,
            "The network follows from what the agents use, and not all of them had asked for the solve.",
        )
    agents = run.graph_agents
    period = run.period
    count = len(agents)
    graphs = run.graphs[:MOST_GRAPHS]
    numbered = max(map(len, agents)) > _LONGEST_NAME
    names = [str(index + 1) for index in range(count)] if numbered else agents
    figure, grid = panels(len(graphs), 4, 2.1 if len(graphs) < 4 else 1.65 if len(graphs) == 4 else 1.8)
    for position, (axes, graph) in enumerate(zip(grid, graphs, strict=True)):
        title = f"rounds {position}, {position + period}, …" if period else f"round {position}"
        axes.set_title("every round" if period == 1 else title)
        axes.set_aspect("equal")
        if count <= MOST_DRAWN_AGENTS:
            _draw_arrows(axes, graph, names)
        else:
            _draw_matrix(axes, graph, count)

    caption = "The graphs that the run cycled through, before any fault."
    if period is None:
        caption = f"The first {len(graphs)} graphs, before any fault. Each round has a fresh one."
    elif period > MOST_GRAPHS:
        caption += f" These are the first {MOST_GRAPHS} of {period}."
    if count < len(run.agents):
        caption += " They leave out the agents that were absent."
    if count > MOST_DRAWN_AGENTS:
        figure.supxlabel("sending agent (number)", fontsize=9)
        figure.supylabel("receiving agent (number)", fontsize=9)
        return figure, f"{caption} Each dot is a link, and agents are numbered in the scenario's order."
    caption += " An arrow points from sender to receiver, and self-loops are left out."
    if numbered:
        key = ", ".join(f"{index + 1} is {name}" for index, name in enumerate(agents))
        caption += f" Agent {key}."
    return figure, caption


def _draw_arrows(axes: Axes, graph: Graph, names: list[str]) -> None:
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(names)) / len(names)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    radius = min(0.23, 1.9 / len(names))
    for source, target in graph:
        along = places[target] - places[source]
        along /= np.linalg.norm(along)
        gap = 0.2 * radius if (target, source) in graph else 0.0  # It keeps two opposite arrows apart.
        aside = gap * np.array([along[1], -along[0]])
        ends = places[source] + radius * along + aside, places[target] - radius * along + aside
        arrow = FancyArrowPatch(ends[0], ends[1], arrowstyle="-|>", shrinkA=0, shrinkB=0.5, color=INK)
        arrow.set(mutation_scale=4 + 20 * radius, linewidth=4 * radius)
        axes.add_artist(arrow)
    for name, (x, y) in zip(names, places, strict=True):
        axes.add_artist(Circle((x, y), radius, facecolor="#e3effa", edgecolor=COLOURS[0], linewidth=0.8))
        axes.text(x, y, plain(name), ha="center", va="center_baseline", fontsize=2.5 + 21 * radius)
    axes.set(xlim=(-1.28, 1.28), ylim=(-1.28, 1.28))
    axes.set_axis_off()


def _draw_matrix(axes: Axes, graph: Graph, count: int) -> None:
    senders, receivers = np.reshape(graph, (len(graph), 2)).T + 1
    axes.plot(senders, receivers, "s", color=COLOURS[0], markersize=max(0.9, 70 / count), markeredgewidth=0)
    axes.set(xlim=(0.5, count + 0.5), ylim=(0.5, count + 0.5))
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
