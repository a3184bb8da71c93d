"""The certificate of optimality. A solve ends `optimal` in one of two ways.

1. The latest point passes both `is_optimal` and `has_settled`.
2. The run has stalled, and its best point passes `is_optimal_in_a_stall`.

The second way proves less. It allows STALL_ALLOWANCE tol, and the multipliers need not have settled. For a curved
problem, its gap may also hold only if the optimum lies within CURVED_HORIZON, in place of OPTIMALITY_HORIZON.

`CertificateSums` and `CertificateMaxima` in measures.py give the formula of each number that is used here.
"""

import math

import numpy as np

from pushpull_net.methods.newton.kkt.collectives import is_sound
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.tolerances import (
    LEAST_GAP,
    NEGLIGIBLE_WEIGHT,
    PENALTY,
    ROUNDING,
    SETTLED_CHANGE,
    STALL_ALLOWANCE,
    TIGHT,
    TIGHT_IN_A_STALL,
)
from topology_server.common.blocks import Array


def is_optimal(measures: Measures, best_bound: float, tol: float) -> bool:
    """The duality gap is small, the rows hold, and the greatest lower bound so far does not refute the cost."""
    return (
        measures.is_sound
        and relative_gap(measures) <= tol
        and primal_error(measures) <= tol
        and shortfall(measures, best_bound) <= tol
    )


def is_optimal_in_a_stall(measures: Measures, best_bound: float, went_far: bool, tol: float) -> bool:
    """The looser forms of the same three tests hold at STALL_ALLOWANCE tol. The multipliers need not have settled."""
    return error_in_a_stall(measures, best_bound, went_far) <= STALL_ALLOWANCE * tol


def error_in_a_stall(
    measures: Measures, best_bound: float, went_far: bool, most_gap: float = math.inf
) -> float:
    """The largest of the gap, the primal error and the shortfall. The gap counts for no more than `most_gap`."""
    if not measures.is_sound:
        return math.inf
    gap = min(gap_in_a_stall(measures, went_far), most_gap)
    return max(gap, primal_error_in_a_stall(measures), shortfall(measures, best_bound))


# The lower bound and the duality gap


def lower_bound(measures: Measures) -> float:
    """By weak duality, at any point and whether or not it is feasible,

        optimum >= f + y . g - decrease(f + y . g) - (relative rounding) (the cost's size).

    There is no bound if a free variable is a direction of descent.
    """
    if measures.maxima.has_descent or not is_sound(measures.sums.bound_offset):
        return -math.inf
    return measures.cost + measures.sums.bound_offset - relative_rounding(measures) * measures.cost_size


def certified_bound(measures: Measures) -> float:
    """The lower bound to report with an `optimal` ending. It is only for a point that has passed as optimal.

    It is `lower_bound`, unless a free variable is a direction of descent. The point has then passed with ŷ as well as
    with y, so the bound is the lesser of the two:

        f + min(y . g - decrease(f + y . g), -(pruned gap)) - (relative rounding) (the cost's size).

    It always has OPTIMALITY_HORIZON. So if the point passed only by the nearby gap of a stall, the bound still holds,
    but may be much further below the cost than the gap that is reported.
    """
    if not measures.maxima.has_descent:
        return lower_bound(measures)
    if not is_sound([measures.sums.bound_offset, measures.sums.pruned_gap]):
        return -math.inf
    offset = min(measures.sums.bound_offset, -measures.sums.pruned_gap)
    return measures.cost + offset - relative_rounding(measures) * measures.cost_size


def shortfall(measures: Measures, best_bound: float) -> float:
    """(the greatest lower bound - cost) / (the cost's size). A cost below a bound was bought by a violation."""
    return (best_bound - measures.cost) / measures.cost_size


def relative_gap(measures: Measures) -> float:
    """The most that the cost may be above the optimum, or below it, against the cost's size:

        max(duality gap, s . z, pruned gap, exact penalty) / (the cost's size) + relative rounding.

    The pruned gap counts only if a free variable is a direction of descent. The bound must then also hold without the
    inactive rows, whose small multipliers may be all that makes the descent slight.
    """
    return _relative(measures, measures.sums.gap)


