"""The columns of one agent's linear forms, and the rules of disciplined convex programming (DCP) over them.

Every expression is a linear form in the variables and in columns that functions define. So an entry is convex if
each column in it is affine, is convex with a positive weight, or is concave with a negative one. Its sign comes
from the columns' ranges, which for a variable are its bounds.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.forms.definitions import Atom, Definition, Helper, Maximum, Origin
from pushpull_net.model.oracle.kernels import Monotonicity
from pushpull_net.model.oracle.linear import Indices, Linear, Mask, require_room
from pushpull_net.model.oracle.rounding import without_rounding
from pushpull_net.model.oracle.sets import FeasibleSet
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

TOO_LARGE = "a number is too large for floating point; choose larger units"
CURVATURE_NAMES = {1: "convex", 0: "affine", -1: "concave"}

# The table of columns has one row for each of these fields.
_FIELDS = 4
_LOWER, _UPPER, _CURVATURE, _IS_ATOM = range(_FIELDS)
_SPARE_COLUMNS = 16  # The table starts with room for this many defined columns, and then grows by doubling.
_NEGATED = ("min", "minimum", "sum_smallest")  # each is minus a convex helper
_REMEDIES = {
    "log": "; write logistic(x) for log(1 + exp(x)), or log_sum_exp(x) for log(sum(exp(x)))",
    "sqrt": "; write norm(x) for sqrt(sum_squares(x)), or geo_mean([x, y]) for sqrt(x * y)",
}


class Extremes(NamedTuple):
    """Flat bounds on the entries of a form: least <= x <= greatest."""

    least: Array
    greatest: Array


class Offender(NamedTuple):
    """A function in an expression that has the wrong curvature for it."""

    definition: Definition
    weight: float

    @property
    def text(self) -> str:
        return quoted(self.definition.origin.text)

    def __str__(self) -> str:
        found = int(self.definition.curvature * np.sign(self.weight))
        is_own = (self.weight > 0) != (self.definition.origin.function in _NEGATED)
        return f"{self.text} {'is' if is_own else 'has a negative weight, which makes it'} {CURVATURE_NAMES[found]}"


class Columns:
    """The shared variables, the private ones, and then what functions define, in the order of their use."""

    def __init__(self, shared: FeasibleSet, private: FeasibleSet) -> None:
        self.variables = self.count = len(shared.lower) + len(private.lower)
        self.definitions: list[Definition] = []
        self.nonnegative: list[tuple[Origin, Linear]] = []  # domains that no definition carries
        self.left_out: list[Indices] = []  # functions' columns that an index dropped, domains and all
        self.warnings: list[str] = []
        self.origin = Origin("", "", "")  # the call that is being lowered
        self.is_inner = False  # whether that call is in the argument of a nonlinear function
        self._shared = shared
        self._offset = len(shared.lower)
        self._table = np.zeros((_FIELDS, len(private.lower) + _SPARE_COLUMNS))  # It has no shared column.
        self._table[_LOWER, : len(private.lower)] = private.lower
        self._table[_UPPER, : len(private.lower)] = private.upper
        self._coefficients = 0

    def define(
        self, new: Definition, lower: Array | float = -np.inf, upper: Array | float = np.inf
    ) -> Linear:
        """The new columns as a vector, given the range of their values."""
        if not new.argument.is_finite:
            raise InputError(TOO_LARGE)
        if isinstance(new, Helper) and new.argument.is_constant:
            return constant(new.value(new.argument.constant))
        self._coefficients += max(new.argument.size, len(new.argument.row))
        require_room(self._coefficients)
        new.first = self.count
        new.origin = self.origin
        self.definitions.append(new)
        self.count += new.count
        if self.count - self._offset > self._table.shape[1]:
            self._table = np.hstack([self._table, np.zeros((_FIELDS, self.count - self._offset))])
        table = self._table[:, new.first - self._offset : self.count - self._offset]
        table[_LOWER], table[_UPPER] = lower, upper
        table[_CURVATURE] = new.curvature
        table[_IS_ATOM] = isinstance(new, Atom)
        return Linear.columns(new.first, (new.count,))

    def leave_out(self, whole: Linear, picked: Linear) -> None:
        defined = whole.column[whole.column >= self.variables]
        if len(defined):
            self.left_out.append(np.setdiff1d(defined, picked.column))

    def definition_of(self, column: int) -> Definition:
        return self.definitions[bisect_right(self.definitions, column, key=lambda found: found.first) - 1]

    def extremes(self, x: Linear) -> Extremes:
        """By interval arithmetic: least = constant + Σ min(weight * lower, weight * upper), and greatest with max."""
        ends = [x.weight * self._by_column(side, x.column) for side in (_LOWER, _UPPER)]
        return Extremes(_sum_by_entry(x, np.minimum(*ends)), _sum_by_entry(x, np.maximum(*ends)))

    def entries_with(self, x: Linear, curvature: int) -> Mask:
        """A flat mask of the entries that have a convex part (1), or a concave part (-1)."""
        return np.bincount(x.row, self._curvatures(x) == curvature, x.size) > 0

    def is_affine(self, x: Linear) -> bool:
        return x.is_constant or x.column.max() < self.variables or not self._curvatures(x).any()

    def offender(self, x: Linear, wanted: int) -> Offender | None:
        """The first function that stops x being convex (1), affine (0) or concave (-1)."""
        if x.is_constant or x.column.max() < self.variables:
            return None
        curvatures = self._curvatures(x)
        return self._first(x, (curvatures != 0) & (curvatures != wanted))

    def require_composable(self, x: Linear, curvature: int, monotonicity: Monotonicity) -> None:
        """The composition rule: f(x) has f's curvature if, in each entry, x is affine, or f rises and x has f's
        curvature, or f falls and x has the opposite one.
        """
        if self.is_affine(x):
            return
        rises, falls = (np.full(x.size, monotonicity == way) for way in ("increasing", "decreasing"))
        if monotonicity == "by sign":
            least, greatest = self.extremes(x)
            rises, falls = least >= 0, greatest <= 0
        relative = self._curvatures(x) * curvature
        breaks_rule = ((relative > 0) & ~rises[x.row]) | ((relative < 0) & ~falls[x.row])
        found = self._first(x, breaks_rule)
        if found:
            same, opposite = CURVATURE_NAMES[curvature], CURVATURE_NAMES[-curvature]
            needed = {
                "increasing": same,
                "decreasing": opposite,
                "by sign": "affine, or convex and >= 0, or concave and <= 0",
                "neither": "affine",
            }[monotonicity]
            name = self.origin.function
            remedy = _REMEDIES.get(name, "")
            if monotonicity == "by sign" and found.definition.curvature * found.weight > 0:
                remedy = f"; if only its positive part counts, write {name}(pos(...))"
            raise InputError(
                f"the rules of DCP cannot show that it is {same}: this argument of {name} must be {needed}, "
                f"and in it {found}{remedy}"
            )

    def operand(self, x: Linear, curvature: int, monotonicity: Monotonicity) -> Linear:
        """x as the argument of a smooth function or a cone, which must be linear in variables and helpers.

        An entry that holds a smooth function gets a helper variable.
        """
        if self.is_affine(x):
            return x
        self.require_composable(x, curvature, monotonicity)
        is_atom = self._by_column(_IS_ATOM, x.column) > 0
        if not is_atom.any():
            return x
        entries = np.unique(x.row[is_atom])
        outer = self.origin
        inner = self.definition_of(x.column[is_atom][0]).origin.function
        sign = np.where(self.entries_with(x, -1)[entries], -1.0, 1.0)
        self.origin = outer._replace(function=f"{outer.function}({inner}(...))")
        helpers = self.maximum(x.take(entries).scaled(sign).reshaped(-1, 1)).scaled(sign)
        self.origin = outer
        return x.with_entries(entries, helpers)

    def maximum(self, pieces: Linear, floor: float = -np.inf) -> Linear:
        """The greatest in each row of a convex matrix. `floor` is a lower bound on it that the caller knows."""
        least, greatest = (side.reshape(pieces.shape).max(axis=1) for side in self.extremes(pieces))
        return self.define(Maximum(pieces), least.clip(floor), greatest)

    def _by_column(self, field: int, columns: Indices) -> Array:
        own = self._table[field].take(columns - self._offset, mode="clip")
        if not self._offset:
            return own
        shared: Array | float = 0  # A shared variable is affine, and is no atom.
        if field == _LOWER:
            shared = self._shared.lower.take(columns, mode="clip")
        elif field == _UPPER:
            shared = self._shared.upper.take(columns, mode="clip")
        return np.where(columns < self._offset, shared, own)

    def _curvatures(self, x: Linear) -> Array:
        """The curvature of each triplet's term, weight * column."""
        return self._by_column(_CURVATURE, x.column) * np.sign(x.weight)

    def _first(self, x: Linear, triplets: Mask) -> Offender | None:
        at = triplets.argmax()
        return Offender(self.definition_of(x.column[at]), x.weight[at]) if triplets[at] else None


def _sum_by_entry(x: Linear, terms: Array) -> Array:
    """x's constant + Σ terms, by entry. Rounding must not put an argument that is fixed at a domain's edge outside."""
    sums = np.bincount(x.row, terms, x.size) + x.constant.ravel()
    if not np.count_nonzero(np.isfinite(sums) & (sums != 0)):
        return sums
    sizes = np.bincount(x.row, abs(terms), x.size) + abs(x.constant.ravel())
    return without_rounding(sums, sizes, x.counts() + 1)


def constant(value: Array) -> Linear:
    if not np.isfinite(value).all():
        raise InputError("it has no finite value: a constant is outside the function's domain, or too large")
    return Linear.of(value)
