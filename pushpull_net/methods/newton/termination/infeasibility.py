"""The search for a feasible point or a Farkas certificate, by the elastic feasibility problem:

    minimise Σ e_i / (the row's scale)   subject to   g_i(v) <= e_i,   or |g_i(v)| <= e_i for an equality,   e >= 0.

A function's domain gets no e. The search only proposes points and multipliers. farkas.py and recession.py check them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.program import Program
from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import elastic_form, feasibility_form
from pushpull_net.methods.newton.kkt.collectives import reduce_rows
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import function_scales
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.start import elastic_start
from pushpull_net.methods.newton.termination.monitor import Feasibility, Termination
from pushpull_net.methods.newton.termination.values import without_elastic
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


class LeastViolation(NamedTuple):
    # The termination is CONVERGED at a feasible point, or else INFEASIBLE, INFEASIBLE_BY_ROUNDING or STALLED.
    termination: Termination
    point: PrimalDual  # The point is the search's last, and has the problem's own variables first.


def least_violation(
    problem: Problem, v: Array, scale: Array, tol: float, is_alone: bool = False
) -> Program[LeastViolation]:
    """Minimises the violations from a point inside the domains, until they vanish or provably cannot."""
    rigid = feasibility_form(problem, is_alone)
    row_scale = (yield from function_scales(rigid, v, scale)).scales.rows
    elastic = elastic_form(rigid, ~rigid.must_hold, row_scale)
    start = yield from elastic_start(elastic, v, scale, row_scale)
    run = InteriorPoint(start, Feasibility(tol))
    termination = yield from run.run()
    return LeastViolation(termination, run.point)


def relaxed(form: StandardForm, nearest: PrimalDual) -> Program[StandardForm]:
    """The form with each right side moved just far enough to meet the point of least violation.

    An equality moves by g, an inequality by its violation, and a cone's head by the cone's violation. A domain stays.
    """
    g = yield from _whole_rows(nearest)
    shift = np.where(form.is_equality, g, row_violation(g, form.is_inequality))
    shift[form.is_domain] = 0
    if cones := form.cones:
        shift[form.cone_rows] = np.where(cones.is_head, cones.violation(-g[form.cone_rows])[cones.cone], 0.0)
    return replace(form, relaxation=np.where(form.owns_row, shift, 0.0))


def _whole_rows(point: PrimalDual) -> Program[Array]:
    """g without the elastic variables. The coupled rows are whole only at the root, which owns them."""
    form = point.form
    _, with_elastic = form.value(point.v)
    g = without_elastic(point, with_elastic)
    summed = yield from reduce_rows(form, (), g[:, None])
    if summed is not None:
        g[: form.coupled] = summed.table[:, 0]
    return g
