"""One agent's part K of the linear system of schur.py, with its local unknowns eliminated.

What follows from the pattern of K is a *plan*, which is made once for a form. The *system* has the factors of one step.
"""

from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from pushpull_net.methods.base.program import Sparse
from pushpull_net.methods.newton.constants import DENSE_ORDER
from pushpull_net.methods.newton.kkt.assembly import stated_form
from pushpull_net.methods.newton.kkt.collectives import entry_keys, retained_keys
from pushpull_net.methods.newton.kkt.entries import Entries, KktMatrix, dense_matrix, dense_pattern
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.linear.fronts import Condensed, LuFront
from pushpull_net.methods.newton.linear.ldl import factored
from pushpull_net.methods.newton.linear.ordering import Priority, Role
from pushpull_net.methods.newton.linear.symbolic import Symbolic
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Indices, Mask
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


class LocalSystem(Protocol):
    """An agent's K, factored. Right sides and solutions are columns over all of (v, y)."""

    def schur_complement(self) -> Sparse:
        """This agent's part of the lower triangle of S."""

    def condense(self, sides: Array) -> Condensed:
        """The table has a line for each position, and then for each retained unknown. It adds up over agents."""

    def back_substitute(self, inner: Array, coupling: Array) -> Array:
        """The whole solution, from a combination of the columns of `Condensed.inner`, and the same of u_c."""


def local_system(form: StandardForm, matrix: KktMatrix) -> LocalSystem:
    """The factors of K. Its pattern is analysed only the first time."""
    plans = _plans.setdefault(form, {})
    # The scaling's system has no Hessian, and a Python term may give a diagonal at one point and a matrix at the next.
    kinds = tuple(factor.support is None for factor in matrix.hessian.factors)
    if kinds not in plans:
        plans[kinds] = (DensePlan if is_small(form) else SparsePlan)(form, matrix.hessian)
    plan = plans[kinds]
    if isinstance(plan, DensePlan):
        return DenseSystem(form, plan, matrix)
    return SparseSystem(form, plan, matrix)


def schur_keys(problem: Problem) -> Indices:
    """The keys of the entries that this agent adds to S in a step. They are found with no factorisation."""
    form = stated_form(problem)
    with np.errstate(all="ignore"):  # Only the pattern is wanted, and the start may be outside a domain.
        hessian = form.derivatives(problem.start, np.ones(form.rows)).hessian
    return (DensePlan if is_small(form) else SparsePlan)(form, hessian).entry_keys


def is_small(form: StandardForm) -> bool:
    """Whether K is best kept dense. Such an agent never loads SciPy for it."""
    is_short = form.variables + form.rows <= 2 * DENSE_ORDER and form.is_local.sum() <= DENSE_ORDER
    return bool(is_short) and form.retainable is None


# A small system is one dense front.


class DensePlan:
    def __init__(self, form: StandardForm, hessian: Hessian) -> None:
        pattern = dense_pattern(form, hessian)
        self.own_local = form.is_local.nonzero()[0]
        extra = np.arange(len(form.is_local), len(pattern))
        self.local = np.append(self.own_local, extra)
        coupling = form.at_positions
        k_lc = pattern[self.local][:, coupling].astype(np.float32)
        inverse = _closure(pattern[self.local][:, self.local])
        is_entry = pattern[coupling][:, coupling] | (k_lc.T @ inverse @ k_lc > 0)
        is_unknown = form.is_unknown[coupling]
        rows, columns = is_entry.nonzero()
        is_sent = (rows >= columns) & is_unknown[rows] & is_unknown[columns]
        self.rows = rows[is_sent]
        self.columns = columns[is_sent]
        self.entry_keys = entry_keys(form.positions, self.rows, self.columns)


def _closure(pattern: Mask) -> Mask:
    """The pattern of the inverse: whether a path joins two unknowns. Each squaring doubles the longest path."""
    while True:
        ones = pattern.astype(np.float32)  # BLAS multiplies these, and not booleans.
        longer = ones @ ones > 0
        if np.array_equal(longer, pattern):
            return pattern
        pattern = longer


