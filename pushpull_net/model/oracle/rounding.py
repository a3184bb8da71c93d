"""Sums without what is only rounding.

Weights that should cancel leave 1e-16 or so. A method scales each row, and so would take that for a constraint,
or for a slope along which the cost falls for ever.
"""

from typing import Any

import numpy as np

from topology_server.common.blocks import Array

_UNIT_ROUNDOFF = float(np.finfo(float).eps) / 2
# Each term has been through some arithmetic, ours or the user's, before it is added.
_ROUNDINGS_IN_A_TERM = 16
# In a longer sum the errors offset each other, and the worst case would hide real weights.
_MOST_ROUNDINGS = 4096
_EXACT_BELOW = 2.0**53  # Whole numbers up to this size add up without rounding.

# A row with no variable holds if it is off by this much of 1 + |rhs|. That is settled before any tolerance is
# chosen, so it is tight enough to keep the promise of `optimal` at every `tol` from 1e-10 up.
CONSTANT_ROW_TOLERANCE = 1e-9


def without_rounding(sums: Any, sizes: Any, count: Any) -> Array:
    """The sums, with 0 where |sum| < (count + 16) u size, unless the sum is a whole number and so exact.

    That is the error bound of a sum of `count` terms with Σ |term| = size, where u is the unit roundoff.
    """
    error = (np.minimum(count, _MOST_ROUNDINGS) + _ROUNDINGS_IN_A_TERM) * _UNIT_ROUNDOFF * sizes
    is_rounding = abs(sums) < error
    if not np.count_nonzero(is_rounding):
        return np.asarray(sums)
    is_exact = (sums == np.rint(sums)) & (sizes < _EXACT_BELOW)
    return np.where(is_rounding & ~is_exact & np.isfinite(sizes), 0.0, sums)


def summed(terms: Any, axis: int | None = None) -> Array:
    """terms.sum(axis), of a dense or a sparse array."""
    count = terms.size if axis is None else terms.shape[axis]
    return without_rounding(terms.sum(axis=axis), abs(terms).sum(axis=axis), count)


def running_sums(terms: Array) -> Array:
    """terms.cumsum(axis=-1)"""
    counts = np.arange(1, terms.shape[-1] + 1)
    return without_rounding(terms.cumsum(axis=-1), abs(terms).cumsum(axis=-1), counts)


def product(left: Any, right: Any) -> Any:
    """left @ right, of dense or sparse arrays."""
    if isinstance(right, np.ndarray) and not right.any():  # as the constant of most linear forms is
        return left @ right
    return pruned(left @ right, abs(left) @ abs(right), longest_row(left))


def pruned(sums: Any, sizes: Any, count: int) -> Any:
    """As `without_rounding`, for arrays that may both be sparse."""
    if not hasattr(sums, "tocsr"):
        return without_rounding(sums, sizes, count)
    if sums.ndim != 2:
        return without_rounding(sums.toarray(), sizes.toarray(), count)
    sums = sums.tocsr()
    sums.data = without_rounding(sums.data, entries_of(sizes, *_stored_places(sums)), count)
    sums.eliminate_zeros()
    return sums


def longest_row(matrix: Any) -> int:
    """The most terms in an entry of a product that has this on its left."""
    if isinstance(matrix, np.ndarray):
        return int(np.max(np.count_nonzero(matrix, axis=-1), initial=0))
    return int(np.diff(matrix.tocsr().indptr).max(initial=0))


def entries_of(matrix: Any, row: Any, column: Any) -> Array:
    """matrix[row[k], column[k]] for each k, of a dense or a sparse matrix."""
    if not len(row):
        return np.zeros(0)
    if not isinstance(matrix, np.ndarray):
        matrix = matrix.tocsr()
        matrix.sum_duplicates()  # scipy then finds each entry by bisection
    return np.ravel(matrix[row, column])


def _stored_places(matrix: Any) -> tuple[Any, Any]:
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices
