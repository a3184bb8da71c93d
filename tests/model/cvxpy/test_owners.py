"""Owners' own CVXPY problems under an agreement, against Clarabel on the undivided problem, on the simulator."""

import pickle
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.api.result import result_of
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms import cones
from pushpull_net.model.cvxpy.owner.model import OwnModel
from pushpull_net.model.cvxpy.writer import Writer
from pushpull_net.model.scenario import join_parts
from tests.support.model import refusal

pytestmark = pytest.mark.filterwarnings("ignore")

SLACK = 1e-5
RANDOM = np.random.default_rng(0)
TABLE = RANDOM.uniform(1, 2, (2, 3))


class Owner(NamedTuple):
    problem: cp.Problem
    terms: Any = None
    shared: Any = None


def least(cost, *constraints, **links):
    return Owner(cp.Problem(cp.Minimize(cost), list(constraints)), **links)


def most(gain, *constraints, **links):
    return Owner(cp.Problem(cp.Maximize(gain), list(constraints)), **links)


class Rehearsal:
    """The owners' parts as one scenario. The first agent has no part, so that no owner has the number 0."""

    def __init__(self, public, *owners):
        names = [f"owner{number}" for number in range(len(owners))]
        agents = {name: {} for name in ("neutral", *names)}
        self.agreement = load_agreement({**public, "agents": agents}, needs_keys=False)
        self.models = {
            name: OwnModel(self.agreement, name, *one) for name, one in zip(names, owners, strict=True)
        }
        self.parts = {name: model.part for name, model in self.models.items()}

    def result(self, **options):
        for name, model in self.models.items():
            self.parts[name] = self.parts[name].updated(model.changes(self.parts[name]))
            model.verify(self.parts[name])
        parts = {"neutral": self.agreement.part("neutral", None), **self.parts}
        scenario = join_parts(self.agreement.manifest, parts, self.agreement.provenance)
        return pushpull_net.solve(scenario, engine="sim", **{"tol": 1e-8, **options})

    def doubts(self, result):
        return [model.doubt(self.parts[name], result.to_dict(), SLACK) for name, model in self.models.items()]

    def write_back(self, result):
        for name, model in self.models.items():
            model.write_back(self.parts[name], result)

    def solve(self, **options):
        result = self.result(**options)
        assert result.status != "optimal" or not any(self.doubts(result))
        self.write_back(result)
        return result


def flat(value):
    items = value if isinstance(value, list) else [value]
    return np.concatenate([np.ravel(item.toarray() if hasattr(item, "toarray") else item) for item in items])


def assert_as_clarabel(rehearsal, owners, rows, common=()):
    """`rows` has the coupled constraints by name, and `common` the rest of what the agreement says."""
    problems = [owner.problem for owner in owners]
    costs = [
        p.objective.expr if isinstance(p.objective, cp.Minimize) else -p.objective.expr for p in problems
    ]
    local = [constraint for problem in problems for constraint in problem.constraints]
    whole = cp.Problem(cp.Minimize(sum(costs)), [*local, *rows.values(), *common])

    def values():
        primal = [variable.value for variable in whole.variables()]
        return [flat(each) for each in (*primal, *(constraint.dual_value for constraint in local))]

    result = rehearsal.solve()
    assert [problem.status for problem in problems] == ["optimal"] * len(problems)
    ours = values()
    own_costs = [problem.value for problem in problems]
    whole.solve("CLARABEL", ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10, **compat.SOLVE_OPTIONS)
    assert own_costs == pytest.approx([problem.objective.value for problem in problems], abs=2e-3)
    for our, their in zip(ours, values(), strict=True):
        assert our == pytest.approx(their, abs=2e-3)
    for name, row in rows.items():
        assert flat(result.multipliers[name]) == pytest.approx(flat(row.dual_value), abs=2e-3)


# Each case gives the agreement, the owners, the coupled constraints, and what else the agreement says.


def parts_that_are_unbounded_alone():
    p, q = cp.Variable(3), cp.Variable(3, nonneg=True)
    owners = [
        least(np.array([1, 2, 3]) @ p, p <= [4, 9, 9], terms={"demand": p}),
        least(cp.sum_squares(q), terms={"demand": q}),
    ]
    public = {"constraints": {"demand": {"sense": "==", "size": 3, "rhs": [5, 6, 7]}}}
    return public, owners, {"demand": p + q == [5, 6, 7]}


