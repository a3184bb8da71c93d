"""A Hessian kept in factors, so that a wide problem never needs the square matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.model.oracle.linear import Matrix, pattern_of, to_dense
from topology_server.common.blocks import Array

_NARROW = 64  # An argument of up to this many entries is worth one product with H for each of them.
_POWER_STEPS = 8  # The power iteration can be this short, since it only sets step sizes, which have a margin.


class Factor(NamedTuple):
    """matrix' diag(weights) matrix. A weight may be negative, as in log_sum_exp's rank-one part."""

    matrix: Matrix
    weights: Array
    # If the matrix changes with the point, this gives one that is non-zero wherever it may be at any point.
    support: Callable[[], Matrix] | None = None

    def pattern(self) -> Matrix:
        return pattern_of(self.matrix if self.support is None else self.support())

    def product(self) -> Matrix:
        return self.matrix.T @ (self.matrix * self.weights[:, None])


class Hidden(NamedTuple):
    """matrix' H matrix, where H is known only by its product with a vector."""

    matrix: Matrix
    product: Callable[[Array], Array]

    def exactly(self) -> Factor:
        return symmetric_factor(
            self.matrix, np.array([self.product(e) for e in np.eye(self.matrix.shape[0])])
        )

    def roughly(self) -> Factor:
        """As `exactly` for a short argument. For a long one, H's largest eigenvalue stands for all."""
        length = self.matrix.shape[0]
        if length <= _NARROW:
            return self.exactly()
        return Factor(self.matrix, np.full(length, largest_eigenvalue(self.product, length)))


def largest_eigenvalue(product: Callable[[Array], Array], size: int) -> float:
    """A semidefinite matrix's, estimated from below by power iteration. It is 0 or NaN if a product is."""
    vector = np.random.default_rng(0).standard_normal(size)
    largest = 0.0
    for _ in range(_POWER_STEPS):
        vector = product(vector / np.linalg.norm(vector))
        largest = float(np.linalg.norm(vector))
        if not largest > 0:
            break
    return largest


def symmetric_factor(matrix: Matrix, middle: Array) -> Factor:
    """A' M A = (Q' A)' Λ (Q' A), for a dense M = Q Λ Q' that is symmetric but for rounding."""

    def support() -> Array:
        return np.ones((len(middle), len(middle))) @ pattern_of(matrix)

    if not np.isfinite(middle).all():
        return Factor(matrix, np.full(len(middle), np.nan), support)
    values, vectors = np.linalg.eigh((middle + middle.T) / 2)
    return Factor((matrix.T @ vectors).T, values, support)


@dataclass(frozen=True, eq=False)
class Hessian:
    """H = diag(diagonal_part) + the sum of the factors + any hidden parts.

    Every separable term is in `diagonal_part`. A factor's matrix is dense or CSR. Do not write to either.
    """

    diagonal_part: Array
    factors: Sequence[Factor] = ()
    hidden: Sequence[Hidden] = ()  # The hidden parts are users' terms that give no Hessian.

    def completed(self) -> "Hessian":
        """The same H with hidden parts as factors, at one or two gradients for each entry of an argument."""
        return Hessian(self.diagonal_part, [*self.factors, *(part.exactly() for part in self.hidden)])

    def dense(self) -> Array:
        total = np.diag(self.diagonal_part)
        for factor in self.completed().factors:
            total += to_dense(factor.product())
        return total

    def times(self, vector: Array) -> Array:
        total = self.diagonal_part * vector
        for matrix, weights, _ in self.factors:
            total += (weights * (matrix @ vector)) @ matrix
        for matrix, product in self.hidden:
            total += product(matrix @ vector) @ matrix
        return total

    def diagonal(self) -> Array:
        """H's diagonal, to which a factor adds Σ_k weights[k] matrix[k, j]². A wide hidden part adds an estimate."""
        total = self.diagonal_part.copy()
        for matrix, weights, _ in self._rough_factors:
            total += weights @ (matrix * matrix)
        return total

    def abs_row_sums(self, scale: Array) -> Array:
        """An upper bound on |H| s for s >= 0, by |A' diag(w) A| s <= |A|' diag(|w|) |A| s for each factor.

        For a wide hidden part it is an estimate.
        """
        total = np.abs(self.diagonal_part) * scale
        for matrix, weights, _ in self._rough_factors:
            size = abs(matrix)
            total += (np.abs(weights) * (size @ scale)) @ size
        return total

    @cached_property
    def _rough_factors(self) -> list[Factor]:
        return [*self.factors, *(part.roughly() for part in self.hidden)]
