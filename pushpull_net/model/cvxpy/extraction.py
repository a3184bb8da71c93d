"""A whole CVXPY problem as forms: one for the objective, and rows that must be <= 0 or == 0."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from pushpull_net.model.compiler.functions.affine import LONGEST_WRITTEN_CUMSUM
from pushpull_net.model.compiler.parser import NAME
from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms import cones
from pushpull_net.model.cvxpy.atoms.affine import along, apply_affine, constant_value, rearranges
from pushpull_net.model.cvxpy.atoms.nonlinear import Nonlinear
from pushpull_net.model.cvxpy.claims import may_be_term
from pushpull_net.model.cvxpy.compat import AffAtom, Atom, kind_of
from pushpull_net.model.cvxpy.forms import Form, Integers, add, flat_indices, groups, subtract
from pushpull_net.model.cvxpy.integers import SetEntries, choosers, require_owned
from pushpull_net.model.cvxpy.parameters import ParameterValues
from pushpull_net.model.cvxpy.refusals import (
    OBJECTIVE_PLACE,
    attributes_place,
    parameter_value,
    require_supported,
    semidefinite,
    shown,
)
from pushpull_net.model.cvxpy.restated.formulation import Formulation, PlacedConstraint
from pushpull_net.model.cvxpy.symbols import (
    SHARED,
    AtomSource,
    ParameterSource,
    Symbols,
    VariableSource,
    sign_of,
)
from pushpull_net.model.cvxpy.variables import bound_constraints, box_of, integer_entries, symmetry
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# By class: the sense, and the sign that turns `constraint.expr` into the left of "... <= 0" or "... == 0".
RELATIONS = {"inequality": ("<=", 1), "nonpos": ("<=", 1), "nonneg": ("<=", -1), "equality": ("==", 1)}
RELATIONS["zero"] = RELATIONS["equality"]


class Tie(NamedTuple):
    """Rows that define helper variables. Row k is slope[k] * (helpers[k] - what that stands for)."""

    helpers: Integers
    slope: Array | float = 1.0
    steps: NDArray[np.bool_] | None = None  # of a long cumsum: by line, the entries that have a helper


@dataclass(eq=False)
class Relation:
    """`form <= 0` or `form == 0`. Its multipliers are the values of `dual`, one of CVXPY's dual variables."""

    name: str
    form: Form
    sense: str
    holder: int | None
    dual: Any = None
    place: str = ""  # for messages
    expression: Any = None  # in CVXPY. The form is `sign` times this
    sign: int = 1
    tie: Tie | None = None


class ReducedAtom(NamedTuple):
    """An atom that CVXPY has reduced to cones, once for each agent whose terms hold it."""

    stand_in: Any  # affine in the helper variables of the first reduction
    helpers: list[Integers]  # of each reduction, in the same order


