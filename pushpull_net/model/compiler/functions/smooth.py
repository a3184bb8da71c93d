"""Functions with two derivatives, which every method takes when their arguments are affine."""

from collections.abc import Callable

import numpy as np

from pushpull_net.model.compiler.forms import algebra
from pushpull_net.model.compiler.forms.columns import TOO_LARGE, Columns, constant
from pushpull_net.model.compiler.forms.definitions import Atom, Norm
from pushpull_net.model.compiler.forms.sparse import Value
from pushpull_net.model.compiler.functions.affine import Axis, reduce
from pushpull_net.model.compiler.functions.quadratic import diagonalise
from pushpull_net.model.oracle import kernels, rounding
from pushpull_net.model.oracle.kernels import Kernel, Monotonicity
from pushpull_net.model.oracle.linear import Linear, add
from pushpull_net.model.validation.locations import quoted, shape_in_words
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_ONE = Linear.of(1.0)


def elementwise(c: Columns, kernel: type[Kernel], parameter: float, x: Linear) -> Linear:
    return _applied(c, kernel, parameter, c.operand(x, kernel.curvature, kernel.monotonicity))


def of_kernel(kernel: type[Kernel], parameter: float = 0, factor: float = 1) -> Callable[..., Linear]:
    def function(c: Columns, x: Linear) -> Linear:
        value = elementwise(c, kernel, parameter, x)
        return value if factor == 1 else value.scaled(factor)

    return function


def log1p(c: Columns, x: Linear) -> Linear:
    if x.is_constant:
        return constant(np.log1p(x.constant))
    return elementwise(c, kernels.Log, 0, add([x, _ONE], x.shape))


def huber(c: Columns, x: Linear, M: float = 1) -> Linear:
    if M < 0:
        raise InputError("huber's M cannot be negative")
    return elementwise(c, kernels.Huber, M, x)


def square(c: Columns, x: Linear) -> Linear:
    squares = _squared_norms(c, x)
    return elementwise(c, kernels.Square, 2, x) if squares is None else squares


def _squared_norms(c: Columns, x: Linear) -> Linear | None:
    """(w |y|)² = w² Σ y_j², which needs no cone. It is None unless each entry of x is a multiple of a norm."""
    if x.is_constant or x.column[0] < c.variables:
        return None
    norm = c.definition_of(x.column[0])
    if not isinstance(norm, Norm):
        return None
    rows = x.column - norm.first
    is_of_this_norm = (rows >= 0) & (rows < norm.count)
    if (x.counts() != 1).any() or x.constant.any() or not is_of_this_norm.all():
        return None
    squares = _applied(c, kernels.Square, 2, algebra.index(norm.argument, [rows.tolist()]))
    return squares.row_sums().scaled(x.weight**2).reshaped(*x.shape)


