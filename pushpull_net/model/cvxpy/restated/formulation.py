"""A problem in the form in which it is translated, and the way back from that form to the user's objects."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.claims import Claims
from pushpull_net.model.cvxpy.refusals import constraint_place
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array


class PlacedConstraint(NamedTuple):
    constraint: Any
    name: str  # in the scenario
    place: str  # in messages
    holder: int | None  # the agent that listed it


class Formulation:
    """This one is the user's problem as it stands. `problem` stays the user's in a subclass too."""

    def __init__(self, problem: Any, claims: Claims) -> None:
        self.problem = problem
        self.claims = claims
        self.objective = problem.objective.expr
        self.constraints = list(_placed(problem, claims))
        self.variables = list({variable.id: variable for variable in problem.variables()}.values())
        compat.reserve_ids([*problem.variables(), *problem.parameters()])

    def real_valued(self, expression: Any, place: str) -> Any:
        """What stands for a real expression of the user's."""
        return expression

    def original_of(self, item: Any) -> Any:
        """The user's atom or constraint that this one comes from."""
        return item

    def check_parameters(self) -> None:
        """Refuses present values for which the formulation does not hold."""

    def users_objective(self, value: float) -> float:
        return value

    def users_values(self, values: Mapping[int, Array]) -> Mapping[int, Any]:
        """From the values of `variables` to those of the user's Variables. Both are by id."""
        return values

    def users_duals(self, values: Mapping[int, Array]) -> Mapping[int, Any]:
        """From the values of the dual variables of `constraints` to those of the user's, by identity."""
        return values

    def store(self, values: Mapping[int, Array], duals: Mapping[int, Array]) -> None:
        """Fills in the user's Variables and dual variables. What has no value here gets None."""
        values = self.users_values(values) if values else {}
        duals = self.users_duals(duals) if duals else {}
        for variable in self.problem.variables():
            compat.store_value(variable, _as_stored(variable, values.get(variable.id)))
        for constraint in self.problem.constraints:
            for dual in constraint.dual_variables:
                compat.store_value(dual, duals.get(id(dual)))
            if duals:
                _reshape_dual_values(constraint)


def _placed(problem: Any, claims: Claims) -> Iterator[PlacedConstraint]:
    """One object may be in the list twice. Two objects with one id may differ, so each of those counts."""
    seen: set[int] = set()
    for index, constraint in enumerate(problem.constraints):
        if id(constraint) not in seen:
            label = getattr(constraint, "label", None)
            place = constraint_place(index) + (f" ({quoted(label)})" if label else "")
            holder = claims.constraints.get(constraint.id)
            yield PlacedConstraint(constraint, label or f"constraint{len(seen)}", place, holder)
            seen.add(id(constraint))


def _as_stored(variable: Any, value: Any) -> Any:
    if value is None:
        return None
    value = np.asarray(value).reshape(variable.shape)
    return sp.dia_array(value) if variable.attributes["diag"] else value


def _reshape_dual_values(cone: Any) -> None:
    """A second-order cone's own method gives the shapes, which vary with CVXPY's version."""
    match compat.kind_of(cone):
        case "soc" if cone.args[1].ndim:  # early versions fail on a scalar
            t, x = (np.asarray(dual.value) for dual in cone.dual_variables)
            cone.save_dual_value(np.column_stack([t.ravel(), (x if cone.axis else x.T).reshape(t.size, -1)]))
        case "rsoc":
            t, u, x = (np.asarray(dual.value) for dual in cone.dual_variables)
            cone.save_dual_value([t.ravel("F"), u.ravel("F"), (x if cone.axis else x.T).reshape(t.size, -1)])
