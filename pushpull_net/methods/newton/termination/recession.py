"""The certificate of unboundedness. A solve ends as unbounded if it has both of these.

1. A feasible point. The search for the least violation has found one that passes `is_feasible_point`, or it has shown
   that the problem is infeasible only by rounding (see farkas.py).
2. A recession direction d along which the cost falls without limit, which `falling_along` checks. Rows that fell
   without limit along an earlier direction need not hold along it, since they can always be met (see unboundedness.py).

A *derivative* here is one at infinity: the rate at which a function changes far out along d. The recession form has
these derivatives as its cost and its rows, which are affine in d. It has further rows that keep each function's
argument in its domain and where the function has a finite derivative. Its box lets d cross no variable's bound.
The search keeps d in that box, so `falling_along` does not check the bounds again.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.kkt.collectives import broadcast, coupled_table, is_sound, reduce_rows
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.optimality import primal_error_in_a_stall
from pushpull_net.methods.newton.termination.tolerances import CANCELLED, CLEAR_SLOPE, DATA_ROUNDING, ROUNDING
from pushpull_net.methods.newton.termination.values import owned_violations
from pushpull_net.model.oracle.linear import Mask
from pushpull_net.model.oracle.recession import Recession
from topology_server.common.blocks import Array


class Rates(NamedTuple):
    """How the cost, or each row, changes far out along d. Each field adds up over agents."""

    derivative: Array
    terms: Array  # The terms are those of the derivative.
    # The growth is positive if the function holds a term such as -log or -sqrt whose argument clearly grows along d.
    growth: Array

    def pack(self) -> Array:
        """A line for each function."""
        return np.transpose(self)

    @classmethod
    def unpack(cls, table: Array) -> "Rates":
        return cls(*table.T)


class Falling(NamedTuple):
    """What falls without limit along a direction."""

    cost: bool
    rows: Mask  # The mask is by stated row.


def is_feasible_point(measures: Measures) -> bool:
    """The point is not on the edge of an open domain, and its rows hold as in a stall at tol = DATA_ROUNDING:

    violation <= DATA_ROUNDING min(1 + |rhs|, size),
    violation <= TIGHT_IN_A_STALL DATA_ROUNDING size + ROUNDING terms.
    """
    return primal_error_in_a_stall(measures) <= DATA_ROUNDING and not measures.maxima.is_on_edge


def falling_along(form: StandardForm, recession: Recession, d: Array) -> Program[Falling]:
    """What falls without limit along d. Nothing does if the cost rises, a row stops it, or a rate overflows."""
    cost, rows = yield from _whole_rates(form, recession, d)

    # Only the root has the whole rates of the cost and the coupled rows, so it decides for those.
    row_falls = _falls_without_limit(rows)
    table = coupled_table(form, row_falls[:, None])
    (cost_falls,), table = yield from broadcast(form, [_falls_without_limit(cost)], table)
    row_falls[: form.coupled] = table[form.shared :, 0]

    cost_may_rise = form.is_root and not (is_sound(cost.terms) and _never_rises(cost))
    stated_rows = recession.linear.shape[0] - 1
    if (yield from any_agent(cost_may_rise or not _rows_hold(form, rows))):
        return Falling(cost=False, rows=np.zeros(stated_rows, bool))
    return Falling(cost=bool(cost_falls), rows=row_falls[:stated_rows])


def _falls_without_limit(rates: Rates) -> Mask:
    """derivative < -CLEAR_SLOPE terms, or else the function never rises and has growth.

    A log or a root levels off, and yet grows without limit. So with one of those, a derivative of 0 is enough.
    """
    is_steep = rates.derivative < -CLEAR_SLOPE * rates.terms
    return is_steep | (_never_rises(rates) & (rates.growth > 0))


def _never_rises(rates: Rates) -> Mask:
    """derivative <= ROUNDING terms."""
    return rates.derivative <= ROUNDING * rates.terms


def _rows_hold(form: StandardForm, rows: Rates) -> bool:
    """No row stops the direction: each owned row of the recession form has violation <= CANCELLED terms."""
    violation, terms = owned_violations(form, rows.derivative[form.owned_rows], rows.terms[form.owned_rows])
    return is_sound(terms) and bool((violation <= CANCELLED * terms).all())


def _whole_rates(form: StandardForm, recession: Recession, d: Array) -> Program[tuple[Rates, Rates]]:
    """The rates of the cost, and of the rows. Those of the cost and the coupled rows are whole only at the root."""
    table = _own_rates(form, recession, d).pack()
    cost = table[0]
    rows = table[1:]
    summed = yield from reduce_rows(form, cost, rows)
    if summed is not None:
        cost = summed.total
        rows[: form.coupled] = summed.table
    return Rates.unpack(cost), Rates.unpack(rows)


def _own_rates(form: StandardForm, recession: Recession, d: Array) -> Rates:
    """Of the cost and then the rows. An argument a . v clearly grows if a . d > CLEAR_SLOPE |a| . |d|."""
    functions, variables = recession.linear.shape
    jacobian = form.functions.jacobian(d)
    arguments = recession.nonnegative
    grows = arguments @ d[:variables] > CLEAR_SLOPE * (abs(arguments) @ abs(d[:variables]))
    growth = np.zeros(1 + form.rows)
    growth[:functions] = grows.astype(float) @ recession.falling
    return Rates(derivative=jacobian @ d, terms=abs(jacobian) @ abs(d), growth=growth)
