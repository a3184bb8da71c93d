"""What an agent tells the server of its part. It is structure alone, with no cost, coefficient or limit."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import Count, Part, Text

_INDEX = np.dtype("<i4")
_MOST_RETAINED = (
    2**24
)  # No part has so many unknowns. It bounds what a footprint can make the server allocate.


def packed(indices: NDArray[np.integer]) -> bytes:
    return indices.astype(_INDEX).tobytes()


def unpacked(content: bytes) -> NDArray[np.intp]:
    return np.frombuffer(content, _INDEX).astype(np.intp)


class PackedPattern(Part):
    """The sparsity pattern of an agent's part of the Schur complement, as dense blocks whose nodes lie end to end.

    A node is a position, or else width + k for the kth unknown that the agent retains.
    """

    sizes: bytes
    nodes: bytes
    retained: Count


class Footprint(Part):
    """From those of all agents the server settles the method, and a network of the kind `coupling`."""

    sense: Literal[-1, 0, 1]  # It maximises, has no cost, or minimises.
    uses: bytes | None  # These are the positions that it uses. None stands for all.
    nonsmooth: Text  # This names one function that is not smooth, if there is any.
    pattern: PackedPattern | None = None  # There is none where even a dense Schur complement is cheap.
    # Each table's header has two digests: of its headings sorted, and of them in their order.
    headings: tuple[tuple[Text, Text], ...] = ()
    has_integers: bool = False

    def check(self, width: int) -> None:
        """Raises ProtocolError unless it fits a problem of this width."""
        pattern = self.pattern or PackedPattern(b"", b"", 0)
        fits = (
            pattern.retained <= _MOST_RETAINED
            and _are_below(self.uses or b"", width)
            and _are_below(pattern.nodes, width + pattern.retained)
            and _are_below(pattern.sizes, len(pattern.nodes) + 1)
            and unpacked(pattern.sizes).sum() == len(unpacked(pattern.nodes))
        )
        if not fits:
            raise ProtocolError("its footprint does not fit the problem")


def _are_below(content: bytes, limit: int) -> bool:
    if len(content) % _INDEX.itemsize:
        return False
    indices = unpacked(content)
    return bool(((indices >= 0) & (indices < limit)).all())
