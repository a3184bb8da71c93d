"""Warm starts of the methods that step in every round."""

import tomllib

import numpy as np
import pytest

from pushpull_net import Method, load, solve
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.methods.driver import RoundSolver
from pushpull_net.model.reference import judge
from tests.support.awkward_problems import FREE, box, market, private, shared
from tests.support.common import PAPER


def dispatch(demand):
    return market(demand, *((f"{k} * square(p) + {10 - k} * p", box(0, 8)) for k in (1, 2, 3, 4)))


def paper(rhs):
    scenario = tomllib.loads(PAPER.read_text())
    scenario["constraints"]["plane"]["rhs"] = rhs
    return scenario


@pytest.fixture
def again(monkeypatch):
    """Solves, and offers each agent the state of its last solve, as changed by `offer`."""
    solvers, make = {}, RoundSolver.__init__

    def run(scenario, offer=lambda agent, state: state, **options):
        def make_warm(solver, method, problem, *rest):
            make(solver, method, problem, *rest)
            last, solvers[problem.agent] = solvers.get(problem.agent), solver
            if state := offer(problem.agent, last and last.state()):
                solver.warm_start(state)

        monkeypatch.setattr(RoundSolver, "__init__", make_warm)
        result = solve(scenario, engine="sim", **options)
        if result.status == "optimal":
            assert max(judge(load(scenario), result.to_dict())) <= PROMISE * options.get("tol", 1e-6)
        return result

    return run


@pytest.mark.parametrize(
    ("method", "tol", "before", "after"),
    [
        ("fixed", 1e-6, dispatch(12), dispatch(12.1)),
        ("fixed", 1e-6, paper(0), paper(0.01)),
        ("paper", 1e-4, paper(0), paper(0.01)),
    ],
)
def test_a_small_change_takes_fewer_rounds(again, method, tol, before, after):
    cold, warm = (again(scenario, method=method, tol=tol) for scenario in (before, after))
    assert (cold.status, warm.status) == ("optimal", "optimal")
    assert warm.rounds < 0.9 * cold.rounds


@pytest.mark.parametrize("lacking", ["a", "c"])
@pytest.mark.parametrize("state", [None, {"point": np.zeros(7)}], ids=["no state", "another shape"])
def test_an_agent_may_have_nothing_to_start_from(again, lacking, state):
    again(dispatch(12), method="fixed")
    result = again(dispatch(12.1), lambda agent, last: state if agent == lacking else last, method="fixed")
    assert result.status == "optimal"


def test_endings_are_those_of_cold_starts_through_an_infeasible_step_and_back(again):
    endings = [again(dispatch(demand), method="fixed").status for demand in (12, 33, 30, 1)]
    assert endings == ["optimal", "infeasible", "optimal", "optimal"]


@pytest.mark.parametrize("place", [shared, private])
@pytest.mark.parametrize("point", [50.0, 1e200, np.nan], ids=["overflows", "huge", "nan"])
def test_a_start_that_overflows_falls_back_to_a_cold_one(again, place, point):
    def far_off(agent, last):
        return last and last | {"point": np.full(len(last["point"]), point)}

    scenario, options = place("power(x, 4) + square(x - 1)", x=FREE), {"step": 0.05, "decay": 0}
    cold, warm = (again(scenario, far_off, method="paper", options=options) for _ in range(2))
    assert (cold.status, warm.status) == ("optimal", "optimal")


def test_a_start_that_stalls_falls_back_to_a_cold_one(again):
    class OnlyFromZero(Method):
        def reset(self):
            self.point = self.point + (self.point == 0)

        def step(self, pulled, pushed):
            pass

        def residuals(self):
            return 0.0, abs(self.point[0] - 1)

    def elsewhere(agent, last):
        return last and last | {"point": np.array([5.0])}

    cold, warm = (again(shared("square(x - 1)", x=FREE), elsewhere, method=OnlyFromZero) for _ in range(2))
    assert (cold.status, warm.status) == ("optimal", "optimal")
    assert cold.rounds < 256 < warm.rounds
