"""Integer Variables and finite sets: what the scenario says of them, and what comes back."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.engines.simulator import Simulation
from pushpull_net.model.cvxpy import compat
from tests.model.cvxpy.test_owners import Rehearsal, least

pytestmark = pytest.mark.filterwarnings("ignore")

k = cp.Variable(4, integer=True, name="k")
y = cp.Variable(4, name="y")
WISH = np.array([0.3, 1.6, -2.2, 0.9])
ROW = {"constraints": {"row": {"sense": "<=", "rhs": 9}}}


def halves(*variables):
    return {"a": [v[:2] for v in variables], "b": [v[2:] for v in variables]}


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def solve(problem, agents):
    return pushpull_net.solve(problem, agents=agents, engine="sim", gap=0)


def test_slices_of_integer_and_boolean_variables_are_whole():
    on = cp.Variable(4, boolean=True)
    limit = cp.sum(k) <= 9
    problem = minimise(cp.norm1(k - WISH) + cp.sum_squares(on - WISH), limit, k >= -5, k <= 5)
    solve(problem, halves(k, on))
    assert problem.status == "optimal" and problem.value == pytest.approx(1 + 5.3)
    assert (k.value.tolist(), on.value.tolist()) == ([0, 2, -2, 1], [0, 1, 0, 1])
    assert limit.dual_value == pytest.approx(0, abs=1e-5)


def test_only_the_listed_entries_are_integer():
    """Versions of CVXPY differ in how they read the list."""
    X = cp.Variable((2, 2), boolean=[(0, 1), (1, 1)])
    is_boolean, _ = compat.discrete_entries(X)
    assert is_boolean.tolist() == [[False, True], [False, True]]
    solve(minimise(cp.sum(cp.abs(X - WISH.reshape(2, 2))), cp.abs(X) <= 5), {"a": [X[0]], "b": [X[1, 1]]})
    assert X.value[:, 1].tolist() == [1, 1] and X.value[:, 0] == pytest.approx([0.3, -2.2], abs=1e-5)


@pytest.mark.parametrize("ineq_form", [False, True])
def test_a_finite_set_gives_its_very_members(ineq_form):
    members = cp.Parameter(3, value=[1.4, -3.7, 0])
    problem = minimise(cp.norm1(y - WISH), cp.FiniteSet(y, members, ineq_form=ineq_form), cp.sum(y) <= 9)
    with pushpull_net.start(problem, agents=halves(y), engine="sim") as fleet:
        fleet.solve(gap=0)
        assert y.value.tolist() == [0, 1.4, -3.7, 1.4]
        members.value = [0.1, 1.5, 8]
        fleet.solve(gap=0)
        assert y.value.tolist() == [0.1, 1.5, 0.1, 1.5]


def test_an_owners_part_has_integers_and_finite_sets():
    first = least(cp.norm1(k - WISH), cp.abs(k) <= 3, terms={"row": cp.sum(k)})
    second = least(cp.norm1(y - WISH), cp.FiniteSet(y, [0.5, 1.5]), terms={"row": cp.sum(y)})
    Rehearsal(ROW, first, second).solve(tol=1e-6, gap=0)
    assert (k.value.tolist(), y.value.tolist()) == ([0, 2, -2, 1], [0.5, 1.5, 0.5, 0.5])
    assert first.problem.value == pytest.approx(1)


def test_an_owner_keeps_a_shared_variable_whole_by_a_private_copy():
    part = Rehearsal({"variables": {"w": {"size": 4}}}, least(cp.sum(k), shared={"w": k})).parts["owner0"]
    assert [(variable.name, variable.is_integer) for variable in part.private] == [("k", True)]
    assert len(part.subject_to) == 1 and "w" in part.subject_to[0]


@pytest.mark.parametrize(
    "item",
    [
        cp.exp(cp.sum(k) / 9),
        cp.norm(k),
        cp.pnorm(k, 3),
        cp.log_sum_exp(k),
        cp.quad_over_lin(k, y[0]),
        cp.norm(k) <= 3,
        cp.SOC(y[0], k),
        cp.exp(y[0]),
    ],
)
def test_a_function_that_is_nobodys_goes_to_an_agent_with_no_integers(item):
    is_term = isinstance(item, cp.Expression)
    cost = cp.norm1(k) + cp.abs(y[0])
    problem = minimise(cost + item) if is_term else minimise(cost, item)
    parts = pushpull_net.load(problem, agents={**halves(k), "grid": []}).parts
    assert [part.has_integers for part in parts.values()] == [True, True, False]
    with pytest.raises(pushpull_net.InputError, match="which agent 'a' holds"):
        pushpull_net.load(problem, agents=halves(k))


REFUSED = {
    "an exponential": (
        [cp.sum(cp.exp(k))],
        r"^the objective: 'exp\(k\)', which agent 'a' holds, is not piecewise",
    ),
    "a norm": (
        [cp.sum(k), cp.norm(k[2:]) <= 1],
        r"^constraints\[0\]: 'Pnorm\w*\(k\[2:4\], 2\)', which agent 'b'",
    ),
    "a square in a row": (
        [cp.sum_squares(k), cp.sum_squares(k) <= 4],
        r"^constraints\[0\]: 'quad_over_lin\(k, 1.*is quadratic.*under an agent with no integer variable",
    ),
    "a cone": (
        [cp.sum(k), cp.SOC(k[0], k[:2])],
        r"^constraints\[0\]: 'SOC\(.*agent 'a' holds, needs a second",
    ),
    "a modulus": ([cp.sum(cp.abs(k + 1j))], r"^the objective: 'abs\(k \+ .*', which agent 'a' holds"),
    "a shared Variable": (
        [cp.sum(k) + cp.Variable(name="n", boolean=True)],
        "'n' is integer.*under one agent",
    ),
    "a shared finite set": ([cp.sum(k), cp.FiniteSet(y, [1, 2])], "FiniteSet confines 'y'.*under one agent"),
    "an infinite member": (
        [cp.sum(k), cp.FiniteSet(k, [1, np.inf])],
        r"constraints\[0\]: the set .* not finite",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_is_in_the_users_words(name):
    items, words = REFUSED[name]
    with pytest.raises(pushpull_net.InputError, match=words):
        pushpull_net.load(minimise(*items), agents=halves(k))


def test_other_refusals_name_the_entry_the_owners_atom_and_the_option():
    with pytest.raises(pushpull_net.InputError, match=r"entry \[2\] of the Variable 'k' is integer"):
        pushpull_net.load(minimise(cp.sum(k)), agents={"a": [k[:2]], "b": []})
    with pytest.raises(
        pushpull_net.InputError, match=r"terms\['row'\]: 'exp\(k\[0\]\)', which agent 'owner0'"
    ):
        Rehearsal(ROW, least(cp.sum(k), terms={"row": cp.exp(k[0])}))
    with pytest.raises(pushpull_net.InputError, match="gap = -1: expected a number from 0 up"):
        pushpull_net.solve(minimise(cp.sum(k)), agents=halves(k), gap=-1)


@pytest.fixture(scope="module")
def solved():
    """A problem, its owners, and the engine's result for it."""
    problem = minimise(cp.norm1(k - WISH), cp.FiniteSet(y, [1.5, 2]), cp.sum(k + y) <= 99, cp.abs(k) <= 5)
    return problem, halves(k, y), solve(problem, halves(k, y)).to_dict()


