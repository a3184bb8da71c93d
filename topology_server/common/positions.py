"""From values at positions (the shared entries, then the coupled rows) to values by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from topology_server.common.blocks import Array, Block, by_name, finite_or_none

COMPLETE_WIDTH = 2000  # up to this width, each agent's result has every position

Named = dict[str, Any]


class PositionNames:
    """Each method returns the shared variables and the multipliers, as strict JSON."""

    def __init__(
        self, shared: Sequence[Block], coupled: Sequence[Block], firsts: Sequence[int] | None = None
    ) -> None:
        """`firsts` has each block's first position, where these blocks are only some of the scenario's."""
        self._shared = shared
        self._coupled = coupled
        self._blocks = (*shared, *coupled)
        ends = np.cumsum([0, *(block.length for block in self._blocks)])
        self._starts = ends[:-1] if firsts is None else np.array(firsts, int)
        self.shared_size = int(ends[len(shared)])

    def whole(self, values: Array) -> tuple[Named, Named]:
        split = self.shared_size
        return by_name(self._shared, values[:split]), by_name(self._coupled, values[split:])

    def some(self, positions: NDArray[np.int64], values: Array) -> tuple[Named, Named]:
        """A block that is there in part is given entry by entry, as `x[3]`, so that the size follows the use."""
        shared: Named = {}
        multipliers: Named = {}
        blocks = self._starts.searchsorted(positions, "right") - 1
        for at, first, count in zip(*np.unique(blocks, return_index=True, return_counts=True), strict=True):
            block = self._blocks[at]
            run = slice(first, first + count)
            into = shared if at < len(self._shared) else multipliers
            if count == block.length:
                into.update(by_name([block], values[run]))
            else:
                labels = map(block.label, positions[run] - self._starts[at])
                into.update(zip(labels, map(finite_or_none, values[run]), strict=True))
        return shared, multipliers
