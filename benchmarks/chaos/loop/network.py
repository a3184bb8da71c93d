"""Virtual time and connections round the real `Coordinator` and `Participant`s, in place of `Server` and `AgentShell`.

The simulator has one queue, and a crash there is known at once. Here each connection has its own delays, so messages
on different ones overtake each other, and either end of a broken one learns of that in its own time.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from pushpull_net.agent.core import Agent
from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.engines.simulator import SERVER
from topology_server.coordination.coordinator import Coordinator
from topology_server.protocol.events import Observer
from topology_server.protocol.messages import Finish
from topology_server.protocol.solves import Dismissal

Action = Callable[[], object]

LONGEST_DELAY = 0.1  # No message takes longer, so none misses the deadline for a share.
LONGEST_SILENCE = 8.0  # Either end of a broken connection knows within this time.
REDIAL_SECONDS = 0.7  # With a round trip, this stays below the second that a new server allows.
_FAREWELL_SECONDS = 3.0


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._timers: list[tuple[float, int, Action]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Action) -> None:
        heapq.heappush(self._timers, (time, next(self._order), action))

    def after(self, seconds: float, action: Action) -> None:
        self.at(self.now + seconds, action)

    def step(self) -> None:
        time, _, action = heapq.heappop(self._timers)
        self.now = max(self.now, time)
        action()


class Stream:
    """One direction of a connection. What it delivers, it delivers in order."""

    def __init__(self, clock: Clock, rng: random.Random) -> None:
        self._clock = clock
        self._rng = rng
        self._longest_delay = LONGEST_DELAY * 10 ** rng.uniform(-3, 0)
        self._last_arrival = 0.0
        self._cut_at = math.inf

    def send(self, deliver: Action) -> None:
        arrival = max(self._last_arrival, self._clock.now + self._delay())
        self._last_arrival = arrival
        self._clock.at(arrival, lambda: arrival <= self._cut_at and deliver())

    def cut(self) -> None:
        """Some of what is on its way still arrives."""
        self._cut_at = min(self._cut_at, self._clock.now + self._delay())

    def _delay(self) -> float:
        return self._longest_delay * self._rng.random()


class Connection:
    def __init__(self, shell: "VirtualShell", clock: Clock, rng: random.Random) -> None:
        self.shell = shell
        self.to_server = Stream(clock, rng)
        self.to_agent = Stream(clock, rng)
        self.is_cut = False


class Witness(Protocol):
    """It is told what happens at the server. `received` comes before the coordinator acts."""

    def connected(self, shell: "VirtualShell") -> None: ...
    def disconnected(self, agent: int) -> None: ...
    def received(self, shell: "VirtualShell", message: Any) -> None: ...
    def sent(self, agent: int, message: Any) -> None: ...
    def delivered(self, shell: "VirtualShell", message: Any) -> None: ...
    def ended(self, result: dict[str, Any]) -> None: ...
    def ticked(self) -> None: ...


class VirtualServer:
    """`tap` sees each message as it is sent, as a `Simulation`'s does."""

    def __init__(self, clock: Clock, rng: random.Random, witness: Witness, observer: Observer) -> None:
        self.clock = clock
        self.rng = rng
        self.witness = witness
        self.coordinator: Coordinator | None = None  # It is None while the server is down.
        self.shells: dict[int, VirtualShell] = {}  # These are the agents' processes that are alive.
        self.tap: Callable[[int, int, Any], None] = lambda *_: None
        self._observer = observer
        self._connections: dict[int, Connection] = {}
        self._armed_for = math.inf

    @property
    def agents(self) -> dict[int, Agent]:
        return {index: agent for index, shell in self.shells.items() if (agent := shell.participant.agent)}

    def start(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self._armed_for = math.inf
        self._drain()

    def kill(self) -> None:
        self.coordinator = None
        for connection in self._connections.values():
            self.cut(connection)
        self._connections = {}

    def accept(self, connection: Connection) -> None:
        shell = connection.shell
        if shell.index in self._connections:
            self.cut(self._connections[shell.index])
        self._connections[shell.index] = connection
        connection.to_agent.send(partial(shell.post, partial(shell.welcomed, connection)))
        self.witness.connected(shell)
        self.coordinator.joined(shell.index, 1, self.clock.now)
        self._drain()

    def receive(self, connection: Connection, message: Any) -> None:
        shell = connection.shell
        if self._connections.get(shell.index) is connection:
            self.witness.received(shell, message)
            self.coordinator.receive(shell.index, message, self.clock.now)
            self._drain()

    def cut(self, connection: Connection) -> None:
        if connection.is_cut:
            return
        connection.is_cut = True
        connection.to_server.cut()
        connection.to_agent.cut()
        shell = connection.shell
        for notice in (partial(self._lost, connection), partial(shell.post, partial(shell.lost, connection))):
            is_silent = self.rng.random() < 0.3
            self.clock.after(self.rng.uniform(0, LONGEST_SILENCE if is_silent else LONGEST_DELAY), notice)

    def _lost(self, connection: Connection) -> None:
        agent = connection.shell.index
        if self._connections.get(agent) is connection:
            del self._connections[agent]
            self.witness.disconnected(agent)
            self.coordinator.left(agent, self.clock.now)
            self._drain()

    def _tick(self, coordinator: Coordinator, time: float) -> None:
        if coordinator is self.coordinator and time == self._armed_for:
            self._armed_for = math.inf
            coordinator.tick(self.clock.now)
            self._drain()
            self.witness.ticked()

    def _drain(self) -> None:
        coordinator = self.coordinator
        results = coordinator.results
        for event in coordinator.events:
            self._observer(event)
        for agent, message in coordinator.outbox:
            while results and _solve_of(message) > results[0]["solve"]:
                self.witness.ended(results.pop(0))
            if connection := self._connections.get(agent):
                self.witness.sent(agent, message)
                self.tap(SERVER, agent, message)
                shell = connection.shell
                connection.to_agent.send(partial(shell.post, partial(shell.from_server, connection, message)))
        while results:
            self.witness.ended(results.pop(0))
        coordinator.events.clear()
        coordinator.outbox.clear()
        if coordinator.over:
            self.kill()
        elif coordinator.wake_at < self._armed_for:
            self._armed_for = coordinator.wake_at
            self.clock.at(self._armed_for, partial(self._tick, coordinator, self._armed_for))


def _solve_of(message: Any) -> int:
    return message.summary.solve if isinstance(message, Finish) else getattr(message, "solve", 0)


class VirtualShell:
    """One process of an agent. It is both the `shell` and the `thread` of a `HostedAgent`."""

    def __init__(self, server: VirtualServer, server_wait: float) -> None:
        self.connection: Connection | None = None
        self.is_welcomed = False
        self.is_alive = True
        self.offline_until = 0.0  # No dial succeeds before this time.
        self.asked_with: Any = None  # This part has the data of the latest request.
        self._server = server
        self._clock = server.clock
        self._server_wait = server_wait
        self._waiting_since = self._clock.now
        self._is_leaving = False
        self._put_off: list[Action] | None = None  # It is None unless the process is frozen.
        self._links: dict[int, Stream] = {}

    def attach(
        self, participant: Participant, effects: HostEffects, *_: Any, on_admission: Action
    ) -> "VirtualShell":
        """It takes the arguments of `AgentShell`."""
        self.participant = participant
        self.index = participant.part.index
        self._effects = effects
        self._on_admission = on_admission
        self._server.shells[self.index] = self
        self.after(0, self._dial)
        return self

    # The process

    def post(self, action: Action) -> None:
        self._clock.after(0, partial(self._run, action))

    def after(self, seconds: float, action: Action) -> None:
        self._clock.after(seconds, partial(self.post, action))

    @property
    def is_frozen(self) -> bool:
        return self._put_off is not None

    def freeze(self) -> None:
        self._put_off = self._put_off or []

    def thaw(self) -> None:
        put_off = self._put_off or []
        self._put_off = None
        for action in put_off:
            self._run(action)

    def kill(self) -> None:
        if self.is_alive:
            self.is_alive = False
            del self._server.shells[self.index]
            self.hang_up()

    def hang_up(self) -> None:
        if self.connection is not None:
            self._server.cut(self.connection)

    def _run(self, action: Action) -> None:
        if self._put_off is not None:
            self._put_off.append(action)
        elif self.is_alive:
            action()

    # What the owner does

    def ask(self, slot: int | None) -> None:
        self._waiting_since = self._clock.now
        self.participant.ask(slot=slot)
        self.asked_with = self.participant.part
        self._drain()

    def amend(self, slot: int | None) -> bool:
        is_amended = self.participant.amend(slot)
        if is_amended:
            self.asked_with = self.participant.part
        self._drain()
        return is_amended

    def leave(self) -> None:
        self._is_leaving = True
        self.participant.give_up(Finish("interrupted", "It has left."))
        self.participant.leave()
        self._drain()
        self.after(_FAREWELL_SECONDS if self.is_welcomed else 0, self.kill)

    # Messages

    def from_server(self, connection: Connection, message: Any) -> None:
        if connection is not self.connection:
            return
        self._server.witness.delivered(self, message)
        if isinstance(message, Dismissal):
            self.kill()
        else:
            self.participant.from_server(message)
            self._drain()

    def _from_peer(self, sender: int, share: Any) -> None:
        self.participant.from_peer(sender, share)
        self._drain()

    def _work(self) -> None:
        self.participant.work()
        self._drain()

    def _drain(self) -> None:
        outbox = self.participant.outbox
        self._effects.carry_out(outbox)
        for target, share, delay in outbox.to_peers:
            if delay:
                self.after(delay, partial(self._send_share, target, share))
            else:
                self._send_share(target, share)
        for message in outbox.to_server if self.is_welcomed else ():
            self._server.tap(self.index, SERVER, message)
            self.connection.to_server.send(partial(self._server.receive, self.connection, message))
        outbox.to_peers.clear()
        outbox.to_server.clear()
        if outbox.has_work:
            self.post(self._work)

    def _send_share(self, target: int, share: Any) -> None:
        if target not in self._links:
            self._links[target] = Stream(self._clock, self._server.rng)
        if peer := self._server.shells.get(target):
            self._links[target].send(partial(peer.post, partial(peer._from_peer, self.index, share)))

    # Staying in touch with the server

    def _dial(self) -> None:
        now = self._clock.now
        if self._server.coordinator is not None and now >= self.offline_until:
            self.connection = Connection(self, self._clock, self._server.rng)
            self._server.accept(self.connection)
            return
        if now >= self._waiting_since + self._server_wait:
            self.participant.give_up(Finish("disconnected", "It lost the server.", "no_server"))
            self._drain()
        self.after(self._server.rng.uniform(0, REDIAL_SECONDS), self._dial)

    def welcomed(self, connection: Connection) -> None:
        if connection is self.connection:
            self.is_welcomed = True
            self._on_admission()
            self.participant.greet()
            self._drain()

    def lost(self, connection: Connection) -> None:
        assert connection is self.connection
        self.connection = None
        self.is_welcomed = False
        self._waiting_since = self._clock.now
        self.after(0, self.kill if self._is_leaving else self._dial)
