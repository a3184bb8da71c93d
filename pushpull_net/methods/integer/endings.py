"""What the user is told at the end of a solve with integer variables."""

import decimal
import math

import numpy as np

from pushpull_net.methods.base.program import Ending
from pushpull_net.methods.certificates.endings import coupled_row, infeasible_alone, infeasible_together
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.methods.integer.incumbent import Incumbent
from pushpull_net.methods.newton.termination.tolerances import NAMED_WEIGHT
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.protocol.rounds import integer_gap

_THREE_DIGITS_UP = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
_CUT_SHORT = " Some agent's MILP was too hard to finish, which weakens the bound."


def reported_bound(best: Incumbent, bound: float, tol: float) -> float:
    """A bound that a checked point refutes is none. Within the point's own tolerance, it is lowered to the cost."""
    if not best.exists:
        return bound
    is_refuted = bound > best.cost + PROMISE * tol * (1 + abs(best.cost))
    return -math.inf if is_refuted else min(bound, best.cost)


def relative_gap(best: Incumbent, bound: float) -> float:
    """The gap that the result gives for this reported bound. It is infinite with no point."""
    gap = integer_gap(best.cost if best.exists else None, bound)
    return math.inf if gap is None else gap


def ending_at(best: Incumbent, bound: float, gap: float, is_optimal: bool, is_cut_short: bool) -> Ending:
    found = relative_gap(best, bound)
    if is_optimal and found < math.inf:  # The gap is infinite if the point has refuted the bound.
        return Ending("optimal", f"Solved, with a checked point and a proved gap of {found:.1e}.")
    if found <= gap:
        return Ending(
            "feasible",
            f"Found a checked integer point, with a proved gap of {_percent(found)}; a smaller --gap searches on.",
        )
    if not best.exists:
        text = (
            "The search stalled with no integer point, and the problem could not be proved infeasible; let the coupled "
            "rows be missed at a price, above all the equalities."
        )
    elif bound == -math.inf:
        text = "The search stalled, and no bound on the optimum was proved; give the variables bounds."
    else:
        text = (
            f"The search stalled at a proved gap of {_percent(found)}, above the {_percent(gap)} asked for. The point "
            "is checked, and may well be optimal, since the bound cannot always reach the optimum; to accept it, "
            "allow a wider --gap."
        )
    return Ending("round_limit", text + _CUT_SHORT if is_cut_short else text, "stalled")


def _percent(share: float) -> str:
    """It is rounded up, so that a gap as wide as the one shown would have been enough."""
    return f"{float(_THREE_DIGITS_UP.create_decimal(f'{100 * share:.12g}')):g}%"


def no_integer_point_alone(problem: Problem) -> Ending:
    """This agent's MILP has no point, although its relaxation has."""
    constraints = (block.name for block, _ in problem.local_constraints)
    variables = dict.fromkeys(map(problem.variable_at, problem.integers))
    return infeasible_alone(
        problem.agent, [*(f"the integrality of {name}" for name in variables), *constraints]
    )


def no_integer_point_together(problem: Problem, weights: Array) -> Ending:
    """At the root. The weights are by position, and are those of the linking rows in the proof."""
    of_rows = weights[problem.shared_size :]
    labels = problem.coupled_labels
    rows = [row for row in np.argsort(-of_rows) if of_rows[row] > NAMED_WEIGHT * weights.max()]
    names = [coupled_row(labels[row]) for row in rows]
    return infeasible_together(["integrality", "the agents' own constraints", *names])
