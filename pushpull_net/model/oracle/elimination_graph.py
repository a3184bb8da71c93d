"""The graph of a sparse symmetric matrix, as Gaussian elimination changes it.

A node is an unknown, and an edge is an entry off the diagonal. To eliminate a node joins all its neighbours to each
other, and the new edges are the *fill*. Nodes that have no edge among them are an *independent set*. They can be
eliminated at once, and then make one *level*. To take a set of low degree each time is Liu's multiple minimum degree.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.model.oracle.linear import Indices, Mask

# A pivot of degree d updates d² / 2 entries, one by one. Above this degree a dense or a supernodal solver is quicker.
MOST_DEGREE = 32
# A pivot of degree 4 takes five entries away and adds at most six, so up to here the matrix hardly grows.
SPARSE_DEGREE = 4
# A node is dense if its degree > _DENSE_DEGREE * √(the nodes). This is the rule of Amestoy, Davis and Duff's AMD.
_DENSE_DEGREE = 10
# A level takes degrees up to _DEGREE_SLACK * (the median degree). A tighter limit has less fill, but more levels.
_DEGREE_SLACK = 2
# A level has a fixed cost, so it needs this many pivots, and this fraction of the nodes that are left.
_LEAST_PIVOTS = 8
_LEAST_FRACTION = 0.02
# Each pass of Luby's method decides a good part of the nodes, so the set is all but maximal after this many.
_LUBY_PASSES = 4


class Level(NamedTuple):
    pivots: Indices
    degrees: Indices  # The degrees are by pivot.
    neighbours: Indices  # The neighbours of the first pivot are followed by those of the second, and so on.


class EliminationGraph:
    """Edge k joins high[k] to low[k], which is less. The edges are sorted, and none is listed twice."""

    def __init__(self, nodes: int, rows: Indices, columns: Indices) -> None:
        """The matrix has an entry at each (row, column). Either triangle will do, and entries may repeat."""
        self.nodes = nodes
        is_edge = rows != columns
        self._set_edges(self._keys(rows[is_edge], columns[is_edge]))

    def degrees(self) -> Indices:
        return np.bincount(self.high, minlength=self.nodes) + np.bincount(self.low, minlength=self.nodes)

    def dense_nodes(self) -> Mask:
        """Those that a minimum-degree order leaves till last."""
        return self.degrees() > _DENSE_DEGREE * math.sqrt(self.nodes)

    def components(self, among: Mask) -> Indices:
        """A label for each node. Two nodes have the same if a path joins them that stays `among` these nodes."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        is_inside = among[self.high] & among[self.low]
        edges = (self.high[is_inside], self.low[is_inside])
        adjacency = coo_array((np.ones(len(edges[0])), edges), shape=(self.nodes, self.nodes))
        return connected_components(adjacency, directed=False)[1].astype(np.intp)

    def border(self, inside: Mask) -> tuple[Indices, Indices]:
        """The edges that leave a set of nodes: the end of each that is inside, and the end that is outside."""
        leaves = inside[self.high] != inside[self.low]
        high = self.high[leaves]
        low = self.low[leaves]
        return np.where(inside[high], high, low), np.where(inside[high], low, high)

    def next_to(self, nodes: Mask) -> Mask:
        """The nodes that have a neighbour among these."""
        found = np.zeros(self.nodes, bool)
        found[self.high[nodes[self.low]]] = True
        found[self.low[nodes[self.high]]] = True
        return found

    def levels(
        self,
        candidates: Mask,
        most_degree: Indices | int,
        is_frail: Mask | None = None,
        is_late: Mask | None = None,
    ) -> Iterator[Level]:
        """Eliminates candidates, a level at a time, for as long as enough of them have at most this degree.

        A *frail* node waits until one of its neighbours has been eliminated, unless too few other nodes are ready.
        A *late* node waits for all its first neighbours, apart from those that are frail or dense.
        """
        candidates = candidates.copy()
        is_frail = np.zeros(self.nodes, bool) if is_frail is None else is_frail.copy()
        late, awaited = self.border(np.zeros(self.nodes, bool) if is_late is None else is_late)
        is_dense = self.dense_nodes()
        while True:
            degrees = self.degrees()
            is_ready = candidates & (degrees <= most_degree)
            is_ready[late[(candidates & ~is_frail & ~is_dense)[awaited]]] = False
            enough = max(_LEAST_PIVOTS, _LEAST_FRACTION * np.count_nonzero(candidates))
            is_pivot = self._independent_set(is_ready & ~is_frail, degrees)
            if np.count_nonzero(is_pivot) < enough and (is_ready & is_frail).any():
                is_pivot = self._independent_set(is_ready, degrees)
            if np.count_nonzero(is_pivot) < enough:
                return
            level = self.eliminate(is_pivot)
            candidates[level.pivots] = False
            is_frail[level.neighbours] = False
            yield level

    def _independent_set(self, among: Mask, degrees: Indices) -> Mask:
        """Luby's method, on the nodes of low degree: a node joins if its degree is the least among its neighbours'."""
        chosen = np.zeros(self.nodes, bool)
        if not among.any():
            return chosen
        is_open = among & (degrees <= max(SPARSE_DEGREE, _DEGREE_SLACK * np.median(degrees[among])))
        rank = degrees * self.nodes + self._tie_breaker
        high = self.high
        low = self.low
        for _ in range(_LUBY_PASSES):
            is_contested = is_open[high] & is_open[low]
            high = high[is_contested]
            low = low[is_contested]
            wins = is_open.copy()
            wins[np.where(rank[high] > rank[low], high, low)] = False
            chosen |= wins
            if not len(high):
                break
            is_open &= ~wins
            is_open[high[wins[low]]] = False
            is_open[low[wins[high]]] = False
        return chosen

    @cached_property
    def _tie_breaker(self) -> Indices:
        """A fixed order that has no pattern, so that a chain loses nodes all along it, and not just at one end."""
        return np.random.default_rng(0).permutation(self.nodes)

    def eliminate(self, is_pivot: Mask) -> Level:
        """The pivots must be an independent set."""
        pivot, neighbour = self.border(is_pivot)
        neighbours = neighbour[pivot.argsort(kind="stable")]
        pivots = is_pivot.nonzero()[0]
        degrees = np.bincount(pivot, minlength=self.nodes)[pivots]
        later, earlier = pairs_within(degrees)
        stays = ~(is_pivot[self.high] | is_pivot[self.low])
        fill = self._keys(neighbours[later], neighbours[earlier])
        self._set_edges(np.concatenate([self._edge_keys[stays], fill]))
        return Level(pivots, degrees, neighbours)

    def _keys(self, first: Indices, second: Indices) -> Indices:
        return np.maximum(first, second).astype(np.int64) * self.nodes + np.minimum(first, second)

    def _set_edges(self, keys: Indices) -> None:
        self._edge_keys = distinct(keys)
        self.high = self._edge_keys // self.nodes
        self.low = self._edge_keys - self.high * self.nodes


def pairs_within(counts: Indices) -> tuple[Indices, Indices]:
    """For runs of these lengths that lie end to end, the places (later, earlier) of every pair within a run."""
    places = np.arange(counts.sum())
    run_start = np.repeat(counts.cumsum() - counts, counts)
    predecessors = places - run_start
    later = np.repeat(places, predecessors)
    first_pair = predecessors.cumsum() - predecessors
    earlier = np.arange(len(later)) + np.repeat(run_start - first_pair, predecessors)
    return later, earlier


def distinct(keys: Indices) -> Indices:
    """As `np.unique`, which in recent versions hashes first, and takes several times as long."""
    ordered = np.sort(keys)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]