def each_sense_with_one_owner_that_maximises():
    x, y = cp.Variable(2), cp.Variable(2)
    owners = [
        most(
            cp.sum(cp.log(x)) + 3, x[0] <= 0.5, terms={"smoke": cp.sum_squares(x) + 1, "food": cp.sqrt(x) - 2}
        ),
        least(cp.sum_squares(y - 1), y[0] == y[1] + 1, terms={"smoke": cp.norm(y), "food": y}),
    ]
    public = {"constraints": {"smoke": {"sense": "<=", "rhs": 5}, "food": {"sense": ">=", "size": 2}}}
    rows = {"smoke": cp.sum_squares(x) + 1 + cp.norm(y) <= 5, "food": cp.sqrt(x) - 2 + y >= 0}
    return public, owners, rows


def matrices_in_terms_and_shared():
    X, Y, W, V = (cp.Variable(shape) for shape in [(2, 3), (3, 2), (2, 3), (2, 3)])
    owners = [
        least(cp.sum_squares(X - W), X <= 1.2 * TABLE, terms={"grid": X}, shared={"W": W}),
        least(cp.sum_squares(Y) + cp.sum_squares(V - TABLE), terms={"grid": Y.T}, shared={"W": V}),
        least(0, terms={"grid": [[1, 0, 2], [0, 3, 0]]}),
    ]
    public = {
        "variables": {"W": {"shape": [2, 3]}},
        "constraints": {"grid": {"sense": "==", "shape": [2, 3], "rhs": 3 * TABLE}},
    }
    return public, owners, {"grid": X + Y.T + np.array([[1, 0, 2], [0, 3, 0]]) == 3 * TABLE}, [W == V]


def scalars_columns_and_a_row_with_no_limit():
    s, column, load = cp.Variable(), cp.Variable((3, 1)), cp.Parameter(3, value=[1, 2, 0.5])
    owners = [
        least(cp.square(s - 4), terms={"cap": cp.exp(s)}),
        least(cp.sum_squares(column - 3), terms={"cap": column}),
        least(0, terms={"cap": load}),
        least(0, terms={"cap": 0.25}),
    ]
    public = {"constraints": {"cap": {"sense": "<=", "size": 3, "rhs": [5, np.inf, 6]}}}
    return public, owners, {"cap": cp.exp(s) + column[:, 0] + load + 0.25 <= [5, 1000, 6]}


def a_variable_in_a_term_alone_and_an_owner_with_no_cost():
    slack, x, y = cp.Variable(bounds=[-1, 2]), cp.Variable(), cp.Variable()
    owners = [least(cp.square(x), terms={"sum": x + slack}), least(0, cp.square(y) <= 4, terms={"sum": y})]
    return {"constraints": {"sum": {"sense": ">=", "rhs": 7}}}, owners, {"sum": x + slack + y >= 7}


def attributes_of_shared_variables():
    """The first cost is convex only by the sign of u, which the agreement does not give."""
    u, v, w = cp.Variable(3, nonneg=True), cp.Variable(3, bounds=[-5, 1]), cp.Variable((3, 1))
    owners = [
        least(cp.square(cp.max(u)) + cp.sum_squares(u - [-9, 1, 9]), shared={"w": u}),
        least(cp.sum_squares(v), v[1] >= 0.7, shared={"w": v}),
        least(0, shared={"w": w}),
    ]
    return {"variables": {"unused": {"size": 2}, "w": {"size": 3}}}, owners, {}, [u == v, v == w[:, 0]]


def a_set_of_the_agreements():
    u, v = cp.Variable(3, nonneg=True), cp.Variable(3)
    owners = [
        least(cp.square(cp.max(u)), shared={"w": u}),
        least(cp.sum_squares(v - [-1, 1, 2]), terms={"first": v[1]}, shared={"w": v}),
    ]
    public = {
        "variables": {"w": {"size": 3, "simplex": 1}},
        "constraints": {"first": {"sense": ">=", "rhs": 0.4}},
    }
    return public, owners, {"first": v[1] >= 0.4}, [u == v, cp.sum(v) == 1]


def cones_reductions_and_a_long_cumsum():
    x, y, z = cp.Variable(3), cp.Variable(3), cp.Variable(150)
    S = cp.Variable((2, 2), symmetric=True)
    cone_rows = cp.SOC(x[0] + 1, x[1:]), cp.ExpCone(x[1], cp.Constant(1), x[2] + 1)
    level = cp.cumsum(z)[-1] / 50
    owners = [
        least(cp.sum_squares(x - [0, 3, 1]), *cone_rows, terms={"size": cp.pnorm(x, 3)}),
        least(cp.sum_squares(y) + cp.sum_squares(S - TABLE[:, :2]), terms={"mean": cp.harmonic_mean(y)}),
        least(cp.sum_squares(z), terms={"mean": level, "size": cp.max(cp.cumsum(z)) / 500}),
    ]
    public = {"constraints": {"size": {"sense": "<=", "rhs": 1}, "mean": {"sense": ">=", "rhs": 2}}}
    rows = {
        "size": cp.pnorm(x, 3) + cp.max(cp.cumsum(z)) / 500 <= 1,
        "mean": cp.harmonic_mean(y) + level >= 2,
    }
    return public, owners, rows


