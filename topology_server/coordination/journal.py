"""The account of one solve: its counts, its figures, and the events that observers see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from topology_server.common.blocks import Array, total_length
from topology_server.common.errors import ProtocolError
from topology_server.common.numbering import numbering_without
from topology_server.config.manifest import Manifest
from topology_server.protocol.events import Event, Lineup, Notice, NoticeKind, Sample
from topology_server.protocol.messages import SAMPLED_ENTRIES, Summary
from topology_server.protocol.rounds import Figures, Reading

_RESIDUALS = ("consensus", "feasibility", "stationarity")


class Journal:
    def __init__(self, manifest: Manifest, events: list[Event], follows_another: bool) -> None:
        self.events = events
        self.round = 0
        self.sent = 0  # This and the next two count the messages between neighbours.
        self.lost = 0
        self.bytes = 0
        self.figures = Figures()  # Its objective is that of the minimised form.
        self.is_maximised = manifest.maximize
        self.follows_another = follows_another  # This server has run a solve before.
        self.began_at = math.inf
        self._stopped = math.inf
        self._agents = len(manifest.agents)
        self._present: Sequence[int] = range(self._agents)  # Readings come by place.
        shared = total_length(manifest.shared)
        self._split = min(shared, SAMPLED_ENTRIES)
        self._entries = self._split + min(manifest.width - shared, SAMPLED_ENTRIES)

    @property
    def has_begun(self) -> bool:
        return self.began_at < math.inf

    @property
    def is_counting(self) -> bool:
        """False once the run has ended: the rounds that measure its last point are not its own."""
        return self._stopped == math.inf

    def begin(self, now: float) -> None:
        self.began_at = now

    def stop(self, now: float) -> None:
        self._stopped = min(self._stopped, now)

    def seconds(self, now: float) -> float:
        return max(min(now, self._stopped) - self.began_at, 0.0)

    def count(self, round: int, sent: int, lost: int, sent_bytes: int) -> None:
        """Adds a batch that ends before this round."""
        if self.is_counting:
            self.round = round
            self.sent += sent
            self.lost += lost
            self.bytes += sent_bytes

    def notice(self, kind: NoticeKind, text: str, now: float, fault: str = "", is_live: bool = False) -> None:
        self.events.append(Notice(self.round, self.seconds(now), kind, text, fault, is_live))

    def line_up(self, lineup: Lineup) -> None:
        self._present = numbering_without(lineup.absent, self._agents).present
        self.events.append(lineup)

    def check(self, reading: Reading) -> None:
        if len(reading.estimates) != 8 * self._entries:
            raise ProtocolError(f"its estimates have {len(reading.estimates)} bytes, not {8 * self._entries}")

    def sample_rough(self, readings: Mapping[int, Reading], now: float) -> float:
        """Records the worst of the agents' own rough residuals, and returns the largest of the three."""
        views = [reading.figures or Figures() for reading in readings.values()]
        worst = [_largest([getattr(view, name) for view in views]) for name in _RESIDUALS]
        self.figures = Figures(None, *worst)
        self.sample(readings, now)
        largest = _largest(worst)
        return math.inf if largest is None else largest

    def sample(self, readings: Mapping[int, Reading], now: float) -> None:
        estimates = {
            self._present[place]: np.frombuffer(reading.estimates, "<f8")
            for place, reading in readings.items()
        }
        self.record(estimates, now)

    def revise(self, figures: Figures) -> None:
        """Takes in figures measured at the last point, keeping the earlier value of any that were not."""
        kept = {name: getattr(self.figures, name) for name in _RESIDUALS if getattr(figures, name) is None}
        self.figures = replace(figures, **kept)

    def record(self, estimates: Mapping[int, Array], now: float) -> None:
        """Shows these agents' estimates, with the latest figures."""
        table = np.full((self._agents, self._entries), np.nan)
        for agent, row in estimates.items():
            table[agent] = row
        figures = self._shown()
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
            )
        )

    def summary(self, solve: int, method: str, absent: tuple[int, ...], notes: tuple[str, ...]) -> Summary:
        return Summary(
            solve=solve,
            method=method,
            rounds=self.round,
            seconds=self.seconds(self._stopped),
            figures=self._shown(),
            sent=self.sent,
            lost=self.lost,
            bytes=self.bytes,
            absent=absent,
            notes=notes,
        )

    def _shown(self) -> Figures:
        objective = self.figures.objective
        if self.is_maximised and objective:
            return replace(self.figures, objective=-objective)
        return self.figures


def _largest(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return max(known) if known and len(known) == len(values) else None
