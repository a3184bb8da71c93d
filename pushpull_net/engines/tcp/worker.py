"""A process of the TCP engine: it hosts one agent, or several, and does not outlive the engine."""

import asyncio
import contextlib
import ctypes
import gc
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from pushpull_net.agent.last_point import LastPoint
from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.peers import Peers
from pushpull_net.agent.process_faults import inflict
from pushpull_net.agent.recorder import Recorder
from pushpull_net.agent.shell import AgentShell
from pushpull_net.engines.garbage import rarer_collections
from pushpull_net.engines.tcp.pipes import Ask, Crashing, Job, Load, LoadReport, Pipe, PrivateEntry, Sampled
from pushpull_net.engines.tcp.trunks import TrunkPeers, Trunks
from pushpull_net.model.compiler.part import AgentPart
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError
from topology_server.protocol.messages import Finish, ProcessFault
from topology_server.transport.credentials import Credentials
from topology_server.transport.loop import run_loop

_PR_SET_PDEATHSIG = 1


def work(job: Job, worker: int, launcher: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    die_with(launcher)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(line_buffering=True)  # a worker ends by being killed
    np.seterr(all="ignore")
    with rarer_collections(job.agents_each):
        run_loop(_Worker(job, Pipe(job, worker)).run())


def die_with(parent: int) -> None:
    """Linux's way, which also reaches a process that is frozen or busy. Elsewhere the pipe's end does it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)


class _Worker:
    def __init__(self, job: Job, pipe: Pipe) -> None:
        self._job = job
        self._pipe = pipe
        self._shells: dict[int, AgentShell] = {}

    async def run(self) -> None:
        orders: asyncio.Queue[Load | Ask] = asyncio.Queue()
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._listen, args=(loop, orders), daemon=True).start()
        refusal: str | None = None  # of the last load: then its data is not the engine's
        async with asyncio.TaskGroup() as agents:
            while True:
                order = await orders.get()
                if isinstance(order, Ask):
                    if refusal is None:
                        for shell in self._shells.values():
                            shell.ask(order.solve)
                    continue
                try:
                    await self._load(order.parts, agents)
                except InputError as error:
                    refusal = str(error)
                else:
                    refusal = None
                self._pipe.send(LoadReport(refusal))

    def _listen(self, loop: asyncio.AbstractEventLoop, orders: asyncio.Queue[Load | Ask]) -> None:
        with contextlib.suppress(OSError):
            while True:
                loop.call_soon_threadsafe(orders.put_nowait, self._pipe.receive())
        os._exit(1)

    async def _load(self, parts: list[AgentPart], agents: asyncio.TaskGroup) -> None:
        if self._shells:
            for part in parts:
                self._shells[part.index].participant.stage(part)
            return
        peers: Callable[..., Peers] = Peers
        if self._job.agents_each > 1:
            trunks = Trunks(self._job.secret, agents)
            await trunks.listen(self._job.server[0])
            peers = partial(TrunkPeers, trunks)
        self._shells = {part.index: self._shell(part, peers) for part in parts}
        gc.freeze()
        for shell in self._shells.values():
            agents.create_task(shell.run())
        for shell in self._shells.values():
            await shell.has_joined.wait()

    def _shell(self, part: AgentPart, peers: Callable[..., Peers]) -> AgentShell:
        job = self._job
        tell = partial(self._tell_sample, part.index)
        participant = Participant(
            part,
            method=job.method,
            repeats=True,
            allow_code=job.allow_code,
            checkpoint=job.checkpoint,
            on_sample=tell if job.wants_samples else None,
            recorder=None if job.record is None else Recorder(job.record, partial(tell, is_recorded=True)),
        )
        # The server may be suspended at the terminal, and its death is noticed otherwise.
        listen = (job.server[0], 0)
        credentials = Credentials(job.token)
        return AgentShell(
            participant,
            HostEffects(partial(self._tell_entry, part.index)),
            job.server,
            credentials,
            listen,
            on_fault=self._inflict,
            join_wait=math.inf,
            server_wait=math.inf,
            peers=peers,
        )

    def _inflict(self, fault: ProcessFault) -> None:
        if fault.kind == "crash":
            self._pipe.send(Crashing(fault.seconds))
        inflict(fault)

    def _tell_sample(self, agent: int, round: int, values: Array, is_recorded: bool = False) -> None:
        self._pipe.send(Sampled(agent, round, values, is_recorded))

    def _tell_entry(self, agent: int, ending: Finish, point: LastPoint) -> None:
        if ending.summary is not None:
            self._pipe.send(PrivateEntry(agent, ending.summary.solve, point.private_entry()))
