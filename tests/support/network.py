"""A split of the paper's example, and its parties: in the test's own event loop, or as processes."""

import asyncio
import contextlib
import json
import os
import queue
import re
import signal
import subprocess
import threading
import time

import numpy as np

from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.shell import AgentShell
from pushpull_net.deploy.agent_folder import read_agent_part
from pushpull_net.deploy.party import read_party
from pushpull_net.deploy.server_folder import read_manifest
from pushpull_net.deploy.split import write_split
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.model.scenario import load_scenario
from tests.support.common import PAPER, PUSHPULL, assert_solves_paper
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Once
from topology_server.server import Server

AGENTS = [f"a{number}" for number in range(1, 7)]
PATIENCE = 90  # only a failing test waits this long


def split_paper(folder):
    write_split(load_scenario(PAPER), folder)
    return folder


def credentials_of(split, party, insecure=False):
    role = party if party in ("server", "admin") else "agent"
    return read_party(split / party, role).credentials(split / party, insecure)


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


class LiveRun:
    """A server and its agents on real sockets. The run is held at round 0 until `finish` or `release`."""

    def __init__(self, split, insecure=False, **flags):
        self.split, self.insecure = split, insecure
        self.events, self.shells, self.tasks, self.endings, self.entries = [], {}, {}, {}, {}
        manifest = read_manifest(split / "server")
        settings = resolve_settings(manifest, **{"method": "newton", **flags})
        self.coordinator = Coordinator(manifest, settings, Once(), time.monotonic())
        self.server = Server(self.coordinator, self.credentials("server"), self.events.append)

    def credentials(self, party):
        return credentials_of(self.split, party, self.insecure)

    async def listen(self, host="127.0.0.1", port=0):
        self.address = await self.server.listen(host, port)
        self.server.hold(True)
        self.serving = asyncio.create_task(self.server.run())
        return self

    def shell(self, name, server=None, credentials=None, **options):
        _, part = read_agent_part(self.split / name)

        def keep(ending, point):
            self.endings[name], self.entries[name] = ending, point.entry(part)

        options.setdefault("listen", (self.address.host, 0))
        shell = AgentShell(
            Participant(part),
            HostEffects(keep),
            server or self.address,
            credentials or self.credentials(name),
            **options,
        )
        shell.ask()
        return shell

    def start(self, name, **options):
        self.shells[name] = self.shell(name, **options)
        with np.errstate(all="ignore"):  # as in an agent's own process
            self.tasks[name] = asyncio.create_task(self.shells[name].run())

    async def gather(self, **options):
        for name in AGENTS:
            if name not in self.tasks:
                self.start(name, **options)
        await until(lambda: self.notices("started"))
        return self

    async def advance(self, rounds):
        for _ in range(rounds):
            reached = self.server.view().round + 1
            self.server.single_step()
            await until(lambda reached=reached: self.server.view().round >= reached)

    def notices(self, kind):
        return [event.text for event in self.events if getattr(event, "kind", None) == kind]

    async def finish(self):
        self.server.hold(False)
        async with asyncio.timeout(PATIENCE):
            await self.serving
            await asyncio.gather(*self.tasks.values())
        return self.coordinator.result()

    async def finish_unharmed(self):
        """Optimal, with no message lost and no agent gone on the way."""
        result = await self.finish()
        assert_solves_paper(result)
        assert result["messages"]["lost"] == 0
        assert not self.notices("agent_down") and not self.notices("agent_up")
        assert {ending.status for ending in self.endings.values()} == {"optimal"}

    async def close(self):
        tasks = [self.serving, *self.tasks.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Process:
    """A command, by default `pushpull`, whose log can be waited on."""

    def __init__(self, *args, program=PUSHPULL, **options):
        command = [*map(str, program), *map(str, args)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        self.popen = subprocess.Popen(command, text=True, start_new_session=True, **pipes | options)
        self.log = []
        self._lines = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stderr as lines:
            for line in lines:
                self.log.append(line)
                self._lines.put(line)
        self._lines.put(None)

    def says(self, pattern):
        deadline = time.monotonic() + PATIENCE
        while (line := self._lines.get(timeout=max(0, deadline - time.monotonic()))) is not None:
            if match := re.search(pattern, line):
                return match
        raise AssertionError(f"it ended without saying {pattern!r}:\n{''.join(self.log)}")

    def tell(self, line):
        print(line, file=self.popen.stdin, flush=True)

    def answer(self):
        """The next line of JSON."""
        assert (line := self.popen.stdout.readline()), "".join(self.log)
        return json.loads(line)

    def ends(self, code=0):
        """Waits for the exit code, and returns what --json printed."""
        assert self.popen.wait(PATIENCE) == code, "".join(self.log)
        output = self.popen.stdout.read()
        self._reader.join(PATIENCE)
        assert "Traceback" not in "".join(self.log), "".join(self.log)
        return json.loads(output) if output.startswith("{") else output

    def kill(self):
        """Ends its own process group, and so whatever it has started."""
        with contextlib.suppress(ProcessLookupError):
            if os.name == "nt":
                self.popen.kill()
            else:
                os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()
        for pipe in filter(None, (self.popen.stdin, self.popen.stdout)):
            pipe.close()


@contextlib.contextmanager
def processes():
    """Yields a function that starts a Process. None of them outlives the block."""
    started = []

    def start(*args, **options):
        started.append(Process(*args, **options))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
