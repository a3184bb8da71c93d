"""The answer that errors are measured from: method `auto`'s, on the simulator, with no fault but the absences."""

import copy
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from pushpull_net.engines.run import Run
from pushpull_net.model.scenario import Scenario

# The first tolerance is well below the errors that are measured. The second serves where the first is out of reach.
REFERENCE_TOLERANCES = (1e-8, 1e-6)


def reference_result(
    scenario: Scenario, absent: Iterable[str] = (), allow_code: bool = False, time_limit: float | None = None
) -> dict[str, Any] | None:
    """The result at the tightest tolerance at which `auto` ends `optimal`, or None if there is no such tolerance.

    A `feasible` point is no optimum, so an integer solve is allowed no gap, and goes on until it has closed that or
    stalls. Each tolerance is tried for at most `time_limit` seconds. Like any run, it raises InputError if the
    scenario names Python code that is not allowed, or if no method can take the problem.
    """
    calm = copy.copy(scenario)
    calm.manifest = replace(scenario.manifest, faults=())
    leaves = [{"kind": "leave", "agent": agent} for agent in absent]
    # What keeps an integer solve from `optimal` is its duality gap, which a second try would not close.
    tolerances = [max(REFERENCE_TOLERANCES)] if scenario.manifest.has_integers else REFERENCE_TOLERANCES
    for tol in tolerances:
        run = Run(
            calm,
            lambda _: None,
            method="auto",
            engine="sim",
            tol=tol,
            gap=0.0,
            faults=leaves,
            time_limit=time_limit,
            allow_code=allow_code,
        )
        result = execute_in_thread(run)
        if result["status"] == "optimal":
            return result
    return None


def execute_in_thread(run: Run) -> dict[str, Any]:
    """One solve, in a thread since the caller may have an event loop of its own. Ctrl-C stops the run."""
    with ThreadPoolExecutor(1, "pushpull") as thread:
        try:
            return thread.submit(run.execute).result()
        finally:
            run.interrupt()
