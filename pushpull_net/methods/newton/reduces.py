"""A step's two reduces. Under masks each sum has a unit, each maximum a grid, and the certificates allow for both.

Units and grids follow from what has been broadcast, so they are the same for all agents, and disclose nothing.
"""

import math
from functools import lru_cache

import numpy as np

from pushpull_net.methods.base.allreduce import ERROR_GRID, FLAG_GRID, HUGE
from pushpull_net.methods.base.grids import Grids, power_of_two_above
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS, Program, Sparse
from pushpull_net.methods.newton.kkt.collectives import Summed, SumUnits, reduce
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.messages import CorrectorMaxima, CorrectorSums, PredictorSums, PredictorTable
from pushpull_net.methods.newton.termination.farkas import data_rounding
from pushpull_net.methods.newton.termination.measures import CertificateMaxima, CertificateSums, Measures
from pushpull_net.methods.newton.termination.tolerances import CANCELLED, FAR, OPTIMALITY_HORIZON, ROUNDING
from pushpull_net.methods.newton.termination.values import AtRows, AtVariables, PointValues
from pushpull_net.model.oracle.linear import Mask
from topology_server.common.blocks import Array

# Step lengths have 96 levels, which are 0, 1, and 1 / (1 + e^-t). The t are closest where most steps lie, and the last
# is that of MOST_TO_BOUNDARY. Down to 1e-7 a step keeps over half its length, since a run may begin with such steps.
_LOGITS = np.concatenate(
    [np.linspace(-34, -18, 5), np.linspace(-16, -3, 27), np.linspace(-2.8, 3, 48), np.linspace(3.3, 9.2, 14)]
)
# Single precision drops the last digits of exp, which vary with the host. All agents must take the very same step.
LENGTH_GRID = np.concatenate([[0.0], (1 / (1 + np.exp(-_LOGITS))).astype(np.float32), [1.0]])
# A row's weight is in the cost's unit. Its levels are far apart, since it is only compared with far larger ones.
_WEIGHT_GRID = np.concatenate([[0.0], 4.0 ** np.arange(-20, 31), [2.0**128, HUGE]])
# The predictor's length is 1 / (rate - dτ).
_INVERSE_LENGTHS = Grids(np.append(1 / LENGTH_GRID[:0:-1], HUGE))

# A decrease of so many of the cost's units is far past any that a certificate allows, and still within a masked sum.
_USELESS_DECREASE = 2.0**88

# A size is multiplied by this before it is rounded to a power of 2. Hosts may differ in a size's last digit, and no
# size that data give by design then lies at the edge between two powers.
_OFF_THE_EDGE = 0.77459216358
_MOST_EXPONENT = 300  # A unit is a product of three such powers, and must be a finite float.


class StepReduces:
    """Without masks, all is sent as it is."""

    def __init__(self, point: PrimalDual, tol: float) -> None:
        self._point = point
        self._tol = tol

    def predictor(
        self, sums: PredictorSums, table: PredictorTable, maxima: CertificateMaxima, schur: Sparse
    ) -> Program[Summed | None]:
        return reduce(self._point.form, sums.pack(), table.pack(), maxima, schur)

    def corrector(
        self, sums: CorrectorSums, table: Array, maxima: CorrectorMaxima, dtau: float
    ) -> Program[Summed | None]:
        return reduce(self._point.form, sums.pack(), table, maxima)

    def with_allowances(self, measures: Measures, values: PointValues) -> Measures:
        return measures


