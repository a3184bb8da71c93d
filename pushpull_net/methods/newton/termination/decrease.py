"""How far a linearisation falls within the box:

    decrease(φ) = Σ_j |∂φ/∂v_j| room_j,     where room_j is the distance from v_j to its bound downhill.

The room of a free variable is infinite, and its gradient is seldom exactly 0 in floating point. So the part of a
gradient that rounding explains is taken off, and the rest is followed only as far as a horizon times a length.
So a bound holds only if the optimum lies within the horizons. A variable that has both bounds needs no horizon.

Here the cost's scale is always that of the start, `Scales.cost`.

Where a mask multiplies an array here, that is so that a NaN stays one, and spoils the certificate.
"""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.kkt.collectives import is_sound
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.termination.tolerances import (
    CANCELLED,
    CURVATURE_REACH,
    CURVED_HORIZON,
    FARKAS_HORIZON,
    LEAST_GAP,
    NEARLY_CANCELLED,
    OPTIMALITY_HORIZON,
    ROUNDING,
)
from pushpull_net.methods.newton.termination.values import AtVariables
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.common.blocks import Array


class Decreases(NamedTuple):
    """One agent's part of each decrease, which is the sum over the variables that it owns."""

    lagrangian: float  # The decrease of f + y . g has free variables followed to OPTIMALITY_HORIZON.
    nearby: float  # The nearby decrease is the same, with CURVED_HORIZON.
    # The decrease of f + ŷ . g has free variables followed for one size. It is infinite along a direction of descent.
    pruned: float
    farkas: float  # The Farkas decrease is that of ŷ . g.
    has_descent: bool  # The flag says that some free variable is a direction of descent of f + y . g.


# An allowance that has overflowed would excuse any gradient. So the decreases are then infinite, which proves nothing.
_NO_CERTIFICATE = Decreases(math.inf, math.inf, math.inf, math.inf, has_descent=False)


class Slope(NamedTuple):
    """A linearisation, by variable."""

    steepness: Array  # The steepness is |gradient|.
    room: Array  # The room is the distance to the bound downhill.
    is_free: Mask  # A variable is free if its room is infinite.


class PlaceInBox(NamedTuple):
    """Where some variables lie in their box."""

    above_lower: Array  # The distance is v - lower.
    below_upper: Array  # The distance is upper - v.
    size: Array

    @classmethod
    def of(cls, point: PrimalDual, variables: Indices) -> "PlaceInBox":
        v = point.v[variables]
        return cls(v - point.form.lower[variables], point.form.upper[variables] - v, point.size[variables])

    def slope(self, gradient: Array) -> Slope:
        room = np.where(gradient > 0, self.above_lower, self.below_upper)
        return Slope(np.abs(gradient), room, np.isinf(room))


def decreases(point: PrimalDual, variables: Indices, at: AtVariables, tol: float) -> Decreases:
    """The decreases along these variables, whose values `at` must be whole."""
    if not is_sound(at.gradient_terms):
        return _NO_CERTIFICATE
    box = PlaceInBox.of(point, variables)
    lagrangian = box.slope(at.gradient)
    pruned = box.slope(at.cost_gradient + at.pruned_gradient)
    farkas = box.slope(at.pruned_gradient)
    if not (lagrangian.is_free | pruned.is_free | farkas.is_free).any():
        return _within_bounds(lagrangian, pruned, farkas, at)
    if not is_sound(at.gradient_error):
        return _NO_CERTIFICATE

    descends, pruned_descends = _directions_of_descent(lagrangian, pruned, at, box.size, point.scales.cost)
    # A true gradient that rounding hides still keeps the steps going one way, which is the variable's drift.
    most_hidden = CANCELLED * at.curvature * point.drift[variables]
    if point.steps == 0:
        # No step has yet tried whether the scales, and so the horizons, are too short.
        far = nearby = math.inf
    else:
        far, nearby = _lagrangian_decreases(lagrangian, at, most_hidden, box.size, point.scales.cost, tol)
    curvature = _row_curvature(point, at)
    return Decreases(
        lagrangian=far,
        nearby=nearby,
        pruned=math.inf if pruned_descends.any() else _pruned_decrease(pruned, at, most_hidden, box.size),
        farkas=farkas_decrease(farkas, at.pruned_terms, box.size, curvature, at.gradient_error),
        has_descent=bool(descends.any()),
    )


