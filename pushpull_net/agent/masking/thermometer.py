"""A maximum as a sum. A value is rounded up to a level of a public grid, and sent as a thermometer code:

    counter k = 1 if value > grid[k], and 0 otherwise.

The sum of all agents' codes says how many are above each level, and not who they are. The count of its counters that
are not 0 is the highest level.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from topology_server.common.blocks import Array


def codes_of(values: Sequence[float] | Array, grids: Sequence[Array]) -> NDArray[np.bool_]:
    """The values' codes, end to end. Each value has a rising grid, whose last level it must not exceed."""
    if len(grids) != len(values) or any(value > grid[-1] for value, grid in zip(values, grids, strict=True)):
        raise ValueError("a maximum has no grid that covers it, and so cannot be masked")
    return np.concatenate(
        [np.zeros(0, bool), *(value > grid[:-1] for value, grid in zip(values, grids, strict=True))]
    )


def highest(counters: NDArray[np.unsignedinteger], grids: Sequence[Array]) -> Array:
    """Each maximum, from the sum of the codes."""
    maxima = []
    start = 0
    for grid in grids:
        stop = start + len(grid) - 1
        maxima.append(grid[np.count_nonzero(counters[start:stop])])
        start = stop
    return np.array(maxima)
