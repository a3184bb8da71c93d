"""The nonlinear functions φ(t), each with its first and second derivatives.

A kernel holds one parameter for each argument, so that one numpy call serves every use of its kind.
Outside its domain a kernel gives NaN or infinity.
"""

from typing import ClassVar, Literal, NamedTuple

import numpy as np

from pushpull_net.model.oracle.hessian import Factor, Hidden
from pushpull_net.model.oracle.linear import Indices, Matrix, to_sparse
from topology_server.common.blocks import Array

Monotonicity = Literal["increasing", "decreasing", "by sign", "neither"]  # "by sign": as |t| is


class Asymptotes(NamedTuple):
    """Lines that bound φ far out: φ(t)[i] <= constant + the largest slope[k] * t[argument[k]] with entry[k] = i."""

    entry: Indices
    argument: Indices
    slope: Array

    @classmethod
    def two_sided(cls, left: Array, right: Array) -> "Asymptotes":
        """Of an elementwise kernel with these slopes at -∞ and at ∞."""
        entry = np.tile(np.arange(len(left)), 2)
        return cls(entry, entry, np.append(left, right))


class Kernel:
    kind: ClassVar[str]
    curvature: ClassVar[int] = 1  # The curvature is 1 for a convex φ, and -1 for a concave one.
    monotonicity: ClassVar[Monotonicity] = "neither"
    least: ClassVar[float] = -np.inf  # The floor of the values: φ(t) >= least.
    elementwise: ClassVar[bool] = True
    needs_positive: ClassVar[bool] = False  # The function is smooth only where t > 0.
    defined_at_zero: ClassVar[bool] = False  # The domain is t >= 0, as opposed to t > 0 or every t.
    # An argument may rise, or fall, for ever if the value then gets no worse, or else follows `asymptotes`.
    may_rise: ClassVar[bool] = False
    may_fall: ClassVar[bool] = False

    def __init__(self, parameter: Array) -> None:
        self.parameter = parameter

    def asymptotes(self) -> Asymptotes | None:
        """The asymptotes of a kernel that grows no faster than a line."""
        return None

    def recession_basis(self, matrix: Matrix) -> Matrix:
        """The arguments' matrix, in the coordinates that `may_rise`, `may_fall` and `asymptotes` refer to."""
        return matrix

    def unbounded_slopes(self, t: Array) -> Array:
        """|φ'(t)|, the slopes that may lower a cost without limit. A convex φ with a floor has none, and gives 0."""
        return np.zeros(len(t)) if self.least > -np.inf and self.curvature > 0 else np.abs(self.gradient(t))

    def value(self, t: Array) -> Array:
        return self.value_and_gradient(t)[0]

    def gradient(self, t: Array) -> Array:
        return self.value_and_gradient(t)[1]

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def hessian_diagonal(self, t: Array) -> Array | None:
        """The diagonal part of the Hessian in t, if it has one."""
        raise NotImplementedError

    def hessian_rest(self, t: Array, matrix: Matrix, weights: Array) -> Factor | Hidden | None:
        """The rest of the Hessian in v of weights . φ, where t = matrix v + b."""
        return None


class Square(Kernel):
    """t²"""

    kind = "square"
    monotonicity = "by sign"
    least = 0

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        return t * t, t + t

    def hessian_diagonal(self, t: Array) -> Array:
        return np.full(len(t), 2.0)


class Exp(Kernel):
    """e^t"""

    kind = "exp"
    monotonicity = "increasing"
    least = 0
    may_fall = True

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        value = np.exp(t)
        return value, value

    def hessian_diagonal(self, t: Array) -> Array:
        return np.exp(t)


class Logistic(Kernel):
    """log(1 + e^t)"""

    kind = "logistic"
    monotonicity = "increasing"
    least = 0
    may_rise = may_fall = True

    def asymptotes(self) -> Asymptotes:
        return Asymptotes.two_sided(np.zeros_like(self.parameter), np.ones_like(self.parameter))

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        value = np.logaddexp(self.parameter, t)  # the parameter is 0, and an array is faster than a number
        return value, np.exp(t - value)

    def hessian_diagonal(self, t: Array) -> Array:
        """φ'' = e^t / (1 + e^t)². It is even, so it is taken at -|t|, where nothing overflows."""
        small = np.exp(-np.abs(t))
        return small / (1 + small) ** 2


