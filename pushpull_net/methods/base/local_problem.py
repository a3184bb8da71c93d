"""What a method that steps in each round may know of the problem."""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.argmin.solver import minimise
from pushpull_net.methods.base.argmin.subproblem import KKTPoint, Subproblem
from pushpull_net.methods.base.program import Stop
from pushpull_net.model.oracle.linear import Mask
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array

_SPENT = 1 - 1e-6  # with any excess, the limits' multipliers add up to its whole cost


class Minimiser(NamedTuple):
    """What `LocalProblem.argmin` finds."""

    point: Array
    multipliers: Array  # of h, all told: those given, with the penalty's and the limits' parts
    local_multipliers: Array  # of c
    lower_multipliers: Array  # of the limits on h, and 0 where there is none
    upper_multipliers: Array


class LocalProblem:
    """One agent's part of the problem. Its point v lists the shared variables, and then its private ones.

        minimise sum_i f_i   subject to   sum_i h_i <= 0 or == 0,   c_i <= 0 or == 0,   v_i in its set

    A `>=` row is negated, and each h_i includes an even part of the right-hand side.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._subproblems: dict[
            object, tuple[Subproblem, KKTPoint | None]
        ] = {}  # the last form, and its answer

    @property
    def agent(self) -> str:
        return self._problem.agent

    @property
    def agent_count(self) -> int:
        return len(self._problem.agents)

    @property
    def shared_size(self) -> int:
        """How many leading entries of v are shared."""
        return self._problem.shared_size

    @property
    def start(self) -> Array:
        return self._problem.start.copy()

    @property
    def coupled_is_inequality(self) -> Mask:
        """By row of h."""
        return self._problem.coupled_is_inequality.copy()

    @property
    def coupled_is_affine(self) -> Mask:
        """By row of h."""
        return self._problem.functions.is_affine[self._problem.coupled_rows].copy()

    @property
    def local_is_inequality(self) -> Mask:
        """By row of c."""
        return self._problem.local_is_inequality.copy()

    def project(self, point: Array) -> Array:
        """The nearest point within the variables' bounds, balls and simplices."""
        return self._problem.feasible_set.project(point)

    def clip(self, multipliers: Array) -> Array:
        """The same, with each inequality's multiplier raised to 0 if it is negative."""
        return np.where(self._problem.coupled_is_inequality, np.maximum(multipliers, 0), multipliers)

    def evaluate(self, point: Array) -> tuple[float, Array, Array]:
        """(f, h, c) at the point."""
        values = self._problem.functions.value(point)
        return float(values[0]), values[self._problem.coupled_rows], values[self._problem.local_rows]

    def gradient(self, point: Array, multipliers: Array, local_multipliers: Array | None = None) -> Array:
        """The gradient of f + multipliers . h + local_multipliers . c at the point."""
        if local_multipliers is None:
            local_multipliers = np.zeros(len(self._problem.local_rhs))
        weights = np.concatenate(([1.0], multipliers, local_multipliers))
        return self._problem.functions.value_and_gradient(point, weights)[1]

    def argmin(
        self,
        multipliers: Array | float = 0.0,
        *,
        penalty: float = 0.0,
        target: Array | float = 0.0,
        lower: Array | float = -math.inf,
        upper: Array | float = math.inf,
        excess_cost: float = math.inf,
        proximal: Array | float = 0.0,
        centre: Array | float = 0.0,
    ) -> Minimiser:
        """Solves this subproblem, over the agent's set and its own constraints c:

            minimise    f + multipliers . (h + s) + penalty/2 |h + s - target|^2 + proximal/2 |v - centre|^2
                        + excess_cost * excess
            subject to  lower - excess <= h <= upper + excess,   excess >= 0

        The slack s >= 0 is there only with a penalty, and only on inequality rows. Each call starts from the last
        one's answer. If there is no minimiser, the run ends `diverged`.
        """
        problem, rows = self._problem, np.zeros(len(self._problem.coupled_rhs))
        lower, upper = rows + lower, rows + upper
        capped, floored = upper < math.inf, lower > -math.inf
        form = penalty > 0, capped.tobytes(), floored.tobytes(), excess_cost < math.inf
        if form not in self._subproblems:
            if not self.coupled_is_affine[floored].all():
                raise ValueError("argmin: a row with a lower limit must be affine")
            self._subproblems = {form: (Subproblem(problem, form[0], capped, floored, form[3]), None)}
        sub, last = self._subproblems[form]
        if penalty > 0:
            sub.offsets[sub.soft], sub.softness[sub.soft] = -(rows + target), 1 / penalty
            sub.reference[sub.soft] = multipliers
        else:
            sub.weights[problem.coupled_rows] = multipliers
        sub.offsets[sub.capped], sub.offsets[sub.floored] = -upper[capped], lower[floored]
        sub.proximal[:-1], sub.centre[:-1] = proximal, centre
        sub.linear[-1] = excess_cost if excess_cost < math.inf else 0
        if (found := minimise(sub, problem.start, last)) is None:
            raise Stop(
                "diverged",
                "No minimiser of its subproblem was found. Give each variable bounds, see that its own "
                "constraints can hold, or try a smaller step or --method auto.",
                "subproblem",
            )
        self._subproblems[form] = sub, found
        limits = np.zeros((2, len(rows)))
        limits[0, floored], limits[1, capped] = found.z[sub.floored], found.z[sub.capped]
        if (
            limits.sum() < _SPENT * excess_cost
        ):  # where two limits meet, only the multipliers' difference is fixed
            limits -= limits.min(axis=0)
        weights = sub.total_weights(found.z)
        return Minimiser(
            found.u[:-1].copy(), weights[problem.coupled_rows], weights[problem.local_rows], *limits
        )
