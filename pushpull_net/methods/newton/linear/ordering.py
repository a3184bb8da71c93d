"""The order in which a partial LDL' factorisation eliminates its unknowns. They fall into three parts.

1. The *levels* are independent sets of low degree. Each is eliminated by a few operations on whole arrays.
2. The *fronts* hold the rest of what is to be eliminated. Each is a dense block, which LAPACK factors.
3. The *outer* unknowns are never eliminated, so their block ends as the Schur complement.

The levels may leave too much of a connected component for a dense block, as they do of a large mesh. Such a component
gets no levels, and is one sparse front for SuperLU.
"""

from collections.abc import Iterator
from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.constants import (
    DENSE_ORDER,
    FRONT_OVERHEAD,
    FRONT_PADDING,
    MOST_DENSE_FRONT,
    SPARSE_RATIO,
)
from pushpull_net.methods.newton.linear.factorisation import fill_reducing_order
from pushpull_net.model.oracle.elimination_graph import (
    MOST_DEGREE,
    SPARSE_DEGREE,
    EliminationGraph,
    Level,
    distinct,
)
from pushpull_net.model.oracle.linear import Indices, Mask


class Role(IntEnum):
    """What is to become of an unknown."""

    INNER = 0  # It is eliminated.
    # It is eliminated if that keeps the matrix sparse, and is otherwise *retained* among the outer ones. So is every
    # inner unknown in its connected component.
    RETAINABLE = 1
    OUTER = 2
    ABSENT = 3  # It is no part of the system, and its solution is 0.


class Priority(IntEnum):
    """When an unknown may be a pivot of the levels. These have no pivoting by value, so the order bears on rounding."""

    FIRST = 0  # These are an independent set, and make the first level.
    SECOND = 1  # These make the second. One that is next to a FIRST unknown of too high a degree is left to a front.
    STURDY = 2  # Any time will do.
    # The diagonal entry may be only a regularisation. So it waits until a neighbour's elimination has added to that.
    FRAIL = 3
    # It waits for all its neighbours that are not frail, unless it has only one. It too may be left to a front.
    LATE = 4
    FRAIL_AND_LATE = 5


class FrontGroup(NamedTuple):
    """The unknowns of one front. They are whole connected components of what the levels have left."""

    members: Indices
    near: Indices  # These outer unknowns are next to the members.
    touches: Mask  # The mask has a row for each component, and a column for each of `near`.
    is_sparse: bool


class Ordering(NamedTuple):
    levels: list[Level]
    groups: list[FrontGroup]
    retained: Indices
    rest: EliminationGraph  # The rest is the graph as the levels leave it.


def ordering(graph: EliminationGraph, roles: Indices, priorities: Indices | None) -> Ordering:
    """Without `priorities` there are no levels, so the libraries may pivot throughout. Nothing is retained."""
    is_inner = roles <= Role.RETAINABLE
    if priorities is None:
        is_sparse = _too_large_for_dense(graph, is_inner, DENSE_ORDER)
        groups = [*_dense_groups(graph, is_inner & ~is_sparse), *_sparse_groups(graph, is_sparse)]
        return Ordering([], groups, np.zeros(0, np.intp), graph)

    may_stay = _whole_components(graph, is_inner, roles == Role.RETAINABLE)
    most_degree = np.where(may_stay, SPARSE_DEGREE, MOST_DEGREE)

    def after_levels(candidates: Mask) -> tuple[list[Level], EliminationGraph, Mask]:
        rest = copy(graph)
        levels = list(_levels(rest, candidates, most_degree, priorities))
        is_left = is_inner.copy()
        for level in levels:
            is_left[level.pivots] = False
        return levels, rest, is_left

    candidates = is_inner & ~(may_stay & _needs_pivoting(graph, is_inner, priorities))
    levels, rest, is_left = after_levels(candidates)
    is_too_large = _too_large_for_dense(rest, is_left & ~may_stay, MOST_DENSE_FRONT)
    is_sparse = _whole_components(graph, is_inner, is_too_large)
    if is_sparse.any():
        levels, rest, is_left = after_levels(candidates & ~is_sparse)
    groups = [*_dense_groups(rest, is_left & ~may_stay & ~is_sparse), *_sparse_groups(rest, is_sparse)]
    return Ordering(levels, groups, (is_left & may_stay).nonzero()[0], rest)


def _levels(
    graph: EliminationGraph, candidates: Mask, most_degree: Indices, priorities: Indices
) -> Iterator[Level]:
    is_frail = (priorities == Priority.FRAIL) | (priorities == Priority.FRAIL_AND_LATE)
    is_late = (priorities == Priority.LATE) & (graph.degrees() > 1)
    is_late |= priorities == Priority.FRAIL_AND_LATE
    for priority in (Priority.FIRST, Priority.SECOND):
        is_due = candidates & (priorities == priority)
        if not is_due.any():
            continue
        is_pivot = is_due & (graph.degrees() <= most_degree)
        if is_pivot.any():
            level = graph.eliminate(is_pivot)
            is_frail[level.neighbours] = False
            yield level
        candidates = candidates & ~is_pivot
        if priority == Priority.FIRST:
            candidates &= ~(graph.next_to(is_due & ~is_pivot) & (is_late | (priorities == Priority.SECOND)))
    yield from graph.levels(candidates, most_degree, is_frail, is_late)


