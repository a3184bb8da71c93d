"""The certificates of infeasibility.

At a feasible point ŷ . g <= 0. The *Farkas value*, ŷ . g - decrease(ŷ . g), is at most the least value of ŷ . g over
the box, within the horizons and allowances that `farkas_decrease` in decrease.py has for free variables. Every claim
in this file holds only within those. A solve ends `infeasible` in two ways.

1. A point passes `is_infeasible_beyond_rounding`, in any run on the problem's own rows or domains.
2. The last point of the search for the least violation passes `is_infeasible`, and fails `is_met_as_rounded`.

If that last point passes both, the problem is *infeasible by rounding*. Its right sides are then moved to meet that
point, and it is solved. Rows that some point within the horizons meets exactly have no certificate, so they get no
such slack.
"""

from pushpull_net.methods.newton.kkt.collectives import is_sound
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.tolerances import (
    DATA_ROUNDING,
    DOMAIN_WEIGHT,
    FARKAS_MARGIN,
    ROUNDING,
)


def is_infeasible(measures: Measures) -> bool:
    """No point within the horizons meets the rows exactly, up to the allowances for rounding."""
    sums = measures.sums
    return is_farkas_certificate(sums.farkas_value, sums.farkas_terms) or empties_an_open_domain(measures)


def is_farkas_certificate(value: float, terms: float) -> bool:
    """Farkas value > FARKAS_MARGIN Σ |ŷ| terms. Then ŷ . g > 0 in the box, within the horizons and allowances."""
    return bool(value > FARKAS_MARGIN * terms) and is_sound([value, terms])


def empties_an_open_domain(measures: Measures) -> bool:
    """Farkas value >= -ROUNDING Σ |ŷ| terms, and an open domain takes part.

    Then ŷ . g >= 0 in the box, within the horizons and allowances, while a feasible point has ŷ . g < 0 (Motzkin's
    theorem). So the rows force a function's argument to 0, as x <= 0 does that of log(x).
    """
    sums = measures.sums
    if not is_sound([sums.farkas_value, sums.farkas_terms]):
        return False
    is_nonnegative = sums.farkas_value >= -ROUNDING * sums.farkas_terms
    return is_nonnegative and _takes_part(measures.maxima.open_domain_weight, measures)


def is_infeasible_beyond_rounding(measures: Measures, tol: float) -> bool:
    """`is_infeasible`, and no rounding of the data explains it. That is so if

        Farkas value > min(tol, DATA_ROUNDING) Σ |ŷ| (data size),

    and also if any domain takes part, since rounding never widens a domain.
    """
    sums = measures.sums
    is_too_large = sums.farkas_value > data_rounding(tol) * sums.farkas_data_size
    return is_infeasible(measures) and (is_too_large or _takes_part(measures.maxima.domain_weight, measures))


def is_met_as_rounded(measures: Measures, tol: float) -> bool:
    """Every row has violation <= min(tol, DATA_ROUNDING) (its data size)."""
    return measures.maxima.data_violation <= data_rounding(tol)


def data_rounding(tol: float) -> float:
    """The relative error that the data may have. It is never more than the user's tolerance."""
    return min(tol, DATA_ROUNDING)


def _takes_part(domain_weight: float, measures: Measures) -> bool:
    """The domain's weight > DOMAIN_WEIGHT (the largest weight of any row)."""
    return domain_weight > DOMAIN_WEIGHT * measures.maxima.weight
