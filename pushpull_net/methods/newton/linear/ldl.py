"""A partial LDL' factorisation of a sparse symmetric quasi-definite matrix. symbolic.py has its order and its storage.

A level's pivots have no entry among them, so their block is a diagonal D. With B for the entries below it,

    [ D  B' ]  =  [ I  0 ] [ D  0          ] [ I  L' ]        L = B D⁻¹,
    [ B  C  ]     [ L  I ] [ 0  C - L B'   ] [ 0  I  ]

and the next level works on C - L B'. The fronts come after the last level, and leave the Schur complement.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.constants import LEVELS_ERROR, PIVOT_FLOOR
from pushpull_net.methods.newton.linear.fronts import Condensed, LdlFront, LuFront
from pushpull_net.methods.newton.linear.matrices import is_dense, with_values
from pushpull_net.methods.newton.linear.symbolic import FrontPlan, Symbolic
from pushpull_net.model.oracle.linear import Matrix
from topology_server.common.blocks import Array


class LevelFactor(NamedTuple):
    pivots: slice
    lower: Matrix  # This is L.
    upper: Matrix  # This is L'.


class PartialLdl:
    """The `values` are those of the entries that were analysed. Right sides and solutions have a row for each unknown.

    In a quasi-definite matrix every pivot has the sign of its diagonal entry. But a pivot is a sum, which may cancel
    in floating point. So each gets that sign back, and has PIVOT_FLOOR * (its terms) added to its size.
    """

    def __init__(self, symbolic: Symbolic, values: Array) -> None:
        self._symbolic = symbolic
        stored = np.bincount(symbolic.slots, values, symbolic.slot_count + 1).astype(float, copy=False)
        diagonal = stored[: len(symbolic.order)]
        sign = np.copysign(1.0, diagonal)
        terms = np.abs(diagonal)

        def keep_from_zero(places: slice) -> None:
            diagonal[places] = sign[places] * (np.abs(diagonal[places]) + PIVOT_FLOOR * terms[places])

        self._levels = []
        for level in symbolic.levels:
            keep_from_zero(level.pivots)
            B = stored[level.entries]
            L = B / diagonal.take(level.column)
            on_diagonal = L * B
            np.subtract.at(diagonal, level.row, on_diagonal)
            np.add.at(terms, level.row, np.abs(on_diagonal))
            np.subtract.at(stored, level.target, L.take(level.later) * B.take(level.earlier))
            self._levels.append(
                LevelFactor(level.pivots, with_values(level.lower, L), with_values(level.upper, L))
            )
        self._pivot_count = self._levels[-1].pivots.stop if self._levels else 0
        self._inverse_pivots = 1 / diagonal[: self._pivot_count, None]

        if self._levels:
            keep_from_zero(slice(self._pivot_count, symbolic.inner))
        self._fronts = [_front(plan, stored) for plan in symbolic.fronts]
        self._outer_entries = stored[symbolic.outer_slots]
        self._terms = terms

    def rounding_error(self) -> float:
        """An estimate of the solutions' relative error, by Hutchinson's method with one vector z of random signs.

        Rounding changes K by about E = PIVOT_FLOOR diag(the pivots' terms), and the estimate is |z' √E K_ll⁻¹ √E z|.
        """
        probe = np.sqrt(PIVOT_FLOOR * self._terms) * self._symbolic.random_signs
        return abs(self._forward(probe[:, None]).gram.item())

    def complement(self) -> Array:
        """The Schur complement's entries, at `Symbolic.complement_rows` and `complement_columns`."""
        symbolic = self._symbolic
        complement = np.zeros(len(symbolic.complement_rows))
        complement[symbolic.outer_targets] = self._outer_entries
        for front, plan, targets in zip(self._fronts, symbolic.fronts, symbolic.front_targets, strict=True):
            if len(targets):
                np.subtract.at(complement, targets, front.update().take(plan.sources))
        return complement

    def condense(self, sides: Array) -> Condensed:
        """The forward sweep. Its table has a row for each of `Symbolic.outer`."""
        return self._forward(sides.take(self._symbolic.order, axis=0))

    def _forward(self, x: Array) -> Condensed:
        """It overwrites the sides, whose rows are by place."""
        symbolic = self._symbolic
        for level in self._levels:
            x[level.pivots.stop :] -= level.lower @ x[level.pivots]
        at_pivots = x[: self._pivot_count]
        gram = at_pivots.T @ (self._inverse_pivots * at_pivots)
        table = x[symbolic.inner :]
        for front, plan in zip(self._fronts, symbolic.fronts, strict=True):
            condensed = front.condense(x[plan.places], table[plan.near])
            table[plan.near] = condensed.table
            x[plan.places] = condensed.inner
            gram += condensed.gram
        return Condensed(table, gram, inner=x[: symbolic.inner])

    def back_substitute(self, inner: Array, outer: Array) -> Array:
        """The backward sweep: the whole solution, from `Condensed.inner` and the solution's outer part."""
        symbolic = self._symbolic
        absent = np.zeros((1, outer.shape[1]))  # Every absent unknown has the place -1.
        x = np.concatenate([inner, outer, absent])
        for front, plan in zip(self._fronts, symbolic.fronts, strict=True):
            x[plan.places] = front.back_substitute(x[plan.places], outer[plan.near])
        x[: self._pivot_count] *= self._inverse_pivots
        for level in reversed(self._levels):
            x[level.pivots] -= level.upper @ x[level.pivots.stop : -1]
        return x.take(symbolic.place, axis=0)

    def solve(self, sides: Array) -> Array:
        """For a matrix that has no outer unknown."""
        condensed = self.condense(sides)
        return self.back_substitute(condensed.inner, condensed.table)


def factored(symbolic: Symbolic, values: Array) -> PartialLdl:
    """With levels if they are accurate enough, and otherwise with pivoting, which is several times as slow.

    Levels square the condition number of a chain of equalities, which is too much for a long chain of integrators. They
    do not reach along a chain whose unknowns are retained.
    """
    factors = PartialLdl(symbolic, values)
    if symbolic.levels and not len(symbolic.retained) and factors.rounding_error() > LEVELS_ERROR:
        return PartialLdl(symbolic.with_pivoting, values)
    return factors


def _front(plan: FrontPlan, stored: Array) -> LdlFront | LuFront:
    k_ll = stored[plan.places] if plan.k_ll is None else plan.k_ll.filled(stored)
    k_lc = plan.k_lc.filled(stored)
    return LdlFront(k_ll, k_lc) if is_dense(k_ll) else LuFront(k_ll, k_lc)
