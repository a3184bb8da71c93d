"""What the attributes of a Variable say: its box, its integer entries, and the constraints that no box states."""

from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from topology_server.common.blocks import Array


def box_of(variable: cp.Variable) -> tuple[Array, Array]:
    attributes = variable.attributes
    shape = variable.shape
    is_boolean, _ = compat.discrete_entries(variable)
    # Before 1.9, one boolean entry makes CVXPY call all entries nonnegative.
    is_nonneg = attributes["nonneg"] or attributes["pos"] if is_boolean.any() else variable.is_nonneg()
    lower = np.full(shape, 0.0 if is_nonneg else -np.inf)
    upper = np.full(shape, 0.0 if variable.is_nonpos() else np.inf)
    for end, tighter, bound in zip(
        (lower, upper), (np.maximum, np.minimum), attributes.get("bounds") or (), strict=False
    ):
        if bound is not None and not isinstance(bound, cp.Expression):
            tighter(end, bound.toarray() if hasattr(bound, "toarray") else bound, out=end)
    lower = np.where(is_boolean, np.maximum(lower, 0), lower)
    upper = np.where(is_boolean, np.minimum(upper, 1), upper)
    is_stored = np.eye(shape[-1], dtype=bool) if attributes["diag"] else np.ones(shape, bool)
    if not attributes["diag"] and (pattern := compat.sparsity_of(variable)) is not None:
        is_stored = np.zeros(shape, bool)
        is_stored[tuple(pattern)] = True
    return np.where(is_stored, lower, 0), np.where(is_stored, upper, 0)


def integer_entries(variable: cp.Variable) -> Any:
    """A mask in its shape. A boolean entry is an integer one between 0 and 1."""
    is_boolean, is_integer = compat.discrete_entries(variable)
    return np.asarray(is_boolean | is_integer)


def bound_constraints(variable: cp.Variable) -> list[Any]:
    """Of the bounds that are expressions, which the box leaves out."""
    lower, upper = variable.attributes.get("bounds") or (None, None)
    constraints = []
    if isinstance(lower, cp.Expression):
        constraints.append(lower <= variable)
    if isinstance(upper, cp.Expression):
        constraints.append(variable <= upper)
    return constraints


def symmetry(matrix: cp.Variable, sign: int = 1) -> list[Any]:
    """What says that matrix[i, j] = sign * matrix[j, i] off the diagonal."""
    *batch, i, j = np.nonzero(np.triu(np.ones(matrix.shape), 1))
    return [matrix[*batch, i, j] == sign * matrix[*batch, j, i]] if len(i) else []
