"""How long a solve waits for the requests that it lacks, and what the log says meanwhile."""

import math
from collections.abc import Collection, Sequence

from topology_server.common.errors import list_briefly
from topology_server.coordination.members.attendance import Attendance
from topology_server.coordination.members.membership import Membership

_FIRST_REMINDER_SECONDS = 1.0  # The log names the agents that are awaited after this long,
_REMINDER_SECONDS = 5.0  # and then at this interval, which doubles while they are the same ones,
_MOST_REMINDER_SECONDS = 300.0  # up to this, since a slot may be awaited for an hour.


class Wait:
    """No clock starts before `not_before`, since no agent could have asked for this solve sooner."""

    def __init__(
        self, names: Sequence[str], members: Membership, attendance: Attendance, not_before: float
    ) -> None:
        self._names = names
        self._members = members
        self._attendance = attendance
        self._not_before = not_before
        self._reminded_at: float | None = None  # It is None until somebody is seen to be awaited.
        self._interval = _FIRST_REMINDER_SECONDS
        self._reminded_of: set[int] = set()

    def restart(self, now: float) -> None:
        """An agent of a solve that had all its requests must ask again, or for the first time."""
        if self._attendance.is_decided:
            self._not_before = max(self._not_before, now)
            self._reminded_at = now
            self._interval = _REMINDER_SECONDS

    def deadline(self, ask_wait: float | None) -> float:
        """When the agents that have not asked are late. Once the slot is decided, one that is lost has its own wait."""
        attendance = self._attendance
        if ask_wait is None or not self.bound_by_ask_wait():
            return math.inf
        first_request = self._members.requests.first_made_at(attendance.expected(), attendance.slot)
        if first_request is not None:
            return max(first_request, self._not_before) + ask_wait
        # All who asked for a slot that has opened may have been restarted since, and later slots wait behind it.
        return self._not_before + ask_wait if attendance.is_decided else math.inf

    def bound_by_ask_wait(self) -> set[int]:
        awaited = self._attendance.awaited()
        return awaited.difference(self._members.away) if self._attendance.is_decided else awaited

    def reminder(self, now: float) -> str | None:
        """A line for the log, if one is due."""
        awaited = self._attendance.awaited()
        if not awaited:
            return None
        if self._reminded_at is None:
            self._reminded_at = now
        is_same = awaited == self._reminded_of
        interval = self._interval if is_same else min(self._interval, _REMINDER_SECONDS)
        if now < self._reminded_at + interval:
            return None
        self._reminded_at = now
        self._reminded_of = awaited
        self._interval = min(2 * interval, _MOST_REMINDER_SECONDS) if is_same else _REMINDER_SECONDS
        return self._describe(awaited, now)

    def _describe(self, awaited: set[int], now: float) -> str:
        away = awaited.intersection(self._members.away)
        silent = awaited.intersection(self._members.unreachable(now)) - away
        idle = awaited - away - silent
        groups = ((away, "to connect"), (silent, "to answer"), (idle, "to ask"))
        text = ", and ".join(f"for {self._listed(agents)} {act}" for agents, act in groups if agents)
        slot = self._attendance.slot
        return f"waiting {text}" if slot is None else f"slot {slot} is waiting {text}"

    def _listed(self, agents: Collection[int]) -> str:
        return list_briefly([self._names[agent] for agent in sorted(agents)])
