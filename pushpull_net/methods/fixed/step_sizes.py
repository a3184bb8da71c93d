"""How `fixed` finds its parameters: from the graphs and the functions' own scales, so that units do not matter.

A step is the inverse of a diagonal that lies above the Hessian of the augmented Lagrangian. Each outer iteration
costs three all-reduces, each of a few numbers for a shared variable or a coupled row.

A row here is one of h or c, so the cost has none. The *holders* of a shared variable or a coupled row are all m agents,
and anything else has one. An agent that holds a mean divides it by the holders, so that a sum counts it once.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE, Max, all_reduce, all_sum, led_by
from pushpull_net.methods.base.program import MixingRate, Program
from pushpull_net.methods.fixed import constants as c
from pushpull_net.methods.fixed.adaptation import Movement, MovementSums, Parameters, ResidualBalancing
from pushpull_net.methods.fixed.trust_region import MoveLimits, TrustRegion, safe_moves, variable_scales
from pushpull_net.model.oracle.hessian import Factor, Hessian, largest_eigenvalue
from pushpull_net.model.oracle.linear import Mask, Matrix
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


class _Snapshot(NamedTuple):
    """The problem about the present point. Shared and coupled entries are means or sums over all agents."""

    jacobian: Matrix  # The Jacobian of this agent's own terms.
    squared_jacobian: Matrix  # Its entries, squared.
    hessian: Hessian  # The Hessian of this agent's own Lagrangian, without its negative parts.
    cost: float

    # By variable.
    point: Array
    cost_gradient: Array
    cost_diagonal: Array  # The diagonal of the cost's Hessian.
    gradient: Array  # The gradient of the Lagrangian.
    diagonal: Array  # The diagonal of the Lagrangian's Hessian.
    penalty_diagonal: Array  # The diagonal of the last penalty's Hessian.
    path: Array  # The sum of the squares of the last outer iteration's moves.
    at_boundary: Array  # The count of agents that have run into a side of their trust region.

    # By row.
    multipliers: Array
    rows: Array
    active_count: Array  # The count of agents whose augmented multiplier is not 0.


class _Sensitivities(NamedTuple):
    """How far the variables move each row, and how far they may move. Coupled and shared entries are for all agents."""

    dual_diagonal: Array  # The diagonal of J H⁻¹ J'.
    row_moves: Array  # The square of how far the last shifts could have moved each row: Σ_j (J_ij shift_j)².
    row_moves_per_step: Array  # The same, with each term divided by its variable's relative step.
    safe: MoveLimits
    movement: MovementSums | None  # There is none before the first outer iteration.


class Tuner:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._shared = slice(problem.shared_size)
        self._coupled = slice(len(problem.coupled_rhs))
        row_count = problem.functions.rows - 1
        self._holders = np.ones(problem.size)
        self._holders[self._shared] = len(problem.agents)
        self._row_holders = np.ones(row_count)
        self._row_holders[self._coupled] = len(problem.agents)

        self._balancing = ResidualBalancing(self._holders, self._row_holders)
        self._slack_factors = np.ones(row_count)
        self._dual_diagonal = np.zeros(row_count)
        self._network_step = c.UNCONNECTED_STEP
        self._last: Parameters | None = None

    def tune(self, point: Array, λ: Array, μ: Array, path: Array) -> Program[Parameters]:
        """The next outer iteration's parameters. `path` is the sum of the squares of the last one's moves."""
        last = self._last
        balancing = self._balancing
        at = yield from self._snapshot(point, λ, μ, path)
        σ, _ = yield MixingRate()
        if σ < 1:
            self._network_step = (1 - σ) / 2

        if last is None:
            yield from self._find_scales(at)
            moved = balancing.before
            radius = c.FIRST_RADIUS * self._scales
        else:
            moved = _movement(last, at)
            radius = balancing.radius(last, moved)

        # Where the cost does not curve, H⁻¹ is such that a move of one scale costs one typical unit.
        inverse_hessian = self._scales**2 / (at.cost_diagonal * self._scales**2 + self._cost_unit)
        sensed = yield from self._sensitivities(at, moved, inverse_hessian)
        if last is not None and sensed.movement is not None:
            balancing.update(last, moved, sensed.movement, sensed.row_moves_per_step)
        ρ = self._penalty(at, moved, sensed)
        region = TrustRegion(self._problem.feasible_set, at.point, radius, sensed.safe)
        steps, is_flat = yield from self._steps(at, ρ, region, inverse_hessian)

        length = int(balancing.lengthening * c.SHORTEST / self._network_step)
        damping = c.DAMPING / length
        self._last = Parameters(
            length=length,
            steps=steps,
            penalty=ρ,
            dual_step=c.DUAL_STEP * damping,
            momentum=c.MOMENTUM * self._network_step,
            damping=damping,
            region=region,
            cost_scale=1 + abs(at.cost),
            is_flat=is_flat,
            multipliers=at.multipliers,
        )
        return self._last

    def _snapshot(self, point: Array, λ: Array, μ: Array, path: Array) -> Program[_Snapshot]:
        """The first all-reduce."""
        own = self._own_terms(point, λ, μ, path)
        shared, coupled = self._shared, self._coupled
        sums = yield from all_reduce(
            point=own.point[shared],
            cost_gradient=own.cost_gradient[shared],
            cost_diagonal=own.cost_diagonal[shared],
            gradient=own.gradient[shared],
            diagonal=own.diagonal[shared],
            penalty_diagonal=own.penalty_diagonal[shared],
            path=own.path[shared],
            at_boundary=own.at_boundary[shared],
            multipliers=own.multipliers[coupled],
            rows=own.rows[coupled],
            active_count=own.active_count[coupled],
            cost=own.cost,
        )
        return own._replace(
            point=self._problem.feasible_set.project(led_by(sums.point, own.point)),
            cost_gradient=led_by(sums.cost_gradient, own.cost_gradient),
            cost_diagonal=led_by(sums.cost_diagonal, own.cost_diagonal),
            gradient=led_by(sums.gradient, own.gradient),
            diagonal=led_by(sums.diagonal, own.diagonal),
            penalty_diagonal=led_by(sums.penalty_diagonal, own.penalty_diagonal),
            path=led_by(sums.path, own.path),
            at_boundary=led_by(sums.at_boundary, own.at_boundary),
            multipliers=led_by(sums.multipliers, own.multipliers),
            rows=led_by(sums.rows, own.rows),
            active_count=led_by(sums.active_count, own.active_count),
            cost=float(sums.cost),
        )

    def _own_terms(self, point: Array, λ: Array, μ: Array, path: Array) -> _Snapshot:
        """This agent's terms of the snapshot's sums."""
        functions = self._problem.functions
        weights = np.append(1, μ)
        values, gradient = functions.value_and_gradient(point, weights)
        whole_jacobian = functions.jacobian(point)
        jacobian = whole_jacobian[1:]
        squared_jacobian = jacobian * jacobian
        hessian = _without_negative_parts(functions.hessian(point, weights))
        part = 1 / self._holders
        if self._last is None:
            penalty_diagonal = np.zeros(len(point))
            at_boundary = np.zeros(len(point))
        else:
            penalty_diagonal = (self._last.penalty * self._row_holders) @ squared_jacobian
            at_boundary = self._last.region.at_boundary(point).astype(float)
        return _Snapshot(
            jacobian=jacobian,
            squared_jacobian=squared_jacobian,
            hessian=hessian,
            cost=values[0],
            point=part * point,
            cost_gradient=np.ones(1) @ whole_jacobian[:1],  # The product makes a sparse row dense.
            cost_diagonal=np.maximum(functions.hessian(point, self._problem.cost_weights).diagonal(), 0),
            gradient=gradient,
            diagonal=hessian.diagonal(),
            penalty_diagonal=penalty_diagonal,
            path=part * path,
            at_boundary=at_boundary,
            multipliers=λ / self._row_holders,
            rows=values[1:],
            active_count=(μ != 0).astype(float),
        )

    def _find_scales(self, at: _Snapshot) -> Program[None]:
        """Sets a scale for each variable, and the typical cost of moving one by its scale.

        With no bounds to go by, a scale is how far the variable must go to matter to a row or to the cost.
        """
        shared = self._shared
        effect_on_rows = _ratio(1.0, np.abs(at.rows)) @ abs(at.jacobian)
        safe = safe_moves(self._problem, at.point)
        inverse_safe = 1 / np.minimum(safe.down, safe.up)
        totals = yield from all_reduce(effect=effect_on_rows[shared], inverse_safe=Max(inverse_safe[shared]))
        effect_on_rows[shared] = totals.effect
        inverse_safe[shared] = totals.inverse_safe

        by_rows = _ratio(1.0, effect_on_rows)
        by_newton_step = _ratio(np.abs(at.gradient), at.diagonal)
        guess = np.max([by_rows, by_newton_step, np.abs(at.point)], axis=0)
        self._scales = variable_scales(self._problem.feasible_set, guess)

        # The unit of cost is the mean of |∇f| move over the variables that can move.
        moves = np.minimum(self._scales, np.maximum(1 / inverse_safe, np.abs(at.point)) / c.FIRST_RADIUS)
        by_variable = np.array([moves > 0, np.abs(at.cost_gradient) * moves])
        count, cost = by_variable @ (1 / self._holders)
        sums = yield from all_reduce(count=count, cost=cost)
        self._cost_unit = float(sums.cost / sums.count) if sums.cost > 0 else 1.0

    def _sensitivities(
        self, at: _Snapshot, moved: Movement, inverse_hessian: Array
    ) -> Program[_Sensitivities]:
        """The second all-reduce."""
        shared, coupled = self._shared, self._coupled
        relative_step = np.where(self._holders > 1, self._network_step, c.OWN_STEP)
        dual_diagonal = at.squared_jacobian @ (self._holders * inverse_hessian)
        row_moves = at.squared_jacobian @ (self._holders * moved.shift**2)
        row_moves_per_step = at.squared_jacobian @ (self._holders * (moved.shift**2 / relative_step))
        safe = safe_moves(self._problem, at.point)
        movement: MovementSums | None = None
        if self._last is not None:
            stiffness = self._last.penalty @ row_moves - (at.diagonal / self._holders) @ moved.shift**2
            movement = self._balancing.terms(self._last, moved, float(stiffness))

        totals = yield from all_reduce(
            dual_diagonal=dual_diagonal[coupled],
            row_moves=row_moves[coupled],
            row_moves_per_step=row_moves_per_step[coupled],
            movement=() if movement is None else movement,
            inverse_down=Max(1 / safe.down[shared]),
            inverse_up=Max(1 / safe.up[shared]),
        )
        return _Sensitivities(
            dual_diagonal=led_by(totals.dual_diagonal, dual_diagonal),
            row_moves=led_by(totals.row_moves, row_moves),
            row_moves_per_step=led_by(totals.row_moves_per_step, row_moves_per_step),
            safe=MoveLimits(
                led_by(1 / totals.inverse_down, safe.down), led_by(1 / totals.inverse_up, safe.up)
            ),
            movement=None if movement is None else MovementSums(*totals.movement),
        )

    def _penalty(self, at: _Snapshot, moved: Movement, sensed: _Sensitivities) -> Array:
        """The dual preconditioner, ρ = factors / diag(J H⁻¹ J'). A far, slack row counts for less and less."""
        is_slack = self._problem.is_inequality[1:] & (at.active_count == 0) & (moved.violation == 0)
        reach = c.SLACK_REACH * sensed.row_moves
        nearness = np.maximum(_ratio(reach, reach + at.rows**2), c.LEAST_SLACK_FACTOR)
        self._slack_factors = np.maximum(
            c.SLACK_FACTOR_FALL * self._slack_factors, np.where(is_slack, nearness, 1)
        )
        factors = self._balancing.penalty_factor * self._balancing.row_factors * self._slack_factors

        self._dual_diagonal = np.maximum(sensed.dual_diagonal, self._dual_diagonal / c.DIAGONAL_FALL)
        # At first, or where a row has no gradient, its value is all that there is to go by.
        by_value = at.rows**2 / self._cost_unit
        if self._last is None:
            diagonal = self._dual_diagonal + by_value
        else:
            diagonal = np.where(self._dual_diagonal == 0, by_value, self._dual_diagonal)
        return factors / np.where(diagonal > 0, diagonal, 1)

    def _steps(
        self, at: _Snapshot, ρ: Array, region: TrustRegion, inverse_hessian: Array
    ) -> Program[tuple[Array, Mask]]:
        """The steps D, by the third all-reduce, and which of them were set for want of curvature.

            D = gain / max(curved, flat, own)

        `curved` is the curvature of all agents over the network's step, or over OWN_STEP for a private variable. `own`
        is there since an agent's move enters its own tracker m times magnified, which its own curvature must bear.
        """
        sets = self._problem.feasible_set
        curvature = self._curvature_bound(at, ρ, inverse_hessian)
        curved = curvature / c.OWN_STEP
        shared_curvature = yield from all_sum(curvature[self._shared])
        curved[self._shared] = shared_curvature / self._network_step
        own = self._holders * curvature / c.OWN_STEP

        # Where nothing curves, a variable takes several rounds to cross its trust region.
        scales = region.radius / c.FIRST_RADIUS
        is_held = np.where(at.gradient > 0, at.point <= sets.lower, at.point >= sets.upper)
        slope = np.abs(at.gradient) * ~is_held
        least_slope = np.where(curved == 0, c.LEAST_GRADIENT * _ratio(self._cost_unit, scales), 0)
        flat = _ratio(slope + least_slope, scales) / self._network_step

        inverse_steps = np.max([curved, flat, own], axis=0)
        for span, _ in (*sets.balls, *sets.simplices):
            inverse_steps[span] = inverse_steps[span].max()  # Their projections know one metric only.
        return self._balancing.gain / np.clip(inverse_steps, 1 / HUGE, HUGE), flat > curved

    def _curvature_bound(self, at: _Snapshot, ρ: Array, inverse_hessian: Array) -> Array:
        """A diagonal that lies above this agent's H + J' (holders ρ) J, the Hessian of its augmented Lagrangian."""
        if self._last is None:
            squared_scale = inverse_hessian
        else:
            diagonal = at.diagonal + at.penalty_diagonal
            is_known = (diagonal > 0) & (inverse_hessian > 0)
            squared_scale = np.where(is_known, _ratio(1.0, diagonal), inverse_hessian)
        factors = [*at.hessian.factors, Factor(at.jacobian, ρ * self._row_holders)]
        not_separable = Hessian(np.zeros(len(at.point)), factors, at.hessian.hidden)
        return at.hessian.diagonal_part + _diagonal_above(not_separable, np.sqrt(squared_scale))


def _movement(last: Parameters, at: _Snapshot) -> Movement:
    """Each step adds β ρ violation to a multiplier, so the multipliers' shift gives the mean violation."""
    dual_shift = _shift(at.multipliers, last.multipliers)
    return Movement(
        shift=_shift(at.point, last.region.centre),
        speed=at.path / last.length,
        violation=dual_shift / (last.penalty * last.dual_step * last.length),
        at_boundary=at.at_boundary > 0,
    )


def _without_negative_parts(hessian: Hessian) -> Hessian:
    """Leaving out what is subtracted, as in log_sum_exp, can only raise the curvature."""
    factors = [Factor(matrix, np.maximum(weights, 0)) for matrix, weights, _ in hessian.factors]
    return Hessian(hessian.diagonal_part, factors, hessian.hidden)


def _diagonal_above(hessian: Hessian, scale: Array) -> Array:
    """A diagonal that lies above the matrix: its scaled row sums, lowered as far as power iteration allows."""
    bound = _ratio(hessian.abs_row_sums(scale), scale)
    inverse_root = np.sqrt(_ratio(1.0, bound))
    largest = largest_eigenvalue(
        lambda vector: inverse_root * hessian.times(inverse_root * vector), len(scale)
    )
    if not largest > 0:
        return bound
    return bound * min(1.0, c.EIGENVALUE_MARGIN * largest)


def _shift(now: Array, before: Array) -> Array:
    """now − before, or 0 where that is only rounding."""
    return np.where(np.abs(now - before) > c.MOVE_ROUNDING * np.abs(now), now - before, 0)


def _ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, or 0 where the bottom is 0 or next to it."""
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 1 / HUGE)
