"""The agents' requests for a solve, and how far the solves and the slots have come."""

from collections.abc import Collection, Iterator, Mapping

from topology_server.protocol.solves import Ready


class Requests(Mapping[int, Ready]):
    """By agent. A request stands until it is refused, or its agent is told an ending or is lost."""

    def __init__(self) -> None:
        self.last_solve = 0  # Solves up to this one have ended, perhaps under a server before this one.
        self.last_slot: int | None = None  # Slots up to this one have opened or passed.
        self._standing: dict[int, Ready] = {}
        self._made_at: dict[int, float] = {}
        self._slots: dict[int, int] = {}  # These are the slots of the requests that have one.

    def __getitem__(self, agent: int) -> Ready:
        return self._standing[agent]

    def __iter__(self) -> Iterator[int]:
        return iter(self._standing)

    def __len__(self) -> int:
        return len(self._standing)

    def add(self, agent: int, request: Ready, now: float) -> None:
        """It takes the place of the agent's last request, and of its time unless the slot is the same."""
        if agent not in self._standing or self._standing[agent].slot != request.slot:
            self.withdraw(agent)
            self._made_at[agent] = now
        self._standing[agent] = request
        if request.slot is not None:
            self._slots[agent] = request.slot

    def withdraw(self, agent: int) -> None:
        for record in (self._standing, self._made_at, self._slots):
            record.pop(agent, None)

    def clear(self) -> None:
        for record in (self._standing, self._made_at, self._slots):
            record.clear()

    def are_from_all(self, agents: Collection[int]) -> bool:
        return len(self._standing) >= len(agents) and all(agent in self._standing for agent in agents)

    @property
    def have_slots(self) -> bool:
        return bool(self._slots)

    def earliest_slot(self, agents: Collection[int]) -> int | None:
        return min((slot for agent, slot in self._slots.items() if agent in agents), default=None)

    def first_made_at(self, agents: Collection[int], slot: int | None) -> float | None:
        """When the first of these agents asked for this slot, if any has."""
        askers = (agent for agent in self._standing if agent in agents and self._slots.get(agent) == slot)
        return min((self._made_at[agent] for agent in askers), default=None)

    def advance(self, solve: int, slot: int | None) -> None:
        """Takes in that this solve has ended, and that this slot has opened. Neither count ever falls."""
        self.last_solve = max(self.last_solve, solve)
        if slot is not None:
            self.last_slot = slot if self.last_slot is None else max(self.last_slot, slot)
