"""One agent's side of the method: start, run the embedding, find out why if that leads nowhere, and end."""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pushpull_net.methods.base.program import Broadcast, Commit, Ending, Program, Publish, Residuals
from pushpull_net.methods.certificates.endings import UNBOUNDED
from pushpull_net.methods.newton.constants import INSET, PATIENCE, WHOLE_RESULT_WIDTH
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.infeasibility import explain, least_violation, relaxed
from pushpull_net.methods.newton.kkt.collectives import anyone, least
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import curtis_reid, inside_bounds
from pushpull_net.methods.newton.kkt.standard_form import stated_form
from pushpull_net.methods.newton.phase_one import has_mild_exponents, is_well_inside, phase_one
from pushpull_net.methods.newton.start import cold_start, migrated, point_of, state_of, warm_point
from pushpull_net.methods.newton.termination.certificates import Certificates
from pushpull_net.methods.newton.termination.endings import NO_START, solved, stalled
from pushpull_net.methods.newton.termination.monitor import Optimality, Outcome
from pushpull_net.methods.newton.unboundedness import is_unbounded_if_feasible
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array

_NATURAL_ARGUMENTS = ("exp", "logistic", "log_sum_exp")  # a change of 1 in these is a large one


class NewtonSolver:
    """Implements `program.Solver`. Agents that have a position in common hold the same value for it throughout."""

    def __init__(self, problem: Problem, options: Mapping[str, Any], tol: float) -> None:
        self.point, self.multipliers = problem.start.copy(), np.zeros(len(problem.coupled_rhs))
        self.local_multipliers = np.zeros(len(problem.local_rhs))
        self.common: Array | None = None
        self._problem, self._tol, self._form = problem, tol, stated_form(problem)
        self._current: PrimalDual | None = None
        self._cold: PrimalDual | None = None  # the start of an optimal run, which a warm start needs
        self._cold_steps = 0.0
        self._offer: Mapping[str, Array] = {}

    def warm_start(self, state: Mapping[str, Array]) -> None:
        self._offer = state
        if (
            np.array_equal(state.get("positions", ()), self._form.positions)
            and state["point"].shape == self.point.shape
        ):
            self.point, self.multipliers = (
                state["point"],
                state["multipliers"],
            )  # for a deadline before any step

    def run(self, rewound: bool) -> Program[Ending | None]:
        self.common = self._cold = None
        if rewound and self._current:
            ending = yield from self._solve(self._current)
        else:
            ending = (yield from self._solve_warm()) or (yield from self._solve_cold())
        yield from self._share_common()
        return ending if ending.message else None

    def state(self) -> dict[str, Array]:
        state = {
            "point": self.point,
            "multipliers": self.multipliers,
            "positions": self._form.positions.astype(float),
        }
        if self._current:
            state |= state_of(self._current)
        if self._cold:
            state |= state_of(self._cold, "cold_") | {"steps_from_cold": np.array(self._cold_steps)}
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        state = {name: np.array(values) for name, values in state.items()}
        state = state if "positions" in state else migrated(self._form, state)
        self.point, self.multipliers = state["point"], state["multipliers"]
        self._current = point_of(self._form, state)

    def average(self) -> None:
        return None

    # Every agent gets the same status from these, and only the one that is to tell it gets a message.

    def _solve_warm(self) -> Program[Ending | None]:
        """A warm run that does not converge, or takes longer than the cold one did, is given up."""
        form, state, self._offer = self._form, self._offer, {}
        cold, last = point_of(form, state, "cold_"), point_of(form, state)
        fits = (
            cold and last and np.array_equal(state["positions"], form.positions) and "relaxation" not in state
        )
        point = warm_point(cold, last) if fits and cold and last else None
        # All must come from the same solve, which its last μ tells.
        tag = zlib.crc32(state["mu"].tobytes() + str(form.agents).encode()) if point else -1
        low, negated_high = yield from least([tag, -tag])
        if point is None or low != -negated_high:
            return None
        self._cold_steps = state["steps_from_cold"].item()
        method = InteriorPoint(point, Optimality(self._tol, most_steps=self._cold_steps + PATIENCE // 2))
        if (yield from self._follow(method)) != Outcome.CONVERGED:
            return None
        self._cold = cold
        return (yield from self._conclude(method, is_optimal=True))

    def _solve_cold(self) -> Program[Ending]:
        problem, form, self._current = self._problem, self._form, None
        arguments = problem.functions.arguments(*_NATURAL_ARGUMENTS)
        scale, start = yield from curtis_reid(form, problem.start, arguments)
        v = inside_bounds(form, start, scale)
        is_mild = has_mild_exponents(problem, start) and has_mild_exponents(problem, v)
        if (yield from anyone(not (is_mild and is_well_inside(problem, v, scale)))):
            outcome, entry = yield from phase_one(problem, start, self._tol)
            if outcome == Outcome.INFEASIBLE:
                return (yield from self._infeasible(entry))
            if outcome != Outcome.CONVERGED:
                return self._told_by_root(NO_START)
            scale, v = yield from curtis_reid(form, entry.v[: form.variables], arguments)
        cold = yield from cold_start(form, v, scale)
        ending = yield from self._solve(cold)
        if ending.status == "optimal" and self._current:
            self._cold, self._cold_steps = cold, self._current.steps
        return ending

    def _solve(self, point: PrimalDual) -> Program[Ending]:
        is_last = not self._tol or point.form.relaxation is not None
        method = InteriorPoint(point, Optimality(self._tol, may_diverge=not is_last))
        outcome = yield from self._follow(method)
        if outcome in (Outcome.CONVERGED, Outcome.INFEASIBLE) or is_last:
            return (yield from self._end(method, outcome))
        return (yield from self._diagnose(method, outcome))

    def _diagnose(self, method: InteriorPoint, outcome: Outcome) -> Program[Ending]:
        """After a stall or diverging iterates: is the problem infeasible, unbounded, or neither?"""
        problem, origin, scale = self._problem, method.point.origin, method.point.scales.variables
        assert isinstance(monitor := method.monitor, Optimality)
        recedes = None
        if outcome == Outcome.SUSPECTED_UNBOUNDED:
            recedes = yield from is_unbounded_if_feasible(problem, scale)
            if not recedes:  # the scales were too short
                monitor.farthest = math.inf
                outcome = yield from self._follow(method)
            if outcome in (Outcome.CONVERGED, Outcome.INFEASIBLE):
                return (yield from self._end(method, outcome))
        # A violation near rounding is lost in the KKT system, unless the scales shrink to its size.
        (zoom,) = yield from least([monitor.slight_violation()])
        start = inside_bounds(self._form, method.best.v, zoom * scale) if zoom < 1 else origin
        found, nearest = yield from least_violation(problem, start, zoom * scale, self._tol)
        if found == Outcome.INFEASIBLE:
            return (yield from self._infeasible(nearest))
        if found != Outcome.STALLED and recedes is None:
            recedes = yield from is_unbounded_if_feasible(problem, scale)
        if found != Outcome.STALLED and recedes:
            self.point = nearest.v[: problem.size]
            return self._told_by_root(UNBOUNDED)
        if found == Outcome.INFEASIBLE_BY_ROUNDING:
            form = yield from relaxed(self._form, nearest)
            return (yield from self._solve((yield from cold_start(form, origin, scale))))
        if outcome != Outcome.STALLED:
            monitor.farthest, monitor.least_tau = math.inf, 0.0
            outcome = yield from self._follow(method)
        if outcome == Outcome.STALLED:
            # Strongly curved functions can drive τ to 0 in a problem that has an answer. So try without it, from
            # the scales that the run came to.
            v = method.best.v + INSET * (origin - method.best.v)
            point = yield from cold_start(self._form, v, np.fmax(scale, method.best.size))
            again = InteriorPoint(
                point, Optimality(self._tol, went_far=monitor.went_far), is_homogeneous=False
            )
            if (last := (yield from self._follow(again))) != Outcome.STALLED:
                method, outcome = again, last
        return (yield from self._end(method, outcome))

    def _end(self, method: InteriorPoint, outcome: Outcome) -> Program[Ending]:
        if outcome == Outcome.INFEASIBLE:
            return (yield from self._infeasible(method.point))
        return (yield from self._conclude(method, outcome == Outcome.CONVERGED))

    def _follow(self, method: InteriorPoint) -> Program[Outcome]:
        def report(found: Certificates | None) -> Program[None]:
            self._current = method.point
            self._show(method.best.v, method.best_multipliers)
            yield Commit()
            yield _published(found)

        return (yield from method.run(report))

    def _show(self, v: Array, y: Array) -> None:
        self.point, self.multipliers = v, y[: self._form.coupled]
        self.local_multipliers = y[self._form.coupled :][: len(self._problem.local_rhs)]

    def _conclude(self, method: InteriorPoint, is_optimal: bool) -> Program[Ending]:
        assert isinstance(method.monitor, Optimality)
        self._current, best = method.best, method.monitor.best
        self._show(method.best.v, method.best_multipliers)
        yield _published(best)
        if best is None or not best.is_sound:
            return self._told_by_root(Ending("optimal", "") if is_optimal else NO_START)
        gap = best.relative_gap if best.relative_gap <= self._tol else method.monitor.gap(best)
        if not is_optimal:
            return stalled(best, gap, self._tol)
        return solved(best, gap, self._tol, is_relaxed=method.best.form.relaxation is not None)

    def _infeasible(self, proof: PrimalDual) -> Program[Ending]:
        return (yield from explain(self._problem, proof)) or Ending("infeasible", "")

    def _told_by_root(self, ending: Ending) -> Ending:
        return ending if self._form.is_root else ending._replace(message="")

    def _share_common(self) -> Program[None]:
        form = self._form
        if form.width > WHOLE_RESULT_WIDTH:
            yield from least([0.0])  # every agent holds the point before any of them ends the run
            return
        own = np.append(self.point[: form.shared], self.multipliers)
        if (yield from anyone(len(own) < form.width)):
            own = yield Broadcast(np.nan_to_num(own) if form.is_root else np.zeros(form.width))
        self.common = own


def _published(found: Certificates | None) -> Publish:
    if found is None:
        return Publish()
    return Publish(found.cost, Residuals(0.0, found.peaks.violation, found.relative_gap))
