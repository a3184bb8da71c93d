"""What the operators mean: numpy's rules for shapes, on forms that must stay linear."""

import math
from collections.abc import Sequence

import numpy as np

from pushpull_net.model.oracle import rounding
from pushpull_net.model.oracle.linear import (
    SMALL,
    Indices,
    Linear,
    Matrix,
    Shape,
    add,
    require_room,
    stack,
    to_sparse,
)
from pushpull_net.model.validation.locations import shape_in_words
from topology_server.common.errors import InputError

Key = slice | int | list[int] | None

_PRODUCT = (
    "both sides hold variables, and such a product is not convex in general; "
    "write square(x) for x * x, sum_squares(x) for x @ x, quad_form(x, P) for x @ P @ x, "
    "-entr(x) for x * log(x), or rel_entr(x, y) for x * log(x / y)"
)


def common_shape(values: Sequence[Linear]) -> Shape:
    shape: Shape = ()
    for value in values:
        if value.shape in (shape, ()):
            continue
        clash = f"the sizes do not match: {shape_in_words(shape)} against {shape_in_words(value.shape)}"
        try:
            wider = np.broadcast_shapes(shape, value.shape)
        except ValueError:
            raise InputError(clash) from None
        if len(shape) != len(value.shape) and math.prod(wider) > max(math.prod(shape), value.size):
            # numpy would pair every entry with every other, which nobody means by `A @ x - b`.
            raise InputError(
                f"{clash}; make the column a vector, as in b[:, 0], or to pair every entry with every other, "
                "make the vector a row, as in x[None, :]"
            )
        require_room(math.prod(wider))
        shape = wider
    return shape


def signed_sum(terms: Sequence[tuple[int, Linear]]) -> Linear:
    values = [value if sign > 0 else value.scaled(-1.0) for sign, value in terms]
    return add(values, common_shape(values)) if len(values) > 1 else values[0]


def subtract(left: Linear, right: Linear) -> Linear:
    return signed_sum([(1, left), (-1, right)])


def multiply(left: Linear, right: Linear) -> Linear:
    if not right.is_constant:
        left, right = right, left
    if not right.is_constant:
        raise InputError(_PRODUCT)
    if not right.shape:
        return left.scaled(right.constant)
    shape = common_shape([left, right])
    return left.broadcast(shape).scaled(right.broadcast(shape).constant)


def divide(left: Linear, right: Linear) -> Linear:
    if not right.is_constant:
        raise InputError(
            "it divides by a variable; write inv_pos(y) for 1 / y, or quad_over_lin(x, y) for square(x) / y, "
            "which are convex where y > 0"
        )
    if not right.constant.all():
        raise InputError("it divides by zero")
    if left.is_constant:
        common_shape([left, right])
        return Linear.of(left.constant / right.constant)
    return multiply(left, Linear.of(1 / right.constant))


def product_shape(left: Shape, right: Shape) -> Shape:
    if not left or not right or left[-1] != right[0]:
        shapes = f"{shape_in_words(left)} @ {shape_in_words(right)}"
        if left and right:
            raise InputError(f"the sizes do not match: {shapes}")
        raise InputError(f"@ takes vectors and matrices, but this is {shapes}; use * with a scalar")
    return left[:-1] + right[1:]


def matmul(left: Linear, right: Linear) -> Linear:
    shape = product_shape(left.shape, right.shape)
    if left.is_constant and right.is_constant:
        require_room(math.prod(shape))
        return Linear.of(rounding.product(left.constant, right.constant))
    if left.is_constant:
        return premultiply(np.atleast_2d(left.constant), right).reshaped(*shape)
    if right.is_constant:
        return transpose(premultiply(np.atleast_2d(right.constant.T), transpose(left))).reshaped(*shape)
    raise InputError(_PRODUCT)


