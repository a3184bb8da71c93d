"""The elimination of one block of unknowns l, next to some others c. A multifrontal method calls this a *front*:

    [ K_ll  K_lc ] [ u_l ]  =  [ b_l ]        (K_cc - K_cl K_ll⁻¹ K_lc) u_c = b_c - K_cl K_ll⁻¹ b_l
    [ K_cl  K_cc ] [ u_c ]     [ b_c ]        u_l = K_ll⁻¹ (b_l - K_lc u_c)

There are two ways, and they do not mix. `LuFront` makes each solve with K_ll accurate, which needs K_ll as it was
stated. Once other pivots have been eliminated, K_ll may be too ill-conditioned for that, and each solve would err in
a way of its own. `LdlFront` takes everything from one symmetric factorisation, so all its errors amount to one small
change in K.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.constants import BLOCK_ENTRIES, LAPACK_BLOCK
from pushpull_net.methods.newton.linear.factorisation import Factorisation, unit_diagonal_scale
from pushpull_net.methods.newton.linear.matrices import is_dense
from pushpull_net.model.oracle.linear import Indices, Matrix
from topology_server.common.blocks import Array


class Condensed(NamedTuple):
    """Right sides B with some unknowns l eliminated."""

    table: Array  # The table is B_c - K_cl K_ll⁻¹ B_l.
    gram: Array  # This part of the Gram matrix B' K⁻¹ B is B_l' K_ll⁻¹ B_l.
    inner: Array  # The inner sides are what the back-substitution starts from. They are linear in B.


class LuFront:
    def __init__(self, k_ll: Matrix, k_lc: Matrix) -> None:
        self._k_lc = k_lc
        self._factors = Factorisation(k_ll)

    def update(self) -> Array:
        """K_cl K_ll⁻¹ K_lc, made symmetric in spite of rounding."""
        product = self._product()
        return (product + product.T) / 2

    def _product(self) -> Array:
        if is_dense(self._k_lc):
            return self._k_lc.T @ self._factors.solve(self._k_lc)
        height, width = self._k_lc.shape
        at_a_time = max(1, BLOCK_ENTRIES // height)
        blocks = (self._k_lc[:, first : first + at_a_time].toarray() for first in range(0, width, at_a_time))
        return np.hstack([self._k_lc.T @ self._factors.solve(block) for block in blocks])

    def condense(self, b_l: Array, b_c: Array) -> Condensed:
        solved = self._factors.solve(b_l)
        return Condensed(table=b_c - self._k_lc.T @ solved, gram=b_l.T @ solved, inner=b_l)

    def back_substitute(self, b_l: Array, u_c: Array) -> Array:
        return self._factors.solve(b_l - self._k_lc @ u_c)


class LdlFront:
    """With K_ll = L D L' and B = L⁻¹ K_lc, the update is B' D⁻¹ B. A K_ll that is diagonal may be given as a vector."""

    def __init__(self, k_ll: Array, k_lc: Array) -> None:
        self._factors = DiagonalLdl(k_ll) if k_ll.ndim == 1 else BunchKaufman(k_ll)
        self._border = self._factors.forward(k_lc)
        self._divided_border = self._factors.divided(self._border)

    def update(self) -> Array:
        return self._border.T @ self._divided_border

    def condense(self, b_l: Array, b_c: Array) -> Condensed:
        y = self._factors.forward(b_l)
        z = self._factors.divided(y)
        return Condensed(table=b_c - self._divided_border.T @ y, gram=y.T @ z, inner=z)

    def back_substitute(self, z: Array, u_c: Array) -> Array:
        return self._factors.backward(z - self._divided_border @ u_c)


class DiagonalLdl:
    """L = I."""

    def __init__(self, diagonal: Array) -> None:
        self._inverse = 1 / diagonal[:, None]

    def forward(self, x: Array) -> Array:
        return x

    def divided(self, x: Array) -> Array:
        return self._inverse * x

    def backward(self, x: Array) -> Array:
        return x


class BunchKaufman:
    """L D L' by LAPACK, where D has blocks of order 1 and 2. Here L includes a scaling and a permutation."""

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg import lapack

        self._solve_triangular = lapack.dtrtrs
        scale = unit_diagonal_scale(matrix.diagonal())
        scaled = matrix * (scale * scale.T)
        # The transpose is the same matrix, stored by column as LAPACK has it, so nothing is copied.
        factored, swaps, _ = lapack.dsytrf(scaled.T, lower=1, lwork=LAPACK_BLOCK * len(matrix), overwrite_a=1)
        self._lower, below_diagonal, _ = lapack.dsyconv(factored, swaps, lower=1, overwrite_a=1)
        self._order, self._partner = _permutation(swaps.tolist())
        self._scale = scale[self._order]

        # The inverse of a block [a b; b c] is [c -b; -b a] / (a c - b²). For a block of order 1, take b = 0 and c = 1.
        is_paired = self._partner != np.arange(len(matrix))
        a = self._lower.diagonal()
        b = below_diagonal[np.minimum(self._partner, np.arange(len(matrix)))] * is_paired
        c = np.where(is_paired, a[self._partner], 1.0)
        determinant = a * c - b * b
        self._own = (c / determinant)[:, None]
        self._of_partner = (-b / determinant)[:, None]

    def forward(self, x: Array) -> Array:
        """L⁻¹ x"""
        return self._solve_triangular(
            self._lower, self._scale * x.take(self._order, axis=0), lower=1, unitdiag=1
        )[0]

    def divided(self, x: Array) -> Array:
        """D⁻¹ x"""
        return self._own * x + self._of_partner * x.take(self._partner, axis=0)

    def backward(self, x: Array) -> Array:
        """L⁻ᵀ x"""
        solution = np.empty(x.shape)
        solution[self._order] = (
            self._scale * self._solve_triangular(self._lower, x, lower=1, trans=1, unitdiag=1)[0]
        )
        return solution


def _permutation(swaps: list[int]) -> tuple[Indices, Indices]:
    """The rows in the order of their pivots, and for each pivot the other one of its block, or itself.

    LAPACK counts from 1. It gives the row that a pivot of order 1 was swapped with. For a block of order 2 it gives,
    twice and negated, the row that the second pivot was swapped with.
    """
    order = list(range(len(swaps)))
    partner = order.copy()
    k = 0
    while k < len(swaps):
        if swaps[k] < 0:
            partner[k] = k + 1
            partner[k + 1] = k
            k += 1
        other = abs(swaps[k]) - 1
        order[k], order[other] = order[other], order[k]
        k += 1
    return np.array(order), np.array(partner)
