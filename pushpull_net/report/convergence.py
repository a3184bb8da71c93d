"""A run's errors as it goes, and their median and quartiles over the seeds of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pushpull_net.methods.certificates.rows import relative_violation
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from pushpull_net.recording.trajectory import flat_point
from topology_server.common.blocks import Array, total_length
from topology_server.protocol.events import Effort

EFFORTS = ("round", "seconds", "bytes")
ERRORS = ("cost_error", "violation", "distance")

Curve = dict[str, Array]  # each of EFFORTS and ERRORS, by recorded round


def values_at(problem: Problem, point: Array) -> Array:
    """f, h and c, as the scenario states them, at a point of all shared entries and then the private ones."""
    own = (point[problem.positions[: problem.shared_size]], point[total_length(problem.shared) :])
    v = np.concatenate([*own, np.zeros(problem.helpers)])
    if not np.isfinite(v).all():
        return np.full(problem.functions.rows, np.nan)
    return problem.functions.value(problem.tightened(v))


class Scorer:
    """Measures the agents' points against a reference result, whose cost is f* and whose point is x*.

        cost_error = |f(x) - f*| / (1 + |f*|)
        violation  = the largest excess of a coupled or local row at x, over 1 + |its right-hand side|,
                     or the largest distance of an integer variable from a whole number
        distance   = |v - v*| / (1 + |v*|)

    Here x is the first agent's copy of the shared variables and every agent's private ones, as in a result. At the
    agents' own copies, which may disagree, the costs could add up to f* and the terms to a feasible total far from
    any solution. The vector v has all agents' own points end to end, and v* has x* for each of them.
    """

    def __init__(self, problems: Sequence[Problem], reference: Mapping[str, Any] | None) -> None:
        self._problems = problems
        self._shared = total_length(problems[0].shared)
        optimum = self._points_in(reference or {"variables": {}, "agents": {}})
        self._best_cost = self._cost_and_violation(optimum)[0].item()
        self._best_point = np.hstack(optimum)

    def at_end(self, result: Mapping[str, Any]) -> Curve:
        """The same as `along`, for the one point that a result reports."""
        return self.along(self._points_in(result))

    def along(self, points: Sequence[Array]) -> Curve:
        """The `cost` and each of ERRORS, by round. `points` is by agent and round. What is not known is NaN."""
        cost, violation = self._cost_and_violation(points)
        with np.errstate(all="ignore"):
            distance = np.linalg.norm(np.hstack(points) - self._best_point, axis=1)
            return {
                "cost": cost,
                "cost_error": np.abs(cost - self._best_cost) / (1 + abs(self._best_cost)),
                "violation": violation,
                "distance": distance / (1 + np.linalg.norm(self._best_point)),
            }

    def _points_in(self, result: Mapping[str, Any]) -> list[Array]:
        """Each agent's point, as a table of one row. A shared entry that it does not hold is the result's."""
        common = flat_point(self._problems[0].shared, result["variables"])
        points = []
        for problem in self._problems:
            entry = result["agents"].get(problem.agent, {"variables": {}})
            point = flat_point(problem.variables, entry["variables"])
            copy = point[: self._shared]
            np.copyto(copy, common, where=np.isnan(copy))
            points.append(point[None])
        return points

    def _cost_and_violation(self, points: Sequence[Array]) -> tuple[Array, Array]:
        first = self._problems[0]
        first_copy = points[0][:, : self._shared]
        count = len(first_copy)
        cost = np.zeros(count)
        terms = np.zeros((count, len(first.coupled_rhs)))
        violation = np.zeros(count)
        with np.errstate(all="ignore"):
            for problem, own in zip(self._problems, points, strict=True):
                table = np.hstack([first_copy, own[:, self._shared :]])
                values = np.array([_values_or_nan(problem, point) for point in table])
                cost += values[:, 0]
                rows = problem.positions[problem.shared_size :] - first.shared_size
                terms[:, rows] += values[:, problem.coupled_rows]
                local = _largest_violation(
                    values[:, problem.local_rows], problem.local_is_inequality, problem.local_rhs
                )
                integers = own[:, self._shared + problem.integers - problem.shared_size]
                fraction = np.abs(integers - integers.round()).max(axis=1, initial=0)
                violation = np.max([violation, local, fraction], axis=0)
            coupled = _largest_violation(terms, first.coupled_is_inequality, first.coupled_rhs)
        return cost, np.maximum(violation, coupled)


def _values_or_nan(problem: Problem, point: Array) -> Array:
    """A user's own term may fail at a point at which its agent never evaluated it."""
    try:
        return values_at(problem, point)
    except UserCodeError:
        return np.full(problem.functions.rows, np.nan)


def _largest_violation(values: Array, is_inequality: Any, rhs: Array) -> Array:
    return relative_violation(values, is_inequality, rhs).max(axis=1, initial=0)


def larger_error(curve: Mapping[str, Array]) -> Array:
    """The `error` of a sweep's tables, by round."""
    return np.maximum(curve["cost_error"], curve["violation"])


def effort_to_target(curve: Curve, target: float) -> Effort | None:
    """The effort at the first round from which the error is below the target in every round to the curve's end."""
    is_below = larger_error(curve) < target  # An error that is not known is not below it.
    if not is_below[-1]:
        return None
    first = np.flatnonzero(~is_below).max(initial=-1) + 1
    return Effort(int(curve["round"][first]), float(curve["seconds"][first]), int(curve["bytes"][first]))


def band(curves: Sequence[Mapping[str, Array]], effort: str, error: str) -> Array:
    """Rows of effort, lower quartile, median and upper quartile, up to the median of the runs' whole efforts.

    A run has the error that it last had, so one that has ended keeps its final error. The efforts are those at which
    the longest run was recorded. Rounds are recorded alike in every run, so equal iterates give equal lines.
    """
    known = [np.column_stack([curve[effort], curve[error]]) for curve in curves]
    known = [pairs[(pairs[:, 0] > 0) & np.isfinite(pairs).all(axis=1)] for pairs in known]
    known = [pairs for pairs in known if len(pairs)]
    if not known:
        return np.zeros((0, 4))
    end = np.quantile([pairs[-1, 0] for pairs in known], 0.5, method="higher")
    start = min(max(pairs[0, 0] for pairs in known), end)
    longest = max(known, key=lambda pairs: pairs[-1, 0])
    grid = np.unique(np.append(longest[:, 0], start).clip(start, end))
    latest = [pairs[np.maximum(np.searchsorted(pairs[:, 0], grid, "right") - 1, 0), 1] for pairs in known]
    return np.column_stack([grid, *np.quantile(latest, [0.25, 0.5, 0.75], axis=0)])
