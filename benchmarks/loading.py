"""How the CPU time and the memory to load a problem grow with its non-zeros.

    python -m benchmarks.loading [NAME ...]
    python -m benchmarks.loading --check [NAME ...]

Each size is measured in a fresh process. Loading includes compiling every agent's part. Memory is the peak that
Python and numpy allocate for that, in a second pass, since tracing slows it.

With --check it shows what the comparison with CVXPY's values adds to the CPU time of `load`, and exits 1 if that is
over a quarter. Both times come from the same calls, so a busy machine slows them alike.
"""

import argparse
import gc
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import pushpull_net
from benchmarks.cvxpy_models import MODELS
from pushpull_net.deploy.split import is_large, write_split
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.cvxpy import Model

Arguments = tuple[Any, dict[str, Any]]  # of `load`
MOST_ADDED = 0.25  # by the check, of the time to load without it
REPEATS = 3


def _matrix(n: int) -> sp.csr_array:
    """Ten non-zeros a row."""
    rng = np.random.default_rng(0)
    return sp.csr_array((rng.normal(size=10 * n), (np.arange(n).repeat(10), rng.integers(0, n, 10 * n))))


def sparse_scenario(n: int) -> Arguments:
    A = _matrix(n)
    agent = {"variables": {"x": {"size": A.shape[1]}}, "data": {"A": A}, "terms": {"total": "sum(x)"}}
    agent |= {"minimize": "sum_squares(A @ x - 1) + norm1(x)", "subject_to": ["A @ x <= 2"]}
    return {"constraints": {"total": {"sense": "=="}}, "agents": {"a": agent, "b": agent}}, {}


def sparse_cvxpy(n: int) -> Arguments:
    A = _matrix(n)
    x, y = cp.Variable(A.shape[1]), cp.Variable(A.shape[1])
    cost = cp.sum_squares(A @ x - 1) + cp.norm1(A @ y)
    problem = cp.Problem(cp.Minimize(cost), [A @ x <= 2, cp.sum(x + y) == 1])
    return problem, {"agents": {"a": [x], "b": [y]}}


def cvxpy_loop(n: int) -> Arguments:
    """A term and two constraints for each step, and an agent for every ten."""
    x, u, cost, rows = cp.Variable((n + 1, 2)), cp.Variable(n), 0, []
    for t in range(n):
        cost += cp.sum_squares(x[t + 1]) + cp.abs(u[t])
        rows += [x[t + 1] == np.array([[1, 0.1], [0, 1]]) @ x[t] + np.array([0, 0.1]) * u[t], u[t] <= 1]
    agents = {f"a{t}": [x[t + 1 : t + 11], u[t : t + 10]] for t in range(0, n, 10)}
    return cp.Problem(cp.Minimize(cost), rows), {"agents": agents}


def cvxpy_fleet(n: int) -> Arguments:
    """An agent for each row of one Variable, with a Parameter and a cost that none of them owns."""
    P, price = cp.Variable((n, 24), nonneg=True), cp.Parameter(24, value=np.ones(24))
    cost = cp.sum(P @ price) + cp.sum_squares(cp.sum(P, axis=0))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(P, axis=1) == 10, P <= 3])
    return problem, {"agents": {f"a{i}": [P[i]] for i in range(n)}}


def dispatch(n: int) -> Arguments:
    unit = {"variables": {"p": {"lower": 0, "upper": 9}}, "terms": {"demand": "p"}}
    agents = {f"a{i}": unit | {"minimize": f"{1 + i / n} * square(p)"} for i in range(n)}
    return {"constraints": {"demand": {"sense": "==", "rhs": n}}, "agents": agents}, {}


def chain(n: int) -> Arguments:
    """A coupled row between each two neighbours."""
    unit = {"variables": {"x": {"size": 2}}, "minimize": "sum_squares(x - [0, 1])"}
    agents = {f"a{i}": unit | {"terms": {f"r{i}": "x[0]", f"r{(i + 1) % n}": "-x[1]"}} for i in range(n)}
    return {"constraints": {f"r{i}": {"sense": "=="} for i in range(n)}, "agents": agents}, {}


