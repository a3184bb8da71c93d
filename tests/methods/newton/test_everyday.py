"""Everyday models whose agents are too large for the dense path: their answers, their steps and their warm starts."""

import statistics

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from benchmarks import again
from benchmarks.cvxpy_models.judging import Owned, compare
from benchmarks.problems import everyday
from pushpull_net.methods.newton import subroutine
from pushpull_net.methods.newton.kkt import local_system


def stiff_grid(buses=300):
    """DC power flow on a ring with chords, whose angles are free and whose susceptances span three decades."""
    rng = np.random.default_rng(0)
    source = np.append(np.arange(buses), np.arange(0, buses, 3))
    target = (source + np.append(np.ones(buses, int), rng.integers(2, 9, buses // 3))) % buses
    incidence = np.eye(buses)[source] - np.eye(buses)[target]
    angle, power = cp.Variable(buses), cp.Variable(buses // 5, bounds=[0, 12])
    flow = cp.multiply(10 ** rng.uniform(0.5, 3.5, len(source)), incidence @ angle)
    rows = [np.eye(buses)[:, ::5] @ power - incidence.T @ flow == 1, flow <= 4, flow >= -4, angle[0] == 0]
    problem = cp.Problem(cp.Minimize(rng.uniform(10, 40, buses // 5) @ power), rows)
    half = buses // 2
    return Owned(
        problem, {"east": [angle[:half], power[: half // 5]], "west": [angle[half:], power[half // 5 :]]}
    )


def many_small_cones(points=120):
    """The shortest path through discs."""
    centres = np.random.default_rng(0).normal(size=(points, 2))
    path = cp.Variable((points, 2))
    rows = [cp.norm(path - centres, axis=1) <= 0.4, cp.sum(path, axis=0) == 0]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(cp.diff(path), axis=1))), rows)
    return Owned(problem, {"a": [path[: points // 2]], "b": [path[points // 2 :]]})


def integrators(hours, order):
    """Free states in a chain of integrators, whose input meets a demand in each hour, beside another agent."""
    state, push, other = cp.Variable((hours + 1, order)), cp.Variable(hours), cp.Variable(hours)
    dynamics = state[:-1] @ (np.eye(order) + 0.1 * np.eye(order, k=-1)) + cp.outer(
        push, 0.1 * np.eye(order)[-1]
    )
    rows = [
        state[1:] == dynamics,
        state[0] == 0.1,
        state[-1] == 0,
        other - push == np.sin(np.arange(hours) / 9),
    ]
    return Owned(cp.Problem(cp.Minimize(cp.norm1(other)), rows), {"other": [other], "plant": [state, push]})


@pytest.mark.parametrize("hours", [300, 400], ids=["eliminated", "retained"])
def test_a_long_chain_of_integrators_takes_no_more_rounds_than_a_short_one_would(hours):
    comparison = compare(integrators(hours, order=3 if hours == 400 else 4))
    assert comparison.matches and comparison.result.rounds <= 130


MODELS = {
    "community": lambda: everyday.community(homes=2, steps=24),
    "svm": lambda: everyday.svm(sites=2, rows=150, width=60),
    "stiff grid": stiff_grid,
    "many small cones": many_small_cones,
}


@pytest.mark.parametrize("name", MODELS)
def test_fixed_pivots_take_about_as_many_rounds_as_pivoting_does(name, monkeypatch):
    sparse = compare(MODELS[name]())
    monkeypatch.setattr(local_system, "is_small", lambda form: True)
    monkeypatch.setattr(local_system, "SparsePlan", None)
    pivoted = compare(MODELS[name]())
    assert sparse.matches and pivoted.matches
    assert sparse.result.rounds <= 1.15 * pivoted.result.rounds


def test_a_problem_with_no_inequality_is_not_suspected_of_being_unbounded(monkeypatch):
    monkeypatch.setattr(subroutine, "is_unbounded_if_feasible", None)
    assert compare(everyday.logistic(sites=2, rows=60, width=5)).matches


def test_a_warm_start_helps_when_the_horizon_moves():
    model, advance = everyday.receding(homes=2, steps=24)
    ratios = []
    with pushpull_net.start(model.problem, agents=model.agents, engine="sim") as fleet:
        fleet.solve()
        for slot in range(1, 6):
            advance(slot)
            cold = compare(model)
            warm = fleet.solve()
            assert cold.matches and warm.objective == pytest.approx(cold.result.objective, rel=1e-5)
            ratios.append(warm.rounds / cold.result.rounds)
    assert statistics.median(ratios) <= 0.85 and max(ratios) <= 1.5


@pytest.mark.parametrize(("change", "most"), [(0.01, 0.35), (0.2, 1.3)])
def test_a_warm_start_is_weighed_by_how_far_the_prices_have_moved(change, most):
    price = again.PRICE * (1 + change * np.random.default_rng(0).standard_normal(again.HOURS))
    with pushpull_net.start(again.charging(again.PRICE), engine="sim") as fleet:
        fleet.solve()
        fleet.update(data={"price": price})
        warm = fleet.solve()
    cold = pushpull_net.solve(again.charging(price), engine="sim")
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5) and warm.rounds <= most * cold.rounds
