"""What `auto` picks, and what is refused."""

import numpy as np
import pytest

import pushpull_net
from pushpull_net import InputError
from pushpull_net.deploy.server_folder import read_manifest, write_manifest
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import Simulation
from pushpull_net.methods.registry import traits_of
from pushpull_net.model.compiler.schur_cost import schur_cost
from tests.support.plants import assert_dispatched, plants
from topology_server.config.manifest import Fallback

HOURS = 3000
DENSE = HOURS * (HOURS + 1) // 2


def hourly(cost="sum_squares(p)", subject_to=(), **variable):
    plant = {"variables": {"p": {"size": HOURS, **variable}}, "minimize": cost, "terms": {"demand": "p"}}
    return pushpull_net.load(
        {
            "constraints": {"demand": {"sense": "==", "size": HOURS, "rhs": 4}},
            "agents": {"a": plant | {"subject_to": list(subject_to)}, "b": plant},
        }
    )


def learning(width, cost):
    return pushpull_net.load({"variables": {"w": {"size": width}}, "agents": {"a": {"minimize": cost}}})


@pytest.mark.parametrize(
    ("arguments", "entries"),
    [
        ({}, HOURS),
        ({"cost": "norm1(p)"}, HOURS),
        ({"subject_to": ["p[0] + p[1] <= 9"]}, HOURS + 1),
        ({"subject_to": ["diff(p) <= 1"]}, DENSE),
        ({"cost": "log_sum_exp(p)"}, DENSE),
        ({"cost": "norm(p)"}, DENSE),
        ({"radius": 500}, DENSE),
    ],
)
def test_the_cost_follows_what_ties_an_agents_rows_together(arguments, entries):
    scenario = hourly(**arguments)
    assert schur_cost(scenario.parts.values(), HOURS, may_retain=False) == (entries, entries)
    if entries == DENSE:
        assert min(scenario.manifest.schur_cost) > HOURS and max(scenario.manifest.schur_cost) < 20 * HOURS
    else:
        assert scenario.manifest.schur_cost == (entries, entries)


def test_one_row_on_all_hours_does_not_tie_them_to_each_other():
    plant = {"variables": {"p": {"size": HOURS}}, "terms": {"demand": "p", "cap": "sum(p)"}}
    rows = {"demand": {"sense": "==", "size": HOURS}, "cap": {"sense": "<="}}
    scenario = pushpull_net.load({"constraints": rows, "agents": {"a": plant, "b": plant}})
    assert scenario.manifest.schur_cost == (2 * HOURS + 1, 2 * HOURS + 1)


def test_a_wide_problem_with_a_sparse_schur_complement_goes_to_newton_on_the_server_too(tmp_path):
    result = pushpull_net.solve(scenario := hourly(), engine="sim")
    assert (result.status, result.method) == ("optimal", "newton")
    np.testing.assert_allclose(result.agents["a"].variables["p"], 2, atol=1e-3)
    write_manifest(scenario.manifest, tmp_path)
    assert resolve_settings(read_manifest(tmp_path)).method == "newton"


def test_a_wide_dense_problem_goes_to_fixed_with_newton_in_reserve_while_that_fits():
    chosen = [resolve_settings(learning(width, "square(sum(w))").manifest) for width in (1000, 1500, 3000)]
    assert [(one.method, one.fallback and one.fallback.method) for one in chosen] == [
        ("newton", None),
        ("fixed", "newton"),
        ("fixed", None),
    ]
    assert "3,000" in chosen[-1].method_reason


def test_newton_takes_over_when_fixed_stalls():
    costs = {"a": {"minimize": "square(x[0] - 0.999 * x[1] - 1)"}, "b": {"minimize": "square(x[0] - x[1])"}}
    scenario = pushpull_net.load({"variables": {"x": {"size": 2}}, "agents": costs})
    settings = resolve_settings(scenario.manifest, method="fixed").model_copy(
        update={"fallback": Fallback("newton", traits_of("newton"))}
    )
    result = Simulation(scenario, settings).run()
    assert (result["status"], result["method"]) == ("optimal", "newton"), result["message"]
    assert "fixed stalled" in result["method_reason"] and result["objective"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "width", "options", "complaint"),
    [
        ("square(sum(w))", 30_000, {"method": "newton"}, "messages of 7,200 MB.*use --method fixed"),
        ("norm(w) + square(sum(w))", 3000, {}, "no other method takes norm"),
        ("norm1(w)", 3, {"method": "fixed"}, "norm1"),
        ("sum_squares(w)", 3, {"method": "newton", "faults": ["stale rounds=2"]}, "stale"),
        ("norm1(w)", 3, {"faults": ["noise sd=1"]}, "norm1.*noise|noise.*norm1"),
    ],
)
def test_what_no_method_can_take_is_refused_with_the_cause(cost, width, options, complaint):
    with pytest.raises(InputError, match=complaint):
        pushpull_net.solve(learning(width, cost), engine="sim", **options)


def test_inexact_messages_mean_fixed():
    result = pushpull_net.solve(plants(), engine="sim", faults=["stale rounds=2"])
    assert result.method == "fixed" and "stale" in result.to_dict()["method_reason"]
    assert_dispatched(result)
