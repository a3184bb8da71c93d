"""What each phase sends under masks. A phase that has no masked form is refused."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pushpull_net.agent.exchanges.base import Exchange, Question, finite
from pushpull_net.agent.exchanges.broadcast import BroadcastExchange
from pushpull_net.agent.exchanges.reduce import PartialSum, ReduceExchange, add_by_key
from pushpull_net.agent.masking import thermometer
from pushpull_net.agent.masking.fixed_point import EXACT, SCALED, WIRE_DIGIT, Digits, wrapped
from pushpull_net.agent.masking.keys import EpochKeys
from pushpull_net.agent.masking.masks import Masks
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Phase, Reduce, Reduced, Sparse, Stop
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.masks import MaskTerms, Pairing, PeerKey, counter_type
from topology_server.transport.credentials import Tls


class MaskedPhases:
    """Makes one epoch's exchanges. The first must be `key_exchange`."""

    def __init__(self, problem: Problem, present: Sequence[int], epoch: int, tls: Tls | None) -> None:
        self._problem = problem
        self._keys = EpochKeys(problem.index, tuple(present), problem.agents, epoch, tls)
        self._masks = Masks(problem.index, len(problem.agents), self._keys)

    def key_exchange(self) -> Exchange:
        question = Question("keys")
        question.mask_terms = MaskTerms(key=self._keys.signed_key())
        return question

    def from_server(self, message: PeerKey | Pairing) -> None:
        if isinstance(message, PeerKey):
            self._keys.agree(message)
        else:
            self._masks.pair(message)

    def exchange_for(self, phase: Phase, number: int) -> Exchange:
        if isinstance(phase, Reduce):
            return MaskedReduce(phase, number, self._masks)
        if isinstance(phase, Broadcast):
            return BroadcastExchange(phase, self._problem)
        if isinstance(phase, AllReduceMin) and phase.is_disclosed:
            return Question("min", phase.values)
        if isinstance(phase, AllReduceMin) and phase.grid is not None:
            return MaskedMin(phase.values, phase.grid, number, self._masks)
        raise TypeError(f"a phase {type(phase).__name__} like this cannot be masked")


class MaskedMin(Question):
    """The server adds the masked codes of the negated values, since min x = -max(-x), and answers with their levels."""

    def __init__(self, values: Sequence[float], grid: Array, number: int, masks: Masks) -> None:
        super().__init__("masked-min", (len(values), len(grid) - 1))
        self._negated_grid = -grid[::-1]
        codes = thermometer.codes_of(-finite(np.array(values, float)), [self._negated_grid] * len(values))
        self.mask_terms = MaskTerms(codes=masks.masked_counters(codes, number))

    def answer(self, values: tuple[float, ...]) -> Array:
        levels = np.array(values).astype(int)
        if len(levels) != self.terms[0] or not ((levels >= 0) & (levels < len(self._negated_grid))).all():
            raise ProtocolError("it answered with levels that the grid does not have")
        return 0.0 - self._negated_grid[levels]


class _DenseRows(NamedTuple):
    """Where each kind of dense integer lies."""

    codes: slice  # The peaks' thermometer codes lie end to end in the digits of these.
    check: int  # Every agent but the root sends a 1, so the root can tell that the masks have cancelled.
    total: slice


class MaskedReduce(ReduceExchange):
    """The agent masks its terms once, when the phase starts. After that, relays and refunds only move integers.

    The root's own terms never leave it, so it adds them as floats. Its integers are its masks, and its peaks' codes.
    """

    def __init__(self, phase: Reduce, number: int, masks: Masks) -> None:
        self._number = number
        self._masks = masks
        self._format = SCALED if phase.is_scaled else EXACT
        self._grids = phase.grids
        super().__init__(phase, masks.agents, masks.is_root)
        self._unmasked = self.held.pop()
        self._codes = self._packed_codes(finite(phase.peak))
        check = len(self._codes)
        self._rows = _DenseRows(slice(check), check, slice(check + 1, check + 1 + len(phase.total)))
        self._dense_length = self._rows.total.stop
        self._number_bytes = self._format.digits * WIRE_DIGIT.itemsize
        self._integers = None if masks.is_root else self._encoded(phase)
        self._is_masked = False
        self.mask_terms = MaskTerms(patterns=masks.announce([part.keys for part in phase.sparse]))

    def start(self) -> None:
        """The server has sent the rings by now."""
        if self._is_masked:
            return
        self._is_masked = True
        if self._integers is None:
            keys = [self._masks.keys_of_others(part) for part in range(len(self._columns))]
            count = self._dense_length + int(np.dot(list(map(len, keys)), self._columns))
            integers = np.zeros((count, self._format.digits), np.int64)
        else:
            keys = [part.keys for part in self._unmasked.sparse]
            integers = self._integers
        integers[self._rows.codes] = self._codes
        self._masks.add_to(
            integers, self._number, self._dense_length, list(zip(keys, self._columns, strict=True))
        )
        self.own = self._partial_sum(1, keys, integers)
        self.held.append(self.own)

    def answer(self, values: tuple[float, ...]) -> Reduced | None:
        if not self._is_root:
            return None
        summed = self._total()
        digits = self._format.digits
        rows = [
            summed.dense[self._rows.check :],
            *(part.values.reshape(-1, digits) for part in summed.sparse),
        ]
        numbers = self._format.decode(np.concatenate(rows), self._agents)
        if summed.agents != self._agents or numbers[0] != self._agents - 1:
            raise Stop("agent_lost", "The masks of a sum did not cancel, so its total is unknown.", "error")

        own = self._unmasked
        start = 1 + self.summed
        total = own.dense[: self.summed] + numbers[1:start]
        sparse = []
        for own_part, part in zip(own.sparse, summed.sparse, strict=True):
            shape = part.values.shape[:2]
            stop = start + shape[0] * shape[1]
            sparse.append(add_by_key([own_part, Sparse(part.keys, numbers[start:stop].reshape(shape))]))
            start = stop
        counters = wrapped(summed.dense[self._rows.codes]).view(counter_type(self._agents)).ravel()
        return Reduced(finite(total), thermometer.highest(counters, self._grids), True, tuple(sparse))

    def _packed_codes(self, peaks: Array) -> Digits:
        """No counter can overflow into the next, so the codes add up as the integers do."""
        codes = thermometer.codes_of(peaks, self._grids).astype(counter_type(self._agents)).tobytes()
        padding = bytes(-len(codes) % (self._format.digits * WIRE_DIGIT.itemsize))
        return np.frombuffer(codes + padding, WIRE_DIGIT).reshape(-1, self._format.digits).astype(np.int64)

    def _encoded(self, phase: Reduce) -> Digits:
        terms = [np.zeros(len(self._codes)), np.ones(1), phase.total, *(part.values for part in phase.sparse)]
        return self._format.encode(finite(np.concatenate(terms, axis=None)), self._agents)

    # The arithmetic of `ReduceExchange`, in integers modulo R

    def _check_numbers(self, numbers: memoryview) -> None:
        """Any bytes are integers."""

    def _to_bytes(self, partial: PartialSum) -> bytes:
        digits = self._format.digits
        rows = [partial.dense, *(part.values.reshape(-1, digits) for part in partial.sparse)]
        return wrapped(np.concatenate(rows)).tobytes()

    def _from_bytes(self, numbers: memoryview) -> Digits:
        return np.frombuffer(numbers, WIRE_DIGIT).reshape(-1, self._format.digits).astype(np.int64)

    def _add_dense(self, stack: Digits) -> Digits:
        return stack.sum(axis=0)
