"""What `newton`'s Schur complement would cost to send and to factor, from the sparsity pattern alone.

It is a sum of dense blocks. Each is a set of nodes, which are the positions and then the unknowns that agents retain.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.retention import MOST_FACTOR, retainable_columns, triangle
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.compiler.sparsity import AgentGraph, agent_graph
from pushpull_net.model.oracle.elimination_graph import (
    MOST_DEGREE,
    SPARSE_DEGREE,
    EliminationGraph,
    pairs_within,
)
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.protocol.messages import ROOT_AGENT

# The size of a factor is the count of entries in one triangle, with its fill.
CHEAP_FACTOR = 500_500  # Up to this size, a dense width of 1,000, newton is the quicker on any problem.
_MOST_VISITS = 10_000_000  # The elimination stops after this many visits to entries of sets: a second or two.
# With more edges than this, the visits would run out, so the rest counts as dense at once.
_MOST_EDGES = 300_000
_FEW_POSITIONS = 16  # An agent with at most this many positions counts as one dense block.
# A retained unknown also has a line in the table that travels with the Schur complement, of the size of 7 entries.
_ENTRIES_A_LINE = 7


class _Blocks(NamedTuple):
    """Dense blocks, whose nodes lie end to end."""

    sizes: Indices
    nodes: Indices

    @classmethod
    def one(cls, nodes: Indices) -> "_Blocks":
        return cls(np.array([len(nodes)]), nodes)

    @classmethod
    def by_label(cls, labels: Indices, nodes: Indices) -> "_Blocks":
        """A block for each label. The labels are sorted."""
        return cls(np.unique(labels, return_counts=True)[1], nodes)

    def picked(self, is_picked: Mask) -> "_Blocks":
        return _Blocks(self.sizes[is_picked], self.nodes[is_picked.repeat(self.sizes)])


class SchurPattern(NamedTuple):
    """The blocks that one agent adds. The unknowns that it retains are numbered from the width on."""

    sizes: Indices
    nodes: Indices
    retained: int


def is_cheap(width: int) -> bool:
    """Whether the Schur complement is cheap to factor even if it is dense."""
    return triangle(width) <= CHEAP_FACTOR


def schur_pattern(part: AgentPart, may_retain: bool) -> SchurPattern:
    retainable = retainable_columns(part) if may_retain else None
    blocks, retained = _blocks_of(part, retainable, first_retained=part.layout.width)
    return SchurPattern(*_joined(blocks), retained)


def schur_cost(parts: Iterable[AgentPart], width: int, may_retain: bool = True) -> tuple[int, int]:
    """About how many entries lie in one triangle of the Schur complement, and of its factor.

    Without `may_retain`, it is the cost if every agent eliminates all its local unknowns.
    """
    return cost_of_patterns((schur_pattern(part, may_retain) for part in parts), width)


def cost_of_patterns(patterns: Iterable[SchurPattern], width: int) -> tuple[int, int]:
    if is_cheap(width):
        return triangle(width), triangle(width)
    blocks = [_Blocks.one(np.zeros(0, np.intp))]
    retained = 0
    for pattern in patterns:
        nodes = np.where(pattern.nodes < width, pattern.nodes, pattern.nodes + retained)
        blocks.append(_Blocks(pattern.sizes, nodes))
        retained += pattern.retained
    entries, factor = _entries_and_factor(_joined(blocks), width + retained)
    return min(entries, factor) + _ENTRIES_A_LINE * retained, factor


def _joined(blocks: list[_Blocks]) -> _Blocks:
    sizes = np.concatenate([one.sizes for one in blocks])
    nodes = np.concatenate([one.nodes for one in blocks])
    return _Blocks(sizes, nodes)


def _blocks_of(part: AgentPart, retainable: Indices | None, first_retained: int) -> tuple[list[_Blocks], int]:
    """The blocks that this agent adds, and the count of the unknowns that it retains."""
    rows = lower_agent(part)
    blocks = []
    if part.index == ROOT_AGENT:
        region = rows.common.shared.region
        blocks += [_Blocks.one(rows.common.positions[span]) for span, _ in (*region.balls, *region.simplices)]
    if len(rows.used) <= _FEW_POSITIONS or part.has_integers:  # A master's columns join all its positions.
        return [*blocks, _Blocks.one(rows.positions)], 0

    agent = agent_graph(rows)
    blocks.append(_coupled_rows_on_shared_entries(agent))
    component, position = agent.contacts()
    if retainable is None:
        return [*blocks, _Blocks.by_label(component, position)], 0
    is_eliminated = ~np.isin(component, agent.component[retainable])
    blocks.append(_Blocks.by_label(component[is_eliminated], position[is_eliminated]))
    reduced, retained = _partly_reduced(agent, retainable, first_retained)
    return [*blocks, reduced], retained


def _coupled_rows_on_shared_entries(agent: AgentGraph) -> _Blocks:
    """A block for each such row, with its shared entries. That is what the root's elimination of the row leaves."""
    graph = agent.graph
    is_direct = ~(agent.is_local[graph.high] | agent.is_local[graph.low])
    rows = np.unique(graph.high[is_direct])
    labels = np.append(graph.high[is_direct], rows)
    members = np.append(graph.low[is_direct], rows)
    order = labels.argsort(kind="stable")
    return _Blocks.by_label(labels[order], agent.position[members[order]])


