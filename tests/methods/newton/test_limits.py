"""Problems at the limits of a proof: no floor, one feasible point, a thin interior, and steps that break down."""

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.methods.newton.linear.factorisation import Factorisation
from pushpull_net.methods.newton.termination.measures import CertificateMaxima, CertificateSums, Measures
from pushpull_net.methods.newton.termination.monitor import Optimality
from pushpull_net.model.reference import judge
from tests.support.common import CASES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PROMISE = 1e-5

x = cp.Variable(3, name="x")


def solve(objective, *rows, agents=None, **options):
    problem = cp.Problem(objective, list(rows))
    result = pushpull_net.solve(
        problem, agents=agents or {"a": [x[0]], "b": [x[1:]]}, engine="sim", **options
    )
    return problem, result


def is_unbounded(result):
    return result.status == "diverged" and "unbounded" in result.message


# Each is a gain in x[1:] that has no cap, and the rows under which it has none.
PROVABLE = {
    "log_sum_exp": (-cp.log_sum_exp(x[1:]), []),
    "a geometric program": (-x[1], [cp.log_sum_exp(cp.hstack([x[1] + x[2], 2 * x[1] - x[2]])) <= 0]),
    "logistic": (1.5 * x[1] - cp.sum(cp.logistic(x[1:])), []),
    "huber": (2.5 * x[1] - cp.sum(cp.huber(x[1:])), []),
    "rel_entr": (-cp.rel_entr(x[1], x[2]), []),
    "log": (cp.log(x[1]), [x[2] == 0]),
    "log in a row": (x[2], [x[2] <= cp.log(x[1])]),
    "log along a valley": (cp.log(x[1]) - 1e3 * cp.square(x[1] - x[2]), []),
}
UNPROVABLE = {
    "geo_mean": (cp.geo_mean(x[1:]), [x[2] <= 1]),
    "quad_over_lin": (x[2], [cp.quad_over_lin(x[2], x[1]) <= 1]),
    "an exponential cone": (x[2], [cp.ExpCone(x[2], cp.Constant(1), x[1])]),
}


def beside(large, gain, rows, **options):
    return solve(cp.Maximize(large * x[0] + gain), x[0] <= 1e3, *rows, **options)[1]


@pytest.mark.parametrize("large", [1, 1e6])
@pytest.mark.parametrize("name", PROVABLE)
def test_a_gain_with_no_cap_is_proved_unbounded_even_beside_a_large_term(name, large):
    result = beside(large, *PROVABLE[name])
    assert is_unbounded(result), result.message


@pytest.mark.parametrize("name", UNPROVABLE)
def test_a_gain_that_grows_along_a_cones_edge_stalls_for_want_of_a_bound(name):
    gain, rows = UNPROVABLE[name]
    result = beside(1e6, gain, rows)
    assert result.status == "round_limit" and "No lower bound" in result.message, result.message
    assert beside(1e6, gain, [*rows, x[1] <= 100]).status == "optimal"


def test_the_audit_takes_no_bound_from_the_far_end_of_a_log():
    gain = cp.log(x[1]) - cp.square(x[1] - x[2])
    result = beside(1e6, gain, [], method="fixed", rounds=3000)
    assert result.status == "round_limit" or is_unbounded(result), result.message
    assert beside(1e6, gain - x[1], [], method="fixed", rounds=3000).status == "optimal"


@pytest.mark.parametrize(
    "cost",
    [cp.sum(cp.exp(x)), cp.sum(cp.logistic(x)), cp.log_sum_exp(cp.hstack([0, x])), cp.sum(cp.inv_pos(x))],
)
def test_a_floor_that_is_never_reached_is_not_taken_for_none(cost):
    problem, result = solve(cp.Minimize(cost))
    assert result.status == "optimal" and problem.value == pytest.approx(0, abs=PROMISE)


CENTRE = np.array([4.0, 9.0, 1.0])
BALLS = {
    "kl_div": cp.sum(cp.kl_div(x, CENTRE)),
    "a fourth power": cp.sum(cp.power(x - CENTRE, 4)),
    "squares": cp.sum_squares(x - CENTRE),
    "exp": cp.sum(cp.exp(x - CENTRE) - (x - CENTRE) - 1),
}


@pytest.mark.parametrize("price", [1, 1e5])
@pytest.mark.parametrize("name", BALLS)
def test_a_slight_violation_of_a_ball_of_radius_0_buys_no_optimal_ending(name, price):
    problem, result = solve(cp.Maximize(price * np.array([1, 2.4, 0]) @ (x - CENTRE)), BALLS[name] <= 0)
    assert x.value == pytest.approx(CENTRE, abs=0.01)
    if result.status == "optimal":
        assert problem.value == pytest.approx(0, abs=PROMISE)
    else:
        assert result.status == "round_limit" and "no interior" in result.message, result.message


