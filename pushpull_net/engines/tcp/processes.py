"""The TCP engine: the topology server in a thread of this process, and the agents in processes of their own."""

import asyncio
import contextlib
import os
import secrets
import shlex
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from pushpull_net.agent.last_point import with_private
from pushpull_net.agent.recorder import Recording
from pushpull_net.deploy.party import write_admin_folder
from pushpull_net.engines.open_files import allow_open_files, files_needed
from pushpull_net.engines.tcp.pipes import Job
from pushpull_net.engines.tcp.pool import WorkerPool
from pushpull_net.engines.threads import LoopThread
from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.observers import Showing
from topology_server.common.errors import InputError
from topology_server.config.manifest import Settings
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Driven
from topology_server.server import Server
from topology_server.transport.credentials import Credentials

LOOPBACK = "127.0.0.1"
MOST_PROCESSES_UNASKED = 256
_ENTRIES_SECONDS = 30.0  # for private variables to follow the final values


class ProcessEngine:
    """Making one starts nothing. `showing` is first called once the agents have loaded their parts."""

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        showing: Callable[[], Showing],
        *,
        processes: int | None,
        on_sample: Callable[[int, int, Any, bool], None],
        wants_samples: bool,
        record: Recording | None,
        checkpoint: Path | None,
        allow_code: bool,
        repeat: bool,
    ) -> None:
        for part in scenario.parts.values():
            part.require_portable()
        self.is_interrupted = False
        self.coordinator = Coordinator(scenario.manifest, settings, Driven(repeat), monotonic())
        groups = _groups(len(scenario.agents), processes)
        allow_open_files(files_needed(groups, self.coordinator.links))
        self._credentials = Credentials.random()
        self._showing = showing
        self._observe: Callable[[Any], None] = lambda _: None
        self._server = Server(
            self.coordinator, self._credentials, lambda event: self._observe(event), self._take_result
        )
        self._changed = asyncio.Event()
        self._pool = WorkerPool(
            scenario.parts.values(), groups, on_sample, self._write_off, self._changed.set
        )
        self._job = Job(
            engine=(LOOPBACK, 0),
            secret=secrets.token_bytes(32),
            server=(LOOPBACK, 0),
            token=self._credentials.token,
            method=settings.method,
            masked=settings.masked,
            checkpoint=None if checkpoint is None else str(checkpoint),
            allow_code=allow_code,
            wants_samples=wants_samples,
            record=record,
            parent=os.getpid(),
            agents_each=max(map(len, groups)),
        )
        self._scenario = scenario
        self._number = 0
        self._result: dict[str, Any] | None = None
        self._thread = LoopThread()
        self._resources = contextlib.AsyncExitStack()
        self._serving: asyncio.Task[None] | None = None
        self._dismiss: Callable[[], None] = lambda: None

    def start(self) -> None:
        self._thread.start()
        self._thread.call(self._start())

    def solve(self, settings: Settings, conclude: Callable[[dict[str, Any]], Any]) -> dict[str, Any]:
        """`conclude` gets the result in the server's thread, where the observers live."""
        return self._thread.call(self._solve(settings, conclude))

    def update(self, scenario: Scenario) -> None:
        self._thread.call(self._update(scenario))

    def leave(self, agent: int) -> None:
        self._thread.call(self._leave(agent))

    def join(self, agent: int) -> None:
        self._thread.call(self._join(agent))

    def interrupt(self) -> None:
        self.is_interrupted = True
        self._thread.post(self._heed_interrupt)

    def close(self) -> None:
        if self._thread.is_running:
            try:
                self._thread.call(self._close())
            finally:
                self._thread.stop()

    # In the server's thread

    async def _start(self) -> None:
        server = self._server
        pool = self._pool
        resources = self._resources
        resources.callback(server.close)
        address = await server.listen(LOOPBACK, 0)
        self._serving = asyncio.create_task(server.run())
        self._serving.add_done_callback(lambda _: self._changed.set())
        await pool.start(self._job._replace(server=(address.host, address.port)))
        await self._await_loads(self.coordinator.settings.join_wait)
        showing = self._showing()
        self._observe = showing.observe
        self._dismiss = showing.dismiss
        await resources.enter_async_context(showing.live(server))
        if self.is_interrupted:
            self._dismiss()
        if (say := showing.viewing.say) is not None:
            admin = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="pushpull-")), "admin")
            write_admin_folder(admin, self._credentials)
            command = shlex.join(["pushpull", "fault", "--server", str(address), "--admin", str(admin)])
            say(f'To inject a fault: {command} "drop probability=0.3"')

    async def _solve(self, settings: Settings, conclude: Callable[[dict[str, Any]], Any]) -> dict[str, Any]:
        coordinator = self.coordinator
        pool = self._pool
        coordinator.manifest = self._scenario.manifest
        coordinator.settings = settings
        self._number = self._number + 1
        self._result = None
        self._server.step(partial(coordinator.open, number=self._number))
        pool.ask(self._number)
        self._heed_interrupt()
        await self._until(lambda: self._result is not None)
        await self._until(lambda: pool.has_entries(coordinator.finishers), _ENTRIES_SECONDS)
        result = self._result
        names = self._scenario.agents
        assert result is not None
        for agent in pool.entries.keys() & coordinator.finishers:
            result["agents"][names[agent]] = with_private(result["agents"][names[agent]], pool.entries[agent])
        pool.ask(None)
        return conclude(result)

    async def _update(self, scenario: Scenario) -> None:
        """The scenario has been checked, all but what only an agent's own process may run."""
        old, self._scenario = self._scenario, scenario
        self._pool.load(scenario.parts.values())
        if any(part.functions and part is not old.parts[name] for name, part in scenario.parts.items()):
            try:
                await self._await_loads(self.coordinator.settings.agent_wait)
            except InputError:
                self._scenario = old
                self._pool.load(old.parts.values())
                raise

    async def _leave(self, agent: int) -> None:
        self._server.step(partial(self.coordinator.leave, agent))

    async def _join(self, agent: int) -> None:
        self._pool.revive(agent)
        await self._await_loads(self.coordinator.settings.agent_wait)
        self._server.step(partial(self.coordinator.join, agent))

    async def _close(self) -> None:
        try:
            self._server.interrupt()
            await self._pool.stop()
            if self._serving is not None:
                self._server.close()
                await self._serving
        finally:
            await self._resources.aclose()  # a dashboard that is kept waits here

    async def _await_loads(self, seconds: float) -> None:
        """Raises InputError if a worker refuses its parts."""
        pool = self._pool
        refusals: list[str] = []
        pool.refusals = refusals
        await self._until(lambda: self.is_interrupted or pool.is_loaded, seconds)
        pool.refusals = None
        if refusals:
            raise InputError(refusals[0])

    async def _until(self, condition: Callable[[], bool], seconds: float | None = None) -> None:
        assert self._serving is not None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    if self._serving.done():
                        self._serving.result()  # raises what stopped the server, if it was a bug
                    self._changed.clear()
                    await self._changed.wait()

    def _take_result(self, result: dict[str, Any]) -> None:
        self._result = result
        self._changed.set()

    def _write_off(self, agents: list[int], cause: str) -> None:
        self._server.step(partial(self.coordinator.write_off, agents, cause))

    def _heed_interrupt(self) -> None:
        if self.is_interrupted:
            self._dismiss()
            self._server.step(self.coordinator.interrupt)
            self._changed.set()


def _groups(agents: int, processes: int | None) -> list[range]:
    if processes is None and agents > MOST_PROCESSES_UNASKED:
        raise InputError(
            f"one process for each of {agents:,} agents may be more than this machine can hold; "
            f"add --processes {os.cpu_count()} to share processes, or --processes {agents} to go ahead"
        )
    count = min(processes or agents, agents)
    return [range(i * agents // count, (i + 1) * agents // count) for i in range(count)]
