"""Arrays of integers modulo R = 2^(32 digits). The last axis has the digits in base 2^32, the lowest first."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pushpull_net.model.oracle.linear import Indices

Integers = NDArray[np.uint32]

DIGIT = np.dtype("<u4")
DIGIT_BITS = 32


def add(integers: Integers, terms: Integers) -> None:
    """integers += terms. The first array must be contiguous."""
    integers += terms
    digits = integers.reshape(-1)
    length = integers.shape[-1]
    carries = digits < terms.reshape(-1)  # A digit has wrapped round if it is now less than what was added.
    while True:
        carries[length - 1 :: length] = False  # The highest digit's carry is a multiple of R.
        digits[1:] += carries[:-1]
        # A carry wraps a digit round only to 0, which a masked digit hardly ever is.
        if digits.min(initial=1):
            return
        carries = np.append(False, carries[:-1] & (digits[1:] == 0))
        if not carries.any():
            return


def subtract(integers: Integers, terms: Integers) -> None:
    """integers -= terms, since a - b = ~(~a + b)."""
    np.invert(integers, out=integers)
    add(integers, terms)
    np.invert(integers, out=integers)


def at_rows(
    operation: Callable[[Integers, Integers], None], integers: Integers, rows: Indices, terms: Integers
) -> None:
    """Adds or subtracts at integers[rows]."""
    if terms.size:
        picked = integers.take(rows, axis=0)
        operation(picked, terms)
        # To move each row whole is several times as quick as integers[rows] = picked.
        row = np.dtype((np.void, picked[0].nbytes))
        integers.reshape(-1).view(row)[rows] = picked.reshape(-1).view(row)
