"""Lower bounds on the whole problem, by weak duality, with no square matrix.

For any weights (1, λ, ν) whose inequality entries are not negative, and any point v in the sets,

    optimum ≥ the least value of L over the sets ≥ L(v) − gap

With a first weight of 0, a positive bound is a Farkas certificate.

Where a variable has no bound and L has no modulus of strong convexity in it, the gap is infinite. Newton steps then
look for a dual-feasible point nearby, at which that entry of ∇L is 0. It is never reported as an answer.
"""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.conjugate_gradients import ConjugateGradients
from pushpull_net.methods.audit.linearisation import Linearisation, linearise, rounded_gap, shared_and_private
from pushpull_net.methods.base.allreduce import HUGE, all_sum
from pushpull_net.methods.base.program import Program
from pushpull_net.model.oracle.linear import Mask
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


class _NewtonStep(NamedTuple):
    point: Array
    weights: Array
    decrement: float  # The Newton decrement, which is the fall of the Lagrangian's quadratic model.
    is_cut_short: bool = False  # The step met a direction of descent with no curvature.


class DualBoundSearch:
    """One agent's side of the search for a bound. All agents make the same calls, and get the same numbers."""

    def __init__(self, problem: Problem, scales: Array, budget: int, is_alone: bool = False) -> None:
        """The variables' `scales` affect the rounds that the search takes, but not the truth of its bound.

        An agent that `is_alone` asks about its own rows only, and gives the coupled ones no weight.
        """
        self._problem = problem
        self._scales = scales
        self._is_alone = is_alone
        self._shared, self._private = shared_and_private(problem)
        self.budget = budget  # The number of conjugate-gradient steps that are still allowed.

    def lower_bound(self, origin: Linearisation, wanted: float) -> Program[float]:
        """A bound on the least value of L, improved until it reaches `wanted` or there is no hope that it will."""
        at = origin
        best = at.value - at.gap
        last_decrement = math.inf
        for steps_taken in range(tol.NEWTON_STEPS):
            is_within_reach = wanted < at.value < HUGE
            if best >= wanted or not is_within_reach:
                break
            step = yield from self._newton_step(at, at.value - wanted, at.gradient_error, radius=0.0)
            if not 0 < step.decrement < math.inf:
                break
            must_progress = steps_taken >= tol.FREE_NEWTON_STEPS
            # Toward a minimum the decrements shrink. Down a log they do not, until rounding hides its slope.
            if must_progress and step.decrement > tol.DECREMENT_FALL * last_decrement:
                break
            last_decrement = step.decrement
            last_gap = at.gap
            at = yield from linearise(self._problem, step.point, step.weights, origin)
            best = max(best, at.value - at.gap)
            if must_progress and not at.gap < tol.GAP_FALL * last_gap:
                break
        if best >= wanted:
            hidden = yield from self._decrement_hidden_by_rounding(at, at.value - wanted)
            best = min(best, at.value - hidden)
        return float(best)

    def _decrement_hidden_by_rounding(self, at: Linearisation, slack: float) -> Program[float]:
        """How far L can still fall along the entries of ∇L that the gap took for rounding of the point.

        Rounding leaves a gradient along steep directions, where no step gains. But a true gradient along a flat one
        can be as small. So only the terms' rounding is excused here, and only for a move of each variable's scale.
        """
        sets = self._problem.feasible_set

        def gap_over(part: slice) -> float:
            return rounded_gap(part, sets, at.point, at.gradient, at.modulus, at.term_error, self._scales)

        private_gap = yield from all_sum(gap_over(self._private))
        if gap_over(self._shared) + private_gap <= slack:
            return 0.0
        self.budget = max(self.budget, tol.LEAST_CG_STEPS)
        step = yield from self._newton_step(at, slack, at.term_error, radius=self._scales)
        return math.inf if step.is_cut_short else step.decrement

    def _newton_step(
        self, at: Linearisation, slack: float, error: Array, radius: Array | float
    ) -> Program[_NewtonStep]:
        """A Newton-CG step on the augmented Lagrangian, in the variables that no bound holds:

            (H + J'ρJ) d = −∇L,    point' = point + d,    weights' = weights + ρ J d

        `slack` is how far L may fall and still give the bound that is wanted. A decrement that is well over it
        counts as infinite. `error` and `radius` are as in `rounded_gap`.
        """
        sets = self._problem.feasible_set
        is_free = _free_variables(sets, at)
        ρ = yield from self._penalties(at, is_free)
        jacobi = yield from self._jacobi_preconditioner(at, ρ, is_free)
        cg = ConjugateGradients(
            self._problem, at.gradient, at.hessian, ρ, np.zeros(len(ρ)), at.jacobian, jacobi
        )

        def gap_over(part: slice) -> float:
            return rounded_gap(part, sets, at.point + cg.move, cg.gradient, at.modulus, error, radius)

        decrement = 0.0
        first_norm = None
        is_cut_short = False
        while self.budget > 0:
            self.budget -= 1
            cg.find_private_gradient()
            private_gap, _ = yield from cg.find_shared_gradient(also_sum=gap_over(self._private))
            if first_norm is None:
                first_norm = cg.squared_norm
            is_enough = private_gap + gap_over(self._shared) <= tol.ENOUGH_GAP * slack
            has_converged = not cg.squared_norm > tol.CG_CONVERGED * first_norm
            if is_enough or has_converged:
                break
            fall = yield from cg.advance()
            if fall == math.inf:
                is_cut_short = True
                break
            decrement += fall
            if decrement > tol.HOPELESS_DECREMENT * slack:
                return _NewtonStep(at.point, at.weights, math.inf)
        return _NewtonStep(
            sets.project(at.point + cg.move), at.weights + ρ * cg.rows, decrement, is_cut_short
        )

    def _penalties(self, at: Linearisation, is_free: Mask) -> Program[Array]:
        """ρ_i = size of L / Σ_j (J_ij scale_j)², for each equality and each inequality that has a weight."""
        problem = self._problem
        coupled = problem.coupled_rows
        squared_norms = (at.jacobian * at.jacobian) @ (is_free * self._scales**2)
        squared_norms[coupled] = yield from all_sum(squared_norms[coupled])
        is_active = (squared_norms > 0) & (~problem.is_inequality | (at.weights > 0))
        is_active[0] = False  # The cost's weight never changes.
        if self._is_alone:
            is_active[coupled] = False
        return np.divide(at.size, squared_norms, out=np.zeros(len(at.rows)), where=is_active)

    def _jacobi_preconditioner(self, at: Linearisation, ρ: Array, is_free: Mask) -> Program[Array]:
        """1 / √diag(H + J'ρJ), and 0 for a variable that stays where it is."""
        diagonal = ρ @ (at.jacobian * at.jacobian)
        diagonal[self._shared] = yield from all_sum(diagonal[self._shared])
        diagonal += at.diagonal
        return np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=is_free & (diagonal > 0))


def _free_variables(sets: FeasibleSet, at: Linearisation) -> Mask:
    """Those that no active bound, ball or simplex holds."""
    room_downhill = np.where(at.gradient > 0, at.point - sets.lower, sets.upper - at.point)
    slope = np.abs(at.gradient)
    is_uncancelled = slope > tol.UNCANCELLED * at.gradient_size
    gains_nothing = room_downhill * slope < tol.NEGLIGIBLE_GAIN * at.size
    is_free = (room_downhill > 0) & ~(is_uncancelled & gains_nothing)
    for span, radius in sets.balls:
        is_free[span] = np.linalg.norm(at.point[span]) < tol.INSIDE_BALL * radius
    for span, _ in sets.simplices:
        is_free[span] = False
    return is_free
