"""Lemma 1 of Gong and Zhang: a radius that holds the inequalities' multipliers, from a Slater point.

    R = (f(point) - q) / min_j(-sum_i h_ij(point))

The lower bound q is the sum over agents of the least value of f_i's tangent plane on the agent's set.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE, all_reduce
from pushpull_net.methods.base.method import is_number
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, Block, entry_labels, spans, total_length
from topology_server.common.errors import InputError, suggestion

# The tolerance of a point that is typed in, which meets an equality to a few digits only: violation <= this * size.
_TYPED = 1e-3
# The least allowance of a coupled equality, for a row whose terms are all 0.
_ROUNDING = 1e-12


def shared_point(given: Any, shared: Sequence[Block]) -> Array:
    """The shared variables that the option names, end to end."""
    if not isinstance(given, Mapping):
        raise InputError("method.slater: expected a value for each shared variable, as in { x = [0, 0] }")
    names = [block.name for block in shared]
    for name in given:
        if name not in names:
            hint = suggestion(name, names) or "; private variables are taken at their start"
            raise InputError(f"method.slater.{name}: no shared variable has this name{hint}")
    point = np.zeros(total_length(shared))
    for block, span in spans(shared):
        if block.name not in given:
            raise InputError(f"method.slater: the shared variable {block.name} has no value")
        value = given[block.name]
        entries = value if isinstance(value, list | tuple) else [value] * block.length
        if len(entries) != block.length or not all(map(is_number, entries)):
            raise InputError(f"method.slater.{block.name}: expected {block.length} finite number(s)")
        point[span] = entries
    return point


class SlaterTerms(NamedTuple):
    """What `radius` needs of the point. Each field is one agent's term, or the sum of all agents' terms."""

    coupled: Array  # The coupled rows h.
    magnitudes: Array  # Their sizes |h|.
    gap: float  # The gap f(point) - q.
    outside: float  # The count of agents whose set or domain does not hold the point.
    unmet: float  # The count of agents whose own constraints it breaks.


def terms(problem: Problem, given: Mapping[str, Any]) -> SlaterTerms:
    """One agent's terms, at the given shared variables and the start of its private ones."""
    point = problem.start.copy()
    point[: problem.shared_size] = shared_point(given, problem.shared)
    with np.errstate(all="ignore"):
        values, gradient = problem.functions.value_and_gradient(point, problem.cost_weights)
        gap = gradient @ point - problem.feasible_set.least(gradient)
    violation = row_violation(values[problem.local_rows], problem.local_is_inequality)
    meets_own = (violation <= _TYPED * (1 + np.abs(problem.local_rhs))).all()
    is_inside = np.allclose(problem.feasible_set.project(point), point, rtol=_TYPED, atol=0)
    is_defined = np.isfinite(values).all() and np.isfinite(gradient).all()
    coupled = values[problem.coupled_rows]
    return SlaterTerms(
        coupled=coupled,
        magnitudes=np.abs(coupled),
        gap=float(gap),
        outside=0 if is_inside and is_defined else 1,
        unmet=0 if meets_own else 1,
    )


def radius_over_network(problem: Problem, given: Mapping[str, Any]) -> Program[float]:
    """R, as each agent finds it by one all-reduce."""
    sums = yield from all_reduce(**terms(problem, given)._asdict())
    return radius(problem, SlaterTerms(**vars(sums)))


def radius_of_all(problems: Sequence[Problem], given: Mapping[str, Any]) -> float:
    """R, where all the agents' problems are at hand."""
    by_agent = [terms(problem, given) for problem in problems]
    sums = [np.sum(field, axis=0) for field in zip(*by_agent, strict=True)]
    return radius(problems[0], SlaterTerms(*sums))


def radius(problem: Problem, sums: SlaterTerms) -> float:
    """R, from the sums of `terms`. Raises InputError if the point is no Slater point."""
    remedy = "give another point, or dual_radius, or neither"
    if sums.outside:
        raise InputError(
            f"method.slater: the point is outside a variable's set or a function's domain; {remedy}"
        )
    if sums.unmet:
        raise InputError(f"method.slater: the point breaks an agent's own constraints; {remedy}")

    is_inequality = problem.coupled_is_inequality
    allowed = _TYPED * (sums.magnitudes + np.abs(problem.coupled_rhs)) + _ROUNDING
    is_violated = row_violation(sums.coupled, is_inequality) > allowed
    fails = np.where(is_inequality, sums.coupled >= 0, is_violated)
    if fails.any():
        row = np.flatnonzero(fails)[0]
        must = "hold strictly" if is_inequality[row] else "hold"
        raise InputError(
            f"method.slater: {entry_labels(problem.coupled)[row]} must {must} at a Slater point, "
            f"but is off by {abs(sums.coupled[row]):.3g}; {remedy}"
        )

    if not is_inequality.any():
        return math.inf
    if not sums.gap < HUGE:
        raise InputError(
            "method.slater: Lemma 1 needs bounds on the variables; add them, or give dual_radius"
        )
    least_slack = -sums.coupled[is_inequality].max()
    return float(sums.gap / least_slack)
