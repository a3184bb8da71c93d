"""Arrays of integers modulo R = 2^(32 digits). The last axis has the digits in base 2^32, the lowest first."""

import numpy as np
from numpy.typing import NDArray

from pushpull_net.model.oracle.linear import Indices

Integers = NDArray[np.uint32]

DIGIT = np.dtype("<u4")
DIGIT_BITS = 32


def add(integers: Integers, terms: Integers) -> None:
    """integers += terms. The first array must be contiguous."""
    integers += terms
    carries = integers < terms  # A digit has wrapped round if it is now less than what was added.
    digits = integers.reshape(-1)
    while True:
        carries[..., -1] = False  # The highest digit's carry is a multiple of R.
        into = np.zeros(len(digits), bool)
        into[1:] = carries.reshape(-1)[:-1]
        digits += into
        into &= digits == 0
        if not into.any():
            return
        carries = into.reshape(integers.shape)


def subtract(integers: Integers, terms: Integers) -> None:
    """integers -= terms, since a - b = ~(~a + b)."""
    np.invert(integers, out=integers)
    add(integers, terms)
    np.invert(integers, out=integers)


def put_rows(integers: Integers, places: Indices, rows: Integers) -> None:
    """integers[places] = rows, for contiguous arrays. It is several times as quick, since it moves each row whole."""
    if rows.size:
        row = np.dtype((np.void, rows[0].nbytes))
        integers.reshape(-1).view(row).put(places, rows.reshape(-1).view(row))
