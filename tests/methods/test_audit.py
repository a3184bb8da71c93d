"""How a method that steps in every round ends, above all when it is wrong or claims too much."""

import numpy as np
import pytest

from pushpull_net import Method, solve
from pushpull_net.methods.certificates.rows import PROMISE
from tests.support import awkward_problems as awkward
from tests.support.awkward_problems import FREE, PAIR, UNIT, agent, box, market, private, problem, shared
from tests.support.common import CASES, PAPER, PAPER_OPTIMUM

TINY = {"step": 1e-9}


def keeps_the_promise(result, optimum, tol=1e-6):
    return abs(result.objective - optimum) <= PROMISE * tol * (1 + abs(optimum))


def claim(scenario, point=None, multipliers=None, local=None, rounds=400):
    """The ending of a method that sits at one point, and says that it has converged.

    Each value is for all agents whose arrays have its length, or is a function of the agent's name.
    """

    class Claimant(Method):
        def reset(self):
            for name, given in (("point", point), ("multipliers", multipliers), ("local_multipliers", local)):
                value = given(self.problem.agent) if callable(given) else given
                if value is not None and len(value) == len(getattr(self, name)):
                    setattr(self, name, np.array(value, dtype=float))

        def step(self, pulled, pushed):
            pass

        def residuals(self):
            return 0.0, 0.0

    return solve(scenario, engine="sim", method=Claimant, rounds=rounds)


def test_a_right_answer_is_confirmed_whoever_found_it():
    result = claim(PAPER, PAPER_OPTIMUM["x"], [0.737587, -1.019552])
    assert result.status == "optimal"
    assert result.rounds < 100


def test_one_agent_that_disagrees_spoils_it():
    def point(name):
        return np.add(PAPER_OPTIMUM["x"], 1e-3 * (name == "a4"))

    assert claim(PAPER, point, [0.737587, -1.019552]).status == "round_limit"


@pytest.mark.parametrize("place", [shared, private])
@pytest.mark.parametrize(
    ("cost", "rows", "variables", "wrong", "right", "local"),
    [
        ("square(x[0] - 1) + square(x[1] / 1e6 - 1)", [], {"x": PAIR}, [1, 0], [1, 1e6 + 1], []),
        ("square(x[0] - x[1]) + square(sum(x) / 1e4 - 1)", [], {"x": PAIR}, [0, 0], [5001, 5001], []),
        ("power(x - 2, 4)", [], {"x": FREE}, [2.1], [2.001], []),
        ("huber(x / 1e9 - 5, 1)", [], {"x": FREE}, [0], [5e9 + 1], []),
        ("-1e-12 * x", ["x <= 1e12"], {"x": FREE}, [0], [1e12], [1e-12 * (1 + 1e-7)]),
        (
            "x + y",
            ["x - y == 1", "x + 2 * y >= 4"],
            {"x": FREE, "y": FREE},
            [3, 2],
            [2, 1],
            [-0.333333, 0.666667],
        ),
        ("power(x - 1, 1.5) + x", [], {"x": FREE}, [1.01], [1 + 1e-9], []),
        ("-entr(x) - x", [], {"x": FREE}, [1e-40], [1], []),
        ("x - 2 * sqrt(x - 1e3)", [], {"x": FREE}, [1e3 + 2e-13], [1001], []),
        ("[3, 4] @ x", [], {"x": {"size": 2, "radius": 2}}, [-1.6, -1.2], [-1.2, -1.6], []),
        ("x[0]", [], {"x": {"size": 2, "simplex": 1}}, [0.01, 0.99], [0, 1], []),
    ],
    ids=[
        "flat",
        "slanted",
        "quartic",
        "huber",
        "weak",
        "free and linear",
        "edge",
        "by 0",
        "by an edge",
        "ball",
        "simplex",
    ],
)
def test_a_wrong_point_is_told_from_a_right_one(place, cost, rows, variables, wrong, right, local):
    scenario = place(cost, *rows, **variables)
    assert claim(scenario, wrong, local=local).status == "round_limit"
    assert claim(scenario, right, local=local).status == "optimal"


