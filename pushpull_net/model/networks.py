"""A scenario's [network] table to the server's `Network`, with a file's nodes mapped to agents."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any
from unicodedata import normalize

from pydantic import BeforeValidator, field_validator

from pushpull_net.model.readers.graph_files import GivenGraph, from_networkx, read_graph, read_trace
from pushpull_net.model.readers.text_files import locate
from pushpull_net.model.schema import Count, Table, validate
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.errors import InputError, list_briefly, suggestion
from topology_server.config.faults import parse_edge
from topology_server.config.network import DEFAULT_PERIOD, GeneratedKind, Network
from topology_server.network.graphs import Link, build_schedule

_NODES_REMEDY = 'name the agents after the nodes, or map them under [network.nodes], as in "node" = "agent"'


def _graphs(value: Any) -> Any:
    """A plain list of links is a schedule of one graph."""
    is_one_graph = isinstance(value, list | tuple) and value and all(isinstance(link, str) for link in value)
    return [value] if is_one_graph else value


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


class NetworkTable(Table):
    kind: Annotated[GeneratedKind, BeforeValidator(_keyword)] | None = None
    period: Count | None = None
    out_degree: Count | None = None
    schedule: Annotated[list[list[str]], BeforeValidator(_graphs)] | None = None
    file: Any = None
    trace: Any = None
    graph: Any = None
    directed: bool | None = None
    nodes: dict[Any, str] | None = None

    @field_validator("period", mode="wrap")
    @classmethod
    def _finite_or_infinite(cls, value: Any, as_count: Callable[[Any], int]) -> float:
        is_infinite = isinstance(value, str | float) and _keyword(value) in (math.inf, "inf", "infinity")
        return math.inf if is_infinite else as_count(value)


@dataclass(frozen=True)
class LoadedNetwork:
    network: Network
    file: str | None = None
    mapped_by: str | None = None  # "name", "order" or "nodes"
    nodes: dict[str, str] = field(default_factory=dict)  # node -> agent
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def load_network(given: Any, agents: Sequence[str], folder: Path) -> LoadedNetwork:
    """The network of a [network] table or a networkx graph, once it is known to be strongly connected."""
    given = {"graph": given} if hasattr(given, "edges") else given
    table = validate(NetworkTable, {} if given is None else given, "network")
    with place("network"):
        _check_keys(table)
    for key in ("file", "trace"):
        if (name := getattr(table, key)) is not None:
            with place(f"network.{key}"):
                path = locate(str(name), folder)
                expected = [*agents, *map(str, table.nodes or ())]
                with place(quoted(name, 200)):
                    graph = (read_graph if key == "file" else read_trace)(path, expected)
                    return _from_graph(graph, table, agents, str(name))
    if table.graph is not None:
        with place("network.graph"):
            return _from_graph(from_networkx(table.graph), table, agents, None)
    return LoadedNetwork(
        _generated(table, len(agents)) if table.schedule is None else _scheduled(table, agents)
    )


def network_table(network: Network, agents: Sequence[str]) -> dict[str, Any]:
    """The table that loads as this network. Files, graphs and traces are written out as a schedule."""
    table: dict[str, Any] = {"kind": network.kind}
    if network.kind == "schedule":
        table = {
            "schedule": [[f"{agents[j]} -> {agents[i]}" for j, i in graph] for graph in network.schedule]
        }
    elif network.kind == "random":
        table |= {"period": network.period or "inf", "out_degree": network.out_degree}
    return table if network.directed else table | {"directed": False}


def _check_keys(table: NetworkTable) -> None:
    sources = [
        key for key in ("schedule", "kind", "file", "trace", "graph") if getattr(table, key) is not None
    ]
    if len(sources) > 1:
        raise InputError(f"give either {sources[0]} or {sources[1]}, not both")
    for key in ("period", "out_degree"):
        if getattr(table, key) is not None and sources and table.kind != "random":
            raise InputError(f'{key} goes only with kind = "random"')
    if table.nodes is not None and sources in ([], ["schedule"], ["kind"]):
        raise InputError("nodes goes only with a file, a trace or a graph")


def _generated(table: NetworkTable, count: int) -> Network:
    period = None if table.period == math.inf else table.period or DEFAULT_PERIOD
    degree = table.out_degree or Network.out_degree
    network = Network(table.kind or "random", (), period, degree, table.directed is not False)
    if network.kind in ("complete", "random"):
        by_sender = (
            period * min(degree, max(count - 1, 1)) if period and network.kind == "random" else count - 1
        )
        with place("network"):
            limits.require_within(count * by_sender, limits.LINKS, "links")
    return network


def _scheduled(table: NetworkTable, agents: Sequence[str]) -> Network:
    number = _numbers(agents)
    graphs = []
    for at, graph in enumerate(table.schedule or ()):
        with place(f"network.schedule[{at}]"):
            pairs = [pair for text in graph for pair in parse_edge(text, number)]
        graphs.append(tuple((number[sender], number[receiver]) for sender, receiver in pairs))
    network = Network("schedule", tuple(graphs), directed=table.directed is not False)
    with place("network.schedule"):
        build_schedule(network, agents, seed=0)
    return network


def _numbers(agents: Sequence[str]) -> dict[str, int]:
    return {name: at for at, name in enumerate(agents)}


def _from_graph(
    graph: GivenGraph, table: NetworkTable, agents: Sequence[str], file: str | None
) -> LoadedNetwork:
    mapped_by, agent_of = _map_nodes(graph, table.nodes, agents)
    number = _numbers(agents)
    notes = list(graph.notes)
    if left_out := [label for node, label in graph.labels.items() if node not in agent_of]:
        notes.append(f"these nodes have no agent, so they and their links are left out: {_listed(left_out)}")
    directed = graph.directed if table.directed is None else table.directed
    graphs: list[set[Link]] = [set() for _ in range(1 + max((edge.round for edge in graph.edges), default=0))]
    for source, target, both_ways, round in graph.edges:
        if source in agent_of and target in agent_of:
            link = number[agent_of[source]], number[agent_of[target]]
            graphs[round].update([link, link[::-1]] if both_ways or not directed else [link])
    network = Network("schedule", tuple(tuple(sorted(links)) for links in graphs))
    try:
        build_schedule(network, agents, seed=0)
    except InputError as error:
        raise InputError(f"{error}{', or set directed = false if links work both ways' * directed}") from None
    repeated = len(set(graph.labels.values())) < len(graph.labels)
    nodes = {
        f"{label} (id {node})" if repeated else label: agent_of[node]
        for node, label in graph.labels.items()
        if node in agent_of
    }
    return LoadedNetwork(network, file, mapped_by, nodes, graph.skipped, notes)


def _map_nodes(
    graph: GivenGraph, given: Mapping[object, str] | None, agents: Sequence[str]
) -> tuple[str, dict[str, str]]:
    """By the `nodes` table and then by name; or by order, if no name matches and the counts are equal."""
    mapped = _mapped_by_hand(graph, given or {}, agents)
    free = {_folded(name): name for name in set(agents) - set(mapped.values())}
    attempts = []
    for names in (graph.labels, {node: node for node in graph.labels}):
        left = dict(free)
        attempts.append(
            {
                n: left.pop(_folded(name))
                for n, name in names.items()
                if n not in mapped and _folded(name) in left
            }
        )
    by_label, by_id = attempts
    mapped |= by_label if len(by_label) >= len(by_id) else by_id
    if not mapped and graph.is_ordered and len(graph.labels) == len(agents):
        return "order", dict(zip(graph.labels, agents, strict=True))
    homeless = sorted(set(agents) - set(mapped.values()), key=_numbers(agents).__getitem__)
    unmatched = [label for node, label in graph.labels.items() if node not in mapped]
    if homeless or (unmatched and given is None):
        causes = [f"its {len(graph.labels)} nodes do not map to the {len(agents)} agents"]
        if unmatched:
            causes.append(f"nodes with no agent: {_listed(unmatched)}")
        if homeless:
            causes.append(f"agents with no node: {_listed(homeless)}")
        near = suggestion(unmatched[0][:80], homeless or agents) if len(unmatched) == 1 else ""
        raise InputError("; ".join(causes) + (near or f"; {_NODES_REMEDY}"))
    return "nodes" if given else "name", mapped


def _mapped_by_hand(graph: GivenGraph, given: Mapping[object, str], agents: Sequence[str]) -> dict[str, str]:
    by_label: dict[str, list[str]] = {}
    for node, label in graph.labels.items():
        by_label.setdefault(label, []).append(node)
    node_of: dict[str, str] = {}
    known = set(agents)
    for key, agent in given.items():
        with place(f"nodes.{quoted(key)}"):
            nodes = by_label.get(str(key)) or [node for node in [str(key)] if node in graph.labels]
            if not nodes:
                raise InputError(f"there is no such node{suggestion(str(key)[:80], by_label)}")
            if len(nodes) > 1:
                raise InputError(f"several nodes have this label; use one of their ids: {_listed(nodes)}")
            if agent not in known:
                raise InputError(f"there is no agent {quoted(agent)}{suggestion(agent[:80], agents)}")
            if agent in node_of:
                raise InputError(f"agent {quoted(agent)} already has a node")
            node_of[agent] = nodes[0]
    return {node: agent for agent, node in node_of.items()}


def _folded(name: str) -> str:
    """So that the node `New York` finds the agent `new_york`."""
    return " ".join(normalize("NFC", name).casefold().replace("_", " ").split())


def _listed(names: Sequence[str]) -> str:
    return list_briefly([quoted(name, 40) for name in names], 40)
