"""Functions with corners. Piecewise-linear ones become rows, and the others second-order cones."""

import math
from fractions import Fraction

import numpy as np

from pushpull_net.model.compiler.forms import algebra
from pushpull_net.model.compiler.forms.columns import Columns, constant
from pushpull_net.model.compiler.forms.definitions import GeoMean, KthLargest, Norm, QuadOverLin
from pushpull_net.model.compiler.functions.affine import Axis, diff, reduce
from pushpull_net.model.compiler.functions.smooth import elementwise, sum_squares
from pushpull_net.model.oracle.kernels import InvPos
from pushpull_net.model.oracle.linear import Indices, Linear
from pushpull_net.model.validation.locations import shape_in_words
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_ZERO = Linear.of(0.0)
_DENOMINATOR = 2**29  # geo_mean's weights are exact to one part in this, and their sum fits 32 bits
# A ratio r of weights counts as the fraction p / q if |p / q - r| <= tolerance * r and q <= denominator.
_SIMPLE_TOLERANCE = 1e-12
_SIMPLE_DENOMINATOR = 2**16


def maximum(c: Columns, x: Linear, y: Linear, *more: Linear) -> Linear:
    return _extreme(c, 1, x, y, *more)


def minimum(c: Columns, x: Linear, y: Linear, *more: Linear) -> Linear:
    return _extreme(c, -1, x, y, *more)


def pos(c: Columns, x: Linear) -> Linear:
    return _extreme(c, 1, x, _ZERO)


def neg(c: Columns, x: Linear) -> Linear:
    c.require_composable(x, 1, "decreasing")
    return pos(c, x.scaled(-1.0))


def abs_(c: Columns, x: Linear) -> Linear:
    return _largest_magnitude(c, x.reshaped(-1, 1)).reshaped(*x.shape)


