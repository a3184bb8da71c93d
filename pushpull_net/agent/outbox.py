"""What an agent's state machine puts out, and the part of it that is carried out on the agent's own host."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from pushpull_net.agent.checkpoint import Checkpoint, Write, replace_file
from pushpull_net.agent.exchanges.job import ComputeJob
from pushpull_net.agent.last_point import LastPoint
from topology_server.protocol.messages import AgentMessage, Finish
from topology_server.protocol.rounds import PeerMessage
from topology_server.protocol.solves import AgentSolveMessage, Declined

log = logging.getLogger("pushpull")


class Conclusion(NamedTuple):
    """Each request for a solve is answered by one of these, unless it is `Declined`."""

    ending: Finish
    point: LastPoint


class Outbox:
    """An engine empties it after each call. `to_host` goes first, so that no message runs ahead of a checkpoint."""

    def __init__(self) -> None:
        self.to_host: list[Checkpoint | Conclusion | Declined] = []
        # Each entry has the target's number in the scenario, the message, and the seconds to hold it back.
        self.to_peers: list[tuple[int, PeerMessage, float]] = []
        self.to_server: list[AgentMessage | AgentSolveMessage] = []
        # The agent has work that can wait until these messages have left, so that its neighbours need not.
        self.has_work = False
        # The engine runs each of these, and hands it back.
        self.jobs: list[ComputeJob] = []
        # An engine may set this to a function that empties `to_host` and `to_peers` at once. The agent calls it
        # in the middle of a round, so that its neighbours have their shares while it takes its step.
        self.flush_shares: Callable[[], None] = lambda: None


class HostEffects:
    """Writes an agent's checkpoints, and hands its conclusions to its owner."""

    def __init__(
        self,
        on_ending: Callable[[Finish, LastPoint], object],
        write: Write = replace_file,
        on_declined: Callable[[Declined], object] = lambda _: None,
    ) -> None:
        self._on_ending = on_ending
        self._on_declined = on_declined
        self._write = write
        self._can_write = True  # After a failure, no more checkpoints are written in that solve.

    def carry_out(self, outbox: Outbox) -> None:
        while outbox.to_host:
            effect = outbox.to_host.pop(0)
            if isinstance(effect, Conclusion):
                self._can_write = True
                self._on_ending(effect.ending, effect.point)
            elif isinstance(effect, Declined):
                self._on_declined(effect)
            elif self._can_write:
                self._store(effect)

    def _store(self, checkpoint: Checkpoint) -> None:
        try:
            checkpoint.path.parent.mkdir(parents=True, exist_ok=True)
            self._write(checkpoint.path, checkpoint.content)
        except OSError as error:
            log.warning("%s: cannot write the checkpoint, so no more are kept: %s", checkpoint.path, error)
            self._can_write = False
