"""A linear system that is a sum over the agents, solved by a Schur complement.

Each agent's part, over its local unknowns l and its coupling unknowns c, is

    K = [ H + diag   J'   ]  =  [ K_ll  K_lc ]        S = Σ (K_cc - K_cl K_ll⁻¹ K_lc)
        [    J      diag  ]     [ K_cl  K_cc ]        S u_c = Σ (b_c - K_cl K_ll⁻¹ b_l)

An agent's part of S is zero outside its own positions, so it travels as indices and values. The root factors S.

For right sides B, the *Gram matrix* B' K⁻¹ B holds the product of each side with each solution. It is the sum of every
agent's `Condensed.gram` and of the root's `CouplingSolution.gram`, so the root has it before any agent has a solution.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.program import Sparse
from pushpull_net.methods.newton.constants import BLOCK_ENTRIES, DENSE_ORDER, MOST_FILL
from pushpull_net.methods.newton.kkt.linalg import Factorisation, from_triplets, is_dense, joined, triplets
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.model.oracle.hessian import Factor, Hessian
from pushpull_net.model.oracle.linear import Matrix, to_dense, to_sparse
from topology_server.common.blocks import Array


class Condensed(NamedTuple):
    """Right sides B with the local unknowns eliminated. Both parts add up over agents."""

    table: Array  # The table is B_c - K_cl K_ll⁻¹ B_l, by position.
    gram: Array  # The local part of the Gram matrix is B_l' K_ll⁻¹ B_l.


class CouplingSolution(NamedTuple):
    coupling: Array  # The coupling unknowns are S⁻¹ table, with a column for each right side.
    gram: Array  # The coupling part of the Gram matrix is table' S⁻¹ table.


class LocalSystem:
    """Right sides and solutions are columns over all of (v, y). `update` adds a factor to the block of y."""

    def __init__(
        self,
        form: StandardForm,
        hessian: Hessian,
        jacobian: Matrix,
        diagonal: Array,
        update: Factor | None = None,
    ) -> None:
        self._form = form
        self._local = form.is_local.nonzero()[0]
        order = len(diagonal)
        suits_dense = order <= 2 * DENSE_ORDER or any(is_dense(factor.matrix) for factor in hessian.factors)
        if suits_dense and len(self._local) <= DENSE_ORDER:
            matrix = _dense_matrix(hessian, jacobian, diagonal)
        else:
            matrix = _sparse_matrix(hessian, jacobian, diagonal)
        if update is not None:
            matrix = _bordered(matrix, update, first=form.variables)

        self._extra = matrix.shape[0] - order  # The extra unknowns are those of `_bordered`, and are local.
        local = np.append(self._local, order + np.arange(self._extra)) if self._extra else self._local
        local_rows = matrix[local]
        self._k_ll = local_rows[:, local]
        self._k_lc = local_rows[:, form.at_positions]
        self._k_cc = matrix[form.at_positions][:, form.at_positions]
        self._factors = Factorisation(self._k_ll)

    def schur_complement(self) -> Sparse:
        """This agent's part: the lower triangle, under the keys i * width + j."""
        form = self._form
        if is_dense(self._k_lc):
            complement = self._k_cc - self._k_lc.T @ self._factors.solve(self._k_lc)
        else:
            complement = self._k_cc - self._sparse_product()
        doubled = complement + complement.T  # which is symmetric in spite of rounding
        if not is_dense(doubled):
            doubled = to_sparse(doubled).sorted_indices()
        rows, columns, values = triplets(doubled)
        is_unknown = form.is_unknown[form.at_positions]
        is_kept = (rows >= columns) & is_unknown[rows] & is_unknown[columns]
        keys = form.positions[rows[is_kept]].astype(np.int64) * form.width + form.positions[columns[is_kept]]
        return Sparse(keys, values[is_kept, None] / 2)

    def condense(self, sides: Array) -> Condensed:
        local = self._local_part(sides)
        solved = self._factors.solve(local)
        return Condensed(table=sides[self._form.at_positions] - self._k_lc.T @ solved, gram=local.T @ solved)

    def back_substitute(self, sides: Array, coupling: Array) -> Array:
        """The whole solution, from its part u_c at this agent's positions: u_l = K_ll⁻¹ (b_l - K_lc u_c)."""
        local = self._factors.solve(self._local_part(sides) - self._k_lc @ coupling)
        solution = np.zeros(sides.shape)
        solution[self._local] = local[: len(self._local)]
        solution[self._form.at_positions] = coupling
        return solution

    def _local_part(self, sides: Array) -> Array:
        local = sides[self._local]
        return np.vstack([local, np.zeros((self._extra, sides.shape[1]))]) if self._extra else local

    def _sparse_product(self) -> Matrix:
        """K_cl K_ll⁻¹ K_lc, with as few solves as the diagonal blocks of K_ll allow.

        A *piece* is the part of one column of K_lc that lies in one block. Pieces in different blocks do not meet in
        K_ll⁻¹, so they share a right side: side k holds the k-th piece of every block.
        """
        from scipy.sparse.csgraph import connected_components

        height, order = self._k_lc.shape
        rows, columns, values = triplets(self._k_lc)
        _, block_of_row = connected_components(self._k_ll != 0, directed=False)
        keys, piece = np.unique(block_of_row.astype(np.int64)[rows] * order + columns, return_inverse=True)
        # These four are by piece. The pieces of a block are numbered from `first` up to `end`.
        block, column = np.divmod(keys, order)
        first = block.searchsorted(block)
        end = block.searchsorted(block, "right")

        side_count = int((end - first).max(initial=0))
        pieces = to_sparse((values, (piece, rows)), (len(keys), height))
        sides = to_sparse((values, (rows, piece - first[piece])), (height, side_count)).tocsc()
        at_a_time = max(1, BLOCK_ENTRIES // max(height, len(keys), 1))
        product = to_sparse((order, order))
        for start in range(0, side_count, at_a_time):
            solved = self._factors.solve(sides[:, start : start + at_a_time].toarray())
            left, side, entries = triplets(pieces @ solved)
            right = first[left] + start + side
            is_piece = right < end[left]  # the rest are 0, unless a breakdown has made them NaN
            places = column[left[is_piece]], column[right[is_piece]]
            product += to_sparse((entries[is_piece], places), (order, order))
        return product


class SchurSystem:
    """The summed Schur complement, at the root. A shared variable that is fixed gets the equation Δv = 0."""

    def __init__(self, form: StandardForm, summed: Sparse | None) -> None:
        assert summed is not None, "the reduce carried no Schur complement"
        order = len(form.positions)
        row_positions, column_positions = np.divmod(summed.keys, form.width)
        rows = form.positions.searchsorted(row_positions)
        columns = form.positions.searchsorted(column_positions)
        values = summed.values[:, 0]
        is_mirrored = rows != columns
        self._is_unknown = form.is_unknown[form.at_positions, None]
        fixed = (~self._is_unknown).nonzero()[0]
        matrix = from_triplets(
            rows=np.concatenate([rows, columns[is_mirrored], fixed]),
            columns=np.concatenate([columns, rows[is_mirrored], fixed]),
            values=np.concatenate([values, values[is_mirrored], np.ones(len(fixed))]),
            shape=(order, order),
        )
        self._factors = Factorisation(matrix)

    def solve(self, summed_table: Array) -> CouplingSolution:
        """For the sum of every agent's `Condensed.table`."""
        table = np.where(self._is_unknown, summed_table, 0.0)
        coupling = self._factors.solve(table)
        return CouplingSolution(coupling, gram=table.T @ coupling)


def _dense_matrix(hessian: Hessian, jacobian: Matrix, diagonal: Array) -> Array:
    n = jacobian.shape[1]
    matrix = np.diag(diagonal)
    matrix[:n, :n] += hessian.dense()
    matrix[n:, :n] = to_dense(jacobian)
    matrix[:n, n:] = matrix[n:, :n].T
    return matrix


def _sparse_matrix(hessian: Hessian, jacobian: Matrix, diagonal: Array) -> Matrix:
    m, n = jacobian.shape
    order = len(diagonal)
    rows, columns, values = triplets(jacobian)
    parts = [
        (np.arange(order), np.arange(order), diagonal + np.append(hessian.diagonal_part, np.zeros(m))),
        (n + rows, columns, values),
        (columns, n + rows, values),
    ]
    unformed = []
    for factor in hessian.factors:
        if _has_little_fill(factor.matrix):
            parts.append(triplets(factor.matrix.T @ (factor.matrix * factor.weights[:, None])))
        else:
            unformed.append(factor)
    all_rows, all_columns, all_values = map(np.concatenate, zip(*parts, strict=True))
    matrix = to_sparse((all_values, (all_rows, all_columns)), (order, order))
    for factor in unformed:
        matrix = _bordered(matrix, factor, first=0)
    return matrix


def _has_little_fill(A: Matrix) -> bool:
    """Whether A' diag(w) A has at most MOST_FILL times the non-zeros of A.

    It has no more than the sum of the squares of the rows' counts, and no more than the square of the columns in use.
    """
    height, width = A.shape
    counts = (A != 0) @ np.ones(width)
    columns_in_use = np.count_nonzero(np.ones(height) @ (A != 0))
    return bool(min(counts @ counts, columns_in_use**2) <= MOST_FILL * counts.sum())


def _bordered(matrix: Matrix, factor: Factor, first: int) -> Matrix:
    """Adds A' diag(w) A from unknown `first` on, with no fill: each row of √|w| A u becomes a new unknown.

    [ matrix     (√|w| A)' ]
    [ √|w| A     -sign(w)  ]
    """
    A, weights = factor
    count = len(weights)
    order = matrix.shape[0]
    rows, columns, values = triplets(A)
    border = from_triplets(rows, first + columns, values * np.sqrt(np.abs(weights))[rows], (count, order))
    signs = np.where(weights < 0, 1.0, -1.0)
    corner = from_triplets(np.arange(count), np.arange(count), signs, (count, count))
    return joined([joined([matrix, border.T], axis=1), joined([border, corner], axis=1)])
