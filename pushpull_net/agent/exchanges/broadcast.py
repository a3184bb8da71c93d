"""A broadcast: an agent passes the root's values on, with those rows of its table that each target needs.

A payload has the number of rows, their positions unless they are all there, the values, and the rows.
"""

from collections.abc import Sequence

import numpy as np

from pushpull_net.agent.exchanges.base import FLOAT, INTEGER, Exchange, check_payload, finite, pack
from pushpull_net.agent.impairments import Arrival
from pushpull_net.methods.base.program import Broadcast
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.rounds import Plan


class BroadcastExchange(Exchange):
    kind = "broadcast"

    def __init__(self, phase: Broadcast, positions: Indices, width: int, is_root: bool) -> None:
        table = np.zeros((0, 0)) if phase.table is None else phase.table
        self._has_table = phase.table is not None
        self.terms = (float(self._has_table),)
        self._length = len(phase.values)
        self._columns = table.shape[1]
        self._positions = positions
        self._width = width if self._has_table else 0
        self._payload = b""  # as it came; the next two are read from it
        self._rows: Indices | None = None  # the positions that it holds, or None for all
        self._numbers: Array = np.zeros(0)
        if is_root:
            if len(table) != self._width:
                raise ValueError(f"the root's table has {len(table)} rows, and not {self._width}")
            numbers = finite(np.concatenate((phase.values, table), axis=None, dtype=float))
            self._keep(_count(self._width) + pack(numbers))

    @property
    def has_answer(self) -> bool:
        return bool(self._payload)

    def check(self, payload: bytes) -> None:
        if payload:
            rows = min(int.from_bytes(payload[:8], "little"), self._width)
            positions = rows if rows < self._width else 0  # A whole table needs no positions.
            check_payload(payload, 1 + positions, self._length + rows * self._columns)

    def send(self, plan: Plan) -> Sequence[bytes]:
        whole = self._payload if self._rows is None else b""
        rows = dict(plan.rows)
        return [self._part(rows[target]) if target in rows else whole for target in plan.targets]

    def combine(self, round: int, plan: Plan, arrived: list[Arrival]) -> None:
        if arrived:  # a second payload is a flood's, which has every row
            self._keep(arrived[0][1])

    def answer(self, values: tuple[float, ...]) -> Array | tuple[Array, Array]:
        if not self._payload:
            raise ProtocolError("it ended a broadcast that had not reached this agent")
        known = self._numbers[: self._length].astype(float)
        return (known, self._table_at(self._positions)) if self._has_table else known

    def _keep(self, payload: bytes) -> None:
        rows = int.from_bytes(payload[:8], "little")
        self._rows = np.frombuffer(payload, INTEGER, rows, 8) if rows < self._width else None
        start = 8 if self._rows is None else 8 + 8 * rows
        self._payload = payload
        self._numbers = np.frombuffer(payload, FLOAT, offset=start)

    def _part(self, positions: bytes) -> bytes:
        if not self._payload:
            return b""
        table = self._table_at(np.frombuffer(positions, INTEGER))
        return _count(len(table)) + positions + pack(self._numbers[: self._length]) + pack(table)

    def _table_at(self, positions: Indices) -> Array:
        if self._rows is None:
            return self._numbers[self._length :].reshape(self._width, self._columns)[positions]
        places = self._rows.searchsorted(positions)
        if self._rows.take(places, mode="clip").tolist() != positions.tolist():
            raise ProtocolError("it routed a table past the rows that this agent needs")
        return self._numbers[self._length :].reshape(len(self._rows), self._columns)[places]


def _count(rows: int) -> bytes:
    return rows.to_bytes(8, "little")
