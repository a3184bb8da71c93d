"""The root's decision after each step: whether a run has reached its goal, and whether it still makes progress.

A *run* is the interior-point method on one form from one start. A solve may take several, each with its own goal.

A run has *stalled* if any of these holds.

1. More than PATIENCE steps in a row have set no record (see `Records`).
2. It has taken more than MOST_STEPS steps.
3. τ < LEAST_TAU.
4. The cost or the violation is not sound.
5. In `Optimality`, it has taken more than the `most_steps` that a warm start is given.
6. In `Optimality`, the rows are infeasible by what may be rounding, and the point does not meet them within tol.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.termination import farkas, optimality, tolerances
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.recession import is_feasible_point


class Termination(IntEnum):
    RUNNING = 0
    CONVERGED = 1  # The run has reached its monitor's goal.
    INFEASIBLE = 2
    INFEASIBLE_BY_ROUNDING = 3
    SUSPECTED_UNBOUNDED = 4  # This and the next prove nothing, and only prompt a search for a certificate.
    SUSPECTED_INFEASIBLE = 5
    STALLED = 6


class Assessment(NamedTuple):
    """How a point stands against a goal."""

    termination: Termination
    error: float  # The error says how far off the goal is. Only its records matter.
    is_best: bool = False  # The flag says that the agents should keep this point as the run's best.


class Records:
    """The lowest μ τ², error and feasible cost of a run. A step that lowers none of them enough is idle."""

    def __init__(self) -> None:
        self.idle_steps = 0
        self._mu = math.inf
        self._error = math.inf
        self._cost = math.inf

    def note(self, mu: float, error: float, cost: float, cost_size: float) -> None:
        """A value that is not to count is given as infinity."""
        self.idle_steps += 1
        if mu < tolerances.RECORD * self._mu:
            self._mu = mu
            self.idle_steps = 0
        if error < tolerances.RECORD * self._error:
            self._error = error
            self.idle_steps = 0
        if cost < self._cost - tolerances.COST_RECORD * cost_size:
            self._cost = cost
            self.idle_steps = 0


class Monitor:
    """Ends any run that is proved infeasible or has stalled. A subclass states the goal."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self._records = Records()
        self._steps = 0
        self._latest = Assessment(Termination.RUNNING, math.inf)

    def decide(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        if farkas.is_infeasible_beyond_rounding(measures, self.tol):
            # Such a point is not assessed, so it is kept if the one before it was.
            return self._latest._replace(termination=Termination.INFEASIBLE)
        assessment = self._assess(point, measures, multiplier_error)
        self._latest = assessment
        self._steps += 1
        feasible_cost = measures.cost if measures.maxima.violation <= self.tol else math.inf
        self._records.note(
            self._useful_mu(point, measures), assessment.error, feasible_cost, measures.cost_size
        )
        if assessment.termination == Termination.RUNNING and self._has_stalled(point, measures):
            return assessment._replace(termination=self._after_a_stall(measures))
        return assessment

    def _has_stalled(self, point: PrimalDual, measures: Measures) -> bool:
        return (
            self._records.idle_steps > tolerances.PATIENCE
            or self._steps > tolerances.MOST_STEPS
            or point.tau < tolerances.LEAST_TAU
            or not measures.is_sound
        )

    def _useful_mu(self, point: PrimalDual, measures: Measures) -> float:
        """The embedding's own μ, which is μ τ², or infinity if the goal gains nothing from a lower one."""
        mu = point.mean_complementarity(measures.complementarity)
        least_mu = tolerances.LEAST_MU * min(point.first_mu, measures.cost_size)
        return mu * point.tau**2 if self._needs_lower_mu(measures) and mu > least_mu else math.inf

    def _assess(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        raise NotImplementedError

    def _needs_lower_mu(self, measures: Measures) -> bool:
        return True

    def _after_a_stall(self, measures: Measures) -> Termination:
        return Termination.STALLED


class Optimality(Monitor):
    """For the problem itself. The goal is the certificate of optimality.py.

    With `may_suspect`, a run whose iterates diverge is paused, so that a certificate can be searched for.
    """

    def __init__(
        self, tol: float, may_suspect: bool = False, most_steps: float = math.inf, went_far: bool = False
    ) -> None:
        super().__init__(tol)
        self.best: Measures | None = None
        self.went_far = went_far  # The flag says that a feasible iterate has been FAR scales from the start.
        self._suspects_distance = may_suspect
        self._suspects_small_tau = may_suspect
        self._most_steps = most_steps
        self._best_bound = -math.inf
        self._best_multiplier_error = math.inf

    def allow_far_iterates(self) -> None:
        """From now on, neither far iterates nor a cost that still falls will pause the run."""
        self._suspects_distance = False

    def allow_small_tau(self) -> None:
        """From now on, a small τ will not pause the run."""
        self._suspects_small_tau = False

    def slight_violation(self) -> float:
        """The best point's tight violation, if it has one that rounded data could explain. Or else 1."""
        best = self.best
        if best is None or best.maxima.violation > farkas.data_rounding(self.tol):
            return 1.0
        if optimality.gap_in_a_stall(best, went_far=False) > 1:
            return 1.0
        return best.maxima.tight_violation or 1.0

    def claimed_gap(self, measures: Measures) -> float:
        """The relative duality gap to report: the strict one if that is within tol, or else that of a stall."""
        gap = optimality.relative_gap(measures)
        return gap if gap <= self.tol else optimality.gap_in_a_stall(measures, self.went_far)

    def _assess(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        self._best_bound = max(self._best_bound, optimality.lower_bound(measures))
        if measures.maxima.distance > tolerances.FAR and measures.maxima.violation <= self.tol:
            self.went_far = True
        is_optimal = optimality.is_optimal(measures, self._best_bound, self.tol)
        has_converged = is_optimal and optimality.has_settled(measures, multiplier_error)
        is_best = has_converged or self._is_better(measures, multiplier_error)
        if is_best:
            self.best = measures
            self._best_multiplier_error = multiplier_error

        if has_converged:
            termination = Termination.CONVERGED
        elif self._steps > self._most_steps or self._cannot_meet_the_rows(measures):
            termination = self._after_a_stall(measures)
        else:
            termination = self._suspicion(point, measures)
        return Assessment(termination, self._error(measures), is_best)

    def _error(self, measures: Measures, most_gap: float = math.inf) -> float:
        return optimality.error_in_a_stall(measures, self._best_bound, self.went_far, most_gap)

    def _is_better(self, measures: Measures, multiplier_error: float) -> bool:
        """Whether the point has a smaller error than the best, or better multipliers if both are within tol."""
        if self.best is None:
            return True
        # Gaps above the cost's size say nothing, so among those points the latest feasible one is taken.
        error = self._error(measures, most_gap=1.0)
        best_error = self._error(self.best, most_gap=1.0)
        if not max(error, best_error) <= self.tol:
            return error <= best_error
        # A point that meets every row exactly is inside every domain, and one that is off by rounding may not be.
        is_exact_and_settled = self.best.maxima.violation == 0 and self._best_multiplier_error <= 1
        if is_exact_and_settled and measures.maxima.violation > 0:
            return False
        return multiplier_error < self._best_multiplier_error

    def _cannot_meet_the_rows(self, measures: Measures) -> bool:
        """Whether the rows are infeasible by what may be rounding, and this point does not meet them well enough."""
        return farkas.is_infeasible(measures) and optimality.primal_error_in_a_stall(measures) > self.tol

    def _suspicion(self, point: PrimalDual, measures: Measures) -> Termination:
        if self._suspects_small_tau and point.tau < tolerances.SMALL_TAU:
            return Termination.SUSPECTED_INFEASIBLE
        if not self._suspects_distance:
            return Termination.RUNNING
        if measures.maxima.distance > tolerances.FAR:
            if measures.sums.weighted_rows > abs(measures.cost) + point.scales.cost:
                return Termination.SUSPECTED_INFEASIBLE  # the rows outweigh the cost
            return Termination.SUSPECTED_UNBOUNDED
        # The slope of a log may be lost in rounding before the iterates are far. The start's gap says nothing of
        # that, since it is infinite whenever a variable is free.
        has_no_bound = point.steps > 0 and math.isinf(optimality.relative_gap(measures))
        if has_no_bound and optimality.is_complementary(measures):
            return Termination.SUSPECTED_UNBOUNDED
        return Termination.RUNNING

    def _needs_lower_mu(self, measures: Measures) -> bool:
        if not optimality.is_complementary(measures):
            return True
        # Even then, a lower μ may close a gap that is all that is lacking.
        return optimality.primal_error_in_a_stall(measures) <= self.tol < optimality.relative_gap(measures)

    def _after_a_stall(self, measures: Measures) -> Termination:
        best = self.best
        if best is not None and optimality.is_optimal_in_a_stall(
            best, self._best_bound, self.went_far, self.tol
        ):
            return Termination.CONVERGED
        return Termination.STALLED


class Feasibility(Monitor):
    """For the elastic problem. The goal is a feasible point, or else the point of least violation."""

    def _assess(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        error = optimality.primal_error_in_a_stall(measures)
        if farkas.is_infeasible(measures):
            if measures.complementarity <= tolerances.LEAST_VIOLATION_GAP * measures.sums.farkas_value:
                return Assessment(self._kind_of_infeasibility(measures), error)
        elif is_feasible_point(measures):
            return Assessment(Termination.CONVERGED, error)
        return Assessment(Termination.RUNNING, error)

    def _after_a_stall(self, measures: Measures) -> Termination:
        return (
            self._kind_of_infeasibility(measures) if farkas.is_infeasible(measures) else Termination.STALLED
        )

    def _kind_of_infeasibility(self, measures: Measures) -> Termination:
        if farkas.is_met_as_rounded(measures, self.tol):
            return Termination.INFEASIBLE_BY_ROUNDING
        return Termination.INFEASIBLE


class RigidFeasibility(Feasibility):
    """For the rows with no cost and no elastic variable. The goal is a feasible point.

    No point of this run need have the least violation, so none can show that rounded data do not explain a conflict.
    """

    def _kind_of_infeasibility(self, measures: Measures) -> Termination:
        return Termination.STALLED


class RecessionSearch(Monitor):
    """For the recession form. The goal is a direction whose zeros can be told from its other entries:

        s . z <= RECESSION_GAP (the cost's current scale),     tight violation <= RECESSION_VIOLATION.

    If only a negative derivative will do, a lower bound of 0 ends the search as INFEASIBLE: there is no such direction.
    """

    def __init__(self, needs_descent: bool) -> None:
        super().__init__(tol=0.0)
        self._needs_descent = needs_descent
        self._least_error = math.inf

    def _assess(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        allowed_gap = tolerances.RECESSION_GAP * measures.cost_scale
        gap_error = measures.complementarity / allowed_gap
        error = max(gap_error, measures.maxima.tight_violation / tolerances.RECESSION_VIOLATION)
        is_best = error < self._least_error
        self._least_error = min(error, self._least_error)
        if self._needs_descent and optimality.lower_bound(measures) > -allowed_gap:
            return Assessment(Termination.INFEASIBLE, error, is_best)
        return Assessment(Termination.CONVERGED if error <= 1 else Termination.RUNNING, error, is_best)


class InsideDomains(Monitor):
    """For Phase I, whose cost is the sum of the exponents' excesses. The goal is a point at which all is finite.

    It must be inside every domain, with an excess that is at most 1, or within 1 of the least. This is no certificate.
    """

    def _assess(self, point: PrimalDual, measures: Measures, multiplier_error: float) -> Assessment:
        is_mild = min(measures.cost, measures.complementarity) <= 1 and measures.maxima.violation <= 1
        is_inside = measures.is_sound and not measures.maxima.is_outside_domain
        return Assessment(Termination.CONVERGED if is_mild and is_inside else Termination.RUNNING, math.inf)
