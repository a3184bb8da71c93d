"""CVXPY's affine atoms, applied to forms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.compat import Atom, kind_of, kinds_of
from pushpull_net.model.cvxpy.forms import ONE, Form, Integers, add, flat_indices, stack
from pushpull_net.model.cvxpy.symbols import AtomSource, Symbols, sign_of
from pushpull_net.model.oracle import rounding
from pushpull_net.model.oracle.triplets import pack_pairs, unpack_pairs

# These move entries about, or pad them with zeros.
_REARRANGING = {
    *("index", "special_index", "transpose", "reshape", "promote", "broadcast_to", "wrap", "conj", "real"),
    *("hstack", "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri"),
}
_SUMMING = {"addexpression", "mulexpression", "sum", "trace", "cumsum", "conv", "convolve"}


class _Pairing(NamedTuple):
    """Term k of a product's constant side multiplies entry source[k, n] of the other side, into target[k, n]."""

    target: Integers
    source: Integers


def rearranges(expression: Any) -> bool:
    return not _REARRANGING.isdisjoint(kinds_of(expression))


def rearranged(expression: Any) -> Integers:
    """Where each entry lies among those of all the arguments, end to end. -1 stands for 0."""
    shapes = [argument.shape for argument in expression.args]
    if kind_of(expression) == "index" and shapes[0]:  # in time with the slice, and not with the whole
        axes = np.broadcast_arrays(*np.indices(shapes[0], sparse=True))
        picked = tuple(axis[compat.index_key(expression)] for axis in axes)
        return np.reshape(np.ravel_multi_index(picked, shapes[0]), expression.shape).astype(np.int64)
    # CVXPY moves the entries' own numbers about. They count from 1, so that its padding with 0 becomes -1.
    firsts = np.cumsum([1.0, *(argument.size for argument in expression.args)])
    moved = compat.numeric(
        expression,
        [np.asarray(flat_indices(shape) + first) for shape, first in zip(shapes, firsts, strict=False)],
    )
    return np.asarray(moved).reshape(expression.shape).astype(np.int64) - 1


def constant_value(expression: Any) -> Any:
    """The value of an expression of Constants. It is CVXPY's, but a sum that is only rounding is 0."""
    if not isinstance(expression, Atom) or not expression.size or not compat.has_numeric(expression):
        return expression.value
    arguments = [constant_value(argument) for argument in expression.args]
    value = compat.numeric(expression, arguments)
    if kind_of(expression) not in _SUMMING:
        return value
    sizes = compat.numeric(expression, [abs(argument) for argument in arguments])
    return rounding.pruned(value, sizes, _count_of_summands(expression))