class Extraction:
    def __init__(self, formulation: Formulation, taken: Iterable[str] = ()) -> None:
        """No Variable or Parameter gets a name that is `taken`."""
        self.formulation = formulation
        self.claims = formulation.claims
        self.symbols = Symbols(len(self.claims.agents))
        self.parameters = ParameterValues()
        self.relations: list[Relation] = []
        self.stated: list[tuple[str, Any]] = []  # the user's constraints, each with its place
        self.restricted: list[tuple[AtomSource, int | None]] = []  # atoms with a domain, and who listed each
        self.reduced: dict[int, ReducedAtom] = {}  # by the atom's identity
        self.leaves: dict[int, Form] = {}  # of Variables and Parameters by id, those of reductions included
        self.memberships: list[SetEntries] = []
        self.names = set(taken)
        self._known: dict[tuple[int, int | None], tuple[Form, Any]] = {}
        self._holder: int | None = None  # the agent that listed what is being read
        self._name = "objective"
        self._place = OBJECTIVE_PLACE
        for parameter in formulation.problem.parameters():
            if parameter.is_complex():
                self.parameters.add(parameter)
            else:
                self._parameter(parameter)
        for variable in formulation.variables:
            self._users_variable(variable)
        self._find_choosers()
        for variable in formulation.variables:
            self._restrict(variable)
        self._name = "objective"
        self._place = OBJECTIVE_PLACE
        with place(OBJECTIVE_PLACE):
            self.objective = self._term(formulation.objective, is_in_objective=True)
        for placed in formulation.constraints:
            with self._reading(placed):
                self._state(placed.constraint, has_dual=True)

    @contextmanager
    def _reading(self, placed: PlacedConstraint) -> Iterator[None]:
        self._name = placed.name
        self._place = placed.place
        self._holder = placed.holder
        with place(placed.place):
            yield
        self._holder = None

    def _find_choosers(self) -> None:
        """Who has integers must be known before any function is given to an agent."""
        for placed in self.formulation.constraints:
            constraint = placed.constraint
            if kind_of(constraint) == "finiteset" and constraint.args[0].size:
                with self._reading(placed):
                    form = self._form(constraint.args[0])
                    self.symbols.has_integers[self._choosers(constraint, form)] = True

    def _choosers(self, finite_set: Any, form: Form) -> Integers:
        return choosers(self.symbols, finite_set, form, self._holder)

    def _usable(self, name: str) -> str:
        name = re.sub(r"[\W²³⁴]+", "_", name.rstrip("])}"))
        return unused(name if NAME.fullmatch(name) else f"v{name}", self.names)

    def _parameter(self, parameter: cp.Parameter, inputs: Sequence[Form] = ()) -> Form:
        self.parameters.add(parameter)
        if parameter.id not in self.leaves:
            source = ParameterSource(self._usable(parameter.name()), parameter, inputs)
            symbols = self.symbols.add(source, parameter.shape, SHARED, sign_of(parameter))
            self.leaves[parameter.id] = Form.of_symbols(symbols, are_factors=True)
        return self.leaves[parameter.id]

    def _users_variable(self, variable: cp.Variable) -> None:
        owners = self.claims.owners[variable.id]
        require_owned(variable, owners)
        is_helper = variable.id in self.claims.helpers
        self._variable(variable, owners, None if is_helper else self._usable(variable.name()))

    def _variable(self, variable: cp.Variable, owners: Any, name: str | None) -> None:
        """One with no name is a helper variable."""
        leaf = variable if name else None
        source = VariableSource(name or "helper", *box_of(variable), leaf, integer_entries(variable))
        self._add_variable(variable, source, owners)

    def _add_variable(self, variable: cp.Variable, source: VariableSource, owners: Any) -> None:
        sign = np.where(source.lower >= 0, 1, np.where(source.upper <= 0, -1, 0))
        symbols = self.symbols.add(source, source.lower.shape, owners, sign)
        self.leaves[variable.id] = Form.of_symbols(symbols).reshaped(variable.shape)
        if np.any(source.is_integer):
            integers = symbols[np.broadcast_to(source.is_integer, symbols.shape)]
            self.symbols.has_integers[self.symbols.owner[integers]] = True

    def _restrict(self, variable: cp.Variable) -> None:
        """The attributes that no box states."""
        self._name = f"{variable.name()}_attributes"
        self._place = attributes_place(variable)
        ties = symmetry(variable) if variable.attributes["symmetric"] else []
        for constraint in bound_constraints(variable) + ties:
            self._state(constraint)
        self._tie_to_integers(variable)

    def _tie_to_integers(self, variable: cp.Variable) -> None:
        """A scenario's variable is integer as a whole, so the integer entries of a mixed one equal a helper that is."""
        is_integer = integer_entries(variable).ravel()
        owners = self.claims.owners[variable.id]
        entries = np.flatnonzero(is_integer & np.isin(owners, owners[~is_integer]))
        if len(entries):
            lower, upper = (bound.ravel()[entries] for bound in box_of(variable))
            copy = cp.Variable(len(entries))
            self._add_variable(copy, VariableSource("helper", lower, upper, is_integer=True), owners[entries])
            self._state(copy == cp.vec(variable, order="C")[entries])

    def _state(self, constraint: Any, has_dual: bool = False) -> None:
        require_supported(constraint)
        self.stated.append((self._place, constraint))
        self._constraint(constraint, has_dual)

    def _constraint(self, constraint: Any, has_dual: bool = False) -> None:
        kind = kind_of(constraint)
        duals = constraint.dual_variables if has_dual else [None]
        if kind in RELATIONS:
            sense, sign = RELATIONS[kind]
            expression = self._switched(constraint) if kind == "inequality" else constraint.expr
            return self._relate(
                self._term(expression), sense, dual=duals[0], expression=expression, sign=sign
            )
        if kind == "psd":
            raise semidefinite(constraint)
        if kind == "finiteset":
            return self._finite_set(constraint)
        self.parameters.freeze(constraint)
        arguments = constraint.args
        if has_dual:
            # A cone's multipliers are those of the equalities that tie its arguments to helper variables.
            forms = [self._term(argument) for argument in arguments]
            arguments = [cp.Variable(argument.shape) for argument in arguments]
            for copy, argument, form, dual in zip(arguments, constraint.args, forms, duals, strict=False):
                self._variable(copy, cones.owners(constraint, self.symbols, forms, copy, self._holder), None)
                self._relate(
                    subtract(self.leaves[copy.id], form), "==", dual=dual, expression=copy - argument
                )
        with self._stating(constraint):
            for inequality in cones.inequalities(constraint, arguments):
                self._constraint(inequality)
        return None

    def _finite_set(self, constraint: Any) -> None:
        """x_i = Σ_k member_k z_ik, with booleans z and Σ_k z_ik = 1. `ineq_form` only spells the same set otherwise."""
        x, members = constraint.args
        if not x.size:
            return
        form = self._form(x)
        owners = self._choosers(constraint, form)
        z = cp.Variable((x.size, members.size), boolean=True)
        self._variable(z, np.repeat(owners, members.size), None)
        self._constraint(cp.vec(x, order="C") == z @ members)
        self._constraint(cp.sum(z, axis=1) == 1)
        self.memberships.append(SetEntries.of(form, members))

    @contextmanager
    def _stating(self, item: Any) -> Iterator[None]:
        """The atoms that are made meanwhile state this item, and a message about one of them names it."""
        before = len(self.symbols.sources)
        yield
        for source in self.symbols.sources[before:]:
            if isinstance(source, AtomSource):
                source.place = self._place
                source.item = item

    def _switched(self, inequality: Any) -> Any:
        """Its left side minus its right. Data is finite, so an infinite Parameter switches its row off instead."""
        left, right = inequality.args
        for limit, side, no_limit in (right, left, np.inf), (left, right, -np.inf):
            if self.parameters.has_infinite and limit.is_constant() and _holds_infinite_parameter(limit):
                is_on, finite = self.parameters.switch(limit, no_limit, inequality.shape)
                self._parameter(
                    finite, [self._form(limit).broadcast(finite.shape).reshaped((finite.size, 1))]
                )
                side = cp.multiply(is_on, side)
                return side - finite if limit is right else finite - side
        return inequality.expr

    def _relate(self, form: Form, sense: str, sign: int = 1, **fields: Any) -> None:
        form = form if sign > 0 else form.scaled(-1)
        self.relations.append(
            Relation(self._name, form, sense, self._holder, place=self._place, sign=sign, **fields)
        )

    def _term(self, expression: Any, is_in_objective: bool = False) -> Form:
        """As `_form`, but what an agent has listed stays together, as an atom of that agent's."""
        if not self.claims.has_terms or (not is_in_objective and expression.is_constant()):
            return self._form(expression)
        outer = self._holder
        holder = self.claims.holder(expression, is_in_objective)
        if holder is not None and holder != outer:
            self._holder = holder
            form = self._listed(self._form(expression), holder)
            self._holder = outer
            return form
        if holder is not None or expression.is_constant() or not isinstance(expression, Atom):
            return self._form(expression)
        if not isinstance(expression, AffAtom):
            is_in_objective = False  # The objective's terms are what it reaches through affine atoms.
        forms = [
            self._term(each, is_in_objective) if may_be_term(each, expression) else self._form(each)
            for each in expression.args
        ]
        form = self._apply(expression, forms)
        if (holders := self.claims.holders_by_entry(expression)) is None:
            return form
        parts = [
            (form.take(entries) if agent == SHARED else self._listed(form.take(entries), agent), entries)
            for agent, entries in groups(holders)
        ]
        return add([part.summed(entries, form.shape) for part, entries in parts], form.shape)

    def _listed(self, form: Form, agent: int) -> Form:
        source = AtomSource("({0})", [form.reshaped((form.size, 1))], is_listed=True)
        signs = self.symbols.signs_of(form)
        curvatures = self.symbols.curvatures_of(form)
        return self.symbols.atom(source, signs, curvatures, agent).reshaped(form.shape)

    def _form(self, expression: Any) -> Form:
        if isinstance(expression, cp.Variable):
            return self.leaves[expression.id]
        if isinstance(expression, cp.Parameter):
            return self._parameter(expression)
        key = id(expression), self._holder
        if key not in self._known:
            self._known[key] = self._read(expression), expression  # kept, so that its id stays its own
        return self._known[key][0]

    def _read(self, expression: Any) -> Form:
        kind = kind_of(expression)
        if not expression.size:
            return Form.of_numbers([], expression.shape)
        if kind == "indicator":
            for constraint in expression.args:
                self._state(constraint)
            return Form.of_numbers(0, ())
        if (
            kind in ("real", "imag")
            and isinstance(whole := expression.args[0], cp.Parameter)
            and whole.is_complex()
        ):
            part = self.parameters.part_of(whole, kind)
            self.claims.inherit(part, whole)
            return self._parameter(part)
        if kind == "partialproblem":
            raise InputError(
                "partial_optimize is not supported; put its objective in its place, and add its constraints to "
                "the problem's"
            )
        if expression.is_constant() and not expression.variables() and not compat.parameters_in(expression):
            form = Form.of_numbers(constant_value(expression), expression.shape)
            if np.isnan(form.weight).any():
                raise InputError(f"{shown(expression)} has no value; keep its constants inside its domain")
            return form
        if not isinstance(expression, Atom):
            raise InputError(f"{shown(expression)} is not supported; write its objective and constraints out")
        return self._apply(expression, [self._form(argument) for argument in expression.args])

    def _apply(self, atom: Any, forms: list[Form]) -> Form:
        if not all(form.size for form in forms) and not rearranges(atom):
            return _of_no_entries(atom)
        if kind_of(atom) == "cumsum" and atom.is_affine():
            form: Form | None = self._cumsum(forms[0], atom.axis).reshaped(atom.shape)
        elif isinstance(atom, AffAtom):
            form = apply_affine(self.symbols, atom, forms)
        else:
            options = [self._form(option) for option in compat.options_of(atom)]
            before = len(self.symbols.sources)
            with self._stating(atom):
                form = Nonlinear(self.symbols, atom).apply(forms, options)
            added = self.symbols.sources[before:]
            self.restricted += [(s, self._holder) for s in added if isinstance(s, AtomSource) and s.domain]
        if form is not None:
            return form
        if atom.is_constant() and not atom.variables():
            return self._parameter(self.parameters.value_of(atom), [f.reshaped((1, f.size)) for f in forms])
        with self._stating(atom):
            return self._canonical(atom, forms)

    def _cumsum(self, x: Form, axis: int | None) -> Form:
        """A long one is s_k = s_(k-1) + x_k, with helper variables s for each agent's own part of x."""
        lines = along(flat_indices(x.shape), axis)
        owners = self.symbols.owner[x.column]
        if lines.shape[1] <= LONGEST_WRITTEN_CUMSUM or x.is_constant:
            return x.running_sums(lines)
        if self._holder is None:
            first = owners[owners != SHARED].min() if owners.max() != SHARED else self.symbols.default_owner
            owners = np.where(owners == SHARED, first, owners)
        else:
            owners = np.full_like(owners, self._holder)
        is_varying = ~x.holds_number
        sums = [x.keeping(x.holds_number).running_sums(lines)]
        x = x.keeping(is_varying)
        for owner, terms in groups(owners[is_varying]):
            part = x.keeping(terms)
            steps = np.isin(lines, part.row)
            # For each entry, the helper of the latest step on its line so far, or -1.
            latest = np.where(steps.cumsum(axis=1), steps.cumsum().reshape(lines.shape) - 1, -1)
            before = np.pad(latest, ((0, 0), (1, 0)), constant_values=-1)[:, :-1]
            sign = self.symbols.signs_of(replace(part, shape=(), row=0 * part.row))
            s = self.symbols.helper((int(steps.sum()),), owner, sign)
            sum_so_far = add([s.take(before[steps]), part.take(lines[steps])], s.shape)
            self._relate(subtract(s, sum_so_far), "==", tie=Tie(s.column, steps=steps))
            sums.append(s.take(latest.ravel()[np.argsort(lines, None)]))
        return add(sums, x.shape)

    def _canonical(self, atom: Any, forms: list[Form]) -> Form:
        """An atom that the language lacks, by the cones and helper variables that CVXPY reduces it to."""
        if not compat.has_reduction(atom):
            raise InputError(f"{shown(atom)} is not supported; restate it")
        self.parameters.freeze(atom)
        arguments = list(atom.args)
        constraints = []
        for k, argument in enumerate(atom.args):
            if not argument.is_affine():
                arguments[k] = bound = cp.Variable(argument.shape)
                constraints.append(argument <= bound if argument.is_convex() else bound <= argument)
        try:
            value, more = compat.reduction(atom, arguments)
        except (ValueError, NotImplementedError, cp.SolverError) as error:
            raise InputError(f"CVXPY cannot reduce {shown(atom)}: {quoted(error, 200)}; restate it") from None
        if any(kind_of(constraint) == "psd" for constraint in more):
            raise semidefinite(atom)
        helpers = []
        for variable in (v for item in (value, *constraints, *more) for v in item.variables()):
            if variable.attributes["PSD"]:
                raise semidefinite(atom)
            if variable.id not in self.leaves:
                self._variable(
                    variable, cones.nearest_owners(self.symbols, forms, variable, self._holder), None
                )
                helpers += self.leaves[variable.id].column.tolist()
        for constraint in (*constraints, *more):
            self._constraint(constraint)
        self.reduced.setdefault(id(atom), ReducedAtom(value, [])).helpers.append(np.array(helpers, np.int64))
        return self._form(value).broadcast(atom.shape)


def unused(name: str, taken: set[str]) -> str:
    """The name, with a number if it is taken. It is taken from now on."""
    free = name
    number = 1
    while free in taken:
        number += 1
        free = f"{name}_{number}"
    taken.add(free)
    return free


def _holds_infinite_parameter(expression: Any) -> bool:
    return any(np.isinf(parameter_value(parameter)).any() for parameter in compat.parameters_in(expression))


def _of_no_entries(atom: Any) -> Form:
    """A sum, a norm or a product over no entries is 0."""
    if isinstance(atom, AffAtom) or kind_of(atom) in (
        "norm1",
        "norm_inf",
        "pnorm",
        "quad_over_lin",
        "quadform",
    ):
        return Form.of_numbers(np.zeros(atom.shape), atom.shape)
    raise InputError(f"{shown(atom)} has no value, since its argument has no entries; leave it out")
