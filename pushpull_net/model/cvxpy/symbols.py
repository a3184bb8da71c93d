"""The symbols that forms are linear in: the entries of Variables, of Parameters and of nonlinear atoms."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pushpull_net.model.cvxpy.forms import Form, Integers
from topology_server.common.blocks import Array

SHARED = -1  # the owner of what holds no private variable
_NOBODY = np.iinfo(np.int64).max


@dataclass(eq=False)
class SymbolSource:
    """What a run of symbols stands for."""

    symbols: Integers = field(init=False)


@dataclass(eq=False)
class VariableSource(SymbolSource):
    name: str
    lower: Array
    upper: Array
    leaf: Any = None  # the user's Variable, or None for a helper variable
    is_integer: Any = False  # by entry, or for all


@dataclass(eq=False)
class ParameterSource(SymbolSource):
    name: str
    leaf: Any
    # Of one that we work out: what it is worked out from, in a row for each entry or in one row for all.
    inputs: Sequence[Form] = ()


@dataclass(eq=False)
class AtomSource(SymbolSource):
    """Entry i is `template` applied to row i of each argument, which has the shape (entries, operands)."""

    template: str  # in the scenario language, with {0}, {1}, ... for the arguments and then the options
    arguments: Sequence[Form]
    options: Sequence[Form] = ()  # constants that all entries share
    domain: Sequence[int] = ()  # the arguments that must not be negative
    is_listed: bool = False  # a term from an agent's list: all that is inside it is that agent's data
    place: str = ""  # in messages
    item: Any = None  # the CVXPY atom or cone that it states


class Symbols:
    """By symbol: its source, its owner, its sign (1, -1 or 0 for unknown) and its curvature (1 for convex)."""

    def __init__(self, agents: int) -> None:
        self.has_integers = np.zeros(agents, bool)  # by agent
        self.sources: list[SymbolSource] = []
        self._table = np.array([[-1], [SHARED], [1], [0]], np.int64)
        self.count = 1

    @property
    def source(self) -> Integers:
        return self._table[0]

    @property
    def owner(self) -> Integers:
        return self._table[1]

    @property
    def sign(self) -> Integers:
        return self._table[2]

    @property
    def curvature(self) -> Integers:
        return self._table[3]

    @property
    def default_owner(self) -> int:
        """It takes what is nobody's. It is the first agent with no integers, since that can hold any function."""
        return int(self.has_integers.argmin())

    def or_default(self, owners: Integers) -> Integers:
        return np.where(owners == SHARED, self.default_owner, owners)

    def add(
        self, source: SymbolSource, shape: tuple[int, ...], owner: Any, sign: Any, curvature: Any = 0
    ) -> Integers:
        start = self.count
        self.count += int(np.prod(shape, dtype=np.int64))
        if self.count > self._table.shape[1]:
            self._table = np.pad(self._table, ((0, 0), (0, self.count)))
        for line, value in zip(self._table, (len(self.sources), owner, sign, curvature), strict=True):
            line[start : self.count] = np.ravel(value)
        self.sources.append(source)
        source.symbols = np.arange(start, self.count, dtype=np.int64).reshape(shape)
        return source.symbols

    def helper(self, shape: tuple[int, ...], owner: Any, sign: Any = 0) -> Form:
        sign = np.broadcast_to(sign, shape)
        source = VariableSource("helper", np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf))
        return Form.of_symbols(self.add(source, shape, owner, sign))

    def atom(self, source: AtomSource, sign: Any, curvature: Any, owner: int | None = None) -> Form:
        """A vector. An entry that holds several agents' variables belongs to the one that `holders_of` names."""
        entries = source.arguments[0].shape[0]
        is_constant = all(argument.is_constant for argument in source.arguments)
        if is_constant:
            curvature = 0
        if owner is None:
            rows = np.concatenate([argument.row // argument.shape[1] for argument in source.arguments])
            columns = np.concatenate([argument.column for argument in source.arguments])
            owners = self.holders_of(rows, columns, entries)
        else:
            owners = np.full(entries, owner)
        is_factor = is_constant and owner is None
        return Form.of_symbols(self.add(source, (entries,), owners, sign, curvature), is_factor)

    def owners_of(self, form: Form) -> tuple[Integers, Integers]:
        """By entry, the first and the last agent whose private variables it holds."""
        return _first_and_last(form.row, self.owner[form.column], form.size)

    def holders_of(self, functions: Integers, columns: Integers, count: int) -> Integers:
        """Who holds each of `count` functions, where function `functions[k]` has the symbol `columns[k]` in it.

        One that spans agents goes to the first of them that has no integers, or else to any agent that has none.
        """
        owners = self.owner[columns]
        first, last = _first_and_last(functions, owners, count)
        if self.has_integers.all() or not self.has_integers.any():
            return first
        continuous, _ = _first_and_last(functions, np.where(self.has_integers[owners], SHARED, owners), count)
        return np.where(first == last, first, self.or_default(continuous))

    def signs_of(self, form: Form) -> Integers:
        """By entry: the sign that all its terms have, or 0."""
        signs = np.sign(form.weight) * self.sign[form.factor] * self.sign[form.column]
        total = np.bincount(form.row, signs, form.size)
        count = np.bincount(form.row, minlength=form.size)
        return np.where(abs(total) == count, np.sign(total), 0).astype(np.int64)

    def curvatures_of(self, form: Form) -> Integers:
        """By entry. The problem is DCP, so the terms of an entry agree."""
        curvatures = np.sign(form.weight) * self.sign[form.factor] * self.curvature[form.column]
        return np.sign(np.bincount(form.row, curvatures, form.size)).astype(np.int64)


def _first_and_last(rows: Integers, owners: Integers, size: int) -> tuple[Integers, Integers]:
    """Of the owners in each row. Both are SHARED where it has none."""
    first = np.full(size, _NOBODY)
    last = np.full(size, SHARED, np.int64)
    np.minimum.at(first, rows[owners != SHARED], owners[owners != SHARED])
    np.maximum.at(last, rows, owners)
    return np.minimum(first, last), last


def sign_of(expression: Any) -> int:
    return 1 if expression.is_nonneg() else -1 if expression.is_nonpos() else 0