class Huber(Kernel):
    """t² where |t| <= M, and 2M|t| - M² beyond"""

    kind = "huber"
    monotonicity = "by sign"
    least = 0
    may_rise = may_fall = True

    def asymptotes(self) -> Asymptotes:
        return Asymptotes.two_sided(-2 * self.parameter, 2 * self.parameter)

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        """With c = clip(t, -M, M): φ = c (2t - c) and φ' = 2c."""
        clipped = np.maximum(np.minimum(t, self.parameter), -self.parameter)
        return clipped * (t + t - clipped), clipped + clipped

    def hessian_diagonal(self, t: Array) -> Array:
        return np.where(np.abs(t) <= self.parameter, 2.0, 0.0)


class Log(Kernel):
    """log t, for t > 0"""

    kind = "log"
    curvature = -1
    monotonicity = "increasing"
    needs_positive = True
    may_rise = True

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        return np.log(t), 1 / _positive_part(t)

    def hessian_diagonal(self, t: Array) -> Array:
        return -1 / _positive_part(t) ** 2


class Entr(Kernel):
    """-t log t, for t >= 0"""

    kind = "entr"
    curvature = -1
    needs_positive = True
    defined_at_zero = True

    def unbounded_slopes(self, t: Array) -> Array:
        return np.zeros(len(t))  # no value is above 1 / e

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        log = np.log(t)
        return -t * np.where(t == 0, 0, log), -1 - log

    def hessian_diagonal(self, t: Array) -> Array:
        return -1 / _positive_part(t)


class EvenPower(Kernel):
    """t^p for p = 4, 8, 16, ..., the powers that CVXPY defines for every t"""

    kind = "power"
    least = 0
    monotonicity: ClassVar[Monotonicity] = "by sign"

    def base(self, t: Array) -> Array:
        return t

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        p = self.parameter
        base = self.base(t)
        return base**p, p * base ** (p - 1)

    def hessian_diagonal(self, t: Array) -> Array:
        p = self.parameter
        return p * (p - 1) * self.base(t) ** (p - 2)


class WholePower(EvenPower):
    """t^p for any other whole p > 2, for t >= 0. A constraint holds t there, and below it this is 0."""

    monotonicity = "increasing"
    defined_at_zero = True

    def base(self, t: Array) -> Array:
        return _positive_part(t)


class FractionalPower(WholePower):
    """t^p for a fractional p > 1, for t >= 0"""

    needs_positive = True


class NegativePower(EvenPower):
    """t^p for p < 0, for t > 0"""

    monotonicity = "decreasing"
    needs_positive = True
    may_rise = True

    def base(self, t: Array) -> Array:
        return _positive_part(t)


class InvPos(NegativePower):
    """1 / t, for t > 0"""

    kind = "inv_pos"


class Root(EvenPower):
    """t^p for 0 < p < 1, for t >= 0"""

    curvature = -1
    monotonicity = "increasing"
    needs_positive = True
    defined_at_zero = True
    may_rise = True


class Sqrt(Root):
    """√t, for t >= 0"""

    kind = "sqrt"


