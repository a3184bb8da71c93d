"""The Newton equations at one agent's point:

    H Δv + J'Δy - Δ(the bounds' multipliers) = -θ_v r_v,
    J Δv + Δs                                = -θ_y r_y,
    z Δs + s Δz                              = change.

Of each pair (s, z), one is *kept* in the system as an unknown: a bound's s moves with its variable, and a row's z is
its entry of y. The other is *eliminated* by the third equation,

    Δeliminated = (change - eliminated Δkept) / kept,

which leaves a symmetric system in (Δv, Δy). It is linear in θ_v, θ_y and the change. So it is set up for five right
sides, and every direction is a weighted sum of their solutions.
"""

from enum import IntEnum

import numpy as np

from pushpull_net.methods.newton.kkt.cones import NesterovTodd, SecondOrderCones, SquaredScaling
from pushpull_net.methods.newton.kkt.entries import KktMatrix
from pushpull_net.methods.newton.kkt.iterate import Directions, PrimalDual
from pushpull_net.methods.newton.kkt.local_system import local_system
from pushpull_net.methods.newton.linear.fronts import Condensed
from topology_server.common.blocks import Array


class Side(IntEnum):
    """The five right sides, in the order of their columns."""

    DUAL_RESIDUAL = 0  # θ_v = 1
    PRIMAL_RESIDUAL = 1  # θ_y = 1
    COMPLEMENTARITY = 2  # change = -s z
    # The next has change = μ - s z, and not 1. A centring step is then no difference of two large solutions, so its
    # rounding error is small where it is small itself, and such steps act as iterative refinement.
    CENTRING = 3
    CORRECTOR = 4  # change = -ds dz, which is Mehrotra's term


SIDES = len(Side)
PREDICTOR_SIDES = int(Side.CENTRING)  # The predictor needs only the sides before this one.


