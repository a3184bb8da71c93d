"""One agent's side of the decomposition. Every agent runs the same phases, and one without integers has no MILP.

Prices, terms, penalties and weights are *by position*: the agent's shared entries, and then its coupled rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pushpull_net.methods.base.allreduce import bounded
from pushpull_net.methods.base.program import Broadcast, Compute, Program, Reduce, Sparse
from pushpull_net.methods.integer.constants import LEAST_COST_SHARE
from pushpull_net.methods.integer.convex import ConvexAnswer, is_inequality_by_position
from pushpull_net.methods.integer.part import IntegerPart
from pushpull_net.methods.integer.subproblem import OwnMilp
from pushpull_net.methods.local.milp import MilpLimits
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array

Found = TypeVar("Found")


class MilpAccuracy(NamedTuple):
    """How well each agent's MILP is to be solved."""

    absolute_gap: float
    nodes: int


@dataclass
class NaturalSizes:
    """What the tolerances, penalties and weights are multiples of, so that none depends on the problem's units."""

    variables: Array  # These are by entry of v.
    terms: Array  # By position, this is the mean size |B| variables of an integer agent's term.
    cost: float  # This is Σ |c| . variables + |(|F| variables)|² / 2 + |prices| . |B| variables, over those agents.
    prices: Array  # By position, this is the price at which a term is worth an even share of that cost.


def natural_sizes(problem: Problem, relaxed: ConvexAnswer) -> Program[NaturalSizes]:
    """A continuous variable's size is at least its scale in the relaxation's solve, and an integer's at least 1."""
    assert relaxed.solution.iterate is not None
    scales = relaxed.solution.iterate.scales
    least = scales.variables.copy()
    least[problem.integers] = 1
    variables = np.maximum(np.abs(relaxed.point), least)
    own_terms = np.zeros(len(problem.positions))
    own_cost = 0.0
    if len(problem.integers):
        part = IntegerPart(problem)
        own_terms = abs(part.linking_matrix) @ variables
        squares = np.sum((abs(part.factor) @ variables) ** 2) / 2
        own_cost = np.abs(part.linear_cost) @ variables + squares + np.abs(relaxed.prices) @ own_terms
    has_term = own_terms > 0
    (cost, all_terms), table = yield from summed_by_position(
        problem, np.array([own_cost, has_term.sum()]), np.column_stack([own_terms, has_term])
    )
    sums, counts = table.T
    terms = np.where(counts > 0, sums / counts, 1.0)
    cost = max(float(cost), LEAST_COST_SHARE * scales.cost)
    return NaturalSizes(variables, terms, cost, prices=cost / max(all_terms, 1) / terms)


def summed_by_position(problem: Problem, totals: Array, table: Array) -> Program[tuple[Array, Array]]:
    """An all-reduce of some totals, and of a table with a line for each of the agent's positions."""
    lines = Sparse(problem.positions.astype(np.int64), bounded(table))
    reduced = yield Reduce(bounded(totals), protected=True, sparse=[lines])
    if reduced is None:
        return (yield Broadcast(totals, table[:0]))
    return (yield Broadcast(reduced.total, reduced.sparse[0].values))


def coupled_sums(problem: Problem, own_terms: Array) -> Program[Array]:
    """Σ_i h_i in each of the agent's coupled rows, from its own h."""
    by_position = np.append(np.zeros(problem.shared_size), own_terms)
    _, table = yield from summed_by_position(problem, np.zeros(0), by_position[:, None])
    return table[problem.shared_size :, 0]


class DecompositionMember:
    """`tol` is that of each convex solve, and `near` is a point of the relaxation."""

    def __init__(self, problem: Problem, sizes: NaturalSizes, near: Array, tol: float) -> None:
        self.problem = problem
        self.sizes = sizes
        self.tol = tol
        self.is_inequality = is_inequality_by_position(problem)
        self.part = IntegerPart(problem) if len(problem.integers) else None
        self._milp = None if self.part is None else OwnMilp(self.part, near, sizes.variables)

    def with_milp(
        self, accuracy: MilpAccuracy, use: Callable[[OwnMilp, MilpLimits], Found], is_wanted: bool = True
    ) -> Program[Found | None]:
        """What `use` returns, or None if this agent has no MILP or does not want it solved."""
        milp = self._milp
        if milp is None or not is_wanted:
            return (yield Compute(None))
        return (yield Compute(lambda should_stop: use(milp, MilpLimits(*accuracy, should_stop))))

    def residual(self, v: Array, shared: Array) -> Program[Array]:
        """The linking rows' values: copy - x where the agent has a copy of a shared entry, and then Σ_i h_i."""
        problem = self.problem
        of_copies = np.zeros(problem.shared_size)
        if self.part is not None:
            copied = self.part.copied
            of_copies[copied] = v[copied] - shared[copied]
        sums = yield from coupled_sums(problem, problem.functions.value(v)[problem.coupled_rows])
        return np.append(of_copies, sums)
