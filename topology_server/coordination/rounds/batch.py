"""The rounds that are under way: who has finished them, what was lost, and which shares are overdue."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from topology_server.common.errors import ProtocolError
from topology_server.network.graphs import Link
from topology_server.network.link_health import LinkHealth
from topology_server.protocol.rounds import Done, GiveUp, Reading, Waiting

# After this many seconds in which nothing moves, a batch is stuck however long it had run.
_LONGEST_LULL = 30.0


class Passage(NamedTuple):
    """What crossed the network in one round."""

    round: int
    links: Sequence[Link]  # These links carried a share.
    lost: Collection[Link]


class _Sent(NamedTuple):
    """An agent's shares for all rounds `before` this one are known to have left it `by` this time."""

    before: int = 0
    by: float = 0.0


class Batch:
    """`graphs` has, for each round, the links that carry a share. `agents` are those that were sent plans."""

    def __init__(
        self, start: int, graphs: Sequence[Sequence[Link]], agents: Iterable[int], now: float
    ) -> None:
        self.start = start
        self.end = start + len(graphs)
        self.graphs = graphs
        self.turn = self.end  # From this round on, the rounds are those of the next phase.
        self.is_decisive = False  # Its readings may end the phase.
        self.is_sampled = False  # Probes went out when it stalled.
        self.busy = set(agents)
        self.progressed_at = now  # An agent last finished at this time.
        self.losses: dict[int, set[Link]] = {}  # These links lost their shares, by round.
        self.sent_bytes = 0
        self.timed_out: set[Link] = set()
        self.readings: dict[int, Reading] = {}
        self._launched_at = now
        self._stirred_at = now  # Bytes were last known to move at this time.
        # These are the graphs as sets, by round, once they are needed.
        self._links: dict[int, set[Link]] = {}
        self._sent: dict[int, _Sent] = {}
        self._received_at: dict[int, float] = {}  # Each agent last had bytes coming in at this time.

    def done(self, agent: int, report: Done, now: float) -> None:
        if report.round != self.end or agent not in self.busy:
            raise ProtocolError(f"it reported round {report.round}, which it was not running")
        if report.missed:
            self._note_misses(agent, report.missed)
        if report.reading is not None:
            self.readings[agent] = report.reading
        self.sent_bytes += report.sent_bytes
        self.progressed_at = now
        self.busy.remove(agent)

    def lost_links(self) -> set[Link]:
        return set().union(*self.losses.values())

    def passages(self) -> list[Passage]:
        return [
            Passage(round, links, self.losses.get(round, ()))
            for round, links in enumerate(self.graphs, self.start)
        ]

    def waiting(
        self, agent: int, report: Waiting, asked_at: float, now: float, health: LinkHealth
    ) -> GiveUp | None:
        """The deadline runs from when a share is known to have left, so a slow or frozen sender loses nothing.

        It starts again whenever bytes reach the receiver, since its shares may all queue for one narrow line.
        """
        round = report.sent - 1
        if agent not in self.busy or not self.start <= round < self.end:
            return None
        self._note_sent(agent, report.sent, now)
        if report.is_receiving:
            self._received_at[agent] = self._stirred_at = now
        overdue = []
        for source in set(report.missing):
            if source not in self.busy:
                self._note_sent(source, self.end, now)
            link = source, agent
            sent = self._sent.get(source, _Sent())
            waited = asked_at - max(sent.by, self._received_at.get(agent, sent.by))
            if sent.before > round and waited >= health.deadline(link, now) and self._has(round, link):
                overdue.append(source)
        if not overdue or not (self.timed_out or self._is_stuck(asked_at)):
            return None
        self.timed_out.update((source, agent) for source in overdue)
        return GiveUp(round, tuple(sorted(overdue)))

    def _note_misses(self, agent: int, missed: Sequence[tuple[int, int]]) -> None:
        if strays := [round for round, source in missed if not self._has(round, (source, agent))]:
            raise ProtocolError(f"it reported a miss in round {strays[0]} on a link that carried nothing")
        for round, source in missed:
            self.losses.setdefault(round, set()).add((source, agent))

    def _is_stuck(self, now: float) -> bool:
        """Whether the lull is as long as the activity before it. A busy host or a narrow line has long lulls.

        A batch that last showed life 3 s after its launch is stuck 6 s after its launch.
        """
        moved_at = max(self.progressed_at, self._stirred_at)
        return now - moved_at >= min(moved_at - self._launched_at, _LONGEST_LULL)

    def _note_sent(self, agent: int, before: int, now: float) -> None:
        if self._sent.get(agent, _Sent()).before < before:
            self._sent[agent] = _Sent(before, now)
            self._stirred_at = now

    def _has(self, round: int, link: Link) -> bool:
        if round not in self._links and self.start <= round < self.end:
            self._links[round] = set(self.graphs[round - self.start])
        return link in self._links.get(round, ())
