"""Runs one scenario over methods, fault levels and seeds."""

import contextlib
import copy
import numbers
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.agent.recorder import LOGARITHMIC
from pushpull_net.api.arguments import checked, checked_options
from pushpull_net.api.parallel import in_parallel
from pushpull_net.api.solving import Options, ScenarioLike, load
from pushpull_net.engines.run import Run
from pushpull_net.methods import registry
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.observers import Viewing
from pushpull_net.recording.trajectory import Trajectory, flat_point
from pushpull_net.report.convergence import Curve, errors
from pushpull_net.report.sweep_folder import Row, SweepFolder
from topology_server.common.blocks import finite_or_none
from topology_server.common.errors import InputError, suggestion
from topology_server.protocol.events import Event, Notice, Sample

PLACEHOLDER = "{}"
VARY = "drop probability={}"
LEVELS = (0, 0.1, 0.3, 0.5)
SEEDS = 5
MOST_RUNS = 100_000
_REFERENCE_TOLERANCES = (1e-8, 1e-6)
_FOR_ONE_RUN = {"method", "seed", "checkpoint", "record", "replay"}  # options that only `solve` has


class Case(NamedTuple):
    """One run of a sweep."""

    method: str
    level: float
    seed: int


def sweep(
    scenario: ScenarioLike,
    *,
    methods: Iterable[str | type] | None = None,
    vary: str = VARY,
    levels: Iterable[float] = LEVELS,
    seeds: int | Iterable[int] = SEEDS,
    jobs: int | None = None,
    progress: Callable[[Row], object] | None = None,
    **options: Any,
) -> list[Row]:
    """Solves a problem by each method, at each level of a fault, with each seed, and returns a dict for each run.

    The keys of a dict are `level`, `seed`, `status`, `rounds`, `error`, `sent`, `lost`, `method`, `seconds`,
    `bytes`, `objective`, `faults_not_due` and `reason`. `error` is the larger of the relative cost error and the
    violation, and `faults_not_due` counts the faults that the run ended too early to meet. After Ctrl-C it
    warns, and returns the runs that had finished.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.
        methods: The methods to compare, as names, import paths or subclasses of `Method`. The default is the
            scenario's method.
        vary: The SPEC of the fault that is varied, with `{}` in the place of the level.
        levels: The numbers to put in that place.
        seeds: A list of seeds, or a count N for the seeds 0 to N - 1.
        jobs: How many runs go at a time. The default is one for each core.
        progress: A function that is called with each run's dict as that run ends.
        **options: `agents` for a CVXPY problem, and any of `Options` but `seed`, `checkpoint`, `record` and
            `replay`. Here `engine` is `"sim"` by default, and `out` is a folder for the sweep's tables and
            figures. `method` may stand in place of `methods`. Within `options`, a key such as `"paper.step"` is
            for one method, and a plain key is for all that have it.

    Raises:
        InputError: The problem or an argument cannot be used, which is checked before the first run. It is also
            raised if a worker process dies, or if `out` cannot be written.
    """
    options = checked_options(options)
    methods = checked("methods", methods)
    jobs = checked("jobs", jobs)
    progress = checked("progress", progress)
    if methods is None and "method" in options:
        methods = [options.pop("method")]
    agents = options.pop("agents", None)
    loaded = load(scenario) if agents is None else load(scenario, agents=agents)
    study = Sweep(loaded, methods, vary, levels, seeds, options)
    runs = study.run(jobs, progress or (lambda _: None))
    if len(runs) < len(study.cases):
        warnings.warn(f"the sweep was interrupted after {len(runs)} of {len(study.cases)} runs", stacklevel=2)
    return runs


