"""An agent's cost, coupled terms and constraints as rows, checked for size and convexity. No code is imported."""

from collections import ChainMap
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pushpull_net.model.compiler.forms import algebra
from pushpull_net.model.compiler.forms.columns import CURVATURE_NAMES, Columns
from pushpull_net.model.compiler.forms.mixed_integer import NO_MASKS, REMEDY, RULE, require_mixed_integer_form
from pushpull_net.model.compiler.forms.reduction import Labelled, Reduction, reduce_columns
from pushpull_net.model.compiler.layout import Coupling
from pushpull_net.model.compiler.lowering import Lowering
from pushpull_net.model.compiler.parser import parse_expression, parse_relation
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.placement import Placement, Variables, placement_of
from pushpull_net.model.oracle.kernels import Square
from pushpull_net.model.oracle.linear import Indices, Linear, stack
from pushpull_net.model.oracle.problem import LocalConstraint
from pushpull_net.model.oracle.rounding import CONSTANT_ROW_TOLERANCE
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.arrays import Data
from pushpull_net.model.validation.locations import key_place, place, quoted, shape_in_words
from topology_server.common.blocks import Array, Block
from topology_server.common.errors import InputError

_CURVATURES = {"<=": 1, ">=": -1, "==": 0}


@dataclass
class LocalRows:
    """Those of `subject_to`, and then those that helper variables and domains need."""

    is_inequality: list[bool] = field(default_factory=list)
    is_domain: list[bool] = field(default_factory=list)
    rhs: list[float] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    constraints: list[LocalConstraint] = field(default_factory=list)

    def add_stated(self, label: str, form: Linear, is_inequality: bool, rhs: Array | float) -> None:
        limits.require_within(len(self.labels) + form.size, limits.ROWS, "constraint rows")
        size: Any = form.size if len(form.shape) == 1 else form.shape or None
        self.constraints.append(LocalConstraint(Block(label, size), len(self.labels)))
        self.is_inequality += [is_inequality] * form.size
        self.is_domain += [False] * form.size
        self.rhs += np.full(form.shape, rhs).ravel().tolist()
        self.labels += [f"{label}[{row}]" for row in range(form.size)] if form.size > 1 else [label]

    def add_implied(
        self, implied: list[Labelled], is_inequality: bool, is_domain: bool = False
    ) -> list[Linear]:
        """Returns the forms, and empties the list so that a large one is not held twice."""
        forms = [form for _, form in implied]
        for label, form in implied:
            self.is_inequality += [is_inequality] * form.size
            self.is_domain += [is_domain] * form.size
            self.rhs += [0.0] * form.size
            self.labels += [label] * form.size
        implied.clear()
        return forms


@dataclass(frozen=True, eq=False)
class Rows:
    """`form` is (f, h, c), with every inequality as <= 0.

    Its h has only the coupled rows in `used`, and none of their right-hand side.
    """

    form: Linear
    columns: int  # their count
    reduction: Reduction
    common: Placement
    private: Variables
    # The agent uses these shared entries and then these coupled rows, as `common` numbers them.
    used: Indices
    used_data: dict[str, Data]
    local: LocalRows
    warnings: list[str]

    @property
    def positions(self) -> Indices:
        """Those that the agent uses."""
        return self.common.positions[self.used]

    @property
    def nonsmooth(self) -> str:
        return self.reduction.nonsmooth

    def curvature_in_words(self, of_cost: bool) -> str:
        """Of the cost, or of all the other rows that the agent wrote."""
        implied = len(self.local.labels) - sum(block.length for block, _ in self.local.constraints)
        row = self.form.row
        columns = self.form.column[row == 0 if of_cost else (row > 0) & (row < self.form.size - implied)]
        kernels = {terms.kernel for terms in self.reduction.terms if np.isin(terms.columns, columns).any()}
        if any(isinstance(kernel, str) for kernel in kernels):
            return "convex if its own code is"
        if any(np.isin(helpers, columns).any() for helpers in self.reduction.helpers):
            return "convex"
        if kernels:
            return "convex quadratic" if kernels == {Square} and not self.nonsmooth else "convex"
        return "affine" if len(columns) else "constant"


_lowered: WeakKeyDictionary[AgentPart, Rows] = WeakKeyDictionary()


def lower_agent(part: AgentPart) -> Rows:
    """It runs none of the users' code, and does its work once for each part."""
    if part not in _lowered:
        with place(part.place), np.errstate(all="ignore"):
            _lowered[part] = _lower(part, placement_of(part.layout))
    return _lowered[part]


def part_warnings(part: AgentPart) -> list[str]:
    """What is doubtful in a part's data files and in its expressions."""
    return [*part.notes, *lower_agent(part).warnings]


def keep_rows(old: AgentPart, new: AgentPart) -> None:
    """After an update that changed only right-hand sides, or data that it does not name, a part keeps its rows."""
    rows = lower_agent(old)
    common = placement_of(new.layout)
    is_same = all(
        new.data.get(name, new.common_data.get(name)) is value for name, value in rows.used_data.items()
    )
    if is_same and np.array_equal(common.unlimited, rows.common.unlimited):
        _lowered[new] = replace(rows, common=common)


