"""What a step needs under masks: a unit for each sum, a grid for each maximum, and allowances for their rounding.

Units and grids follow from what has been broadcast, so they are the same for all agents, and disclose nothing.
"""

import math

import numpy as np

from pushpull_net.methods.base.allreduce import ERROR_GRID, FLAG_GRID, HUGE
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS
from pushpull_net.methods.newton.kkt.collectives import SumUnits
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.termination.farkas import data_rounding
from pushpull_net.methods.newton.termination.measures import CertificateMaxima, Measures
from pushpull_net.methods.newton.termination.tolerances import FAR, OPTIMALITY_HORIZON, ROUNDING
from pushpull_net.methods.newton.termination.values import AtRows, AtVariables
from topology_server.common.blocks import Array

# Step lengths have 64 levels, which are 0, 1, and 1 / (1 + e^-t). The t are closest where most steps lie. The last is
# that of MOST_TO_BOUNDARY, and the first are for a line search that backtracks far.
_LOGITS = np.concatenate(
    [np.linspace(-34, -6, 8), np.linspace(-5, -2, 7), np.linspace(-1.75, 3, 35), np.linspace(3.3, 9.2, 12)]
)
# Single precision drops the last digits of exp, which vary with the host. All agents must take the very same step.
LENGTH_GRID = np.concatenate([[0.0], (1 / (1 + np.exp(-_LOGITS))).astype(np.float32), [1.0]])
# A row's weight has 64 levels in the cost's unit. It is only compared with far larger or smaller ones.
_WEIGHT_GRID = np.concatenate([[0.0], 4.0 ** np.arange(-30, 31), [2.0**128]])

# A size is multiplied by this before it is rounded to a power of 2. Hosts may differ in a size's last digit, and no
# size that data give by design then lies at the edge between two powers.
_OFF_THE_EDGE = 0.77459216358
_MOST_EXPONENT = 300  # A unit is a product of three such powers, and must be a finite float.

# A field of a variable has the unit (the cost's unit)^a / (the variable's)^b. A row's is (the row's unit)^a.
_A = np.array([{"in_domain": 0}.get(name, 1) for name in AtVariables._fields])
_B = np.array([{"in_domain": 0, "curvature": 2}.get(name, 1) for name in AtVariables._fields])
_A_OF_ROWS = np.zeros_like(_A)
_A_OF_ROWS[: len(AtRows._fields)] = [{"has_variable": 0}.get(name, 1) for name in AtRows._fields]


def step_units(point: PrimalDual) -> SumUnits:
    """The units of right sides, and of their products with solutions.

    A variable's unit is its size, and a multiplier's is (the cost's unit) / (the row's scale). The cost's is

        √(μ₀ max(μ, min(μ₀, 1))),     where μ₀ is the first μ.

    So it is μ₀ if that is small. A large one comes down with μ, since a gap is measured against 1 + |cost|.
    """
    form = point.form
    first_mu = point.first_mu
    cost = float(_power_of_two(math.sqrt(first_mu) * math.sqrt(max(point.mu, min(first_mu, 1.0)))))
    unknowns = _power_of_two(np.concatenate([point.size[: form.shared], point.scales.rows[: form.coupled]]))
    unknowns[form.shared :] = cost / unknowns[form.shared :]
    return SumUnits(cost, (cost / unknowns)[:, None], unknowns)


def predictor_units(point: PrimalDual, units: SumUnits) -> SumUnits:
    """The `step_units`, with a column for each of a `PredictorTable`."""
    shared = point.form.shared
    table = np.repeat(units.table, PREDICTOR_SIDES + len(_A), axis=1)
    if shared:
        table[:shared, PREDICTOR_SIDES:] = np.power(units.total, _A) / units.unknowns[:shared, None] ** _B
    table[shared:, PREDICTOR_SIDES:] **= _A_OF_ROWS
    return units._replace(table=table)


def certificate_grids(units: SumUnits, tol: float) -> list[Array]:
    """A maximum that is only compared with a threshold has just that level, so nothing more is learned of it."""
    weights = _weight_grid(units)
    grids = {
        "violation": ERROR_GRID,
        "tight_violation": ERROR_GRID,
        "data_violation": np.array([data_rounding(tol), HUGE]),
        "distance": np.array([FAR, HUGE]),
        "weight": weights,
        "domain_weight": weights,
        "open_domain_weight": weights,
        "has_descent": FLAG_GRID,
        "is_curved": FLAG_GRID,
        "is_outside_domain": FLAG_GRID,
        "is_on_edge": FLAG_GRID,
    }
    return [grids[name] for name in CertificateMaxima._fields]


def rate_grid(dtau: float) -> Array:
    """The rates at which the predictor's length, 1 / (rate - dτ), is a level of LENGTH_GRID."""
    return np.append(dtau + 1 / LENGTH_GRID[:0:-1], HUGE)


def with_domains_rounded_down(maxima: CertificateMaxima, units: SumUnits) -> CertificateMaxima:
    """A proof of infeasibility needs a large weight of a domain, so each goes to the level below its own."""
    grid = _weight_grid(units)
    return maxima._replace(
        domain_weight=_level_below(maxima.domain_weight, grid),
        open_domain_weight=_level_below(maxima.open_domain_weight, grid),
    )


def with_allowances(measures: Measures, point: PrimalDual, units: SumUnits) -> Measures:
    """The measures, each moved against its certificate by what the fixed-point rounding may have hidden.

    A total is off by at most e = agents 2^-SCALED_FRACTION_BITS of its unit. So the gradient of each shared variable
    moves a decrease by e (the cost's unit) for each size that it is followed.

    The violation is also rounded up to its grid, since the root's own rows are in it, and the server is told of it.
    """
    form = point.form
    error = form.agents * 2.0**-SCALED_FRACTION_BITS
    within_a_size = error * units.total * (1 + len(form.positions))
    within_the_horizon = OPTIMALITY_HORIZON * within_a_size
    sums = measures.sums
    sums = sums._replace(
        gap=sums.gap + within_the_horizon,
        nearby_gap=sums.nearby_gap + within_the_horizon,
        bound_offset=sums.bound_offset - within_the_horizon,
        farkas_value=sums.farkas_value - within_a_size,
    )
    of_rows = error * units.table[form.shared :, 0] / (1 + np.abs(form.rhs[: form.coupled]))
    violation = np.max(of_rows[of_rows > ROUNDING], initial=measures.maxima.violation)
    level = ERROR_GRID.take(ERROR_GRID.searchsorted(violation), mode="clip")
    return measures._replace(sums=sums, maxima=measures.maxima._replace(violation=float(level)))


def _weight_grid(units: SumUnits) -> Array:
    return np.append(units.total * _WEIGHT_GRID, HUGE)


def _level_below(level: float, grid: Array) -> float:
    return float(grid[max(int(grid.searchsorted(level)) - 1, 0)])


def _power_of_two(sizes: Array | float) -> Array:
    _, exponents = np.frexp(_OFF_THE_EDGE * sizes)
    return np.ldexp(1.0, np.minimum(np.maximum(exponents, -_MOST_EXPONENT), _MOST_EXPONENT))
