"""The two ways to get a channel: listen for it, or dial it. Each is bounded in time and in number."""

import asyncio
import logging
import random
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import Decode, decoder
from topology_server.protocol.handshake import Refusal, Welcome, WrongServer
from topology_server.protocol.messages import Message
from topology_server.transport.addresses import BACKLOG, Address, bind, describe, plain_address
from topology_server.transport.credentials import COMPARE_DIGESTS, SERVER, Credentials
from topology_server.transport.wire import Channel, Mismatch, ignore

ADMISSION_SECONDS = 10.0
SPARE_PLACES = 128  # for connections that have yet to say who they are, beyond the callers expected
# On Windows asyncio closes a listening socket when one caller resets while it is accepted (cpython#93821).
ACCEPTS_ITSELF = sys.platform == "win32"
_ACCEPT_PAUSE = 0.05  # seconds after a failure, which may be a lack of sockets and so come again at once

log = logging.getLogger("pushpull")
_decode_answer = decoder(Welcome | Refusal)


class Complaints:
    """Logs why connections were closed, but only so many a minute, so that strangers cannot flood the log."""

    MOST = 30

    def __init__(self, speaker: str) -> None:
        self._speaker = speaker
        self._said: set[str] = set()
        self._since = time.monotonic()

    def add(self, text: str) -> None:
        if time.monotonic() > self._since + 60:
            self._said = set()
            self._since = time.monotonic()
        if text not in self._said and len(self._said) < self.MOST:
            self._said.add(text)
            log.warning("%s: %s", self._speaker, text)


def is_our_fault(error: Exception | None) -> bool:
    """Whether a channel closed because a handler raised, which must end the whole process."""
    return error is not None and not isinstance(error, OSError | ProtocolError)


class Listener:
    """Accepts connections, and hands each with its first frame to `greet`, to refuse or take over."""

    def __init__(
        self,
        credentials: Credentials,
        decode: Decode,
        greet: Callable[[Channel, Any], None],
        complaints: Complaints,
        on_bug: Callable[[Exception], None],
    ) -> None:
        self._credentials = credentials
        self._decode = decode
        self._greet = greet
        self._complaints = complaints
        self._on_bug = on_bug
        self._stops: list[Callable[[], object]] = []
        self._unknown: dict[Channel, asyncio.TimerHandle] = {}  # oldest first
        self._refused: deque[Channel] = deque()  # The latest may still be reading why.
        self._places = SPARE_PLACES

    async def open(self, address: Address, callers: int) -> Address:
        self._places += callers
        sockets = bind(address)
        bound = plain_address(sockets[0].getsockname())
        loop = asyncio.get_running_loop()
        for listening in sockets:
            if ACCEPTS_ITSELF:
                task = loop.create_task(self._accept_all(listening))
                task.add_done_callback(partial(_close_socket, listening))
                self._stops.append(task.cancel)
            else:
                server = await loop.create_server(self._accept, sock=listening, backlog=BACKLOG)
                self._stops.append(server.close)
        return bound

    def close(self) -> None:
        for stop in self._stops:
            stop()
        for channel in list(self._unknown):
            self._forget(channel)
            channel.close()
        while self._refused:
            self._refused.pop().abort()

    def refuse(self, channel: Channel, reason: str) -> None:
        self._complaints.add(f"refused a connection from {channel.remote.host}: {reason}")
        channel.send(Refusal(reason))
        channel.linger()
        asyncio.get_running_loop().call_later(ADMISSION_SECONDS, channel.abort)
        self._refused.append(channel)
        while len(self._refused) > SPARE_PLACES:
            self._refused.popleft().abort()

    async def _accept_all(self, listening: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        listening.setblocking(False)
        while True:
            try:
                connection, _ = await loop.sock_accept(listening)
                await loop.connect_accepted_socket(self._accept, connection)
            except OSError:
                await asyncio.sleep(_ACCEPT_PAUSE)

    def _accept(self) -> Channel:
        if len(self._unknown) >= self._places:
            next(iter(self._unknown)).fail(
                ProtocolError("too many connections are idle, and it was the oldest")
            )
        channel = self._credentials.channel(self._decode, accepting=True)
        channel.on_message = partial(self._first_frame, channel)
        channel.on_close = partial(self._closed, channel)
        silent = ProtocolError(f"it did not say who it is within {ADMISSION_SECONDS:g} s")
        self._unknown[channel] = asyncio.get_running_loop().call_later(
            ADMISSION_SECONDS, channel.fail, silent
        )
        return channel

    def _first_frame(self, channel: Channel, message: Message) -> None:
        self._forget(channel)
        channel.on_message = ignore
        if isinstance(message, WrongServer):
            self._complaints.add(
                f"a caller from {channel.remote.host} hung up, since it expects a server with another key; "
                f"check the address that it dials, and under an agreement {COMPARE_DIGESTS}"
            )
            channel.close()
        else:
            self._greet(channel, message)

    def _closed(self, channel: Channel, error: Exception | None) -> None:
        self._forget(channel)
        if isinstance(error, Mismatch):
            self.refuse(channel, str(error))
        elif isinstance(error, ProtocolError):
            self._complaints.add(f"closed a connection from {channel.remote.host}: {error}")
        elif error is not None and is_our_fault(error):
            self._on_bug(error)

    def _forget(self, channel: Channel) -> None:
        if timer := self._unknown.pop(channel, None):
            timer.cancel()


def _close_socket(listening: socket.socket, _: object) -> None:
    listening.close()


async def dial(
    address: Address,
    credentials: Credentials,
    party: str,
    greeting: Callable[[Channel], Message],
    welcomed: Callable[[Channel, Welcome], None],
    seconds: float,
) -> None:
    """Connects to `party`, and hands the channel to `welcomed` before any later frame is read.

    Raises Mismatch for a refusal, and ConnectionError for whatever is worth another try.
    """
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[Exception | None] = loop.create_future()
    channel = credentials.channel(_decode_answer, accepting=False)

    def opened() -> None:
        if objection := credentials.objection_to_listener(channel, party):
            if party == SERVER:
                channel.send(WrongServer())
            channel.fail(Mismatch(objection))
        else:
            channel.send(greeting(channel))

    def answered(answer: Welcome | Refusal) -> None:
        if isinstance(answer, Refusal):
            raise Mismatch(answer.reason)
        if not outcome.done():
            channel.on_message = channel.on_close = ignore
            outcome.set_result(None)
            welcomed(channel, answer)

    def closed(error: Exception | None) -> None:
        if not outcome.done():
            outcome.set_result(error or ConnectionError(describe(None)))

    channel.on_open = opened
    channel.on_message = answered
    channel.on_close = closed
    try:
        async with asyncio.timeout(seconds):
            await loop.create_connection(lambda: channel, *address)
            if error := await outcome:
                raise error
    except Mismatch:
        raise
    except (OSError, ProtocolError, UnicodeError) as error:
        if not _succeeded(outcome):
            raise ConnectionError(describe(error)) from None
    finally:
        if not _succeeded(outcome):
            channel.close()


def _succeeded(outcome: "asyncio.Future[Exception | None]") -> bool:
    return outcome.done() and not outcome.cancelled() and outcome.result() is None


def back_off(longest: float = 1.0) -> Iterator[float]:
    """Pauses between tries: doubling, and spread out so that many agents do not all come at once."""
    pause = 0.05
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, longest)
