"""The test for `optimal` of every method that steps in each round.

An audit freezes one point: the root's shared variables and multipliers, with everyone's private ones. It
evaluates the problem afresh there and adds up over the network, so it trusts no tracker and no method. A point
that passes becomes every agent's answer.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.dual_bound import Lagrangian, Linearisation, frank_wolfe_gap
from pushpull_net.methods.audit.restoration import Restoration
from pushpull_net.methods.base.allreduce import HUGE, all_reduce, bounded, largest
from pushpull_net.methods.base.method import Method
from pushpull_net.methods.base.program import Broadcast, Program, Residuals
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.rounding import CONSTANT_ROW_TOLERANCE
from topology_server.common.blocks import Array


class Findings(NamedTuple):
    at: Linearisation
    scales: Array  # of the variables
    residuals: Residuals
    excess: float  # the worst test, as a multiple of what it allows: at most 1 at an optimum
    has_drifted: bool  # the shares no longer add up to what they track


class Audit:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._knows_domains = False
        self._rhs = np.abs(np.concatenate(([0.0], problem.coupled_rhs, problem.local_rhs)))
        self._extent = np.abs(problem.start)
        self._budget = tol.CG_STEPS
        # By coupled row: no agent has a variable in it, and it holds but for rounding, so its multiplier is 0.
        self._is_void = np.zeros(len(problem.coupled_rhs), bool)

    def notice(self, point: Array) -> None:
        """Keeps the largest size of each variable."""
        self._extent = np.maximum(self._extent, np.abs(point))

    def examine(self, method: Method) -> Program[Findings]:
        if not self._knows_domains:
            self._problem, self._knows_domains = (yield from _with_domains_as_bounds(self._problem)), True
        problem, sets, allowed = self._problem, self._problem.feasible_set, tol.ALLOWANCE * self._tolerance
        shared, private = slice(problem.shared_size), slice(problem.shared_size, None)
        coupled, local = problem.coupled_rows, problem.local_rows
        at, scales = yield from self._freeze(method)
        cost = at.rows[0]
        cost_scale = (1 + abs(cost)) / (1 + PROMISE * self._tolerance)  # at most 1 + |optimum|
        allowed_gap = allowed * cost_scale

        violations = np.where(problem.is_inequality, np.maximum(at.rows, 0), np.abs(at.rows))
        relative, priced = violations / (1 + self._rhs), np.abs(at.weights) * violations
        moves = self._cheap_moves(at, scales, allowed_gap)
        restorable = self._restorable(at, moves)

        def unrestorable(rows: slice) -> Array:
            return bounded(np.where(violations[rows] == 0, 0, violations[rows] / restorable[rows]))

        # Huge multipliers that cancel, as those of two opposite rows can, hide true gradients in their rounding.
        widths = np.where(scales > 0, scales, np.minimum(sets.upper - sets.lower, 1))
        error, tracked = tol.ROUNDING * at.gradient_size * widths, method.tracked()
        apart = np.abs(method.point - at.point) / (1 + scales)
        restorable[coupled], has_variable, drift, (price, nearby), peaks = yield from all_reduce(
            restorable[coupled],
            problem.functions.has_variable[coupled],
            np.zeros((3, 0)) if tracked is None else [method.shares, tracked, np.abs(tracked)],
            [priced[local].sum() + error[private].sum(), self._nearby_gap(at, private)],
            peaks=[each.max(initial=0) for each in (apart, relative[local], unrestorable(local))],
        )
        self._is_void = (has_variable == 0) & (relative[coupled] <= CONSTANT_ROW_TOLERANCE)
        restorable[coupled] += self._is_void * (1 + self._rhs[coupled])
        consensus, violation, worst = peaks
        violation = relative[coupled].max(initial=violation)
        worst = unrestorable(coupled).max(initial=worst)
        price += priced[coupled].sum() + error[shared].sum()
        excess = float(bounded([consensus / allowed, violation / allowed, worst, price / allowed_gap]).max())

        bound = at.value - at.gap
        if excess <= 1:
            bound = yield from self._lower_bound(at, scales, cost - allowed_gap, method.iterations)
        proven = abs(cost - bound) if at.size < HUGE else math.inf
        if proven <= allowed_gap and violation > 0:
            rise = yield from self._restoring_cost(at, moves, restorable, method.iterations)
            proven = max(proven, rise * tol.ALLOWANCE / tol.RESTORATION)
        gap = proven
        if not proven <= allowed_gap:
            gap = abs(cost - at.value) + nearby + self._nearby_gap(at, shared)
            excess = max(excess if excess > 1 else 2.0, min(proven, gap) / allowed_gap)
        has_drifted = (np.abs(drift[0] - drift[1]) > tol.DRIFT * drift[2] + np.abs(drift[1]) / 4).any()
        residuals = Residuals(float(consensus), float(violation), float(gap / cost_scale))
        return Findings(at, scales, residuals, excess, bool(has_drifted))

    def _freeze(self, method: Method) -> Program[tuple[Linearisation, Array]]:
        """The Lagrangian about the common point, and the variables' scales."""
        problem, shared = self._problem, self._problem.shared_size
        multipliers = np.where(self._is_void, 0.0, method.multipliers)
        own = bounded(np.concatenate((method.point[:shared], self._extent[:shared], multipliers)))
        point, extent, multipliers = np.split((yield Broadcast(own)), [shared, 2 * shared])
        point = problem.feasible_set.project(np.concatenate((point, method.point[shared:])))
        weights = np.concatenate(([1.0], multipliers, method.local_multipliers))
        scales = np.abs(point) + tol.SCALE_MEMORY * np.concatenate((extent, self._extent[shared:]))
        return (yield from Lagrangian(problem).linearise(point, weights)), scales

    def _lower_bound(self, at: Linearisation, scales: Array, wanted: float, steps: int) -> Program[float]:
        """A search that runs out of iterations gets more the next time."""
        lagrangian = Lagrangian(self._problem)
        lagrangian.budget = self._budget
        bound = yield from lagrangian.lower_bound(at, scales, wanted)
        if not lagrangian.budget:
            self._budget = max(self._budget, min(2 * self._budget, steps // tol.STEPS_PER_BOUND_STEP))
        return bound

    def _restoring_cost(self, at: Linearisation, moves: Array, allowed: Array, steps: int) -> Program[float]:
        restoration = Restoration(self._problem, at.point, at.rows, at.jacobian, moves, allowed)
        restored = yield from restoration.solve(tol.CG_STEPS + steps // tol.STEPS_PER_RESTORING_STEP)
        if restored is None:
            return math.inf
        rise = self._problem.functions.value(restored)[0] - self._problem.functions.value(at.point)[0]
        total, _ = yield from all_reduce(0.0 if np.isnan(rise) else rise)
        return float(total)

    def _cheap_moves(self, at: Linearisation, scales: Array, allowed_gap: float) -> Array:
        """How far each variable can move while the move is short, and costs about the allowed gap."""
        short = tol.SHORT_MOVE * self._tolerance * scales
        inverse_cheap = at.gradient_size / (4 * allowed_gap) + np.sqrt(at.diagonal / (4 * allowed_gap))
        return short / (1 + short * inverse_cheap)

    def _restorable(self, at: Linearisation, moves: Array) -> Array:
        """A scaled tolerance: how much of each row's violation this agent could undo by these moves.

        A small violation proves little in small units, where it may buy a much lower cost. The multipliers
        price it only if they are right, so a violation must also be one that could be undone for next to nothing.
        """
        sets, sizes = self._problem.feasible_set, abs(at.jacobian)
        down, up = np.minimum(moves, at.point - sets.lower), np.minimum(moves, sets.upper - at.point)
        helpful = sizes @ (down + up) + np.sign(at.rows) * (at.jacobian @ (down - up))
        return helpful + tol.ROUNDING * (sizes @ np.abs(at.point) + self._rhs)

    def _nearby_gap(self, at: Linearisation, part: slice) -> float:
        """A finite measure of stationarity, to follow progress by. It proves nothing."""
        point, gradient = at.point[part], at.gradient[part]
        curvature = at.diagonal[part] + np.abs(gradient) / (1 + np.abs(point))
        return frank_wolfe_gap(self._problem.feasible_set.part(part), point, gradient, curvature)


def _with_domains_as_bounds(problem: Problem) -> Program[Problem]:
    """An argument that must be positive and holds one variable bounds it, and the optimum may lie on that bound."""
    matrix, offset = problem.functions.domain()
    rows, columns = matrix.nonzero()
    is_single = np.bincount(rows)[rows] == 1
    rows, columns = rows[is_single], columns[is_single]
    limits = np.full((2, problem.size), -HUGE)  # on v from below, and on -v
    if len(rows):
        entries = np.asarray(matrix[rows, columns]).ravel()
        np.maximum.at(limits, ((entries < 0).astype(int), columns), -offset[rows] / np.abs(entries))
    if (yield from largest((columns < problem.shared_size).any()))[0]:
        (limits[:, : problem.shared_size],) = yield from all_reduce(peaks=limits[:, : problem.shared_size])
    limits[limits == -HUGE] = -np.inf
    sets = problem.feasible_set
    lower, upper = np.clip([limits[0], -limits[1]], sets.lower, sets.upper)
    return replace(problem, feasible_set=replace(sets, lower=lower, upper=upper))
