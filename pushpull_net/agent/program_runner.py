"""Runs a method's program for one epoch: from each phase that it yields to the server's request and back."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pushpull_net.agent.exchanges.base import Exchange, Question, pack
from pushpull_net.agent.exchanges.broadcast import BroadcastExchange
from pushpull_net.agent.exchanges.iterate import IterateExchange, TwoWayExchange
from pushpull_net.agent.exchanges.reduce import ReduceExchange
from pushpull_net.agent.rounds import PeerOutbox, RoundRunner
from pushpull_net.methods.base.program import (
    AllReduceMin,
    Broadcast,
    Commit,
    Ending,
    Iterate,
    MixingRate,
    Phase,
    Program,
    Publish,
    Reduce,
    Residuals,
    Solver,
)
from pushpull_net.model.oracle.linear import Indices
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import finite_or_none
from topology_server.protocol.messages import ROOT_AGENT, SAMPLED_ENTRIES, AgentMessage, ServerMessage
from topology_server.protocol.rounds import (
    Done,
    Figures,
    GiveUp,
    Heard,
    NextPhase,
    PeerMessage,
    Plan,
    Probe,
    Proceed,
    Reading,
    Request,
    Rounds,
    Route,
    Sampling,
    SendProbe,
    Share,
)


class Host(Protocol):
    """The agent that the program runs in."""

    problem: Problem
    to_server: list[AgentMessage]
    to_peers: PeerOutbox

    def commit(self) -> None:
        """The program has yielded `Commit`."""

    def sampled(self, round: int, is_iterating: bool) -> None:
        """The server is being sent this round's estimates."""


