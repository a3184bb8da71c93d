"""Frames on a TCP stream: the letter P, the protocol version, the body's length, and a msgpack body.

The header is the same in every version, so that two different versions can tell each other so.
"""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Callable
from typing import Any, cast

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import Decode, Message, encode
from topology_server.transport.addresses import Address, plain_address
from topology_server.transport.trust import PeerCertificate

VERSION = 9
LETTER = ord("P")
GREETING_LIMIT = 32 * 1024  # bytes in a frame, until the other end is admitted
FRAME_LIMIT = 64 * 1024 * 1024
TLS_RECORDS = (0x15, 0x16)  # the first byte of an alert, and of a handshake

_HEADER = struct.Struct("!HI")
_HEADER_SIZE = _HEADER.size
_MARK = LETTER << 8 | VERSION
_pack_header = _HEADER.pack
_unpack_header = _HEADER.unpack_from

# Keepalive finds a dead link that is idle, and the user time-out one that is busy.
_LIVENESS = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 15_000}
_LIVENESS["TCP_KEEPALIVE"] = _LIVENESS["TCP_KEEPIDLE"]  # its name on macOS
_TCP_OPTIONS = {getattr(socket, name): value for name, value in _LIVENESS.items() if hasattr(socket, name)}
_TCP_OPTIONS[socket.TCP_NODELAY] = 1  # plain asyncio leaves it off on the sockets that we accept
if sys.platform == "linux":
    # A round's frame is a lone packet, so only a time-out finds it lost, and the whole round waits: by
    # default 200 ms, doubling. Python has no names for these; kernels before 6.15 know only the first.
    _THIN_LINEAR_TIMEOUTS = 16
    _RTO_MAX_MS = 44
    _RTO_MIN_US = 45
    _DELACK_MAX_US = 46
    _TCP_OPTIONS |= {_THIN_LINEAR_TIMEOUTS: 1, _RTO_MAX_MS: 1000, _RTO_MIN_US: 20_000, _DELACK_MAX_US: 10_000}


class Mismatch(ProtocolError):
    """The two ends differ in version, security, split or agreement. Trying again will not help."""


def frame(message: Message) -> bytes:
    body = encode(message)
    return _pack_header(_MARK, len(body)) + body


def ignore(*_: object) -> None:
    """The handler of a channel that nobody listens to."""


class Channel(asyncio.Protocol):
    """One connection. Its owner sets the handlers, and may change them between any two frames.

    `on_close` is called once, unless the owner closed it: with None if the other end hung up, an OSError if
    the network failed, a ProtocolError if the other end is at fault, and anything else if a handler is.
    """

    def __init__(self, decode: Decode) -> None:
        self.decode = decode
        self.limit = GREETING_LIMIT
        self.on_open: Callable[[], None] = ignore
        self.on_message: Callable[[Any], None] = ignore
        self.on_partial: Callable[[], None] = ignore  # more bytes have come of a frame that is not whole yet
        self.on_close: Callable[[Exception | None], None] = ignore
        self.certificate: PeerCertificate | None = None
        self.local = self.remote = Address("", 0)
        self.ended = False
        self._transport: asyncio.Transport | None = None
        self._write: Callable[[bytes], None] = ignore
        self._partial = bytearray()
        self._needed = 0
        self._lingers = False

    def admit(self, decode: Decode, on_message: Callable[[Any], None]) -> None:
        self.decode = decode
        self.on_message = on_message
        self.limit = FRAME_LIMIT

    def send(self, message: Message) -> None:
        body = encode(message)
        try:
            self._write(_pack_header(_MARK, len(body)) + body)
        except RuntimeError:  # uvloop's word that the connection is gone; connection_lost follows
            self._write = ignore

    def close(self) -> None:
        """Sends what the kernel will take at once, and hangs up. No handler is called again."""
        self._stop_handling()
        if self._transport is not None and not self._transport.is_closing() and not self._lingers:
            self._transport.close()
            if self._transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(1, self._transport.abort)

    def linger(self) -> None:
        """Closes the sending half, and discards what comes until the other end hangs up or `abort` is called.

        A socket that is closed with bytes unread sends a reset, which can destroy its last words before the
        other end has read them.
        """
        self._stop_handling()
        self._lingers = True
        if self._transport is not None and not self._transport.is_closing():
            with contextlib.suppress(OSError):  # The other end may have reset the connection already.
                self._transport.write_eof()

    def abort(self) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.abort()

    def _stop_handling(self) -> None:
        self.ended = True
        self.on_open = self.on_message = self.on_partial = self.on_close = self._write = ignore
        self._partial = bytearray()

    def fail(self, error: Exception | None) -> None:
        """Tells the owner, who may still send a last word, and hangs up."""
        on_close, self.on_close = self.on_close, ignore
        try:
            on_close(error)
        finally:
            self.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport = cast(asyncio.Transport, transport)
        if self.ended:
            return transport.abort()
        self.local = plain_address(transport.get_extra_info("sockname"))
        self.remote = plain_address(transport.get_extra_info("peername"))
        transport.set_write_buffer_limits(FRAME_LIMIT + FRAME_LIMIT // 2)
        _tune(transport.get_extra_info("socket"))
        return self._start(transport)

    def _start(self, transport: asyncio.Transport) -> None:
        self._write = transport.write
        self.on_open()

    def data_received(self, data: bytes) -> None:
        try:
            if self._partial:
                self._partial += data
                if len(self._partial) < self._needed:
                    return self.on_partial()
                data = bytes(self._partial)
                self._partial = bytearray()
            start, end = 0, len(data)
            while start < end and not self.ended:
                body = stop = start + _HEADER_SIZE
                if body <= end:
                    mark, size = _unpack_header(data, start)
                    if mark != _MARK or size > self.limit:
                        raise self._bad_header(mark, size)
                    stop += size
                if stop > end:
                    self._partial += data[start:]
                    self._needed = stop - start
                    return self.on_partial()
                try:
                    message = self.decode(data[body:stop])
                except (ValueError, RecursionError, MemoryError) as error:
                    raise ProtocolError(f"a frame is malformed: {ascii(str(error)[:200])}") from None
                start = stop
                self.on_message(message)
        except Exception as error:
            self.fail(error)
        return None

    def pause_writing(self) -> None:
        # Not at once: the owner is in the middle of sending.
        self._write = ignore
        asyncio.get_running_loop().call_soon(self.fail, ProtocolError("it has stopped reading"))

    def connection_lost(self, error: Exception | None) -> None:
        self._write = ignore
        if error is None and self._partial:
            error = ProtocolError("it hung up in the middle of a frame")
        self.fail(error)

    def _bad_header(self, mark: int, size: int) -> ProtocolError:
        letter, version = divmod(mark, 256)
        if letter in TLS_RECORDS and version == 3:
            return Mismatch("it uses TLS and this end does not; give --insecure to every party or to none")
        if letter != LETTER or chr(version).isupper():  # as in POST and PUT
            return ProtocolError("it does not speak the pushpull protocol")
        if version != VERSION:
            return Mismatch(
                f"it speaks protocol version {version} and this end version {VERSION}; "
                "install the same release of pushpull-net everywhere"
            )
        return ProtocolError(f"a frame of {size:,} bytes is over the limit of {self.limit:,}")


def _tune(connection: Any) -> None:
    if connection is None:
        return
    options = [(socket.IPPROTO_TCP, *option) for option in _TCP_OPTIONS.items()]
    for option in (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1), *options:
        with contextlib.suppress(OSError):  # the kernel may lack it, or the connection be reset already
            connection.setsockopt(*option)
