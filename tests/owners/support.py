"""Owners with their own folders. Each holds a key and a copy of the agreement, and an agent's holds its part too."""

import asyncio
import json
import shutil
import socket
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import aiohttp

import pushpull_net
from pushpull_net.deploy.keys import make_key
from tests.support.common import PUSHPULL
from tests.support.network import PATIENCE

LOOPBACK = "127.0.0.1:0"
AGREEMENT = "agreement.json"
PART = "part.json"


class Owners:
    """`scenario` is a file or a dict. An agent whose table is empty has no part. `start` comes from `processes`."""

    def __init__(self, start, root, scenario, address=None):
        self.root = root
        self.address = (
            None  # This is where the server listens. While it is None, the agreement's address serves.
        )
        self._start = start
        self._source = Path()
        if isinstance(scenario, Path):
            self._source = scenario.parent
            scenario = tomllib.loads(scenario.read_text(encoding="utf-8"))
        self.parts = scenario["agents"]

        keys = {party: {"key": make_key(root / party / "key")} for party in ("server", "admin", *self.parts)}
        agreement = scenario | {
            "server": keys["server"] | ({"address": address} if address else {}),
            "admin": keys["admin"],
            "agents": {name: keys[name] for name in self.parts},
        }
        for party in keys:
            self._write(party, AGREEMENT, agreement)
        for name, part in self.parts.items():
            if part:
                self._write(name, PART, part)

    def _write(self, party, name, document):
        """Writes the document, and copies the data files that it names."""
        (self.root / party / name).write_text(json.dumps(document), encoding="utf-8")
        for data in document.get("data", {}).values():
            file = data["file"] if isinstance(data, dict) else data
            if isinstance(file, str):
                (self.root / party / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(self._source / file, self.root / party / file)

    def run(self, party, *args, program=PUSHPULL):
        """Starts a command in this party's folder."""
        return self._start(*args, program=program, cwd=self.root / party, stdin=subprocess.PIPE)

    def serve(self, *flags):
        """Starts the server, on the port of the one before it if there was one."""
        listen = self.address or LOOPBACK
        server = self.run("server", "serve", AGREEMENT, "--key", "key", "--json", "--listen", listen, *flags)
        self.address = server.says(r"Listening on (\S+)")[1]
        return server

    def agent(self, name, *flags):
        part = ("--part", PART) if self.parts[name] else ()
        return self.run(name, "agent", *self._dialling(), *part, "--listen", LOOPBACK, "--json", *flags)

    def fault(self, *words):
        """Returns the server's reply."""
        return self.run("admin", "fault", *self._dialling(), *words).ends()

    def _dialling(self):
        server = ("--server", self.address) if self.address else ()
        return AGREEMENT, "--key", "key", *server

    def connect(self, name, **options):
        """The agent runs in this process, which is far cheaper than one of its own."""
        home = self.root / name
        options.setdefault("part", home / PART if self.parts[name] else None)
        return pushpull_net.connect(
            home / AGREEMENT, self.address, key=home / "key", listen=LOOPBACK, **options
        )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def solve_together(connections, **options):
    """Each agent's result, by its name."""
    pool = ThreadPoolExecutor(len(connections))
    futures = {me.name: pool.submit(me.solve, **options) for me in connections}
    pool.shutdown(wait=False)  # After a failure, the threads end when their connections close.
    return {name: future.result() for name, future in futures.items()}


async def dashboard_frame(link, condition=lambda frame: True):
    """All that a browser with the link's token is sent at first, once the run is such that the condition holds."""
    async with asyncio.timeout(PATIENCE), aiohttp.ClientSession() as session:
        while True:
            async with session.ws_connect(link.replace("/?token=", "/feed?token=")) as socket:
                assert await socket.receive_json() == {"operator": True}
                await socket.send_str("0")
                frame = await socket.receive_json()
            if condition(frame):
                return frame
