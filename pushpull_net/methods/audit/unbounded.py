"""The proof that a problem is unbounded: a feasible point, and a recession direction along which the cost falls.

The iterates' growth only suggests the direction. Their size proves nothing.
"""

from dataclasses import replace

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.dual_bound import Lagrangian, Linearisation
from pushpull_net.methods.audit.restoration import Restoration
from pushpull_net.methods.base.allreduce import HUGE, all_reduce, largest
from pushpull_net.methods.base.program import Ending, Program
from pushpull_net.methods.certificates.endings import UNBOUNDED
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


def prove_unbounded(problem: Problem, before: Linearisation, now: Linearisation) -> Program[Ending | None]:
    sets, ray = problem.feasible_set, now.point - before.point
    cone = FeasibleSet(np.where(sets.lower > -np.inf, 0, -np.inf), np.where(sets.upper < np.inf, 0, np.inf))
    ray = cone.project(np.where(np.abs(now.point) > (1 + tol.GROWTH) * np.abs(before.point), ray, 0))
    if not (yield from _descends(problem, now, now.point, ray, tol.ROUGH_RAY)):
        return None
    J = now.jacobian * problem.functions.is_affine[:, None]
    exact = yield from _restore(replace(problem, feasible_set=cone), ray, J @ ray, J, np.abs(ray))
    for start in (problem.start, now.point):
        point = yield from _feasible_point(problem, start)
        if point is not None and (yield from _descends(problem, now, point, exact, tol.ROUNDING)):
            return UNBOUNDED
    return None


def _descends(problem: Problem, at: Linearisation, point: Array, ray: Array, slack: float) -> Program[bool]:
    """Whether the cost falls without limit, while no row rises by more than `slack` of its affine terms."""
    functions, coupled = problem.functions, problem.coupled_rows
    far = [point + length * ray for length in tol.FAR]
    try:
        values = np.array([functions.value(each) for each in (point, *far)])
        # Rounding in the cost can pass for a fall, and so can what rounding in the rows buys at their present prices.
        errors = [functions.gradient_terms(each, at.weights) @ np.abs(each - point) for each in far[1:]]
    except UserCodeError:  # a user's term need not be defined so far out
        values, errors = np.full((1 + len(far), functions.rows), np.nan), [np.zeros(())] * 2
    rise = (values[-1] - values[0]) / tol.FAR[-1]
    allowed = slack * functions.is_affine * (abs(at.jacobian) @ np.abs(ray))

    def is_blocked(rows: slice) -> bool:
        return bool((_violations(problem, rise)[rows] > allowed[rows]).any())

    rise[coupled], allowed[coupled], falls, error, blocked, _ = yield from all_reduce(
        rise[coupled],
        allowed[coupled],
        -np.diff(values[1:, 0]),
        tol.DESCENT_MARGIN * np.array(errors),
        is_blocked(problem.local_rows) or not np.isfinite(values).all(),
    )
    # A logarithm falls as much over the second interval as over the first, and all that is bounded falls less.
    keeps_falling = (falls > error).all() and falls[1] >= (1 - tol.DESCENT_MARGIN) * falls[0]
    return bool(keeps_falling and not blocked and not is_blocked(coupled))


def _feasible_point(problem: Problem, point: Array) -> Program[Array | None]:
    """Gauss-Newton steps on the violated rows, until each holds to its rounding."""
    rhs = np.abs(np.concatenate(([0.0], problem.coupled_rhs, problem.local_rhs)))
    for _ in range(tol.GAUSS_NEWTON_STEPS):
        at = yield from Lagrangian(problem).linearise(point, np.eye(1, len(rhs))[0])
        if not at.size < HUGE:
            break
        sizes = abs(at.jacobian) @ np.abs(point)
        sizes[problem.coupled_rows], _ = yield from all_reduce(sizes[problem.coupled_rows])
        allowed = np.minimum(tol.ROUNDING * (sizes + rhs), tol.RESTORED * (1 + rhs))
        if not (yield from largest(not (_violations(problem, at.rows) <= allowed)[1:].all()))[0]:
            return point
        own = problem.functions.value(point)
        point = yield from _restore(problem, point, own, at.jacobian, np.ones(len(point)))
    return None


def _restore(problem: Problem, point: Array, rows: Array, J: Array, scale: Array) -> Program[Array]:
    """The point after a restoration of these rows, which are this agent's own terms."""
    both = np.array([rows, tol.ROUGH_RAY * (abs(J) @ np.abs(point) + np.abs(rows))])
    both[:, problem.coupled_rows], _ = yield from all_reduce(both[:, problem.coupled_rows])
    restored = yield from Restoration(problem, point, both[0], J, scale, both[1]).solve(tol.CG_STEPS)
    return point if restored is None else restored


def _violations(problem: Problem, rows: Array) -> Array:
    return np.where(problem.is_inequality, rows, np.abs(rows))
