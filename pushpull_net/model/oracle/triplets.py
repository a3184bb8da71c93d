"""The coefficients of an array of linear forms, as (row, column, weight) in order of row.

The compiler's `Linear` and the CVXPY bridge's `Form` both stand on this. Every sum here drops what is only rounding.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pushpull_net.model.oracle.rounding import entries_of, longest_row, without_rounding
from topology_server.common.blocks import Array

_Places = NDArray[Any]  # whole numbers of any width

SMALL = 2**16  # A matrix with at most this many entries is faster dense, and needs no scipy.
_DENSE_FILL = 4  # A larger matrix is faster dense too, if at least one entry in this many is not 0.
_HALF_BITS = 32  # Two indices share one 64-bit integer, with this many bits for each.


class Triplets(NamedTuple):
    row: _Places
    column: _Places
    weight: Array
    # The condition number Σ |term| / |weight| of the last sum that made each weight, or None where none cancelled.
    # A weight such as 1 - 0.999 is known only to the rounding of 1, which the next sum must allow for. It looks
    # no further back, since a bound that is carried through a long recursion grows until it hides everything.
    condition: Array | None = None

    def picked(self, which: Any) -> "Triplets":
        """The triplets that a mask or a list of positions picks."""
        condition = None if self.condition is None else self.condition[which]
        return Triplets(self.row[which], self.column[which], self.weight[which], condition)

    def moved(self, row: _Places) -> "Triplets":
        return Triplets(row, self.column, self.weight, self.condition)

    def sizes(self) -> Array:
        """What each weight's rounding is in proportion to."""
        return abs(self.weight) if self.condition is None else abs(self.weight) * self.condition


class Runs(NamedTuple):
    """Where the triplets of some rows lie."""

    first: _Places
    length: _Places

    @classmethod
    def of(cls, row: _Places, wanted: _Places) -> "Runs":
        first = row.searchsorted(wanted)
        return cls(first, row.searchsorted(wanted, "right") - first)

    @property
    def total(self) -> int:
        return int(self.length.sum(dtype=np.int64))


def pack_pairs(first: _Places, second: _Places) -> _Places:
    """first * 2³² + second, so that pairs of indices sort and compare as single numbers. `first` has 64 bits."""
    return first << _HALF_BITS | second


def unpack_pairs(packed: _Places) -> tuple[_Places, _Places]:
    return packed >> _HALF_BITS, packed & (2**_HALF_BITS - 1)


def take(triplets: Triplets, runs: Runs) -> Triplets:
    """Run k becomes row k."""
    row = np.arange(len(runs.length)).repeat(runs.length)
    # Run k begins at starts[k] in the result, so triplet n of the result is triplet first[k] + n - starts[k].
    starts = runs.length.cumsum() - runs.length
    source = (runs.first - starts)[row] + np.arange(len(row))
    return triplets.picked(source).moved(row)


def stack(pieces: Sequence[Triplets], offsets: Sequence[int] | None = None) -> Triplets:
    """End to end, with an offset added to each piece's rows. Without offsets, `merge` must follow."""
    rows = [piece.row for piece in pieces]
    if offsets is not None:
        rows = [row + offset for row, offset in zip(rows, offsets, strict=True)]
    condition = None
    if any(piece.condition is not None for piece in pieces):
        condition = np.concatenate(
            [np.ones(len(piece.row)) if piece.condition is None else piece.condition for piece in pieces]
        )
    column = np.concatenate([piece.column for piece in pieces])
    weight = np.concatenate([piece.weight for piece in pieces])
    return Triplets(np.concatenate(rows), column, weight, condition)


def merge(triplets: Triplets) -> Triplets:
    """In order of row and then column, with repeats added up, and without zeros."""
    if len(triplets.row) > 1:
        key = _sort_key(triplets)
        if np.count_nonzero(key[1:] <= key[:-1]):
            order = key.argsort(kind="stable")
            key = key[order]
            triplets = _repeats_added(triplets.picked(order), key[1:] != key[:-1])
    is_kept = triplets.weight != 0
    return triplets if np.count_nonzero(is_kept) == len(is_kept) else triplets.picked(is_kept)


