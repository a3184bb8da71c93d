"""A reduce: an agent holds partial sums until its plan says to pass them on, as one share.

A payload has two counts for each sparse part, of its keys and of the integers that stand for them. Then come those
integers, the count of the agents whose terms it has, the dense part, and all the sparse
values.
"""

import math
import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pushpull_net.agent.exchanges.base import FLOAT, INTEGER, Exchange, check_finite, check_length, finite
from pushpull_net.agent.impairments import Arrival
from pushpull_net.methods.base.program import Reduce, Reduced, Sparse
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.errors import ProtocolError
from topology_server.protocol.rounds import Plan

_FEW_NUMBERS = 256  # so small a part is not worth the search for runs of keys
_AGENTS = struct.Struct("<d")


class PartialSum(NamedTuple):
    agents: float  # This is the count of the agents whose terms are in it.
    dense: np.ndarray  # These are their totals, and then their peaks.
    sparse: Sequence[Sparse]


class ReduceExchange(Exchange):
    """Its numbers are floats. The last five methods are their arithmetic, which masking/exchanges.py replaces."""

    kind = "reduce"

    def __init__(self, phase: Reduce, agents: int, is_root: bool) -> None:
        self.terms = (float(phase.protected),)
        dense = np.concatenate((phase.total, phase.peak), dtype=float)
        self.own = PartialSum(1, dense, [Sparse(keys, values.copy()) for keys, values in phase.sparse])
        self.summed = len(phase.total)
        self.held = [self.own]
        self._dense_length = len(dense)
        self._number_bytes = FLOAT.itemsize
        self._columns = [part.values.shape[1] for part in phase.sparse]
        self._head = _head_of(len(self._columns))
        self._agents = agents
        self._is_root = is_root

    @property
    def has_answer(self) -> bool:
        return not self._is_root or sum(one.agents for one in self.held) == self._agents

    def check(self, payload: bytes) -> None:
        if not payload:
            return
        start = self._head.size + _AGENTS.size
        numbers = self._dense_length
        for count, stored, columns in self._sizes(payload.ljust(self._head.size)):
            if stored > count or (stored < count and (stored % 2 or not columns)):
                raise ProtocolError(f"its share has {stored} integers for {count} keys")
            start += stored * INTEGER.itemsize
            numbers += count * columns
        check_length(payload, start + numbers * self._number_bytes)
        if not math.isfinite(*_AGENTS.unpack_from(payload, start - _AGENTS.size)):
            raise ProtocolError("its share has a count of agents that is not finite")
        self._check_numbers(memoryview(payload)[start:])

    def send(self, plan: Plan) -> Sequence[bytes]:
        if len(plan.targets) != 1:
            raise ProtocolError("it planned to split a partial sum")
        if not self.held:
            return super().send(plan)
        partial = self._total()
        self.held = []
        counts: list[int] = []
        keys = b""
        for part in partial.sparse:
            stored = _shortened(part.keys) if part.values.size > _FEW_NUMBERS else part.keys
            counts += len(part.keys), len(stored)
            keys += stored.astype(INTEGER, copy=False).tobytes()
        return (self._head.pack(*counts) + keys + _AGENTS.pack(partial.agents) + self._to_bytes(partial),)

    def combine(self, round: int, plan: Plan, arrived: list[Arrival]) -> None:
        for _, payload in arrived:
            self.held.append(self.unpack(payload))

    def take_back(self, payload: bytes) -> None:
        self.held.append(self.unpack(payload))

    def answer(self, values: tuple[float, ...]) -> Reduced | None:
        if not self._is_root:
            return None
        agents, dense, sparse = self._total()
        dense = finite(dense).copy()
        sums = tuple(Sparse(part.keys.copy(), finite(part.values).copy()) for part in sparse)
        return Reduced(dense[: self.summed], dense[self.summed :], agents == self._agents, sums)

    def unpack(self, payload: bytes) -> PartialSum:
        start = self._head.size
        keys = []
        for count, stored, _ in self._sizes(payload):
            integers = np.frombuffer(payload, INTEGER, stored, start)
            keys.append(integers if stored == count else _lengthened(integers, count))
            start += integers.nbytes
        (agents,) = _AGENTS.unpack_from(payload, start)
        return self._partial_sum(agents, keys, self._from_bytes(memoryview(payload)[start + _AGENTS.size :]))

    def _partial_sum(self, agents: float, keys: Sequence[Indices], numbers: np.ndarray) -> PartialSum:
        """`numbers` has the dense ones and then each sparse part's, along its first axis."""
        start = self._dense_length
        sparse = []
        for of_part, columns in zip(keys, self._columns, strict=True):
            stop = start + len(of_part) * columns
            sparse.append(
                Sparse(of_part, numbers[start:stop].reshape(len(of_part), columns, *numbers.shape[1:]))
            )
            start = stop
        return PartialSum(agents, numbers[: self._dense_length], sparse)

    def _sizes(self, payload: bytes) -> list[tuple[int, int, int]]:
        """For each sparse part: its keys, the integers that stand for them, and its columns."""
        counts = self._head.unpack_from(payload)
        return list(zip(counts[::2], counts[1::2], self._columns, strict=True))

    def _total(self) -> PartialSum:
        if len(self.held) == 1:
            return self.held[0]
        agents = sum(one.agents for one in self.held)
        dense = self._add_dense([one.dense for one in self.held])
        by_part = zip(*(one.sparse for one in self.held), strict=True)
        return PartialSum(agents, dense, [self._add_sparse(parts) for parts in by_part])

    def _check_numbers(self, numbers: memoryview) -> None:
        check_finite(np.frombuffer(numbers, FLOAT))

    def _to_bytes(self, partial: PartialSum) -> bytes:
        arrays = [partial.dense, *[part.values for part in partial.sparse]]
        return finite(np.concatenate(arrays, axis=None, dtype=FLOAT)).tobytes()

    def _from_bytes(self, numbers: memoryview) -> np.ndarray:
        return np.frombuffer(numbers, FLOAT)

    def _add_sparse(self, parts: Sequence[Sparse]) -> Sparse:
        return add_by_key(parts)

    def _add_dense(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        stack = np.array(parts)
        dense = stack.sum(axis=0)
        dense[self.summed :] = stack[:, self.summed :].max(axis=0)
        return dense


@cache
def _head_of(parts: int) -> struct.Struct:
    return struct.Struct(f"<{2 * parts}Q")


def _shortened(keys: Indices) -> Indices:
    """Run-length coding, if it is shorter: the places at which the keys do not rise by 1, and the rises there."""
    rises = keys.copy()
    rises[1:] -= keys[:-1]
    (places,) = (rises != 1).nonzero()
    return np.concatenate((places, rises[places])) if 2 * len(places) < len(keys) else keys


def _lengthened(stored: Indices, count: int) -> Indices:
    rises = np.ones(count, np.int64)
    places, jumps = stored.reshape(2, -1)
    rises.put(places, jumps, mode="clip")
    return rises.cumsum()


def add_by_key(parts: Sequence[Sparse]) -> Sparse:
    first = parts[0].keys.tobytes()
    if all(part.keys.tobytes() == first for part in parts[1:]):  # as in any dense problem
        return Sparse(parts[0].keys, sum((part.values for part in parts[1:]), parts[0].values))
    keys = np.concatenate([part.keys for part in parts])
    order = keys.argsort(kind="stable")
    keys = keys[order]
    values = np.concatenate([part.values for part in parts]).take(order, axis=0)
    is_first = np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    (firsts,) = is_first.nonzero()
    return Sparse(keys[firsts], np.add.reduceat(values, firsts))
