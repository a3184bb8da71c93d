"""Who has asked for what, and who has a true cause to be absent. It goes by the messages alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

from topology_server.config.manifest import Settings
from topology_server.protocol.solves import Absentees

_ROUNDING = 1e-9


class Standing(NamedTuple):
    slot: int | None
    since: float


class Members:
    """Who has truly left, and what the present server can know of that. It outlives the servers.

    A restarted server knows that an agent has left or joined only if it has seen that agent, or if another that was
    told of it has come. What a server tells without having heard of the agent's earlier moves cannot be put in order
    with them, and so it does not count.
    """

    def __init__(self, count: int, absent: Collection[int]) -> None:
        self.left = set(absent)
        self.doubtful: set[int] = set()  # A server may take these to have left, since they stayed away.
        self._changes = [0] * count
        self._most_moves: Counter[int] = Counter()  # by agent, in what any server has told
        self._seen: set[int] = set()
        # Each pair here and below is an agent and its count of changes.
        self._informed: set[tuple[int, int]] = set()
        self._vouched: dict[int, tuple[Absentees, set[tuple[int, int]]]] = {}
        self._heard: dict[object, set[tuple[int, int]]] = defaultdict(set)  # by process

    def forget(self) -> None:
        self._seen = set()
        self._informed = {(agent, 0) for agent in range(len(self._changes))}

    def leave(self, agent: int) -> None:
        self.left.add(agent)
        self._changes[agent] += 1

    def join(self, agent: int) -> None:
        self._seen.add(agent)
        if agent in self.left or agent in self.doubtful:
            self._changes[agent] += 1
        self.left.discard(agent)
        self.doubtful.discard(agent)

    def tell(self, news: Absentees) -> None:
        moves = Counter(dict(news.moves))
        self._most_moves |= moves
        if id(news) not in self._vouched:
            current = (agent for agent in self._seen if moves[agent] == self._most_moves[agent])
            self._vouched[id(news)] = news, {(agent, self._changes[agent]) for agent in current}

    def hear(self, process: object, news: Absentees) -> None:
        self._heard[process] |= self._vouched[id(news)][1]

    def recall(self, process: object) -> None:
        self._informed |= self._heard[process]

    def is_known(self, agent: int) -> bool:
        return agent in self._seen or (agent, self._changes[agent]) in self._informed

    def may_seem_absent(self, agent: int) -> bool:
        return agent in self.left or agent in self.doubtful or not self.is_known(agent)


class Roll:
    """One server's. All but `requests` and `heard_at` is about one solve, from the close of the one before it."""

    def __init__(self, count: int, settings: Settings, members: Members, now: float) -> None:
        self.requests: dict[int, Standing] = {}
        self.heard_at = [now] * count
        self._settings = settings
        self._members = members
        self.begin(now)

    def begin(self, now: float) -> None:
        self.began_at = now
        self._first_asked_at: dict[int | None, float] = {}  # by slot
        self._slots_asked: dict[int, set[int | None]] = defaultdict(set)  # by agent
        self._held_at: dict[
            tuple[int, str], float
        ] = {}  # by agent and cause: the latest time at which it held
        self.look(now)

    def look(self, now: float) -> None:
        """Takes in the causes that hold now. Call it before any change, and before any question."""
        for agent, heard_at in enumerate(self.heard_at):
            if now - heard_at >= self._settings.agent_wait - _ROUNDING:
                self._held_at[agent, "no_answer"] = now
                if self._settings.allow_absent:
                    self._members.doubtful.add(agent)
                if agent in self.requests:
                    self.requests[agent] = self.requests[agent]._replace(since=now)
            if self._members.may_seem_absent(agent):
                self._held_at[agent, "left"] = now
            if request := self.requests.get(agent):
                self._slots_asked[agent].add(request.slot)
                self._first_asked_at.setdefault(request.slot, max(request.since, self.began_at))
            else:
                self._held_at[agent, "late"] = now

    def ask(self, agent: int, slot: int | None, now: float) -> None:
        if agent not in self.requests or self.requests[agent].slot != slot:
            self.requests[agent] = Standing(slot, now)
        self.look(now)

    def causes(self, agent: int, slot: int | None) -> set[str]:
        """Why the solve of this slot may be without the agent, in the words of an ending's `reason`."""
        asked_at = self._first_asked_at.get(slot, self.began_at)
        deadline = asked_at + (self._settings.ask_wait or math.inf) - _ROUNDING
        counts_from = {"left": asked_at, "no_answer": asked_at, "late": deadline}
        causes = {
            cause
            for cause, time in counts_from.items()
            if self._held_at.get((agent, cause), -math.inf) >= time
        }
        if any(slot is None or other > slot for other in self._slots_asked[agent] - {None, slot}):
            causes.add("skipped")
        return causes

    def has_asked_since(self, agent: int, slot: int | None, time: float) -> bool:
        """Whether its request for this slot has stood since then, and it has kept answering."""
        request = self.requests.get(agent)
        return request is not None and request.slot == slot and request.since < time

    def describe(self) -> dict[int, int | None]:
        return {agent: request.slot for agent, request in self.requests.items()}
