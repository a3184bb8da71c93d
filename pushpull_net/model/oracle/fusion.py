"""A small smooth map in as few numpy calls as can be, since their count is then all that a round costs."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy import add

from pushpull_net.model.oracle.kernels import Kernel
from topology_server.common.blocks import Array


class FusedMap:
    """G v + c + Σ W φ(A v + b) as a single W φ(A v + b). The affine rows come last, and their φ is the identity."""

    def __init__(self, G: Array, c: Array, groups: Sequence[tuple[Array, Kernel, Array, Array]]) -> None:
        self.W = np.hstack([*(W for W, _, _, _ in groups), np.eye(len(c))])
        self.A = np.vstack([*(A for _, _, A, _ in groups), G])
        self.b = np.concatenate([*(b for _, _, _, b in groups), c])
        self._steps: list[tuple[slice, Callable[[Array], tuple[Array, Array]]]] = []
        start = 0
        for _, kernel, _, b in groups:
            self._steps.append((slice(start, start + len(b)), kernel.value_and_gradient))
            start += len(b)
        self._ones = np.ones(len(self.b))

    def value_and_gradient(self, v: Array, weights: Array) -> tuple[Array, Array]:
        t = self.A.dot(v) + self.b
        derivative = self._ones.copy()
        for span, kernel in self._steps:
            t[span], derivative[span] = kernel(t[span])
        return self.W.dot(t), (weights.dot(self.W) * derivative).dot(self.A)

    def saddle_gradient(self) -> Callable[[Array], Array]:
        """The gradient of f + λ . h in (λ, v), where f is the first row and h is the rest. It takes two products:

        (t, w) = inward (λ, v) + offset      gives the arguments t = A v + b, and their weights w = W'(1, λ)
        gradient = outward (φ(t), φ'(t) w)   gives h = W φ(t) without its first row, and A'(φ'(t) w)
        """
        length, size = self.A.shape
        rows = len(self.W) - 1
        inward = np.zeros((2 * length, rows + size))
        inward[:length, rows:] = self.A
        inward[length:, :rows] = self.W[1:].T
        offset = np.concatenate((self.b, self.W[0]))
        outward = np.zeros((rows + size, 2 * length))
        outward[:rows, :length] = self.W[1:]
        outward[rows:, length:] = self.A.T

        # Every call works in one array, whose parts are sliced once.
        terms = np.zeros(2 * length)
        steps = [(kernel, terms[:length][span], terms[length:][span]) for span, kernel in self._steps]

        def evaluate(unknowns: Array) -> Array:
            inward.dot(unknowns, terms)
            add(terms, offset, terms)
            for kernel, arguments, weights in steps:
                value, derivative = kernel(arguments)
                weights *= derivative
                arguments[...] = value
            return outward.dot(terms)

        return evaluate
