"""The Lagrangian about one point, and how far below its value there it can fall.

    L(v) = weights · (f, h, c),    summed over all agents

For the Lagrangian proper, the weights are (1, λ, ν). If no inequality's weight is negative, L is convex, and so

    L(v + d) ≥ L(v) + ∇L·d + Σ m_j d_j² / 2

where m is whatever separable modulus of strong convexity L is known to have. The *gap* is the most that the right side
can fall while v + d stays in the sets. With m = 0 it is the Frank-Wolfe gap. So L(v) − gap is a lower bound on L over
the sets, and it needs no trust in how v was found.
"""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.base.allreduce import HUGE, all_reduce, led_by
from pushpull_net.methods.base.program import Program
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


class Linearisation(NamedTuple):
    """The Lagrangian about a common point, as one agent sees it. Shared entries are sums over all agents."""

    point: Array
    weights: Array
    rows: Array  # The rows (f, h, c). The cost and the coupled rows are sums, and the local rows are this agent's.
    jacobian: Matrix  # The Jacobian of this agent's own terms.
    hessian: Hessian  # The Hessian of this agent's own part of L.
    value: float  # The value of L.
    size: float  # The size of the terms that cancel in `value`.
    gap: float  # The gap: L ≥ value − gap over the sets.
    gradient: Array
    gradient_size: Array  # The size of the terms that cancel in each entry of `gradient`.
    diagonal: Array  # The diagonal of the Hessian.
    modulus: Array  # The modulus of strong convexity, m.
    term_error: Array  # A bound on the error in `gradient` from rounding its terms.
    point_error: Array  # A bound on its error from rounding the point, where L is steeply curved.

    @property
    def cost(self) -> float:
        return self.rows[0]

    @property
    def gradient_error(self) -> Array:
        return self.term_error + self.point_error


def shared_and_private(problem: Problem) -> tuple[slice, slice]:
    """The two parts of an agent's point. A sum over all variables counts the first once, and the second by agent."""
    return slice(0, problem.shared_size), slice(problem.shared_size, problem.size)


def linearise(
    problem: Problem, point: Array, weights: Array, origin: Linearisation | None = None
) -> Program[Linearisation]:
    """Evaluates L afresh at the point, by one all-reduce. An inequality's negative weight is raised to 0.

    A point that stands in for an `origin` has that one's rounding errors too, as its own may fade with the gradient.
    """
    shared, private = shared_and_private(problem)
    own = _own_terms(problem, point, np.where(problem.is_inequality, np.maximum(weights, 0), weights))
    private_gap = _gap_over(private, problem, _with_errors_of(origin, own)) if _is_finite(own) else HUGE
    sums = yield from all_reduce(
        rows=own.rows[: problem.coupled_rows.stop],
        gradient=own.gradient[shared],
        gradient_size=own.gradient_size[shared],
        diagonal=own.diagonal[shared],
        modulus=own.modulus[shared],
        term_error=own.term_error[shared],
        point_error=own.point_error[shared],
        value=own.value,
        size=own.size,
        private_gap=private_gap,
    )
    at = own._replace(
        rows=led_by(sums.rows, own.rows),
        gradient=led_by(sums.gradient, own.gradient),
        gradient_size=led_by(sums.gradient_size, own.gradient_size),
        diagonal=led_by(sums.diagonal, own.diagonal),
        modulus=led_by(sums.modulus, own.modulus),
        term_error=led_by(sums.term_error, own.term_error),
        point_error=led_by(sums.point_error, own.point_error),
        value=sums.value,
        size=sums.size,
    )
    at = _with_errors_of(origin, at)
    gap = sums.private_gap + _gap_over(shared, problem, at)
    return at._replace(gap=gap if gap < HUGE and at.size < HUGE else math.inf)


