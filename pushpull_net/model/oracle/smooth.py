"""The map v -> G v + c + Σ W φ(A v + b), with one group (W, φ, A, b) for each kind of function."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.model.oracle.fusion import FusedMap
from pushpull_net.model.oracle.hessian import Factor, Hessian, Hidden
from pushpull_net.model.oracle.kernels import Kernel, Square
from pushpull_net.model.oracle.linear import (
    SMALL,
    Linear,
    Mask,
    Matrix,
    add,
    pattern_of,
    stacked_rows,
    to_dense,
    to_sparse,
)
from pushpull_net.model.oracle.recession import Recession, recession
from topology_server.common.blocks import Array

_FEW_ROWS = 16  # A Jacobian with at most this many rows is kept dense, at any width.
_TINY = 4096  # entries of a matrix whose product costs less than one more numpy call


class KernelArguments(NamedTuple):
    """matrix @ v + offset lists the arguments of some of a map's functions."""

    matrix: Matrix
    offset: Array


class Group:
    """W φ(A v + b). It is separable if each argument holds at most one variable."""

    def __init__(self, kernel: Kernel, arguments: Linear, outputs: Linear, size: int) -> None:
        self.kernel = kernel
        self.A = arguments.matrix(size)
        self.b = arguments.constant
        self.W = outputs.matrix(arguments.size)
        self.A_T, self.W_T = self.A.T, self.W.T  # scipy builds a new object for each .T
        self.touched_rows = outputs.counts() > 0
        self.separable = arguments if (arguments.counts() <= 1).all() else None

    @cached_property
    def sparse_A(self) -> Matrix:
        return to_sparse(self.A)

    @cached_property
    def abs_A_T(self) -> Matrix:
        return abs(self.A_T)

    @cached_property
    def abs_W_T(self) -> Matrix:
        return abs(self.W_T)


