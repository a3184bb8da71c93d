"""Complex Variables, data and Parameters, against Clarabel."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import pushpull_net
from pushpull_net.model.cvxpy import compat
from tests.model.cvxpy.test_owners import Rehearsal, least

pytestmark = pytest.mark.filterwarnings("ignore")

RANDOM = np.random.default_rng(0)
C = RANDOM.normal(size=(3, 3)) + 1j * RANDOM.normal(size=(3, 3))
d = C[0]
z = cp.Variable(3, complex=True, name="z")
# The references are in real numbers, since CVXPY's reduction has faults.
a, b = cp.Variable(3), cp.Variable(3)
PULL = cp.sum_squares(z - d)
REAL_PULL = cp.sum_squares(a - d.real) + cp.sum_squares(b - d.imag)
OWNERS = {"a": [z[0]], "b": [z[1:]]}


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def solve(problem, agents=OWNERS):
    result = pushpull_net.solve(problem, agents=agents, engine="sim", tol=1e-8)
    assert result.status == "optimal"
    return result


def near(value):
    return pytest.approx(value, abs=1e-3)


def times(matrix):
    """The real and imaginary parts of matrix @ (a + ib), as two rows."""
    return cp.vstack([matrix.real @ a - matrix.imag @ b, matrix.imag @ a + matrix.real @ b])


SPELLINGS = {
    "a sparse matrix": (cp.norm1(sp.csr_matrix(C) @ z), cp.sum(cp.norm(times(C), 2, axis=0))),
    "a quotient": (cp.norm(z / d - 2), cp.norm(times(np.diag(1 / d)) - np.array([[2] * 3, [0] * 3]), "fro")),
    "a conjugate": (cp.imag(d @ cp.conj(z)), d.imag @ a - d.real @ b),
    "a hermitian form": (cp.quad_form(z, C.conj().T @ C), cp.sum_squares(times(C))),
    "norms of rows": (
        cp.sum(cp.norm(cp.vstack([z, C @ z]), 2, axis=1)),
        cp.norm(cp.hstack([a, b])) + cp.norm(times(C), "fro"),
    ),
    "a small part": (1e6 * cp.real((1e-6 + 1j) * cp.real(z[0])), a[0]),
    "a reduced atom": (cp.pnorm(z, 3), cp.pnorm(cp.norm(cp.vstack([a, b]), 2, axis=0), 3)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_an_atom_is_as_its_real_form(name):
    term, real_term = SPELLINGS[name]
    problem = minimise(PULL + term)
    result = solve(problem)
    optimum = minimise(REAL_PULL + real_term).solve("CLARABEL")
    assert [problem.value, result.objective] == pytest.approx([optimum, optimum], rel=1e-6)
    assert z.value == near(a.value + 1j * b.value)
    assert result.agents["b"].variables["z_imag"] == near(b.value[1:])


def test_dual_values_are_complex_where_their_constraint_is():
    t = cp.Variable()
    balance, cone = cp.sum(z) == 1 + 2j, cp.SOC(t, z)
    solve(minimise(PULL + t, balance, cone))
    real = [cp.sum(a) == 1, cp.sum(b) == 2, cp.SOC(t, cp.hstack([a, b]))]
    minimise(REAL_PULL + t, *real).solve("CLARABEL")
    assert balance.dual_value == near(real[0].dual_value + 1j * real[1].dual_value)
    of_z = np.ravel(real[2].dual_value[1])
    assert np.ravel(cone.dual_value[1]) == near(of_z[:3] + 1j * of_z[3:])


def test_imaginary_and_hermitian_variables_are_projections():
    u = cp.Variable(3, imag=True)
    H = cp.Variable((3, 3), hermitian=True)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(u - d) - cp.sum_squares(H - C)))
    solve(problem, {"a": [u[0], H[0]], "b": [H[1:, 1:]]})
    assert u.value == near(1j * d.imag) and H.value == near((C + C.conj().T) / 2)


def test_a_complex_parameter_is_followed_and_stays_with_its_owner():
    target = cp.Parameter(3, complex=True, value=d, name="target")
    total = cp.Parameter(complex=True, value=np.array(1j), name="total")
    problem = minimise(cp.sum_squares(z - target), cp.sum(z) == total)
    agents = {"a": [z[0]], "b": [z[1:], total]}
    parts = pushpull_net.load(problem, agents=agents).parts
    assert parts["a"].data["target_imag"].tolist() == [d[0].imag, 0, 0]
    assert "total_imag" in parts["b"].data and "total_imag" not in {
        **parts["a"].data,
        **parts["a"].common_data,
    }
    with pushpull_net.start(problem, agents=agents, engine="sim") as fleet:
        for target.value in C[:2]:
            fleet.solve()
            assert z.value == near(target.value + (total.value - target.value.sum()) / 3)
        fleet.update(agents={"b": {"total_real": 5}})
        fleet.solve()
        assert total.value == 5 + 1j and z.value.sum() == near(5 + 1j)


def test_a_pickled_problem_is_solved_and_an_infeasible_one_has_no_values():
    balance = cp.sum(z) == 9j
    problem, agents = pickle.loads(pickle.dumps((minimise(PULL, balance), OWNERS)))
    solve(problem, agents)
    assert problem.variables()[0].value == near(d + (9j - d.sum()) / 3)
    solve(minimise(PULL, balance))
    problem = minimise(PULL, balance, cp.abs(z) <= 1)
    pushpull_net.solve(problem, agents=OWNERS, engine="sim")
    assert (problem.status, z.value, balance.dual_value) == ("infeasible", None, None)


def test_an_owners_part_may_be_complex_inside():
    target = cp.Parameter(3, complex=True, value=d, name="target")
    terms = {"active": cp.real(cp.sum(z)), "reactive": cp.imag(cp.sum(z))}
    rows = {"active": {"sense": "==", "rhs": 1}, "reactive": {"sense": "==", "rhs": 2}}
    rehearsal = Rehearsal({"constraints": rows}, least(cp.sum_squares(z - target), terms=terms))
    with rehearsal.models["owner0"].assigning({"target": C[1]}):
        rehearsal.solve()
    assert z.value == near(C[1] + (1 + 2j - C[1].sum()) / 3)
    with pytest.raises(pushpull_net.InputError, match=r"terms\['active'\]: 'z\[0\]' is complex.*cp.real"):
        Rehearsal({"constraints": rows}, least(PULL, terms={"active": z[0]}))
    with pytest.raises(pushpull_net.InputError, match=r"shared\['w'\]: 'z' is complex.*two real"):
        Rehearsal({"variables": {"w": {"size": 3}}}, least(PULL, shared={"w": z}))


def test_a_wrong_reduction_is_refused_by_the_values_of_the_users_problem(monkeypatch):
    sound = compat.in_real_parts

    def without_conjugate(atom, real, imag):
        return (real[0], imag[0]) if compat.kind_of(atom) == "conj" else sound(atom, real, imag)

    monkeypatch.setattr(compat, "in_real_parts", without_conjugate)
    with pytest.raises(
        pushpull_net.InputError, match=r"the imaginary part of 'conj\(z\)' in constraints\[0\]"
    ):
        solve(minimise(PULL, cp.conj(z) == 1j))


def test_what_needs_a_semidefinite_cone_is_refused_in_the_users_words():
    H = cp.Variable((2, 2), hermitian=True, name="H")
    for problem, words in [
        (minimise(cp.sum_squares(H), H >> 0), r"constraints\[0\]: 'H .* needs a semidefinite cone"),
        (minimise(cp.lambda_max(H)), r"the objective: 'lambda_max\(H\)' needs a semidefinite cone"),
    ]:
        with pytest.raises(pushpull_net.InputError, match=words):
            pushpull_net.load(problem, agents={"a": [H], "b": []})
