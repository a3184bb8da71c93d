"""Functions that pick, add up or rearrange entries."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pushpull_net.model.compiler.forms import algebra, sparse
from pushpull_net.model.compiler.forms.columns import Columns
from pushpull_net.model.compiler.forms.definitions import RunningSum
from pushpull_net.model.compiler.forms.sparse import Value, dense
from pushpull_net.model.oracle import rounding
from pushpull_net.model.oracle.linear import SMALL, Linear, Shape, require_room, to_sparse
from pushpull_net.model.validation.locations import shape_in_words
from topology_server.common.errors import InputError

Axis = int | None

# Written out, n running sums have n² / 2 coefficients, and make the Newton system dense.
LONGEST_WRITTEN_CUMSUM = 100


def reduce(of_rows: Callable[[Linear], Linear], x: Linear, axis: Axis, keepdims: bool) -> Linear:
    """Applies a function of a matrix's rows along an axis of x, or to all of it."""
    at = None if axis is None else _checked(axis, x.shape)
    if at is None or len(x.shape) == 1:
        rows = x.reshaped(1, -1)
    elif at == 0:
        rows = algebra.transpose(x)
    else:
        rows = x
    return of_rows(rows).reshaped(*_reduced(x.shape, at, keepdims))


def sum_(c: Columns, x: Value, axis: Axis = None, keepdims: bool = False) -> Linear:
    if isinstance(x, Linear):
        return reduce(Linear.row_sums, x, axis, keepdims)
    at = None if axis is None else _checked(axis, x.shape)
    return Linear.of(np.reshape(rounding.summed(x, at), _reduced(x.shape, at, keepdims)))


def mean(c: Columns, x: Value, axis: Axis = None, keepdims: bool = False) -> Linear:
    sums = sum_(c, x, axis, keepdims)
    return sums.scaled(sums.size / math.prod(x.shape))


def multiply(c: Columns, x: Value, y: Value) -> Value:
    return sparse.multiply(x, y)


def diff(c: Columns, x: Linear, k: float = 1, axis: int = 0) -> Linear:
    at = _checked(axis, x.shape)
    if k not in range(x.shape[at]):
        raise InputError(
            f"k must be a whole number from 0 to {x.shape[at] - 1}, for {shape_in_words(x.shape)}"
        )
    for _ in range(int(k)):
        whole_axes = [slice(None)] * at
        later = algebra.index(x, [*whole_axes, slice(1, None)])
        earlier = algebra.index(x, [*whole_axes, slice(-1)])
        x = algebra.subtract(later, earlier)
    return x


def cumsum(c: Columns, x: Linear, axis: Axis = 0) -> Linear:
    if axis is None or not x.shape:
        x = x.reshaped(-1)
        axis = 0
    if _checked(axis, x.shape) < len(x.shape) - 1:
        return algebra.transpose(cumsum(c, algebra.transpose(x), 1))
    length = x.shape[-1]
    # Written out, a coefficient at place j of its row is in the length - j sums from there on.
    count = int((length - x.row % length).sum(dtype=np.int64))
    if length > LONGEST_WRITTEN_CUMSUM and count > 2 * x.size and c.is_affine(x):
        least, greatest = (side.reshape(-1, length).cumsum(axis=1).ravel() for side in c.extremes(x))
        return c.define(RunningSum(x.reshaped(-1, length)), least, greatest).reshaped(*x.shape)
    require_room(count)
    return x.running_sums()


def hstack(c: Columns, arg_list: Sequence[Value]) -> Value:
    if len({len(item.shape) == 2 for item in arg_list}) > 1:
        raise InputError("hstack takes all matrices or none; make a vector a column with x[:, None]")
    if len(arg_list[0].shape) == 2:
        return _joined(arg_list, 1)
    return _joined([item.reshaped(-1) for item in arg_list], 0)


def vstack(c: Columns, arg_list: Sequence[Value]) -> Value:
    return _joined([item if len(item.shape) == 2 else item.reshaped(1, -1) for item in arg_list], 0)


def reshape(c: Columns, x: Linear, shape: Shape, order: str = "F") -> Linear:
    try:
        places = np.arange(x.size).reshape(x.shape).reshape(shape, order="C" if order == "C" else "F")
    except ValueError:
        raise InputError(f"{shape_in_words(x.shape)} cannot take the shape {list(shape)}") from None
    return x.reshaped(*places.shape) if order == "C" else x.take(places)


def vec(c: Columns, x: Linear, order: str = "F") -> Linear:
    return reshape(c, x, (-1,), order)


def diag(c: Columns, x: Value) -> Value:
    """The diagonal of a square matrix, or the diagonal matrix of a vector."""
    if len(x.shape) == 2 and 1 not in x.shape:
        return _diagonal(x)
    x = dense(x).reshaped(-1)
    places = np.arange(x.size)
    if x.is_constant and x.size**2 > SMALL:
        return to_sparse((x.constant, (places, places)))
    require_room(x.size**2)
    shape = (x.size, x.size)
    return Linear.of(np.zeros(shape)).with_entries(np.ravel_multi_index((places, places), shape), x)


def trace(c: Columns, x: Value) -> Linear:
    return _diagonal(x).total()


def _diagonal(x: Value) -> Linear:
    if len(x.shape) != 2 or x.shape[0] != x.shape[1]:
        raise InputError(f"the matrix must be square, but this is {shape_in_words(x.shape)}")
    if not isinstance(x, Linear):
        return Linear.of(x.diagonal())
    places = np.arange(x.shape[0])
    return x.take(np.ravel_multi_index((places, places), x.shape))


def _joined(items: Sequence[Value], axis: int) -> Value:
    for item in items:
        if len(item.shape) == 2 and item.shape[1 - axis] != items[0].shape[1 - axis]:
            first, other = shape_in_words(items[0].shape), shape_in_words(item.shape)
            raise InputError(f"the sizes do not match: {first} against {other}")
    forms = [item for item in items if isinstance(item, Linear)]
    if len(forms) == len(items) or not all(form.is_constant for form in forms):
        return algebra.concatenate([dense(item) for item in items], axis)
    from scipy.sparse import bmat

    blocks = [to_sparse(item.constant) if isinstance(item, Linear) else item for item in items]
    return to_sparse(bmat([blocks] if axis else [[block] for block in blocks]))


def _checked(axis: Axis, shape: Shape) -> int:
    if axis is None or not -len(shape) <= axis < len(shape):
        raise InputError(f"{shape_in_words(shape)} has no axis {axis}")
    return axis % len(shape)


def _reduced(shape: Shape, axis: Axis, keepdims: bool) -> Shape:
    gone = [axis in (None, at) for at in range(len(shape))]
    return tuple(1 if out else size for size, out in zip(shape, gone, strict=True) if keepdims or not out)
