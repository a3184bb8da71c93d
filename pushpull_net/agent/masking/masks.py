"""Which entries an agent masks with which peer, and the sum of its masks.

A reduce's integers lie in one array: the dense ones, and then each sparse part, key by key. Two peers take their masks
from one stream, for the entries that they have in common and in that order.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pushpull_net.agent.masking.integers import DIGIT, Integers, add, at_rows, subtract
from pushpull_net.agent.masking.keys import EpochKeys
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.errors import ProtocolError
from topology_server.protocol.masks import (
    Keys,
    PeerPattern,
    counter_type,
    dense_peers,
    packed_pattern,
    union_of,
    unpacked_pattern,
)
from topology_server.protocol.messages import ROOT_AGENT


class SumShape(NamedTuple):
    dense: int  # This is the count of the dense integers.
    columns: tuple[int, ...]  # Each sparse part has this many integers under a key.


class _PeerEntries(NamedTuple):
    """The entries that the agent has in common with one peer."""

    peer: int
    rows: Indices | None  # None stands for all.
    length: int


class Masks:
    """One agent's masks in one epoch. Agents are numbered by their places."""

    def __init__(self, place: int, agents: int, keys: EpochKeys) -> None:
        self.agents = agents
        self.is_root = place == ROOT_AGENT
        self.keys = keys
        self._place = place
        self._dense_peers = set(dense_peers(place, agents))
        # These three are by sparse part.
        self._announced: dict[int, Keys] = {}
        self._shared: dict[int, dict[int, Keys]] = defaultdict(dict)  # The keys are by peer.
        self._entries: dict[int, Keys] = {}  # These are the keys of the agent's array.
        self._common: dict[SumShape, list[_PeerEntries]] = {}
        self._masked_phases: set[int] = set()

    def announce(self, patterns: Sequence[Keys]) -> tuple[bytes | None, ...]:
        """What the server must be told of these patterns, to draw their rings. The root is in no ring."""
        news: list[bytes | None] = []
        for part, keys in enumerate(patterns):
            is_new = not self.is_root and not _are_same(keys, self._announced.get(part))
            news.append(packed_pattern(keys) if is_new else None)
            self._announced[part] = keys
        return tuple(news)

    def pair(self, pairing: PeerPattern) -> None:
        if pairing.peer == ROOT_AGENT:
            raise ProtocolError("it named the root as a neighbour in a ring")
        self._shared[pairing.part][pairing.peer] = unpacked_pattern(pairing.pattern)
        self._common.clear()
        if self.is_root:
            self._entries.pop(pairing.part, None)

    def keys_of_others(self, part: int) -> Keys:
        """At the root: the keys that any other agent has in this part."""
        if part not in self._entries:
            self._entries[part] = union_of(self._shared[part].values())
        return self._entries[part]

    def add_to(self, integers: Integers, phase: int, dense: int, parts: Sequence[tuple[Keys, int]]) -> None:
        """Masks a reduce's integers. `parts` has the keys and the count of columns of each sparse part."""
        self._begin(phase)
        for part, (keys, _) in enumerate(parts):
            if not _are_same(keys, self._entries.get(part)):
                self._entries[part] = keys
                self._common.clear()
        shape = SumShape(dense, tuple(columns for _, columns in parts))
        if shape not in self._common:
            self._common[shape] = self._entries_by_peer(shape)

        digits = integers.shape[1]
        for peer, rows, length in self._common[shape]:
            stream = self.keys.stream(peer, phase, length * digits * DIGIT.itemsize)
            mask = np.frombuffer(stream, DIGIT).reshape(length, digits)
            operation = add if self._place < peer else subtract
            if rows is None:
                operation(integers, mask)
            else:
                at_rows(operation, integers, rows, mask)

    def masked_counters(self, codes: NDArray[np.bool_], phase: int) -> bytes:
        """For the server to add up. A counter is an integer modulo the size of its type."""
        self._begin(phase)
        dtype = counter_type(self.agents)
        counters = codes.astype(dtype)
        for peer in self._dense_peers:
            mask = np.frombuffer(self.keys.stream(peer, phase, counters.nbytes), dtype)
            if self._place < peer:
                counters += mask
            else:
                counters -= mask
        return counters.tobytes()

    def _begin(self, phase: int) -> None:
        if phase in self._masked_phases:
            raise RuntimeError(f"the masks of phase {phase} would be used twice")
        self._masked_phases.add(phase)

    def _entries_by_peer(self, shape: SumShape) -> list[_PeerEntries]:
        runs: dict[int, list[Indices]] = defaultdict(list)
        for peer in self._dense_peers:
            runs[peer].append(np.arange(shape.dense))
        total = shape.dense
        for part, columns in enumerate(shape.columns):
            own = self._entries[part]
            rows = total + np.arange(len(own) * columns).reshape(len(own), columns)
            for peer, keys in self._shared[part].items():
                runs[peer].append(rows[_places_in(own, keys)].ravel())
            total += rows.size

        common = [] if self.is_root else [_PeerEntries(ROOT_AGENT, None, total)]
        for peer, pieces in runs.items():
            count = sum(map(len, pieces))
            if peer != ROOT_AGENT and count:
                common.append(_PeerEntries(peer, None if count == total else np.concatenate(pieces), count))
        return common


def _are_same(keys: Keys, known: Keys | None) -> bool:
    return keys is known or (known is not None and np.array_equal(keys, known))


def _places_in(own: Keys, keys: Keys) -> Indices:
    places = own.searchsorted(keys)
    if len(keys) > len(own) or (len(keys) and (own.take(places, mode="clip") != keys).any()):
        raise ProtocolError("it drew a ring for an entry that this agent does not use")
    return places
