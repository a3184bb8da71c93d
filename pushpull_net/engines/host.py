"""One agent of a deployment, on its owner's host. `pushpull agent` and `pushpull_net.connect` stand on this."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from pushpull_net.agent.checkpoint import replace_file
from pushpull_net.agent.fence import Fence
from pushpull_net.agent.last_point import LastPoint
from pushpull_net.agent.outbox import HostEffects
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.process_faults import inflict
from pushpull_net.agent.shell import JOIN_WAIT, AgentShell
from pushpull_net.engines.checks import notes_on_parts
from pushpull_net.engines.kept_updates import KeptUpdates
from pushpull_net.engines.open_files import raise_open_file_limit
from pushpull_net.engines.threads import LoopThread, await_any
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import part_warnings
from topology_server.common.errors import InputError
from topology_server.protocol.messages import Finish, ProcessFault
from topology_server.protocol.solves import Declined, outline
from topology_server.transport.addresses import Address, is_wildcard
from topology_server.transport.credentials import Credentials


class DeclinedError(InputError):
    """The server will not solve for this request, and the agent is free to make another."""


class _Inquiry(NamedTuple):
    """What the caller has asked about. The part has the data as it was then."""

    part: AgentPart
    slot: int | None


class HostedAgent:
    """Making one compiles the part and starts nothing. Its sockets live in a thread of their own.

    The fault simulation gives a `shell` and a `thread` that run in virtual time.
    """

    def __init__(
        self,
        part: AgentPart,
        credentials: Credentials,
        server: Address,
        *,
        repeat: bool,
        listen: Address | None = None,
        advertise: Address | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        join_wait: float | None = None,
        server_wait: float | None = None,
        allow_code: bool = False,
        keeps_updates: bool = True,
        on_fault: Callable[[ProcessFault], None] = inflict,
        shell: Callable[..., AgentShell] = AgentShell,
        thread: Callable[[], LoopThread] = LoopThread,
    ) -> None:
        if advertise is not None and advertise.host and is_wildcard(advertise.host):
            raise InputError(f"--advertise {advertise.host} is not an address that a neighbour can dial")
        self.name = part.agent
        self.warnings = part_warnings(part)
        self.tol = 0.0  # This is the tolerance of the last solve.
        self._allow_code = allow_code
        self._shown: set[str] = set()
        self._fence: Fence | None = None
        self._kept: KeptUpdates | None = None
        if checkpoint is not None:
            self._fence = Fence(checkpoint, part.agent)
            self._kept = (
                KeptUpdates(checkpoint, part, self._fence.write) if repeat and keeps_updates else None
            )
        self._participant = Participant(
            part if self._kept is None else self._kept.latest,
            repeats=repeat,
            is_deployed=True,
            allow_code=allow_code,
            checkpoint=checkpoint,
            before_updates=part,
            tls=credentials.tls,
        )
        self._shell = shell(
            self._participant,
            HostEffects(
                self._take_ending,
                replace_file if self._fence is None else self._fence.write,
                self._take_refusal,
            ),
            server,
            credentials,
            listen,
            advertise,
            on_fault,
            join_wait or JOIN_WAIT,
            server_wait,
            on_admission=self._take_over_files,
        )
        self._thread = thread()
        self._running: Future[None] = Future()
        self._result: Future[dict[str, Any]] = Future()
        self._is_unread = False  # The caller's wait for the latest result was broken off.
        # These four belong to the sockets' thread.
        self._awaited = self._result
        self._inquiry = _Inquiry(part, None)
        self._is_solved = False  # The server has given the ending for that inquiry.
        self._is_outdated = False  # The solve under way has older data, or another slot, than the caller's.

    @property
    def part(self) -> AgentPart:
        """It has the latest data."""
        return self._participant.part

    def start(self) -> None:
        raise_open_file_limit()
        self._thread.start()
        self._running = self._thread.submit(self._shell.run())

    def await_server(self) -> None:
        """Raises InputError if the server refuses, and ConnectionError if it cannot be reached in time."""
        self._unless_ended(self._thread.submit(self._shell.has_joined.wait()))

    def update(self, data: Mapping[str, Any]) -> None:
        """Sets data for the next solve. If it raises InputError, nothing has changed."""
        if data:
            before = self._participant.part
            self._participant.stage(before.updated(data))
            if self._kept is not None:
                try:
                    self._kept.store(self._participant.part)
                except InputError:
                    self._participant.stage(before)
                    raise

    def ask(self, slot: int | None = None) -> Future[dict[str, Any]]:
        """Asks for a solve with the latest data. A request whose wait was broken off serves if it can."""
        self._result = Future()
        self._thread.post(partial(self._request, self._result, _Inquiry(self.part, slot), self._is_unread))
        return self._result

    def result(self) -> dict[str, Any]:
        """Waits for the solve that was asked for. The result has this agent's entry alone.

        Raises DeclinedError if no solve can take the request.
        """
        self._is_unread = True
        result = self._unless_ended(self._result)
        self._is_unread = False
        return result

    def new_warnings(self, notes: Iterable[str]) -> list[str]:
        """Those of these notes that have not been shown yet, which the caller then shows."""
        new = [note for note in notes if note not in self._shown]
        self._shown.update(new)
        return new

    def interrupt(self) -> None:
        """Hangs up without leaving. Safe in a signal handler."""
        self._thread.post(self._shell.interrupt)

    def close(self) -> None:
        """Leaves."""
        if self._thread.is_running:
            try:
                self._thread.post(self._shell.leave)
                self._running.exception()
            finally:
                self._thread.stop()

    def _unless_ended(self, future: Future[Any]) -> Any:
        await_any(future, self._running)
        if not future.done():
            self._running.result()
            raise ConnectionError(f"agent {self.name} has left")
        return future.result()

    def _take_over_files(self) -> None:
        # The next checkpoint or update reports a folder that cannot be written.
        with suppress(OSError, InputError):
            if self._fence is not None and self._fence.take() and self._kept is not None:
                self._kept.restore()

    def _request(self, result: Future[dict[str, Any]], inquiry: _Inquiry, is_unread: bool = False) -> None:
        slot = inquiry.slot
        if inquiry.part is not self.part:
            return  # The caller has stopped waiting, and has set data that may be for another slot.
        if is_unread and self._is_solved and slot is not None and inquiry == self._inquiry:
            result.set_result(self._awaited.result())  # That slot would be refused now.
            return
        self._awaited = result
        self._inquiry = inquiry
        self._is_solved = False
        self._is_outdated = self._participant.is_asking and not self._shell.amend(slot)
        if not self._participant.is_asking:
            self._shell.ask(slot=slot)

    def _ask_again(self) -> None:
        if self._is_outdated:  # or else the caller has asked in the meantime
            self._request(self._awaited, self._inquiry)

    def _take_refusal(self, declined: Declined) -> None:
        if self._is_outdated:
            self._thread.post(self._ask_again)
        else:
            self._awaited.set_exception(DeclinedError(declined.reason))

    def _take_ending(self, ending: Finish, point: LastPoint) -> None:
        is_from_server = ending.summary is not None
        if self._is_outdated and is_from_server:
            self._thread.post(self._ask_again)  # after this solve's final values have gone out
            return
        self._is_outdated = False
        self._is_solved = is_from_server
        part = self._participant.part
        entry = {"pid": os.getpid(), **point.entry(part)}
        private = {variable.name for variable in part.private}
        result = outline("", part.agents, ending)
        unmet = notes_on_parts([part], result["method"], self._allow_code)
        result |= {
            "variables": {name: value for name, value in entry["variables"].items() if name not in private},
            "multipliers": entry["multipliers"],
            "notes": self.warnings + result["notes"] + unmet,
            "agents": {part.agent: entry},
        }
        if self._inquiry.slot is not None:
            result["slot"] = self._inquiry.slot
        if ending.summary is not None:
            self.tol = ending.summary.tol
            if self._participant.repeats:
                result["solve"] = ending.summary.solve
        self._awaited.set_result(result)
