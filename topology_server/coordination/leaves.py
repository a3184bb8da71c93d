"""Who is out of a solve by a `leave` fault, and when that changes."""

import math
from collections.abc import Sequence

from topology_server.config.faults import Fault
from topology_server.coordination.journal import Journal


class Leaves:
    """The present round is the journal's. Each method takes all of the solve's faults, of every kind."""

    def __init__(self, journal: Journal) -> None:
        self.holding: list[Fault] = []
        self._journal = journal
        self._live: list[Fault] = []

    def mark_live(self, fault: Fault) -> None:
        """It was injected during the solve."""
        self._live.append(fault)

    def update(self, faults: Sequence[Fault], now: float) -> list[str]:
        """Notes the leaves that have ended or begun, and returns the names of the agents that are out."""
        before = self.holding
        self.holding = _holding_at(faults, self._journal.round)
        for fault in before:
            if fault not in self.holding:
                self._journal.notice("healed", f"ended: {fault}", now, str(fault), fault in self._live)
        for fault in self.holding:
            if fault not in before:
                self._journal.notice("fault", str(fault), now, str(fault), fault in self._live)
        return [fault.agent for fault in self.holding]

    def next_change(self, faults: Sequence[Fault]) -> float:
        """The next round in which other leaves hold than now, or infinity."""
        edges = {edge for fault in faults for edge in (fault.from_round, fault.until_round or 0)}
        for round in sorted(edges):
            if round > self._journal.round and _holding_at(faults, round) != self.holding:
                return round
        return math.inf

    def coming(self, faults: Sequence[Fault]) -> list[Fault]:
        return [fault for fault in faults if fault.kind == "leave" and fault.from_round > self._journal.round]


def _holding_at(faults: Sequence[Fault], round: int) -> list[Fault]:
    """The `leave` faults that hold in this round. A `heal` of all links ends them too."""
    holding: list[Fault] = []
    for fault in sorted(faults, key=lambda fault: fault.from_round):
        if fault.kind == "leave" and fault.from_round <= round < (fault.until_round or math.inf):
            holding.append(fault)
        elif fault.kind == "heal" and fault.links is None and fault.from_round <= round:
            holding.clear()
    return holding
