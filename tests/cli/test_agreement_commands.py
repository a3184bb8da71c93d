"""`pushpull check` and `pushpull run` on an agreement and its parts."""

import json
from pathlib import Path

import pytest

import pushpull_net
from pushpull_net.deploy.keys import make_key
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.agreement.rehearsal import rehearsal
from tests.deploy.test_split import cli, edit
from tests.support.common import run_cli

AGREEMENT = """
constraints.demand = {{ sense = "==", rhs = 150 }}
network.kind = "coupling"
server.key = "{server}"
agents.hub.key = "{hub}"
agents.coal.key = "{coal}"
agents.gas.key = "{gas}"
"""
PART = """
variables.p = { lower = 0, upper = 120 }
data.price = "price.csv"
functions.wear = "plant_costs:Wear"
minimize = "price * p + wear(p)"
terms.demand = "p"
"""
MODULE = """
{first_line}

class Wear:
    def value(self, x):
        return WEAR * x * x

    def gradient(self, x):
        return 2 * WEAR * x
"""
PARTS = {"coal": "coal/part.toml", "gas": "gas/part.toml"}
PART_FLAGS = [f"--part={name}={file}" for name, file in PARTS.items()]
# The marginal costs 10 + 0.2 p and 4 + 0.4 q are equal, with p + q = 150.
OPTIMUM = {"coal": 90, "gas": 60}


@pytest.fixture(autouse=True)
def owners(tmp_path, monkeypatch):
    """The two owners give their files and their modules the same names."""
    monkeypatch.chdir(tmp_path)
    keys = {party: make_key(f"{party}-key") for party in ("server", "hub", "coal", "gas", "stranger")}
    Path("agreement.toml").write_text(AGREEMENT.format(**keys))
    for name, price, wear in (("coal", 10, 0.1), ("gas", 4, 0.2)):
        Path(name).mkdir()
        Path(name, "part.toml").write_text(PART)
        Path(name, "price.csv").write_text(f"{price}\n")
        Path(name, "plant_costs.py").write_text(MODULE.format(first_line=f"WEAR = {wear}"))


def assert_optimal(result):
    assert result["status"] == "optimal"
    outputs = {name: result["agents"][name]["variables"]["p"] for name in OPTIMUM}
    assert outputs == pytest.approx(OPTIMUM, abs=1e-2)


def test_check_prints_the_digest_and_leaves_open_what_the_parts_settle():
    found = json.loads(cli("check", "agreement.toml", "--json"))
    assert found["digest"] == load_agreement("agreement.toml").digest
    assert (found["agents"], found["disclosure"], found["network"]["links"]) == ([], None, None)
    assert found["method"]["name"] == "auto"
    text = cli("check", "agreement.toml")
    assert found["digest"] in text and "once all have joined" in text and text.endswith("valid\n")


def test_check_says_whose_key_it_is_and_what_the_part_discloses():
    unnamed = cli("check", "agreement.toml", "--part", PARTS["gas"])
    assert "p in demand" in unnamed and "not cryptographic privacy" in unnamed
    assert "that of agent" not in unnamed and "This agent is the root" not in unnamed
    named = cli("check", "agreement.toml", "--part", PARTS["gas"], "--key", "gas-key", "--allow-code")
    assert "that of agent gas, which is the root only if" in named and "This agent is the root" not in named
    assert "This agent is the root" in cli("check", "agreement.toml", "--key", "hub-key")
    assert "that of the server" in cli("check", "agreement.toml", "--key", "server-key")


def test_check_takes_a_wide_agreement_under_newton():
    edit(Path("agreement.toml"), "rhs = 150 }", 'size = 5000 }\nmethod = "newton"')
    assert json.loads(cli("check", "agreement.toml", "--json"))["method"]["name"] == "newton"


def test_check_finds_a_wrong_gradient_only_with_leave():
    edit(Path("gas/plant_costs.py"), "2 * WEAR", "3 * WEAR")
    command = ["check", "agreement.toml", "--part", PARTS["gas"]]
    assert "were not loaded" in cli(*command)
    assert "functions.wear" in cli(*command, "--allow-code", code=2)


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("check agreement.toml --key stranger-key", "is not listed in agreement.toml"),
        ("check agreement.toml --key server-key --part gas/part.toml", "the server, which has no part"),
        ("check agreement.toml --method papr", "did you mean 'paper'"),
        (
            "check agreement.toml --method push-diging --part gas/part.toml --allow-code",
            "takes no constraints",
        ),
        ("check demo --part gas/part.toml", "this is a scenario, and not an agreement"),
        ("check gas/part.toml", "this is one agent's part"),
        ("split agreement.toml --out split", "It needs no split"),
        ("sweep agreement.toml", "this is an agreement"),
    ],
)
def test_a_command_refuses(command, said):
    assert said in cli(*command.split(), code=2)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "--part NAME=FILE"),
        (["--part", "gas/part.toml"], "write the agent's name and its file"),
        (["--part", "cole=coal/part.toml"], "has no agent 'cole'; did you mean 'coal'"),
        ([*PART_FLAGS, "--part", "gas=coal/part.toml"], "agent 'gas' is given twice"),
    ],
)
def test_a_rehearsal_refuses(flags, said):
    ran = run_cli("run", "agreement.toml", *flags)
    assert ran.returncode == 2 and said in ran.stderr


def test_a_rehearsal_needs_no_keys_and_saves_each_owners_own_module():
    text = AGREEMENT.format(server="", hub="...", coal="...", gas="...").replace('server.key = ""', "")
    Path("agreement.toml").write_text(text)
    ran = run_cli("run", "agreement.toml", *PART_FLAGS, "--allow-code", "--json", "--out", "kept")
    assert_optimal(json.loads(ran.stdout))
    assert "agent 'hub' has no --part" in ran.stderr and ran.stderr.count("has no --part") == 1
    assert_optimal(pushpull_net.solve("kept/scenario/scenario.toml", engine="sim", allow_code=True).to_dict())


def test_owners_in_one_process_each_import_their_own_helper_module():
    for name, wear in (("coal", 0.1), ("gas", 0.2)):
        Path(name, "plant_costs.py").write_text(MODULE.format(first_line="from plant_figures import WEAR"))
        Path(name, "plant_figures.py").write_text(f"WEAR = {wear}")
    scenario = rehearsal(load_agreement("agreement.toml"), PARTS)
    assert_optimal(pushpull_net.solve(scenario, engine="sim", allow_code=True).to_dict())
