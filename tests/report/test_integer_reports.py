"""Reports, sweeps and reference answers, none of which may take a relaxed or a feasible point for the optimum."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pushpull_net
from pushpull_net.api.sweep_series import read_series
from pushpull_net.model import reference
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.recording.run_reader import read_run
from pushpull_net.report.bound_figure import bound_figure
from pushpull_net.report.convergence import Scorer
from pushpull_net.report.optimum import find_optimum
from pushpull_net.report.page import write_report
from pushpull_net.report.sections.answer import answers
from pushpull_net.report.sweeps.reader import read_sweep
from pushpull_net.report.sweeps.table import summarise
from tests.support.common import run_cli
from tests.support.on_off import BOUND, FULL_DEMAND, FULL_OPTIMUM, OPTIMUM, WIDE_GAP, on_off, on_off_file

RELAXED = {
    "variables": {},
    "agents": {
        "coal": {"variables": {"on": 1, "p": 6}},
        "gas": {"variables": {"on": 0.4, "p": 2}},
        "oil": {"variables": {"on": 0, "p": 0}},
    },
}


def test_the_reference_is_the_integer_optimum_and_a_relaxed_point_is_judged_infeasible():
    scenario = pushpull_net.load(on_off())
    found = reference.solve_reference(scenario)
    assert (found.status, found.objective) == ("optimal", pytest.approx(OPTIMUM))
    assert np.isnan(found.multipliers["demand"])
    assert reference.judge(scenario, RELAXED) == pytest.approx(((OPTIMUM - BOUND) / (1 + OPTIMUM), 0.4))
    scorer = Scorer([compile_agent(part, compact=True) for part in scenario.parts.values()], None)
    assert scorer.at_end(RELAXED)["violation"] == pytest.approx([0.4])


def test_with_a_square_the_optimum_is_that_of_a_solve_which_closed_its_gap():
    scenario = pushpull_net.load(on_off(FULL_DEMAND, cost="running * p + square(p) / 61"))
    search = find_optimum(scenario, absent=(), allow_code=False)
    assert search.optimum.objective == pytest.approx(FULL_OPTIMUM + (6**2 + 5**2) / 61, rel=1e-5)
    assert "is method auto's" in search.sentence and "piecewise linear" in search.sentence


def test_the_report_opens_with_the_cost_and_the_bound(tmp_path):
    result = pushpull_net.solve(on_off(), engine="sim", gap=WIDE_GAP, out=tmp_path)
    page = write_report([tmp_path]).read_text(encoding="utf-8")
    assert '<strong class="good">feasible</strong>' in page and "not confirmed" not in page
    assert f"{result.bound:.8g}" in page and "with objective 26. HiGHS proved it" in page
    assert page.index("Cost and bound") < page.index("1. The network")
    assert (tmp_path / "figure-0-bound.pdf").exists() and (tmp_path / "figure-7-residuals.pdf").exists()
    run = read_run(tmp_path)
    costs, gaps = bound_figure([run], ["run"], logarithmic=False).axes
    assert {line.get_ydata()[-1] for line in costs.lines} == {result.objective, result.bound}
    assert {line.get_ydata()[-1] for line in gaps.lines} == {result.gap, WIDE_GAP}

    stalled = replace(run, result=run.result | {"status": "round_limit", "reason": "stalled"})
    top = answers([stalled], ["run"])
    assert '<strong class="bad">round_limit (stalled)' in top and "are the best checked point" in top


def test_a_sweep_counts_feasible_as_solved_and_gives_gaps_in_place_of_errors(tmp_path):
    """The best point is within the default gap of its bound, which must not make it the reference."""
    file = on_off_file(tmp_path, demand=FULL_DEMAND - 0.1)
    flags = ("--levels", 0, "--seeds", 1, "--gap", WIDE_GAP, "--require-optimal", "--out", tmp_path / "sweep")
    done = run_cli("sweep", file, *flags)
    assert done.returncode == 0 and "no optimum was proved" in done.stderr
    header = done.stdout.splitlines()[0]
    assert "solved" in header and "worst gap" in header and "optimal" not in header
    (run,) = pd.read_csv(tmp_path / "sweep" / "runs.csv").itertuples()
    assert run.status == "feasible" and np.isnan(run.error) and 0 < run.gap <= WIDE_GAP
    (row,) = summarise(read_sweep(tmp_path / "sweep").runs)
    assert (row["success_rate"], row["max_gap"]) == (1, pytest.approx(run.gap))
    assert (
        json.loads((tmp_path / "sweep" / "sweep-settings.json").read_text())["series"][0]["gap"] == WIDE_GAP
    )


def test_a_series_of_a_sweep_may_have_its_own_gap():
    (series,) = read_series(["dantzig-wolfe gap=0.2"])
    assert series.flags == {"method": "dantzig-wolfe", "options": {}, "gap": 0.2}
