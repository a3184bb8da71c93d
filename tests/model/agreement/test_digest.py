"""An agreement's digest covers its meaning, and nothing else."""

import json

import numpy as np
import pytest
from scipy.sparse import csr_array

from pushpull_net.methods import registry
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.agreement.digests import DEFAULT_OPTIONS
from tests.model.agreement.samples import AGREEMENT, KEYS, changed

TOML = f"""# Three plants in Zürich
faults = [{{ kind = "drop", probability = 0.25, links = ["coal -> gas", "gas -> hydro"] }}]

[variables]
x = {{ size = 2, lower = 0, upper = 5 }}
y = {{ radius = 2 }}

[constraints]
demand = {{ sense = "==", rhs = 150 }}
reserve = {{ sense = ">=", size = 2, rhs = "sqrt(load) * [-1, 2]" }}

[data]
load = "load.csv"
grid = [[0, 1], [2, 0]]

[network]
trace = "links.csv"

[method]
name = "paper"
step = 3

[server]
key = "{KEYS[0]}"

[admin]
key = "{KEYS[1]}"

[agents]
coal.key = "{KEYS[2]}"
gas.key = "{KEYS[3]}"
hydro.key = "{KEYS[4]}"
"""
PART = """variables.p = { lower = 0, upper = 80 }  # in MW, at 20 °C
data.cost = "cost.csv"
minimize = "cost[0] * p + cost[1] * square(p)"
terms.demand = "p"
"""


def digests(changes):
    return load_agreement(changed(AGREEMENT, changes)).digests


def reordered(table):
    return dict(reversed(table.items()))


def test_the_digest_is_the_same_on_every_host_and_in_every_release():
    assert (
        load_agreement(AGREEMENT).digest == "f428367acfbba955f845cfd4e28e0b5422312d48397aad660f32576aa1229f86"
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "another", "format": 1, "server.address": "example.org"},
        {"constraints.demand": {"RHS": 150.0, "Sense": "="}},
        {"constraints.demand.rhs": " 1.5e2 "},
        {"constraints.reserve.rhs": " SQRT( (load) )×[ - 1.0, +2, ]"},
        {"variables.x": {"shape": [2], "lower": [-0.0, 0], "upper": [5, 5.0], "start": 0}},
        {"variables.y.radius": 2.0},
        {"data": reordered(AGREEMENT["data"])},
        {"data.grid": [[-0.0, 1], [2, 0]]},
        {"data.grid": csr_array(np.array([[0, 1], [2, 0]]))},
        {"network.schedule": [["gas->hydro", "coal → gas", "gas -> hydro"], ["hydro -> coal"]]},
        {"network.directed": True},
        {"method": {"STEP": 3.0, "decay": 0.6, "name": "Paper"}},
        {"faults": "drop links=gas->hydro,coal->gas from_round=0 burst=1 probability=.25"},
        {"agents.gas.key": f" {KEYS[3].upper()}\n"},
    ],
)
def test_another_way_to_say_the_same_keeps_it(changes):
    assert digests(changes) == digests({})


def test_the_defaults_may_be_written_out():
    written = {"network": {"kind": "random", "period": 8, "out_degree": 2}, "method": "auto", "faults": []}
    assert digests(written) == digests({"network": None, "method": None, "faults": None})
    assert digests({"method.slater": "Auto"}) == digests({"method.slater": "auto"}) != digests({})
    for name in set(registry.BUILT_IN) - {"auto", "newton", "dantzig-wolfe"}:
        defaults = registry.method_class(name, allow_code=False).defaults
        assert DEFAULT_OPTIONS.get(name, {}) == {
            key: value for key, value in defaults.items() if value is not None
        }


