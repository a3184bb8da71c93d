"""The epochs of one set of agents under one method.

An epoch begins when all have answered a `Halt`, from the last commit that they all hold. It lasts until one of
them is lost. Within it, the `Sequencer` runs the phases.

Callers give agents their numbers in the scenario. The classes of rounds/ know only those that are
present, by their places.
"""

from collections.abc import Collection, Sequence

from topology_server.common.errors import list_briefly
from topology_server.common.numbering import Numbering
from topology_server.config.manifest import Manifest, Settings
from topology_server.coordination import endings
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.journal import Journal
from topology_server.coordination.rounds.keeper import RoundKeeper
from topology_server.coordination.rounds.links import LinkKeeper
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.rounds.rings import RingKeeper
from topology_server.coordination.rounds.sequencer import Sequencer, Upshot
from topology_server.network.graphs import Link, Schedule, build_schedule
from topology_server.protocol.events import LinkView
from topology_server.protocol.messages import Begin, Finish, Halt, ServerMessage, StateReport, Task
from topology_server.protocol.rounds import RoundReport, Waiting
from topology_server.protocol.solves import ServerSolveMessage

ToAgents = list[tuple[int, ServerMessage | ServerSolveMessage]]


class Epochs:
    """`before` is the set that this one follows, in the same solve or the last."""

    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        numbering: Numbering,
        faults: FaultList,
        journal: Journal,
        pacing: Pacing,
        outbox: ToAgents,
        before: "Epochs | None",
    ) -> None:
        self.present = numbering.present
        self._places = numbering.places
        self._has_absentees = bool(numbering.absent)
        self._settings = settings
        self._faults = faults
        self._journal = journal
        self._outbox = outbox
        self._task: Task = "solve"
        self._is_prepared = not settings.prepares
        self._reports: dict[int, StateReport] | None = None  # It is None unless a Halt is open.
        self._view: int = before._view if before else 0
        self._epoch: int = before._epoch if before else 0

        # A schedule is dear to draw for many agents, so it is kept while what it was drawn for is the same.
        self._drawn_for: object = self.present, manifest.uses if manifest.network.kind == "coupling" else ()
        self.schedule: Schedule
        self.links: list[Link]
        if before is not None and before._drawn_for == self._drawn_for:
            self.schedule = before.schedule
            self.links = before.links
        else:
            self.schedule = build_schedule(
                manifest.network, manifest.agents, settings.seed, manifest.uses, self.present
            )
            self.links = [(self.present[j], self.present[i]) for j, i in self.schedule.links]

        self._names = tuple(manifest.agents[agent] for agent in self.present)
        self._links = LinkKeeper(self._names, settings, self.schedule, faults, journal, self._send)
        self._keeper = RoundKeeper(
            len(self.present), settings.lookahead, self._links, journal, pacing, self._send
        )
        self._rings = RingKeeper(len(self.present), self._send)
        self._sequencer = Sequencer(
            self._names, manifest.width, settings, self._keeper, self._links, self._rings, journal, pacing
        )

    def includes(self, agent: int) -> bool:
        return agent in self._places

    @property
    def lone_entries(self) -> dict[int, int]:
        """Under masks, how many entries of the Schur complement each agent was alone in using, besides the root."""
        return {self.present[place]: count for place, count in self._rings.lone_entries.items()}

    def is_running(self, epoch: int) -> bool:
        return epoch == self._sequencer.epoch

    # From one epoch to the next

    def stop(self) -> None:
        self._reports = None
        self._sequencer.stop()

    def halt(self, task: Task | None = None) -> None:
        """Asks all for a `StateReport`. The next epoch has this task, or else the last one's."""
        self.stop()
        self._task = task or self._task
        self._reports = {}
        self._view += 1
        self._tell_all(Halt(self._view))

    def halt_after_preparing(self) -> None:
        self._is_prepared = True
        self.halt()

    def take_report(self, agent: int, report: StateReport, now: float) -> bool:
        """Returns whether it was the last, so that an epoch has begun."""
        if self._reports is None or report.view != self._view:
            return False
        self._reports[agent] = report
        if len(self._reports) < len(self.present):
            return False
        reports = self._reports.values()
        self._reports = None
        self._begin(reports, now)
        return True

    def _begin(self, reports: Collection[StateReport], now: float) -> None:
        journal = self._journal
        settings = self._settings
        self._epoch = 1 + max(self._epoch, *(report.epoch for report in reports))
        round = journal.round
        # At the start of a further solve, the round of an agent's checkpoint is that of an earlier one.
        if journal.has_begun or not journal.follows_another:
            round = max(round, *(report.round for report in reports))
        held_by_all = set.intersection(*(set(report.commits) for report in reports))
        commit = max(held_by_all, default=None)

        if self._task == "solve":
            self._note_beginning(round, now)
        # After round 0 a method prepares itself as overhead, since faults may hold that only rounds can end.
        journal.is_preparing = self._task == "solve" and round == 0 and not self._is_prepared
        task: Task = "prepare" if journal.is_preparing else self._task
        self._sequencer.begin(self._epoch, round, task)
        self._tell_all(
            Begin(
                epoch=self._epoch,
                round=round,
                commit=commit,
                method=settings.method,
                options=settings.options,
                tol=settings.tol,
                task=task,
                repair=settings.repair,
                gap=settings.gap,
            )
        )

    def _note_beginning(self, round: int, now: float) -> None:
        journal = self._journal
        journal.round = round
        if journal.is_preparing and self._is_prepared:  # The last epoch was not lost, but done.
            return
        if journal.has_begun:
            everyone = "all agents that are present" if self._has_absentees else "all agents"
            journal.notice("recovered", f"{everyone} are back, and the run goes on", now)
            return
        journal.begin(now)
        count = len(self.present)
        text = f"all {count} agents are here" if count > 1 else "the only agent is here"
        if journal.slot is not None:
            text += f", for slot {journal.slot}"
        if self._settings.masked:
            text += ", and mask their sums"
        if round > 0:
            text += "; resuming"
        journal.notice("started", text, now)
        if round > 0:
            self._faults.move_to(round, journal.seconds(now))
            self._faults.resume()

    def _send(self, place: int, message: ServerMessage) -> None:
        self._outbox.append((self.present[place], message))

    def _tell_all(self, message: Halt | Begin) -> None:
        self._outbox += [(agent, message) for agent in self.present]

    # Rounds

    @property
    def next_round(self) -> int:
        """The first round that is not planned yet."""
        return self._journal.round if self._journal.is_preparing else self._keeper.next_round

    @property
    def is_summing(self) -> bool:
        """Whether the rounds carry a reduce or a broadcast, in which no agent takes a step."""
        return self._keeper.phase.kind in ("reduce", "broadcast")

    def stop_at(self, round: float) -> None:
        """No batch is to pass this round."""
        self._sequencer.stop_at = round

    def receive(self, agent: int, report: RoundReport, now: float) -> Upshot | None:
        place = self._places.get(agent)
        if place is None:
            return None
        return self._sequencer.receive(place, report, now)

    def take_answer(self, agent: int, answer: Waiting, polled_at: float, now: float) -> None:
        if self.includes(agent):
            self._sequencer.waiting(self._places[agent], answer, polled_at, now)

    def tick(self, now: float) -> Upshot | None:
        return self._sequencer.tick(now)

    def overdue(self, now: float, interval: float) -> set[int]:
        """The agents that are still busy with a batch in which none has finished for `interval`."""
        return {self.present[place] for place in self._sequencer.overdue(now, interval)}

    def sample_links(self, now: float) -> None:
        if self._keeper.batch is not None:
            self._links.sample(self._keeper.batch, now)

    # Faults and links

    def apply_faults(self, now: float) -> None:
        """Lets a change in the list of faults act at once, even if no round is about to start."""
        if self._journal.is_counting:
            self._links.apply_faults(self.next_round, now)

    def link_views(self) -> list[LinkView]:
        """The agents are numbered by their places, here and in `dead_links`."""
        return self._keeper.link_views()

    @property
    def dead_links(self) -> set[Link]:
        return self._links.health.dead

    def forget_dead_links(self) -> None:
        """No probe can revive a link between solves, and the next solve will try them all again."""
        self._links.health.dead.clear()

    def seconds_left_if_split(self, pace: float | None, now: float) -> float | None:
        return self._links.seconds_left_if_split(pace, now)

    @property
    def is_connected(self) -> bool:
        return self._links.topology.is_connected

    def ending_if_split(self, wait: float, ports: Sequence[int], now: float) -> Finish | None:
        """The ending of a network that has stayed split for `wait` seconds, with no heal in sight."""
        links = self._links
        if self._sequencer.epoch is None or self._keeper.is_held:
            links.restart_split_clock(now)  # No probe could show that the split has healed.
        if links.split_since is None or now - links.split_since < wait:
            return None
        unreached = [
            f"{self._names[place]} on port {ports[self.present[place]]}"
            for place in links.unreached(self.schedule.links)
        ]
        return endings.disconnected(links.describe_split(), f"for {wait:g} s", list_briefly(unreached))
