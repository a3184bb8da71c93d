"""The objective and the violation at the point where a run was cut short, whatever its method."""

import math

import numpy as np

from pushpull_net.methods.base.allreduce import ERROR_GRID, OVERFLOW, bounded
from pushpull_net.methods.base.grids import Grids, power_of_two_above
from pushpull_net.methods.base.program import Broadcast, Ending, Program, Publish, Reduce, Residuals, Sparse
from pushpull_net.methods.certificates.rows import relative_violation
from pushpull_net.model.oracle.linear import Mask
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, disagreement
from topology_server.protocol.messages import ROOT_AGENT


def measure_last_point(problem: Problem, point: Array, multipliers: Array) -> Program[Ending | None]:
    """Measures at the root's shared variables and everyone's private ones, which is what the result shows."""
    shared = problem.shared_size
    own = np.concatenate((point[:shared], multipliers))
    at_root = yield from _values_at_root(problem, own)
    own_disagreement = disagreement(own, at_root)

    common_point = np.concatenate((at_root[:shared], point[shared:]))
    rows = problem.functions.value(problem.tightened(common_point))
    own_violation = _worst(rows[problem.local_rows], problem.local_is_inequality, problem.local_rhs)
    coupled_terms = Sparse(problem.positions[shared:].astype(np.int64), rows[problem.coupled_rows, None])
    peak = np.array([own_disagreement, own_violation])
    reduced = yield Reduce(
        total=rows[:1],
        peak=bounded(peak) if problem.masked else peak,
        protected=True,
        sparse=[coupled_terms],
        grids=Grids(ERROR_GRID, ERROR_GRID),
    )
    if reduced is None:  # Only the root learns the sums.
        return None

    (cost,) = reduced.total
    consensus, local_violation = reduced.peak
    (coupled_rows,) = reduced.sparse
    coupled_violation = _worst(coupled_rows.values[:, 0], problem.coupled_is_inequality, problem.coupled_rhs)
    feasibility = max(coupled_violation, local_violation)
    if problem.masked:
        has_overflowed = np.abs(coupled_rows.values).max(initial=local_violation) >= OVERFLOW
        feasibility = math.nan if has_overflowed else power_of_two_above(feasibility)
        cost = math.nan if abs(cost) >= OVERFLOW else cost
    yield Publish(cost, Residuals(consensus, feasibility, stationarity=math.nan))
    return Ending("round_limit", "")


def _values_at_root(problem: Problem, own: Array) -> Program[Array]:
    """The root's value at each of this agent's positions."""
    column = own[:, None] if problem.index == ROOT_AGENT else np.zeros((0, 1))
    _, table = yield Broadcast(np.zeros(0), column)
    return table[:, 0]


def _worst(rows: Array, is_inequality: Mask, rhs: Array) -> float:
    """The largest relative violation."""
    return float(relative_violation(rows, is_inequality, rhs).max(initial=0))
