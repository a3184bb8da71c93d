"""The part of an agent that has integer variables, as matrices.

Its own set is X = {v: G v - h <= 0 or == 0, lower <= v <= upper, v[integers] whole}. In it, the shared entries of v are
the agent's own *copy* of the shared variables x. So all that ties it to the others is one *linking row* for each of its
positions: copy - x = 0 for a shared entry, and Σ_i h_i <= 0 or == 0 for a coupled row. Its term in these is B v + b.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.methods.integer.constants import OWN_VIOLATION
from pushpull_net.methods.newton.linear.matrices import from_triplets, joined, zeros
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from pushpull_net.model.oracle.matrices import LinearRows, to_matrices
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array


class Box(NamedTuple):
    """Bounds on v."""

    lower: Array
    upper: Array

    def with_entries_at(self, entries: Indices, v: Array) -> "Box":
        """The box in which these entries are fixed at v's values."""
        fixed = Box(self.lower.copy(), self.upper.copy())
        fixed.lower[entries] = v[entries]
        fixed.upper[entries] = v[entries]
        return fixed


class IntegerPart:
    """The cost is f(v) = c . v + constant + |F v|² / 2."""

    def __init__(self, problem: Problem) -> None:
        region = problem.feasible_set
        program = to_matrices(replace(problem, feasible_set=FeasibleSet(region.lower, region.upper)))
        assert program.coupled is not None and program.local is not None
        shared = problem.shared_size
        self.problem = problem
        self.size = problem.size
        self.integers = problem.integers
        self.linear_cost = program.cost
        self.constant = program.constant
        self.factor: Matrix = zeros(0, self.size) if program.factor is None else program.factor
        self.own_rows = _with_simplices(program.local, problem)

        matrices = [program.cost[None, :], self.factor, program.coupled.matrix, self.own_rows.matrix]
        is_used = np.any([np.ones(matrix.shape[0]) @ abs(matrix) for matrix in matrices], axis=0)
        # The root has every shared entry, but needs a copy of only those that it uses.
        self.copied: Indices = is_used[:shared].nonzero()[0]
        idle = (~is_used[:shared]).nonzero()[0]
        self.lower = program.lower
        self.upper = program.upper
        self.lower[idle] = self.upper[idle] = problem.start[idle]

        copies = from_triplets(self.copied, self.copied, np.ones(len(self.copied)), (shared, self.size))
        self.linking_matrix: Matrix = joined([copies, program.coupled.matrix])
        self.linking_offset = np.append(np.zeros(shared), -program.coupled.rhs)

    @cached_property
    def is_linked(self) -> Mask:
        """By position: whether the agent's term there holds a variable."""
        return abs(self.linking_matrix) @ np.ones(self.size) > 0

    def cost(self, points: Array) -> Array:
        """f of one point, or of each row of a matrix."""
        squares = (self.factor @ points.T) ** 2
        return points @ self.linear_cost + self.constant + squares.sum(axis=0) / 2

    def terms(self, points: Array) -> Array:
        """B v + b of one point, or of each row of a matrix."""
        return (self.linking_matrix @ points.T).T + self.linking_offset

    def lagrangian(self, points: Array, prices: Array) -> Array:
        """f(v) + prices . (B v + b)"""
        return self.cost(points) + self.terms(points) @ prices

    def holds(self, v: Array) -> bool:
        """Whether v is in X, to within OWN_VIOLATION of each row's terms."""
        matrix, rhs, is_inequality = self.own_rows
        violation = row_violation(matrix @ v - rhs, is_inequality)
        terms = abs(matrix) @ np.abs(v) + np.abs(rhs)
        is_in_box = ((self.lower <= v) & (v <= self.upper)).all()
        return bool(is_in_box and self.allows_integers_of(v) and (violation <= OWN_VIOLATION * terms).all())

    def allows_integers_of(self, v: Array) -> bool:
        """Whether they are whole and within their bounds."""
        integers = v[self.integers]
        return bool(
            (integers == integers.round().clip(self.lower[self.integers], self.upper[self.integers])).all()
        )

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)


def _with_simplices(rows: LinearRows, problem: Problem) -> LinearRows:
    """With a row for each private simplex. The shared variables' sets stay in the master, on x itself."""
    for span, total in problem.feasible_set.simplices:
        if span.start >= problem.shared_size:
            members = np.zeros((1, problem.size))
            members[0, span] = 1
            rows = LinearRows(
                joined([rows.matrix, members]),
                np.append(rows.rhs, total),
                np.append(rows.is_inequality, False),
            )
    return rows
