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
from topology_server.coordination.members.membership import Membership
from topology_server.coordination.modes import Mode
from topology_server.coordination.reception import Reception
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.settling import InForce
from topology_server.coordination.solve import Lasting, Solve
from topology_server.coordination.states import ENDED, OPEN, SOLVING, SolveState
from topology_server.coordination.views import Awaiting, Scene
from topology_server.network.graphs import Link
from topology_server.protocol.events import MOST_ENDINGS, Event, Lineup, SolveEnding, View
from topology_server.protocol.messages import AgentMessage, Poll, StateReport, Verdict
from topology_server.protocol.rounds import RoundReport, Waiting
from topology_server.protocol.solves import (
    AgentSolveMessage,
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
        self._settle = settle
        self._members = Membership(len(manifest.agents), absent, now)
        self._pacing = Pacing(settings.pace)
        self._faults = FaultList(settings.faults, manifest.agents, self.events)
        self._late_faults: list[Fault] = []  # These came while a solve was finishing, and are for the next.
        self._endings: deque[SolveEnding] = deque(maxlen=MOST_ENDINGS)
        self._last_result: dict[str, Any] | None = None
        self._ticked_at = now
        self._tick_at = now
        self._lasting = Lasting(self._members, self._faults, self._pacing, self.outbox, self.events)
        self._reception = Reception(manifest.agents, mode, self._lasting, not_before=now + _REDIAL_SECONDS)
        self._solve = self._new_solve(1, before=None)
        self.schedule = self._solve.epochs.schedule  # It is drawn with nobody absent.
        self._faults.line_up(Lineup(1, 0, settings.method, (), self.schedule))
        if mode.opens_at_start:
            self.open(now)

    def resume(self, solve: int, slot: int | None) -> None:
        """Goes on after this solve and this slot, which a server before this one has finished."""
        self._reception.resume(self._solve, solve, slot, self._ticked_at)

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
            self._reception.notice(self._solve, "agent_up", agent, "is back", now)
        self._end_strikes(agent, now, is_new_connection=True)
        if agent not in members.away:
            self._solve.lost(agent, now)
        members.connect(agent, pid, port, now)
        if self._solve.concerns(agent):
            self._reception.wait.restart(now)
        if self._mode.joins_by_connecting or members.has_expired(agent):
            self.join(agent, now)
        self._reception.tell_absentees([agent])
        self._move_on(now)

    def left(self, agent: int, now: float) -> None:
        """The agent's connection has closed."""
        members = self._members
        if agent in members.away:
            return
        members.disconnect(agent, now)
        if agent not in members.absent and not self._has_last_ending:
            self._reception.notice(self._solve, "agent_down", agent, "has gone", now)
        self._solve.lost(agent, now)
        self._move_on(now)

    def receive(self, agent: int, message: AgentMessage | AgentSolveMessage, now: float) -> None:
        self._members.heard_from(agent, now)
        if self._faults.struck:
            self._end_strikes(agent, now, is_new_connection=False)
        solve = self._solve
        if isinstance(message, RoundReport):
            upshot = solve.epochs.receive(agent, message, now)
            if upshot is None:  # This is nearly every message of a run, and it leaves nothing to decide.
                return
            solve.follow(upshot, now)
        elif isinstance(message, Waiting):
            self._take_answer(agent, message, now)
        elif isinstance(message, Ready):
            self._take_request(agent, message, now)
        elif isinstance(message, History):
            self._reception.take_history(solve, message, now)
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
        self._move_on(now)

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
            overstayed = solve.deadlines.overstayed(solve.settings, now)
            self._reception.expire(solve, overstayed, "stayed away past its wait", now)
        solve.tick(now)
        self._ticked_at = now
        self._tick_at = min(now + interval, solve.wake_at)
        if self._is_gathering:
            self._check_gathering(now)
        if self._is_waiting:
            self._reception.remind(self._solve, now)
        self._move_on(now)

    @property
    def _is_gathering(self) -> bool:
        """Whether no solve is open, and some agent has asked for the next."""
        is_between = self._solve.state not in OPEN and self._mode.opens_on_request
        return is_between and bool(self._members.requests) and not self._mode.is_last_solve

    @property
    def _is_waiting(self) -> bool:
        return self._is_gathering or self._solve.state is SolveState.WAITING

    def _check_gathering(self, now: float) -> None:
        deadline = self._reception.wait.deadline(self.settings.ask_wait)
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
        self._members.note_solve_opened()
        requests = self._members.requests
        asked = (request.solve for request in requests.values())
        self._solve = self._new_solve(max(number, requests.last_solve + 1, *asked), before)
        self._solve.open(now)
        self._wake_for_time_limit(now)
        self._move_on(now)

    def _new_solve(self, number: int, before: Solve | None) -> Solve:
        in_force = InForce(self.manifest, self.settings, self._settle, self._faults)
        return Solve(
            number, in_force, self._reception.attendance, self._reception.wait, self._lasting, before
        )

    def _wake_for_time_limit(self, now: float) -> None:
        self._tick_at = min(self._tick_at, now + (self._solve.settings.time_limit or math.inf))

    def _move_on(self, now: float) -> None:
        """Closes the solve if it has all that it needs. Then the next may open, or all may be over."""
        if self._solve.has_all_finals:
            self._close(now)
        if self._solve.state in OPEN or self.over:
            return
        if self._has_last_ending:
            self.over = True
            return
        if self._is_gathering and self._reception.attendance.have_all_that_answer_asked(now):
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
        self._endings.append(SolveEnding.of(solve.number, result))
        self._reception.await_next_solve(not_before=now)
        self._reception.decline_unfit(solve, now)
        if self._mode.is_last_solve:
            return
        if self._settle is not None and solve.in_force.settled is not None:
            self.manifest = solve.in_force.manifest
            self.settings = solve.in_force.settled.settings
        self._faults.next_solve(solve.number + 1)
        while self._late_faults:
            # The fault that a cancel names may have ended with the solve.
            with contextlib.suppress(InputError):
                self._inject_between_solves(self._late_faults.pop(0))

    def _take_request(self, agent: int, request: Ready, now: float) -> None:
        if request.footprint is not None:
            request.footprint.check(self.manifest.width)
        elif self._settle is not None:
            raise ProtocolError("its request has no footprint")
        if self.settings.ask_wait is not None:
            self._tick_at = min(self._tick_at, now + self.settings.ask_wait)
        self._reception.take_request(self._solve, agent, request, now)

    def _take_final(self, agent: int, final: Final) -> None:
        """An amended request may have crossed the ending. A request for the next solve comes only after this."""
        if self._mode.keeps_requests:
            self._members.requests.withdraw(agent)
        self._solve.take_final(agent, final)

    # Membership

    def leave(self, agent: int, now: float) -> None:
        self._reception.leave(self._solve, agent, now)

    def join(self, agent: int, now: float) -> None:
        self._reception.join(self._solve, agent, now)

    def write_off(self, agents: Collection[int], cause: str, now: float) -> None:
        """Whoever started these agents knows that they will not be back, so no solve need wait."""
        if self.settings.allow_absent:
            self._reception.expire(self._solve, set(agents) - self._members.absent, cause, now)
        self._members.write_off(agents, cause)
        if any(map(self._solve.concerns, agents)):
            self._solve.try_to_run(now)
        self._move_on(now)

    def _take_leave(self, agent: int, now: float) -> None:
        self.outbox.append((agent, Dismissal()))
        if not self._has_last_ending:
            self._members.requests.withdraw(agent)
            self._members.note_leave_heard()
            self.leave(agent, now)

    # The operator

    def interrupt(self, now: float) -> None:
        """Ends the solve that is open."""
        if self._solve.state in OPEN:
            self._solve.interrupt(now)
            self._move_on(now)

    def time_out(self, now: float) -> bool:
        """The time limit has passed by another clock than ours. Returns False if the rounds have yet to begin."""
        if not self._solve.journal.has_begun:
            return False
        self._solve.time_out(now)
        self._move_on(now)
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
            self._move_on(now)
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
        attendance = self._reception.attendance
        return Awaiting(
            attendance.slot,
            sorted(attendance.awaited()),
            self._reception.wait.deadline(self.settings.ask_wait),
        )
