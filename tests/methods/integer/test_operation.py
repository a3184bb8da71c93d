"""Integer solves over TCP, under faults and limits, under an agreement, and from solve to solve."""

import contextlib
import math
import signal
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pushpull_net
from pushpull_net.methods.integer import subproblem
from pushpull_net.methods.local.milp import MilpAnswer, MilpOutcome
from tests.owners.support import Owners, solve_together
from tests.support.common import EXAMPLES
from tests.support.network import PATIENCE, processes
from tests.support.on_off import BOUND, FULL_DEMAND, FULL_OPTIMUM, OPTIMUM, WIDE_GAP, on_off

CHARGING = EXAMPLES / "on_off_charging.toml"
CHARGING_OPTIMUM = 49.774  # HiGHS proves it on the undivided problem.
RATINGS = {"alder": 7.4, "birch": 11, "cedar": 3.7, "elm": 7.4, "fir": 11, "hazel": 3.7, "larch": 7.4}
NEEDS = {"alder": 28, "birch": 40, "cedar": 20, "elm": 34, "fir": 30, "hazel": 17, "larch": 20, "maple": 32}


def assert_is_a_plan(variables, objective, bound):
    """`variables` has each charger's own, by its name."""
    scenario = tomllib.loads(CHARGING.read_text())
    powers = {name: rating * variables[name]["on"] for name, rating in RATINGS.items()}
    powers["maple"] = variables["maple"]["power"]
    total = sum(powers.values())
    assert all(set(own["on"]) <= {0, 1} for own in variables.values())
    assert all(powers[name].sum() >= need - 1e-6 for name, need in NEEDS.items())
    assert np.abs(powers["maple"] - powers["maple"].clip(4.1, 11) * variables["maple"]["on"]).max() < 1e-6
    assert (total <= np.array(scenario["constraints"]["transformer"]["rhs"]) + 1e-6).all()
    assert objective == pytest.approx(total @ scenario["data"]["price"])
    assert bound <= CHARGING_OPTIMUM <= objective + 1e-4


def variables_of(result):
    return {name: own.variables for name, own in result.agents.items()}


def test_the_charging_example_is_solved_over_tcp_through_loss_and_a_crash():
    faults = ["drop probability=0.3", "crash agent=elm from_round=500 restart_after_s=0.1"]
    result = pushpull_net.solve(CHARGING, faults=faults, gap=0.03)
    assert result.status == "feasible" and result.messages["lost"] > 0 and result.notes == []
    assert_is_a_plan(variables_of(result), result.objective, result.bound)


def test_the_charging_example_is_solved_under_an_agreement(tmp_path):
    with processes() as start:
        owners = Owners(start, tmp_path, CHARGING)
        server = owners.serve("--gap", 0.03)
        with contextlib.ExitStack() as stack:
            results = solve_together([stack.enter_context(owners.connect(name)) for name in owners.parts])
            served = server.ends()
    assert {result.status for result in results.values()} == {served["status"]} == {"feasible"}
    assert {(result.objective, result.bound) for result in results.values()} == {
        (served["objective"], served["bound"])
    }
    variables = {name: result.agents[name].variables for name, result in results.items()}
    assert_is_a_plan(variables, served["objective"], served["bound"])


@pytest.mark.filterwarnings("ignore:no integer point")
def test_an_agent_answers_the_server_while_its_milp_runs_and_stops_it_at_the_ending(tmp_path, monkeypatch):
    has_begun = threading.Event()
    has_stopped = threading.Event()

    def endless(milp, limits):
        has_begun.set()
        while not limits.should_stop():
            has_stopped.wait(0.01)
        has_stopped.set()
        return MilpAnswer(MilpOutcome.CUT_SHORT)

    monkeypatch.setattr(subproblem, "solve_milp", endless)
    with processes() as start, contextlib.ExitStack() as stack:
        owners = Owners(start, tmp_path, on_off())
        server = owners.serve()
        connections = [stack.enter_context(owners.connect(name)) for name in owners.parts]
        solving = stack.enter_context(ThreadPoolExecutor(1)).submit(solve_together, connections)
        assert has_begun.wait(PATIENCE)
        server.popen.send_signal(signal.SIGINT)
        results = solving.result(PATIENCE)
        assert has_stopped.wait(PATIENCE)
    for result in results.values():
        assert result.status == "interrupted" and result.bound == pytest.approx(BOUND, rel=1e-5)


