"""Every ending of `dantzig-wolfe` is true: on problems worked out by hand, and on drawn ones that HiGHS proves."""

import math
import re

import numpy as np
import pytest

import pushpull_net
from benchmarks.integers import models
from benchmarks.integers.drawn import draw, judge
from pushpull_net.methods.integer import subproblem
from pushpull_net.methods.local.milp import MilpAnswer, MilpOutcome, solve_milp
from tests.support.on_off import BOUND, FULL_DEMAND, FULL_OPTIMUM, OPTIMUM, WIDE_GAP, on_off

BOOLEAN = {"boolean": True}
INTEGER = {"integer": True}
PLUS = {"lower": 0}
DIGIT = INTEGER | {"lower": 0, "upper": 9}


def agent(cost, term=None, *subject_to, **variables):
    terms = {"row": term} if term else {}
    return {"variables": variables, "minimize": cost, "terms": terms, "subject_to": list(subject_to)}


def problem(row, *agents, **shared):
    return {
        "variables": shared,
        "constraints": {"row": {"sense": row[0], "rhs": row[1]}} if row else {},
        "agents": {f"a{number}": table for number, table in enumerate(agents)},
    }


def plant(least, most, standing, running):
    return agent(
        f"{standing} * on + {running} * p", "p", f"p >= {least} * on", f"p <= {most} * on", on=BOOLEAN, p=PLUS
    )


def solve(scenario, **options):
    return pushpull_net.solve(scenario, engine="sim", **options)


@pytest.mark.parametrize(
    ("demand", "gap", "status", "reason", "cost", "bound"),
    [
        (FULL_DEMAND, None, "optimal", None, FULL_OPTIMUM, FULL_OPTIMUM),
        (8, WIDE_GAP, "feasible", None, OPTIMUM, BOUND),
        (8, None, "round_limit", "stalled", OPTIMUM, BOUND),
    ],
)
def test_the_gap_decides_the_ending(demand, gap, status, reason, cost, bound):
    result = solve(on_off(demand), gap=gap)
    assert (result.method, result.status, result.reason) == ("dantzig-wolfe", status, reason)
    assert (result.objective, result.bound) == pytest.approx((cost, bound), rel=1e-5)
    assert result.bound <= cost * (1 + 1e-9)
    assert result.gap == pytest.approx((cost - bound) / (1 + cost), abs=1e-5)
    assert [own.variables["on"] for own in result.agents.values()] == [1, 1, 0]


def test_the_multipliers_are_those_with_the_integers_fixed():
    """Gas is the marginal plant. The relaxation's price, 3.2, would include a share of its cost of being on."""
    assert solve(on_off(), gap=WIDE_GAP).multipliers["demand"] == pytest.approx(2, rel=1e-4)


def test_a_maximum_has_its_bound_above():
    scenario = on_off()
    for table in scenario["agents"].values():
        table["maximize"] = f"-({table.pop('minimize')})"
    result = solve(scenario, gap=WIDE_GAP)
    assert (result.status, result.objective, result.bound) == (
        "feasible",
        pytest.approx(-OPTIMUM),
        pytest.approx(-BOUND),
    )


