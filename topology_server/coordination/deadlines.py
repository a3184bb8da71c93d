"""The clocks that can end a solve: the waits for a lost agent and for a split network, and the time limit."""

import math

from topology_server.common.errors import list_briefly
from topology_server.config.manifest import Settings
from topology_server.coordination import endings
from topology_server.coordination.epochs import Epochs
from topology_server.coordination.journal import Journal
from topology_server.coordination.members.membership import Membership
from topology_server.coordination.rounds.sequencer import Ended


class Deadlines:
    def __init__(self, names: tuple[str, ...], members: Membership, journal: Journal) -> None:
        self._names = names
        self._members = members
        self._journal = journal
        self._opened_at = math.inf  # It is infinite unless the solve is open.

    def open(self, now: float) -> None:
        self._opened_at = now

    def close(self) -> None:
        self._opened_at = math.inf

    def overstayed(self, settings: Settings, now: float) -> set[int]:
        """The agents that have been missing for longer than their wait."""
        members = self._members
        wait = settings.agent_wait if members.is_under_way else settings.join_wait
        has_waited = now - self._opened_at >= wait
        if has_waited or (members.is_under_way and settings.allow_absent):
            return members.missing_for(wait, now) - members.absent
        return set()

    def time_limit_at(self, settings: Settings) -> float:
        """Start-up is not on the clock, but a wait for a lost agent is."""
        start = self._opened_at if self._journal.follows_another else self._journal.began_at
        return math.inf if settings.time_limit is None else start + settings.time_limit

    def ending(self, settings: Settings, epochs: Epochs, now: float) -> Ended | None:
        """The ending that is due, if one is."""
        members = self._members
        split = epochs.ending_if_split(settings.partition_wait, members.ports, now)
        overstayed = set() if settings.allow_absent else self.overstayed(settings, now)
        if any(map(epochs.includes, overstayed)):
            lost = self._among(epochs, overstayed | members.unreachable(now))
            is_all = len(lost) == len(epochs.present) > 1
            return Ended(endings.agent_lost(list_briefly(lost), is_all, settings, members.is_under_way))
        if now >= self.time_limit_at(settings):
            missing = self._among(epochs, members.unreachable(now))
            return Ended(endings.time_limit(settings, list_briefly(missing)), cut_short=True)
        return None if split is None else Ended(split)

    def _among(self, epochs: Epochs, agents: set[int]) -> list[str]:
        return [self._names[agent] for agent in sorted(agents) if epochs.includes(agent)]
