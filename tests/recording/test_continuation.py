"""A restarted `serve --repeat --out` goes on in its folder, whenever the one before it was killed."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pushpull_net.recording.run_folder import RunFolder
from pushpull_net.recording.run_reader import read_results, read_run
from pushpull_net.report.accuracy import measure
from pushpull_net.report.sections.answer import answers
from pushpull_net.report.sections.log import log
from tests.support.common import ROOT
from topology_server.common.blocks import Block
from topology_server.common.errors import InputError
from topology_server.config.manifest import Manifest, Settings
from topology_server.config.network import Network
from topology_server.network.graphs import Schedule
from topology_server.protocol.events import FaultRecord, Lineup, Notice, Sample

RELEASED = ROOT / "tests" / "release"
# The second release's folder has these blocks too.
MANIFEST = Manifest("stored", ("a", "b", "c"), (Block("x", 2),), (Block("cap", 2), Block("spread", None)))
PROVISIONAL = Settings(method="fixed", method_reason="a guess")
IN_FORCE = Settings(method="newton", method_reason="it is cheap")


def ring(count):
    return Schedule(count, (tuple((agent, (agent + 1) % count) for agent in range(count)),))


class Server:
    """What a server tells its folder. An agent's estimates are all the code of its name's letter."""

    def __init__(self, path, manifest=MANIFEST, repeat=True, **options):
        self.manifest = manifest
        schedule = ring(len(manifest.agents))
        self.folder = RunFolder(
            path, manifest, PROVISIONAL, schedule, repeat=repeat, is_served=True, **options
        )
        self.earlier = self.folder.earlier

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.folder.release()

    def run(self, solve, rounds=range(3), absent=()):
        agents = self.manifest.agents
        schedule = ring(len(agents) - len(absent))
        self.folder.observe(Lineup(solve, 0, "newton", absent, schedule, self.manifest, IN_FORCE))
        self.folder.observe(Notice(0, 0.0, "started", 'all are here,\n"at last"', solve=solve))
        points = np.array([[float(ord(name))] * 5 for name in agents])
        for sent, round in enumerate(rounds, start=1):
            self.folder.observe(
                Sample(round, sent, 1.0, 0.0, 0.0, 0.0, sent, 0, points[:, :2], points[:, 2:])
            )

    def end(self, solve, slot=None):
        result = {"status": "optimal", "method": "newton", "message": "Solved.", "rounds": 2, "seconds": 1.0}
        result |= {"objective": 10.0 * solve, "bytes": 9, "messages": {}, "absent": [], "solve": solve}
        assert self.folder.close(result if slot is None else result | {"slot": slot}) is None

    def solve(self, solve, slot=None):
        self.run(solve)
        self.end(solve, slot)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def solves(folder):
    """The numbers, on which solves.csv and results.jsonl must agree."""
    numbers = pd.read_csv(folder / "solves.csv")["solve"].tolist()
    assert [solve for solve, _ in read_results(folder)] == numbers
    return numbers


def test_it_goes_on_with_the_agents_numbers_and_slots(tmp_path):
    with Server(tmp_path) as first:
        assert first.earlier is None
        first.solve(4, slot=0)
        first.solve(7, slot=2027010212)
    with Server(tmp_path) as second:
        assert (second.earlier.solve, second.earlier.slot) == (7, 2027010212)
        assert [(ending.solve, ending.slot) for ending in second.earlier.endings] == [(4, 0), (7, 2027010212)]
        second.solve(9)
    assert solves(tmp_path) == [4, 7, 9]
    assert (tmp_path / "solves.csv").read_text().splitlines()[:2] == [
        "solve,status,method,rounds,seconds,objective,bytes,absent,slot",
        "4,optimal,newton,2,1.0,40.0,9,,0",
    ]
    assert pd.read_csv(tmp_path / "trace.csv")["solve"].tolist() == [4] * 3 + [7] * 3 + [9] * 3
    run = read_run(tmp_path)
    assert (run.solve, run.result["objective"]) == (9, 90)
    assert "Solve 4, slot 0: " in log(run, "run") and "no result" not in log(run, "run")


def test_a_kill_within_any_write_loses_no_solve_that_had_its_result(tmp_path, monkeypatch):
    """Each write is cut at its start, in its middle, after its first line, and before its last byte."""
    live = tmp_path / "live"
    killed = []
    append = RunFolder._append_text

    def append_after_copying(folder, name, text):
        for length in {0, len(text) // 2, text.index("\n") + 1, len(text) - 1}:
            copy = shutil.copytree(live, tmp_path / str(len(killed)))
            with (copy / name).open("a", newline="") as file:
                file.write(text[:length])
            killed.append(copy)
        append(folder, name, text)

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "_append_text", append_after_copying)
        with Server(live) as server:
            server.solve(1, slot=11)
            server.solve(2, slot=12)

    seen = set()
    for folder in killed:
        read_run(folder)
        result = folder / "result.json"
        ended = json.loads(result.read_text())["solve"] if result.exists() else 0
        seen.add(ended)
        with Server(folder) as server:
            assert (server.earlier.solve, server.earlier.slot) == (ended, 10 + ended if ended else None)
            server.solve(ended + 1)
        assert solves(folder) == list(range(1, ended + 2))
        run = read_run(folder)
        assert run.trace["round"].tolist() == run.rounds.tolist() == [0, 1, 2]
        assert {notice.text for notice in run.log} == {'all are here,\n"at last"'}
    assert seen == {0, 1, 2}


def test_a_kill_before_the_description_is_in_place_leaves_a_folder_that_counts_as_empty(tmp_path):
    (tmp_path / ".lock").touch()
    (tmp_path / "run.json.part").write_text('{"kind": "pu')
    with Server(tmp_path) as server:
        server.solve(1)
    assert solves(tmp_path) == [1]


def test_a_solve_that_is_taken_up_again_reads_as_one(tmp_path):
    held = FaultRecord(
        1,
        "drop probability=0.5 until_round=6",
        "drop",
        "over",
        False,
        5,
        0,
        6,
        began=0,
        ended=6,
        outcome="expired",
    )
    with Server(tmp_path) as first:
        first.solve(1)
        first.run(5, rounds=[0, 10, 20, 30, 40])
        first.folder.observe(held)
    with Server(tmp_path) as second:
        assert second.earlier.solve == 4
        second.run(5, rounds=[15, 25])
        second.folder.observe(replace(held, began=None, ended=15, outcome="before_resume"))
        second.end(5)
    run = read_run(tmp_path)
    assert solves(tmp_path) == [1, 5]
    assert run.trace["round"].tolist() == run.rounds.tolist() == [0, 10, 15, 25]
    assert run.trace["sent"].tolist() == [1, 2, 5, 6]
    assert run.faults == [held]


def test_members_may_come_and_go_and_each_solve_keeps_its_names(tmp_path):
    def fault(spec, solve):
        return FaultRecord(1, spec, "cut", "over", True, solve, began=0, ended=2, outcome="solve_ended")

    def estimates():
        run = read_run(tmp_path)
        return dict(zip(run.agents, map(chr, run.shared[-1, :, 0].astype(int)), strict=True))

    with Server(tmp_path) as first:
        first.run(1)
        first.folder.observe(fault("cut links=a->b", 1))
        first.end(1)
        first.run(2)
    with Server(tmp_path, replace(MANIFEST, agents=("b", "c", "d", "e"))) as second:
        assert estimates() == {name: name for name in "abc"}
        second.run(2, rounds=[5, 6])
        second.folder.observe(fault("cut links=d->e", 2))
        second.end(2)
    assert estimates() == {name: name for name in "bcde"}
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert table["agent"].map(ord).tolist() == table["x[0]"].tolist()
    page = answers([read_run(tmp_path)], ["run"])
    assert page.count("(injected live)") == 2 and "a-&gt;b" in page


@pytest.mark.parametrize("first_number", [1, 8])
def test_it_goes_on_in_a_folder_of_the_second_release(tmp_path, first_number):
    """That release counted its tables' solves from 1, even where the agents had gone further."""
    folder = shutil.copytree(RELEASED / "second" / "stored" / "run", tmp_path / "run")
    results = [one | {"solve": solve + first_number - 1} for solve, one in read_results(folder)]
    (folder / "results.jsonl").write_text("".join(json.dumps(result) + "\n" for result in results))
    (folder / "result.json").write_text(json.dumps(results[-1]))
    before = read_run(folder)
    assert (before.solve, before.result["solve"]) == (2, first_number + 1)

    Server(folder).folder.release()
    with Server(folder) as server:
        assert server.earlier.solve == first_number + 1
        assert read_run(folder).has_scenario
        server.solve(10, slot=3)
    run = read_run(folder)
    assert solves(folder) == [1, 2, 10]
    trace = pd.read_csv(folder / "trace.csv")
    assert trace.columns[-3:].tolist() == ["bytes", "bound", "gap"] and trace["bytes"].notna().all()
    assert (run.solves[:2], run.faults, run.log[:-1]) == (before.solves, before.faults, before.log)
    assert [result for _, result in read_results(folder)][:2] == results
    # The scenario there is of the earlier solves, so it gives no optimum for this one.
    assert (folder / "scenario").exists() and measure(run, allow_code=False).optimum is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shared": (Block("x", 3),)}, "other shared variables"),
        ({"coupled": (Block("cap", 2),)}, "other coupled constraints"),
    ],
)
def test_a_folder_of_another_problem_is_refused_unless_it_is_to_be_replaced(tmp_path, change, cause):
    with Server(tmp_path) as server:
        server.solve(1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"is not empty, and its run had {cause}.*--overwrite"):
        Server(tmp_path, replace(MANIFEST, **change))
    assert contents(tmp_path) == before
    with Server(tmp_path, replace(MANIFEST, **change), overwrite=True) as server:
        assert server.earlier is None
    assert solves(tmp_path) == []


