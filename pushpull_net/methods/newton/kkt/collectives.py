"""The reduce and the broadcast of `newton`, for vectors and for tables by position.

A *position* is a shared variable or a coupled row. An agent's table has a line for each position that it uses.
It may have more lines after those, for the local unknowns that it retains. Each line has a *key*. That of a position
is its number, and that of agent i's k-th retained unknown is width + k * agents + i.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pushpull_net.methods.base.allreduce import OVERFLOW, bounded
from pushpull_net.methods.base.grids import NO_GRIDS, Grids
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Program, Reduce, Sparse
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.common.blocks import Array

# The entry of the Schur complement that joins the keys i >= j has the key i * _STRIDE + j.
_STRIDE = 2**31


class Summed(NamedTuple):
    """What a reduce brings to the root."""

    total: Array
    maxima: Array
    keys: Indices  # The keys are those of the table's lines, which begin with all the root's positions.
    table: Array
    schur: Sparse | None


class SumUnits(NamedTuple):
    """The natural size of each term of a masked reduce. Each is a power of 2, so that to divide by it is exact."""

    total: float
    table: Array  # It has a line for each position, and one column unless the columns differ.
    # The entry of the Schur complement that joins the positions i and j has the unit total / (u_i u_j).
    unknowns: Array

    def of_terms(self, form: StandardForm, totals: int, columns: int, keys: Sequence[Indices]) -> list[Array]:
        """The units of so many totals, of the table's lines with the first keys, and of any entries with the second."""
        lines, *entries = keys
        table = (
            self.table if len(lines) == len(self.table) else self.table[form.positions.searchsorted(lines)]
        )
        units = [np.full(totals, self.total), table.repeat(columns // table.shape[1], axis=1)]
        for of_schur in entries:
            row, column = _places_of_entries(form, of_schur)
            units.append(self.total / self.unknowns[row] / self.unknowns[column])
        return units

    @classmethod
    def ones(cls, form: StandardForm) -> "SumUnits":
        return cls(1.0, np.ones((len(form.positions), 1)), np.ones(len(form.positions)))


# For each form, this has the keys of the entries that were last summed, and their rows and columns among its positions.
_entry_places: WeakKeyDictionary[StandardForm, tuple[Indices, Indices]] = WeakKeyDictionary()


def _places_of_entries(form: StandardForm, entries: Indices) -> Indices:
    if form not in _entry_places or _entry_places[form][0] is not entries:
        _entry_places[form] = entries, form.positions.searchsorted(entry_ends(entries))
    return _entry_places[form][1]


def retained_keys(form: StandardForm, count: int) -> Indices:
    """The keys of this agent's first so many retained unknowns."""
    return form.width + np.arange(count) * form.agents + form.index


def entry_keys(keys: Indices, rows: Indices, columns: Indices) -> Indices:
    """The keys of entries of the Schur complement's lower triangle, whose rows and columns are counted in `keys`."""
    return keys[rows].astype(np.int64) * _STRIDE + keys[columns]


def entry_ends(entries: Indices) -> tuple[Indices, Indices]:
    """The keys of each entry's row and column."""
    return np.divmod(entries, _STRIDE)


def is_on_diagonal(entries: Indices) -> Mask:
    return entries % (_STRIDE + 1) == 0


def reduce(
    form: StandardForm,
    total: ArrayLike,
    table: Array,
    maxima: ArrayLike = (),
    schur: Sparse | None = None,
    grids: Grids = NO_GRIDS,
    units: SumUnits | None = None,
) -> Program[Summed | None]:
    """Gives the root the sums over all agents, and the largest of each of `maxima`. The others get None.

    No share may be missing from a sum, so lost ones are repaired even in a run that has the repair turned off.
    Only a masked form uses `grids` and `units`, which `Reduce` explains. Without units, its sums take far more bytes.
    """
    keys = form.positions
    if len(table) > len(keys):
        keys = np.append(keys, retained_keys(form, len(table) - len(keys)))
    sparse = [Sparse(keys, bounded(table))]
    if schur is not None:
        sparse.append(Sparse(schur.keys, bounded(schur.values)))
    total = bounded(total)
    of_terms = None if units is None else partial(units.of_terms, form, len(total), table.shape[1])
    reduced = yield Reduce(total, bounded(maxima), protected=True, sparse=sparse, grids=grids, units=of_terms)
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


def reduce_rows(form: StandardForm, total: ArrayLike, by_row: Array) -> Program[Summed | None]:
    """The same for a table by row, of which only the coupled rows' lines are summed."""
    return (
        yield from reduce(
            replace(form, positions=form.positions[form.shared :]), total, by_row[: form.coupled]
        )
    )


def broadcast(
    form: StandardForm, values: ArrayLike, table: Array, keys: Indices | None = None
) -> Program[tuple[Array, Array]]:
    """The root's values, and this agent's lines of the root's table, whose `keys` are needed if any are retained.

    Of what the other agents pass, only the length of the values and the table's count of columns matter.
    """
    if not form.is_root:
        heard, own = yield Broadcast(bounded(values), np.zeros((0, table.shape[1])))
        return heard, _without_unused_positions(form, own)

    table = bounded(table)
    count = len(form.positions)
    whole = np.zeros((form.width, table.shape[1]))
    whole[form.positions] = table[:count]
    if keys is None or len(keys) == count:
        heard, _ = yield Broadcast(bounded(values), whole)
        return heard, table
    is_own = (keys < form.width) | ((keys - form.width) % form.agents == form.index)
    heard, _ = yield Broadcast(bounded(values), whole, addressed=Sparse(keys[~is_own], table[~is_own]))
    return heard, table[is_own]


def _without_unused_positions(form: StandardForm, own: Array) -> Array:
    """An agent is sent all its problem's positions, but Phase I has no coupled row."""
    if not form.unused_positions:
        return own
    count = len(form.positions)
    return np.delete(own, slice(count, count + form.unused_positions), axis=0)


def coupled_table(form: StandardForm, by_row: NDArray) -> Array:
    """The table by position that has the coupled rows' lines of `by_row`, and zeros for the shared variables."""
    return np.concatenate([np.zeros((form.shared, by_row.shape[1])), by_row[: form.coupled]])


def least(values: Sequence[float], grid: Array) -> Program[list[float]]:
    """The least of each over all agents. The server sees them all, unless they are masked and rounded to the grid."""
    return (yield AllReduceMin(values, grid)).tolist()


def least_disclosed(values: Sequence[float]) -> Program[list[float]]:
    """The same, for values that the server sees even under masks. docs/privacy.md must list each."""
    return (yield AllReduceMin(values, is_disclosed=True)).tolist()


def is_sound(values: ArrayLike) -> bool:
    """Whether nothing overflowed, here or before it was sent."""
    return bool((np.abs(values) < OVERFLOW).all())


def sound_columns(matrix: Array) -> Mask:
    """`is_sound` of each column."""
    return np.asarray((np.abs(matrix) < OVERFLOW).all(axis=0))
