"""Calling a user's Python term safely, and checking its derivatives."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.oracle.hessian import Factor, Hidden, symmetric_factor
from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.linear import Linear, Matrix, Shape
from pushpull_net.model.oracle.problem import UserCodeError
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_ROUNDING = 64 * np.finfo(float).eps  # The relative rounding of a value that took a few dozen operations.
_RELATIVE_STEP = 1e-5  # The step of a central difference is best at about eps^(1/3) of the argument.
_LEAST_SCALE = 1e-4  # An argument that is smaller than this, and not 0, takes the step of one of this size.
_AGREEMENT = 1e-4  # A derivative may differ from its best finite difference by this fraction.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
_COARSE_STEPS = 3  # The first steps are long enough to show the sign of the curvature above rounding.
_MOST_DIRECTIONS = 8


class _FiniteDifference(NamedTuple):
    """An estimate of a derivative, and a bound on its rounding error."""

    estimate: float
    rounding: float


class UserKernel(Kernel):
    """One use of a Python term. Its value is in the first entry, and the rest are 0."""

    kind = "user"
    elementwise = False

    def __init__(self, name: str, function: Any, shape: Shape) -> None:
        self._name = name
        self._function = function
        self._shape = shape
        self._has_hessian = callable(getattr(function, "hessian", None))

    def value(self, t: Array) -> Array:
        value = np.zeros(len(t))
        value[0] = self._call("value", t, ())
        return value

    def value_and_gradient(self, t: Array) -> tuple[Array, Array]:
        return self.value(t), self.gradient(t)

    def hessian_diagonal(self, t: Array) -> Array | None:
        if len(t) > 1:
            return None
        return self._call("hessian", t, (1,)) if self._has_hessian else self._differenced(t, np.ones(1))

    def hessian_rest(self, t: Array, matrix: Matrix, weights: Array) -> Factor | Hidden | None:
        if len(t) == 1:
            return None
        if not self._has_hessian:
            return Hidden(matrix, lambda direction: weights[0] * self._differenced(t, direction))
        hessian = self._hessian(t)
        return (
            Factor(matrix, weights * hessian)
            if hessian.ndim == 1
            else symmetric_factor(matrix, weights * hessian)
        )

    def gradient(self, t: Array) -> Array:
        return self._call("gradient", t, t.shape)

    def _hessian(self, t: Array) -> Array:
        """The matrix, or its diagonal where the user gives just that."""
        return self._call("hessian", t, t.shape, t.shape * 2)

    def _call(self, method: str, t: Array, *shapes: Shape) -> Array:
        # The term was not loaded, or the run has diverged, which is not the term's fault.
        if self._function is None or not np.isfinite(t).all():
            return np.full(shapes[0], np.nan)
        try:
            answer = getattr(self._function, method)(t.copy() if self._shape else t[0])
            if answer is None:
                raise TypeError("it returned None")
            answer = np.array(answer.toarray() if hasattr(answer, "toarray") else answer, float)
        except (Exception, SystemExit) as error:
            raise UserCodeError(f"{self._name}.{method} raised {type(error).__name__}: {error}") from error
        for shape in shapes:
            if answer.size == np.prod(shape):
                return answer.reshape(shape)
        raise UserCodeError(
            f"{self._name}.{method} returned shape {answer.shape}, where {shapes[-1]} is needed"
        )

    def _differenced(self, t: Array, direction: Array) -> Array:
        """Hessian @ direction from gradients, one-sided where the other side is outside the domain."""
        if not direction.any():
            return np.zeros(len(t))
        # No entry moves by more than _RELATIVE_STEP of its scale.
        scale = np.where(t == 0, 1, np.abs(t).clip(_LEAST_SCALE))
        step = _RELATIVE_STEP / (np.abs(direction) / scale).max()
        ahead, behind = self._tried(t + step * direction), self._tried(t - step * direction)
        if ahead is not None and behind is not None:
            return (ahead - behind) / (2 * step)
        if ahead is not None:
            return (ahead - self.gradient(t)) / step
        return (self.gradient(t) - self.gradient(t - step * direction)) / step

    def _tried(self, t: Array) -> Array | None:
        try:
            gradient = self.gradient(t)
        except UserCodeError:
            return None
        return gradient if np.isfinite(gradient).all() else None

    def check(self, argument: Linear, region: FeasibleSet, start: Array) -> None:
        """Compares derivatives with finite differences near the start, and looks for evident non-convexity."""
        matrix = argument.matrix(len(start))
        rng = np.random.default_rng(0)
        scale = np.minimum(region.upper - region.lower, 1 + np.abs(start))
        checked = False
        failure = "its value or gradient is not finite at or near the start"
        with np.errstate(all="ignore"):
            for v in _points_near(start, region, scale, rng):
                t = matrix @ v + argument.constant
                try:
                    if np.isfinite(self.value(t)[0]) and np.isfinite(self.gradient(t)).all():
                        for direction in _directions(scale, np.unique(argument.column), rng):
                            self._check_along(t, matrix @ direction)
                        checked = True
                except UserCodeError as error:
                    failure = str(error)
        if not checked:
            raise InputError(f"{failure}; give bounds or a start at which the term is defined")

    def _check_along(self, t: Array, direction: Array) -> None:
        """Compares ∇f . d with (f(t + h d) - f(t - h d)) / 2h, and d' H d with the same difference of ∇f . d."""
        where = f"at {np.array2string(t, precision=4, threshold=6)}"
        gradient = self.gradient(t)
        first = float(gradient @ direction)
        size = float(np.abs(gradient) @ np.abs(direction))
        firsts = []
        seconds = []
        for step in _STEPS:
            points = t + step * direction, t - step * direction
            ahead, behind = (self.value(point)[0] for point in points)
            rounding = _ROUNDING * (abs(ahead) + abs(behind) + np.abs(gradient) @ np.abs(t)) / step
            firsts.append(_FiniteDifference((ahead - behind) / (2 * step), rounding))
            ahead, behind = (self.gradient(point) for point in points)
            rounding = _ROUNDING * ((np.abs(ahead) + np.abs(behind)) @ np.abs(direction)) / step
            seconds.append(_FiniteDifference(float((ahead - behind) @ direction) / (2 * step), rounding))
        if (measured := _disagreement(first, size, firsts)) is not None:
            raise InputError(
                f"the gradient does not match the value: {where}, it gives a derivative of {first:.6g} "
                f"where finite differences give {measured:.6g}"
            )
        if all(second < -rounding - _AGREEMENT * size for second, rounding in seconds[:_COARSE_STEPS]):
            raise InputError(f"the term is not convex: it curves downwards {where}")
        if self._has_hessian:
            hessian = self._hessian(t)
            second = float(direction @ (hessian @ direction if hessian.ndim == 2 else hessian * direction))
            if (measured := _disagreement(second, abs(second), seconds)) is not None:
                raise InputError(
                    f"the Hessian does not match the gradient: {where}, it gives a second derivative of {second:.6g} "
                    f"where finite differences give {measured:.6g}; correct it, or leave hessian out"
                )