def premultiply(matrix: Matrix, value: Linear) -> Linear:
    """matrix @ value, for a dense or sparse matrix. On a matrix's entries, row by row, it acts as matrix ⊗ I."""
    height, width = matrix.shape[0], math.prod(value.shape[1:])
    require_room(height * width)
    if value.is_constant:
        return Linear.of(rounding.product(matrix, value.constant))
    if width > 1 and isinstance(matrix, np.ndarray) and matrix.size * width**2 <= SMALL:
        matrix = np.kron(matrix, np.eye(width))
    elif width > 1:
        from scipy.sparse import identity, kron

        matrix = to_sparse(matrix)
        require_room(matrix.nnz * width)
        matrix = to_sparse(kron(matrix, identity(width), "csr"))
    return value.reshaped(-1).mapped(matrix).reshaped(height, *value.shape[1:])


def transpose(value: Linear) -> Linear:
    if len(value.shape) < 2:
        return value
    if value.is_constant:
        return Linear.of(value.constant.T)
    return value.take(np.arange(value.size).reshape(value.shape).T)


def concatenate(items: Sequence[Linear], axis: int) -> Linear:
    """As numpy's, for items whose shapes suit it."""
    whole = stack(items)
    if axis == 0:
        return whole.reshaped(-1, *items[0].shape[1:])
    places = np.split(np.arange(whole.size), np.cumsum([item.size for item in items[:-1]]))
    return whole.take(np.hstack([run.reshape(items[0].shape[0], -1) for run in places]))


def join(items: Sequence[Linear], as_rows: bool) -> Linear:
    """A list. Constant vectors and inner lists are the rows of a matrix. Other items make one long vector."""
    if any(len(item.shape) > 1 for item in items):
        raise InputError("a list holds numbers or rows, and cannot hold a matrix; use hstack or vstack")
    if not as_rows and not all(item.is_constant for item in items):
        return stack(items)
    for item in items:
        if item.shape != items[0].shape:
            first, other = shape_in_words(items[0].shape), shape_in_words(item.shape)
            raise InputError(f"the rows differ in size: {first} and {other}")
    return stack(items).reshaped(len(items), *items[0].shape)


def index(value: Linear, keys: Sequence[Key]) -> Linear:
    """As numpy's, at a cost that grows only with what is picked."""
    picking = [key for key in keys if key is not None]
    if len(picking) > len(value.shape):
        raise InputError(f"{shape_in_words(value.shape)} cannot take {len(picking)} index(es)")
    if are_paired(picking):
        rows, columns = map(positions, picking, value.shape)
        entries = np.ravel_multi_index((rows, columns), value.shape)
    else:
        # Axis by axis, by Horner's rule: flat index = (flat index so far) * length + the index on this axis.
        entries = np.zeros((), np.intp)
        lengths = iter(value.shape)
        for key in [*keys, *[slice(None)] * (len(value.shape) - len(picking))]:
            length = 1 if key is None else next(lengths)
            chosen = positions(key, length)
            require_room(entries.size * chosen.size)
            entries = np.asarray(np.add.outer(entries * length, chosen))
    if entries.ndim > 2 or (are_paired(picking) and None in keys):
        raise InputError("an expression has at most two dimensions")
    return value.take(entries)


def are_paired(keys: Sequence[Key]) -> bool:
    """Whether they are two lists, which pick one entry for each pair."""
    lengths = [len(key) for key in keys if isinstance(key, list)]
    if len(set(lengths)) > 1:
        raise InputError(
            f"two lists of indices must be of one length, but these have {lengths[0]} and {lengths[1]}"
        )
    return len(lengths) == 2


def positions(key: Key, length: int) -> Indices:
    if key is None:
        return np.zeros(1, np.intp)
    if isinstance(key, slice):
        if key.step == 0:
            raise InputError("a slice's step cannot be 0")
        if not range(length)[key]:
            raise InputError(f"the slice picks nothing from a size of {length}")
        return np.arange(*key.indices(length)).astype(np.intp)
    for position in key if isinstance(key, list) else [key]:
        if not -length <= position < length:
            raise InputError(
                f"index {position} is out of range for size {length}; indices run from 0 to {length - 1}"
            )
    return np.asarray(key, np.intp) % length


def number(value: Linear, what: str) -> float:
    if not value.is_constant or value.size != 1 or not value.is_finite:
        raise InputError(f"{what} must be one constant number")
    return value.constant.item()