class ProgramRunner(RoundRunner):
    """With no `on_end`, or no program, the agent holds its point once the program has returned.

    An agent that has a phase's answer runs on to the next phase, and asks for that in its report. In a reduce, all
    but the root have their answer from the start. An agent keeps the old phase's exchange until the server moves
    on, since it may yet have to repeat a lost share. For the same reason its ending, or its failure, waits until
    the server asks for it.
    """

    def __init__(
        self,
        host: Host,
        solver: Solver,
        program: Program[Ending | None] | None,
        on_end: Callable[[Ending, Reading | None], None] | None,
        epoch: int,
        round: int,
    ) -> None:
        super().__init__(epoch, round, host.to_peers)
        self.has_work = False  # whether `work` is due, once the messages for peers have left
        self._host, self._solver, self._program, self._on_end = host, solver, program, on_end
        self._sample: Sampling = "nothing"
        self._may_run_on = False
        self._held_report: Done | None = None
        self._published: Reading | None = None
        self._ending: Ending | Exception | None = None
        self._has_told_positions = False
        self._asked = -1  # the phase at which the program stands
        self._unsent: tuple[NextPhase, ...] = ()  # what the root asked for in the middle of a batch

    def start(self) -> None:
        self._host.to_server.append(Request(self.epoch, self._run_on(None)))

    def from_server(self, message: ServerMessage) -> None:
        if isinstance(message, Rounds):
            self._sample, self._may_run_on = message.sample, False
            plans, start = message.plans, message.round
            self._report(self.begin(message, enumerate(plans, start), start + len(plans)))
        elif isinstance(message, Route):
            self._sample, self._may_run_on = "nothing", message.is_last
            self._report(self.begin(message, self._plans_of(message), message.end))
        elif isinstance(message, Proceed):
            self._proceed(message)
        elif isinstance(message, GiveUp):
            self._report(self.give_up(message))
        elif isinstance(message, SendProbe):
            self._host.to_peers.append((message.target, Probe(message.stamp), message.delay))

    def from_peer(self, sender: int, message: PeerMessage) -> None:
        if isinstance(message, Share):
            self._report(self.receive(sender, message))
        elif isinstance(message, Probe):
            self._host.to_server.append(Heard(self.epoch, sender, message.stamp))
        else:
            self.is_receiving = True

    def work(self) -> None:
        report, self._held_report, self.has_work = self._held_report, None, False
        if report is not None:
            report.next += self._run_on(self.exchange.answer(()))
            self._host.to_server.append(report)

    def _plans_of(self, route: Route) -> Iterator[tuple[int, Plan]]:
        """At the turn the root goes from its sums to its broadcast. If it cannot, empty shares free the others."""
        turn = route.end if route.turn is None else route.turn
        yield from (step for step in route.plans if step[0] < turn)
        if route.turn is not None:
            if self._can_run_on:
                self.round = turn
                self._unsent = (self._resume(self.exchange.answer(())),)
            self.phase += 1
            sequel = self.exchanges.get(self.phase)
            self.exchange = sequel if isinstance(sequel, BroadcastExchange) else Exchange()
            yield from (step for step in route.plans if step[0] >= turn)

    @property
    def _can_run_on(self) -> bool:
        return self._asked == self.phase and self.exchange.has_answer

    def _report(self, report: Done | None) -> None:
        if report is None:
            return
        report.next, self._unsent = self._unsent, ()
        if self._sample != "nothing" and isinstance(self.exchange, IterateExchange):
            figures = (
                _figures(None, self.exchange.stepper.residuals()) if self._sample == "residuals" else None
            )
            report.reading, self._published = self._read(figures, is_iterating=True), None
        elif self._may_run_on and self._can_run_on:
            self._held_report, self.has_work = report, True
            return
        self._host.to_server.append(report)

    def _proceed(self, order: Proceed) -> None:
        self.enter(order)
        self.round = order.round
        if isinstance(self._ending, Exception):
            raise self._ending
        if self._ending is not None and self._on_end is not None:
            self._on_end(self._ending, self._published)
        else:
            self._host.to_server.append(Request(self.epoch, self._run_on(self.exchange.answer(order.values))))

    def _run_on(self, answer: Any) -> tuple[NextPhase, ...]:
        wanted = self._resume(answer)
        if wanted.kind == "reduce" and self._host.problem.index != ROOT_AGENT:
            return wanted, self._resume(None)
        return (wanted,)

    def _resume(self, answer: Any) -> NextPhase:
        """Runs the method up to the next phase that involves others."""
        exchange, reading, positions = Exchange(), None, None
        if self.after_round is not None:
            self.after_round(self.round)
        try:
            while self._program is not None:
                phase, answer = self._program.send(answer), None
                if isinstance(phase, Publish):
                    reading = self._published = self._read(_figures(phase.objective, phase.residuals))
                elif isinstance(phase, Commit):
                    self._host.commit()
                else:
                    exchange = exchange_for(phase, self._host.problem)
                    break
        except StopIteration as stop:
            self._program, self._ending = None, stop.value if self._on_end else None
        except Exception as error:
            self._ending = error
        if self._ending is not None:
            exchange = Question("end")
        elif exchange.kind == "broadcast" and any(exchange.terms) and not self._has_told_positions:
            self._has_told_positions, positions = True, self._host.problem.positions.astype("<i8").tobytes()
        self._asked += 1
        self.exchanges[self._asked] = exchange
        return NextPhase(exchange.kind, exchange.terms, reading, positions)

    def _read(self, figures: Figures | None, is_iterating: bool = False) -> Reading:
        self._host.sampled(self.round, is_iterating)
        own = np.concatenate(
            (self._solver.point[: self._host.problem.shared_size], self._solver.multipliers, [np.nan])
        )
        return Reading(pack(own[self._sampled_entries]), figures)

    @cached_property
    def _sampled_entries(self) -> Indices:
        """For each position that a reading shows, its place among this agent's positions, or -1."""
        problem = self._host.problem
        shared = int(problem.block_starts[len(problem.shared)]) if problem.coupled else problem.width
        shown = np.r_[: min(shared, SAMPLED_ENTRIES), shared : min(problem.width, shared + SAMPLED_ENTRIES)]
        places = problem.positions.searchsorted(shown)
        return np.where(np.append(problem.positions, -1)[places] == shown, places, -1)


def exchange_for(phase: Phase, problem: Problem) -> Exchange:
    if isinstance(phase, Reduce):
        return ReduceExchange(phase, len(problem.agents), problem.index == ROOT_AGENT)
    if isinstance(phase, Broadcast):
        return BroadcastExchange(phase, problem.positions, problem.width, problem.index == ROOT_AGENT)
    if isinstance(phase, AllReduceMin):
        return Question("min", phase.values)
    if isinstance(phase, Iterate):
        return IterateExchange(phase) if phase.weights == "push-pull" else TwoWayExchange(phase)
    if isinstance(phase, MixingRate):
        return Question("mixing-rate")
    raise TypeError(f"a method yielded {phase!r}, which is not a phase")


def _figures(objective: float | None, residuals: Residuals | None) -> Figures:
    return Figures(*map(finite_or_none, (objective, *(residuals or ()))))
