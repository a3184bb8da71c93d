"""What the TCP engine says to its launcher and its workers, apart from the topology server.

Agents' data goes out this way, and private variables come back. Each process has a loopback connection of its own,
which it opens with the run's secret. All are our own processes, so they speak in pickles.
"""

import pickle
import socket
import struct
from typing import Any, NamedTuple

from pushpull_net.agent.recorder import Recording
from pushpull_net.model.compiler.part import AgentPart
from topology_server.common.blocks import Array

LENGTH = struct.Struct("!Q")
GREETING = struct.Struct("!32si")  # the secret, and the worker's number
LAUNCHER = -1


class Job(NamedTuple):
    """The launcher's standard input."""

    engine: tuple[str, int]
    secret: bytes
    server: tuple[str, int]
    token: str
    method: str
    masked: bool
    checkpoint: str | None
    allow_code: bool
    wants_samples: bool
    record: Recording | None
    parent: int
    agents_each: int  # in a worker, at most


# To the launcher, and back


class Launch(NamedTuple):
    worker: int


class Exited(NamedTuple):
    worker: int
    cause: str


# To a worker


class Load(NamedTuple):
    """Its agents' parts at first, and later those whose data has changed. Answered by `LoadReport`."""

    parts: list[AgentPart]


class Ask(NamedTuple):
    solve: int


# From a worker


class LoadReport(NamedTuple):
    refusal: str | None


class Sampled(NamedTuple):
    agent: int
    round: int
    values: Array
    is_recorded: bool = False  # its whole point, for `record`


class PrivateEntry(NamedTuple):
    agent: int
    solve: int
    entry: dict[str, Any]


class Crashing(NamedTuple):
    restart_after: float | None


def framed(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


class Pipe:
    """A process's end of its connection to the engine. It blocks."""

    def __init__(self, job: Job, worker: int) -> None:
        self.socket = socket.create_connection(job.engine)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.sendall(GREETING.pack(job.secret, worker))

    def send(self, message: object) -> None:
        self.socket.sendall(framed(message))

    def receive(self) -> Any:
        """Raises OSError once the engine has gone."""
        return pickle.loads(self._read(*LENGTH.unpack(self._read(LENGTH.size))))

    def _read(self, count: int) -> bytearray:
        buffer = bytearray(count)
        rest = memoryview(buffer)
        while rest:
            if not (got := self.socket.recv_into(rest)):
                raise ConnectionResetError("the engine has gone")
            rest = rest[got:]
        return buffer