def _within_bounds(lagrangian: Slope, pruned: Slope, farkas: Slope, at: AtVariables) -> Decreases:
    """With no free variable, the one allowance is that ROUNDING (its terms) is taken off the Lagrangian's gradient."""
    steepness = np.maximum(lagrangian.steepness - ROUNDING * at.gradient_terms, 0)
    decrease = float((steepness * lagrangian.room).sum())
    return Decreases(
        lagrangian=decrease,
        nearby=decrease,
        pruned=float((pruned.steepness * pruned.room).sum()),
        farkas=float((farkas.steepness * farkas.room).sum()),
        has_descent=False,
    )


# The lower bound on the optimum


def _lagrangian_decreases(
    slope: Slope, at: AtVariables, most_hidden: Array, size: Array, cost_scale: float, tol: float
) -> tuple[float, float]:
    """The decrease of f + y . g, and its nearby decrease:

    far    = Σ_bounded steepness room + Σ_free OPTIMALITY_HORIZON steepness length
    nearby = Σ_bounded steepness room + Σ_free max(CURVED_HORIZON steepness, OPTIMALITY_HORIZON hidden) length
    """
    steepness, hidden = _beyond_rounding(slope, at, most_hidden)
    length = _length(steepness, at, size, cost_scale, tol)
    bounded = _to_the_bounds(steepness, slope)
    free_steepness = steepness * slope.is_free
    free_hidden = hidden * slope.is_free
    far = bounded + (OPTIMALITY_HORIZON * free_steepness) @ length
    nearby = bounded + np.maximum(CURVED_HORIZON * free_steepness, OPTIMALITY_HORIZON * free_hidden) @ length
    return float(far), float(nearby)


def _pruned_decrease(slope: Slope, at: AtVariables, most_hidden: Array, size: Array) -> float:
    """The decrease of f + ŷ . g, which is Σ_bounded steepness room + Σ_free steepness size.

    The gradient is ∇f + J'ŷ, but its allowances come from the terms and the curvature of the unpruned f + y . g.
    """
    steepness, _ = _beyond_rounding(slope, at, most_hidden)
    return float(_to_the_bounds(steepness, slope) + (steepness * slope.is_free) @ size)


def _to_the_bounds(steepness: Array, slope: Slope) -> float:
    """Σ steepness room, over the variables that are not free."""
    return (steepness * np.where(slope.is_free, 0.0, slope.room)).sum()


def _beyond_rounding(slope: Slope, at: AtVariables, most_hidden: Array) -> tuple[Array, Array]:
    """The steepness that rounding does not explain, and the part of it that the rounding of v may hide:

        excess    = max(|gradient| - allowance (its terms), 0)
        hidden    = min(excess, CANCELLED curvature drift)
        steepness = max(excess - gradient_error, hidden)

    The allowance is CANCELLED for a free variable with no curvature, and ROUNDING for any other.

    Where H is ill-conditioned, the rounding of v leaves some gradient along its large eigenvalues. A true gradient
    along a small one may be no larger, but then it keeps the steps going one way, however little curvature they see.
    """
    allowance = np.where((at.curvature > 0) | ~slope.is_free, ROUNDING, CANCELLED)
    excess = np.maximum(slope.steepness - allowance * at.gradient_terms, 0)
    hidden = np.minimum(excess, most_hidden)
    return np.maximum(excess - at.gradient_error, hidden), hidden


