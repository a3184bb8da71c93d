"""How far a run's points were from the optimum, worked out from the scenario that its folder keeps."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from pushpull_net.model.scenario import SCENARIO_FILE, Scenario, load_scenario
from pushpull_net.recording.folder_format import SCENARIO
from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.convergence import values_at
from pushpull_net.report.curves import Curves, spread_evenly
from pushpull_net.report.optimum import Optimum, Search, find_optimum, without
from topology_server.common.blocks import Array, total_length
from topology_server.common.errors import InputError

_MOST_EVALUATIONS = 200_000  # of one agent's functions; a few seconds
_MOST_COPIES = 16  # agents at whose shared variables the whole problem is evaluated

# Runs that are compared are often of one problem, whose optimum is then sought once. A key has the digest of the
# kept scenario, and the absent agents.
Searches = dict[tuple[str, ...], Search]


@dataclass
class Accuracy:
    """What is None could not be measured, and `no_target` or `missing` says why."""

    optimum: Optimum | None = None  # Without one, the final point of an `optimal` run stands in for it.
    distance: Curves | None = None
    gap: Curves | None = None
    inequality: Curves | None = None
    equality: Curves | None = None
    notes: list[str] = field(default_factory=list)
    no_target: str = ""  # This says why there is no point to measure the distance and the gap from.
    missing: str = ""  # This says why the costs and constraints cannot be evaluated.
    sign: int = 1  # of the sum of the costs in the objective


def measure(run: StoredRun, allow_code: bool, searches: Searches | None = None) -> Accuracy:
    """The problem is that of the agents who were present at the end."""
    absent = run.result["absent"] if run.result else []
    present = [index for index, agent in enumerate(run.agents) if agent not in absent]
    # Under `newton` an agent holds only the shared entries that it uses, and the first has them all.
    shared = run.shared[:, present]
    shared = np.where(np.isnan(shared), shared[:, :1], shared)
    of_present = replace(run, agents=[run.agents[i] for i in present], shared=shared)
    accuracy = _measure(of_present, absent, allow_code, {} if searches is None else searches)
    if not absent:
        return accuracy
    for name in ("distance", "gap", "inequality", "equality"):
        if (curves := getattr(accuracy, name)) is not None and curves.values.shape[1] == len(present):
            values = np.full((len(curves.rounds), len(run.agents)), np.nan)
            values[:, present] = curves.values
            setattr(accuracy, name, Curves(curves.rounds, values))
    return accuracy


def _measure(run: StoredRun, absent: list[str], allow_code: bool, searches: Searches) -> Accuracy:
    accuracy = Accuracy()
    problems: list[Problem] = []
    try:
        scenario = _kept_scenario(run, absent)
        problems = [compile_agent(part, allow_code) for part in without(scenario, absent).parts.values()]
        accuracy.sign = -1 if scenario.manifest.maximize else 1
        key = (_digest(run.folder / SCENARIO), *absent)
        if key not in searches:
            searches[key] = find_optimum(scenario, absent, allow_code)
        accuracy.optimum = searches[key].optimum
        accuracy.notes.append(searches[key].sentence)
    except InputError as error:
        accuracy.missing = f"The costs and constraints cannot be evaluated: {error}."
    if accuracy.optimum is None and run.status == "optimal":
        accuracy.notes.append(
            "Distances and gaps are measured from the run's final point, which is optimal to the run's tolerance. "
            "So the last of them may be below the true errors."
        )
    elif accuracy.optimum is None:
        # Any run closes in on its own final point, so it would look as if it had converged.
        accuracy.no_target = (
            "The distance and the objective gap cannot be measured: no optimum is known, and the run did not end "
            "optimal, so its final point cannot stand in for one."
        )
    if run.shared_size > len(run.shared_labels):
        accuracy.missing = accuracy.missing or (
            f"The costs and constraints cannot be evaluated: the folder keeps the first "
            f"{len(run.shared_labels)} of {run.shared_size:,} shared entries, and distances cover only those."
        )
    private = [run.private.get(agent, np.zeros((len(run.rounds), 0))) for agent in run.agents]
    if any(own.shape[1] != total_length(one.private) for own, one in zip(private, problems, strict=False)):
        accuracy.missing = (
            "The costs and constraints cannot be evaluated: some private variables were not kept."
        )
        return accuracy

    with np.errstate(all="ignore"):
        if not accuracy.no_target:
            shared, targets = _target(run, private, accuracy.optimum)
            accuracy.distance = _distance(run, private, shared, targets)
        try:
            if not accuracy.missing:
                _evaluate(run, problems, private, accuracy)
        except UserCodeError as error:
            accuracy.missing = f"The costs and constraints cannot be evaluated: {error}."
    if accuracy.gap is None and not accuracy.no_target:
        accuracy.gap = _reported_gap(run, accuracy)
    return accuracy


def _kept_scenario(run: StoredRun, absent: list[str]) -> Scenario:
    path = run.folder / SCENARIO / SCENARIO_FILE
    if not run.has_scenario or not path.exists():
        raise InputError("the folder holds no scenario, since a server never sees costs or private variables")
    scenario = load_scenario(path)
    present = [agent for agent in scenario.agents if agent not in absent]
    if present != run.agents or total_length(scenario.manifest.shared) != run.shared_size:
        raise InputError(f"{path} is not the scenario of this run")
    return scenario


def _digest(folder: Path) -> str:
    """Of the names and the contents of all files in it."""
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        digest.update(bytes(path.relative_to(folder)))
        try:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
    return digest.hexdigest()


def _target(run: StoredRun, private: list[Array], optimum: Optimum | None) -> tuple[Array, list[Array]]:
    """The shared variables and each agent's private ones, at the optimum or else when last known."""
    if optimum is not None:
        return optimum.shared[: len(run.shared_labels)], optimum.private
    return _last_known(run.shared.mean(axis=1)), [_last_known(own) for own in private]


