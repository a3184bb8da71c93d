"""CVXPY's nonlinear atoms that the scenario language has. Each is split as finely as it can be, for dealing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms.affine import along, divide, sum_along
from pushpull_net.model.cvxpy.compat import kind_of
from pushpull_net.model.cvxpy.forms import Form, add, flat_indices, groups, stack
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED, AtomSource, Symbols, sign_of
from topology_server.common.errors import InputError

# Each elementwise atom is listed with those of its arguments that must not be negative.
_ELEMENTWISE = {
    **dict.fromkeys(["abs", "exp", "logistic", "maximum", "minimum"], ()),
    **dict.fromkeys(["log", "entr"], (0,)),
    **dict.fromkeys(["rel_entr", "kl_div"], (0, 1)),
}
_POWERS = {2.0: "square({0})", 0.5: "sqrt({0})", -1.0: "inv_pos({0})"}
_NORM = "norm({0}, 2{axis})"
# These rise where their first argument is positive, and fall where it is negative.
_BY_SIGN = {"abs", "huber", "power", "norm1", "norm_inf", "pnorm", "quad_over_lin", "quadform"}
_SIGNED_AS_ARGUMENT = {"maximum", "max", "minimum", "min", "log_sum_exp", "sum_largest"}
_PIECEWISE_LINEAR = {"max", "min", "norm_inf"}  # of those that each agent first applies to its own entries
_NEVER_CHOSEN = {"maximum": -np.inf, "max": -np.inf, "minimum": np.inf, "min": np.inf}
# CVXPY passes an eigenvalue of the wrong sign if |eigenvalue| <= this * the matrix's largest entry.
_SEMIDEFINITE_ROUNDING = 1e-10


class Nonlinear:
    """One atom, applied to the forms of its arguments."""

    def __init__(self, symbols: Symbols, expression: Any) -> None:
        self.symbols = symbols
        self.expression = expression
        self.shape = expression.shape
        self.axis = getattr(expression, "axis", None)
        self.sign = sign_of(expression)
        self.curvature = 1 if expression.is_convex() else -1

    def apply(self, forms: Sequence[Form], options: Sequence[Form]) -> Form | None:
        """None if the language lacks it. `options` has huber's M or power's p."""
        atom = self.expression
        kind = kind_of(atom)
        if kind in _NEVER_CHOSEN:
            forms = self._without(_NEVER_CHOSEN[kind], forms)
        if not all(np.isfinite(form.weight).all() for form in forms):
            raise InputError(f"{shown(atom)} holds an infinite constant; leave that entry out")
        if kind in _SIGNED_AS_ARGUMENT and self.sign == self.curvature and not self._shows_sign(forms):
            self.sign = 0
        x = forms[0]
        if kind in _BY_SIGN:
            x = self._with_evident_sign(x, atom.args[0])
            forms = [x, *forms[1:]]
        if kind in _ELEMENTWISE:
            arguments = ", ".join(f"{{{k}}}" for k in range(len(forms)))
            return self._elementwise(f"{kind}({arguments})", forms, domain=_ELEMENTWISE[kind])
        match kind:
            case "log1p":
                return self._elementwise("log({0})", [add([x, Form.of_numbers(1, ())], x.shape)], domain=[0])
            case "huber":
                return self._elementwise("huber({0}, {1})", forms, options)
            case "power":
                return self._power(x, options[0])
            case "norm1":
                return sum_along(self._each("abs({0})", x), self.axis, self.shape)
            case "norm_inf":
                return self._nested("max({0}{axis})", self._each("abs({0})", x))
            case "pnorm" if atom.p == 2:
                return self._nested(_NORM, x)
            case "max" | "min" | "log_sum_exp":
                return self._nested(kind + "({0}{axis})", x)
            case "sum_largest":
                return self._reduction(f"sum_largest({{0}}, {float(atom.k)!r}{{axis}})", x)
            case "geomean":
                return self._geo_mean(x)
            case "quad_over_lin":
                return self._quad_over_lin(x, forms[1])
            case "quadform":
                return self._quad_form(x.reshaped((x.size,)), forms[1])
            case "matrixfrac" if forms[1].is_numeric:
                inverse = self._inverse(forms[1].numbers().reshape(forms[1].shape))
                matrix = Form.of_numbers((inverse + inverse.T) / 2, inverse.shape)
                columns = along(flat_indices(x.shape), 0)
                return add([self._quad_form(x.take(column), matrix) for column in columns], self.shape)
        return None

    def _atom(self, source: AtomSource) -> Form:
        return self.symbols.atom(source, self.sign, self.curvature)

    def _without(self, infinity: float, forms: Sequence[Form]) -> Sequence[Form]:
        """An entry that is never the greatest, or never the least, gives way to one that it is compared with."""
        if not any((form.weight == infinity).any() for form in forms):
            return forms
        is_elementwise = isinstance(self.expression, compat.Elementwise)
        if is_elementwise:
            forms = [form.broadcast(self.shape) for form in forms]
        whole = stack(forms)
        entries = flat_indices((len(forms), *forms[0].shape))
        lines = along(entries, 0) if is_elementwise else along(entries[0], self.axis)
        is_infinite = whole.numbers()[lines] == infinity
        first_finite = np.take_along_axis(lines, is_infinite.argmin(axis=1)[:, None], axis=1)
        entries.flat[lines] = np.where(is_infinite, first_finite, lines)
        return [whole.take(each) for each in entries]

    def _shows_sign(self, forms: Sequence[Form]) -> bool:
        """Whether the compiler will see the sign that this atom takes from an argument."""
        for form, argument in zip(forms, self.expression.args, strict=True):
            has_sign = argument.is_nonneg() if self.sign > 0 else argument.is_nonpos()
            if has_sign and (
                argument.is_affine() or (self.symbols.signs_of(form)[form.row] == self.sign).all()
            ):
                return True
        return False

    def _with_evident_sign(self, x: Form, argument: Any) -> Form:
        """CVXPY may know a sign that no term shows, as of max(y) - min(y). Convexity rests on it, so pos states it."""
        sign = sign_of(argument)
        if not sign or argument.is_affine():
            return x
        is_hidden = (self.symbols.curvatures_of(x) == sign) & (self.symbols.signs_of(x) != sign)
        hidden = np.flatnonzero(is_hidden)
        if not len(hidden):
            return x
        part = self.symbols.atom(AtomSource("pos({0})", [x.take(hidden[:, None]).scaled(sign)]), 1, 1)
        return add([x.keeping(~is_hidden[x.row]), part.scaled(sign).summed(hidden, x.shape)], x.shape)

    def _inverse(self, matrix: Any) -> Any:
        try:
            np.linalg.cholesky((matrix + matrix.T) / 2)
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise InputError(
                f"the matrix in {shown(self.expression)} is not positive definite; for a singular one, write "
                "cp.quad_form(x, np.linalg.pinv(P)), and constrain x to the range of P"
            ) from None

    def _elementwise(
        self, template: str, forms: Sequence[Form], options: Sequence[Form] = (), domain: Sequence[int] = ()
    ) -> Form:
        columns = [form.broadcast(self.shape).reshaped((self.expression.size, 1)) for form in forms]
        return self._atom(AtomSource(template, columns, options, domain)).reshaped(self.shape)

    def _each(self, template: str, x: Form) -> Form:
        """A convex function that is never negative, of each entry."""
        return self.symbols.atom(AtomSource(template, [x.reshaped((x.size, 1))]), 1, 1).reshaped(x.shape)

    def _power(self, x: Form, exponent: Form) -> Form:
        p = float(self.expression.p.value)
        if exponent.is_numeric and p in (0, 1):
            return x if p else Form.of_numbers(np.ones(self.shape), self.shape)
        domain = [] if p > 1 and np.log2(p).is_integer() else [0]
        template = _POWERS.get(p) if exponent.is_numeric else None
        base = self.expression.args[0]
        if p == -1 and x.is_constant and not base.variables() and np.any(base.value < 0):
            template = None  # of Parameters it is a plain quotient, which has no domain
        return self._elementwise(template or "power({0}, {1})", [x], [exponent], domain)

    def _reduction(self, template: str, x: Form) -> Form:
        return self._atom(AtomSource(template, [self._lines(x)])).reshaped(self.shape)

    def _lines(self, x: Form) -> Form:
        return x.take(along(flat_indices(x.shape), self.axis))

    def _nested(self, template: str, x: Form) -> Form:
        """For a function with f(x, y) = f(f(x), f(y))."""
        lines = self._lines(x)
        argument = self._by_owner(template, lines) if lines.shape[0] == 1 else lines
        return self._atom(AtomSource(template, [argument])).reshaped(self.shape)

    def _by_owner(self, template: str, line: Form) -> Form:
        """Each agent reduces its own entries first, so that it costs one coupled row and not one an entry."""
        first, last = self.symbols.owners_of(line)
        if np.ptp(np.r_[first[first != SHARED], last.max()]) == 0:
            return line
        parts = []
        for owner, entries in groups(np.where(first == last, first, SHARED)):
            part = line.take(entries[None, :])
            parts.append(part if owner == SHARED else self._own_share(template, part, owner))
        joined = stack(parts)
        return joined.reshaped((1, joined.size))

    def _own_share(self, template: str, part: Form, owner: int) -> Form:
        """What one agent makes of its own entries, for the agent that holds the whole function."""
        kind = kind_of(self.expression)
        can_reduce = kind in _PIECEWISE_LINEAR or not self.symbols.has_integers[owner]
        if can_reduce and part.size > 1:
            return self._atom(AtomSource(template, [part]))
        if kind != "log_sum_exp":
            return part
        # The constant of such an entry is the coefficient of a posynomial's term, which stays with the term's owner.
        source = AtomSource("({0})", [part.reshaped((part.size, 1))])
        return self.symbols.atom(source, self.symbols.signs_of(part), self.symbols.curvatures_of(part))

    def _geo_mean(self, x: Form) -> Form:
        weights = np.array(self.expression.w, float)
        # CVXPY counts the entries that it reduces column-major, so the first of their axes moves fastest.
        axes = range(len(x.shape)) if self.axis is None else np.atleast_1d(self.axis)
        lines = along(flat_indices(x.shape), list(axes)[::-1])[:, compat.weighted_entries(self.expression)]
        if np.count_nonzero(weights) == 1:
            return x.take(lines[:, weights.argmax()]).reshaped(self.shape)
        options = [Form.of_numbers(weights, weights.shape)] if np.ptp(weights) else []
        template = "geo_mean({0}, {1}{axis})" if options else "geo_mean({0}{axis})"
        return self._atom(AtomSource(template, [x.take(lines)], options, [0])).reshaped(self.shape)

    def _quad_over_lin(self, x: Form, y: Form) -> Form:
        if y.is_numeric and y.numbers()[0] <= 0:
            raise InputError(f"the denominator of {shown(self.expression)} must be positive")
        if y.is_constant:
            squares = sum_along(self._each("square({0})", x), self.axis, self.shape)
            return divide(self.symbols, squares, y.reshaped(()), 1, self.shape)
        lines = [
            self._by_owner(_NORM, x.take(line[None, :])) for line in along(flat_indices(x.shape), self.axis)
        ]
        sources = [
            AtomSource("quad_over_lin({0}, {1})", [line, y.reshaped((1, 1))], (), [1]) for line in lines
        ]
        return stack([self._atom(source) for source in sources]).reshaped(self.shape)

    def _without_rounded_rows(self, matrix: Form, n: int) -> Form:
        """A diagonal entry of the wrong sign is a rounded 0, and then so are its row and its column."""
        i, j = np.divmod(matrix.row, n)
        is_wrong = (i == j) & (self.curvature * matrix.weight < 0)
        if not matrix.is_numeric or not is_wrong.any():
            return matrix
        is_slight = abs(matrix.weight) <= _SEMIDEFINITE_ROUNDING * abs(matrix.weight).max()
        return matrix.keeping(~(is_slight & (np.isin(i, i[is_wrong]) | np.isin(j, i[is_wrong]))))

    def _quad_form(self, x: Form, matrix: Form) -> Form:
        """x' P x = Σ_b x_b' P_b x_b over P's diagonal blocks, so that a block inside one agent stays there.

        A block of one number is a weighted square.
        """
        n = x.size
        matrix = self._without_rounded_rows(matrix, n)
        i, j = np.divmod(matrix.row, n)
        _, block = connected_components(sp.coo_array((np.ones(len(i)), (i, j)), shape=(n, n)), directed=False)
        is_single = (np.bincount(block)[block] == 1) & matrix.is_numeric
        singles = np.flatnonzero(is_single)
        diagonal = matrix.take(np.ravel_multi_index((singles, singles), (n, n))).numbers()
        terms = [self._each("square({0})", x.take(singles)).scaled(diagonal).total()]
        terms_of = dict(groups(block[i]))
        place = np.zeros(n, np.int64)  # Entry j of x is entry place[j] of its block.
        for label, entries in groups(np.where(is_single, -1, block)):
            if label in terms_of:
                k = len(entries)
                place[entries] = np.arange(k)
                inside = terms_of[label]
                row = np.ravel_multi_index((place[i[inside]], place[j[inside]]), (k, k))
                part = Form((k, k), row, matrix.factor[inside], matrix.column[inside], matrix.weight[inside])
                terms.append(
                    self._atom(AtomSource("quad_form({0}, {1})", [x.take(entries[None, :])], [part]))
                )
        return add(terms, self.shape)
