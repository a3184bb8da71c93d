"""Networks as users have them: edge lists, traces, GML, GraphML and networkx graphs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

from pushpull_net.model.compiler.parser import MINUS_SIGNS
from pushpull_net.model.readers.delimited import split_cells
from pushpull_net.model.readers.text_files import decode, read_bytes
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError

_ARROW = re.compile(rf"(<[-{MINUS_SIGNS}]>|↔|[-{MINUS_SIGNS}]>|→|\s--\s)")
_SENDERS = {"source", "src", "from", "sender", "tail", "u", "node1", "node_1", "node 1", "fbus", "from_bus"}
_RECEIVERS = {"target", "dst", "dest", "destination", "to", "receiver", "head", "v", "tbus", "to_bus"}
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}(\.0*)?")
_GML_START = re.compile(r"^\s*+graph\s*+\[", re.MULTILINE | re.IGNORECASE)
_ROUND_HEADINGS = {"round", "k", "t", "step", "time", "iteration"}
_LONGEST_TRACE = 1_000_000  # rounds


class Edge(NamedTuple):
    source: str
    target: str
    both_ways: bool = False
    round: int = 0


@dataclass
class GivenGraph:
    labels: dict[str, str]  # by node id, in order; a node without a label has its id
    edges: list[Edge]
    directed: bool
    is_ordered: bool = True  # whether the order of the nodes means anything
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_graph(path: Path, names: Sequence[str]) -> GivenGraph:
    """`names` are those that nodes are expected to have. They tell an edge list's header from its links."""
    raw = read_bytes(path, limits.NETWORK_FILE_BYTES)
    text, notes = decode(raw)
    suffix = path.suffix.lower()
    if suffix in (".graphml", ".xml") or text.lstrip().startswith("<"):
        declares_encoding = notes and re.match(rb"<\?xml[^>]*encoding=.(?!utf)", raw, re.IGNORECASE)
        return _parsed("GraphML", raw if declares_encoding else text.lstrip())
    graph = (
        _parsed("GML", text) if suffix == ".gml" or _GML_START.search(text) else _read_edge_list(text, names)
    )
    graph.notes += notes
    return graph


def read_trace(path: Path, names: Sequence[str]) -> GivenGraph:
    """Rows of `round,source,target`. The earliest round becomes round 0, and one with no row has no link."""
    text, notes = decode(read_bytes(path, limits.NETWORK_FILE_BYTES))
    graph = _read_edge_list(text, names, has_rounds=True)
    first, last = (extreme(edge.round for edge in graph.edges) for extreme in (min, max))
    limits.require_within(last - first + 1, _LONGEST_TRACE, "rounds")
    graph.edges = [edge._replace(round=edge.round - first) for edge in graph.edges]
    graph.notes += notes
    return graph


def from_networkx(graph: Any) -> GivenGraph:
    if not all(hasattr(graph, name) for name in ("nodes", "edges", "is_directed")):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    nodes = list(graph.nodes(data=True))
    labels = {str(node): str(values.get("label", values.get("name", node))).strip() for node, values in nodes}
    edges = [Edge(str(source), str(target)) for source, target in graph.edges()]
    return GivenGraph(_in_rising_order(labels) or labels, edges, graph.is_directed())


def _in_rising_order(labels: dict[str, str]) -> dict[str, str] | None:
    """The nodes by their labels if those are integers, or else by their ids if those are.

    Labels come first since GML renumbers: its ids count the nodes as written, and the labels are the graph's own.
    """
    for numbers in (labels, {node: node for node in labels}):
        if all(map(_INTEGER.fullmatch, numbers.values())) and len(set(numbers.values())) == len(labels):
            return {node: labels[node] for node in sorted(labels, key=lambda node: Decimal(numbers[node]))}
    return None


def _parsed(kind: str, text: Any) -> GivenGraph:
    import networkx

    try:
        if kind == "GraphML":
            if re.search("<!ENTITY", text if isinstance(text, str) else text.decode("latin-1")):
                raise ValueError("it declares XML entities, which no network needs")
            return from_networkx(networkx.parse_graphml(text))
        # Published files repeat labels and links, and hold accents, none of which networkx takes by default.
        text = _GML_START.sub("graph [ multigraph 1 ", text, count=1)
        text = text.encode("ascii", "xmlcharrefreplace").decode()
        return from_networkx(networkx.parse_gml(text, label=None))
    except Exception as error:  # networkx lets many kinds through on a damaged file
        raise InputError(f"not valid {kind}: {quoted(error, 200)[1:-1]}") from None


