"""The server's state machine. Messages and the time go in; messages to send, events and results come out.

It keeps the membership, and opens one `Solve` after another. It knows nothing of what a method computes.
"""

import math
from collections.abc import Collection, Iterable, KeysView
from typing import Any

from topology_server.common.errors import InputError, ProtocolError
from topology_server.config.faults import Fault, parse_fault, refuse_inexact
from topology_server.config.manifest import Manifest, Settings
from topology_server.coordination import endings
from topology_server.coordination.epochs import ToAgents
from topology_server.coordination.membership import Membership
from topology_server.coordination.solve import Solve
from topology_server.network.graphs import Link
from topology_server.protocol.events import Event, NoticeKind, View
from topology_server.protocol.messages import ROOT_AGENT, AgentMessage, Poll, StateReport, Verdict
from topology_server.protocol.rounds import RoundReport, Waiting
from topology_server.protocol.solves import (
    Absentees,
    AgentSolveMessage,
    Dismissal,
    Final,
    Leave,
    Ready,
    Unable,
)

_LONGEST_TICK = 0.25
_SHORTEST_TICK = 0.005
_FROZEN_SECONDS = 2.0  # between two ticks: the server itself was stopped or starved


class Coordinator:
    """With `repeat`, a solve opens whenever every agent that is present has asked, until all have left.

    If it `is_driven`, whoever started the agents opens each solve, and says who leaves and who joins.
    """

    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        now: float,
        *,
        repeat: bool = False,
        is_driven: bool = False,
        absent: Iterable[int] = (),
    ) -> None:
        self.manifest, self.settings = manifest, settings  # for the next solve
        self.outbox: ToAgents = []
        self.events: list[Event] = []
        self.results: list[dict[str, Any]] = []
        self.over = False
        # In this solve or for the next, each from the round when it took effect.
        self.injected: list[Fault] = []
        self._repeats, self._is_driven, self._is_last = repeat, is_driven, not repeat
        self._members = Membership(len(manifest.agents), absent, now)
        self._solve = Solve(1, manifest, settings, self._members, self.outbox, self.events, None)
        self._last_result: dict[str, Any] | None = None
        self._ticked_at = self._tick_at = now
        self.schedule = self._solve.epochs.schedule  # with nobody absent
        if not (repeat or is_driven):
            self._solve.open(now)
            self._settle(now)

    @property
    def wake_at(self) -> float:
        """When `tick` is next due."""
        paced = self._solve.epochs.sequencer.wake_at
        return paced if paced < self._tick_at else self._tick_at

    @property
    def links(self) -> list[Link]:
        """Those that the agents must keep open. It is the same list until they change."""
        return self._solve.epochs.links

    @property
    def absent(self) -> set[int]:
        return self._members.absent

    @property
    def finishers(self) -> KeysView[int]:
        """The agents that heard the last ending and answered."""
        return self._solve.finals.agents

    def result(self) -> dict[str, Any]:
        assert self._last_result is not None, "no solve has ended"
        return self._last_result

    # The network

    def joined(self, agent: int, pid: int | None, now: float, port: int = 0) -> None:
        """The agent has a new connection."""
        members = self._members
        if members.pids[agent] is not None and agent not in members.absent:
            self._notice("agent_up", agent, "is back", now)
        if agent not in members.away_since:
            self._solve.lost(agent, now)
        members.connect(agent, pid, port, now)
        if agent in members.expired or not self._is_driven:
            self.join(agent, now)
        if self._repeats and members.absent and not self._is_driven:
            self.outbox.append((agent, Absentees(tuple(sorted(members.absent)))))
        self._settle(now)

    def left(self, agent: int, now: float) -> None:
        """The agent's connection has closed."""
        members, solve = self._members, self._solve
        if agent in members.away_since:
            return
        members.disconnect(agent, now)
        if agent not in members.absent and not (self._is_last and solve.ending):
            self._notice("agent_down", agent, "has gone", now)
        solve.lost(agent, now)
        self._settle(now)

    def receive(self, agent: int, message: AgentMessage | AgentSolveMessage, now: float) -> None:
        self._members.spoke_at[agent] = now
        solve = self._solve
        epochs = solve.epochs
        place = epochs.numbering.places.get(agent)
        if isinstance(message, RoundReport):
            if place is not None:
                epochs.sequencer.receive(place, message, now)
        elif isinstance(message, Waiting):
            polled_at = self._members.polled_at.pop(agent, None)
            if agent in self._members.expired:
                self.join(agent, now)
            elif place is not None:
                epochs.sequencer.waiting(place, message, polled_at, now)
        elif isinstance(message, Ready):
            self._on_ready(agent, message, now)
        elif isinstance(message, Leave):
            self.outbox.append((agent, Dismissal()))
            if not (self._is_last and solve.ending):
                self._members.asks.pop(agent, None)
                self.leave(agent, now)
        elif isinstance(message, Final):
            solve.take_final(agent, message)
        elif place is None or not solve.is_open:
            pass
        elif isinstance(message, StateReport):
            epochs.take_report(place, message, now)
            self._tick_at = min(self._tick_at, now + (solve.settings.time_limit or math.inf))
        elif isinstance(message, Verdict):
            solve.take_verdict(message, now)
        elif isinstance(message, Unable) and message.solve == solve.number and solve.ending is None:
            solve.end(endings.unable(self.manifest.agents[agent], message.reason), now)
        self._settle(now)

    def tick(self, now: float) -> None:
        members, solve = self._members, self._solve
        interval = min(_LONGEST_TICK, max(self.settings.deadline / 2, _SHORTEST_TICK))
        if now - self._ticked_at > _FROZEN_SECONDS:
            members.discount(now - self._ticked_at)
        present = solve.epochs.numbering.present
        overdue = {present[place] for place in solve.epochs.sequencer.overdue(now, interval)}
        poll = Poll()
        self.outbox += [(agent, poll) for agent in members.to_poll(overdue, now)]
        if solve.settings.allow_absent:
            self._expire(solve.overstayed(now), "stayed away past its wait", now)
        solve.tick(now)
        self._ticked_at, self._tick_at = now, min(now + interval, solve.wake_at)
        self._settle(now)

    # Solves

    def open(self, now: float, number: int = 1) -> None:
        """Opens the next solve, whose number is at least this."""
        before, members = self._solve, self._members
        if self._is_driven:
            members.asks.clear()
        settings = self.settings.model_copy(update={"faults": (*self.settings.faults, *self.injected)})
        number = max(number, before.number + (before.ending is not None))
        self._solve = Solve(number, self.manifest, settings, members, self.outbox, self.events, before)
        self._solve.journal.is_maximised = self._is_maximised()
        self._solve.open(now)
        self._tick_at = min(self._tick_at, now + (settings.time_limit or math.inf))
        self._settle(now)

    def _settle(self, now: float) -> None:
        """Every call ends here: it passes messages on, and closes and opens solves."""
        solve, members = self._solve, self._members
        solve.epochs.relay(self.outbox)
        if solve.is_open and solve.ending is None:
            return
        if solve.is_over:
            result = self._last_result = solve.close(now)
            self.results.append(result)
            if self._repeats:
                result["solve"] = solve.number
            self.injected = _lasting(self.injected, solve.journal.round)
        if solve.is_open or self.over:
            return
        if self._is_last and solve.ending is not None:
            self.over = True
        elif not self._is_driven and members.want_a_solve():
            self.open(now, max(ready.solve for ready in members.asks.values()))
        elif not self._is_driven and len(members.absent) == len(members.pids):
            self.over = any(pid is not None for pid in members.pids)

    def _on_ready(self, agent: int, ready: Ready, now: float) -> None:
        members, solve = self._members, self._solve
        if any(other >= len(members.pids) for other in ready.absent):
            raise ProtocolError("it named an absent agent that the scenario does not have")
        if self._is_driven and ready.solve != solve.number:
            return  # it was restarted for a solve that has ended since
        if agent in members.expired:
            self.join(agent, now)
        members.asks[agent] = ready
        members.is_under_way |= ready.is_resuming or (ready.solve > 1 and not self._is_driven)
        if members.senses.get(agent) != ready.sense:
            members.senses[agent] = ready.sense
            if len(members.senses) + len(members.absent) >= len(members.pids):
                solve.journal.is_maximised = self._is_maximised()
        for other in ready.absent if self._repeats and not self._is_driven else ():
            if members.pids[other] is None:  # it left before this server started
                self.leave(other, now)
        if not solve.is_open:
            return
        if solve.is_finishing:
            if self._is_last or self._is_driven or (ready.is_resuming and ready.solve == solve.number):
                solve.tell_ending(agent)
        elif solve.concerns(agent):
            solve.try_to_run(now)
        elif (
            agent not in members.absent
            and not self._is_driven
            and (self._is_last or not solve.journal.has_begun)
        ):
            solve.excluded.discard(agent)
            solve.regroup(now)

    def _is_maximised(self) -> bool:
        """Whether every cost that is not 0 is one to maximise. Owners may have edited theirs since the split."""
        senses = set(self._members.senses.values())
        if len(self._members.senses) < len(self.manifest.agents):
            senses.add(-1 if self.manifest.maximize else 1)
        return -1 in senses and 1 not in senses

    # Membership

    def leave(self, agent: int, now: float) -> None:
        if agent not in self._members.left:
            self._members.left.add(agent)
            self._notice("left", agent, "has left", now)
            self._announce(now)

    def join(self, agent: int, now: float) -> None:
        members = self._members
        if agent in members.left or agent in members.expired:
            members.left.discard(agent)
            members.expired.discard(agent)
            self._notice("joined", agent, "has joined", now)
            self._announce(now)

    def write_off(self, agents: Collection[int], cause: str, now: float) -> None:
        """Whoever started these agents knows that they will not be back, so no solve need wait."""
        if self.settings.allow_absent:
            self._expire(set(agents) - self._members.absent, cause, now)
        self._members.written_off.update(dict.fromkeys(agents, cause))
        if self._solve.is_open and any(map(self._solve.concerns, agents)):
            self._solve.try_to_run(now)
        self._settle(now)

    def _expire(self, agents: set[int], cause: str, now: float) -> None:
        for agent in sorted(agents):
            self._notice("left", agent, f"is taken to have left: {cause}", now)
        if agents:
            self._members.expired |= agents
            self._announce(now)

    def _announce(self, now: float) -> None:
        if self._repeats and not self._is_driven:
            news = Absentees(tuple(sorted(self._members.absent)))
            self.outbox += [(agent, news) for agent in self._members.connected]
        self._solve.regroup(now)
        self._solve.epochs.relay(self.outbox)

    def _notice(self, kind: NoticeKind, agent: int, text: str, now: float) -> None:
        self._solve.journal.notice(kind, f"agent {self.manifest.agents[agent]} {text}", now)

    # The operator

    def interrupt(self, now: float) -> None:
        """Ends the solve that is open."""
        if self._solve.is_open:
            self._solve.interrupt(now)
            self._settle(now)

    def time_out(self, now: float) -> bool:
        """The time limit has passed by another clock than ours. Returns False if the rounds have yet to begin."""
        if (solve := self._solve).journal.has_begun and solve.ending is None:
            solve.end(endings.time_limit(solve.settings, ""), now, True)
            self._settle(now)
        return solve.journal.has_begun

    def stop(self, now: float) -> None:
        """Ends the solve that is open, and opens no other."""
        self._is_last = True
        self.over = not self._solve.is_open
        self.interrupt(now)

    def inject(self, spec: str, now: float) -> str:
        fault, solve = parse_fault(spec, self.manifest.agents), self._solve
        if self._is_last and solve.ending is not None:
            raise InputError(f"the run has already ended {solve.ending.status}")
        if not solve.is_open or solve.ending is not None:
            if self.settings.method == "newton":
                refuse_inexact([fault])
            self.injected.append(fault)
            return f"from the next solve: {fault}"
        round = solve.epochs.keeper.next_round
        if fault.until_round is not None and fault.until_round <= round:
            raise InputError(f"fault '{fault}': the run is already at round {round}")
        fault = fault.model_copy(update={"from_round": max(fault.from_round, round)})
        said = solve.inject(fault, now)
        self.injected.append(fault)
        self._settle(now)
        return said

    def set_pace(self, rounds_per_second: float | None, now: float) -> None:
        self._solve.epochs.sequencer.pace = rounds_per_second
        self.tick(now)

    def hold(self, held: bool, now: float) -> None:
        self._solve.epochs.sequencer.held_from = 0 if held else math.inf
        self.tick(now)

    def single_step(self, now: float) -> None:
        self._solve.epochs.sequencer.single_step()
        self.tick(now)

    def view(self) -> View:
        solve = self._solve
        epochs, journal, ending = solve.epochs, solve.journal, solve.ending
        epochs.keeper.is_watched = True
        if ending is not None:
            state = "ended" if self._is_last or self.over else "idle"
        elif epochs.is_running:
            state = "running" if epochs.sequencer.held_from == math.inf else "held"
        else:
            state = "waiting"
        absent = set(solve.absent)
        if not (solve.is_open or self._is_last):  # between solves, those out by a `leave` fault stay out
            absent = (absent - solve.excluded) | self.absent
        return View(
            round=journal.round,
            seconds=journal.seconds(self._ticked_at),
            sent=journal.sent,
            lost=journal.lost,
            state=state,  # type: ignore[arg-type]
            agents=self._members.states(absent, self._ticked_at),
            links=epochs.link_views(),
            faults=solve.fault_specs(),
            pace=epochs.sequencer.pace,
            status=ending.status if ending else None,
            message=ending.message if ending else None,
            solve=solve.number,
            root=epochs.numbering.present[ROOT_AGENT],
        )


def _lasting(injected: list[Fault], rounds: int) -> list[Fault]:
    """What carries over from a solve of so many rounds: faults that have no end, until all are healed."""
    lasting: list[Fault] = []
    for fault in injected:
        if fault.kind == "heal" and fault.links is None:
            lasting.clear()
        if fault.from_round <= rounds and fault.until_round is None and not fault.hits_process:
            lasting.append(fault.model_copy(update={"from_round": 0}))
    return lasting
