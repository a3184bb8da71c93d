"""One agent on the network: sockets around its state machine. Several may share an event loop."""

import asyncio
import math
import os
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from time import monotonic
from typing import Any

from pushpull_net.agent.exchanges.job import ComputeJob
from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.peers import DIAL_SECONDS, Peers
from pushpull_net.agent.process_faults import inflict
from topology_server.common.errors import InputError, ProtocolError
from topology_server.protocol.codec import decoder
from topology_server.protocol.handshake import Join, Ping, Pong, Roster, Welcome, shape_of
from topology_server.protocol.messages import Finish, Halt, ProcessFault, Reason, ServerMessage, Status
from topology_server.protocol.rounds import PeerMessage
from topology_server.protocol.solves import Dismissal, ServerSolveMessage
from topology_server.transport.addresses import Address, describe, in_scope_of, is_wildcard
from topology_server.transport.connections import back_off, dial, is_our_fault, log
from topology_server.transport.credentials import SERVER, Credentials
from topology_server.transport.wire import Channel, Mismatch, ignore

JOIN_WAIT = 600.0
SERVER_WAIT = 30.0
_JOIN_SECONDS = 8.0  # for one try, in which the server may have to settle a claim to this agent's name
_FAREWELL_SECONDS = 3.0
_BEATS_OF_SILENCE = 8

_decode_server = decoder(ServerMessage | ServerSolveMessage | Roster | Ping)


@cache
def _job_thread() -> ThreadPoolExecutor:
    """The agents of a process share one, since HiGHS starts a pool of its own for each thread that calls it."""
    return ThreadPoolExecutor(1, "pushpull-job")


