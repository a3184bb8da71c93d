"""The rules of a control loop, checked on every message that a server sends and on every answer that an owner gets."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from benchmarks.chaos.loop.network import Clock, VirtualShell
from benchmarks.chaos.loop.plans import Periods, Plan
from benchmarks.chaos.loop.roll import Members, Roll
from benchmarks.chaos.masks import FEWEST_AGENTS
from benchmarks.chaos.trial import Failure, FalseEnding, is_refusal
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.compiler.part import AgentPart
from topology_server.config.manifest import Settings
from topology_server.protocol.events import View
from topology_server.protocol.messages import Finish, Poll, StateReport
from topology_server.protocol.rounds import Waiting
from topology_server.protocol.solves import (
    Absentees,
    Declined,
    Final,
    History,
    Infeasible,
    Leave,
    Open,
    Ready,
    outline,
)

# A server may be this late: it gives the agents a second to dial when it starts, and then it waits for its next tick.
_SLACK_SECONDS = 1.5


class Rules:
    """The `Witness` of a `VirtualServer`. Any method may raise Failure."""

    def __init__(
        self,
        names: Sequence[str],
        data: Periods,
        settings: Settings,
        absent: Collection[int],
        clock: Clock,
        is_masked: bool,
    ) -> None:
        self.seen: Counter[str] = Counter()
        self.results: list[dict[str, Any]] = []
        self.plans: dict[object, Plan] = {}  # by the key of their endings
        self.period_of: WeakKeyDictionary[AgentPart, int] = WeakKeyDictionary()  # The owners fill it in.
        self._names = names
        self._data = data
        self._settings = settings
        self._clock = clock
        self._is_masked = is_masked
        self._members = Members(len(names), absent)
        self._moved_at = 0.0  # This is when the server last sent more than a poll, or a connection changed.
        self._passed = -math.inf  # No server has opened a later slot than this.
        self._periods: dict[int, int] = {}  # Each agent last took part with the data of this period.

    @property
    def is_ending_told(self) -> bool:
        return self._ending is not None

    # What reaches the server

    def started(self, earlier: Sequence[dict[str, Any]]) -> None:
        """A new server has these earlier results in its run folder."""
        self._members.forget()
        self.roll = Roll(len(self._names), self._settings, self._members, self._clock.now)
        self._own_results = list(earlier)
        self._begin_solve()

    def connected(self, shell: VirtualShell) -> None:
        self.disconnected(shell.index)
        self._members.join(shell.index)
        self.roll.heard_at[shell.index] = self._clock.now

    def disconnected(self, agent: int) -> None:
        self._moved_at = self._clock.now
        self.roll.look(self._clock.now)
        self.roll.requests.pop(agent, None)

    def received(self, shell: VirtualShell, message: Any) -> None:
        agent = shell.index
        now = self._clock.now
        self.roll.look(now)
        self.roll.heard_at[agent] = now
        if isinstance(message, Ready | Waiting) and agent not in self._members.left:
            self._members.join(agent)
        if isinstance(message, Ready):
            self.roll.ask(agent, message.slot, now)
        elif isinstance(message, History):
            self._members.recall(shell)
        elif isinstance(message, Leave):
            self._members.leave(agent)
        if isinstance(message, Final | Leave):
            self.roll.requests.pop(agent, None)

    def took_part(self, shell: VirtualShell, message: Any) -> None:
        """Call it with each message that an agent sends."""
        if isinstance(message, StateReport | Infeasible):
            self._periods[shell.index] = self.period_of[shell.asked_with]

    # What the server says

    def sent(self, agent: int, message: Any) -> None:
        if not isinstance(message, Poll):
            self._moved_at = self._clock.now
        if isinstance(message, Absentees):
            self._members.tell(message)
        elif isinstance(message, Declined):
            self._check_refusal(agent, message)
        elif isinstance(message, Open):
            self._check_attendance(message.slot, set(message.absent))
        elif isinstance(message, Finish):
            self._check_finish(agent, message)

    def delivered(self, shell: VirtualShell, message: Any) -> None:
        if isinstance(message, Absentees):
            self._members.hear(shell, message)

    def ended(self, result: dict[str, Any]) -> None:
        if self._ending is None:
            self._check_ending(result)
        if plan := self.plans.get(key_of(result)):
            for name, entry in result["agents"].items():
                if None not in entry["variables"]["x"]:  # Its final values may have been lost.
                    plan.check_values(name, entry["variables"])
        require_rising(self._own_results, result, "the server")
        self._own_results.append(result)
        self.results.append(result)
        self.roll.begin(self._clock.now)
        self._begin_solve()

    def ticked(self) -> None:
        if self._opened_at is not None:
            self._check_progress()
        elif self.roll.requests:
            self._check_requests()

    def check_view(self, view: View) -> None:
        """Until a solve opens, the operator is shown every agent that it waits for, and none that has asked."""
        self.roll.look(self._clock.now)
        if self._opened_at is None and self.roll.requests:
            unasked = set(range(len(self._names))) - self.roll.requests.keys()
            expected = {agent for agent in unasked if not self._members.may_seem_absent(agent)}
            if not expected <= set(view.awaited) <= unasked:
                raise Failure(
                    f"it shows {view.awaited} as awaited, beside the requests {self.roll.describe()}"
                )

    def _check_progress(self) -> None:
        """A solve that is open may wait for an agent to come back, and then for it to ask again."""
        settings = self._settings
        longest = settings.join_wait + (settings.ask_wait or math.inf) + _SLACK_SECONDS
        if self._clock.now > self._moved_at + longest:
            raise Failure(f"the solve has stood still since {self._moved_at:.2f} s")

    def _check_requests(self) -> None:
        """Between solves no request stands that must be refused, or that has waited beyond `ask_wait`."""
        requests = self.roll.requests.values()
        slots = {request.slot for request in requests}
        if None in slots and len(slots) > 1:
            raise Failure(f"a request with no slot is not refused, among {self.roll.describe()}")
        earliest = min(slots - {None}, default=None)
        if earliest is not None and any(
            result.get("slot", -math.inf) >= earliest for result in self._own_results
        ):
            raise Failure(
                f"a request for a slot that has passed is not refused, among {self.roll.describe()}"
            )
        asked_at = max(
            self.roll.began_at, min(request.since for request in requests if request.slot == earliest)
        )
        if self._clock.now > asked_at + (self._settings.ask_wait or math.inf) + _SLACK_SECONDS:
            raise Failure(f"nothing has come of the requests {self.roll.describe()} since {asked_at:.2f} s")

    def _begin_solve(self) -> None:
        self._opened_at: float | None = None  # This is when the agents were first told of the solve.
        self._open_slot: int | None = None
        self._ending: Finish | None = None
        self._dropped: set[int] = set()

    def _check_refusal(self, agent: int, refusal: Declined) -> None:
        self.roll.look(self._clock.now)
        self.roll.requests.pop(agent, None)
        others = {request.slot for request in self.roll.requests.values()} - {None}
        if refusal.slot is None:
            is_true = bool(others) or (self._open_slot is not None and self._ending is None)
        else:
            # A later slot may have opened without the agent, although nobody has been told yet.
            has_opened = any(other > refusal.slot and self.roll.causes(agent, other) for other in others)
            is_true = refusal.slot <= self._passed or has_opened
        if not is_true:
            raise Failure(f"{self._names[agent]} is refused for no cause: {refusal.reason}")
        self.seen["refused with no slot" if refusal.slot is None else "refused as passed"] += 1

    def _check_finish(self, agent: int, finish: Finish) -> None:
        name = self._names[agent]
        request = self.roll.requests.get(agent)
        if request is None or request.slot != finish.summary.slot:
            raise Failure(f"{name} is told an ending that it has not asked for: {finish.message}")
        is_dropped = finish.reason == "own_constraints" and agent in finish.summary.absent
        if is_dropped and finish is not self._ending:
            if (
                not self._settings.drop_infeasible
                or (name, self._periods[agent]) not in self._data.infeasible
            ):
                raise FalseEnding(f"{name} is dropped for no cause: {finish.message}")
            self._dropped.add(agent)
            self.seen["dropped"] += 1
        elif self._ending is None:
            self._ending = finish
            self._check_ending(outline("", self._names, finish) | {"solve": finish.summary.solve})
        del self.roll.requests[agent]

    def _check_attendance(self, slot: int | None, absent: set[int]) -> None:
        now = self._clock.now
        self.roll.look(now)
        if self._opened_at is None:
            self._opened_at = now
        if slot is not None:
            self._open_slot = slot
            self._passed = max(self._passed, slot)
        allowed = {"left", "no_answer", "late", "skipped"} if self._settings.allow_absent else {"left"}
        for agent in absent - self._dropped:
            name = self._names[agent]
            if self.roll.has_asked_since(agent, slot, self._opened_at):
                raise Failure(f"{name} asked for slot {slot} in time, and is left out")
            if not allowed & self.roll.causes(agent, slot):
                raise Failure(f"{name} is absent from slot {slot} for no cause")

    def _check_ending(self, ending: Mapping[str, Any]) -> None:
        slot = ending.get("slot")
        absent = {self._names.index(name) for name in ending["absent"]}
        present = [agent for agent in range(len(self._names)) if agent not in absent]
        self._check_attendance(slot, absent)
        self.seen[ending["reason"] or ending["status"]] += 1
        for agent in absent - self._dropped:
            self.seen.update(f"absent as {cause}" for cause in self.roll.causes(agent, slot))
        periods = {self._names[agent]: self._periods.get(agent) for agent in present}
        are_too_few = self._is_masked and len(present) < FEWEST_AGENTS
        if not present:
            if ending["reason"] != ("own_constraints" if self._dropped else "no_agents"):
                raise FalseEnding(f"nobody is present, yet: {ending['message']}")
        elif is_refusal(ending):
            if not are_too_few:
                raise Failure(f"slot {slot} is refused among {len(present)} agents: {ending['message']}")
            self.seen["refused as too few"] += 1
        elif are_too_few and ending["status"] in ("optimal", "infeasible", "round_limit", "diverged"):
            # Only an agent that is to blame may end such a solve before it is refused.
            raise Failure(f"too few are present in slot {slot} for masks, yet: {ending['message']}")
        elif ending["status"] in ("optimal", "infeasible"):
            self._check_plan(ending, periods)
        elif ending["status"] in ("round_limit", "diverged") and ending["reason"] != "unbounded":
            # Only `newton` is sure to prove infeasibility.
            if ending["method"] == "newton" or self._data.infeasible.isdisjoint(periods.items()):
                raise Failure(f"slot {slot} is not solved: {ending['message']}")
        elif self._settings.allow_absent or not any(self._is_to_blame(agent, ending) for agent in present):
            raise Failure(f"slot {slot} ends {ending['status']} for no cause: {ending['message']}")

    def _is_to_blame(self, agent: int, ending: Mapping[str, Any]) -> bool:
        if agent in self._members.left and self._members.is_known(agent):
            return False
        cause = "no_answer" if ending["reason"] == "not_joined" else ending["reason"]
        return self._names[agent] in ending["message"] and cause in self.roll.causes(
            agent, ending.get("slot")
        )

    def _check_plan(self, ending: Mapping[str, Any], periods: dict[str, int]) -> None:
        if "slot" in ending and set(periods.values()) != {ending["slot"]}:
            raise FalseEnding(f"slot {ending['slot']} mixes the data of {periods}")
        if self._settings.drop_infeasible and not self._data.infeasible.isdisjoint(periods.items()):
            raise Failure(f"an agent of {periods} is not dropped: {ending['message']}")
        self.plans[key_of(ending)] = Plan(ending, periods, self._data, PROMISE * self._settings.tol)

    # What an owner gets

    def check_answer(self, name: str, slot: int | None, period: int, result: Mapping[str, Any]) -> None:
        if result.get("slot") != slot:
            raise FalseEnding(f"{name} asked for slot {slot}, and is answered for {result.get('slot')}")
        if result["status"] not in ("optimal", "infeasible"):
            return
        if name in result["absent"]:
            if result["status"] == "optimal" or (name, period) not in self._data.infeasible:
                raise FalseEnding(f"{name} is absent, and is answered: {result['message']}")
            return
        plan = self.plans[key_of(result)]
        if plan.periods[name] != period:
            raise FalseEnding(f"{name} asked with the data of {period}, and has the plan for {plan.periods}")
        plan.check_values(name, result["agents"][name]["variables"])


def key_of(ending: Mapping[str, Any]) -> object:
    """Two servers may use one number, but their solves never take the very same time."""
    return ending["solve"], ending["seconds"]


def require_rising(earlier: Sequence[Mapping[str, Any]], result: Mapping[str, Any], whose: str) -> None:
    for key in result.keys() & {"solve", "slot"}:
        last = max((one[key] for one in earlier if key in one), default=-math.inf)
        if result[key] <= last:
            raise Failure(f"{whose} has {key} {result[key]} after {last}")
