"""A number that has overflowed fails the certificate that it enters. It reaches the root as inf, NaN or HUGE."""

import math

import numpy as np
import pytest

from pushpull_net.methods.base.allreduce import HUGE, alone
from pushpull_net.methods.newton import solve
from pushpull_net.methods.newton.kkt.equations import NewtonEquations
from pushpull_net.methods.newton.termination import farkas, optimality
from pushpull_net.methods.newton.termination.decrease import decreases
from pushpull_net.methods.newton.termination.measures import CertificateMaxima, CertificateSums, Measures
from pushpull_net.methods.newton.termination.monitor import InsideDomains, Termination
from pushpull_net.methods.newton.termination.recession import falling_along, is_feasible_point
from pushpull_net.methods.newton.termination.unboundedness import _recession_form
from pushpull_net.methods.newton.termination.values import PointValues
from tests.methods.newton.lockstep import compact_problems
from tests.support.awkward_problems import FREE, agent, problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TOL = 1e-6
OVERFLOWED = [math.inf, math.nan, HUGE]
EXACT = Measures(
    cost=0.0, complementarity=0.0, sums=CertificateSums(), maxima=CertificateMaxima(), cost_scale=1.0
)


@pytest.fixture(autouse=True)
def no_floating_point_warnings():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(scope="module")
def optimum():
    (part,) = compact_problems(problem(agent("square(x - 1)", x=FREE)))
    with np.errstate(all="ignore"):
        return alone(solve(part, None, TOL)).iterate


@pytest.mark.parametrize("overflowed", OVERFLOWED)
@pytest.mark.parametrize("allowance", ["gradient_terms", "gradient_error"])
def test_an_overflowed_allowance_excuses_no_gradient(optimum, allowance, overflowed):
    variables = optimum.form.owned_stated_variables
    at = PointValues(NewtonEquations(optimum)).at_variables(variables)
    assert decreases(optimum, variables, at, TOL).lagrangian <= TOL
    at = at._replace(gradient=np.ones(1), **{allowance: np.array([overflowed])})
    found = decreases(optimum, variables, at, TOL)
    assert found.lagrangian == found.nearby == found.pruned == found.farkas == math.inf


@pytest.mark.parametrize("field", ["pruned_gap", "weighted_violation"])
def test_a_nan_in_any_part_of_the_gap_is_not_optimal(field):
    measures = EXACT._replace(maxima=CertificateMaxima(has_descent=1.0, is_curved=1.0))
    assert optimality.is_optimal(measures, -math.inf, TOL)
    spoiled = measures._replace(sums=CertificateSums(**{field: math.nan}))
    assert not optimality.is_optimal(spoiled, -math.inf, TOL)


@pytest.mark.parametrize("field", ["violation", "tight_violation"])
def test_a_nan_violation_is_not_feasible(field):
    assert is_feasible_point(EXACT)
    maxima = CertificateMaxima().largest(CertificateMaxima(**{field: math.nan}))
    assert not is_feasible_point(EXACT._replace(maxima=maxima))


@pytest.mark.parametrize(("value", "terms"), [(HUGE, 1.0), (math.inf, 1.0), (1e140, HUGE)])
def test_overflowed_farkas_sums_prove_nothing(value, terms):
    measures = EXACT._replace(maxima=CertificateMaxima(weight=1.0, open_domain_weight=1.0))
    assert farkas.is_infeasible(measures)
    sums = CertificateSums(farkas_value=value, farkas_terms=terms)
    assert not farkas.is_infeasible(measures._replace(sums=sums))


@pytest.mark.parametrize(
    ("cost", "row", "falls"),
    [("-x", "x >= 0", True), ("-x", "1e300 * x <= 1", False), ("1e300 * x - log(x)", "x >= 1", False)],
)
def test_an_overflowed_rate_makes_no_recession_direction(cost, row, falls):
    (part,) = compact_problems(problem(agent(cost, row, x=FREE)))
    recession = part.functions.recession(np.ones(part.functions.rows, bool))
    form, d = _recession_form(part, recession, np.array([1e10]))
    assert alone(falling_along(form, recession, d)).cost == falls


@pytest.mark.parametrize("overflowed", OVERFLOWED)
def test_phase_one_accepts_no_overflowed_cost(optimum, overflowed):
    assert InsideDomains(TOL).decide(optimum, EXACT, 0.0).termination == Termination.CONVERGED
    spoiled = EXACT._replace(cost=overflowed)
    assert InsideDomains(TOL).decide(optimum, spoiled, 0.0).termination == Termination.STALLED
