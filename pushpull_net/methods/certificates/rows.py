"""How far a row is from holding, and what `optimal` promises of the rows and the cost."""

import numpy as np

from pushpull_net.model.oracle.linear import Mask
from topology_server.common.blocks import Array

# The promise of `optimal`, from which every method's allowances derive:
#
#     |cost - optimum| <= PROMISE tol (1 + |optimum|),     violation <= PROMISE tol (1 + |rhs|) in every row.
PROMISE = 10.0


def row_violation(g: Array, is_inequality: Mask) -> Array:
    """max(g, 0) for each row g <= 0, and |g| for each row g == 0."""
    return np.where(is_inequality, np.maximum(g, 0), np.abs(g))


def relative_violation(g: Array, is_inequality: Mask, rhs: Array) -> Array:
    """violation / (1 + |rhs|), which is what the promise bounds."""
    return row_violation(g, is_inequality) / (1 + np.abs(rhs))


def cone_violation(head: Array, tail_norm: Array) -> Array:
    """max(|u| - t, 0) for each second-order cone |u| <= t, whose head is t and whose tail is u."""
    return np.maximum(tail_norm - head, 0)
