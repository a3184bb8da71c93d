"""One agent's part of the KKT matrix, as a dense matrix or as a list of entries whose places are fixed:

    K = [ H + diag   J'   ]
        [    J      diag  ]

A term A' diag(w) A would fill a whole block if A had a dense row. So it may be a *border* instead, in which each row
of √|w| A u is an extra unknown, after those of (v, y):

    [ K          (√|w| A)' ]
    [ √|w| A     -sign(w)  ]

The cones' terms -a a' + b b' are always a border, with an extra unknown for each a, and then one for each b.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.constants import MOST_FILL
from pushpull_net.methods.newton.kkt.cones import SquaredScaling
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.linear.matrices import Pattern, is_dense
from pushpull_net.model.oracle.hessian import Factor, Hessian
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix, to_dense
from topology_server.common.blocks import Array


class KktMatrix(NamedTuple):
    hessian: Hessian
    jacobian: Matrix
    diagonal: Array  # The diagonal is over all of (v, y), and is added to the Hessian's.
    cones: SquaredScaling | None = None  # Its vectors a and b count here. Without them, they are 0.


def dense_matrix(form: StandardForm, matrix: KktMatrix) -> Array:
    """K, with the cones' border and no other."""
    n = form.variables
    order = n + form.rows
    cone_diagonal = _cone_diagonal(form)
    dense = np.diag(np.concatenate([matrix.diagonal, cone_diagonal]))
    dense[:n, :n] += matrix.hessian.dense()
    dense[n:order, :n] = to_dense(matrix.jacobian)
    dense[:n, n:order] = dense[n:order, :n].T
    if matrix.cones is not None:
        rows, columns = _cone_places(form, first=order)
        dense[rows, columns] = dense[columns, rows] = np.append(matrix.cones.a, matrix.cones.b)
    return dense


def dense_pattern(form: StandardForm, hessian: Hessian) -> Mask:
    """Where `dense_matrix` may be non-zero, for Hessians with the factors that this one has."""
    factors = [Factor(factor.pattern(), np.ones(len(factor.weights))) for factor in hessian.factors]
    ones = np.ones(form.cone_rows.stop - form.cone_rows.start)
    generic = KktMatrix(
        hessian=Hessian(np.zeros(form.variables), factors),
        jacobian=form.jacobian_pattern,
        diagonal=np.ones(form.variables + form.rows),
        cones=SquaredScaling(ones, ones, ones) if form.cones else None,
    )
    return dense_matrix(form, generic) != 0


class Entries:
    """The places of K's entries in its lower triangle, for Hessians with the factors that this one has.

    A place may be listed more than once, and its values then add up.
    """

    def __init__(self, form: StandardForm, hessian: Hessian) -> None:
        n = form.variables
        self.order = n + form.rows  # It grows by the extra unknowns.
        self._hessian_padding = np.zeros(form.rows)
        self._jacobian = Pattern(form.jacobian_pattern)
        self._last_jacobian: tuple[Matrix, Array] | None = None
        places = [
            (np.arange(self.order), np.arange(self.order)),
            (n + self._jacobian.rows, self._jacobian.columns),
        ]

        self._cone_diagonal = _cone_diagonal(form)
        self._cone_entries = 2 * (form.cone_rows.stop - form.cone_rows.start)
        if form.cones:
            places += [_cone_places(form, first=self.order), self._extra_diagonal(len(self._cone_diagonal))]

        self._terms = [_term(factor.pattern()) for factor in hessian.factors]
        for term, factor in zip(self._terms, hessian.factors, strict=True):
            if term.is_border:
                places.append((self.order + term.pattern.rows, term.pattern.columns))
                places.append(self._extra_diagonal(len(factor.weights)))
            else:
                places.append((term.pattern.rows, term.pattern.columns))
        self.rows, self.columns = map(np.concatenate, zip(*places, strict=True))

    def values(self, matrix: KktMatrix) -> Array:
        """A value for each place."""
        diagonal = matrix.diagonal + np.append(matrix.hessian.diagonal_part, self._hessian_padding)
        values = [diagonal, self._jacobian_values(matrix.jacobian)]
        if matrix.cones is None:
            values += [np.zeros(self._cone_entries), self._cone_diagonal]
        else:
            values += [matrix.cones.a, matrix.cones.b, self._cone_diagonal]
        for term, factor in zip(self._terms, matrix.hessian.factors, strict=True):
            if term.is_border:
                roots = np.sqrt(np.abs(factor.weights))
                values.append(roots[term.pattern.rows] * term.pattern.values_of(factor.matrix))
                values.append(np.where(factor.weights < 0, 1.0, -1.0))
            else:
                values.append(term.pattern.values_of(factor.product()))
        return np.concatenate(values)

    def _jacobian_values(self, jacobian: Matrix) -> Array:
        """An LP or a QP has the same Jacobian in every step."""
        if self._last_jacobian is None or self._last_jacobian[0] is not jacobian:
            self._last_jacobian = (jacobian, self._jacobian.values_of(jacobian))
        return self._last_jacobian[1]

    def _extra_diagonal(self, count: int) -> tuple[Indices, Indices]:
        """Adds so many extra unknowns, and gives the places of their diagonal entries."""
        extra = self.order + np.arange(count)
        self.order += count
        return extra, extra


class Term(NamedTuple):
    """How a factor A' diag(w) A of the Hessian enters K."""

    is_border: bool
    pattern: (
        Pattern  # The pattern is that of A for a border, and otherwise that of the product's lower triangle.
    )


def _term(A: Matrix) -> Term:
    """For a pattern A of ones. The product is formed if it has at most MOST_FILL times the entries of A.

    It has no more than the sum of the squares of the rows' counts, and no more than the square of the columns in use.
    """
    height, width = A.shape
    counts = A @ np.ones(width)
    columns_in_use = np.count_nonzero(np.ones(height) @ A)
    if min(counts @ counts, columns_in_use**2) > MOST_FILL * counts.sum():
        return Term(is_border=True, pattern=Pattern(A))
    if is_dense(A):
        return Term(is_border=False, pattern=Pattern(np.tril(A.T @ A)))
    from scipy import sparse

    return Term(is_border=False, pattern=Pattern(sparse.tril(A.T @ A)))


def _cone_places(form: StandardForm, first: int) -> tuple[Indices, Indices]:
    """The rows and columns of the entries of every a, and then of every b, if the extra unknowns begin at `first`."""
    assert form.cones is not None
    rows = first + np.append(form.cones.cone, form.cones.count + form.cones.cone)
    columns = form.variables + np.arange(form.cone_rows.start, form.cone_rows.stop)
    return rows, np.append(columns, columns)


def _cone_diagonal(form: StandardForm) -> Array:
    return np.repeat([1.0, -1.0], form.cones.count if form.cones else 0)