class LogSumExp(Kernel):
    """log Σ e^t over each run of equal parameters. A run's value is in its first entry, and the rest are 0."""

    kind = "log_sum_exp"
    monotonicity = "increasing"
    elementwise = False
    may_rise = may_fall = True

    def __init__(self, parameter: Array) -> None:
        super().__init__(parameter)
        _, self.starts, self.run = np.unique(parameter, return_index=True, return_inverse=True)

    def asymptotes(self) -> Asymptotes:
        count = len(self.run)
        return Asymptotes(self.starts[self.run], np.arange(count), np.ones(count))

    def unbounded_slopes(self, t: Array) -> Array:
        """A run's slopes add up to 1. One that has all but vanished is measured against their mean."""
        return np.maximum(self.gradient(t), 1 / np.bincount(self.run)[self.run])

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        """With m = max t over a run: φ = m + log Σ e^(t - m), and ∇φ = e^(t - m) / Σ e^(t - m)."""
        top = np.maximum.reduceat(t, self.starts)
        shifted = np.exp(t - top[self.run])
        totals = np.add.reduceat(shifted, self.starts)
        value = np.zeros(len(t))
        value[self.starts] = top + np.log(totals)
        return value, shifted / totals[self.run]

    def hessian_diagonal(self, t: Array) -> Array:
        return self.gradient(t)

    def hessian_rest(self, t: Array, matrix: Matrix, weights: Array) -> Factor:
        """A run's Hessian is diag(g) - g g', where g = ∇φ. This is the part -g g'."""
        gradients = self._sums_by_run(self.gradient(t), matrix)
        return Factor(
            gradients, -weights[self.starts], lambda: self._sums_by_run(np.ones(len(t)), abs(matrix))
        )

    def _sums_by_run(self, weights: Array, matrix: Matrix) -> Matrix:
        """A row for each run, which is the weighted sum of the matrix's rows in that run."""
        if isinstance(matrix, np.ndarray):
            return np.add.reduceat(matrix * weights[:, None], self.starts)
        return to_sparse((weights, (self.run, np.arange(len(weights))))) @ matrix


class RelEntr(Kernel):
    """x log(x / y) of each pair (x, y), for x >= 0 and y > 0. Its value is in the first entry, and the other is 0."""

    kind = "rel_entr"
    elementwise = False
    needs_positive = True
    defined_at_zero = True
    may_rise = True

    def recession_basis(self, matrix: Matrix) -> Matrix:
        """The pairs (x, y - x)."""
        pair, side = np.divmod(np.arange(len(self.parameter)), 2)  # The side is 0 for x, and 1 for y.
        changed = matrix - matrix[2 * pair] * side[:, None]
        return changed if isinstance(changed, np.ndarray) else to_sparse(changed)

    def asymptotes(self) -> Asymptotes:
        """In the coordinates (x, y - x), the value is at most max(-x, -(y - x) / (e - 1)).

        It is 0 along (x, y) = (1, 1) and (0, 1), and -1 at (1, e). By convexity it lies below the chords.
        """
        argument = np.arange(len(self.parameter))
        first_of_pair = argument // 2 * 2
        return Asymptotes(first_of_pair, argument, np.resize([-1, -1 / (np.e - 1)], len(argument)))

    def unbounded_slopes(self, t: Array) -> Array:
        """The slope in x is the sum of log(x / y) and 1, which may cancel."""
        return np.abs(self.gradient(t)) + np.resize([1.0, 0.0], len(t))

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        """∂φ/∂x = log(x / y) + 1 and ∂φ/∂y = -x / y."""
        x, y = t[0::2], t[1::2]
        log = np.log(x) - np.log(y)
        value, gradient = np.zeros((2, len(t)))
        value[0::2] = x * np.where((x == 0) & (y >= 0), 0, log)
        gradient[0::2] = log + 1
        gradient[1::2] = -x / _positive_part(y)
        return value, gradient

    def hessian_diagonal(self, t: Array) -> None:
        return None

    def hessian_rest(self, t: Array, matrix: Matrix, weights: Array) -> Factor:
        """A pair's Hessian is (1, -x / y)(1, -x / y)' / x."""
        x, y = _positive_part(t[0::2]), _positive_part(t[1::2])
        rows = matrix[0::2] - matrix[1::2] * (x / y)[:, None]
        if not isinstance(rows, np.ndarray):
            rows = to_sparse(rows)
        return Factor(rows, weights[0::2] / x, lambda: abs(matrix[0::2]) + abs(matrix[1::2]))


def power_kernel(p: float) -> type[Kernel]:
    """The kernel of t^p, for any p but 0 and 1."""
    named: dict[float, type[Kernel]] = {2: Square, 0.5: Sqrt, -1: InvPos}
    if p in named:
        return named[p]
    if p < 1:
        return NegativePower if p < 0 else Root
    if not p.is_integer():
        return FractionalPower
    return EvenPower if int(p).bit_count() == 1 else WholePower


def _positive_part(t: Array) -> Array:
    return np.abs(np.maximum(t, 0))  # abs, since 1 / -0.0 has the wrong sign
