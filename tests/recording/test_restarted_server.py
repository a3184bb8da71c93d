"""A `serve --repeat --out` that is killed, and started again with the same command."""

import csv
import json
import subprocess

import pytest

from pushpull_net import load
from pushpull_net.deploy.split import write_split
from pushpull_net.recording.run_reader import read_run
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
