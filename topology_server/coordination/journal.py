"""The account of one solve: its counts, its figures, and the events that observers see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from topology_server.common.blocks import Array, disagreement, finite_or_none, total_length
from topology_server.common.errors import ProtocolError, list_briefly
from topology_server.common.numbering import numbering_without
from topology_server.config.manifest import Manifest, Settings
from topology_server.protocol.codec import MOST_TEXT
from topology_server.protocol.events import Effort, Event, Lineup, Notice, NoticeKind, Sample
from topology_server.protocol.messages import SAMPLED_ENTRIES, Summary
from topology_server.protocol.rounds import Announcement, Figures, Reading

_RESIDUALS = ("consensus", "feasibility", "stationarity")


class Journal:
    def __init__(self, manifest: Manifest, events: list[Event], follows_another: bool) -> None:
        self.events = events
        self.solve = 1
        self.slot: int | None = None
        self.round = 0
        self.sent = 0  # This and the next two count the messages between neighbours.
        self.lost = 0
        self.bytes = 0
        self.figures = Figures()  # Its objective and its bound are those of the minimised form.
        self.is_maximised = manifest.maximize
        self.follows_another = follows_another  # This server has run a solve before.
        self.began_at = math.inf
        self.is_preparing = False  # The rounds under way come before round 0.
        self.overhead_rounds = 0  # This and the next two are what was not the method's own.
        self._overhead_bytes = 0
        self._overhead_seconds = 0.0
        self._overhead_since: float | None = None  # It is None unless the phase under way is overhead.
        self._dual_radius: float | None = None
        # Each text for the notes has the rounds at which it was announced.
        self._noted: dict[str, list[int]] = {}
        self._stopped = math.inf
        self._agents = len(manifest.agents)
        self._present: Sequence[int] = range(self._agents)  # Readings come by place.
        self._width = manifest.width
        shared = total_length(manifest.shared)
        self._split = min(shared, SAMPLED_ENTRIES)
        self._entries = self._split + min(manifest.width - shared, SAMPLED_ENTRIES)

    @property
    def has_begun(self) -> bool:
        return self.began_at < math.inf

    @property
    def is_counting(self) -> bool:
        """The rounds that prepare the method, and those that measure the last point, are not counted."""
        return self._stopped == math.inf and not self.is_preparing

    @property
    def is_in_overhead(self) -> bool:
        return self._overhead_since is not None

    def begin(self, now: float) -> None:
        self.began_at = now

    def stop(self, now: float) -> None:
        self._stopped = min(self._stopped, now)

    def seconds(self, now: float) -> float:
        return max(min(now, self._stopped) - self.began_at, 0.0)

    def enter_phase(self, is_overhead: bool, now: float) -> None:
        self._overhead_seconds = self._overhead_seconds_by(now)
        self._overhead_since = self.seconds(now) if is_overhead else None

    def _overhead_seconds_by(self, now: float) -> float:
        if self._overhead_since is None:
            return self._overhead_seconds
        return self._overhead_seconds + self.seconds(now) - self._overhead_since

    def count(self, round: int, sent: int, lost: int, sent_bytes: int) -> None:
        """Adds a batch that ends before this round."""
        if self.is_counting:
            if self.is_in_overhead:
                self.overhead_rounds += round - self.round
                self._overhead_bytes += sent_bytes
            self.round = round
            self.sent += sent
            self.lost += lost
            self.bytes += sent_bytes

    def notice(self, kind: NoticeKind, text: str, now: float) -> None:
        self.events.append(Notice(self.round, self.seconds(now), kind, text, solve=self.solve))

    def take(self, announcement: Announcement, uncounted_rounds: int, now: float) -> None:
        """Takes in what the root tells of its method, which it may have spent rounds on that are not counted."""
        text = announcement.text
        if announcement.kind == "prepared":
            is_known = announcement.dual_radius == self._dual_radius
            if is_known and (text in self._noted or not announcement.is_note):
                return  # The method says it again in each epoch.
            self._dual_radius = announcement.dual_radius
        if announcement.is_note:
            self._noted.setdefault(text, []).append(self.round)
        if uncounted_rounds:
            text += f"; that took {uncounted_rounds:,} rounds, which are not counted"
        self.notice(announcement.kind, text, now)

    def line_up(self, lineup: Lineup) -> None:
        self.solve = lineup.solve
        self._dual_radius = None  # It was that of other agents, or of another method.
        self._present = numbering_without(lineup.absent, self._agents).present
        self.events.append(lineup)

    def check(self, reading: Reading) -> None:
        if len(reading.estimates) != 8 * self._entries:
            raise ProtocolError(f"its estimates have {len(reading.estimates)} bytes, not {8 * self._entries}")

    def sample_rough(self, readings: Mapping[int, Reading], is_connected: bool, now: float) -> float:
        """Records the worst of the agents' own rough residuals, and returns the largest of the three.

        An agent knows only of those that it hears from. So in a split network its residuals say nothing of the whole
        problem, and its consensus is 0 whenever no share came.
        """
        views = [reading.figures or Figures() for reading in readings.values()]
        worst = [_largest([getattr(view, name) for view in views]) for name in _RESIDUALS]
        rough = Figures(None, *worst) if is_connected else Figures()
        estimates = self._estimates(readings)
        consensus = self._sampled_consensus(estimates, rough.consensus)
        self._record(estimates, replace(rough, consensus=consensus), now)
        # A result gives the others only as measured at its own point. Stationarity has no such measure.
        self.figures = Figures(stationarity=rough.stationarity)
        largest = _largest(worst)
        return math.inf if largest is None else largest

    def _sampled_consensus(self, estimates: Mapping[int, Array], rough: float | None) -> float | None:
        """It is exact if the readings have every position. Otherwise the agents' own figure covers the rest."""
        sampled = finite_or_none(disagreement(np.array(list(estimates.values())), estimates[min(estimates)]))
        return sampled if self._entries == self._width else _largest([sampled, rough])

    def sample(self, readings: Mapping[int, Reading], now: float) -> None:
        self._record(self._estimates(readings), self._shown(), now)

    def _estimates(self, readings: Mapping[int, Reading]) -> dict[int, Array]:
        return {
            self._present[place]: np.frombuffer(reading.estimates, "<f8")
            for place, reading in readings.items()
        }

    def revise(self, figures: Figures) -> None:
        """Takes in figures measured at the last point, keeping the earlier value of any that were not."""
        kept = {name: getattr(self.figures, name) for name in _RESIDUALS if getattr(figures, name) is None}
        self.figures = replace(figures, **kept)

    def sample_last(self, estimates: Mapping[int, Array], consensus: float | None, now: float) -> None:
        """Shows the agents' final values. Their `consensus` serves where none was measured."""
        if self.figures.consensus is None:
            self.figures = replace(self.figures, consensus=consensus)
        self._record(estimates, self._shown(), now)

    def _record(self, estimates: Mapping[int, Array], figures: Figures, now: float) -> None:
        table = np.full((self._agents, self._entries), np.nan)
        for agent, row in estimates.items():
            table[agent] = row
        self.events.append(
            Sample(
                round=self.round,
                seconds=self.seconds(now),
                objective=figures.objective,
                consensus=figures.consensus,
                feasibility=figures.feasibility,
                stationarity=figures.stationarity,
                sent=self.sent,
                lost=self.lost,
                shared=table[:, : self._split],
                multipliers=table[:, self._split :],
                bytes=self.bytes,
                bound=figures.bound,
                own=Effort(
                    round=self.round - self.overhead_rounds,
                    seconds=self.seconds(now) - self._overhead_seconds_by(now),
                    bytes=self.bytes - self._overhead_bytes,
                ),
            )
        )

    def summary(
        self,
        solve: int,
        settings: Settings,
        absent: tuple[int, ...],
        notes: tuple[str, ...],
    ) -> Summary:
        return Summary(
            solve=solve,
            slot=self.slot,
            tol=settings.tol,
            method=settings.method,
            rounds=self.round,
            seconds=self.seconds(self._stopped),
            figures=self._shown(),
            sent=self.sent,
            lost=self.lost,
            bytes=self.bytes,
            absent=absent,
            notes=tuple(note[:MOST_TEXT] for note in (*notes, *self._announced_notes())),
            dual_radius=self._dual_radius,
        )

    def _announced_notes(self) -> list[str]:
        notes = []
        for text, rounds in self._noted.items():
            noun = "round" if len(rounds) == 1 else "rounds"
            listed = list_briefly([str(round) for round in rounds])
            notes.append(text if rounds == [0] else f"{text} (at {noun} {listed})")
        return notes

    def _shown(self) -> Figures:
        figures = self.figures
        if not self.is_maximised:
            return figures
        return replace(figures, objective=_negated(figures.objective), bound=_negated(figures.bound))


def _negated(value: float | None) -> float | None:
    """0 keeps its sign."""
    return -value if value else value


def _largest(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return max(known) if known and len(known) == len(values) else None
