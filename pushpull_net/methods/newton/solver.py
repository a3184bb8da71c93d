"""`newton` as a method of its own: it calls `solve`, commits and publishes each step, and words the ending."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Broadcast, Commit, Ending, Program, Publish, Residuals
from pushpull_net.methods.certificates.endings import UNBOUNDED
from pushpull_net.methods.newton.constants import WHOLE_RESULT_WIDTH
from pushpull_net.methods.newton.kkt.assembly import stated_form
from pushpull_net.methods.newton.kkt.collectives import least_disclosed
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.solution import Estimate, Outcome, Solution, StepReport
from pushpull_net.methods.newton.start import WarmStart
from pushpull_net.methods.newton.state import migrated, point_of, state_of
from pushpull_net.methods.newton.subroutine import solve
from pushpull_net.methods.newton.termination.conflicts import infeasible_ending
from pushpull_net.methods.newton.termination.endings import NO_START, solved, stalled
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.optimality import relative_gap
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT


class NewtonSolver:
    """Implements `program.Solver`. Agents that have a position in common hold the same value for it throughout."""

    def __init__(self, problem: Problem, options: Mapping[str, Any], tol: float) -> None:
        self.point = problem.start.copy()
        self.multipliers = np.zeros(len(problem.coupled_rhs))
        self.local_multipliers = np.zeros(len(problem.local_rhs))
        self.common: Array | None = None
        self._problem = problem
        self._tol = tol
        self._is_root = problem.index == ROOT_AGENT
        self._iterate: PrimalDual | None = None  # The iterate is the one that a commit keeps.
        self._offer: WarmStart | None = None  # The offer comes from the last solve.
        self._next_warm_start: WarmStart | None = None

    def warm_start(self, state: Mapping[str, Array]) -> None:
        self._offer = WarmStart(state)
        has_same_positions = np.array_equal(state.get("positions", ()), self._problem.positions)
        if has_same_positions and state["point"].shape == self.point.shape:
            # These are reported if a deadline comes before any step.
            self.point = state["point"]
            self.multipliers = state["multipliers"]

    def prepare(self) -> Program[None]:
        yield from ()

    def run(self, rewound: bool) -> Program[Ending | None]:
        self.common = None
        self._next_warm_start = None
        solution = yield from solve(self._problem, self._take_start(rewound), self._tol, self._report)
        self._keep(solution)
        ending = yield from self._ending(solution)
        self.common = yield from shared_common(self._problem, self.point, self.multipliers)
        return ending

    def state(self) -> dict[str, Array]:
        state = {
            "point": self.point,
            "multipliers": self.multipliers,
            "positions": self._problem.positions.astype(float),
        }
        if self._next_warm_start is not None:
            state |= self._next_warm_start.state
        if self._iterate is not None:
            state |= state_of(self._iterate)
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        state = {name: np.array(values) for name, values in state.items()}
        if "positions" not in state:
            state = migrated(self._form, state)
        self.point = state["point"]
        self.multipliers = state["multipliers"]
        self._iterate = point_of(self._form, state)

    def average(self) -> None:
        return None

    @cached_property
    def _form(self) -> StandardForm:
        return stated_form(self._problem)

    def _take_start(self, rewound: bool) -> WarmStart | PrimalDual | None:
        """The restored iterate, or else the offer of a warm start, which is good for one try."""
        if rewound and self._iterate is not None:
            return self._iterate
        offer = self._offer
        self._offer = None
        self._iterate = None
        return offer

    def _report(self, step: StepReport) -> Program[None]:
        self._iterate = step.iterate
        self._show(step.best)
        yield Commit()
        yield _progress(step.measures)

    def _keep(self, solution: Solution) -> None:
        self._iterate = solution.iterate
        self._next_warm_start = solution.warm_start
        # With no iterate, the estimate is the problem's start, and what is shown already is no worse.
        if solution.iterate is not None:
            self._show(solution.estimate)

    def _show(self, estimate: Estimate) -> None:
        self.point, self.multipliers, self.local_multipliers = estimate

    def _ending(self, solution: Solution) -> Program[Ending | None]:
        """Only the agent that is to tell the ending gets it. That is the root, unless one agent's own rows conflict."""
        if solution.proof is not None:
            return (yield from infeasible_ending(self._problem, solution.proof))
        if solution.outcome == Outcome.UNBOUNDED:
            return UNBOUNDED if self._is_root else None
        if solution.iterate is not None:
            # These figures are of the best point, which need not be the last.
            yield _progress(solution.measures, solution.gap)
        if not self._is_root:
            return None
        if solution.measures is None or solution.gap is None or not solution.measures.is_sound:
            return NO_START
        if solution.outcome == Outcome.OPTIMAL:
            return solved(solution.measures, solution.gap, self._tol, solution.is_relaxed)
        return stalled(solution.measures, solution.gap, self._tol)


def shared_common(problem: Problem, point: Array, multipliers: Array) -> Program[Array | None]:
    """Gives every agent all the shared variables and coupled multipliers, unless they are too many."""
    if problem.width > WHOLE_RESULT_WIDTH:
        yield from least_disclosed([0.0])  # Every agent holds the point before any of them ends the run.
        return None
    common = np.append(point[: problem.shared_size], multipliers)
    if (yield from any_agent(len(common) < problem.width)):
        is_root = problem.index == ROOT_AGENT
        common = yield Broadcast(np.nan_to_num(common) if is_root else np.zeros(problem.width))
    return common


def _progress(measures: Measures | None, tested_gap: float | None = None) -> Publish:
    """An ending gives the gap that it tested, which after a stall may be less than `relative_gap`."""
    if measures is None:
        return Publish()
    gap = relative_gap(measures) if tested_gap is None else tested_gap
    residuals = Residuals(consensus=0.0, feasibility=measures.maxima.violation, stationarity=gap)
    return Publish(measures.cost, residuals)
