"""Masked solves end as plain ones do, in any units, and what cannot be hidden is refused or named."""

import tomllib

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from benchmarks import random_problems
from benchmarks.problems.dispatch import Dispatch
from benchmarks.problems.truth import attempt
from pushpull_net.agent.masking import exchanges
from pushpull_net.agent.masking.fixed_point import FixedPoint
from pushpull_net.agent.participant import Participant
from pushpull_net.deploy.keys import make_key
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS, AllReduceMin, Broadcast, Reduce
from pushpull_net.methods.newton import NewtonSolver
from pushpull_net.model.agreement import load_agreement
from tests.methods.newton.lockstep import compact_problems, in_step, watched
from tests.support.common import EXAMPLES, ROOT, run_cli

CASES = ROOT / "tests" / "cases"
DISPATCH = Dispatch(4)


def solve(source, **options):
    return pushpull_net.solve(source, engine="sim", **options)


def plants(count=4, **changes):
    return Dispatch(count).scenario() | {"masked": True} | changes


def sharing(*minimize, **first):
    """Agents with these costs of a shared x. The first also has these other keys."""
    agents = {f"a{k}": {"minimize": cost} for k, cost in enumerate(minimize)}
    agents["a0"] |= first
    return {"variables": {"x": {"size": 2}}, "agents": agents}


# Endings


@pytest.mark.parametrize(
    "path",
    [CASES / "hs34.toml", CASES / "hs43.toml", CASES / "paper.toml", EXAMPLES / "bandwidth.toml"],
    ids=lambda path: path.stem,
)
def test_a_case_has_the_same_answer_with_masks(path):
    plain = solve(path, method="newton")
    masked = solve(path, method="auto", masked=True)
    assert (masked.status, masked.method, masked.method_reason) == (
        "optimal",
        "newton",
        "only it takes masks",
    )
    assert masked.objective == pytest.approx(plain.objective, rel=1e-5, abs=1e-5)
    assert plain.bytes < masked.bytes < 3.5 * plain.bytes * masked.rounds / plain.rounds


def test_random_problems_of_every_status_end_rightly():
    seeds = (2, 3, 11, 17, 23, 28, 46, 47, 75, 85)  # These are quick, and have three agents or more.
    trials = [attempt(f"seed {seed}", random_problems.generate(seed), masked=True) for seed in seeds]
    assert [str(trial) for trial in trials if not trial.is_right] == []
    assert {trial.ending for trial in trials} == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("money", [1e-12, 1, 1e12])
@pytest.mark.parametrize("power", [1e-12, 1, 1e12])
def test_a_dispatch_is_right_in_any_units(power, money):
    trial = attempt("dispatch", DISPATCH.known(power, money), masked=True)
    assert trial.is_right, str(trial)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_shared_variables_are_right_in_any_units(unit):
    costs = [f"sum_squares(x - [{k * unit}, {unit}])" for k in (1, 2, 6)]
    result = solve(sharing(*costs), masked=True)
    assert result.status == "optimal"
    assert result.variables["x"] == pytest.approx([3 * unit, unit], rel=1e-3, abs=0)


def test_a_term_out_of_range_ends_the_run_by_name(monkeypatch):
    assert solve(plants()).status == "optimal"
    monkeypatch.setattr(exchanges, "SCALED", FixedPoint(digits=3, fraction_bits=SCALED_FRACTION_BITS - 14))
    result = solve(plants())
    assert (result.status, result.reason) == ("diverged", "out_of_range")
    assert "outside the fixed-point range" in result.message and result.message.startswith("Agent g")


def test_a_coarse_resolution_spoils_the_certificate_and_makes_no_false_one(monkeypatch):
    """With so few fraction bits, the gap that is sent would be mostly rounding."""
    monkeypatch.setattr(exchanges, "SCALED", FixedPoint(digits=7, fraction_bits=30))
    monkeypatch.setattr("pushpull_net.methods.newton.reduces.SCALED_FRACTION_BITS", 30)
    result = solve(plants())
    assert (result.status, result.reason) == ("round_limit", "stalled")
    assert result.objective == pytest.approx(DISPATCH.optimum, rel=1e-4)


def opposed(first, second, **x):
    """Two agents with these costs of the shared x and y, behind a root that has no part."""
    agents = {"root": {}, "a": {"minimize": first}, "b": {"minimize": second}}
    return {"variables": {"x": x, "y": {}}, "agents": agents}


