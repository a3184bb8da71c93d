"""The proof that a problem is infeasible: a Farkas certificate, along which the multipliers then grow."""

from itertools import compress

import numpy as np

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.dual_bound import DualBoundSearch
from pushpull_net.methods.audit.linearisation import Linearisation, linearise
from pushpull_net.methods.audit.optimality import Findings
from pushpull_net.methods.base.allreduce import all_reduce, alone
from pushpull_net.methods.base.program import Ending, Program, Stop
from pushpull_net.methods.certificates import endings
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


def prove_infeasible(problem: Problem, before: Findings, now: Findings) -> Program[Ending | None]:
    """Tries the multipliers' growth between two audits: first on this agent's own rows alone, and then on all rows."""
    local = problem.local_rows
    growth = now.at.weights - before.at.weights  # The cost's weight is always 1, so its growth is 0.

    own_growth = np.zeros(len(growth))
    own_growth[local] = growth[local]
    certificate = alone(farkas_certificate(problem, own_growth, now, is_alone=True))
    if certificate is not None:
        labels = compress(problem.local_labels, _parts_of_rows(certificate)[local] > tol.NAMED_PART)
        raise Stop(*endings.infeasible_alone(problem.agent, labels))

    certificate = yield from farkas_certificate(problem, growth, now, is_alone=False)
    if certificate is None:
        return None
    names = yield from _constraints_in(certificate, problem)
    return endings.infeasible_together(names)


def farkas_certificate(
    problem: Problem, y: Array, now: Findings, is_alone: bool
) -> Program[Linearisation | None]:
    """The test of a Farkas certificate. Weights y on the rows g, with none on the cost and y ≥ 0 on inequalities, give

        y·g(v) ≥ q > 0    for every v in the sets

    A feasible v would have y·g(v) ≤ 0, so there is none. The bound q must also stand clear of rounding:

        q ≥ max(FARKAS_MARGIN times the size of the terms of y·g(x),  FARKAS_PART y·g(x))

    Here x is the audit's point, and the search for q may refine y. Returns y·g about x, or None if the test fails.
    """
    at = yield from linearise(problem, now.at.point, y)
    wanted = max(tol.FARKAS_MARGIN * at.size, tol.FARKAS_PART * at.value)
    search = DualBoundSearch(problem, now.scales, tol.CERTIFICATE_CG_STEPS, is_alone)
    q = yield from search.lower_bound(at, wanted)
    return at if q >= wanted > 0 else None


def _parts_of_rows(certificate: Linearisation) -> Array:
    """Roughly each row's part in the certificate: the size of its terms, over the size of all."""
    row_sizes = np.abs(certificate.rows) + abs(certificate.jacobian) @ np.abs(certificate.point)
    return np.abs(certificate.weights) * row_sizes / certificate.size


def _constraints_in(certificate: Linearisation, problem: Problem) -> Program[list[str]]:
    """The names of the coupled rows, and of the agents' own constraints, whose parts are not far below the largest."""
    parts = _parts_of_rows(certificate)
    by_agent = np.zeros(len(problem.agents))
    by_agent[problem.index] = parts[problem.local_rows].sum()
    sums = yield from all_reduce(by_row=parts[problem.coupled_rows], by_agent=by_agent)
    least = tol.NAMED_PART * max(sums.by_row.max(initial=0), sums.by_agent.max())
    rows = compress(problem.coupled_labels, sums.by_row > least)
    owners = compress(problem.agents, sums.by_agent > least)
    return [*map(endings.coupled_row, rows), *map(endings.own_constraints, owners)]
