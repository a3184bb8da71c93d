"""A broadcast: an agent passes the root's values on, with those rows of its table that each target needs.

A row's *key* is its position, or lies beyond the width if the row is addressed to one agent. Routes are planned by
*address*, which is a position, or width + i for all the rows that are addressed to agent i.

A payload has the counts of its rows and keys, the keys unless they are just the positions, the values, and the rows.
"""

import struct
from collections.abc import Sequence

import numpy as np

from pushpull_net.agent.exchanges.base import FLOAT, INTEGER, Exchange, check_payload, finite, pack
from pushpull_net.agent.impairments import Arrival
from pushpull_net.methods.base.program import Broadcast
from pushpull_net.model.oracle.linear import Indices
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.messages import ROOT_AGENT
from topology_server.protocol.rounds import Plan

_HEAD = struct.Struct("<2I")


def addresses_of(problem: Problem) -> Indices:
    """Those of the rows that this agent needs."""
    if problem.retainable is None or problem.index == ROOT_AGENT:
        return problem.positions
    return np.append(problem.positions, problem.width + problem.index)


class BroadcastExchange(Exchange):
    kind = "broadcast"

    def __init__(self, phase: Broadcast, problem: Problem) -> None:
        table = np.zeros((0, 0)) if phase.table is None else phase.table
        self._has_table = phase.table is not None
        self.terms = (float(self._has_table),)
        self._length = len(phase.values)
        self._columns = table.shape[1]
        self._problem = problem
        self._width = problem.width if self._has_table else 0
        self._payload = b""  # This is as it came, and the next three are read from it.
        self._values: Array = np.zeros(0)
        self._keys: Indices | None = None  # With None, the table has every position and nothing else.
        self._table = table
        if problem.index == ROOT_AGENT:
            if len(table) != self._width:
                raise ValueError(f"the root's table has {len(table)} rows, and not {self._width}")
            keys = np.zeros(0, INTEGER)
            if phase.addressed is not None and len(phase.addressed.keys):
                keys = np.append(np.arange(self._width), phase.addressed.keys)
                table = np.vstack([table, phase.addressed.values])
            self._keep(_payload(finite(phase.values), keys, finite(table)))

    @property
    def has_answer(self) -> bool:
        return bool(self._payload)

    def check(self, payload: bytes) -> None:
        if payload:
            rows, keys = _HEAD.unpack_from(payload.ljust(_HEAD.size))
            is_whole = rows == self._width and not keys
            if not is_whole and (keys != rows or not self._has_table):
                raise ProtocolError(f"its share has {keys} keys for {rows} rows")
            check_payload(payload, 1 + keys, self._length + rows * self._columns)

    def send(self, plan: Plan) -> Sequence[bytes]:
        has_every_position = self._keys is None or self._keys.searchsorted(self._width) == self._width
        whole = self._payload if has_every_position else b""
        rows = dict(plan.rows)
        return [self._part(rows[target]) if target in rows else whole for target in plan.targets]

    def combine(self, round: int, plan: Plan, arrived: list[Arrival]) -> None:
        if arrived:  # a second payload is a flood's, which has every row
            self._keep(arrived[0][1])

    def answer(self, values: tuple[float, ...]) -> Array | tuple[Array, Array]:
        if not self._payload:
            raise ProtocolError("it ended a broadcast that had not reached this agent")
        known = self._values.astype(float)
        if not self._has_table:
            return known
        return known, self._table[self._places_of(addresses_of(self._problem))]

    def _keep(self, payload: bytes) -> None:
        rows, keys = _HEAD.unpack_from(payload)
        numbers = np.frombuffer(payload, FLOAT, offset=_HEAD.size + 8 * keys)
        self._payload = payload
        self._values = numbers[: self._length]
        self._keys = (
            None if rows == self._width and not keys else np.frombuffer(payload, INTEGER, keys, _HEAD.size)
        )
        self._table = numbers[self._length :].reshape(rows, self._columns)

    def _part(self, addresses: bytes) -> bytes:
        if not self._payload:
            return b""
        places = self._places_of(np.frombuffer(addresses, INTEGER))
        keys = places if self._keys is None else self._keys[places]
        return _payload(self._values, keys, self._table[places])

    def _places_of(self, addresses: Indices) -> Indices:
        """The places in the table of the rows that have these addresses, which are sorted."""
        positions = addresses[: addresses.searchsorted(self._width)]
        if self._keys is None:
            return positions
        places = self._keys.searchsorted(positions)
        if len(positions) > len(self._keys) or (self._keys.take(places, mode="clip") != positions).any():
            raise ProtocolError("it routed a table past the rows that this agent needs")
        if len(positions) == len(addresses):
            return places
        first = self._keys.searchsorted(self._width)
        agents = len(self._problem.agents)
        is_wanted = np.zeros(agents, bool)  # by agent
        is_wanted.put(addresses[len(positions) :] - self._width, True, mode="clip")
        owners = (self._keys[first:] - self._width) % agents
        return np.append(places, first + is_wanted[owners].nonzero()[0])


def _payload(values: Array, keys: Indices, table: Array) -> bytes:
    return _HEAD.pack(len(table), len(keys)) + keys.astype(INTEGER).tobytes() + pack(values) + pack(table)
