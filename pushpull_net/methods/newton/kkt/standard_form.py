"""One agent's part of a problem in the form that the interior-point method takes:

    minimise f(v)   subject to   g(v) + s = 0,   s in K,   lower <= v <= upper.

K is {0} for an equality, [0, ∞) for an inequality, and second-order cones for the last rows. The first `shared`
variables and the first `coupled` rows are common to several agents, and a coupled row is the sum of theirs. Balls,
simplices and the domains of functions are rows like any other.

The unknowns of the KKT system are (v, y), where y has a multiplier for each row. Those that other agents have too are
the *coupling* unknowns, and the rest are *local*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.kkt.cones import SecondOrderCones
from pushpull_net.methods.newton.kkt.maps import Map
from pushpull_net.model.oracle.analyses import Analyses
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from pushpull_net.model.oracle.smooth import SmoothMap
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT


class RowKind(IntEnum):
    EQUALITY = 0
    CONE = 1
    INEQUALITY = 2
    DOMAIN = 3  # A domain is an inequality that is never relaxed.
    OPEN_DOMAIN = 4  # An open domain must also hold strictly.


class Derivatives(NamedTuple):
    gradient: Array  # The gradient is that of f.
    jacobian: Matrix  # The Jacobian J is that of g.
    abs_jacobian: Matrix  # The absolute values are |J|, entry by entry.
    hessian: Hessian  # The Hessian is that of the Lagrangian f + y . g.
    # These are J' and |J|'. They are kept since SciPy builds a new object for each transpose.
    jacobian_T: Matrix
    abs_jacobian_T: Matrix


class Pairs(NamedTuple):
    """The bounds, and then the inequalities, for which this agent holds a slack s > 0 and a multiplier z > 0."""

    at: Indices  # The place in (v, y) is that of the bound's variable, or of the row's multiplier.
    sign: Array  # The sign is that of the change in a bound's s, or in a row's z, as that unknown rises.
    bound: Array  # The bounds' values have an entry for each pair `of_bounds`.
    rows: Indices  # The rows' numbers have an entry for each pair `of_rows`.
    of_bounds: slice
    of_rows: slice


@dataclass(frozen=True, eq=False)
class StandardForm:
    functions: Map  # The functions are f, and then g.
    is_quadratic: bool  # The flag says that f is quadratic and g affine.
    has_cost: bool

    # By variable
    lower: Array
    upper: Array
    in_domain: Mask  # The mask says that the variable is in the argument of a function that has a domain.

    # By row
    kinds: Indices
    rhs: Array  # The right side is already in g. It is kept only to scale the tolerance.
    labels: Sequence[str]  # A label is only for messages.
    # The mask says that the row holds at every iterate, since a function is not defined elsewhere.
    must_hold: Mask
    # The mask says that the row is a variable's ball or simplex, and no constraint of an agent's.
    is_set: Mask
    has_variable: Mask  # The mask is by coupled row, and says that this agent's term holds a variable.
    cones: SecondOrderCones | None

    # The agent's place among the others
    shared: int
    coupled: int
    positions: Indices
    width: int
    index: int
    agents: int

    # `Problem` explains these three.
    retainable: Indices | None
    masked: bool
    analyses: Analyses

    unused_positions: int = 0  # So many of the problem's positions are left out, after those of the form.
    elastic: Matrix | None = None  # The elastic variables e are the last of v, and add elastic @ e to g.
    relaxation: Array | None = None  # The relaxation is taken off g.
    stated: SmoothMap | None = None  # The stated functions are the problem's own, if these begin with them.

    @cached_property
    def is_root(self) -> bool:
        return self.index == ROOT_AGENT

    @cached_property
    def variables(self) -> int:
        return len(self.lower)

    @cached_property
    def rows(self) -> int:
        return len(self.rhs)

    @cached_property
    def is_movable(self) -> Mask:
        return self.lower < self.upper

    # The kinds of row

    @cached_property
    def is_equality(self) -> Mask:
        return self.kinds == RowKind.EQUALITY

    @cached_property
    def is_inequality(self) -> Mask:
        """A domain is one, and a row of a cone is not."""
        return (self.kinds == RowKind.INEQUALITY) | self.is_domain

    @cached_property
    def is_domain(self) -> Mask:
        return (self.kinds == RowKind.DOMAIN) | self.is_open_domain

    @cached_property
    def is_open_domain(self) -> Mask:
        return self.kinds == RowKind.OPEN_DOMAIN

    @cached_property
    def cone_rows(self) -> slice:
        count = len(self.cones.cone) if self.cones else 0
        return slice(self.rows - count, self.rows)

    # The unknowns (v, y)

    @cached_property
    def at_positions(self) -> Indices:
        """Where each of `positions` lies in (v, y)."""
        return np.concatenate([np.arange(self.shared), self.variables + np.arange(self.coupled)])

    @cached_property
    def is_unknown(self) -> Mask:
        """A variable that its bounds fix is not."""
        return np.concatenate([self.is_movable, np.ones(self.rows, bool)])

    @cached_property
    def is_local(self) -> Mask:
        is_local = self.is_unknown.copy()
        is_local[self.at_positions] = False
        return is_local

    # Each unknown has one owner, who holds its bounds, its slacks and its regularisation, and counts it in sums.

    @cached_property
    def is_owned(self) -> Mask:
        """An agent owns its local unknowns, and the root also owns the coupling ones."""
        return self.is_unknown if self.is_root else self.is_local

    @cached_property
    def owns_variable(self) -> Mask:
        return self.is_owned[: self.variables]

    @cached_property
    def owns_row(self) -> Mask:
        return self.is_owned[self.variables :]

    @cached_property
    def owns_a_domain(self) -> bool:
        return bool(self.is_domain[self.owned_rows].any())

    @cached_property
    def owned_stated_variables(self) -> Indices:
        """Those that are not elastic."""
        elastic = 0 if self.elastic is None else self.elastic.shape[1]
        return self.owns_variable[: self.variables - elastic].nonzero()[0]

    @cached_property
    def owned_rows(self) -> Indices:
        return self.owns_row.nonzero()[0]

    @cached_property
    def owned_cone_rows(self) -> slice:
        """Where `cone_rows` lie among `owned_rows`. A cone is always local."""
        return slice(int(self.owned_rows.searchsorted(self.cone_rows.start)), None)

    @cached_property
    def pairs(self) -> Pairs:
        with_lower = (self.owns_variable & np.isfinite(self.lower)).nonzero()[0]
        with_upper = (self.owns_variable & np.isfinite(self.upper)).nonzero()[0]
        rows = (self.owns_row & self.is_inequality).nonzero()[0]
        bounds = len(with_lower) + len(with_upper)
        return Pairs(
            at=np.concatenate([with_lower, with_upper, self.variables + rows]),
            sign=np.repeat([1.0, -1.0, 1.0], [len(with_lower), len(with_upper), len(rows)]),
            bound=np.concatenate([self.lower[with_lower], self.upper[with_upper]]),
            rows=rows,
            of_bounds=slice(bounds),
            of_rows=slice(bounds, None),
        )

    # The functions

    def value(self, v: Array) -> tuple[float, Array]:
        """f and g."""
        values = self.functions.value(v)
        cost = float(values[0])
        g = values[1:]
        if self.relaxation is not None:
            g = g - self.relaxation
        return cost, g

    def row_terms(self, v: Array) -> Array:
        """g with every term taken as positive, those inside its functions too."""
        return self.functions.terms(v)[1:]

    def floorless_gradient_terms(self, v: Array, y: Array) -> Array:
        """Those terms of ∇(f + y . g) that are linear or have no floor. They are 0 unless a variable lacks a bound."""
        if self.stated is None or np.isfinite(self.upper - self.lower).all():
            return np.zeros(self.variables)
        return self.stated.unbounded_gradient_terms(v, np.append(1.0, y[: self.stated.rows - 1]))

    @cached_property
    def jacobian_pattern(self) -> Matrix:
        """A matrix that is positive wherever J may be non-zero at some v, and 0 elsewhere."""
        return self.functions.jacobian_pattern()[1:]

    def derivatives(self, v: Array, y: Array) -> Derivatives:
        """Those of an LP or a separable QP are worked out once, at 0."""
        may_be_undefined_at_zero = not self.has_cost and self.in_domain.any()
        if self.is_quadratic and not may_be_undefined_at_zero:
            at_zero = self._derivatives_at_zero
            if not at_zero.hessian.factors:
                return at_zero._replace(gradient=at_zero.gradient + at_zero.hessian.diagonal_part * v)
        return self._derivatives(v, y)

    def _derivatives(self, v: Array, y: Array) -> Derivatives:
        whole = self.functions.jacobian(v)
        jacobian = whole[1:]
        abs_jacobian = abs(jacobian)
        weights = np.concatenate([[1.0], y * self.is_inequality])  # the other rows are affine
        return Derivatives(
            gradient=np.ones(1) @ whole[:1],  # a dense vector, even if the matrix is sparse
            jacobian=jacobian,
            abs_jacobian=abs_jacobian,
            hessian=self.functions.hessian(v, weights).completed(),
            jacobian_T=jacobian.T,
            abs_jacobian_T=abs_jacobian.T,
        )

    @cached_property
    def _derivatives_at_zero(self) -> Derivatives:
        return self._derivatives(np.zeros(self.variables), np.zeros(self.rows))
