"""The core of the server. Messages and the time go in; messages to send, events and results come out.

It keeps the membership, and opens one `Solve` after another as its `Mode` says. It knows nothing of what a
method computes.
"""

import contextlib
import math
from collections import deque
from collections.abc import Collection, Iterable, KeysView
from typing import Any

from topology_server.common.errors import InputError, ProtocolError
from topology_server.config.faults import Fault, parse_fault
from topology_server.config.manifest import Manifest, Settings, Settle
from topology_server.coordination.epochs import ToAgents
from topology_server.coordination.faults import listing
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.faults.injection import inject, to_cancel
from topology_server.coordination.members.attendance import Attendance
from topology_server.coordination.members.membership import Membership
from topology_server.coordination.members.waiting import Wait
from topology_server.coordination.modes import Mode
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.solve import Solve
from topology_server.coordination.states import ENDED, OPEN, SOLVING, SolveState
from topology_server.coordination.views import Awaiting, Scene
from topology_server.network.graphs import Link
from topology_server.protocol.events import MOST_ENDINGS, Event, Lineup, NoticeKind, SolveEnding, View
from topology_server.protocol.messages import AgentMessage, Poll, StateReport, Verdict
from topology_server.protocol.rounds import RoundReport, Waiting
from topology_server.protocol.solves import (
    AgentSolveMessage,
    Declined,
    Dismissal,
    Final,
    History,
    Infeasible,
    Leave,
    Ready,
    Unable,
)

# The time between two ticks is half of the deadline for a share, within these limits.
_LONGEST_TICK = 0.25
_SHORTEST_TICK = 0.005
_FROZEN_SECONDS = 2.0  # A longer time between two ticks shows that the server itself was stopped or starved.
_REDIAL_SECONDS = 1.0  # An agent that waits for the server dials it this often, so it cannot ask any sooner.


