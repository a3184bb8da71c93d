"""The LU factors of a symmetric quasi-definite matrix, by LAPACK or SuperLU."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from pushpull_net.methods.newton.constants import DENSE_ORDER, PIVOT_SHIFT, STATIC_PIVOT_ERROR
from pushpull_net.methods.newton.linear.matrices import is_dense, with_values
from pushpull_net.model.oracle.elimination_graph import EliminationGraph
from pushpull_net.model.oracle.linear import Indices, Matrix
from topology_server.common.blocks import Array

Solve = Callable[[Array], Array]


class Factorisation:
    """Solves by LU at a unit diagonal, and one step of iterative refinement. A failed solve gives NaN.

    A sparse matrix must store its whole diagonal, and be in a `fill_reducing_order`. With `spares_scipy`, a small dense
    one goes to NumPy, which cannot keep its factors. To factor it for each solve takes less time than to load SciPy.
    """

    def __init__(self, matrix: Matrix, spares_scipy: bool = True) -> None:
        diagonal = matrix.diagonal()
        entries = matrix if is_dense(matrix) else matrix.data
        self._is_diagonal = np.count_nonzero(entries) == np.count_nonzero(diagonal)
        if self._is_diagonal:
            self._inverse_diagonal = 1 / diagonal[:, None]
            return
        self._scale = unit_diagonal_scale(diagonal)
        shift = np.copysign(PIVOT_SHIFT, diagonal)
        if is_dense(matrix):
            self._matrix = matrix * self._scale * self._scale.T
            self._solve = _dense_lu(self._matrix + np.diag(shift), spares_scipy)
            return
        rows = np.repeat(np.arange(len(diagonal)), np.diff(matrix.indptr))
        scaled = matrix.data * self._scale[rows, 0] * self._scale[matrix.indices, 0]
        shifted = scaled.copy()
        shifted[rows == matrix.indices] += shift
        self._matrix = with_values(matrix, scaled)
        # The matrix is symmetric, so its transpose is the same matrix, stored by column.
        self._solve = _sparse_lu(with_values(matrix, shifted).T)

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


def unit_diagonal_scale(diagonal: Array) -> Array:
    """The column s with |s_i diagonal_i s_i| = 1."""
    return 1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))[:, None]


def fill_reducing_order(graph: EliminationGraph) -> Indices:
    """The nodes in SuperLU's minimum-degree order. Dense ones would slow the search, so they simply come last."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    is_last = graph.dense_nodes()
    is_kept = ~(is_last[graph.high] | is_last[graph.low])
    edges = (graph.high[is_kept], graph.low[is_kept])
    below_diagonal = sparse.csc_array((np.ones(len(edges[0])), edges), (graph.nodes, graph.nodes))
    dominant = sparse.csc_array(below_diagonal + sparse.diags_array(graph.degrees() + 1.0))
    # SciPy gives the order only with some factors, so these are the incomplete ones that drop every entry.
    places = spilu(dominant, drop_tol=1.0, fill_factor=1, **_static_pivots("MMD_AT_PLUS_A")).perm_c
    return np.lexsort((places, is_last))


def _static_pivots(ordering: str) -> dict[str, object]:
    return {"permc_spec": ordering, "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _dense_lu(matrix: Array, spares_scipy: bool) -> Solve:
    if spares_scipy and len(matrix) <= DENSE_ORDER:
        return partial(np.linalg.solve, matrix)
    from scipy.linalg import lapack

    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda columns: lapack.dgetrs(factors, pivots, columns)[0]


def _sparse_lu(matrix: Matrix) -> Solve:
    """Diagonal pivots are tried first, and then partial pivoting.

    Any order of diagonal pivots exists in a quasi-definite matrix, so a dense row can wait till last. But not every
    order is stable.
    """
    from scipy.sparse.linalg import splu

    with suppress(RuntimeError):  # a pivot is exactly 0
        solve = splu(matrix, **_static_pivots("NATURAL")).solve
        if _backward_error(matrix, solve) <= STATIC_PIVOT_ERROR:
            return solve
    with suppress(RuntimeError):
        return splu(matrix).solve
    return partial(np.full_like, fill_value=np.nan)


def _backward_error(matrix: Matrix, solve: Solve) -> float:
    """max |b - A x| / (|A| |x| + |b|), for one right side b that has no pattern."""
    b = np.cos(np.arange(matrix.shape[0]))
    x = solve(b)
    return (np.abs(b - matrix @ x) / (abs(matrix) @ np.abs(x) + np.abs(b))).max()
