"""`serve`, `agent` and `fault` as separate processes, started by hand or by a launcher."""

import json
import os
import shutil
import signal
import socket
import sys

import psutil
import pytest

from pushpull_net.cli.serve import _numbers
from tests.support.common import PAPER, PUSHPULL, assert_solves_paper, run_cli
from tests.support.model import refusal
from tests.support.network import AGENTS, processes, split_paper

LOOPBACK = "127.0.0.1:0"


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    return split_paper(tmp_path_factory.mktemp("split"))


@pytest.fixture
def start():
    with processes() as start:
        yield start


def serve(start, split, *options, listen=LOOPBACK):
    server = start("serve", split / "server", "--listen", listen, "--method", "auto", "--json", *options)
    server.address = server.says(r"Listening on (\S+)")[1]
    return server


def agents(start, split, server, *options):
    return {
        name: start("agent", split / name, "--server", server.address, "--json", *options) for name in AGENTS
    }


def test_agents_may_start_first_and_take_their_options_from_the_environment(start, split, tmp_path):
    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        address = f"localhost:{reserved.getsockname()[1]}"
        env = os.environ | {"PUSHPULL_SERVER": address, "PUSHPULL_JSON": "1"}
        team = [start("agent", split, env=env | {"SLURM_PROCID": str(rank)}) for rank in range(6)]
        team[0].says("a1: waiting for the server")
        faults = {"PUSHPULL_FAULT": "drop probability=0.1; cut links=a1->a4", "PUSHPULL_METHOD": "auto"}
        server = start("serve", split / "server", "--listen", address, "--out", tmp_path, env=env | faults)
        result = server.ends()
    assert_solves_paper(result)
    assert result["method"] == "newton" and result["messages"]["lost"] > 0
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "optimal"
    for name, agent in zip(AGENTS, team, strict=True):
        entry = agent.ends()
        assert entry == {**entry, **result["agents"][name], "agent": name, "pid": agent.popen.pid}
        assert (entry["status"], entry["reason"]) == ("optimal", None)


def test_a_crash_is_a_real_kill_and_a_pause_a_real_freeze(start, split):
    server = serve(start, split, "--pace", 100, "--fault", "crash agent=a3 from_round=20 restart_after_s=0.1")
    team = agents(start, split, server)
    assert team["a3"].popen.wait(60) == -signal.SIGKILL
    server.says("all agents are back")
    # Frozen from outside, so that the run cannot end before the next fault is in.
    team["a1"].popen.send_signal(signal.SIGSTOP)
    order = start("fault", "--server", server.address, "--admin", split / "admin", "pause agent=a2 seconds=1")
    paused = psutil.Process(team["a2"].popen.pid)
    while paused.status() != psutil.STATUS_STOPPED:
        with pytest.raises(psutil.TimeoutExpired):
            paused.wait(0.02)
    team["a1"].popen.send_signal(signal.SIGCONT)
    assert "pause agent=a2" in order.ends()
    result = server.ends()
    assert_solves_paper(result)
    assert team["a3"].ends(-signal.SIGKILL)["pid"] == result["agents"]["a3"]["pid"] != team["a3"].popen.pid


def test_the_run_survives_a_killed_server_and_a_killed_agent(start, split):
    first = serve(start, split, "--pace", 20, "--fault", "drop probability=0.1 from_round=10")
    team = agents(start, split, first)
    first.says("fault: drop")
    first.kill()
    team["a5"].kill()
    second = serve(start, split, listen=first.address)
    second.says("waiting for .*a5")
    team["a5"] = start("agent", split / "a5", "--server", first.address)
    second.says("resuming")
    assert_solves_paper(second.ends())
    assert team["a5"].ends().splitlines()[-1] == "a5: optimal"


def test_an_interrupted_deployment_resumes_from_its_checkpoints(start, split, tmp_path):
    keep = ("--checkpoint", tmp_path, "--insecure")
    server = serve(start, split, "--pace", 40, "--fault", "cut links=a1->a4 from_round=60", *keep)
    team = agents(start, split, server, *keep)
    server.says("fault: cut")
    team["a1"].popen.send_signal(signal.SIGTERM)
    assert team["a1"].ends(130)["status"] == "interrupted"
    server.popen.send_signal(signal.SIGINT)
    assert server.ends(130)["status"] == team["a2"].ends(130)["status"] == "interrupted"

    server = serve(start, split, *keep)
    agents(start, split, server, *keep)
    assert int(server.says(r"round (\d+): all 6 agents are here; resuming")[1]) >= 60
    assert_solves_paper(server.ends())