def sum_squares(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    return reduce(Linear.row_sums, square(c, x), axis, keepdims)


def power(c: Columns, x: Linear, p: Linear) -> Linear:
    if x.is_constant and p.is_constant:
        algebra.common_shape([x, p])
        return constant(x.constant**p.constant)
    if x.is_constant and (x.constant > 0).all():  # x^p = exp(p log x)
        return elementwise(c, kernels.Exp, 0, algebra.multiply(p, Linear.of(np.log(x.constant))))
    exponent = algebra.number(p, "the exponent")
    if exponent == 0:
        return Linear.of(np.ones(x.shape))
    if exponent == 1:
        return x
    if exponent == 2:
        return square(c, x)
    kernel = kernels.power_kernel(exponent)
    if exponent > 1 and kernel.defined_at_zero and not c.is_affine(x):
        # A convex x cannot be held at 0 or above, and CVXPY then solves for the power of pos(x).
        c.require_composable(x, 1, "increasing")
        entries = np.flatnonzero(c.entries_with(x, 1) & ~(c.extremes(x).least >= 0))
        if len(entries):
            pieces = [x.take(entries[:, None]), Linear.of(np.zeros((len(entries), 1)))]
            x = x.with_entries(entries, c.maximum(algebra.concatenate(pieces, 1)))
    return elementwise(c, kernel, exponent, x)


def quad_form(c: Columns, x: Linear, P: Value) -> Linear:
    if isinstance(P, Linear) and not P.is_constant:
        raise InputError("the matrix must be constant; write quad_form(x, P), with the variables first")
    matrix = np.atleast_2d(P.constant) if isinstance(P, Linear) else P
    if matrix.shape != (x.size, x.size) or x.size not in (1, *x.shape):
        raise InputError(f"the sizes do not match: {shape_in_words(x.shape)} and {shape_in_words(P.shape)}")
    x = x.reshaped(-1)
    if x.is_constant:
        return constant(rounding.product(x.constant, rounding.product(matrix, x.constant)))
    if not np.isfinite(abs(matrix).max()):
        raise InputError(TOO_LARGE)
    monotonicity: Monotonicity = "neither"
    if not c.is_affine(x) and (matrix.min() >= 0 or matrix.max() <= 0):
        least, greatest = c.extremes(x)
        if (least >= 0).all() or (greatest <= 0).all():  # then the gradient 2 P x keeps its sign
            monotonicity = "by sign"
    factor, weights, is_rounded = diagonalise(matrix)
    if is_rounded:
        c.warnings.append(
            f"the matrix in {quoted(c.origin.text)} has a negative eigenvalue within single-precision rounding, "
            "which is taken as 0"
        )
    x = c.operand(x, 1, monotonicity)
    return _applied(c, kernels.Square, 2, x if factor is None else x.mapped(factor)).scaled(weights).total()


def log_sum_exp(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    def of_rows(rows: Linear) -> Linear:
        if rows.is_constant:
            return Linear.of(np.logaddexp.reduce(rows.constant, axis=1))
        count, length = rows.shape
        # A row's value is in its first column, and log Σ e^x >= max x.
        least = np.zeros(rows.shape)
        least[:, 0] = c.extremes(rows).least.reshape(rows.shape).max(axis=1)
        # The kernel tells rows apart by its parameter, so each gets a number that no other use has.
        row_numbers = np.arange(c.count, c.count + count, dtype=float)
        atom = Atom(kernels.LogSumExp, row_numbers.repeat(length), rows)
        return c.define(atom, least.ravel()).reshaped(count, length).row_sums()

    return reduce(of_rows, c.operand(x, 1, "increasing"), axis, keepdims)


def rel_entr(c: Columns, x: Linear, y: Linear) -> Linear:
    """x log(x / y). Where either cannot move, it is a function of the other alone."""
    shape = algebra.common_shape([x, y])
    x = c.operand(x, 1, "neither").broadcast(shape)
    y = c.operand(y, 1, "decreasing").broadcast(shape)
    x_least, x_greatest = c.extremes(x)
    y_least, y_greatest = c.extremes(y)
    x_fixed = x_least == x_greatest
    y_fixed = (y_least == y_greatest) & ~x_fixed & ~c.entries_with(y, -1)
    is_zero = x_fixed & (x_least == 0)
    if (x_greatest < 0).any() or np.where(is_zero, y_greatest < 0, y_greatest <= 0).any():
        raise InputError("it needs x >= 0 and y > 0, and within the variables' bounds that never holds")
    value = Linear.of(np.zeros(shape))

    # Where x = 0 the value is 0, and all that remains is the domain y >= 0.
    at = np.flatnonzero(is_zero & (y_least < 0))
    if len(at):
        c.nonnegative.append((c.origin, y.take(at)))

    # Where x is fixed, the value is -x log(y / x).
    at = np.flatnonzero(x_fixed & ~is_zero)
    if len(at):
        logs = _applied(c, kernels.Log, 0, y.take(at).scaled(1 / x_least[at]))
        value = value.with_entries(at, logs.scaled(-x_least[at]))

    # Where y is fixed, the value is -y entr(x / y).
    at = np.flatnonzero(y_fixed)
    if len(at):
        entropies = _applied(c, kernels.Entr, 0, x.take(at).scaled(1 / y_least[at]))
        value = value.with_entries(at, entropies.scaled(-y_least[at]))

    at = np.flatnonzero(~x_fixed & ~y_fixed)
    if len(at):
        pairs = algebra.concatenate([x.take(at[:, None]), y.take(at[:, None])], 1)
        atom = Atom(kernels.RelEntr, 0, pairs, c.extremes(pairs).least < 0)
        value = value.with_entries(at, c.define(atom).reshaped(-1, 2).row_sums())
    return value


def kl_div(c: Columns, x: Linear, y: Linear) -> Linear:
    """x log(x / y) - x + y"""
    c.require_composable(y, 1, "neither")
    value = algebra.signed_sum([(1, rel_entr(c, x, y)), (-1, x), (1, y)])
    if not c.is_inner:
        return value
    # The outer function may need its sign, which the three terms do not show.
    return c.maximum(value.reshaped(-1, 1), floor=0).reshaped(*value.shape)


def python_term(c: Columns, x: Linear) -> Linear:
    name = c.origin.function
    if len(x.shape) > 1:
        raise InputError(f"{name} takes a scalar or a vector, not {shape_in_words(x.shape)}")
    return c.define(Atom(name, 0, c.operand(x, 1, "neither"))).total()


def _applied(c: Columns, kernel: type[Kernel], parameter: float, x: Linear) -> Linear:
    """The kernel of each entry of an operand."""
    # An entry is settled if it cannot move, and `at` then has its value.
    at = x.constant.ravel()
    settled = x.counts() == 0
    unguarded = None
    upper: Array | float = np.inf
    if (kernel.needs_positive or kernel.defined_at_zero) and not x.is_constant:
        least, greatest = c.extremes(x)
        at = least
        settled = least == greatest
        unguarded = least < 0
        if not c.is_affine(x):  # The domains of the inner functions must stay.
            settled &= ~c.entries_with(x, 1) & ~c.entries_with(x, -1)
        if (greatest < 0 if kernel.defined_at_zero else greatest <= 0).any():
            needed = ">= 0" if kernel.defined_at_zero else "> 0"
            raise InputError(f"the argument must be {needed}, and within the variables' bounds it never is")
        if kernel is kernels.Log:
            upper = np.log(greatest)
    terms = []
    if not settled.all():
        outputs = c.define(Atom(kernel, parameter, x, unguarded), kernel.least, upper).reshaped(*x.shape)
        if not settled.any():
            return outputs
        terms.append(outputs.keeping(~settled))
    # An entry that cannot move is a constant. That also spares us the infinite derivative of sqrt(0).
    values = np.zeros(x.size)
    values[settled] = kernel(np.full(settled.sum(), float(parameter))).value(at[settled])
    return add([constant(values.reshape(x.shape)), *terms], x.shape)
