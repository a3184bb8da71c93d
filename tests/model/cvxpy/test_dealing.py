"""Who gets what of a CVXPY problem, what is written back, and what is refused."""

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.model.part_files import write_part
from tests.support.model import bytes_in

pytestmark = pytest.mark.filterwarnings("ignore")


def solved(problem, agents, **options):
    return pushpull_net.solve(problem, agents=agents, engine="sim", **options)


def duals(problem):
    return [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]


def halves(x):
    return {"a": [x[:2]], "b": [x[2:]]}


def test_entries_go_to_the_agent_whose_variables_they_hold():
    P, w = cp.Variable((2, 3), name="P"), cp.Variable(name="w")
    limit, demand = cp.Parameter((2, 1), "limit", np.array([[5], [6]])), cp.Parameter(name="demand", value=4)
    own = w >= -1
    cost = cp.sum_squares(P) + cp.norm(P[0] + P[1]) + cp.abs(w)
    problem = cp.Problem(cp.Minimize(cost), [limit >= P, cp.sum(P) == demand, own])
    scenario = pushpull_net.load(problem, agents={"a": [P[0]], "b": [P[1]], "c": [own]})
    a, b, c = scenario.parts.values()
    assert [variable.name for variable in a.shared] == ["w"]
    assert [[(v.name, v.size) for v in part.private] for part in (a, b, c)] == [
        [("P", 3), ("helper1", 3)],
        [("P", 3)],
        [],
    ]
    assert sorted(coupling.block.length for coupling in a.coupled) == [1, 3]
    assert [len(part.subject_to) for part in (a, b, c)] == [1, 1, 1]
    assert "abs(w)" in a.objective and (b.objective, c.objective) == ("sum(square(P))", "0")
    assert (a.data["limit"].tolist(), b.data["limit"].tolist()) == ([[5], [0]], [[0], [6]])
    assert a.common_data == {"demand": 4}
    assert "b: minimize sum(square(P))" in scenario.summary()


def test_no_part_holds_a_number_of_anothers_terms(tmp_path):
    secrets = np.random.default_rng(0).uniform(1, 2, (3, 7))
    weight, target, price, cap, use, feature, label = secrets.T
    x, w, tariff = cp.Variable(3, bounds=[-9 * np.ones(3), cap]), cp.Variable(), cp.Parameter(3, value=price)
    losses = [cp.abs(feature[i] * (w + x[i - 1]) - label[i]) for i in range(3)]
    cost = weight @ cp.square(x - target) + tariff @ x + sum(losses) + cp.square(use @ x)
    problem = cp.Problem(cp.Minimize(cost), [use @ x <= 3])
    scenario = pushpull_net.load(problem, agents={f"a{i}": [x[i], losses[i]] for i in range(3)})
    for i, part in enumerate(scenario.parts.values()):
        write_part(part, tmp_path / part.agent)
        written = bytes_in(tmp_path / part.agent)

        def holds(number, written=written):
            forms = repr(float(number)).encode(), number.tobytes(), (-number).tobytes()
            return any(form in written for form in forms)

        assert [[holds(number) for number in row] for row in secrets] == [[k == i] * 7 for k in range(3)]


