"""The optimum that a report measures errors from: CVXPY's, or else method `auto`'s."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.engines.reference_run import REFERENCE_TOLERANCES, reference_result
from pushpull_net.model.compiler.part import Coupling, Variable
from pushpull_net.model.reference import Reference, solve_reference
from pushpull_net.model.scenario import Scenario
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# Method `auto` has this long at each tolerance, so that the report of a large problem comes within a minute or so.
REFERENCE_SECONDS = 20.0


class Optimum(NamedTuple):
    objective: float
    shared: Array
    private: list[Array]  # by agent
    multipliers: Array


class Search(NamedTuple):
    """What came of looking for the optimum. The sentence says whose it is, or why there is none."""

    optimum: Optimum | None
    sentence: str


def find_optimum(scenario: Scenario, absent: Collection[str], allow_code: bool) -> Search:
    """The problem is that of the agents who are not absent."""
    remaining = without(scenario, absent)
    try:
        reference = solve_reference(remaining)
    except InputError as error:
        return _by_auto(scenario, absent, allow_code, why_not_cvxpy=str(error))
    if reference.status in ("infeasible", "unbounded"):
        return Search(None, f"There is no optimum: CVXPY finds the problem {reference.status}.")
    if not np.isfinite(reference.objective):
        return _by_auto(scenario, absent, allow_code, why_not_cvxpy=f"CVXPY ended {reference.status}")
    sentence = f"The optimum x* is CVXPY's, with objective {reference.objective:.8g}."
    if any(part.has_integers for part in remaining.parts.values()):
        sentence += " HiGHS proved it by branch and bound, on the undivided problem."
    if reference.status != "optimal":
        sentence += " CVXPY calls it inaccurate, so small errors may be its own."
    return Search(_flattened(remaining, reference), sentence)


def without(scenario: Scenario, absent: Collection[str]) -> Scenario:
    """A copy that has only the others' parts. It can be evaluated, but not run."""
    present = [agent for agent in scenario.agents if agent not in absent]
    remaining = copy.copy(scenario)
    remaining.parts = {agent: scenario.parts[agent].among(present) for agent in present}
    return remaining


def _by_auto(scenario: Scenario, absent: Collection[str], allow_code: bool, why_not_cvxpy: str) -> Search:
    try:
        result = reference_result(scenario, absent, allow_code, REFERENCE_SECONDS)
    except InputError as error:
        return Search(None, f"No optimum was found: {error}. CVXPY gave none either ({why_not_cvxpy}).")
    if result is None:
        return Search(
            None,
            f"No optimum was found: method auto, with no fault, did not end optimal within {REFERENCE_SECONDS:g} s. "
            f"CVXPY gave none either ({why_not_cvxpy}).",
        )
    private = {agent: entry["variables"] for agent, entry in result["agents"].items()}
    reference = Reference("optimal", result["objective"], result["variables"], private, result["multipliers"])
    sentence = (
        f"The optimum x* is method auto's, with objective {reference.objective:.8g}. It ran with no fault, to a "
        f"tolerance of {max(REFERENCE_TOLERANCES):g} or less, so small errors may be its own. "
        f"CVXPY gave none ({why_not_cvxpy})."
    )
    return Search(_flattened(without(scenario, absent), reference), sentence)


def _flattened(scenario: Scenario, reference: Reference) -> Optimum:
    parts = list(scenario.parts.values())
    return Optimum(
        reference.objective,
        _flat(parts[0].shared, reference.shared),
        [_flat(part.private, reference.private[part.agent]) for part in parts],
        _flat(parts[0].coupled, reference.multipliers),
    )


def _flat(declared: Sequence[Variable | Coupling], values: Mapping[str, Any]) -> Array:
    return np.concatenate([np.zeros(0), *(np.array(values[one.name], float).ravel() for one in declared)])
