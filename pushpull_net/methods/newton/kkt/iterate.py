"""One agent's point in the homogeneous embedding.

Everything is divided by τ after each step, so the central path is

    r_v = ∇f + J'y - (the bounds' multipliers) → 0,     r_y = g + s → 0,     s ∘ z = μ e,     κ = μ.

A bound or an inequality has a pair of a slack s > 0 and a multiplier z > 0. A row's z is its entry of y.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton import constants
from pushpull_net.methods.newton.kkt.scaling import Scales
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.termination.tolerances import ROUNDING
from topology_server.common.blocks import Array


class Directions(NamedTuple):
    """Changes in the point after its division by τ, with a column for each direction."""

    unknowns: Array  # The unknowns are (v, y).
    s: Array
    z: Array
    cone_s: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalDual:
    form: StandardForm
    scales: Scales
    origin: Array  # The origin is the v of the cold start.
    v: Array
    y: Array
    s: Array  # The slacks are by pair.
    z: Array  # The multipliers are by pair.
    cone_s: Array  # The cones' slacks are by row of a cone. Their multipliers are the last of y.
    last_move: Array  # The last move is the last step's direction in (v, y).
    drift: Array  # The drift is |last_move|, or 0 in an entry that turned back.
    degree: float  # The degree is the count of all agents' pairs and second-order cones.
    mu: float  # This μ is the one that the last step foretold, since the true one takes a sum over the agents.
    kappa: float
    tau: float = 1.0  # This τ is all that the point has been divided by.
    damping: float = constants.LEAST_REGULARISATION
    steps: int = 0

    @property
    def first_mu(self) -> float:
        return self.scales.cost / max(self.degree, 1)

    @cached_property
    def size(self) -> Array:
        """The size of each variable, which is scale + |v - origin|."""
        return self.scales.variables + np.abs(self.v - self.origin)

    @property
    def complementarity(self) -> float:
        """This agent's part of s . z, with that of its cones."""
        total = float(self.s @ self.z)
        if self.form.cones:
            total += float(self.cone_s @ self.y[self.form.cone_rows])
        return total

    def mean_complementarity(self, complementarity: float) -> float:
        """μ = (s . z + κ) / (degree + 1), from the s . z of all agents."""
        return (complementarity + self.kappa) / (self.degree + 1)

    def regularisation(self, gradient_terms: Array) -> Array:
        """A proximal term for each of (v, y), which keeps the KKT system quasi-definite without moving its answer.

        It is ρ / size² for a variable, and -ρ / size² for a multiplier. The static ρ stays level as μ falls, to bound
        the condition number, but gives way where it would hold a step back. constants.py has the formula of each part.
        """
        form = self.form
        n = form.variables
        size = self._size_of_unknowns()

        static = np.full(len(size), constants.STATIC_REGULARISATION * max(self.first_mu, self.mu))
        relative = constants.RELATIVE_REGULARISATION * gradient_terms / self.size * size[:n] ** 2
        static[:n] = np.maximum(static[:n], relative)
        # The term leaves a residual of ρ |move| / size², if this move is like the last.
        most = constants.REGULARISATION_ERROR * self.mu * size / abs(self.last_move)
        rho = np.fmin(static, most)

        of_variables = np.maximum(rho[:n], self.damping * self.mu)
        of_rows = -np.maximum(rho[n:], constants.LEAST_REGULARISATION * self.mu)
        of_rows[form.must_hold] = 0  # so that a slack that is true stays true
        of_rows[form.cone_rows] = 0
        return np.concatenate([of_variables, of_rows]) / size**2

    def _size_of_unknowns(self) -> Array:
        """Of each of (v, y), for the regularisation.

        A small τ says that the scales were too short, or that a certificate is forming. Both need a weaker term.
        """
        y_scale = self.first_mu * (self.degree + 1) ** 0.5 / self.scales.rows
        scale = np.concatenate([self.scales.variables, y_scale]) / min(self.tau, 1.0) ** 0.5
        return scale + np.abs(np.concatenate([self.v - self.origin, self.y]))

    def moved(
        self,
        directions: Directions,
        column: int,
        length: float,
        *,
        mu: float,
        kappa: float,
        tau: float,
        damping: float,
    ) -> "PrimalDual":
        """The point at this length along one of the directions, with these new scalars."""
        form = self.form
        step = directions.unknowns[:, column]
        v = self.point_at(step, length)
        y = self.y + length * step[form.variables :]
        s = self.s + length * directions.s[:, column]
        z = self.z + length * directions.z[:, column]

        # A bound's slack is its true distance, until that is too small to tell from rounding.
        pairs = form.pairs
        distance = np.abs(v[pairs.at[pairs.of_bounds]] - pairs.bound)
        is_clear = distance > constants.CLEAR_DISTANCE * ROUNDING * np.abs(pairs.bound)
        s[pairs.of_bounds] = np.where(is_clear, distance, s[pairs.of_bounds])

        cone_s = self.cone_s
        if cones := form.cones:
            cone_s = cones.interior(cone_s + length * directions.cone_s[:, column])
            y[form.cone_rows] = cones.interior(y[form.cone_rows])
        return PrimalDual(
            form=form,
            scales=self.scales,
            origin=self.origin,
            v=v,
            y=y,
            s=s,
            z=z,
            cone_s=cone_s,
            last_move=step,
            drift=np.where(step * self.last_move >= 0, abs(step), 0.0),
            degree=self.degree,
            mu=mu,
            kappa=kappa,
            tau=tau,
            damping=damping,
            steps=self.steps + 1,
        )

    def damped(self, damping: float) -> "PrimalDual":
        """The same point, from which to try again. With no last move, the static regularisation holds in full."""
        return replace(self, damping=damping, last_move=np.zeros_like(self.last_move))

    def point_at(self, step: Array, length: float) -> Array:
        """v + length Δv, kept within the box against rounding."""
        form = self.form
        return np.minimum(np.maximum(self.v + length * step[: form.variables], form.lower), form.upper)
