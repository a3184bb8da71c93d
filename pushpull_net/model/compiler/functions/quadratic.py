"""A semidefinite quadratic form as a weighted sum of squares."""

from typing import NamedTuple

import numpy as np

from pushpull_net.model.oracle.linear import SMALL, Mask, Matrix, require_room, to_sparse
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# These apply to the matrix with a unit diagonal, so they do not depend on its units.
_DOUBLE_ROUNDING = 1e-10  # A negative eigenvalue this small, relative to the largest, gets no warning.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # An entry that was once float32 may be so far off.
_SHIFTS = (0.0, 1e-14, 1e-12, _DOUBLE_ROUNDING)  # The shifts are tried in turn, as a matrix may be singular.
_EPSILON = float(np.finfo(float).eps)
_DOUBTFUL_PIVOT = _EPSILON**0.5  # A pivot below this may be all that rounding left of 0.
# This many random vectors estimate a squared length within a factor of _PIVOT_MARGIN, 999 times in 1,000.
_PROBES = 16
_PIVOT_MARGIN = 4
_INDEFINITE = (
    "the matrix has eigenvalues of both signs, so the form is not convex; it must be positive semidefinite. "
    "If rounding is the cause, give more digits, or write sum_squares(F @ x) with its factor"
)


class Squares(NamedTuple):
    """x' P x = weights . (factor x)²"""

    factor: Matrix | None  # None for the identity
    weights: Array
    is_rounded: bool = False  # P was indefinite, within single precision


def diagonalise(matrix: Matrix) -> Squares:
    """x' P x as squares, for a dense or sparse P that is semidefinite of either sign."""
    if not isinstance(matrix, np.ndarray) and matrix.shape[0] ** 2 <= SMALL:
        matrix = matrix.toarray()
    diagonal = matrix.diagonal()
    sign = -1.0 if diagonal.min() < 0 else 1.0
    if (matrix != 0).sum() == np.count_nonzero(diagonal) and (sign * diagonal >= 0).all():
        return Squares(None, diagonal)
    # P = sign U S U with U = diag(unit), so that S has a unit diagonal. A root F of S gives the factor F U.
    unit = np.sqrt(np.where(diagonal == 0, abs(matrix).max(), np.abs(diagonal)))
    scaled = sign * matrix / unit / unit[:, None]
    if not np.isfinite(abs(scaled).max()):
        raise InputError(_INDEFINITE)
    if abs(scaled - scaled.T).max() > _SINGLE_ROUNDING:
        raise InputError("the matrix is not symmetric; if that is meant, write (P + P.T) / 2")
    if isinstance(matrix, np.ndarray):
        factor, is_rounded = _dense_root((scaled + scaled.T) / 2)
        return Squares(factor * unit, np.full(len(factor), sign), is_rounded)
    if edges := _by_edges(to_sparse(matrix + matrix.T) * (sign / 2)):
        return edges._replace(weights=sign * edges.weights)
    factor, pivots, is_rounded = _sparse_root(to_sparse(scaled + scaled.T) / 2)
    return Squares(to_sparse(factor * unit), sign * pivots, is_rounded)


def _dense_root(matrix: Array) -> tuple[Array, bool]:
    """F with F' F = matrix. Cholesky comes first, since it is quick and keeps a banded matrix sparse."""
    try:
        root = np.asarray(np.linalg.cholesky(matrix).T, float)
    except np.linalg.LinAlgError:
        root = None
    if root is not None and root.diagonal().min() ** 2 > _DOUBTFUL_PIVOT:
        return root, False
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_SINGLE_ROUNDING * np.linalg.norm(values):
        raise InputError(_INDEFINITE)
    kept = values > len(values) * _EPSILON * values[-1]
    if root is not None and kept.all():
        return root, False
    return (vectors[:, kept] * np.sqrt(values[kept])).T, values[0] < -_DOUBLE_ROUNDING * values[-1]


def _by_edges(matrix: Matrix) -> Squares | None:
    """Σ |p_ij| (x_i ± x_j)² + Σ (p_ii - Σ_j |p_ij|) x_i², if no weight is negative, as in a graph's Laplacian.

    It has no fill-in.
    """
    from scipy.sparse import triu

    diagonal = matrix.diagonal()
    edges = triu(matrix, 1).tocoo()
    excess = 2 * diagonal - abs(matrix).sum(axis=1)  # p_ii - Σ |p_ij| over j ≠ i
    excess[np.abs(excess) <= np.diff(matrix.indptr) * _EPSILON * diagonal] = 0
    if (excess < 0).any():
        return None
    nodes = np.flatnonzero(excess)
    # The factor has a row x_i + sign(p_ij) x_j for each edge, and then a row x_i for each node with an excess.
    edge_rows = np.arange(edges.nnz)
    node_rows = edges.nnz + np.arange(len(nodes))
    rows = np.concatenate([edge_rows, node_rows, edge_rows])
    columns = np.concatenate([edges.row, nodes, edges.col])
    entries = np.concatenate([np.ones(edges.nnz), np.ones(len(nodes)), np.sign(edges.data)])
    factor = to_sparse((entries, (rows, columns)), (edges.nnz + len(nodes), len(diagonal)))
    return Squares(factor, np.append(np.abs(edges.data), excess[nodes]))


def _sparse_root(matrix: Matrix) -> tuple[Matrix, Array, bool]:
    """L' and D of matrix + shift I = L D L', with the least shift that makes D positive."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    for shift in (*_SHIFTS, _SINGLE_ROUNDING * abs(matrix).sum(axis=1).max()):
        shifted = (matrix + shift * identity(matrix.shape[0])).tocsc()
        shifted.indices, shifted.indptr = shifted.indices.astype(np.intc), shifted.indptr.astype(np.intc)
        try:
            lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # a pivot is exactly 0
            continue
        require_room(lu.nnz // 2)
        pivots = lu.U.diagonal()
        if pivots.min() > 0 and (lu.perm_r == lu.perm_c).all():
            kept = np.flatnonzero(_are_real(pivots, lu.L, shift))
            return to_sparse(lu.L.T)[kept][:, lu.perm_c], pivots[kept], shift > _DOUBLE_ROUNDING
    raise InputError(_INDEFINITE)


def _are_real(pivots: Array, lower: Matrix, shift: float) -> Mask:
    """Which pivots are more than the shift and rounding would leave of 0: pivot > margin (shift + ε) |v|².

    Pivot k is v' (P + shift I) v, where v is row k of L⁻¹. |v|² is the mean of (v . z)² over normal vectors z.
    """
    from scipy.sparse.linalg import spsolve_triangular

    is_real = pivots > _DOUBTFUL_PIVOT
    if is_real.all():
        return is_real
    probes = np.random.default_rng(0).normal(size=(len(pivots), _PROBES))
    squared_lengths = np.square(spsolve_triangular(lower.tocsr(), probes, unit_diagonal=True)).mean(axis=1)
    return is_real | (pivots > _PIVOT_MARGIN * (shift + _EPSILON) * squared_lengths)
