"""The reduce and the broadcast of `newton`, for vectors and for tables by position.

A *position* is a shared variable or a coupled row. An agent's table has a line for each position that it uses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pushpull_net.methods.base.allreduce import HUGE, bounded
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Program, Reduce, Sparse
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.common.blocks import Array

# A number has overflowed if |number| >= _OVERFLOW. What is not finite is sent as ±HUGE.
_OVERFLOW = HUGE / 2


class Summed(NamedTuple):
    """What a reduce brings to the root."""

    total: Array
    maxima: Array
    keys: Indices  # The keys are the positions of the table's lines. The root has every position.
    table: Array
    schur: Sparse | None


def reduce(
    form: StandardForm, total: ArrayLike, table: Array, maxima: ArrayLike = (), schur: Sparse | None = None
) -> Program[Summed | None]:
    """Gives the root the sums over all agents, and the largest of each of `maxima`. The others get None.

    No share may be missing from a sum, so lost ones are repaired even in a run that has the repair turned off.
    """
    sparse = [Sparse(form.positions, bounded(table))]
    if schur is not None:
        sparse.append(Sparse(schur.keys, bounded(schur.values)))
    reduced = yield Reduce(bounded(total), bounded(maxima), protected=True, sparse=sparse)
    if reduced is None:
        return None
    keys, summed_table = reduced.sparse[0]
    return Summed(
        total=reduced.total,
        maxima=reduced.peak,
        keys=keys,
        table=np.array(summed_table),
        schur=None if schur is None else reduced.sparse[1],
    )


def broadcast(form: StandardForm, values: ArrayLike, table: Array) -> Program[tuple[Array, Array]]:
    """The root's values, and its table at this agent's positions.

    Of what the other agents pass, only the length of the values and the table's count of columns matter.
    """
    whole = np.zeros((form.width if form.is_root else 0, table.shape[1]))
    if form.is_root:
        whole[form.positions] = bounded(table)
    heard, own = yield Broadcast(bounded(values), whole)
    return heard, own[: len(form.positions)]


def coupled_table(form: StandardForm, by_row: NDArray) -> Array:
    """The table by position that has the coupled rows' lines of `by_row`, and zeros for the shared variables."""
    return np.concatenate([np.zeros((form.shared, by_row.shape[1])), by_row[: form.coupled]])


def least(values: Sequence[float]) -> Program[list[float]]:
    """The least of each over all agents. The server sees them, so they may only be lengths and flags."""
    return (yield AllReduceMin(values)).tolist()


def is_sound(values: ArrayLike) -> bool:
    """Whether nothing overflowed, here or before it was sent."""
    return bool((np.abs(values) < _OVERFLOW).all())


def sound_columns(matrix: Array) -> Mask:
    """`is_sound` of each column."""
    return np.asarray((np.abs(matrix) < _OVERFLOW).all(axis=0))
