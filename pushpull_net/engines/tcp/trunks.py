"""Where agents share processes, the links between two processes share one TCP connection.

A connection for each link would take 400,000 sockets for 10,000 agents on the default network. A trunk opens with
the run's secret, and then carries msgpack triples of source, target and frame body.
"""

import asyncio
import contextlib
import hmac
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgpack

from pushpull_net.agent.peers import Peers
from topology_server.protocol.codec import decoder, encode
from topology_server.protocol.rounds import PeerMessage
from topology_server.transport.addresses import BACKLOG, Address
from topology_server.transport.connections import ADMISSION_SECONDS

_READ_BYTES = 2**20

_decode = decoder(PeerMessage)


class Trunks:
    """One process's ends. What is sent to a process that has died is lost, as it is on a link of its own."""

    def __init__(self, secret: bytes, tasks: asyncio.TaskGroup) -> None:
        self.receivers: dict[int, Callable[[int, Any], None]] = {}  # by agent
        self.pack = msgpack.Packer().pack
        self._secret = secret
        self._tasks = tasks
        self._queues: dict[Address, asyncio.Queue[bytes]] = {}

    async def listen(self, host: str) -> None:
        listener = await asyncio.start_server(self._accept, host, 0, backlog=BACKLOG, limit=_READ_BYTES)
        self.address = Address(*listener.sockets[0].getsockname())

    def to(self, address: Address) -> Callable[[bytes], None]:
        if address not in self._queues:
            self._queues[address] = asyncio.Queue()
            self._tasks.create_task(self._transmit(address))
        return self._queues[address].put_nowait

    async def _transmit(self, address: Address) -> None:
        """It dials again after a failure, since a restarted process may have been given the same port."""
        queue = self._queues[address]
        writer = None
        while True:
            waiting = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
            try:
                if writer is None:
                    _, writer = await asyncio.open_connection(*address)
                    writer.write(self._secret)
                writer.write(b"".join(waiting))
                await writer.drain()
            except (OSError, RuntimeError):  # the second is uvloop's word that the connection is gone
                if writer is not None:
                    writer.close()
                writer = None

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._tasks.create_task(self._receive(reader, writer))

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            secret = await asyncio.wait_for(reader.readexactly(len(self._secret)), ADMISSION_SECONDS)
            if not hmac.compare_digest(secret, self._secret):
                return
            triples = msgpack.Unpacker(max_buffer_size=0)
            while data := await reader.read(_READ_BYTES):
                triples.feed(data)
                for source, target, body in triples:
                    if target in self.receivers:
                        self.receivers[target](source, _decode(body))


class TrunkLink(NamedTuple):
    source: int
    target: int
    pack: Callable[[Any], bytes]
    write: Callable[[bytes], None]

    def send(self, message: PeerMessage) -> None:
        self.write(self.pack((self.source, self.target, encode(message))))

    def close(self) -> None:
        """The trunk stays, for the other links."""


class TrunkPeers(Peers):
    """An agent's neighbours, reached by its process's trunks. A link is ready as soon as it is named."""

    def __init__(self, trunks: Trunks, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._trunks = trunks

    async def listen(self, address: Address) -> Address:
        self._trunks.receivers[self._index] = self._on_message
        return self._trunks.address

    def connect(self, target: int, addresses: Sequence[Address]) -> None:
        link = TrunkLink(self._index, target, self._trunks.pack, self._trunks.to(addresses[0]))
        self.links[target] = link  # type: ignore[assignment]
