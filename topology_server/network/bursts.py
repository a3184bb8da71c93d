"""A two-state Markov chain: a link is bad in a share p of its steps, in runs whose mean length is `burst`.

In each step the chain forgets its state with probability r = min(1, 1 / (burst (1 - p))), and is then bad with
probability p. So a bad link recovers with probability r (1 - p) = 1 / burst, and at r = 1 the steps are independent.
"""

from hashlib import blake2b

from topology_server.config.faults import Fault
from topology_server.network.graphs import Link


def next_loss(fault: Fault, state: bool | None, uniform: float) -> bool:
    """The state after one step, given a draw from [0, 1). None starts the chain."""
    renewal = 1.0 if state is None else _renewal(fault)
    return uniform < renewal * fault.probability if uniform < renewal else bool(state)


class Outages:
    """A chain for each link, with a step in each round. Rounds may be asked for in any order."""

    def __init__(self, fault: Fault, key: str) -> None:
        self._fault = fault
        self._renewal = _renewal(fault)
        self._key = blake2b(key.encode(errors="replace"), digest_size=16).digest()
        self._latest: dict[Link, tuple[int, bool]] = {}

    def is_out(self, link: Link, round: int) -> bool:
        """Goes back to the last round in which the chain forgot its state, or to one that is known."""
        known, is_out = self._latest.get(link, (-1, False))
        for step in range(round, known if known <= round else -1, -1):
            digest = blake2b(b"%d %d %d" % (*link, step), digest_size=6, key=self._key).digest()
            uniform = int.from_bytes(digest) / 2**48
            renewal = self._renewal if step else 1.0
            if uniform < renewal:
                is_out = uniform < renewal * self._fault.probability
                break
        self._latest[link] = round, is_out
        return is_out


def _renewal(fault: Fault) -> float:
    return 1 / max(fault.burst * (1 - fault.probability), 1)
