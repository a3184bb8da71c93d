"""What browsers are shown: a bounded history of the run, and frames that bring each browser up to date."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from topology_server.common.blocks import Array, entry_labels
from topology_server.config.manifest import Manifest, Settings
from topology_server.dashboard.effects import effect_of
from topology_server.protocol.events import (
    MOST_ENDINGS,
    Controls,
    Event,
    FaultRecord,
    Lineup,
    Notice,
    Sample,
    SolveEnding,
    View,
    same_bin,
)
from topology_server.protocol.messages import SAMPLED_ENTRIES

LATEST_POINTS = 100  # that are never thinned
MAX_NOTICES = 500
MAX_LINES = 24  # agents with a line of their own; the lowest and highest of all are drawn too
VIEW_SECONDS = 0.2  # for which one view of the network serves every browser
_RESULT_KEYS = ("status", "message", "objective", "bound", "gap")
_NOTICE_KEYS = ("solve", "round", "seconds", "kind", "text")


class _Point(NamedTuple):
    figures: tuple[Any, ...]  # the round, the objective, the three residuals, and any bound with its gap
    estimates: Array  # by line and entry


@dataclass
class Cursor:
    """How much one browser has been sent, and which entry of the estimates it draws."""

    has_token: bool = False
    entry: int = 0
    parts: dict[str, Any] = field(default_factory=dict)  # It has these of the parts that seldom change.
    history: tuple[int, int] | None = None  # the edition and the entry that `points` counts in
    points: int = 0
    notices: int = 0


class Feed:
    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        controls: Controls,
        is_served: bool = False,
        earlier_endings: Sequence[SolveEnding] = (),
    ) -> None:
        """A server's `settings` are provisional. `earlier_endings` are those of the servers before it."""
        self._manifest = manifest
        self._settings = settings
        self._controls = controls
        self._is_settled = not is_served  # The method and the network are those in force.
        self._earlier_endings = earlier_endings
        self._solve = 1
        count = len(manifest.agents)
        self._lines = np.linspace(0, count - 1, min(count, MAX_LINES)).round().astype(int)
        shared, coupled = (
            entry_labels(blocks)[:SAMPLED_ENTRIES] for blocks in (manifest.shared, manifest.coupled)
        )
        self.entries = [*shared, *(f"multiplier of {label}" for label in coupled)]
        self._points: list[_Point] = []
        self._edition = 0  # changes whenever points are taken away
        self._notices: deque[dict[str, Any]] = deque(maxlen=MAX_NOTICES)
        self._noticed = 0
        self.finished = False
        self._result: dict[str, Any] | None = None
        self._notes: list[str] = []
        self._parts: dict[str, Any] = {}  # These seldom change, so a frame has only those that did.
        self._network: dict[str, Any] = {}
        self._viewed_at = -np.inf

    def observe(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._notices.append({key: getattr(event, key) for key in _NOTICE_KEYS})
            self._noticed += 1
        elif isinstance(event, Lineup):
            if event.solve != self._solve:
                self._result = None
                self._forget_from(0)
            self._settings = event.settings or self._settings
            self._is_settled = event.settings is not None
            self._solve = event.solve
        elif isinstance(event, Sample):
            self._forget_from(event.round)
            self._points.append(self._point(event))
            if len(self._points) % LATEST_POINTS == 0:
                self._thin()

    def finish(self, result: Mapping[str, Any]) -> None:
        self._result = {key: result.get(key) for key in _RESULT_KEYS}
        self._notes = list(result.get("notes", ()))
        self.finished = "solve" not in result  # only a deployment that keeps running numbers its results

    def refresh(self) -> None:
        """Makes the next frame look at the network anew."""
        self._viewed_at = -np.inf

    def frame(self, cursor: Cursor) -> str:
        """As JSON, all that this browser lacks. A number that is not finite becomes null."""
        if time.monotonic() - self._viewed_at >= VIEW_SECONDS:
            self._look()
        frame: dict[str, Any] = {"network": self._network, "result": self._result, "finished": self.finished}
        if self._result is not None and cursor.has_token:
            # The notes of a run that holds every agent's files may quote an expression or a row of data.
            frame["result"] = self._result | {"notes": self._notes}
        frame |= {name: part for name, part in self._parts.items() if cursor.parts.get(name) is not part}
        if cursor.history != (self._edition, cursor.entry):
            cursor.history = (self._edition, cursor.entry)
            cursor.points = 0
        fresh = self._points[cursor.points :]
        frame["entry"] = cursor.entry
        frame["from"] = cursor.points
        frame["figures"] = [point.figures for point in fresh]
        frame["estimates"] = [point.estimates[:, cursor.entry].tolist() for point in fresh if self.entries]
        unseen = self._noticed - cursor.notices
        frame["notices"] = list(self._notices)[-unseen:] if unseen else []
        cursor.parts = self._parts.copy()
        cursor.points = len(self._points)
        cursor.notices = self._noticed
        return to_json(frame, inf_nan_mode="null", fallback=lambda number: number.item()).decode()

    def _forget_from(self, round: int) -> None:
        while self._points and self._points[-1].figures[0] >= round:
            self._points.pop()
            self._edition += 1

    def _point(self, sample: Sample) -> _Point:
        estimates = np.hstack([sample.shared, sample.multipliers])
        if len(estimates) > MAX_LINES:
            extremes = np.fmin.reduce(estimates), np.fmax.reduce(estimates)
            estimates = np.vstack([estimates[self._lines], *extremes])
        residuals = sample.consensus, sample.feasibility, sample.stationarity
        bounds = () if sample.bound is None else (sample.bound, sample.gap)
        figures = sample.round, sample.objective, *residuals, *bounds
        return _Point(figures, estimates)

    def _thin(self) -> None:
        older = self._points[: 1 - LATEST_POINTS]
        latest = self._points[-LATEST_POINTS:]
        self._points = [a for a, b in pairwise(older) if not same_bin(a.figures[0], b.figures[0])] + latest
        self._edition += 1

    def _look(self) -> None:
        view = self._controls.view()
        if not self._has_links:
            view = replace(view, links=[], split=None)
        links = [
            (index, link.state, float(link.pull), float(link.push), bool(link.faulty))
            for index, link in enumerate(view.links)
            if link.faulty or link.state != "idle"
        ]
        parts = {
            "run": self._introduction(view),
            "fault_list": self._faults(view),
            "endings": [*self._earlier_endings, *view.endings][-MOST_ENDINGS:],
        }
        for name, part in parts.items():
            if part != self._parts.get(name):
                self._parts[name] = part
        self._network = {key: value for key, value in vars(view).items() if key not in parts}
        self._network["links"] = links
        self._viewed_at = time.monotonic()

    def _faults(self, view: View) -> list[dict[str, Any]]:
        return [vars(record) | {"effect": self._effect(record)} for record in view.fault_list]

    def _effect(self, record: FaultRecord) -> str:
        return "" if record.state == "over" else effect_of(record.spec, self._manifest.agents)

    @property
    def _has_links(self) -> bool:
        """A `coupling` network follows from the agents' footprints."""
        return self._is_settled or self._manifest.network.kind != "coupling"

    def _introduction(self, view: View) -> dict[str, Any]:
        """It changes when the method does, and when the links do, as agents leave and join."""
        settings = self._settings
        method = settings.method if self._is_settled else settings.method_asked_for
        return {
            "name": self._manifest.name,
            "method": method,
            "method_reason": settings.method_reason if self._is_settled else "",
            "diminishing": settings.traits.has_diminishing_steps,
            "tol": settings.tol,
            "has_bound": settings.traits.takes_integers,
            "gap": settings.gap,
            "allowance": None if method == "auto" else settings.traits.allowance,
            "has_links": self._has_links,
            "agents": self._manifest.agents,
            "links": [(link.source, link.target) for link in view.links],
            "entries": self.entries,
            "lines": self._lines.tolist(),
        }
