"""Preconditioned conjugate gradients across all agents, which minimise this quadratic in the move d:

    q(d) = g·d + d'Hd / 2 + Σ ρ (r + J d)² / 2

H and J are this agent's own. The shared entries of g and the coupled rows of r are sums already. The gradient is
formed afresh from r + J d, as in CGLS, which keeps the digits that the normal equations would lose.
"""

import math

import numpy as np

from pushpull_net.methods.audit.linearisation import shared_and_private
from pushpull_net.methods.base.allreduce import HUGE, Max, all_reduce
from pushpull_net.methods.base.program import Program
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


class ConjugateGradients:
    """A step is `find_private_gradient`, `find_shared_gradient` and `advance`. The last two are an all-reduce each."""

    def __init__(self, problem: Problem, g: Array, H: Hessian, ρ: Array, r: Array, J: Matrix, scale: Array):
        """`scale` is the diagonal preconditioner: the unit in which each variable moves."""
        self.problem = problem
        self.shared, self.private = shared_and_private(problem)
        self._g = g
        self._H = H
        self._ρ = ρ
        self._J = J
        self.scale = scale

        self.move = np.zeros(problem.size)  # The move d.
        self.rows = r.copy()  # The rows r + J d.
        self.gradient = g.copy()  # The gradient of q at d.
        self.squared_norm = math.inf  # The squared norm of the preconditioned gradient, over all agents.
        self._last_squared_norm = math.inf
        self._own_terms = np.zeros(problem.size)  # This agent's terms of the gradient, less g.
        self._downhill = np.zeros(problem.size)  # The preconditioned gradient, negated.
        self._direction = np.zeros(problem.size)

    @property
    def is_restarting(self) -> bool:
        """Whether the next direction is that of steepest descent."""
        return self._last_squared_norm == math.inf

    def restart(self) -> None:
        self._last_squared_norm = math.inf

    def precondition(self, part: slice) -> Array:
        """The direction of steepest descent in this part of the variables, in their units."""
        return -self.scale[part] * self.gradient[part]

    def find_private_gradient(self) -> None:
        """∇q = g + H d + J'ρ (r + J d). After this, only its private entries are whole."""
        self._own_terms = self._H.times(self.move) + (self._ρ * self.rows) @ self._J
        self.gradient = self._g + self._own_terms
        self._downhill[self.private] = self.precondition(self.private)

    def find_shared_gradient(self, also_sum: float, also_max: float = 0.0) -> Program[tuple[float, float]]:
        """Completes ∇q and its norm. Two numbers of the caller's travel along: it returns their sum and maximum."""
        shared, private = self.shared, self.private
        totals = yield from all_reduce(
            gradient=self._own_terms[shared],
            private_squared_norm=self._downhill[private] @ self._downhill[private],
            also_sum=also_sum,
            also_max=Max(also_max),
        )
        self.gradient[shared] = self._g[shared] + totals.gradient
        self._downhill[shared] = self.precondition(shared)
        self.squared_norm = totals.private_squared_norm + self._downhill[shared] @ self._downhill[shared]
        return totals.also_sum, totals.also_max

    def advance(self) -> Program[float]:
        """Steps to the least of q along the next direction p. Returns q's fall, or infinity if nothing curves there."""
        coupled, local = self.problem.coupled_rows, self.problem.local_rows
        β = self.squared_norm / self._last_squared_norm
        self._last_squared_norm = self.squared_norm
        self._direction = self._downhill + β * self._direction
        p = self.scale * self._direction

        # The curvature is p'(H + J'ρJ) p. A coupled row is summed over the agents before it is squared.
        Jp = self._J @ p
        own_curvature = p @ self._H.times(p) + self._ρ[local] @ Jp[local] ** 2
        sums = yield from all_reduce(Jp=Jp[coupled], curvature=own_curvature)
        Jp[coupled] = sums.Jp
        curvature = sums.curvature + self._ρ[coupled] @ Jp[coupled] ** 2
        if not 0 < curvature < HUGE:
            return math.inf

        α = self.squared_norm / curvature
        self.move = self.move + α * p
        self.rows = self.rows + α * Jp
        return float(α * self.squared_norm / 2)
