"""The server's part in masked sums: it passes public keys on, and draws a ring of the users of each sparse entry.

It holds no secret. Agents are numbered by their places.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from topology_server.common.errors import ProtocolError
from topology_server.coordination.rounds.links import Send
from topology_server.protocol.masks import (
    Keys,
    PeerKey,
    PeerPattern,
    SignedKey,
    counter_type,
    dense_peers,
    packed_pattern,
    union_of,
    unpacked_pattern,
)
from topology_server.protocol.messages import ROOT_AGENT
from topology_server.protocol.rounds import NextPhase

Pair = tuple[int, int]  # The lower place comes first.

_NOBODY = -1
_NO_KEYS = packed_pattern(np.zeros(0, np.int64))


class Rings(NamedTuple):
    """The users of each key, in the order of their places, with the last next to the first."""

    pairs: dict[Pair, Keys]  # Each pair has the keys in whose rings the two are neighbours.
    lone: dict[int, Keys]  # Each agent has the keys that nobody else uses, if there are any.


def rings_of(patterns: Mapping[int, Keys]) -> Rings:
    """`patterns` has the keys of every agent but the root."""
    union = union_of(patterns.values())
    first_user = np.full(len(union), _NOBODY)
    last_user = np.full(len(union), _NOBODY)
    users = np.zeros(len(union), int)
    pairs: dict[Pair, Keys] = {}
    for agent in sorted(patterns):
        keys = patterns[agent]
        at = union.searchsorted(keys)
        before = last_user[at]
        pairs |= {(peer, agent): shared for peer, shared in _grouped(keys, before) if peer != _NOBODY}
        first_user[at[before == _NOBODY]] = agent
        last_user[at] = agent
        users[at] += 1

    # A ring of two has its one pair already, and that must count once.
    (closing,) = (users > 2).nonzero()
    for first, of_first in _grouped(closing, first_user[closing]):
        for last, shared in _grouped(union[of_first], last_user[of_first]):
            pairs[first, last] = union_of([pairs.get((first, last), shared), shared])
    is_lone = users == 1
    return Rings(pairs, lone=dict(_grouped(union[is_lone], first_user[is_lone])))


def _grouped(items: np.ndarray, labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each label with its items, which keep their order."""
    order = labels.argsort(kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return list(zip(names.tolist(), np.split(items[order], starts)[1:], strict=True))


class RingKeeper:
    """The public keys, the patterns and the pairs of the epoch that is under way."""

    def __init__(self, agents: int, send: Send) -> None:
        # By agent, this is the most entries of a reduce's matrix that it has been alone in using.
        self.lone_entries: dict[int, int] = {}
        self._agents = agents
        self._send = send
        self.restart()

    def restart(self) -> None:
        """A new epoch begins, with new keys."""
        self._keys: dict[int, SignedKey] = {}
        self._introduced: set[Pair] = set()
        # These two are by sparse part.
        self._patterns: dict[int, dict[int, bytes]] = defaultdict(dict)
        self._told: dict[int, dict[Pair, bytes]] = defaultdict(dict)

    def check(self, wanted: NextPhase) -> None:
        """Raises ProtocolError for terms that do not fit the phase."""
        terms = wanted.mask_terms
        if wanted.kind == "keys" and (terms is None or terms.key is None):
            raise ProtocolError("it asked for the others' keys, and gave none")
        if wanted.kind == "masked-min":
            size = counter_type(self._agents).itemsize
            shape = wanted.values
            is_shape = len(shape) == 2 and all(length >= 1 and length % 1 == 0 for length in shape)
            if terms is None or not is_shape or len(terms.codes) != shape[0] * shape[1] * size:
                raise ProtocolError("its thermometer codes have the wrong length")
        for pattern in terms.patterns if terms else ():
            if pattern is not None:
                unpacked_pattern(pattern)

    def exchange_keys(self, wanted: Mapping[int, NextPhase]) -> None:
        for agent, phase in wanted.items():
            assert phase.mask_terms is not None and phase.mask_terms.key is not None
            self._keys[agent] = phase.mask_terms.key
        for agent in range(self._agents):
            for peer in dense_peers(agent, self._agents):
                self._introduce((min(agent, peer), max(agent, peer)))

    def highest_levels(self, wanted: Sequence[NextPhase]) -> tuple[float, ...]:
        """Adds the agents' codes, in which the masks cancel, and counts each scalar's counters that are not 0."""
        dtype = counter_type(self._agents)
        codes = [np.frombuffer(phase.mask_terms.codes, dtype) for phase in wanted if phase.mask_terms]
        counters = np.sum(codes, axis=0, dtype=dtype.type)
        scalars = int(wanted[0].values[0])
        return tuple(map(float, np.count_nonzero(counters.reshape(scalars, -1), axis=1)))

    def follow_patterns(self, wanted: Mapping[int, NextPhase]) -> None:
        """Call it before a reduce. It draws the rings anew for each part in which some agent's pattern has changed."""
        changed = set()
        for agent, phase in wanted.items():
            for part, pattern in enumerate(phase.mask_terms.patterns if phase.mask_terms else ()):
                if pattern is not None and agent != ROOT_AGENT:
                    self._patterns[part][agent] = pattern
                    changed.add(part)
        if changed and not self._keys:
            raise ProtocolError("it asked for a masked reduce before any keys were exchanged")
        for part in sorted(changed):
            self._redraw(part)

    def _redraw(self, part: int) -> None:
        patterns = self._patterns[part]
        unpacked = {pattern: unpacked_pattern(pattern) for pattern in set(patterns.values())}
        rings = rings_of({agent: unpacked[pattern] for agent, pattern in patterns.items()})
        if part > 0:  # The first part is a table by position.
            for agent, keys in rings.lone.items():
                self.lone_entries[agent] = max(len(keys), self.lone_entries.get(agent, 0))

        pairs = {pair: packed_pattern(keys) for pair, keys in rings.pairs.items()}
        pairs |= {(ROOT_AGENT, agent): pattern for agent, pattern in patterns.items()}
        told = self._told[part]
        for pair in sorted(told.keys() | pairs.keys()):
            pattern = pairs.get(pair, _NO_KEYS)
            if pattern != told.get(pair):
                low, high = pair
                self._introduce(pair)
                self._send(low, PeerPattern(high, part, pattern))
                # An agent masks all its entries with the root, and needs no word of that.
                if low != ROOT_AGENT:
                    self._send(high, PeerPattern(low, part, pattern))
        self._told[part] = pairs

    def _introduce(self, pair: Pair) -> None:
        if pair not in self._introduced:
            self._introduced.add(pair)
            low, high = pair
            self._send(low, PeerKey(high, self._keys[high]))
            self._send(high, PeerKey(low, self._keys[low]))