def with_a_bound_as_a_row(scenario):
    scenario["agents"]["a"]["subject_to"] = ["x <= 0"]
    return scenario


FEASIBLE_FAR_AWAY = {
    "variables": {"x": {"lower": 0}},
    "constraints": {"need": {"sense": ">=", "rhs": 2}},
    "agents": {
        "root": {},
        "a": {"minimize": "square(x - 1)", "terms": {"need": "2e-50 * x"}},
        "b": {
            "variables": {"p": {"lower": 0, "upper": 1}},
            "minimize": "p",
            "terms": {"need": "p - 1e-50 * x"},
        },
    },
}


@pytest.mark.parametrize(
    ("scenario", "false_status"),
    [
        (opposed("square(y - 1e12) + 2e-9 * x", "square(y + 1e12) - 1e-9 * x"), "optimal"),
        (opposed("1e12 * square(y - 1e12) + 2 * x", "1e12 * square(y + 1e12) - x"), "optimal"),
        (opposed("square(y - 1) + 2e-34 * x", "square(y + 1) - 1e-34 * x", lower=-1e37), "optimal"),
        (with_a_bound_as_a_row(opposed("square(y - 1) + 2e-40 * x", "square(y + 1) - 1e-40 * x")), "optimal"),
        (FEASIBLE_FAR_AWAY, "infeasible"),
    ],
)
def test_slopes_that_cancel_only_by_rounding_prove_nothing(scenario, false_status):
    """Each slope is below the fixed point's resolution, so the two are sent as 1 and -1."""
    result = solve(scenario, masked=True)
    assert result.status != false_status and result.reason in ("stalled", "unbounded", "out_of_range")
    assert len(result.trace["round"]) > 1


def test_a_plain_run_that_is_cut_short_reports_any_violation_and_a_masked_one_no_clipped_one():
    scenario = plants(masked=False)
    scenario["agents"]["g2"] |= {"variables": {"p": {"start": 400}}, "subject_to": ["exp(p) <= 2"]}
    assert solve(scenario, rounds=1).residuals["feasibility"] > 1e170
    assert np.isnan(solve(scenario, rounds=1, masked=True).residuals["feasibility"])


def test_a_run_that_is_cut_short_is_measured_under_masks():
    result = solve(plants(), rounds=25)
    output = np.array([result.agents[name].variables["p"] for name in DISPATCH.names])
    assert result.reason == "round_limit"
    assert result.objective == pytest.approx(DISPATCH.a @ output**2 + DISPATCH.b @ output, rel=1e-12)
    violation = abs(output.sum() - DISPATCH.demand) / (1 + DISPATCH.demand)
    assert result.residuals["feasibility"] == 2.0 ** np.ceil(np.log2(violation))


def test_a_proof_of_infeasibility_names_no_agent_unless_its_own_constraints_conflict():
    scenario = plants()
    for agent in scenario["agents"].values():
        agent["subject_to"] = ["p <= 30"]
    assert "g3's own constraints" in solve(scenario | {"masked": False}).message
    result = solve(scenario)
    assert result.status == "infeasible" and "'demand' and the agents' own constraints;" in result.message

    scenario["agents"]["g3"]["subject_to"] = ["p <= 30", "p >= 40"]
    result = solve(scenario)
    assert result.reason == "own_constraints" and "g3's own constraints (subject_to[0]" in result.message


def test_a_fleet_starts_warm_and_refuses_to_go_on_among_two():
    with pushpull_net.start(DISPATCH.scenario(), engine="sim", masked=True) as fleet:
        cold = fleet.solve()
        fleet.update(rhs={"demand": 1.001 * DISPATCH.demand})
        warm = fleet.solve()
        assert warm.status == "optimal" and warm.rounds < cold.rounds
        assert warm.objective - cold.objective == pytest.approx(
            DISPATCH.price * 0.001 * DISPATCH.demand, rel=0.01
        )
        fleet.leave("g1")
        fleet.leave("g2")
        refused = fleet.solve()
        assert (refused.status, refused.rounds) == ("agent_lost", 0) and "fewer than 3" in refused.message
        fleet.join("g1")
        fleet.join("g2")
        assert fleet.solve().objective == pytest.approx(warm.objective, rel=1e-6)


