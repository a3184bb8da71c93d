"""Checks, before every batch of rounds of a simulation, that each share is counted exactly once."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from pushpull_net.agent.core import Agent
from pushpull_net.agent.exchanges.iterate import IterateExchange
from pushpull_net.agent.exchanges.reduce import ReduceExchange
from pushpull_net.engines.simulator import SERVER
from topology_server.coordination.coordinator import Coordinator
from topology_server.protocol.messages import Begin, Halt
from topology_server.protocol.rounds import Done, Proceed, Rounds, Route

_TOLERANCE, _ROUNDING = 1e-7, 1e-13


class BrokenInvariant(Exception):
    pass


class Watched(Protocol):
    coordinator: Coordinator
    agents: Mapping[int, Agent]  # These are the agents that are alive and have been told of a solve.


class InvariantWatch:
    """A simulation's `tap`: the shares held, with those that are stale or lost, add up to what they track.

    A lost share counts only until its sender's next order, which must give it back. Noise and quantisation change
    the shares, so steps are not checked for the rest of an epoch that they have touched.
    """

    def __init__(self, simulation: Watched) -> None:
        self.checks = 0
        self._simulation = simulation
        self._lost: dict[int, list[tuple[int, int]]] = {}  # by sender: (round, target)
        self._checked: tuple[int, int] | None = None
        self._is_distorted = False
        self._epoch, self._present = -1, set[int]()  # an agent that has left stays in an older epoch
        self._largest = 0.0  # of the shares in this epoch, whose rounding errors stay in the sums

    def __call__(self, sender: int, receiver: int, message: Any) -> None:
        if isinstance(message, Halt):
            self._epoch = -1  # A restarted server may use an epoch's number again, if nobody heard it begin.
        elif isinstance(message, Begin):
            self._lost, self._checked, self._is_distorted = {}, None, False
            self._present = {receiver} | (self._present if message.epoch == self._epoch else set())
            self._epoch, self._largest = message.epoch, 0.0
        elif isinstance(message, Done) and message.epoch == self._epoch:
            for round, source in message.missed:
                self._lost.setdefault(source, []).append((round, self._index(sender)))
        elif sender == SERVER and isinstance(message, Rounds | Route | Proceed):
            if not isinstance(message, Proceed):
                batch = (message.phase, message.round if isinstance(message, Rounds) else message.end)
                if batch != self._checked:
                    self._checked = batch
                    self._check(*batch)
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
            elif isinstance(exchange, ReduceExchange):
                lost = lost if self._simulation.coordinator.settings.repair or any(exchange.terms) else []
                held += [
                    one.dense[: exchange.summed] for one in (*exchange.held, *map(exchange.unpack, lost))
                ]
                tracked.append(exchange.own.dense[: exchange.summed])
        if tracked and tracked[0] is not None:
            self.checks += 1
            size = np.sum(np.abs(tracked), 0) + np.sum(np.abs(held), 0)
            self._largest = size.max(initial=self._largest)
            allowed = _TOLERANCE * (1 + size) + _ROUNDING * self._largest
            off = np.abs(np.sum(held, 0) - np.sum(tracked, 0))
            if not (off <= allowed).all():
                raise BrokenInvariant(f"at round {round}, the shares are off by {off.max():.1e}")
