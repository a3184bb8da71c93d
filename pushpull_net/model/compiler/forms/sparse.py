"""The operators on sparse data, which stays sparse wherever the result is. Anything else is left to `algebra`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pushpull_net.model.compiler.forms import algebra
from pushpull_net.model.oracle import rounding
from pushpull_net.model.oracle.linear import Linear, require_room, to_sparse
from topology_server.common.errors import InputError

Value = Any  # a Linear, or a constant scipy CSR array


def dense(value: Value) -> Linear:
    if isinstance(value, Linear):
        return value
    try:
        require_room(math.prod(value.shape))
    except InputError as error:
        raise InputError(f"it would make a sparse matrix dense, and {error}") from None
    return Linear.of(value.toarray())


def signed_sum(terms: Sequence[tuple[int, Value]]) -> Value:
    if any(isinstance(value, Linear) or value.shape != terms[0][1].shape for _, value in terms):
        return algebra.signed_sum([(sign, dense(value)) for sign, value in terms])
    first, *rest = (sign * value for sign, value in terms)
    return rounding.pruned(sum(rest, first), sum(map(abs, rest), abs(first)), len(terms))


def multiply(left: Value, right: Value) -> Value:
    if isinstance(left, Linear):
        if isinstance(right, Linear):
            return algebra.multiply(left, right)
        left, right = right, left
    if not _scales(left, right):
        return algebra.multiply(dense(left), dense(right))
    return to_sparse(left * _numbers(right))


def divide(left: Value, right: Value) -> Value:
    if isinstance(left, Linear):
        return algebra.divide(left, dense(right))
    return multiply(left, algebra.divide(Linear.of(1.0), dense(right)))


def matmul(left: Value, right: Value) -> Value:
    if isinstance(left, Linear) and isinstance(right, Linear):
        return algebra.matmul(left, right)
    shape = algebra.product_shape(left.shape, right.shape)
    if isinstance(right, Linear):
        return algebra.premultiply(left, right)
    if isinstance(left, Linear):
        return algebra.transpose(algebra.premultiply(transpose(right), algebra.transpose(left)))
    require_room(min(math.prod(shape), int(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))))
    return rounding.product(left, right)


def entrywise(function: Callable[[Linear], Linear], matrix: Value) -> Value:
    """The function of each entry of a sparse matrix. It must be 0 at 0."""
    return to_sparse((function(Linear.of(matrix.data)).constant, matrix.indices, matrix.indptr), matrix.shape)


def transpose(value: Value) -> Value:
    return algebra.transpose(value) if isinstance(value, Linear) else to_sparse(value.T)


def index(value: Value, keys: Sequence[algebra.Key]) -> Value:
    if isinstance(value, Linear) or len(keys) > 2 or None in keys:
        return algebra.index(dense(value), keys)
    rows, columns = map(algebra.positions, [*keys, slice(None)], value.shape)
    if algebra.are_paired(keys):
        return Linear.of(np.ravel(value[rows, columns]))
    chosen = value[rows.ravel()][:, columns.ravel()]
    return chosen if rows.ndim and columns.ndim else dense(chosen).reshaped(*rows.shape, *columns.shape)


def _numbers(value: Value) -> Any:
    if not isinstance(value, Linear):
        return value
    return value.constant if value.shape else value.constant.item()


def _scales(matrix: Value, other: Value) -> bool:
    """Whether `other` is constant, and broadcasts to the sparse matrix's shape."""
    if not isinstance(other, Linear):
        return bool(other.shape == matrix.shape)
    fits = all(size in (1, full) for size, full in zip(other.shape[::-1], matrix.shape[::-1], strict=False))
    return other.is_constant and fits
