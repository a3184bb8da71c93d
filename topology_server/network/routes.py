"""The quickest ways to and from the root, over graphs that change from round to round.

A tree has a leg for each round from its first. Every agent but the root sends once in it, or hears once.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from topology_server.common.blocks import Array
from topology_server.network.graphs import Graph, Link, Schedule
from topology_server.protocol.messages import ROOT_AGENT
from topology_server.protocol.rounds import Plan

Levels = list[list[Link]]
Ends = NDArray[np.intp]  # a graph's sources, and its targets

# Where the graphs never repeat, routes look ahead by a window of rounds that is within these limits.
_SHORTEST_WINDOW = 32
_LONGEST_WINDOW = 1024
_LONGEST_TREE = 2**16  # No tree takes more rounds than this.
_CACHED = 64  # This many trees and graphs are kept, by their place in the period.


class Leg(NamedTuple):
    """One round of a route."""

    links: list[Link]  # those that carry a share
    plans: dict[int, Plan]  # of the agents on them
    is_last: bool


class Tree(NamedTuple):
    legs: list[Leg]
    rows: Mapping[int, bytes]  # a table's positions that an agent uses or relays, unless that is all of them


def leg_over(links: list[Link], is_last: bool, rows: Mapping[int, bytes] = {}) -> Leg:
    plans: dict[int, Plan] = defaultdict(Plan)
    for source, target in links:
        plans[source].targets += (target,)
        plans[target].sources += (source,)
        if target in rows:
            plans[source].rows += ((target, rows[target]),)
    return Leg(links, plans, is_last)


class Router:
    """Routes for one schedule. `positions` has those that each agent uses, before any table is broadcast."""

    def __init__(self, schedule: Schedule, positions: dict[int, list[int]]) -> None:
        self.schedule = schedule
        self._positions = positions
        self._ends = lru_cache(_CACHED)(self._ends_at)
        self._reduce_tree = lru_cache(_CACHED)(self._reduce_tree_at)
        self._broadcast_tree = lru_cache(_CACHED)(self._broadcast_tree_at)
        # For each round of a window, and each agent, the rounds that its share needs to reach the root.
        self._distances = np.zeros((0, schedule.agents))
        self._window_start = 0

    def reduce_tree(self, start: int) -> Tree | None:
        """Each agent sends once, as late as it can. None if the root is out of sight."""
        return self._reduce_tree(self._place(start))

    def broadcast_tree(self, start: int, with_table: bool) -> Tree | None:
        """Each agent hears once, as early as it can. None if some agent is out of sight."""
        return self._broadcast_tree(self._place(start), with_table)

    def toward_root(self, round: int, holders: Collection[int]) -> list[Link]:
        """For each holder that gains by passing its share on in this round, the best link to pass it over."""
        after = self._distances_at(round + 1, holders).tolist()
        chosen: dict[int, int] = {}
        for source, target in self.schedule.graph(round):
            if source in holders and after[target] < after[chosen.get(source, source)]:
                chosen[source] = target
        return list(chosen.items())

    def _place(self, round: int) -> int:
        return round % self.schedule.period if self.schedule.period else round

    def _ends_at(self, place: int) -> Ends:
        return _ends_of(self.schedule.graph(place))

    def _reduce_tree_at(self, start: int) -> Tree | None:
        length = self._distances_at(start, range(self.schedule.agents)).max()
        if length > _LONGEST_TREE:
            return None
        levels = self._grow(reversed(range(start, start + int(length))), lambda ends: ends[::-1])
        return _tree([[]] * (int(length) - len(levels)) + levels[::-1], {}) if levels else None

    def _broadcast_tree_at(self, start: int, with_table: bool) -> Tree | None:
        if len(self.schedule.groups) > 1:
            return None
        levels = self._grow(range(start, start + _LONGEST_TREE), lambda ends: ends)
        return _tree(levels, self._rows(levels) if with_table else {}) if levels else None

    def _grow(self, rounds: Iterable[int], orient: Callable[[Ends], Ends]) -> Levels | None:
        """A breadth-first search from the root, in which each level takes the next round's links."""
        reached = np.zeros(self.schedule.agents, bool)
        left = self.schedule.agents - 1
        levels = []
        reached[ROOT_AGENT] = True
        for round in rounds:
            graph = self.schedule.graph(round)
            near, far = orient(self._ends(self._place(round)))
            (onward,) = (reached[near] & ~reached[far]).nonzero()
            found, firsts = np.unique(far[onward], return_index=True)
            reached[found] = True
            left = left - len(found)
            levels.append([graph[link] for link in onward[firsts].tolist()])
            if not left:
                return levels
        return None

    def _rows(self, levels: Levels) -> dict[int, bytes]:
        needs = {agent: set(positions) for agent, positions in self._positions.items()}
        everything = len(set().union(*needs.values()))
        rows = {}
        for links in reversed(levels):
            for parent, child in links:
                need = needs.pop(child)
                needs[parent] |= need
                if len(need) < everything:
                    rows[child] = np.array(sorted(need), "<i8").tobytes()
        return rows

    def _distances_at(self, round: int, holders: Collection[int]) -> Array:
        """Graphs that never repeat are read through a window, which is exact for a way that ends inside it."""
        schedule = self.schedule
        if schedule.period:
            if not len(self._distances):
                self._distances = _distances([_ends_of(graph) for graph in schedule.graphs], schedule.agents)
            return self._distances[round % schedule.period]
        while True:
            length = len(self._distances)
            place = round - self._window_start
            if 0 <= place < length:
                fits = place + self._distances[place, list(holders)].max() <= length
                if fits or (length == _LONGEST_WINDOW and place < length // 2):
                    return self._distances[place]
            length = max(_SHORTEST_WINDOW, length if place else 2 * length)
            window = [self._ends(later) for later in range(round, round + length)]
            self._distances = _distances(window, schedule.agents)
            self._window_start = round


def _tree(levels: Levels, rows: Mapping[int, bytes]) -> Tree:
    return Tree([leg_over(links, count == len(levels), rows) for count, links in enumerate(levels, 1)], rows)


def _ends_of(graph: Graph) -> Ends:
    return np.array(graph, np.intp).reshape(-1, 2).T


def _distances(graphs: Sequence[Ends], agents: int) -> Array:
    """Bellman-Ford over cycled graphs: d[k, j] = 1 + min(d[k + 1, j], d[k + 1, i] for j -> i in E(k))."""
    distances = np.full((len(graphs), agents), np.inf)
    distances[:, ROOT_AGENT] = 0
    before = None
    while before is None or not np.array_equal(before, distances[0]):
        before = distances[0].copy()
        for place in reversed(range(len(graphs))):
            after = distances[(place + 1) % len(graphs)]
            sources, targets = graphs[place]
            best = after.copy()
            np.minimum.at(best, sources, after[targets])
            distances[place] = best + 1
            distances[place, ROOT_AGENT] = 0
    return distances
