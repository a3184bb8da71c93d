"""A run's errors as it goes, and their median and quartiles over the seeds of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pushpull_net.methods.certificates.rows import relative_violation
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, total_length

EFFORTS = ("round", "seconds", "bytes")
ERRORS = ("cost_error", "violation", "distance")
_BAND_POINTS = 200

Curve = dict[str, Array]  # each of EFFORTS and ERRORS, by recorded round


def values_at(problem: Problem, point: Array) -> Array:
    """f, h and c, as the scenario states them, at a point of all shared entries and then the private ones."""
    own = (point[problem.positions[: problem.shared_size]], point[total_length(problem.shared) :])
    v = np.concatenate([*own, np.zeros(problem.helpers)])
    if not np.isfinite(v).all():
        return np.full(problem.functions.rows, np.nan)
    return problem.functions.value(problem.tightened(v))


def errors(problems: Sequence[Problem], points: Sequence[Array], optimum: Sequence[Array] | None) -> Curve:
    """`points` is by agent and round. With v the agents' own points end to end, and v* the optimum,

    cost_error = |f(v) - f(v*)| / (1 + |f(v*)|),      distance = |v - v*| / (1 + |v*|),
    violation  = the largest excess of a coupled or local row, over 1 + |its right-hand side|.
    """
    first = problems[0]
    count = len(points[0])
    cost = np.zeros(count)
    terms = np.zeros((count, len(first.coupled_rhs)))
    violation = np.zeros(count)
    with np.errstate(all="ignore"):
        for problem, table in zip(problems, points, strict=True):
            values = np.array([values_at(problem, point) for point in table])
            cost += values[:, 0]
            rows = problem.positions[problem.shared_size :] - first.shared_size
            terms[:, rows] += values[:, problem.coupled_rows]
            local = _largest_violation(
                values[:, problem.local_rows], problem.local_is_inequality, problem.local_rhs
            )
            violation = np.maximum(violation, local)
        violation = np.maximum(
            violation, _largest_violation(terms, first.coupled_is_inequality, first.coupled_rhs)
        )
        if optimum is None:
            return dict.fromkeys(ERRORS, np.full(count, np.nan)) | {"violation": violation}
        best = sum(values_at(problem, point)[0] for problem, point in zip(problems, optimum, strict=True))
        target = np.concatenate(optimum)
        return {
            "cost_error": np.abs(cost - best) / (1 + abs(best)),
            "violation": violation,
            "distance": np.linalg.norm(np.hstack(points) - target, axis=1) / (1 + np.linalg.norm(target)),
        }


def _largest_violation(values: Array, is_inequality: Any, rhs: Array) -> Array:
    return relative_violation(values, is_inequality, rhs).max(axis=1, initial=0)


def band(curves: Sequence[Mapping[str, Array]], effort: str, error: str) -> Array:
    """Rows of effort, lower quartile, median and upper quartile, up to the median of the runs' whole efforts.

    A run has the error that it last had, so one that has ended keeps its final error.
    """
    known = [np.column_stack([curve[effort], curve[error]]) for curve in curves]
    known = [pairs[(pairs[:, 0] > 0) & np.isfinite(pairs).all(axis=1)] for pairs in known]
    known = [pairs for pairs in known if len(pairs)]
    if not known:
        return np.zeros((0, 4))
    end = np.quantile([pairs[-1, 0] for pairs in known], 0.5, method="higher")
    start = min(max(pairs[0, 0] for pairs in known), end)
    grid = np.geomspace(start, end, _BAND_POINTS)
    grid = np.unique(grid.round() if effort != "seconds" else grid)
    latest = [pairs[np.maximum(np.searchsorted(pairs[:, 0], grid, "right") - 1, 0), 1] for pairs in known]
    return np.column_stack([grid, *np.quantile(latest, [0.25, 0.5, 0.75], axis=0)])
