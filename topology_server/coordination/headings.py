"""Notes on agents whose tables have the same headings in different orders, found from digests of them."""

from collections import defaultdict
from collections.abc import Mapping

from topology_server.common.errors import list_briefly
from topology_server.protocol.footprint import Footprint

_MOST_NOTES = 5
_MOST_NAMES = 4  # of groups in a note, and of agents in a group, so that a note fits in a message


def order_notes(footprints: Mapping[str, Footprint]) -> tuple[str, ...]:
    """`footprints` are by the agents' names."""
    orders: dict[str, dict[str, set[str]]] = defaultdict(dict)  # by headings, and then by agent
    for agent, footprint in footprints.items():
        for headings, order in footprint.headings:
            orders[headings].setdefault(agent, set()).add(order)
    notes = []
    for of_agent in orders.values():
        groups = defaultdict(list)
        for agent, own in of_agent.items():
            groups[frozenset(own)].append(agent)
        if len(groups) > 1:
            notes.append(_note(list(groups.values())))
    return tuple(dict.fromkeys(notes))[:_MOST_NOTES]


def _note(groups: list[list[str]]) -> str:
    first, *others = (list_briefly(group, _MOST_NAMES) for group in groups[:_MOST_NAMES])
    return (
        f"tables have the same headings in one order at {first}, and in another at {', and another at '.join(others)}. "
        "Numbers are taken by position; to match them by name, give each file the same columns = [...]"
    )
