"""The convex problems that `newton` solves for this method. An agent without integers puts its own problem in each.

relaxation   The problem as stated, with the integers taken as continuous.
master       Each agent's v is a convex combination of its columns, plus a conic one of its rays.
fixed        The problem as stated, with the integers held at a point's values.
elastic      The same, but the linking rows may be violated at a price, as in the master.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.program import Program
from pushpull_net.methods.integer.part import Box, IntegerPart
from pushpull_net.methods.newton import Solution, solve
from pushpull_net.methods.newton.linear.matrices import from_triplets, joined, zeros
from pushpull_net.methods.newton.solution import Estimate
from pushpull_net.model.oracle.linear import Linear, Mask, Matrix
from pushpull_net.model.oracle.matrices import LinearRows, QuadraticProgram, with_matrices
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet, product
from topology_server.common.blocks import Array


class ConvexAnswer(NamedTuple):
    """One agent's view of a solve."""

    solution: Solution
    point: Array  # The point is the agent's v, with its own copy of the shared entries.
    shared: Array  # These are x itself.
    prices: Array  # The prices are the linking rows' multipliers, by position.
    cost: float  # The cost is this agent's, with any penalties.
    penalty: float = 0.0  # This is what its elastic variables cost.


class _OwnBlock(NamedTuple):
    """An agent's own variables z in a problem whose linking rows are elastic."""

    program: QuadraticProgram  # It has no coupled rows.
    linking_matrix: Matrix
    linking_offset: Array


def is_inequality_by_position(problem: Problem) -> Mask:
    return np.append(np.zeros(problem.shared_size, bool), problem.coupled_is_inequality)


def without_cost(problem: Problem) -> Problem:
    rows = problem.functions.rows
    kept = np.arange(1, rows)
    selection = from_triplets(kept, kept, np.ones(rows - 1), (rows, rows))
    return replace(
        problem, functions=problem.functions.mapped(selection, Linear.of(np.zeros(rows)), problem.size)
    )


def with_integers_at(problem: Problem, v: Array) -> Problem:
    region = problem.feasible_set
    lower, upper = Box(region.lower, region.upper).with_entries_at(problem.integers, v)
    start = problem.start.copy()
    start[problem.integers] = v[problem.integers]
    return replace(problem, feasible_set=replace(region, lower=lower, upper=upper), start=start)


def solve_stated(problem: Problem, tol: float) -> Program[ConvexAnswer]:
    """The problem as it is given, with any integers taken as continuous.

    It has no rows copy - x = 0. Their multipliers would be π = -∇_x (f + y . h + μ . c), which makes that gradient 0.
    """
    solution = yield from solve(problem, None, tol)
    v, multipliers, local_multipliers = _certified_estimate(problem, solution)
    rows, gradient = problem.functions.value_and_gradient(
        v, np.concatenate([[1.0], multipliers, local_multipliers])
    )
    shared = problem.shared_size
    of_copies = -gradient[:shared] if len(problem.integers) else np.zeros(shared)
    return ConvexAnswer(solution, v, v[:shared], np.append(of_copies, multipliers), float(rows[0]))


def solve_master(
    part: IntegerPart, points: Array, rays: Array, penalties: Array, tol: float
) -> Program[ConvexAnswer]:
    """A column's cost is f at that point, so a quadratic cost is replaced by its convex envelope on the columns."""
    count = len(points) + len(rays)
    is_point = np.arange(count) < len(points)
    program = QuadraticProgram(
        cost=np.append(part.cost(points), rays @ part.linear_cost),
        lower=np.zeros(count),
        upper=np.full(count, np.inf),
        local=LinearRows(is_point[None, :].astype(float), np.ones(1), np.zeros(1, bool)),
    )
    columns = np.vstack([points, rays])
    block = _OwnBlock(program, part.linking_matrix @ columns.T, part.linking_offset)
    answer = yield from _solve_with_block(part, block, penalties, tol)
    return answer._replace(point=answer.point @ columns)


