"""What the user is told at the end of a solve that is optimal or has stalled."""

import math

from pushpull_net.methods.base.program import Ending
from pushpull_net.methods.newton.termination.farkas import data_rounding
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.optimality import (
    exact_penalty,
    primal_error_in_a_stall,
    relative_rounding,
)

NO_START = Ending(
    "round_limit",
    "The run stalled before it could judge any point; give the variables a `start` at which every function is "
    "finite, and check that the bounds leave room inside each function's domain.",
    "stalled",
)


def solved(best: Measures, gap: float, tol: float, is_relaxed: bool) -> Ending:
    opening = f"Solved, with a relative duality gap of {gap:.1e}"
    if is_relaxed:
        rows = f"No point meets the constraints exactly, but this one does within {data_rounding(tol):.0e}"
        return Ending("optimal", f"{opening}. {rows}, as rounded data allow.")
    return Ending("optimal", f"{opening} and a relative violation of {best.maxima.violation:.1e}.")


def stalled(best: Measures, gap: float, tol: float) -> Ending:
    errors = f"a violation of {best.maxima.violation:.1e}"
    if math.isfinite(gap):
        errors = f"a relative duality gap of {gap:.1e} and {errors}"
    message = f"The run stalled, and its best point, with {errors}, could not be confirmed."
    return Ending("round_limit", f"{message} {_doubt(best, gap, tol)}", "stalled")


def _doubt(best: Measures, gap: float, tol: float) -> str:
    """Which part of the certificate is missing, and what may bring it."""
    is_feasible = best.maxima.violation <= tol
    has_huge_multipliers = exact_penalty(best) / best.cost_size + relative_rounding(best) > tol
    if is_feasible and has_huge_multipliers:
        return (
            "Its multipliers are so large that even this violation may lower the cost, as where the constraints "
            "leave no interior; give them some room, state them as equalities, or try a looser --tol."
        )
    exceeds_complementarity = gap > max(tol, best.complementarity / best.cost_size)
    depends_on_the_horizon = best.sums.nearby_gap < best.sums.gap
    if is_feasible and exceeds_complementarity and depends_on_the_horizon:
        return (
            "No lower bound on the cost was found, so it may keep falling along a variable that has no bound; give "
            "the variables bounds, or try a looser --tol."
        )
    if primal_error_in_a_stall(best) <= tol:
        finding = "Rounding errors stopped the steps"
    else:
        finding = "The constraints were neither met tightly nor proved infeasible"
    return (
        f"{finding}; try a looser --tol, bounds on the variables, data centred near 0, or fewer constraints that "
        "nearly repeat or oppose each other."
    )
