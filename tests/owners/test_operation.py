"""Faults, checkpoints, the dashboard, leaving and joining, under an agreement."""

import asyncio
import csv

import pytest

from tests.owners.support import AGREEMENT, Owners, dashboard_frame, free_port, solve_together
from tests.support.dashboard import DASHBOARD, LINK_LINE
from tests.support.plants import assert_dispatched, plants


def test_a_neutral_first_agent_with_no_part_finds_the_server_by_the_agreements_address(start, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    scenario = plants()
    scenario["agents"] = {"exchange": {}, **scenario["agents"]}
    owners = Owners(start, tmp_path, scenario, address)
    exchange = owners.agent("exchange", "--repeat")
    exchange.tell("{}")
    server = owners.run("server", "serve", AGREEMENT, "--key", "key", "--repeat", "--json")
    assert server.says(r"Listening on (\S+) with mutual TLS")[1] == address
    with owners.connect("coal") as coal, owners.connect("gas") as gas, owners.connect("hydro") as hydro:
        for result in solve_together([coal, gas, hydro]).values():
            assert_dispatched(result)
    neutral = exchange.answer()
    assert neutral["variables"] == {}
    assert_dispatched(neutral)
    assert_dispatched(server.answer())


def test_agents_leave_and_join_without_tls_and_the_dashboard_shows_it(start, tmp_path):
    def solved(connections, absent):
        results = solve_together(connections)
        served = server.answer()
        for result in (served, *results.values()):
            assert_dispatched(result, absent=absent)
        frame = asyncio.run(
            dashboard_frame(link, lambda frame: frame["result"] and frame["network"]["state"] == "idle")
        )
        assert frame["run"]["agents"] == ["coal", "gas", "hydro"] and frame["run"]["method"] == "newton"
        assert frame["result"]["objective"] == served["objective"]
        return frame

    owners = Owners(start, tmp_path, plants())
    server = owners.serve("--repeat", "--insecure", "--absent", "hydro", *DASHBOARD)
    assert "WITHOUT TLS" in "".join(server.log)
    link = server.says(LINK_LINE)[1]
    with owners.connect("gas", insecure=True) as gas:
        with owners.connect("coal", insecure=True) as coal:
            solved([coal, gas], absent=["hydro"])
        with owners.connect("hydro", insecure=True) as hydro:
            solved([gas, hydro], absent=["coal"])
            with owners.connect("coal", insecure=True) as coal:
                frame = solved([coal, gas, hydro], absent=[])
    assert [ending["status"] for ending in frame["endings"]] == ["optimal"] * 3
    assert {"agent coal has left", "agent hydro has joined"} <= {
        notice["text"] for notice in frame["notices"]
    }
    server.ends()


def test_the_admin_injects_loss_and_a_crash_from_which_the_agent_restarts(start, tmp_path):
    owners = Owners(start, tmp_path, plants())
    server = owners.serve("--repeat", "--out", "run", "--agent-wait", 90)
    assert owners.fault("drop probability=0.3") == "from the next solve: drop probability=0.3\n"
    assert "crash agent=gas" in owners.fault("crash agent=gas from_round=20 restart_after_s=0")
    gas = owners.agent("gas", "--repeat")
    gas.tell('{"cost": 5, "@slot": 7}')
    with owners.connect("coal") as coal, owners.connect("hydro") as hydro:
        results = solve_together([coal, hydro], slot=7)
    assert gas.popen.wait() != 0  # The answer below is from the process that took its place.
    served = server.answer()
    for result in (served, gas.answer(), *(own.to_dict() for own in results.values())):
        assert_dispatched(result, gas=5)
        assert result["slot"] == 7
    assert served["messages"]["lost"] > 0

    gas.popen.stdin.close()
    server.ends()
    with open(tmp_path / "server" / "run" / "faults.csv", encoding="utf-8") as file:
        outcomes = {
            row["fault"].split()[0]: row["outcome"] for row in csv.DictReader(file) if row["solve"] == "1"
        }
    assert outcomes == {"drop": "solve_ended", "crash": "agent_back"}


def test_a_run_that_was_cut_short_resumes_from_each_owners_checkpoint(start, tmp_path):
    def run(*flags, code):
        server = owners.serve("--out", "run", "--overwrite", *flags)
        agents = [owners.agent(name, "--checkpoint", "saved") for name in owners.parts]
        results = [party.ends(code) for party in (server, *agents)]
        with open(tmp_path / "server" / "run" / "trace.csv", encoding="utf-8") as file:
            return results, min(int(row["round"]) for row in csv.DictReader(file))

    scenario = plants()
    del scenario["agents"]["hydro"]
    owners = Owners(start, tmp_path, scenario)
    results, first_round = run("--rounds", 25, code=1)
    assert {result["status"] for result in results} == {"round_limit"}
    results, resumed_round = run(code=0)
    assert first_round < 15 < resumed_round
    for result in results:
        assert result["status"] == "optimal"
        assert result["objective"] == pytest.approx(49 / 1.5, rel=2e-5)
    assert [path.parts[-3] for path in sorted(tmp_path.rglob("*.checkpoint"))] == ["coal", "gas"]