def _read_edge_list(text: str, names: Sequence[str], has_rounds: bool = False) -> GivenGraph:
    """One link a line: `a b`, `a,b`, `a -> b` or `a <-> b`. Lines above the first link may be titles."""
    known = {normalize("NFC", name).casefold() for name in names}
    text = normalize("NFC", text)
    lines = [(number, *_cells(line, known)) for number, line in enumerate(text.split("\n"), 1)]
    lines = [line for line in lines if any(line[1])]
    rows = [cells for _, cells, _ in lines]
    graph = GivenGraph({}, [], directed=True)
    first = _first_timed_link(rows) if has_rounds else _first_link(rows, known)
    columns: tuple[int, ...]
    columns, example = ((1, 2, 0), "'0,a,b'") if has_rounds else ((0, 1), "'a,b' or 'a -> b'")
    for number, cells, _ in lines[:first]:
        graph.skipped.append(f"line {number}: {quoted(' '.join(cells), 60)}")
        columns = _named_columns(cells, len(rows[-1]), has_rounds) or columns
    for number, cells, both_ways in lines[first:]:
        for column in columns:
            if column >= len(cells) or not cells[column]:
                raise InputError(
                    f"row {number}, column {column + 1} is empty; a link is written as in {example}"
                )
        source, target, round = (*(cells[column] for column in columns), "0")[:3]
        if not _INTEGER.fullmatch(round):
            raise InputError(f"row {number}: the round {quoted(round)} is not a whole number")
        ends = [end.casefold() if end.casefold() in known else end for end in (source, target)]
        graph.edges.append(Edge(ends[0], ends[1], both_ways, int(Decimal(round))))
        graph.labels.setdefault(ends[0], source)
        graph.labels.setdefault(ends[1], target)
        if len(cells) > len(columns) and not graph.notes:
            count, used = ("three", "round and the two") if has_rounds else ("two", "two")
            graph.notes.append(
                f"row {number} has more than {count} columns; all but the {used} nodes are ignored"
            )
    if not graph.edges:
        raise InputError(f"it holds no links; write one a line, as in {example}")
    numbered = _in_rising_order(graph.labels)
    graph.labels = numbered or graph.labels
    graph.is_ordered = numbered is not None
    return graph


def _cells(line: str, known: set[str]) -> tuple[list[str], bool]:
    """A line's cells, and whether its arrow points both ways."""
    line = line.strip(" ")
    if line.startswith(("#", "%", "//")) and re.split(r"[\s,;]", line)[0].casefold() not in known:
        return [], False
    line = re.sub(r"\s#\s.*|\s\{.*\}$", "", line)  # a remark, or the attributes that networkx writes
    pieces = _ARROW.split(line)
    if len(pieces) == 3:
        sender, arrow, receiver = pieces
        is_both_ways = "<" in arrow or arrow[-1] not in ">→"
        return [name.strip().strip("\"',;").strip() for name in (sender, receiver)], is_both_ways
    delimiter = next((mark for mark in "\t;,|" if mark in line.strip()), " ")
    cells = split_cells(line, delimiter)
    if len(cells) == 1 and delimiter != " " and cells[0].casefold() not in known:
        return _cells(cells[0], known) if len(cells[0]) < len(line) else (cells, False)
    return cells, False


def _first_link(rows: Sequence[Sequence[str]], known: set[str]) -> int:
    """Where the links begin: after a header, or at the first line that names a node in either column."""

    def is_node(cell: str) -> bool:
        return cell.casefold() in known or _is_index(cell)

    for at, cells in enumerate(rows):
        if _named_columns(cells, len(rows[-1])) and not all(map(is_node, cells[:2])):
            return at + 1
        ends = [is_node(cell) for cell in cells[:2]]
        # With one end unknown it is a misspelt link, to be reported, unless it reads as a longer title.
        if len(cells) >= 2 and (
            all(ends) or (any(ends) and len(cells) <= len(rows[-1]) and not _is_title(cells))
        ):
            return at
    return 0


def _is_title(cells: Sequence[str]) -> bool:
    """Such as `Network 2`: a word and a number, which no list of numbered or of named nodes has."""
    return _is_index(cells[0]) != _is_index(cells[1]) and all(
        cell.isalpha() or _is_index(cell) for cell in cells[:2]
    )


def _first_timed_link(rows: Sequence[Sequence[str]]) -> int:
    """Where a trace's links begin: after a header, or at the first line of a round and two nodes."""
    for at, cells in enumerate(rows):
        if _named_columns(cells, len(rows[-1]), has_rounds=True):
            return at + 1
        if len(cells) >= 3 and _INTEGER.fullmatch(cells[0]):
            return at
    return 0


def _named_columns(cells: Sequence[str], width: int, has_rounds: bool = False) -> tuple[int, ...] | None:
    """Where a header puts senders, receivers and rounds, if this is one and not a title that has the same words."""
    kinds = [_SENDERS, _RECEIVERS, _ROUND_HEADINGS] if has_rounds else [_SENDERS, _RECEIVERS]
    found = [[at for at, cell in enumerate(cells) if cell.casefold() in kind] for kind in kinds]
    is_header = all(len(places) == 1 and places[0] < width for places in found)
    return tuple(places[0] for places in found) if is_header else None


def _is_index(cell: str) -> bool:
    return _INTEGER.fullmatch(cell) is not None
