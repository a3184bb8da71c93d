"""What follows from a problem's structure alone: the keys that are sent, and the analysis that is kept."""

import numpy as np
import pytest

import pushpull_net
from pushpull_net.methods.newton import Outcome, solve
from pushpull_net.methods.newton.kkt import local_system
from pushpull_net.methods.newton.kkt.assembly import elastic_form, stated_form
from pushpull_net.methods.newton.kkt.entries import Entries, KktMatrix, dense_matrix, dense_pattern
from pushpull_net.methods.newton.kkt.equations import NewtonEquations
from pushpull_net.model.oracle.linear import to_dense
from tests.methods.newton.lockstep import compact_problems, in_step
from tests.support.awkward_problems import agent, box, problem


def vanishing(size):
    """At the start, where all is 0, no gradient of a square ties anything. Nor does Huber's function far out."""
    return problem(
        agent("sum_squares(x - 1)"),
        agent(
            "sum(huber(u - 5)) + sum(huber(x[1:] - x[:-1] - 9))",
            "sum_squares(u) <= 4",
            terms={"cap": "square(u[:3]) + square(x)"},
            u=box(-1, 1, size=size),
        ),
        x=box(-2, 2, size=3),
    ) | {"constraints": {"cap": {"sense": "<=", "size": 3, "rhs": 1}}}


@pytest.mark.parametrize("size", [5, 250], ids=["dense", "sparse"])
def test_an_agent_sends_the_same_keys_in_every_step_though_values_are_zero(size):
    problems = compact_problems(vanishing(size))
    parts = []

    def report(step):
        if not step.iterate.form.is_root:
            parts.append(NewtonEquations(step.iterate).system.schur_complement())
        yield from ()

    solutions = in_step([solve(one, None, 1e-6, report) for one in problems], problems)
    assert solutions[0].outcome == Outcome.OPTIMAL
    assert len({part.keys.tobytes() for part in parts}) == 1
    assert np.count_nonzero(parts[0].values) < np.count_nonzero(parts[-1].values)


class Pull:
    """A Python term with no Hessian."""

    def value(self, t):
        return float(np.exp(t).sum() + t.sum() ** 2)

    def gradient(self, t):
        return np.exp(t) + 2 * t.sum()


def curved(size):
    every_kind = agent(
        "log_sum_exp(u[:4]) + sum(rel_entr(u[4:6], u[6:8])) + sum_squares(u[1:] - u[:-1]) + pull(u[8:11])"
        " + square(sum(u)) + norm(u[:3] - x)",
        "exp(u[1:]) + u[:-1] <= 9",
        "log_sum_exp(u[2:7] + x) <= 9",
        terms={"cap": "square(u[0] - u[5])"},
        u=box(0.1, 2, size=size),
        r={"size": 3, "radius": 2},
    )
    table = problem(every_kind | {"functions": {"pull": Pull()}}, x=box(-2, 2))
    return table | {"constraints": {"cap": {"sense": "<=", "rhs": 1}}}


@pytest.mark.parametrize("is_elastic", [False, True])
@pytest.mark.parametrize("size", [30, 300])
def test_the_listed_entries_make_up_the_kkt_matrix_at_any_point(size, is_elastic):
    form = stated_form(compact_problems(curved(size))[0])
    if is_elastic:
        form = elastic_form(form, ~form.must_hold, np.ones(form.rows))
    rng = np.random.default_rng(size)
    first = form.derivatives(np.ones(form.variables), np.zeros(form.rows))
    entries = Entries(form, first.hessian)
    pattern = dense_pattern(form, first.hessian)

    at = form.derivatives(rng.uniform(0.5, 1.5, form.variables), rng.uniform(0.5, 1.5, form.rows))
    matrix = KktMatrix(at.hessian, at.jacobian, rng.normal(size=form.variables + form.rows))
    dense = dense_matrix(form, matrix)
    assert (pattern | (abs(dense) < 1e-12)).all() and not pattern.all()
    np.testing.assert_array_equal(to_dense(form.jacobian_pattern) > 0, to_dense(at.jacobian) != 0)

    lower = np.zeros((entries.order, entries.order))
    np.add.at(lower, (entries.rows, entries.columns), entries.values(matrix))
    listed = lower + np.tril(lower, -1).T
    kept, border = slice(len(dense)), slice(len(dense), None)
    without_border = listed[kept, kept] - listed[kept, border] @ np.linalg.solve(
        listed[border, border], listed[border, kept]
    )
    assert entries.order > len(dense)
    np.testing.assert_allclose(without_border, dense, atol=1e-9)


class Hinge:
    """Σ (t - 1)² + max(Σ t - 1, 0)³, whose Hessian is given as a diagonal wherever it is one."""

    def value(self, t):
        return float(np.sum((t - 1) ** 2) + max(t.sum() - 1, 0) ** 3)

    def gradient(self, t):
        return 2 * (t - 1) + 3 * max(t.sum() - 1, 0) ** 2

    def hessian(self, t):
        excess = t.sum() - 1
        return np.full(len(t), 2.0) if excess <= 0 else 2 * np.eye(len(t)) + 6 * excess


def test_a_python_term_may_give_a_diagonal_at_one_point_and_a_matrix_at_the_next():
    owner = agent("hinge(u) + sum_squares(w)", u={"size": 20}, w={"size": 250}) | {
        "functions": {"hinge": Hinge()}
    }
    result = pushpull_net.solve(problem(agent(), owner), engine="sim")
    assert result.status == "optimal" and result.rounds <= 60
    np.testing.assert_allclose(Hinge().gradient(result.agents["b"].variables["u"]), 0, atol=1e-6)


def test_a_further_solve_analyses_nothing_again(monkeypatch):
    made = []

    class Counted(local_system.Symbolic):
        def __init__(self, *arguments):
            made.append(len(arguments[0]))
            super().__init__(*arguments)

    monkeypatch.setattr(local_system, "Symbolic", Counted)
    ramping = agent(
        "c @ u",
        "u[1:] - u[:-1] <= 0.1",
        data={"c": -np.ones(250)},
        terms={"cap": "sum(u)"},
        u=box(0, 1, size=250),
    )
    table = problem(agent(), ramping) | {"constraints": {"cap": {"sense": "<=", "rhs": 100}}}
    with pushpull_net.start(table, engine="sim") as fleet:
        assert fleet.solve().objective == pytest.approx(-100) and len(made) == 1
        fleet.update(agents={"b": {"c": -2 * np.ones(250)}}, rhs={"cap": 50})
        assert fleet.solve().objective == pytest.approx(-100) and len(made) == 1
