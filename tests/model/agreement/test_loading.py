"""An agreement and a part are read, or refused by place and cause."""

import json
from pathlib import Path

import pytest

import pushpull_net
from pushpull_net.engines.checks import check_own_part
from pushpull_net.model.agreement import is_agreement, load_agreement
from pushpull_net.model.compiler.rows import lower_agent
from tests.model.agreement.samples import AGREEMENT, KEYS, PART, changed
from topology_server.common.errors import InputError
from topology_server.transport.addresses import Address

SCENARIO = {"constraints": AGREEMENT["constraints"], "agents": {"coal": PART, "gas": PART}}


def refusal(function, *arguments):
    with pytest.raises(InputError) as raised:
        function(*arguments)
    return str(raised.value)


def saved(path, document):
    path.write_text(json.dumps(document))
    return path


def test_it_holds_the_parties_and_nothing_of_their_parts():
    agreement = load_agreement(AGREEMENT)
    assert agreement.keys == dict(
        zip(["server", "admin", "agent 0", "agent 1", "agent 2"], KEYS, strict=False)
    )
    assert [agreement.holder_of(key) for key in KEYS] == ["server", "admin", "coal", "gas", "hydro", None]
    assert agreement.address == Address("10.0.0.5", 7400)
    manifest = agreement.manifest
    assert (manifest.width, manifest.uses, manifest.schur_cost, manifest.nonsmooth) == (6, (), None, "")


def test_it_needs_no_variable_no_admin_and_no_address():
    agreement = load_agreement({"server": {"key": KEYS[0]}, "agents": {"a": {"key": KEYS[1]}}})
    assert (agreement.manifest.width, agreement.address, list(agreement.keys)) == (
        0,
        None,
        ["server", "agent 0"],
    )


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"agents.gas.Minimize": "x[0]"}, "agent 'gas': minimize: an agreement is public"),
        ({"agents.gas.data": {"c": 1}}, "agent 'gas': data: an agreement is public"),
        ({"terms": {"demand": "p"}}, "terms: an agreement is public"),
        ({"agents.gas.key": None}, "agent 'gas': key: this is required"),
        ({"agents.gas.key": 7}, "agent 'gas': key: expected text"),
        ({"agents.gas.key": KEYS[3][:-1]}, "agent 'gas': key: this public key is cut short"),
        ({"agents.gas.key": "..."}, "agent 'gas': key: this is not a public key"),
        ({"agents.gas.key": KEYS[2].upper()}, "agent 'gas': key: agent 'coal' has the same one"),
        ({"agents.gas.key": KEYS[1]}, "agent 'gas': key: admin has the same one"),
        ({"admin.key": KEYS[0]}, "admin: key: server has the same one"),
        ({"admin.key": None}, "admin: key: this is required"),
        ({"server": None}, "server: key: this is required"),
        ({"server.address": "a b"}, "server: address: 'a b' is not an address"),
        ({"server.address": "0.0.0.0:7400"}, "server: address: agents cannot dial"),
        ({"server.address": ":7400"}, "server: address: agents cannot dial"),
        ({"server.adress": "host"}, "server: unknown key 'adress'; did you mean 'address'"),
        ({"format": 2}, "it has format 2"),
    ],
)
def test_a_faulty_agreement_is_refused(tmp_path, changes, said):
    path = saved(tmp_path / "a.json", changed(AGREEMENT, changes))
    assert refusal(load_agreement, path).startswith(f"{path}: {said}")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"terms.demand": "x"}, "agent 'gas': terms.demand: the sizes do not match"),
        ({"terms.demand": "square(p)"}, "agent 'gas': terms.demand: an equality must be affine"),
        ({"terms.reserve": "square(x)"}, "agent 'gas': terms.reserve: the constraint is not convex"),
        (
            {"terms.fuel": "p"},
            "agent 'gas': terms.fuel: there is no constraint 'fuel'; take one of demand, reserve",
        ),
        ({"minimize": "sqrt(p)"}, "agent 'gas': minimize: the cost is not convex"),
        ({"variables.x": {}}, "agent 'gas': variables.x: the name 'x' is already taken"),
        ({"data.c": "gone.csv"}, "agent 'gas': data.c: file not found"),
        ({"variables.p.size": 0}, "variables.p.size: expected greater than or equal to 1"),
        ({"format": 2}, "it has format 2"),
    ],
)
def test_a_faulty_part_is_refused(tmp_path, changes, said):
    path = saved(tmp_path / "part.json", changed(PART, changes))
    assert refusal(load_agreement(AGREEMENT).part, "gas", path).startswith(f"{path}: {said}")


@pytest.mark.parametrize(
    ("agreed", "own", "said"),
    [
        ({}, {"minimize": "abs(p)"}, "under method paper: this problem's abs needs helper variables"),
        ({"method": "Tracking-ADMM"}, {"terms.reserve": "sqrt(x)"}, "takes only affine coupled constraints"),
        ({"method": None, "faults": "noise sd=1"}, {"minimize": "abs(p)"}, "its abs needs method newton"),
    ],
)
def test_a_part_that_the_method_cannot_take_is_refused(agreed, own, said):
    agreement = load_agreement(changed(AGREEMENT, agreed))
    check_own_part(agreement, agreement.part("gas", PART), False)
    assert said in refusal(check_own_part, agreement, agreement.part("gas", changed(PART, own)), False)


def test_no_part_and_an_empty_file_have_no_cost_and_no_terms(tmp_path):
    (tmp_path / "empty.toml").write_text("\n")
    (tmp_path / "empty.json").touch()
    for given in (None, {"format": 1}, tmp_path / "empty.toml", tmp_path / "empty.json"):
        part = load_agreement(AGREEMENT).part("coal", given)
        assert part.sense == 0 and not lower_agent(part).positions.size
        assert ("file is empty" in "".join(part.notes)) == isinstance(given, Path)


def test_a_dict_names_files_in_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "ours.csv").write_text("wind,sun\n1,2\n")
    (tmp_path / "mine.csv").write_text("sun,wind\n3,4\n")
    monkeypatch.chdir(tmp_path)
    agreement = load_agreement(changed(AGREEMENT, {"data.ours": "ours.csv"}))
    part = agreement.part("gas", changed(PART, {"data.mine": "mine.csv"}))
    assert part.data["mine"].tolist() == [3, 4]
    assert "has the columns 'sun', 'wind'" in part.notes[0]
    assert agreement.warnings == agreement.part("coal", PART).notes == ()


def test_a_file_of_another_kind_is_told_what_to_do(tmp_path):
    part_of = load_agreement(AGREEMENT).part
    assert "this is a scenario, and not an agreement" in refusal(load_agreement, SCENARIO)
    assert "give the agreement first" in refusal(load_agreement, PART)
    assert "this is an agreement, and not a part" in refusal(part_of, "gas", AGREEMENT)
    assert "this is a scenario, and not a part" in refusal(part_of, "gas", SCENARIO)
    assert "take away its [agents.gas] heading" in refusal(part_of, "gas", {"Agents": {"gas": PART}})
    assert "give it with its agreement" in refusal(pushpull_net.load, PART)
    for function in (pushpull_net.load, pushpull_net.solve):
        assert "pushpull run AGREEMENT --part NAME=FILE" in refusal(function, AGREEMENT)

    files = [
        saved(tmp_path / f"{at}.json", document) for at, document in enumerate([AGREEMENT, SCENARIO, PART])
    ]
    assert [is_agreement(path) for path in (*files, tmp_path, tmp_path / "gone")] == [True, *[False] * 4]