@pytest.mark.parametrize(
    ("scenario", "point"),
    [
        (shared("square(x)", "1e-9 * x >= 1e-9", x=FREE), [0]),
        (shared("square(x)", "1e-9 * (x - y) == 0", "1e-9 * y == 1e-9", x=FREE, y=FREE), [0, 0]),
        (shared("1e9 * square(x - 1)", "x >= 1.000001", x=FREE), [1]),
        (private("x", "1e-7 * x + y >= 1 + 1e-7", x=UNIT, y=UNIT), [0, 1]),
        (market(1e-7, ("1e7 * p", UNIT), ("2e7 * p", UNIT)), [0]),
    ],
)
def test_a_violation_within_the_tolerance_may_not_buy_a_lower_cost(scenario, point):
    assert claim(scenario, point).status == "round_limit"


def test_a_point_outside_its_bounds_or_a_negative_multiplier_earns_nothing():
    assert claim(shared("square(x - 3)", x=UNIT), [3]).status == "round_limit"
    assert claim(shared("square(x)", "x <= 1", x=FREE), [1], local=[-2]).status == "round_limit"


@pytest.mark.parametrize("point", [[0, 0], [3, -3]])
@pytest.mark.parametrize("bounds", [PAIR, box(-9, 9, size=2)])
def test_huge_multipliers_that_cancel_earn_nothing(point, bounds):
    scenario = shared("square(x[0] - 1)", "sum(x) <= 0", "sum(x) >= 0", x=bounds)
    assert claim(scenario, point, local=[1e18, 1e18]).status == "round_limit"


def test_no_start_of_an_awkward_problem_is_called_what_it_is_not():
    confirmed = set()
    for name, (scenario, optimum) in (awkward.SOLVABLE | awkward.DOUBTFUL).items():
        result = claim(scenario, rounds=60)
        assert result.status in ("optimal", "round_limit", "diverged"), name
        assert "unbounded" not in result.message, name
        if result.status == "optimal":
            assert keeps_the_promise(result, optimum), name
            confirmed.add(name)
    assert {"already optimal, shared", "all fixed, private", "simplex of one, shared"} <= confirmed


@pytest.mark.parametrize("scale", ["1e8", "1e10", "1e12", "1e14"])
@pytest.mark.parametrize("method", ["paper", "fixed"])
def test_a_long_slanted_valley_is_not_taken_for_level(method, scale):
    scenario = shared(f"square(x[0] - x[1]) + square(sum(x) / {scale} - 1)", x=PAIR)
    assert solve(scenario, engine="sim", method=method, rounds=600).status == "round_limit"


@pytest.mark.parametrize("method", ["paper", "fixed"])
@pytest.mark.parametrize("gap", [1e-5, 1e-9])
@pytest.mark.parametrize("name", awkward.nearly_dependent(1))
def test_rows_that_are_cheap_to_restore_one_by_one_but_not_together(name, gap, method):
    scenario, optimum = awkward.nearly_dependent(gap)[name]
    result = solve(scenario, engine="sim", method=method, rounds=2000)
    assert result.status == "round_limit" or result.status == "optimal" and keeps_the_promise(result, optimum)


@pytest.mark.parametrize("name", awkward.nearly_dependent(1))
def test_the_same_rows_are_solved_where_they_are_far_from_dependent(name):
    scenario, optimum = awkward.nearly_dependent(0.5)[name]
    result = solve(scenario, engine="sim", method="fixed")
    assert result.status == "optimal" and keeps_the_promise(result, optimum)


