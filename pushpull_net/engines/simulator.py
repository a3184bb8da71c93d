"""Drives the same state machines as TCP does, in one process and in virtual time. A seed replays exactly."""

import heapq
import itertools
import math
import os
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pushpull_net.agent.core import Agent
from pushpull_net.agent.last_point import LastPoint, with_private
from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.recorder import Recorder, Recording
from pushpull_net.model.scenario import Scenario
from topology_server.config.manifest import Settings
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Driven
from topology_server.protocol.events import Observer
from topology_server.protocol.messages import Finish, ProcessFault

SERVER = -1
Delivery = tuple[int, int, Any]  # (sender, receiver, message)

_SECONDS_A_MESSAGE = 1e-6


class Simulation:
    """With `repeat`, `run` may be called again, after any `update`, `leave` and `join`."""

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        observer: Observer | None = None,
        *,
        on_sample: Callable[..., None] = lambda *_, **__: None,
        wants_samples: bool = False,
        record: Recording | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        allow_code: bool = False,
        repeat: bool = False,
    ) -> None:
        self.now = 0.0
        self.is_interrupted = False
        self.coordinator = Coordinator(scenario.manifest, settings, Driven(repeat), self.now)
        self.tap: Callable[[int, int, Any], None] | None = None  # sees each message as it is sent
        self._parts = list(scenario.parts.values())
        self._observer = observer
        self._repeats = repeat
        self._on_sample = on_sample
        self._wants_samples = wants_samples
        self._record = record
        self._participant = partial(
            Participant, method=settings.method, repeats=True, allow_code=allow_code, checkpoint=checkpoint
        )
        self._queue: deque[Delivery] = deque()
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._frozen: dict[int, list[Delivery]] = {}
        self._restarting: set[int] = set()
        self._number = 0
        self._deadline = math.inf  # It is the solve's time limit, in real time.
        self._left: set[int] = set()
        self._points: dict[int, LastPoint] = {}
        self._living: dict[int, Participant] = {}
        self._effects: dict[int, HostEffects] = {}
        for index in range(len(self._parts)):
            self._start_agent(index)

    @property
    def agents(self) -> dict[int, Agent]:
        """The state machines of the agents that are alive, once they have been told of a solve."""
        return {index: one.agent for index, one in self._living.items() if one.agent is not None}

    def run(self, settings: Settings | None = None) -> dict[str, Any]:
        """One solve. A time limit holds in real time too, since that is what the caller waits for."""
        began = time.perf_counter()
        settings = self.coordinator.settings = settings or self.coordinator.settings
        self._deadline = began + (settings.time_limit or math.inf)
        self._number += 1
        self._points.clear()
        self.coordinator.open(self.now, self._number)
        for index, participant in self._living.items():
            participant.ask(self._number)
            self._drain_agent(index, participant)
        self._drain_server()
        with np.errstate(all="ignore"):
            while not self.coordinator.results:
                is_late = self._deadline < math.inf and time.perf_counter() >= self._deadline
                if is_late and self.coordinator.time_out(self.now):
                    self._deadline = math.inf
                self._step()
        result = self.coordinator.results.pop()
        for index in self._points.keys() & self.coordinator.finishers:
            name = self._parts[index].agent
            result["agents"][name] = with_private(result["agents"][name], self._points[index].private_entry())
        return {**result, "seconds": time.perf_counter() - began, "virtual_seconds": result["seconds"]}

    def update(self, scenario: Scenario) -> None:
        """If it raises InputError, nothing has changed."""
        parts = list(scenario.parts.values())
        changed = [index for index in self._living if parts[index] is not self._parts[index]]
        try:
            for index in changed:
                self._living[index].stage(parts[index])
        except Exception:
            for index in changed:
                self._living[index].stage(self._parts[index])
            raise
        self._parts = parts
        self.coordinator.manifest = scenario.manifest

    def leave(self, agent: int) -> None:
        self._left.add(agent)
        self.coordinator.leave(agent, self.now)

    def join(self, agent: int) -> None:
        self._left.discard(agent)
        if agent not in self._living and agent not in self._restarting:
            self._start_agent(agent)
        self.coordinator.join(agent, self.now)

    def interrupt(self) -> None:
        """Safe to call from a signal handler or another thread."""
        self.is_interrupted = True

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (self.now + seconds, next(self._order), action))

    def restart_server(self) -> None:
        """Replaces the coordinator by one that knows only who has left. Agents that have finished ask again."""
        self._discard_messages(SERVER)
        old = self.coordinator
        self.coordinator = Coordinator(
            old.manifest, old.settings, Driven(self._repeats), self.now, self._left
        )
        self.coordinator.open(self.now, self._number)
        for index, participant in self._living.items():
            self.coordinator.joined(index, os.getpid(), self.now)
            if participant.is_asking:
                participant.repeat_request()
            else:
                participant.ask(self._number)
            self._drain_agent(index, participant)

    def _step(self) -> None:
        coordinator = self.coordinator
        timers = self._timers
        if self.is_interrupted:
            self.is_interrupted = False
            coordinator.interrupt(self.now)
        elif timers and timers[0][0] <= self.now:
            heapq.heappop(timers)[2]()
            coordinator = self.coordinator
        elif (wake_at := coordinator.wake_at) <= self.now:
            coordinator.tick(self.now)
        elif self._queue:
            self.now += _SECONDS_A_MESSAGE
            self._deliver(*self._queue.popleft())
        elif not (coordinator.outbox or coordinator.results):
            self.now = min(wake_at, timers[0][0]) if timers else wake_at
        if coordinator.outbox or coordinator.events:
            self._drain_server()

    def _drain_server(self) -> None:
        outbox = self.coordinator.outbox
        events = self.coordinator.events
        for agent, message in outbox:
            self._post(SERVER, agent, message)
        outbox.clear()
        if self._observer is not None:
            for event in events:
                self._observer(event)
        events.clear()

    def _post(self, sender: int, receiver: int, message: Any) -> None:
        if self.tap is not None:
            self.tap(sender, receiver, message)
        self._queue.append((sender, receiver, message))

    def _deliver(self, sender: int, receiver: int, message: Any) -> None:
        if receiver == SERVER:
            self.coordinator.receive(sender, message, self.now)
        elif receiver in self._frozen:
            self._frozen[receiver].append((sender, receiver, message))
        elif (participant := self._living.get(receiver)) is not None:
            if sender != SERVER:
                participant.from_peer(sender, message)
            elif isinstance(message, ProcessFault):
                return self._inflict(receiver, message)
            else:
                participant.from_server(message)
            self._drain_agent(receiver, participant)
            while participant.outbox.has_work:
                participant.work()
                self._drain_agent(receiver, participant)
            while participant.outbox.jobs:
                job = participant.outbox.jobs.pop()
                job.run(self._is_overdue)
                participant.take_job(job)
                self._drain_agent(receiver, participant)
        return None

    def _is_overdue(self) -> bool:
        return self.is_interrupted or time.perf_counter() >= self._deadline

    def _drain_agent(self, index: int, participant: Participant) -> None:
        outbox = participant.outbox
        if outbox.to_host:
            self._effects[index].carry_out(outbox)
        for target, share, delay in outbox.to_peers:
            if delay:
                self.after(delay, partial(self._post, index, target, share))
            else:
                self._post(index, target, share)
        outbox.to_peers.clear()
        for report in outbox.to_server:
            self._post(index, SERVER, report)
        outbox.to_server.clear()

    def _start_agent(self, index: int) -> None:
        def keep(_: Finish, point: LastPoint) -> None:
            self._points[index] = point

        self._effects[index] = HostEffects(keep)
        tell = partial(self._on_sample, index)
        self._living[index] = self._participant(
            self._parts[index],
            on_sample=tell if self._wants_samples else None,
            recorder=None
            if self._record is None
            else Recorder(self._record, partial(tell, is_recorded=True)),
        )
        self.coordinator.joined(index, os.getpid(), self.now)

    def _restart_agent(self, index: int) -> None:
        self._restarting.remove(index)
        self._start_agent(index)
        self._living[index].ask(self._number)
        self._drain_agent(index, self._living[index])

    def _inflict(self, index: int, fault: ProcessFault) -> None:
        if fault.kind == "pause":
            self._frozen[index] = []
            self.after(
                fault.seconds or 0.0, lambda: self._queue.extendleft(reversed(self._frozen.pop(index)))
            )
            return
        del self._living[index]
        self._discard_messages(index)
        self.coordinator.left(index, self.now)
        if fault.seconds is not None:
            self._restarting.add(index)
            self.after(fault.seconds, partial(self._restart_agent, index))

    def _discard_messages(self, party: int) -> None:
        """Its connections break, with whatever was on its way over them."""
        for waiting in (self._queue, *self._frozen.values()):
            kept = [delivery for delivery in waiting if party not in delivery[:2]]
            waiting.clear()
            waiting.extend(kept)
