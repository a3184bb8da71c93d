"""A reduce: an agent holds partial sums until its plan says to pass them on, as one share.

A payload has two counts for each sparse part, of its keys and of the integers that stand for them. Then come those
integers, the dense part, and all the sparse values.
"""

import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pushpull_net.agent.exchanges.base import FLOAT, INTEGER, Exchange, check_payload, finite, pack
from pushpull_net.agent.impairments import Arrival
from pushpull_net.methods.base.program import Reduce, Reduced, Sparse
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.rounds import Plan

_FEW_NUMBERS = 256  # so small a part is not worth the search for runs of keys


class PartialSum(NamedTuple):
    dense: Array  # the count of agents in it, their totals, and their peaks
    sparse: Sequence[Sparse]


class ReduceExchange(Exchange):
    kind = "reduce"

    def __init__(self, phase: Reduce, agents: int, is_root: bool) -> None:
        self.terms = (float(phase.protected),)
        self.own = np.concatenate(([1.0], phase.total, phase.peak), dtype=float)
        self.summed = 1 + len(phase.total)
        self.held = [PartialSum(self.own, [Sparse(keys, values.copy()) for keys, values in phase.sparse])]
        self._columns = [part.values.shape[1] for part in phase.sparse]
        self._head = _head_of(len(self._columns))
        self._agents = agents
        self._is_root = is_root

    @property
    def has_answer(self) -> bool:
        return not self._is_root or sum(one.dense[0] for one in self.held) == self._agents

    def check(self, payload: bytes) -> None:
        if payload:
            integers = self._head.size // 8
            floats = len(self.own)
            for count, stored, columns in self._sizes(payload.ljust(self._head.size)):
                if stored > count or (stored < count and (stored % 2 or not columns)):
                    raise ProtocolError(f"its share has {stored} integers for {count} keys")
                integers = integers + stored
                floats = floats + count * columns
            check_payload(payload, integers, floats)

    def send(self, plan: Plan) -> Sequence[bytes]:
        if len(plan.targets) != 1:
            raise ProtocolError("it planned to split a partial sum")
        if not self.held:
            return super().send(plan)
        dense, sparse = self._total()
        self.held = []
        if not sparse:
            return (pack(finite(dense)),)
        counts: list[int] = []
        keys = b""
        for part in sparse:
            stored = _shortened(part.keys) if part.values.size > _FEW_NUMBERS else part.keys
            counts += len(part.keys), len(stored)
            keys += stored.astype(INTEGER, copy=False).tobytes()
        numbers = np.concatenate([dense, *[part.values for part in sparse]], axis=None, dtype=FLOAT)
        return (self._head.pack(*counts) + keys + finite(numbers).tobytes(),)

    def combine(self, round: int, plan: Plan, arrived: list[Arrival]) -> None:
        for _, payload in arrived:
            self.held.append(self.unpack(payload))

    def take_back(self, payload: bytes) -> None:
        self.held.append(self.unpack(payload))

    def answer(self, values: tuple[float, ...]) -> Reduced | None:
        if not self._is_root:
            return None
        dense, sparse = self._total()
        sums = tuple(Sparse(part.keys.copy(), finite(part.values).copy()) for part in sparse)
        is_whole = bool(finite(dense)[0] == self._agents)
        return Reduced(dense[1 : self.summed], dense[self.summed :], is_whole, sums)

    def unpack(self, payload: bytes) -> PartialSum:
        numbers = np.frombuffer(payload, FLOAT)
        sizes = self._sizes(payload)
        integers = numbers.view(INTEGER)
        key = 2 * len(sizes)
        start = key + sum([stored for _, stored, _ in sizes])
        dense = numbers[start : start + len(self.own)]
        value = start + len(self.own)
        sparse = []
        for count, stored, columns in sizes:
            keys = integers[key : key + stored]
            values = numbers[value : value + count * columns].reshape(count, columns)
            sparse.append(Sparse(keys if stored == count else _lengthened(keys, count), values))
            key = key + stored
            value = value + count * columns
        return PartialSum(dense, sparse)

    def _sizes(self, payload: bytes) -> list[tuple[int, int, int]]:
        """For each sparse part: its keys, the integers that stand for them, and its columns."""
        counts = self._head.unpack_from(payload)
        return list(zip(counts[::2], counts[1::2], self._columns, strict=True))

    def _total(self) -> PartialSum:
        if len(self.held) == 1:
            return self.held[0]
        stack = np.array([one.dense for one in self.held])
        dense = stack.sum(axis=0)
        dense[self.summed :] = stack[:, self.summed :].max(axis=0)
        by_part = zip(*(one.sparse for one in self.held), strict=True)
        return PartialSum(dense, [_add_by_key(parts) for parts in by_part])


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


def _add_by_key(parts: Sequence[Sparse]) -> Sparse:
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