def _lower(part: AgentPart, common: Placement) -> Rows:
    private = Variables(part.private, common.shared.size)
    shared_size = common.shared.size
    lowering = Lowering(common.shared, private, ChainMap(part.data, part.common_data), part.functions)  # type: ignore[arg-type]
    columns = lowering.columns
    local = LocalRows()
    coupled = []
    forms = [_cost(lowering, part)]
    for _, coupling in sorted(part.layout.constraints[name] for name in part.terms):
        span = common.rows[coupling.name]
        term = _term(lowering, coupling, part.terms[coupling.name])
        is_nonzero = (term.counts() > 0) | (term.constant != 0)
        rows = (is_nonzero & common.is_limited[span]).nonzero()[0]
        forms.append(term if len(rows) == term.size else term.take(rows))
        coupled.append(rows + (shared_size + span.start))
    for number, text in enumerate(part.subject_to):
        forms += _constraint(lowering, text, f"subject_to[{number}]", local)
    forms = [stack(forms)]
    reduction = reduce_columns(columns, forms[0].keeping(forms[0].row == 0), forms[0])
    forms += local.add_implied(reduction.equalities, is_inequality=False)
    forms += local.add_implied(reduction.inequalities, is_inequality=True)
    forms += local.add_implied(reduction.domains, is_inequality=True, is_domain=True)
    form = stack(forms)
    if not form.is_finite:
        raise InputError("a constraint's numbers are too large for floating point; choose larger units")
    if part.has_integers:
        _check_integer_part(part)
        require_mixed_integer_form(columns, reduction, form)
    used = np.concatenate([reduction.variables[reduction.variables < shared_size], *coupled])
    warnings = columns.warnings + reduction.warnings
    return Rows(form, columns.count, reduction, common, private, used, lowering.used_data, local, warnings)


def _check_integer_part(part: AgentPart) -> None:
    if part.masked:
        raise InputError(NO_MASKS)
    for variable in part.private:
        if variable.radius and variable.block.length > 1:
            where = key_place("variables", variable.name)
            raise InputError(f"{where}: a ball is not piecewise linear, but {RULE}; {REMEDY}")


def _cost(lowering: Lowering, part: AgentPart) -> Linear:
    key, what, wanted = ("maximize", "objective", -1) if part.maximize else ("minimize", "cost", 1)
    with place(key):
        value = lowering.lower(parse_expression(part.objective), part.objective, key)
        if value.size != 1:
            raise InputError(
                f"the {what} must be a scalar, but {quoted(part.objective)} is {shape_in_words(value.shape)}; "
                "use sum(...)"
            )
        if offender := lowering.columns.offender(value, wanted):
            raise InputError(
                f"the {what} is not {CURVATURE_NAMES[wanted]}: {offender}; change its sign, or use a convex model"
            )
    return value.scaled(-1.0) if part.maximize else value


def _term(lowering: Lowering, coupling: Coupling, text: str) -> Linear:
    block = coupling.block
    key = f"terms.{coupling.name}"
    with place(key):
        term = lowering.lower(parse_expression(text), text, key)
        if term.size != 1 and [n for n in term.shape if n > 1] != [n for n in block.shape if n > 1]:
            raise InputError(
                f"the sizes do not match: {quoted(text)} is {shape_in_words(term.shape)}, but constraint "
                f"{quoted(coupling.name)} is {shape_in_words(block.shape)}; use sum(...), or set the constraint's size"
            )
        _require_convex(lowering.columns, term, coupling.sense)
    if term.size < block.length and not term.is_constant:
        lowering.columns.warnings.append(
            f"{key} is a scalar, so it is added to each of the {block.length} rows"
        )
    form = term.reshaped(-1).broadcast((block.length,))
    return form.scaled(-1.0) if coupling.sense == ">=" else form


def _constraint(lowering: Lowering, text: str, label: str, local: LocalRows) -> list[Linear]:
    forms = []
    with place(label):
        for left_tree, sense, right_tree in parse_relation(text):
            left = lowering.lower(left_tree, text, label)
            right = lowering.lower(right_tree, text, label)
            try:
                form = algebra.subtract(left, right)
                _require_convex(lowering.columns, form, sense)
            except InputError as error:
                raise InputError(f"in {quoted(text)}: {error}") from None
            rhs = right.constant if right.is_constant else 0.0
            form = _with_constant_rows_settled(form, rhs)
            forms.append(form.scaled(-1.0) if sense == ">=" else form)
            local.add_stated(label, form, sense != "==", rhs)
    return forms


def _with_constant_rows_settled(form: Linear, rhs: Array | float) -> Linear:
    """No variable can make up for the rounding in a row that has none, so a method would prove it infeasible."""
    has_no_variable = form.counts().reshape(form.shape) == 0
    if not np.count_nonzero(has_no_variable):
        return form
    is_met = abs(form.constant) <= CONSTANT_ROW_TOLERANCE * (1 + np.abs(rhs))
    return replace(form, constant=np.where(has_no_variable & is_met, 0.0, form.constant))


def _require_convex(columns: Columns, left_minus_right: Linear, sense: str) -> None:
    offender = columns.offender(left_minus_right, _CURVATURES[sense])
    if offender and sense == "==":
        raise InputError(
            f"an equality must be affine, but {offender.text} is nonlinear, so the constraint is not convex; "
            "relax it to an inequality"
        )
    if offender:
        raise InputError(
            f"the constraint is not convex: the left of {sense} must be {CURVATURE_NAMES[_CURVATURES[sense]]}, "
            f"and there {offender}; check its sign and the constraint's sense"
        )
