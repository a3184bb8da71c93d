"""Numbers as integers modulo R = 2^(32 digits). Masks cancel exactly only in integers.

An integer is a row of digits in base 2^32, the lowest first. In memory a digit is an int64, so that many can be added
before any carry. On the wire it has 32 bits.

With h bits enough to count the agents, a term must be below R / 2^(2h + 1) in size, so every sum is below
R / 2^(h + 1). A term that stands for what is not finite is sent as R / 2^h, which puts the sum outside that range.
"""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pushpull_net.methods.base.allreduce import HUGE, OVERFLOW
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS, Stop
from topology_server.common.blocks import Array

Digits = NDArray[np.int64]

WIRE_DIGIT = np.dtype("<u4")
_DIGIT_BITS = 32
_BASE = 2**_DIGIT_BITS
_DIGITS_OF_A_FLOAT = 3  # Its 53 bits lie in at most so many.


class FixedPoint(NamedTuple):
    """The number x is the integer x 2^fraction_bits, rounded away from 0. So no number but 0 becomes 0."""

    digits: int
    fraction_bits: int

    def range_bits(self, agents: int) -> int:
        """A term must be below 2 to this power in size."""
        return _DIGIT_BITS * self.digits - self.fraction_bits - 2 * agents.bit_length() - 1

    def encode(self, values: Array, agents: int) -> Digits:
        """A row of digits for each value. It raises Stop for one that is out of range."""
        sizes = np.abs(values)
        is_huge = sizes >= OVERFLOW
        sizes[is_huge] = 0
        if sizes.max(initial=0) >= 2.0 ** self.range_bits(agents):
            raise self._out_of_range(agents)
        integers = self._digits_of(sizes, np.sign(values))
        if is_huge.any():
            integers[is_huge] = self._huge(int(is_huge.sum()), agents)
        return integers

    def decode(self, integers: Digits, agents: int) -> Array:
        """The sum that each row of digits stands for, or HUGE if some term was."""
        half = _BASE // 2
        # With digits from -2^31 to 2^31 the sign needs no care, and the terms of the sum below hardly cancel.
        balanced = wrapped(integers + half) - float(half)
        weights = np.ldexp(1.0, _DIGIT_BITS * np.arange(self.digits) - self.fraction_bits)
        sums = np.einsum("nd,d->n", balanced, weights)
        is_finite = np.abs(sums) < 2.0 ** (self.range_bits(agents) + agents.bit_length())
        return np.where(is_finite, sums, HUGE)

    def _digits_of(self, sizes: Array, signs: Array) -> Digits:
        """Every step but the rounding up is exact in floating point."""
        mantissas, exponents = np.frexp(sizes)
        bits = exponents + self.fraction_bits  # The integer has this many bits.
        lowest = np.maximum((bits - 1) // _DIGIT_BITS + 1 - _DIGITS_OF_A_FLOAT, 0)
        # The integer is `rest` times the weight of its lowest digit. Below 2^-1 the exponent does not matter.
        rest = np.ceil(np.ldexp(mantissas, np.maximum(bits - _DIGIT_BITS * lowest, 0))) * signs
        integers = np.zeros((len(sizes), self.digits), np.int64)
        places = np.arange(len(sizes)) * self.digits + lowest
        for digit in range(_DIGITS_OF_A_FLOAT):
            above = np.trunc(rest / _BASE)
            integers.ravel()[places + digit] = rest - above * _BASE
            rest = above
        return integers

    def _huge(self, count: int, agents: int) -> Digits:
        """R / 2^h, plus a random term that hides the sum of the other agents' terms."""
        noise = np.frombuffer(os.urandom(count * self.digits * WIRE_DIGIT.itemsize), WIRE_DIGIT)
        integers = noise.reshape(count, self.digits).astype(np.int64)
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


# This is for terms that were divided by their natural sizes. It has 256 bits.
SCALED = FixedPoint(digits=8, fraction_bits=SCALED_FRACTION_BITS)
# This holds every float below HUGE exactly. It is for the few terms whose size is not known.
EXACT = FixedPoint(digits=51, fraction_bits=1074)


def wrapped(integers: Digits) -> NDArray[np.uint32]:
    """The same integers modulo R, with each digit from 0 to 2^32 - 1."""
    digits = np.empty(integers.shape, WIRE_DIGIT)
    carry: Digits | int = 0
    for place in range(integers.shape[1]):
        carry = carry + integers[:, place]
        digits[:, place] = carry  # The cast keeps the lowest 32 bits.
        carry >>= _DIGIT_BITS
    return digits
