"""Solves problems with masks and without, on the simulator, and prints what the masks cost.

    python -m benchmarks.masks FOLDER            # FOLDER is as for benchmarks.public_sets and benchmarks.cases
    python -m benchmarks.masks --set random units thousand

Each ratio is the median over a set, with the largest in brackets. Run it alone, since it measures CPU time. Exits 1 if
masks make an ending false or change a public problem's, or if a median is past its limit.
"""

import argparse
import gc
import json
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pushpull_net
from benchmarks import public_sets, random_problems
from benchmarks.problems.dispatch import Dispatch
from benchmarks.problems.grids import Grid
from benchmarks.problems.truth import Known, Table, Trial, verdict
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import Simulation
from pushpull_net.model.reference import judge
from topology_server.protocol.masks import FEWEST_MASKED_AGENTS
from topology_server.transport.wire import frame

LIMITS = {"rounds": 1.3, "share_bytes": 3.5, "link_bytes": 3.5, "cpu": 2.0}
PUBLIC = ("cases", "netlib", "netlib-infeasible", "maros-meszaros", "maros-meszaros-larger", "pglib")
UNITS = (1e-12, 1e-6, 1.0, 1e6, 1e12)
ROUNDS = 20_000


class Spent(NamedTuple):
    trial: Trial
    rounds: int
    share_bytes: int  # These are the result's `bytes`.
    link_bytes: int  # These are of every frame on every link, the server's included.
    cpu: float


def spent(name: str, known: Known, scenario: pushpull_net.Scenario) -> Spent:
    gc.collect()  # The last solve's garbage is not to count in this one's time.
    began = time.process_time()
    result = pushpull_net.solve(scenario, engine="sim", method="newton", rounds=ROUNDS)
    cpu = time.process_time() - began
    errors = known.errors(result) if result.status == "optimal" else (0.0,)

    sizes = []
    simulation = Simulation(scenario, resolve_settings(scenario.manifest, method="newton", rounds=ROUNDS))
    simulation.tap = lambda sender, receiver, message: sizes.append(len(frame(message)))
    simulation.run()
    return Spent(
        verdict(name, known.kind, known.status, result, errors), result.rounds, result.bytes, sum(sizes), cpu
    )


def problems(name: str, folder: Path, count: int) -> Iterator[tuple[str, Known]]:
    if name == "cases":
        yield from _cases(folder)
    elif name == "random":
        for seed in range(count):
            known = random_problems.generate(seed)
            if len(known.scenario["agents"]) >= FEWEST_MASKED_AGENTS:
                yield f"seed {seed}", known
    elif name == "pglib":
        for grid, areas in public_sets.cases_of(name, folder, []):
            yield f"{grid} in {areas}", Grid(grid).by_area(areas, 0, unit=1.0)
    elif name == "thousand":
        yield "dispatch", Dispatch(1000).known()
    elif name == "units":
        for power in UNITS:
            for money in UNITS:
                yield f"power in {power:g}, money in {money:g}", Dispatch(6).known(power, money)
    else:
        yield from ((path.stem, public_sets.dealt(path)) for path in public_sets.cases_of(name, folder, []))


def _cases(folder: Path) -> Iterator[tuple[str, Known]]:
    listed = folder / "expected.json"
    for name, expected in (json.loads(listed.read_text()) if listed.exists() else {}).items():
        if expected["status"] == "optimal":
            scenario = pushpull_net.load(folder / f"{name}.toml")

            def errors(result, scenario=scenario, optimum=expected["objective"]):
                return judge(scenario, result.to_dict(), optimum)

            yield name, Known(scenario, "optimal", expected["objective"], errors, "case")


def with_enough_agents(source: Table | pushpull_net.Scenario) -> Table | pushpull_net.Scenario:
    """Agents with no part are put first, where there are too few for masks."""
    if isinstance(source, pushpull_net.Scenario):
        return source
    neutral = {f"neutral{k}": {} for k in range(FEWEST_MASKED_AGENTS - len(source["agents"]))}
    return source | {"agents": neutral | source["agents"]}


def compare(name: str, folder: Path, count: int, verbose: bool) -> bool:
    """Prints the set's row, and returns whether all is well."""
    ratios: dict[str, list[float]] = {key: [] for key in LIMITS}
    same = false = 0
    for problem, known in problems(name, folder, count):
        scenario = pushpull_net.load(with_enough_agents(known.scenario))
        if not ratios["cpu"]:
            pushpull_net.solve(
                scenario, engine="sim", method="newton", masked=True, rounds=1
            )  # It loads the modules.
        plain = spent(problem, known, scenario)
        masked = spent(problem, known, scenario.with_masks())
        for key, values in ratios.items():
            values.append(getattr(masked, key) / getattr(plain, key))
        is_same = (masked.trial.ending, masked.trial.is_right) == (plain.trial.ending, plain.trial.is_right)
        same += is_same
        false += masked.trial.is_false and not is_same
        if verbose or not is_same:
            figures = ", ".join(f"{key} {values[-1]:.2f}" for key, values in ratios.items())
            print(
                f"plain  {plain.trial}\nmasked {masked.trial}\n       {figures}", file=sys.stderr, flush=True
            )

    solved = len(ratios["cpu"])
    if not solved:
        return True
    medians = {key: statistics.median(values) for key, values in ratios.items()}
    cells = [f"{medians[key]:.2f} ({max(values):.2f})" for key, values in ratios.items()]
    print("|", " | ".join([name, f"{same} of {solved}", str(false), *cells]), "|", flush=True)
    is_within = same == solved and all(medians[key] <= limit for key, limit in LIMITS.items())
    return not false and (is_within or name not in PUBLIC)


def main() -> int:
    sets = [*PUBLIC, "random", "units", "thousand"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--set", nargs="+", choices=sets, default=sets, dest="sets")
    parser.add_argument("--count", type=int, default=200, help="the seeds of the set `random`")
    parser.add_argument(
        "--verbose", action="store_true", help="print every problem, and not only differences"
    )
    given = parser.parse_args()
    print(
        "| Set | Same ending | False | Rounds | Bytes of shares | Bytes on all links | CPU time |\n|---|"
        + "---:|" * 6
    )
    with warnings.catch_warnings(action="ignore"):
        are_well = [compare(name, given.folder, given.count, given.verbose) for name in given.sets]
    return int(not all(are_well))


if __name__ == "__main__":
    sys.exit(main())
