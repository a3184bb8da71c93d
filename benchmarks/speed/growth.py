"""How time and memory grow with the rounds, the agents, the private variables and the width."""

from argparse import Namespace
from collections.abc import Iterator

from benchmarks.problems.random_scaled import dispatch
from benchmarks.problems.wide import fleets, ridge
from benchmarks.speed.running import PAPER, Row, saved, timed


def measure_growth(args: Namespace) -> Iterator[Row]:
    yield "ten times the", "ms a round", "peak memory (MB)", "largest agent process (MB)"
    for name, scenario_of, size, flags in (
        ("agents of a dispatch, from 100", dispatch, 100, ("--processes", 4)),
        ("private variables, from 1,000 for each of six agents", fleets, 1000, ()),
        ("shared weights of a regression, from 3,000", ridge, 3000, ("--rounds", 400, "--tol", 0)),
    ):
        files = [saved(scenario_of(count), args.scratch) for count in (size, 10 * size)]
        yield name, *_compared([(file, *flags) for file in files])
    endless = [(PAPER, "--tol", 0, "--rounds", rounds) for rounds in (4000, 40_000)]
    yield "rounds of the paper's method, from 4,000", *_compared(endless)


def measure_width(args: Namespace) -> Iterator[Row]:
    """Where `auto` should change from one method to the other."""
    yield "shared weights", "newton (s)", "fixed (s)"
    for width in (100, 300, 600, 1000, 1500):
        file = saved(ridge(width), args.scratch)
        results = [timed("run", file, "--method", method).result for method in ("newton", "fixed")]
        yield f"{width:,}", *(f"{one['seconds']:.1f}, {one['status']}" for one in results)


def _compared(commands: list[tuple[object, ...]]) -> Row:
    small, large = (timed("run", *command, memory_every=0.1) for command in commands)
    return (
        f"{1000 / small.rate:.2g} → {1000 / large.rate:.2g}",
        f"{small.peak_megabytes:,.0f} → {large.peak_megabytes:,.0f}",
        f"{small.agent_megabytes:.0f} → {large.agent_megabytes:.0f}",
    )
