"""The convex problems behind Lemma 1, which the agents solve together by `newton`. With f = Σ f_i and h = Σ h_i:

    most_slack         maximise t    subject to   h(x) + t <= 0 in each inequality,   h(x) = 0 in each equality
    cheapest_with      minimise f    subject to the same rows, for a given t
    least_cost         minimise f

All are over X, which takes in the agents' own constraints and their functions' domains.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods import newton
from pushpull_net.methods.base.allreduce import all_sum
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.kkt.assembly import DOMAIN_LABEL, can_move
from pushpull_net.methods.paper.points import limited_inequalities
from pushpull_net.model.compiler.retention import MOST_ENTRIES, triangle
from pushpull_net.model.oracle.linear import Linear, Mask, stack
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.sets import FeasibleSet, product
from topology_server.common.blocks import Array, Block
from topology_server.protocol.messages import ROOT_AGENT

# The tolerance is a solve's default, whatever the run's own is. The lower bound is a true one at any tolerance.
_TOLERANCE = 1e-6


class MostSlack(NamedTuple):
    outcome: newton.Outcome
    slack: float  # The slack is t.
    point: Array  # The point is this agent's part of x.


def has_room_for(width: int) -> bool:
    """Whether `newton` can send a Schur complement of this width, even if that is dense."""
    return triangle(width) <= MOST_ENTRIES


def most_slack(problem: Problem) -> Program[MostSlack]:
    """The variable t is the root's, and comes last."""
    rows = problem.functions.rows
    is_constraint = np.arange(rows) > 0
    if problem.index == ROOT_AGENT:
        weights_of_t = _weights_of_slack(problem)
        weights_of_t[0] = -1
        t = Linear.columns(problem.size, (1,))
        free = FeasibleSet(np.array([-np.inf]), np.array([np.inf]))
        with_t = replace(
            problem,
            private=(*problem.private, Block("the slack", None)),
            start=np.append(problem.start, 0.0),
            feasible_set=product(problem.feasible_set, free),
        )
        subproblem = _changed(with_t, is_constraint, t.mapped(weights_of_t[:, None]))
    else:
        subproblem = _changed(problem, is_constraint, Linear.of(np.zeros(rows)))
    solution = yield from _solve(subproblem)
    slack = yield from all_sum(solution.estimate.point[problem.size :].sum())
    return MostSlack(solution.outcome, float(slack), _point_of(problem, solution))


def cheapest_with(problem: Problem, slack: float) -> Program[Array]:
    """This agent's part of the best point that was found. Each agent adds an even part of the slack to its rows."""
    own_part = _weights_of_slack(problem) * slack / len(problem.agents)
    everything = np.ones(problem.functions.rows, bool)
    solution = yield from _solve(_changed(problem, everything, Linear.of(own_part)))
    return _point_of(problem, solution)


def least_cost(problem: Problem) -> Program[tuple[newton.Outcome, float]]:
    """How the solve ended, and its lower bound q, which is -inf unless it is optimal.

    The coupled rows keep their positions, by which the network routes. Each becomes -1 <= 0.
    """
    is_kept = np.ones(problem.functions.rows, bool)
    is_kept[problem.coupled_rows] = False
    own_part = np.where(is_kept, 0.0, -1 / len(problem.agents))
    count = len(problem.coupled_rhs)
    uncoupled = replace(problem, coupled_is_inequality=np.ones(count, bool), coupled_rhs=np.ones(count))
    solution = yield from _solve(_changed(uncoupled, is_kept, Linear.of(own_part)))
    q = yield from newton.shared_lower_bound(solution)
    return solution.outcome, q


def _weights_of_slack(problem: Problem) -> Array:
    """By row of `functions`: 1 in the coupled inequalities, and 0 elsewhere."""
    weights = np.zeros(problem.functions.rows)
    weights[problem.coupled_rows] = limited_inequalities(problem)
    return weights


def _changed(problem: Problem, is_kept: Mask, added: Linear) -> Problem:
    """The problem with 0 in place of each row that is not kept, and then with `added` added to its rows.

    A function that goes with such a row leaves its domain behind, as the local rows -(A v + b) <= 0.
    """
    functions = problem.functions
    A, b = functions.domain_unused_by(is_kept)
    limits = Linear.of_matrix(-A, -b)
    limits = limits.take(can_move(problem, limits.matrix(problem.size)))
    count = limits.size
    selection = Linear.columns(0, is_kept.shape).scaled(is_kept.astype(float))
    M = stack([selection, Linear.of(np.zeros(count))]).matrix(functions.rows)
    return replace(
        problem,
        functions=functions.mapped(M, stack([added, limits]), problem.size),
        local_is_inequality=np.append(problem.local_is_inequality, np.ones(count, bool)),
        local_is_domain=np.append(problem.local_is_domain, np.ones(count, bool)),
        local_rhs=np.append(problem.local_rhs, np.zeros(count)),
        local_labels=problem.local_labels + (DOMAIN_LABEL,) * count,
    )


def _solve(problem: Problem) -> Program[newton.Solution]:
    """`newton` takes the shared variables' balls and simplices from the root alone."""
    if problem.index != ROOT_AGENT:
        whole = problem.feasible_set
        shared = slice(problem.shared_size)
        private = slice(problem.shared_size, None)
        box = FeasibleSet(whole.lower[shared], whole.upper[shared])
        problem = replace(problem, feasible_set=product(box, whole.part(private)))
    return (yield from newton.solve(problem, None, _TOLERANCE))


def _point_of(problem: Problem, solution: newton.Solution) -> Array:
    return problem.feasible_set.project(solution.estimate.point[: problem.size])
