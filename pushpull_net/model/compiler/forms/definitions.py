"""What the columns after an agent's variables stand for: smooth functions' outputs, and helper variables.

A helper variable t stands for a convex function g, and is held by g <= t, written as rows or second-order cones.
The DCP rules see to it that a smaller t is never worse, so the problem keeps its optimum. For a concave g it
is t <= g.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from pushpull_net.model.compiler.forms import algebra
from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.linear import Indices, Linear, Mask
from topology_server.common.blocks import Array


class Origin(NamedTuple):
    function: str
    text: str  # of the call
    place: str  # such as "minimize" or "subject_to[0]"


class Definition:
    """`count` columns from `first` on. Each is a function of its own equal part of `argument`."""

    curvature: int = 1  # convex, 0 for affine, or -1 for concave
    first: int
    origin: Origin

    def __init__(self, argument: Linear, count: int) -> None:
        self.argument = argument
        self.count = count

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.count)

    @property
    def uses(self) -> int:
        """How many times the function is applied. Each has an equal run of the columns, and of the argument."""
        return self.count

    def domain(self) -> Mask:
        """A flat mask of the entries of the argument that must not be negative."""
        return np.zeros(self.argument.size, bool)


class Atom(Definition):
    """One use of a smooth function, with a column for each entry of its affine argument."""

    def __init__(
        self,
        kernel: type[Kernel] | str,
        parameter: Array | float,
        argument: Linear,
        unguarded: Mask | None = None,
    ) -> None:
        super().__init__(argument, argument.size)
        self.kernel = kernel  # a string names one of the agent's Python terms
        self.parameter = np.full(self.count, parameter, float)
        self.unguarded = unguarded  # the entries that bounds alone do not keep inside the function's domain
        self.curvature = 1 if isinstance(kernel, str) else kernel.curvature

    def domain(self) -> Mask:
        return super().domain() if self.unguarded is None else self.unguarded


class Conditions(NamedTuple):
    """What ties helper variables to their function."""

    inequalities: Linear | None = None  # <= 0
    equalities: Linear | None = None
    cones: Linear | None = None  # each row (t, u) has |u| <= t
    lower: Array | float = -np.inf


class Helper(Definition):
    """By default, one helper variable for each row of a matrix `argument`."""

    is_separable: ClassVar[bool] = True  # a column that nothing uses can be left out

    def __init__(self, argument: Linear) -> None:
        super().__init__(argument, argument.shape[0])

    @property
    def uses(self) -> int:
        return self.argument.shape[0]

    def value(self, x: Array) -> Array:
        """The value of every column, where the argument is x."""
        raise NotImplementedError

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        """The conditions on the columns t, given as a one-column matrix, and their rows x of the argument."""
        return Conditions()


class Maximum(Helper):
    """max_j x_j <= t, as x_j - t <= 0. A constant x_j is a bound on t."""

    def value(self, x: Array) -> Array:
        return x.max(axis=1)

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        varies = x.counts().reshape(x.shape) > 0
        rows = algebra.subtract(x, t).take(np.flatnonzero(varies))
        return Conditions(rows, lower=np.where(varies, -np.inf, x.constant).max(axis=1))


class KthLargest(Helper):
    """The s at which k s + Σ pos(x_j - s) is least, and is the sum of the k largest. Nothing need hold it."""

    curvature = 0

    def __init__(self, argument: Linear, k: float) -> None:
        super().__init__(argument)
        self._rank = int(np.ceil(k))

    def value(self, x: Array) -> Array:
        return np.sort(x, axis=1)[:, -self._rank]


class Norm(Helper):
    """|x| <= t"""

    def value(self, x: Array) -> Array:
        return np.hypot.reduce(x, axis=1)

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        return Conditions(cones=algebra.concatenate([t, x], 1))


class QuadOverLin(Helper):
    """|x|² / y <= t, as |(y - t, 2 x)| <= y + t. The argument's rows are (y, x)."""

    def domain(self) -> Mask:
        return np.arange(self.argument.size) % self.argument.shape[1] == 0

    def value(self, x: Array) -> Array:
        squares = np.square(x[:, 1:]).sum(axis=1)
        return np.where(squares == 0, 0, squares / x[:, 0].clip(0))

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        y = algebra.index(x, [slice(None), slice(1)])
        numerator = algebra.index(x, [slice(None), slice(1, None)])
        return Conditions(cones=_rotated_cones(y, t, numerator))