CONSTRAINTS = {
    "relations": lambda x: [cp.sum(x) >= 3, 1 == x[0], x[1:3] <= [np.inf, -1], True],  # noqa: SIM300
    "classes": lambda x: [cp.NonNeg(cp.sum(x) - 3), cp.Zero(x[0] - x[3] - 1)],
    "matrix": lambda x: [cp.reshape(x, (2, 2), order="F") >= np.array([[0, 3], [4, -9]])],
    "nonlinear": lambda x: [cp.norm(x) <= 1, cp.exp(x[3]) <= 0.9],
    "second-order cone": lambda x: [cp.SOC(x[0] - 2, x[1:])],
    "cones by row": lambda x: [cp.SOC(x[:2] - 1, cp.vstack([x[2:], x[:1:-1] + 1]), axis=1)],
    "exponential cone": lambda x: [cp.ExpCone(x[0], x[1], x[3])],
    "power cone": lambda x: [cp.PowCone3D(x[0], x[2], x[3] + 2, 0.3)],
}
if hasattr(cp, "RSOC"):
    CONSTRAINTS |= {
        "rotated cone": lambda x: [cp.RSOC(x[0] - 1, x[3], x[1:3])],
        "rotated cone of a scalar": lambda x: [cp.RSOC(x[0] - 1, x[3], x[1])],
        "rotated cones by column": lambda x: [
            cp.RSOC(x[:2] + 1, x[2:] + 1, cp.vstack([x[1:3], x[::3], x[:2]]))
        ],
        "rotated cones by row": lambda x: [
            cp.RSOC(x[:2] + 1, x[2:] + 1, cp.vstack([x[1:], x[:3] + 1]), axis=1)
        ],
    }


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_values_and_dual_values_are_written_back_as_clarabel_writes_them(kind):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(7 - cp.sum_squares(x - [1, 2, -1, 0.5])), CONSTRAINTS[kind](x))
    optimum, point, prices = problem.solve(solver="CLARABEL"), x.value, duals(problem)
    for leaf in (x, *(dual for constraint in problem.constraints for dual in constraint.dual_variables)):
        leaf.save_value(None)
    result = solved(problem, halves(x))
    assert problem.status == "optimal"
    assert [problem.value, result.objective] == pytest.approx([optimum] * 2, abs=1e-5)
    assert x.value == pytest.approx(point, abs=1e-3)
    for found, price in zip(duals(problem), prices, strict=True):
        assert np.shape(found) == np.shape(price) and found == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_endings_without_an_optimum_have_cvxpys_status_and_value(sense):
    x, worst = cp.Variable(4, value=np.ones(4)), np.inf if sense is cp.Minimize else -np.inf
    problem = cp.Problem(sense(x[0]), [cp.norm(x) <= 1, cp.sum(x) >= 3])
    solved(problem, halves(x))
    assert (problem.status, problem.value, x.value) == ("infeasible", worst, None)
    problem = cp.Problem(sense(x[0]), [cp.sum(x) == 1])
    solved(problem, halves(x))
    assert (problem.status, problem.value, x.value) == ("unbounded", -worst, None)
    solved(problem, halves(x), rounds=5)
    assert problem.status == "user_limit"


def test_subproblems_attributes_and_a_state_built_up_over_many_steps():
    u, D = cp.Variable(170, nonneg=True), cp.Variable((2, 2), diag=True)
    state = 0
    for step in range(170):
        state = 0.99 * state + u[step]
    first = cp.Problem(cp.Minimize(cp.sum_squares(u)), [state == cp.trace(D)])
    second = cp.Problem(cp.Minimize(cp.sum_squares(D - 1)))
    problem = first + second
    solved(problem, {"a": [u, first], "b": [second]})
    gain = np.sum(0.99 ** (2 * np.arange(170)))
    assert D.value.toarray() == pytest.approx(np.eye(2) / (1 + 2 / gain), abs=1e-5)


def test_each_solve_takes_the_parameters_present_values():
    x, weight = cp.Variable(4), cp.Parameter(nonneg=True, value=0, name="weight")
    target = cp.Parameter(4, "target", np.array([3.0, 0, 0, 4]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + weight * cp.norm(x)))
    with pushpull_net.start(problem, agents=halves(x), engine="sim") as fleet:
        for weight.value, length in (0, 5), (2, 4), (20, 0):
            fleet.solve()
            assert np.linalg.norm(x.value) == pytest.approx(length, abs=1e-4)
        with pytest.raises(pushpull_net.InputError, match="not convex"):
            fleet.update(data={"weight": -1})
        fleet.update(data={"weight": 0}, agents={"b": {"target": [9, 9, 1, 2]}})
        fleet.solve()
        assert x.value == pytest.approx([3, 0, 1, 2], abs=1e-4)
        with pytest.raises(pushpull_net.InputError, match="spans agents"):
            fleet.leave("a")


