"""The best point so far, and the check that a point must pass to become it."""

import math
from dataclasses import dataclass

import numpy as np

from pushpull_net.methods.base.allreduce import OVERFLOW, Max, all_reduce, any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.certificates.rows import PROMISE, relative_violation
from pushpull_net.methods.integer.convex import with_integers_at
from pushpull_net.methods.integer.member import coupled_sums
from pushpull_net.methods.newton import Outcome, solve
from pushpull_net.methods.newton.termination.optimality import primal_error_in_a_stall
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT


@dataclass
class Incumbent:
    """The arrays are this agent's own. The multipliers are those of the problem with the integers fixed."""

    point: Array
    multipliers: Array
    local_multipliers: Array
    cost: float
    violation: float  # This is the largest relative violation of any agent's row.

    @classmethod
    def none(cls, problem: Problem) -> "Incumbent":
        unknown = (
            np.full(count, np.nan)
            for count in (problem.size, len(problem.coupled_rhs), len(problem.local_rhs))
        )
        point, multipliers, local_multipliers = unknown
        return cls(point, multipliers, local_multipliers, cost=math.inf, violation=math.nan)

    @property
    def exists(self) -> bool:
        return self.cost < math.inf


def checked_point(problem: Problem, v: Array, tol: float, may_relax: bool) -> Program[Incumbent | None]:
    """The best point that has v's integers, if `newton` finds it and it then meets the problem's own rows.

    `newton` allows for rounded data by moving right sides. That counts only if the relaxation needed it too, since
    the integers that it let through could otherwise cost far less than any that are feasible.
    """
    solution = yield from solve(with_integers_at(problem, v), None, tol)
    if solution.outcome not in (Outcome.OPTIMAL, Outcome.STALLED) or (solution.is_relaxed and not may_relax):
        return None
    if solution.outcome is Outcome.STALLED:
        # Its cost is unproved, which does not matter, but its rows must hold as tightly as for any ending.
        measures = solution.measures
        holds = measures is not None and measures.is_sound and primal_error_in_a_stall(measures) <= tol
        if (yield from any_agent(problem.index == ROOT_AGENT and not holds)):
            return None
    estimate = solution.estimate
    point = problem.tightened(estimate.point)
    rows = problem.functions.value(point)
    rows[problem.coupled_rows] = yield from coupled_sums(problem, rows[problem.coupled_rows])
    violations = relative_violation(rows[1:], problem.is_inequality[1:], problem.rhs[1:])
    integers = point[problem.integers]
    totals = yield from all_reduce(
        cost=rows[0],
        fractional=np.count_nonzero(integers != integers.round()),
        violation=Max(violations.max(initial=0)),
    )
    if totals.fractional or totals.violation > PROMISE * tol or abs(totals.cost) >= OVERFLOW:
        return None
    return Incumbent(
        point, estimate.multipliers, estimate.local_multipliers, float(totals.cost), float(totals.violation)
    )
