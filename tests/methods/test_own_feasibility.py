"""An agent's check of its own constraints, alone. It may miss a conflict, but must never make one up."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import pushpull_net
from benchmarks.problems.nonsmooth import NonsmoothProblem
from benchmarks.problems.random_scaled import RandomProblem
from pushpull_net.methods import own_feasibility
from pushpull_net.methods.own_feasibility import own_infeasibility
from pushpull_net.model.reference import solve_reference
from tests.support.model import one_agent

pytestmark = pytest.mark.filterwarnings("ignore:.*is defined only where")

BOX = {"size": 3, "lower": 0, "upper": 1}
CAP = {"cap": {"sense": "<=", "rhs": -5}}  # No point of the box meets it, but another agent might help.


def conflict(x=BOX, constraints=None, **agent):
    """What the ending names, or None."""
    ending = own_infeasibility(one_agent(x, constraints, **agent).parts["a"], allow_code=True)
    if ending is None:
        return None
    assert (ending.status, ending.reason) == ("infeasible", "own_constraints")
    return ending.message.partition("agent a's own constraints (")[2].partition(") cannot hold")[0]


def battery(hours, target, unit=1.0):
    """It starts empty, and gains at most 0.9 in an hour."""
    return {
        "variables": {
            "charge": {"size": hours, "lower": 0, "upper": unit},
            "level": {"size": hours + 1, "lower": 0},
        },
        "minimize": "norm1(charge) - level[-1]",
        "subject_to": [
            "level[0] == 0",
            "level[1:] == level[:-1] + 0.9 * charge",
            f"level[-1] >= {target * unit!r}",
        ],
    }


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e7])
def test_a_battery_is_infeasible_only_beyond_what_it_can_reach(unit):
    assert conflict(**battery(24, 21.6, unit)) is None
    assert conflict(**battery(24, 21.7, unit)) == "subject_to[0], subject_to[1] and subject_to[2]"


@pytest.mark.parametrize(
    ("x", "text", "holds", "fails", "named"),
    [
        (BOX, "sum(x) >= {}", 3, 3.01, "subject_to[0]"),
        (BOX, "norm(x - 2) <= {}", 1.74, 1.73, "subject_to[0] and norm in subject_to[0]"),
        (BOX, "sum(exp(x)) <= {}", 3.01, 2.99, "subject_to[0]"),
        (BOX, "sum(x) == {}", 3.0000001, 3.0001, "subject_to[0]"),  # Rounded data explain the first.
        (BOX, "{} <= 1", 1, 2, "subject_to[0]"),
        ({"size": 3, "radius": 2}, "sum(x) >= {}", 3.46, 3.47, "subject_to[0] and the ball of x"),
        ({"size": 3, "simplex": 2}, "x[0] + x[1] >= {}", 2, 2.1, "subject_to[0] and the simplex of x"),
        ({"size": 3}, "sum_squares(x) + square(p) <= {}", 0.01, -0.01, "subject_to[0]"),
    ],
)
def test_each_kind_of_constraint_and_of_shared_set(x, text, holds, fails, named):
    unbounded = {"minimize": "p", "constraints": CAP, "terms": {"cap": "sum(x)"}}
    assert conflict(x, subject_to=[text.format(holds)], **unbounded) is None
    assert conflict(x, subject_to=[text.format(fails)], **unbounded) == named


@pytest.mark.parametrize("function", ["-log({})", "-sqrt({})", "power({}, 1.5)", "quad_over_lin(x, {})"])
def test_the_domains_of_the_cost_and_the_terms_count(function):
    for limit, is_empty in ((1, False), (-1, True)):
        rows = {"constraints": CAP, "subject_to": [f"p <= {limit}"]}
        in_cost = conflict(minimize=function.format("p"), **rows)
        in_term = conflict(terms={"cap": function.format("p")}, **rows)
        assert [named is not None and "subject_to[0]" in named for named in (in_cost, in_term)] == [
            is_empty
        ] * 2


def test_only_an_open_domain_is_empty_at_its_edge():
    assert conflict(minimize="-sqrt(p)", subject_to=["p <= 0"]) is None
    assert "domain" in conflict(minimize="-log(p)", subject_to=["p <= 0"])
    assert "domain" in conflict(minimize="-log(p - 1) - log(-p)")


def test_a_part_with_no_variable():
    agents = {"a": {"data": {"need": 1}, "subject_to": ["need <= 2"]}, "b": {"minimize": "square(x)"}}
    part = pushpull_net.load({"variables": {"x": {}}, "agents": agents}).parts["a"]
    assert own_infeasibility(part, False) is None
    assert "(subject_to[0])" in own_infeasibility(part.updated({"need": 3}), False).message


def test_an_excerpt_of_a_large_split():
    variables = {name: {"lower": 0, "upper": upper} for name, upper in (("x", 5), ("y", 1))}
    agents = {"a": {"minimize": "x"}, "b": {"data": {"need": 1}, "subject_to": ["y >= need"]}}
    part = pushpull_net.load({"variables": variables, "agents": agents}).parts["b"]
    excerpt = replace(part, layout=part.layout.only(["y"], []))
    assert own_infeasibility(excerpt, False) is None
    assert own_infeasibility(excerpt.updated({"need": 2}), False).status == "infeasible"


class Quartic:
    def value(self, x):
        return float(np.sum((x - 2) ** 4))

    def gradient(self, x):
        return 4 * (x - 2) ** 3


class Failing(Quartic):
    def value(self, x):
        raise RuntimeError("no licence")


def test_python_terms():
    assert conflict(functions={"f": Quartic()}, subject_to=["f(x) <= 3.1"]) is None
    assert conflict(functions={"f": Quartic()}, subject_to=["f(x) <= 2.9"]) == "subject_to[0]"
    assert conflict(functions={"f": Failing()}, subject_to=["f(x) <= 2.9"]) is None
    assert (
        conflict(functions={"f": Failing()}, minimize="f(x)", subject_to=["sum(x) >= 4"]) == "subject_to[0]"
    )


def test_bounds_alone_need_no_search(monkeypatch):
    monkeypatch.delattr(own_feasibility, "first_point")
    for cost in ("sum_squares(x) + exp(p)", "norm1(x) + norm(x - p)"):
        assert conflict(minimize=cost, constraints=CAP, terms={"cap": "max(x)"}) is None


def drawn(kind, seed, badly_scaled):
    """A random scenario, and an agent in it with further constraints that hold about half of the time."""
    problem = kind(10 * seed, badly_scaled)
    name = problem.some_agents()[0]
    for _ in range(problem.rng.integers(1, 4)):
        text, value = problem.convex(name)
        problem.require(name, text, "<=", value + problem.rng.uniform(-3, 1))
    return problem.scenario, name


def clarabel_status(scenario, name):
    """Of the agent alone. The weight 0 keeps the domains of its cost and its terms."""
    agent = dict(scenario["agents"][name])
    functions = [agent["minimize"], *agent.pop("terms").values()]
    agent["minimize"] = " + ".join(f"0 * sum({text})" for text in functions)
    return solve_reference(
        pushpull_net.load({"variables": scenario["variables"], "agents": {name: agent}})
    ).status


@pytest.mark.parametrize("kind", [RandomProblem, NonsmoothProblem])
def test_drawn_parts_in_awkward_units_agree_with_clarabel(kind):
    found = Counter()
    for seed in range(20):
        scenario, name = drawn(kind, seed, badly_scaled=True)
        ending = own_infeasibility(pushpull_net.load(scenario).parts[name], False)
        found[clarabel_status(*drawn(kind, seed, badly_scaled=False)), ending is not None] += 1
    assert found.keys() == {("optimal", False), ("infeasible", True)}
