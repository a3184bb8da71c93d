"""An agent's own MILP: the least of f(v) + prices . (B v + b) over its set X, perhaps with penalties.

HiGHS takes no quadratic cost beside integers. With s = F v - m, where m is F v at the relaxation's point,

    |F v|² / 2 = m . F v - |m|² / 2 + Σ s² / 2.

Each square s² / 2 is replaced by a variable t that lies above its tangents: t >= a s - a² / 2 for some points a. This
*outer approximation* is never above the square, so its bound is a bound of the true problem. Each solve adds the
tangents at its answer, until the two agree.
"""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.integer.constants import (
    FIRST_TANGENTS,
    MOST_REFINEMENTS,
    MOST_TANGENTS,
    RAY_SLOPE,
    RESPONSE_REFINEMENTS,
    WIDENING,
)
from pushpull_net.methods.integer.part import Box, IntegerPart
from pushpull_net.methods.local.milp import (
    TIGHTEST_TOLERANCE,
    Milp,
    MilpAnswer,
    MilpLimits,
    MilpOutcome,
    solve_milp,
)
from pushpull_net.methods.newton.linear.matrices import triplets
from pushpull_net.model.oracle.linear import Indices, Matrix
from pushpull_net.model.oracle.triplets import Triplets, stack
from topology_server.common.blocks import Array


class Priced(NamedTuple):
    """What pricing finds."""

    bound: float  # The bound is at most the least value. It is +inf if X is empty, and may be -inf.
    point: Array | None = None
    ray: Array | None = None  # Along the ray, the value falls without limit.
    is_cut_short: bool = False  # More nodes could raise the bound.


class Hinges(NamedTuple):
    """The penalty Σ slope max(B v + b + others, 0). Each field is by position."""

    slope: Array
    others: Array


class _Query(NamedTuple):
    """Minimise cost . v + Σ s² / 2 + the hinges, over the points of X in the box."""

    cost: Array
    box: Box
    hinges: Hinges | None = None


