"""Residual balancing: what `fixed` learns from how the last outer iteration went.

Each rule compares how far the variables and the multipliers moved, in the metric of their own steps, so none depends
on units. Every agent applies them to the same sums.

    the path zigzags and does not die down          halve all steps
    the primal residual dominates                   raise the penalty, and shorten the outer iteration
    the dual residual does, behind a stiff penalty  lower it
    progress is slow                                lengthen the outer iteration, which gives more momentum
"""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE
from pushpull_net.methods.fixed import constants as c
from pushpull_net.methods.fixed.trust_region import TrustRegion
from pushpull_net.model.oracle.linear import Mask
from topology_server.common.blocks import Array

_LEAST_SQUARE = HUGE**-2  # A squared move that is divided by is at least this.


class Parameters(NamedTuple):
    """What holds for one outer iteration."""

    length: int  # The number of its steps.
    steps: Array  # The step D of each variable.
    penalty: Array  # The penalty ρ of each row.
    dual_step: float  # The dual step β.
    momentum: float
    damping: float
    region: TrustRegion
    cost_scale: float  # The scale 1 + |f|.
    is_flat: Mask  # The variables whose step was set by their radius, for want of curvature.
    multipliers: Array  # The multipliers at its start.


class Movement(NamedTuple):
    """What happened over an outer iteration."""

    shift: Array  # The net move of each variable, from its start to its end.
    speed: Array  # The mean square of each variable's moves.
    violation: Array  # The mean violation that drove each multiplier.
    at_boundary: Mask  # The variables that ended at a side of the trust region.


class MovementSums(NamedTuple):
    """Inner products of the last two movements, in the metrics 1 / D for variables and ρ for rows.

    Each is one agent's term, or the sum of all agents' terms.
    """

    shift: float  # ‖shift‖²
    old_shift: float  # ‖old shift‖²
    shift_product: float  # shift · old shift
    speed: float  # Σ speed
    old_speed: float  # Σ old speed
    violation: float  # ‖violation‖²
    old_violation: float  # ‖old violation‖²
    violation_product: float  # violation · old violation
    at_boundary: float  # The count of variables at a side of the trust region.
    stiffness: float  # The penalty's curvature along the shift, less that of the functions.

    @property
    def shift_persists(self) -> bool:
        return self.shift_product > c.ALIGNED * math.sqrt(self.shift) * math.sqrt(self.old_shift)

    @property
    def violation_persists(self) -> bool:
        return self.violation_product > c.ALIGNED * math.sqrt(self.violation) * math.sqrt(self.old_violation)

    @property
    def is_stiff(self) -> bool:
        """Whether the variables keep going one way, held back more by the penalty than by anything else."""
        return self.shift_persists and self.stiffness > 0 and not self.at_boundary


