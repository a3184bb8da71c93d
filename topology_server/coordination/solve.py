"""One solve, from its opening to its result.

    WAITING --all present have asked--> RUNNING --an ending--> MEASURING --> FINISHING --> OVER
       ^--- an agent is lost, leaves or returns --'      '--------------------------^

Whenever the agents or the method change, new `Epochs` take over at the same round.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from topology_server.common.errors import ProtocolError, list_briefly
from topology_server.common.numbering import numbering_without
from topology_server.config.faults import INEXACT, Fault, refuse_inexact
from topology_server.config.manifest import Manifest, Settings
from topology_server.coordination import endings, leaves
from topology_server.coordination.epochs import Epochs, ToAgents
from topology_server.coordination.headings import order_notes
from topology_server.coordination.journal import Journal
from topology_server.coordination.membership import Membership
from topology_server.coordination.results import Finals
from topology_server.network.graphs import describe_groups
from topology_server.protocol.events import Event, Lineup, Notice
from topology_server.protocol.messages import Finish, Verdict
from topology_server.protocol.solves import Final, Open

_REMINDER_SECONDS = 5.0
_GRACE_SECONDS = 2.0  # to measure the last point, and again for the agents' final values
_GRACE_SECONDS_AN_AGENT = 0.02


class Solve:
    """Making one sends nothing. `before` is the last one, whose network and controls it takes over."""

    def __init__(
        self,
        number: int,
        manifest: Manifest,
        settings: Settings,
        members: Membership,
        outbox: ToAgents,
        events: list[Event],
        before: "Solve | None",
    ) -> None:
        self.number, self.settings = number, settings
        self.journal = Journal(manifest, events)
        self.finals = Finals(manifest)
        self.excluded = members.absent  # an agent that joins in mid-solve has not asked for this one
        self.absent: tuple[int, ...] = ()
        self.ending: Finish | None = None
        self.is_open = False
        self.wake_at = math.inf
        self._manifest, self._members, self._outbox = manifest, members, outbox
        self._leaves: list[Fault] = []
        self._live: list[Fault] = []
        self._notes: tuple[str, ...] = ()  # for the agents too
        self._awaited: set[int] | None = None  # whose final values are due, once the ending is told
        self._opened_at = self._remind_at = self._grace_ends = math.inf
        self.journal.follows_another = before is not None and before.ending is not None
        everyone = numbering_without((), len(manifest.agents))
        self.epochs: Epochs = (
            before.epochs if before else Epochs(manifest, settings, everyone, self.journal, self.end, None)
        )
        self._has_own_epochs = before is None

    def open(self, now: float) -> None:
        self.is_open, self._opened_at, self._remind_at = True, now, now + 1
        if self.epochs.sequencer.held_from != math.inf:
            self.epochs.sequencer.held_from = 0
        self.regroup(now, is_forced=True)

    @property
    def is_finishing(self) -> bool:
        return self._awaited is not None

    @property
    def is_over(self) -> bool:
        return self.is_open and self._awaited is not None and not self._awaited

    def concerns(self, agent: int) -> bool:
        return self.is_open and agent in self.epochs.numbering.places

    # Who takes part

    def regroup(self, now: float, is_forced: bool = False) -> None:
        """Takes in any change in who is present."""
        if not self.is_open or self.ending is not None:
            return None
        names, journal, old = self._manifest.agents, self.journal, self.epochs
        self.excluded |= self._members.absent
        self._note_leaves(now)
        absent = tuple(sorted(self.excluded | {names.index(fault.agent) for fault in self._leaves}))
        if absent != self.absent or is_forced:
            self.absent = absent
            old.stop()
            old.relay(self._outbox)
            if len(absent) == len(names):
                return self.end(endings.nobody_present(), now)
            numbering = journal.numbering = numbering_without(absent, len(names))
            if absent or not self._has_own_epochs or journal.has_begun or old.numbering.absent:
                self.epochs = Epochs(self._manifest, self.settings, numbering, journal, self.end, old)
            self._has_own_epochs, schedule = False, self.epochs.schedule
            journal.events.append(Lineup(self.number, journal.round, self.settings.method, absent, schedule))
            if len(schedule.groups) > 1:
                groups = describe_groups(schedule.groups, [names[agent] for agent in numbering.present])
                return self.end(endings.fell_apart(groups), now)
            self.try_to_run(now)
        sequencer = self.epochs.sequencer
        sequencer.stop_at, sequencer.on_stop = (
            leaves.next_change(self.settings.faults, journal.round),
            self.regroup,
        )
        return None

    def try_to_run(self, now: float) -> None:
        members, numbering = self._members, self.epochs.numbering
        if self.ending is not None:
            return
        if lost := members.written_off.keys() & numbering.places.keys():
            causes = {agent: members.written_off[agent] for agent in sorted(lost)}
            self.end(endings.written_off(self._names(lost), next(iter(causes.values()))), now)
        elif members.have_asked(numbering.present):
            self.number = max(self.number, *(members.asks[agent].solve for agent in numbering.present))
            names = self._manifest.agents
            self._notes = order_notes({names[agent]: members.asks[agent] for agent in numbering.present})
            self.epochs.relay(self._outbox)
            opening = Open(self.number, self.absent, self.settings.method)
            self._outbox += [(agent, opening) for agent in numbering.present]
            self.epochs.halt()

    def lost(self, agent: int, now: float) -> None:
        """Its connection has closed, or a new one has replaced it."""
        if not self.concerns(agent):
            return
        if self.ending is None:
            self.epochs.stop()
            self._remind_at = now + _REMINDER_SECONDS
        else:
            self._finish(now)
            assert self._awaited is not None
            self._awaited.discard(agent)

    def _note_leaves(self, now: float) -> None:
        journal, before = self.journal, self._leaves
        self._leaves = leaves.leaves_at(self.settings.faults, journal.round)
        changes = [("healed", f"ended: {fault}", fault) for fault in before if fault not in self._leaves]
        changes += [("fault", str(fault), fault) for fault in self._leaves if fault not in before]
        journal.events += [
            Notice(journal.round, journal.seconds(now), kind, text, str(fault), fault in self._live)  # type: ignore[arg-type]
            for kind, text, fault in changes
        ]

    # Faults

    def inject(self, fault: Fault, now: float) -> str:
        """Takes a fault whose from_round is no earlier than the present round, and says what it did."""
        if self.settings.method == "newton":
            refuse_inexact([fault])
        keeper = self.epochs.keeper
        round, said = keeper.next_round, str(fault)
        self._live.append(fault)
        self.settings = self.settings.model_copy(update={"faults": (*self.settings.faults, fault)})
        if fault.kind != "leave":
            keeper.injector.add(fault, round)
            if fault.from_round <= round:
                said = keeper.apply_faults(
                    now, present=self._members.have_asked(self.epochs.numbering.present)
                )[-1]
        self.regroup(now)
        return f"round {round}: {'scheduled ' * (fault.from_round > round)}{said}"

    def fault_specs(self) -> list[str]:
        return [*self.epochs.keeper.injector.specs(), *map(str, self._leaves)]

    # Time

    def tick(self, now: float) -> None:
        self.wake_at = math.inf
        if not self.is_open:
            return
        if self.ending is None:
            self._check_waits(now)
        elif now >= self._grace_ends and self._awaited is None:
            self._finish(now)
        elif now >= self._grace_ends:
            self._awaited = set()
        self.epochs.sequencer.tick(now)

    def overstayed(self, now: float) -> set[int]:
        """The agents that have been missing for longer than their wait."""
        members = self._members
        wait = self.settings.agent_wait if members.is_under_way else self.settings.join_wait
        has_waited = self.is_open and now - self._opened_at >= wait
        if has_waited or (members.is_under_way and self.settings.allow_absent):
            return members.missing_for(wait, now) - members.absent
        return set()

    def _check_waits(self, now: float) -> None:
        members, settings, keeper = self._members, self.settings, self.epochs.keeper
        members.is_under_way |= self.journal.has_begun
        present = self.epochs.numbering.places.keys()
        # While the run is held or waits for an agent, no probe could show that a split has healed.
        is_still = self.epochs.sequencer.held_from <= keeper.round or not self.epochs.is_running
        if is_still and keeper.split_since is not None:
            keeper.split_since = now
        # Start-up is not on the clock, but a wait for a lost agent is.
        clock = self._opened_at if self.journal.follows_another else self.journal.began_at
        deadline = clock + (settings.time_limit or math.inf)
        if not settings.allow_absent and (lost := self.overstayed(now) & present):
            lost |= members.unreachable(now) & present
            is_all = len(lost) == len(present) > 1
            self.end(endings.agent_lost(self._names(lost), is_all, settings, members.is_under_way), now)
        elif now >= deadline:
            self.end(endings.time_limit(settings, self._names(members.unreachable(now) & present)), now, True)
        elif keeper.split_since is not None and now - keeper.split_since >= settings.partition_wait:
            how_long = f"for {settings.partition_wait:g} s"
            self.end(endings.disconnected(keeper.describe_split(), how_long, self._unreached()), now)
        else:
            self.wake_at = deadline
            if now >= self._remind_at and (away := members.away_since.keys() & present):
                self._remind_at = now + _REMINDER_SECONDS
                self.journal.notice("waiting", f"waiting for {self._names(away)}", now)

    def _unreached(self) -> str:
        """The agents, with their ports, into which every link is dead although no fault was injected there."""
        keeper, present = self.epochs.keeper, self.epochs.numbering.present
        dead = set(keeper.health.dead).difference(keeper.injector.faulty)
        reached = {link[1] for link in self.epochs.schedule.links if link not in dead}
        agents = [agent for place, agent in enumerate(present) if place not in reached]
        ports = self._members.ports
        return list_briefly([f"{self._manifest.agents[agent]} on port {ports[agent]}" for agent in agents])

    # Endings

    def take_verdict(self, verdict: Verdict, now: float) -> None:
        if verdict.epoch != self.epochs.sequencer.epoch:
            return
        figures, journal = verdict.reading.figures if verdict.reading else None, self.journal
        if self.ending is not None:
            if figures is not None:
                journal.revise(figures)
            self._finish(now)
        elif verdict.status is None:
            raise ProtocolError("it ended the run without a status")
        elif verdict.status == "round_limit" and self._may_turn_to_newton():
            reason = f"{self.settings.method} stalled at round {journal.round:,}"
            self.settings = self.settings.model_copy(update={"method": "newton", "method_reason": reason})
            journal.notice("recovered", f"{reason}, so newton takes over", now)
            self.regroup(now, is_forced=True)
        else:
            journal.figures = figures or journal.figures
            is_unmeasured = verdict.status == "round_limit" and journal.figures.objective is None
            self.end(Finish(verdict.status, verdict.message, verdict.reason), now, is_unmeasured)

    def _may_turn_to_newton(self) -> bool:
        settings = self.settings
        is_exact = not any(fault.kind in INEXACT for fault in settings.faults)
        return settings.newton_on_stall and settings.method != "newton" and is_exact

    def interrupt(self, now: float) -> None:
        if self.ending is None:
            self.end(endings.interrupted(self.journal.round), now, True)
        else:
            self._finish(now)

    def end(self, ending: Finish, now: float, measure: bool = False) -> None:
        """With `measure`, a few uncounted rounds first find the objective and violation at the last point."""
        members, epochs = self._members, self.epochs
        self.ending = ending
        self.journal.stop(now)
        members.is_under_way |= self.journal.has_begun
        present = epochs.numbering.present
        is_whole = members.have_asked(present) and members.unreachable(now).isdisjoint(present)
        if measure and self.journal.has_begun and is_whole and epochs.keeper.topology.is_connected:
            self._start_grace(now)
            epochs.halt("measure")
        else:
            self._finish(now)

    def _start_grace(self, now: float) -> None:
        self._grace_ends = now + _GRACE_SECONDS + _GRACE_SECONDS_AN_AGENT * len(self._manifest.agents)

    def _finish(self, now: float) -> None:
        """Tells the ending, once, to those that asked for this solve."""
        assert self.ending is not None
        if self._awaited is not None:
            return
        self.epochs.stop()
        self.epochs.relay(self._outbox)
        self._start_grace(now)
        summary = self.journal.summary(self.number, self.settings.method, self.absent)
        summary = replace(summary, notes=self._notes)
        message = endings.completed(self.ending, summary.figures, self._names(self.absent))
        self.ending, self._awaited = replace(self.ending, message=message[:4000], summary=summary), set()
        for agent in [agent for agent in self._members.asks if agent not in self.excluded]:
            self.tell_ending(agent)

    def tell_ending(self, agent: int) -> None:
        assert self.ending is not None and self._awaited is not None
        del self._members.asks[agent]
        self._outbox.append((agent, self.ending))
        if self.concerns(agent):
            self._awaited.add(agent)

    def take_final(self, agent: int, final: Final) -> None:
        if self._awaited is not None and agent in self._awaited and final.solve == self.number:
            self.finals.add(agent, final)
            self._awaited.remove(agent)

    def close(self, now: float) -> dict[str, Any]:
        """The result."""
        assert self.ending is not None
        self.is_open, journal = False, self.journal
        if journal.has_begun:
            journal.record(self.finals.estimates(), now)
        coming = [
            fault
            for fault in self.settings.faults
            if fault.kind == "leave" and fault.from_round > journal.round
        ]
        coming += self.epochs.keeper.injector.coming
        notes = [f"the run ended before this fault was due: {fault}" for fault in coming]
        return self.finals.result(self.ending, self.settings.method_reason, notes, self._members.pids)

    def _names(self, agents: Collection[int]) -> str:
        return list_briefly([self._manifest.agents[agent] for agent in sorted(agents)])