class Sweep:
    """Making one checks all input and starts nothing."""

    def __init__(
        self,
        scenario: Scenario,
        methods: Iterable[str | type] | None,
        vary: str,
        levels: Iterable[float],
        seeds: int | Iterable[int],
        flags: Mapping[str, Any],
    ) -> None:
        known = Options.__annotations__.keys() - _FOR_ONE_RUN
        for name in flags.keys() - known:
            raise InputError(f"sweep has no option '{name}'{suggestion(name, known | {'seeds', 'methods'})}")
        if not isinstance(vary, str) or PLACEHOLDER not in vary:
            raise InputError(f"--vary '{vary}' has no {{}} for the level, as in '{VARY}'")
        flags = dict(flags)
        self._out = flags.pop("out", None)
        self._overwrite = flags.pop("overwrite", False)
        flags["engine"] = flags.get("engine") or "sim"
        key = re.search(r"(\w+)\s*=\s*\{\}", vary)
        self.level_label = f"{vary.split()[0]} {key[1]}" if key else vary
        runner = _Runner(scenario, vary, flags, wants_curves=self._out is not None)
        self._runner = runner
        levels = _levels(levels)
        seeds = _seeds(seeds)
        labels = runner.name(methods)
        count = len(labels) * len(levels) * len(seeds)
        if count > MOST_RUNS:
            raise InputError(f"{count:,} runs are over the limit of {MOST_RUNS:,}")
        self.cases = [Case(*case) for case in product(runner.methods, levels, seeds)]
        for method, level in product(runner.methods, levels):
            Run(scenario, lambda _: None, **runner.flags_for(Case(method, level, seeds[0])))
        self.optimum: float | None = None

    def run(self, jobs: int | None, progress: Callable[[Row], object]) -> list[Row]:
        """The runs in the order of `cases`. After Ctrl-C, those that had finished."""
        if jobs is not None and jobs < 1:
            raise InputError(f"option jobs = {jobs}: it must be at least 1")
        runner = self._runner
        cases = self.cases
        folder = None if self._out is None else SweepFolder(Path(self._out), self._overwrite)
        jobs = min(jobs or os.cpu_count() or 1, len(cases)) if runner.can_travel else 1
        # Seed by seed, so that a sweep that is cut short has something of every method and level.
        by_seed = sorted(cases, key=lambda case: case.seed)
        done: dict[Case, Row] = {}
        coming = in_parallel(runner, by_seed, jobs) if jobs > 1 else (runner(case) for case in by_seed)
        try:
            with contextlib.closing(coming), contextlib.suppress(KeyboardInterrupt):
                self.optimum = (runner.reference(()) or {}).get("objective")
                for row, curve in coming:
                    done[Case(row["method"], row["level"], row["seed"])] = row
                    if folder is not None:
                        folder.add(row, curve)
                    progress(row)
        except BrokenExecutor:
            raise InputError(
                f"a process of the sweep died after {len(done)} runs; if memory ran out, try fewer --jobs"
            ) from None
        runs = [done[case] for case in cases if case in done]
        if folder is not None and runs:
            time_label = "virtual seconds" if runner.flags["engine"] == "sim" else "seconds"
            folder.close(runs, self.level_label, time_label)
        return runs