@pytest.mark.parametrize("method", ["paper", "fixed"])
@pytest.mark.parametrize(
    ("cost", "status"), [(9.5e-6, "round_limit"), (5.1e-6, "round_limit"), (4e-6, "optimal")]
)
def test_restoring_feasibility_may_cost_no_more_than_the_promise(method, cost, status):
    """The start, (2, 0), costs 0 and is all but feasible. The only feasible point, (1, 1), costs 2 * cost."""
    rows = "x + y == 2", "x + 1.0000001 * y == 2.0000001"
    scenario = shared(f"{cost} * (square(x - 2) + square(y))", *rows, x={"start": 2}, y=FREE)
    result = solve(scenario, engine="sim", method=method, rounds=600)
    assert (result.status, keeps_the_promise(result, 2 * cost)) == (status, status == "optimal")


@pytest.mark.parametrize("others", [20, 60])
def test_nearly_dependent_rows_are_found_among_many_tight_ones(others):
    rng = np.random.default_rng(others)
    matrix, errors = rng.normal(size=(others, others)), 1e-8 * rng.normal(size=others)
    rows = "x + y == 2", "x + 1.0000001 * y == 2.0000001", "A @ (w - 1) == 0"
    owner = agent("0", *rows, data={"A": matrix})
    scenario = problem(agent("square(x - 2) + square(y)"), owner, x=FREE, y=FREE, w=box(-9, 9, size=others))
    # The only feasible x and y are 1 and 1.
    assert claim(scenario, [2 - 1e-7, 1e-7, *(1 + errors)], rounds=1500).status == "round_limit"


def test_a_tiny_gradient_along_a_steep_valley_is_not_taken_for_rounding():
    scenario = shared("1e12 * square(x[0] - x[1]) + 1e-3 * x[0]", x=box(0, 10, size=2))
    assert claim(scenario, [5, 5]).status == "round_limit"


def test_tiny_steps_are_a_stall_and_not_an_optimum():
    result = solve(PAPER, engine="sim", options=TINY)
    assert result.status == "round_limit"
    assert result.rounds < 5000
    assert "stalled" in result.message
    assert "--method auto" in result.message


def test_no_test_ends_a_run_with_no_tolerance():
    result = solve(
        shared("square(x - 1)", x=FREE), engine="sim", method="paper", options=TINY, tol=0, rounds=4500
    )
    assert (result.status, result.rounds) == ("round_limit", 4500)


def test_a_run_that_is_cut_in_two_again_and_again_has_not_stalled():
    cuts = [
        f"partition groups=a/b from_round={k + 40} until_round={2 * k + 20}" for k in (256, 512, 1024, 2048)
    ]
    scenario = market(3, ("square(p)", FREE), ("2 * square(p)", FREE))
    result = solve(scenario, engine="sim", method="paper", options={"step": 0.005, "decay": 0}, faults=cuts)
    assert result.status == "optimal", result.message


def test_a_blow_up_ends_diverged():
    result = solve(CASES / "hs43.toml", engine="sim", method="paper")
    assert (result.status, result.to_dict()["objective"]) == ("diverged", None)
    assert "unbounded" not in result.message


def test_so_does_one_that_no_message_carries():
    result = solve(private("power(x, 4) + x", x={"start": 9}), engine="sim", method="paper")
    assert result.status == "diverged"
    assert "Agent b" in result.message


def test_a_start_on_the_edge_of_a_domain_is_named_as_the_cause():
    result = solve(shared("x - sqrt(x)", x={"lower": 0}), engine="sim", method="paper")
    assert result.status == "diverged"
    assert "give a start inside the domain" in result.message


