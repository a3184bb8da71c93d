"""The messages within an epoch: phases, batches of rounds, shares and probes.

An epoch's phases are numbered from 0. A phase takes one batch of rounds or several, and the server starts a batch
only when everybody has finished the one before. One batch may hold the end of a reduce and the broadcast after it.

A phase is the method's own, or else *overhead*, as an audit's are. Each order gives the rounds of `overhead` so far,
so that round − overhead is the method's own round. In a phase that is itself overhead, it gives None.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from topology_server.protocol.codec import Count, Finite, Message, Part, RepeatedPart, Text
from topology_server.protocol.impairment import Impairment
from topology_server.protocol.masks import MaskTerms, PeerKey, PeerPattern

PhaseKind = Literal[
    "push-pull", "metropolis", "unit",  # a step in every round, with these weights
    "reduce", "broadcast", "min", "mixing-rate",
    "keys", "masked-min",  # under masks: the exchange of public keys, and a `min` of thermometer codes
    "idle",  # the method has returned, and its point is held until the round limit
    "end",  # the agent has an ending, which it gives when it is told to proceed
]  # fmt: skip


# What an agent adds to its report on a batch of steps. With its residuals come its estimates too.
Sampling = Literal["nothing", "estimates", "residuals"]


# Between neighbours


class Share(Message):
    """What crosses a link in a round. It is empty only if a relay never got what it was to pass on."""

    epoch: Count
    phase: Count
    round: Count
    payload: bytes


class Arriving(Message):
    """Stands for the first bytes of a share that is still on its way."""


class Probe(Message):
    """Measures a link's delay. No round waits for it."""

    stamp: Finite


# From the server


class InjectedFaults(Part):
    """What faults do to one agent's messages in one round."""

    dropped: tuple[Count, ...] = ()  # sources whose share is discarded
    impaired: tuple[tuple[Count, Impairment], ...] = ()  # by source
    delays: tuple[tuple[Count, Finite | None], ...] = ()  # seconds by target; None never arrives
    rates: tuple[tuple[Count, Finite], ...] = ()  # bytes a second by target
    bits: tuple[tuple[Count, Count], ...] = ()  # by target, to count the bytes of a quantised share


class Plan(RepeatedPart):
    """One agent's links in a round, with its column of B(k) and its row of A(k) if the phase has weights."""

    targets: tuple[Count, ...] = ()
    sources: tuple[Count, ...] = ()
    push: tuple[Finite, ...] = ()  # b for each target
    keep: Finite = 1.0  # b for the self-loop
    rows: tuple[tuple[Count, bytes], ...] = ()  # by target, the positions of a table that it gets, if not all
    faults: InjectedFaults | None = None


class Rounds(Message):
    """Take back the shares in `refunds`, each (round, target), then run one round for each plan."""

    phase: Count
    round: Count
    plans: tuple[Plan, ...]
    refunds: tuple[tuple[Count, Count], ...] = ()
    sample: Sampling = "nothing"
    overhead: Count | None = 0


class Route(Message):
    """As `Rounds`, with only those rounds before `end` in which this agent sends or receives."""

    phase: Count
    end: Count
    plans: tuple[tuple[Count, Plan], ...]  # by round
    refunds: tuple[tuple[Count, Count], ...] = ()
    is_last: bool = False  # unless a share is lost, this batch ends its last phase
    turn: Count | None = None  # the round from which the plans are those of the next phase, a broadcast
    overhead: Count | None = 0


class Proceed(Message):
    """The phase is over at this round, with this answer. Reply with a `Request`."""

    phase: Count
    round: Count
    values: tuple[Finite, ...] = ()
    refunds: tuple[tuple[Count, Count], ...] = ()
    overhead: Count | None = 0


class GiveUp(Message):
    """These sources sent their shares for this round a whole deadline ago: go on without them."""

    round: Count
    sources: tuple[Count, ...]


class SendProbe(Message):
    """Send `target` a probe with this reading of the server's clock, after an injected `delay`."""

    target: Count
    stamp: Finite
    delay: Finite


# To the server


class Figures(Part):
    """Measures of the whole problem, or one agent's estimate of them. None is unknown or not finite."""

    objective: Finite | None = None
    consensus: Finite | None = None
    feasibility: Finite | None = None
    stationarity: Finite | None = None
    bound: Finite | None = None  # This is a proved bound on the optimum, which only an integer solve gives.

    @property
    def gap(self) -> float | None:
        return integer_gap(self.objective, self.bound)


def integer_gap(objective: float | None, bound: float | None) -> float | None:
    """|objective - bound| / (1 + |objective|)"""
    if objective is None or bound is None:
        return None
    return abs(objective - bound) / (1 + abs(objective))


class Reading(Part):
    """The first SAMPLED_ENTRIES shared entries and multipliers, end to end; NaN where the agent has none."""

    estimates: bytes
    figures: Figures | None = None


class Announcement(Part):
    """What the root tells of its method: that it has been prepared, or that its state has been reset."""

    kind: Literal["prepared", "reset"]
    text: Text  # The text is that of an event.
    is_note: bool = False  # The result's notes are to have the text too.
    dual_radius: Finite | None = None


class StepLimits(NamedTuple):
    """When a phase of steps is over."""

    until: float = 0.0  # It is over when every agent's residuals are below this,
    at_most: float = 0.0  # or after this many rounds, unless that is 0.


class NextPhase(Part):
    """What the agent's method needs next. All agents ask for the same kind.

    `values` are the scalars of a `min`. Those of a `masked-min` are the counts of its scalars, and of the counters in
    each one's code. For other kinds, the properties below name them.
    """

    kind: PhaseKind
    values: Annotated[tuple[Finite, ...], Field(max_length=64)] = ()
    reading: Reading | None = None
    # These come as int64, with the epoch's first broadcast of a table. Agent i adds width + i if the table may have
    # rows that are addressed to it alone.
    positions: bytes | None = None
    is_overhead: bool = False
    announcements: Annotated[tuple[Announcement, ...], Field(max_length=8)] = ()
    mask_terms: MaskTerms | None = None

    @property
    def has_table(self) -> bool:
        return self.kind == "broadcast" and any(self.values)

    @property
    def is_protected(self) -> bool:
        """Whether lost shares are given back even in a run that has the repair turned off."""
        return self.kind == "reduce" and any(self.values)

    @property
    def limits(self) -> "StepLimits":
        return StepLimits(*self.values[: len(StepLimits._fields)])


class Request(Message):
    """Only the root learns anything from a reduce, so every other agent adds the phase after that."""

    epoch: Count
    next: tuple[NextPhase, ...]


class Done(Message):
    """Every round before `round` is finished. A share in `missed`, as (round, source), will never be used.

    After a `Route` that `is_last`, an agent that has the phase's answer adds what it needs `next`.
    """

    epoch: Count
    round: Count
    sent_bytes: Count = 0
    missed: tuple[tuple[Count, Count], ...] = ()
    reading: Reading | None = None
    next: tuple[NextPhase, ...] = ()


class Waiting(Message):
    """The agent has sent its shares for every round before `sent`, and lacks these for the last of them."""

    epoch: Count
    sent: Count
    missing: tuple[Count, ...]
    is_receiving: bool = False  # bytes of some share have come since the last poll


class Heard(Message):
    """A probe has come from `source`."""

    epoch: Count
    source: Count
    stamp: Finite


PeerMessage = Share | Arriving | Probe
RoundOrder = Rounds | Route | Proceed | GiveUp | SendProbe | PeerKey | PeerPattern
RoundReport = Request | Done | Heard
