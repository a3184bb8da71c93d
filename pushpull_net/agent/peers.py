"""An agent's connections to its neighbours: one for each directed link, dialled by the sender."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import decoder
from topology_server.protocol.handshake import Call, Refusal, Welcome, WrongServer
from topology_server.protocol.rounds import Arriving, PeerMessage
from topology_server.transport.addresses import Address
from topology_server.transport.connections import Complaints, Listener, back_off, dial, is_our_fault, log
from topology_server.transport.credentials import Credentials, agent_party
from topology_server.transport.wire import Channel, Mismatch

DIAL_SECONDS = 4.0
QUEUED = 8  # messages kept for a link that is being dialled; the rounds treat any others as lost
_MENTION_SECONDS = 3.0  # a shorter outage is what a neighbour's restart, or the end of a run, looks like

_decode_call = decoder(Call | WrongServer)
_decode_peer = decoder(PeerMessage)


class Outlink:
    """The link to one out-neighbour. `send` never fails and never waits."""

    def __init__(self) -> None:
        self._queue: deque[PeerMessage] = deque(maxlen=QUEUED)
        self.send: Callable[[PeerMessage], None] = self._queue.append
        self.dialler: asyncio.Task[None] | None = None
        self.down = asyncio.Event()
        self._channel: Channel | None = None

    def attach(self, channel: Channel, _: Welcome) -> None:
        self._channel = channel
        self.send = channel.send
        self.down.clear()
        channel.on_close = lambda _: self.detach()
        while self._queue:
            channel.send(self._queue.popleft())

    def detach(self) -> None:
        if self._channel is not None:
            self._channel.close()
        self._channel = None
        self.send = self._queue.append
        self.down.set()

    def close(self) -> None:
        if self.dialler is not None:
            self.dialler.cancel()
        self.detach()


class Peers:
    def __init__(
        self,
        index: int,
        names: Sequence[str],
        credentials: Credentials,
        on_message: Callable[[int, PeerMessage], None],
        on_settled: Callable[[], None],
        on_bug: Callable[[Exception], None],
    ) -> None:
        self.links: dict[int, Outlink] = {}
        self.untried: set[int] = set()  # targets whose first dial is still under way
        self.complaints = Complaints(names[index])
        self._index = index
        self._names = names
        self._credentials = credentials
        self._on_message = on_message
        self._on_settled = on_settled
        self._on_bug = on_bug
        self._listener = Listener(credentials, _decode_call, self._greet, self.complaints, on_bug)
        self._inbound: dict[int, Channel] = {}

    async def listen(self, address: Address) -> Address:
        return await self._listener.open(address, len(self._names))

    def connect(self, target: int, addresses: Sequence[Address]) -> None:
        """Dials afresh, and from then on whenever the link drops."""
        if target in self.links:
            self.links[target].close()
        link = self.links[target] = Outlink()
        self.untried.add(target)
        link.dialler = asyncio.create_task(self._keep_up(link, target, addresses))

    def send(self, target: int, message: PeerMessage) -> None:
        if target in self.links:
            self.links[target].send(message)

    def close(self) -> None:
        self._listener.close()
        for link in self.links.values():
            link.close()
        for channel in self._inbound.values():
            channel.close()

    async def _keep_up(self, link: Outlink, target: int, addresses: Sequence[Address]) -> None:
        pauses = back_off()
        mention_at = monotonic() + _MENTION_SECONDS
        while True:
            trouble = await self._try_each(link, target, addresses)
            if target in self.untried:
                self.untried.remove(target)
                if not self.untried:
                    self._on_settled()
            if trouble is None:
                await link.down.wait()
                pauses = back_off()
                mention_at = monotonic() + _MENTION_SECONDS
            elif monotonic() >= mention_at:
                mention_at = math.inf
                log.info("%s: cannot reach %s at %s", self._names[self._index], self._names[target], trouble)
            await asyncio.sleep(next(pauses))

    async def _try_each(self, link: Outlink, target: int, addresses: Sequence[Address]) -> str | None:
        """Returns what went wrong, if no address worked."""
        call = Call(self._credentials.token, self._index, target, self._credentials.digests)
        troubles = []
        for address in addresses:
            try:
                await dial(
                    address, self._credentials, agent_party(target), lambda _: call, link.attach, DIAL_SECONDS
                )
            except (ConnectionError, Mismatch) as error:
                troubles.append(f"{address} ({error})")
            else:
                return None
        return " or ".join(troubles)

    def _greet(self, channel: Channel, call: Call) -> None:
        source = call.source
        if objection := self._credentials.objection(channel, agent_party(source), call.token, call.digests):
            self._listener.refuse(channel, objection)
        elif call.target != self._index or source == self._index or source >= len(self._names):
            # The caller's address is stale.
            channel.send(Refusal(f"this is agent {self._names[self._index]}"))
            channel.close()
        else:
            if source in self._inbound:
                self._inbound[source].close()
            self._inbound[source] = channel
            channel.admit(_decode_peer, partial(self._on_message, source))
            channel.on_partial = partial(self._on_message, source, Arriving())
            channel.on_close = partial(self._lost, source)
            channel.send(Welcome())

    def _lost(self, source: int, error: Exception | None) -> None:
        del self._inbound[source]
        if error is not None and is_our_fault(error):
            self._on_bug(error)
        elif isinstance(error, ProtocolError):
            self.complaints.add(f"closed the connection from {self._names[source]}: {error}")