def names_that_the_agreement_has_too():
    mine, theirs = cp.Variable(2, name="w"), cp.Variable(2, name="price")
    price, x = cp.Parameter(2, name="price", value=[1, 2]), cp.Variable(name="c1")
    weight = cp.Parameter(name="helper1", value=3, nonneg=True)
    cost = (
        cp.sum_squares(mine - theirs) + weight * cp.sum_squares(theirs - price) + cp.pnorm(mine - x, 3) + x**2
    )
    owners = [least(cost, terms={"w": np.array([1, 3]) @ mine}, shared={"w": theirs})]
    public = {
        "variables": {"w": {"size": 2}, "helper1": {}, "c2": {}},
        "data": {"price": 40, "c1": 1, "w_2": 0},
        "constraints": {"w": {"sense": "==", "rhs": "price / 4"}},
    }
    return public, owners, {"w": np.array([1, 3]) @ mine == 10}


CASES = [
    parts_that_are_unbounded_alone,
    each_sense_with_one_owner_that_maximises,
    matrices_in_terms_and_shared,
    scalars_columns_and_a_row_with_no_limit,
    a_variable_in_a_term_alone_and_an_owner_with_no_cost,
    attributes_of_shared_variables,
    a_set_of_the_agreements,
    cones_reductions_and_a_long_cumsum,
    names_that_the_agreement_has_too,
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_values_and_dual_values_are_those_of_the_undivided_problem(case):
    public, owners, *central = case()
    assert_as_clarabel(Rehearsal(public, *owners), owners, *central)


DEMAND = {"constraints": {"demand": {"sense": "==", "size": 2, "rhs": 10}}}


class Plant:
    """It has a Parameter in every kind of place, and a rival."""

    def __init__(self):
        self.p = cp.Variable(2, name="p")
        self.price = cp.Parameter(2, name="the price", value=[1, 2])
        self.gain = cp.Parameter(name="gain", value=1, nonneg=True)
        self.load = cp.Parameter(2, name="load", value=[0, 1])
        self.cap = cp.Parameter(2, name="cap", value=[3, 30])
        q = cp.Variable(2)
        term = self.gain * self.p - self.load
        cost = self.price @ self.p + self.gain * cp.sum_squares(self.p)
        self.owners = [
            least(cost, self.p <= self.cap, self.gain <= 5, terms={"demand": term}),
            least(cp.sum_squares(q), terms={"demand": q}),
        ]
        self.problem = self.owners[0].problem
        self.rows = {"demand": term + q == 10}
        self.rehearsal = Rehearsal(DEMAND, *self.owners)
        self.model = self.rehearsal.models["owner0"]

    def assert_holds_no_answer(self, status, value=None):
        assert (self.problem.status, self.problem.value) == (status, value)
        assert self.p.value is None and self.problem.constraints[0].dual_value is None


def test_parameters_are_read_again_and_only_a_change_is_a_change():
    plant = Plant()
    assert plant.model.changes(plant.model.part) == {}
    plant.load.value = np.array([2, -1])
    assert list(plant.model.changes(plant.model.part)) == ["load"]
    with plant.model.assigning({"the price": [-4, 0], "gain": 2}):
        assert_as_clarabel(plant.rehearsal, plant.owners, plant.rows)
    assert plant.price.value.tolist() == [-4, 0]


def test_a_row_of_parameters_alone_is_the_owners_and_an_infeasible_ending_leaves_no_value():
    plant = Plant()
    plant.rehearsal.solve()
    plant.gain.value = 6
    assert plant.rehearsal.solve().status == "infeasible"
    plant.assert_holds_no_answer("infeasible", np.inf)


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ({"absent": ["owner0"]}, "solver_error"),
        ({"absent": ["owner0"], "status": "infeasible"}, "solver_error"),
        ({"status": "agent_lost"}, "solver_error"),
        ({"status": "round_limit", "agents": {}}, "solver_error"),
    ],
)
def test_a_solve_with_no_answer_for_this_owner_leaves_none(ending, status):
    plant = Plant()
    plain = plant.rehearsal.solve().to_dict() | ending
    plant.rehearsal.write_back(result_of(plain, []))
    plant.assert_holds_no_answer(status)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"gain": -1}, "'gain'.*nonnegative"),
        ({"cap": [1, 2, 3]}, "'cap'.*dimensions"),
        ({"cap": [1, np.nan]}, "'cap'.*NaN"),
        ({"cap": "many"}, "'cap'.*a number is needed"),
        ({"cap": [1, np.inf]}, "'cap'.*(is infinite|must be real)"),  # CVXPY itself refuses it before 1.9.
        ({"lode": [1, 2]}, "no Parameter 'lode'.*'load'"),
    ],
)
def test_a_refused_update_changes_no_parameter(values, cause):
    plant = Plant()
    with (
        pytest.raises(pushpull_net.InputError, match=cause),
        plant.model.assigning({"load": [7, 7], **values}),
    ):
        plant.model.changes(plant.model.part)
    assert plant.model.changes(plant.model.part) == {}


