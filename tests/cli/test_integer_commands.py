"""What the commands show and keep of a problem with integer variables."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pushpull_net
from pushpull_net.cli.support.progress import ProgressPrinter
from pushpull_net.deploy.keys import make_key
from pushpull_net.deploy.server_folder import read_manifest
from pushpull_net.engines.kept_updates import KeptUpdates
from pushpull_net.engines.settler import Settler
from pushpull_net.model.footprints import footprint_of
from tests.deploy.test_split import cli
from tests.support.common import run_cli
from tests.support.network import processes
from tests.support.on_off import BOUND, OPTIMUM, PLANTS, WIDE_GAP, on_off, on_off_file, part
from topology_server.protocol.events import Sample


def test_a_feasible_run_exits_0_and_is_stored_and_replayed_with_its_gap(tmp_path):
    file = on_off_file(tmp_path)
    done = run_cli("run", file, "--engine", "sim", "--gap", WIDE_GAP, "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    shown = dict(line.split(maxsplit=1) for line in done.stdout.splitlines() if line[0] != " ")
    stored = json.loads((tmp_path / "run" / "result.json").read_text())
    assert shown["Status"] == "feasible"
    assert float(shown["Bound"]) == pytest.approx(stored["bound"])
    assert float(shown["Gap"]) == pytest.approx(stored["gap"], rel=1e-2)
    last = pd.read_csv(tmp_path / "run" / "trace.csv").iloc[-1]
    assert [last["bound"], last["gap"]] == pytest.approx([stored["bound"], stored["gap"]])

    # With the default gap it would stall.
    again = pushpull_net.solve(file, replay=tmp_path / "run")
    assert (again.status, again.bound, again.gap) == ("feasible", stored["bound"], stored["gap"])
    assert (again.trace["bound"][-1], again.trace["gap"][-1]) == (again.bound, again.gap)
    assert np.nanmax(again.trace["bound"]) <= BOUND + 1e-4 < OPTIMUM - 1e-4 <= again.objective


def test_a_split_keeps_its_integers_and_every_party_exits_0_when_feasible(tmp_path):
    split = tmp_path / "split"
    cli("split", on_off_file(tmp_path), "--out", split)
    assert read_manifest(split / "server").has_integers
    assert "integer variables on" in cli("check", split / "gas")
    with processes() as start:
        server = start("serve", split / "server", "--listen", "127.0.0.1:0", "--gap", WIDE_GAP, "--json")
        address = server.says(r"127\.0\.0\.1:\d+")[0]
        agents = [start("agent", split / name, "--server", address, "--json") for name in PLANTS]
        result = server.ends()
        entries = [agent.ends() for agent in agents]
    for entry in entries:
        assert (entry["status"], entry["bound"], entry["gap"]) == ("feasible", result["bound"], result["gap"])
        assert entry["variables"]["on"] in (0, 1)


def test_a_convex_solve_has_no_bound_and_no_gap():
    convex = {"agents": {"a": {"variables": {"p": {}}, "minimize": "square(p - 1)"}}}
    result = pushpull_net.solve(convex, engine="sim")
    assert result.status == "optimal"
    assert np.isnan([result.bound, result.gap, *result.trace["bound"], *result.trace["gap"]]).all()


@pytest.mark.parametrize(
    ("objective", "feasibility", "line"),
    [(None, None, "round 5: bound 7\n"), (9.0, 0.0, "round 5: objective 9  bound 7  gap 0.2\n")],
)
def test_progress_shows_the_bound_with_or_without_a_point(objective, feasibility, line, capsys):
    nothing = np.zeros((1, 0))
    ProgressPrinter()(Sample(5, 0.0, objective, None, feasibility, None, 0, 0, nothing, nothing, bound=7.0))
    assert capsys.readouterr().err == line


def test_check_names_the_integer_variables_of_a_saved_scenario(tmp_path):
    scenario = on_off()
    scenario["agents"]["oil"]["variables"]["drums"] = {"integer": True, "shape": [2, 3], "lower": 0}
    pushpull_net.load(scenario).save(tmp_path)
    text = cli("check", tmp_path / "scenario.toml")
    assert "12 private, of which 9 integer" in text
    assert "variables p; integer variables on, drums (2 x 3)" in text
    assert "Convexity    not convex" in text and "dantzig-wolfe" in text
    found = json.loads(cli("check", tmp_path / "scenario.toml", "--json"))
    assert found["agents"][0]["variables"][0] == {
        "name": "on",
        "size": None,
        "set": "box [0, 1]",
        "integer": True,
    }


def test_kept_updates_keep_integrality_and_are_void_without_it(tmp_path):
    def kept(scenario):
        own = pushpull_net.load(scenario).parts["gas"]
        return KeptUpdates(tmp_path, own, lambda path, content: path.write_bytes(content))

    first = kept(on_off())
    first.store(first.latest.updated({"running": 9}))
    latest = kept(on_off()).latest
    assert latest.has_integers and latest.data["running"] == 9
    relaxed = on_off()
    relaxed["agents"]["gas"]["variables"]["on"] = {"lower": 0, "upper": 1}
    assert kept(relaxed).latest.data["running"] == 2


def test_check_says_what_the_search_discloses_of_each_kind_of_part(tmp_path):
    def disclosed(own):
        (tmp_path / "part.json").write_text(json.dumps(own))
        found = cli("check", tmp_path / "agreement.json", "--part", tmp_path / "part.json", "--json")
        return {key: " ".join(said) for key, said in json.loads(found)["disclosure"].items()}

    agreement = on_off() | {
        "server": {"key": make_key(tmp_path / "server")},
        "agents": {name: {"key": make_key(tmp_path / name)} for name in PLANTS},
    }
    (tmp_path / "agreement.json").write_text(json.dumps(agreement))
    integer = disclosed(part("gas"))
    assert "That it has integer variables" in integer["server"] and "its turn to move" in integer["server"]
    assert "in demand before and after each move" in integer["limits"]
    assert "With masked = true" not in integer["limits"]
    continuous = disclosed(part("gas") | {"variables": {"on": {"upper": 1}, "p": {"lower": 0}}})
    assert "integer" not in continuous["server"]
    assert "If another part has integer variables" in continuous["limits"]


def test_a_server_says_whose_integer_variables_its_method_cannot_take():
    scenario = on_off()
    scenario["agents"]["coal"]["variables"]["on"] = {"lower": 0, "upper": 1}
    loaded = pushpull_net.load(scenario)
    agreed = replace(loaded.manifest, has_integers=False)
    settler = Settler(agreed, {"method": "newton"}, is_of_split=False)
    footprints = dict(enumerate(map(footprint_of, loaded.parts.values())))
    with pytest.raises(pushpull_net.InputError, match=r"takes no integer .* in the part of gas, oil\)"):
        settler(footprints, [])