def _count_of_summands(atom: Any) -> int:
    """The most terms that one entry of the atom adds up."""
    match kind_of(atom):
        case "addexpression":
            return len(atom.args)
        case "mulexpression":
            return int(np.prod(atom.args[0].shape[-1:]))
        case "sum":
            return int(atom.args[0].size // atom.size)
    return int(atom.args[0].size)


def apply_affine(symbols: Symbols, expression: Any, forms: Sequence[Form]) -> Form | None:
    """None if the atom is not one of these."""
    if (
        kind_of(expression) in ("multiply", "mulexpression", "divexpression", "kron")
        and not expression.is_affine()
    ):
        forms = [_with_evident_sign(symbols, *pair) for pair in zip(forms, expression.args, strict=True)]
    shape = expression.shape
    x = forms[0]
    if rearranges(expression):
        return stack(forms).take(rearranged(expression))
    match kind_of(expression):
        case "addexpression":
            return add(forms, shape)
        case "negexpression":
            return x.scaled(-1)
        case "imag":
            return x.scaled(0)
        case "sum":
            return sum_along(x, expression.axis, shape)
        case "trace":
            return sum_along(x.take(np.diagonal(flat_indices(x.shape), 0, -2, -1)), -1, shape)
        case "cumsum":
            return x.running_sums(along(flat_indices(x.shape), expression.axis)).reshaped(shape)
        case "divexpression":
            return divide(symbols, x, forms[1], sign_of(expression.args[1]), shape)
        case "multiply" | "mulexpression" | "kron" | "conv" | "convolve" as kind:
            return _product(symbols, kind, x, forms[1], shape)
    return None


def _with_evident_sign(symbols: Symbols, weight: Form, expression: Any) -> Form:
    """CVXPY may know a sign that no Parameter in a weight has, as of a trace. The product's curvature rests on it."""
    sign = sign_of(expression)
    if not sign or not weight.is_constant or weight.is_numeric:
        return weight
    if (symbols.signs_of(weight)[weight.row] == sign).all():
        return weight
    return symbols.atom(AtomSource("({0})", [weight.reshaped((weight.size, 1))]), sign, 0).reshaped(
        weight.shape
    )


def along(indices: Integers, axis: Any) -> Integers:
    """A matrix with a row for each entry of a reduction along `axis`, which holds the indices that it reduces."""
    if axis is None or not indices.ndim:
        return indices.reshape(1, -1)
    axes = np.atleast_1d(axis).tolist()
    moved = np.moveaxis(indices, axes, range(-len(axes), 0))
    return moved.reshape(int(np.prod(moved.shape[: -len(axes)])), -1)


def sum_along(x: Form, axis: Any, shape: tuple[int, ...]) -> Form:
    lines = along(flat_indices(x.shape), axis)
    target = np.empty(x.size, np.int64)
    target[lines] = np.arange(len(lines))[:, None]
    return x.summed(target, shape)


def divide(symbols: Symbols, x: Form, by: Form, sign: int, shape: tuple[int, ...]) -> Form:
    if by.is_numeric:
        return x.broadcast(shape).scaled(1 / by.broadcast(shape).numbers())
    inverse = symbols.atom(AtomSource("(1 / ({0}))", [by.reshaped((by.size, 1))]), sign, 0)
    return _product(symbols, "multiply", inverse.reshaped(by.shape), x, shape)


def _product(symbols: Symbols, kind: str, left: Form, right: Form, shape: tuple[int, ...]) -> Form:
    """One side is constant. Each of its terms multiplies some entries of the other side."""
    if kind == "multiply" or (kind == "mulexpression" and not (left.shape and right.shape)):
        kind = "multiply"
        left = left.broadcast(shape)
        right = right.broadcast(shape)
    elif kind == "mulexpression" and max(len(left.shape), len(right.shape)) > 2:
        left, right = _in_batches(left, right)
    is_left = left.is_numeric or (left.is_constant and not right.is_numeric)
    constant, other = (left, right) if is_left else (right, left)
    pairing = _pairing(kind, left.shape, right.shape, constant.row[:, None], is_left)
    term = np.repeat(np.arange(len(constant.row)), pairing.target.shape[1])
    target = pairing.target.ravel()
    source = pairing.source.ravel()
    weight = constant.weight[term]
    if constant.is_numeric:
        return other.mapped(target, source, weight, shape)
    terms = other.take(source).scaled(weight)
    factor = _factor_product(symbols, constant.factor[term[terms.row]], terms.factor)
    return replace(terms, factor=factor).summed(target, shape)


def _in_batches(left: Form, right: Form) -> tuple[Form, Form]:
    """Both sides of @ as stacks of matrices of one length, as numpy broadcasts them. Not every CVXPY does so itself."""
    left = left if len(left.shape) > 1 else left.reshaped((1, left.size))
    right = right if len(right.shape) > 1 else right.reshaped((right.size, 1))
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    return left.broadcast(batch + left.shape[-2:]), right.broadcast(batch + right.shape[-2:])


def _pairing(kind: str, left: tuple, right: tuple, at: Integers, is_left: bool) -> _Pairing:
    """For sides of these shapes. `at` is a column of the entries that the constant side's terms are in."""
    match kind:
        case "multiply":  # product[i] = left[i] right[i]
            return _Pairing(at, at)
        case "mulexpression":
            return _matrix_pairing(left, right, at, is_left)
        case "kron":
            return _kron_pairing(left, right, at, is_left)
    return _convolution_pairing(right if is_left else left, at)


def _matrix_pairing(left: tuple, right: tuple, at: Integers, is_left: bool) -> _Pairing:
    """product[batch, i, j] = Σ_k left[batch, i, k] right[batch, k, j]"""
    height = left[-2] if len(left) > 1 else 1
    width = right[-1] if len(right) > 1 else 1
    batches = math.prod(left[:-2])
    left = (batches, height, left[-1])
    right = (batches, left[-1], width)
    if is_left:
        batch, i, k = _unravelled(at, left)
        j = np.arange(width)
        source = np.ravel_multi_index((batch, k, j), right)
    else:
        batch, k, j = _unravelled(at, right)
        i = np.arange(height)
        source = np.ravel_multi_index((batch, i, k), left)
    return _Pairing(np.ravel_multi_index((batch, i, j), (batches, height, width)), source)


def _kron_pairing(left: tuple, right: tuple, at: Integers, is_left: bool) -> _Pairing:
    """product[(i, k), (j, m)] = left[i, j] right[k, m]"""
    left_height, left_width = (1, 1, *left)[-2:]
    right_height, right_width = (1, 1, *right)[-2:]
    others = np.arange(math.prod(right if is_left else left))
    i, j = _unravelled(at if is_left else others, (left_height, left_width))
    k, m = _unravelled(others if is_left else at, (right_height, right_width))
    target = np.ravel_multi_index((i, k, j, m), (left_height, right_height, left_width, right_width))
    return _Pairing(target, np.broadcast_to(others, target.shape))


def _convolution_pairing(other: tuple, at: Integers) -> _Pairing:
    """product[n] = Σ constant[i] other[j] over i + j = n"""
    j = np.arange(math.prod(other))
    target = at + j
    return _Pairing(target, np.broadcast_to(j, target.shape))


def _unravelled(entries: Integers, shape: tuple) -> list[Any]:
    return [axis.reshape(entries.shape) for axis in np.unravel_index(entries.ravel(), shape)]


def _factor_product(symbols: Symbols, first: Integers, second: Integers) -> Integers:
    """A product of two factors is a factor of its own."""
    product = np.maximum(first, second)
    both = (first != ONE) & (second != ONE)
    if both.any():
        pairs, pair = np.unique(pack_pairs(first[both], second[both]), return_inverse=True)
        a, b = unpack_pairs(pairs)
        atom = AtomSource("(({0}) * ({1}))", [Form.of_symbols(side[:, None], True) for side in (a, b)])
        product[both] = symbols.atom(atom, symbols.sign[a] * symbols.sign[b], 0).factor[pair]
    return product
