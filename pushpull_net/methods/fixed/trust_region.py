"""Keeps a first-order method where its functions are finite, and their curvature changes little."""

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE, all_reduce, largest
from pushpull_net.methods.base.program import Program, Stop
from pushpull_net.methods.fixed import constants as c
from pushpull_net.model.oracle.linear import Mask, Matrix
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


class TrustRegion:
    """A box about a centre, which the variables keep to for one outer iteration. It contains a bad step."""

    def __init__(self, sets: FeasibleSet, centre: Array, radius: Array, safe: Array) -> None:
        self._sets, self.centre, self.radius = sets, centre, np.minimum(radius, sets.upper - sets.lower)
        self.lower = np.maximum(centre - np.minimum(self.radius, safe[0]), sets.lower)
        self.upper = np.minimum(centre + np.minimum(self.radius, safe[1]), sets.upper)
        self._blocks = [span for span, _ in (*sets.balls, *sets.simplices)]

    def project(self, target: Array) -> Array:
        """The nearest point of the sets, held back by the box. A ball or a simplex is held back as one."""
        nearest = self._sets.project(target) if self._blocks else target
        point = np.minimum(np.maximum(nearest, self.lower), self.upper)
        for span in self._blocks:
            if (point[span] != nearest[span]).any():
                centre = self.centre[span]
                wanted, allowed = nearest[span] - centre, point[span] - centre
                point[span] = centre + wanted * (allowed[wanted != 0] / wanted[wanted != 0]).min(initial=1)
        return point

    def at_boundary(self, point: Array) -> Mask:
        """Which variables are at or near a side that is not one of their own bounds."""
        below = point - self.lower <= c.NEAR_BOUNDARY * (self.centre - self.lower)
        above = self.upper - point <= c.NEAR_BOUNDARY * (self.upper - self.centre)
        return below & (self.lower > self._sets.lower) | above & (self.upper < self._sets.upper)


def variable_scales(sets: FeasibleSet, guess: Array) -> Array:
    """The width of each variable's box. Where it has none, the guess if that is positive, and otherwise 1."""
    widths = sets.upper - sets.lower
    return np.where(np.isfinite(widths), widths, np.where(guess > 0, guess, 1))


def safe_moves(problem: Problem, point: Array) -> Array:
    """How far each variable may go, down and up, before a `log` or an `exp` behaves quite differently."""
    matrix, offset = problem.functions.domain()
    rounding = c.DOMAIN_ROUNDING * (abs(matrix) @ np.abs(point) + np.abs(offset))
    within_domain = _inner_box(-matrix, c.DOMAIN_SHRINK * (matrix @ point + offset - rounding), 1.0)
    matrix, offset = problem.functions.arguments("exp")
    return np.minimum(within_domain, _inner_box(matrix, np.maximum(1, -(matrix @ point + offset) / 2), 0.5))


def _inner_box(matrix: Matrix, allowed: Array, power: float) -> Array:
    """A box in which no row of matrix @ move exceeds what is allowed, if `power` is 1.

    At 0.5 it counts on a row's entries to cancel in part, as those of a long row do.
    """
    rows, columns = matrix.nonzero()
    inverse = np.full((2, matrix.shape[1]), 1 / HUGE)
    if len(rows):
        entries = np.asarray(matrix[rows, columns]).ravel()
        by_entry = np.abs(entries) * np.bincount(rows)[rows] ** power / np.maximum(allowed[rows], 1 / HUGE)
        np.maximum.at(inverse, ((entries > 0).astype(int), columns), by_entry)
    return 1 / inverse


def phase_one(problem: Problem, point: Array) -> Program[Array]:
    """A point near this one, with common shared variables, at which every agent's functions are smooth.

    Each agent projects onto its own arguments' half-spaces in turn, and those that moved average their results.
    """
    sets, shared = problem.feasible_set, problem.shared_size
    (domain, offset), (exponents, level) = problem.functions.domain(), problem.functions.arguments("exp")
    norms = np.ones(len(offset)) @ abs(domain) + np.ones(len(level)) @ abs(exponents)
    scales = variable_scales(sets, 1 / np.where(norms > 0, norms, 1))
    margin, has_moved = c.FIRST_MARGIN * (abs(domain) @ scales), True
    for count in range(c.PHASE_ONE_SUMS):
        total, movers, _ = yield from all_reduce(point[:shared] * has_moved, has_moved)
        point = sets.project(np.concatenate((total / movers, point[shared:])))
        is_outside = not (domain @ point + offset > c.INSIDE * margin).all()
        is_steep = count < c.PHASE_ONE_SUMS // 4 and (exponents @ point + level > 2 * c.MILD_EXPONENT).any()
        has_moved = is_outside or is_steep
        if not (yield from largest(has_moved))[0]:
            return point
        for _ in range(c.PHASE_ONE_SWEEPS * has_moved):
            point = sets.project(_approach(domain, margin - offset, scales, point))
            if is_steep:
                point = sets.project(_approach(-exponents, level - c.MILD_EXPONENT, scales, point))
        margin *= c.MARGIN_DECAY
    if is_outside:
        raise Stop(
            "diverged",
            "It found no point where all its functions are defined; give a start at which every log, sqrt "
            "and the like has a positive argument, or try --method newton.",
            "domain",
        )
    return point


def _approach(matrix: Matrix, least: Array, scales: Array, point: Array) -> Array:
    """One step toward matrix @ point >= least: for each variable, the mean of what its broken rows ask."""
    norms = (matrix * matrix) @ scales**2
    short = np.maximum(least - matrix @ point, 0) / np.where(norms > 0, norms, np.inf)
    askers = (short > 0).astype(float) @ (matrix != 0)
    return point + scales**2 * (short @ matrix) / np.maximum(askers, 1)
