"""The kinds of graph that are generated. Links come in any order, and may repeat or be self-loops."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

Link = tuple[int, int]  # (sender, receiver)
Uses = Sequence[Sequence[int] | None]  # by agent, the positions that it uses; None stands for all

_FAN_OUT = 3  # of a thinned group: at most 6 neighbours each, and 10,000 agents lie within 9 hops
_LARGEST_CLIQUE = 2 * _FAN_OUT + 1  # up to this size, thinning would not lower the largest degree
_MOST_LONG_ROWS = 2  # that give one agent links, unless more are needed to connect their users


def shift(count: int, offset: int) -> list[Link]:
    return [(j, (j + offset) % count) for j in range(count)]


def complete(agents: Sequence[int]) -> list[Link]:
    return [(j, i) for j in agents for i in agents]


def fresh_graph(count: int, out_degree: int, seed: int, round: int) -> list[Link]:
    return _random_graph(count, out_degree, random.Random(f"graph {seed} {round}"))


def random_draws(
    count: int, period: int, out_degree: int, seed: int, draws: int
) -> Iterator[list[list[Link]]]:
    """So many draws of `period` graphs, and then one that is sure to be strongly connected."""
    rng = random.Random(seed)
    for _ in range(draws):
        yield [_random_graph(count, out_degree, rng) for _ in range(period)]
    # Every agent's first link leads to the next on a random cycle.
    order = rng.sample(range(count), count)
    cycle = [(order[j], order[i]) for j, i in shift(count, 1)]
    yield [cycle + _random_graph(count, out_degree - 1, rng) for _ in range(period)]


def coupling(uses: Uses) -> list[Link]:
    """Two-way links between agents that use the same position, and as few more as connect the graph."""
    users: dict[int, list[int]] = defaultdict(list)
    for agent, positions in enumerate(uses):
        for position in positions or ():
            users[position].append(agent)
    use_all = [agent for agent, positions in enumerate(uses) if positions is None]
    groups = dict.fromkeys(tuple(sorted(group + use_all)) for group in users.values())
    parent = list(range(len(uses)))

    def component(agent: int) -> int:
        while parent[agent] != agent:
            parent[agent] = agent = parent[parent[agent]]
        return agent

    def one_of_each_component(group: Iterable[int]) -> set[int]:
        return set({component(agent): agent for agent in group}.values())

    def join(group: Sequence[int]) -> list[Link]:
        for agent in group:
            parent[component(agent)] = component(group[0])
        return complete(group) if len(group) <= _LARGEST_CLIQUE else _de_bruijn(group)

    links: list[Link] = []
    long_rows: Counter[int] = Counter()  # by agent
    for group in sorted(groups, key=len, reverse=True):
        if len(group) > _LARGEST_CLIQUE:
            has_room = (agent for agent in group if long_rows[agent] < _MOST_LONG_ROWS)
            group = tuple(sorted(one_of_each_component(group).union(has_room)))
            long_rows.update(group)
        links += join(group)
    return links + join(sorted(one_of_each_component(range(len(uses)))))


def _de_bruijn(agents: Sequence[int]) -> list[Link]:
    """The generalised de Bruijn graph j <-> (d j + r) mod n for r < d, whose diameter is at most ceil(log_d n)."""
    count = len(agents)
    links = [(agents[j], agents[(_FAN_OUT * j + r) % count]) for j in range(count) for r in range(_FAN_OUT)]
    return links + [(i, j) for j, i in links]


def _random_graph(count: int, out_degree: int, rng: random.Random) -> list[Link]:
    others = range(1, count)
    picked = min(out_degree, count - 1)
    return [(j, (j + offset) % count) for j in range(count) for offset in rng.sample(others, picked)]