def _length(steepness: Array, at: AtVariables, size: Array, cost_scale: float, tol: float) -> Array:
    """What a horizon multiplies. It is the variable's size, or more where the variable's cost is small:

        length = max(size, min(tol min(the cost's scale, 1) / |∇f|, steepness / curvature)).

    A small cost matters only far away, so it is followed until it would, unless it turns upward sooner.
    """
    until_it_matters = tol * min(cost_scale, 1.0) / abs(at.cost_gradient)
    until_it_turns = steepness / at.curvature
    distance = np.fmin(until_it_matters, until_it_turns)
    return np.maximum(size, np.where(np.isfinite(distance), distance, 0.0))


# Directions of descent, along which no horizon is trusted


def _directions_of_descent(
    lagrangian: Slope, pruned: Slope, at: AtVariables, size: Array, cost_scale: float
) -> tuple[Mask, Mask]:
    """The variables along which f + y . g clearly falls, and those along which f + ŷ . g does."""
    noise = LEAST_GAP * cost_scale / size  # a gradient that changes the cost by no more than its rounding
    descends = _descends(lagrangian, at.gradient_terms, at.floorless_terms, at, size, noise)
    pruned_terms = np.abs(at.cost_gradient) + at.pruned_terms
    pruned_descends = _descends(pruned, pruned_terms, at.pruned_floorless_terms, at, size, noise)
    # With ŷ, a variable that has no cost may be left with what the dropped rows balanced, or with mere rounding.
    is_genuine = (at.cost_gradient != 0) | (descends & (pruned.steepness > noise))
    return descends, pruned_descends & is_genuine


def _descends(
    slope: Slope, terms: Array, floorless_terms: Array, at: AtVariables, size: Array, noise: Array
) -> Mask:
    """A free variable is a direction of descent if

        |gradient| > NEARLY_CANCELLED max(terms, floorless terms) + reach curvature size + gradient_error.

    Curvature stops a descent only where every term has a floor, and there the reach is CURVATURE_REACH. A log curves
    too, and yet falls without limit. So where the floorless terms are above the noise, the reach is only ROUNDING.
    """
    residual = NEARLY_CANCELLED * np.maximum(terms, floorless_terms)
    reach = np.where(floorless_terms > noise, ROUNDING, CURVATURE_REACH)
    return slope.is_free & (slope.steepness > residual + reach * at.curvature * size + at.gradient_error)


# The Farkas certificate


def farkas_decrease(
    slope: Slope, terms: Array, size: Array, curvature: Array, gradient_error: Array | float
) -> float:
    """The decrease of ŷ . g, whose gradient has this slope and these terms. A variable adds

        |gradient| room                if it is not free,
        0                              if it is free and |gradient| <= allowance,
        excess FARKAS_HORIZON length   if it is free and the rows curve along it, and so level off,
        infinity                       otherwise.

    Here excess = |gradient| - allowance. The allowance is CANCELLED terms, plus `gradient_error` where the rows curve.
    The length is the variable's size if the gradient has nearly cancelled, and otherwise max(size, terms / curvature).
    """
    is_curved = curvature > 0
    allowance = CANCELLED * terms + gradient_error * is_curved
    excess = np.maximum(slope.steepness - allowance * slope.is_free, 0)
    length = np.where(excess <= NEARLY_CANCELLED * terms, size, np.fmax(size, terms / curvature))
    horizon = np.where(is_curved, FARKAS_HORIZON * length, np.inf)
    room = np.where(slope.is_free, horizon, slope.room)
    falls = excess != 0
    return float(excess[falls] @ room[falls])


def _row_curvature(point: PrimalDual, at: AtVariables) -> Array:
    """The curvature by which the rows level off, as an exp or a square does. It is that of y . g, and not of ŷ . g.

    A sqrt or a log only looks as if it would, so a variable in a domain gets none. Nor does any variable of a problem
    that has a cost, since the curvature may be the cost's.
    """
    if point.form.has_cost:
        return np.zeros(len(at.curvature))
    return np.where(at.in_domain == 0, at.curvature, 0.0)
