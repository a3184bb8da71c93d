"""Matrices that are dense while small and sparse beyond that. Small ones never load scipy."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pushpull_net.methods.newton.constants import DENSE_ORDER, PIVOT_SHIFT, SPARSE_RATIO, STATIC_PIVOT_ERROR
from pushpull_net.model.oracle.linear import Indices, Matrix, to_dense, to_sparse
from topology_server.common.blocks import Array


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def from_triplets(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Matrix:
    """No place may be given twice."""
    if shape[0] * shape[1] > max(DENSE_ORDER**2, SPARSE_RATIO * len(values)):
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


class Factorisation:
    """Solves with a symmetric quasi-definite matrix, by LU at a unit diagonal and one step of iterative refinement.

    A failed solve gives NaN.
    """

    def __init__(self, matrix: Matrix) -> None:
        diagonal = matrix.diagonal()
        entries = matrix if is_dense(matrix) else matrix.data
        self._is_diagonal = np.count_nonzero(entries) == np.count_nonzero(diagonal)
        if self._is_diagonal:
            self._inverse_diagonal = 1 / diagonal[:, None]
            return
        self._scale = 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))[:, None]
        self._matrix = matrix * self._scale * self._scale.T
        self._solve = _lu(self._matrix, np.copysign(PIVOT_SHIFT, diagonal))

    def solve(self, columns: Array) -> Array:
        if self._is_diagonal:
            return self._inverse_diagonal * columns
        target = self._scale * columns
        try:
            solution = self._solve(target)
            refinement = self._solve(target - self._matrix @ solution)
        except np.linalg.LinAlgError:
            return np.full(columns.shape, np.nan)
        return self._scale * (solution + refinement)


def _lu(matrix: Matrix, shift: Array) -> Callable[[Array], Array]:
    """A function that solves with matrix + diag(shift)."""
    order = len(shift)
    if order <= DENSE_ORDER:
        return partial(np.linalg.solve, to_dense(matrix) + np.diag(shift))  # numpy cannot keep its factors
    from scipy import linalg, sparse

    if is_dense(matrix):
        factors, pivots, _ = linalg.lapack.dgetrf(matrix + np.diag(shift))
        return partial(linalg.lu_solve, (factors, pivots), check_finite=False)
    return _sparse_lu(sparse.csc_array(matrix + sparse.diags_array(shift)))


def _sparse_lu(matrix: Matrix) -> Callable[[Array], Array]:
    """Diagonal pivots are tried first, and then partial pivoting.

    Any order of diagonal pivots exists in a quasi-definite matrix, so a dense row can wait till last. But not every
    order is stable.
    """
    from scipy.sparse.linalg import splu

    with suppress(RuntimeError):  # a pivot is exactly 0
        solve = splu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
        if _backward_error(matrix, solve) <= STATIC_PIVOT_ERROR:
            return solve
    with suppress(RuntimeError):
        return splu(matrix).solve
    return partial(np.full_like, fill_value=np.nan)


def _backward_error(matrix: Matrix, solve: Callable[[Array], Array]) -> float:
    """max |b - A x| / (|A| |x| + |b|), for one right side b that has no pattern."""
    b = np.cos(np.arange(matrix.shape[0]))
    x = solve(b)
    return (np.abs(b - matrix @ x) / (abs(matrix) @ np.abs(x) + np.abs(b))).max()
