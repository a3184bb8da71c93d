"""One solve, from its opening to its result. states.py has its states, and the moves between them.

Whenever the agents or the method change, new `Epochs` take over at the same round.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from topology_server.common.errors import InputError, ProtocolError, list_briefly
from topology_server.common.numbering import numbering_without
from topology_server.common.state_machine import StateMachine
from topology_server.config.exposure import exposure_notes
from topology_server.config.faults import Fault
from topology_server.config.manifest import Manifest, Settings
from topology_server.coordination import endings
from topology_server.coordination.deadlines import Deadlines
from topology_server.coordination.epochs import Epochs, ToAgents
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.faults.injection import inject
from topology_server.coordination.journal import Journal
from topology_server.coordination.members.attendance import Absence, Attendance
from topology_server.coordination.members.membership import Membership
from topology_server.coordination.members.waiting import Wait
from topology_server.coordination.results import Finals
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.rounds.sequencer import Ended, Idle, Upshot
from topology_server.coordination.settling import InForce
from topology_server.coordination.states import (
    ENDED,
    OPEN,
    SOLVE_TRANSITIONS,
    SOLVING,
    SolveState,
    SolveTrigger,
)
from topology_server.network.graphs import describe_groups
from topology_server.protocol.codec import MOST_TEXT
from topology_server.protocol.events import EndingAhead, Event, Lineup
from topology_server.protocol.messages import Finish, StateReport, Summary, Verdict
from topology_server.protocol.solves import Final, Open, Unable, outline

# The last point has this long to be measured, and then the final values have as long to come.
_GRACE_SECONDS = 2.0
_GRACE_SECONDS_AN_AGENT = 0.02


class Lasting(NamedTuple):
    """What stays the same from one solve to the next."""

    members: Membership
    faults: FaultList
    pacing: Pacing
    outbox: ToAgents
    events: list[Event]


class Solve(StateMachine[SolveState, SolveTrigger]):
    """Making one sends nothing. `before` is the last one, whose network it takes over."""

    def __init__(
        self,
        number: int,
        in_force: InForce,
        attendance: Attendance,
        wait: Wait,
        lasting: Lasting,
        before: "Solve | None",
    ) -> None:
        super().__init__(SOLVE_TRANSITIONS)
        manifest = in_force.manifest
        self.number = number
        self.in_force = in_force
        self.attendance = attendance
        follows_another = before is not None and before.state in ENDED
        self.journal = Journal(manifest, lasting.events, follows_another)
        self.finals = Finals(manifest)
        self.ending: Finish | None = None
        self.wake_at = math.inf
        self.deadlines = Deadlines(manifest.agents, lasting.members, self.journal)
        self._wait = wait
        self._members = lasting.members
        self._pacing = lasting.pacing
        self._outbox = lasting.outbox
        self._faults = lasting.faults
        self._taken_out: list[str] = []  # A `leave` has taken these agents out of the rounds.
        self._awaited: set[int] = set()  # These agents have been told the ending, and owe their final values.
        self._grace_ends = math.inf
        self.epochs: Epochs = before.epochs if before else self._epochs_without((), None)

    @property
    def manifest(self) -> Manifest:
        return self.in_force.manifest

    @property
    def settings(self) -> Settings:
        return self.in_force.settings

    def open(self, now: float) -> None:
        self.move(SolveTrigger.OPENED)
        self.journal.solve = self.number
        self._faults.solve = self.number
        self.deadlines.open(now)
        self.attendance.open()
        if self._pacing.is_held:
            self._pacing.hold(from_round=0)
        self.regroup(now, is_forced=True)

    def concerns(self, agent: int) -> bool:
        return self.state in OPEN and self.epochs.includes(agent)

    # Who takes part

    def regroup(self, now: float, is_forced: bool = False) -> None:
        """Takes in any change in who is present."""
        if self.state not in SOLVING:
            return
        faults = self._faults
        self.move_faults(now)
        if not faults.has_started:
            faults.start_leaves()
        elif faults.next_regrouping() <= self.journal.round:
            faults.advance()
        # A leave waits for the batch that is under way. When a solve opens, `epochs` is still the last one's.
        if is_forced or self.epochs.next_round <= self.journal.round:
            self._taken_out = faults.taken_out()
        has_changed = self.attendance.update(self._taken_out)
        if has_changed or is_forced:
            self._wait.restart(now)
            self._break_epoch()
            self._line_up(now)
        is_behind = self._taken_out != faults.taken_out()
        self.epochs.stop_at(faults.round if is_behind else faults.next_regrouping())

    def admit(self, agent: int, now: float) -> None:
        """Lets in an agent that was absent when the solve opened."""
        if self.state in SOLVING and self.attendance.admit(agent):
            self.regroup(now)

    def try_to_run(self, now: float) -> None:
        """Halts the agents for a new epoch, if all that are present have asked."""
        if self.state not in SOLVING:
            return
        members = self._members
        present = self.epochs.present
        written_off = sorted(filter(self.epochs.includes, members.written_off))
        if written_off:
            cause = members.written_off[written_off[0]]
            self._end(endings.written_off(self._names(written_off), cause), now)
        elif members.requests.are_from_all(present):
            self._decide_slot()
            if skipped := self.attendance.skipped():
                self._go_without(skipped, now)
            else:
                self._halt_once_settled(now)

    def _decide_slot(self) -> None:
        """The solve also takes the agents' numbering."""
        requests = self._members.requests
        self.attendance.decide_slot()
        asked = [requests[agent].solve for agent in requests if self.attendance.is_told_ending(agent)]
        self.number = max(self.number, requests.last_solve + 1, *asked)
        self.journal.solve = self.number
        self.journal.slot = self.attendance.slot
        self._faults.solve = self.number

    def _go_without(self, missing: Mapping[int, Absence], now: float) -> None:
        """These agents are late, or have skipped the slot."""
        if self.settings.allow_absent:
            self._exclude(missing, now)
            self.regroup(now)
            return
        late = self._names([agent for agent in missing if missing[agent] is Absence.LATE])
        skipped = self._names([agent for agent in missing if missing[agent] is Absence.SKIPPED])
        self._end(endings.not_asked(late, skipped, self.attendance.slot, self.settings), now)

    def _exclude(self, causes: Mapping[int, Absence], now: float) -> None:
        self.attendance.exclude(causes)
        slot = self.attendance.slot
        solve = "this solve" if slot is None else f"slot {slot}"
        for agent, cause in causes.items():
            self.journal.notice(
                "left", f"{solve} is without {self.manifest.agents[agent]}, {cause.value}", now
            )

    def _halt_once_settled(self, now: float) -> None:
        try:
            is_new = self.in_force.follow(self._members.requests, self.epochs.present)
        except InputError as error:
            self._end(endings.no_method(str(error)), now)
            return
        if is_new:
            self.journal.is_maximised = self.manifest.maximize
            self.regroup(now, is_forced=True)
        else:
            self._halt()

    def _halt(self) -> None:
        settings = self.settings
        self._break_epoch()
        self.move(SolveTrigger.ALL_ASKED)
        attendance = self.attendance
        opening = Open(
            self.number,
            attendance.absent,
            settings.method,
            attendance.slot,
            settings.drop_infeasible,
            settings.masked,
        )
        self._outbox += [(agent, opening) for agent in self.epochs.present]
        self.epochs.halt()

    def lost(self, agent: int, now: float) -> None:
        """Its connection has closed or a new one has replaced it, or its request has been declined."""
        if not self.concerns(agent):
            return
        if self.state in SOLVING:
            self._break_epoch()
            self._wait.restart(now)
        else:
            self._stop_measuring(now)
            self._awaited.discard(agent)

    def _break_epoch(self) -> None:
        self.epochs.stop()
        if self.state is not SolveState.WAITING:
            self.move(SolveTrigger.EPOCH_BROKEN)

    def _line_up(self, now: float) -> None:
        """Draws the network among those that are present, for the method in use."""
        names = self.manifest.agents
        absent = self.attendance.absent
        if len(absent) == len(names):
            infeasible = self.attendance.names_of(Absence.INFEASIBLE)
            self._end(endings.all_infeasible(infeasible) if infeasible else endings.nobody_present(), now)
            return
        self.epochs = self._epochs_without(absent, self.epochs)
        schedule = self.epochs.schedule
        lineup = Lineup(self.number, self.journal.round, self.settings.method, absent, schedule)
        if self.in_force.settled is not None:
            lineup = replace(lineup, manifest=self.manifest, settings=self.settings)
        self.journal.line_up(lineup)
        self._faults.line_up(lineup)
        if len(schedule.groups) > 1:
            groups = describe_groups(schedule.groups, [names[agent] for agent in self.epochs.present])
            self._end(endings.fell_apart(groups), now)
        else:
            self.try_to_run(now)

    def _epochs_without(self, absent: tuple[int, ...], before: Epochs | None) -> Epochs:
        numbering = numbering_without(absent, len(self.manifest.agents))
        return Epochs(
            self.manifest,
            self.settings,
            numbering,
            self._faults,
            self.journal,
            self._pacing,
            self._outbox,
            before,
        )

    # What the agents say

    def take_report(self, agent: int, report: StateReport, now: float) -> None:
        has_begun = self.epochs.take_report(agent, report, now)
        if has_begun and self.state is SolveState.HALTING:
            self.move(SolveTrigger.ALL_REPORTED)

    def follow(self, upshot: Upshot, now: float) -> None:
        """Decides what the rounds have left to the solve."""
        if self.state is SolveState.MEASURING:
            self._stop_measuring(now)
        elif isinstance(upshot, Ended) and upshot.cut_short:
            self._cut_short(upshot.ending, now)
        elif isinstance(upshot, Ended):
            self._end(upshot.ending, now)
        elif isinstance(upshot, Idle):
            self.move(SolveTrigger.METHOD_RETURNED)
            self.epochs.halt("hold")
        else:
            self.regroup(now)

    def take_verdict(self, agent: int, verdict: Verdict, now: float) -> None:
        if not self.epochs.is_running(verdict.epoch):
            return
        figures = verdict.reading.figures if verdict.reading else None
        if self.state is SolveState.MEASURING:
            if figures is not None:
                self.journal.revise(figures)
            self._stop_measuring(now)
            return
        if verdict.status is None and self.journal.is_preparing:
            self.move(SolveTrigger.PREPARED)
            self.epochs.halt_after_preparing()
            return
        if verdict.status is None:
            raise ProtocolError("it ended the run without a status")
        if verdict.reason == "own_constraints" and self.settings.drop_infeasible:
            self.drop(agent, self.number, verdict.message, now)
            return
        if verdict.reason == "stalled" and self.in_force.can_fall_back():
            self.journal.notice("recovered", self.in_force.fall_back(self.journal.round), now)
            self.regroup(now, is_forced=True)
            return
        self.journal.figures = figures or self.journal.figures
        if verdict.status == "infeasible":  # There is no optimum to bound.
            self.journal.figures = replace(self.journal.figures, bound=None)
        ending = Finish(verdict.status, verdict.message, verdict.reason)
        if verdict.reason == "stalled" and self.journal.figures.objective is None:
            self._cut_short(ending, now)
        else:
            self._end(ending, now)

    def drop(self, agent: int, solve: int, message: str, now: float) -> None:
        """The agent's own constraints cannot hold. It is told so at once, and the rest go on without it."""
        if solve != self.number or self.state not in SOLVING or not self.attendance.is_told_ending(agent):
            return
        summary = Summary(
            solve=self.number,
            method=self.settings.method,
            absent=tuple(sorted({*self.attendance.absent, agent})),
            slot=self.attendance.slot,
        )
        self._members.requests.withdraw(agent)
        self._outbox.append((agent, Finish("infeasible", message, "own_constraints", summary)))
        self._exclude({agent: Absence.INFEASIBLE}, now)
        self.regroup(now)

    def take_unable(self, agent: int, unable: Unable, now: float) -> None:
        is_current = unable.solve == self.number and unable.absent == self.attendance.absent
        if is_current and self.state in SOLVING:
            self._end(endings.unable(self.manifest.agents[agent], unable.reason), now)

    def take_final(self, agent: int, final: Final) -> None:
        if agent in self._awaited and final.solve == self.number:
            self.finals.add(agent, final)
            self._awaited.remove(agent)

    # Faults

    def move_faults(self, now: float) -> None:
        """Brings the list of faults to the present round, unless it is the next solve's already."""
        if self.state in OPEN:
            self._faults.move_to(self.journal.round, self.journal.seconds(now))

    def inject(self, fault: Fault, now: float) -> str:
        """The fault can act from the first round that is not planned yet. Says what it did."""
        faults = self._faults
        self.settings.require_usable_under([fault])
        faults.move_to(max(self.epochs.next_round, self.journal.round), self.journal.seconds(now))
        said = f"round {faults.round}: {inject(faults, fault)}"
        if faults.has_started:
            faults.advance()
        self.regroup(now)
        if faults.has_started and self.state is SolveState.RUNNING:
            self.epochs.apply_faults(now)
        return said

    # Time

    def tick(self, now: float) -> None:
        self.wake_at = math.inf
        if self.state in SOLVING:
            self._check_waits(now)
        elif self.state is SolveState.MEASURING and now >= self._grace_ends:
            self._stop_measuring(now)
        elif self.state is SolveState.FINISHING and now >= self._grace_ends:
            self._awaited.clear()
        upshot = self.epochs.tick(now)
        if upshot is not None:
            self.follow(upshot, now)

    def _check_waits(self, now: float) -> None:
        if self.journal.has_begun:
            self._members.mark_under_way()
        if ended := self.deadlines.ending(self.settings, self.epochs, now):
            self.follow(ended, now)
            return
        self.wake_at = self.deadlines.time_limit_at(self.settings)
        if self.state is SolveState.WAITING:
            self._check_requests(now)

    def _check_requests(self, now: float) -> None:
        deadline = self._wait.deadline(self.settings.ask_wait)
        if now < deadline:
            self.wake_at = min(self.wake_at, deadline)
            return
        late = self._wait.bound_by_ask_wait()
        self._decide_slot()
        self._go_without(dict.fromkeys(sorted(late), Absence.LATE) | self.attendance.skipped(), now)

    # Endings

    def interrupt(self, now: float) -> None:
        if self.state in SOLVING:
            self._cut_short(endings.interrupted(self.journal.round), now)
        else:
            self._stop_measuring(now)

    def time_out(self, now: float) -> None:
        if self.state in SOLVING:
            self._cut_short(endings.time_limit(self.settings, missing=""), now)

    def _end(self, ending: Finish, now: float) -> None:
        self._decide(ending, SolveTrigger.ENDED, now)
        self._tell_all(now)

    def _cut_short(self, ending: Finish, now: float) -> None:
        """Where they can, a few uncounted rounds first find the objective and the violation at the last point."""
        self._decide(ending, SolveTrigger.CUT_SHORT, now)
        is_whole = self.epochs.is_connected and not any(
            map(self.epochs.includes, self._members.unreachable(now))
        )
        if self.state is not SolveState.MEASURING:
            self._tell_all(now)
        elif self.journal.has_begun and is_whole:
            self._start_grace(now)
            self.epochs.halt("measure")
        else:
            self._stop_measuring(now)

    def _decide(self, ending: Finish, trigger: SolveTrigger, now: float) -> None:
        self.move(trigger)
        self._decide_slot()
        self.ending = ending
        self.journal.stop(now)
        if self.journal.has_begun:
            self._members.mark_under_way()

    def _stop_measuring(self, now: float) -> None:
        if self.state is SolveState.MEASURING:
            self.move(SolveTrigger.MEASURED)
            self._tell_all(now)

    def _start_grace(self, now: float) -> None:
        self._grace_ends = now + _GRACE_SECONDS + _GRACE_SECONDS_AN_AGENT * len(self.manifest.agents)

    def _tell_all(self, now: float) -> None:
        """Completes the ending, and tells it to those that asked for this solve."""
        assert self.ending is not None
        self.epochs.stop()
        self._start_grace(now)
        notes = self.in_force.notes
        if self.settings.masked and self.journal.round > 0:
            notes += exposure_notes(self.manifest, self.epochs.present, self.epochs.lone_entries)
        if self.journal.round > 0:
            notes += endings.notes_of_unknown_figures(self.ending, self.journal.figures, self.settings.traits)
        attendance = self.attendance
        summary = self.journal.summary(self.number, self.in_force.reported, attendance.absent, notes)
        message = endings.completed(self.ending, summary.figures, attendance.describe_absent())
        self.ending = replace(self.ending, message=message[:MOST_TEXT], summary=summary)
        if self.in_force.is_served:
            result = outline(self.manifest.name, self.manifest.agents, self.ending)
            result |= {"solve": self.number, "method_reason": self.in_force.reported.method_reason}
            self.journal.events.append(EndingAhead(result))
        for agent in list(self._members.requests):
            self.tell_ending(agent)

    def tell_ending(self, agent: int) -> None:
        assert self.ending is not None
        if not self.attendance.is_told_ending(agent):
            return
        self._members.requests.withdraw(agent)
        self._outbox.append((agent, self.ending))
        if self.epochs.includes(agent):
            self._awaited.add(agent)

    @property
    def has_all_finals(self) -> bool:
        return self.state is SolveState.FINISHING and not self._awaited

    def close(self, now: float) -> dict[str, Any]:
        """Returns the result."""
        assert self.ending is not None
        self.move(SolveTrigger.FINALS_IN)
        self.deadlines.close()
        self._members.requests.advance(self.number, self.attendance.slot)
        if self.journal.has_begun:
            self.journal.sample_last(self.finals.estimates(), self.finals.consensus(self.epochs.present), now)
        self._faults.move_to(self.journal.round, self.journal.seconds(now))
        notes = [f"the run ended before this fault was due: {fault}" for fault in self._faults.end_solve()]
        result = self.finals.result(
            self.ending, self.in_force.reported.method_reason, notes, self._members.pids
        )
        result["residuals"]["consensus"] = self.journal.figures.consensus
        return result

    def _names(self, agents: Collection[int]) -> str:
        return list_briefly([self.manifest.agents[agent] for agent in sorted(agents)])