@pytest.fixture
def ending(solved, monkeypatch):
    def ends(own=None, **changes):
        """The engine's result gets these changes, and agent a these variables."""
        problem, agents, sound = solved
        result = copy.deepcopy(sound) | changes
        result["agents"]["a"]["variables"] |= own or {}
        monkeypatch.setattr(Simulation, "run", lambda *_: result)
        k.value = np.full(4, 7)
        return problem, solve(problem, agents)

    return ends


@pytest.mark.parametrize(
    ("status", "word"), [("feasible", "optimal_inaccurate"), ("round_limit", "user_limit")]
)
def test_a_point_short_of_the_optimum_is_written_back_whole(ending, status, word):
    problem, result = ending({"k": [-1e-9, 2 + 1e-9]}, status=status, bound=0.9)
    assert (result.status, result.bound, problem.status) == (status, 0.9, word)
    assert repr(k.value.tolist()) == "[0.0, 2.0, -2.0, 1.0]" and problem.constraints[1].dual_value is not None


def test_a_limit_with_no_point_leaves_no_values(ending):
    problem, _ = ending({"k": [None, None]}, status="round_limit", objective=None)
    assert (problem.status, problem.value, k.value, y.value) == ("user_limit", None, None, None)
    assert problem.constraints[1].dual_value is None


@pytest.mark.parametrize("status", ["optimal", "feasible", "round_limit"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"own": {"k": [0, 1.6]}}, "'k', at [1], is 1.6, which is not whole"),
        ({"own": {"y": [1.5, 1.7]}}, "constraints[0] is violated, at [1], by 0.2"),
        ({"objective": 0.5}, "the objective is 1 in CVXPY"),
        ({"objective": 1.5, "bound": 1.2}, "the objective is 1 in CVXPY"),
    ],
)
def test_a_wrong_point_loses_its_claims(ending, status, changes, words):
    problem, result = ending(status=status, **changes)
    assert (result.status, result.reason) == ("round_limit", "mismatch") and words in result.message
    assert np.isnan([result.objective, result.bound, result.gap, *result.agents["a"].variables["k"]]).all()
    assert (problem.value, k.value) == (None, None)
