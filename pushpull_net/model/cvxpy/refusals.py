"""Why a CVXPY problem cannot be taken: the subexpression, the cause and a remedy."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.compat import kind_of
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.errors import InputError

OBJECTIVE_PLACE = "the objective"
NO_SEMIDEFINITE = (
    "needs a semidefinite cone, and only second-order cones are supported; {remedy}, or solve the problem "
    "centrally with problem.solve()"
)
_INSTEAD_OF_SEMIDEFINITE = {
    "sigma_max": 'bound it by cp.norm(X, "fro")',
    "normnuc": "bound it by cp.sum(cp.norm(X, 2, axis=0))",
    "lambda_max": 'bound it by cp.norm(X, "fro")',
    "log_det": "take the matrix diagonal and write cp.sum(cp.log(d))",
    "tr_inv": "take the matrix diagonal and write cp.sum(cp.inv_pos(d))",
    "von_neumann_entr": "take the matrix diagonal and write cp.sum(cp.entr(d))",
    "lambda_sum_largest": "take the matrix diagonal and write cp.sum_largest(d, k)",
    "matrixfrac": "write cp.quad_form(x, Q) for a known inverse Q, or a sum of cp.quad_over_lin for a diagonal",
}
_DOMINANCE = (
    "ask for diagonal dominance, which implies it: with X = cp.Variable((n, n), symmetric=True), "
    "cp.sum(cp.abs(X), axis=1) <= 2 * cp.diag(X)"
)
_REFUSED_CONSTRAINTS = {
    "relentrconequad": "is not supported; write cp.rel_entr(x, y) <= z, which it approximates",
    "oprelentrconequad": NO_SEMIDEFINITE.format(remedy="take the matrices diagonal and write cp.rel_entr"),
}


def shown(item: Any) -> str:
    return quoted(" ".join(str(item).split()), 200)


def semidefinite(item: Any) -> InputError:
    remedy = _INSTEAD_OF_SEMIDEFINITE.get(kind_of(item), _DOMINANCE)
    return InputError(f"{shown(item)} {NO_SEMIDEFINITE.format(remedy=remedy)}")


def needs_semidefinite(atom: Any) -> bool:
    """matrix_frac does only if its matrix varies."""
    if kind_of(atom) == "matrixfrac":
        return not atom.args[1].is_constant()
    return kind_of(atom) in _INSTEAD_OF_SEMIDEFINITE


def attributes_place(variable: cp.Variable) -> str:
    return f"the attributes of {quoted(variable.name())}"


def constraint_place(index: int) -> str:
    return f"constraints[{index}]"


def check_problem(problem: cp.Problem) -> None:
    """All but its curvature."""
    for index, constraint in enumerate(problem.constraints):
        with place(constraint_place(index)):
            require_supported(constraint)
    check_leaves(problem)


def check_dcp(problem: cp.Problem, if_geometric: str) -> None:
    """`if_geometric` is the remedy for a geometric program."""
    if not problem.is_dcp() and not compat.holds_complex(problem) and problem.is_dgp():
        culprit = next(item for item in (problem.objective, *problem.constraints) if not item.is_dcp())
        raise InputError(f"{shown(culprit)} is not DCP. This is a geometric program, {if_geometric}")
    with place(OBJECTIVE_PLACE):
        objective = problem.objective
        require_dcp(objective.expr)
        if not objective.is_dcp():
            is_minimised = isinstance(objective, cp.Minimize)
            has, needs = ("concave", "convex") if is_minimised else ("convex", "concave")
            raise InputError(
                f"it is not DCP: {shown(objective.expr)} is {has}, and {type(objective).__name__} needs a {needs} "
                f"expression; check its sign, or write cp.{'Maximize' if is_minimised else 'Minimize'}"
            )
    for index, constraint in enumerate(problem.constraints):
        if not constraint.is_dcp():
            with place(constraint_place(index)):
                _refuse_constraint(constraint)


def check_leaves(item: Any) -> None:
    """The Variables, constants and Parameters of a problem or an expression."""
    for variable in item.variables():
        _check_variable(variable)
    require_distinct_ids(item.variables())
    for constant in item.constants():
        if np.isnan(constant.value.tocoo().data if sp.issparse(constant.value) else constant.value).any():
            raise InputError(
                f"the constant {shown(constant)} holds NaN; give a number, or leave that entry out"
            )
    for parameter in item.parameters():
        parameter_value(parameter)


def require_distinct_ids(variables: Iterable[cp.Variable]) -> None:
    first_with_id: dict[int, cp.Variable] = {}
    for variable in variables:
        require_alike(first_with_id.setdefault(variable.id, variable), variable)


def require_supported(constraint: Any) -> None:
    """It names the class alone, since CVXPY cannot print some of these, or list their constants."""
    if kind_of(constraint) == "finiteset":
        _check_members(constraint.args[1])
    if cause := _REFUSED_CONSTRAINTS.get(kind_of(constraint)):
        raise InputError(f"{type(constraint).__name__} {cause}")


def _check_members(members: Any) -> None:
    if members.variables():
        raise InputError(f"the set of a FiniteSet must be constant, and {shown(members)} is not")
    if not members.size:
        raise InputError("the set of a FiniteSet is empty; give it a member")
    if not members.parameters() and not np.isfinite(members.value).all():
        raise InputError(f"the set {shown(members)} of a FiniteSet is not finite; leave that member out")


def require_alike(first: Any, second: Any) -> None:
    """Two Variables or Parameters with one id are one in CVXPY, which is right only if one is a copy of the other."""

    def traits(leaf: Any) -> Any:
        return type(leaf), leaf.shape, leaf.name(), leaf.sign

    if first is not second and traits(first) != traits(second):
        raise InputError(
            f"{shown(first)} and {shown(second)} differ, but have one id, as when they were pickled in different "
            "processes; build the whole problem in one process"
        )


def parameter_value(parameter: Any) -> Any:
    is_sparse = hasattr(type(parameter), "value_sparse") and compat.sparsity_of(parameter) is not None
    value = parameter.value_sparse if is_sparse else parameter.value
    if value is None:
        raise InputError(f"the Parameter {quoted(parameter.name())} has no value; set its .value first")
    value = value.toarray() if hasattr(value, "toarray") else value
    return np.asarray(value, complex if parameter.is_complex() else float).reshape(parameter.shape)


def _check_variable(variable: cp.Variable) -> None:
    try:
        compat.discrete_entries(variable)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"CVXPY cannot read which entries of {shown(variable)} are integer or boolean: {quoted(error, 200)}; "
            "give those entries a Variable of their own"
        ) from None
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        raise semidefinite(variable)


def _refuse_constraint(constraint: Any) -> None:
    for side in constraint.args:
        require_dcp(side)
    match kind_of(constraint):
        case "equality" | "zero":
            rule = "both sides of == must be affine; relax it to convex <= concave if it binds at the optimum"
        case "inequality":
            sides = " <= ".join(side.curvature.lower() for side in constraint.args)
            rule = f"it is {sides}, and must be convex <= concave; check its direction, or linearise the curved side"
        case _:
            rule = "its arguments must be affine; give each curved one a Variable, bounded by an inequality"
    raise InputError(f"{shown(constraint)} is not DCP: {rule}")


def require_dcp(expression: Any) -> None:
    """Points at the smallest part whose curvature CVXPY cannot tell."""
    if expression.is_dcp():
        return
    for argument in expression.args:
        if isinstance(argument, cp.Expression):
            require_dcp(argument)
    if kind_of(expression) == "addexpression":
        convex, concave = (
            next(term for term in expression.args if term.curvature == wanted)
            for wanted in ("CONVEX", "CONCAVE")
        )
        raise InputError(
            f"it is not DCP: it adds {shown(convex)}, which is convex, and {shown(concave)}, which is concave; "
            "check their signs, or linearise one of them"
        )
    raise InputError(f"{shown(expression)} is not DCP; {_remedy(expression)}")


def _remedy(expression: Any) -> str:
    varying = [argument for argument in expression.args if not argument.is_constant()]
    match kind_of(expression):
        case "multiply" | "mulexpression" if len(varying) == 2:
            return (
                "write cp.square(x) for x * x, cp.sum_squares(x) for x @ x, cp.quad_form(x, P) for x @ P @ x, "
                "-cp.entr(x) for x * log(x), and cp.geo_mean for the root of a product"
            )
        case "divexpression" if not expression.args[1].is_constant():
            return "write cp.inv_pos(y) for 1 / y, and cp.quad_over_lin(x, y) for x**2 / y"
        case "multiply" | "mulexpression" | "divexpression":
            return "the weight of a curved term needs one known sign, as in cp.Parameter(nonneg=True)"
        case "quadform":
            return "its matrix must be semidefinite; wrap one that is so up to rounding in cp.psd_wrap"
        case "prod":
            return "write cp.geo_mean(x), or cp.sum(cp.log(x)), which rise with the product"
        case "power" if isinstance(expression.p, cp.Parameter):
            return "its exponent must be a number"
        case "power" if expression.p.value == 0.5:
            return (
                "write cp.norm(x) for sqrt(sum_squares(x)), and cp.norm(cp.hstack([x, 1])) for sqrt(x**2 + 1)"
            )
        case "log":
            return "write cp.logistic(x) for log(1 + exp(x)), and cp.log_sum_exp(x) for log(sum(exp(x)))"
    if all(argument.is_affine() for argument in expression.args):
        return "the function is neither convex nor concave, so put a convex model in its place"
    return (
        "a function takes a curved argument only where it is monotone the right way; give the argument a "
        "Variable t of its own, with convex <= t or t <= concave"
    )
