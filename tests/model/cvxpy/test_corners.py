"""DCP models at the edges of what CVXPY allows. Each is solved rightly, or refused by name."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import pushpull_net

pytestmark = pytest.mark.filterwarnings("ignore")

VERSION = tuple(map(int, cp.__version__.split(".")[:2]))
x, s = cp.Variable(3, name="x"), cp.Variable(nonneg=True, name="s")
OWNERS = {"a": [x[0]], "b": [x[1:]]}
PULL = cp.sum_squares(x - np.array([2, -1, 4]))
p = cp.Parameter(3, "p", np.array([2.0, -4, 1]))
R = cp.Parameter((2, 2), "R", np.array([[1, 0.5], [0.5, 2]]), PSD=True)


def least(cost, *constraints, agents=OWNERS):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    result = pushpull_net.solve(problem, agents=agents, engine="sim")
    assert result.status == problem.status == "optimal", result.message
    assert problem.value == pytest.approx(result.objective, rel=1e-5, abs=1e-5)
    return problem.value


def near(value):
    return pytest.approx(value, rel=1e-5, abs=1e-5)


def support_of_a_ball(direction):
    z = cp.Variable(3)
    return cp.suppfunc(z, [cp.norm(z) <= 2])(direction)


# Each with a plainer way to say the same, or None where Clarabel takes it on every version.
TERMS = {
    "a support function of a Parameter": (lambda: support_of_a_ball(x + p), lambda: 2 * cp.norm(x + p)),
    "the square of a range": (lambda: cp.square(cp.ptp(x)), None),
    "the square of a p-norm and more": (lambda: cp.square(cp.pnorm(x, 3) + cp.abs(x[0])), None),
    "the square of a maximum with a p-norm": (lambda: cp.square(cp.maximum(cp.pnorm(x, 3), 2 * x[0])), None),
    "a maximum with -inf": (
        lambda: cp.sum(cp.maximum(x, np.array([3, -np.inf, 0]))),
        lambda: cp.maximum(x[0], 3) + x[1] + cp.pos(x[2]),
    ),
    "a least entry beside inf": (lambda: -cp.min(cp.hstack([np.inf, x])), lambda: -cp.min(x)),
    "the inverse of a negative Parameter": (lambda: p**-1 @ x, lambda: np.array([0.5, -0.25, 1]) @ x),
    "a diagonal entry just below 0": (
        lambda: cp.quad_form(x, np.diag([3, -1e-12, 1])),
        lambda: 3 * x[0] ** 2 + x[2] ** 2,
    ),
    "a trace as a weight": (lambda: cp.square(cp.trace(R) * cp.norm1(x)), lambda: 9 * cp.square(cp.norm1(x))),
    "a p-norm of Parameters": (lambda: cp.pnorm(p, 3) * cp.norm1(x), lambda: 73 ** (1 / 3) * cp.norm1(x)),
    "a running maximum of Parameters": (lambda: cp.cummax(-p) @ x, lambda: np.array([-2, 4, 4]) @ x),
    "an eigenvalue of Parameters": (lambda: cp.lambda_max(R) * x[0], lambda: (1.5 + 0.5**0.5) * x[0]),
}
if VERSION >= (1, 9):  # earlier ones have no empty shapes
    TERMS["the norm of no entries"] = lambda: cp.norm(x[np.zeros(3, bool)]), lambda: 0


@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_taken(name):
    term, plain = TERMS[name]
    optimum = cp.Problem(cp.Minimize((plain or term)() + PULL)).solve(solver="CLARABEL")
    assert least(term() + PULL) == near(optimum)


def test_a_function_whose_weight_is_a_parameter_at_0_keeps_its_domain():
    weight = cp.Parameter(nonneg=True, value=0)
    assert least(np.array([1, 2, 4]) @ x - weight * cp.sum(cp.entr(x)), cp.sum(x) == 1, x <= 5) == near(1)


@pytest.mark.skipif(VERSION < (1, 9), reason="geo_mean has no axis")
@pytest.mark.parametrize("axis", [(0, 2), (2, 0), (0, 1), (-1, 1), None])
def test_a_weighted_geometric_mean_over_several_axes(axis):
    T, given = cp.Variable((2, 2, 2)), np.arange(1.0, 9).reshape(2, 2, 2)
    weights = [1, 7, 2, 0] * (1 if axis else 2)
    mean = cp.sum(cp.geo_mean(T, weights, axis=axis))
    optimum = cp.Problem(cp.Minimize(-mean), [given >= T]).solve(solver="CLARABEL")
    assert least(-mean, given >= T, agents={"a": [T[0]], "b": [T[1]]}) == near(optimum)


@pytest.mark.skipif(VERSION in [(1, 5), (1, 7)], reason="@ takes at most two axes")
@pytest.mark.parametrize("is_on_the_left", [True, False])
def test_a_stack_of_matrices_times_one_matrix(is_on_the_left):
    T, matrix = cp.Variable((2, 3, 3)), np.arange(9.0).reshape(3, 3) + 5 * np.eye(3)
    wanted = np.arange(18.0).reshape(2, 3, 3)
    row = matrix @ T == matrix @ wanted if is_on_the_left else T @ matrix == wanted @ matrix
    least(cp.sum_squares(T), row, agents={"a": [T[0]], "b": [T[1]]})
    assert T.value == pytest.approx(wanted, abs=1e-4)


def test_a_pickled_copy_of_a_variable_is_that_variable():
    floor = pickle.loads(pickle.dumps(x >= p))
    assert least(cp.sum(x), floor, agents={"a": floor.variables(), "b": []}) == near(-1)
    assert floor.variables()[0].value == near(p.value) and x.value == near(p.value)


def test_two_variables_with_one_id_that_differ_are_refused():
    other = cp.Variable(2, name="other", var_id=x.id)
    with pytest.raises(pushpull_net.InputError, match="'x' and 'other' differ, but have one id"):
        least(PULL, other >= 1)


def test_two_constraints_with_one_id_both_hold():
    first = x[0] >= 3
    assert least(PULL, first, cp.constraints.Inequality(cp.Constant(5), x[2], constr_id=first.id)) == near(2)


def test_a_value_that_an_earlier_solve_left_does_not_hinder_a_reduction():
    y = cp.Variable(3)
    y.save_value(np.array([np.nan, 0, 1]))
    assert least(cp.pnorm(y - 1, 3), y[0] == 3, agents={"a": [y]}) == near(2)


def test_a_second_order_cone_of_a_scalar():
    assert least(PULL, cp.SOC(x[0], x[2])) == near(2)


@pytest.mark.parametrize("has_recession", [True, False])
def test_a_perspective_at_0_has_our_value(has_recession):
    recession = cp.norm1(x) if has_recession else None
    assert least(cp.perspective(cp.norm1(x) + 5, s, f_recession=recession), s == 0, x >= 2) == near(6)


REFUSED = {
    "RelEntrConeQuad": (
        lambda: [PULL, cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 3)],
        r"constraints\[0\]: RelEntrConeQuad .*cp.rel_entr",
    ),
    "partial_optimize": (
        lambda: [PULL + partial_optimize(cp.Problem(cp.Minimize(s), [s >= x[0]]), [s])],
        "the objective: partial_optimize is not supported",
    ),
    "partial_optimize in a constraint": (
        lambda: [PULL, partial_optimize(cp.Problem(cp.Minimize(s), [s >= x[0]]), [s]) <= 1],
        r"constraints\[0\]: partial_optimize is not supported",
    ),
    "a singular matrix_frac": (
        lambda: [cp.matrix_frac(x, cp.Constant(np.diag([2.0, 1, 0])))],
        "the objective: the matrix in .* is not positive definite.*pinv",
    ),
    "a constant outside a domain": (lambda: [PULL + cp.log(-1)], r"'log\(-1.0\)' has no value"),
    "a negative denominator": (
        lambda: [PULL, cp.quad_over_lin(x, -2) <= 1],
        "denominator .* must be positive",
    ),
    "an infinite argument": (lambda: [cp.norm(x + np.array([0, np.inf, 0]))], "holds an infinite constant"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_taken_is_refused_by_name(name):
    build, words = REFUSED[name]
    with pytest.raises(pushpull_net.InputError, match=words):
        least(*build())