def test_an_update_reaches_a_pickled_copy_and_refuses_a_name_that_two_have():
    x, target = cp.Variable(), cp.Parameter(name="target", value=1)
    copy = pickle.loads(pickle.dumps(target))
    twins = [cp.Parameter(name="twin", value=0) for _ in range(2)]
    rehearsal = Rehearsal({}, least(cp.square(x - target) + cp.square(x - copy + sum(twins))))
    with rehearsal.models["owner0"].assigning({"target": 4}):
        rehearsal.solve()
    assert x.value == pytest.approx(4)
    assert "2 Parameters" in refusal(rehearsal.models["owner0"].assigning({"twin": 1}).__enter__)


def test_a_parameter_that_was_read_once_cannot_change():
    x, alpha = cp.Variable(3), cp.Parameter(name="alpha", value=0.5, pos=True)
    rehearsal = Rehearsal({}, least(cp.sum_squares(x - 1), cp.PowCone3D(x[0], x[1], x[2], alpha)))
    alpha.value = 0.3
    assert "'alpha' has changed" in refusal(rehearsal.solve)


def test_a_wide_result_gives_the_shared_entries_that_the_owner_uses():
    w = cp.Variable((700, 3))
    owner = least(cp.sum_squares(w[5] - [1, 2, 3]) + cp.square(w[9, 1]) + 4, shared={"w": w})
    Rehearsal({"variables": {"w": {"shape": [700, 3]}}}, owner).solve()
    assert owner.problem.status == "optimal" and owner.problem.value == pytest.approx(4)
    assert [*w.value[5], w.value[9, 1]] == pytest.approx([1, 2, 3, 0], abs=1e-6)
    assert np.isfinite(w.value).sum() == 4


def test_a_part_touches_only_the_rows_of_its_terms_and_leaves_the_agreement_as_it_is():
    public, owners, _ = cones_reductions_and_a_long_cumsum()
    rehearsal = Rehearsal(public, *owners)
    assert [lower_agent(part).positions.tolist() for part in rehearsal.parts.values()] == [[0], [1], [0, 1]]
    assert all(part.layout is rehearsal.agreement.layout for part in rehearsal.parts.values())


def test_a_fault_in_the_translation_of_a_term_is_refused_however_large_the_rhs(monkeypatch):
    sound = Writer._scaled
    monkeypatch.setattr(
        Writer, "_scaled", lambda writer, by, text: sound(writer, by + (by == 3) / 1000, text)
    )
    x = cp.Variable(2)
    public = {"constraints": {"cap": {"sense": "<=", "size": 2, "rhs": 1e12}}}
    assert "at a drawn point, terms['cap'], at [0], is" in refusal(
        Rehearsal, public, least(0, terms={"cap": 3 * x})
    )


def test_an_answer_is_doubted_where_a_constraint_the_cost_or_a_term_fails_in_cvxpy(monkeypatch):
    x = cp.Variable(3)
    public = {"constraints": {"size": {"sense": "<=", "rhs": 1}}}

    def doubt(owner):
        rehearsal = Rehearsal(public, owner)
        return rehearsal.doubts(rehearsal.result())[0]

    monkeypatch.setattr(cones, "inequalities", lambda *_: [])
    assert "constraints[0] is violated" in doubt(least(cp.sum_squares(x - 1), cp.SOC(x[0], x[1:])))
    sound = compat.reduction
    monkeypatch.undo()
    monkeypatch.setattr(compat, "reduction", lambda atom, arguments: sound(atom, [a / 2 for a in arguments]))
    assert "the objective is" in doubt(least(cp.sum_squares(x - 1) + cp.pnorm(x, 3)))
    assert "terms['size'] takes" in doubt(least(cp.sum_squares(x - 1), terms={"size": cp.pnorm(x, 3)}))
