"""Matrices that are dense while small and sparse beyond that. Small ones never load scipy."""

from collections.abc import Sequence

import numpy as np

from pushpull_net.methods.newton.constants import DENSE_ORDER, SPARSE_RATIO
from pushpull_net.model.oracle.linear import Indices, Matrix, to_sparse
from topology_server.common.blocks import Array


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def suits_dense(shape: tuple[int, int], entries: int) -> bool:
    return shape[0] * shape[1] <= max(DENSE_ORDER**2, SPARSE_RATIO * entries)


def from_triplets(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Matrix:
    """No place may be given twice."""
    if not suits_dense(shape, len(values)):
        return to_sparse((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix


def triplets(matrix: Matrix) -> tuple[Indices, Indices, Array]:
    """The rows, columns and values of the entries that are not zero."""
    if is_dense(matrix):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    entries = matrix.tocoo()
    kept = entries.data != 0
    return entries.row[kept].astype(np.intp), entries.col[kept].astype(np.intp), entries.data[kept]


def joined(parts: Sequence[Matrix], axis: int = 0) -> Matrix:
    """The matrices one below another, or side by side with axis 1. The result is dense if all of them are."""
    parts = [part for part in parts if part.shape[axis]] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    if all(map(is_dense, parts)):
        return np.concatenate(parts, axis)
    from scipy import sparse

    stack = sparse.hstack if axis == 1 else sparse.vstack
    return stack([to_sparse(part) for part in parts], format="csr")


def zeros(rows: int, columns: int) -> Matrix:
    return from_triplets(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), (rows, columns))


def with_values(matrix: Matrix, values: Array) -> Matrix:
    """A sparse matrix with other values in the same places. It is a shallow copy, which SciPy need not check."""
    changed = object.__new__(type(matrix))
    vars(changed).update(vars(matrix), data=values)
    return changed


class Pattern:
    """The places at which a matrix may be non-zero, in order of row and then column."""

    def __init__(self, support: Matrix) -> None:
        """`support` is non-zero at exactly those places."""
        self.rows, self.columns, _ = triplets(
            support if is_dense(support) else to_sparse(support).sorted_indices()
        )
        self._width = support.shape[1]
        self._keys = self.rows * self._width + self.columns

    def values_of(self, matrix: Matrix) -> Array:
        """The matrix's entries at these places, whether or not it stores its zeros."""
        if is_dense(matrix):
            return matrix[self.rows, self.columns]
        stored = matrix.tocsr()
        keys = np.repeat(np.arange(stored.shape[0]), np.diff(stored.indptr)) * self._width + stored.indices
        if np.array_equal(keys, self._keys):
            return stored.data
        places = self._keys.searchsorted(keys)
        is_inside = np.append(self._keys, -1)[places] == keys
        return np.bincount(places[is_inside], stored.data[is_inside], len(self._keys)).astype(
            float, copy=False
        )


class Template:
    """A matrix whose entry (rows[k], columns[k]) is values[sources[k]], for any values. No place may be given twice."""

    def __init__(
        self, rows: Indices, columns: Indices, sources: Indices, shape: tuple[int, int], is_dense: bool
    ) -> None:
        self._shape = shape
        self._sparse: Matrix | None = None
        if is_dense:
            self._places = rows * shape[1] + columns
            self._sources = sources
        else:
            self._sparse = to_sparse((sources, (rows, columns)), shape)
            self._sources = self._sparse.data

    @classmethod
    def symmetric(
        cls, rows: Indices, columns: Indices, sources: Indices, order: int, is_dense: bool
    ) -> "Template":
        """From the diagonal and one triangle."""
        is_mirrored = rows != columns
        return cls(
            rows=np.append(rows, columns[is_mirrored]),
            columns=np.append(columns, rows[is_mirrored]),
            sources=np.append(sources, sources[is_mirrored]),
            shape=(order, order),
            is_dense=is_dense,
        )

    def filled(self, values: Array) -> Matrix:
        if self._sparse is not None:
            return with_values(self._sparse, values[self._sources])
        matrix = np.zeros(self._shape)
        matrix.ravel()[self._places] = values[self._sources]
        return matrix
