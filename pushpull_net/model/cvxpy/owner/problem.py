"""What an owner gives, checked against the agreement: a problem, its terms, and which of its Variables are shared."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pushpull_net.model.compiler.layout import Coupling, Layout
from pushpull_net.model.compiler.placement import Variables
from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.refusals import (
    check_dcp,
    check_leaves,
    check_problem,
    require_dcp,
    require_distinct_ids,
    shown,
)
from pushpull_net.model.cvxpy.variables import box_of, integer_entries
from pushpull_net.model.validation.arrays import to_array
from pushpull_net.model.validation.locations import place, quoted, refuse_argument, shape_in_words
from topology_server.common.blocks import Array, Block
from topology_server.common.errors import InputError, list_briefly, suggestion

_IF_GEOMETRIC = (
    "which an owner's part cannot be, since the owners' costs and terms are added up; write it in u = log(x), where a "
    "monomial is cp.exp of an affine expression, and a posynomial is a sum of those"
)


class OwnTerm(NamedTuple):
    coupling: Coupling
    expression: Any  # It has an entry for each row, in row-major order.
    place: str


class AgreedVariable(NamedTuple):
    """A shared variable. Its box is the agreement's, in the agreement's shape."""

    name: str
    lower: Array
    upper: Array


class OwnProblem:
    """It reads as a `cp.Problem` whose Variables and Parameters include those of the terms and the shared ones."""

    def __init__(self, problem: cp.Problem, terms: Any, shared: Any, layout: Layout) -> None:
        with place("part"):
            check_problem(problem)
            check_dcp(problem, _IF_GEOMETRIC)
        terms = _table(
            "terms", terms, 'a dict from each coupled constraint to a summand, as in {"demand": p}'
        )
        shared = _table("shared", shared, 'a dict from each shared variable to a Variable, as in {"w": w}')
        self.objective = problem.objective
        self.constraints = problem.constraints
        self.terms: list[OwnTerm] = []
        self.shared: dict[int, AgreedVariable] = {}  # by the id of the Variable that stands for each
        self.ties: list[tuple[str, Any]] = []  # constraints that tie a private copy to a shared variable
        self.warnings: list[str] = []
        self._constants: list[Any] = []
        # These two are by identity, since a pickled copy has its original's id.
        self._variables: dict[int, Any] = {}
        self._parameters: dict[int, Any] = {}

        self._take_leaves(problem)
        for name, given in terms.items():
            self._add_term(name, given, layout)
        _check_shared(shared, layout)
        for variable in shared.values():
            self._take_leaves(variable)
        require_distinct_ids(self.variables())
        compat.reserve_ids([*self.variables(), *self.parameters()])
        self._warn_of_namesakes(layout.variables.keys() - shared.keys(), shared.values())
        for name, variable in shared.items():
            self._share(name, variable, layout)

    def variables(self) -> list[Any]:
        return list(self._variables.values())

    def parameters(self) -> list[Any]:
        return list(self._parameters.values())

    def constants(self) -> list[Any]:
        return self._constants

    def _warn_of_namesakes(self, unclaimed: Collection[str], shared: Iterable[cp.Variable]) -> None:
        """A Variable that has a shared variable's name was most likely meant to be that one."""
        shared_ids = {variable.id for variable in shared}
        for variable in self.variables():
            name = variable.name()
            if name in unclaimed and variable.id not in shared_ids:
                self.warnings.append(
                    f"the Variable {quoted(name)} is private, although the agreement shares one of that name; "
                    f"if it is that one, give shared={{{quoted(name)}: ...}}"
                )

    def _take_leaves(self, item: Any) -> None:
        self._variables |= {id(variable): variable for variable in item.variables()}
        self._parameters |= {id(parameter): parameter for parameter in item.parameters()}
        self._constants += item.constants()

    def _add_term(self, name: str, given: Any, layout: Layout) -> None:
        where = _entry_place("terms", name)
        with place(where):
            _require_agreed(name, layout.constraints, "coupled constraint")
            _, coupling = layout.constraints[name]
            block = coupling.block
            term = _expression(given)
            check_leaves(term)
            if term.size != 1:
                _require_shape(term, block, "constraint")
            _require_curvature(term, coupling)
        self._take_leaves(term)
        if term.size < block.length and not term.is_constant():
            self.warnings.append(f"{where} is a scalar, so it is added to each of the {block.length} rows")
        self.terms.append(OwnTerm(coupling, _for_each_row(term, coupling), where))

    def _share(self, name: str, variable: cp.Variable, layout: Layout) -> None:
        """Integer entries and further bounds are the owner's alone, so a Variable that has some is a private copy.

        Mere constraints would not do, since the problem's convexity may rest on the Variable's sign.
        """
        _, declared = layout.variables[name]
        region = Variables([declared]).region
        lower, upper = (np.ravel(bound) for bound in box_of(variable))
        if (lower > region.lower).any() or (upper < region.upper).any() or integer_entries(variable).any():
            copy = variable
            variable = cp.Variable(copy.shape, name=name)
            self._take_leaves(variable)
            self.ties.append((_entry_place("shared", name), copy == variable))
        shape = declared.block.shape
        self.shared[variable.id] = AgreedVariable(
            name, region.lower.reshape(shape), region.upper.reshape(shape)
        )


