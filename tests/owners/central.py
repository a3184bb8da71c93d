"""The households of the example, and a neighbour of theirs, as one who knew everything would model them.

Each has a `state`, which it carries from hour to hour by the first `power` of its plan, or by its `fallback`.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

from tests.support.common import EXAMPLES

HOUSEHOLDS = EXAMPLES / "households"
HORIZON = 12
FEEDER = 6.0
ALLOWED_ERROR = 1e-5


class Model(NamedTuple):
    cost: cp.Expression
    constraints: list[cp.Constraint]
    draw: cp.Expression


def forecast(name, hour):
    day = np.genfromtxt(HOUSEHOLDS / name / "day.csv", delimiter=",", names=True)
    return day[(hour + np.arange(HORIZON)) % 24]


class Alder:
    variable = "charge"
    state = 4.0

    def model(self, hour, power):
        data = forecast("alder", hour)
        draw = data["load"] - data["solar"] + power
        level = self.state + cp.cumsum(power)
        constraints = [cp.abs(power) <= 3, level >= 0, level <= 10, level[-1] >= 4]
        return Model(data["price"] @ draw + 0.005 * cp.sum_squares(power), constraints, draw)

    def fallback(self, hour):
        return 0.0

    def advance(self, hour, power):
        self.state = np.clip(self.state + power, 0, 10)


class Birch:
    variable = "charge"
    state = 25.0

    def model(self, hour, power):
        data = forecast("birch", hour)
        draw = data["load"] + power
        level = self.state + cp.cumsum(power - data["trips"])
        cost = data["price"] @ draw + 0.002 * cp.sum_squares(power) + 0.2 * cp.sum(cp.pos(25 - level))
        return Model(cost, [power >= 0, power <= 7 * data["plugged"], level <= 50], draw)

    def fallback(self, hour):
        return min(1.4 * forecast("birch", hour)["plugged"][0], 50 - self.state)

    def advance(self, hour, power):
        self.state = np.clip(self.state + power - forecast("birch", hour)["trips"][0], 0, 50)


class Cedar:
    variable = "heating"
    state = 19.0

    def model(self, hour, power):
        data = forecast("cedar", hour)
        draw = data["load"] + power
        # T(k + 1) = 0.95^(k + 1) T(0) + the sum over j <= k of 0.95^(k - j) (0.05 outside(j) + 0.6 power(j))
        steps = np.arange(HORIZON)
        decay = np.tril(0.95 ** (steps[:, None] - steps))
        temperature = 0.95 ** (steps + 1) * self.state + decay @ (0.05 * data["outside"] + 0.6 * power)
        cost = data["price"] @ draw + 0.05 * cp.sum_squares(temperature - data["wanted"])
        return Model(cost, [power >= 0, power <= 3], draw)

    def fallback(self, hour):
        return np.clip(0.05 * (self.state - forecast("cedar", hour)["outside"][0]) / 0.6, 0, 3)

    def advance(self, hour, power):
        self.state = 0.95 * self.state + 0.05 * forecast("cedar", hour)["outside"][0] + 0.6 * power


class Neighbour:
    """It has no state, and would like to draw what it wishes for."""

    variable = "power"
    PART = {
        "variables": {"power": {"size": HORIZON, "lower": 0}},
        "data": {"wish": [0] * HORIZON},
        "minimize": "0.1 * sum_squares(power - wish)",
        "terms": {"feeder": "power"},
    }

    def wish(self, hour):
        return 1.5 + np.sin(hour + np.arange(HORIZON))

    def model(self, hour, power):
        return Model(0.1 * cp.sum_squares(power - self.wish(hour)), [power >= 0], power)


def assert_optimal(hour, households, plans, objectives):
    """The plans, by name, are feasible and optimal for this hour among those who have one, and so is each objective.

    Returns the feeder's highest price.
    """
    powers = {name: cp.Variable(HORIZON) for name in plans}
    models = [households[name].model(hour, powers[name]) for name in plans]
    feeder = sum(model.draw for model in models) <= FEEDER
    own = [constraint for model in models for constraint in model.constraints]
    problem = cp.Problem(cp.Minimize(sum(model.cost for model in models)), [feeder, *own])
    optimum = pytest.approx(problem.solve(cp.CLARABEL), rel=ALLOWED_ERROR, abs=ALLOWED_ERROR)
    assert problem.status == "optimal"

    for name, plan in plans.items():
        powers[name].value = np.array(plan)
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) <= FEEDER * ALLOWED_ERROR
    assert problem.objective.value == optimum
    assert objectives == [optimum] * len(objectives)
    return feeder.dual_value.max()
