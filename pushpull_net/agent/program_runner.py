"""Runs a method's program for one epoch: from each phase that it yields to the server's request and back."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pushpull_net.agent.exchanges.base import INTEGER, Computation, Exchange, Question, pack
from pushpull_net.agent.exchanges.broadcast import BroadcastExchange, addresses_of
from pushpull_net.agent.exchanges.iterate import IterateExchange, TwoWayExchange
from pushpull_net.agent.exchanges.job import ComputeJob
from pushpull_net.agent.exchanges.reduce import ReduceExchange
from pushpull_net.agent.outbox import Outbox
from pushpull_net.agent.rounds import AfterRound, RoundRunner
from pushpull_net.methods.base.program import (
    AllReduceMin,
    Broadcast,
    Commit,
    Compute,
    Ending,
    Iterate,
    MixingRate,
    Overhead,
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
from topology_server.common.numbering import Numbering
from topology_server.protocol.masks import PeerKey, PeerPattern
from topology_server.protocol.messages import ROOT_AGENT, SAMPLED_ENTRIES, ServerMessage
from topology_server.protocol.rounds import (
    Announcement,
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

if TYPE_CHECKING:
    from pushpull_net.agent.masking.exchanges import MaskedPhases


class Host(Protocol):
    """The agent that the program runs in."""

    problem: Problem
    numbering: Numbering
    outbox: Outbox

    def commit(self) -> None:
        """The program has yielded `Commit`."""

    def sampled(self, round: int, is_iterating: bool) -> None:
        """The server is being sent this round's estimates."""


