"""The weights of a round in which every agent steps."""

from typing import NamedTuple

from topology_server.network.graphs import Graph
from topology_server.protocol.rounds import PhaseKind, Plan


class WeightedGraph(NamedTuple):
    graph: Graph
    plans: list[Plan]  # Each agent has one.


def weighted(graph: Graph, agents: int, kind: PhaseKind) -> WeightedGraph:
    """The links of `graph` that these weights use, and each agent's plan. For the link j -> i:

    push-pull    b_ij = 1 / (1 + out-degree of j); the agent sets a_ij = 1 / (1 + shares that came to i)
    metropolis   w_ij = 1 / (1 + max(d_i, d_j)), on the links that go both ways, which d counts
    unit         w_ij = 1, on the same links
    """
    if kind != "push-pull":
        links = set(graph)
        graph = tuple((j, i) for j, i in graph if (i, j) in links)
    targets: list[list[int]] = [[] for _ in range(agents)]
    sources: list[list[int]] = [[] for _ in range(agents)]
    for source, target in graph:
        targets[source].append(target)
        sources[target].append(source)
    plans = []
    for out, into in zip(targets, sources, strict=True):
        if kind == "push-pull":
            keep = 1 / (1 + len(out))
            push = (keep,) * len(out)
        else:
            push = tuple(1.0 if kind == "unit" else 1 / (1 + max(len(out), len(targets[i]))) for i in out)
            keep = 1.0 - sum(push)
        plans.append(Plan(tuple(out), tuple(into), push, keep))
    return WeightedGraph(graph, plans)


def pull_weight(plan: Plan, source: int, kind: PhaseKind) -> float:
    """a_ij, if no share is lost."""
    return 1 / (1 + len(plan.sources)) if kind == "push-pull" else plan.push[plan.targets.index(source)]
