"""Everyday CVXPY models: beside a central solver, over a whole year, and with a horizon that moves."""

import statistics
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import pushpull_net
from benchmarks.cvxpy_models.judging import Comparison, Owned, compare
from benchmarks.problems import everyday
from benchmarks.problems.everyday import HOURS_A_YEAR
from benchmarks.speed.running import Row, error_of, interleaved, judged, timed

_LOSS = "drop probability=0.3"
_SLOTS = 12


def measure_beside_clarabel(args: Namespace) -> Iterator[Row]:
    """Each time is of a model that has just been built, so both solvers must load it."""
    models: dict[str, Callable[[], Owned]] = {
        "community": partial(everyday.community, args.seed),
        "svm": partial(everyday.svm, args.seed),
        "logistic": partial(everyday.logistic, args.seed),
        "soc_opf": everyday.soc_opf,
        "storage, 720 hours": partial(everyday.storage, args.seed, 720),
        "storage, 8,760 hours": partial(everyday.storage, args.seed, HOURS_A_YEAR),
        "storage, three stores, 2,500 hours": partial(everyday.storage, args.seed, 2500, stores=3),
    }
    yield "", "error", "rounds", "our CPU seconds", "Clarabel's", "ratio"
    for name, build in models.items():
        comparison = compare(build())  # This also has both solvers import what they need.
        runs = {
            "ours": partial(_our_seconds, build, comparison.result.objective),
            "Clarabel": partial(_clarabel_seconds, build),
        }
        ours, central = interleaved(runs, args.repeats).values()
        figures = f"{comparison.result.rounds:,}", f"{ours:.2f}", f"{central:.2f}", f"{ours / central:.2f}"
        yield name, _judged(comparison), *figures


def _our_seconds(build: Callable[[], Owned], judged_objective: float | None) -> float:
    model = build()
    began = time.process_time()
    result = pushpull_net.solve(model.problem, agents=model.agents, engine="sim")
    seconds = time.process_time() - began
    if result.status != "optimal" or result.objective != judged_objective:
        sys.exit(
            f"A second solve ended {result.status} at {result.objective}, and not at {judged_objective}."
        )
    return seconds


def _clarabel_seconds(build: Callable[[], Owned]) -> float:
    problem = build().problem
    began = time.process_time()
    problem.solve(solver="CLARABEL")
    return time.process_time() - began


def _judged(comparison: Comparison) -> str:
    return judged(comparison.result.to_dict(), max(comparison.cost, comparison.violation))


def measure_year(args: Namespace) -> Iterator[Row]:
    """The storage model over TCP, from the command to its exit."""
    yield "", "error", "rounds", "seconds", "peak memory (MB)"
    for hours, faults in ((HOURS_A_YEAR // 10, ()), (HOURS_A_YEAR, ()), (HOURS_A_YEAR, ("--fault", _LOSS))):
        model = everyday.storage(args.seed, hours)
        folder = args.scratch / f"storage-{hours}-{len(faults)}"
        file = pushpull_net.load(model.problem, agents=model.agents).save(folder)
        run = timed("run", file, *faults, memory_every=0.25)
        name = f"{hours:,} hours" + (", with 30% loss" if faults else "")
        figures = f"{run.result['rounds']:,}", f"{run.wall:.1f}", f"{run.peak_megabytes:,.0f}"
        yield name, judged(run.result, error_of(file, run.result)), *figures


def measure_receding(args: Namespace) -> Iterator[Row]:
    """A further solve's rounds over those of a cold solve of the same slot."""
    model, advance = everyday.receding(args.seed)
    ratios = []
    with pushpull_net.start(model.problem, agents=model.agents, engine="sim") as fleet:
        fleet.solve()
        for slot in range(1, _SLOTS + 1):
            advance(slot)
            cold = compare(model)
            warm = compare(model, solve=lambda *_, **__: fleet.solve())
            _judged(cold)
            _judged(warm)
            ratios.append(warm.result.rounds / cold.result.rounds)
    yield "slots", "median ratio of rounds", "largest"
    yield str(_SLOTS), f"{statistics.median(ratios):.2f}", f"{max(ratios):.2f}"