def _last_known(by_round: Array) -> Array:
    known = by_round[np.isfinite(by_round).all(axis=1)]
    return known[-1] if len(known) else np.full(by_round.shape[1], np.nan)


def _distance(run: StoredRun, private: list[Array], shared: Array, targets: list[Array]) -> Curves | None:
    if not run.shared_size and not run.private:
        return None
    squares = np.square(run.shared - shared).sum(axis=2)
    for agent, (own, target) in enumerate(zip(private, targets, strict=True)):
        has_variables = run.shared_size or target.size
        squares[:, agent] += np.square(own - target).sum(axis=1) if has_variables else np.nan
    distances = np.sqrt(squares)
    # A fixed variable differs from the solver's by rounding alone, which would stretch the axis.
    distances[distances < np.finfo(float).eps * np.nanmax(distances[:1], initial=0)] = 0
    return Curves(run.rounds, distances)


def _evaluate(run: StoredRun, problems: list[Problem], private: list[Array], accuracy: Accuracy) -> None:
    """Sums every agent's cost and terms, at each agent's copy of the shared variables."""
    count = len(run.agents)
    copies = spread_evenly(count, _MOST_COPIES if run.shared_size else 1)
    moments = spread_evenly(len(run.rounds), max(20, _MOST_EVALUATIONS // (count * len(copies))))
    is_inequality = problems[0].coupled_is_inequality
    rows = 1 + len(is_inequality)

    def total(shared: Array, moment: int) -> Array:
        points = (np.concatenate([shared, own[moment]]) for own in private)
        return np.sum([values[:rows] for values in map(values_at, problems, points)], axis=0)

    totals = np.full((len(moments), count if run.shared_size else 1, rows), np.nan)
    for place, moment in enumerate(moments):
        for agent in copies:
            agrees = agent > 0 and np.array_equal(run.shared[moment, agent], run.shared[moment, 0])
            totals[place, agent] = totals[place, 0] if agrees else total(run.shared[moment, agent], moment)

    rounds = run.rounds[moments]
    costs = accuracy.sign * totals[:, :, 0]
    terms = totals[:, :, 1:]
    if not accuracy.no_target:
        best = accuracy.optimum.objective if accuracy.optimum else _last_known(costs[:, copies]).mean()
        accuracy.gap = Curves(rounds, np.abs(costs - best))
    if is_inequality.any():
        accuracy.inequality = Curves(rounds, np.maximum(terms[:, :, is_inequality].max(axis=2), 0))
    if not is_inequality.all():
        accuracy.equality = Curves(rounds, np.abs(terms[:, :, ~is_inequality]).max(axis=2))


def _reported_gap(run: StoredRun, accuracy: Accuracy) -> Curves | None:
    """The gap by the objective values that the agents summed during the run, where they did so often."""
    objective = run.trace["objective"][:, None]
    if len(np.unique(objective[np.isfinite(objective)])) < 3:
        return None
    accuracy.notes.append("The objective gap is drawn from the sums that the agents reported.")
    best = accuracy.optimum.objective if accuracy.optimum else _last_known(objective)
    return Curves(run.trace["round"], np.abs(objective - best))
