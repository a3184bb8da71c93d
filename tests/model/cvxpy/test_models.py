"""A few of the benchmark's models against Clarabel, on the simulator and over lossy TCP."""

import os

import numpy as np
import pytest

import pushpull_net
from benchmarks.cvxpy_models import MODELS, signals, sizing
from benchmarks.cvxpy_models.judging import compare
from tests.support.common import run_cli
from tests.support.network import processes

pytestmark = pytest.mark.filterwarnings("ignore")


def built(name):
    return MODELS[name](np.random.default_rng(0))


@pytest.mark.parametrize(
    "name", ["valley_filling", "radial_power_flow", "cvar_portfolio", "group_lasso", "fisher_market", "svm"]
)
def test_a_model_matches_clarabel(name):
    assert compare(built(name)).matches


@pytest.mark.parametrize(
    "name",
    [name for name, build in MODELS.items() if build.__module__ in (sizing.__name__, signals.__name__)],
)
def test_a_geometric_or_complex_model_matches_clarabel_in_its_variables_too(name):
    model = built(name)
    assert model.unique and compare(model).matches


@pytest.mark.parametrize("name", ["risk_limited_portfolio", "multitask_regression"])
def test_a_model_matches_over_tcp_under_loss(name):
    found = compare(built(name), engine="tcp", faults=["drop probability=0.2"])
    assert found.matches and found.result.to_dict()["messages"]["lost"] > 0


@pytest.mark.parametrize("name", ["valley_filling", "group_lasso", "cvar_portfolio"])
def test_a_saved_and_split_model_is_solved_where_cvxpy_is_missing(name, tmp_path, monkeypatch):
    model = built(name)
    scenario = pushpull_net.load(model.problem, agents=model.agents)
    scenario.save(tmp_path / "saved")
    optimum = model.problem.solve(solver="CLARABEL")
    (tmp_path / "cvxpy.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    split = tmp_path / "split"
    assert run_cli("split", tmp_path / "saved" / "scenario.toml", "--out", split).returncode == 0
    with processes() as start:
        server = start("serve", split / "server", "--listen", "127.0.0.1:0", "--json")
        address = server.says(r"127\.0\.0\.1:\d+")[0]
        for agent in scenario.agents:
            start("agent", split / agent, "--server", address)
        result = server.ends()
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(optimum, rel=1e-5, abs=1e-5))