def gap_in_a_stall(measures: Measures, went_far: bool) -> float:
    """As `relative_gap`, but with the nearby gap in place of the duality gap if that is less.

    An LP or a QP gets no such allowance. Nor does a run that `went_far`: its feasible iterates have been more than FAR
    scales from the start, so the optimum may well lie beyond CURVED_HORIZON.
    """
    if went_far or not measures.maxima.is_curved:
        return relative_gap(measures)
    return _relative(measures, min(measures.sums.gap, measures.sums.nearby_gap))


def _relative(measures: Measures, duality_gap: float) -> float:
    pruned_gap = measures.sums.pruned_gap if measures.maxima.has_descent else 0.0
    gaps = [duality_gap, measures.complementarity, pruned_gap, exact_penalty(measures)]
    if not is_sound([*gaps, measures.cost]):
        return math.inf
    return max(gaps) / measures.cost_size + relative_rounding(measures)


def exact_penalty(measures: Measures) -> float:
    """PENALTY Σ |y| violation, which is how far the violations may have taken the cost below the optimum.

    Curved rows that leave no interior may have no multipliers, and then y grows as the violation shrinks. Affine rows
    always have multipliers, so for an LP or a QP this is 0.
    """
    return PENALTY * measures.sums.weighted_violation if measures.maxima.is_curved else 0.0


def relative_rounding(measures: Measures) -> float:
    """ROUNDING max(Σ |y| terms / (1 + |cost|), the largest weight / (the cost's current scale + |cost|)).

    Huge multipliers that cancel, as those of two opposite rows can, hide true gradients in their rounding. This is an
    estimate of what they hide, and not a bound on it.
    """
    at_the_point = measures.sums.weighted_terms / (1 + abs(measures.cost))
    within_a_scale = measures.maxima.weight / (measures.cost_scale + abs(measures.cost))
    return ROUNDING * max(at_the_point, within_a_scale)


# Primal feasibility


def primal_error(measures: Measures) -> float:
    """The least tol at which every row meets both of

    violation <= tol min(1 + |rhs|, size),
    violation <= TIGHT tol size + ROUNDING terms.
    """
    return _primal_error(measures, TIGHT)


def primal_error_in_a_stall(measures: Measures) -> float:
    """As `primal_error`, with TIGHT_IN_A_STALL in place of TIGHT."""
    return _primal_error(measures, TIGHT_IN_A_STALL)


def _primal_error(measures: Measures, tight: float) -> float:
    maxima = measures.maxima
    if math.isnan(maxima.violation) or math.isnan(maxima.tight_violation):
        return math.inf  # `max` may drop a NaN
    return max(maxima.violation, maxima.tight_violation / tight)


# Settled multipliers


def has_settled(measures: Measures, multiplier_error: float) -> bool:
    """The coupled rows' multipliers have settled, or no further step could show that they have not.

    Those of an agent's local rows are not tested.
    """
    return multiplier_error <= 1 or is_complementary(measures)


def multiplier_error(point: PrimalDual, change: Array, measures: Measures, tol: float) -> float:
    """This is at most 1 if the predictor's change Δy in each coupled row's multiplier meets one of

    |Δy| <= SETTLED_CHANGE tol |y|,
    |y + Δy| (the row's scale) <= NEGLIGIBLE_WEIGHT tol (the cost's size).
    """
    y = point.y[: point.form.coupled]
    scale = point.scales.rows[: point.form.coupled]
    unsettled = np.abs(change) / (SETTLED_CHANGE * tol * np.abs(y))
    weight = np.abs(y + change) * scale / (NEGLIGIBLE_WEIGHT * tol * measures.cost_size)
    return float(np.nan_to_num(np.fmin(unsettled, weight), nan=np.inf).max(initial=0.0))


def is_complementary(measures: Measures) -> bool:
    """s . z <= LEAST_GAP (the cost's size), which is as low as the cost's rounding can show."""
    return measures.complementarity <= LEAST_GAP * measures.cost_size
