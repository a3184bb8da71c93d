"""The natural size of each variable, of each row and of the cost. These are what remove the units.

Curtis and Reid's scaling makes every datum as near to 1 as can be, by least squares in the logarithms. With the
logarithms ξ, ρ and γ of the scales of the variables, the rows and the cost, the equations are

    ξ_j - ρ_i = -log |J_ij|     ξ_j - γ = -log |∇f_j|     2 ξ_j - γ = -log H_jj
    ρ_i = log |g_i|             ξ_j = log width_j

A change of units moves the solution exactly. With x = (ξ, ρ), the normal equations are

    N x - c γ = b,     -c . x + d γ = e.

N has the sparsity of the KKT system, so a Schur complement gives N⁻¹ b and N⁻¹ c in one reduce. Then

    γ = (e + c . N⁻¹ b) / (d - c . N⁻¹ c),     x = N⁻¹ b + γ N⁻¹ c.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import HUGE
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.constants import ANCHOR, INSET, ROUNDED_ZERO, WIDEST_SCALE
from pushpull_net.methods.newton.kkt.collectives import (
    SumUnits,
    broadcast,
    coupled_table,
    reduce,
    reduce_rows,
)
from pushpull_net.methods.newton.kkt.entries import KktMatrix
from pushpull_net.methods.newton.kkt.local_system import LocalSystem, local_system
from pushpull_net.methods.newton.kkt.schur import SchurSystem
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.linear.matrices import from_triplets, triplets
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from topology_server.common.blocks import Array


class Scales(NamedTuple):
    """All are positive. A function's is |gradient| . (the variables' scales), with |value| too for a row."""

    variables: Array
    rows: Array
    cost: float


class CostScaleSums(NamedTuple):
    """What γ is found from. An agent's products cover only its local unknowns, and the root adds the rest."""

    c_dot_b: float  # The product is c . N⁻¹ b.
    c_dot_c: float  # The product is c . N⁻¹ c.
    e: float
    d: float


class ScaleTable(NamedTuple):
    """What the root broadcasts, for each coupling unknown."""

    log_scale: Array
    start: Array  # The start is the root's v, so that all agents begin from the same shared variables.

    def pack(self) -> Array:
        return np.column_stack(self)

    @classmethod
    def unpack(cls, table: Array) -> "ScaleTable":
        return cls(*table.T)


class NormalEquations:
    """One agent's part of N, b, c, d and e. It begins with the anchor, and each method adds some equations."""

    def __init__(self, form: StandardForm, jacobian: Matrix) -> None:
        """Also adds ξ_j - ρ_i = -log |J_ij|. Those alone give N entries off its diagonal."""
        self._form = form
        self._diagonal = np.where(form.is_owned, ANCHOR, 0.0)
        self.b = np.zeros(len(self._diagonal))
        self.c = np.zeros(len(self._diagonal))
        self.d = 0.0
        self.e = 0.0
        rows, variables, entries = triplets(jacobian)
        is_kept = _is_usable(entries) & form.is_movable[variables]
        rows, variables = rows[is_kept], variables[is_kept]
        logarithms = np.log(np.abs(entries[is_kept]))
        self.add_targets(variables, -logarithms)
        self.add_targets(form.variables + rows, logarithms)
        self._off_diagonal = from_triplets(rows, variables, -np.ones(len(rows)), (form.rows, form.variables))

    def add_targets(self, at: Indices, logarithms: Array) -> None:
        """Adds x[at] = logarithms."""
        self._diagonal += np.bincount(at, minlength=len(self.b))
        self.b += np.bincount(at, logarithms, len(self.b))

    def add_cost(self, order: int, derivative: Array) -> None:
        """Adds order ξ_j - γ = -log |derivative_j|, for the cost's first or second derivatives."""
        usable = (_is_usable(derivative) & self._form.is_movable).nonzero()[0]
        magnitude = np.abs(derivative[usable])
        is_kept = magnitude > ROUNDED_ZERO**order * magnitude.max(initial=0)
        at = usable[is_kept]
        logarithms = np.log(magnitude[is_kept])
        self._diagonal[at] += order**2
        self.b[at] -= order * logarithms
        self.c[at] += order
        self.d += len(at)
        self.e += logarithms.sum()

    def system(self) -> LocalSystem:
        no_hessian = Hessian(np.zeros(self._form.variables))
        return local_system(self._form, KktMatrix(no_hessian, self._off_diagonal, self._diagonal))


