"""Numbers as integers modulo R, in two's complement. Masks cancel exactly only in integers.

With h bits enough to count the agents, a term must be below R / 2^(2h + 1) in size, so every sum is below
R / 2^(h + 1). A term that stands for what is not finite is sent as R / 2^h, which puts the sum outside that range.
"""

import os
from functools import cached_property

import numpy as np

from pushpull_net.agent.masking.integers import DIGIT, DIGIT_BITS, Integers
from pushpull_net.methods.base.allreduce import HUGE, OVERFLOW, bounded
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS, Stop
from topology_server.common.blocks import Array

_BASE = 2**DIGIT_BITS
_MANTISSA_BITS = 53
_WORD = np.dtype("<i8")


class FixedPoint:
    """The number x is the integer (x / unit) 2^fraction_bits, rounded away from 0. So no number but 0 becomes 0.

    Each unit is a power of 2.
    """

    def __init__(self, digits: int, fraction_bits: int) -> None:
        self.digits = digits
        self._fraction_bits = fraction_bits

    def range_bits(self, agents: int) -> int:
        """A term must be below 2 to this power, in its unit."""
        return DIGIT_BITS * self.digits - self._fraction_bits - 2 * agents.bit_length() - 1

    def encode(self, values: Array, units: Array | float, agents: int) -> Integers:
        """It raises Stop for a value that is out of range."""
        is_huge = np.abs(values) >= OVERFLOW
        # The exponents are subtracted as integers, since a quotient of floats could underflow to 0.
        mantissas, exponents = np.frexp(np.where(is_huge, 0.0, values))
        exponents -= np.frexp(units)[1] - 1
        exponents *= mantissas != 0
        if exponents.max() > self.range_bits(agents):
            raise self._out_of_range(agents)
        integers = self._integers(mantissas, bits=exponents + self._fraction_bits)
        if is_huge.any():
            integers[is_huge] = self._huge(int(is_huge.sum()), agents)
        return integers

    def bias(self, count: int) -> Integers:
        """A sum starts from 2^31 in each digit, so that a small total of either sign sets off no chain of carries."""
        return np.full((count, self.digits), _BASE // 2, DIGIT)

    def decode(self, biased: Integers, units: Array | float, agents: int) -> Array:
        """The totals, from the `bias` plus the sum of their terms. A total is HUGE if some term was."""
        sums = np.einsum("nd,d->n", biased - _BASE / 2, self._weights)
        is_finite = np.abs(sums) < 2.0 ** (self.range_bits(agents) + agents.bit_length())
        return np.where(is_finite, bounded(sums * units), HUGE)

    @cached_property
    def _weights(self) -> Array:
        return np.ldexp(1.0, DIGIT_BITS * np.arange(self.digits) - self._fraction_bits)

    @cached_property
    def _sign_extensions(self) -> Integers:
        """Row k > 0 has ones in every byte from k - 1 on, as a negative number has above its mantissa. Row 0 is 0."""
        length = self.digits * DIGIT.itemsize
        is_set = np.vstack([np.zeros(length), np.triu(np.ones((length, length)))])
        return (is_set * 0xFF).astype(np.uint8).view(DIGIT)

    def _integers(self, mantissas: Array, bits: np.ndarray) -> Integers:
        """mantissas 2^bits. Each is a word of 64 bits at some byte of its integer, which is word 256^byte."""
        byte = np.maximum(bits - _MANTISSA_BITS, 0) >> 3
        word = np.ldexp(mantissas, np.maximum(bits - 8 * byte, 0))  # Whatever is below 1 is to become 1.
        word = np.copysign(np.ceil(np.abs(word)), word).astype(_WORD)
        integers = self._sign_extensions.take((byte + 1) * (word < 0), axis=0)
        word_at_each_byte = np.ndarray(integers.nbytes - _WORD.itemsize + 1, _WORD, integers, strides=[1])
        word_at_each_byte[np.arange(0, integers.nbytes, integers.strides[0]) + byte] = word
        return integers

    def _huge(self, count: int, agents: int) -> Integers:
        """R / 2^h, plus a random term that hides the sum of the other agents' terms."""
        noise = bytearray(os.urandom(count * self.digits * DIGIT.itemsize))
        integers = np.frombuffer(noise, DIGIT).reshape(count, self.digits)
        h = agents.bit_length()
        integers[:, -1] = _BASE // 2**h + integers[:, -1] // 2 ** (2 * h + 1)
        return integers

    def _out_of_range(self, agents: int) -> Stop:
        return Stop(
            "diverged",
            f"One of its terms is outside the fixed-point range of a masked sum, which ends at "
            f"2^{self.range_bits(agents)} times the term's natural size; bound the variables, bring the data's "
            "sizes closer together, or solve without masks.",
            "out_of_range",
        )


# This is for terms that have a natural size. Its 224 bits are 3.5 times a float's.
SCALED = FixedPoint(digits=7, fraction_bits=SCALED_FRACTION_BITS)
# This holds every float below HUGE exactly. It is for the few terms whose size is not known.
EXACT = FixedPoint(digits=51, fraction_bits=1074)
