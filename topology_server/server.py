"""The topology server: sockets and a timer around the coordinator."""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any

from topology_server.common.blocks import total_length
from topology_server.common.errors import InputError, ProtocolError
from topology_server.protocol.codec import MOST_TEXT, decoder
from topology_server.protocol.events import EndingAhead, Lineup, Observer, View
from topology_server.protocol.handshake import (
    Join,
    Order,
    Ping,
    Pong,
    Refusal,
    Roster,
    Welcome,
    WrongServer,
    shape_of,
)
from topology_server.protocol.messages import AgentMessage, Message
from topology_server.protocol.solves import AgentSolveMessage
from topology_server.roster import Member
from topology_server.transport.addresses import Address, is_host
from topology_server.transport.connections import Complaints, Listener, is_our_fault
from topology_server.transport.credentials import ADMIN, COMPARE_DIGESTS, Credentials, agent_party
from topology_server.transport.wire import Channel, ignore

if TYPE_CHECKING:
    from topology_server.coordination.coordinator import Coordinator

CLAIM_SECONDS = 3.0  # for a joined agent to show that it lives, when another process claims its name

_decode_greeting = decoder(Join | Order | WrongServer)
_decode_agent = decoder(AgentMessage | AgentSolveMessage | Pong)


class Server:
    """`on_result` gets each solve's result. The coordinator's clock must be `time.monotonic`."""

    def __init__(
        self,
        coordinator: "Coordinator",
        credentials: Credentials,
        observer: Observer = ignore,
        on_result: Callable[[dict[str, Any]], object] = ignore,
    ) -> None:
        self.coordinator = coordinator
        self._credentials = credentials
        self._observer = observer
        self._on_result = on_result
        manifest = coordinator.manifest
        self._names = manifest.agents
        self._shape = shape_of(manifest.agents, total_length(manifest.shared), manifest.width)
        self._links: object = None
        self._targets: list[set[int]] = [set() for _ in self._names]
        self._sources: list[set[int]] = [set() for _ in self._names]
        self._members: dict[int, Member] = {}
        self._senders: list[Callable[[Message], None]] = [ignore for _ in self._names]
        self._claims: dict[int, tuple[Member, asyncio.TimerHandle]] = {}
        self._complaints = Complaints("server")
        self._listener = Listener(credentials, _decode_greeting, self._greet, self._complaints, self._abandon)
        self._timer: asyncio.TimerHandle | None = None
        self._armed_for = math.inf
        self._over = asyncio.Event()
        self._bug: Exception | None = None
        self._relink()

    async def listen(self, host: str, port: int) -> Address:
        """Returns the address that was bound. Raises InputError if it cannot be."""
        return await self._listener.open(Address(host, port), len(self._names))

    async def run(self) -> None:
        """Returns when the run is over, with every connection closed."""
        try:
            self._tick()
            await self._over.wait()
        finally:
            self.close()
        await asyncio.sleep(0)  # the loop closes the sockets on its next turn
        if self._bug is not None:
            raise self._bug

    def close(self) -> None:
        self._over.set()
        self._listener.close()
        if self._timer is not None:
            self._timer.cancel()
        for agent in list(self._claims):
            self._take_claim(agent).channel.close()
        for member in self._members.values():
            member.channel.close()

    def interrupt(self) -> None:
        """Ends the solve that is open, and then the run."""
        if not self._over.is_set():
            self.step(self.coordinator.stop)

    # Controls

    def view(self) -> View:
        return self.coordinator.view()

    def inject(self, spec: str) -> str:
        done = self.coordinator.inject(spec, monotonic())
        self._drain()
        return done

    def cancel(self, id: int) -> str:
        return self.inject(f"cancel id={id}")

    def groups_without(self, agent: str) -> list[list[int]]:
        return self.coordinator.groups_without(agent)

    def set_pace(self, rounds_per_second: float | None) -> None:
        self.step(partial(self.coordinator.set_pace, rounds_per_second))

    def hold(self, held: bool) -> None:
        self.step(partial(self.coordinator.hold, held))

    def single_step(self) -> None:
        self.step(self.coordinator.single_step)

    # Rounds

    def _from_agent(self, agent: int, message: AgentMessage | AgentSolveMessage | Pong) -> None:
        if type(message) is Pong:
            return self._defend(agent)
        coordinator = self.coordinator
        coordinator.receive(agent, message, monotonic())  # type: ignore[arg-type]
        if (
            coordinator.outbox
            or coordinator.events
            or coordinator.results
            or coordinator.wake_at < self._armed_for
        ):
            self._drain()
        return None

    def _drain(self) -> None:
        coordinator = self.coordinator
        senders = self._senders
        if coordinator.links is not self._links:
            self._relink()
        if coordinator.events and any(isinstance(event, EndingAhead) for event in coordinator.events):
            self._report()
        for agent, message in coordinator.outbox:
            senders[agent](message)
        coordinator.outbox.clear()
        if coordinator.events or coordinator.results:
            self._report()
        if coordinator.over:
            self._over.set()
        elif coordinator.wake_at < self._armed_for and not self._over.is_set():
            if self._timer is not None:
                self._timer.cancel()
            self._armed_for = coordinator.wake_at
            # uvloop rounds a shorter delay down to none, and would spin.
            delay = max(self._armed_for - monotonic(), 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._tick)

    def _report(self) -> None:
        coordinator = self.coordinator
        events = coordinator.events.copy()
        results = coordinator.results.copy()
        coordinator.events.clear()
        coordinator.results.clear()
        for event in events:
            # A solve that opens in the same breath must not come before the last one's result.
            if results and isinstance(event, Lineup) and event.solve > results[0].get("solve", math.inf):
                self._on_result(results.pop(0))
            self._observer(event)
        for result in results:
            self._on_result(result)

    def _relink(self) -> None:
        """Has the agents dial the links that are new, and close those that are gone."""
        members = self._members
        before = self._targets
        self._targets = [set() for _ in self._names]
        self._sources = [set() for _ in self._names]
        self._links = self.coordinator.links
        for source, target in self.coordinator.links:
            self._targets[source].add(target)
            self._sources[target].add(source)
        for agent, member in members.items():
            if (targets := self._targets[agent]) != before[agent]:
                contacts = (members[i].contact_for(member) for i in targets - before[agent] if i in members)
                member.channel.send(Roster(tuple(contacts), tuple(before[agent] - targets)))

    def _tick(self) -> None:
        self._armed_for = math.inf
        self.step(self.coordinator.tick)

    def step(self, action: Callable[[float], None]) -> None:
        """Calls the coordinator from a callback, where the event loop would swallow an exception."""
        try:
            action(monotonic())
            self._drain()
        except Exception as error:
            self._abandon(error)

    def _abandon(self, bug: Exception) -> None:
        self._bug = self._bug or bug
        self._over.set()

    # Coming and going

    def _greet(self, channel: Channel, greeting: Join | Order) -> None:
        party = ADMIN if isinstance(greeting, Order) else agent_party(greeting.agent)
        if objection := self._credentials.objection(channel, party, greeting.token, greeting.digests):
            self._listener.refuse(channel, objection)
        elif isinstance(greeting, Order):
            self._obey(channel, greeting)
        elif greeting.agent >= len(self._names) or greeting.shape != self._shape:
            remedy = COMPARE_DIGESTS if greeting.digests else "split again"
            reason = f"the agents, shared variables or coupled constraints differ from the server's; {remedy}"
            self._listener.refuse(channel, reason)
        elif not is_host(greeting.host):
            self._listener.refuse(channel, "the advertised host is not a host name")
        else:
            self._consider(Member(greeting, channel))

    def _obey(self, channel: Channel, order: Order) -> None:
        try:
            is_question = order.spec.strip().lower() == "list"
            answer = self.coordinator.describe_faults(MOST_TEXT) if is_question else self.inject(order.spec)
            channel.send(Welcome(answer[:MOST_TEXT]))
        except InputError as error:
            channel.send(Refusal(str(error)[:MOST_TEXT]))
        channel.close()

    def _consider(self, newcomer: Member) -> None:
        agent = newcomer.join.agent
        holder = self._members.get(agent)
        if holder is None or holder.join.instance == newcomer.join.instance:
            self._defend(agent)
            self._admit(newcomer)
        elif agent in self._claims:
            newcomer.channel.close()  # it will try again, when the claim before it is settled
        else:
            timer = asyncio.get_running_loop().call_later(CLAIM_SECONDS, self._concede, agent)
            self._claims[agent] = newcomer, timer
            holder.channel.send(Ping())

    def _take_claim(self, agent: int) -> Member:
        claimant, timer = self._claims.pop(agent)
        timer.cancel()
        return claimant

    def _defend(self, agent: int) -> None:
        if agent in self._claims:
            holder = self._members[agent]
            self._listener.refuse(
                self._take_claim(agent).channel,
                f"agent {self._names[agent]} is already running, as process {holder.join.pid} "
                f"on {holder.channel.remote.host}, and this is a second copy",
            )

    def _concede(self, agent: int) -> None:
        if agent in self._claims and not (claimant := self._take_claim(agent)).channel.ended:
            self._admit(claimant)

    def _admit(self, member: Member) -> None:
        agent = member.join.agent
        channel = member.channel
        members = self._members
        if agent in members:
            members[agent].channel.close()
        members[agent] = member
        self._senders[agent] = channel.send
        channel.admit(_decode_agent, partial(self._from_agent, agent))
        channel.on_close = partial(self._lost, agent)
        channel.send(Welcome(patience=self.coordinator.settings.agent_wait))
        channel.send(
            Roster(tuple(members[i].contact_for(member) for i in self._targets[agent] if i in members))
        )
        for source in self._sources[agent]:
            if source in members:
                members[source].channel.send(Roster((member.contact_for(members[source]),)))
        self.step(partial(self.coordinator.joined, agent, member.join.pid, port=member.join.port))

    def _lost(self, agent: int, error: Exception | None) -> None:
        if error is not None and is_our_fault(error):
            self._abandon(error)
        elif isinstance(error, ProtocolError):
            self._complaints.add(f"closed the connection of agent {self._names[agent]}: {error}")
        del self._members[agent]
        self._senders[agent] = ignore
        if not self._over.is_set():
            self.step(partial(self.coordinator.left, agent))
            self._concede(agent)