def curtis_reid(
    form: StandardForm, v: Array, arguments: tuple[Matrix, Array] | None = None
) -> Program[tuple[Array, Array]]:
    """The variables' scales, and v with the root's shared variables. `arguments` A v + b have a natural size of 1."""
    _, g = form.value(v)
    gradient, jacobian, abs_jacobian, hessian, *_ = form.derivatives(v, np.zeros(form.rows))
    curvature = hessian.diagonal()
    width = form.upper - form.lower
    widest = np.full(form.variables, np.inf)

    equations = NormalEquations(form, jacobian)
    boxed = (form.owns_variable & np.isfinite(width)).nonzero()[0]
    equations.add_targets(boxed, np.log(width[boxed]))
    with_constant = _rows_with_a_constant(g, terms=abs_jacobian @ np.abs(v) + np.abs(form.rhs))
    equations.add_targets(form.variables + with_constant, np.log(abs(g[with_constant])))
    if arguments is not None:
        matrix, offset = arguments
        which, variables, entries = triplets(matrix)
        natural_scale = (1 + np.abs(offset[which])) / np.abs(entries)
        equations.add_targets(variables, np.log(natural_scale))
        # A vanishing gradient would outvote that equation, so the scale is capped too.
        np.minimum.at(widest, variables, WIDEST_SCALE * natural_scale)
        widest[: form.shared] = np.inf  # all agents must find the same scale for these
        curvature[variables] = 0  # that of an exponential says nothing of the units
    equations.add_cost(1, gradient)
    equations.add_cost(2, curvature)

    log_scale, start = yield from _solve(form, equations, v)
    fitted = np.minimum(np.exp(log_scale), widest)
    scale = np.where(np.isfinite(width), np.minimum(width, WIDEST_SCALE * fitted), fitted)
    return np.where(_is_usable(scale), scale, 1.0), start


def _rows_with_a_constant(g: Array, terms: Array) -> Indices:
    """Those whose value is more than rounding, against their own terms and against the other rows' values."""
    is_clear = _is_usable(g) & (np.abs(g) > ROUNDED_ZERO * terms)
    largest = np.abs(g[is_clear]).max(initial=0)
    return (is_clear & (np.abs(g) > ROUNDED_ZERO * largest)).nonzero()[0]


def _solve(form: StandardForm, equations: NormalEquations, v: Array) -> Program[tuple[Array, Array]]:
    """ξ, and v with the root's shared variables."""
    system = equations.system()
    b_and_c = np.column_stack([equations.b, equations.c])
    condensed = system.condense(b_and_c)
    _, (c_dot_b, c_dot_c) = condensed.gram
    own = CostScaleSums(c_dot_b, c_dot_c, equations.e, equations.d)
    # The sums are of logarithms, so their natural size is 1 in any units.
    summed = yield from reduce(
        form, own, condensed.table, schur=system.schur_complement(), units=SumUnits.ones(form)
    )

    gamma = 0.0
    answer = ScaleTable(np.zeros(0), np.zeros(0))
    keys = None
    if summed is not None:
        sums = CostScaleSums(*summed.total)
        coupling, gram = SchurSystem(form, summed).solve(summed.table)
        _, (c_dot_b, c_dot_c) = gram
        gamma = (sums.e + (sums.c_dot_b + c_dot_b)) / (sums.d + ANCHOR - (sums.c_dot_c + c_dot_c))
        keys = summed.keys
        answer = ScaleTable(
            coupling @ [1, gamma], np.append(v[: form.shared], np.zeros(len(keys) - form.shared))
        )
    (gamma,), table = yield from broadcast(form, [gamma], answer.pack(), keys)

    answer = ScaleTable.unpack(table)
    x = system.back_substitute(condensed.inner @ [[1], [gamma]], answer.log_scale[:, None])
    return x[: form.variables, 0], np.append(answer.start[: form.shared], v[form.shared :])