class SmoothMap:
    """From v to rows. Outside its domain a row is NaN or infinite, and then others may be too; nothing is raised."""

    def __init__(self, affine: Linear, groups: Sequence[Group], size: int) -> None:
        self.rows = affine.size
        self._size = size
        self._G = affine.matrix(size)
        self._c = affine.constant
        self._G_T = self._G.T
        self._groups = groups
        # These masks are by row. A quadratic row is one whose Hessian is constant, so affine rows count.
        self.is_affine = np.ones(self.rows, bool)
        self.is_quadratic = np.ones(self.rows, bool)
        for group in groups:
            self.is_affine &= ~group.touched_rows
            if not isinstance(group.kernel, Square):
                self.is_quadratic &= ~group.touched_rows
        self._terms = self.rows + sum(len(group.b) for group in groups)

    def mapped(self, M: Matrix, added: Linear, size: int) -> "SmoothMap":
        """The map from v' = (v, extra variables), which has `size` entries, to M rows(v) + added(v').

        A group that no row uses any more is dropped, and its domain goes with it.
        """
        affine = add([Linear.of_matrix(M @ self._G, M @ self._c), added], added.shape)
        groups = []
        for group in self._groups:
            outputs = Linear.of_matrix(M @ group.W, np.zeros(added.size))
            if not outputs.is_constant:
                groups.append(Group(group.kernel, Linear.of_matrix(group.A, group.b), outputs, size))
        return SmoothMap(affine, groups, size)

    def quadratic_part(self) -> "SmoothMap":
        """The map with no function but the squares."""
        squares = [group for group in self._groups if isinstance(group.kernel, Square)]
        return SmoothMap(Linear.of_matrix(self._G, self._c), squares, self._size)

    @cached_property
    def has_variable(self) -> Mask:
        """Whether each row depends on v."""
        return ~self.is_affine | (abs(self._G) @ np.ones(self._size) > 0)

    @cached_property
    def _fused(self) -> FusedMap:
        return FusedMap(
            self._G, self._c, [(group.W, group.kernel, group.A, group.b) for group in self._groups]
        )

    @cached_property
    def value_and_gradient(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Of (v, weights): the rows, and the gradient of weights . rows."""
        is_small = self._groups and self._terms * max(self._size, self.rows) <= SMALL
        return self._fused.value_and_gradient if is_small else self._by_group

    def value(self, v: Array) -> Array:
        rows = self._G.dot(v) + self._c
        for group in self._groups:
            rows += group.W.dot(group.kernel.value(group.A.dot(v) + group.b))
        return rows

    def _by_group(self, v: Array, weights: Array) -> tuple[Array, Array]:
        rows = self._G.dot(v) + self._c
        gradient = self._G_T.dot(weights)
        for group in self._groups:
            value, derivative = group.kernel.value_and_gradient(group.A.dot(v) + group.b)
            rows += group.W.dot(value)
            gradient += group.A_T.dot(group.W_T.dot(weights) * derivative)
        return rows, gradient

    def saddle_gradient(self) -> Callable[[Array], Array]:
        """The gradient of f + λ . h in (λ, v), end to end, where f is the first row and h is all the others."""
        if (self._terms + self._size) * (self.rows + self._size) <= _TINY:
            return self._fused.saddle_gradient()

        def evaluate(unknowns: Array) -> Array:
            λ = unknowns[: self.rows - 1]
            v = unknowns[self.rows - 1 :]
            rows, gradient = self.value_and_gradient(v, np.concatenate(([1.0], λ)))
            return np.concatenate((rows[1:], gradient))

        return evaluate

    def jacobian(self, v: Array) -> Matrix:
        """G + Σ W diag(φ'(t)) A, where t = A v + b. It is dense or CSR, and the same of the two at every v."""
        dense = self._has_dense_jacobian
        total = to_dense(self._G).copy() if dense else self._G.copy()
        for group in self._groups:
            weighted = group.W * group.kernel.gradient(group.A.dot(v) + group.b)
            total = total + (to_dense(weighted @ group.A) if dense else to_sparse(weighted) @ group.sparse_A)
        return total

    def jacobian_pattern(self) -> Matrix:
        """A matrix that is positive wherever the Jacobian may be non-zero at some v, and 0 elsewhere."""
        convert = to_dense if self._has_dense_jacobian else to_sparse
        total = convert(pattern_of(self._G))
        for group in self._groups:
            total = total + convert(pattern_of(group.W) @ pattern_of(group.A))
        return total

    @property
    def _has_dense_jacobian(self) -> bool:
        return isinstance(self._G, np.ndarray) or self.rows <= _FEW_ROWS

    def terms(self, v: Array) -> Array:
        """The scale of the rows' rounding: |G| |v| + |c| + Σ |W| (|φ(t)| + |φ'(t)| (|A| |v| + |b|))."""
        total = abs(self._G) @ np.abs(v) + np.abs(self._c)
        for group in self._groups:
            value, slope = group.kernel.value_and_gradient(group.A.dot(v) + group.b)
            argument_terms = abs(group.A) @ np.abs(v) + np.abs(group.b)
            by_argument = np.abs(value) + _finite(np.abs(slope)) * argument_terms
            total += abs(group.W) @ by_argument
        return total

    def gradient_terms(self, v: Array, weights: Array) -> Array:
        """The scale of the rounding in the gradient of w . rows: |G|' |w| + Σ |A|' diag(|φ'(t)|) |W|' |w|."""
        return self._gradient_terms(v, weights, lambda kernel, t: np.abs(kernel.gradient(t)))

    def unbounded_gradient_terms(self, v: Array, weights: Array) -> Array:
        """Those of the `gradient_terms` that come from a linear term, or from a function with no floor."""
        return self._gradient_terms(v, weights, lambda kernel, t: _finite(kernel.unbounded_slopes(t)))

    @cached_property
    def _abs_G_T(self) -> Matrix:
        return abs(self._G_T)

    def _gradient_terms(self, v: Array, weights: Array, slopes: Callable[[Kernel, Array], Array]) -> Array:
        weights = np.abs(weights)
        total = self._abs_G_T @ weights
        for group in self._groups:
            t = group.A.dot(v) + group.b
            by_argument = group.abs_W_T @ weights
            total += group.abs_A_T @ (by_argument * slopes(group.kernel, t))
        return total

    def hessian(self, v: Array, weights: Array, with_domains: bool = True) -> Hessian:
        """The Hessian of w . rows, in factors. Functions that have a domain may be left out.

        An elementwise group adds A' diag(φ''(t) W' w) A, which is diagonal if the group is separable.
        """
        diagonal = np.zeros(self._size)
        factors = []
        hidden = []
        for group in self._groups:
            if group.kernel.needs_positive and not with_domains:
                continue
            t = group.A.dot(v) + group.b
            by_argument = group.W_T.dot(weights)
            if (second := group.kernel.hessian_diagonal(t)) is not None:
                second = second * by_argument
                if (single := group.separable) is None:
                    factors.append(Factor(group.A, second))
                else:
                    diagonal += np.bincount(single.column, second[single.row] * single.weight**2, self._size)
            rest = group.kernel.hessian_rest(t, group.A, by_argument)
            if isinstance(rest, Hidden):
                hidden.append(rest)
            elif rest is not None:
                factors.append(rest)
        return Hessian(diagonal, factors, hidden)

    def arguments(self, *kinds: str) -> KernelArguments:
        """The arguments of every function of these kinds, such as "exp"."""
        return self._stacked([group for group in self._groups if group.kernel.kind in kinds])

    def domain(self) -> KernelArguments:
        """The map is smooth wherever matrix @ v + offset > 0."""
        return self._stacked([group for group in self._groups if group.kernel.needs_positive])

    def domain_unused_by(self, rows: Mask) -> KernelArguments:
        """The part of `domain` that comes from functions which none of these rows uses."""
        unused = [group for group in self._groups if not (group.touched_rows & rows).any()]
        return self._stacked([group for group in unused if group.kernel.needs_positive])

    def domain_is_open(self) -> Mask:
        """By row of `domain`: whether the function is infinite at 0."""
        kept = [group for group in self._groups if group.kernel.needs_positive]
        is_open = np.array([not group.kernel.defined_at_zero for group in kept], bool)
        return is_open.repeat([len(group.b) for group in kept])

    def recession(self, is_kept: Mask) -> Recession:
        return recession(self._G, [(group.W, group.kernel, group.A) for group in self._groups], is_kept)

    def _stacked(self, groups: Sequence[Group]) -> KernelArguments:
        offsets = np.concatenate([np.zeros(0), *(group.b for group in groups)])
        return KernelArguments(stacked_rows([group.A for group in groups], self._size), offsets)


def _finite(slopes: Array) -> Array:
    """A slope is infinite only on the edge of a domain, where the argument is fixed."""
    return np.where(np.isfinite(slopes), slopes, 0.0)