class _Runner:
    """Runs one case, in this process or in a worker."""

    def __init__(self, scenario: Scenario, vary: str, flags: dict[str, Any], wants_curves: bool) -> None:
        self.scenario = scenario
        self.vary = vary
        self.flags = flags
        self.wants_curves = wants_curves
        self.methods: dict[str, dict[str, Any]] = {}  # by label: the keywords `method` and `options`
        self._references: dict[tuple[str, ...], dict[str, Any] | None] = {}
        flags["faults"] = list(flags.get("faults") or ())

    def name(self, methods: Iterable[str | type] | None) -> list[str]:
        """Settles the methods, each with its label and its options."""
        given: list[Any] = [*(methods or ())] or [None]
        names = [registry.name_of(method) if isinstance(method, type) else method for method in given]
        if names == [None]:
            labels = [Run(self.scenario, lambda _: None, **self._unvaried()).settings.method]
        elif None in names:
            raise InputError("methods: None cannot stand among other methods; name the scenario's own")
        else:
            labels = [name.strip() for name in names]
            short = [label.rpartition(":")[2].rpartition(".")[2] for label in labels]
            labels = short if len(set(short)) == len(short) else labels
        for label, times in Counter(labels).most_common(1):
            if times > 1:
                raise InputError(f"method '{label}' is given twice")
        options = _deal_options(self.flags.get("options") or {}, labels, names)
        for label, name in zip(labels, names, strict=True):
            self.methods[label] = {"method": name, "options": options[label]}
        return labels

    @property
    def can_travel(self) -> bool:
        """Whether another process can import all of the user's code that is needed."""
        paths = [own["method"] or "" for own in self.methods.values()]
        paths += [source for part in self.scenario.parts.values() for source in part.functions.values()]
        return all(isinstance(path, str) and "__main__:" not in path and "<" not in path for path in paths)

    def flags_for(self, case: Case) -> dict[str, Any]:
        method, level, seed = case
        faults = [*self.flags["faults"], self.vary.replace(PLACEHOLDER, f"{level:.12g}")]
        return self.flags | self.methods[method] | {"faults": faults, "seed": seed}

    def reference(self, absent: tuple[str, ...]) -> dict[str, Any] | None:
        """The result that errors are measured from: method `auto`'s, with no fault but the absence."""
        if absent not in self._references:
            calm = copy.copy(self.scenario)
            calm.manifest = replace(calm.manifest, faults=())
            flags = {"method": "auto", "engine": "sim", "allow_code": self.flags.get("allow_code", False)}
            faults = [{"kind": "leave", "agent": agent} for agent in absent]
            runs = (
                Run(calm, lambda _: None, tol=tol, faults=faults, **flags) for tol in _REFERENCE_TOLERANCES
            )
            results = (result for result in map(_execute, runs) if result["status"] == "optimal")
            self._references[absent] = next(results, None)
        return self._references[absent]

    def __call__(self, case: Case) -> tuple[Row, Curve]:
        efforts = [(0, 0.0, 0)]  # Each entry has the rounds, the seconds and the bytes so far.
        came_due = set()

        def observe(event: Event) -> None:
            if isinstance(event, Notice):
                came_due.add(event.fault)
            elif isinstance(event, Sample):
                efforts.append((event.round, event.seconds, event.bytes))

        trajectory = Trajectory(LOGARITHMIC) if self.wants_curves else None
        run = Run(self.scenario, observe, viewing=Viewing(trajectory=trajectory), **self.flags_for(case))
        result = _execute(run)
        reference = self.reference(tuple(result["absent"]))
        figures = (
            result["objective"],
            result["residuals"]["feasibility"],
            reference and reference["objective"],
        )
        objective, feasibility, best = np.array(figures, dtype=float)
        row = {
            "level": case.level,
            "seed": case.seed,
            "status": result["status"],
            "rounds": result["rounds"],
            "error": finite_or_none(np.maximum(abs(objective - best) / (1 + abs(best)), feasibility)),
            "sent": result["messages"]["sent"],
            "lost": result["messages"]["lost"],
            "method": case.method,
            "seconds": result.get("virtual_seconds", result["seconds"]),
            "bytes": result["bytes"],
            "objective": result["objective"],
            "faults_not_due": sum(str(fault) not in came_due for fault in run.settings.faults),
            # New keys go last, since a reader of runs.csv may take its columns by position.
            "reason": result["reason"],
        }
        efforts.append((row["rounds"], row["seconds"], row["bytes"]))
        return row, {} if trajectory is None else self._curve(trajectory, efforts, result, reference)

    def _curve(
        self,
        trajectory: Trajectory,
        efforts: list[tuple[int, float, int]],
        result: dict[str, Any],
        reference: dict[str, Any] | None,
    ) -> Curve:
        """Time and bytes are known where the server sampled, and are interpolated in between."""
        present = list(result["agents"])
        allow_code = self.flags.get("allow_code", False)
        parts = [self.scenario.parts[agent].among(present) for agent in present]
        problems = [compile_agent(part, allow_code, compact=True) for part in parts]
        rounds, points = trajectory.tables(self.scenario.manifest.shared, result)
        optimum = reference and [
            flat_point(one.variables, reference["agents"][one.agent]["variables"] | reference["variables"])
            for one in problems
        ]
        sampled, seconds, sent = np.transpose(sorted({effort[0]: effort for effort in efforts}.values()))
        return {
            "round": np.array(rounds, dtype=float),
            "seconds": np.interp(rounds, sampled, seconds),
            "bytes": np.interp(rounds, sampled, sent).round(),
            **errors(problems, list(points.values()), optimum or None),
        }

    def _unvaried(self) -> dict[str, Any]:
        return self.flags | {"options": None}


