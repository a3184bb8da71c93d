"""What opens and closes a solve. Agents are numbered as in the scenario, whoever is absent.

agent:   Ready ------.                 .-- Final       Ready ...       Leave --.
server:              Open, (epochs), Finish                                    Dismissal

A `Ready` that no solve can take is answered by `Declined`.
"""

from collections.abc import Sequence
from typing import Any

from topology_server.protocol.codec import Count, Message, Text
from topology_server.protocol.footprint import Footprint
from topology_server.protocol.messages import Finish, Slot, Summary
from topology_server.protocol.rounds import Figures

RESULT_FORMAT = 1

# Each pair is an agent, and how often it has left or joined, if it ever has. All start present. Two such lists are
# merged by the greater count of each agent, so it does not matter in which order a restarted server hears them.
Moves = tuple[tuple[Count, Count], ...]


def means_absent(moves: int) -> bool:
    return moves % 2 == 1


# To the server


class Ready(Message):
    """The agent asks for a solve, whose data is fixed from `Open` on. It asks again on each new connection."""

    solve: Count  # later than any that it was told of before it asked
    is_resuming: bool  # it holds the state of that solve
    slot: Slot | None = None  # the period that its data is for
    footprint: Footprint | None = None  # An engine that started the agent has its part, and needs none.


class History(Message):
    """What the agent last heard, which a restarted server does not know. It comes first on each new connection."""

    moves: Moves  # These are merged from every `Absentees` that it has had.
    solve: Count  # This is the last solve whose ending it was told.
    slot: Slot | None  # This is the last slot that it knows to have passed.


class Unable(Message):
    """The agent cannot compile its part for the solve that was opened, or refuses that solve."""

    solve: Count
    reason: Text
    absent: tuple[
        Count, ...
    ] = ()  # These are of the `Open` that it answers, which another may have followed.


class Infeasible(Message):
    """The agent was asked to check its own constraints for the solve that was opened, and they cannot hold."""

    solve: Count
    message: Text


class Final(Message):
    """The agent's last shared entries and multipliers. It has none if its method never started."""

    solve: Count
    positions: bytes | None = None  # rising little-endian int64, or None if it has all of them
    values: bytes | None = None
    average: bytes | None = None  # the time average of the shared entries


class Leave(Message):
    """The others are to go on without this agent. Answered by `Dismissal`."""


# From the server


class Open(Message):
    """Compile the problem among the agents that are present. It comes again whenever they or the method change."""

    solve: Count
    absent: tuple[Count, ...]
    method: Text
    slot: Slot | None = None
    checks_feasibility: bool = False  # The agent is to check first that its own constraints can hold.
    masked: bool = False


class Declined(Message):
    """The request for this slot no longer stands."""

    slot: Slot | None
    reason: Text


class Absentees(Message):
    """Who has left. Agents keep it, to tell a restarted server."""

    moves: Moves


class Dismissal(Message):
    """The agent has left, and may hang up."""


AgentSolveMessage = Ready | History | Unable | Infeasible | Final | Leave
ServerSolveMessage = Open | Declined | Absentees | Dismissal


def outline(name: str, agents: Sequence[str], ending: Finish) -> dict[str, Any]:
    """A result with no values in it, as the server and every agent can give it."""
    summary = ending.summary or Summary()
    figures = summary.figures or Figures()
    return {
        "format": RESULT_FORMAT,
        "name": name,
        "status": ending.status,
        "reason": ending.reason,
        "method": summary.method,
        "method_reason": "",
        "message": ending.message,
        "notes": list(summary.notes),
        "rounds": summary.rounds,
        "seconds": summary.seconds,
        "objective": figures.objective,
        "bound": figures.bound,
        "gap": figures.gap,
        "variables": {},
        "multipliers": {},
        "dual_radius": summary.dual_radius,
        "residuals": {key: getattr(figures, key) for key in ("consensus", "feasibility", "stationarity")},
        "messages": {"sent": summary.sent, "lost": summary.lost},
        "bytes": summary.bytes,
        "absent": [agents[agent] for agent in summary.absent],
        "agents": {},
        **({} if summary.slot is None else {"slot": summary.slot}),
    }