def inside_bounds(form: StandardForm, v: Array, scale: Array) -> Array:
    """v, moved to at least min(INSET width, scale) inside each bound."""
    inset = np.minimum(INSET * (form.upper - form.lower), scale)
    return np.clip(v, form.lower + inset, form.upper - inset)


class StartSums(NamedTuple):
    """What the start adds up over agents, and the root sends back."""

    cost_scale: float
    degree: float  # The degree is the count of pairs and second-order cones.


class RowsAtStart(NamedTuple):
    """The same for each row."""

    g: Array
    change: Array  # The change over one scale of each variable is |J| scales.
    terms: Array  # The terms are |J| |v| + |rhs|.

    def pack(self) -> Array:
        return np.transpose(self)

    @classmethod
    def unpack(cls, table: Array) -> "RowsAtStart":
        return cls(*table.T)


class ScaledStart(NamedTuple):
    scales: Scales
    g: Array  # The value of a coupled row is the whole row's.
    degree: float  # The degree is that of all agents.


def function_scales(form: StandardForm, v: Array, scale: Array) -> Program[ScaledStart]:
    """The scales of the rows and the cost at v, from those of the variables."""
    _, g = form.value(v)
    gradient, _, abs_jacobian, hessian, *_ = form.derivatives(v, np.zeros(form.rows))
    moves = np.where(form.is_movable, scale, 0.0)
    by_row = RowsAtStart(g, change=abs_jacobian @ moves, terms=abs_jacobian @ abs(v) + abs(form.rhs)).pack()
    own = StartSums(
        cost_scale=np.abs(gradient) @ moves + hessian.diagonal() @ (INSET * moves) ** 2,
        degree=len(form.pairs.at) + (form.cones.count if form.cones else 0),
    )
    summed = yield from reduce_rows(form, own, by_row)
    if summed is None:
        total, table = yield from broadcast(form, own, by_row[:0])
    else:
        sums = StartSums(*summed.total)
        table = summed.table
        if form.masked:  # From the exact totals, one of a row's two users would read the other's limits.
            sums = sums._replace(cost_scale=float(_nearest_power_of_two(sums.cost_scale)))
            table = _nearest_power_of_two(table)
        total, table = yield from broadcast(form, sums, coupled_table(form, table))
    by_row[: form.coupled] = table[form.shared :]

    sums = StartSums(*total.tolist())
    rows = RowsAtStart.unpack(by_row)
    scales = Scales(variables=scale, rows=_row_scales(form, rows), cost=sums.cost_scale or 1.0)
    return ScaledStart(scales, rows.g, sums.degree)


def _nearest_power_of_two(values: Array | float) -> Array:
    """Each keeps its sign, and 0 stays 0."""
    mantissas, exponents = np.frexp(np.sqrt(0.5) * values)
    return np.ldexp(np.sign(mantissas), exponents)


def _row_scales(form: StandardForm, rows: RowsAtStart) -> Array:
    """|g| + change. A constant row may be off by rounding alone, so it has its terms in place of the change."""
    scales = np.abs(rows.g) + np.where(rows.change > 0, rows.change, rows.terms)
    if cones := form.cones:
        scales[form.cone_rows] = np.sqrt(cones.sums(scales[form.cone_rows] ** 2))[cones.cone]
    return np.where(scales > 1 / HUGE, scales, 1.0)


def _is_usable(values: Array) -> Mask:
    """Whether each has a logarithm."""
    return np.isfinite(values) & (values != 0)
