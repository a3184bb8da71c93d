"""Forms as text in the scenario language, with their numbers as data. Every text is a scalar or a vector."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy.forms import ONE, Form, Integers, flat_indices, groups
from pushpull_net.model.cvxpy.symbols import AtomSource, ParameterSource, Symbols, SymbolSource
from pushpull_net.model.oracle.triplets import pack_pairs, unpack_pairs
from topology_server.common.blocks import Array

_SPARSE_DENSITY = 0.25  # a matrix with fewer non-zeros than this is stored sparse ...
_SPARSE_SIZE = 400  # ... unless it is small enough to read
_MOST_SUMMANDS = 4  # a vector over more sources is written as one matrix times their stack


class Context(NamedTuple):
    """Where in an expression a form stands."""

    is_listed: bool = False  # inside an item of the agent's list
    needs_sign: bool = False  # inside a curved argument, where convexity may rest on a sign


class Declared(NamedTuple):
    """The part of a Variable that one agent owns, or that is shared."""

    name: str
    symbols: Integers  # in the declared shape


class Writer:
    """Writes for one agent. `localise` replaces what other agents own, and `locate` finds a variable's entries."""

    def __init__(
        self,
        symbols: Symbols,
        taken: set[str],
        prefix: str,
        localise: Callable[[Form, Context], Form],
        locate: Callable[[Integers], tuple[Declared, Integers]],
    ) -> None:
        self.symbols = symbols
        self._taken = taken
        self._prefix = prefix
        self._localise = localise
        self._locate = locate
        self.data: dict[str, Any] = {}
        # These entries of Parameters and of atoms have been written.
        self.used: dict[SymbolSource, list[Integers]] = defaultdict(list)
        self.calls: dict[str, AtomSource] = {}  # by its text, the last atom that was written so
        self._count = 0

    def write(self, form: Form, context: Context = Context()) -> str:  # noqa: B008
        n = form.size
        form = self._localise(form, context)
        terms = form.keeping(~form.holds_number)
        blocks = pack_pairs(self._block(terms.factor), self._block(terms.column))
        if n > 1 and len(np.unique(blocks)) > _MOST_SUMMANDS:
            # Three summands are enough: the terms with a column alone, with a factor alone, and with both.
            blocks = np.select([terms.factor == ONE, terms.column == ONE], [0, 1], default=2)
        summands = [self._product(terms.keeping(part), context) for _, part in groups(blocks)]
        numbers = form.numbers()
        if not summands:
            return self.constant(numbers if n > 1 else numbers[0])
        if numbers.any():
            summands.append(self.number(numbers))
        return joined(summands)

    def number(self, values: Array) -> str:
        """One number if they are all the same."""
        return self.constant(values[0] if (values == values[0]).all() else values)

    def constant(self, value: Any) -> str:
        if not np.ndim(value) and np.isfinite(value):
            return repr(float(value) + 0.0).removesuffix(".0")
        while True:
            self._count += 1
            name = f"{self._prefix}{self._count}"
            if name not in self._taken:
                self.data[name] = value
                return name

    def _block(self, symbols: Integers) -> Integers:
        return self.symbols.source[symbols] + 1

    def _product(self, terms: Form, context: Context) -> str:
        """Either all of the terms have a factor or none has, and likewise a column."""
        pick = partial(self._pick, context=context)
        if terms.factor[0] == ONE or terms.column[0] == ONE:
            return self._linear(terms, np.maximum(terms.factor, terms.column), pick)
        if not np.ptp(terms.factor):
            return f"{pick(terms.factor[:1])} * ({self._linear(terms, terms.column, pick)})"
        pairs, pair = np.unique(pack_pairs(terms.factor, terms.column), return_inverse=True)
        return self._linear(terms, pair, lambda k: "({} * {})".format(*map(pick, unpack_pairs(pairs[k]))))

    def _linear(self, terms: Form, operands: Integers, pick: Callable[[Integers], str]) -> str:
        """A matrix times the operands, in the plainest of the ways to write that."""
        n = terms.size
        row = terms.row
        weight = terms.weight
        distinct, column = np.unique(operands, return_inverse=True)
        if len(distinct) == len(row) == n and (row == np.arange(n)).all():
            return self._scaled(weight, pick(operands))
        if len(distinct) == 1:
            return f"{self.constant(np.bincount(row, weight, n))} * {pick(distinct)}"
        if n == 1 and not np.ptp(weight):
            return self._scaled(weight, f"sum({pick(operands)})")
        if n == 1:
            return f"{self.constant(weight)} @ {pick(operands)}"
        matrix = sp.csr_array((weight, (row, column)), shape=(n, len(distinct)))
        return f"{self.constant(stored(matrix))} @ {pick(distinct)}"

    def _scaled(self, weights: Array, text: str) -> str:
        weight = self.number(weights)
        return {"1": text, "-1": f"-{text}"}.get(weight, f"{weight} * {text}")

    def _pick(self, symbols: Integers, context: Context) -> str:
        """A scalar if there is just one distinct symbol."""
        distinct, order = np.unique(symbols, return_inverse=True)
        symbols = distinct if len(distinct) == 1 else symbols
        blocks = list(groups(pack_pairs(self.symbols.source[distinct], self.symbols.owner[distinct] + 1)))
        if len(blocks) == 1 and (len(distinct) == len(symbols) or not self._is_atom(symbols[0])):
            return self._pick_in_source(symbols, context)
        texts = [self._pick_in_source(distinct[part], context) for _, part in blocks]
        position = np.argsort(np.concatenate([part for _, part in blocks]))
        stacked = texts[0] if len(texts) == 1 else f"hstack([{', '.join(texts)}])"
        return self._indexed(stacked, distinct.shape, position[order])

    def _is_atom(self, symbol: int) -> bool:
        return isinstance(self.symbols.sources[self.symbols.source[symbol]], AtomSource)

    def _pick_in_source(self, symbols: Integers, context: Context) -> str:
        source = self.symbols.sources[self.symbols.source[symbols[0]]]
        entries = symbols - source.symbols.flat[0]
        if isinstance(source, AtomSource):
            self.used[source].append(entries)
            return self._atom(source, entries, context)
        if isinstance(source, ParameterSource):
            self.used[source].append(entries)
            return self._indexed(source.name, declared_shape(source.symbols.shape), entries)
        declared, entries = self._locate(symbols)
        return self._indexed(declared.name, declared.symbols.shape, entries)

    def _indexed(self, text: str, shape: tuple[int, ...], entries: Integers) -> str:
        if len(entries) == 1:
            return f"{text}[{', '.join(map(str, np.unravel_index(entries[0], shape)))}]" if shape else text
        if len(shape) == 1:
            key = self._key(entries, shape[0])
            return text if key == ":" else f"{text}[{key}]"
        if len(entries) == np.prod(shape) and not (np.diff(entries) - 1).any():
            return f'vec({text}, "C")'
        rows, columns = np.divmod(entries, shape[1])
        if not np.ptp(rows):
            return f"{text}[{rows[0]}, {self._key(columns, shape[1])}]"
        if not np.ptp(columns):
            return f"{text}[{self._key(rows, shape[0])}, {columns[0]}]"
        return f'vec({text}, "C")[{self._key(entries, shape[0] * shape[1])}]'

    def _key(self, entries: Integers, length: int) -> str:
        if (np.diff(entries) - 1).any():
            return self.constant(entries)
        return f"{entries[0] or ''}:{entries[-1] + 1 if entries[-1] + 1 < length else ''}"

    def _atom(self, source: AtomSource, entries: Integers, context: Context) -> str:
        texts = []
        axis = ""
        for whole in source.arguments:
            operands = whole.shape[1]
            argument = whole.take(entries[:, None] * operands + flat_indices((operands,)))
            needs_sign = context.needs_sign or (
                not source.is_listed and self.symbols.curvatures_of(argument).any()
            )
            text = self.write(argument, Context(context.is_listed or source.is_listed, bool(needs_sign)))
            if "{axis}" in source.template and len(entries) > 1:
                text = f'reshape({text}, {argument.shape}, "C")'
                axis = ", axis=1"
            texts.append(text)
        texts += map(self._option, source.options)
        call = source.template.format(*texts, axis=axis)
        self.calls[call] = source
        return call

    def _option(self, form: Form) -> str:
        if len(form.shape) < 2 or form.size == 1:
            return self.write(form)
        if not form.is_numeric:
            return f'reshape({self.write(form)}, {form.shape}, "C")'
        return self.constant(
            stored(sp.csr_array((form.weight, np.divmod(form.row, form.shape[1])), form.shape))
        )


def joined(summands: list[str]) -> str:
    return summands[0] + "".join(f" - {s[1:]}" if s[0] == "-" else f" + {s}" for s in summands[1:])


def stored(matrix: sp.csr_array) -> Any:
    size = matrix.shape[0] * matrix.shape[1]
    return matrix if size > _SPARSE_SIZE and matrix.nnz < _SPARSE_DENSITY * size else matrix.toarray()


def declared_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A scenario has scalars, vectors and matrices. Anything more is flat, row-major."""
    return shape if len(shape) <= 2 else (int(np.prod(shape)),)