def _table(argument: str, given: Any, expected: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        refuse_argument(argument, given, expected)
    return given


def _entry_place(argument: str, name: str) -> str:
    return f"{argument}[{quoted(name)}]"


def _require_agreed(name: str, agreed: Collection[str], kind: str) -> None:
    if name not in agreed:
        known = f"; it has {list_briefly(list(agreed))}" if agreed else ""
        raise InputError(
            f"the agreement has no {kind} {quoted(name)}{suggestion(name[:80], agreed) or known}"
        )


def _check_shared(shared: Mapping[str, Any], layout: Layout) -> None:
    names: dict[int, str] = {}
    for name, variable in shared.items():
        with place(_entry_place("shared", name)):
            _require_agreed(name, layout.variables, "shared variable")
            if not isinstance(variable, cp.Variable):
                raise InputError(
                    f"{shown(variable)} is not a CVXPY Variable; give a whole Variable, and tie anything else to "
                    "it with == among the problem's constraints"
                )
            check_leaves(variable)
            if variable.is_complex():
                raise InputError(
                    f"{shown(variable)} is complex, and the agreement's variables are real; share two real "
                    "Variables a and b, and write a + 1j * b"
                )
            _require_shape(variable, layout.variables[name][1].block, "variable")
            first = names.setdefault(variable.id, name)
            if first != name:
                raise InputError(
                    f"{shown(variable)} already stands for {quoted(first)}; give each a Variable of its own"
                )


def _expression(given: Any) -> Any:
    if isinstance(given, cp.Expression):
        return given
    if isinstance(given, compat.Constraint):
        raise InputError(
            f"{shown(given)} is a constraint; give only this owner's summand, since the agreement has the sense "
            "and the right-hand side"
        )
    if isinstance(given, list | tuple) and any(isinstance(each, cp.Expression) for each in given):
        raise InputError("it is a list of expressions; make them one with cp.hstack")
    return cp.Constant(to_array(given))  # CVXPY itself would read a list of lists by columns.


def _require_shape(expression: Any, block: Block, kind: str) -> None:
    """Axes of length 1 do not count, as in a scenario."""
    if [n for n in expression.shape if n != 1] != [n for n in block.shape if n != 1]:
        raise InputError(
            f"the sizes do not match: {shown(expression)} has the shape {expression.shape}, but the agreement's "
            f"{kind} is {shape_in_words(block.shape)}"
        )


def _require_curvature(term: Any, coupling: Coupling) -> None:
    require_dcp(term)
    needed, has_it = {
        "<=": ("convex", term.is_convex()),
        ">=": ("concave", term.is_concave()),
        "==": ("affine", term.is_affine()),
    }[coupling.sense]
    if not has_it:
        raise InputError(
            f"{shown(term)} is {'convex' if term.is_convex() else 'concave'}, but a term on the left of "
            f"{coupling.sense} must be {needed}; check its sign, or give a Variable that a constraint bounds by it"
        )


def _for_each_row(term: Any, coupling: Coupling) -> Any:
    """A scalar is added to every row. A row with no limit takes nothing, since the compiler leaves it out."""
    block = coupling.block
    is_limited = np.broadcast_to(np.isfinite(coupling.rhs), block.length)
    if term.size == block.length and is_limited.all():
        return term
    shape = block.shape if term.size == 1 else term.shape
    return cp.multiply(is_limited.reshape(shape).astype(float), cp.sum(term) if term.size == 1 else term)
