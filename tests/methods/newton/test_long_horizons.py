"""Agents whose part of the Schur complement would be dense, and who retain unknowns instead."""

import json

import numpy as np
import pytest

import pushpull_net
from benchmarks.cvxpy_models.judging import compare
from benchmarks.problems import everyday
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import Simulation
from pushpull_net.methods.base.program import Reduce
from pushpull_net.methods.newton import Outcome, solve
from pushpull_net.methods.newton.kkt import local_system
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.retention import triangle
from pushpull_net.model.compiler.schur_cost import schur_cost
from pushpull_net.model.reference import judge
from tests.methods.newton.lockstep import in_step
from tests.support.awkward_problems import agent, box
from tests.support.common import run_cli
from topology_server.protocol.rounds import Share

HOURS = 400
PROMISE = 1e-5


def hourly(hours=HOURS, stores=("store",), demand=4.0, rate=1, **more):
    """A plant whose hours are independent comes first, and so is the root."""
    wave = demand + np.sin(np.arange(hours) / 3)
    plant = agent("sum_squares(p)", terms={"balance": "p"}, p=box(0, 6, size=hours))
    store = agent(
        "0.1 * sum_squares(u)",
        "level[1:] == 0.99 * level[:-1] - u",
        terms={"balance": "u"},
        u=box(-rate, rate, size=hours),
        level=box(0, 3, size=hours + 1),
    )
    balance = {"sense": "==", "size": hours, "rhs": wave}
    return {
        "constraints": {"balance": balance},
        "agents": {"plant": plant} | dict.fromkeys(stores, store) | more,
    }


def partly_reduced(scenario):
    return [entry["name"] for entry in scenario.check(scenario)["agents"] if entry["partly_reduced"]]


def assert_right(table, result):
    assert (result.status, result.method) == ("optimal", "newton"), result.message
    assert max(judge(pushpull_net.load(table), result.to_dict())) <= PROMISE


def sent_keys(scenario, may_retain=True):
    """The solutions, and for each agent the keys of its table and of its Schur part in the last step."""
    problems = [compile_agent(part, compact=True, may_retain=may_retain) for part in scenario.parts.values()]
    last = {}

    def watched(problem):
        program, answer = solve(problem, None, 1e-6), None
        while True:
            try:
                phase = program.send(answer)
            except StopIteration as stop:
                return stop.value
            if isinstance(phase, Reduce) and len(phase.sparse) == 2:
                last[problem.agent] = [part.keys for part in phase.sparse]
            answer = yield phase

    return in_step(list(map(watched, problems)), problems), last


def test_retained_unknowns_change_what_is_sent_and_not_the_steps_and_can_be_forbidden():
    scenario = pushpull_net.load(hourly())
    retaining, keys = sent_keys(scenario)
    forbidden, dense_keys = sent_keys(scenario, may_retain=False)
    lines, entries = keys["store"]
    assert lines.max() >= HOURS and len(entries) < 8 * HOURS
    assert keys["plant"][0].tolist() == dense_keys["store"][0].tolist() == list(range(HOURS))
    assert len(dense_keys["store"][1]) == triangle(HOURS)
    for one, other in zip(retaining, forbidden, strict=True):
        assert (one.outcome, one.iterate.steps) == (Outcome.OPTIMAL, other.iterate.steps)
        np.testing.assert_allclose(one.estimate.point, other.estimate.point, atol=1e-6)


def test_the_counted_cost_is_about_what_is_sent_and_grows_with_the_hours():
    costs = []
    for hours in (1100, 11_000):
        model = everyday.storage(hours=hours, stores=2)
        scenario = pushpull_net.load(model.problem, agents=model.agents)
        costs.append(scenario.manifest.schur_cost)
        assert schur_cost(scenario.parts.values(), hours, may_retain=False) == (triangle(hours),) * 2
        assert resolve_settings(scenario.manifest).method == "newton"
    assert np.divide(costs[1], costs[0]) == pytest.approx([10, 10], rel=0.2)

    model = everyday.storage(hours=1100, stores=2)
    _, keys = sent_keys(pushpull_net.load(model.problem, agents=model.agents))
    lines, entries = (len(np.unique(np.concatenate(parts))) for parts in zip(*keys.values(), strict=True))
    assert costs[0][0] == pytest.approx(entries + 7 * (lines - 1100), rel=0.25)


PANELS = agent("size", terms={"balance": "size * sun"}, data={"sun": np.ones(HOURS)}, size=box(0, 1))
DAILY = agent("0", "sum(reshape(u, (20, 20)), axis=0) == 0", terms={"balance": "u"}, u={"size": HOURS})


@pytest.mark.parametrize(
    ("table", "retaining"),
    [
        (hourly(), ["store"]),
        (hourly(hours=300), []),
        (hourly(stores=[f"store{k}" for k in range(40)]), []),
        (hourly(stores=[], panels=PANELS), ["panels"]),
        (hourly(stores=[], daily=DAILY), []),
    ],
    ids=["a long chain", "a short one", "too many to gain", "one variable in all rows", "small blocks"],
)
def test_an_agent_retains_unknowns_only_where_the_dense_part_is_too_dear(table, retaining):
    assert partly_reduced(pushpull_net.load(table)) == retaining


