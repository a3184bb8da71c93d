"""The graph of one agent's part of the KKT matrix, from its rows alone.

To eliminate a connected component of its local unknowns leaves a dense block on the positions next to that component.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.rows import Rows
from pushpull_net.model.oracle.elimination_graph import EliminationGraph, distinct
from pushpull_net.model.oracle.linear import Indices, Mask

NO_POSITION = -1


class AgentGraph(NamedTuple):
    """The nodes are the agent's columns, then its rows, and then its cones. Each array is by node."""

    graph: EliminationGraph
    position: Indices  # A local node has NO_POSITION.
    is_variable: Mask  # The mask holds the private variables and the helpers.
    is_row: Mask  # The mask holds the rows and the cones.
    # The graph has only a chain for the Hessian of a Python term, but this many entries may lie in the node's row.
    hidden_entries: Indices
    component: Indices  # Local nodes have the same label if a path of local nodes joins them.

    @property
    def is_local(self) -> Mask:
        return self.position == NO_POSITION

    def contacts(self) -> tuple[Indices, Indices]:
        """Each pair of a component and a position next to it, sorted by component."""
        inside, outside = self.graph.border(self.is_local)
        pairs = distinct(self.component[inside] * self.graph.nodes + outside)
        component, node = np.divmod(pairs, self.graph.nodes)
        return component, self.position[node]


def agent_graph(rows: Rows) -> AgentGraph:
    form = rows.form
    shared_size = rows.common.shared.size
    is_constraint = form.row > 0  # The cost's row joins nothing.
    edges = [(rows.columns + form.row[is_constraint], form.column[is_constraint])]
    nodes = rows.columns + form.size
    for _, cones in rows.reduction.cones:
        count, cone_size = cones.shape
        edges.append((nodes + cones.row // cone_size, cones.column))
        nodes += count
    hidden_entries = np.zeros(nodes, np.intp)
    for kernel, _, arguments, outputs in rows.reduction.terms:
        edges.append((outputs[arguments.row], arguments.column))
        if isinstance(kernel, str) or not kernel.elementwise:
            edges.append((outputs[1:], outputs[:-1]))
        if isinstance(kernel, str):
            hidden_entries[outputs] = len(np.unique(arguments.column))
    region = rows.private.region
    for span, _ in (*region.balls, *region.simplices):
        entries = shared_size + np.arange(span.start, span.stop)
        edges.append((entries[1:], entries[:-1]))
    graph = EliminationGraph(nodes, *map(np.concatenate, zip(*edges, strict=True)))

    position = np.full(nodes, NO_POSITION)
    position[:shared_size] = rows.common.positions[:shared_size]
    coupled = rows.used[rows.used >= shared_size]
    coupled_nodes = rows.columns + 1 + np.arange(len(coupled))  # The coupled rows follow the cost's.
    position[coupled_nodes] = rows.common.positions[coupled]
    is_variable = np.zeros(nodes, bool)
    is_variable[np.concatenate([shared_size + np.arange(rows.private.size), *rows.reduction.helpers])] = True
    return AgentGraph(
        graph=graph,
        position=position,
        is_variable=is_variable,
        is_row=np.arange(nodes) >= rows.columns,
        hidden_entries=hidden_entries,
        component=graph.components(position == NO_POSITION),
    )