def test_a_limit_at_any_round_gives_a_checked_point_or_none():
    with_points = 0
    for rounds in range(15, 400, 37):
        result = pushpull_net.solve(on_off(), engine="sim", rounds=rounds)
        assert (result.status, result.reason) == ("round_limit", "round_limit")
        assert not result.bound > OPTIMUM
        on, power = np.array([[own["on"], own["p"]] for own in variables_of(result).values()]).T
        if math.isnan(result.objective):
            assert np.isnan([on, power]).all()
        else:
            with_points += 1
            assert set(on) <= {0, 1} and (power <= on * [6, 5, 4] + 1e-6).all() and power.sum() >= 8 - 1e-6
            assert result.objective == pytest.approx(on @ [10, 6, 3] + power @ [1, 2, 4])
    assert 0 < with_points < 11


def test_a_time_limit_stops_a_hard_milp_in_the_simulator():
    rng = np.random.default_rng(0)
    matrix = rng.integers(0, 100, (7, 60))
    table = {
        "variables": {"z": {"size": 60, "boolean": True}},
        "data": {"A": matrix, "b": matrix @ rng.integers(0, 2, 60)},
        "minimize": "1 + sum(abs(A @ z - b))",
    }
    result = pushpull_net.solve({"agents": {"a": table}}, engine="sim", time_limit=0.5)
    assert (result.status, result.reason) == ("round_limit", "time_limit") and not result.bound > 1


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_crash_goes_back_to_the_last_commit_or_to_the_start(has_checkpoint, tmp_path):
    def rounds(**options):
        result = pushpull_net.solve(CHARGING, engine="sim", gap=0.03, **options)
        assert result.status == "feasible" and result.notes == []
        assert_is_a_plan(variables_of(result), result.objective, result.bound)
        return result.rounds

    plain = rounds()
    crash = f"crash agent=alder from_round={plain - 20} restart_after_s=1"
    crashed = rounds(faults=[crash], checkpoint=tmp_path if has_checkpoint else None)
    assert (crashed < 1.6 * plain) == has_checkpoint


def test_a_fleet_starts_from_its_last_point_and_follows_new_data():
    with pushpull_net.start(on_off(), engine="sim", gap=WIDE_GAP) as fleet:
        first = fleet.solve()
        again = fleet.solve()
        assert (first.objective, again.objective) == pytest.approx((OPTIMUM, OPTIMUM))
        assert again.rounds < first.rounds
        fleet.update(rhs={"demand": 15})
        assert [own["on"] for own in variables_of(fleet.solve()).values()] == [1, 1, 1]
        fleet.update(rhs={"demand": FULL_DEMAND})
        full = fleet.solve(gap=0)
        assert (full.status, full.objective) == ("optimal", pytest.approx(FULL_OPTIMUM))
        fleet.leave("coal")
        assert fleet.solve().status == "infeasible"
        fleet.update(rhs={"demand": 9})
        rest = fleet.solve()
        assert (rest.status, rest.objective) == ("optimal", pytest.approx(35))


def test_an_agent_with_no_integer_point_can_be_dropped():
    scenario = on_off(FULL_DEMAND)
    scenario["agents"]["oil"]["subject_to"].append("2 * on == 1")
    result = pushpull_net.solve(scenario, engine="sim", drop_infeasible=True)
    assert (result.status, result.absent, result.objective) == (
        "optimal",
        ["oil"],
        pytest.approx(FULL_OPTIMUM),
    )


def test_only_an_agent_with_integers_loads_highs():
    program = """if True:
        import sys, pushpull_net
        table = {"variables": {"z": {"lower": 0.5}}, "minimize": "z"}
        for is_integer in False, True:
            table["variables"]["z"]["integer"] = is_integer
            result = pushpull_net.solve({"agents": {"a": table}}, engine="sim", method="dantzig-wolfe")
            print(result.status, round(result.objective, 3), "highspy" in sys.modules)
    """
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.splitlines() == ["optimal 0.5 False", "optimal 1.0 True"]
