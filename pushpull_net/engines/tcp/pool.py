"""The TCP engine's processes: a launcher, and the workers that it starts."""

import asyncio
import contextlib
import hmac
import os
import pickle
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pushpull_net.engines.blas import SINGLE_THREAD
from pushpull_net.engines.tcp.pipes import (
    GREETING,
    LAUNCHER,
    LENGTH,
    Ask,
    Crashing,
    Exited,
    Job,
    Launch,
    Load,
    LoadReport,
    PrivateEntry,
    Sampled,
    framed,
)
from pushpull_net.model.compiler.part import AgentPart
from topology_server.transport.addresses import BACKLOG
from topology_server.transport.connections import ADMISSION_SECONDS

_TOGETHER_SECONDS = 0.1  # workers that exit within this time are named together
_LAST_WORDS_SECONDS = 2.0  # for the pipe of a worker that has exited, which a child of its own may hold open
_STOP_SECONDS = 10.0  # for the launcher to end the workers


class WorkerPool:
    """`on_lost(agents, cause)` hears of workers that will not be back, and `on_change` of any other news."""

    def __init__(
        self,
        parts: Iterable[AgentPart],
        groups: Sequence[range],
        on_sample: Callable[[int, int, Any, bool], None],
        on_lost: Callable[[list[int], str], None],
        on_change: Callable[[], None],
    ) -> None:
        self.entries: dict[int, dict[str, Any]] = {}  # of the solve that was asked for
        self.refusals: list[str] | None = None  # while someone waits to hear them
        self._parts = list(parts)
        self._groups = groups
        self._worker_of = [worker for worker, group in enumerate(groups) for _ in group]
        self._on_sample = on_sample
        self._on_lost = on_lost
        self._on_change = on_change
        self._solve: int | None = None
        self._writers: dict[int, asyncio.StreamWriter] = {}
        self._hung_up: dict[int, asyncio.Event] = {}
        self._unanswered = Counter(range(len(groups)))  # loads, by worker
        self._crashes: dict[int, Crashing] = {}
        self._refused: dict[int, str] = {}
        self._dead: set[int] = set()
        self._unreported: dict[str, list[int]] = {}  # lost agents, by cause
        self._tasks: set[asyncio.Task[Any]] = set()
        self._launcher: subprocess.Popen[bytes] | None = None
        self._launcher_gone = asyncio.Event()
        self._is_stopping = False

    @property
    def is_loaded(self) -> bool:
        return not self._unanswered

    def has_entries(self, agents: Iterable[int]) -> bool:
        """Whether all have come that still can."""
        return all(agent in self.entries or self._worker_of[agent] not in self._writers for agent in agents)

    async def start(self, job: Job) -> None:
        self._secret = job.secret
        self._listener = await asyncio.start_server(self._accept, *job.engine, backlog=BACKLOG)
        job = job._replace(engine=self._listener.sockets[0].getsockname())
        search_path = os.pathsep.join(folder or os.getcwd() for folder in sys.path)
        # A group of its own: Ctrl-C is for this process alone, which then ends the run in order.
        launcher = self._launcher = subprocess.Popen(
            [sys.executable, "-P", "-m", "pushpull_net.engines.tcp.launcher"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env={**os.environ, **SINGLE_THREAD, "PYTHONPATH": search_path},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        loop = asyncio.get_running_loop()

        def watch() -> None:
            with contextlib.suppress(OSError), launcher.stdin as pipe:  # type: ignore[union-attr]
                pipe.write(pickle.dumps(job))
            launcher.wait()
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._launcher_exited)

        threading.Thread(target=watch, daemon=True).start()

    async def stop(self) -> None:
        """Returns when no process is left."""
        if self._launcher is None or self._is_stopping:
            return
        self._is_stopping = True
        self._listener.close()
        for end in (self._launcher.terminate, self._launcher.kill):
            end()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._launcher_gone.wait(), _STOP_SECONDS)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def load(self, parts: Iterable[AgentPart]) -> None:
        """Sends the parts that have changed."""
        changed: dict[int, list[AgentPart]] = {}
        for part in parts:
            if part is not self._parts[part.index]:
                self._parts[part.index] = part
                changed.setdefault(self._worker_of[part.index], []).append(part)
        for worker in changed.keys() & self._writers.keys():
            self._unanswered[worker] += 1
            self._writers[worker].write(framed(Load(changed[worker])))

    def ask(self, solve: int | None) -> None:
        """Has every agent ask for this solve, as will any that is restarted until this is called with None."""
        self._solve = solve
        self.entries = {}
        for worker, writer in self._writers.items():
            if worker != LAUNCHER and solve is not None:
                writer.write(framed(Ask(solve)))

    def revive(self, agent: int) -> None:
        if (worker := self._worker_of[agent]) in self._dead and LAUNCHER in self._writers:
            self._dead.remove(worker)
            self._unanswered[worker] = 1
            self._launch(worker)

    def _launch(self, worker: int) -> None:
        if LAUNCHER in self._writers:
            self._writers[LAUNCHER].write(framed(Launch(worker)))

    def _spawn(self, coroutine: Any) -> None:
        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._spawn(self._attend(reader, writer))

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            greeting = await asyncio.wait_for(reader.readexactly(GREETING.size), ADMISSION_SECONDS)
            secret, worker = GREETING.unpack(greeting)
            if not hmac.compare_digest(secret, self._secret):
                return
            self._writers[worker] = writer
            self._hung_up[worker] = (hung_up := asyncio.Event())
            try:
                self._welcome(worker, writer)
                while True:
                    (length,) = LENGTH.unpack(await reader.readexactly(LENGTH.size))
                    self._hear(worker, pickle.loads(await reader.readexactly(length)))
            finally:
                if self._writers.get(worker) is writer:
                    del self._writers[worker]
                hung_up.set()
                self._on_change()

    def _welcome(self, worker: int, writer: asyncio.StreamWriter) -> None:
        if worker == LAUNCHER:
            for each in range(len(self._groups)):
                self._launch(each)
            return
        self._unanswered[worker] = 1
        writer.write(framed(Load([self._parts[agent] for agent in self._groups[worker]])))
        if self._solve is not None:
            writer.write(framed(Ask(self._solve)))

    def _hear(self, worker: int, report: Any) -> None:
        if isinstance(report, Sampled):
            if self._solve is not None:
                self._on_sample(*report)
            return
        if isinstance(report, PrivateEntry):
            if report.solve == self._solve:
                self.entries[report.agent] = report.entry
        elif isinstance(report, LoadReport):
            self._unanswered -= Counter([worker])
            if report.refusal is not None and self.refusals is not None:
                self.refusals.append(report.refusal)
            elif report.refusal is not None:  # it must not solve with data that is out of date
                self._refused[worker] = report.refusal
                self._writers.pop(worker).close()
        elif isinstance(report, Crashing):
            self._crashes[worker] = report
        else:
            self._spawn(self._bury(report))
        self._on_change()

    async def _bury(self, exited: Exited) -> None:
        worker, cause = exited
        if worker in self._hung_up:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._hung_up.pop(worker).wait(), _LAST_WORDS_SECONDS)
        if (crash := self._crashes.pop(worker, None)) is not None:
            if crash.restart_after is not None:
                await asyncio.sleep(crash.restart_after)
                return self._launch(worker)
            cause = "it crashed, and the fault has no restart_after_s to bring it back"
        cause = self._refused.pop(worker, cause)
        self._unreported.setdefault(cause, []).append(worker)
        await asyncio.sleep(_TOGETHER_SECONDS)
        return self._write_off(self._unreported.pop(cause, []), cause)

    def _launcher_exited(self) -> None:
        self._launcher_gone.set()
        self._write_off(range(len(self._groups)), "the process that started them has ended")

    def _write_off(self, workers: Sequence[int], cause: str) -> None:
        if workers and not self._is_stopping:
            self._dead.update(workers)
            for worker in workers:
                del self._unanswered[worker]
            self._on_lost([agent for worker in workers for agent in self._groups[worker]], cause)
            self._on_change()
