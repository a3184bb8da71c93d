"""Feasibility restoration: the move that makes all of a point's tight and broken rows hold exactly, at once.

    minimise Σ over those rows of ((row + J d) / tolerance)²    subject to    point + d in the sets

Each row may be cheap to restore alone. But where rows are nearly dependent, restoring one breaks another, and a
violation within the tolerance can have bought much of the cost. That part of the violation is the last to go, so a
restoration that is left unfinished says nothing.
"""

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.conjugate_gradients import ConjugateGradients
from pushpull_net.methods.base.allreduce import all_sum, any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Matrix
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


class Restoration(ConjugateGradients):
    """Conjugate gradients on those least squares, restarted whenever a bound becomes active."""

    def __init__(
        self, problem: Problem, point: Array, rows: Array, J: Matrix, units: Array, tolerance: Array
    ) -> None:
        """The coupled entries of `rows` and `tolerance` are sums. Each variable moves in its own `units`.

        An inequality that is further inside than its tolerance is left out.
        """
        is_tight = (tolerance > 0) & (rows >= np.where(problem.is_inequality, -tolerance, -np.inf))
        is_tight[0] = False  # The cost is no constraint.
        self._point = point
        self._units = units
        self._weights = np.divide(1, tolerance, out=np.zeros(len(rows)), where=is_tight)
        # A broken inequality aims as far inside as it was outside, so that two alike need not be made to meet.
        self._margin = np.where(problem.is_inequality, np.abs(rows), 0)
        zero = np.zeros(len(point))
        super().__init__(
            problem,
            g=zero,
            H=Hessian(zero),
            ρ=self._weights**2,
            r=rows + self._margin,
            J=J,
            scale=units.copy(),
        )

    def solve(self, steps: int) -> Program[Array | None]:
        """The point at which the rows' tangents hold as well as they can, or None if `steps` are too few."""
        is_equilibrated = False
        for _ in range(steps):
            squared_residual, violation = yield from self._measure()
            is_stationary = self.squared_norm <= tol.STATIONARY**2 * squared_residual
            is_stuck = is_stationary and self.is_restarting
            if violation <= tol.RESTORED or (is_stuck and is_equilibrated):
                return self.problem.feasible_set.project(self._point + self.move)
            if is_stuck:
                self._units = yield from self._equilibrated_units()
                is_equilibrated = True
            elif is_stationary:
                self.restart()
            else:
                yield from self.advance()
                yield from self._clip_to_bounds()
        return None

    def _measure(self) -> Program[tuple[float, float]]:
        """Finds the gradient. Returns the sum of squares and the worst violation, in units of the tolerances."""
        problem = self.problem
        residual = self._weights * self.rows
        local, coupled = residual[problem.local_rows], residual[problem.coupled_rows]
        violations = row_violation(self._weights * (self.rows - self._margin), problem.is_inequality)
        self.find_private_gradient()
        local_squares, violation = yield from self.find_shared_gradient(
            also_sum=float(local @ local), also_max=violations.max()
        )
        return float(local_squares + coupled @ coupled), violation

    def precondition(self, part: slice) -> Array:
        """Leaves out what a bound holds, and keeps to each simplex and to the sphere of each active ball."""
        sets = self.problem.feasible_set.part(part)
        point = self._point[part]
        move = self.move[part]
        if self.is_restarting:
            is_free = np.where(self.gradient[part] < 0, move < sets.upper - point, move > sets.lower - point)
            self.scale[part] = self._units[part] * is_free
        scale = self.scale[part]
        normals = [(span, scale[span]) for span, _ in sets.simplices]
        for span, radius in sets.balls:
            if np.linalg.norm(point[span]) >= tol.ON_SPHERE * radius:
                normals.append((span, scale[span] * point[span]))

        downhill = super().precondition(part)
        for span, normal in normals:
            if normal.any():
                downhill[span] -= normal * (normal @ downhill[span]) / (normal @ normal)
        return downhill

    def _clip_to_bounds(self) -> Program[None]:
        sets = self.problem.feasible_set
        coupled = self.problem.coupled_rows
        unclipped = self.move
        self.move = np.clip(unclipped, sets.lower - self._point, sets.upper - self._point)
        if (yield from any_agent((self.move != unclipped).any())):
            change = self._J @ (self.move - unclipped)
            change[coupled] = yield from all_sum(change[coupled])
            self.rows = self.rows + change
            self.restart()

    def _equilibrated_units(self) -> Program[Array]:
        """Units in which all variables move the rows alike. One that rests near 0 may have had far too small a one."""
        column_norms = self._weights @ abs(self._J)
        column_norms[self.shared] = yield from all_sum(column_norms[self.shared])
        return np.divide(1, column_norms, out=np.zeros(len(column_norms)), where=column_norms > 0)
