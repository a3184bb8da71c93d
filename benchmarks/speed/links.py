"""Distant and narrow links."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.problems.random_scaled import dispatch
from benchmarks.problems.wide import ridge
from benchmarks.speed.deployment import Line, deployed
from benchmarks.speed.running import PAPER, Row, Timed, error_of, judged, saved, timed

_ONE_WAY_SECONDS = 0.02


def measure_distance(args: Namespace) -> Iterator[Row]:
    """The paper's example by `auto`, with 20 ms each way on every link, the server's included."""
    yield "error", "rounds", "seconds", "of which solving", "trips a round"
    line = Line(_ONE_WAY_SECONDS)
    run = deployed(PAPER, args.scratch, "--method", "auto", to_agents=line, to_server=line)
    yield (
        judged(run.result, error_of(PAPER, run.result)),
        f"{run.result['rounds']}",
        f"{run.wall:.1f}",
        f"{run.result['seconds']:.1f}",
        f"{1 / run.rate / _ONE_WAY_SECONDS:.1f}",
    )


def measure_slow(args: Namespace) -> Iterator[Row]:
    """The delay is injected on the simulator, so that its minutes are virtual."""
    yield "", "error", "rounds", "on a quick network", "lost", "seconds"
    regression = saved(ridge(200), args.scratch)
    quick = timed("run", regression, "--engine", "sim")
    slow = deployed(regression, args.scratch, to_agents=Line(kbit_s=500))
    yield "A regression, 200 shared weights, 500 kbit/s", *_outcome(regression, slow, quick)
    small = saved(dispatch(6), args.scratch)
    quick = timed("run", small, "--engine", "sim")
    slow = timed("run", small, "--engine", "sim", "--fault", "delay ms=4000")
    yield "A dispatch among 6, `delay ms=4000`", *_outcome(small, slow, quick)


def _outcome(file: Path, slow: Timed, quick: Timed) -> Row:
    result = slow.result
    return (
        judged(result, error_of(file, result)),
        f"{result['rounds']:,}",
        f"{quick.result['rounds']:,}",
        f"{result['messages']['lost']}",
        f"{result.get('virtual_seconds', result['seconds']):.0f}",
    )
