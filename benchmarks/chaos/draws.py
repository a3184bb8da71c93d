"""Random networks, masks and faults."""

import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks.chaos.masks import FEWEST_AGENTS

_MASKED_SHARE = 0.4  # This is a share of the seeds that can be masked.
# A masked trial can lose at least one of these counts of agents and still solve. Otherwise most would meet the refusal.
_SPARE_AGENTS = (0, 1, 2, 2)


class Masking(NamedTuple):
    is_masked: bool
    agents: int


def draw_masking(seed: int, method: str, agents: int, masked: bool | None) -> Masking:
    """`masked` overrules the draw where it can. The stream is its own, so an unmasked seed is the same either way."""
    rng = random.Random(f"masks {seed}")
    is_drawn = rng.random() < _MASKED_SHARE
    is_wanted = is_drawn if masked is None else masked
    if is_wanted and method in ("newton", "auto") and agents >= FEWEST_AGENTS:
        return Masking(True, max(agents, FEWEST_AGENTS + rng.choice(_SPARE_AGENTS)))
    return Masking(False, agents)


def draw_network(rng: random.Random) -> dict[str, Any]:
    kind = rng.choice(["ring", "complete", "exponential", "random", "random", "coupling", "coupling"])
    network: dict[str, Any] = {"kind": kind, "directed": rng.random() < 0.7}
    return network | ({"period": rng.choice([1, 8, "inf"])} if kind == "random" else {})


class Faults:
    """Each fault starts before round `span` and is over by twice that, unless its method says otherwise."""

    def __init__(self, names: Sequence[str], span: int, rng: random.Random) -> None:
        self._names, self._span, self._rng = names, span, rng

    def on_links(self, start: int = 0) -> list[str]:
        """One of each kind that leaves the contents of messages alone. The span is counted from `start`."""
        rng, names = self._rng, self._names
        kinds = [
            "cut",
            "blackhole",
            f"drop probability={rng.uniform(0.1, 0.7):.2f} burst={rng.choice([1, 1, 4, 20])}",
            f"flap probability={rng.uniform(0.1, 0.8):.2f} burst={rng.choice([1, 5, 20])}",
            f"delay ms={rng.choice([2, 50, 400, 1500])} jitter_ms={rng.choice([0, 30, 900])}",
            f"throttle kbit_s={rng.choice([2, 5, 50, 1000])}",
        ]
        partition = f"partition groups={','.join(rng.sample(names, rng.randint(1, len(names) - 1)))}"
        return [spec + self._window(start) for spec in (partition, *(kind + self._links() for kind in kinds))]

    def on_processes(self) -> list[str]:
        rng = self._rng
        kinds = [f"crash restart_after_s={rng.uniform(0, 5):.2f}" for _ in range(2)]
        return [kind + self._moment() for kind in (*kinds, f"pause seconds={rng.uniform(0, 8):.2f}")]

    def inexact(self, lasting: bool) -> list[str]:
        """Errors of every size, down to those so near the tolerance that an audit could overlook them."""
        rng = self._rng
        size = 10 ** rng.uniform(-7, -0.5)
        noise = rng.choice([f"sd={size:.1e}", f"bias={size:.1e}", f"sd={size:.1e} bias={-size:.1e}"])
        kinds = [
            f"stale rounds={rng.choice([1, 2, 4, 9])}",
            f"noise {noise} probability={rng.choice([1, 1, 0.1])}",
            f"quantize bits={rng.randint(2, 24)}",
        ]
        return [kind + self._links() + ("" if lasting else self._window()) for kind in kinds]

    def leave(self, agent: str) -> str:
        """It may be for good."""
        window = self._window()
        return f"leave agent={agent}{window if self._rng.random() < 0.6 else window.rpartition(' ')[0]}"

    def death(self, agent: str) -> str:
        return f"crash agent={agent} from_round={self._rng.randrange(self._span)}"

    def _links(self) -> str:
        rng, names = self._rng, self._names
        pairs = ",".join("->".join(rng.sample(names, 2)) for _ in range(rng.randint(1, 2 * len(names))))
        one = rng.choice(names)
        return rng.choice(
            ["", "", *(f" links={links}" for links in (pairs, pairs, f"{one}->*", f"*->{one}"))]
        )

    def _window(self, start: int = 0) -> str:
        start += self._rng.randrange(self._span)
        return f" from_round={start} until_round={start + self._rng.randint(1, self._span)}"

    def _moment(self) -> str:
        return f" agent={self._rng.choice(self._names)} from_round={self._rng.randrange(self._span)}"
