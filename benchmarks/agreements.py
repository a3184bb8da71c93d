"""Solves each feasible case from an agreement and from a split, and prints a table in Markdown.

    python -m benchmarks.agreements tests/cases

Every party is a `serve` or an `agent` process of its own, with TLS on loopback. The folder holds scenario files, and
`expected.json` with the status and objective of each. It exits 1 if any two answers differ, or either is wrong.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.deploy.split import write_split
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.reference import judge
from pushpull_net.model.scenario import load_scenario
from tests.owners.support import LOOPBACK, Owners
from tests.support.network import Process, processes

ALLOWED_ERROR = PROMISE * 1e-6  # at the default tolerance
ALLOWED_DIFFERENCE = 1e-9  # The two take the same steps, so only rounding may tell them apart.


class Run(NamedTuple):
    result: dict[str, Any]  # This is the server's, with each agent's own entry.
    wall: float  # seconds, from starting the server until all have exited


class Comparison(NamedTuple):
    agreement: Run
    split: Run
    difference: float  # This is the largest relative difference of any variable or multiplier.
    error: float  # This is the larger of the cost's error and the violation, from the agreement.

    @property
    def is_right(self) -> bool:
        ours = self.agreement.result
        theirs = self.split.result
        is_same_run = all(ours[key] == theirs[key] for key in ("status", "method", "method_reason", "rounds"))
        is_optimal = ours["status"] == "optimal" and self.error <= ALLOWED_ERROR
        return is_same_run and is_optimal and self.difference <= ALLOWED_DIFFERENCE


def compare(path: Path, optimum: float, scratch: Path) -> Comparison:
    agreement = from_agreement(path, scratch / "owners")
    split = from_split(path, scratch / "split")
    ours = _numbers(agreement.result)
    theirs = _numbers(split.result)
    difference = np.max(np.abs(ours - theirs) / (1 + np.abs(theirs)))
    error = max(judge(load_scenario(path), agreement.result, optimum))
    return Comparison(agreement, split, float(difference), error)


def from_agreement(path: Path, folder: Path) -> Run:
    with processes() as start:
        owners = Owners(start, folder, path)
        began = time.perf_counter()
        server = owners.serve()
        return _finish(server, {name: owners.agent(name) for name in owners.parts}, began)


def from_split(path: Path, folder: Path) -> Run:
    scenario = load_scenario(path)
    write_split(scenario, folder)
    with processes() as start:
        began = time.perf_counter()
        server = start("serve", folder / "server", "--json", "--listen", LOOPBACK)
        flags = "--json", "--listen", LOOPBACK, "--server", server.says(r"Listening on (\S+)")[1]
        return _finish(
            server, {name: start("agent", folder / name, *flags) for name in scenario.agents}, began
        )


def _finish(server: Process, agents: dict[str, Process], began: float) -> Run:
    """The output is read first, since a wait for the exit code is too short for many agents on few cores."""
    result = json.loads(server.popen.stdout.read())
    entries = {name: agent.ends() for name, agent in agents.items()}
    server.ends()
    return Run(result | {"agents": entries}, time.perf_counter() - began)


def _numbers(result: dict[str, Any]) -> np.ndarray:
    tables = [entry[kind] for entry in result["agents"].values() for kind in ("variables", "multipliers")]
    values = [np.ravel(table[name]) for table in tables for name in sorted(table)]
    return np.concatenate([[result["objective"]], *values])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="these alone")
    options = parser.parse_args()
    answers = options.folder / "expected.json"
    if not answers.is_file():
        parser.error(f"{answers} is missing; it names the cases, with the status and objective of each")
    cases = json.loads(answers.read_text())
    optima = {name: case["objective"] for name, case in cases.items() if case["status"] == "optimal"}
    for name in sorted(set(options.cases or ()) - optima.keys()):
        parser.error(f"{answers} has no feasible case {name!r}")

    print("Each pair is from the agreement, and then from the split.\n")
    print("| Case | Agents | Method | Rounds | Difference | Error | Seconds solving | Seconds in all | |")
    print("|---|---:|---|---:|---:|---:|---:|---:|---|")
    comparisons = []
    for name in options.cases or optima:
        with tempfile.TemporaryDirectory() as scratch:
            comparisons.append(compare(options.folder / f"{name}.toml", optima[name], Path(scratch)))
        _print_row(name, comparisons[-1])
    sys.exit(0 if all(comparison.is_right for comparison in comparisons) else 1)


def _print_row(name: str, comparison: Comparison) -> None:
    runs = comparison.agreement, comparison.split
    cells = (
        f"`{name}`",
        str(len(comparison.agreement.result["agents"])),
        ", ".join(f"`{run.result['method']}`" for run in runs),
        ", ".join(str(run.result["rounds"]) for run in runs),
        f"{comparison.difference:.0e}",
        f"{comparison.error:.0e}",
        ", ".join(f"{run.result['seconds']:.1f}" for run in runs),
        ", ".join(f"{run.wall:.1f}" for run in runs),
        "same" if comparison.is_right else "WRONG",
    )
    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
