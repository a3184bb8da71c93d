"""Integer entries of Variables: which they are, and who may own them."""

from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.forms import Integers
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED
from topology_server.common.errors import InputError


def integer_entries(variable: cp.Variable) -> Any:
    """A mask in its shape. A boolean entry is an integer one between 0 and 1."""
    is_boolean, is_integer = compat.discrete_entries(variable)
    return np.asarray(is_boolean | is_integer)


def require_owned(variable: cp.Variable, owners: Integers) -> None:
    unowned = np.flatnonzero(integer_entries(variable).ravel() & (owners == SHARED))
    if not len(unowned):
        return
    what = f"the Variable {shown(variable)}"
    if len(unowned) < variable.size:
        what = f"entry {[int(at) for at in np.unravel_index(unowned[0], variable.shape)]} of {what}"
    raise InputError(
        f"{what} is integer or boolean, and no agent lists it, but a shared variable must be continuous; list it "
        "under one agent, and the others can still use it"
    )
