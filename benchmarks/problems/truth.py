"""A problem with its right answer, and the verdict on a solve of it."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import pushpull_net
from pushpull_net.methods.certificates.rows import PROMISE

Table = dict[str, Any]
DEFAULT_TOLERANCE = 1e-6
TABLE_HEADING = (
    "| Problems | Count | Right | False | Stalled | Median rounds | Most rounds | Median steps |\n|---|"
    + "---:|" * 7
)


class Known(NamedTuple):
    scenario: Table
    status: str  # "optimal", "infeasible" or "unbounded"
    optimum: float  # NaN without one, or where the reference solver found none
    errors: Callable[[pushpull_net.Result], tuple[float, float]]  # relative: of the cost, of the constraints
    kind: str


class Trial(NamedTuple):
    name: str
    kind: str
    expected: str
    ending: str  # the result's status, or "unbounded" where its message claims that
    rounds: int
    steps: int
    error: float  # of an `optimal` ending: the larger of the cost's error and the violation
    message: str

    @property
    def is_false(self) -> bool:
        is_claim = self.ending in ("optimal", "infeasible", "unbounded")
        return is_claim and not self.is_right

    @property
    def is_crash(self) -> bool:
        return self.ending not in ("optimal", "infeasible", "unbounded", "round_limit", "diverged")

    @property
    def is_right(self) -> bool:
        return self.ending == self.expected and self.error <= PROMISE * DEFAULT_TOLERANCE

    def __str__(self) -> str:
        failure = "FALSE" if self.is_false else "CRASH" if self.is_crash else "stalled"
        return (
            f"{'right' if self.is_right else failure}: {self.name} ({self.kind}) is {self.expected}, and ended "
            f"{self.ending} after {self.rounds} rounds, {self.steps} steps. "
            + (f"Error {self.error:.1e}" if self.ending == "optimal" else self.message[:150])
        )


def attempt(name: str, known: Known, **options: Any) -> Trial:
    """Solves on the simulator."""
    with warnings.catch_warnings(action="ignore"):
        try:
            result = pushpull_net.solve(known.scenario, engine="sim", **options)
        except Exception as error:
            return crashed(name, known.kind, known.status, error)
        errors = known.errors(result) if result.status == "optimal" else (0.0,)
    return verdict(name, known.kind, known.status, result, errors)


def crashed(name: str, kind: str, expected: str, error: Exception) -> Trial:
    """An exception counts as one miss, so that it cannot cut a long benchmark short."""
    return Trial(name, kind, expected, "exception", 0, 0, 0.0, repr(error))


def verdict(
    name: str, kind: str, expected: str, result: pushpull_net.Result, errors: Iterable[float]
) -> Trial:
    ending = "unbounded" if result.reason == "unbounded" else result.status
    worst = max(math.inf if math.isnan(error) else error for error in errors)
    steps = len(result.trace["round"])
    return Trial(name, kind, expected, ending, result.rounds, steps, worst, result.message)


def table_row(name: str, trials: Sequence[Trial]) -> str:
    right, false = [t for t in trials if t.is_right], sum(t.is_false for t in trials)
    rounds, steps = [t.rounds for t in right] or [0], [t.steps for t in right] or [0]
    cells = len(trials), len(right), false, len(trials) - len(right) - false
    cells += round(statistics.median(rounds)), max(rounds), round(statistics.median(steps))
    return f"| {name} | " + " | ".join(f"{cell:,}" for cell in cells) + " |"


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any], jobs: int) -> Iterator[Any]:
    if jobs == 1:
        yield from map(function, items)
    else:
        with ProcessPoolExecutor(jobs) as pool:
            yield from pool.map(function, items)
