"""`dantzig-wolfe` as a method: it solves the relaxation, and then commits and publishes each iteration."""

import math
from collections.abc import Mapping

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Commit, Ending, Program, Publish, Residuals
from pushpull_net.methods.certificates.endings import UNBOUNDED
from pushpull_net.methods.integer import endings
from pushpull_net.methods.integer.constants import CONVEX_TOL, OPTIMAL_GAP
from pushpull_net.methods.integer.convex import ConvexAnswer, solve_stated, with_integers_at, without_cost
from pushpull_net.methods.integer.decomposition import Decomposition
from pushpull_net.methods.integer.incumbent import Incumbent, checked_point
from pushpull_net.methods.newton import Outcome, solve
from pushpull_net.methods.newton.solver import shared_common
from pushpull_net.methods.newton.termination.conflicts import infeasible_ending
from pushpull_net.methods.newton.termination.endings import NO_START
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT


class IntegerSolver:
    """Implements `program.Solver`. Its point is the incumbent, and is NaN until there is one."""

    def __init__(self, problem: Problem, tol: float, gap: float) -> None:
        self.common: Array | None = None
        self._problem = problem
        self._tol = tol
        self._convex_tol = min(tol or CONVEX_TOL, CONVEX_TOL)
        self._gap = max(gap, OPTIMAL_GAP * (tol or CONVEX_TOL))
        self._is_root = problem.index == ROOT_AGENT
        self._main: Decomposition | None = None
        self._best = Incumbent.none(problem)
        self._bound = -math.inf
        self._offer: Mapping[str, Array] = {}  # The offer is the state of the last solve.

    @property
    def point(self) -> Array:
        return self._best.point

    @property
    def multipliers(self) -> Array:
        return self._best.multipliers

    @property
    def local_multipliers(self) -> Array:
        return self._best.local_multipliers

    def average(self) -> None:
        return None

    def warm_start(self, state: Mapping[str, Array]) -> None:
        self._offer = state

    def state(self) -> dict[str, Array]:
        return dict(self._offer) if self._main is None else self._main.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        """Nothing is shown yet, since the other agents may hold another state."""
        self._main = Decomposition.from_state(self._problem, state, self._convex_tol, self._gap)

    def prepare(self) -> Program[None]:
        yield from ()

    def run(self, rewound: bool) -> Program[Ending | None]:
        yield self._take_up(rewound)
        if self._main is None:
            relaxed = yield from solve_stated(self._problem, self._convex_tol)
            if relaxed.solution.outcome is Outcome.UNBOUNDED:
                return (yield from self._decide_unboundedness())
            if not (yield from _is_a_start(relaxed)):
                return (yield from self._ending_without_start(relaxed))
            self._main = yield from Decomposition.from_relaxation(
                self._problem, relaxed, self._convex_tol, self._gap
            )
            yield from self._commit(self._main)
            yield from self._main.take_offer(self._offer)
        main = self._main
        yield from self._commit(main)
        while not main.is_over:
            yield from main.iterate()
            if main.conflict is not None:
                return self._infeasible(main.conflict)
            yield from self._commit(main)
        return (yield from self._ending(main.is_within(OPTIMAL_GAP * self._tol), main.is_cut_short))

    def recall(self, rewound: bool) -> Program[Ending | None]:
        """For a solve that was cut short: the point and the bound of the last commit that all agents hold."""
        yield self._take_up(rewound)
        return Ending("round_limit", "") if self._is_root else None

    def _take_up(self, rewound: bool) -> Publish:
        """Without a common commit, what this agent has found so far is only a warm start."""
        self.common = None
        if not rewound:
            self._offer = self.state()
            self._main = None
        if self._main is None:
            return self._show(Incumbent.none(self._problem), -math.inf)
        return self._show(self._main.best, self._main.bound)

    def _commit(self, main: Decomposition) -> Program[None]:
        yield Commit()
        yield self._show(main.best, main.bound)

    def _show(self, best: Incumbent, bound: float) -> Publish:
        self._best = best
        self._bound = endings.reported_bound(best, bound, self._convex_tol)
        consensus = 0.0 if best.exists else math.nan
        residuals = Residuals(consensus, best.violation, stationarity=endings.relative_gap(best, self._bound))
        return Publish(best.cost, residuals, self._bound)

    # Endings. Only the root returns one, unless one agent's own constraints conflict.

    def _ending(self, is_optimal: bool = False, is_cut_short: bool = False) -> Program[Ending | None]:
        if self._best.exists:
            self.common = yield from shared_common(self._problem, self.point, self.multipliers)
        ending = endings.ending_at(self._best, self._bound, self._gap, is_optimal, is_cut_short)
        return ending if self._is_root else None

    def _ending_without_start(self, relaxed: ConvexAnswer) -> Program[Ending | None]:
        if relaxed.solution.proof is not None:
            return (yield from infeasible_ending(self._problem, relaxed.solution.proof))
        return NO_START if self._is_root else None

    def _infeasible(self, weights: Array) -> Ending | None:
        return endings.no_integer_point_together(self._problem, weights) if self._is_root else None

    def _decide_unboundedness(self) -> Program[Ending | None]:
        """The relaxation is unbounded. So is the problem, if it has a point and one of these holds.

        1. The problem with that point's integers fixed is unbounded.
        2. Every part is an LP or a QP. Its data are rational, so the relaxation's ray meets whole points without end.
        """
        problem = self._problem
        tol = self._convex_tol
        costless = without_cost(problem)
        relaxed = yield from solve_stated(costless, tol)
        if not (yield from _is_a_start(relaxed)):
            return NO_START if self._is_root else None
        feasibility = yield from Decomposition.from_relaxation(costless, relaxed, tol, self._gap)
        while not (feasibility.is_over or feasibility.best.exists):
            yield from feasibility.iterate()
        if feasibility.conflict is not None:
            return self._infeasible(feasibility.conflict)
        if not feasibility.best.exists:
            return (yield from self._ending(is_cut_short=feasibility.is_cut_short))

        v = feasibility.best.point
        fixed = yield from solve(with_integers_at(problem, v), None, tol)
        is_curved = yield from any_agent(not _is_lp_or_qp(problem))
        if fixed.outcome is Outcome.UNBOUNDED or (fixed.outcome is Outcome.OPTIMAL and not is_curved):
            return UNBOUNDED if self._is_root else None
        found = yield from checked_point(problem, v, tol, relaxed.solution.is_relaxed)
        yield self._show(found or self._best, -math.inf)
        return (yield from self._ending())


def _is_a_start(relaxed: ConvexAnswer) -> Program[bool]:
    """A relaxation that stalled proves no bound, but its point and prices will do if they are finite."""
    solution = relaxed.solution
    if solution.outcome not in (Outcome.OPTIMAL, Outcome.STALLED):
        return False
    numbers = np.concatenate([relaxed.point, relaxed.prices, [relaxed.cost]])
    return not (yield from any_agent(solution.iterate is None or not np.isfinite(numbers).all()))


def _is_lp_or_qp(problem: Problem) -> bool:
    return problem.has_quadratic_cost_and_affine_rows and not problem.cones and not problem.feasible_set.balls
