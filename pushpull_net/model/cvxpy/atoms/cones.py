"""CVXPY's cone constraints as inequalities, and who owns the helper variables that they need."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy.compat import kind_of
from pushpull_net.model.cvxpy.forms import Form, Integers, flat_indices, stack
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED, Symbols
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# CVXPY turns a power cone's exponents into fractions, with denominators up to this.
_LARGEST_DENOMINATOR = 2**30


def inequalities(cone: Any, arguments: Sequence[Any]) -> list[Any]:
    """What says that `arguments` lie in the cone."""
    match kind_of(cone):
        case "soc":  # ‖x‖ <= t
            t, x = arguments
            return [(cp.norm(x, 2, axis=cone.axis) if x.ndim == 2 else cp.norm(x, 2)) <= t]
        case "rsoc":  # ‖x‖² <= 2 t u with t, u >= 0, which is ‖(√2 x, t - u)‖ <= t + u
            t, u, x = arguments
            t, u = (cp.reshape(each, (1, cone.num_cones()), order="F") for each in (t, u))
            x = cp.reshape(x.T if cone.axis else x, (-1, t.size), order="F")
            return [cp.norm(cp.vstack([np.sqrt(2) * x, t - u]), 2, axis=0) <= (t + u)[0]]
        case "expcone":  # y exp(x / y) <= z
            x, y, z = arguments
            return [x + cp.rel_entr(y, z) <= 0]
        case "powcone3d":  # |z| <= x^α y^(1 - α)
            x, y, z, alpha = (cp.vec(each, order="C") for each in (*arguments, cone.alpha))
            return _power_cones(cp.vstack([x, y]), z, np.stack([alpha.value, 1 - alpha.value]))
        case "powconend":  # |z| <= Π w_i^α_i
            w, z = arguments
            w, alpha = (each.T if cone.axis else each for each in (w, cone.alpha))
            shape = (w.shape[0], z.size)
            return _power_cones(cp.reshape(w, shape, order="C"), z, np.reshape(alpha.value, shape))
    raise InputError(f"{shown(cone)} is not supported; state it with <=, >= or ==")


def is_outside(cone: Any, values: Sequence[Array], slack: float) -> bool:
    """Whether the arguments' values are outside the cone, even when they move by `slack` towards its inside.

    The cones are those of `inequalities`. CVXPY's own test would call a solver.
    """
    match kind_of(cone):
        case "soc":
            t, x = values
            excess = np.linalg.norm(np.atleast_1d(x), axis=cone.axis if x.ndim == 2 else None) - (t + slack)
        case "rsoc":
            t, u, x = values
            t, u = (each.ravel(order="F") + slack for each in (t, u))
            x = (x.T if cone.axis else x).reshape(-1, t.size)
            excess = np.where(np.minimum(t, u) < 0, 1.0, np.linalg.norm(x, axis=0) - np.sqrt(2 * t * u))
        case "expcone":
            x, y, z = values
            x = x - slack
            y = y + slack
            z = z + slack
            excess = np.where(np.minimum(y, z) <= 0, 1.0, x + y * np.log(y / z))
        case "powcone3d":
            x, y, z = values
            alpha = np.ravel(cone.alpha.value)
            bases = np.stack([x.ravel(), y.ravel()])
            excess = _power_excess(bases + slack, np.stack([alpha, 1 - alpha]), z) - slack
        case _:
            w, z = values
            bases, alpha = (each.T if cone.axis else each for each in (w, cone.alpha.value))
            shape = (len(bases), -1)
            excess = _power_excess(bases.reshape(shape) + slack, alpha.reshape(shape), z) - slack
    return bool(np.any(excess > 0))


def _power_excess(bases: Array, alpha: Array, z: Array) -> Array:
    """|z_j| - Π_i bases_ij^α_ij, which is infinite where a base is negative."""
    return np.where(bases.min(axis=0) < 0, np.inf, abs(z.ravel()) - np.prod(bases**alpha, axis=0))


def _power_cones(w: Any, z: Any, alpha: np.ndarray) -> list[Any]:
    """|z_j| <= the product over i of w_ij ** alpha_ij."""
    return [
        cp.abs(z[j]) <= cp.geo_mean(w[:, j], alpha[:, j], max_denom=_LARGEST_DENOMINATOR)
        for j in range(z.size)
    ]


def owners(cone: Any, symbols: Symbols, forms: Sequence[Form], copy: Any, holder: int | None) -> Integers:
    """The owners of the copy of one argument. Each cone goes to one agent, as a function of its arguments would."""
    if holder is not None:
        return np.array(holder)
    count = cone.num_cones()

    def cone_of(shape: tuple[int, ...]) -> Integers:
        indices = flat_indices(shape)
        is_by_row = len(shape) == 2 and indices.size > count and cone.axis == 1
        return indices // shape[1] if is_by_row else indices % count

    cones = np.concatenate([cone_of(form.shape).ravel() for form in forms])
    joined = stack(forms)
    holders = symbols.holders_of(cones[joined.row], joined.column, count)
    return symbols.or_default(holders)[cone_of(copy.shape)]


def nearest_owners(symbols: Symbols, forms: Sequence[Form], variable: Any, holder: int | None) -> Integers:
    """The owners of an atom's helper variable. They go entry by entry if it is as large as the first argument."""
    if holder is not None:
        return np.array(holder)
    joined = stack(forms)
    (of_all,) = symbols.or_default(symbols.holders_of(np.zeros_like(joined.row), joined.column, 1))
    if variable.size != forms[0].size:
        return np.array(of_all)
    first, _ = symbols.owners_of(joined)
    return np.where((first == SHARED) | symbols.has_integers[first], of_all, first)[: forms[0].size]
