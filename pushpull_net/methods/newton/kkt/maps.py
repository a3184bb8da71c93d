"""The smooth maps that a standard form is put together from."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pushpull_net.methods.newton.linear.matrices import from_triplets, is_dense, joined, zeros
from pushpull_net.methods.newton.termination.tolerances import ROUNDING
from pushpull_net.model.oracle.hessian import Factor, Hessian
from pushpull_net.model.oracle.linear import Indices, Matrix, pattern_of
from topology_server.common.blocks import Array


class Map(Protocol):
    """A vector of smooth functions of v, which are its rows."""

    @property
    def rows(self) -> int: ...

    def value(self, v: Array) -> Array: ...

    def terms(self, v: Array) -> Array:
        """The rows with every term taken as positive, which is the scale of their rounding."""

    def jacobian(self, v: Array) -> Matrix: ...

    def jacobian_pattern(self) -> Matrix:
        """A matrix that is positive wherever the Jacobian may be non-zero at some v, and 0 elsewhere."""

    def hessian(self, v: Array, weights: Array) -> Hessian:
        """The Hessian of weights . rows."""


class Affine(NamedTuple):
    """matrix @ v + offset."""

    matrix: Matrix
    offset: Array

    @property
    def rows(self) -> int:
        return len(self.offset)

    def value(self, v: Array) -> Array:
        return self.matrix @ v + self.offset

    def terms(self, v: Array) -> Array:
        return abs(self.matrix) @ abs(v) + abs(self.offset)

    def jacobian(self, v: Array) -> Matrix:
        return self.matrix

    def jacobian_pattern(self) -> Matrix:
        return pattern_of(self.matrix)

    def hessian(self, v: Array, weights: Array) -> Hessian:
        return Hessian(np.zeros(len(v)))


class Cautious(Affine):
    """The most that the rows could be, in whatever order their terms were added."""

    def value(self, v: Array) -> Array:
        return super().value(v) + ROUNDING * self.terms(v)


class Balls(NamedTuple):
    """(|v|² - r²) / 2r for each ball, which is smooth, and is at least the distance outside it."""

    members: Matrix  # The matrix has a row for each ball, which is 1 at each variable that the ball holds.
    radii: Array

    @property
    def rows(self) -> int:
        return len(self.radii)

    def value(self, v: Array) -> Array:
        return (self.members @ v**2 / self.radii - self.radii) / 2

    def terms(self, v: Array) -> Array:
        return (self.members @ v**2 / self.radii + self.radii) / 2

    def jacobian(self, v: Array) -> Matrix:
        matrix = self.members * v * (1 / self.radii)[:, None]
        return matrix if is_dense(matrix) else matrix.tocsr()

    def jacobian_pattern(self) -> Matrix:
        return self.members

    def hessian(self, v: Array, weights: Array) -> Hessian:
        return Hessian(weights / self.radii @ self.members)


class Selected(NamedTuple):
    """Some rows of a map, each chosen at most once."""

    function: Map
    chosen: Indices

    @property
    def rows(self) -> int:
        return len(self.chosen)

    def value(self, v: Array) -> Array:
        return self.function.value(v)[self.chosen]

    def terms(self, v: Array) -> Array:
        return self.function.terms(v)[self.chosen]

    def jacobian(self, v: Array) -> Matrix:
        return self.function.jacobian(v)[self.chosen]

    def jacobian_pattern(self) -> Matrix:
        return self.function.jacobian_pattern()[self.chosen]

    def hessian(self, v: Array, weights: Array) -> Hessian:
        all_weights = np.zeros(self.function.rows)
        all_weights[self.chosen] += weights
        return self.function.hessian(v, all_weights)


class Nudged(NamedTuple):
    """A map whose derivatives are taken a little way off, since a fixed variable lies where one is infinite."""

    function: Map
    nudge: Array

    @property
    def rows(self) -> int:
        return self.function.rows

    def value(self, v: Array) -> Array:
        return self.function.value(v)

    def terms(self, v: Array) -> Array:
        return self.function.terms(v)

    def jacobian(self, v: Array) -> Matrix:
        return self.function.jacobian(v + self.nudge)

    def jacobian_pattern(self) -> Matrix:
        return self.function.jacobian_pattern()

    def hessian(self, v: Array, weights: Array) -> Hessian:
        return self.function.hessian(v + self.nudge, weights)


class Stacked(NamedTuple):
    """The rows of several maps, one map after another."""

    parts: Sequence[Map]

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def value(self, v: Array) -> Array:
        return np.concatenate([part.value(v) for part in self.parts])

    def terms(self, v: Array) -> Array:
        return np.concatenate([part.terms(v) for part in self.parts])

    def jacobian(self, v: Array) -> Matrix:
        return joined([part.jacobian(v) for part in self.parts])

    def jacobian_pattern(self) -> Matrix:
        return joined([part.jacobian_pattern() for part in self.parts])

    def hessian(self, v: Array, weights: Array) -> Hessian:
        diagonal = np.zeros(len(v))
        factors: list[Factor] = []
        start = 0
        for part in self.parts:
            if not isinstance(part, Affine):
                hessian = part.hessian(v, weights[start : start + part.rows]).completed()
                diagonal += hessian.diagonal_part
                factors += hessian.factors
            start += part.rows
        return Hessian(diagonal, factors)


class Extended(NamedTuple):
    """function(v) + matrix @ e, at the point (v, e)."""

    function: Map
    matrix: Matrix

    @property
    def rows(self) -> int:
        return self.function.rows

    def value(self, point: Array) -> Array:
        v, e = self._split(point)
        return self.function.value(v) + self.matrix @ e

    def terms(self, point: Array) -> Array:
        v, e = self._split(point)
        return self.function.terms(v) + abs(self.matrix) @ abs(e)

    def jacobian(self, point: Array) -> Matrix:
        v, _ = self._split(point)
        return joined([self.function.jacobian(v), self.matrix], axis=1)

    def jacobian_pattern(self) -> Matrix:
        return joined([self.function.jacobian_pattern(), pattern_of(self.matrix)], axis=1)

    def hessian(self, point: Array, weights: Array) -> Hessian:
        v, e = self._split(point)
        inner = self.function.hessian(v, weights).completed()
        return Hessian(
            np.append(inner.diagonal_part, np.zeros(len(e))), list(map(self._widened, inner.factors))
        )

    def _widened(self, factor: Factor) -> Factor:
        """With a column of zeros for each of e."""
        padding = zeros(len(factor.weights), self.matrix.shape[1])
        widened = Factor(joined([factor.matrix, padding], axis=1), factor.weights)
        if factor.support is None:
            return widened
        return widened._replace(support=lambda: joined([factor.pattern(), padding], axis=1))

    def _split(self, point: Array) -> tuple[Array, Array]:
        size = len(point) - self.matrix.shape[1]
        return point[:size], point[size:]


def membership(spans: Sequence[slice], size: int) -> Matrix:
    """One row for each span, which is 1 on that span."""
    columns = np.concatenate([np.zeros(0, np.intp), *(np.arange(span.start, span.stop) for span in spans)])
    rows = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
    return from_triplets(rows, columns, np.ones(len(rows)), (len(spans), size))
