"""`solve`: start, run the embedding, and find out why if that leads nowhere."""

import math
from collections.abc import Callable

import numpy as np

from pushpull_net.methods.base.allreduce import ERROR_GRID
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.constants import EXTRA_WARM_STEPS, INSET
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import stated_form
from pushpull_net.methods.newton.kkt.collectives import least
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import inside_bounds
from pushpull_net.methods.newton.phase_one import first_point
from pushpull_net.methods.newton.solution import Estimate, Outcome, Solution, StepReport
from pushpull_net.methods.newton.start import WarmStart, agreed_warm_point, cold_start
from pushpull_net.methods.newton.termination.infeasibility import LeastViolation, least_violation, relaxed
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.monitor import Optimality, Termination
from pushpull_net.methods.newton.termination.optimality import certified_bound
from pushpull_net.methods.newton.termination.unboundedness import is_unbounded_if_feasible
from pushpull_net.model.oracle.problem import Problem

Reporter = Callable[[StepReport], Program[None]]
MainRun = InteriorPoint[Optimality]  # A main run is one on the problem itself.

_CERTIFIED = (Termination.CONVERGED, Termination.INFEASIBLE)
_ZOOM_GRID = np.append(np.finfo(float).tiny, ERROR_GRID[ERROR_GRID > 0])  # A scale must stay positive.


def solve(
    problem: Problem, start: WarmStart | PrimalDual | None, tol: float, report: Reporter | None = None
) -> Program[Solution]:
    """Solves the problem of which this is one agent's part. All agents run it in step, or one runs it `alone`.

    The `start` is None for a cold start, an earlier `Solution.warm_start`, or this problem's iterate to resume from.
    A warm start is used only if every agent has one that fits, from the same solve. If one agent resumes, all must.

    It yields only reduces, broadcasts and all-reduces, and whatever `report` yields after each step. It checks for
    itself what is finite, so run it with numpy's floating-point warnings off, as an agent does. Across a network, the
    problem must have the positions and the width of the agent's own, since broadcasts are routed by those.
    """
    strategy = Strategy(problem, tol, report)
    if isinstance(start, PrimalDual):
        return (yield from strategy.from_iterate(start))
    solution = yield from strategy.from_warm_start(start)
    if solution is None:
        solution = yield from strategy.from_cold_start()
    return solution