class AgentShell:
    """`listen` defaults to a free port on every interface, and `advertise` to how the server is reached.

    A solve waits for the server for `join_wait` seconds at first, and for `server_wait` after losing it: by
    default 30, or as long as the server would wait for the agent if that is longer. An agent that solves
    repeatedly goes on trying after that.
    """

    def __init__(
        self,
        participant: Participant,
        effects: HostEffects,
        server: tuple[str, int],
        credentials: Credentials,
        listen: tuple[str, int] | None = None,
        advertise: tuple[str, int] | None = None,
        on_fault: Callable[[ProcessFault], None] = inflict,
        join_wait: float = JOIN_WAIT,
        server_wait: float | None = None,
        peers: Callable[..., Peers] = Peers,
        on_admission: Callable[[], None] = ignore,
    ) -> None:
        self.participant = participant
        self._outbox = participant.outbox
        self._outbox.flush_shares = self._flush_shares
        self._effects = effects
        self.address = Address(*listen or ("", 0))
        self.has_joined = asyncio.Event()
        self._server_address = Address(*server)
        self._credentials = credentials
        self._on_admission = on_admission
        self._advertise = Address(*advertise or ("", 0))
        self._join_wait = join_wait
        self._server_wait = server_wait
        self._patience = SERVER_WAIT
        part = participant.part
        self._name = part.agent
        self._instance = secrets.token_hex(8)
        self._peers = peers(
            part.index, part.agents, credentials, self._from_peer, self._answer_halt, self._end
        )
        self._links = self._peers.links
        self._special: dict[type, Callable[[Any], None]] = {
            Roster: self._meet,
            Ping: lambda _: self._send(Pong()),
            ProcessFault: on_fault,
            Halt: self._halt,
            Finish: self._finish,
            Dismissal: lambda _: self._end(None),
        }
        self._channel: Channel | None = None
        self._send: Callable[[Any], None] = ignore
        self._server_lost = asyncio.Event()
        self._silent_beats = 0
        self._waiting_since = monotonic()  # for the server
        self._held: list[Any] = []
        self._hold_timer: asyncio.TimerHandle | None = None
        self._is_leaving = False
        self._error: Exception | None = None
        self._ended = asyncio.Event()

    async def run(self) -> None:
        """Takes part until it has left. Raises InputError if the port is taken or the server refuses."""
        self.address = await self._peers.listen(self.address)
        attendance = asyncio.create_task(self._attend())
        try:
            await self._ended.wait()
        finally:
            attendance.cancel()
            self._close()
        await asyncio.sleep(0)  # the loop closes the sockets on its next turn
        if self._error is not None:
            raise self._error

    def ask(self, solve: int | None = None, slot: int | None = None) -> None:
        self._waiting_since = monotonic()
        self.participant.ask(solve, slot)
        self._drain()

    def amend(self, slot: int | None) -> bool:
        is_amended = self.participant.amend(slot)
        self._drain()
        return is_amended

    def leave(self) -> None:
        """The others go on without this agent. It hangs up once the server has heard, lest the word be lost."""
        self._give_up("interrupted", "has left")
        if self._channel is None:
            self._end(None)
        elif not self._is_leaving:
            self._is_leaving = True
            self.participant.leave()
            self._drain()
            asyncio.get_running_loop().call_later(_FAREWELL_SECONDS, self._end, None)

    def interrupt(self) -> None:
        """Hangs up without leaving, so the others wait for this agent to come back."""
        self._give_up("interrupted", "was interrupted")
        self._end(None)

    def _give_up(self, status: Status, why: str, reason: Reason | None = None) -> None:
        self.participant.give_up(Finish(status, f"Agent {self._name} {why}.", reason))
        self._effects.carry_out(self._outbox)

    def _end(self, error: Exception | None) -> None:
        self._error = self._error or error
        self._ended.set()

    def _close(self) -> None:
        self._ended.set()  # This stops any job, which would keep the process alive.
        self._peers.close()
        self._drop_held()
        if self._channel is not None:
            self._channel.close()

    # Rounds

    def _from_server(self, message: Any) -> None:
        self._silent_beats = 0
        if type(message) in self._special:
            self._special[type(message)](message)
        else:
            self.participant.from_server(message)
            self._drain()

    def _from_peer(self, source: int, message: PeerMessage) -> None:
        self.participant.from_peer(source, message)
        self._drain()

    def _drain(self) -> None:
        outbox = self._outbox
        if outbox.to_host or outbox.to_peers:
            self._flush_shares()
        if outbox.to_server:
            for report in outbox.to_server:
                self._send(report)
            outbox.to_server.clear()
        if outbox.has_work:
            asyncio.get_running_loop().call_soon(self._work)  # uvloop writes at the end of its turn.
        while outbox.jobs:
            self._start(outbox.jobs.pop())

    def _start(self, job: ComputeJob) -> None:
        running = asyncio.get_running_loop().run_in_executor(_job_thread(), job.run, self._ended.is_set)
        running.add_done_callback(lambda _: self._take_job(job))

    def _take_job(self, job: ComputeJob) -> None:
        if self._ended.is_set():
            return
        try:
            self.participant.take_job(job)
            self._drain()
        except Exception as error:
            self._end(error)

    def _flush_shares(self) -> None:
        outbox = self._outbox
        if outbox.to_host:
            self._effects.carry_out(outbox)
        for target, share, delay in outbox.to_peers:
            if delay:
                asyncio.get_running_loop().call_later(delay, self._peers.send, target, share)
            elif target in self._links:
                self._links[target].send(share)
        outbox.to_peers.clear()

    def _work(self) -> None:
        try:
            self.participant.work()
            self._drain()
        except Exception as error:
            self._end(error)

    def _meet(self, roster: Roster) -> None:
        assert self._channel is not None
        server = self._channel.remote.host
        for target in self._links.keys() & roster.dropped:
            self._links.pop(target).close()
            self._peers.untried.discard(target)
        for contact in roster.contacts:
            if contact.agent >= len(self.participant.part.agents):
                raise ProtocolError(f"its roster has an agent number {contact.agent}")
            hosts = [in_scope_of(host or server, server) for host in contact.hosts]
            self._peers.connect(contact.agent, [Address(host, contact.port) for host in hosts])

    def _halt(self, halt: Halt) -> None:
        """The answer waits for the links, or the first rounds would be lost to dialling."""
        self._drop_held()
        self.participant.from_server(halt)
        if self._peers.untried:
            self._held = self._outbox.to_server.copy()
            self._outbox.to_server.clear()
            self._hold_timer = asyncio.get_running_loop().call_later(DIAL_SECONDS, self._answer_halt)
        self._drain()

    def _answer_halt(self) -> None:
        for answer in self._held:
            self._send(answer)
        self._drop_held()

    def _drop_held(self) -> None:
        self._held = []
        if self._hold_timer is not None:
            self._hold_timer.cancel()

    def _finish(self, finish: Finish) -> None:
        self._drop_held()
        self.participant.from_server(finish)
        self._drain()
        if not self.participant.repeats:
            self.leave()

    # Staying in touch with the server

    async def _attend(self) -> None:
        try:
            wait = self._join_wait
            lost = f"could not reach the server at {self._server_address}"
            while await self._reach_server(wait, f"{lost} within {wait:g} s"):
                wait = self._patience if self._server_wait is None else self._server_wait
                lost = f"lost the server at {self._server_address}, and it was not back"
                silence = await self._watch_server(
                    max(2.0, min(wait / 3, _BEATS_OF_SILENCE)) if wait < math.inf else wait
                )
                if self._is_leaving:
                    break
                self._waiting_since = monotonic() - silence
                await asyncio.sleep(next(back_off()))
            self._end(None)
        except Mismatch as error:
            self._end(
                InputError(f"agent {self._name} cannot join the server at {self._server_address}: {error}")
            )
        except Exception as error:
            self._end(error)

    async def _reach_server(self, wait: float, failure: str) -> bool:
        """Tries until it has joined, or has given up for good. Each try resolves the name again."""
        pauses = back_off()
        notice_at = monotonic() + 1
        while True:
            left = self._waiting_since + wait - monotonic()
            limit = min(_JOIN_SECONDS, max(1.0, left)) if self.participant.is_asking else _JOIN_SECONDS
            try:
                await dial(self._server_address, self._credentials, SERVER, self._join, self._welcomed, limit)
            except ConnectionError as error:
                if monotonic() >= self._waiting_since + wait:
                    self._give_up("disconnected", f"{failure} ({error})", "no_server")
                    if not self.participant.repeats:
                        return False
                    if not self.has_joined.is_set():
                        raise ConnectionError(f"agent {self._name} {failure} ({error})") from None
                if monotonic() >= notice_at:
                    notice_at = monotonic() + 15
                    log.info("%s: waiting for the server at %s (%s)", self._name, self._server_address, error)
                await asyncio.sleep(next(pauses))
            else:
                return True

    async def _watch_server(self, most_silence: float) -> float:
        """Returns when the connection is lost, with the seconds for which it had been silent.

        Silence is counted in beats of this loop, so time that this process spent busy or frozen is not.
        """
        while not self._server_lost.is_set():
            try:
                async with asyncio.timeout(1 if most_silence < math.inf else None):
                    await self._server_lost.wait()
            except TimeoutError:
                self._silent_beats += 1
                if self._silent_beats > most_silence and self._channel is not None:
                    self._channel.fail(TimeoutError())
        return max(0, self._silent_beats - 1)

    def _join(self, channel: Channel) -> Join:
        part = self.participant.part
        chosen = self._advertise.host or ("" if is_wildcard(self.address.host) else self.address.host)
        return Join(
            self._credentials.token,
            part.index,
            shape_of(part.agents, part.layout.shared_size, part.layout.width),
            self._instance,
            os.getpid(),
            chosen or channel.local.host,
            self._advertise.port or self.address.port,
            advertised=bool(chosen),
            digests=self._credentials.digests,
        )

    def _welcomed(self, channel: Channel, welcome: Welcome) -> None:
        self._channel = channel
        self._send = channel.send
        self._silent_beats = 0
        self._patience = max(SERVER_WAIT, welcome.patience)
        self._server_lost.clear()
        channel.admit(_decode_server, self._from_server)
        channel.on_close = self._lost
        self._on_admission()
        self.has_joined.set()
        self.participant.greet()
        self._drain()
        log.info(
            "%s: joined the server at %s, and listens on port %d",
            self._name,
            channel.remote,
            self.address.port,
        )

    def _lost(self, error: Exception | None) -> None:
        self._channel = None
        self._send = ignore
        self._drop_held()
        self._server_lost.set()
        if error is not None and is_our_fault(error):
            self._end(error)
        elif isinstance(error, ProtocolError):
            self._peers.complaints.add(f"closed the connection to the server: {error}")
        elif not self._is_leaving:
            log.info("%s: lost the server (%s)", self._name, describe(error))
