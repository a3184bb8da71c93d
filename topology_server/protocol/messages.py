"""What the coordinator and the agents say of epochs and endings. rounds.py has the messages within an epoch.

Agents that are present are numbered in order. Arrays travel as little-endian float64 bytes. An epoch is a
stretch of rounds in which no party was lost; whatever belongs to an older one is ignored.
"""

from typing import Annotated, Literal

from pydantic import Field

from topology_server.protocol.codec import Count, Document, Finite, Message, Part, Text
from topology_server.protocol.rounds import Figures, Reading, RoundOrder, RoundReport, Waiting

ROOT_AGENT = 0  # where a reduce ends and a broadcast begins
MAX_LOOKAHEAD = 1024
DEFAULT_GAP = 0.01
SAMPLED_ENTRIES = 64  # of the shared variables, and as many of the multipliers

Status = Literal[
    "optimal", "feasible", "round_limit", "infeasible", "diverged", "disconnected", "agent_lost", "interrupted"
]  # fmt: skip
SOLVED = ("optimal", "feasible")  # These two statuses come with a checked answer.
# The cause of an ending, with a line for each status that has several. docs/troubleshooting.md explains them.
Reason = Literal[
    "own_constraints", "joint_constraints",  # infeasible
    "unbounded", "overflow", "out_of_range", "domain", "subproblem", "slater",  # diverged
    "round_limit", "time_limit", "stalled", "mismatch",  # round_limit
    "partition", "unreachable", "topology", "no_server",  # disconnected
    "not_joined", "no_answer", "exited", "error", "out_of_step", "no_agents", "late", "skipped",  # agent_lost
]  # fmt: skip
MOST_SLOT = 2**63 - 1  # This is the largest whole number that msgpack takes with either sign.
Slot = Annotated[int, Field(ge=-MOST_SLOT, le=MOST_SLOT)]
Task = Literal["prepare", "solve", "measure", "hold"]


# From the server


class Halt(Message):
    """Abandon the current epoch, and answer with a `StateReport` that has this view number."""

    view: Count


class Begin(Message):
    """Start an epoch, from the commit with this id if all agents hold one.

    Its task is to prepare the method before round 0, to solve, only to measure the last point, or to hold that point
    until the round limit. The rounds that prepare and measure are not counted.
    """

    epoch: Count
    round: Count
    commit: Count | None
    method: str
    options: Document
    tol: Finite
    task: Task = "solve"
    repair: bool = True
    gap: Finite = DEFAULT_GAP


class Poll(Message):
    """Answer with `Waiting`. It is also the heartbeat: an agent hears something every few seconds at least."""


class ProcessFault(Message):
    """An injected fault for the agent's process: the shell carries it out, not the state machine."""

    kind: Literal["crash", "pause"]
    seconds: Finite | None  # until the restart or the thaw; None stays dead


class Summary(Part):
    """What every agent may know of a solve. `absent` has the agents' numbers in the scenario."""

    solve: Count = 0
    method: Text = ""
    rounds: Count = 0
    seconds: Finite = 0.0
    figures: Figures | None = None
    sent: Count = 0
    lost: Count = 0
    bytes: Count = 0
    absent: tuple[Count, ...] = ()
    notes: tuple[Text, ...] = ()
    dual_radius: Finite | None = None
    slot: Slot | None = None
    tol: Finite = 0.0


class Finish(Message):
    """The solve has ended. Answer with `Final`."""

    status: Status
    message: Text
    reason: Reason | None = None
    summary: Summary | None = None


# To the server


class StateReport(Message):
    """How far the agent has come, and the commits that it can go back to."""

    view: Count
    epoch: Count
    round: Count
    commits: Annotated[tuple[Count, ...], Field(max_length=8)]


class Verdict(Message):
    """The method has ended the run. An epoch that only prepares or measures ends with one too."""

    epoch: Count
    status: Status | None
    message: Text
    reason: Reason | None = None
    reading: Reading | None = None


ServerMessage = Halt | Begin | Poll | ProcessFault | Finish | RoundOrder
AgentMessage = StateReport | Waiting | Verdict | RoundReport
