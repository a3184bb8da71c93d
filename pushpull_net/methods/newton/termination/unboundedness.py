"""The search for a recession direction: one that no row or bound stops, along which the cost falls without limit.

There may be none, as in maximising x with x² <= y. But a row that falls without limit along a recession direction can
always be met, at no cost, so it is dropped and the search repeated. That is Caron and Obuchowska's reduction.

The search only proposes directions. recession.py checks each one.
"""

from dataclasses import replace

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import RowBlock, affine_rows, assembled, cone_rows
from pushpull_net.methods.newton.kkt.maps import Affine
from pushpull_net.methods.newton.kkt.scaling import inside_bounds
from pushpull_net.methods.newton.kkt.standard_form import RowKind, StandardForm
from pushpull_net.methods.newton.linear.matrices import from_triplets, joined, zeros
from pushpull_net.methods.newton.start import cold_start
from pushpull_net.methods.newton.termination.monitor import RecessionSearch, Termination
from pushpull_net.methods.newton.termination.recession import falling_along
from pushpull_net.methods.newton.termination.tolerances import CLEAR_SLOPE, MOST_REDUCTIONS
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.recession import Recession
from topology_server.common.blocks import Array


def is_unbounded_if_feasible(problem: Problem, scale: Array) -> Program[bool]:
    """Whether a direction was found that passes the check. False proves nothing."""
    is_curved = ~problem.functions.is_affine[1:]  # by stated row
    is_kept = np.ones(len(is_curved), bool)
    for _ in range(MOST_REDUCTIONS):
        recession = problem.functions.recession(np.append(True, is_kept))  # the cost is always kept
        form, scales = _recession_form(problem, recession, scale)
        # A derivative of 0 is of use only to a log or a root in the cost, or to drop a curved row.
        is_level_useful = yield from any_agent(
            _has_floorless_cost(recession) or bool(is_curved[is_kept].any())
        )
        d = yield from _steepest_direction(form, scales, needs_descent=not is_level_useful)
        if d is None:
            return False
        falling = yield from falling_along(form, recession, d)
        if falling.cost:
            return True
        if not (yield from any_agent(bool(is_curved[falling.rows].any()))):
            return False  # to drop an affine row opens no new direction
        is_kept[falling.rows] = False
    return False


def _has_floorless_cost(recession: Recession) -> bool:
    """Whether the cost holds a term such as -log or -sqrt, which falls without limit as its argument grows."""
    by_function = np.ones(recession.falling.shape[0]) @ recession.falling
    return bool(by_function[0] > 0)


def _steepest_direction(form: StandardForm, scale: Array, needs_descent: bool) -> Program[Array | None]:
    """Minimises the cost's derivative at infinity over the directions |d| <= scale.

    The answer is strictly complementary. So where the least derivative is 0, all that can grow at no cost does.
    """
    start = yield from cold_start(form, inside_bounds(form, np.zeros(len(scale)), scale), scale)
    run = InteriorPoint(start, RecessionSearch(needs_descent))
    if (yield from run.run()) == Termination.INFEASIBLE:
        return None
    d = run.best.v
    return np.where(abs(d) > CLEAR_SLOPE * scale, d, 0.0)


def _recession_form(problem: Problem, recession: Recession, scale: Array) -> tuple[StandardForm, Array]:
    """The form in the variables (d, u), and their scales. In the fields of `Recession`, it is

        minimise the cost's entry of   linear @ d + u @ asymptotic
        subject to   each row's entry of the same <= 0 or == 0,
                     slopes @ d <= u[entry],   zero @ d == 0,   nonnegative @ d >= 0,
                     (the matrix of the problem's cones) @ d in those cones.

    An entry of d may be positive only if its variable has no upper bound, and negative only if it has no lower bound.
    """
    kinds = np.where(problem.is_inequality[1:], RowKind.INEQUALITY, RowKind.EQUALITY)
    blocks = [
        _homogeneous_rows(recession.linear[1:], RowKind.EQUALITY)._replace(kinds=kinds),
        _homogeneous_rows(recession.slopes, RowKind.INEQUALITY),
        _homogeneous_rows(recession.zero, RowKind.EQUALITY),
        _homogeneous_rows(-recession.nonnegative, RowKind.INEQUALITY),
        *cone_rows(problem),
    ]
    in_d = assembled(problem, blocks, is_affine=True)
    columns_of_d = joined([recession.linear[:1], in_d.functions.jacobian(problem.start)[1:]])

    u_count = recession.asymptotic.shape[0]
    slopes = len(recession.entry)
    above_slopes = from_triplets(np.arange(slopes), recession.entry, -np.ones(slopes), (slopes, u_count))
    other_rows = zeros(in_d.rows - len(kinds) - slopes, u_count)
    columns_of_u = joined([recession.asymptotic.T, above_slopes, other_rows])

    steepest = np.zeros(u_count)
    np.maximum.at(steepest, recession.entry, abs(recession.slopes) @ scale)
    u_scale = np.where(steepest > 0, 2 * steepest, 1.0)  # twice what u needs, so that its bounds never bind
    box = problem.feasible_set
    form = replace(
        in_d,
        functions=Affine(joined([columns_of_d, columns_of_u], axis=1), np.zeros(1 + in_d.rows)),
        lower=np.append(np.where(np.isinf(box.lower), -scale, 0.0), -u_scale),
        upper=np.append(np.where(np.isinf(box.upper), scale, 0.0), u_scale),
        in_domain=np.append(in_d.in_domain, np.zeros(u_count, bool)),
        has_cost=True,
    )
    return form, np.append(scale, u_scale)


def _homogeneous_rows(matrix: Matrix, kind: RowKind) -> RowBlock:
    return affine_rows(matrix, np.zeros(matrix.shape[0]), kind)
