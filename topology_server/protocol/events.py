"""What a run shows to those who watch it: the terminal, the run folder and the dashboard."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from topology_server.common.blocks import Array
from topology_server.protocol.rounds import integer_gap

BINS_PER_DOUBLING = 64  # The bins for each doubling of the round count; 100,000 rounds make under 800 bins.
MOST_ENDINGS = 100  # The operator is shown the endings of so many solves.


class Effort(NamedTuple):
    """What has been spent: rounds, time, and the bytes that were sent between neighbours."""

    round: int = 0
    seconds: float = 0.0
    bytes: int = 0


@dataclass(frozen=True)
class Sample:
    """The state of a run after `round` rounds. A figure that is not known is None.

    `shared` and `multipliers` have a row for each agent, and at most the first 64 entries of each.
    """

    round: int
    seconds: float
    objective: float | None
    consensus: float | None
    feasibility: float | None
    stationarity: float | None
    sent: int
    lost: int
    shared: Array
    multipliers: Array
    bytes: int = 0  # sent between neighbours so far
    own: Effort = Effort()  # The method's own effort leaves out the overhead, which is mostly the audits'.
    bound: float | None = None  # on the optimum, in a solve with integer variables

    @property
    def gap(self) -> float | None:
        return integer_gap(self.objective, self.bound)


def same_bin(round: int, other: int) -> bool:
    """Whether two rounds share a bin. A history stays short by keeping only the latest sample of each bin."""
    return int(BINS_PER_DOUBLING * math.log2(round + 1)) == int(BINS_PER_DOUBLING * math.log2(other + 1))


NoticeKind = Literal[
    "waiting", "started", "fault", "healed", "link_down", "link_up", "agent_down", "agent_up", "recovered",
    "disconnected", "connected", "left", "joined", "solved", "scheduled", "cancelled", "prepared", "reset",
    "refused", "restarted",
]  # fmt: skip


@dataclass(frozen=True)
class Notice:
    """Something that happened, in a sentence for a person.

    With the kinds "fault" and "healed", `fault` is the SPEC of the fault that starts or ends, or of a `heal`. It is
    `live` if it was injected during the run, and its from_round is then the round at which it took effect.
    "scheduled" tells of a live fault that has to wait, and "cancelled" of a fault that will not come after all.

    What happens between two solves belongs to round 0 of the later one.
    """

    round: int
    seconds: float
    kind: NoticeKind
    text: str
    fault: str = ""
    live: bool = False
    solve: int = 1


FaultState = Literal[
    "queued",  # It waits for the first round of a solve, or for a link that the network does not have now.
    "scheduled",  # It waits for its from_round.
    "holding",
    "over",
]
FaultOutcome = Literal[
    "expired",  # Its until_round came.
    "healed",
    "cancelled",  # If it has no `began`, it never acted.
    "agent_back",  # The agent that it crashed or froze answers again.
    "applied",  # It is a `heal`, and its round came.
    "solve_ended",  # It held until the end of its solve.
    "not_due",  # Its solve ended before its from_round.
    "no_target",  # The network had none of its links, or its agent was absent.
    "before_resume",  # The run resumed from a later round.
]


@dataclass(frozen=True)
class FaultRecord:
    """One entry of the server's list of faults: what became of one fault in one solve.

    A fault that lasts into the next solve has a record in each, with the same `id`. A record is also an event, which
    comes once, when it is over.
    """

    id: int
    spec: str
    kind: str
    state: FaultState
    live: bool  # It was injected during the run, and did not come from the scenario or an option.
    solve: int
    from_round: int = 0
    until_round: int | None = None
    began: int | None = None  # This is the first round in which it held, if there was one.
    ended: int | None = None  # This is the round at which it was over.
    outcome: FaultOutcome | None = None  # It is None until the fault is over.
    agent: str = ""  # This names the agent of a crash, a pause or a leave.
    # The last two are given only in a `View`, and only for a fault that is not over.
    # It holds or will hold on these links, as (source, target) of a `LinkView`. None stands for every link.
    links: tuple[tuple[int, int], ...] | None = ()
    narrowed: str = ""  # This is the SPEC of what is left of it, if it has been healed on some links.


@dataclass(frozen=True)
class Injection:
    """A live fault has been taken. A run that is given these SPECs from its start, in order, repeats this one."""

    spec: str


@dataclass(frozen=True)
class Lineup:
    """Who takes part from `round` on. One opens each solve, and one comes whenever the agents or the method change."""

    solve: int
    round: int
    method: str
    absent: tuple[int, ...]
    schedule: Any  # the Schedule, over the agents that are present, in order
    # These are the Manifest and the Settings in force. They are None while the server has yet to hear the agents'
    # footprints. The method and the schedule are then provisional, and another Lineup comes before any round.
    manifest: Any = None
    settings: Any = None


@dataclass(frozen=True)
class EndingAhead:
    """A result without its values. It comes before any agent is told the ending, as in a write-ahead log."""

    result: dict[str, Any]


Event = Sample | Notice | Lineup | FaultRecord | Injection | EndingAhead
Observer = Callable[[Event], None]


class LinkView(NamedTuple):
    """A link of the schedule. `pull` and `push` are its a and b in the latest round, or 0 outside E(k)."""

    source: int
    target: int
    state: Literal["idle", "used", "lost", "cut", "dead"]
    pull: float
    push: float
    faulty: bool  # an injected fault holds on it now


ShownState = Literal["waiting", "running", "held", "idle", "ended"]  # A server is idle between solves.
Presence = Literal["up", "silent", "down", "absent"]


@dataclass(frozen=True)
class Split:
    """The groups of agents that cannot all reach each other, with the agents numbered as in the scenario.

    The solve ends `disconnected` after `seconds_left`, which stands still while the run is held. It is None if no solve
    is under way, or if some fault is due to end first. `heal_round` is then the first round at which a link between the
    groups is due to be back, if there is such a round.
    """

    groups: list[list[int]]
    seconds_left: float | None = None
    heal_round: int | None = None


@dataclass(frozen=True)
class SolveEnding:
    solve: int
    status: str
    message: str
    rounds: int
    slot: int | None = None
    absent: tuple[str, ...] = ()

    @classmethod
    def of(cls, solve: int, result: Mapping[str, Any]) -> "SolveEnding":
        absent = tuple(result["absent"])
        return cls(solve, result["status"], result["message"], result["rounds"], result.get("slot"), absent)


@dataclass(frozen=True)
class View:
    """A picture of the network, made only when somebody asks."""

    round: int
    seconds: float
    sent: int
    lost: int
    state: ShownState
    agents: list[Presence]  # all of the scenario's
    links: list[LinkView]  # every link of the schedule, with the agents numbered as in the scenario
    faults: list[str]  # those that hold now, as SPECs
    pace: float | None
    status: str | None
    message: str | None
    solve: int = 1  # counts the solves of a deployment that keeps running
    root: int = 0  # the agent at which sums are gathered
    # This has every fault that is not over and the latest that are, in the order of their solves and ids.
    fault_list: list[FaultRecord] = field(default_factory=list)
    split: Split | None = None
    held: bool = False  # The operator has held the rounds, which `state` shows only while a solve runs.
    endings: list[SolveEnding] = field(default_factory=list)  # These are the latest solves, oldest first.
    is_summing: bool = False  # The latest phase is a reduce or a broadcast, so it gives no new reading.
    slot: int | None = None  # The open solve is for this slot, or else the next one is, as far as is known.
    # That solve waits for these agents to connect or to ask.
    awaited: list[int] = field(default_factory=list)
    ask_seconds_left: float | None = None  # It is None unless `ask_wait` bounds that wait.


class Controls(Protocol):
    """A live run, as an operator steers it. Call these from the server's event loop."""

    def view(self) -> View: ...

    def inject(self, spec: str) -> str:
        """Applies a fault SPEC, or `heal [links=...]`, and says what it did. Raises InputError."""

    def cancel(self, id: int) -> str:
        """Withdraws one fault of the list, or lifts it if it holds, and says what it did. Raises InputError."""

    def groups_without(self, agent: str) -> list[list[int]]:
        """The groups that the others would form if this agent left. Raises InputError for an unknown name.

        With one group the network stays whole. With none, no agent would be left.
        """

    def set_pace(self, rounds_per_second: float | None) -> None: ...

    def hold(self, held: bool) -> None: ...

    def single_step(self) -> None:
        """Holds the run, after one more round."""