def test_nobody_hangs_when_an_agent_stays_away(start, split):
    server = serve(start, split, "--pace", 20, "--agent-wait", 1)
    team = agents(start, split, server, "--server-wait", 1)
    server.says("all 6 agents are here")
    team["a4"].popen.send_signal(signal.SIGSTOP)
    result = server.ends(1)
    assert result["status"] == team["a1"].ends(1)["status"] == "agent_lost" and "a4" in result["message"]
    team["a4"].popen.send_signal(signal.SIGCONT)
    assert team["a4"].ends(1)["status"] in ("agent_lost", "disconnected")
    late = start("agent", split / "a4", "--server", server.address, "--join-wait", 0.1, "--exit-zero")
    assert "could not reach the server" in late.ends(0)


def test_refusals_exit_2_with_the_cause(start, split, tmp_path):
    server = serve(start, split)
    start("agent", split / "a1", "--server", server.address).says("joined")
    misspelt = shutil.copytree(split / "a3", tmp_path / "a3") / "problem.toml"
    misspelt.write_text(misspelt.read_text().replace("logistic", "logistik"))
    other, there = split_paper(tmp_path / "other"), ("--server", server.address)
    refusals = {
        "did you mean 'logistic'": start("agent", misspelt.parent, *there),
        "second copy": start("agent", split / "a1", *there),
        "different splits": start("agent", other / "a2", *there),
        "cannot act as admin": start("fault", *there, "--admin", pose_as_admin(split, tmp_path), "cut"),
        "already in use": start(
            "serve", split / "server", "--listen", server.address, "--out", tmp_path / "run"
        ),
    }
    for cause, process in refusals.items():
        assert process.ends(2) == "" and cause in "".join(process.log)
    assert not (tmp_path / "run").exists()
    server.popen.send_signal(signal.SIGTERM)
    assert server.ends(130)["status"] == "interrupted"
    gone = start("fault", *there, "--admin", split / "admin", "heal")
    assert gone.ends(1) == "" and "cannot reach the server" in "".join(gone.log)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the memory maps")
def test_an_agent_loads_no_heavy_library(start, split):
    agent = start("agent", split / "a1", "--server", serve(start, split).address)
    agent.says("joined")
    mapped = " ".join(region.path for region in psutil.Process(agent.popen.pid).memory_maps())
    assert "msgpack" in mapped
    assert not [name for name in ("cryptography/", "scipy/", "aiohttp/") if name in mapped]


def pose_as_admin(split, scratch):
    shutil.copytree(split / "a1", scratch / "poser")
    shutil.copy(split / "admin" / "party.json", scratch / "poser")
    return scratch / "poser"


@pytest.mark.skipif(shutil.which("mpirun") is None, reason="mpirun is not installed")
def test_mpirun_starts_the_agents(start, tmp_path):
    assert run_cli("split", PAPER, "--out", tmp_path).returncode == 0
    server = serve(start, tmp_path)
    allowances = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    program = ["mpirun", "--host", "localhost:6", "-np", 6, *PUSHPULL]
    ranks = start("agent", tmp_path, "--server", server.address, program=program, env=os.environ | allowances)
    assert_solves_paper(server.ends())
    lines = ranks.ends().splitlines()
    assert all(f"{name}: optimal" in lines for name in AGENTS)


@pytest.mark.parametrize(
    ("given", "absent"),
    [
        (["North Plant"], {0}),
        (["North  Plant, coal", "gas,"], {0, 3, 4}),
        (["North coal"], {1, 3}),
        (["North,Plant"], {1, 2}),
    ],
)
def test_a_space_in_absent_belongs_to_a_name_where_an_agent_has_it(given, absent):
    assert _numbers(given, ("North Plant", "North", "Plant", "coal", "gas")) == absent


def test_a_misspelt_absent_agent_is_named_as_it_was_meant():
    agents = ("North Plant", "coal", "gas")
    assert "'North Plnt'; did you mean 'North Plant'" in refusal(_numbers, ["North Plnt"], agents)
    assert "'gaz'; did you mean 'gas'" in refusal(_numbers, ["coal gaz"], agents)
