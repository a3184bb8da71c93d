"""The paper's round with a step that does not vanish, and that the agents find for themselves.

    x' = P(Σ a_ij (x_j + v_j) − D m z)        z' = Σ b_ij z_j + d(x', μ') − d(x, μ)
    λ' = P_Q(Σ a_ij λ_j + β (μ − λ))          y' = Σ b_ij y_j + h(x') − h(x)

It adds to Algorithm 1:

    augmented multipliers   μ = P_Q(λ + ρ m y / w) stand for λ in z, which stops the circling
    a push-sum weight       w tracks 1, so that m y / w is the agent's estimate of Σ h
    momentum                v' = (1 − momentum − damping) Σ a_ij v_j + momentum (x' − Σ a_ij x_j)
    diagonal steps          D by variable and ρ by row, which `step_sizes` sets for each outer iteration
    a trust region          P projects onto the part of X within a box
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pushpull_net.methods.base.local_problem import LocalProblem
from pushpull_net.methods.base.method import Method
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.fixed.phase_one import phase_one
from pushpull_net.methods.fixed.step_sizes import Tuner
from topology_server.common.blocks import Array


class Fixed(Method):
    """`estimates` is (λ, x, v) and `shares` is (y, z, w), less their private entries."""

    advice = "check that the problem is bounded and has room inside its constraints, or try --method newton"
    _keeps_arguments = False
    _recovers = True

    _λ: Array  # The multipliers of the coupled rows, and then of the local ones.
    _μ: Array  # The augmented multipliers, in the same order.
    _v: Array  # The velocity.
    _sum_of_h: Array  # The last estimate of Σ h.
    _gradient: Array  # The direction of the next step: m z, and then the private entries of d.
    _terms: Array  # This agent's terms of what the shares track: (h, d, 1).
    _path: Array  # The sum of the squares of its moves in this outer iteration.

    def __init__(self, problem: LocalProblem, options: Mapping[str, Any]) -> None:
        super().__init__(problem, options)
        self._compiled = problem._problem
        self._rows = len(self.multipliers)
        self._shared = problem.shared_size
        self._floor = np.where(self._compiled.is_inequality[1:], 0, -np.inf)  # P_Q(λ) is max(λ, floor).

    def reset(self) -> None:
        self._v = np.zeros(len(self.point))
        self._sum_of_h = np.zeros(self._rows)
        self._track(np.zeros(self._rows + self._shared + 1))

    def step(self, pulled: Array, pushed: Array) -> None:
        p = self._parameters
        rows, shared = self._rows, self._shared
        Aλ = np.concatenate((pulled[:rows], self.local_multipliers))
        Ax = np.concatenate((pulled[rows : rows + shared], self.point[shared:]))
        Av = np.concatenate((pulled[rows + shared :], self._v[shared:]))

        self.point = p.region.project(Ax + Av - p.steps * self._gradient)
        self._λ = np.maximum(Aλ + p.dual_step * (self._μ - self._λ), self._floor)
        move = self.point - Ax
        self._v = (1 - p.momentum - p.damping) * Av + p.momentum * move
        self._track(pushed - self._terms)
        self._path += move * move

    def _track(self, surplus: Array) -> None:
        """Updates w and y, then μ, and then z. `surplus` is Σ b_ij (y, z, w)_j less the old (h, d, 1)."""
        functions = self._compiled.functions
        rows, shared = self._rows, self._shared
        x, λ = self.point, self._λ
        m = self.problem.agent_count
        w = surplus[-1] + 1
        if len(λ):
            g = functions.value(x)[1:]  # The rows (h, c).
            y = g[:rows] + surplus[:rows]
            if w >= 1:
                self._sum_of_h = m * y / w
            else:  # A small w would magnify the agent's own moves, so the last estimate makes it up to 1.
                self._sum_of_h = m * y + (1 - w) * self._sum_of_h
            g[:rows] = self._sum_of_h
            self._μ = np.maximum(λ + self._parameters.penalty * g, self._floor)

        values, d = functions.value_and_gradient(x, np.concatenate(([1.0], self._μ)))
        h = values[1 : 1 + rows]
        self._terms = np.concatenate((h, d[:shared], [1.0]))
        self.shares = surplus + self._terms
        z = self.shares[rows:-1]
        self._gradient = np.concatenate((m * z, min(w, 1) * d[shared:]))
        self.multipliers, self.local_multipliers = λ[:rows], λ[rows:]
        self.estimates = np.concatenate((self.multipliers, x[:shared], self._v[:shared]))

    def tracked(self) -> Array:
        return self._terms

    def residuals(self) -> tuple[float, float]:
        """The violation that μ − λ stands for, and the projected gradient, each relative to its scale or the cost's."""
        p = self._parameters
        x = self.point
        rhs = np.abs(self._compiled.rhs[1:])
        violation = np.abs(self._μ - self._λ) / p.penalty
        feasibility = violation * np.maximum(1 / (1 + rhs), np.abs(self._λ) / p.cost_scale)
        projected_gradient = np.abs(self.problem.project(x - p.steps * self._gradient) - x) / p.steps
        stationarity = projected_gradient * np.maximum(p.region.radius, np.abs(x)) / p.cost_scale
        return float(feasibility.max(initial=0)), float(stationarity.max(initial=0))

    def _begin(self) -> Program[None]:
        self.point = yield from phase_one(self._compiled, self.point)
        self._tuner = Tuner(self._compiled)
        self._path = np.zeros(len(self.point))
        self._λ = np.concatenate((self.multipliers, self.local_multipliers))
        self._μ = self._λ
        yield from self._begin_outer_iteration()
        self.reset()

    def _tune(self) -> Program[None]:
        yield from self._begin_outer_iteration()
        self._track(self.shares - self._terms)

    def _mix_exactly(self) -> Program[None]:
        # The first pass evens out y. That changes μ, and so z, which the second evens out.
        for _ in range(2):
            yield from super()._mix_exactly()
            self._track(self.shares - self._terms)

    def _begin_outer_iteration(self) -> Program[None]:
        self._parameters = yield from self._tuner.tune(self.point, self._λ, self._μ, self._path)
        self._path = np.zeros(len(self.point))
        self._tune_at = self.iterations + self._parameters.length