def _own_terms(problem: Problem, point: Array, weights: Array) -> Linearisation:
    """This agent's part of L, before any sum. It has no gap yet."""
    functions = problem.functions
    rows, gradient = functions.value_and_gradient(point, weights)
    jacobian = functions.jacobian(point)
    hessian = functions.hessian(point, weights)
    gradient_size = np.abs(weights) @ abs(jacobian)
    # At the edge of a domain the curvature has no limit, and would pass any gradient as rounding.
    hessian_without_domains = functions.hessian(point, weights, with_domains=False)
    least_modulus = tol.LEAST_CURVATURE * np.maximum(hessian_without_domains.diagonal(), 0)
    gradient_terms = functions.gradient_terms(point, weights)
    return Linearisation(
        point=point,
        weights=weights,
        rows=rows,
        jacobian=jacobian,
        hessian=hessian,
        value=float(weights @ rows),
        size=float(np.abs(weights) @ np.abs(rows) + gradient_size @ np.abs(point)),
        gap=math.inf,
        gradient=gradient,
        gradient_size=gradient_size,
        diagonal=np.maximum(hessian.diagonal(), 0),
        modulus=np.maximum(_quadratic_modulus(problem, point, weights), least_modulus),
        term_error=tol.ROW_CANCELLATION * gradient_size + tol.EPSILON * gradient_terms,
        point_error=tol.EPSILON * hessian_without_domains.abs_row_sums(np.abs(point)),
    )


def _quadratic_modulus(problem: Problem, point: Array, weights: Array) -> Array:
    """The separable curvature of the quadratic rows, which is the same everywhere."""
    hessian = problem.functions.hessian(point, weights * problem.functions.is_quadratic)
    is_rest_semidefinite = all((factor.weights >= 0).all() for factor in hessian.factors)
    return hessian.diagonal_part if is_rest_semidefinite else np.zeros(len(point))


def _is_finite(at: Linearisation) -> bool:
    arrays = (at.rows, at.gradient, at.gradient_size, at.diagonal, at.modulus, at.term_error, at.point_error)
    return bool(np.isfinite(np.concatenate(arrays)).all())


def _with_errors_of(origin: Linearisation | None, at: Linearisation) -> Linearisation:
    if origin is None:
        return at
    return at._replace(
        term_error=at.term_error + origin.term_error, point_error=at.point_error + origin.point_error
    )


def _gap_over(part: slice, problem: Problem, at: Linearisation) -> float:
    return rounded_gap(part, problem.feasible_set, at.point, at.gradient, at.modulus, at.gradient_error, 0)


def rounded_gap(
    part: slice,
    sets: FeasibleSet,
    point: Array,
    gradient: Array,
    modulus: Array,
    error: Array,
    radius: Array | float,
) -> float:
    """The gap over a part of the variables, where the gradient is known only to within `error`.

    An entry with |gradient| ≤ error may be all rounding, so it is followed no further than `radius`.
    """
    rounding = np.where(np.abs(gradient) <= error, gradient, 0)
    significant = gradient - rounding
    within_radius = float(np.abs(rounding * radius)[part].sum())
    return within_radius + frank_wolfe_gap(sets.part(part), point[part], significant[part], modulus[part])


def frank_wolfe_gap(sets: FeasibleSet, point: Array, gradient: Array, modulus: Array) -> float:
    """The most that gradient·d + Σ modulus d² / 2 can fall while point + d stays in the sets."""
    with np.errstate(all="ignore"):
        free_move = np.where(gradient == 0, 0, -gradient / modulus)
        move = np.clip(free_move, sets.lower - point, sets.upper - point)
        gaps = np.where(np.isfinite(move), -move * (gradient + modulus * move / 2), np.inf)
    # The gap of a ball or a simplex is also at most that of the box around it, which `gaps` holds so far.
    for span, _ in (*sets.balls, *sets.simplices):
        block_gap = _block_gap(sets.part(span), point[span], gradient[span], modulus[span].min())
        gaps[span] = min(block_gap, gaps[span].sum()) / len(gaps[span])
    return float(gaps.sum())


def _block_gap(block: FeasibleSet, point: Array, gradient: Array, modulus: float) -> float:
    """The same over one ball or simplex, with one modulus for all of its entries."""
    if modulus * np.abs(block.upper).max() > tol.LEAST_BLOCK_MODULUS * np.abs(gradient).max():
        move = block.project(point - gradient / modulus) - point
        return float(-move @ (gradient + modulus * move / 2))
    return float(gradient @ point - block.least(gradient))
