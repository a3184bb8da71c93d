"""One run of a sweep, in this process or in a worker, and its score."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.agent.recorder import CURVE_DENSITY, LOGARITHMIC, Recording
from pushpull_net.api.sweep_series import Series
from pushpull_net.engines.reference_run import execute_in_thread, reference_result
from pushpull_net.engines.run import Run
from pushpull_net.methods.registry import traits_of
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.observers import Viewing
from pushpull_net.recording.trajectory import Trajectory
from pushpull_net.report.convergence import Curve, Scorer, effort_to_target, larger_error
from pushpull_net.report.sweeps.table import NOTE_SEPARATOR, OF_INTEGERS, TO_TARGET, Row
from topology_server.common.blocks import finite_or_none
from topology_server.coordination.rounds.phases import next_reading
from topology_server.protocol.events import Effort, Event, Notice, Sample

PLACEHOLDER = "{}"
# An error that swings would pass a target unseen between the rounds of a curve. So a target is tested in each of the
# first 700 rounds, and then in rounds that are 0.14% apart. A power of two here keeps a curve's rounds among those.
_TARGET_DENSITY = 32 * CURVE_DENSITY


class Case(NamedTuple):
    """One run of a sweep. `method` is the label of its series."""

    method: str
    level: float
    seed: int


class CaseRunner:
    """Calling it runs one case, and returns its row and its curve. The curve is empty if none is needed."""

    def __init__(
        self,
        scenario: Scenario,
        all_series: Sequence[Series],
        vary: str,
        flags: Mapping[str, Any],
        score: str,
        target: float | None,
        wants_curves: bool,
    ) -> None:
        self.scenario = scenario
        self.series = {series.label: series for series in all_series}
        self._vary = vary
        self._flags = dict(flags)
        self._allow_code = bool(flags.get("allow_code"))
        self._score = score
        self._target = target
        self._wants_curves = wants_curves or target is not None
        # Both of these are by the agents that are absent.
        self._references: dict[tuple[str, ...], dict[str, Any] | None] = {}
        self._scorers: dict[tuple[str, ...], Scorer] = {}

    @property
    def can_travel(self) -> bool:
        """Whether another process can import all of the user's code that is needed."""
        paths = [series.method or "" for series in self.series.values()]
        paths += [source for part in self.scenario.parts.values() for source in part.functions.values()]
        return all(isinstance(path, str) and "__main__:" not in path and "<" not in path for path in paths)

    def flags_for(self, case: Case) -> dict[str, Any]:
        varied = self._vary.replace(PLACEHOLDER, f"{case.level:.12g}")
        faults = [*(self._flags.get("faults") or ()), varied]
        return self._flags | self.series[case.method].flags | {"faults": faults, "seed": case.seed}

    def reference(self, absent: tuple[str, ...]) -> dict[str, Any] | None:
        """The result that errors are measured from."""
        if absent not in self._references:
            self._references[absent] = reference_result(self.scenario, absent, self._allow_code)
        return self._references[absent]

    def __call__(self, case: Case) -> tuple[Row, Curve]:
        efforts = {0: Effort()}  # The method's own effort, by own round.
        came_due = set()

        def observe(event: Event) -> None:
            if isinstance(event, Notice):
                came_due.add(event.fault)
            elif isinstance(event, Sample):
                efforts.setdefault(event.own.round, event.own)

        density = CURVE_DENSITY if self._target is None else _TARGET_DENSITY
        trajectory = Trajectory(LOGARITHMIC, density, averages=self._score == "average")
        viewing = Viewing(trajectory=trajectory if self._wants_curves else None)
        run = Run(self.scenario, observe, viewing=viewing, **self.flags_for(case))
        result = execute_in_thread(run)

        is_averaged = self._score == "average" and any("average" in own for own in result["agents"].values())
        answer = _with_averages(result) if is_averaged else result
        scorer = self._scorer(result)
        final = scorer.at_end(answer)
        row = {
            "level": case.level,
            "seed": case.seed,
            "status": result["status"],
            "rounds": result["rounds"],
            "error": finite_or_none(larger_error(final).item()),
            "sent": result["messages"]["sent"],
            "lost": result["messages"]["lost"],
            "method": case.method,
            "seconds": result.get("virtual_seconds", result["seconds"]),
            "bytes": result["bytes"],
            "objective": self._objective(final) if is_averaged else result["objective"],
            "faults_not_due": sum(str(fault) not in came_due for fault in run.settings.faults),
            # New keys go last, since a reader of runs.csv may take its columns by position.
            "reason": result["reason"],
            "score": "average" if is_averaged else "last",
            "distance": finite_or_none(final["distance"].item()),
        }
        row["notes"] = NOTE_SEPARATOR.join(self._notes(row, result, trajectory))
        bounds = {key: result[key] for key in OF_INTEGERS} if self.scenario.manifest.has_integers else {}
        if not self._wants_curves:
            return row | bounds, {}
        curve = self._curve(trajectory, efforts, answer, scorer)
        if self._target is not None:
            spent = effort_to_target(curve, self._target)
            row |= dict.fromkeys(TO_TARGET) if spent is None else dict(zip(TO_TARGET, spent, strict=True))
        return row | bounds, _thinned(curve)

    def _scorer(self, result: Mapping[str, Any]) -> Scorer:
        absent = tuple(result["absent"])
        if absent not in self._scorers:
            present = list(result["agents"])
            parts = [self.scenario.parts[agent].among(present) for agent in present]
            problems = [compile_agent(part, self._allow_code, compact=True) for part in parts]
            self._scorers[absent] = Scorer(problems, self.reference(absent))
        return self._scorers[absent]

    def _objective(self, final: Curve) -> float | None:
        cost = final["cost"].item()
        return finite_or_none(-cost if self.scenario.manifest.maximize else cost)

    def _notes(self, row: Row, result: Mapping[str, Any], trajectory: Trajectory) -> list[str]:
        """The scenario's warnings were shown before the first run."""
        notes = [note for note in result["notes"] if note not in self.scenario.warnings]
        if row["score"] != self._score:
            notes.append("it keeps no time average, so its last iterate is scored")
        if self._target is None:
            return notes
        if row["status"] == "optimal" and (row["error"] or 0) >= self._target:
            notes.append(
                "it ended optimal before its error was below the target; a lower --tol lets it go on"
            )
        if row["status"] == "feasible" and (row["error"] or 0) >= self._target:
            notes.append(
                "it ended feasible before its error was below the target; a lower --gap lets it go on"
            )
        if trajectory.recording.density < _TARGET_DENSITY:
            notes.append("to fit in memory, the target was tested in fewer rounds than usual")
        return notes

    def _curve(
        self, trajectory: Trajectory, efforts: Mapping[int, Effort], answer: Mapping[str, Any], scorer: Scorer
    ) -> Curve:
        """Time and bytes are known where the server sampled, and are interpolated in between."""
        sampled, seconds, sent = np.transpose(_regular(efforts))
        # The audit that ends a run `optimal` gives every agent the first one's copy, which the method did not do.
        is_audited = answer["status"] == "optimal" and traits_of(answer["method"]).steps_in_every_round
        last = int(sampled[-1])
        rounds, points = trajectory.tables(
            self.scenario.manifest.shared, answer, last, ends_as_told=is_audited
        )
        errors = scorer.along(list(points.values()))
        del errors["cost"]
        return {
            "round": np.array(rounds, dtype=float),
            "seconds": np.interp(rounds, sampled, seconds),
            "bytes": np.interp(rounds, sampled, sent).round(),
            **errors,
        }


def _with_averages(result: Mapping[str, Any]) -> dict[str, Any]:
    """The result with each agent's time average in place of its variables, where it has one."""
    agents = {
        name: entry | {"variables": entry["variables"] | entry.get("average", {})}
        for name, entry in result["agents"].items()
    }
    return {**result, "agents": agents}


def _regular(efforts: Mapping[int, Effort]) -> list[Effort]:
    """In order, and without the samples that only an audit caused. Equal iterates then get equal bytes."""
    return [
        effort
        for round, effort in sorted(efforts.items())
        if round == next_reading(round - 1) or next_reading(round) not in efforts
    ]


def _thinned(curve: Curve) -> Curve:
    """The rounds that a curve shows, whether or not more were kept for a target."""
    shown = Recording(LOGARITHMIC)
    is_shown = [shown.keeps(int(round)) for round in curve["round"][:-1]] + [True]
    return {name: values[is_shown] for name, values in curve.items()}