def _needs_pivoting(graph: EliminationGraph, is_inner: Mask, priorities: Indices) -> Mask:
    """Frail unknowns that lie between two frail and late ones, as free states do between their equations, and those.

    To eliminate them would square the chain's condition number, and whoever got the rest could not undo that.
    """
    is_equation = is_inner & (priorities == Priority.FRAIL_AND_LATE)
    _, neighbours = graph.border(is_equation)
    equations = np.bincount(neighbours, minlength=graph.nodes)  # by unknown
    is_state = is_inner & (priorities == Priority.FRAIL) & (equations > 1)
    return is_state | (is_equation & graph.next_to(is_state))


def _whole_components(graph: EliminationGraph, among: Mask, is_marked: Mask) -> Mask:
    """The nodes whose connected component has a marked node."""
    if not is_marked.any():
        return is_marked
    component = graph.components(among)
    return np.isin(component, component[is_marked])


def _too_large_for_dense(graph: EliminationGraph, is_left: Mask, most: int) -> Mask:
    """The nodes of each component that is sparse, and has more than `most` of them."""
    if np.count_nonzero(is_left) <= most:
        return np.zeros(graph.nodes, bool)
    component = graph.components(is_left)
    heights = np.bincount(component)
    is_inside = is_left[graph.high] & is_left[graph.low]
    entries = heights + 2 * np.bincount(component[graph.high[is_inside]], minlength=len(heights))
    return ((heights > most) & (heights**2 > SPARSE_RATIO * entries))[component]


class Components:
    """The connected components among some nodes, from the smallest to the largest."""

    def __init__(self, graph: EliminationGraph, among: Mask) -> None:
        label = graph.components(among)
        members = among.nonzero()[0]
        self._members = members[np.lexsort((label[members], np.bincount(label)[label[members]]))]
        self._first_member = np.append(np.diff(label[self._members], prepend=-1).nonzero()[0], len(members))
        self.heights = np.diff(self._first_member)
        self.count = len(self.heights)

        number = np.zeros(graph.nodes, np.intp)
        number[self._members] = np.arange(self.count).repeat(self.heights)
        inside, outside = graph.border(among)
        self._touching, self._touched = np.divmod(
            distinct(number[inside] * graph.nodes + outside), graph.nodes
        )
        self.widths = np.bincount(self._touching, minlength=self.count)
        self._first_touch = np.append(0, self.widths.cumsum())

    def near(self, first: int, end: int) -> Indices:
        """The nodes that are next to any component from `first` up to `end`."""
        return distinct(self._touched[self._first_touch[first] : self._first_touch[end]])

    def group(self, first: int, end: int, is_sparse: bool) -> FrontGroup:
        near = self.near(first, end)
        span = slice(self._first_touch[first], self._first_touch[end])
        touches = np.zeros((end - first, len(near)), bool)
        touches[self._touching[span] - first, near.searchsorted(self._touched[span])] = True
        return FrontGroup(
            self._members[self._first_member[first] : self._first_member[end]], near, touches, is_sparse
        )


def _dense_groups(graph: EliminationGraph, among: Mask) -> Iterator[FrontGroup]:
    """Components that are next to much the same unknowns share a front, as in a relaxed supernode.

    A front of height h, next to w unknowns, takes about h (h + w)² operations, or h w² if it is diagonal. A list of
    components is halved until that is at most FRONT_OVERHEAD + FRONT_PADDING * (the operations that they take apart).
    """
    if not among.any():
        return
    components = Components(graph, among)
    apart = components.heights * (components.heights + components.widths).astype(float) ** 2
    pending = [(0, components.count)]
    while pending:
        first, end = pending.pop()
        height = float(components.heights[first:end].sum())
        width = len(components.near(first, end))
        is_diagonal = height == end - first
        together = height * (width if is_diagonal else height + width) ** 2
        if together <= FRONT_OVERHEAD + FRONT_PADDING * apart[first:end].sum():
            yield components.group(first, end, is_sparse=False)
        else:
            middle = (first + end) // 2
            pending += [(middle, end), (first, middle)]


def _sparse_groups(graph: EliminationGraph, among: Mask) -> Iterator[FrontGroup]:
    """Each component alone, with its members in a fill-reducing order."""
    if not among.any():
        return
    components = Components(graph, among)
    for k in range(components.count):
        group = components.group(k, k + 1, is_sparse=True)
        number = np.full(graph.nodes, -1)
        number[group.members] = np.arange(len(group.members))
        is_inside = (number[graph.high] >= 0) & (number[graph.low] >= 0)
        alone = EliminationGraph(
            len(group.members), number[graph.high[is_inside]], number[graph.low[is_inside]]
        )
        order = fill_reducing_order(alone)
        yield group._replace(members=group.members[order])