class Strategy:
    """The runs that one solve is made of. Every agent takes the same branches, on what all have been told."""

    def __init__(self, problem: Problem, tol: float, report: Reporter | None) -> None:
        self._problem = problem
        self._tol = tol
        self._report = report
        self._form = stated_form(problem)
        self._latest: PrimalDual | None = None
        self._best = Estimate(
            point=problem.start.copy(),
            multipliers=np.zeros(len(problem.coupled_rhs)),
            local_multipliers=np.zeros(len(problem.local_rhs)),
        )

    # The starts

    def from_warm_start(self, offer: WarmStart | None) -> Program[Solution | None]:
        """A warm run that does not converge, or takes longer than the cold one did, is given up."""
        warm = yield from agreed_warm_point(self._form, offer)
        if warm is None:
            return None
        run = InteriorPoint(warm.point, Optimality(self._tol, most_steps=warm.cold_steps + EXTRA_WARM_STEPS))
        termination = yield from self._follow(run)
        if termination != Termination.CONVERGED:
            self._latest = None
            return None
        solution = self._solution_of(run, termination)
        return solution._replace(warm_start=WarmStart.after(run.best, warm.cold, warm.cold_steps))

    def from_cold_start(self) -> Program[Solution]:
        first = yield from first_point(self._problem, self._form, self._tol)
        if first.proof is not None:
            return self._infeasible(first.proof)
        if not first.is_inside:
            return Solution(Outcome.STALLED, self._best, self._at_root(-math.inf))
        cold = yield from cold_start(self._form, first.v, first.scale)
        solution = yield from self.from_iterate(cold)
        if solution.outcome != Outcome.OPTIMAL:
            return solution
        assert solution.iterate is not None
        return solution._replace(warm_start=WarmStart.after(solution.iterate, cold, solution.iterate.steps))

    def from_iterate(self, point: PrimalDual) -> Program[Solution]:
        # With tol 0 only the best point is wanted, and a relaxed form comes from a diagnosis already.
        may_diagnose = self._tol != 0 and point.form.relaxation is None
        run = InteriorPoint(point, Optimality(self._tol, may_suspect=may_diagnose))
        termination = yield from self._follow(run)
        if termination in _CERTIFIED or not may_diagnose:
            return self._solution_of(run, termination)
        return (yield from self._diagnose(run, termination))

    # When a run leads nowhere

    def _diagnose(self, run: MainRun, termination: Termination) -> Program[Solution]:
        """After a stall or diverging iterates: is the problem infeasible, unbounded, or neither?"""
        scale = run.point.scales.variables
        recedes = None  # until a recession direction has been searched for
        if termination == Termination.SUSPECTED_UNBOUNDED:
            recedes = yield from is_unbounded_if_feasible(self._problem, scale)
            if not recedes:
                run.monitor.allow_far_iterates()  # the scales were too short
                termination = yield from self._follow(run)
                if termination in _CERTIFIED:
                    return self._solution_of(run, termination)

        feasibility, nearest = yield from self._least_violation(run)
        if feasibility == Termination.INFEASIBLE:
            return self._infeasible(nearest)
        if feasibility in (Termination.CONVERGED, Termination.INFEASIBLE_BY_ROUNDING):
            if recedes is None:
                recedes = yield from is_unbounded_if_feasible(self._problem, scale)
            if recedes:
                return self._unbounded(nearest, is_relaxed=feasibility == Termination.INFEASIBLE_BY_ROUNDING)
        if feasibility == Termination.INFEASIBLE_BY_ROUNDING:
            form = yield from relaxed(self._form, nearest)
            cold = yield from cold_start(form, run.point.origin, scale)
            return (yield from self.from_iterate(cold))
        return (yield from self._persist(run, termination))

    def _least_violation(self, run: MainRun) -> Program[LeastViolation]:
        """A violation near rounding is lost in the KKT system, unless the scales shrink to its size."""
        (zoom,) = yield from least([run.monitor.slight_violation()], _ZOOM_GRID)
        scale = zoom * run.point.scales.variables
        start = inside_bounds(self._form, run.best.v, scale) if zoom < 1 else run.point.origin
        return (yield from least_violation(self._problem, start, scale, self._tol))

    def _persist(self, run: MainRun, termination: Termination) -> Program[Solution]:
        """No certificate was found. So a run that was only paused goes on, and one that stalls is tried once more."""
        if termination != Termination.STALLED:
            run.monitor.allow_far_iterates()
            run.monitor.allow_small_tau()
            termination = yield from self._follow(run)
        if termination != Termination.STALLED:
            return self._solution_of(run, termination)

        # Strongly curved functions can drive τ to 0 in a problem that has an answer. So try without it, from the
        # scales that the run came to.
        v = run.best.v + INSET * (run.point.origin - run.best.v)
        cold = yield from cold_start(self._form, v, np.fmax(run.point.scales.variables, run.best.size))
        again = InteriorPoint(
            cold, Optimality(self._tol, went_far=run.monitor.went_far), is_homogeneous=False
        )
        termination = yield from self._follow(again)
        return self._solution_of(run if termination == Termination.STALLED else again, termination)

    def _follow(self, run: MainRun) -> Program[Termination]:
        def after_step(measures: Measures | None) -> Program[None]:
            self._latest = run.point
            self._best = self._estimate_of(run)
            if self._report is not None:
                yield from self._report(StepReport(run.point, self._best, measures))

        return (yield from run.run(after_step))

    # The solutions

    def _solution_of(self, run: MainRun, termination: Termination) -> Solution:
        if termination == Termination.INFEASIBLE:
            return self._infeasible(run.point)
        is_optimal = termination == Termination.CONVERGED
        measures = run.monitor.best  # which only the root has
        return Solution(
            outcome=Outcome.OPTIMAL if is_optimal else Outcome.STALLED,
            estimate=self._estimate_of(run),
            lower_bound=self._at_root(certified_bound(measures) if is_optimal and measures else -math.inf),
            is_relaxed=run.best.form.relaxation is not None,
            gap=None if measures is None else run.monitor.claimed_gap(measures),
            measures=measures,
            iterate=run.best,
        )

    def _infeasible(self, proof: PrimalDual) -> Solution:
        return Solution(
            Outcome.INFEASIBLE, self._best, self._at_root(math.inf), iterate=self._latest, proof=proof
        )

    def _unbounded(self, feasible: PrimalDual, is_relaxed: bool) -> Solution:
        estimate = self._best._replace(point=feasible.v[: self._problem.size])
        return Solution(
            Outcome.UNBOUNDED, estimate, self._at_root(-math.inf), is_relaxed, iterate=self._latest
        )

    def _estimate_of(self, run: MainRun) -> Estimate:
        """The form's rows are the coupled ones, the local ones, and then those that the problem only implies."""
        coupled = self._form.coupled
        return Estimate(
            point=run.best.v,
            multipliers=run.best_multipliers[:coupled],
            local_multipliers=run.best_multipliers[coupled : coupled + len(self._problem.local_rhs)],
        )

    def _at_root(self, bound: float) -> float | None:
        return float(bound) if self._form.is_root else None