def test_a_cvxpy_model_is_solved_with_masks():
    p = cp.Variable(3, nonneg=True)
    problem = cp.Problem(
        cp.Minimize([0.1, 0.2, 0.4] @ cp.square(p) + 2 * cp.max(p)), [cp.sum(p) == 90, p <= 45]
    )
    result = solve(problem, agents={"coal": [p[0]], "gas": [p[1]], "oil": [p[2]]}, masked=True)
    assert (problem.status, result.method_reason) == ("optimal", "only it takes masks")
    assert p.value == pytest.approx([45, 30, 15], abs=1e-2)


class Bowl:
    """Its Hessian is a diagonal in the first steps, and then a matrix, which has more entries."""

    def value(self, x):
        return np.sum((x - 5) ** 4 + x**2)

    def gradient(self, x):
        return 4 * (x - 5) ** 3 + 2 * x

    def hessian(self, x):
        diagonal = 12 * (x - 5) ** 2 + 2
        return diagonal if x[0] < 1.5 else np.diag(diagonal)


def test_the_rings_follow_a_pattern_that_changes_within_a_run():
    scenario = sharing("sum_squares(x)", "bowl(x)", "sum_squares(x - 1)")
    scenario["agents"]["a1"]["functions"] = {"bowl": Bowl()}
    masked = solve(scenario, masked=True)
    assert masked.status == "optimal" and masked.objective == pytest.approx(
        solve(scenario).objective, rel=1e-6
    )
    assert "1 entry of the Schur complement, from a1" in masked.notes[0]


# What is refused


@pytest.mark.parametrize("phase", [AllReduceMin([0.5]), Reduce(np.ones(1), peak=np.ones(1))])
def test_a_value_with_no_masked_form_ends_the_run(monkeypatch, caplog, phase):
    def run(self, rewound):
        yield phase

    monkeypatch.setattr(NewtonSolver, "run", run)
    result = solve(plants())
    assert (result.status, result.bytes) == ("agent_lost", 0) and "cannot be masked" in caplog.text


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (plants(), {"method": "paper"}, "method paper cannot run with masks: it sends"),
        (plants(method="fixed"), {"masked": False}, "method fixed cannot run with masks"),
        (plants(masked=False), {"masked": True, "method": "tracking-admm"}, "cannot run with masks"),
        (plants(), {"method": "nwton"}, "did you mean 'newton'"),
        (plants(), {"faults": ["noise sd=0.1"]}, "no other method takes masks"),
        (plants(2), {}, "masks need at least 3 agents"),
        (plants(2, masked=False), {"masked": True}, "masks need at least 3 agents"),
        (plants(masked="yes"), {}, "masked: expected true or false"),
        (plants(masked=None), {}, "masked: it is null"),
        (plants(masked=False), {"masked": "perhaps"}, "masked = .*: expected True or False"),
        (plants(masked=False, method={"masked": True}), {}, "belongs at the top"),
        (sharing("x[0]", "x[1]", "0", masked=True), {}, "belongs at the top"),
    ],
)
def test_bad_input_is_refused_with_its_cause(source, options, cause):
    with pytest.raises(pushpull_net.InputError, match=cause):
        solve(source, **options)


def store(hours):
    battery = {
        "variables": {
            "charge": {"size": hours, "lower": -1, "upper": 1},
            "level": {"size": hours, "lower": 0},
        },
        "subject_to": ["level[1:] == level[:-1] + charge[1:]"],
        "terms": {"grid": "charge"},
    }
    plant = {"variables": {"p": {"size": hours}}, "minimize": "sum_squares(p)", "terms": {"grid": "p"}}
    grid = {"sense": "==", "size": hours, "rhs": 1}
    return {"constraints": {"grid": grid}, "agents": {"coal": plant, "battery": battery, "gas": plant}}


def test_a_masked_agent_sends_no_partly_reduced_part():
    plain = pushpull_net.load(store(400))
    assert Participant(plain.parts["battery"], method="newton")._compiled.problem.retainable is not None
    assert "partly reduced" in plain.summary()
    masked = plain.with_masks()
    assert Participant(masked.parts["battery"], method="newton")._compiled.problem.retainable is None
    assert "partly reduced" not in masked.summary()
    with pytest.raises(
        pushpull_net.InputError, match="with masks, method newton would need messages of 7. MB"
    ):
        solve(store(2000), masked=True)


# What is said


def exposed_in(scenario):
    loaded = pushpull_net.load(scenario)
    return loaded.check(loaded)["exposed"]


