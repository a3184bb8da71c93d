"""A `serve --repeat --out` that is killed, and started again with the same command."""

import csv
import json
import os
import signal
import subprocess
import sys

import pytest

from pushpull_net import connect, load
from pushpull_net.deploy.split import write_split
from pushpull_net.recording.run_reader import read_run
from tests.support.common import run_cli
from tests.support.network import processes

SITE = {
    "variables": {"p": {"lower": 0, "upper": 99}},
    "data": {"want": 10},
    "minimize": "square(p - want)",
    "terms": {"feeder": "p"},
}
FEEDER = {"constraints": {"feeder": {"sense": "<=", "rhs": 12}}, "agents": {"a": SITE, "b": SITE}}


def test_it_keeps_its_solves_and_numbers_new_ones_as_the_agents_do(tmp_path):
    split = tmp_path / "split"
    out = tmp_path / "run"
    write_split(load(FEEDER), split)

    def solve(slot):
        for agent in agents:
            agent.tell(json.dumps({"want": slot, "@slot": slot}))
        numbers = {agent.answer()["solve"] for agent in agents}
        assert numbers == {server.answer()["solve"]}  # The server prints a result once it is in the folder.

    with processes() as start:
        serve = "serve", split / "server", "--repeat", "--json", "--out", out, "--listen"
        server = start(*serve, "127.0.0.1:0")
        address = server.says(r"Listening on (\S+)")[1]
        flags = "--repeat", "--server", address, "--listen", "127.0.0.1", "--server-wait", 90
        agents = [start("agent", split / name, *flags, stdin=subprocess.PIPE) for name in "ab"]
        solve(10)
        solve(20)
        server.kill()

        server = start(*serve, address)
        server.says("restarted, and goes on in its run folder, after solve 2 and slot 20")
        solve(30)

    with (out / "solves.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["solve"], row["slot"]) for row in rows] == [("1", "10"), ("2", "20"), ("3", "30")]
    # Each site gets half of the feeder.
    optima = [2 * (want - 6) ** 2 for want in (10, 20, 30)]
    assert [float(row["objective"]) for row in rows] == pytest.approx(optima, rel=1e-5)
    run = read_run(out)
    assert [notice.solve for notice in run.log if notice.kind == "started"] == [1, 2, 3]
    assert [notice.solve for notice in run.log if notice.kind == "restarted"] == [3]
    assert (run.solve, run.settings["method"], run.result["slot"]) == (3, "newton", 30)


# This server dies as the first final values come in, so its agents have heard an ending for which it has no result.
DOOMED = """
import os, signal
from pushpull_net.cli import main
from topology_server.coordination.solve import Solve
Solve.take_final = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main()
"""


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGKILL")
def test_an_ending_that_the_agents_heard_is_kept_if_the_server_dies_before_its_result(tmp_path):
    split = tmp_path / "split"
    out = tmp_path / "run"
    write_split(load(FEEDER), split)
    with processes() as start:
        serve = "serve", split / "server", "--repeat", "--json", "--out", out, "--absent", "b", "--listen"
        server = start(*serve, "127.0.0.1:0", program=[sys.executable, "-c", DOOMED])
        address = server.says(r"Listening on (\S+)")[1]
        with connect(split / "a", address, listen="127.0.0.1") as me:
            me.update(want=20)
            assert me.solve(slot=4).status == "optimal"
            server.ends(-signal.SIGKILL)
            server = start(*serve, address)
            server.says("after solve 1 and slot 4")
            assert run_cli("report", out).returncode == 0
            assert me.solve(slot=5).solve == server.answer()["solve"] == 2

    first, second = map(json.loads, (out / "results.jsonl").read_text().splitlines())
    assert (first["slot"], first["status"], first["objective"]) == (4, "optimal", pytest.approx(64, rel=1e-5))
    assert "only agents that heard it" in first["notes"][0] and second["notes"] == []
    assert not (out / ".ending.json").exists()
