"""Integer entries of Variables and finite sets: who may own them, and their exact values in an answer."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy.forms import ONE, Form, Integers
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED, Symbols, VariableSource
from pushpull_net.model.cvxpy.variables import integer_entries
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# Of 1 + |member|. An entry that is further off is not moved, since its set may have changed during the solve.
_NEAR_A_MEMBER = 1e-6


class SetEntries(NamedTuple):
    """Entries of Variables that a FiniteSet confines just as they are."""

    symbols: Integers
    members: Any  # in CVXPY

    @classmethod
    def of(cls, form: Form, members: Any) -> "SetEntries":
        is_alone = np.bincount(form.row, minlength=form.size)[form.row] == 1
        is_plain = is_alone & (form.weight == 1) & (form.factor == ONE) & (form.column != ONE)
        return cls(form.column[is_plain], members)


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


def choosers(symbols: Symbols, finite_set: Any, form: Form, holder: int | None) -> Integers:
    """For each entry of the FiniteSet's expression, whose form is given, the agent that chooses its member."""
    if holder is not None:
        return np.full(form.size, holder)
    first, _ = symbols.owners_of(form)
    if (first[form.row[form.column != ONE]] == SHARED).any():
        raise InputError(
            f"FiniteSet confines {shown(finite_set.args[0])}, which no agent lists, but a shared variable must be "
            "continuous; list the Variable or this constraint under one agent"
        )
    return np.where(first == SHARED, max(first.max(), 0), first)


def nearest_members(values: Array, members: Array) -> Array:
    return members[abs(values[:, None] - members).argmin(axis=1)]


def rounded(symbols: Symbols, point: Array) -> Array:
    """With each integer entry at the nearest whole number. Adding 0 turns -0 into 0."""
    point = point.copy()
    for source in symbols.sources:
        if isinstance(source, VariableSource) and np.any(source.is_integer):
            values = point[source.symbols]
            point[source.symbols] = np.where(source.is_integer, np.round(values) + 0.0, values)
    return point


def on_members(memberships: Iterable[SetEntries], point: Array) -> Array:
    """With each entry that is a hair off a member of its set at that very member."""
    point = point.copy()
    for symbols, members in memberships:
        if members.value is not None:
            values = point[symbols]
            nearest = nearest_members(values, np.ravel(members.value))
            is_near = abs(values - nearest) <= _NEAR_A_MEMBER * (1 + abs(nearest))
            point[symbols] = np.where(is_near, nearest, values)
    return point
