"""A product of second-order cones {(t, u): |u| <= t}: its Jordan algebra, and Nesterov-Todd scaling.

A cone's *head* is t, and its *tail* is u. Vectors are columns, which list the cones end to end, unless a function says
that it takes a flat one.

The formulas are those of Vandenberghe's "The CVXOPT linear and quadratic cone program solvers".
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.certificates.rows import cone_violation
from pushpull_net.methods.newton.termination.tolerances import ROUNDING
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.blocks import Array


class SecondOrderCones:
    def __init__(self, sizes: Indices) -> None:
        self.count = len(sizes)
        self.heads = np.cumsum(sizes) - sizes  # The heads' places are by cone.
        self.cone = np.repeat(np.arange(self.count), sizes)  # The cones' numbers are by entry.
        self.is_head = np.zeros(len(self.cone), bool)
        self.is_head[self.heads] = True
        self.identity = self.is_head[:, None].astype(float)  # The identity e is (1, 0) in each cone.
        self._tail = 1 - self.identity

    def sums(self, x: Array) -> Array:
        """The sum over each cone, of a column or a flat vector."""
        return np.add.reduceat(x, self.heads)

    def head(self, x: Array) -> Array:
        """t for each cone."""
        return x.take(self.heads, axis=0)

    def spread(self, by_cone: Array) -> Array:
        """Each cone's value at all its entries."""
        return by_cone.take(self.cone, axis=0)

    def tail_dot(self, x: Array, y: Array) -> Array:
        return self.sums(x * y * self._tail)

    def tail_norm(self, x: Array) -> Array:
        return np.sqrt(self.tail_dot(x, x))

    def violation(self, flat: Array) -> Array:
        """max(|u| - t, 0) for each cone, of a flat vector."""
        return cone_violation(self.head(flat), self.tail_norm(flat[:, None])[:, 0])

    def determinant(self, x: Array) -> Array:
        """t² - |u|²"""
        t = self.head(x)
        norm = self.tail_norm(x)
        return (t - norm) * (t + norm)

    def with_heads(self, heads: Array, tails: Array) -> Array:
        """The vector `tails`, with these heads in place of its own."""
        return self.identity * self.spread(heads) + self._tail * tails

    def interior(self, flat: Array) -> Array:
        """A flat vector, with t raised where rounding has left it on a cone's edge. No scaling exists there."""
        x = flat[:, None]
        heads = np.maximum(self.head(x), (1 + ROUNDING) * self.tail_norm(x))
        return self.with_heads(heads, x)[:, 0]

    def product(self, x: Array, y: Array) -> Array:
        """x ∘ y = (x . y, x_0 y_1 + y_0 x_1)"""
        tails = self.spread(self.head(x)) * y + self.spread(self.head(y)) * x
        return self.with_heads(self.sums(x * y), tails)

    def inverse(self, x: Array) -> Array:
        """(t, -u) / (t² - |u|²)"""
        return self.with_heads(self.head(x), -x) / self.spread(self.determinant(x))

    def rate(self, x: Array, directions: Array) -> Array:
        """For each direction, 1 / the length at which x + length * direction leaves a cone. It may be negative.

        The map that takes x to e takes the direction to (head, tail), and e leaves the cone at the rate |tail| - head.
        """
        root = self.spread(np.sqrt(self.determinant(x)))
        unit = x / root
        scaled = directions / root
        head = self.head(unit) * self.head(scaled) - self.tail_dot(unit, scaled)
        tail = scaled - self.spread((head + self.head(scaled)) / (self.head(unit) + 1)) * unit
        return (self.tail_norm(tail) - head).max(axis=0)


class SquaredScaling(NamedTuple):
    """W² = diag(diagonal) + a a' - b b' in each cone, which keeps a large cone sparse. The vectors are flat."""

    diagonal: Array
    a: Array
    b: Array


class NesterovTodd:
    """The symmetric W with W z = W⁻¹ s = λ. In each cone it is η (2 w w' - J)^½, where J = diag(1, -I)."""

    def __init__(self, cones: SecondOrderCones, s: Array, z: Array) -> None:
        self._cones = cones
        s_root = np.sqrt(cones.determinant(s))
        z_root = np.sqrt(cones.determinant(z))
        s_unit = s / cones.spread(s_root)
        z_unit = z / cones.spread(z_root)
        gamma = np.sqrt((1 + cones.sums(s_unit * z_unit)) / 2)
        reflected_z = cones.with_heads(cones.head(z_unit), -z_unit)
        self._w = (s_unit + reflected_z) / (2 * cones.spread(gamma))
        self._eta = cones.spread(np.sqrt(s_root / z_root))
        self._lambda = self._times(z, power=1)
        self._lambda_determinant = s_root * z_root

    def squared(self) -> SquaredScaling:
        cones = self._cones
        norm = cones.tail_norm(self._w)
        axis = self._w / cones.spread(np.where(norm > 0, norm, 1.0))
        largest = cones.head(self._w) + norm  # eigenvalue of W / η, whose least is the reciprocal
        a = cones.spread(np.sqrt(norm * largest)) * cones.with_heads(np.ones_like(norm), axis)
        b = cones.spread(np.sqrt(norm / largest)) * cones.with_heads(np.ones_like(norm), -axis)
        return SquaredScaling((self._eta**2).ravel(), (self._eta * a).ravel(), (self._eta * b).ravel())

    def corrector(self, ds: Array, dz: Array) -> Array:
        """W u, where λ ∘ u = (W⁻¹ ds) ∘ (W dz): Mehrotra's term, as a change in s."""
        term = self._cones.product(self._times(ds, power=-1), self._times(dz, power=1))
        return self._times(self._divided_by_lambda(term), power=1)

    def _divided_by_lambda(self, x: Array) -> Array:
        """The u with λ ∘ u = x, which is u_0 = (λ_0 x_0 - λ_1 . x_1) / det λ and u_1 = (x_1 - u_0 λ_1) / λ_0."""
        cones = self._cones
        lambda_0 = cones.head(self._lambda)
        heads = (lambda_0 * cones.head(x) - cones.tail_dot(self._lambda, x)) / self._lambda_determinant
        tails = (x - cones.spread(heads) * self._lambda) / cones.spread(lambda_0)
        return cones.with_heads(heads, tails)

    def _times(self, x: Array, power: int) -> Array:
        """W x for the power 1, and W⁻¹ x for -1:

        η^±1 (w_0 x_0 ± w_1 . x_1,   x_1 + (±x_0 + w_1 . x_1 / (1 + w_0)) w_1).
        """
        cones = self._cones
        w_0 = cones.head(self._w)
        x_0 = cones.head(x)
        dot = cones.tail_dot(self._w, x)
        heads = w_0 * x_0 + power * dot
        tails = x + cones.spread(power * x_0 + dot / (1 + w_0)) * self._w
        return self._eta**power * cones.with_heads(heads, tails)