class GeoMean(Helper):
    """t <= Π x_j^(w_j / Σ w), for two or more whole weights, as a tree of cones u² <= a b.

    t joins the leaves with the weight that brings Σ w to a power of 2. Level l of the tree pairs the leaves whose
    weight has bit l with the u of the level below. Each row's columns are its u in that order, and the last is t.
    """

    curvature = -1
    is_separable = False

    def __init__(self, argument: Linear, weights: Indices) -> None:
        rows, length = argument.shape
        total = int(weights.sum())
        self._powers = weights / total
        depth = (total - 1).bit_length()
        # A node is a place in the row (x, u). The leaves are the x_j, and t, which is the last place.
        leaves = np.append(np.arange(length), -1)
        leaf_weights = np.append(weights, 2**depth - total)
        self._levels: list[Indices] = []  # Each level lists the pairs of nodes (a, b) of its cones.
        below = leaves[:0]
        next_node = length
        for bit in range(depth):
            has_bit = (leaf_weights >> bit) & 1 == 1
            pairs = np.append(below, leaves[has_bit]).reshape(-1, 2)
            self._levels.append(pairs)
            below = next_node + np.arange(len(pairs))
            next_node += len(pairs)
        Definition.__init__(self, argument, rows * sum(map(len, self._levels)))

    def domain(self) -> Mask:
        return np.ones(self.argument.size, bool)

    def value(self, x: Array) -> Array:
        """t = Π x_j^(w_j / Σ w), and then u = √(a b), level by level."""
        rows, length = x.shape
        x = x.clip(0)
        nodes = np.hstack([x, np.empty((rows, self.count // rows))])
        nodes[:, -1] = np.prod(x**self._powers, axis=1)
        next_node = length
        for pairs in self._levels:
            nodes[:, next_node : next_node + len(pairs)] = np.sqrt(nodes[:, pairs]).prod(axis=2)
            next_node += len(pairs)
        return nodes[:, length:].ravel()

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        nodes = algebra.concatenate([x, t.reshaped(x.shape[0], -1)], 1)
        places = np.arange(nodes.size).reshape(nodes.shape)
        a, b = (nodes.take(places[:, side].reshape(-1, 1)) for side in np.vstack(self._levels).T)
        return Conditions(cones=_rotated_cones(a, b, t))


class RunningSum(Helper):
    """t_j = t_(j-1) + x_j along each row, which has n coefficients where the sums written out have n² / 2."""

    curvature = 0
    is_separable = False

    def __init__(self, argument: Linear) -> None:
        Definition.__init__(self, argument, argument.size)

    def value(self, x: Array) -> Array:
        return x.cumsum(axis=1).ravel()

    def conditions(self, t: Linear, x: Linear) -> Conditions:
        sums = t.reshaped(*x.shape)
        before = [Linear.of(np.zeros((x.shape[0], 1))), algebra.index(sums, [slice(None), slice(-1)])]
        steps = algebra.signed_sum([(1, sums), (-1, algebra.concatenate(before, 1)), (-1, x)])
        return Conditions(equalities=steps.reshaped(-1))


def _rotated_cones(a: Linear, b: Linear, u: Linear) -> Linear:
    """|u|² <= a b with a, b >= 0 in each row, as the second-order cone |(a - b, 2 u)| <= a + b."""
    total = algebra.signed_sum([(1, a), (1, b)])
    return algebra.concatenate([total, algebra.subtract(a, b), u.scaled(2.0)], 1)
