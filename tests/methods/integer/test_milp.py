"""An agent's own MILP, against enumeration."""

import itertools
import math

import numpy as np
import pytest

import pushpull_net
from pushpull_net.methods.integer.part import IntegerPart
from pushpull_net.methods.integer.subproblem import OwnMilp
from pushpull_net.methods.local.milp import MilpLimits
from pushpull_net.model.compiler.compile import compile_agent

EXACT = MilpLimits(absolute_gap=1e-7, nodes=10**6, should_stop=lambda: False)


def own_milp(cost, *subject_to, term="0", data=None, **variables):
    table = {"variables": variables, "minimize": cost, "subject_to": list(subject_to), "terms": {"row": term}}
    scenario = pushpull_net.load(
        {"constraints": {"row": {"sense": "=="}}, "data": data or {}, "agents": {"a": table}}
    )
    part = IntegerPart(compile_agent(scenario.parts["a"], compact=True))
    return part, OwnMilp(part, near=np.zeros(part.size), sizes=np.ones(part.size))


@pytest.mark.parametrize("seed", range(3))
def test_tangents_give_the_least_of_a_quadratic_that_ties_its_variables(seed):
    rng = np.random.default_rng(seed)
    data = {"F": rng.normal(size=(4, 3)), "g": 4 * rng.normal(size=4), "a": rng.normal(size=3)}
    z = {"size": 3, "integer": True, "lower": -4, "upper": 4}
    part, milp = own_milp("sum_squares(F @ z - g)", "sum(z) <= 2", term="a @ z", data=data, z=z)
    points = np.array(
        [point for point in itertools.product(range(-4, 5), repeat=3) if sum(point) <= 2], float
    )
    least = (np.sum((points @ data["F"].T - data["g"]) ** 2, axis=1) + 1.5 * points @ data["a"]).min()
    priced = milp.price(np.array([1.5]), EXACT)
    assert least - 1e-4 <= priced.bound <= least
    assert part.lagrangian(priced.point, np.array([1.5])) == pytest.approx(least)


def test_tangents_that_are_too_flat_are_moved_apart():
    _, milp = own_milp("square(z)", term="z", z={"integer": True})
    priced = milp.price(np.array([-2000.6]), EXACT)
    assert priced.point.tolist() == [1000] and priced.ray is None
    assert priced.bound == pytest.approx(1000**2 - 2000.6 * 1000, rel=1e-8)


def test_an_unbounded_milp_gives_a_point_and_a_ray():
    part, milp = own_milp(
        "p + square(on)", "p >= 2 * z", term="z", z={"integer": True}, p={}, on={"boolean": True}
    )
    priced = milp.price(np.array([-3.0]), EXACT)
    assert priced.bound == -math.inf and part.holds(priced.point)
    assert priced.ray == pytest.approx([0.5, 1, 0])


@pytest.mark.parametrize(
    "limit", [{"nodes": 5}, {"should_stop": iter([False] * 20 + [True] * 10**4).__next__}]
)
def test_a_milp_that_is_cut_short_gives_its_dual_bound(limit):
    """A market split problem has a planted point of cost 0, which branch and bound takes very long to find."""
    rng = np.random.default_rng(0)
    matrix = rng.integers(0, 100, (5, 40))
    data = {"A": matrix, "b": matrix @ rng.integers(0, 2, 40)}
    part, milp = own_milp("sum(abs(A @ z - b))", data=data, z={"size": 40, "boolean": True})
    priced = milp.price(np.zeros(1), EXACT._replace(**limit))
    assert priced.is_cut_short and priced.bound <= 0
    assert priced.point is None or part.cost(priced.point) >= 1
