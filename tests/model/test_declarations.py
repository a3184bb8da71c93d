"""Matrices, `maximize`, sparse data, null, and right-hand sides, as they are loaded, saved and updated."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse

from pushpull_net.model.part_files import read_part, write_part
from pushpull_net.model.scenario import load_scenario, scenario_from_dict
from tests.support.model import fingerprint, refusal
from topology_server.common.blocks import by_name, entry_labels

MARKET = {
    "constraints": {
        "supply": {"sense": "<=", "size": 2, "rhs": "2 * stock"},
        "cap": {"sense": ">=", "rhs": 0},
    },
    "data": {"stock": [1, 2]},
    "agents": {
        "mill": {
            "variables": {"x": {"size": 2, "lower": 0}},
            "data": {"use": [1, 0], "weight": 2},
            "maximize": "weight * sum(log(1 + x))",
            "terms": {"supply": "use * x"},
        },
        "farm": {
            "variables": {"y": {"lower": 0}},
            "data": {"weight": 1},
            "maximize": "weight * sqrt(y)",
            "terms": {"supply": "[y, y]", "cap": "y"},
        },
        "idle": {},
    },
}


def changed(path, value, document=MARKET):
    document = table = copy.deepcopy(document)
    *outer, key = path.split(".")
    for name in outer:
        table = table.setdefault(name, {})
    table[key] = value
    return document


def copies(scenario, folder):
    """The first agent's part after each way that it can travel."""
    name, part = next(iter(scenario.parts.items()))
    write_part(part, folder / "own")
    saved = load_scenario(scenario.save(folder / "saved")).parts[name]
    return [part, saved, read_part(folder / "own"), pickle.loads(pickle.dumps(part))]


@pytest.mark.parametrize(
    "path",
    [
        "constraints.cap.rhs",
        "agents.idle.minimize",
        "agents.mill.maximize",
        "agents.mill.data.weight",
        "agents.mill.terms.supply",
        "network.out_degree",
        "method.step",
    ],
)
def test_null_never_stands_for_a_number(path):
    assert path.removeprefix("agents.").split(".", path.startswith("agents"))[-1] in refusal(
        scenario_from_dict, changed(path, None)
    )


def test_null_is_no_bound_and_the_default_where_the_manual_says_so():
    nulls = dict.fromkeys(["size", "shape", "upper", "start", "radius", "simplex"])
    document = changed("agents.farm.variables.y", {"lower": 0, **nulls}) | {"network": {"period": None}}
    assert fingerprint(scenario_from_dict(document)) == fingerprint(scenario_from_dict(MARKET))
    assert "entry [1] is null" in refusal(scenario_from_dict, changed("constraints.supply.rhs", [1, None]))


def test_an_infinite_rhs_must_lift_the_limit():
    scenario = scenario_from_dict(changed("constraints.supply.rhs", ["inf", 4]))
    assert scenario.manifest.uses == ((), (1, 2), ())
    assert "write -inf" in refusal(scenario_from_dict, changed("constraints.cap.rhs", np.inf))
    equality = {"sense": "==", "rhs": np.inf}
    assert "give a finite" in refusal(scenario_from_dict, changed("constraints.cap", equality))


def test_bounds_and_rhs_broadcast_to_a_matrix_whose_rows_come_first(tmp_path):
    document = {
        "variables": {"X": {"shape": [2, 3], "lower": [1, 2, 3], "upper": [[7], [8]]}},
        "constraints": {"c": {"shape": [2, 3], "sense": "<=", "rhs": [[4], [5]]}},
        "agents": {"a": {"minimize": "sum(X)", "terms": {"c": "X"}}},
    }
    scenario = scenario_from_dict(document)
    for part in copies(scenario, tmp_path):
        (variable,), (coupling,) = part.shared, part.coupled
        assert (variable.lower.tolist(), variable.upper.tolist()) == ([1, 2, 3] * 2, [7, 7, 7, 8, 8, 8])
        assert (coupling.size, coupling.rhs.tolist()) == ((2, 3), [4, 4, 4, 5, 5, 5])
    assert by_name(scenario.manifest.shared, np.array([0, 1, 2, 3, 4, np.nan])) == {
        "X": [[0, 1, 2], [3, 4, None]]
    }
    assert entry_labels(scenario.manifest.shared)[3] == "X[1, 0]"
    for key, value, words in [
        ("lower", [1, 2], "a vector of size 2, but shape is [2, 3]"),
        ("lower", [1, 2, 7.5], "empty at entry [0, 2]"),
        ("size", 6, "not both"),
        ("shape", [2, 3, 4], "expected [rows, columns]"),
        ("shape", [10**4, 10**4], "variables.X.shape: 100,000,000 entries"),
    ]:
        assert words in refusal(scenario_from_dict, changed(f"variables.X.{key}", value, document))


