"""Arrays that are linear in symbols, stored as sparse triplets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pushpull_net.model.oracle import rounding, triplets
from pushpull_net.model.oracle.triplets import Runs, Triplets
from topology_server.common.blocks import Array

Integers = NDArray[np.int64]
ONE = 0  # the symbol whose value is 1

# Above this many products, a sparse matrix product sums them without storing each.
_MOST_STORED_PRODUCTS = 100_000


@dataclass(frozen=True, slots=True)
class Form:
    """Entry `row[k]`, counted row-major, has the term `weight[k] * factor[k] * column[k]`. Rows are sorted.

    A factor is a symbol that depends on Parameters alone, and a column one that depends on Variables.
    """

    shape: tuple[int, ...]
    row: Integers
    factor: Integers
    column: Integers
    weight: Array
    condition: Array | None = None  # as in `Triplets`

    @classmethod
    def of_terms(cls, terms: Triplets, shape: tuple[int, ...]) -> "Form":
        """The inverse of `terms`."""
        factor, column = triplets.unpack_pairs(terms.column)
        return cls(shape, terms.row, factor, column, terms.weight, terms.condition)

    @classmethod
    def of_numbers(cls, value: Any, shape: tuple[int, ...]) -> "Form":
        if sp.issparse(value):
            flat = value.tocoo().reshape((1, -1)).tocsr()
            flat.sum_duplicates()
            row = flat.indices.astype(np.int64)
            weight = flat.data.astype(float)
        else:
            weight = np.asarray(value, float).ravel()
            row = np.arange(len(weight), dtype=np.int64)
        return cls(shape, row, np.zeros_like(row), np.zeros_like(row), weight).keeping(weight != 0)

    @classmethod
    def of_symbols(cls, symbols: Integers, are_factors: bool = False) -> "Form":
        flat = symbols.ravel()
        ones = np.zeros(symbols.size, np.int64)
        factor, column = (flat, ones) if are_factors else (ones, flat)
        return cls(symbols.shape, np.arange(flat.size, dtype=np.int64), factor, column, np.ones(flat.size))

    @property
    def terms(self) -> Triplets:
        """With each pair of a factor and a column as one number."""
        return Triplets(self.row, triplets.pack_pairs(self.factor, self.column), self.weight, self.condition)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return not self.column.any()

    @property
    def is_numeric(self) -> bool:
        return self.is_constant and not self.factor.any()

    @property
    def holds_number(self) -> NDArray[np.bool_]:
        """By term."""
        return (self.column == ONE) & (self.factor == ONE)

    def numbers(self) -> Array:
        """The flat array of the terms that hold no symbol."""
        plain = self.holds_number
        return np.bincount(self.row[plain], self.weight[plain], self.size).astype(float)

    def keeping(self, terms: Any) -> "Form":
        condition = None if self.condition is None else self.condition[terms]
        return Form(
            self.shape, self.row[terms], self.factor[terms], self.column[terms], self.weight[terms], condition
        )

    def reshaped(self, shape: tuple[int, ...]) -> "Form":
        return replace(self, shape=shape)

    def scaled(self, by: float | Array) -> "Form":
        """By a number, or by a flat array with a number for each entry."""
        weight = self.weight * (by[self.row] if isinstance(by, np.ndarray) else by)
        return replace(self, weight=weight).keeping(weight != 0)

    def take(self, entries: Any) -> "Form":
        """The entries at these flat indices, in their shape. The index -1 gives 0."""
        runs = Runs.of(self.row, np.ravel(entries))
        return Form.of_terms(triplets.take(self.terms, runs), np.shape(entries))

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        if self.size == math.prod(shape):
            return self.reshaped(shape)
        return self.take(np.broadcast_to(flat_indices(self.shape), shape))

    def summed(self, target: Integers, shape: tuple[int, ...]) -> "Form":
        """Entry i is added into entry `target[i]` of an array of that shape."""
        return replace(self, shape=shape, row=target[self.row]).merged()

    def total(self) -> "Form":
        return self.summed(np.zeros(self.size, np.int64), ())

    def mapped(self, target: Integers, source: Integers, weight: Array, shape: tuple[int, ...]) -> "Form":
        """The product with a sparse matrix: `weight[k]` times entry `source[k]` is added into `target[k]`."""
        if Runs.of(self.row, source).total <= _MOST_STORED_PRODUCTS:
            return self.take(source).scaled(weight).summed(target, shape)
        matrix = sp.csr_array((weight, (target, source)), shape=(math.prod(shape), self.size))
        return Form.of_terms(triplets.mapped(self.terms, matrix), shape)

    def running_sums(self, lines: Integers) -> "Form":
        """Along each row of `lines`, which holds every flat index once. They are written out."""
        numbers = np.empty(self.size)
        numbers[lines] = rounding.running_sums(self.numbers()[lines])
        by_line = self.keeping(~self.holds_number).take(lines)
        sums = Form.of_terms(triplets.cumsum(by_line.terms, lines.shape[1]), lines.shape)
        return add([sums.summed(lines.ravel(), self.shape), Form.of_numbers(numbers, self.shape)], self.shape)

    def merged(self) -> "Form":
        """With the terms in order, like terms added up, and zeros dropped."""
        return Form.of_terms(triplets.merge(self.terms), self.shape)


def flat_indices(shape: tuple[int, ...]) -> Integers:
    return np.arange(math.prod(shape), dtype=np.int64).reshape(shape)


def add(forms: Sequence[Form], shape: tuple[int, ...]) -> Form:
    terms = triplets.stack([form.broadcast(shape).terms for form in forms])
    return Form.of_terms(triplets.merge(terms), shape)


def subtract(left: Form, right: Form) -> Form:
    return add([left, right.scaled(-1)], np.broadcast_shapes(left.shape, right.shape))


def stack(forms: Sequence[Form]) -> Form:
    """All their entries, as one vector."""
    ends = np.cumsum([0, *(form.size for form in forms)]).tolist()
    if len(forms) == 1:
        return forms[0].reshaped((ends[-1],))
    return Form.of_terms(triplets.stack([form.terms for form in forms], ends[:-1]), (ends[-1],))


def groups(labels: Integers) -> Iterator[tuple[int, Any]]:
    """Each label in rising order, with the rising indices that have it."""
    if not len(labels):
        return
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    starts = (ordered[1:] != ordered[:-1]).nonzero()[0] + 1
    for start, end in pairwise([0, *starts.tolist(), len(labels)]):
        yield int(ordered[start]), order[start:end]