class ProgramRunner:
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
        after_round: AfterRound | None,
        epoch: int,
        round: int,
        masked: "MaskedPhases | None",
    ) -> None:
        self.rounds = RoundRunner(epoch, round, host.numbering.present, host.outbox, after_round)
        self._host = host
        self._outbox = host.outbox
        self._solver = solver
        self._program = program
        self._on_end = on_end
        self._masked = masked
        self._sample: Sampling = "nothing"  # The report on the present batch is to carry this.
        self._may_run_on = False  # The present batch ends its phase, unless a share is lost.
        self._held_report: Done | None = None  # It waits for `work`, which adds the next phase to it.
        self._job: ComputeJob | None = None  # The program waits for this.
        self._published: Reading | None = None
        self._ending: Ending | Exception | None = None
        self._has_told_positions = False
        self._is_overhead = False
        self._steps: IterateExchange | None = None  # The last phase of steps had this exchange.
        self._asked = -1  # The program stands at this phase.
        self._unsent: tuple[NextPhase, ...] = ()  # The root asked for this in the middle of a batch.

    def start(self) -> None:
        if self._masked is None:
            self._request(None)
        else:
            wanted = self._ask_for(self._masked.key_exchange())
            self._outbox.to_server.append(Request(self.rounds.epoch, (wanted,)))

    def from_server(self, message: ServerMessage) -> None:
        rounds = self.rounds
        if isinstance(message, Rounds):
            self._sample = message.sample
            self._may_run_on = False
            end = message.round + len(message.plans)
            self._report(rounds.begin(message, enumerate(message.plans, message.round), end))
        elif isinstance(message, Route):
            self._sample = "nothing"
            self._may_run_on = message.is_last
            self._report(rounds.begin(message, self._plans_of(message), message.end))
        elif isinstance(message, Proceed):
            self._proceed(message)
        elif isinstance(message, GiveUp):
            self._report(rounds.give_up(message))
        elif isinstance(message, SendProbe):
            rounds.probe(message)
        elif isinstance(message, PeerKey | PeerPattern) and self._masked is not None:
            self._masked.from_server(message)

    def from_peer(self, sender: int, message: PeerMessage) -> None:
        if isinstance(message, Share):
            self._report(self.rounds.receive(sender, message))
        elif isinstance(message, Probe):
            self._outbox.to_server.append(Heard(self.rounds.epoch, sender, message.stamp))
        else:
            self.rounds.note_arriving()

    def work(self) -> None:
        report = self._held_report
        if report is not None:
            self._held_report = None
            report.next += self._run_on(self.rounds.exchange.answer(()))
            self._outbox.to_server.append(report)

    def take_job(self, job: ComputeJob) -> None:
        if job is not self._job:
            return
        self._job = None
        if job.error is not None:
            raise job.error
        self._request(job.answer)

    def abandon_job(self) -> None:
        if self._job is not None:
            self._job.is_abandoned = True

    def _plans_of(self, route: Route) -> Iterator[tuple[int, Plan]]:
        """At the turn the root goes from its sums to its broadcast. If it cannot, empty shares free the others."""
        if route.turn is None:
            yield from ((round, plan) for round, plan in route.plans if round < route.end)
            return
        yield from ((round, plan) for round, plan in route.plans if round < route.turn)
        if self._can_run_on:
            self.rounds.round = route.turn
            self._unsent = (self._resume(self.rounds.exchange.answer(())),)
        self.rounds.turn_to_broadcast()
        yield from ((round, plan) for round, plan in route.plans if round >= route.turn)

    @property
    def _can_run_on(self) -> bool:
        return self._asked == self.rounds.phase and self.rounds.exchange.has_answer

    def _report(self, report: Done | None) -> None:
        if report is None:
            return
        if self._unsent:
            report.next = self._unsent
            self._unsent = ()
        exchange = self.rounds.exchange
        if self._sample != "nothing" and isinstance(exchange, IterateExchange):
            figures = _figures(None, exchange.stepper.residuals()) if self._sample == "residuals" else None
            report.reading = self._read(figures, is_iterating=True)
            self._published = None
        elif self._may_run_on and self._can_run_on:
            self._held_report = report
            self._outbox.has_work = True
            return
        self._outbox.to_server.append(report)

    def _proceed(self, order: Proceed) -> None:
        self.rounds.enter(order)
        self.rounds.round = order.round
        exchange = self.rounds.exchange
        if isinstance(self._ending, Exception):
            raise self._ending
        if self._ending is not None and self._on_end is not None:
            self._on_end(self._ending, self._published)
        elif exchange.kind == "keys":  # The program has yet to start.
            self._request(None)
        elif isinstance(exchange, Computation) and exchange.function is not None:
            self._job = ComputeJob(exchange.function)
            self._outbox.jobs.append(self._job)
        else:
            self._request(exchange.answer(order.values))

    def _request(self, answer: Any) -> None:
        self._outbox.to_server.append(Request(self.rounds.epoch, self._run_on(answer)))

    def _run_on(self, answer: Any) -> tuple[NextPhase, ...]:
        wanted = self._resume(answer)
        if wanted.kind == "reduce" and self._host.problem.index != ROOT_AGENT:
            return wanted, self._resume(None)
        return (wanted,)

    def _resume(self, answer: Any) -> NextPhase:
        """Runs the method up to the next phase that involves others."""
        exchange = Exchange()
        reading = None
        announcements = []
        self.rounds.tell_round(self.rounds.round)
        try:
            while self._program is not None:
                phase = self._program.send(answer)
                answer = None
                if isinstance(phase, Publish):
                    reading = self._read(_figures(phase.objective, phase.residuals, phase.bound))
                    self._published = reading
                elif isinstance(phase, Commit):
                    self._host.commit()
                elif isinstance(phase, Overhead):
                    self._is_overhead = phase.is_overhead
                elif isinstance(phase, Announcement):
                    announcements.append(phase)
                else:
                    exchange = self._exchange_for(phase)
                    break
        except StopIteration as stop:
            self._program = None
            self._ending = stop.value if self._on_end else None
        except Exception as error:
            self._ending = error
        if self._ending is not None:
            exchange = Question("end")

        wanted = self._ask_for(exchange)
        wanted.reading = reading
        if self._host.problem.index == ROOT_AGENT:
            wanted.announcements = tuple(announcements)
        if wanted.has_table and not self._has_told_positions:
            self._has_told_positions = True
            wanted.positions = addresses_of(self._host.problem).astype(INTEGER).tobytes()
        return wanted

    def _ask_for(self, exchange: Exchange) -> NextPhase:
        self._asked += 1
        self.rounds.exchanges[self._asked] = exchange
        return NextPhase(
            exchange.kind, exchange.terms, is_overhead=self._is_overhead, mask_terms=exchange.mask_terms
        )

    def _exchange_for(self, phase: Phase) -> Exchange:
        if self._masked is not None:
            return self._masked.exchange_for(phase, number=self._asked + 1)
        if not isinstance(phase, Iterate):
            return _routed_or_question(phase, self._host.problem)
        if phase.resumes and self._steps is not None:
            self._steps.take_limits(phase)
        elif phase.weights == "push-pull":
            self._steps = IterateExchange(phase)
        else:
            self._steps = TwoWayExchange(phase)
        return self._steps

    def _read(self, figures: Figures | None, is_iterating: bool = False) -> Reading:
        self._host.sampled(self.rounds.round, is_iterating)
        shared = self._solver.point[: self._host.problem.shared_size]
        own = np.concatenate((shared, self._solver.multipliers, [np.nan]))  # The index -1 gives NaN.
        return Reading(pack(own[self._sampled_entries]), figures)

    @cached_property
    def _sampled_entries(self) -> Indices:
        """For each position that a reading shows, its place among this agent's positions, or -1."""
        problem = self._host.problem
        shared = int(problem.block_starts[len(problem.shared)]) if problem.coupled else problem.width
        shown = np.r_[: min(shared, SAMPLED_ENTRIES), shared : min(problem.width, shared + SAMPLED_ENTRIES)]
        places = problem.positions.searchsorted(shown)
        return np.where(np.append(problem.positions, -1)[places] == shown, places, -1)


def _routed_or_question(phase: Phase, problem: Problem) -> Exchange:
    if isinstance(phase, Reduce):
        return ReduceExchange(phase, len(problem.agents), problem.index == ROOT_AGENT)
    if isinstance(phase, Broadcast):
        return BroadcastExchange(phase, problem)
    if isinstance(phase, AllReduceMin):
        return Question("min", phase.values)
    if isinstance(phase, Compute):
        return Computation(phase)
    if isinstance(phase, MixingRate):
        return Question("mixing-rate")
    raise TypeError(f"a method yielded {phase!r}, which is not a phase")


def _figures(objective: float | None, residuals: Residuals | None, bound: float | None = None) -> Figures:
    known = map(finite_or_none, (objective, *(residuals or ())))
    return replace(Figures(*known), bound=finite_or_none(bound))