CASES: dict[Callable[[int], Arguments], tuple[int, str]] = {
    sparse_scenario: (10_000, "rows"),
    sparse_cvxpy: (10_000, "rows"),
    cvxpy_loop: (200, "steps"),
    cvxpy_fleet: (200, "agents"),
    dispatch: (1000, "agents"),
    chain: (1000, "agents"),
}


def _loaded(source: Any, options: dict[str, Any]) -> pushpull_net.Scenario:
    scenario = pushpull_net.load(source, **options)
    for part in scenario.parts.values():
        compile_agent(part, compact=True)
    return scenario


def _measure(build: Callable[[int], Arguments], size: int) -> tuple[float, float, float]:
    """Seconds and megabytes to load, and megabytes of the split."""
    _loaded(*build(20))  # imports
    arguments, start = build(size), time.process_time()
    scenario = _loaded(*arguments)
    seconds = time.process_time() - start
    with tempfile.TemporaryDirectory() as out:
        write_split(scenario, Path(out), whole=not is_large(scenario))
        written = sum(path.stat().st_size for path in Path(out).rglob("*") if path.is_file())
    arguments = build(size)
    tracemalloc.start()
    _loaded(*arguments)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6, written / 1e6


def _time_check(problems: list[Arguments]) -> tuple[float, float]:
    """CPU seconds of `load` without the check, and of the check."""
    verify, checking = Model.verify, []

    def timed(model: Model, scenario: pushpull_net.Scenario) -> None:
        start = time.process_time()
        verify(model, scenario)
        checking.append(time.process_time() - start)

    gc.collect()
    with patch.object(Model, "verify", timed):
        start = time.process_time()
        for problem, options in problems:
            pushpull_net.load(problem, **options)
        return time.process_time() - start - sum(checking), sum(checking)


def _models() -> list[Arguments]:
    built = [build(np.random.default_rng(0)) for build in MODELS.values()]
    return [(owned.problem, {"agents": owned.agents, "gp": owned.gp}) for owned in built]


def show_check(names: list[str]) -> bool:
    """Whether the check is quick enough on every CVXPY problem. Each is built afresh, since CVXPY caches."""
    cases: dict[tuple[str, str], Callable[[], list[Arguments]]] = {
        (build.__name__, f"{n:,} {unit}"): lambda build=build, n=n: [build(n)]
        for build, (size, unit) in CASES.items()
        for n in (size, 10 * size)
        if "cvxpy" in build.__name__
    }
    cases["cvxpy_models", f"{len(MODELS)} models"] = _models
    _time_check([cvxpy_loop(20)])  # imports
    print("| Problem | Size | Load without it (s) | Check (s) | Added |\n|---|---|---:|---:|---:|")
    worst = 0.0
    for (name, size), build in cases.items():
        if name in (names or [name]):
            load, check = np.mean([_time_check(build()) for _ in range(REPEATS)], axis=0)
            print(f"| `{name}` | {size} | {load:.3g} | {check:.2g} | {check / load:.0%} |", flush=True)
            worst = max(worst, check / load)
    return worst <= MOST_ADDED


def show_growth(names: list[str]) -> None:
    print("| Problem | Size | Load (s) | × | Memory (MB) | × | Split (MB) | × |\n|---|---|" + "---:|" * 6)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for build, (size, unit) in CASES.items():
            if build.__name__ in (names or [build.__name__]):
                small, large = pool.map(_measure, [build] * 2, [size, 10 * size])
                cells = [f"{a:.3g} to {b:.3g} | {b / a:.1f}" for a, b in zip(small, large, strict=True)]
                print(f"| `{build.__name__}` | {size:,} to {10 * size:,} {unit} |", " | ".join(cells), "|")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--check", action="store_true")
    given = parser.parse_args()
    if given.check:
        return int(not show_check(given.names))
    show_growth(given.names)
    return 0


if __name__ == "__main__":
    sys.exit(main())