class NewtonEquations:
    def __init__(self, point: PrimalDual) -> None:
        form = point.form
        self.point = point
        self.cost, self.g = form.value(point.v)
        self.derivatives = form.derivatives(point.v, point.y)
        cost_gradient, jacobian, _, hessian, jacobian_T, abs_jacobian_T = self.derivatives
        # This is the Lagrangian's gradient, apart from the bounds.
        self.gradient = cost_gradient + jacobian_T @ point.y
        self.regularisation = point.regularisation(np.abs(cost_gradient) + abs_jacobian_T @ np.abs(point.y))

        pairs = form.pairs
        self._order = form.variables + form.rows
        self._kept = np.concatenate([point.s[pairs.of_bounds], point.z[pairs.of_rows]])
        self._eliminated = np.concatenate([point.z[pairs.of_bounds], point.s[pairs.of_rows]])
        # This is the sign with which the eliminated one enters the right side.
        self._sign = np.concatenate([pairs.sign[pairs.of_bounds], -pairs.sign[pairs.of_rows]])

        self._changes = np.zeros((len(point.s), SIDES), order="F")  # by pair
        self._changes[:, Side.COMPLEMENTARITY] = -point.s * point.z
        self.sides = self._right_sides()  # by unknown

        barrier = self._by_unknown(pairs.sign * self._sign * self._eliminated / self._kept)
        diagonal = self.regularisation * form.is_owned + barrier
        cone_scaling = self._eliminate_cones(form.cones, diagonal) if form.cones else None
        self.system = local_system(form, KktMatrix(hessian, jacobian, diagonal, cone_scaling))

    def directions(self, condensed: Condensed, weights: Array, coupling: Array) -> Directions:
        """Completes the directions that combine the right sides by these weights, from the root's part of them.

        Sides that were not `condensed` must have the weight 0.
        """
        form = self.point.form
        pairs = form.pairs
        inner = condensed.inner @ weights[: condensed.inner.shape[1]]
        # The columns are long and few, so NumPy is several times as quick if each lies together in memory.
        unknowns = np.asfortranarray(self.system.back_substitute(inner, coupling))
        kept = pairs.sign[:, None] * unknowns.T.take(pairs.at, axis=1).T
        changes = np.matmul(self._changes, weights, order="F")
        eliminated = (changes - self._eliminated[:, None] * kept) / self._kept[:, None]
        return Directions(
            unknowns=unknowns,
            s=np.concatenate([kept[pairs.of_bounds], eliminated[pairs.of_rows]]),
            z=np.concatenate([eliminated[pairs.of_bounds], kept[pairs.of_rows]]),
            cone_s=self._cone_slack_changes(weights, unknowns) if form.cones else self.point.cone_s,
        )

    def rates(self, directions: Directions) -> Array:
        """For each direction, 1 / the length at which the first slack or multiplier leaves its cone, or 0."""
        point = self.point
        form = point.form
        relative = np.minimum(directions.s / point.s[:, None], directions.z / point.z[:, None])
        rates = -relative.min(axis=0, initial=0.0)
        if cones := form.cones:
            dz = directions.unknowns[form.variables :][form.cone_rows]
            rates = np.maximum(rates, cones.rate(point.cone_s[:, None], directions.cone_s))
            rates = np.maximum(rates, cones.rate(point.y[form.cone_rows, None], dz))
        return rates

    def set_centring(self, mu: float) -> None:
        """Makes the fourth right side, once the mean complementarity of all agents is known."""
        point = self.point
        form = point.form
        change = mu - point.s * point.z
        self._changes[:, Side.CENTRING] = change
        self.sides[:, Side.CENTRING] = self._by_unknown(self._sign * change / self._kept)
        if form.cones:
            inverse_z = form.cones.inverse(point.y[form.cone_rows, None])[:, 0]
            self._cone_sides[:, Side.CENTRING] = point.cone_s - mu * inverse_z

    def set_corrector(self, predictor: Directions, dtau: float) -> float:
        """Makes the last right side from the predictor, and returns this agent's part of ds . dz.

        Here ds = Δs + s dτ and dz = Δz + z dτ are the predictor's changes before its division by τ.
        """
        point = self.point
        form = point.form
        ds = predictor.s[:, 0] + dtau * point.s
        dz = predictor.z[:, 0] + dtau * point.z
        products = ds * dz
        self._changes[:, Side.CORRECTOR] = -products
        self.sides[:, Side.CORRECTOR] = self._by_unknown(-self._sign * products / self._kept)
        if not form.cones:
            return float(products.sum())
        cone_ds = predictor.cone_s + dtau * point.cone_s[:, None]
        cone_dz = predictor.unknowns[form.variables :][form.cone_rows] + dtau * point.y[form.cone_rows, None]
        self._cone_sides[:, Side.CORRECTOR] = self._scaling.corrector(cone_ds, cone_dz)[:, 0]
        return float(products.sum() + (cone_ds * cone_dz).sum())

    def _by_unknown(self, by_pair: Array) -> np.ndarray:
        """The sum over the pairs of each of (v, y)."""
        return np.bincount(self.point.form.pairs.at, by_pair, self._order)

    def _right_sides(self) -> Array:
        """A pair's change enters as sign change / kept. The last two sides are set later."""
        n = self.point.form.variables
        # These are the bounds' multipliers in -r_v, and the slacks in -r_y.
        of_pairs = self._by_unknown(self._sign * self._eliminated)
        sides = np.zeros((self._order, SIDES))
        sides[:n, Side.DUAL_RESIDUAL] = of_pairs[:n] - self.gradient
        sides[n:, Side.PRIMAL_RESIDUAL] = of_pairs[n:] - self.g
        sides[:, Side.COMPLEMENTARITY] = -of_pairs
        return sides

    # Second-order cones

    @property
    def _cone_sides(self) -> Array:
        """A view of the right sides at the rows of the cones."""
        form = self.point.form
        return self.sides[form.variables :][form.cone_rows]

    def _eliminate_cones(self, cones: SecondOrderCones, diagonal: Array) -> SquaredScaling:
        """Eliminates Δs = W u - W² Δz, where λ ∘ u = change and W is the Nesterov-Todd scaling.

        It adds to the right sides, puts the diagonal part of -W² into `diagonal`, and returns W².
        """
        point = self.point
        form = point.form
        s = point.cone_s[:, None]
        z = point.y[form.cone_rows, None]
        self._scaling = NesterovTodd(cones, s, z)
        sides = self._cone_sides
        sides[:, Side.PRIMAL_RESIDUAL] -= point.cone_s
        sides[:, Side.COMPLEMENTARITY] += point.cone_s

        squared = self._scaling.squared()
        diagonal[form.variables :][form.cone_rows] -= squared.diagonal
        return squared

    def _cone_slack_changes(self, weights: Array, unknowns: Array) -> Array:
        """Δs = -θ_y r_y - J Δv. It is taken from this linear equation, since W is ill-conditioned near the end."""
        form = self.point.form
        residual = self._cone_sides[:, Side.PRIMAL_RESIDUAL, None] * weights[Side.PRIMAL_RESIDUAL]
        changes = residual - (self.derivatives.jacobian @ unknowns[: form.variables])[form.cone_rows]
        return np.asfortranarray(changes)
