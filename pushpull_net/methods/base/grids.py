"""A maximum as a sum, which masks can hide. A value is rounded up to a public grid, and sent as a thermometer code:

    counter k = 1 if value > grid[k], and 0 otherwise.

The sum of all agents' codes says how many are above each level, and not who they are. The count of its counters that
are not 0 is the highest level.
"""

import numpy as np
from numpy.typing import NDArray

from topology_server.common.blocks import Array


class Grids:
    """A grid for each of some maxima. Each rises, and its last level is at least any value."""

    def __init__(self, *grids: Array) -> None:
        self._grids = grids
        self._counters = np.array([len(grid) - 1 for grid in grids], int)
        self._thresholds = np.concatenate([np.zeros(0), *(grid[:-1] for grid in grids)])
        self._tops = np.array([grid[-1] for grid in grids])

    def codes(self, values: Array) -> NDArray[np.bool_]:
        """The values' codes, end to end."""
        if len(values) != len(self._tops) or not (values <= self._tops).all():
            raise ValueError("a maximum has no grid that covers it, and so cannot be masked")
        return values.repeat(self._counters) > self._thresholds

    def highest(self, counters: NDArray[np.unsignedinteger]) -> Array:
        """Each maximum, from the sum of the codes."""
        maxima = []
        start = 0
        for grid, count in zip(self._grids, self._counters, strict=True):
            maxima.append(grid[np.count_nonzero(counters[start : start + count])])
            start += count
        return np.array(maxima)


NO_GRIDS = Grids()


def power_of_two_above(value: float) -> float:
    """For a figure that the root shows, and that may be one agent's own. It leaves 0, infinity and NaN as they are."""
    with np.errstate(divide="ignore"):
        return float(np.exp2(np.ceil(np.log2(value))))