class DenseSystem:
    def __init__(self, form: StandardForm, plan: DensePlan, matrix: KktMatrix) -> None:
        self._plan = plan
        self._coupling = form.at_positions
        self._order = form.variables + form.rows
        dense = dense_matrix(form, matrix)
        local_rows = dense[plan.local]
        self._front = LuFront(local_rows[:, plan.local], local_rows[:, self._coupling])
        self._k_cc = dense[self._coupling][:, self._coupling]

    def schur_complement(self) -> Sparse:
        complement = self._k_cc - self._front.update()
        return Sparse(self._plan.entry_keys, complement[self._plan.rows, self._plan.columns, None])

    def condense(self, sides: Array) -> Condensed:
        local = _padded(sides[self._plan.own_local], len(self._plan.local))
        return self._front.condense(local, sides[self._coupling])

    def back_substitute(self, inner: Array, coupling: Array) -> Array:
        own_local = self._plan.own_local
        solution = np.zeros((self._order, inner.shape[1]))
        solution[own_local] = self._front.back_substitute(inner, coupling)[: len(own_local)]
        solution[self._coupling] = coupling
        return solution


# Any other has a partial LDL' factorisation.


class SparsePlan:
    def __init__(self, form: StandardForm, hessian: Hessian) -> None:
        self.entries = entries = Entries(form, hessian)
        extra = entries.order - len(form.is_unknown)
        is_unknown = np.append(form.is_unknown, np.ones(extra, bool))
        roles = np.where(is_unknown, Role.INNER, Role.ABSENT)
        if form.retainable is not None:
            roles[form.retainable[form.is_movable[form.retainable]]] = Role.RETAINABLE
        roles[form.at_positions] = Role.OUTER

        priorities = _priorities(form, entries.order)
        self.symbolic = symbolic = form.analyses.of(
            Symbolic, entries.rows, entries.columns, roles, priorities
        )

        keys = np.append(form.positions, retained_keys(form, len(symbolic.retained)))
        rows = symbolic.complement_rows
        columns = symbolic.complement_columns
        self.is_sent = is_unknown[symbolic.outer[rows]] & is_unknown[symbolic.outer[columns]]
        self.entry_keys = entry_keys(keys, rows[self.is_sent], columns[self.is_sent])


def _priorities(form: StandardForm, order: int) -> Indices:
    """A tiny pivot adds huge terms to its neighbours, and so leaves large residuals in their equations.

    The certificates are strictest about the variables' equations. So a row, whose pivot is tiny if it is active, comes
    after its variables. The same goes for a cone's b, which is the normal of an active cone. The cone's rows and its a
    come before its variables, and give them curvature. A variable with no bound may have none, and so is frail.
    """
    is_frail = np.isinf(form.lower) & np.isinf(form.upper)
    if form.has_cost and form.is_quadratic:  # Then the curvature is the same at every point.
        is_frail &= form.derivatives(np.zeros(form.variables), np.zeros(form.rows)).hessian.diagonal_part == 0
    rows = slice(form.variables, form.variables + form.rows)
    cones = form.cones.count if form.cones else 0
    priorities = np.full(order, Priority.STURDY)
    priorities[: form.variables][is_frail] = Priority.FRAIL
    priorities[rows][form.is_inequality] = Priority.LATE
    priorities[rows][form.is_equality] = Priority.FRAIL_AND_LATE
    priorities[rows][form.cone_rows] = Priority.FIRST
    priorities[rows.stop : rows.stop + cones] = Priority.SECOND
    priorities[rows.stop + cones : rows.stop + 2 * cones] = Priority.FRAIL_AND_LATE
    return priorities


class SparseSystem:
    def __init__(self, form: StandardForm, plan: SparsePlan, matrix: KktMatrix) -> None:
        self._plan = plan
        self._order = form.variables + form.rows
        self._factors = factored(plan.symbolic, plan.entries.values(matrix))

    def schur_complement(self) -> Sparse:
        return Sparse(self._plan.entry_keys, self._factors.complement()[self._plan.is_sent][:, None])

    def condense(self, sides: Array) -> Condensed:
        return self._factors.condense(_padded(sides, self._plan.entries.order))

    def back_substitute(self, inner: Array, coupling: Array) -> Array:
        return self._factors.back_substitute(inner, coupling)[: self._order]


# For each form, the plans by the kinds of the Hessian's factors.
_plans: WeakKeyDictionary[StandardForm, dict[tuple[bool, ...], DensePlan | SparsePlan]] = WeakKeyDictionary()


def _padded(sides: Array, height: int) -> Array:
    """With zeros for the extra unknowns."""
    if len(sides) == height:
        return sides
    return np.vstack([sides, np.zeros((height - len(sides), sides.shape[1]))])
