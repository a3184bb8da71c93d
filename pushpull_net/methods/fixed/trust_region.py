"""Keeps a first-order method where its functions are finite, and their curvature changes little."""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE
from pushpull_net.methods.fixed import constants as c
from pushpull_net.model.oracle.linear import Mask, Matrix
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


class MoveLimits(NamedTuple):
    """A box of moves: −down ≤ move ≤ up."""

    down: Array
    up: Array


class TrustRegion:
    """A box about a centre, which the variables keep to for one outer iteration. It contains a bad step."""

    def __init__(self, sets: FeasibleSet, centre: Array, radius: Array, safe: MoveLimits) -> None:
        self._sets = sets
        self._blocks = [span for span, _ in (*sets.balls, *sets.simplices)]
        self.centre = centre
        self.radius = np.minimum(radius, sets.upper - sets.lower)
        self.lower = np.maximum(centre - np.minimum(self.radius, safe.down), sets.lower)
        self.upper = np.minimum(centre + np.minimum(self.radius, safe.up), sets.upper)

    def project(self, target: Array) -> Array:
        """The nearest point of the sets, held back by the box. A ball or a simplex is held back as one."""
        nearest = self._sets.project(target) if self._blocks else target
        point = np.minimum(np.maximum(nearest, self.lower), self.upper)
        for span in self._blocks:
            if (point[span] != nearest[span]).any():
                centre = self.centre[span]
                wanted = nearest[span] - centre
                allowed = point[span] - centre
                moves = wanted != 0
                point[span] = centre + wanted * (allowed[moves] / wanted[moves]).min(initial=1)
        return point

    def at_boundary(self, point: Array) -> Mask:
        """Which variables are at or near a side that is not one of their own bounds."""
        near_lower = point - self.lower <= c.NEAR_BOUNDARY * (self.centre - self.lower)
        near_upper = self.upper - point <= c.NEAR_BOUNDARY * (self.upper - self.centre)
        return (near_lower & (self.lower > self._sets.lower)) | (near_upper & (self.upper < self._sets.upper))


def variable_scales(sets: FeasibleSet, guess: Array) -> Array:
    """The width of each variable's box. Where it has none, the guess if that is positive, and otherwise 1."""
    widths = sets.upper - sets.lower
    return np.where(np.isfinite(widths), widths, np.where(guess > 0, guess, 1))


def safe_moves(problem: Problem, point: Array) -> MoveLimits:
    """How far each variable may go before a `log` or an `exp` behaves quite differently."""
    domain, domain_offset = problem.functions.domain()
    rounding = c.DOMAIN_ROUNDING * (abs(domain) @ np.abs(point) + np.abs(domain_offset))
    allowed_fall = c.DOMAIN_SHRINK * (domain @ point + domain_offset - rounding)
    by_domain = _inner_box(-domain, allowed_fall, may_cancel=False)

    exponents, exponent_offset = problem.functions.arguments("exp")
    allowed_rise = np.maximum(c.EXPONENT_RISE, -c.EXPONENT_PART * (exponents @ point + exponent_offset))
    by_exponent = _inner_box(exponents, allowed_rise, may_cancel=True)
    return MoveLimits(np.minimum(by_domain.down, by_exponent.down), np.minimum(by_domain.up, by_exponent.up))


def _inner_box(matrix: Matrix, allowed: Array, may_cancel: bool) -> MoveLimits:
    """A box of moves in which matrix @ move ≤ allowed. Each of a row's n entries a gets an even part:

        a move ≤ allowed / n

    If the entries `may_cancel` in part, as those of a long row do, then √n stands for n, and the box is not certain.
    """
    rows, columns = matrix.nonzero()
    inverse_down = np.full(matrix.shape[1], 1 / HUGE)
    inverse_up = np.full(matrix.shape[1], 1 / HUGE)
    if len(rows):
        a = np.asarray(matrix[rows, columns]).ravel()
        n = np.bincount(rows)[rows]
        inverse = np.abs(a) * (np.sqrt(n) if may_cancel else n) / np.maximum(allowed[rows], 1 / HUGE)
        np.maximum.at(inverse_down, columns[a < 0], inverse[a < 0])
        np.maximum.at(inverse_up, columns[a > 0], inverse[a > 0])
    return MoveLimits(1 / inverse_down, 1 / inverse_up)
