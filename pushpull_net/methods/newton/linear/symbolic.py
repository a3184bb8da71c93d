"""The symbolic analysis for a partial LDL' factorisation: where every entry is stored, and which entries it updates.

An unknown's *place* is its number in the order of ordering.py. The matrix, with room for its fill, is stored as one
array: the diagonal by place, and then the entries below the diagonal, by column. An entry's *slot* is its index there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.linear.matrices import Template
from pushpull_net.methods.newton.linear.ordering import FrontGroup, Role, ordering
from pushpull_net.model.oracle.elimination_graph import EliminationGraph, distinct, pairs_within
from pushpull_net.model.oracle.linear import Indices, Matrix, to_sparse
from topology_server.common.blocks import Array


class LevelPlan(NamedTuple):
    """One level's columns of L. Its *entries* are those below the diagonal."""

    pivots: slice  # The pivots have these places, which are also their slots.
    entries: slice  # The entries have these slots.
    # Each entry's row and column are places.
    row: Indices
    column: Indices
    # Each pair of entries in a column, (later, earlier), updates the slot `target`.
    later: Indices
    earlier: Indices
    target: Indices
    # These two have the patterns of the entries and of their transpose, on the places after the level.
    lower: Matrix
    upper: Matrix


class FrontPlan(NamedTuple):
    places: slice
    near: Indices  # These outer unknowns are next to the front.
    k_ll: Template | None  # It is None if the block is diagonal.
    k_lc: Template
    # The front's update is a square matrix on `near`. Its lower triangle has entries at these flat indices.
    sources: Indices


class Symbolic:
    """For a matrix with an entry at each (row, column) of either triangle. Entries that repeat add up.

    Each unknown has a `Role` and a `Priority`.
    """

    def __init__(self, rows: Indices, columns: Indices, roles: Indices, priorities: Indices | None) -> None:
        self._matrix = (rows, columns, roles)
        self.size = len(roles)
        is_present = (roles[rows] != Role.ABSENT) & (roles[columns] != Role.ABSENT)
        graph = EliminationGraph(self.size, rows[is_present], columns[is_present])
        levels, groups, self.retained, rest = ordering(graph, roles, priorities)

        self.outer = np.append((roles == Role.OUTER).nonzero()[0], self.retained)
        parts = [*(level.pivots for level in levels), *(group.members for group in groups), self.outer]
        self.order = np.concatenate(parts)  # The order lists the unknowns by place.
        self.inner = len(self.order) - len(self.outer)  # The outer unknowns begin at this place.
        self._count = len(self.order)
        self.place = place = np.full(self.size, -1)  # The places are by unknown, and an absent one has -1.
        place[self.order] = np.arange(self._count)

        keys = [
            self._keys(place[level.neighbours], place[level.pivots].repeat(level.degrees)) for level in levels
        ]
        self._entry_keys = np.sort(np.concatenate([*keys, self._keys(place[rest.high], place[rest.low])]))
        self._column_starts = self._entry_keys.searchsorted(np.arange(self._count + 1) * self._count)
        self.slot_count = self._count + len(self._entry_keys)
        # Each given entry has a slot. That of an absent unknown's entry is one past the last.
        self.slots = np.full(len(rows), self.slot_count)
        self.slots[is_present] = self._slots(place[rows[is_present]], place[columns[is_present]])

        self.levels = [self._level_plan(self._places_of(level.pivots)) for level in levels]
        self.fronts = [self._front_plan(group) for group in groups]
        self._plan_complement()

    @cached_property
    def with_pivoting(self) -> "Symbolic":
        """The analysis with no levels, for a matrix in which nothing is retainable. It has the same complement."""
        return Symbolic(*self._matrix, priorities=None)

    @cached_property
    def random_signs(self) -> Array:
        """One for each place. They are the same in every run."""
        return np.random.default_rng(0).choice([-1.0, 1.0], self._count)

    def _keys(self, first: Indices, second: Indices) -> Indices:
        """The keys of the entries that join these places. They sort by column, and then by row."""
        return np.minimum(first, second) * self._count + np.maximum(first, second)

    def _slots(self, first: Indices, second: Indices) -> Indices:
        """The slots of the entries that join these places."""
        below_diagonal = self._count + self._entry_keys.searchsorted(self._keys(first, second))
        return np.where(first == second, first, below_diagonal)

    def _places_of(self, run: Indices) -> slice:
        first = int(self.place[run[0]])
        return slice(first, first + len(run))

    def _below(self, places: slice) -> tuple[Indices, Indices, Indices]:
        """The rows, columns and slots of the entries below the diagonal, in the columns at these places."""
        entries = np.arange(self._column_starts[places.start], self._column_starts[places.stop])
        columns, rows = np.divmod(self._entry_keys[entries], self._count)
        return rows, columns, self._count + entries

    def _level_plan(self, pivots: slice) -> LevelPlan:
        rows, columns, _ = self._below(pivots)
        starts = self._column_starts[pivots.start : pivots.stop + 1]
        later, earlier = pairs_within(np.diff(starts))
        shape = (pivots.stop - pivots.start, self._count - pivots.stop)
        upper = to_sparse((np.ones(len(rows)), rows - pivots.stop, starts - starts[0]), shape)
        return LevelPlan(
            pivots=pivots,
            entries=slice(self._count + starts[0], self._count + starts[-1]),
            column=columns,
            row=rows,
            later=later,
            earlier=earlier,
            target=self._slots(rows[later], rows[earlier]),
            lower=upper.T,
            upper=upper,
        )

    def _front_plan(self, group: FrontGroup) -> FrontPlan:
        places = self._places_of(group.members)
        height = len(group.members)
        by_place = self.place[group.near].argsort()
        near = self.place[group.near[by_place]]
        rows, columns, slots = self._below(places)
        columns = columns - places.start
        is_inside = rows < places.stop
        k_ll = None
        if is_inside.any():
            k_ll = Template.symmetric(
                rows=np.append(np.arange(height), rows[is_inside] - places.start),
                columns=np.append(np.arange(height), columns[is_inside]),
                sources=np.append(np.arange(places.start, places.stop), slots[is_inside]),
                order=height,
                is_dense=not group.is_sparse,
            )
        k_lc = Template(
            rows=columns[~is_inside],
            columns=near.searchsorted(rows[~is_inside]),
            sources=slots[~is_inside],
            shape=(height, len(near)),
            is_dense=not group.is_sparse,
        )
        touches = group.touches[:, by_place].astype(np.float32)  # BLAS multiplies these, and not booleans.
        sources = np.flatnonzero(np.tril(touches.T @ touches > 0))
        return FrontPlan(places, near - self.inner, k_ll, k_lc, sources)

    def _plan_complement(self) -> None:
        """The lower triangle of the Schur complement, whose rows and columns are counted in `outer`."""
        width = len(self.outer)
        rows, columns, slots = self._below(slice(self.inner, self._count))
        own = np.append(np.arange(width) * (width + 1), (rows - self.inner) * width + columns - self.inner)
        updates = [np.add.outer(front.near * width, front.near).take(front.sources) for front in self.fronts]
        keys = distinct(np.concatenate([own, *updates]))
        self.complement_rows, self.complement_columns = np.divmod(keys, max(width, 1))
        # The stored entries in `outer_slots` go to `outer_targets`, and each front's update to its `front_targets`.
        self.outer_slots = np.append(np.arange(self.inner, self._count), slots)
        self.outer_targets = keys.searchsorted(own)
        self.front_targets = [keys.searchsorted(update) for update in updates]