class OwnMilp:
    """Its tangents are the only state that a solve changes, so one that is abandoned spoils nothing else."""

    def __init__(self, part: IntegerPart, near: Array, sizes: Array) -> None:
        """The first tangents lie within the variables' `sizes` of the point `near`."""
        self._part = part
        self._own_entries = Triplets(*triplets(part.own_rows.matrix))
        self._centre = part.factor @ near  # This is m.
        spread = abs(part.factor) @ sizes
        # Each row has the points a of one square's tangents, with NaN for none. The first ones are never dropped.
        self._first_tangents = spread[:, None] * FIRST_TANGENTS
        self._later_tangents = np.full((len(spread), MOST_TANGENTS), np.nan)

    def price(self, prices: Array, limits: MilpLimits) -> Priced:
        part = self._part
        query = _Query(self._linear_cost(prices), part.box)
        answer = self._minimise(query, limits, MOST_REFINEMENTS)
        if answer.outcome is not MilpOutcome.NO_OPTIMUM:
            is_cut_short = answer.outcome is MilpOutcome.CUT_SHORT
            return Priced(answer.bound + self._constant(prices), answer.point, is_cut_short=is_cut_short)
        feasible = solve_milp(self._linear_part(np.zeros(part.size), query.box), limits)
        if feasible.outcome is MilpOutcome.NO_OPTIMUM:
            return Priced(math.inf)
        return Priced(-math.inf, feasible.point, self._ray(query.cost, limits), feasible.point is None)

    def estimate(self, prices: Array, box: Box, limits: MilpLimits) -> float:
        """A quick lower bound on the least value in the box. It is +inf if there is no optimum, so it only steers."""
        answer = solve_milp(self._approximation(_Query(self._linear_cost(prices), box)), limits)
        return math.inf if answer.outcome is MilpOutcome.NO_OPTIMUM else answer.bound + self._constant(prices)

    def respond(self, prices: Array, hinges: Hinges, box: Box, limits: MilpLimits) -> Array | None:
        """A point of X in the box at which the value with the hinges is small, if one is found."""
        query = _Query(self._linear_cost(prices), box, hinges)
        answer = self._minimise(query, limits, RESPONSE_REFINEMENTS)
        if answer.point is None or self._part.holds(answer.point):
            return answer.point
        # A large coefficient has let an integer that is nearly whole stand in for a whole one.
        tight = self._minimise(query, limits._replace(tolerance=TIGHTEST_TOLERANCE), RESPONSE_REFINEMENTS)
        return answer.point if tight.point is None else tight.point

    def _linear_cost(self, prices: Array) -> Array:
        part = self._part
        return part.linear_cost + prices @ part.linking_matrix + self._centre @ part.factor

    def _constant(self, prices: Array) -> float:
        part = self._part
        return float(part.constant + prices @ part.linking_offset - self._centre @ self._centre / 2)

    # The outer approximation

    def _minimise(self, query: _Query, limits: MilpLimits, refinements: int) -> MilpAnswer:
        """The best point and the greatest bound of up to so many outer approximations."""
        best = MilpAnswer(MilpOutcome.CUT_SHORT)
        least_value = math.inf
        for _ in range(refinements):
            answer = self._solve_approximation(query, limits)
            if answer.point is None:
                return answer if best.point is None else best
            v = answer.point[: self._part.size]
            value = self._value(v, query)
            point = v if value < least_value else best.point
            least_value = min(least_value, value)
            best = MilpAnswer(answer.outcome, point, max(best.bound, answer.bound))
            has_new_tangents = self._add_tangents(v, limits.absolute_gap)
            is_close = least_value - best.bound <= 2 * limits.absolute_gap
            if not has_new_tangents or is_close or answer.outcome is MilpOutcome.CUT_SHORT:
                break
        return best

    def _solve_approximation(self, query: _Query, limits: MilpLimits) -> MilpAnswer:
        """Tangents that are too flat leave a bounded problem unbounded, so they are moved apart until they do not."""
        answer = solve_milp(self._approximation(query), limits)
        if answer.outcome is not MilpOutcome.NO_OPTIMUM or not self._first_tangents.size:
            return answer
        is_empty = solve_milp(self._linear_part(0 * query.cost, query.box), limits).point is None
        if is_empty or (query.hinges is None and self._ray(query.cost, limits) is not None):
            return answer
        first = self._first_tangents
        for _ in range(MOST_REFINEMENTS):
            ends = self._first_tangents[:, [0, -1]]
            wider = ends + WIDENING * (ends - ends[:, ::-1])
            self._first_tangents = np.column_stack([wider[:, 0], self._first_tangents, wider[:, 1]])
            answer = solve_milp(self._approximation(query), limits)
            if answer.outcome is not MilpOutcome.NO_OPTIMUM:
                return answer
        self._first_tangents = first
        return answer

    def _value(self, v: Array, query: _Query) -> float:
        part = self._part
        value = query.cost @ v + np.sum((part.factor @ v - self._centre) ** 2) / 2
        if query.hinges is not None:
            slope, others = query.hinges
            value += (slope * np.maximum(part.terms(v) + others, 0))[part.is_linked].sum()
        return float(value)

    def _add_tangents(self, v: Array, allowed_error: float) -> bool:
        """A square gets one where the nearest tangent's error (s - a)² / 2 is more than its share of that allowed."""
        s = self._part.factor @ v - self._centre
        tangents = np.hstack([self._first_tangents, self._later_tangents])
        error = np.nanmin((s[:, None] - tangents) ** 2, axis=1) / 2
        is_refined = error * len(s) > allowed_error
        self._later_tangents[is_refined] = np.column_stack([s, self._later_tangents[:, :-1]])[is_refined]
        return bool(is_refined.any())

    def _ray(self, cost: Array, limits: MilpLimits) -> Array | None:
        """A direction d along which X has no end, with F d = 0 and cost . d < 0, if there is one.

        With rational data the hull of X has the same such directions as its relaxation (Meyer), so an LP finds one.
        """
        part = self._part
        stated = self._linear_part(cost, part.box)
        no_squares = np.zeros(part.factor.shape[0])
        cone = stated._replace(
            row_lower=np.where(np.isfinite(stated.row_lower), 0, -np.inf),
            row_upper=np.zeros(len(stated.row_upper)),
            lower=np.where(np.isfinite(part.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(part.upper), 0.0, 1.0),
            integers=np.zeros(0, np.intp),
        )
        ray = solve_milp(_with_rows(cone, part.factor, no_squares, no_squares), limits).point
        if ray is None or cost @ ray >= -RAY_SLOPE * (np.abs(cost) @ np.abs(ray)):
            return None
        return ray

    # The MILPs

    def _linear_part(self, cost: Array, box: Box) -> Milp:
        part = self._part
        rhs = part.own_rows.rhs
        row_lower = np.where(part.own_rows.is_inequality, -np.inf, rhs)
        return Milp(cost, self._own_entries, row_lower, rhs, box.lower, box.upper, part.integers)

    def _approximation(self, query: _Query) -> Milp:
        """Its variables are v, then one t for each square, and then one for each hinge."""
        part = self._part
        hinges = query.hinges
        milp = self._linear_part(query.cost, query.box)
        if self._first_tangents.size:
            tangents = np.hstack([self._first_tangents, self._later_tangents])
            square, place = np.isfinite(tangents).nonzero()
            a = tangents[square, place]
            slopes = part.factor[square] * a[:, None]
            rhs = a * self._centre[square] + a**2 / 2
            milp = _with_epigraphs(milp, np.ones(len(tangents)), square, slopes, rhs)
        if hinges is not None:
            bent = (part.is_linked & (hinges.slope > 0)).nonzero()[0]
            rhs = -(part.linking_offset + hinges.others)[bent]
            milp = _with_epigraphs(
                milp, hinges.slope[bent], np.arange(len(bent)), part.linking_matrix[bent], rhs
            )
        return milp


def _with_epigraphs(milp: Milp, cost: Array, owner: Indices, matrix: Matrix, rhs: Array) -> Milp:
    """With new variables t >= 0 that have these costs, and the rows matrix @ v - t[owner] <= rhs."""
    first_row = len(milp.row_lower)
    milp = _with_rows(milp, matrix, np.full(len(rhs), -np.inf), rhs)
    of_t = Triplets(np.arange(len(rhs)), len(milp.cost) + owner, -np.ones(len(rhs)))
    return milp._replace(
        cost=np.append(milp.cost, cost),
        entries=stack([milp.entries, of_t], offsets=[0, first_row]),
        lower=np.append(milp.lower, np.zeros(len(cost))),
        upper=np.append(milp.upper, np.full(len(cost), np.inf)),
    )


def _with_rows(milp: Milp, matrix: Matrix, lower: Array, upper: Array) -> Milp:
    return milp._replace(
        entries=stack([milp.entries, Triplets(*triplets(matrix))], offsets=[0, len(milp.row_lower)]),
        row_lower=np.append(milp.row_lower, lower),
        row_upper=np.append(milp.row_upper, upper),
    )
