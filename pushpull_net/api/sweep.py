"""Runs one scenario over methods, fault levels and seeds."""

import contextlib
import numbers
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pushpull_net.api.arguments import checked, checked_options
from pushpull_net.api.parallel import in_parallel
from pushpull_net.api.solving import Options, ScenarioLike, load
from pushpull_net.api.sweep_runner import PLACEHOLDER, Case, CaseRunner
from pushpull_net.api.sweep_series import RUN_SETTINGS, Series, add_options, read_series
from pushpull_net.engines.run import Run
from pushpull_net.model.scenario import Scenario
from pushpull_net.model.validation.locations import place, quoted, refuse_argument
from pushpull_net.report.sweeps.folder import SweepFolder
from pushpull_net.report.sweeps.table import SCORES, Row, Study
from topology_server.common.errors import InputError, suggestion

VARY = "drop probability={}"
LEVELS = (0, 0.1, 0.3, 0.5)
SEEDS = 5
MOST_RUNS = 100_000
_FOR_ONE_RUN = {"method", "seed", "checkpoint", "record", "replay"}  # options that only `solve` has


def sweep(
    scenario: ScenarioLike,
    *,
    methods: Iterable[str | type] | None = None,
    vary: str = VARY,
    levels: Iterable[float] = LEVELS,
    seeds: int | Iterable[int] = SEEDS,
    score: Literal["last", "average"] = "last",
    target: float | None = None,
    jobs: int | None = None,
    progress: Callable[[Row], object] | None = None,
    **options: Any,
) -> list[Row]:
    """Solves a problem by each method, at each level of a fault, with each seed, and returns a dict for each run.

    The keys of a dict are `level`, `seed`, `status`, `rounds`, `error`, `sent`, `lost`, `method`, `seconds`,
    `bytes`, `objective`, `faults_not_due`, `reason`, `score`, `distance` and `notes`. `error` is the larger of the
    relative cost error and the violation, and `distance` is the relative distance of all agents' points from the
    optimum. `faults_not_due` counts the faults that the run ended too early to meet. `score` says which point was
    scored, and `notes` has the run's notes as one text, with ` | ` between them. After Ctrl-C it warns, and returns
    the runs that had finished.

    With integer variables a dict also has the run's `bound` and `gap`. `error` and `distance` are then None unless
    a solve with no fault and `gap=0` proves an optimum.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.
        methods: The methods to compare, as names, import paths or subclasses of `Method`. Settings may follow a
            name or a path, as in `"paper step=2 repair=false"`, and that text is then the runs' `method`. The
            default is the scenario's method.
        vary: The SPEC of the fault that is varied, with `{}` in the place of the level.
        levels: The numbers to put in that place.
        seeds: A list of seeds, or a count N for the seeds 0 to N - 1.
        score: `"last"` scores the last iterate. `"average"` scores the time average, if the method keeps one.
        target: An error. It adds the keys `rounds_to_target`, `seconds_to_target` and `bytes_to_target`: the
            method's own effort after which the error stays below the target, or None if it does not.
        jobs: How many runs go at a time. The default is one for each core.
        progress: A function that is called with each run's dict as that run ends.
        **options: `agents` and `gp` as for `load`, and any of `Options` but `seed`, `checkpoint`, `record` and
            `replay`. Here `engine` is `"sim"` by default, and `out` is a folder for the sweep's scenario, settings,
            tables and figures. `method` may stand in place of `methods`. Within `options`, a key such as
            `"paper.step"` is for one method, and a plain key is for all that have it.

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
    loaded = load(scenario, agents=agents, gp=options.pop("gp", False))
    planned = Sweep(loaded, methods, vary, levels, seeds, score, target, options)
    runs = planned.run(jobs, progress or (lambda _: None))
    if len(runs) < len(planned.cases):
        warnings.warn(
            f"the sweep was interrupted after {len(runs)} of {len(planned.cases)} runs", stacklevel=2
        )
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
        score: str | None,
        target: float | None,
        flags: Mapping[str, Any],
    ) -> None:
        known = Options.__annotations__.keys() - _FOR_ONE_RUN
        for name in flags.keys() - known:
            hint = suggestion(name, known | {"seeds", "methods", "score", "target"})
            raise InputError(f"sweep has no option '{name}'{hint}")
        if not isinstance(vary, str) or PLACEHOLDER not in vary:
            raise InputError(f"--vary '{vary}' has no {{}} for the level, as in '{VARY}'")
        flags = dict(flags)
        self._out = flags.pop("out", None)
        self._overwrite = flags.pop("overwrite", False)
        flags["engine"] = flags.get("engine") or "sim"
        levels = _levels(levels)
        seeds = _seeds(seeds)
        score = _score(score)
        target = _target(target)
        all_series = _series(scenario, methods, flags)
        labels = [series.label for series in all_series]
        count = len(labels) * len(levels) * len(seeds)
        if count > MOST_RUNS:
            raise InputError(f"{count:,} runs are over the limit of {MOST_RUNS:,}")

        self.cases = [Case(*case) for case in product(labels, levels, seeds)]
        self.optimum: float | None = None
        self.study = Study(
            labels=labels,
            level_label=_level_label(vary),
            engine=flags["engine"],
            score=score,
            target=target,
        )
        self._runner = CaseRunner(scenario, all_series, vary, flags, score, target, self._out is not None)
        self._settings = {
            "name": scenario.name,
            "series": [self._checked(series, levels, seeds[0]) for series in all_series],
            "vary": vary,
            "levels": levels,
            "seeds": list(seeds),
            "faults": flags.get("faults") or [],
        }

    def run(self, jobs: int | None, progress: Callable[[Row], object]) -> list[Row]:
        """The runs in the order of `cases`. After Ctrl-C, those that had finished."""
        if jobs is not None and jobs < 1:
            raise InputError(f"option jobs = {jobs}: it must be at least 1")
        runner = self._runner
        cases = self.cases
        folder = None
        if self._out is not None:
            folder = SweepFolder(
                Path(self._out), self._overwrite, runner.scenario, self.study, self._settings
            )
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
            folder.close(runs)
        return runs

    def _checked(self, series: Series, levels: Sequence[float], seed: int) -> dict[str, Any]:
        """Raises InputError if the series cannot run at some level. Returns its options and settings in force."""
        scenario = self._runner.scenario
        has_settings = " " in series.label
        with place(f"method {quoted(series.label)}" if has_settings else ""):
            for level in levels:
                run = Run(scenario, lambda _: None, **self._runner.flags_for(Case(series.label, level, seed)))
        in_force = {*RUN_SETTINGS, "options", "agent_wait", "partition_wait", "allow_absent", "pace"}
        return {
            "label": series.label,
            "method": series.method or scenario.manifest.method,
            **{name: value for name, value in run.settings if name in in_force},
        }


def _series(
    scenario: Scenario, methods: Iterable[str | type] | None, flags: Mapping[str, Any]
) -> list[Series]:
    given: list[Any] = list(methods or ())
    if given in ([], [None], [""]):
        without_options = {name: value for name, value in flags.items() if name != "options"}
        own = Run(scenario, lambda _: None, **without_options)
        all_series = [Series(own.settings.method, method=None)]
    elif None in given:
        raise InputError("methods: None cannot stand among other methods; name the scenario's own")
    else:
        all_series = read_series(given)
    add_options(all_series, flags.get("options") or {})
    return all_series


def _level_label(vary: str) -> str:
    """For "drop probability={}" it is "drop probability"."""
    key = re.search(r"(\w+)\s*=\s*\{\}", vary)
    return f"{vary.split()[0]} {key[1]}" if key else vary


def _score(given: str | None) -> str:
    if given is None:
        return "last"
    if not isinstance(given, str) or given.lower() not in SCORES:
        refuse_argument("score", given, '"last" or "average"')
    return given.lower()


def _target(given: float | None) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 < given < 1e308:
        refuse_argument("target", given, "an error above 0, such as 1e-3")
    return float(given)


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