@pytest.mark.parametrize("method", ["paper", "fixed"])
@pytest.mark.parametrize(
    ("scenario", "named"),
    [
        (market(3.012, ("p", UNIT), ("square(p)", box(0, 2))), "satisfies 'balance';"),
        (
            problem(agent("sum_squares(x) / 9", terms={"need": "x"}, x=box(0, 1, size=2)))
            | {"constraints": {"need": {"sense": ">=", "size": 2, "rhs": 2}}},
            "satisfies 'need';",
        ),
        (
            private("square(x) / 9", "x <= 5", "x >= 2", "x <= 1", x=FREE),
            "infeasible: agent b's own constraints (subject_to[1] and subject_to[2]) cannot hold",
        ),
        (
            problem(agent("square(x) / 9", "x == 1"), agent(), agent("0", "x == 2"), x=box(-9, 9)),
            "a's own constraints and c's own constraints;",
        ),
    ],
    ids=["coupled", "a vector, named once", "one agent's own", "two agents' own"],
)
def test_infeasibility_is_proved_and_named(method, scenario, named):
    result = solve(scenario, engine="sim", method=method)
    assert result.status == "infeasible"
    assert named in result.message


@pytest.mark.parametrize("method", ["paper", "fixed"])
@pytest.mark.parametrize("name", ["linear, shared", "one bound, private", "sqrt, private"])
def test_an_unbounded_problem_ends_diverged(method, name):
    scenario = awkward.UNBOUNDED[name] if "sqrt" not in name else private("-sqrt(x)", x={"start": 1})
    result = solve(scenario, engine="sim", method=method)
    assert result.status == "diverged"
    assert "unbounded" in result.message


@pytest.mark.parametrize("name", ["along a row, shared", "log, private", "arbitrage"])
def test_a_direction_is_made_exact_before_it_is_trusted(name):
    result = solve(awkward.UNBOUNDED[name], engine="sim", method="fixed")
    assert (result.status, "is unbounded" in result.message) == ("diverged", True)


@pytest.mark.parametrize(
    ("scenario", "ray", "is_unbounded"),
    [
        (shared("-x", "x <= y", x=FREE, y=FREE), [1, 1 - 1e-8], True),
        (shared("-x", "x <= y", "y <= 1 + 0.99999999 * x", x=FREE, y=FREE), [1, 1], False),
        (shared("-x", "x - y >= 1e-4", "x - y <= 0", x=FREE, y=FREE), [1, 1], False),
        (shared("1e-50 * square(x) - x", x=FREE), [1], False),
        (shared("power(x, -0.0001)", x={"start": 1}), [1], False),
        (shared("0.3 * y - 0.1 * x - 0.2 * x", "x == y", x=FREE, y=FREE), [1, 1], False),
    ],
    ids=["unbounded", "rows that meet far out", "infeasible", "far optimum", "slow infimum", "rounding"],
)
def test_growing_iterates_alone_prove_nothing(scenario, ray, is_unbounded):
    class Runaway(Method):
        def reset(self):
            pass

        def step(self, pulled, pushed):
            self.point = self.point + 1e3 * np.array(ray)

        def residuals(self):
            return 1.0, 1.0

    result = solve(scenario, engine="sim", method=Runaway, rounds=1400)
    expected = ("diverged", True) if is_unbounded else ("round_limit", False)
    assert (result.status, "unbounded" in result.message) == expected


def test_a_distant_optimum_is_not_taken_for_no_optimum():
    result = solve(shared("square(x / 1e6 - 1)", x=FREE), engine="sim", method="paper")
    assert result.status == "round_limit"


@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_row_whose_slope_overflows_still_stops_a_direction(is_coupled):
    """At the second review the exponent is just short of overflow, and |J| |d| is past it. The infimum is -1."""

    class Runaway(Method):
        def reset(self):
            pass

        def step(self, pulled, pushed):
            self.point = np.full(2, self.iterations + 1.0)

        def residuals(self):
            return 1.0, 1.0

    row = "exp(1729 - x) + y"
    own = agent("-y", terms={"cap": row}) if is_coupled else agent("-y", f"{row} <= 1")
    scenario = problem(
        own, agent(), rows={"cap": ("<=", 1)} if is_coupled else None, x={"start": 3000}, y=FREE
    )
    result = solve(scenario, engine="sim", method=Runaway, rounds=1400)
    assert (result.status, result.reason) == ("round_limit", "round_limit")