def test_a_risk_cap_just_above_the_least_risk_is_solved_as_a_norm():
    deviation, gain = np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.22]), np.array([3, 5, 6, 9, 8, 4.0])
    w, least_variance = cp.Variable(6), 1 / np.sum(deviation**-2.0)
    cap = cp.norm(cp.multiply(deviation, w)) <= np.sqrt((1 + 1e-6) * least_variance)
    problem, result = solve(cp.Maximize(gain @ w), cp.sum(w) == 1, cap, agents={"a": [w[:3]], "b": [w[3:]]})
    assert result.status == "optimal" and problem.value == pytest.approx(4.5491955, rel=PROMISE)


def test_a_row_at_the_tips_of_power_cones_gets_a_dual_value():
    row = cp.pnorm(x, -2.3) >= 0
    problem, _ = solve(cp.Minimize(cp.norm1(x - [-1, 2, 3])), row, agents={f"a{i}": [x[i]] for i in range(3)})
    assert problem.value == pytest.approx(1, abs=PROMISE)
    assert 0 <= row.dual_value <= 1 + PROMISE  # the norm's slope in x[0] is 1 there, and so is the cost's


def power_flow(seed, buses=45, areas=3):
    """Jabr's cone relaxation, on a ring with chords whose reactances span four decades."""
    rng = np.random.default_rng(seed)
    start = np.append(np.arange(buses), rng.integers(buses, size=buses // 2))
    end = (start + np.append(np.ones(buses, int), rng.integers(2, 6, buses // 2))) % buses
    admittance = 1 / ((0.1 + 1j) * 10 ** rng.uniform(-4.5, -0.5, len(start)))
    w, p, q = (cp.Variable(buses) for _ in range(3))
    c, s = (cp.Variable(len(start)) for _ in range(2))
    rows, active, reactive = [], 0, 0
    for at, sign in (start, 1), (end, -1):
        P = cp.multiply(admittance.real, w[at] - c) - sign * cp.multiply(admittance.imag, s)
        Q = -cp.multiply(admittance.imag, w[at] - c) - sign * cp.multiply(admittance.real, s)
        active, reactive = active + np.eye(buses)[at].T @ P, reactive + np.eye(buses)[at].T @ Q
        rows.append(cp.norm(cp.vstack([P, Q]), axis=0) <= 2)
    load, most = rng.uniform(0, 1, buses), 4.0 * (np.arange(buses) % 3 == 0)
    rows += [p - load == active, q - 0.3 * load == reactive, p >= 0, p <= most, q <= most, q >= -most]
    rows += [w >= 0.81, w <= 1.21, cp.SOC(w[start] + w[end], cp.vstack([2 * c, 2 * s, w[start] - w[end]]))]
    area = np.arange(buses) * areas // buses
    homes = (w, area), (p, area), (q, area), (c, area[start]), (s, area[start])
    agents = {f"a{k}": [variable[home == k] for variable, home in homes] for k in range(areas)}
    return cp.Minimize(rng.uniform(1e3, 5e3, buses) @ p), rows, agents


def test_a_grid_whose_iterates_come_within_rounding_of_their_cones_edges_is_solved():
    objective, rows, agents = power_flow(0)
    optimum = cp.Problem(objective, rows).solve(solver="CLARABEL")
    problem, result = solve(objective, *rows, agents=agents)
    assert result.status == "optimal", result.message
    assert problem.value == pytest.approx(optimum, rel=PROMISE)


def with_breakdowns(monkeypatch, factor, calls):
    """Multiplies the answers of these calls of the linear solver by the factor."""
    count, exact = iter(range(10**9)), Factorisation.solve
    monkeypatch.setattr(
        Factorisation, "solve", lambda *given: exact(*given) * (factor if next(count) in calls else 1)
    )
    scenario = pushpull_net.load(CASES / "hs43.toml")
    return scenario, pushpull_net.solve(scenario, engine="sim", method="newton")


@pytest.mark.parametrize("factor", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("call", [40, 63, 91])
def test_a_run_goes_on_after_one_breakdown(monkeypatch, factor, call):
    scenario, result = with_breakdowns(monkeypatch, factor, [call])
    assert result.status == "optimal", result.message
    assert max(judge(scenario, result.to_dict(), -44)) <= PROMISE


@pytest.mark.parametrize("factor", [np.nan, 1e200])
def test_a_lasting_breakdown_is_a_stall_at_the_best_point(monkeypatch, factor):
    _, result = with_breakdowns(monkeypatch, factor, range(250, 10**9))
    assert result.status == "round_limit" and "stalled" in result.message
    assert result.objective == pytest.approx(-44, rel=0.1)
    assert all(np.isfinite(values).all() for values in result.multipliers.values())


def test_a_stalled_run_keeps_an_exact_point_before_one_that_rounding_has_put_outside_a_domain():
    def measures(violation):
        return Measures(1.0, 0.0, CertificateSums(), CertificateMaxima(violation=violation), cost_scale=1.0)

    monitor = Optimality(1e-6)
    monitor.best, monitor._best_multiplier_error = measures(violation=0.0), 1e-3
    assert monitor._is_better(measures(violation=0.0), multiplier_error=1e-9)
    assert not monitor._is_better(measures(violation=1e-16), multiplier_error=1e-9)