@pytest.mark.parametrize(
    ("changes", "section"),
    [
        ({"constraints.demand.rhs": np.nextafter(150, 151)}, "constraints"),
        ({"constraints.demand.sense": "<="}, "constraints"),
        ({"constraints.demand.size": 1}, "constraints"),
        ({"constraints.reserve.rhs": "sqrt(load) * [1, 2]"}, "constraints"),
        ({"constraints.reserve.rhs": "sqrt(load) / [-1, 2]"}, "constraints"),
        ({"constraints.reserve.rhs": "square(load) * [-1, 2]"}, "constraints"),
        ({"constraints": reordered(AGREEMENT["constraints"])}, "constraints"),
        ({"variables.x.upper": [5, 6]}, "variables"),
        ({"variables.x.start": 1}, "variables"),
        ({"variables.y": {"simplex": 2}}, "variables"),
        ({"variables": reordered(AGREEMENT["variables"])}, "variables"),
        ({"data.load": [9, 4]}, "data"),
        ({"data.grid": [[1, 0], [2, 0]]}, "data"),
        ({"data.grid": [0, 1, 2, 0]}, "data"),
        ({"network.schedule": AGREEMENT["network"]["schedule"][::-1]}, "network"),
        ({"network.directed": False}, "network"),
        ({"network": {"kind": "ring"}}, "network"),
        ({"method.step": 2}, "method"),
        ({"method.name": "dual-tracking"}, "method"),
        ({"method.name": "\ud800"}, "method"),
        ({"faults": "drop probability=0.25"}, "faults"),
        ({"faults": None}, "faults"),
        ({"server.key": KEYS[5]}, "keys"),
        ({"admin": None}, "keys"),
        ({"agents.coal.key": KEYS[3], "agents.gas.key": KEYS[2]}, "keys"),
    ],
)
def test_a_change_of_meaning_shows_in_its_section_alone(changes, section):
    old = load_agreement(AGREEMENT)
    new = load_agreement(changed(AGREEMENT, changes))
    assert [name for name in old.digests if old.digests[name] != new.digests[name]] == [section]
    assert old.digest != new.digest


def test_the_names_and_the_order_of_the_agents_count():
    plain = {"network": None, "faults": None}
    renamed = {"agents.hydro": None, "agents.wind.key": KEYS[4]}
    reversed_agents = {"agents": reordered(AGREEMENT["agents"])}
    assert len({digests(plain | changes)["agents"] for changes in ({}, renamed, reversed_agents)}) == 3


def test_every_kind_of_node_in_a_formula_counts_and_its_spacing_does_not():
    formulas = [
        "sum(grid, axis = 0)",
        "sum(grid, axis = 1)",
        "grid[0, :]",
        "grid[:, 0]",
        "grid.T[0, :]",
        "load[:: -1]",
        "load ** 2",
        "load - 2",
        "- load + 2",
        "[load[0], 1]",
        "hstack((1, 2))",
        "norm(grid, 'fro')",
    ]
    spaced = [digests({"constraints.reserve.rhs": text})["constraints"] for text in formulas]
    tight = [digests({"constraints.reserve.rhs": text.replace(" ", "")})["constraints"] for text in formulas]
    assert spaced == tight and len(set(spaced)) == len(formulas)


def test_json_has_the_digest_of_the_dict(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(reordered(AGREEMENT)))
    assert load_agreement(tmp_path / "a.json").digests == digests({})


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\r\n")],
)
def test_files_read_alike_however_they_were_saved(tmp_path, encoding, newline):
    """The two folders each hold a data file of the other's name, which must not be taken."""
    files = {
        "public/agreement.toml": TOML,
        "public/load.csv": "Load\n\n4\n9\n",
        "public/cost.csv": "0\n",
        "public/links.csv": "round,source,target\n0,gas,hydro\n0,coal,gas\n1,hydro,coal\n",
        "own/part.toml": PART,
        "own/cost.csv": "linear;square\n20,5;0,25\n",
        "own/load.csv": "0\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(
            text.replace("\n", " \t\n") if "toml" in name else text, encoding, newline=newline
        )
    agreement = load_agreement(tmp_path / "public" / "agreement.toml")
    assert agreement.digests == digests({})
    part = agreement.part("gas", tmp_path / "own" / "part.toml")
    assert part.data["cost"].tolist() == [20.5, 0.25] and part.common_data["load"].tolist() == [4, 9]
    assert (part.index, part.terms, len(part.headings)) == (1, {"demand": "p"}, 1)