def test_only_a_repeating_server_goes_on_and_only_in_a_repeating_ones_folder(tmp_path):
    single = shutil.copytree(RELEASED / "stored" / "run", tmp_path / "single")
    before = contents(single)
    with pytest.raises(InputError, match="no --repeat.*--overwrite"):
        Server(single)
    assert contents(single) == before
    Server(tmp_path / "many").folder.release()
    with pytest.raises(InputError, match="is not empty"):
        Server(tmp_path / "many", repeat=False)
    with pytest.raises(InputError, match="is not empty"):
        RunFolder(tmp_path / "many", MANIFEST, IN_FORCE, ring(3), repeat=True)


def test_a_damaged_folder_is_named_and_left_as_it_is(tmp_path):
    with Server(tmp_path) as server:
        server.solve(1)
    (tmp_path / "results.jsonl").write_text("no result\n")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="is damaged"):
        Server(tmp_path)
    assert contents(tmp_path) == before


def test_nobody_else_writes_to_a_live_servers_folder(tmp_path):
    with Server(tmp_path) as server:
        server.solve(1)
        before = contents(tmp_path)
        for options in ({"is_served": True}, {"is_served": True, "overwrite": True}, {"overwrite": True}):
            with pytest.raises(InputError, match="a server that is still running"):
                RunFolder(tmp_path, MANIFEST, IN_FORCE, ring(3), repeat=True, **options)
        assert contents(tmp_path) == before


def test_the_folder_has_the_method_and_the_network_in_force_and_never_the_provisional(tmp_path):
    def shown():
        run = read_run(tmp_path)
        return run.settings["method"], run.settings["method_reason"], run.graphs, run.graph_agents

    unsettled = "auto", "", (), ["a", "b", "c"]
    with Server(tmp_path, replace(MANIFEST, network=Network("coupling"))) as server:
        assert shown() == unsettled
        server.run(1, absent=(1,))
        assert shown() == ("newton", "it is cheap", ring(2).graphs, ["a", "c"])
        server.end(1)
        server.folder.observe(Lineup(2, 0, "fixed", (), ring(3)))
        server.end(2)
        assert shown() == unsettled
