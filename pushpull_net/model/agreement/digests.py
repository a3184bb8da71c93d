"""SHA-256 digests of what an agreement means, however it was written.

Owners compare them across hosts and releases. So what an agreement of format 1 can say must go on giving the same
bytes, and a new setting may count only where it differs from its default.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pushpull_net.model.compiler import parser
from pushpull_net.model.compiler.layout import Layout, declared_values
from pushpull_net.model.compiler.part import pack_values
from pushpull_net.model.declarations import Common
from pushpull_net.model.validation.arrays import Data, is_sparse
from topology_server.config.faults import Fault
from topology_server.config.manifest import Manifest
from topology_server.config.network import Network
from topology_server.network.graphs import build_schedule

# An option at its default counts as left out. A test holds these equal to the built-in methods' own defaults, since
# to change one of those is to change what an agreement means.
DEFAULT_OPTIONS = {
    "paper": {"step": 2.0, "decay": 0.6},
    "dual-decomposition": {"step": 1.0, "decay": 0.6},
    "push-sum-dual": {"step": 0.1, "decay": 0.5},
    "dual-tracking": {"step": 0.002},
    "tracking-admm": {"penalty": 1.0},
    "primal-decomposition": {"step": 1.0, "decay": 0.6, "penalty": 1000.0},
    "consensus-primal-dual": {"step": 1.0, "consensus_step": 1.0, "dual_radius": 1000.0},
    "push-diging": {"step": 0.01},
}


def section_digests(manifest: Manifest, common: Common, keys: Mapping[str, str]) -> dict[str, str]:
    variables, constraints = declared_values(common.layout)
    sections: dict[str, Any] = {
        "agents": manifest.agents,
        "keys": keys,
        "variables": variables,
        "constraints": _with_formulas(constraints, common.layout),
        "data": {name: _nonzeros(array) for name, array in common.data.items()},
        "network": _network(manifest.network, manifest.agents),
        "method": _method(manifest),
        "faults": [_fault(fault) for fault in manifest.faults],
    }
    if manifest.masked:
        sections["masked"] = True
    return {section: _digest(values) for section, values in sections.items()}


def whole_digest(sections: Mapping[str, str]) -> str:
    return _digest(sections)


def _digest(values: Any) -> str:
    return hashlib.sha256(pack_values(_canonical(values))).hexdigest()


def _canonical(value: Any) -> Any:
    """Tables in the order of their keys, and one form for each number, so that 150 is 150.0 and -0 is 0."""
    if isinstance(value, Mapping):
        return {_canonical(key): _canonical(value[key]) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return [_canonical(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return np.asarray(value + 0.0)
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()  # JSON can hold a lone surrogate.
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value).encode()  # A whole number may be too large for msgpack, and bytes are no text.
    return value


def _with_formulas(constraints: list[Any], layout: Layout) -> list[Any]:
    """A formula stands for its value, whose last digits vary with the machine, unless it is just numbers."""
    found = []
    for name, size, sense, rhs in constraints:
        if name in layout.formulas:
            tree = _tree(parser.parse_expression(layout.formulas[name]))
            if not isinstance(tree, np.ndarray):
                rhs = tree
        found.append((name, size, sense, rhs))
    return found


def _tree(node: Any) -> Any:
    """A formula's parse tree, without the places of its nodes in the text. Plain numbers become an array."""
    match node:
        case parser.Numbers():
            return node.value
        case parser.Name():
            return ["name", node.name]
        case parser.Text():
            return ["text", node.text.lower()]
        case parser.FunctionCall():
            unnamed = [_tree(value) for keyword, value in node.arguments if keyword is None]
            named = {keyword.lower(): _tree(value) for keyword, value in node.arguments if keyword}
            return ["call", node.name.lower(), unnamed, named]
        case parser.Sum(terms=[(sign, term)]):
            inner = _tree(term)
            return np.asarray(sign * inner) if isinstance(inner, np.ndarray) else ["sum", [[sign, inner]]]
        case parser.Sum():
            return ["sum", [[sign, _tree(term)] for sign, term in node.terms]]
        case parser.Product():
            return ["product", _tree(node.first), [[sign, _tree(factor)] for sign, factor in node.rest]]
        case parser.Power():
            return ["power", _tree(node.base), _tree(node.exponent)]
        case parser.Tuple():
            return ["tuple", [_tree(item) for item in node.items]]
        case parser.Items():
            items = [_tree(item) for item in node.items]
            if all(isinstance(item, np.ndarray) and item.shape == items[0].shape for item in items):
                return np.array(items)
            return ["list", items]
        case parser.Index():
            return ["index", _tree(node.base), [_tree(key) for key in node.keys]]
        case parser.Slice():
            return ["slice", [None if end is None else _tree(end) for end in node]]
        case parser.Transpose():
            return ["transpose", _tree(node.base)]
    raise TypeError(f"the digest has no form for {type(node).__name__}")


def _nonzeros(array: Data) -> list[Any]:
    """The shape, and the places and values of the non-zeros, which are the same for a dense and a sparse matrix."""
    if is_sparse(array):
        entries = array.tocoo()
        places = entries.row.astype(np.int64) * array.shape[1] + entries.col
        return [array.shape, places, entries.data]
    places = np.flatnonzero(array)
    return [array.shape, places, array.ravel()[places]]


def _network(network: Network, agents: tuple[str, ...]) -> list[Any]:
    if network.kind == "schedule":
        return [network.kind, build_schedule(network, agents, seed=0).graphs]
    if network.kind in ("complete", "coupling"):  # Their links go both ways in any case.
        return [network.kind]
    if network.kind == "random":
        return [network.kind, network.directed, network.period, network.out_degree]
    return [network.kind, network.directed]


def _method(manifest: Manifest) -> list[Any]:
    """A user's method is never loaded here, so each of its options counts as it is written."""
    name = manifest.method if ":" in manifest.method else manifest.method.lower()
    if name not in DEFAULT_OPTIONS:
        return [name, manifest.options]
    options = {}
    for key, value in manifest.options.items():
        if isinstance(value, str):
            options[key] = value.strip().lower()
        elif value != DEFAULT_OPTIONS[name].get(key):
            options[key] = value
    return [name, options]


def _fault(fault: Fault) -> dict[str, Any]:
    table = fault.as_table()
    if fault.links:
        table["links"] = sorted(set(fault.links))
    if fault.groups:
        table["groups"] = sorted(map(sorted, fault.groups))
    return table