class MaskedReduces(StepReduces):
    def __init__(self, point: PrimalDual, tol: float) -> None:
        super().__init__(point, tol)
        self._units = step_units(point)

    def predictor(
        self, sums: PredictorSums, table: PredictorTable, maxima: CertificateMaxima, schur: Sparse
    ) -> Program[Summed | None]:
        """A proof of infeasibility needs a large weight of a domain, so such a weight is rounded down and not up."""
        cost = self._units.total
        in_units = maxima._replace(
            weight=maxima.weight / cost,
            domain_weight=maxima.domain_weight / cost,
            open_domain_weight=maxima.open_domain_weight / cost,
        )
        sums = sums._replace(certificate=_without_useless_bounds(sums.certificate, cost))
        grids = _certificate_grids(self._tol)
        units = self._predictor_units()
        summed = yield from reduce(self._point.form, sums.pack(), table.pack(), in_units, schur, grids, units)
        if summed is None:
            return None
        levels = CertificateMaxima(*summed.maxima)
        largest = levels._replace(
            weight=levels.weight * cost,
            domain_weight=_level_below(levels.domain_weight) * cost,
            open_domain_weight=_level_below(levels.open_domain_weight) * cost,
        )
        return summed._replace(maxima=np.array(largest))

    def corrector(
        self, sums: CorrectorSums, table: Array, maxima: CorrectorMaxima, dtau: float
    ) -> Program[Summed | None]:
        inverse_length = [maxima.predictor_rate - dtau]
        summed = yield from reduce(
            self._point.form, sums.pack(), table, inverse_length, grids=_INVERSE_LENGTHS, units=self._units
        )
        return None if summed is None else summed._replace(maxima=summed.maxima + dtau)

    def with_allowances(self, measures: Measures, values: PointValues) -> Measures:
        """The measures, each moved against its certificate by what the fixed-point rounding may have hidden.

        A total is off by at most e = agents 2^-SCALED_FRACTION_BITS of its unit. That moves a certificate by

            e (the cost's unit)            for the sum itself,
            e (the row's unit) |y|         for each coupled row,
            e (the cost's unit)            for each shared variable, and each size that it is followed,

        and by what `_hidden_decreases` finds. The violation is also rounded up to a power of 2, since the root's own
        rows are in it, and the server sees it.
        """
        point = self._point
        form = point.form
        e = form.agents * 2.0**-SCALED_FRACTION_BITS
        gradient_errors, row_errors = np.split(e * self._units.table[:, 0], [form.shared])
        of_rows = float(row_errors @ np.abs(point.y[: form.coupled]))
        of_a_size = e * self._units.total * (1 + form.shared)
        hidden, hidden_in_farkas = self._hidden_decreases(values, gradient_errors)
        of_bound = of_rows + OPTIMALITY_HORIZON * of_a_size + hidden
        sums = measures.sums._replace(
            gap=measures.sums.gap + of_bound,
            nearby_gap=measures.sums.nearby_gap + of_bound,
            pruned_gap=measures.sums.pruned_gap + of_bound,
            bound_offset=measures.sums.bound_offset - of_bound,
            farkas_value=measures.sums.farkas_value - (of_rows + of_a_size + hidden_in_farkas),
        )
        relative_errors = row_errors / (1 + np.abs(form.rhs[: form.coupled]))
        violation = np.max(relative_errors[relative_errors > ROUNDING], initial=measures.maxima.violation)
        return measures._replace(
            sums=sums, maxima=measures.maxima._replace(violation=power_of_two_above(violation))
        )

    def _hidden_decreases(self, values: PointValues, errors: Array) -> tuple[float, float]:
        """What the shared variables may add to the decreases of the Lagrangian and of ŷ . g, unseen.

        A gradient is *unresolved* if its terms are not 0, and its error is more than the certificates allow for
        the rounding of those terms. The true gradient may then have either sign. So such a variable adds its error
        times the room to its further bound, which may be infinite. A curvature that is resolved stops that descent
        within a size.
        """
        point = self._point
        form = point.form
        shared = np.arange(form.shared)
        at = values.at_variables(shared)
        v = point.v[shared]
        room = np.maximum(v - form.lower[shared], form.upper[shared] - v)
        decreases = errors * room
        allowance = np.where(np.isinf(room), CANCELLED, ROUNDING)

        def is_unresolved(terms: Array) -> Mask:
            return (terms > 0) & (errors > allowance * terms)

        is_flat = errors > CANCELLED * at.curvature * point.size[shared]
        # The cost's terms may have cancelled in its gradient, but those that are linear are among the floorless ones.
        with_pruned = np.abs(at.cost_gradient) + at.pruned_terms + at.pruned_floorless_terms
        may_descend = is_flat & (is_unresolved(at.gradient_terms) | is_unresolved(with_pruned))
        return float(decreases[may_descend].sum()), float(decreases[is_unresolved(at.pruned_terms)].sum())

    def _predictor_units(self) -> SumUnits:
        """They have a column for each of a `PredictorTable`."""
        units = self._units
        shared = self._point.form.shared
        table = units.table.repeat(PREDICTOR_SIDES + len(AtVariables._fields), axis=1)
        at_variables = AtVariables(*table[:shared, PREDICTOR_SIDES:].T)
        at_variables.curvature[:] /= units.unknowns[:shared]
        at_variables.in_domain[:] = 1
        at_rows = AtRows(*table[shared:, PREDICTOR_SIDES : PREDICTOR_SIDES + len(AtRows._fields)].T)
        at_rows.has_variable[:] = 1
        return units._replace(table=table)


def step_reduces(point: PrimalDual, tol: float) -> StepReduces:
    return (MaskedReduces if point.form.masked else StepReduces)(point, tol)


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


@lru_cache(maxsize=4)
def _certificate_grids(tol: float) -> Grids:
    """A maximum that is only compared with a threshold has just that level, so nothing more is learned of it."""
    grids = {
        "violation": ERROR_GRID,
        "tight_violation": np.append(ERROR_GRID[ERROR_GRID <= 2], HUGE),  # It is at most 1, but for rounding.
        "data_violation": np.array([data_rounding(tol), HUGE]),
        "distance": np.array([FAR, HUGE]),
        "weight": _WEIGHT_GRID,
        "domain_weight": _WEIGHT_GRID,
        "open_domain_weight": _WEIGHT_GRID,
        "has_descent": FLAG_GRID,
        "is_curved": FLAG_GRID,
        "is_outside_domain": FLAG_GRID,
        "is_on_edge": FLAG_GRID,
    }
    return Grids(*(grids[name] for name in CertificateMaxima._fields))


def _without_useless_bounds(sums: CertificateSums, cost_unit: float) -> CertificateSums:
    """A horizon can make a decrease any size. One that proves nothing is sent as infinite, which is a true bound."""
    useless = _USELESS_DECREASE * cost_unit
    upper = {name: math.inf for name in ("gap", "nearby_gap", "pruned_gap") if getattr(sums, name) > useless}
    lower = {name: -math.inf for name in ("bound_offset", "farkas_value") if getattr(sums, name) < -useless}
    return sums._replace(**upper, **lower) if upper or lower else sums


def _level_below(weight: float) -> float:
    return float(_WEIGHT_GRID[max(int(_WEIGHT_GRID.searchsorted(weight)) - 1, 0)])


def _power_of_two(sizes: Array | float) -> Array:
    _, exponents = np.frexp(_OFF_THE_EDGE * sizes)
    return np.ldexp(1.0, np.minimum(np.maximum(exponents, -_MOST_EXPONENT), _MOST_EXPONENT))
