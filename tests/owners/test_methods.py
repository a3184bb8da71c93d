"""The server under an agreement has seen no part, and still runs what a scenario with every part in it would."""

import contextlib
import json

import numpy as np
import pytest

import pushpull_net
from benchmarks.agreements import compare
from tests.owners.support import Owners, solve_together
from tests.support.common import SHARED, needs_shared
from tests.support.plants import assert_dispatched, plants

HOURS = 1200  # This is over the width up to which `auto` picks `newton` whatever the parts are.


def wide(cost):
    agents = {"a": {"minimize": "sum_squares(w - 1) + square(sum(w)) / 1500"}, "b": {"minimize": cost}}
    return {"variables": {"w": {"size": 1500}}, "agents": agents}


def long_horizon():
    load = (4 + np.sin(np.arange(HOURS) / 4)).round(3).tolist()
    plant = {
        "variables": {"p": {"size": HOURS}},
        "data": {"load": load},
        "minimize": "sum_squares(p)",
        "terms": {"demand": "p - load"},
    }
    battery = {
        "variables": {"level": {"size": HOURS + 1, "lower": 0, "upper": 3}},
        "terms": {"demand": "-diff(level)"},
    }
    return {
        "constraints": {"demand": {"sense": "==", "size": HOURS}},
        "agents": {"plant": plant, "battery": battery},
    }


def buses():
    """Four in a row, which the agreement lists out of order. Each shares a row with its neighbours alone."""
    rows = {"a": ["ab"], "c": ["bc", "cd"], "b": ["ab", "bc"], "d": ["cd"]}
    agents = {
        name: {
            "variables": {"p": {}},
            "minimize": f"square(p - {number})",
            "terms": dict.fromkeys(rows[name], "p"),
        }
        for number, name in enumerate(rows)
    }
    constraints = {row: {"sense": "<=", "rhs": 1} for row in ("ab", "bc", "cd")}
    return {"constraints": constraints, "network": {"kind": "coupling"}, "agents": agents}


def shares(**method):
    agents = {
        name: {"maximize": f"{gain} * x[{entry}] - sum_squares(x)", "terms": {"cap": f"x[{entry}]"}}
        for name, gain, entry in (("a", 6, 0), ("b", 8, 1))
    }
    return {
        "variables": {"x": {"size": 2, "lower": -3, "upper": 3}},
        "constraints": {"cap": {"sense": "<=", "rhs": 2}},
        "method": method,
        "agents": agents,
    }


def solve_both_ways(start, folder, scenario, *flags):
    """Returns the server's result, once all results are found to be those of the whole scenario."""
    owners = Owners(start, folder, scenario)
    server = owners.serve("--repeat", "--deadline", 20, *flags)  # A share that was given up would add rounds.
    with contextlib.ExitStack() as stack:
        results = solve_together([stack.enter_context(owners.connect(name)) for name in owners.parts])
        served = server.answer()
    server.ends()

    whole = pushpull_net.solve(scenario, engine="sim")
    assert whole.status == "optimal"
    assert served["method_reason"] == whole.method_reason
    for result in (served, *(own.to_dict() for own in results.values())):
        assert (result["status"], result["method"], result["rounds"]) == (
            "optimal",
            whole.method,
            whole.rounds,
        )
        assert result["objective"] == pytest.approx(whole.objective, rel=1e-9)
        assert result.get("dual_radius") == pytest.approx(whole.dual_radius)
    for name, own in results.items():
        assert own.agents[name].variables.keys() == whole.agents[name].variables.keys()
        for variable, value in whole.agents[name].variables.items():
            np.testing.assert_allclose(own.agents[name].variables[variable], value, atol=1e-9)
    return served


@pytest.mark.parametrize("method", [{"name": "fixed"}, {"name": "dual-tracking", "step": 0.5}], ids=str)
def test_the_agreement_names_a_first_order_method_or_a_baseline(start, tmp_path, method):
    result = solve_both_ways(start, tmp_path, plants(method=method))
    assert result["method"] == method["name"]
    assert_dispatched(result)


def test_maximisers_find_the_radius_of_the_papers_method_and_their_objective_keeps_its_sign(start, tmp_path):
    result = solve_both_ways(start, tmp_path, shares(name="paper", slater="auto", step=2, decay=0.51))
    assert result["method"] == "paper" and 3 < result["dual_radius"] < np.inf  # The multiplier is 3.
    assert result["objective"] == pytest.approx(10.25, abs=1e-4)  # at x = (0.75, 1.25)


@pytest.mark.parametrize(
    ("scenario", "method", "reason"),
    [
        (wide("sum_squares(w)"), "fixed", "too much of it coupled"),
        (wide("norm1(w)") | {"variables": {"w": {"size": 3}}}, "newton", "only it takes norm1"),
        (long_horizon(), "newton", "cheap to factor"),
    ],
    ids=["wide", "nonsmooth", "long horizon"],
)
def test_auto_picks_what_it_does_for_the_whole_scenario(start, tmp_path, scenario, method, reason):
    result = solve_both_ways(start, tmp_path, scenario)
    assert result["method"] == method and reason in result["method_reason"]


def test_a_coupling_network_has_the_links_of_the_whole_scenario(start, tmp_path):
    solve_both_ways(start, tmp_path, buses(), "--out", tmp_path / "served")
    pushpull_net.solve(buses(), engine="sim", out=tmp_path / "whole")
    served, whole = (json.loads((tmp_path / run / "run.json").read_text()) for run in ("served", "whole"))
    assert served["schedule"] == whole["schedule"]
    (graph,) = served["schedule"]
    assert {"".join(served["agents"][end] for end in link) for link in graph} == {
        "ab",
        "ba",
        "bc",
        "cb",
        "cd",
        "dc",
    }


def test_an_agreement_and_a_split_give_the_same_answer(tmp_path):

    path = pushpull_net.load(plants()).save(tmp_path / "whole")
    comparison = compare(path, 28.0, tmp_path)
    assert comparison.is_right, comparison


@needs_shared
@pytest.mark.parametrize("name", ["classifier", "dcopf-5", "dispatch-6"])
def test_they_do_so_on_third_party_cases(tmp_path, name):
    """`python -m benchmarks.agreements` has the larger ones too."""
    optimum = json.loads((SHARED / "expected.json").read_text())[name]["objective"]
    comparison = compare(SHARED / f"{name}.toml", optimum, tmp_path)
    assert comparison.is_right, comparison
