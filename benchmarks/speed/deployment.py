"""`serve` and `agent` on loopback, each behind a line with real delay and a real rate."""

import asyncio
import contextlib
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.speed.running import Timed, start
from pushpull_net import load

HOST = "127.0.0.1"

_PACKET_BYTES = 1500


@dataclass(frozen=True)
class Line:
    """The way into one party. All connections to that party share its rate."""

    delay: float = 0.0  # seconds, each way
    kbit_s: float | None = None

    @contextlib.asynccontextmanager
    async def before(self, port: int) -> AsyncIterator[int]:
        """Gives the port at which the line begins."""
        if self == Line():
            yield port
            return
        inward, outward, pumps = asyncio.Lock(), asyncio.Lock(), set()

        async def forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            pumps.add(asyncio.current_task())
            with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
                far_reader, far_writer = await asyncio.open_connection(HOST, port)
                with contextlib.closing(far_writer):
                    await asyncio.gather(
                        self._pump(reader, far_writer, inward), self._pump(far_reader, writer, outward)
                    )

        server = await asyncio.start_server(forward, HOST, 0)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            for pump in pumps:
                pump.cancel()
            await asyncio.gather(*pumps)

    async def _pump(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, wire: asyncio.Lock
    ) -> None:
        """Every packet waits the same delay, so they keep their order."""
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):
            while packet := await reader.read(_PACKET_BYTES if self.kbit_s else 2**16):
                if self.kbit_s:
                    async with wire:
                        await asyncio.sleep(len(packet) / (125 * self.kbit_s))
                loop.call_later(self.delay, _write, writer, packet)
        await asyncio.sleep(self.delay)
        writer.close()


def deployed(
    file: Path,
    scratch: Path,
    *flags: object,
    to_agents: Line = Line(),
    to_server: Line = Line(),
    tls: bool = True,
) -> Timed:
    """From starting every party to the last answer. The result has each agent's own entry."""
    split, security = Path(tempfile.mkdtemp(dir=scratch)) / "split", () if tls else ("--insecure",)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    start("split", file, "--out", split, **quiet).wait()
    names = load(file).agents

    async def run() -> Timed:
        async with contextlib.AsyncExitStack() as stack:
            port, *ports = _free_ports(1 + len(names))
            server = f"{HOST}:{await stack.enter_async_context(to_server.before(port))}"
            commands = [("serve", split / "server", "--listen", f"{HOST}:{port}", *flags)]
            for name, port in zip(names, ports, strict=True):
                front = await stack.enter_async_context(to_agents.before(port))
                addresses = "--listen", f"{HOST}:{port}", "--advertise", f"{HOST}:{front}"
                commands.append(("agent", split / name, "--server", server, *addresses))
            began, parties = time.perf_counter(), []
            for command in commands:
                party = start(*command, *security, "--json", **quiet | {"stdout": subprocess.PIPE})
                stack.callback(party.kill)
                parties.append(party)
            result, *own = [json.loads((await asyncio.to_thread(one.communicate))[0]) for one in parties]
            agents = dict(zip(names, own, strict=True))
            return Timed(result | {"agents": agents}, time.perf_counter() - began)

    return asyncio.run(run())


def _write(writer: asyncio.StreamWriter, packet: bytes) -> None:
    if not writer.is_closing():
        writer.write(packet)


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]