class Coordinator:
    """`manifest` and `settings` are those of the next solve. An engine may replace them, or else `settle` does."""

    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        mode: Mode,
        now: float,
        absent: Iterable[int] = (),
        settle: Settle | None = None,
    ) -> None:
        self.manifest = manifest
        self.settings = settings
        self.outbox: ToAgents = []
        self.events: list[Event] = []
        self.results: list[dict[str, Any]] = []
        self.over = False
        self._mode = mode
        self._settle_method = settle
        self._members = Membership(len(manifest.agents), absent, now)
        self._pacing = Pacing(settings.pace)
        self._faults = FaultList(settings.faults, manifest.agents, self.events)
        self._late_faults: list[Fault] = []  # These came while a solve was finishing, and are for the next.
        self._endings: deque[SolveEnding] = deque(maxlen=MOST_ENDINGS)
        self._last_result: dict[str, Any] | None = None
        self._ticked_at = now
        self._tick_at = now
        self._await_next_solve(not_before=now + _REDIAL_SECONDS)
        self._solve = self._new_solve(1, before=None)
        self.schedule = self._solve.epochs.schedule  # It is drawn with nobody absent.
        self._faults.line_up(Lineup(1, 0, settings.method, (), self.schedule))
        if mode.opens_at_start:
            self.open(now)

    def resume(self, solve: int, slot: int | None) -> None:
        """Goes on after this solve and this slot, which a server before this one has finished."""
        self._members.requests.advance(solve, slot)
        if self._solve.state not in OPEN:
            self._faults.solve = self._members.requests.last_solve + 1
        self._decline_unfit(self._members.requests, self._ticked_at)

    @property
    def wake_at(self) -> float:
        """When `tick` is next due."""
        paced = self._pacing.wake_at
        return paced if paced < self._tick_at else self._tick_at

    @property
    def links(self) -> list[Link]:
        """Those that the agents must keep open. It is the same list until they change."""
        return self._solve.epochs.links

    @property
    def finishers(self) -> KeysView[int]:
        """The agents that heard the last ending and answered."""
        return self._solve.finals.agents

    def result(self) -> dict[str, Any]:
        assert self._last_result is not None, "no solve has ended"
        return self._last_result

    @property
    def _has_last_ending(self) -> bool:
        return self._mode.is_last_solve and self._solve.state in ENDED

    # The network

    def joined(self, agent: int, pid: int | None, now: float, port: int = 0) -> None:
        """The agent has a new connection."""
        members = self._members
        if members.pids[agent] is not None and agent not in members.absent:
            self._notice("agent_up", agent, "is back", now)
        self._end_strikes(agent, now, is_new_connection=True)
        if agent not in members.away:
            self._solve.lost(agent, now)
        members.connect(agent, pid, port, now)
        if self._solve.concerns(agent):
            self._wait.restart(now)
        if self._mode.joins_by_connecting or members.has_expired(agent):
            self.join(agent, now)
        self._tell_absentees([agent])
        self._settle(now)

    def left(self, agent: int, now: float) -> None:
        """The agent's connection has closed."""
        members = self._members
        if agent in members.away:
            return
        members.disconnect(agent, now)
        if agent not in members.absent and not self._has_last_ending:
            self._notice("agent_down", agent, "has gone", now)
        self._solve.lost(agent, now)
        self._settle(now)

    def receive(self, agent: int, message: AgentMessage | AgentSolveMessage, now: float) -> None:
        self._members.heard_from(agent, now)
        if self._faults.struck:
            self._end_strikes(agent, now, is_new_connection=False)
        solve = self._solve
        if isinstance(message, RoundReport):
            upshot = solve.epochs.receive(agent, message, now)
            if upshot is None:  # This is nearly every message of a run, and it leaves nothing to settle.
                return
            solve.follow(upshot, now)
        elif isinstance(message, Waiting):
            self._take_answer(agent, message, now)
        elif isinstance(message, Ready):
            self._take_request(agent, message, now)
        elif isinstance(message, History):
            self._take_history(message, now)
        elif isinstance(message, Leave):
            self._take_leave(agent, now)
        elif isinstance(message, Final):
            self._take_final(agent, message)
        elif not solve.concerns(agent):
            pass
        elif isinstance(message, StateReport):
            solve.take_report(agent, message, now)
            self._wake_for_time_limit(now)
        elif isinstance(message, Verdict):
            solve.take_verdict(agent, message, now)
        elif isinstance(message, Unable):
            solve.take_unable(agent, message, now)
        elif isinstance(message, Infeasible):
            solve.drop(agent, message.solve, message.message, now)
        self._settle(now)

    def tick(self, now: float) -> None:
        solve = self._solve
        interval = min(_LONGEST_TICK, max(self.settings.deadline / 2, _SHORTEST_TICK))
        if now - self._ticked_at > _FROZEN_SECONDS:
            self._members.discount(now - self._ticked_at)
        overdue = solve.epochs.overdue(now, interval)
        poll = Poll()
        self.outbox += [(agent, poll) for agent in self._members.start_polls(overdue, now)]
        if overdue:
            solve.epochs.sample_links(now)
        if solve.settings.allow_absent:
            self._expire(solve.overstayed(now), "stayed away past its wait", now)
        solve.tick(now)
        self._ticked_at = now
        self._tick_at = min(now + interval, solve.wake_at)
        if self._is_gathering:
            self._check_gathering(now)
        if self._is_waiting and (reminder := self._wait.reminder(now)):
            self._tell_log("waiting", reminder, now)
        self._settle(now)

    @property
    def _is_gathering(self) -> bool:
        """Whether no solve is open, and some agent has asked for the next."""
        is_between = self._solve.state not in OPEN and self._mode.opens_on_request
        return is_between and bool(self._members.requests) and not self._mode.is_last_solve

    @property
    def _is_waiting(self) -> bool:
        return self._is_gathering or self._solve.state is SolveState.WAITING

    def _check_gathering(self, now: float) -> None:
        deadline = self._wait.deadline(self.settings.ask_wait)
        self._tick_at = min(self._tick_at, deadline)
        if now >= deadline:
            self.open(now)

    def _end_strikes(self, agent: int, now: float, is_new_connection: bool) -> None:
        self._solve.move_faults(now)
        self._faults.heard_from(self.manifest.agents[agent], is_new_connection, now)

    def _take_answer(self, agent: int, answer: Waiting, now: float) -> None:
        polled_at = self._members.end_poll(agent)
        if self._members.has_expired(agent):
            self.join(agent, now)
        elif polled_at is not None:
            self._solve.epochs.take_answer(agent, answer, polled_at, now)

    # Solves

    def open(self, now: float, number: int = 1) -> None:
        """Opens the next solve, whose number is at least this."""
        before = self._solve
        if not self._mode.keeps_requests:
            self._members.requests.clear()
        requests = self._members.requests
        asked = (request.solve for request in requests.values())
        self._solve = self._new_solve(max(number, requests.last_solve + 1, *asked), before)
        self._solve.open(now)
        self._wake_for_time_limit(now)
        self._settle(now)

    def _new_solve(self, number: int, before: Solve | None) -> Solve:
        return Solve(
            number,
            self.manifest,
            self.settings,
            self._settle_method,
            self._attendance,
            self._wait,
            self._members,
            self._faults,
            self._pacing,
            self.outbox,
            self.events,
            before,
        )

    def _wake_for_time_limit(self, now: float) -> None:
        self._tick_at = min(self._tick_at, now + (self._solve.settings.time_limit or math.inf))

    def _await_next_solve(self, not_before: float) -> None:
        names = self.manifest.agents
        self._attendance = Attendance(names, self._members, self._faults)
        self._wait = Wait(names, self._members, self._attendance, not_before)

    def _settle(self, now: float) -> None:
        """Closes the solve if it has all that it needs. Then the next may open, or all may be over."""
        if self._solve.has_all_finals:
            self._close(now)
        if self._solve.state in OPEN or self.over:
            return
        if self._has_last_ending:
            self.over = True
            return
        if self._is_gathering and self._attendance.have_all_that_answer_asked(now):
            self.open(now)
        else:
            self.over = self._mode.is_deserted(self._members)

    def _close(self, now: float) -> None:
        solve = self._solve
        result = solve.close(now)
        if self._mode.numbers_results:
            result["solve"] = solve.number
        self.results.append(result)
        self._last_result = result
        self._endings.append(
            SolveEnding(
                solve.number, result["status"], result["message"], result["rounds"], result.get("slot")
            )
        )
        self._await_next_solve(not_before=now)
        self._decline_unfit(self._members.requests, now)
        if self._mode.is_last_solve:
            return
        if self._settle_method is not None and solve.settled is not None:
            self.manifest, self.settings = solve.settled
        self._faults.next_solve(solve.number + 1)
        while self._late_faults:
            # The fault that a cancel names may have ended with the solve.
            with contextlib.suppress(InputError):
                self._inject_between_solves(self._late_faults.pop(0))

    def _take_request(self, agent: int, request: Ready, now: float) -> None:
        members = self._members
        mode = self._mode
        solve = self._solve
        if request.footprint is not None:
            request.footprint.check(self.manifest.width)
        elif self._settle_method is not None:
            raise ProtocolError("its request has no footprint")
        if mode.is_stale(request, solve.number):
            return
        if members.has_expired(agent):
            self.join(agent, now)
        if mode.follows_earlier_rounds(request):
            members.mark_under_way()
        had_slots = members.requests.have_slots
        members.requests.add(agent, request, now)
        self._decline_unfit([agent], now)
        if members.requests.have_slots and not had_slots:
            self._decline_unfit(members.requests, now)
        if self.settings.ask_wait is not None:
            self._tick_at = min(self._tick_at, now + self.settings.ask_wait)

        if solve.state not in OPEN or agent not in members.requests:
            return
        if solve.state is SolveState.FINISHING:
            if mode.is_owed_ending(request, solve.number):
                solve.tell_ending(agent)
        elif solve.concerns(agent):
            solve.try_to_run(now)
        elif agent not in members.absent and mode.admits_latecomer(solve.journal.has_begun):
            solve.admit(agent, now)

    def _decline_unfit(self, agents: Iterable[int], now: float) -> None:
        """Declines those of these agents' requests that no solve can take."""
        requests = self._members.requests
        for agent in list(agents):
            request = requests[agent]
            if objection := self._attendance.objection(agent, request):
                requests.withdraw(agent)
                self.outbox.append((agent, Declined(request.slot, objection)))
                self._notice("refused", agent, f"is refused: {objection}", now)
                if self._solve.state in SOLVING:
                    self._solve.lost(agent, now)

    def _take_final(self, agent: int, final: Final) -> None:
        """An amended request may have crossed the ending. A request for the next solve comes only after this."""
        if self._mode.keeps_requests:
            self._members.requests.withdraw(agent)
        self._solve.take_final(agent, final)

    def _take_history(self, history: History, now: float) -> None:
        if any(other >= len(self.manifest.agents) for other in history.absent):
            raise ProtocolError("it named an absent agent that the scenario does not have")
        if not self._mode.keeps_history:
            return
        self.resume(history.solve, history.slot)
        was_absent = self._members.recall(history)
        if was_absent is None:
            return
        for agent in was_absent:
            if was_absent[agent]:
                self.leave(agent, now)
            else:
                self.join(agent, now)
                self._solve.admit(agent, now)

    # Membership

    def leave(self, agent: int, now: float) -> None:
        if self._members.leave(agent):
            self._notice("left", agent, "has left", now)
            self._announce(now)

    def join(self, agent: int, now: float) -> None:
        if self._members.join(agent):
            self._notice("joined", agent, "has joined", now)
            self._announce(now)

    def write_off(self, agents: Collection[int], cause: str, now: float) -> None:
        """Whoever started these agents knows that they will not be back, so no solve need wait."""
        if self.settings.allow_absent:
            self._expire(set(agents) - self._members.absent, cause, now)
        self._members.write_off(agents, cause)
        if any(map(self._solve.concerns, agents)):
            self._solve.try_to_run(now)
        self._settle(now)

    def _take_leave(self, agent: int, now: float) -> None:
        self.outbox.append((agent, Dismissal()))
        if not self._has_last_ending:
            self._members.requests.withdraw(agent)
            self.leave(agent, now)

    def _expire(self, agents: set[int], cause: str, now: float) -> None:
        if not agents:
            return
        for agent in sorted(agents):
            self._notice("left", agent, f"is taken to have left: {cause}", now)
        self._members.expire(agents)
        self._announce(now)

    def _announce(self, now: float) -> None:
        self._members.revise()
        self._tell_absentees(self._members.connected)
        self._solve.regroup(now)

    def _tell_absentees(self, agents: Iterable[int]) -> None:
        if self._mode.keeps_history:
            news = self._members.absentees()
            self.outbox += [(agent, news) for agent in agents]

    def _notice(self, kind: NoticeKind, agent: int, text: str, now: float) -> None:
        self._tell_log(kind, f"agent {self.manifest.agents[agent]} {text}", now)

    def _tell_log(self, kind: NoticeKind, text: str, now: float) -> None:
        if self._solve.state not in OPEN and not self._faults.has_ended:
            self._faults.notice(kind, text)  # The list is the next solve's, under which this belongs.
        else:
            self._solve.journal.notice(kind, text, now)

    # The operator

    def interrupt(self, now: float) -> None:
        """Ends the solve that is open."""
        if self._solve.state in OPEN:
            self._solve.interrupt(now)
            self._settle(now)

    def time_out(self, now: float) -> bool:
        """The time limit has passed by another clock than ours. Returns False if the rounds have yet to begin."""
        if not self._solve.journal.has_begun:
            return False
        self._solve.time_out(now)
        self._settle(now)
        return True

    def stop(self, now: float) -> None:
        """Ends the solve that is open, and opens no other."""
        self._mode.stop()
        self.over = self._solve.state not in OPEN
        self.interrupt(now)

    def inject(self, spec: str, now: float) -> str:
        fault = parse_fault(spec, self.manifest.agents)
        solve = self._solve
        if solve.ending is not None and self._mode.is_last_solve:
            raise InputError(f"the run has already ended {solve.ending.status}")
        if solve.state in SOLVING:
            said = solve.inject(fault, now)
            self._settle(now)
            return said
        self.settings.require_usable_under([fault])
        if solve.state not in OPEN:
            return f"from the next solve: {self._inject_between_solves(fault)}"
        if fault.kind == "cancel":
            to_cancel(self._faults, fault)
        self._late_faults.append(fault)
        return f"from the next solve: {fault}"

    def _inject_between_solves(self, fault: Fault) -> str:
        liftings = self._faults.liftings
        said = inject(self._faults, fault)
        if self._faults.liftings != liftings:
            self._solve.epochs.forget_dead_links()
        return said

    def set_pace(self, rounds_per_second: float | None, now: float) -> None:
        self._pacing.pace = rounds_per_second
        self.tick(now)

    def hold(self, held: bool, now: float) -> None:
        if held:
            self._pacing.hold(from_round=0)
        else:
            self._pacing.release()
        self.tick(now)

    def single_step(self, now: float) -> None:
        self._pacing.hold(from_round=self._solve.epochs.next_round + 1)
        self.tick(now)

    def view(self) -> View:
        self._pacing.is_watched = True
        return self._scene().view(self._endings, self._ticked_at)

    def groups_without(self, name: str) -> list[list[int]]:
        return self._scene().groups_without(name)

    def describe_faults(self, most_characters: int) -> str:
        return listing.as_text(self._faults, most_characters)

    def _scene(self) -> Scene:
        is_last_solve = self._mode.is_last_solve or self.over
        manifest = self._solve.manifest if self._solve.state in OPEN else self.manifest
        return Scene(
            manifest, self._solve, self._faults, self._members, self._pacing, is_last_solve, self._awaiting()
        )

    def _awaiting(self) -> Awaiting | None:
        if not self._is_waiting:
            return None
        attendance = self._attendance
        return Awaiting(
            attendance.slot, sorted(attendance.awaited()), self._wait.deadline(self.settings.ask_wait)
        )
