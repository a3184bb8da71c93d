"""Phase I: a first point inside every domain, at which no exp has a larger argument than it must."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.constants import DOMAIN_MARGIN, MILD_EXPONENT
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import (
    affine_rows,
    assembled,
    can_move,
    domain_rows,
    elastic_form,
)
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import curtis_reid, inside_bounds
from pushpull_net.methods.newton.kkt.standard_form import RowKind, StandardForm
from pushpull_net.methods.newton.start import cold_start
from pushpull_net.methods.newton.termination.monitor import InsideDomains, Termination
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array

# A change of 1 in the argument of these is a large one.
_NATURAL_ARGUMENTS = ("exp", "logistic", "log_sum_exp")


class FirstPoint(NamedTuple):
    v: Array
    scale: Array  # The scale is by variable.
    is_inside: bool  # The flag says that v is inside every domain, so that a run can start there.
    proof: PrimalDual | None = None  # The proof's multipliers show that no point is.


def first_point(problem: Problem, form: StandardForm, tol: float) -> Program[FirstPoint]:
    """The problem's start, moved inside the bounds, or else Phase I's point. The scales are those of this form."""
    arguments = problem.functions.arguments(*_NATURAL_ARGUMENTS)
    scale, start = yield from curtis_reid(form, problem.start, arguments)
    v = inside_bounds(form, start, scale)
    is_mild = has_mild_exponents(problem, start) and has_mild_exponents(problem, v)
    needs_phase_one = yield from any_agent(not (is_mild and is_well_inside(problem, v, scale)))
    if needs_phase_one:
        termination, entry = yield from phase_one(problem, start, tol)
        if termination == Termination.INFEASIBLE:
            return FirstPoint(v, scale, is_inside=False, proof=entry)
        if termination != Termination.CONVERGED:
            return FirstPoint(v, scale, is_inside=False)
        scale, v = yield from curtis_reid(form, entry.v[: form.variables], arguments)
    return FirstPoint(v, scale, is_inside=True)


def has_mild_exponents(problem: Problem, v: Array) -> bool:
    """Whether every argument of an exp is below MILD_EXPONENT, unless its variables are all fixed."""
    matrix, offset = problem.functions.arguments("exp")
    if not len(offset):
        return True
    return bool((matrix @ v + offset < MILD_EXPONENT)[can_move(problem, matrix)].all())


def is_well_inside(problem: Problem, v: Array, scale: Array) -> bool:
    """Whether every argument that must be positive is so by a margin, unless its variables are all fixed."""
    matrix, offset = problem.functions.domain()
    if not len(offset):
        return True
    margin = DOMAIN_MARGIN * (abs(matrix) @ np.minimum(scale, np.abs(v)))
    return bool((matrix @ v + offset > margin)[can_move(problem, matrix)].all())


def phase_one(problem: Problem, start: Array, tol: float) -> Program[tuple[Termination, PrimalDual]]:
    """Minimises Σ e within the domains, subject to exponent <= MILD_EXPONENT + e. Its point has v first, and then e."""
    form = _domains_and_exponents(problem)
    scale, common_start = yield from curtis_reid(form, start)
    v = inside_bounds(form, common_start, scale)
    _, g = form.value(v)
    is_exponent = ~form.is_domain
    excess = 1 + np.abs(g[is_exponent])
    # A limit on an exponent is only a wish, so its elastic variable stays in any certificate, which it spoils.
    elastic = replace(elastic_form(form, is_exponent, np.ones(form.rows)), elastic=None)
    point = yield from cold_start(elastic, np.append(v, excess), np.append(scale, excess))
    run = InteriorPoint(point, InsideDomains(tol))
    termination = yield from run.run()
    return termination, run.point


def _domains_and_exponents(problem: Problem) -> StandardForm:
    """A form with no coupled row. It evaluates none of the problem's functions, so its domains need not hold yet."""
    matrix, offset = problem.functions.arguments("exp")
    kept = can_move(problem, matrix)
    exponents = affine_rows(matrix[kept], offset[kept] - MILD_EXPONENT, RowKind.INEQUALITY)
    domains = domain_rows(problem)._replace(must_hold=False)
    form = assembled(problem, [domains, exponents], is_affine=True)
    return replace(form, coupled=0, positions=form.positions[: form.shared], unused_positions=form.coupled)
