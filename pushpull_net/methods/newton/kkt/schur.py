"""A linear system that is a sum over the agents, solved by a Schur complement.

Each agent's part, over its local unknowns l and its coupling unknowns c, is

    K = [ K_ll  K_lc ]        S = Σ (K_cc - K_cl K_ll⁻¹ K_lc)
        [ K_cl  K_cc ]        S u_c = Σ (b_c - K_cl K_ll⁻¹ b_l)

An agent's part of S is zero outside its own positions, so it travels as keys and values. The keys follow from the
pattern of K, and never from its values. local_system.py makes that part, and here the root factors S.

Where its part of S would be dense and large, an agent eliminates only some of its local unknowns. The rest are
*retained*: they count among c, so the root solves for them. collectives.py has their keys.

For right sides B, the *Gram matrix* B' K⁻¹ B holds the product of each side with each solution. It is the sum of every
agent's `Condensed.gram` and of the root's `CouplingSolution.gram`, so the root has it before any agent has a solution.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.kkt.collectives import Summed, entry_ends, is_on_diagonal
from pushpull_net.methods.newton.kkt.local_system import is_small
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.linear.factorisation import Factorisation
from pushpull_net.methods.newton.linear.ldl import PartialLdl, factored
from pushpull_net.methods.newton.linear.matrices import Template, suits_dense
from pushpull_net.methods.newton.linear.ordering import Priority, Role
from pushpull_net.methods.newton.linear.symbolic import Symbolic
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.common.blocks import Array


class CouplingSolution(NamedTuple):
    coupling: Array  # The coupling unknowns are S⁻¹ table, with a column for each right side.
    gram: Array  # The coupling part of the Gram matrix is table' S⁻¹ table.


class SchurPlan:
    """The places of S. A shared variable that is fixed has no entry, and gets the equation Δv = 0."""

    def __init__(self, keys: Indices, entry_keys: Indices, is_row: Mask) -> None:
        """`is_row` is by entry of the diagonal. As in an agent's own system, a row is a pivot after its variables."""
        order = len(keys)
        rows, columns = keys.searchsorted(entry_ends(entry_keys))
        priorities = np.full(order, Priority.STURDY)
        priorities[rows[rows == columns][is_row]] = Priority.LATE
        self.is_unknown = np.zeros((order, 1), bool)
        self.is_unknown[rows] = True
        fixed = (~self.is_unknown).nonzero()[0]
        self.ones = np.ones(len(fixed))
        rows = np.append(rows, fixed)
        columns = np.append(columns, fixed)
        self.analysis: Template | Symbolic
        if suits_dense((order, order), entries=2 * len(rows) - order):
            self.analysis = Template.symmetric(rows, columns, np.arange(len(rows)), order, is_dense=True)
        else:
            self.analysis = Symbolic(rows, columns, np.full(order, Role.INNER), priorities)


class SchurSystem:
    """The summed Schur complement, factored."""

    def __init__(self, form: StandardForm, summed: Summed) -> None:
        assert summed.schur is not None, "the reduce carried no Schur complement"
        entry_keys, entries = summed.schur
        is_row = entries[is_on_diagonal(entry_keys), 0] < 0  # S is quasi-definite.
        self._plan = plan = form.analyses.of(SchurPlan, summed.keys, entry_keys, is_row)
        values = np.append(entries, plan.ones)
        self._factors: Factorisation | PartialLdl
        if isinstance(plan.analysis, Template):
            self._factors = Factorisation(plan.analysis.filled(values), spares_scipy=is_small(form))
        else:
            self._factors = factored(plan.analysis, values)

    def solve(self, summed_table: Array) -> CouplingSolution:
        """For the sum of every agent's `Condensed.table`."""
        table = np.where(self._plan.is_unknown, summed_table, 0.0)
        coupling = self._factors.solve(table)
        return CouplingSolution(coupling, gram=table.T @ coupling)