@pytest.mark.parametrize("cost", ["sum_squares(A @ w - b)", "sum(pos(1 - A @ w - b))"])
def test_a_dense_matrix_of_data_is_not_retained(cost):
    data = {"A": np.random.default_rng(0).normal(size=(40, 600))}
    table = {"variables": {"w": {"size": 600}}, "agents": {"a": agent(cost, data=data, b={}), "b": agent()}}
    assert partly_reduced(pushpull_net.load(table)) == []


def test_check_names_the_agents_in_a_scenario_and_in_their_own_folders(tmp_path):
    file = pushpull_net.load(hourly()).save(tmp_path / "scenario")
    text = run_cli("check", file).stdout
    disclosed = text[text.index("Disclosed") : text.index("Network")]
    assert "partly reduced" in disclosed and "store" in disclosed and "plant" not in disclosed
    assert run_cli("split", file, "--out", tmp_path / "split").returncode == 0
    (entry,) = json.loads(run_cli("check", tmp_path / "split" / "store", "--json").stdout)["agents"]
    assert entry["partly_reduced"]
    assert "Disclosed" not in pushpull_net.load(hourly(hours=24)).summary()


def test_new_data_do_not_make_an_agent_disclose_more_than_check_said(monkeypatch):
    table = hourly(hours=330)
    store = table["agents"]["store"]
    table["agents"]["store"] = store | {
        "subject_to": ["level[1:] == keep * level[:-1] - u"],
        "data": {"keep": 0.0},
    }
    assert partly_reduced(pushpull_net.load(table)) == []
    counts = []
    retained_keys = local_system.retained_keys
    monkeypatch.setattr(
        local_system, "retained_keys", lambda form, n: counts.append(n) or retained_keys(form, n)
    )
    with pushpull_net.start(table, engine="sim") as fleet:
        fleet.update(agents={"store": {"keep": 0.99}})
        assert_right(hourly(hours=330), fleet.solve())
    assert set(counts) == {0}


def test_many_stores_keep_the_dense_parts_that_newton_can_factor():
    scenario = pushpull_net.load(hourly(hours=2400, stores=[f"store{k}" for k in range(50)]))
    assert scenario.manifest.schur_cost == (triangle(2400), triangle(2400))


def test_storage_solves_over_tcp_with_loss_and_a_crash():
    model = everyday.storage(hours=500, stores=2)
    faults = ["drop probability=0.3", "crash agent=store0 from_round=60 restart_after_s=0.1"]
    comparison = compare(model, engine="tcp", faults=faults)
    assert comparison.matches, comparison


def ring(table):
    return table | {"network": {"kind": "ring", "directed": True}}


def test_an_agents_rows_go_no_further_than_that_agent():
    """On a directed ring the broadcast passes the store, and then the agent after it."""
    table = ring(hourly(after=agent("sum_squares(q)", terms={"balance": "q"}, q={"size": HOURS})))
    scenario = pushpull_net.load(table)
    simulation = Simulation(scenario, resolve_settings(scenario.manifest))
    last = {}

    def keep(sender, receiver, message):
        if isinstance(message, Share) and len(message.payload) > 8 * HOURS:
            last.setdefault(message.phase, {})[receiver] = int.from_bytes(message.payload[:4], "little")

    simulation.tap = keep
    result = simulation.run()
    assert max(judge(scenario, result)) <= PROMISE
    broadcasts = [rows for rows in last.values() if 0 not in rows]
    assert {rows[2] for rows in broadcasts} == {HOURS} and max(rows[1] for rows in broadcasts) > HOURS


@pytest.mark.parametrize("faults", [[], ["drop probability=0.4"]])
def test_rows_reach_their_agents_through_relays(faults):
    table = ring(hourly(stores=["near", "middle", "far"]))
    assert_right(table, pushpull_net.solve(table, engine="sim", faults=faults))


def test_a_store_that_needs_phase_one():
    tank = agent(
        "-0.01 * sum(log(x - 1)) + 0.01 * sum(x)",
        "x[1:] == x[:-1] - u",
        terms={"balance": "u"},
        u=box(-1, 1, size=HOURS),
        x={"size": HOURS + 1},
    )
    table = hourly(tank=tank)
    assert partly_reduced(pushpull_net.load(table)) == ["store", "tank"]
    assert_right(table, pushpull_net.solve(table, engine="sim"))


def test_a_shortfall_and_a_gain_with_no_cap_are_proved():
    assert pushpull_net.solve(hourly(demand=6.5), engine="sim").status == "infeasible"
    hoarder = agent(
        "-x[0]", "x[1:] == x[:-1] - u", terms={"balance": "u"}, u={"size": HOURS}, x={"size": HOURS + 1}
    )
    assert pushpull_net.solve(hourly(hoarder=hoarder), engine="sim").reason == "unbounded"


def test_stores_leave_and_join_and_the_root_may_be_one():
    both = hourly(stores=["first", "second"])
    both["agents"]["plant"] = both["agents"].pop("plant")
    with pushpull_net.start(both, engine="sim") as fleet:
        assert_right(both, fleet.solve())
        fleet.leave("first")
        assert fleet.solve().objective == pytest.approx(pushpull_net.solve(hourly(), engine="sim").objective)
        fleet.join("first")
        assert_right(both, fleet.solve())