def test_check_and_the_result_name_the_entries_that_one_agent_alone_uses():
    scenario = plants()
    assert exposed_in(scenario) == solve(scenario).notes == []

    scenario["constraints"] |= {"smoke": {"sense": "<=", "rhs": 1e3}, "line": {"sense": "<=", "rhs": 1e3}}
    for agent, row in ("g1", "smoke"), ("g2", "smoke"), ("g3", "line"), ("g4", "line"):
        scenario["agents"][agent]["terms"][row] = "p"
    note, of_pairs = solve(scenario).notes
    assert exposed_in(scenario) == [note, of_pairs]
    assert of_pairs.endswith("smoke (g1 and g2), line (g3 and g4)")
    assert "from the root, g1," in note and note.endswith(
        "smoke (g2); and 2 entries of the Schur complement, from g2"
    )

    note, _ = solve(scenario, faults=["leave agent=g3"]).notes
    assert "smoke (g2), line (g4);" in note


def test_check_takes_masked_for_a_scenario():
    said = run_cli("check", CASES / "hs43.toml", "--masked", "--method", "auto").stdout
    assert "too few users" in said and "c3 (a6)" in said


def sent_phases(scenario, kind):
    """The phases of this kind that each agent yields, with the collectives done in memory."""
    problems = compact_problems(scenario)
    sent = [[] for _ in problems]
    programs = [
        watched(NewtonSolver(problem, {}, 1e-6).run(False), phases.append)
        for problem, phases in zip(problems, sent, strict=True)
    ]
    in_step(programs, problems)
    return [[phase for phase in phases if isinstance(phase, kind)] for phases in sent]


def test_the_totals_at_the_start_are_broadcast_only_to_a_power_of_two():
    for masked in False, True:
        start = sent_phases(plants(masked=masked), Broadcast)[0][1]
        mantissas, _ = np.frexp(np.append(start.values[0], start.table))
        assert (np.abs(mantissas) == 0.5).all() == masked


def test_the_keys_of_a_diagnosis_do_not_show_who_has_constraints():
    scenario = plants()
    scenario["constraints"]["demand"]["rhs"] = 0.99 * DISPATCH.upper.sum()
    scenario["agents"]["g2"]["subject_to"] = ["p <= 30"]
    weights = [reduces[-2].sparse[0] for reduces in sent_phases(scenario, Reduce)]
    assert [part.keys.tolist() for part in weights] == [[0, 1, 2]] * 4
    assert [bool(part.values[1, 0]) for part in weights] == [False, True, False, False]


@pytest.mark.parametrize("count", [19, 20])
def test_check_warns_below_twenty_agents(count):
    assert ("totals can say much" in pushpull_net.load(plants(count)).summary()) == (count < 20)
    assert "totals can say much" not in pushpull_net.load(plants(count, masked=False)).summary()


def test_an_agreement_counts_masks_in_its_digest_and_says_what_a_part_then_discloses(tmp_path):
    keys = {party: {"key": make_key(tmp_path / party)} for party in ("server", "a", "b", "c")}
    plain = {
        "constraints": {"demand": {"sense": "==", "rhs": 9}},
        "server": keys.pop("server"),
        "agents": keys,
    }
    masked = plain | {"masked": True}
    assert load_agreement(plain | {"masked": False}).digest == load_agreement(plain).digest
    assert load_agreement(masked).digest != load_agreement(plain).digest

    part = DISPATCH.scenario()["agents"]["g1"]
    said = " ".join(pushpull_net.check(masked, key=tmp_path / "b", part=part).split())
    assert (
        "look like noise" in said and "in any entry of demand that no other agent but the root uses" in said
    )
    assert "totals can say much" in said and "newton, because only it takes masks" in said
    assert "look like noise" not in pushpull_net.check(plain, key=tmp_path / "b", part=part)
    with pytest.raises(pushpull_net.InputError, match="top of the agreement"):
        pushpull_net.check(plain, part=part | {"masked": True})
    with pytest.raises(pushpull_net.InputError, match="cannot run with masks"):
        pushpull_net.check(masked | {"method": "fixed"}, key=tmp_path / "b", part=part)


def test_a_run_folder_keeps_the_masks_for_a_replay_and_in_its_scenario(tmp_path):
    first = solve(DISPATCH.scenario(), masked=True, out=tmp_path)
    assert (
        solve(DISPATCH.scenario(), replay=tmp_path).bytes == first.bytes != solve(DISPATCH.scenario()).bytes
    )
    assert tomllib.loads((tmp_path / "scenario" / "scenario.toml").read_text())["masked"] is True