KNOWN = {
    "free integers with squares": (
        problem(
            ("==", 7), agent("square(z - 0.3)", "z", z=INTEGER), agent("2 * square(z + 1.2)", "z", z=INTEGER)
        ),
        42.17,
    ),
    "a square far from 0": (
        problem(
            ("<=", 1e7),
            agent("square(z - 100000.3)", "z", z=INTEGER),
            agent("square(z + 1.2)", "z", z=INTEGER),
        ),
        0.13,
    ),
    "unbounded sets": (
        problem(
            (">=", 10.5),
            agent("3 * z", "2 * z", z=INTEGER | PLUS),
            agent("2 * z + 2.5 * p", "z + p", z=INTEGER | PLUS, p=PLUS),
        ),
        16.25,
    ),
    "a dear slack": (problem(("==", 5), plant(10, 10, 1, 1), agent("1000 * p", "p", p=PLUS)), 5000),
    "a large coefficient": (problem(("==", 1), plant(0, 1e9, 100, 1), plant(0, 1e9, 50, 3)), 53),
    "a neutral root": (problem(("==", 9), {}, plant(4, 7, 10, 1), plant(4, 8, 5, 2)), 28),
    "a shared variable that is tied to an integer": (
        problem(
            None,
            agent("sum_squares(x - [0.3, 1.6])"),
            agent("0", None, "x == z", z=DIGIT | {"size": 2}),
            x={"size": 2},
        ),
        0.25,
    ),
    "a shared ball at a root with integers": (
        problem(
            None,
            agent("z - 2 * x[0]", None, "x[0] <= z", z=BOOLEAN),
            agent("-x[1]"),
            x={"size": 2, "radius": 1},
        ),
        1 - math.sqrt(5),
    ),
    "a simplex, and a cone elsewhere": (
        problem(
            ("<=", 1),
            agent("[1, 2, 3] @ w + z", "2 * w[0]", "w[1] <= z", z=BOOLEAN, w={"size": 3, "simplex": 1}),
            agent("norm([p, 1])", "-p", p={}),
        ),
        1 + math.sqrt(2),
    ),
    "one agent": (problem(None, agent("-[1, 2] @ z", None, "[2, 3] @ z <= 7.5", z=DIGIT | {"size": 2})), -4),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_search_finds_the_optimum_and_the_bound_stays_below_it(name):
    scenario, optimum = KNOWN[name]
    result = solve(scenario)
    assert result.objective == pytest.approx(optimum, rel=1e-5), result.message
    assert -math.inf < result.bound <= optimum + 1e-9 * abs(optimum)
    assert (result.status == "round_limit") == (result.gap > 0.01)


@pytest.mark.parametrize(("penalty", "size"), [(1e9, 1e3), (1e8, 1e7), (1e9, 1e7), (1e12, 1e7)])
@pytest.mark.parametrize("upper", [2, math.inf])
def test_a_large_penalty_does_not_hide_the_costs_of_wide_integers(penalty, size, upper):
    """Against the slack's cost, theirs are below HiGHS's dual tolerance. The point z = (0, 1.5 size) costs -6 size."""
    z = INTEGER | {"size": 2, "lower": 0, "upper": upper * size}
    rows = f"[7, 4] @ z <= {6 * size} + s", f"[3, 5] @ z <= {8 * size} + s"
    soft = agent(f"-[2, 4] @ z + {penalty} * s", "sum(z)", *rows, z=z, s=PLUS)
    result = solve(problem(("<=", 100 * size), soft, agent("y", "y", y=PLUS)))
    assert result.bound <= -6 * size * (1 - 1e-9)
    assert result.objective == pytest.approx(-6 * size, rel=1e-5 if result.status == "optimal" else 0.01)


def test_a_point_counts_although_newton_stalls_on_its_cost():
    first = agent("square(p - 1e5) + z", "z", z=BOOLEAN, p={})
    result = solve(problem((">=", 1), first, agent("square(y) + z", "z", z=BOOLEAN, y={})))
    assert result.objective == pytest.approx(1, rel=1e-4)


def test_the_gap_that_a_stall_names_is_wide_enough():
    named = float(re.search(r"gap of (\S+)%", solve(on_off()).message)[1]) / 100
    assert solve(on_off(), gap=named).status == "feasible"


def test_a_dive_finds_the_point_that_moves_of_one_agent_miss():
    """Each task goes to just one robot, so a better point needs several robots to change at once."""
    tasks, owners = models.assignment(42)
    result = solve(tasks, agents=owners, gap=0.02)
    assert result.status == "feasible" and result.bound <= 498 <= result.objective  # HiGHS proves 498.


@pytest.mark.parametrize(("power", "money"), [(1e9, 1e-6), (1e-9, 1e9)])
def test_units_change_nothing(power, money):
    plants = [
        plant(4 * power, 7 * power, 10 * money, money / power),
        plant(4 * power, 8 * power, 5 * money, 2 * money / power),
    ]
    result = solve(problem(("==", 9 * power), *plants))
    assert result.status != "optimal"  # Even where the cost is so small that the reported gap is.
    assert (result.objective, result.bound) == pytest.approx((28 * money, 22.25 * money), rel=1e-5)


@pytest.mark.parametrize(
    ("scenario", "reason", "words"),
    [
        (on_off(16), "joint_constraints", "'demand'"),
        (
            problem((">=", 1), *[agent("z", "z", "2 * z <= 1.5", z=BOOLEAN)] * 2),
            "joint_constraints",
            "integrality, the agents' own constraints and 'row'",
        ),
        (
            problem((">=", 0), agent("z", "z", z=BOOLEAN), agent("z", "z", "2 * z == 1", z=BOOLEAN)),
            "own_constraints",
            "a1's own constraints (the integrality of z and subject_to[0])",
        ),
    ],
    ids=["the relaxation", "the hulls", "one agent"],
)
def test_infeasibility_is_proved(scenario, reason, words):
    result = solve(scenario)
    assert (result.status, result.reason) == ("infeasible", reason) and words in result.message
    assert math.isnan(result.objective) and math.isnan(result.bound)


@pytest.mark.parametrize("cost", ["0", "-p"], ids=["bounded", "with an unbounded relaxation"])
def test_no_point_and_no_proof_is_a_stall_with_no_values(cost):
    result = solve(problem(("==", 3), agent(cost, "2 * z", z=DIGIT, p=PLUS), agent("z", "2 * z", z=DIGIT)))
    assert (result.status, result.reason) == ("round_limit", "stalled")
    assert math.isnan(result.objective) and np.isnan(result.agents["a1"].variables["z"])
    assert "no integer point was found" in result.notes[0]


@pytest.mark.parametrize(
    "agents",
    [
        (agent("-z", "2 * z", z=INTEGER), agent("0", "3 * z", z=INTEGER)),
        (agent("z", "z", z=BOOLEAN), agent("-log(p)", "q", p=PLUS, q={})),
    ],
    ids=["along integers", "with the integers fixed"],
)
def test_unboundedness_is_proved(agents):
    result = solve(problem(("==", 0), *agents))
    assert (result.status, result.reason) == ("diverged", "unbounded")


@pytest.mark.parametrize(
    "wrong",
    [lambda answer: answer._replace(bound=answer.bound + 5), lambda _: MilpAnswer(MilpOutcome.CUT_SHORT)],
)
def test_a_milp_solver_that_errs_or_fails_proves_nothing(wrong, monkeypatch):
    monkeypatch.setattr(subproblem, "solve_milp", lambda *given: wrong(solve_milp(*given)))
    result = solve(on_off())
    assert (result.status, result.reason) == ("round_limit", "stalled")
    assert result.bound == pytest.approx(BOUND, rel=1e-5)


def test_the_bound_is_far_above_a_weak_relaxation():
    lots, owners = models.lots(0, products=5, periods=6)
    result = solve(lots, agents=owners, gap=0.1)
    assert result.status == "feasible" and lots.status == "optimal_inaccurate"
    assert max(np.max(constraint.violation()) for constraint in lots.constraints) < 1e-6
    relaxation = result.trace["bound"][np.isfinite(result.trace["bound"])][0]
    assert 1.3 * relaxation < result.bound <= result.objective


@pytest.mark.parametrize("seeds", [range(200, 206), range(206, 212)])
def test_drawn_problems_end_truly_and_near_their_optima(seeds):
    verdicts = [judge(draw(seed), solve(draw(seed).scenario())) for seed in seeds]
    assert [fault for verdict in verdicts for fault in verdict.faults] == []
    feasible = [verdict for verdict in verdicts if verdict.is_feasible]
    assert sum(verdict.excess <= 0.01 for verdict in feasible) >= len(feasible) - 1 >= 3


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"minimize": "exp(p) + on"}, {}, r"minimize: 'exp\(p\)' is not piecewise linear"),
        ({"minimize": "norm([p, on])"}, {}, "needs a second-order cone"),
        ({"subject_to": ["square(p) <= on"]}, {}, r"subject_to\[0\]: 'square\(p\)' is quadratic"),
        ({"minimize": "maximum(square(p), on)"}, {}, "inside another function"),
        ({"variables": {"on": BOOLEAN, "p": {}, "w": {"size": 2, "radius": 1}}}, {}, "variables.w: a ball"),
        (
            {"variables": {"on": INTEGER | {"lower": 0.2, "upper": 0.8}, "p": {}}},
            {},
            "no whole number is between",
        ),
        ({"variables": {"on": INTEGER | {"radius": 1}, "p": {}}}, {}, "takes only bounds"),
        ({"variables": {"on": {"binary": True}, "p": {}}}, {}, "did you mean 'boolean'"),
        ({}, {"method": "newton"}, "method newton takes no integer variables"),
        ({}, {"method": "paper"}, "method paper takes no integer variables"),
        ({}, {"masked": True}, "cannot be solved for with masks"),
        ({}, {"faults": ["noise sd=0.1"]}, "no other method takes integer variables"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(change, options, words):
    scenario = on_off()
    scenario["agents"]["gas"] |= change
    with pytest.raises(pushpull_net.InputError, match=words):
        solve(scenario, **options)


def test_a_shared_integer_is_refused_with_the_remedy():
    with pytest.raises(pushpull_net.InputError, match="variables.x: a shared variable .* tie the two"):
        solve(problem(None, agent("x"), x=BOOLEAN))
