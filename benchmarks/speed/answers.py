"""From the command to a judged answer, on one machine."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.problems.grids import Grid
from benchmarks.problems.random_scaled import dispatch
from benchmarks.problems.wide import ridge
from benchmarks.speed.running import PAPER, Row, Timed, error_of, judged, saved, timed
from pushpull_net.api.result import result_of

_HEADINGS = "", "error", "rounds", "seconds", "peak memory (MB)"
_PROCESSES = "--processes", 4
_SIMULATOR = "--engine", "sim"


def measure_small(args: Namespace) -> Iterator[Row]:
    yield _HEADINGS
    yield _solved("The paper's example", PAPER, "--method", "auto")
    yield _solved("The same, by the paper's method", PAPER)
    yield _solved("A regression, 3,000 shared weights", saved(ridge(3000), args.scratch))


def measure_thousand(args: Namespace) -> Iterator[Row]:
    yield _HEADINGS
    yield _solved("A dispatch among 1,000 agents", saved(dispatch(1000), args.scratch), *_PROCESSES)


def measure_ten_thousand(args: Namespace) -> Iterator[Row]:
    yield _HEADINGS
    yield _solved("A dispatch among 10,000 agents", saved(dispatch(10_000), args.scratch), *_PROCESSES)


def measure_grids(args: Namespace) -> Iterator[Row]:
    """There is one agent at each bus."""
    yield _HEADINGS
    for name, flags in (
        ("case118_ieee", _SIMULATOR),
        ("case500_goc", _SIMULATOR),
        ("case1354_pegase", _SIMULATOR),
        ("case300_ieee", _PROCESSES),
    ):
        known = Grid(name).by_bus()
        run = _run(saved(known.scenario, args.scratch), *flags)
        error = max(known.errors(result_of(run.result, ())))
        yield _row(f"{name}, {'simulated' if flags is _SIMULATOR else 'over TCP'}", run, error)


def _solved(name: str, file: Path, *flags: object) -> Row:
    run = _run(file, *flags)
    return _row(name, run, error_of(file, run.result))


def _run(file: Path, *flags: object) -> Timed:
    return timed("run", file, *flags, memory_every=0.25)


def _row(name: str, run: Timed, error: float) -> Row:
    figures = f"{run.result['rounds']:,}", f"{run.wall:.1f}", f"{run.peak_megabytes:,.0f}"
    return name, judged(run.result, error), *figures
