"""What the rounds ask of a phase, and the form of numbers on the wire."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pushpull_net.agent.impairments import Arrival
from pushpull_net.methods.base.program import Compute, Stop
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.masks import MaskTerms
from topology_server.protocol.rounds import PhaseKind, Plan

FLOAT, INTEGER = np.dtype("<f8"), np.dtype("<i8")


def pack(values: Array) -> bytes:
    return values.astype(FLOAT, copy=False).tobytes()


def overflow(advice: str = "try other options, or --method auto") -> Stop:
    return Stop(
        "diverged", f"Its numbers overflowed, as they do if the step is too long; {advice}.", "overflow"
    )


def finite(values: Array) -> Array:
    """The agent's own values, which end the run if they are not finite."""
    if not np.isfinite(values).all():
        raise overflow()
    return values


def check_payload(payload: bytes, integers: int, floats: int) -> None:
    """Raises ProtocolError unless it has so many integers, and then so many finite numbers."""
    check_length(payload, 8 * (integers + floats))
    check_finite(np.frombuffer(payload, FLOAT, floats, 8 * integers))


def check_length(payload: bytes, due: int) -> None:
    if len(payload) != due:
        raise ProtocolError(f"its share has {len(payload)} bytes, where {due} were due")


def check_finite(values: Array) -> None:
    if not math.isfinite(values.dot(values)) and not np.isfinite(values).all():  # the first test is quicker
        raise ProtocolError("its share holds a number that is not finite")


class Exchange:
    """Rounds with nothing to carry."""

    kind: PhaseKind = "idle"
    terms: tuple[float, ...] = ()  # what the server needs to know of the phase
    mask_terms: MaskTerms | None = None

    def start(self) -> None:
        """The server has reached this phase."""

    @property
    def has_answer(self) -> bool:
        """Whether `answer` is known without word from the server."""
        return False

    def check(self, payload: bytes) -> None:
        """Raises ProtocolError for a payload that has no place in this phase."""
        check_payload(payload, 0, 0)

    def send(self, plan: Plan) -> Sequence[bytes]:
        """One payload for each target."""
        return (b"",) * len(plan.targets)

    def combine(self, round: int, plan: Plan, arrived: list[Arrival]) -> None:
        """Takes in the round's shares that are not empty, in the order of their sources."""

    def take_back(self, payload: bytes) -> None:
        """Takes back a share that its target never used."""

    def answer(self, values: tuple[float, ...]) -> Any:
        return np.array(values)


class Question(Exchange):
    """A phase that the server answers at once."""

    def __init__(self, kind: PhaseKind, terms: Sequence[float] = ()) -> None:
        self.kind = kind
        self.terms = tuple(map(float, terms))
        if not all(map(math.isfinite, self.terms)):
            raise overflow()


class Computation(Question):
    """To the server it is a `min` of no values. So the work starts when all have finished the phase before."""

    def __init__(self, phase: Compute) -> None:
        super().__init__("min")
        self.function = phase.function

    def answer(self, values: tuple[float, ...]) -> None:
        """That of an agent with nothing to compute."""
