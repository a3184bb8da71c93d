"""Solving again over TCP: what a further solve saves, and whether a long deployment stays the same size.

Six vehicles charge under one feeder's limit, and the prices move by 1% between solves. CVXPY judges every answer.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil

import pushpull_net
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.reference import judge

HOURS, VEHICLES = 24, 6
ALLOWED_ERROR = PROMISE * 1e-6  # at the default tolerance
PRICE = 0.25 + 0.08 * np.sin(np.arange(HOURS) * 2 * np.pi / HOURS) + 0.02 * np.cos(np.arange(HOURS))
FEEDER = 20.0
SETTLING_SOLVES = 100  # caches and the allocator's pools fill in these


def charging(price: np.ndarray, feeder: float = FEEDER, wear: float = 0.0) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    vehicles = {
        f"v{number}": {
            "variables": {"u": {"size": HOURS, "lower": 0, "upper": rng.uniform(3.7, 11)}},
            "data": {"need": rng.uniform(15, 45)},
            "minimize": "price @ u" + (f" + {wear} * sum_squares(u)" if wear else ""),
            "subject_to": ["0.9 * sum(u) >= need"],
            "terms": {"feeder": "u"},
        }
        for number in range(VEHICLES)
    }
    return {
        "constraints": {"feeder": {"sense": "<=", "size": HOURS, "rhs": feeder}},
        "data": {"price": price},
        "agents": vehicles,
    }


def drifting_prices(count: int) -> Iterator[np.ndarray]:
    rng, price = np.random.default_rng(1), PRICE
    for _ in range(count):
        yield (price := price * (1 + 0.01 * rng.standard_normal(HOURS)))


def require_right(scenario: dict[str, Any], result: pushpull_net.Result) -> None:
    error = max(judge(pushpull_net.load(scenario), result.to_dict()))
    if result.status != "optimal" or not error <= ALLOWED_ERROR:
        sys.exit(f"A solve ended {result.status}, with an error of {error:.1e}: {result.message}")


def process_ids(result: pushpull_net.Result) -> list[int]:
    return [entry["pid"] for entry in result.to_dict()["agents"].values()]


def measure_saving(solves: int, wear: float) -> None:
    further, fresh = [], []
    with pushpull_net.start(charging(PRICE, wear=wear)) as fleet:
        first = fleet.solve()
        for price in drifting_prices(solves):
            began = time.perf_counter()
            fleet.update(data={"price": price})
            warm = fleet.solve()
            between = time.perf_counter()
            cold = pushpull_net.solve(scenario := charging(price, wear=wear))
            further.append((between - began, warm.rounds))
            fresh.append((time.perf_counter() - between, cold.rounds))
            require_right(scenario, warm)
            require_right(scenario, cold)
            if process_ids(warm) != process_ids(first):
                sys.exit("The process ids changed.")
    (seconds, rounds), (fresh_seconds, fresh_rounds) = (
        map(statistics.median, zip(*runs, strict=True)) for runs in (further, fresh)
    )
    print(
        f"{'Quadratic' if wear else 'Linear'} costs, medians of {solves}: a further solve takes {seconds:.3f} s and "
        f"{rounds:g} rounds, and a fresh one {fresh_seconds:.2f} s and {fresh_rounds:g}. "
        f"The ratios are {seconds / fresh_seconds:.3f} and {rounds / fresh_rounds:.2f}."
    )


def measure_endurance(solves: int) -> None:
    """Answers are judged at the end, so that CVXPY's memory is not counted."""
    own = psutil.Process()
    prices, answers = list(drifting_prices(solves)), np.ones((solves, VEHICLES, HOURS))
    print("| Solves | This process (MB) | Its children (MB) | Open files |\n|---|---|---|---|")
    with pushpull_net.start(charging(PRICE)) as fleet:
        for count, price in enumerate(prices, 1):
            fleet.update(data={"price": price})
            if (result := fleet.solve()).status != "optimal":
                sys.exit(f"Solve {count} ended {result.status}: {result.message}")
            answers[count - 1] = [agent.variables["u"] for agent in result.agents.values()]
            if count in (SETTLING_SOLVES, solves // 2, solves):
                family = [own, *own.children(recursive=True)]
                parent, *children = (process.memory_info().rss / 1e6 for process in family)
                files = sum(process.num_fds() for process in family)
                print(f"| {count:,} | {parent:.1f} | {sum(children):.1f} | {files} |", flush=True)
    worst = 0.0
    for price, answer in zip(prices, answers, strict=True):
        agents = {name: {"variables": {"u": u}} for name, u in zip(result.agents, answer, strict=True)}
        worst = max(worst, *judge(pushpull_net.load(charging(price)), {"agents": agents}))
    print(f"The largest error of {solves:,} answers is {worst:.0e}.")
    if not worst <= ALLOWED_ERROR:
        sys.exit("That breaks the promise.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=15, help="to set beside fresh ones [15]")
    parser.add_argument("--in-a-row", type=int, default=1000, help="to watch memory and open files [1000]")
    args = parser.parse_args()
    for wear in (0.0, 0.002) if args.solves else ():
        measure_saving(args.solves, wear)
    if args.in_a_row:
        measure_endurance(args.in_a_row)


if __name__ == "__main__":
    main()
