"""Who takes part in one solve, and which slot it is for.

The slot is the earliest that any agent which is expected has asked for. It is decided only when all have asked, or the
wait for them is over, so the order in which requests come makes no difference. From then on that slot has opened.
"""

from collections.abc import Collection, Mapping, Sequence
from enum import Enum

from topology_server.common.errors import list_briefly
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.members.membership import Membership
from topology_server.protocol.solves import Ready


class Absence(Enum):
    """Why a solve is without an agent. Each value follows the agent's name in the ending."""

    LEFT = "who had left"
    LATE = "who did not ask in time"
    SKIPPED = "who skipped this slot"
    INFEASIBLE = "whose own constraints cannot hold"


class Attendance:
    """It is made when the solve before has closed, so that it also knows who is awaited between the two."""

    def __init__(self, names: Sequence[str], members: Membership, faults: FaultList) -> None:
        self.is_decided = False  # The slot can no longer change.
        self.absent: tuple[int, ...] = ()  # These are the excluded, and those that a `leave` has taken out.
        self._names = names
        self._members = members
        self._requests = members.requests
        self._faults = faults
        self._is_open = False
        self._decided_slot: int | None = None
        self._excluded: dict[int, Absence] = {}  # These agents are not told the ending.

    # Who takes part

    def open(self) -> None:
        self._is_open = True

    def update(self, taken_out: Collection[str]) -> bool:
        """Takes in who has left. Returns whether `absent` has changed."""
        for agent in self._members.absent:
            self._excluded.setdefault(agent, Absence.LEFT)
        before = self.absent
        self.absent = tuple(sorted({*self._excluded, *map(self._names.index, taken_out)}))
        return self.absent != before

    def exclude(self, causes: Mapping[int, Absence]) -> None:
        self._excluded |= causes

    def admit(self, agent: int) -> bool:
        """Lets in an agent that was absent, unless this solve is not the one for it. Returns whether it did."""
        if self._excluded.get(agent) in (None, Absence.INFEASIBLE):
            return False
        if self.is_decided and not self._has_asked_for_slot(agent):
            return False
        del self._excluded[agent]
        return True

    def expected(self) -> set[int]:
        """The agents that take part, as far as is known."""
        absent = self.absent if self._is_open else self._absent_at_opening()
        return set(range(len(self._names))).difference(absent)

    def _absent_at_opening(self) -> set[int]:
        return self._members.absent.union(map(self._names.index, self._faults.leaving()))

    def awaited(self) -> set[int]:
        return self.expected().difference(self._requests)

    def have_all_that_answer_asked(self, now: float) -> bool:
        """Whether some agent has asked, and the solve has only to wait for those that are away or silent."""
        members = self._members
        if len(self._requests) + members.count_of_doubtful() + len(self._faults.leaving()) < len(self._names):
            return False  # This spares most requests a look at every agent.
        has_asker = not members.absent.issuperset(self._requests)
        return has_asker and self.awaited() <= members.unreachable(now)

    def is_told_ending(self, agent: int) -> bool:
        return agent not in self._excluded and self._has_asked_for_slot(agent)

    def names_of(self, absence: Absence) -> str:
        absent = [agent for agent in self.absent if self._excluded.get(agent, Absence.LEFT) is absence]
        return list_briefly([self._names[agent] for agent in absent])

    def describe_absent(self) -> str:
        """Such as "coal, who had left, and gas, who skipped this slot"."""
        groups = {absence: self.names_of(absence) for absence in Absence}
        return ", and ".join(f"{names}, {absence.value}" for absence, names in groups.items() if names)

    # The slot

    @property
    def slot(self) -> int | None:
        if self.is_decided or not self._requests.have_slots:
            return self._decided_slot
        expected = self.expected()
        has_any_expected_asked = not expected.isdisjoint(self._requests)
        return self._requests.earliest_slot(expected if has_any_expected_asked else self._requests)

    def decide_slot(self) -> None:
        self._decided_slot = self.slot
        self.is_decided = True
        self._requests.advance(0, self._decided_slot)

    def skipped(self) -> dict[int, Absence]:
        """The agents that are expected, and have asked for another slot than the one that has been decided."""
        askers = sorted(self.expected().intersection(self._requests))
        return {agent: Absence.SKIPPED for agent in askers if not self._has_asked_for_slot(agent)}

    def _has_asked_for_slot(self, agent: int) -> bool:
        return agent in self._requests and self._requests[agent].slot == self._decided_slot

    def objection(self, agent: int, request: Ready, is_solving: bool) -> str | None:
        """Why no solve can take this request, if none can."""
        last_slot = self._requests.last_slot
        if self.is_decided and self.is_told_ending(agent):
            return None  # It takes part in the open solve, and may have to ask again after a restart.
        # The agents of an open slot may all have been restarted, so that none of their requests stands.
        is_slot_open = is_solving and self._decided_slot is not None
        if request.slot is None and (self._requests.have_slots or is_slot_open):
            return "the request has no slot, and other agents' requests have one; give the slot that the data is for"
        if request.slot is None or last_slot is None or request.slot > last_slot:
            return None
        objection = f"slot {request.slot} has already opened or passed; ask for a slot after {last_slot}"
        if request.slot == last_slot:  # The agent is only late.
            return objection
        return f"{objection}. To count anew, restart every party, and give the server a new --out"