def _partly_reduced(agent: AgentGraph, retainable: Indices, first_retained: int) -> tuple[_Blocks, int]:
    """A block for each entry that the retainable components leave, and the count of their unknowns that are left."""
    is_retained = np.isin(agent.component, agent.component[retainable])
    is_edge = is_retained[agent.graph.high] | is_retained[agent.graph.low]
    graph = EliminationGraph(agent.graph.nodes, agent.graph.high[is_edge], agent.graph.low[is_edge])
    is_late = agent.is_row & is_retained & (graph.degrees() > 1)  # `newton` takes a row after its variables.
    for level in graph.levels(is_retained, SPARSE_DEGREE, is_late=is_late):
        is_retained[level.pivots] = False
    count = np.count_nonzero(is_retained)
    node = agent.position.copy()
    node[is_retained] = first_retained + np.arange(count)
    ends = np.column_stack([node[graph.high], node[graph.low]])
    return _Blocks(np.full(len(ends), 2), ends.ravel()), int(count)


def _entries_and_factor(blocks: _Blocks, nodes: int) -> tuple[int, int]:
    """Small blocks become the edges of a graph, from which the nodes of low degree are eliminated first."""
    if blocks.sizes.max(initial=0) == nodes:
        return triangle(nodes), triangle(nodes)
    small = blocks.picked(blocks.sizes <= MOST_DEGREE)
    large = blocks.picked(blocks.sizes > MOST_DEGREE)
    later, earlier = pairs_within(small.sizes)
    graph = EliminationGraph(nodes, small.nodes[later], small.nodes[earlier])
    large_sets = {frozenset(block.tolist()) for block in np.split(large.nodes, large.sizes.cumsum())}
    is_left = np.bincount(blocks.nodes, minlength=nodes) > 0
    is_only_in_small = is_left & (np.bincount(large.nodes, minlength=nodes) == 0)
    entries = (
        np.count_nonzero(is_only_in_small) + len(graph.high) + sum(triangle(len(one)) for one in large_sets)
    )

    factor = 0
    for level in graph.levels(is_only_in_small, MOST_DEGREE):
        factor += len(level.pivots) + len(level.neighbours)
        is_left[level.pivots] = False
    if len(graph.high) + len(large.nodes) // MOST_DEGREE > _MOST_EDGES:
        return int(entries), factor + triangle(int(np.count_nonzero(is_left)))
    edges = map(set, zip(graph.high.tolist(), graph.low.tolist(), strict=True))
    alone = ({node} for node in (is_left & (graph.degrees() == 0)).nonzero()[0].tolist())
    return int(entries), factor + _fill([*map(set, large_sets), *edges, *alone])


def _fill(blocks: list[set[int]]) -> int:
    """The factor's entries, by minimum-degree elimination on the blocks. What is left unfinished counts as dense.

    An element is a set of positions that is dense. Eliminating a pivot merges the elements that hold it into one.
    """
    elements = dict(enumerate(blocks))
    inside: dict[int, set[int]] = {}  # the elements that hold each position
    for key, block in elements.items():
        for position in block:
            inside.setdefault(position, set()).add(key)

    def degree(position: int) -> int:
        return sum(len(elements[key]) for key in inside[position])

    queue = sorted((degree(position), position) for position in inside)
    entries = 0
    visits = 0
    while queue and entries <= MOST_FACTOR and visits <= _MOST_VISITS:
        queued, pivot = heapq.heappop(queue)
        if pivot not in inside:
            continue
        visits += len(inside[pivot])
        now = degree(pivot)
        if now > queued:
            heapq.heappush(queue, (now, pivot))
            continue
        visits += now
        keys = set(inside[pivot])
        merged = set().union(*(elements.pop(key) for key in keys))
        for position in merged:
            visits += min(len(keys), len(inside[position]))
            inside[position] -= keys
        # A position that no other element holds is eliminated together with the pivot.
        rest = {position for position in merged if inside[position]}
        entries += triangle(len(merged)) - triangle(len(rest))
        key = keys.pop()
        elements[key] = rest
        for position in merged:
            if position in rest:
                inside[position].add(key)
            else:
                del inside[position]
    return entries + triangle(len(inside))
