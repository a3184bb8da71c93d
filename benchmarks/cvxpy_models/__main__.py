"""Solves each CVXPY model across its agents, with no settings, and compares the answer with Clarabel's.

    python -m benchmarks.cvxpy_models [NAME ...] [--engine tcp] [--fault "drop probability=0.2"]

Exits 1 unless all match: to 1e-5 in cost and feasibility, to 1e-3 in unique values and dual values, within
3,000 rounds.
"""

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np

import pushpull_net
from benchmarks.cvxpy_models.judging import MODELS, compare
from benchmarks.problems.truth import in_parallel


def _row(name: str, seed: int, **options: Any) -> tuple[str, bool]:
    owned = MODELS[name](np.random.default_rng(seed))
    width = pushpull_net.load(owned.problem, agents=owned.agents, gp=owned.gp).manifest.width
    found = compare(owned, **options)
    sizes = len(owned.agents), sum(v.size for v in owned.problem.variables()), width, found.result.rounds
    errors = [f"{error:.0e}" for error in (found.cost, found.violation, found.dual)]
    verdict = "yes" if found.matches else f"NO: {found.result.status}"
    cells = [
        f"`{name}`",
        *(f"{size:,}" for size in sizes),
        *errors[:2],
        errors[2] if owned.priced else "",
        verdict,
    ]
    return "| " + " | ".join(cells) + " |", found.matches


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODELS))
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    parser.add_argument("--engine", default="sim")
    parser.add_argument("--fault", action="append", default=[], metavar="SPEC")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()

    print("| Model | Agents | Variables | Width | Rounds | Cost error | Violation | Dual error | Matches |")
    print("|---|" + "---:|" * 7 + "---|")
    names, matched = given.names or list(MODELS), 0
    for row, matches in in_parallel(
        partial(_row, seed=given.seed, engine=given.engine, faults=given.fault), names, given.jobs
    ):
        print(row, flush=True)
        matched += matches
    print(f"{matched} of {len(names)} match")
    return int(matched < len(names))


if __name__ == "__main__":
    sys.exit(main())
