"""The set that one agent's point must stay in: a product of boxes, balls and simplices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import maximum, minimum

from topology_server.common.blocks import Array


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """`lower` and `upper` cover all of v. Under a ball or a simplex they are its enclosing box."""

    lower: Array
    upper: Array
    balls: Sequence[tuple[slice, float]] = ()  # |v[span]| <= radius
    simplices: Sequence[tuple[slice, float]] = ()  # v[span] >= 0, and its sum is the total

    def project(self, v: Array) -> Array:
        """The nearest point of the set, as a new array."""
        nearest = minimum(maximum(v, self.lower), self.upper)
        for span, radius in self.balls:
            nearest[span] = _onto_ball(v[span], radius)
        for span, total in self.simplices:
            nearest[span] = _onto_simplex(v[span], total)
        return nearest

    def least(self, gradient: Array) -> float:
        """The least value of g . v over the set, which may be -inf.

        A box adds g_j lower_j where g_j > 0, g_j upper_j where g_j < 0, and 0 where g_j = 0 whatever its bounds.
        A ball adds -radius |g|, and a simplex adds total * min g.
        """
        terms = gradient * np.where(gradient > 0, self.lower, np.where(gradient < 0, self.upper, 0.0))
        rest = 0.0
        for span, radius in self.balls:
            terms[span] = 0
            rest -= radius * np.linalg.norm(gradient[span])
        for span, total in self.simplices:
            terms[span] = 0
            rest += total * gradient[span].min()
        return float(terms.sum() + rest)

    def part(self, entries: slice) -> "FeasibleSet":
        """The set of a run of whole variables, such as the shared ones."""
        first, last, _ = entries.indices(len(self.lower))

        def within(blocks: Sequence[tuple[slice, float]]) -> list[tuple[slice, float]]:
            kept = [(span, size) for span, size in blocks if first <= span.start and span.stop <= last]
            return [(slice(span.start - first, span.stop - first), size) for span, size in kept]

        return FeasibleSet(
            self.lower[entries], self.upper[entries], within(self.balls), within(self.simplices)
        )


def product(first: FeasibleSet, second: FeasibleSet) -> FeasibleSet:
    """The set of two points end to end."""

    def moved(blocks: Sequence[tuple[slice, float]]) -> list[tuple[slice, float]]:
        return [(slice(s.start + len(first.lower), s.stop + len(first.lower)), size) for s, size in blocks]

    return FeasibleSet(
        np.concatenate((first.lower, second.lower)),
        np.concatenate((first.upper, second.upper)),
        [*first.balls, *moved(second.balls)],
        [*first.simplices, *moved(second.simplices)],
    )


def _onto_ball(v: Array, radius: float) -> Array:
    """v min(1, radius / |v|)"""
    largest = np.abs(v).max()
    if largest == 0:
        return v
    direction = v / largest  # the norm of v itself may overflow
    limit = radius / np.linalg.norm(direction)
    return v if largest <= limit else direction * limit


def _onto_simplex(v: Array, total: float) -> Array:
    """max(v - level, 0), where level = max over k of (the sum of the k largest entries - total) / k."""
    below_top = v - v.max()  # so that a far-off point does not round the total away
    falling = -np.sort(-below_top)
    levels = (np.cumsum(falling) - total) / np.arange(1, len(v) + 1)
    return np.maximum(below_top - levels.max(), 0)
