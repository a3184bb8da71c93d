"""What an agent with integer variables may state: a mixed-integer linear program, whose cost may also have squares."""

import numpy as np

from pushpull_net.model.compiler.forms.columns import Columns
from pushpull_net.model.compiler.forms.definitions import Origin
from pushpull_net.model.compiler.forms.reduction import Reduction
from pushpull_net.model.oracle.kernels import Square
from pushpull_net.model.oracle.linear import Linear
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError

RULE = (
    "an agent with integer variables may have only linear and piecewise-linear terms, and squares in its cost"
)
REMEDY = "put a piecewise-linear model in its place, or give it to an agent with no integer variable"
NO_MASKS = (
    "integer variables cannot be solved for with masks: the agents move one at a time, and the totals before and "
    "after a move give that move away; solve without masks, or make the variables continuous"
)


def require_mixed_integer_form(columns: Columns, reduction: Reduction, form: Linear) -> None:
    """Names the first function that is not allowed. The form has the cost's row, and then all the others."""
    if reduction.cone_origins:
        raise _refusal(reduction.cone_origins[0], "needs a second-order cone")
    arguments = [terms.arguments.column for terms in reduction.terms]
    outside_the_cost = np.concatenate([form.column[form.row > 0], *arguments])
    for terms in reduction.terms:
        if terms.kernel is not Square:
            raise _refusal(columns.definition_of(terms.columns[0]).origin, "is not piecewise linear")
        misplaced = np.intersect1d(terms.columns, outside_the_cost)
        if len(misplaced):
            origin = columns.definition_of(misplaced[0]).origin
            raise _refusal(origin, "is quadratic, and lies in a constraint or inside another function")


def _refusal(origin: Origin, fault: str) -> InputError:
    return InputError(f"{origin.place}: {quoted(origin.text)} {fault}, but {RULE}; {REMEDY}")
