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

from pushpull_net.methods.newton.kkt.cones import NesterovTodd, SecondOrderCones
from pushpull_net.methods.newton.kkt.iterate import Directions, PrimalDual
from pushpull_net.methods.newton.kkt.linalg import from_triplets
from pushpull_net.methods.newton.kkt.schur import LocalSystem
from pushpull_net.model.oracle.hessian import Factor
from topology_server.common.blocks import Array


class Side(IntEnum):
    """The five right sides, in the order of their columns."""

    DUAL_RESIDUAL = 0  # θ_v = 1
    PRIMAL_RESIDUAL = 1  # θ_y = 1
    COMPLEMENTARITY = 2  # change = -s z
    CENTRING = 3  # change = 1
    CORRECTOR = 4  # change = -ds dz, which is Mehrotra's term


SIDES = len(Side)
PREDICTOR_SIDES = int(Side.CENTRING)  # The predictor needs only the sides before this one.


class NewtonEquations:
    def __init__(self, point: PrimalDual) -> None:
        form = point.form
        self.point = point
        self.cost, self.g = form.value(point.v)
        self.derivatives = form.derivatives(point.v, point.y)
        cost_gradient, jacobian, abs_jacobian, hessian = self.derivatives
        self.gradient = cost_gradient + point.y @ jacobian  # This is the Lagrangian's, apart from the bounds.
        self.regularisation = point.regularisation(np.abs(cost_gradient) + np.abs(point.y) @ abs_jacobian)

        pairs = form.pairs
        self._order = form.variables + form.rows
        self._kept = np.concatenate([point.s[pairs.of_bounds], point.z[pairs.of_rows]])
        self._eliminated = np.concatenate([point.z[pairs.of_bounds], point.s[pairs.of_rows]])
        # This is the sign with which the eliminated one enters the right side.
        self._sign = np.concatenate([pairs.sign[pairs.of_bounds], -pairs.sign[pairs.of_rows]])

        self._changes = np.zeros((len(point.s), SIDES))  # by pair
        self._changes[:, Side.COMPLEMENTARITY] = -point.s * point.z
        self._changes[:, Side.CENTRING] = 1.0
        self.sides = self._right_sides()  # by unknown

        barrier = self._by_unknown(pairs.sign * self._sign * self._eliminated / self._kept)
        diagonal = self.regularisation * form.is_owned + barrier
        cone_block = self._eliminate_cones(form.cones, diagonal) if form.cones else None
        self.system = LocalSystem(form, hessian, jacobian, diagonal, cone_block)

    def directions(self, weights: Array, coupling: Array) -> Directions:
        """Completes the directions that combine the right sides by these weights, from the root's part of them."""
        form = self.point.form
        pairs = form.pairs
        unknowns = self.system.back_substitute(self.sides @ weights, coupling)
        kept = pairs.sign[:, None] * unknowns[pairs.at]
        eliminated = (self._changes @ weights - self._eliminated[:, None] * kept) / self._kept[:, None]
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
        """A pair's change enters as sign change / kept. The corrector's side waits for `set_corrector`."""
        n = self.point.form.variables
        # These are the bounds' multipliers in -r_v, and the slacks in -r_y.
        of_pairs = self._by_unknown(self._sign * self._eliminated)
        sides = np.zeros((self._order, SIDES))
        sides[:n, Side.DUAL_RESIDUAL] = of_pairs[:n] - self.gradient
        sides[n:, Side.PRIMAL_RESIDUAL] = of_pairs[n:] - self.g
        sides[:, Side.COMPLEMENTARITY] = -of_pairs
        sides[:, Side.CENTRING] = self._by_unknown(self._sign / self._kept)
        return sides

    # Second-order cones

    @property
    def _cone_sides(self) -> Array:
        """A view of the right sides at the rows of the cones."""
        form = self.point.form
        return self.sides[form.variables :][form.cone_rows]

    def _eliminate_cones(self, cones: SecondOrderCones, diagonal: Array) -> Factor:
        """Eliminates Δs = W u - W² Δz, where λ ∘ u = change and W is the Nesterov-Todd scaling.

        It adds to the right sides, puts the diagonal part of -W² into `diagonal`, and returns the rest of -W².
        """
        point = self.point
        form = point.form
        s = point.cone_s[:, None]
        z = point.y[form.cone_rows, None]
        self._scaling = NesterovTodd(cones, s, z)
        sides = self._cone_sides
        sides[:, Side.PRIMAL_RESIDUAL] -= point.cone_s
        sides[:, Side.COMPLEMENTARITY] += point.cone_s
        sides[:, Side.CENTRING] -= cones.inverse(z)[:, 0]

        squared = self._scaling.squared()
        diagonal[form.variables :][form.cone_rows] -= squared.diagonal
        # The factor has a row for the vector a of each cone, and then a row for each b.
        vectors = from_triplets(
            rows=np.append(cones.cone, cones.count + cones.cone),
            columns=np.tile(np.arange(form.cone_rows.start, form.cone_rows.stop), 2),
            values=np.append(squared.a, squared.b),
            shape=(2 * cones.count, form.rows),
        )
        return Factor(vectors, np.repeat([-1.0, 1.0], cones.count))

    def _cone_slack_changes(self, weights: Array, unknowns: Array) -> Array:
        """Δs = -θ_y r_y - J Δv. It is taken from this linear equation, since W is ill-conditioned near the end."""
        form = self.point.form
        residual = self._cone_sides[:, Side.PRIMAL_RESIDUAL, None] * weights[Side.PRIMAL_RESIDUAL]
        return residual - (self.derivatives.jacobian @ unknowns[: form.variables])[form.cone_rows]
