"""Checks, before every batch of rounds of a simulation, that each share is counted exactly once."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from pushpull_net.agent.core import Agent
from pushpull_net.agent.exchanges.iterate import IterateExchange
from pushpull_net.agent.exchanges.reduce import PartialSum, ReduceExchange
from pushpull_net.agent.masking.exchanges import MaskedReduce
from pushpull_net.engines.simulator import SERVER
from pushpull_net.methods.base.program import Sparse
from topology_server.coordination.coordinator import Coordinator
from topology_server.protocol.messages import Begin, Halt
from topology_server.protocol.rounds import Done, Proceed, Rounds, Route

_TOLERANCE, _ROUNDING = 1e-7, 1e-13
_DIGIT_BASE = 2**32  # A masked integer is a row of digits in this base, the lowest first.


class BrokenInvariant(Exception):
    pass


class Watched(Protocol):
    coordinator: Coordinator
    agents: Mapping[int, Agent]  # These are the agents that are alive and have been told of a solve.


class InvariantWatch:
    """A simulation's `tap`: the shares held, with those that are stale or lost, add up to what they track.

    A lost share counts only until its sender's next order, which must give it back. Noise and quantisation change
    the shares, so steps are not checked for the rest of an epoch that they have touched.

    A masked reduce must add up exactly, modulo R. No agent has masked its terms before the first batch, so such a
    reduce is checked once more when the server has gone on from it.
    """

    def __init__(self, simulation: Watched) -> None:
        self.checks = 0
        self._simulation = simulation
        self._lost: dict[int, list[tuple[int, int]]] = {}  # by sender: (round, target)
        self._checked: tuple[int, int] | None = None
        self._last_phase: int | None = (
            None  # The last batch began in this phase, and no later one has been ordered.
        )
        self._is_distorted = False
        self._epoch, self._present = -1, set[int]()  # an agent that has left stays in an older epoch
        self._largest = 0.0  # of the shares in this epoch, whose rounding errors stay in the sums

    def __call__(self, sender: int, receiver: int, message: Any) -> None:
        if isinstance(message, Halt):
            self._epoch = -1  # A restarted server may use an epoch's number again, if nobody heard it begin.
        elif isinstance(message, Begin):
            self._lost, self._checked, self._is_distorted = {}, None, False
            self._last_phase = None
            self._present = {receiver} | (self._present if message.epoch == self._epoch else set())
            self._epoch, self._largest = message.epoch, 0.0
        elif isinstance(message, Done) and message.epoch == self._epoch:
            for round, source in message.missed:
                self._lost.setdefault(source, []).append((round, self._index(sender)))
        elif sender == SERVER and isinstance(message, Rounds | Route | Proceed):
            if self._last_phase is not None and message.phase > self._last_phase:
                self._check_masked(self._last_phase, lost={})
                self._last_phase = None
            if not isinstance(message, Proceed):
                batch = (message.phase, message.round if isinstance(message, Rounds) else message.end)
                if batch != self._checked:
                    self._checked = batch
                    self._last_phase = message.phase
                    self._check(*batch)
                    self._check_masked(message.phase, self._lost)
            for plan in message.plans if isinstance(message, Rounds) else ():
                for _, fault in plan.faults.impaired if plan.faults else ():
                    self._is_distorted |= fault != type(fault)(fault.age)
            self._lost.pop(self._index(receiver), None)

    def _index(self, party: int) -> int:
        """Its number among the agents that are present."""
        agent = self._simulation.agents.get(party)
        return -1 if agent is None else agent.problem.index

    def _runners(self) -> dict[int, Any]:
        """There are none if an agent has left the epoch with its shares, and the server has yet to hear of it."""
        agents = [agent for party, agent in self._simulation.agents.items() if party in self._present]
        runners = {agent.problem.index: agent.runner.rounds for agent in agents if agent.runner is not None}
        return runners if len(runners) == len(self._present) else {}

    def _check(self, phase: int, round: int) -> None:
        held, tracked = [], []
        for index, runner in self._runners().items():
            exchange = runner.exchanges.get(phase)
            missed = self._lost.get(index, ()) if runner.phase >= phase else ()
            lost = [payload for share in missed if (payload := runner.sent(*share))]
            if isinstance(exchange, IterateExchange) and not self._is_distorted:
                method = exchange.method
                stale = [payload for arrivals in exchange.impairer.held.values() for _, payload in arrivals]
                held += [
                    method.shares,
                    *(np.frombuffer(one)[len(method.estimates) :] for one in lost + stale),
                ]
                tracked.append(method.tracked())
            elif isinstance(exchange, ReduceExchange) and not isinstance(exchange, MaskedReduce):
                for one in self._partial_sums(exchange, lost):
                    held.append(np.append(one.dense[: exchange.summed], one.agents))
                tracked.append(np.append(exchange.own.dense[: exchange.summed], exchange.own.agents))
        if tracked and tracked[0] is not None:
            self.checks += 1
            size = np.sum(np.abs(tracked), 0) + np.sum(np.abs(held), 0)
            self._largest = size.max(initial=self._largest)
            allowed = _TOLERANCE * (1 + size) + _ROUNDING * self._largest
            off = np.abs(np.sum(held, 0) - np.sum(tracked, 0))
            if not (off <= allowed).all():
                raise BrokenInvariant(f"at round {round}, the shares are off by {off.max():.1e}")

    def _partial_sums(self, exchange: ReduceExchange, lost: Sequence[bytes]) -> list[PartialSum]:
        """Those that the agent holds, and those that it will be given back."""
        if self._simulation.coordinator.settings.repair or any(exchange.terms):
            return [*exchange.held, *map(exchange.unpack, lost)]
        return exchange.held

    def _check_masked(self, phase: int, lost: Mapping[int, Sequence[tuple[int, int]]]) -> None:
        held: list[PartialSum] = []
        tracked: list[PartialSum] = []
        for index, runner in self._runners().items():
            exchange = runner.exchanges.get(phase)
            # An agent that has not been told of the phase has masked nothing yet, and holds nothing.
            if isinstance(exchange, MaskedReduce) and runner.phase >= phase:
                payloads = [payload for share in lost.get(index, ()) if (payload := runner.sent(*share))]
                held += self._partial_sums(exchange, payloads)
                tracked.append(exchange.own)
        if tracked:
            self.checks += 1
            if difference := _masked_difference(held, tracked):
                raise BrokenInvariant(f"in phase {phase}, the masked shares are off in {difference}")


def _masked_difference(held: Sequence[PartialSum], tracked: Sequence[PartialSum]) -> str | None:
    """Names the first thing in which the two sums differ, modulo R."""
    if sum(one.agents for one in held) != sum(one.agents for one in tracked):
        return "their count of agents"
    dense = np.zeros(tracked[0].dense.shape, np.int64)
    for one in held:
        dense += one.dense
    for one in tracked:
        dense -= one.dense
    if not _are_multiples_of_r(dense):
        return "their dense part"
    for part in range(len(tracked[0].sparse)):
        added = [one.sparse[part] for one in held]
        subtracted = [one.sparse[part] for one in tracked]
        if not _are_multiples_of_r(_difference_by_key(added, subtracted)):
            return f"sparse part {part}"
    return None


def _difference_by_key(added: Sequence[Sparse], subtracted: Sequence[Sparse]) -> np.ndarray:
    """A row of digits for each key and column."""
    keys = np.unique(np.concatenate([part.keys for part in (*added, *subtracted)]))
    _, columns, digits = subtracted[0].values.shape
    difference = np.zeros((len(keys), columns, digits), np.int64)
    for part in added:
        difference[keys.searchsorted(part.keys)] += part.values
    for part in subtracted:
        difference[keys.searchsorted(part.keys)] -= part.values
    return difference.reshape(-1, digits)


def _are_multiples_of_r(integers: np.ndarray) -> bool:
    """Each row has digits that are not carried yet. This shares no arithmetic with the product."""
    carry = 0
    for digits in integers.T:
        carry, rest = np.divmod(digits + carry, _DIGIT_BASE)
        if rest.any():
            return False
    return True
