"""What agents and the server say to set masks up. pushpull_net/agent/masking/ has the scheme.

Agents are numbered by their places. A *pattern* is the sorted keys of one sparse part of a reduce.
"""

import zlib
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import Count, Message, Part

FEWEST_MASKED_AGENTS = 3  # Of two agents, each can take its own term from a total.
MOST_SPARSE_PARTS = 8
_MOST_KEYS = 2**22  # No share has room for so many. It bounds what a pattern can make its reader allocate.
_KEY = np.dtype("<i8")
_QUICKEST_COMPRESSION = 1

Keys = NDArray[np.int64]


class SignedKey(Part):
    """An agent's X25519 public key for one epoch. Without TLS, the other two are empty."""

    public_key: Annotated[bytes, Field(min_length=32, max_length=32)]
    certificate: Annotated[bytes, Field(max_length=4096)] = b""
    signature: Annotated[bytes, Field(max_length=256)] = b""


class MaskTerms(Part):
    """What a masked agent adds to its request for a phase. Each kind of phase has one of these fields."""

    key: SignedKey | None = None  # This is for `keys`.
    codes: bytes = b""  # These are the masked thermometer codes of a `masked-min`.
    # A reduce has a pattern for each sparse part, or None if that is as it last was.
    patterns: Annotated[tuple[bytes | None, ...], Field(max_length=MOST_SPARSE_PARTS)] = ()


class PeerKey(Message):
    """The key of an agent with which the receiver is to share masks."""

    peer: Count
    key: SignedKey


class PeerPattern(Message):
    """From now on, the receiver and this peer mask the entries of this sparse part that have these keys."""

    peer: Count
    part: Annotated[int, Field(ge=0, lt=MOST_SPARSE_PARTS)]
    pattern: bytes


def dense_peers(agent: int, agents: int) -> list[int]:
    """Those with which the agent masks an entry that all agents use.

    The root has every other agent. Those have the root, and their neighbours in the ring 1, 2, ..., agents - 1.
    """
    if agent == 0:
        return list(range(1, agents))
    before = agent - 1 if agent > 1 else agents - 1
    after = agent + 1 if agent < agents - 1 else 1
    return sorted({0, before, after} - {agent})


def counter_type(agents: int) -> np.dtype:
    """The least unsigned type that can count the agents."""
    return np.min_scalar_type(agents).newbyteorder("<")


def union_of(patterns: Iterable[Keys]) -> Keys:
    """Many agents have the same pattern. A stable sort is quick on runs that are sorted already."""
    distinct = {keys.tobytes(): keys for keys in patterns}
    if len(distinct) == 1:
        return distinct.popitem()[1]
    keys = np.sort(np.concatenate([np.zeros(0, _KEY), *distinct.values()]), kind="stable")
    return keys[np.diff(keys, prepend=keys[:1] - 1) != 0]


def packed_pattern(keys: Keys) -> bytes:
    """The differences between the keys, which are mostly 1, compressed."""
    return zlib.compress(np.diff(keys, prepend=0).astype(_KEY).tobytes(), _QUICKEST_COMPRESSION)


def unpacked_pattern(pattern: bytes) -> Keys:
    reader = zlib.decompressobj()
    try:
        content = reader.decompress(pattern, _MOST_KEYS * _KEY.itemsize)
    except zlib.error:
        raise ProtocolError("its pattern is damaged") from None
    if not reader.eof or len(content) % _KEY.itemsize:
        raise ProtocolError("its pattern is cut short, or has too many keys")
    keys = np.frombuffer(content, _KEY).cumsum()
    if (keys[1:] <= keys[:-1]).any():
        raise ProtocolError("the keys of its pattern do not rise")
    return keys
