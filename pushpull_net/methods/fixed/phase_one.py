"""Phase I of `fixed`: a start at which every agent's functions are smooth, by averaged projections."""

import numpy as np

from pushpull_net.methods.base.allreduce import all_reduce, any_agent
from pushpull_net.methods.base.program import Program, Stop
from pushpull_net.methods.fixed import constants as c
from pushpull_net.methods.fixed.trust_region import variable_scales
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


def phase_one(problem: Problem, point: Array) -> Program[Array]:
    """A point near this one, with common shared variables, that is inside every domain and has no steep exp.

    Each agent projects onto its own arguments' half-spaces in turn, and those that moved average their results.
    """
    sets = problem.feasible_set
    domain, domain_offset = problem.functions.domain()
    exponents, exponent_offset = problem.functions.arguments("exp")
    column_norms = np.ones(len(domain_offset)) @ abs(domain) + np.ones(len(exponent_offset)) @ abs(exponents)
    scales = variable_scales(sets, 1 / np.where(column_norms > 0, column_norms, 1))
    margin = c.FIRST_MARGIN * (abs(domain) @ scales)

    has_moved = True
    for sums_taken in range(c.PHASE_ONE_SUMS):
        point = yield from _mean_of_those_that_moved(problem, point, has_moved)
        is_outside = not (domain @ point + domain_offset > c.INSIDE * margin).all()
        has_steep_exp = (exponents @ point + exponent_offset > c.STEEP_EXPONENT).any()
        is_steep = has_steep_exp and sums_taken < c.STEEP_SUMS
        has_moved = is_outside or is_steep
        if not (yield from any_agent(has_moved)):
            return point
        if has_moved:
            for _ in range(c.PHASE_ONE_SWEEPS):
                point = sets.project(_approach(domain, margin - domain_offset, scales, point))
                if is_steep:
                    point = sets.project(
                        _approach(-exponents, exponent_offset - c.MILD_EXPONENT, scales, point)
                    )
        margin *= c.MARGIN_DECAY
    if is_outside:
        raise Stop(
            "diverged",
            "It found no point where all its functions are defined; give a start at which every log, sqrt "
            "and the like has a positive argument, or try --method newton.",
            "domain",
        )
    return point


def _mean_of_those_that_moved(problem: Problem, point: Array, has_moved: bool) -> Program[Array]:
    """The point, with the mean shared variables of the agents that have moved."""
    shared = problem.shared_size
    weight = 1.0 if has_moved else 0.0
    sums = yield from all_reduce(point=weight * point[:shared], weight=weight)
    return problem.feasible_set.project(np.concatenate((sums.point / sums.weight, point[shared:])))


def _approach(matrix: Matrix, least: Array, scales: Array, point: Array) -> Array:
    """One step toward matrix @ point ≥ least: for each variable, the mean of the projections onto its broken rows."""
    squared_norms = (matrix * matrix) @ scales**2
    shortfalls = np.maximum(least - matrix @ point, 0)
    lengths = shortfalls / np.where(squared_norms > 0, squared_norms, np.inf)
    broken_row_counts = (lengths > 0).astype(float) @ (matrix != 0)
    return point + scales**2 * (lengths @ matrix) / np.maximum(broken_row_counts, 1)
