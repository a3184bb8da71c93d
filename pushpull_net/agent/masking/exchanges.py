"""What each phase sends under masks. A phase that has no masked form is refused."""

from collections.abc import Sequence

import numpy as np

from pushpull_net.agent.exchanges.base import Exchange, Question, finite
from pushpull_net.agent.exchanges.broadcast import BroadcastExchange
from pushpull_net.agent.exchanges.reduce import (
    PartialSum,
    ReduceExchange,
    add_by_key,
)
from pushpull_net.agent.masking.fixed_point import EXACT, SCALED
from pushpull_net.agent.masking.integers import DIGIT, Integers, add, at_rows
from pushpull_net.agent.masking.keys import EpochKeys
from pushpull_net.agent.masking.masks import Masks
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Phase, Reduce, Reduced, Sparse, Stop
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.common.errors import ProtocolError
from topology_server.protocol.masks import Keys, MaskTerms, PeerKey, PeerPattern, counter_type, union_of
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

    def from_server(self, message: PeerKey | PeerPattern) -> None:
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
    """The server adds up thermometer codes, in which counter k = 1 if value < grid[k + 1]. It answers with the count of
    each one's counters that are not 0, which is how far the least value lies below the grid's top.
    """

    def __init__(self, values: Sequence[float], grid: Array, number: int, masks: Masks) -> None:
        super().__init__("masked-min", (len(values), len(grid) - 1))
        if not all(value >= grid[0] for value in values):
            raise ValueError("a minimum has no grid that covers it, and so cannot be masked")
        self._grid = grid
        codes = np.less.outer(values, grid[1:])
        self.mask_terms = MaskTerms(codes=masks.masked_counters(codes.ravel(), number))

    def answer(self, values: tuple[float, ...]) -> Array:
        top = len(self._grid) - 1
        if len(values) != self.terms[0] or not all(0 <= count <= top for count in values):
            raise ProtocolError("it answered with levels that the grid does not have")
        return self._grid[[top - int(count) for count in values]]


class MaskedReduce(ReduceExchange):
    """The agent masks its terms once, when the phase starts. After that, relays and refunds only move integers.

    The dense integers are the peaks' thermometer codes, a 1, and the totals. The root sends no 1, and from the sum of
    the others it can tell that the masks have cancelled. Its own terms never leave it, so it adds them as floats.
    """

    def __init__(self, phase: Reduce, number: int, masks: Masks) -> None:
        super().__init__(phase, masks.agents, masks.is_root)
        self._unmasked = self.held.pop()
        self._phase = phase
        self._number = number
        self._masks = masks
        self._format = EXACT if phase.units is None else SCALED
        self._number_bytes = self._format.digits * DIGIT.itemsize
        self._codes = self._packed_codes()
        self._dense_length = len(self._codes) + 1 + len(phase.total)
        self._keys = [part.keys for part in phase.sparse]
        # A term that is out of range ends the run here, before the phase is asked for.
        self._terms = None if masks.is_root else self._encoded()
        self._is_masked = False
        self.mask_terms = MaskTerms(patterns=masks.announce(self._keys))

    def start(self) -> None:
        """The server has sent the rings by now."""
        if self._is_masked:
            return
        self._is_masked = True
        terms = self._terms
        if terms is None:
            self._keys = [self._masks.keys_of_others(part) for part in range(len(self._keys))]
            entries = sum(len(keys) * columns for keys, columns in self._parts())
            terms = self._format.bias(1 + self.summed + entries)
        integers = np.concatenate([self._codes, terms])
        self._terms = None
        self._masks.add_to(integers, self._number, self._dense_length, self._parts())
        self.own = self._partial_sum(1, self._keys, integers)
        self.held.append(self.own)

    def answer(self, values: tuple[float, ...]) -> Reduced | None:
        if not self._is_root:
            return None
        summed = self._total()
        codes, terms = np.split(self._end_to_end(summed), [len(self._codes)])
        has_keys = all(map(np.array_equal, (part.keys for part in summed.sparse), self._keys))
        numbers = self._format.decode(terms, self._units(), self._agents) if has_keys else None
        if numbers is None or numbers[0] != self._agents - 1:
            raise Stop("agent_lost", "The masks of a sum did not cancel, so its total is unknown.", "error")

        start = 1 + self.summed
        total = self._unmasked.dense[: self.summed] + numbers[1:start]
        sparse = []
        for own, (keys, columns) in zip(self._unmasked.sparse, self._parts(), strict=True):
            stop = start + len(keys) * columns
            sparse.append(add_by_key([own, Sparse(keys, numbers[start:stop].reshape(len(keys), columns))]))
            start = stop
        peak = self._phase.grids.highest(codes.reshape(-1).view(counter_type(self._agents)))
        return Reduced(finite(total), peak, True, tuple(sparse))

    def _parts(self) -> list[tuple[Keys, int]]:
        return list(zip(self._keys, self._columns, strict=True))

    def _units(self) -> Array | float:
        """Those of the 1, the totals and the sparse entries."""
        units = self._phase.units
        return 1.0 if units is None else np.concatenate([np.ones(1), *units(self._keys)], axis=None)

    def _encoded(self) -> Integers:
        phase = self._phase
        terms = np.concatenate([np.ones(1), phase.total, *(part.values for part in phase.sparse)], axis=None)
        return self._format.encode(finite(terms), self._units(), self._agents)

    def _packed_codes(self) -> Integers:
        """The counters lie side by side in the digits. None can overflow into the next, so they add up too."""
        codes = self._phase.grids.codes(finite(self._phase.peak)).astype(counter_type(self._agents)).tobytes()
        return self._from_bytes(memoryview(codes + bytes(-len(codes) % self._number_bytes)))

    def _end_to_end(self, partial: PartialSum) -> Integers:
        sparse = (part.values.reshape(-1, self._format.digits) for part in partial.sparse)
        return np.concatenate([partial.dense, *sparse])

    # The arithmetic of `ReduceExchange`, in integers modulo R

    def _check_numbers(self, numbers: memoryview) -> None:
        """Any bytes are integers."""

    def _to_bytes(self, partial: PartialSum) -> bytes:
        return b"".join(
            array.tobytes() for array in (partial.dense, *(part.values for part in partial.sparse))
        )

    def _from_bytes(self, numbers: memoryview) -> Integers:
        return np.frombuffer(numbers, DIGIT).reshape(-1, self._format.digits)

    def _add_dense(self, parts: Sequence[Integers]) -> Integers:
        total = parts[0].copy()
        for part in parts[1:]:
            add(total, part)
        return total

    def _add_sparse(self, parts: Sequence[Sparse]) -> Sparse:
        longest, *others = sorted(parts, key=lambda part: -len(part.keys))
        keys = union_of(part.keys for part in parts)
        if len(keys) == len(longest.keys):
            total = longest.values.copy()
        else:
            total = np.zeros((len(keys), *longest.values.shape[1:]), DIGIT)
            others.append(longest)
        for part in others:
            if len(part.keys) == len(keys):
                add(total, part.values)
            else:
                at_rows(add, total, keys.searchsorted(part.keys), part.values)
        return Sparse(keys, total)
