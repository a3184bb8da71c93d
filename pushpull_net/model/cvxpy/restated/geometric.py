"""A geometric program in u = log x, where it is convex. Each expression f becomes log f(exp u)."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms.affine import constant_value, rearranged, rearranges
from pushpull_net.model.cvxpy.claims import Claims
from pushpull_net.model.cvxpy.compat import Atom, kind_of
from pushpull_net.model.cvxpy.refusals import OBJECTIVE_PLACE, constraint_place, shown
from pushpull_net.model.cvxpy.restated.exponentials import LOG_PREFIX
from pushpull_net.model.cvxpy.restated.restatement import Image, Restatement, reducing, require_same_shape
from pushpull_net.model.cvxpy.symbols import SHARED
from pushpull_net.model.cvxpy.variables import bound_constraints, box_of, integer_entries, symmetry
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_REMEDY = "write it with sums, products and powers of scalars or of arrays of one shape"
_NO_DISCRETE = (
    "which a geometric program cannot have; make it continuous and round the answer, or leave gp=True out and "
    "write the problem in u = log(x), with a FiniteSet of the logarithms"
)
# These commute with the logarithm. CVXPY's reduction would give each a helper variable that no agent has listed.
_MONOTONE = {"max", "min", "maximum", "minimum"}
_NORMAL_RANGE = 1e-290, 1e290  # Outside it a product may have lost digits to underflow, or overflowed.


class GeometricProgram(Restatement):
    part_names = ("the logarithm of",)

    def __init__(self, problem: Any, claims: Claims) -> None:
        self._positive: list[tuple[str, Any]] = []  # expressions of Parameters, each with its place
        self._duals: dict[int, int] = {}  # from each of the user's dual variables to ours, by identity
        super().__init__(problem, claims)

    def real_valued(self, expression: Any, place: str) -> Any:
        return self._side(expression, place)[0]

    def split(self, value: Any) -> tuple[Array, ...]:
        return (np.log(value),)

    def joined(self, parts: Sequence[Any]) -> Any:
        return np.exp(parts[0])

    def numeric(self, atom: Any, arguments: Sequence[Any]) -> Any:
        value = np.asarray(compat.numeric(compat.with_exact_exponents(atom), arguments), float)
        if rearranges(atom):  # A 0 that it gives is no underflow.
            return value
        least, greatest = _NORMAL_RANGE
        return np.where((least < value) & (value < greatest), value, np.nan)

    def check_parameters(self) -> None:
        for where, expression in self._positive:
            with place(where):
                _require_positive(expression, expression.value)

    def users_objective(self, value: float) -> float:
        return float(np.exp(value))

    def users_duals(self, values: Mapping[int, Array]) -> Mapping[int, Any]:
        """They are those of the constraints in logarithms, as in CVXPY."""
        return {users: values[ours] for users, ours in self._duals.items()}

    def _variable(self, variable: cp.Variable) -> Image:
        if integer_entries(variable).any():
            raise InputError(f"it is integer or boolean, {_NO_DISCRETE}")
        lower, upper = box_of(variable)
        if (upper <= 0).any():
            raise InputError("they hold an entry at 0, which has no logarithm; leave that entry out")
        name = LOG_PREFIX + variable.name()
        logarithm = self._add_variable(variable, name, np.log(np.maximum(lower, 0)), np.log(upper))
        for constraint in bound_constraints(variable):
            sides = [logarithm if side is variable else self._image(side)[0] for side in constraint.args]
            self._add_constraint(sides[0] <= sides[1])
        if variable.attributes["symmetric"]:
            for constraint in symmetry(logarithm):
                self._add_constraint(constraint)
        return (logarithm,)

    def _restated(self, expression: Any) -> Image:
        if not expression.size:
            raise InputError(f"{shown(expression)} has no entries, and so no logarithm; leave it out")
        if not expression.variables():
            return (self._constant(expression),)
        if not isinstance(expression, Atom):
            raise InputError(f"{shown(expression)} is not supported; write its objective and constraints out")
        if rearranges(expression) and (rearranged(expression) < 0).any():
            raise InputError(
                f"{shown(expression)} has entries that are 0, and so have no logarithm; write cp.multiply(x, y) for "
                "cp.diag(x) @ y"
            )
        arguments = [self._image(argument)[0] for argument in expression.args]
        with reducing(expression, _REMEDY):
            logarithm, constraints = self._reduction(expression, arguments)
        if logarithm.size == expression.size == 1 and logarithm.shape != expression.shape:
            logarithm = cp.reshape(logarithm, expression.shape, order="C")
        require_same_shape(expression, (logarithm,), _REMEDY)
        if constraints:
            self._add_helpers(expression, logarithm, constraints)
        return (logarithm,)

    def _reduction(self, atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
        kind = kind_of(atom)
        if kind in _MONOTONE:
            return atom.copy(arguments), []
        if kind == "norm_inf":
            return cp.max(arguments[0], axis=atom.axis, keepdims=atom.keepdims), []
        if kind == "addexpression":  # CVXPY's reduction indexes each summand, and does not broadcast it.
            arguments = [_broadcast(argument, atom.shape) for argument in arguments]
        return compat.in_logarithms(atom, arguments)

    def _constant(self, expression: Any) -> Any:
        if compat.parameters_in(expression):
            self._positive.append((self._context.place, expression))
            _require_positive(expression, expression.value)
            return cp.log(expression)
        value = constant_value(expression)
        _require_positive(expression, value)
        return cp.Constant(np.log(value))

    def _add_helpers(self, atom: Any, logarithm: Any, constraints: Sequence[Any]) -> None:
        """They go to the agent that listed the atom, or else to the first whose Variables it holds."""
        self.bounding[id(atom)] = (logarithm,)
        owner = self._context.holder
        if owner is None:
            owners = np.concatenate([self.claims.owners[variable.id] for variable in atom.variables()])
            owner = int(min(owners[owners != SHARED], default=0))
        for constraint in constraints:
            for variable in constraint.variables():
                if variable.id not in self.claims.owners:
                    self.claims.add_helper(variable, owner)
                    self.variables.append(variable)
            self._add_constraint(constraint, f"_{kind_of(atom)}")

    def _constraint(self, constraint: Any) -> None:
        left, right = (self.real_valued(side, self._context.place) for side in constraint.args)
        restated = left == right if kind_of(constraint) == "equality" else left <= right
        self._duals[id(constraint.dual_variables[0])] = id(restated.dual_variables[0])
        self._add_constraint(restated)


def _broadcast(expression: Any, shape: tuple[int, ...]) -> Any:
    if expression.shape == shape:
        return expression
    entries = np.broadcast_to(np.arange(expression.size).reshape(expression.shape), shape)
    return cp.reshape(cp.vec(expression, order="C")[entries.ravel()], shape, order="C")


def _require_positive(expression: Any, value: Any) -> None:
    if not np.all(value > 0):
        raise InputError(
            f"{shown(expression)} holds {np.min(value):g}, and a geometric program takes only positive numbers; "
            "leave that term out, or give it a small positive value"
        )


def check_geometric_program(problem: cp.Problem) -> None:
    """Refuses one that is not DGP, at the smallest part whose log-log curvature CVXPY cannot tell."""
    for leaf in compat.leaves_of(problem):
        if compat.is_complex(leaf):
            raise InputError(f"{shown(leaf)} is complex, and gp=True takes only positive numbers")
    with place(OBJECTIVE_PLACE):
        _require_dgp(problem.objective.expr, problem)
        if not problem.objective.is_dgp():
            needs = "convex, as a posynomial is" if problem.objective.NAME == "minimize" else "concave"
            raise InputError(
                f"it is not DGP: {shown(problem.objective.expr)} must be log-log {needs}; a monomial may be "
                "minimised or maximised, and a posynomial only minimised"
            )
    for index, constraint in enumerate(problem.constraints):
        with place(constraint_place(index)):
            _require_dgp_constraint(constraint, problem)


def _require_dgp_constraint(constraint: Any, problem: cp.Problem) -> None:
    kind = kind_of(constraint)
    if kind == "finiteset":
        raise InputError(f"FiniteSet makes a choice discrete, {_NO_DISCRETE}")
    if kind not in ("equality", "inequality"):
        raise InputError(f"{type(constraint).__name__} is not DGP; state it with <=, >= or ==")
    for side in constraint.args:
        _require_dgp(side, problem)
    if not constraint.is_dgp():
        rule = "monomial == monomial" if kind == "equality" else "posynomial <= monomial"
        raise InputError(f"{shown(constraint)} is not DGP; bring it to the form {rule}")


def _require_dgp(expression: Any, problem: cp.Problem) -> None:
    if expression.is_dgp():
        return
    for argument in expression.args:
        if isinstance(argument, cp.Expression):
            _require_dgp(argument, problem)
    if problem.is_dcp():
        remedy = "the problem is DCP, so leave gp=True out"
    elif isinstance(expression, cp.Variable | cp.Parameter):
        remedy = f"declare {quoted(expression.name())} with pos=True"
    elif expression.is_constant():
        remedy = (
            "every number must be positive, so leave zeros out and move what is negative to the other side"
        )
    elif kind_of(expression) == "negexpression":
        remedy = "move what is subtracted to the other side, or write cp.diff_pos or cp.one_minus_pos"
    else:
        remedy = "use sums, products, maxima and positive powers of posynomials, and divide by monomials only"
    raise InputError(f"{shown(expression)} is not DGP, as gp=True needs; {remedy}")
