"""Takes one epoch's agents from phase to phase: collects their requests, and paces the batches of rounds."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from topology_server.common.errors import ProtocolError, list_briefly
from topology_server.config.manifest import Settings
from topology_server.coordination import endings
from topology_server.coordination.journal import Journal
from topology_server.coordination.rounds.keeper import RoundKeeper
from topology_server.coordination.rounds.links import LinkKeeper
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.rounds.phases import BroadcastPhase, phase_for
from topology_server.coordination.rounds.rings import RingKeeper
from topology_server.protocol.messages import MAX_LOOKAHEAD, ROOT_AGENT, Finish, Task
from topology_server.protocol.rounds import Done, NextPhase, Request, RoundReport, Waiting

# The pace of a split network, in rounds a second, is so low that waiting for a heal does not use up the round limit.
_SPLIT_PACE = 20.0
# The time between two polls of a stalled batch is this much for each agent, which is about what an answer takes.
_POLL_SECONDS_AN_AGENT = 0.0005
# An agent may have asked for a broadcast that is under way, for a reduce, and for the phase after that.
_MOST_REQUESTS = 3


class Ended(NamedTuple):
    """The rounds cannot go on. If they were `cut_short`, the last point is worth measuring."""

    ending: Finish
    cut_short: bool = False


class Idle:
    """The method has returned at some agents and not at others, so all must hold their points in a new epoch."""


class ReachedStop:
    """The rounds have come to `stop_at`, and rest there."""


Upshot = Ended | Idle | ReachedStop


class Sequencer:
    """Agents are numbered by their places. A method returns an `Upshot` when the solve has something to decide."""

    def __init__(
        self,
        names: Sequence[str],
        width: int,
        settings: Settings,
        keeper: RoundKeeper,
        links: LinkKeeper,
        rings: RingKeeper,
        journal: Journal,
        pacing: Pacing,
    ) -> None:
        self.epoch: int | None = None  # It is None while no epoch runs.
        self.stop_at: float = math.inf  # No batch passes this round.
        self._names = names
        self._width = width
        self._settings = settings
        self._keeper = keeper
        self._links = links
        self._rings = rings
        self._journal = journal
        self._pacing = pacing
        self._task: Task = "solve"
        self._is_between_phases = False
        self._is_resting = False
        self._requests: dict[int, list[NextPhase]] = {}  # These are the phases that each agent needs next.
        self._launched_at = -math.inf
        self._polled_at = -math.inf

    def begin(self, epoch: int, round: int, task: Task) -> None:
        """Call it as the agents are told to begin. Rounds that are not counted have no limit and no pace."""
        self.epoch = epoch
        self._task = task
        self._is_between_phases = True
        self._requests.clear()
        self._keeper.restart(round)
        self._rings.restart()

    def stop(self) -> None:
        self.epoch = None
        self._is_resting = False
        self._pacing.wake_at = math.inf
        self._keeper.abandon_batch()

    def tick(self, now: float) -> Upshot | None:
        self._pacing.wake_at = math.inf
        if not self._is_resting:
            return None
        if now < self._links.rests_until:
            self._links.probe_dead_links(now)
        return self._go_on(now)

    def overdue(self, now: float, interval: float) -> Collection[int]:
        """The agents to poll, because none has finished the batch for `interval`."""
        batch = self._keeper.batch
        spacing = _POLL_SECONDS_AN_AGENT * len(self._names)
        if batch is None or now - batch.progressed_at < max(interval, spacing):
            return ()
        if now - self._polled_at < spacing:
            return ()
        self._polled_at = now
        return batch.busy

    # What the agents report

    def receive(self, agent: int, message: RoundReport, now: float) -> Upshot | None:
        if message.epoch != self.epoch:
            return None
        if isinstance(message, Done):
            return self._take_done(agent, message, now)
        if isinstance(message, Request):
            return self._take_request(agent, message, now)
        self._links.heard(agent, message, now)
        return None

    def waiting(self, agent: int, report: Waiting, polled_at: float, now: float) -> None:
        """Takes in the answer to a poll."""
        if report.epoch == self.epoch:
            self._keeper.waiting(agent, report, polled_at, now)

    def _take_done(self, agent: int, report: Done, now: float) -> Upshot | None:
        batch = self._keeper.batch
        if batch is None:
            raise ProtocolError(f"it reported round {report.round}, which it was not running")
        if report.reading is not None:
            self._journal.check(report.reading)
        if report.next:
            self._note_wanted(agent, report.next)
        batch.done(agent, report, now)
        if batch.busy:
            return None
        self._keeper.settle(batch, ROOT_AGENT in self._requests, now)
        return self._go_on(now)

    def _take_request(self, agent: int, request: Request, now: float) -> Upshot | None:
        if not self._is_between_phases:
            raise ProtocolError("it asked for a phase before the last one was over")
        self._note_wanted(agent, request.next)
        if len(self._requests) < len(self._names):
            return None
        return self._next_phase(now)

    def _note_wanted(self, agent: int, wanted: Sequence[NextPhase]) -> None:
        requests = [*self._requests.get(agent, ()), *wanted]
        if not 0 < len(requests) <= _MOST_REQUESTS:
            raise ProtocolError(f"it asked for {len(requests)} phases at once")
        for phase in wanted:
            self._check(agent, phase)
        self._requests[agent] = requests

    def _check(self, agent: int, wanted: NextPhase) -> None:
        known = self._links.topology.positions
        if wanted.reading is not None:
            self._journal.check(wanted.reading)
        self._rings.check(wanted)
        if wanted.positions is not None:
            positions = np.frombuffer(wanted.positions, "<u8", len(wanted.positions) // 8)
            is_known = (positions < self._width) | (positions == self._width + agent)
            if len(wanted.positions) % 8 or not is_known.all():
                raise ProtocolError("it uses a position that the problem does not have")
            known[agent] = positions.tolist()
        if wanted.has_table and agent not in known:
            raise ProtocolError("it asked for a table's rows, and did not say which")

    # From phase to phase

    def _next_phase(self, now: float) -> Upshot | None:
        """Every agent has said what it needs."""
        wanted = {agent: phases[0] for agent, phases in self._requests.items()}
        self._requests = {agent: phases[1:] for agent, phases in self._requests.items() if len(phases) > 1}
        root = wanted[ROOT_AGENT]
        self._keeper.phase_number += 1
        self._journal.enter_phase(root.is_overhead, now)
        for announcement in root.announcements:
            self._journal.take(announcement, self._keeper.round - self._journal.round, now)

        with_endings = [agent for agent, phase in wanted.items() if phase.kind == "end"]
        if with_endings:
            self._keeper.conclude([min(with_endings)], ())
            return None
        if root.reading is not None and self._journal.is_counting:
            self._journal.figures = root.reading.figures or self._journal.figures
            self._journal.sample(
                {agent: phase.reading for agent, phase in wanted.items() if phase.reading}, now
            )

        out_of_step = sorted(agent for agent, phase in wanted.items() if not _are_alike(phase, root))
        if not out_of_step:
            return self._carry_out(root, wanted, now)
        if any(phase.kind == "idle" for phase in wanted.values()):
            return Idle()
        names = list_briefly([self._names[agent] for agent in out_of_step])
        return Ended(endings.out_of_step(names, self._names[ROOT_AGENT]))

    def _carry_out(self, root: NextPhase, wanted: Mapping[int, NextPhase], now: float) -> Upshot | None:
        """The server answers some kinds of phase itself. The others take rounds."""
        keeper = self._keeper
        everybody = range(len(self._names))
        if root.kind == "min":
            columns = zip(*(phase.values for phase in wanted.values()), strict=True)
            keeper.conclude(everybody, tuple(map(min, columns)))
            return None
        if root.kind == "masked-min":
            keeper.conclude(everybody, self._rings.highest_levels(list(wanted.values())))
            return None
        if root.kind == "keys":
            self._rings.exchange_keys(wanted)
            keeper.conclude(everybody, ())
            return None
        if root.kind == "mixing-rate":
            keeper.conclude(everybody, (self._links.mixing_rate(), float(self._links.is_passing)))
            return None
        if root.mask_terms is not None:
            self._rings.follow_patterns(wanted)
        self._is_between_phases = False
        keeper.phase = keeper.sequel or phase_for(
            root, keeper.round, self._journal.overhead_rounds, len(self._names), self._settings.repair
        )
        keeper.sequel = self._sequel() if root.kind == "reduce" else None
        return self._go_on(now)

    def _sequel(self) -> BroadcastPhase | None:
        """The broadcast that all but the root have asked for, if its route can be planned without the root's word."""
        wanted = [phases[0] for phases in self._requests.values()]
        if not wanted or len(wanted) != len(self._names) - 1:
            return None
        first = wanted[0]
        if first.kind != "broadcast" or not all(_are_alike(phase, first) for phase in wanted):
            return None
        if first.has_table and ROOT_AGENT not in self._links.topology.positions:
            return None
        return BroadcastPhase(len(self._names), first.has_table)

    def _end_phase(self, now: float) -> Upshot | None:
        """Agents that knew the answer have already said what they need next."""
        self._is_between_phases = True
        behind = [agent for agent in range(len(self._names)) if agent not in self._requests]
        if not behind:
            return self._next_phase(now)
        self._keeper.conclude(behind, self._keeper.phase.answer())
        return None

    # From batch to batch

    def _go_on(self, now: float) -> Upshot | None:
        keeper = self._keeper
        self._is_resting = False
        if keeper.phase.is_over:
            return self._end_phase(now)
        if self._task == "prepare" and self._links.split_since is not None:
            self._launch_or_rest(now)
            return None
        if self._task in ("prepare", "measure"):
            keeper.launch(MAX_LOOKAHEAD, now)
            return None
        if keeper.round >= self._settings.rounds:
            return self._at_round_limit()
        if keeper.round >= self.stop_at:
            self._is_resting = True
            return ReachedStop()
        self._launch_or_rest(now)
        return None

    def _at_round_limit(self) -> Ended:
        if self._links.topology.is_connected:
            return Ended(endings.round_limit(self._settings), cut_short=True)
        return Ended(endings.disconnected(self._links.describe_split(), "at the round limit"))

    def _launch_or_rest(self, now: float) -> None:
        keeper = self._keeper
        pacing = self._pacing
        pace = pacing.pace
        if self._links.split_since is not None:
            pace = min(pace or math.inf, _SPLIT_PACE)

        if keeper.round >= pacing.held_from or now < self._links.rests_until:
            self._is_resting = True
        elif pace and now < self._launched_at + 1 / pace:
            self._is_resting = True
            pacing.wake_at = self._launched_at + 1 / pace
        elif pace or pacing.is_held:
            self._launched_at = now
            keeper.launch(1, now)
        else:
            self._launched_at = now
            keeper.launch(int(min(self._settings.rounds, self.stop_at) - keeper.round), now)


def _are_alike(one: NextPhase, other: NextPhase) -> bool:
    if one.kind != other.kind:
        return False
    if one.kind in ("broadcast", "masked-min"):
        return one.values == other.values
    return len(one.values) == len(other.values)
