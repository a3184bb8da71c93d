"""Which agents belong to the problem, which of them are connected and answering, and what they ask for."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set

from topology_server.coordination.members.requests import Requests
from topology_server.protocol.events import Presence
from topology_server.protocol.solves import Absentees, means_absent

_QUIET_SECONDS = 0.5  # An agent that has not spoken for this long is polled.
# Many agents are polled less often, so that their polls do not crowd out their rounds.
_POLLS_A_SECOND = 1000
_MOST_QUIET_SECONDS = 4.0  # This is half of the silence after which an agent gives up its connection.
_SILENT_POLLS = 4  # An agent is shown as silent once its answer is late by this many quiet spells.


class Membership:
    """Agents have their numbers in the scenario. Only this class changes its records."""

    def __init__(self, agents: int, absent: Iterable[int], now: float) -> None:
        self.requests = Requests()
        self._count = agents
        self._pids: list[int | None] = [None] * agents
        self._ports = [0] * agents
        self._away_since = dict.fromkeys(range(agents), now)  # These agents are not connected.
        self._polled_at: dict[int, float] = {}  # These agents have yet to answer a poll.
        self._spoke_at = [now] * agents
        self._left = set(absent)
        self._expired: set[int] = set()
        self._written_off: dict[int, str] = {}
        self._moves = dict.fromkeys(self._left, 1)  # `Moves` explains these counts.
        self._has_heard_leave = False
        self._is_under_way = False
        self._quiet = min(max(_QUIET_SECONDS, agents / _POLLS_A_SECOND), _MOST_QUIET_SECONDS)

    # Who belongs to the problem

    @property
    def absent(self) -> set[int]:
        return self._left | self._expired

    def has_expired(self, agent: int) -> bool:
        """Whether it is only taken to have left, since it stayed away past its wait."""
        return agent in self._expired

    def have_all_left(self) -> bool:
        """Agents that only stayed away, as in an outage of the server's own link, may yet come back.

        So it takes an agent that has said that it leaves, with no solve since.
        """
        return len(self.absent) == self._count and self._has_heard_leave

    def note_leave_heard(self) -> None:
        self._has_heard_leave = True

    def note_solve_opened(self) -> None:
        self._has_heard_leave = False

    @property
    def written_off(self) -> Mapping[int, str]:
        """The agents that are known not to come back, each with the cause."""
        return self._written_off

    def leave(self, agent: int) -> bool:
        """Returns whether that is news."""
        is_news = agent not in self._left
        self._left.add(agent)
        return is_news

    def join(self, agent: int) -> bool:
        """Returns whether that is news."""
        is_news = agent in self._left or agent in self._expired
        self._left.discard(agent)
        self._expired.discard(agent)
        return is_news

    def expire(self, agents: Iterable[int]) -> None:
        self._expired.update(agents)

    def write_off(self, agents: Iterable[int], cause: str) -> None:
        self._written_off.update(dict.fromkeys(agents, cause))

    def absentees(self) -> Absentees:
        return Absentees(tuple(sorted(self._moves.items())))

    def count_moves(self) -> None:
        """Brings each agent's count of moves in line with whether it is absent."""
        counted_absent = {agent for agent, count in self._moves.items() if means_absent(count)}
        for agent in counted_absent ^ self.absent:
            self._moves[agent] = self._moves.get(agent, 0) + 1

    def recall(self, agent: int, moves: int) -> bool:
        """Takes in a count from an earlier server. Returns whether it is news."""
        is_news = moves > self._moves.get(agent, 0)
        if is_news:
            self._moves[agent] = moves
        return is_news

    # Who is connected

    @property
    def pids(self) -> Sequence[int | None]:
        """The process id of each agent, or None if it has never connected."""
        return self._pids

    @property
    def ports(self) -> Sequence[int]:
        """The port on which each agent listens for its neighbours."""
        return self._ports

    @property
    def away(self) -> Set[int]:
        return self._away_since.keys()

    @property
    def connected(self) -> list[int]:
        return [agent for agent in range(self._count) if agent not in self._away_since]

    def connect(self, agent: int, pid: int | None, port: int, now: float) -> None:
        self._pids[agent] = pid
        self._ports[agent] = port
        self._spoke_at[agent] = now
        for record in (self._away_since, self._polled_at, self._written_off):
            record.pop(agent, None)
        self.requests.withdraw(agent)

    def disconnect(self, agent: int, now: float) -> None:
        """An agent that had left a poll unanswered has been away since that poll, or since it last spoke."""
        polled_at = self._polled_at.pop(agent, now)
        self._away_since.setdefault(agent, max(polled_at, self._spoke_at[agent]))
        self.requests.withdraw(agent)

    # Who answers

    def heard_from(self, agent: int, now: float) -> None:
        self._spoke_at[agent] = now

    def start_polls(self, overdue: Collection[int], now: float) -> list[int]:
        """The agents to poll now: those that are quiet or `overdue`. None has two polls open."""
        quiet_since = now - self._quiet
        due = [
            agent
            for agent, spoke_at in enumerate(self._spoke_at)
            if (spoke_at <= quiet_since or agent in overdue)
            and agent not in self._polled_at
            and agent not in self._away_since
        ]
        self._polled_at.update(dict.fromkeys(due, now))
        return due

    def end_poll(self, agent: int) -> float | None:
        """Returns when the poll was sent, if one was open."""
        return self._polled_at.pop(agent, None)

    def discount(self, seconds: float) -> None:
        """The server itself was frozen for this long, which is no agent's fault."""
        for times in (self._away_since, self._polled_at):
            for agent in times:
                times[agent] += seconds

    def missing_for(self, seconds: float, now: float) -> set[int]:
        """The agents that have been away, or have left a poll unanswered, for this long."""
        waits = self._polled_at | self._away_since
        return {agent for agent, since in waits.items() if now - since >= seconds}

    def unreachable(self, now: float) -> set[int]:
        return self.missing_for(_SILENT_POLLS * self._quiet, now) | self._away_since.keys()

    def count_of_doubtful(self) -> int:
        """A quick bound, from above, on the count of the agents that are absent or unreachable."""
        return len(self._left) + len(self._expired) + len(self._away_since) + len(self._polled_at)

    def presence(self, absent: Collection[int], now: float) -> list[Presence]:
        presence: list[Presence] = ["up"] * self._count
        for agent in self.unreachable(now):
            presence[agent] = "down" if agent in self._away_since else "silent"
        for agent in absent:
            presence[agent] = "absent"
        return presence

    @property
    def is_under_way(self) -> bool:
        """Whether rounds have been run, by this server or by one before it. A missing agent then has less time."""
        return self._is_under_way

    def mark_under_way(self) -> None:
        self._is_under_way = True
