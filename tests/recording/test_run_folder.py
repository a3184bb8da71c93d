"""The run folder: what it holds, how large it gets, and what it refuses to replace."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pushpull_net.recording import folder_format, run_folder
from pushpull_net.recording.run_folder import RunFolder
from pushpull_net.recording.run_reader import read_run
from tests.support.common import CASES, PUSHPULL, run_cli
from topology_server.common.blocks import Block
from topology_server.common.errors import InputError
from topology_server.config.faults import parse_fault
from topology_server.config.manifest import Manifest, Settings
from topology_server.network.graphs import Schedule
from topology_server.protocol.events import Notice, Sample

AGENTS = ("a", "=b")
MANIFEST = Manifest("pair", AGENTS, (Block("x", 2),), (Block("cap", None),))
SETTINGS = Settings(method="paper", seed=7, faults=(parse_fault("drop probability=0.25", AGENTS),))
SCHEDULE = Schedule(2, (((0, 1),), ((1, 0),)))
PRIVATE = (Block("p", None),)
RESULT = {"status": "optimal", "message": "done", "rounds": 2, "seconds": 1, "objective": 3, "messages": {}}


def sample(round):
    shared = np.array([[round, 0.1], [round, 0.2]])
    return Sample(
        round, round / 8, None, 1 / (round + 3), 0.0, None, 2 * round, 0, shared, shared[:, 1:] * 10
    )


def start(path, **options):
    return RunFolder(path, MANIFEST, SETTINGS, SCHEDULE, **options)


def test_pandas_opens_every_table_and_values_are_exact(tmp_path):
    folder = start(tmp_path)
    folder.observe(sample(0))
    folder.observe(Notice(1, 0.5, "fault", 'cut, "quoted"\nand more'))
    folder.observe(sample(2))
    assert folder.close(RESULT) is None

    trace = pd.read_csv(tmp_path / "trace.csv")
    assert trace["round"].tolist() == [0, 2]
    assert trace["consensus"].tolist() == pytest.approx([1 / 3, 1 / 5], rel=1e-15)
    assert trace["objective"].isna().all()
    estimates = pd.read_csv(tmp_path / "estimates.csv")
    assert estimates.columns.tolist() == ["round", "agent", "x[0]", "x[1]", "multiplier cap"]
    assert estimates.iloc[2].tolist() == [2, "a", 2.0, 0.1, 1.0]
    assert pd.read_csv(tmp_path / "events.csv")["text"].tolist() == ['cut, "quoted"\nand more']
    settings = json.loads((tmp_path / "run.json").read_text())["settings"]
    assert (settings["seed"], settings["faults"]) == (7, ["drop probability=0.25"])
    assert json.loads((tmp_path / "result.json").read_text()) == RESULT


def test_a_name_is_never_a_formula_and_still_reads_back(tmp_path):
    folder = start(tmp_path)
    folder.observe(sample(1))
    folder.close(RESULT)
    assert pd.read_csv(tmp_path / "estimates.csv")["agent"].tolist() == ["a", "'=b"]
    assert read_run(tmp_path).shared[0, 1].tolist() == [1, 0.2]


def test_the_trace_grows_with_the_logarithm_of_the_rounds_and_keeps_both_ends(tmp_path):
    folder = start(tmp_path)
    for round in range(20_001):
        folder.observe(sample(round))
    folder.close(RESULT)
    rounds = read_run(tmp_path).trace["round"]
    assert len(rounds) <= 64 * np.log2(20_001) + 1
    assert rounds[:64].tolist() == list(range(64))
    assert rounds[-1] == 20_000


def test_large_points_are_kept_ever_more_rarely(tmp_path, monkeypatch):
    monkeypatch.setattr(run_folder, "VALUES_PER_HALVING", 1000)
    folder = start(tmp_path)
    for round in range(80):
        folder.observe_private("a", round, np.full(500, round), (Block("u", 500),))
        folder.observe(sample(round))
    folder.close(RESULT)
    run = read_run(tmp_path)
    assert len(run.trace["round"]) == 80
    assert len(run.rounds) <= 14
    assert run.private["a"][:, 499].tolist() == run.rounds.tolist()
    assert run.rounds[[0, -1]].tolist() == [0, 79]


@pytest.mark.parametrize("lead", [-3, 0, 3])
def test_private_points_meet_their_samples_whichever_comes_first(tmp_path, lead):
    folder = start(tmp_path)
    for moment in range(-3, 303):
        if 0 <= moment + lead < 300:
            folder.observe_private("a", moment + lead, np.array([-moment - lead]), PRIVATE)
        if 0 <= moment < 300:
            folder.observe(sample(moment))
    folder.close(RESULT)
    run = read_run(tmp_path)
    assert len(run.rounds) < 300
    assert run.private["a"][:, 0].tolist() == (-run.rounds).tolist()


def test_a_folder_with_a_torn_last_line_and_no_result_opens(tmp_path):
    folder = start(tmp_path)
    for round in range(4):
        folder.observe(sample(round))
    with (tmp_path / "trace.csv").open("a") as trace:
        trace.write("3,0.37")
    run = read_run(tmp_path)
    assert (run.status, run.trace["round"].tolist()) == ("unfinished", [0, 1, 2])


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(tmp_path):
    start(tmp_path).close(RESULT)
    for name in ("notes.txt", "report.html", "figure-1-graphs.pdf"):
        (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="--overwrite"):
        start(tmp_path)
    assert (tmp_path / "result.json").exists()
    start(tmp_path, overwrite=True)
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"notes.txt", "run.json", "trace.csv", "estimates.csv", "events.csv", "faults.csv"}


@pytest.mark.parametrize("name", ["trace.csv", "run.json"])
def test_overwrite_spares_a_folder_that_is_not_ours(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="nothing was overwritten.*not a run folder"):
        start(tmp_path, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


@pytest.mark.parametrize("below", ["", "deeper"])
def test_a_file_in_the_way_is_named(tmp_path, below):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be made"):
        start(tmp_path / "file" / below)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(
        json.dumps({"kind": folder_format.KIND, "format": folder_format.FORMAT + 1})
    )
    with pytest.raises(InputError, match="upgrade"):
        read_run(tmp_path)


@pytest.mark.skipif(
    sys.platform == "win32", reason="there is no limit on a file's size to stand for a full disk"
)
def test_a_full_disk_is_said_and_the_result_is_still_printed(tmp_path):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    options = ["--engine", "sim", "--rounds", 100, "--json", "--out", tmp_path]
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # or the limit would cut cached modules short
    done = run_cli("run", CASES / "paper.toml", *options, preexec_fn=limit_files, env=env)
    result = json.loads(done.stdout)
    assert result["rounds"] == 100
    assert "is incomplete, because writing to it failed: File too large" in result["notes"][-1]
    assert pd.read_csv(tmp_path / "estimates.csv").notna().all(axis=None)


def test_a_killed_run_leaves_a_folder_that_opens(tmp_path):
    fault = "cut links=a1->a4 from_round=40"
    options = ["--engine", "sim", "--tol", "0", "--rounds", "10000000", "--fault", fault, "--out", tmp_path]
    with subprocess.Popen([*PUSHPULL, "demo", *options], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("cut links" in line for line in process.stderr)
        finally:
            process.kill()
    run = read_run(tmp_path)
    assert run.status == "unfinished"
    assert run.rounds[-1] >= 30
    assert len(pd.read_csv(tmp_path / "trace.csv")) > 30