class ResidualBalancing:
    def __init__(self, holders: Array, row_holders: Array) -> None:
        """The arrays count the agents that hold each variable and each row, which must count once in a sum."""
        self._part = 1 / holders
        self._row_part = 1 / row_holders
        self.gain = 1.0  # The factor on all steps.
        self.lengthening = 1.0  # The factor on the length of an outer iteration.
        self.penalty_factor = 1.0  # The factor on all penalties.
        self.row_factors = np.ones(len(row_holders))  # The factor on each row's penalty.
        self.before = Movement(
            shift=np.zeros(len(holders)),
            speed=np.zeros(len(holders)),
            violation=np.zeros(len(row_holders)),
            at_boundary=np.zeros(len(holders), bool),
        )

    def radius(self, last: Parameters, now: Movement) -> Array:
        """A variable that crossed its trust region, and did not turn back, may go further.

        One that zigzags where it seemed flat has a kink nearby, as `huber` does, and closes in on it.
        """
        radius = last.region.radius
        has_crossed = now.at_boundary & (np.abs(now.shift) > c.CROSSED * radius)
        goes_on = has_crossed & (now.shift * self.before.shift >= 0)
        zigzags = last.is_flat & (now.shift**2 < c.ZIGZAG * last.length**2 * now.speed)
        return radius * np.select([goes_on, zigzags], [c.RADIUS_FACTOR, 1 / c.RADIUS_FACTOR], default=1)

    def terms(self, last: Parameters, now: Movement, stiffness: float) -> MovementSums:
        """This agent's terms of the sums that `update` takes."""
        old = self.before
        by_variable = np.array([now.shift**2, old.shift**2, now.shift * old.shift, now.speed, old.speed])
        shift, old_shift, shift_product, speed, old_speed = by_variable @ (self._part / last.steps)
        by_row = np.array([now.violation**2, old.violation**2, now.violation * old.violation])
        violation, old_violation, violation_product = by_row @ (self._row_part * last.penalty)
        return MovementSums(
            shift=shift,
            old_shift=old_shift,
            shift_product=shift_product,
            speed=speed,
            old_speed=old_speed,
            violation=violation,
            old_violation=old_violation,
            violation_product=violation_product,
            at_boundary=float(self._part @ now.at_boundary),
            stiffness=stiffness,
        )

    def update(self, last: Parameters, now: Movement, sums: MovementSums, row_moves: Array) -> None:
        """Applies the rules. Their measure of balance is 1 where neither residual dominates:

            ratio = β length² (1 + momentum / damping) ‖violation‖² / ‖shift‖²

        For the ratio of a single row, `row_moves` stands for ‖shift‖². It is the square of how far its variables'
        shifts could have moved that row, per unit of step.
        """
        weight = last.dual_step * last.length**2 * (1 + last.momentum / last.damping)
        ratio = weight * sums.violation / max(sums.shift, _LEAST_SQUARE)
        row_ratios = weight * now.violation**2 / np.maximum(row_moves, _LEAST_SQUARE)

        self._update_gain(sums, last.length)
        change = _penalty_change(sums, ratio)
        self.penalty_factor = min(max(change * self.penalty_factor, 1 / c.PENALTY_RANGE), c.PENALTY_RANGE)
        self._update_row_factors(now, row_ratios, sums.is_stiff, change)
        self._update_lengthening(sums, ratio)
        self.before = now

    def _update_gain(self, sums: MovementSums, length: int) -> None:
        zigzags = sums.shift < c.ZIGZAG * length**2 * sums.speed
        is_undamped = sums.speed > c.UNDAMPED * sums.old_speed
        if zigzags and is_undamped:
            self.gain = max(c.GAIN_CUT * self.gain, c.LEAST_GAIN)
        else:
            self.gain = min(c.GAIN_RECOVERY * self.gain, 1)

    def _update_row_factors(self, now: Movement, ratios: Array, is_stiff: bool, common_change: float) -> None:
        """Each row's penalty changes by the geometric mean of the common change and the one that it wants."""
        old = self.before
        persists = now.violation * old.violation > 0
        is_slow = now.violation**2 > c.SLOW * old.violation**2
        otherwise = _penalty_fall(c.ROW_STIFF_MARGIN * ratios) if is_stiff else 1
        wanted = np.where(persists & is_slow & (ratios > c.UNBALANCED), c.PENALTY_RISE, otherwise)
        half_way = np.where(now.violation != 0, np.sqrt(wanted / common_change), 1)
        self.row_factors = self.row_factors**c.ROW_MEMORY * half_way

    def _update_lengthening(self, sums: MovementSums, ratio: float) -> None:
        if sums.at_boundary or (ratio > c.SHORTEN_ABOVE and sums.violation_persists):
            self.lengthening = max(self.lengthening / c.SHORTEN, 1)
        elif sums.speed > c.SLOW * sums.old_speed and ratio < c.LENGTHEN_BELOW:
            self.lengthening = min(c.LENGTHEN * self.lengthening, c.MOST_LENGTHENING)


def _penalty_change(sums: MovementSums, ratio: float) -> float:
    """The factor by which all rows' penalties change."""
    is_slow = sums.violation_persists and sums.violation > c.SLOW * sums.old_violation
    if ratio > c.UNBALANCED and is_slow and not sums.at_boundary:
        return c.PENALTY_RISE if ratio < c.FAR_UNBALANCED else c.PENALTY_RISE**2
    if sums.is_stiff and ratio > 0:
        return float(_penalty_fall(c.STIFF_MARGIN * ratio))
    return 1.0


def _penalty_fall(ratio: Array | float) -> Array:
    return np.clip(ratio**c.PENALTY_FALL_POWER, c.LEAST_PENALTY_FALL, 1)
