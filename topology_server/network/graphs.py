"""The schedule of directed graphs E(k), and whether it lets every agent reach every other."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

from topology_server.common.errors import InputError, list_briefly
from topology_server.config.network import Network
from topology_server.network import generators
from topology_server.network.generators import Link, Uses

Graph = tuple[Link, ...]  # in order, with self-loops left implicit

_SHOWN_GRAPHS = 16
_CACHED_LINKS = 2**18  # of a schedule that never repeats, since routes look ahead over the same rounds
_DRAWS = 20  # of a random network, before a cycle is laid through its agents


class Schedule:
    """The graphs E(0), E(1), ..., which repeat after `period` rounds, or never if that is None."""

    def __init__(self, agents: int, graphs: Sequence[Graph]) -> None:
        self.agents = agents
        self.period: int | None = len(graphs)
        self._graphs = tuple(graphs)

    def graph(self, round: int) -> Graph:
        return self._graphs[round % len(self._graphs)]

    @cached_property
    def graphs(self) -> tuple[Graph, ...]:
        """One period, or else the first few."""
        return tuple(map(self.graph, range(self.period or _SHOWN_GRAPHS)))

    @cached_property
    def links(self) -> Sequence[Link]:
        """Every link that some round may have, in order."""
        return union(self._graphs)

    @cached_property
    def groups(self) -> list[list[int]]:
        return connected_groups(self.agents, self.links)

    def without(self, absent: Collection[Link]) -> "Schedule":
        return Schedule(self.agents, [_less(graph, absent) for graph in self._graphs]) if absent else self

    def summary(self) -> dict[str, int | None]:
        alone = sum(is_connected(self.agents, graph) for graph in self.graphs) if self.period else None
        return {"period": self.period, "links": len(self.links), "connected_alone": alone}


class AperiodicSchedule(Schedule):
    """`draw` gives the graph of a round, from the round alone."""

    def __init__(self, agents: int, draw: Callable[[int], Graph], links: Sequence[Link]) -> None:
        self.agents = agents
        self.period = None
        self.links = links
        self._draw = lru_cache(max(_CACHED_LINKS // max(len(draw(0)), agents), 64))(draw)

    def graph(self, round: int) -> Graph:
        return self._draw(round)

    def without(self, absent: Collection[Link]) -> Schedule:
        if not absent:
            return self
        return AperiodicSchedule(
            self.agents, lambda k: _less(self.graph(k), absent), _less(self.links, absent)
        )


def build_schedule(
    network: Network, agents: Sequence[str], seed: int, uses: Uses = (), present: Sequence[int] | None = None
) -> Schedule:
    """The network's graphs. Raises InputError if they are not strongly connected.

    With `present`, they join those agents alone, numbered by their places in it. A generated network is then drawn
    again. A given one loses the other agents' links, and may fall apart.
    """
    chosen = range(len(agents)) if present is None else present
    count = len(chosen)

    def tidy(links: Iterable[Link]) -> Graph:
        graph = {(j, i) for j, i in links if j != i}
        return tuple(sorted(graph if network.directed else graph | {(i, j) for j, i in graph}))

    if network.kind == "random" and network.period is None:
        return AperiodicSchedule(
            count,
            lambda round: tidy(generators.fresh_graph(count, network.out_degree, seed, round)),
            tidy(generators.complete(range(count))),
        )
    for graphs in _candidates(network, chosen, seed, uses):
        schedule = Schedule(count, [tidy(graph) for graph in graphs] or [()])
        if is_connected(count, schedule.links):
            return schedule
    if count < len(agents):
        return schedule
    raise InputError(
        "the graphs together are not strongly connected, so these groups cannot all reach each other: "
        f"{describe_groups(schedule.groups, agents)}; add links that lead into and out of each"
    )


def _candidates(
    network: Network, present: Sequence[int], seed: int, uses: Uses
) -> Iterator[Sequence[Iterable[Link]]]:
    """The one list of graphs that the network stands for, or for a random one, several draws."""
    count = len(present)
    if network.kind == "schedule":
        place = {agent: at for at, agent in enumerate(present)}
        yield [
            [(place[j], place[i]) for j, i in each if j in place and i in place] for each in network.schedule
        ]
    elif network.kind == "ring":
        yield [generators.shift(count, 1)]
    elif network.kind == "complete":
        yield [generators.complete(range(count))]
    elif network.kind == "exponential":
        yield [generators.shift(count, 2**power) for power in range((count - 1).bit_length())]
    elif network.kind == "coupling":
        yield [generators.coupling([uses[agent] if uses else None for agent in present])]
    else:
        yield from generators.random_draws(count, network.period or 1, network.out_degree, seed, _DRAWS)


def union(graphs: Iterable[Iterable[Link]]) -> list[Link]:
    return sorted({link for graph in graphs for link in graph})


def is_connected(count: int, links: Collection[Link]) -> bool:
    """Whether every agent can reach every other."""
    return _reaches_all(count, links) and _reaches_all(count, ((i, j) for j, i in links))


def connected_groups(count: int, links: Collection[Link]) -> list[list[int]]:
    """The strongly connected components, in order of their first agents."""
    if is_connected(count, links):
        return [list(range(count))]
    import networkx  # only here, since it would lengthen the start of every run

    graph = networkx.empty_graph(count, networkx.DiGraph)
    graph.add_edges_from(links)
    return sorted(map(sorted, networkx.strongly_connected_components(graph)))


def describe_groups(groups: Sequence[Sequence[int]], agents: Sequence[str]) -> str:
    return list_briefly(["{" + list_briefly([agents[i] for i in group]) + "}" for group in groups], 8)


def _less(links: Iterable[Link], absent: Collection[Link]) -> Graph:
    return tuple(link for link in links if link not in absent)


def _reaches_all(count: int, links: Iterable[Link]) -> bool:
    """Whether every agent can be reached from the first."""
    targets: list[list[int]] = [[] for _ in range(count)]
    for source, target in links:
        targets[source].append(target)
    reached = frontier = {0}
    while frontier := {i for j in frontier for i in targets[j]} - reached:
        reached |= frontier
    return len(reached) == count