x, t = cp.Variable(2, name="x"), cp.Variable(name="t")
X = cp.Variable((2, 2), name="X", symmetric=True)
Q = np.eye(2) + 1

# What is refused, words of the refusal, and what its remedy comes to.
REFUSED = {
    "product": (x @ x, "'x @ x' is not DCP.*sum_squares", cp.sum_squares(x)),
    "quotient": (1 / t, "'1.0 / t' is not DCP.*inv_pos", cp.inv_pos(t)),
    "root": (cp.sqrt(t**2 + 1), r"not DCP.*hstack\(\[x, 1", cp.norm(cp.hstack([t, 1]))),
    "logarithm": (cp.log(1 + cp.exp(t)), r"'log\(1.0 \+ exp\(t\)\)' is not DCP.*logistic", cp.logistic(t)),
    "prod": (-cp.prod(x), "not DCP.*geo_mean", -cp.geo_mean(x)),
    "sign": (cp.log(t), r"adds .* 'log\(t\)', which is concave; check their signs", -cp.log(t)),
    "weight": (
        cp.Parameter(value=1) * cp.abs(t),
        "nonneg=True",
        cp.Parameter(value=1, nonneg=True) * cp.abs(t),
    ),
    "spectral norm": (cp.norm(X), r"'sigma_max\(X\)' needs a semidefinite cone.*fro", cp.norm(X, "fro")),
    "log_det": (-cp.log_det(X), r"'log_det\(X\)' needs a semi.*cp.log\(d\)", -cp.sum(cp.log(x))),
    "matrix_frac": (cp.matrix_frac(x, X), "semidefinite.*quad_form", cp.quad_form(x, Q)),
    "semidefinite": (X >> 0, r"constraints\[0\].*dominance", cp.sum(cp.abs(X), axis=1) <= 2 * cp.diag(X)),
    "equality": (cp.norm(x) == 1, r"constraints\[0\].*relax it to convex <= concave", cp.norm(x) <= 1),
    "NaN": (x <= [np.nan, 1], "holds NaN", x[1] <= 1),
    "no value": (cp.Parameter(name="g") * t, "'g' has no value", cp.Parameter(value=1) * t),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_refusal_names_the_subexpression_and_a_remedy_that_works(kind):
    def problem_with(item):
        pull = cp.sum_squares(x - 1) + cp.square(t - 1) + cp.sum_squares(X - 1)
        is_term = isinstance(item, cp.Expression)
        return cp.Problem(cp.Minimize(pull + item if is_term else pull), [] if is_term else [item])

    refused, words, remedy = REFUSED[kind]
    with pytest.raises(pushpull_net.InputError, match=words):
        pushpull_net.load(problem_with(refused), agents={"a": [x], "b": []})
    assert solved(problem_with(remedy), {"a": [x], "b": []}).status == "optimal"


def test_a_list_that_does_not_fit_the_problem_is_refused():
    loss, bound, inner = cp.abs(t), x >= 0, cp.norm(x)
    problem = cp.Problem(cp.Minimize(loss + cp.maximum(inner, t)), [bound])
    for agents, words in [
        ({"a": [x], "b": [x[1]]}, r"agent 'b': 'x\[1\]' is also claimed by agent 'a'"),
        ({"a": [bound], "b": [bound]}, "also claimed by agent 'a'"),
        ({"a": [loss], "b": [loss]}, r"'abs\(t\)' is also claimed"),
        ({"a": [X]}, "'X' is not in the problem"),
        ({"a": [x >= 0]}, "list the very object"),
        ({"a": [inner]}, "not a term of the problem's objective.*inside a function"),
        ({"a": ["x"]}, "not a CVXPY Variable"),
        (None, "needs `agents`"),
    ]:
        with pytest.raises(pushpull_net.InputError, match=words):
            pushpull_net.load(problem, agents=agents)
