"""Users' own Python terms: leave to import, the check at the start, and their failures."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.oracle.problem import UserCodeError
from pushpull_net.model.part_files import read_part, write_part
from pushpull_net.model.scenario import load_scenario
from pushpull_net.model.summary import describe
from tests.support.model import assert_derivatives, one_agent, refusal

MODULE = """
from pathlib import Path
Path(__file__).with_name("imported").touch()

class Wear:
    def value(self, x):
        return {weight} * x**2
    def gradient(self, x):
        return {weight} * 2 * x
"""
SCENARIO = '[agents.a]\nvariables.p = {}\nfunctions.wear = "own_costs:Wear"\nminimize = "wear(p - 1)"\n'


def term(value, gradient, **hessian):
    return SimpleNamespace(value=value, gradient=gradient, **hessian)


def cosh(**hessian):
    return term(lambda t: np.cosh(t).sum(), np.sinh, **hessian)


def compiled(function, cost="own(x)", **keys):
    return one_agent(functions={"own": function}, minimize=cost, **keys).problem("a")


def scenario_in(folder, weight=1):
    folder.mkdir(exist_ok=True)
    (folder / "own_costs.py").write_text(MODULE.format(weight=weight))
    (folder / "case.toml").write_text(SCENARIO)
    return load_scenario(folder / "case.toml")


def test_code_runs_only_with_leave(tmp_path):
    scenario = scenario_in(tmp_path)
    describe(scenario)
    load_scenario(scenario.save(tmp_path / "copy"))
    assert "agent 'a': functions.wear" in refusal(scenario.problem, "a")
    assert "--allow-code" in refusal(compile_agent, scenario.parts["a"])
    assert not list(tmp_path.rglob("imported"))
    assert scenario.problem("a", allow_code=True).functions.value(np.array([3.0]))[0] == 4
    assert (tmp_path / "imported").exists()
    assert "--allow-code" in refusal(scenario.problem, "a")


def test_a_split_agent_takes_its_module_along_and_namesakes_stay_apart(tmp_path):
    for weight in (2, 3):
        write_part(scenario_in(tmp_path / f"home{weight}", weight).parts["a"], tmp_path / f"host{weight}")
        (tmp_path / f"home{weight}" / "own_costs.py").unlink()
        problem = compile_agent(read_part(tmp_path / f"host{weight}"), allow_code=True)
        assert problem.functions.value(np.zeros(1))[0] == weight
    assert "No module named 'own_costs'" in refusal(
        load_scenario(tmp_path / "home2/case.toml").problem, "a", True
    )


@pytest.mark.parametrize(
    ("path", "words"),
    [("math:nothing", "AttributeError"), ("math:pi", "no method value"), ("a.py:W", "without .py")],
)
def test_a_path_that_leads_to_no_term(path, words):
    assert words in refusal(lambda: one_agent(functions={"own": path}).problem("a", allow_code=True))


@pytest.mark.parametrize(
    "hessian", [{}, {"hessian": np.cosh}, {"hessian": lambda t: np.diagflat(np.cosh(t))}]
)
def test_a_term_has_exact_derivatives_with_or_without_a_hessian(hessian):
    problem = compiled(cosh(**hessian), "2 * own(A @ x - b) + own(p)", subject_to=["own(x) + square(p) <= 9"])
    rng = np.random.default_rng(0)
    assert problem.functions.value(np.zeros(4))[1] == -6
    assert bool(problem.functions.hessian(problem.start, np.ones(2)).hidden) != bool(hessian)
    for v in (np.zeros(4), rng.normal(size=4)):
        assert_derivatives(problem.functions, v, rng)


def test_a_wide_term_without_a_hessian_is_estimated_cheaply():
    calls = []
    function = term(lambda t: 1.5 * t @ t, lambda t: calls.append(1) or 3 * t)
    problem = compiled(function, x={"size": 5000})
    calls.clear()
    assert problem.functions.hessian(problem.start, np.ones(1)).diagonal()[:5000] == pytest.approx(3)
    assert len(calls) < 50


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (term(lambda t: t @ t, lambda t: t), "gradient does not match"),
        (term(lambda t: t @ t, lambda t: 2 * t * [1, 1, 1.01]), "gradient does not match"),
        (term(lambda t: 1e-9 * t @ t, lambda t: 0 * t), "gradient does not match"),
        (term(lambda t: 1e6 + t @ t, lambda t: -2 * t), "gradient does not match"),
        (cosh(hessian=lambda t: 2 * np.cosh(t)), "Hessian does not match"),
        (term(lambda t: -t @ t, lambda t: -2 * t), "not convex"),
        (term(lambda t: t * t, lambda t: 2 * t), "own.value returned shape (3,)"),
        (term(lambda t: None, lambda t: t), "returned None"),
        (term(lambda t: np.nan, lambda t: t), "not finite"),
        (term(lambda t: 1 // 0, lambda t: t), "ZeroDivisionError"),
    ],
)
def test_a_wrong_term_is_refused_at_the_start(function, words):
    message = refusal(compiled, function)
    assert message.startswith("agent 'a': functions.own: ")
    assert words in message


@pytest.mark.parametrize(
    ("function", "variable"),
    [
        (term(lambda t: -math.log(t), lambda t: -1 / t), {}),
        (term(lambda t: -math.log(t), lambda t: -1 / t), {"lower": 0, "upper": 1e-6}),
        (term(lambda t: 1e12 + t * t, lambda t: 2 * t), {}),
        (term(lambda t: np.exp(200 * t), lambda t: 200 * np.exp(200 * t)), {}),
        (term(lambda t: max(t, 0) ** 2, lambda t: 2 * max(t, 0)), {}),
        (term(lambda t: 3 * t, lambda t: 3, hessian=lambda t: 0), {"start": 1e9}),
        (term(lambda t: t * t, lambda t: 2 * t), {"lower": 1, "upper": 1}),
    ],
)
def test_a_right_term_passes_however_awkward(function, variable):
    functions = compiled(function, "own(p)", variables={"p": variable}).functions
    assert functions.value(np.ones(4))[0] == function.value(1)


def test_a_term_counts_as_convex():
    assert "not convex" in refusal(compiled, cosh(), "-own(x)")
    assert "must be affine" in refusal(compiled, cosh(), subject_to=["own(x) == 4"])


def test_an_exception_during_a_run_names_the_term():
    functions = compiled(term(lambda t: -math.log(t), lambda t: -1 / t), "own(p)").functions
    with pytest.raises(UserCodeError, match=r"own\.value raised ValueError"):
        functions.value_and_gradient(-np.ones(4), np.ones(1))


def test_an_object_cannot_go_to_another_process(tmp_path):
    assert "import path" in refusal(write_part, one_agent(functions={"own": cosh()}).parts["a"], tmp_path)
