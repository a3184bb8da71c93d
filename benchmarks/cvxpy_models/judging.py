"""The register of models, and the comparison of our answer with Clarabel's on the same CVXPY objects."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import pushpull_net

ACCURACY, DUAL_ACCURACY, MOST_ROUNDS = 1e-5, 1e-3, 3000


class Owned(NamedTuple):
    problem: cp.Problem
    agents: dict[str, list[Any]]
    priced: Sequence[Any] = ()  # the constraints whose dual values are unique
    unique: Sequence[cp.Variable] = ()  # the Variables whose values are unique, and are to be compared
    gp: bool = False


class Comparison(NamedTuple):
    result: pushpull_net.Result
    cost: float  # each error is relative to 1 + the size of Clarabel's figure, or of the right-hand side
    violation: float
    dual: float
    primal: float

    @property
    def matches(self) -> bool:
        is_close = max(self.cost, self.violation) <= ACCURACY and max(self.dual, self.primal) <= DUAL_ACCURACY
        return self.result.status == "optimal" and is_close


MODELS: dict[str, Callable[[Generator], Owned]] = {}


def model(build: Callable[[Generator], Owned]) -> Callable[[Generator], Owned]:
    MODELS[build.__name__] = build
    return build


def compare(owned: Owned, solve: Callable[..., Any] = pushpull_net.solve, **options: Any) -> Comparison:
    problem = owned.problem
    with warnings.catch_warnings(action="ignore"):
        optimum = problem.solve(
            solver="CLARABEL", gp=owned.gp, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
        )
    prices = [duals(constraint) for constraint in owned.priced]
    points = [variable.value for variable in owned.unique]
    result = solve(
        problem, agents=owned.agents, gp=owned.gp, **{"engine": "sim", "rounds": MOST_ROUNDS, **options}
    )
    if problem.status != cp.OPTIMAL:
        return Comparison(result, np.inf, np.inf, np.inf, np.inf)
    misses = [abs(duals(c) - price) / (1 + abs(price)) for c, price in zip(owned.priced, prices, strict=True)]
    # A geometric program's figures are positive, and their errors purely relative.
    unit = 0 if owned.gp else 1
    moves = [
        abs(x.value - point) / (unit + abs(point)) for x, point in zip(owned.unique, points, strict=True)
    ]
    cost = abs(problem.value - optimum) / (unit + abs(optimum))
    errors = [cost], map(violation, problem.constraints), misses, moves
    worst = [np.max([0, *map(np.max, each)]) for each in errors]
    return Comparison(result, *np.nan_to_num(worst, nan=np.inf).tolist())


def duals(constraint: Any) -> np.ndarray:
    return np.concatenate([np.ravel(dual.value) for dual in constraint.dual_variables])


def violation(constraint: Any) -> np.ndarray:
    constants = [side.value for side in constraint.args if side.is_constant()]
    if constants and isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return np.abs(constraint.residual) / (1 + np.abs(constants[0]))
    return constraint.violation()