def solve_elastic(part: IntegerPart, v: Array, penalties: Array, tol: float) -> Program[ConvexAnswer]:
    lower, upper = part.box.with_entries_at(part.integers, v)
    program = QuadraticProgram(
        part.linear_cost, lower, upper, local=part.own_rows, factor=part.factor, constant=part.constant
    )
    block = _OwnBlock(program, part.linking_matrix, part.linking_offset)
    return (yield from _solve_with_block(part, block, penalties, tol))


def _certified_estimate(problem: Problem, solution: Solution) -> Estimate:
    """With the multipliers that the lower bound was proved for. Those of the estimate are a predictor's step on."""
    if solution.iterate is None:
        return solution.estimate
    y = solution.iterate.y[: problem.functions.rows - 1]
    y = np.where(problem.is_inequality[1:], np.maximum(y, 0), y)
    return Estimate(solution.estimate.point, *np.split(y, [len(problem.coupled_rhs)]))


def _solve_with_block(
    part: IntegerPart, block: _OwnBlock, penalties: Array, tol: float
) -> Program[ConvexAnswer]:
    """The answer's point is z."""
    shared = part.problem.shared_size
    problem = _elastic_problem(part, block, penalties)
    solution = yield from solve(problem, None, tol)
    point, multipliers, local_multipliers = _certified_estimate(problem, solution)
    of_copies = np.zeros(shared)
    of_copies[part.copied] = local_multipliers[: len(part.copied)]
    z = point[shared : shared + len(block.program.cost)]
    cost = float(problem.functions.value(point)[0])
    without_elastic = np.append(point[: shared + len(z)], np.zeros(len(point) - shared - len(z)))
    penalty = cost - float(problem.functions.value(without_elastic)[0])
    return ConvexAnswer(solution, z, point[:shared], np.append(of_copies, multipliers), cost, penalty)


def _elastic_problem(part: IntegerPart, block: _OwnBlock, penalties: Array) -> Problem:
    """Its variables are (x, z, e). The elastic variables e >= 0 cost the penalties, which so bound the prices.

    The agent's term in a linking row becomes B z + b - e, and in an equality B z + b - e + e'.
    """
    problem = part.problem
    own = block.program
    assert own.local is not None
    shared = problem.shared_size
    positions = len(problem.positions)
    lowered = part.is_linked.nonzero()[0]
    raised = (part.is_linked & ~is_inequality_by_position(problem)).nonzero()[0]
    position_of_e = np.append(lowered, raised)
    count = len(position_of_e)
    signs = np.repeat([-1.0, 1.0], [len(lowered), len(raised)])
    of_e = from_triplets(position_of_e, np.arange(count), signs, (positions, count))
    of_x = from_triplets(part.copied, part.copied, -np.ones(len(part.copied)), (positions, shared))
    linking = joined([of_x, block.linking_matrix, of_e], axis=1)

    def padded(matrix: Matrix) -> Matrix:
        return joined([zeros(matrix.shape[0], shared), matrix, zeros(matrix.shape[0], count)], axis=1)

    shared_set = problem.feasible_set.part(slice(shared))
    own_set = FeasibleSet(np.append(own.lower, np.zeros(count)), np.append(own.upper, np.full(count, np.inf)))
    region = product(shared_set, own_set)
    program = QuadraticProgram(
        cost=np.concatenate([np.zeros(shared), own.cost, penalties[position_of_e]]),
        lower=region.lower,
        upper=region.upper,
        coupled=LinearRows(linking[shared:], -block.linking_offset[shared:], problem.coupled_is_inequality),
        local=LinearRows(
            matrix=joined([linking[part.copied], padded(own.local.matrix)]),
            rhs=np.append(np.zeros(len(part.copied)), own.local.rhs),
            is_inequality=np.append(np.zeros(len(part.copied), bool), own.local.is_inequality),
        ),
        factor=None if own.factor is None else padded(own.factor),
        constant=own.constant,
    )
    start = np.append(problem.start[:shared], own_set.project(np.zeros(len(own_set.lower))))
    return replace(with_matrices(problem, program), feasible_set=region, start=start)
