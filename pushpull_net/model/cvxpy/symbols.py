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


class Symbols:
    """By symbol: its source, its owner, its sign (1, -1 or 0 for unknown) and its curvature (1 for convex)."""

    def __init__(self) -> None:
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
        """A vector. An entry that holds several agents' variables belongs to the first of them."""
        entries = source.arguments[0].shape[0]
        is_constant = all(argument.is_constant for argument in source.arguments)
        if is_constant:
            curvature = 0
        first = np.full(entries, _NOBODY)
        for argument in source.arguments:
            owners = self.owner[argument.column]
            np.minimum.at(
                first, argument.row[owners != SHARED] // argument.shape[1], owners[owners != SHARED]
            )
        owners = np.where(first == _NOBODY, SHARED, first) if owner is None else np.full(entries, owner)
        is_factor = is_constant and owner is None
        return Form.of_symbols(self.add(source, (entries,), owners, sign, curvature), is_factor)

    def owners_of(self, form: Form) -> tuple[Integers, Integers]:
        """By entry, the first and the last agent whose private variables it holds."""
        owners = self.owner[form.column]
        first = np.full(form.size, _NOBODY)
        last = np.full(form.size, SHARED, np.int64)
        np.minimum.at(first, form.row[owners != SHARED], owners[owners != SHARED])
        np.maximum.at(last, form.row, owners)
        return np.minimum(first, last), last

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


def sign_of(expression: Any) -> int:
    return 1 if expression.is_nonneg() else -1 if expression.is_nonpos() else 0
