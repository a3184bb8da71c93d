"""One agent's compiled problem: all that a method may know.

The agent's point is v = (x, u, t): the shared variables, its private ones, and its helper variables. Its
functions are the rows of one smooth map, in the order cost f, coupled terms h, local constraints c. The whole
problem is

    minimise sum_i f_i   subject to   sum_i h_i <= 0 or == 0,   c_i <= 0 or == 0,   v_i in its set and its cones.

A `>=` row is negated, and a row with an infinite right-hand side is -1 <= 0.

A *position* numbers the shared entries and then the coupled rows of the whole problem. A whole `Problem` has every
position, and an even part of the right-hand side in its h. A compact one has only the positions that its agent
uses, and of the shared set only the box. The first agent's is the exception: it has every position, the whole
shared set, and all of the right-hand side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.oracle.analyses import Analyses
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from pushpull_net.model.oracle.sets import FeasibleSet
from pushpull_net.model.oracle.smooth import SmoothMap
from topology_server.common.blocks import Array, Block, by_name, spans


class Cones(NamedTuple):
    """matrix @ v + offset lies in a product of second-order cones {(t, u): |u| <= t} of these sizes."""

    matrix: Matrix
    offset: Array
    sizes: Indices
    labels: tuple[str, ...]  # by cone


class LocalConstraint(NamedTuple):
    """One comparison of `subject_to`. A range such as `0 <= x <= 1` is two, under one name."""

    block: Block
    first: int  # among the local rows


@dataclass(frozen=True, eq=False)
class Problem:
    agent: str
    index: int
    agents: tuple[str, ...]
    shared: tuple[Block, ...]  # The blocks of `shared` and `coupled` are those of the whole problem.
    private: tuple[Block, ...]
    coupled: tuple[Block, ...]
    block_starts: Indices  # the first position of each of `shared` and `coupled`
    width: int
    # The positions are sorted: those of the shared entries in v, and then those of the coupled rows.
    positions: Indices
    shared_size: int
    start: Array  # already in the set
    feasible_set: FeasibleSet
    functions: SmoothMap
    coupled_is_inequality: Mask
    coupled_rhs: Array  # The right-hand side is that of the whole row, negated for `>=`.
    unlimited: Indices  # the positions, in the whole problem, of the rows with an infinite right-hand side
    local_is_inequality: Mask
    local_is_domain: Mask  # A domain row keeps a function's argument inside that function's domain.
    local_rhs: Array  # the right side where it is a constant, and otherwise 0; it scales the tolerance
    local_labels: tuple[str, ...]  # by row, such as "subject_to[0]"; never the constraint's own text
    local_constraints: tuple[LocalConstraint, ...]
    compute_digest: Callable[[], str]
    helpers: int = 0  # The helper variables are the last this many entries of v.
    cones: Cones | None = None
    nonsmooth: str = ""  # a function that needs helper variables, which only `newton` takes
    has_weightless_domains: bool = False  # Some local row holds the domain of a function whose weight is 0.
    # v with each helper at the value of what it stands for, so that f, h and c are the scenario's own.
    tightened: Callable[[Array], Array] = np.copy
    # `newton` may retain these entries of v, and the local rows on them: see compiler/retention.py. With None, the
    # agent eliminates every local unknown, and sends keys of its positions alone.
    retainable: Indices | None = None
    masked: bool = False  # Its sums over the network are masked.
    # These entries of v must be whole. They are all private, and only `dantzig-wolfe` heeds them.
    integers: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    analyses: Analyses = field(default_factory=Analyses)

    @cached_property
    def digest(self) -> str:
        """It changes when the agent's part does, and is the same for the whole and the compact form."""
        return self.compute_digest()

    @property
    def variables(self) -> tuple[Block, ...]:
        return self.shared + self.private

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def coupled_rows(self) -> slice:
        return slice(1, 1 + len(self.coupled_rhs))

    @property
    def local_rows(self) -> slice:
        return slice(1 + len(self.coupled_rhs), self.functions.rows)

    @property
    def is_inequality(self) -> Mask:
        """By row of `functions`, the cost's included."""
        return np.concatenate(([False], self.coupled_is_inequality, self.local_is_inequality)).astype(bool)

    @property
    def rhs(self) -> Array:
        """By row of `functions`, with 0 for the cost. It is in the rows already, and only scales tolerances."""
        return np.concatenate(([0.0], self.coupled_rhs, self.local_rhs))

    @property
    def cost_weights(self) -> Array:
        """The weights (1, 0, 0) of (f, h, c), which leave only the cost."""
        weights = np.zeros(self.functions.rows)
        weights[0] = 1
        return weights

    @property
    def has_quadratic_cost_and_affine_rows(self) -> bool:
        return bool(self.functions.is_quadratic[0] and self.functions.is_affine[1:].all())

    @property
    def coupled_labels(self) -> list[str]:
        """The constraint's name, by coupled row."""
        blocks = self._blocks_at(self.positions[self.shared_size :]) - len(self.shared)
        return [self.coupled[block].name for block in blocks]

    def variable_at(self, entry: int) -> str:
        """The name of the shared or private variable that holds v[entry]."""
        if entry < self.shared_size:
            return self.shared[self._blocks_at(self.positions[[entry]])[0]].name
        return next(block.name for block, span in spans(self.private) if entry - self.shared_size < span.stop)

    def expand_local(self, multipliers: Array) -> dict[str, Any]:
        """The multipliers of each of `subject_to`, in its shape, as strict JSON. A range has a list of two."""
        found: dict[str, Any] = {}
        for block, first in self.local_constraints:
            name = block.name
            values = by_name([block], multipliers[first : first + block.length])[name]
            found[name] = [found[name], values] if name in found else values
        return found

    def _blocks_at(self, positions: Indices) -> Indices:
        return self.block_starts.searchsorted(positions, "right") - 1


class UserCodeError(Exception):
    """A user's own Python term failed. The message names the term and the exception."""