def test_the_objective_is_maximised_only_if_every_cost_is(tmp_path):
    scenario = scenario_from_dict(MARKET)
    assert scenario.manifest.maximize
    assert scenario.problem("farm").functions.value(np.array([4.0]))[0] == -2
    assert load_scenario(scenario.save(tmp_path)).manifest == scenario.manifest
    assert not scenario_from_dict(changed("agents.idle.minimize", 3)).manifest.maximize
    assert "not both" in refusal(scenario_from_dict, changed("agents.mill.minimize", "sum(x)"))


def test_the_summary_shows_who_got_what():
    summary = scenario_from_dict(MARKET).summary()
    assert "mill: maximize weight * sum(log(1 + x))" in summary
    assert "variables x (size 2); data use, weight; terms in supply\n" in summary


def test_an_update_gives_the_scenario_that_the_new_values_would(tmp_path):
    old = scenario_from_dict(MARKET)
    new = old.updated(data={"stock": [3, 4]}, agents={"mill": {"use": [1, 5]}}, rhs={"cap": 0.5})
    document = changed("agents.mill.data.use", [1, 5], changed("data.stock", [3, 4]))
    assert fingerprint(new) == fingerprint(scenario_from_dict(changed("constraints.cap.rhs", 0.5, document)))
    assert (old.manifest.uses, new.manifest.uses) == (((0,), None, ()), ((0, 1), None, ()))
    assert (
        load_scenario(new.save(tmp_path)).updated(data={"stock": [5, 6]}).parts["idle"].coupled[0].rhs[1]
        == 12
    )
    assert old.updated(rhs={"supply": 9}).updated(data={"stock": [5, 6]}).parts["idle"].coupled[0].rhs == 9
    for cap in 0.25, -np.inf:
        same = scenario_from_dict(changed("constraints.cap.rhs", cap))
        assert fingerprint(old.updated(rhs={"cap": cap})) == fingerprint(same)
        assert fingerprint(same.updated(rhs={"cap": 2})) == fingerprint(old.updated(rhs={"cap": 2}))
    dealt = old.updated(data={"weight": 7})
    assert [part.data.get("weight") for part in dealt.parts.values()] == [7, 7, None]
    assert dealt.parts["idle"] is old.parts["idle"]


@pytest.mark.parametrize(
    ("update", "words"),
    [
        ({"data": {"stok": [1, 2]}}, "data.stok: there is no data 'stok'; did you mean 'stock'?"),
        ({"data": {"stock": 1}}, "data.stock: it is a scalar, and was a vector of size 2"),
        ({"data": {"stock": [1, np.nan]}}, "data.stock: entry [1] is NaN"),
        ({"data": {"stock": "stock.csv"}}, "where a number is needed"),
        ({"data": [1, 2]}, "data: expected names with their new values"),
        ({"agents": {"mil": {}}}, "did you mean 'mill'"),
        ({"agents": {"farm": {"use": [1, 1]}}}, "agent 'farm': data.use: there is no data"),
        ({"agents": {"farm": {"stock": [1, 1]}}}, "is common data"),
        ({"data": {"stock": [5, 5]}, "agents": {"farm": {"weight": -1}}}, "agent 'farm'"),
        ({"rhs": {"cup": 1}}, "rhs.cup: there is no constraint 'cup'; did you mean 'cap'?"),
        ({"rhs": {"supply": [1, 2, 3]}}, "rhs.supply: the sizes do not match"),
        ({"rhs": {"cap": None}}, "rhs.cap: the value is null"),
    ],
)
def test_a_bad_update_is_refused_with_its_place_and_changes_nothing(update, words):
    scenario = scenario_from_dict(MARKET)
    assert words in refusal(scenario.updated, **update)
    assert fingerprint(scenario) == fingerprint(scenario_from_dict(MARKET))


def test_an_owner_updates_its_own_data_but_not_what_all_must_hold_alike():
    part = scenario_from_dict(MARKET).parts["farm"]
    assert (part.updated({"weight": 3}).data["weight"], part.data["weight"]) == (3, 1)
    assert "all agents must hold that alike" in refusal(part.updated, {"stock": [2, 2]})
    assert (part.among(["farm", "idle"]).index, part.index) == (0, 1)


def test_sparse_data_stays_sparse_wherever_it_goes(tmp_path):
    size = 100_000  # a dense copy would take 80 GB
    matrix = scipy.sparse.coo_array(([1.5, 2.0], ([3, size - 1], [size - 1, 7])))
    agent = {"variables": {"x": {"size": size}}, "data": {"A": matrix}, "minimize": "sum(A @ x)"}
    scenario = scenario_from_dict({"agents": {"a": agent}})
    for part in copies(scenario, tmp_path):
        assert (part.data["A"] != matrix).nnz == 0
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.*")) < 10_000
    doubled = scenario.updated(agents={"a": {"A": 2 * matrix}})
    assert doubled.problem("a").functions.value(np.ones(size)).tolist() == [7]


def test_a_cost_of_several_lines_is_summarised_on_one():
    agent = {"variables": {"p": {}}, "minimize": "\n    square(p)\n    + 2 * p\n"}
    assert "a: minimize square(p) + 2 * p\n" in scenario_from_dict({"agents": {"a": agent}}).summary()