def cumsum(triplets: Triplets, length: int) -> Triplets:
    """The running sums along each stretch of `length` rows, written out."""
    # A triplet is copied into its own row and each later row of its stretch, `later` = 0, 1, ... rows on.
    repeats = length - triplets.row % length
    source = np.arange(len(repeats)).repeat(repeats)
    first_copy = repeats.cumsum() - repeats
    later = np.arange(len(source)) - first_copy[source]
    copies = triplets.picked(source)
    return merge(copies.moved(copies.row + later))


def mapped(triplets: Triplets, matrix: Any) -> Triplets:
    """M X, for a dense or CSR matrix M and the triplets' matrix X. The terms of its sums are never stored.

    Their sizes, which say what is only rounding, come from a second product, |M| |X|.
    """
    columns, position = np.unique(triplets.column, return_inverse=True)
    shape = (matrix.shape[1], len(columns))

    def times(left: Any, weights: Array) -> Any:
        if isinstance(left, np.ndarray) and is_better_dense(shape, len(weights)):
            right = np.zeros(shape)
            right[triplets.row, position] = weights
            return left @ right
        from scipy.sparse import csr_array

        return left @ csr_array((weights, (triplets.row, position)), shape=shape)

    sums = times(matrix, triplets.weight)
    row, place = sums.nonzero()
    magnitudes = abs(matrix)
    own_sizes = sizes = entries_of(times(magnitudes, abs(triplets.weight)), row, place)
    if triplets.condition is not None:
        sizes = entries_of(times(magnitudes, triplets.sizes()), row, place)
    count = np.minimum(np.bincount(position)[place], longest_row(matrix))
    weight = without_rounding(entries_of(sums, row, place), sizes, count)
    return merge(Triplets(row.astype(np.intp), columns[place], weight, _condition(weight, own_sizes)))


def is_better_dense(shape: tuple[int, int], non_zeros: int) -> bool:
    return shape[0] * shape[1] <= max(SMALL, _DENSE_FILL * non_zeros)


def _sort_key(triplets: Triplets) -> _Places:
    column = triplets.column
    if column.max() >= 2**_HALF_BITS:  # The bridge's columns are pairs already.
        column = np.unique(column, return_inverse=True)[1]
    return pack_pairs(triplets.row.astype(np.int64), column)


def _repeats_added(ordered: Triplets, differs_from_next: Any) -> Triplets:
    if np.count_nonzero(differs_from_next) == len(differs_from_next):
        return ordered
    ends = np.concatenate(([0], differs_from_next.nonzero()[0] + 1, [len(ordered.row)]))
    starts = ends[:-1]
    count = ends[1:] - ends[:-1]
    own_sizes = sizes = np.add.reduceat(abs(ordered.weight), starts)
    if ordered.condition is not None:
        sizes = np.add.reduceat(ordered.sizes(), starts)
    sums = np.add.reduceat(ordered.weight, starts)
    is_alone = count == 1
    weight = np.where(is_alone, sums, without_rounding(sums, sizes, count))
    condition = _condition(weight, np.where(is_alone, sizes, own_sizes))
    return Triplets(ordered.row[starts], ordered.column[starts], weight, condition)


def _condition(sums: Array, sizes: Array) -> Array | None:
    """Σ |term| / |sum| where terms have cancelled, and 1 elsewhere. It is None if none have."""
    has_cancelled = (sizes > abs(sums)) & (sums != 0) & np.isfinite(sizes)
    if not np.count_nonzero(has_cancelled):
        return None
    return np.divide(sizes, abs(sums), out=np.ones(len(sums)), where=has_cancelled)
