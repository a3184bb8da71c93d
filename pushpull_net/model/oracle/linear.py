"""Arrays of linear forms, kept as sorted triplets so that work grows only with the coefficients.

Columns are an agent's variables, and after them what its functions define.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pushpull_net.model.oracle import rounding, triplets
from pushpull_net.model.oracle.triplets import Runs, Triplets
from pushpull_net.model.validation import limits
from topology_server.common.blocks import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix = Any  # a 2-D ndarray, or a scipy CSR array where that would be large and mostly zero
Shape = tuple[int, ...]

SMALL = triplets.SMALL
# A product is quicker term by term than as matrices, if an entry has at most this many coefficients on average.
_FEW_COEFFICIENTS = 4
_NONE = np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False, slots=True)
class Linear:
    """Entry r is constant.flat[r] + the sum of weight * (its column), over the triplets whose row is r.

    Triplets are in order of row and then column, without repeats or zero weights.
    """

    constant: Array
    row: Indices
    column: Indices
    weight: Array
    condition: Array | None = None  # as in `Triplets`

    @classmethod
    def of(cls, constant: Array | float) -> Linear:
        return cls(np.asarray(constant, float), _NONE, _NONE, np.zeros(0))

    @classmethod
    def columns(cls, first: int, shape: Shape) -> Linear:
        """A run of columns, one to an entry."""
        row = np.arange(math.prod(shape))
        return cls(np.zeros(shape), row, first + row, np.ones(len(row)))

    @classmethod
    def of_matrix(cls, matrix: Matrix, constant: Array) -> Linear:
        """The vector matrix @ columns + constant."""
        if isinstance(matrix, np.ndarray):
            row, column = np.nonzero(matrix)
            return cls(constant, row, column, matrix[row, column].astype(float))
        entries = matrix.tocoo()
        listed = Triplets(
            entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data.astype(float), None
        )
        return cls(constant, *triplets.merge(listed))

    @property
    def coefficients(self) -> Triplets:
        return Triplets(self.row, self.column, self.weight, self.condition)

    @property
    def shape(self) -> Shape:
        return self.constant.shape

    @property
    def size(self) -> int:
        return self.constant.size

    @property
    def is_constant(self) -> bool:
        return not len(self.row)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.constant).all() and np.isfinite(self.weight).all())

    def at(self, columns: Array) -> Array:
        """The entries, where the columns have these values."""
        return self.constant + np.bincount(self.row, self.weight * columns[self.column], self.size).reshape(
            self.shape
        )

    def counts(self) -> Indices:
        """How many coefficients each entry has."""
        return np.bincount(self.row, minlength=self.size)

    def reshaped(self, *shape: int) -> Linear:
        return Linear(self.constant.reshape(shape), self.row, self.column, self.weight, self.condition)

    def keeping(self, is_kept: Mask) -> Linear:
        if np.count_nonzero(is_kept) == len(is_kept):  # several times as quick as .all() on a few
            return self
        return Linear(self.constant, *self.coefficients.picked(is_kept))

    def renumbered(self, columns: Indices) -> Linear:
        """With each column as its place in this sorted list, which must hold it."""
        return Linear(self.constant, self.row, columns.searchsorted(self.column), self.weight)

    def within(self, columns: Indices) -> Linear:
        """As `renumbered`, without the columns that the list lacks."""
        is_held = columns.searchsorted(self.column, "right") > columns.searchsorted(self.column)
        return self.keeping(is_held).renumbered(columns)

    def take(self, entries: Indices) -> Linear:
        """The entries at these flat positions, in the shape of `entries`."""
        constant = np.asarray(self.constant.take(entries))
        flat = entries.ravel()
        if self.is_constant:
            return Linear.of(constant)
        runs = Runs.of(self.row, flat)
        require_room(runs.total)
        return Linear(constant, *triplets.take(self.coefficients, runs))

    def with_entries(self, entries: Indices, new: Linear) -> Linear:
        """With those at these flat positions replaced by the entries of a vector."""
        places = np.arange(self.size)
        places[entries] = self.size + np.arange(len(entries))
        return stack([self, new]).take(places.reshape(self.shape))

    def broadcast(self, shape: Shape) -> Linear:
        if shape == self.shape:
            return self
        if math.prod(shape) == self.size:
            return self.reshaped(*shape)
        if self.is_constant:
            return Linear.of(np.broadcast_to(self.constant, shape))
        return self.take(np.broadcast_to(np.arange(self.size).reshape(self.shape), shape))

    def scaled(self, factor: Array | float) -> Linear:
        """Times a number, or elementwise times an array of this shape."""
        weight = self.weight * (
            factor.take(self.row) if isinstance(factor, np.ndarray) and factor.ndim else factor
        )
        constant = np.asarray(self.constant * factor)
        return Linear(constant, self.row, self.column, weight, self.condition).keeping(weight != 0)

    def total(self) -> Linear:
        return self._summed(rounding.summed(self.constant), np.zeros_like(self.row))

    def row_sums(self) -> Linear:
        """Of a matrix."""
        return self._summed(rounding.summed(self.constant, axis=1), self.row // self.shape[1])

    def _summed(self, constant: Array, row: Indices) -> Linear:
        return Linear(constant, *triplets.merge(self.coefficients.moved(row)))

    def running_sums(self) -> Linear:
        """Along the last axis, written out."""
        return Linear(
            rounding.running_sums(self.constant), *triplets.cumsum(self.coefficients, self.shape[-1])
        )

    def mapped(self, matrix: Matrix) -> Linear:
        """matrix @ self, for a vector."""
        constant = rounding.product(matrix, self.constant)
        if isinstance(matrix, np.ndarray) and len(self.row) <= _FEW_COEFFICIENTS * self.size:
            require_room(len(matrix) * len(self.row))
            block = matrix[:, self.row] * self.weight
            row, source = np.nonzero(block)
            products = self.coefficients.picked(source)._replace(row=row, weight=block[row, source])
            return Linear(constant, *triplets.merge(products))
        most = matrix.shape[0] * len(np.unique(self.column))
        if not isinstance(matrix, np.ndarray):
            runs = Runs.of(self.row, matrix.indices)
            if runs.total <= SMALL:
                terms = triplets.take(self.coefficients, runs)  # Their rows count the matrix's entries.
                row = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))[terms.row]
                products = terms._replace(row=row, weight=matrix.data[terms.row] * terms.weight)
                return Linear(constant, *triplets.merge(products))
            most = min(most, runs.total)
        require_room(most)
        return Linear(constant, *triplets.mapped(self.coefficients, matrix))

    def matrix(self, width: int) -> Matrix:
        """The coefficients: dense, unless that would be large and mostly zero."""
        if not triplets.is_better_dense((self.size, width), len(self.row)):
            return to_sparse((self.weight, (self.row, self.column)), shape=(self.size, width))
        dense = np.zeros((self.size, width))
        dense[self.row, self.column] = self.weight
        return dense


def add(terms: Sequence[Linear], shape: Shape) -> Linear:
    """The sum of terms that broadcast to `shape`."""
    constant = _added([term.constant for term in terms], shape)
    varying = []
    count = 0
    for term in terms:
        if not term.is_constant:
            varying.append(term.broadcast(shape).coefficients)
            count += len(varying[-1].row)
            require_room(count)
    if len(varying) < 2:
        return Linear(constant, *varying[0]) if varying else Linear.of(constant)
    return Linear(constant, *triplets.merge(triplets.stack(varying)))


def _added(constants: Sequence[Array], shape: Shape) -> Array:
    terms = [constant for constant in constants if np.count_nonzero(constant)]
    total = np.asarray(sum(terms, np.zeros(shape)))
    if len(terms) < 2:
        return total
    return rounding.without_rounding(total, sum(map(abs, terms)), len(terms))


def stack(pieces: Sequence[Linear]) -> Linear:
    """All entries of the pieces, as one vector."""
    if len(pieces) < 2:
        return pieces[0].reshaped(-1) if pieces else Linear.of(np.zeros(0))
    starts = np.cumsum([0, *(piece.size for piece in pieces)])
    require_room(max(int(starts[-1]), sum(len(piece.row) for piece in pieces)))
    constant = np.concatenate([piece.constant.ravel() for piece in pieces])
    return Linear(constant, *triplets.stack([piece.coefficients for piece in pieces], starts[:-1].tolist()))


def require_room(count: int) -> None:
    limits.require_within(count, limits.ENTRIES, "coefficients, once expanded,")


def to_sparse(source: object, shape: Shape | None = None) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array(source, shape=shape)


def to_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def pattern_of(matrix: Matrix) -> Matrix:
    """1 wherever the matrix is not 0. Sums and products of patterns cannot cancel, so they show the structure."""
    return (matrix != 0).astype(float)


def stacked_rows(matrices: Sequence[Matrix], width: int) -> Matrix:
    """One below another. The result is dense if all of them are."""
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.vstack([np.zeros((0, width)), *matrices])
    from scipy.sparse import vstack

    return to_sparse(vstack([to_sparse(matrix) for matrix in matrices]))
