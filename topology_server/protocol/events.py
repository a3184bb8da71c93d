"""What a run shows to those who watch it: the terminal, the run folder and the dashboard."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from topology_server.common.blocks import Array

BINS_PER_DOUBLING = 64  # The bins for each doubling of the round count; 100,000 rounds make under 800 bins.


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


def same_bin(round: int, other: int) -> bool:
    """Whether two rounds share a bin. A history stays short by keeping only the latest sample of each bin."""
    return int(BINS_PER_DOUBLING * math.log2(round + 1)) == int(BINS_PER_DOUBLING * math.log2(other + 1))


NoticeKind = Literal[
    "waiting", "started", "fault", "healed", "link_down", "link_up", "agent_down", "agent_up", "recovered",
    "disconnected", "connected", "left", "joined", "solved",
]  # fmt: skip


@dataclass(frozen=True)
class Notice:
    """Something that happened, in a sentence for a person.

    With the kinds "fault" and "healed", `fault` is the SPEC of the fault that starts or ends, or of a `heal`. It is
    `live` if it was injected during the run, and its from_round is then the round at which it took effect.
    """

    round: int
    seconds: float
    kind: NoticeKind
    text: str
    fault: str = ""
    live: bool = False


@dataclass(frozen=True)
class Lineup:
    """Who takes part from `round` on. One opens each solve, and one comes whenever the agents or the method change."""

    solve: int
    round: int
    method: str
    absent: tuple[int, ...]
    schedule: Any  # the Schedule, over the agents that are present, in order


Event = Sample | Notice | Lineup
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


class Controls(Protocol):
    """A live run, as an operator steers it. Call these from the server's event loop."""

    def view(self) -> View: ...

    def inject(self, spec: str) -> str:
        """Applies a fault SPEC, or `heal [links=...]`, and says what it did. Raises InputError."""

    def set_pace(self, rounds_per_second: float | None) -> None: ...

    def hold(self, held: bool) -> None: ...

    def single_step(self) -> None:
        """Holds the run, after one more round."""
