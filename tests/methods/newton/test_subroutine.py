"""`solve`, called as another method would call it: alone, and across agents."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from pushpull_net.methods.base.allreduce import alone
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Reduce
from pushpull_net.methods.newton import Outcome, shared_lower_bound, solve
from pushpull_net.model.oracle.matrices import (
    LinearRows,
    QuadraticProgram,
    from_matrices,
    to_matrices,
    with_matrices,
)
from tests.methods.newton.lockstep import compact_problems, in_step
from tests.support.awkward_problems import FREE, PLUS, UNIT, agent, box, market, problem, shared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TOL = 1e-6


def dispatch(demand):
    """The powers are 2/3 and 1/3 of the demand, and the optimum is 2 demand² / 3."""
    return compact_problems(market(demand, ("square(p)", box(0, 9)), ("2 * square(p)", PLUS)))


def together(problems, starts=None, tol=TOL, on_phase=lambda phase: None):
    starts = starts or [None] * len(problems)
    programs = [solve(part, start, tol) for part, start in zip(problems, starts, strict=True)]
    solutions = in_step(programs, problems, on_phase)
    assert len({(solution.outcome, solution.is_relaxed) for solution in solutions}) == 1
    assert all(solution.lower_bound is None for solution in solutions[1:])
    return solutions


def by_itself(part):
    with np.errstate(all="ignore"):
        return alone(solve(part, None, TOL))


def assert_tight_bound(solution, optimum):
    assert solution.outcome == Outcome.OPTIMAL
    assert optimum - TOL * (1 + abs(optimum)) <= solution.lower_bound <= optimum


def test_one_agent_alone_gets_the_point_its_multipliers_and_a_bound():
    (part,) = compact_problems(problem(agent("square(x - 3) + exp(y)", "x <= 1", x=FREE, y=UNIT)))
    solution = by_itself(part)
    assert_tight_bound(solution, 5)
    assert solution.estimate.point == pytest.approx([1, 0], abs=1e-5)
    assert solution.estimate.local_multipliers == pytest.approx([4], rel=1e-4)


def test_an_unbounded_set_of_optima_still_has_a_bound():
    root, _ = together(compact_problems(shared("x", "y >= x", x=PLUS, y=FREE)))
    assert root.measures.maxima.has_descent
    assert_tight_bound(root, 0)


def test_agents_get_one_answer_by_collectives_alone_and_can_share_the_bound():
    problems = dispatch(3)
    kinds = set()
    solutions = together(problems, on_phase=lambda phase: kinds.add(type(phase)))
    assert kinds == {Reduce, Broadcast, AllReduceMin}
    assert_tight_bound(solutions[0], 6)
    for solution, power in zip(solutions, [2, 1], strict=True):
        assert solution.estimate.point == pytest.approx([power], rel=1e-5)
        assert solution.estimate.multipliers == pytest.approx([-4], rel=1e-4)
    assert in_step(list(map(shared_lower_bound, solutions)), problems) == [solutions[0].lower_bound] * 2


@pytest.mark.parametrize(
    ("table", "tol", "outcome", "bound"),
    [
        (market(3, ("p", UNIT), ("p", UNIT)), TOL, Outcome.INFEASIBLE, math.inf),
        (problem(agent("-log(x)"), agent("-log(-1 - x)"), x=FREE), TOL, Outcome.INFEASIBLE, math.inf),
        (shared("-x", "x >= 2", x=FREE), TOL, Outcome.UNBOUNDED, -math.inf),
        (market(1, ("square(p)", UNIT), ("p", UNIT)), 0, Outcome.STALLED, -math.inf),
    ],
    ids=["infeasible", "infeasible in Phase I", "unbounded", "stalled"],
)
def test_every_agent_gets_each_other_outcome(table, tol, outcome, bound):
    problems = compact_problems(table)
    solutions = together(problems, tol=tol)
    root = solutions[0]
    assert (root.outcome, root.lower_bound, root.warm_start) == (outcome, bound, None)
    assert (root.proof is not None) == (outcome == Outcome.INFEASIBLE)
    assert in_step(list(map(shared_lower_bound, solutions)), problems) == [bound] * 2
    if outcome == Outcome.UNBOUNDED:
        assert root.estimate.point[0] >= 2


def test_rounded_data_are_solved_as_relaxed():
    root, _ = together(compact_problems(market(2 + 1e-7, ("p", UNIT), ("2 * p", UNIT))))
    assert root.is_relaxed
    assert_tight_bound(root, 3)


def test_a_warm_start_saves_steps_on_new_data_only_if_every_agent_has_one():
    offers = [solution.warm_start for solution in together(dispatch(3))]
    problems = dispatch(3.03)
    cold, _ = together(problems)
    warm, _ = together(problems, offers)
    refused, _ = together(problems, [offers[0], None])
    assert_tight_bound(warm, 2 * 3.03**2 / 3)
    assert warm.iterate.steps < cold.iterate.steps == refused.iterate.steps
    assert warm.warm_start is not None


def test_a_solve_resumes_from_a_reported_iterate():
    (part,) = compact_problems(problem(agent("exp(x) - 2 * x", x=FREE)))
    iterates = []

    def report(step):
        iterates.append(step.iterate)
        yield from ()

    with np.errstate(all="ignore"):
        first = alone(solve(part, None, TOL, report))
        second = alone(solve(part, iterates[2], TOL))
    assert_tight_bound(second, 2 - 2 * math.log(2))
    assert np.array_equal(second.estimate.point, first.estimate.point)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_an_lp_from_matrices_has_the_optimum_and_the_prices_of_linprog(kind):
    """Each of two agents has one shared variable and four of its own."""
    rng = np.random.default_rng(0)
    costs, coupled, local = rng.normal(size=(2, 5)), rng.random((2, 2, 5)), rng.random((2, 1, 5))
    rhs = np.array([[2.0, 3.0], [0.0, 0.0]])
    programs = [
        QuadraticProgram(
            cost=costs[i],
            lower=np.zeros(5),
            upper=np.ones(5),
            coupled=LinearRows(kind(coupled[i]), rhs[i], is_inequality=[False, True]),
            local=LinearRows(kind(local[i]), [1.5], is_inequality=[True]),
        )
        for i in range(2)
    ]
    solutions = together([from_matrices(programs[i], ("a", "b"), i, shared_size=1) for i in range(2)])

    own = np.eye(9)[[[0, 1, 2, 3, 4], [0, 5, 6, 7, 8]]]  # own[i] picks agent i's variables from all nine
    rows = coupled[0] @ own[0] + coupled[1] @ own[1]
    inequalities = np.vstack([rows[1:], local[0] @ own[0], local[1] @ own[1]])
    cost = costs[0] @ own[0] + costs[1] @ own[1]
    reference = linprog(cost, inequalities, [3, 1.5, 1.5], rows[:1], [2], bounds=(0, 1))
    prices = -np.array([reference.eqlin.marginals[0], reference.ineqlin.marginals[0]])
    assert_tight_bound(solutions[0], reference.fun)
    for solution, picks in zip(solutions, own, strict=True):
        assert solution.estimate.point == pytest.approx(picks @ reference.x, abs=1e-4)
        assert solution.estimate.multipliers == pytest.approx(prices, abs=1e-4)


def test_a_qp_that_is_read_as_matrices_and_put_back_has_the_same_answer():
    first = agent("square(x - 1) + 3 * square(x + p - 4) + 2", terms={"cap": "p"}, p=PLUS)
    second = agent("abs(q - 5) + x", "q - x <= 4", terms={"cap": "q + 1"}, q=FREE)
    problems = compact_problems(problem(first, second, rows={"cap": ("<=", 6)}, x=box(-2, 2)))
    rebuilt = [with_matrices(part, to_matrices(part)) for part in problems]
    for part, copy in zip(problems, rebuilt, strict=True):
        v = np.linspace(1, 2, part.size)
        assert copy.functions.value(v) == pytest.approx(part.functions.value(v))
    assert rebuilt[0].digest != rebuilt[1].digest
    for before, after in zip(together(problems), together(rebuilt), strict=True):
        assert after.outcome == Outcome.OPTIMAL
        assert after.estimate.point == pytest.approx(before.estimate.point, abs=1e-4)


@pytest.mark.parametrize(
    ("spec", "complaint"),
    [
        (agent("exp(x)", x=FREE), "no LP or QP"),
        (agent("x", "square(x) <= 1", x=FREE), "no LP or QP"),
        (agent("norm(x)", x={"size": 2}), "no LP or QP"),
        (agent("sum(x)", x={"size": 2, "radius": 1}), "a ball or a simplex"),
    ],
)
def test_only_an_lp_or_a_qp_is_read_as_matrices(spec, complaint):
    with pytest.raises(ValueError, match=complaint):
        to_matrices(*compact_problems(problem(spec)))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"lower": [2, 0]}, "no value"),
        ({"upper": [1]}, "do not fit"),
        ({"cost": [np.nan, 1]}, "not finite"),
        ({"factor": np.eye(3)}, "shape"),
        ({"local": LinearRows(np.eye(2), [1, 1], [True])}, "senses"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        from_matrices(QuadraticProgram([1, 1], [0, 0], [1, 1])._replace(**change))
