"""Geometric programs, against CVXPY's own `solve(gp=True)`."""

import asyncio
import pickle

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.model.cvxpy import compat
from tests.model.cvxpy.test_owners import Rehearsal, least

pytestmark = pytest.mark.filterwarnings("ignore")

x = cp.Variable(3, pos=True, name="x")
X = cp.Variable((3, 3), pos=True, name="X")
t = cp.Variable(pos=True, name="t")
A = np.random.default_rng(0).uniform(0.5, 2, (3, 3))
PULL = cp.sum(x + x**-2)
OWNERS = {"a": [x[0]], "b": [x[1:]]}


def solve(problem, agents=OWNERS, **options):
    return pushpull_net.solve(problem, agents=agents, gp=True, engine="sim", **options)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def assert_as_clarabel(problem, result):
    def values():
        duals = [constraint.dual_value for constraint in problem.constraints]
        return np.concatenate([np.ravel(each) for each in (*(v.value for v in problem.variables()), *duals)])

    assert (result.status, problem.status) == ("optimal", "optimal")
    ours, value = values(), problem.value
    problem.solve("CLARABEL", gp=True, ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    optimum = problem.solution.opt_val  # Its `value` rounds some exponents to fractions.
    assert [value, result.objective] == pytest.approx([optimum, optimum], rel=1e-5, abs=0)
    assert ours == pytest.approx(values(), abs=2e-3)


ATOMS = {
    "matrices": X.T @ x + cp.sum(cp.multiply(A, X), axis=0),
    "extremes": cp.maximum(x, 1.2 * t) / cp.min(x) + cp.norm(x, "inf"),
    "exponents that are no fractions": cp.pnorm(x, 1.23457)
    * cp.geo_mean(x, [0.1234, 1, np.pi])
    * t**0.31415926,
    "differences": 1 / cp.one_minus_pos(x / 4) + cp.exp(t) + cp.log(3 * t) ** -1,
    "an eigenvalue": cp.pf_eigenvalue(X),
    "an inverse": cp.eye_minus_inv(X / 8),
    "a tiny scale": 1e-20 * cp.prod(x),
}


@pytest.mark.parametrize("name", ATOMS)
def test_atoms_across_agents(name):
    factor = cp.sum(ATOMS[name])
    pulls = [cp.sum(v + v**-2) for v in factor.variables()]
    problem = minimise(factor * sum(pulls[1:], pulls[0]) ** 4)
    arrays = [v for v in problem.variables() if v.ndim]
    assert_as_clarabel(problem, solve(problem, {"a": [v[0] for v in arrays], "b": [v[1:] for v in arrays]}))


def test_a_maximum_with_the_dual_values_of_each_kind_of_constraint():
    problem = cp.Problem(cp.Maximize(cp.prod(x)), [A[0] @ x <= 4, x[0] / x[1] == 2, x[2] >= 1.5])
    result = asyncio.run(pushpull_net.solve_async(problem, agents=OWNERS, gp=True, engine="sim"))
    assert_as_clarabel(problem, result)


def test_the_result_is_in_the_users_terms_and_the_scenario_in_logarithms():
    problem = minimise(100 * (PULL + t), t >= 3)
    agents = {"a": [x[:2]], "b": []}
    seen = []
    result = solve(problem, agents, progress=seen.append, record=1)
    assert result.variables == {"t": pytest.approx(3), "x_shared": pytest.approx(x.value[2:])}
    assert result.agents["a"].variables["x"] == pytest.approx(x.value[:2])
    assert result.iterates.agents["a"]["x"][-1] == pytest.approx(x.value[:2], rel=1e-3)
    objectives = [result.to_dict()["objective"], result.trace["objective"][-1], seen[-1].objective]
    assert objectives == pytest.approx([problem.objective.value] * 3, rel=1e-5)
    logarithmic = pushpull_net.solve(pushpull_net.load(problem, agents=agents, gp=True), engine="sim")
    assert np.exp([logarithmic.objective, logarithmic.variables["log_t"]]) == pytest.approx(
        [problem.value, 3]
    )


def test_parameters_are_followed_as_coefficients_limits_and_exponents():
    weight = cp.Parameter(3, pos=True, value=A[0], name="weight")
    limit = cp.Parameter(pos=True, value=3.0, name="limit")
    exponent = cp.Parameter(value=-1.0, name="exponent")
    problem = minimise(weight @ x**exponent, cp.sum(x) <= limit)
    with pushpull_net.start(problem, agents=OWNERS, gp=True, engine="sim") as fleet:
        assert_as_clarabel(problem, fleet.solve())
        weight.value = A[1]
        exponent.value = -2.5
        fleet.update(data={"limit": 7})
        assert_as_clarabel(problem, fleet.solve())
        assert limit.value == 7
        limit.value = 0
        with pytest.raises(
            pushpull_net.InputError, match=r"constraints\[0\]: 'limit' holds 0.*only positive"
        ):
            fleet.solve()
        with pytest.raises(pushpull_net.InputError, match="leave: a geometric program needs every agent"):
            fleet.leave("b")


def test_each_agent_keeps_its_coefficients_and_what_it_lists():
    loss = 7.25 * x[0] * x[1] + x[2]
    own = 3.125 / (x[0] * x[2]) + x[1] ** -1 <= 1
    problem = minimise(1.5 * x[0] + 9.75 * x[1] + loss, own)
    agents = {"a": [x[0], x[2]], "b": [x[1]], "c": [loss], "d": [own]}
    parts = pushpull_net.load(problem, agents=agents, gp=True).parts

    def holders(coefficient):
        def holds(part):
            in_text = f"{np.log(coefficient):.12f}"[:-2] in repr([part.minimize, part.terms, part.subject_to])
            return in_text or any(np.isclose(each, np.log(coefficient)).any() for each in part.data.values())

        return [name for name, part in parts.items() if holds(part)]

    assert [holders(each) for each in (1.5, 9.75, 7.25, 3.125)] == [["a"], ["b"], ["c"], ["d"]]
    assert_as_clarabel(problem, solve(problem, agents))


def test_a_pickled_problem_is_solved():
    problem, agents = pickle.loads(pickle.dumps((minimise(PULL, cp.prod(x) >= 8), OWNERS)))
    assert_as_clarabel(problem, solve(problem, agents))


@pytest.mark.parametrize(
    ("objective", "constraints", "status", "value"),
    [
        (cp.Minimize(cp.prod(x)), [x <= 1], "unbounded", 0),
        (cp.Maximize(cp.prod(x)), [x >= 1], "unbounded", np.inf),
        (cp.Minimize(PULL), [x >= 1, cp.sum(x) <= 2], "infeasible", np.inf),
        (cp.Maximize(x[0]), [x >= 1, cp.sum(x) <= 2], "infeasible", 0),
    ],
)
def test_an_ending_with_no_point_has_cvxpys_value(objective, constraints, status, value):
    problem = cp.Problem(objective, constraints)
    x.value = np.ones(3)
    solve(problem)
    assert (problem.status, problem.value, x.value, constraints[0].dual_value) == (status, value, None, None)


def test_constraints_that_hold_only_by_rounding_are_not_called_optimal():
    assert solve(minimise(PULL, x[0] + x[1] <= 1, x[0] >= 1)).status in ("round_limit", "infeasible")
    assert solve(minimise(PULL, x[0] + x[1] <= 1, x[0] >= 1 - 1e-7)).status == "optimal"


def test_a_wrong_reduction_is_refused_by_the_values_of_the_users_problem(monkeypatch):
    sound = compat.in_logarithms

    def halved(atom, arguments):
        logarithm, constraints = sound(atom, arguments)
        return logarithm / 2 if compat.kind_of(atom) == "prod" else logarithm, constraints

    monkeypatch.setattr(compat, "in_logarithms", halved)
    with pytest.raises(pushpull_net.InputError, match=r"the logarithm of 'Prod\(x.* in constraints\[0\] is"):
        solve(minimise(PULL, cp.prod(x) <= 1))


def test_a_wrong_bound_on_an_atom_is_found_at_the_answer(monkeypatch):
    sound = compat.in_logarithms

    def loosened(atom, arguments):
        logarithm, constraints = sound(atom, arguments)
        return logarithm - 0.1 if constraints else logarithm, constraints

    monkeypatch.setattr(compat, "in_logarithms", loosened)
    result = solve(minimise(cp.sum(X**-1), cp.pf_eigenvalue(X) <= 1), {"a": [X], "b": []})
    assert result.reason == "mismatch" and "constraints[0] is violated by 0.1" in result.message


REFUSED = {
    "no pos=True": ([PULL * cp.Variable(name="y")], "the objective: 'y' is not DGP.*pos=True"),
    "a difference": ([PULL, x[0] * x[1] - t <= 1], r"constraints\[0\]: '-t' is not DGP.*other side"),
    "a zero": ([cp.prod(x) + np.array([1, 0, 1]) @ x], "is not DGP.*leave zeros out"),
    "a posynomial below": ([PULL, cp.sum(x) >= 9], r"constraints\[0\].*posynomial <= monomial"),
    "a DCP problem": ([cp.sum_squares(x - 1)], "the problem is DCP, so leave gp=True out"),
    "a finite set": ([PULL, cp.FiniteSet(x, [1, 2])], r"constraints\[0\]: FiniteSet.*u = log\(x\)"),
    "a complex number": ([cp.abs(1j * cp.sum(x))], "is complex, and gp=True"),
    # CVXPY's reduction takes each 0 off the diagonal for a 1.
    "a diagonal matrix": ([PULL + cp.sum(cp.diag(x))], r"diag_vec\(.*(has entries that are 0|is not DGP)"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_geometric_program_is_refused_by_name(name):
    items, words = REFUSED[name]
    with pytest.raises(pushpull_net.InputError, match=words):
        solve(minimise(*items))


def test_gp_is_asked_for_where_it_is_needed_and_refused_where_it_cannot_work():
    problem = minimise(PULL * t, t >= 1)
    with pytest.raises(pushpull_net.InputError, match="geometric program, so pass gp=True"):
        pushpull_net.load(problem, agents=OWNERS)
    with pytest.raises(pushpull_net.InputError, match="`gp` says that a CVXPY problem"):
        pushpull_net.solve("demo", gp=True)
    with pytest.raises(pushpull_net.InputError, match="gp = 'maybe': expected True or False"):
        pushpull_net.load(problem, agents=OWNERS, gp="maybe")
    for option in ("allow_absent", "drop_infeasible"):
        with pytest.raises(pushpull_net.InputError, match=f"{option}: a geometric program needs every agent"):
            solve(problem, **{option: True})
    with pytest.raises(pushpull_net.InputError, match=r"part: .*an owner's part cannot be.*u = log\(x\)"):
        Rehearsal({"constraints": {"row": {"sense": "<=", "rhs": 1}}}, least(PULL * t))


def test_a_sweep_takes_a_geometric_program_in_logarithms():
    side = cp.Variable(2, pos=True)
    area = cp.Problem(cp.Maximize(cp.prod(side)), [2 * side[0] + side[1] <= 8])
    (run,) = pushpull_net.sweep(
        area, agents={"a": [side[0]], "b": [side[1]]}, gp=True, levels=[0], seeds=1, jobs=1
    )
    assert run["status"] == "optimal" and run["objective"] == pytest.approx(np.log(8), rel=1e-5)
