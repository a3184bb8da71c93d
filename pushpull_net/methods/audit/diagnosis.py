"""Why a run makes no progress: it is infeasible, or it has stalled."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.dual_bound import Lagrangian
from pushpull_net.methods.audit.optimality import Findings
from pushpull_net.methods.base.allreduce import all_reduce, alone
from pushpull_net.methods.base.program import Ending, Program, Stop
from pushpull_net.methods.certificates import endings
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


def prove_infeasible(problem: Problem, before: Findings, now: Findings) -> Program[Ending | None]:
    """Where no point is feasible, the multipliers grow along a Farkas certificate."""
    growth, local = now.at.weights - before.at.weights, problem.local_rows
    own = np.where(np.arange(len(growth)) >= local.start, growth, 0)
    if (parts := alone(_farkas(Lagrangian(problem, is_alone=True), now, own))) is not None:
        labels = compress(problem.local_labels, parts[local] > tol.NAMED)
        raise Stop(*endings.infeasible_alone(problem.agent, labels))
    if (parts := (yield from _farkas(Lagrangian(problem), now, growth))) is None:
        return None
    by_agent = np.eye(1, len(problem.agents), problem.index)[0] * parts[local].sum()
    by_row, by_agent, _ = yield from all_reduce(parts[problem.coupled_rows], by_agent)
    least = tol.NAMED * max(by_row.max(initial=0), by_agent.max())
    rows = map(endings.coupled_row, compress(problem.coupled_labels, by_row > least))
    owners = map(endings.own_constraints, compress(problem.agents, by_agent > least))
    return endings.infeasible_together([*rows, *owners])


def _farkas(lagrangian: Lagrangian, now: Findings, weights: Array) -> Program[Array | None]:
    """Roughly each row's part in the certificate, if these weights make the rows' sum positive everywhere."""
    at = yield from lagrangian.linearise(now.at.point, weights)
    wanted = max(tol.FARKAS_MARGIN * at.size, tol.FARKAS_PART * at.value)
    lagrangian.budget = tol.CERTIFICATE_CG_STEPS
    if not (yield from lagrangian.lower_bound(at, now.scales, wanted)) >= wanted > 0:
        return None
    return np.abs(at.weights) * (np.abs(at.rows) + abs(at.jacobian) @ np.abs(at.point)) / at.size


def has_stalled(history: Sequence[Findings]) -> bool:
    """Whether none of the last few audits beat the one before them, with no sign of a recovery either."""
    if len(history) <= tol.PATIENCE:
        return False
    errors = [max(findings.residuals) for findings in history[-tol.PATIENCE - 1 :]]
    excesses = [findings.excess for findings in history[-tol.PATIENCE - 1 :]]
    # The further there is to go, the more of a fall it takes to count as progress.
    progress = min(tol.PROGRESS, max(excesses[0], 1) ** -0.1)
    return all(
        min(series[1:]) >= part * series[0] and series[-1] >= series[-2] / 2
        for series, part in ((errors, tol.PROGRESS), (excesses, progress))
    )
