"""What the user is told at the end of a run, other than of infeasibility."""

import math

from pushpull_net.methods.base.program import Ending
from pushpull_net.methods.newton.constants import DATA_ROUNDING, TIGHT_IN_A_STALL
from pushpull_net.methods.newton.termination.certificates import Certificates

NO_START = Ending(
    "round_limit",
    "The run stalled before it could judge any point; give the variables a `start` at which every function is "
    "finite, and check that the bounds leave room inside each function's domain.",
    "stalled",
)


def solved(best: Certificates, gap: float, tol: float, is_relaxed: bool) -> Ending:
    opening = f"Solved, with a relative duality gap of {gap:.1e}"
    if is_relaxed:
        rows = (
            f"No point meets the constraints exactly, but this one does within {min(tol, DATA_ROUNDING):.0e}"
        )
        return Ending("optimal", f"{opening}. {rows}, as rounded data allow.")
    return Ending("optimal", f"{opening} and a relative violation of {best.peaks.violation:.1e}.")


def stalled(best: Certificates, gap: float, tol: float) -> Ending:
    figures = f"a relative duality gap of {gap:.1e} and " if math.isfinite(gap) else ""
    return Ending(
        "round_limit",
        f"The run stalled, and its best point, with {figures}a violation of {best.peaks.violation:.1e}, could not be "
        f"confirmed. {_doubt(best, gap, tol)}",
        "stalled",
    )


def _doubt(best: Certificates, gap: float, tol: float) -> str:
    """Which part of the certificate is missing, and what may bring it."""
    is_feasible = best.peaks.violation <= tol
    if is_feasible and best.shortfall / best.cost_size + best.rounding > tol:
        return (
            "Its multipliers are so large that even this violation may lower the cost, as where the constraints "
            "leave no interior; give them some room, state them as equalities, or try a looser --tol."
        )
    if (
        is_feasible
        and gap > max(tol, best.complementarity / best.cost_size)
        and best.sums.near_gap < best.sums.gap
    ):
        return (
            "No lower bound on the cost was found, so it may keep falling along a variable that has no bound; give "
            "the variables bounds, or try a looser --tol."
        )
    finding = (
        "Rounding errors stopped the steps"
        if best.violation(TIGHT_IN_A_STALL) <= tol
        else "The constraints were neither met tightly nor proved infeasible"
    )
    return (
        f"{finding}; try a looser --tol, bounds on the variables, data centred near 0, or fewer constraints that "
        "nearly repeat or oppose each other."
    )