def _execute(run: Run) -> dict[str, Any]:
    """In a thread, since the caller may have an event loop of its own. Ctrl-C stops the run."""
    with ThreadPoolExecutor(1, "pushpull") as thread:
        try:
            return thread.submit(run.execute).result()
        finally:
            run.interrupt()


def _deal_options(
    given: Mapping[str, Any], labels: Sequence[str], names: Sequence[str | None]
) -> dict[str, dict[str, Any]]:
    """METHOD.KEY, or a table under METHOD, is for that method. A plain key is for those that have it."""
    owners = {
        word.lower(): label for label, name in zip(labels, names, strict=True) for word in (label, name or "")
    }
    flat: dict[str, Any] = {}
    for key, value in given.items():
        is_table = key.lower() in owners and isinstance(value, Mapping)
        if is_table:
            flat |= {f"{key}.{name}": inner for name, inner in value.items()}
        else:
            flat[key] = value
    dealt: dict[str, dict[str, Any]] = {label: {} for label in labels}
    for key, value in sorted(flat.items(), key=lambda item: "." in item[0]):  # a method's own comes last
        owner, _, option = key.rpartition(".")
        if value is None:
            continue
        if owner and owner.lower() not in owners:
            raise InputError(f"option '{key}': the sweep has no method '{owner}'{suggestion(owner, labels)}")
        takers = [label for label, name in zip(labels, names, strict=True) if option in _defaults(name)]
        if owner:
            takers = [owners[owner.lower()]]
        elif not takers:  # No method has this option, so the first one's run will refuse it by name.
            takers = list(labels)
        for label in takers:
            dealt[label][option] = value
    return dealt


def _defaults(name: str | None) -> Mapping[str, Any]:
    with contextlib.suppress(InputError):  # `newton` has no class, and a wrong name is refused with its run
        return registry.method_class((name or "").strip(), allow_code=True).defaults
    return {}


def _levels(given: Iterable[float]) -> list[float]:
    levels = list(given) if isinstance(given, Iterable) else [given]
    if not levels or not all(isinstance(level, numbers.Real) and abs(level) < 1e308 for level in levels):
        raise InputError(f"levels = {given!r}: expected a list of numbers, as in [0, 0.1, 0.3]")
    return sorted(set(map(float, levels)))


def _seeds(given: int | Iterable[int]) -> Sequence[int]:
    if isinstance(given, numbers.Integral) and int(given) > 0:
        if int(given) > MOST_RUNS:
            raise InputError(f"seeds = {given}: that is over the limit of {MOST_RUNS:,} runs")
        return range(int(given))
    seeds = list(given) if isinstance(given, Iterable) else []
    if not seeds or not all(isinstance(seed, numbers.Integral) and 0 <= seed < 2**63 for seed in seeds):
        raise InputError(f"seeds = {given!r}: expected how many, or a list of whole numbers from 0 up")
    return sorted(set(map(int, seeds)))
