"""Prints the table of rounds by case and method, with and without loss, in Markdown.

    python -m benchmarks.cases tests/cases

The folder holds scenario files, and `expected.json` with the status and objective of each.
"""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

import pushpull_net
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.reference import judge
from pushpull_net.model.scenario import load_scenario

TOL = 1e-6
LOSS = "drop probability=0.3"


def rounds_to_answer(path: Path, expected: dict[str, Any], **settings: Any) -> int | str:
    """The rounds to the expected ending, or else how the run ended."""
    scenario = load_scenario(path)
    result = pushpull_net.solve(scenario, engine="sim", tol=TOL, **settings)
    if result.status != expected["status"]:
        return {"round_limit": "-", "diverged": "diverged"}.get(result.status, f"WRONG: {result.status}")
    if (
        result.status == "optimal"
        and max(judge(scenario, result.to_dict(), expected["objective"])) > PROMISE * TOL
    ):
        return "WRONG: optimal"
    return result.rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", default=["auto", "fixed", "paper"])
    parser.add_argument("--fault", default=LOSS, metavar="SPEC", help="for each method's second column")
    parser.add_argument("--rounds", type=int, default=20_000, help="the limit, past which a cell shows -")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    answers = options.folder / "expected.json"
    if not answers.is_file():
        parser.error(f"{answers} is missing; it names the cases, with the status and objective of each")

    columns = [(method, faults) for method in options.methods for faults in ([], [options.fault])]
    _print_row("Case", [f"`{method}`" + (", with loss" if faults else "") for method, faults in columns])
    _print_row("---", ["---:"] * len(columns))
    solved: list[list[int]] = [[] for _ in columns]
    for name, expected in json.loads(answers.read_text()).items():
        path, settings = options.folder / f"{name}.toml", {"rounds": options.rounds, "seed": options.seed}
        cells = [rounds_to_answer(path, expected, method=m, faults=f, **settings) for m, f in columns]
        _print_row(f"`{name}`", [cell if isinstance(cell, str) else f"{cell:,}" for cell in cells])
        for column, cell in zip(solved, cells, strict=True):
            if isinstance(cell, int) and expected["status"] == "optimal":
                column.append(cell)
    _print_row("Feasible cases solved", [str(len(column)) for column in solved])
    _print_row("Their median", [f"{statistics.median(column):,.0f}" if column else "-" for column in solved])


def _print_row(head: str, cells: list[str]) -> None:
    print("| " + " | ".join([head, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
