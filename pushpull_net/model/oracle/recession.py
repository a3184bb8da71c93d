"""A bound on the recession function of a smooth map: how fast each row changes far out along a direction d.

It is stated with linear rows. A kernel that has asymptotes gets a variable u for each entry of its value, which is at
least the slope of each of them. Any other kernel must not rise along d, and no argument may leave its domain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix, stacked_rows, to_sparse
from topology_server.common.blocks import Array


class Recession(NamedTuple):
    """The rows change at the rate linear @ d + u @ asymptotic at most, provided that

    zero @ d == 0,     nonnegative @ d >= 0,     slopes @ d <= u[entry].
    """

    linear: Matrix
    zero: Matrix
    nonnegative: Matrix
    falling: Matrix  # falling[k, r] > 0 if the map's row r falls without limit where nonnegative[k] @ d > 0.
    asymptotic: Matrix
    slopes: Matrix
    entry: Indices


def recession(linear: Matrix, groups: Sequence[tuple[Matrix, Kernel, Matrix]], is_kept: Mask) -> Recession:
    """The bound for the map v -> linear @ v + Σ W φ(A v + b), with a group (W, φ, A) for each term of the sum.

    A row that is not kept counts as 0, and of its functions only the domains remain.
    """
    rows, size = linear.shape
    zero: list[Matrix] = []
    nonnegative: list[Matrix] = []
    falling: list[Matrix] = []
    asymptotic: list[Matrix] = []
    slopes: list[Matrix] = []
    entry = [np.zeros(0, np.intp)]
    for weights, kernel, arguments in groups:
        W = _scaled(weights, is_kept)
        A = kernel.recession_basis(arguments)

        # An argument whose value no kept row uses may move either way, within its domain.
        is_unused = (np.ones(rows) @ abs(W) == 0) & kernel.elementwise
        may_rise = is_unused | kernel.may_rise
        may_fall = (is_unused | kernel.may_fall) & (not kernel.needs_positive)

        # A d == 0 where it may do neither, A d >= 0 where it may only rise, and -A d >= 0 where it may only fall.
        one_way = np.flatnonzero(may_rise != may_fall)
        zero.append(A[np.flatnonzero(~may_rise & ~may_fall)])
        nonnegative.append(_scaled(A[one_way], np.where(may_rise[one_way], 1.0, -1.0)))

        # A concave function that may rise, such as log t, grows without limit, and its weight is negative.
        is_concave = kernel.curvature < 0
        falling.append(abs(W[:, one_way]).T * (1.0 if is_concave else 0.0))

        # Each entry of the value that has asymptotes gets the next u, with slope * (A d)[argument] <= u.
        if (asymptotes := kernel.asymptotes()) is not None:
            first_u = sum(part.shape[0] for part in asymptotic)
            entries, which = np.unique(asymptotes.entry, return_inverse=True)
            entry.append(first_u + which)
            asymptotic.append(W[:, entries].T)
            slopes.append(_scaled(A[asymptotes.argument], asymptotes.slope))
    return Recession(
        linear=_scaled(linear, is_kept),
        zero=stacked_rows(zero, size),
        nonnegative=stacked_rows(nonnegative, size),
        falling=stacked_rows(falling, rows),
        asymptotic=stacked_rows(asymptotic, rows),
        slopes=stacked_rows(slopes, size),
        entry=np.concatenate(entry),
    )


def _scaled(matrix: Matrix, by_row: Array | Mask) -> Matrix:
    scaled = matrix * by_row[:, None]
    return scaled if isinstance(scaled, np.ndarray) else to_sparse(scaled)