def max_(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    c.require_composable(x, 1, "increasing")
    return reduce(c.maximum, x, axis, keepdims)


def min_(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    c.require_composable(x, -1, "increasing")
    return max_(c, x.scaled(-1.0), axis, keepdims).scaled(-1.0)


def sum_largest(c: Columns, x: Linear, k: float, axis: Axis = None, keepdims: bool = False) -> Linear:
    """The least of k s + Σ pos(x - s) over s."""
    if not k > 0:
        raise InputError("k must be positive")
    c.require_composable(x, 1, "increasing")

    def of_rows(rows: Linear) -> Linear:
        if k >= rows.shape[1]:
            return rows.row_sums()
        if k <= 1:
            return c.maximum(rows).scaled(k)
        level = c.define(KthLargest(rows, k), c.extremes(rows).least.reshape(rows.shape).min(axis=1))
        above = pos(c, algebra.subtract(rows, level.reshaped(-1, 1)))
        return algebra.signed_sum([(1, level.scaled(k)), (1, above.row_sums())])

    return reduce(of_rows, x, axis, keepdims)


def sum_smallest(c: Columns, x: Linear, k: float, axis: Axis = None, keepdims: bool = False) -> Linear:
    c.require_composable(x, -1, "increasing")
    return sum_largest(c, x.scaled(-1.0), k, axis, keepdims).scaled(-1.0)


def norm1(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    return reduce(Linear.row_sums, abs_(c, x), axis, keepdims)


def norm_inf(c: Columns, x: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    return reduce(lambda rows: _largest_magnitude(c, rows), x, axis, keepdims)


def norm2(c: Columns, x: Linear, axis: Axis = None) -> Linear:
    return norm(c, x, 2, axis)


def norm(c: Columns, x: Linear, p: float | str = 2, axis: Axis = None, keepdims: bool = False) -> Linear:
    p = math.inf if p == "inf" else p
    if p not in (1, 2, math.inf, "fro"):
        raise InputError('p must be 1, 2, "inf" or "fro"; for another, bound sum(power(abs(x), p)) instead')
    if p == "fro" and axis is not None:
        raise InputError('"fro" is a norm of a whole matrix; along an axis, write norm(X, 2, axis)')
    if len(x.shape) == 2 and axis is None:
        if p in (1, math.inf):
            return max_(c, norm1(c, x, 0 if p == 1 else 1))
        if p == 2 and 1 not in x.shape:
            if x.is_constant:
                return constant(np.asarray(np.linalg.norm(x.constant, 2)))
            raise InputError(
                "the 2-norm of a matrix is its spectral norm, which needs a semidefinite cone; "
                'write norm(X, "fro") for all its entries, or norm(X, 2, axis=1) for each row'
            )
        keepdims = False
    if p in (1, math.inf):
        return (norm1 if p == 1 else norm_inf)(c, x, axis, keepdims)
    return reduce(lambda rows: _euclidean(c, rows), x, axis, keepdims)


def tv(c: Columns, x: Linear, *more: Linear) -> Linear:
    """Σ |x[i + 1] - x[i]|, or for matrices the sum over pixels of the norm of all their differences."""
    if min(x.shape, default=0) < 2:
        raise InputError(f"tv needs two entries along each axis, but this is {shape_in_words(x.shape)}")
    if any(other.shape != x.shape or len(x.shape) < 2 for other in more):
        raise InputError("tv takes one vector, or matrices of one shape")
    if len(x.shape) == 1:
        return norm1(c, diff(c, x))
    corner = [slice(x.shape[0] - 1), slice(x.shape[1] - 1)]
    steps = [algebra.index(diff(c, image, 1, axis), corner) for image in (x, *more) for axis in (0, 1)]
    return _euclidean(c, algebra.concatenate([step.reshaped(-1, 1) for step in steps], 1)).total()


def quad_over_lin(c: Columns, x: Linear, y: Linear, axis: Axis = None, keepdims: bool = False) -> Linear:
    if y.size != 1:
        raise InputError(f"y must be a scalar, but it is {shape_in_words(y.shape)}")
    y = y.reshaped()
    if y.is_constant or (x.is_constant and x.constant.all()):  # then it is smooth
        return algebra.multiply(sum_squares(c, x, axis, keepdims), elementwise(c, InvPos, -1, y))
    x = c.operand(x, 1, "by sign")
    y = c.operand(y, 1, "decreasing")

    def of_rows(rows: Linear) -> Linear:
        return c.define(QuadOverLin(algebra.concatenate([y.broadcast((rows.shape[0], 1)), rows], 1)), 0)

    return reduce(of_rows, x, axis, keepdims)


def geo_mean(
    c: Columns, x: Linear, p: Linear | None = None, axis: Axis = None, keepdims: bool = False
) -> Linear:
    """Π x^(p / Σ p)"""

    def of_rows(rows: Linear) -> Linear:
        given = np.ones(rows.shape[1]) if p is None else p.constant.ravel()
        is_usable = (
            len(given) == rows.shape[1] and np.isfinite(given).all() and given.min() >= 0 < given.max()
        )
        if not is_usable or (p is not None and not p.is_constant):
            raise InputError(f"p must be {rows.shape[1]} constant weights, none negative and not all 0")
        weights = _whole_weights(given)
        rows = algebra.index(rows, [slice(None), weights.nonzero()[0].tolist()])
        weights = weights[weights > 0]
        if len(weights) == 1:  # as in CVXPY, it is then that entry, of either sign
            return rows.reshaped(-1)
        if (c.extremes(rows).greatest < 0).any():
            raise InputError("the argument must be >= 0, and within the variables' bounds it never is")
        tree = c.define(GeoMean(rows, weights), 0).reshaped(rows.shape[0], -1)
        return algebra.index(tree, [slice(None), -1])

    return reduce(of_rows, c.operand(x, -1, "increasing"), axis, keepdims)


def _whole_weights(weights: Array) -> Indices:
    """Small whole numbers in the same proportions, or large ones in nearly the same."""
    distinct, places = np.unique(weights / weights.max(), return_inverse=True)
    fractions = [Fraction(weight).limit_denominator(_SIMPLE_DENOMINATOR) for weight in distinct]
    scale = math.lcm(*(fraction.denominator for fraction in fractions))
    are_simple = np.allclose(np.array(fractions, float), distinct, rtol=_SIMPLE_TOLERANCE, atol=0)
    if scale * len(weights) > _DENOMINATOR or not are_simple:
        return np.ceil(weights / weights.sum() * _DENOMINATOR).astype(np.intp)
    return np.rint(distinct * scale).astype(np.intp)[places]


def _extreme(c: Columns, sign: int, *values: Linear) -> Linear:
    """The elementwise maximum, or with a sign of -1 the minimum."""
    shape = algebra.common_shape(values)
    pieces = algebra.concatenate([value.broadcast(shape).reshaped(-1, 1) for value in values], 1)
    c.require_composable(pieces, sign, "increasing")
    return c.maximum(pieces.scaled(float(sign))).scaled(float(sign)).reshaped(*shape)


def _largest_magnitude(c: Columns, rows: Linear) -> Linear:
    """max(x, -x) over each row. A curved entry has a known sign, so one of the two is enough."""
    c.require_composable(rows, 1, "by sign")
    convex, concave = (c.entries_with(rows, curvature).reshape(rows.shape) for curvature in (1, -1))
    positive = rows.scaled(np.where(concave, 0.0, 1.0))
    negative = rows.scaled(np.where(convex, 0.0, -1.0))
    return c.maximum(algebra.concatenate([positive, negative], 1), floor=0)


def _euclidean(c: Columns, rows: Linear) -> Linear:
    if rows.shape[1] == 1:
        return _largest_magnitude(c, rows)
    return c.define(Norm(c.operand(rows, 1, "by sign")), 0)
