"""The proof that a problem is unbounded: a feasible point, and a recession direction along which the cost falls.

The iterates' growth only suggests the direction. Their size proves nothing.
"""

from dataclasses import replace

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.linearisation import Linearisation, linearise
from pushpull_net.methods.audit.restoration import Restoration
from pushpull_net.methods.base.allreduce import HUGE, all_reduce, all_sum, any_agent
from pushpull_net.methods.base.program import Ending, Program
from pushpull_net.methods.certificates.endings import UNBOUNDED
from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


def prove_unbounded(problem: Problem, before: Linearisation, now: Linearisation) -> Program[Ending | None]:
    """Tries the point's growth between two audits: first as it is, and then made exact, from a feasible point."""
    cone = _recession_cone(problem.feasible_set)
    has_grown = np.abs(now.point) > (1 + tol.GROWTH) * np.abs(before.point)
    rough = cone.project(np.where(has_grown, now.point - before.point, 0))
    if not (yield from is_recession_direction(problem, now, now.point, rough, tol.ROUGH_SLOPE)):
        return None

    # Along a recession direction the affine rows have J d ≤ 0 or = 0, which a restoration makes exact.
    J = now.jacobian * problem.functions.is_affine[:, None]
    exact = yield from _restore(replace(problem, feasible_set=cone), rough, J @ rough, J, np.abs(rough))
    for start in (problem.start, now.point):
        point = yield from _feasible_point(problem, start)
        if point is None:
            continue
        if (yield from is_recession_direction(problem, now, point, exact, tol.ROUNDING)):
            return UNBOUNDED
    return None


def is_recession_direction(
    problem: Problem, at: Linearisation, x: Array, d: Array, slope_tolerance: float
) -> Program[bool]:
    """The test of a recession direction d from the point x, at the three distances t₁ < t₂ < t₃ of FAR.

    All functions are finite there, and no row g rises. With slope = (g(x + t₃ d) − g(x)) / t₃, which for an equality
    counts in either sign,

        slope ≤ slope_tolerance |J| |d|    for an affine row,    and    slope ≤ 0    for any other

    The cost keeps falling. With fall_k = f(x + t_k d) − f(x + t_{k+1} d),

        fall_k > DESCENT_MARGIN times the size of its terms,    fall₂ ≥ (1 − DESCENT_MARGIN) fall₁

    A logarithm falls as much over the second interval as over the first, and all that is bounded falls less.
    """
    coupled, local = problem.coupled_rows, problem.local_rows
    rows_at_x, far_rows, fall_sizes = _rows_far_along(problem, at.weights, x, d)
    is_finite = np.isfinite(rows_at_x).all() and np.isfinite(far_rows).all()
    slopes = (far_rows[-1] - rows_at_x) / tol.FAR[-1]
    # A curved row's |J| |d| may overflow, and a product with 0 would make it NaN, which stops nothing.
    allowed = np.where(problem.functions.is_affine, slope_tolerance * (abs(at.jacobian) @ np.abs(d)), 0.0)
    far_costs = far_rows[:, 0]

    local_row_rises = (row_violation(slopes[local], problem.local_is_inequality) > allowed[local]).any()
    sums = yield from all_reduce(
        slopes=slopes[coupled],
        allowed=allowed[coupled],
        falls=-np.diff(far_costs),
        least_falls=tol.DESCENT_MARGIN * fall_sizes,
        objections=local_row_rises or not is_finite,
    )
    coupled_row_rises = (row_violation(sums.slopes, problem.coupled_is_inequality) > sums.allowed).any()
    if sums.objections or coupled_row_rises:
        return False
    first_fall, second_fall = sums.falls
    keeps_falling = second_fall >= (1 - tol.DESCENT_MARGIN) * first_fall
    return bool((sums.falls > sums.least_falls).all() and keeps_falling)


def _rows_far_along(problem: Problem, weights: Array, x: Array, d: Array) -> tuple[Array, Array, Array]:
    """This agent's (f, h, c) at x, the same at each far point, and the size of the terms of each fall between those.

    Rounding in the cost can pass for a fall, and so can what rounding in the rows buys at their present prices. So the
    size is that of the Lagrangian's terms.
    """
    functions = problem.functions
    far_points = [x + distance * d for distance in tol.FAR]
    try:
        rows_at_x = functions.value(x)
        far_rows = np.array([functions.value(point) for point in far_points])
        sizes = [functions.gradient_terms(point, weights) @ np.abs(point - x) for point in far_points[1:]]
    except UserCodeError:  # A user's term need not be defined so far out.
        undefined = np.full(functions.rows, np.nan)
        return undefined, np.array([undefined for _ in far_points]), np.zeros(len(far_points) - 1)
    return rows_at_x, far_rows, np.array(sizes)


def _recession_cone(sets: FeasibleSet) -> FeasibleSet:
    """The directions that no bound stops. A ball or a simplex has finite bounds, and so has none."""
    return FeasibleSet(np.where(sets.lower > -np.inf, 0, -np.inf), np.where(sets.upper < np.inf, 0, np.inf))


def _feasible_point(problem: Problem, point: Array) -> Program[Array | None]:
    """Gauss-Newton steps on the violated rows, until each holds to its rounding:

        violation ≤ min(ROUNDING (|J| |x| + |rhs|),  RESTORED (1 + |rhs|))

    Returns None if they do not get there.
    """
    coupled = problem.coupled_rows
    constraints = slice(1, None)
    rhs = np.abs(problem.rhs)
    for _ in range(tol.GAUSS_NEWTON_STEPS):
        at = yield from linearise(problem, point, problem.cost_weights)
        if not at.size < HUGE:
            return None
        sizes = abs(at.jacobian) @ np.abs(point)
        sizes[coupled] = yield from all_sum(sizes[coupled])
        allowed = np.minimum(tol.ROUNDING * (sizes + rhs), tol.RESTORED * (1 + rhs))
        holds = row_violation(at.rows, problem.is_inequality) <= allowed
        if not (yield from any_agent(not holds[constraints].all())):
            return point
        own_rows = problem.functions.value(point)
        point = yield from _restore(problem, point, own_rows, at.jacobian, np.ones(len(point)))
    return None


def _restore(problem: Problem, point: Array, own_rows: Array, J: Matrix, units: Array) -> Program[Array]:
    """The point after a restoration of these rows, or the same point if that is left unfinished."""
    coupled = problem.coupled_rows
    rows = own_rows.copy()
    tolerance = tol.ROUGH_SLOPE * (abs(J) @ np.abs(point) + np.abs(rows))
    sums = yield from all_reduce(rows=rows[coupled], tolerance=tolerance[coupled])
    rows[coupled] = sums.rows
    tolerance[coupled] = sums.tolerance
    restored = yield from Restoration(problem, point, rows, J, units, tolerance).solve(tol.CG_STEPS)
    return point if restored is None else restored
