"""Helper variables, which stand in one agent's expressions for what other agents own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pushpull_net.model.cvxpy.extraction import Tie
from pushpull_net.model.cvxpy.forms import Form, Integers, add, groups, subtract
from pushpull_net.model.cvxpy.symbols import SHARED, AtomSource, Symbols
from pushpull_net.model.cvxpy.writer import Context


class Helpers:
    """One agent's. Each entry costs a coupled row, which `couple` adds, so equal ones are merged."""

    def __init__(self, symbols: Symbols, agent: int, couple: Callable[[Form, str, Tie], object]) -> None:
        self._symbols = symbols
        self._agent = agent
        self._couple = couple
        self._known: dict[tuple[bytes, bool], int] = {}

    def localise(self, form: Form, context: Context) -> Form:
        """The same form, with nothing in it that the agent cannot write."""
        owner = self._symbols.owner[form.column]
        is_foreign = (owner != SHARED) & (owner != self._agent)
        if not is_foreign.any():
            return form
        parts = []
        if context.is_listed:
            # Its coefficients and functions are this agent's data, so only variables may cross.
            sources, source = np.unique(self._symbols.source[form.column], return_inverse=True)
            kinds = [self._symbols.sources[k] for k in sources]
            is_atom = np.array([isinstance(kind, AtomSource) for kind in kinds])[source]
            is_listed = np.array([isinstance(kind, AtomSource) and kind.is_listed for kind in kinds])[source]
            parts.append(self._copies(form.keeping(is_foreign & ~is_atom), context.needs_sign))
            rest = is_atom | ~is_foreign
            form = form.keeping(rest)
            is_foreign = (is_foreign & is_listed)[rest]
        parts += [form.keeping(~is_foreign), self._replaced(form.keeping(is_foreign), context.needs_sign)]
        return add(parts, form.shape)

    def _copies(self, form: Form, needs_sign: bool) -> Form:
        """Variables that only ever appear in one plain sum are sent as that sum, and others one by one."""
        if not len(form.row):
            return form
        alike = np.column_stack([form.row, form.factor, abs(form.weight).view(np.int64)])
        _, first, group = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        variables, variable = np.unique(form.column, return_inverse=True)
        if len(first) < len(form.row):
            ones = np.zeros_like(form.factor)
            sums = Form((len(first),), group.ravel(), ones, form.column, np.sign(form.weight)).merged()
            distinct = {_content(sums.keeping(terms))[0]: len(terms) for _, terms in groups(sums.row)}
            if sum(distinct.values()) == len(variables):
                copies = self._replaced(sums, needs_sign)
                terms = form.keeping(first)
                return replace(terms, column=copies.column, weight=abs(terms.weight) * copies.weight)
        return replace(form, column=self._replaced(Form.of_symbols(variables), needs_sign).column[variable])

    def _replaced(self, form: Form, needs_sign: bool) -> Form:
        """A helper for each entry that is not 0: equal to it, above it if it is convex, below if concave."""
        rows = []
        keys = []
        signs = []
        new: dict[tuple[bytes, bool], tuple[int, int]] = {}
        for row, terms in groups(form.row):
            content, sign = _content(form.keeping(terms))
            rows.append(row)
            signs.append(sign)
            key = content, needs_sign
            keys.append(key)
            if key not in self._known:
                new.setdefault(key, (row, sign))
        if new:
            entries, flips = np.array(list(new.values())).T
            self._known |= zip(
                new, self._tied(form.take(entries).scaled(1.0 * flips), needs_sign), strict=True
            )
        columns = np.array([self._known[key] for key in keys], np.int64)
        return Form(
            form.shape, np.array(rows, np.int64), np.zeros_like(columns), columns, np.array(signs, float)
        )

    def _tied(self, values: Form, needs_sign: bool) -> Integers:
        symbols = self._symbols
        helper = symbols.helper(values.shape, self._agent, symbols.signs_of(values) if needs_sign else 0)
        curvature = symbols.curvatures_of(values)
        slope = np.where(curvature < 0, 1.0, -1.0)
        excess = subtract(values, helper).scaled(-slope)
        for is_curved, entries in groups(abs(curvature)):
            self._couple(
                excess.take(entries), "<=" if is_curved else "==", Tie(helper.column[entries], slope[entries])
            )
        return helper.column


def _content(entry: Form) -> tuple[bytes, int]:
    """The same for an entry and its negative, and the sign that tells them apart."""
    sign = 1 if entry.weight[0] > 0 else -1
    return entry.factor.tobytes() + entry.column.tobytes() + (sign * entry.weight).tobytes(), sign