def _disagreement(claimed: float, size: float, estimates: list[_FiniteDifference]) -> float | None:
    """The best estimate, if it is against the claim. Rounding and truncation both count as its doubt."""
    rated = [
        (rounding + abs(estimate - coarser), estimate)
        for (coarser, _), (estimate, rounding) in zip(estimates, estimates[1:], strict=False)
        if np.isfinite(estimate + coarser)
    ]
    if not rated or any(abs(estimate - claimed) <= _AGREEMENT * size for estimate, _ in estimates):
        return None
    doubt, best = min(rated)
    return None if abs(best - claimed) <= _AGREEMENT * size + doubt else best


def _points_near(
    start: Array, region: FeasibleSet, scale: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Points inside the box. The start itself is often on an edge, or at 0, where wrong gradients vanish too."""
    inside = np.clip(start, region.lower + 0.3 * scale, region.upper - 0.3 * scale)
    for spread in (0.25, -0.25, 0.01):
        yield inside + spread * scale * rng.uniform(0.3, 1, len(start))


def _directions(scale: Array, columns: np.ndarray, rng: np.random.Generator) -> Iterator[Array]:
    """Each variable by itself where they are few, and otherwise random mixtures."""
    if len(columns) <= _MOST_DIRECTIONS:
        yield from (np.where(np.arange(len(scale)) == column, scale, 0.0) for column in columns)
    if len(columns) != 1:
        for _ in range(2):
            yield scale * rng.uniform(-1, 1, len(scale))
