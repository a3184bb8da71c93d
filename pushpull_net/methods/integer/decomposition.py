"""The main loop. Each iteration improves the bound or searches for a point, until the two are within the gap."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from pushpull_net.methods.base.allreduce import any_agent
from pushpull_net.methods.base.program import Program
from pushpull_net.methods.integer.bound import BoundState, ColumnGeneration, infeasibility_weights
from pushpull_net.methods.integer.constants import (
    ATTEMPTS_A_DIVE,
    BOUND_GAP_SHARE,
    COST_FLOOR,
    FIRST_NODES,
    MASTERS_AN_ATTEMPT,
    MILP_GAP_SHARE,
    MOST_NODES,
    MOST_PENALTY_RAISES,
    MOST_REPEATS,
    NODES_GROWTH,
    PATIENCE,
    PATIENCE_RANGE,
    PATIENCE_WITH_NO_POINT,
    PENALTY_GROWTH,
    WIDEST_GAP,
)
from pushpull_net.methods.integer.convex import ConvexAnswer
from pushpull_net.methods.integer.diving import dive
from pushpull_net.methods.integer.incumbent import Incumbent, checked_point
from pushpull_net.methods.integer.member import DecompositionMember, MilpAccuracy, NaturalSizes, natural_sizes
from pushpull_net.methods.integer.search import PointSearch, SearchState
from pushpull_net.methods.integer.state import as_arrays, from_arrays
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array


@dataclass
class LoopState:
    nodes: int = FIRST_NODES  # This is each MILP's limit.
    penalty_raises: int = 0
    has_columns: bool = False  # Every agent with integers has at least one.
    has_stalled: bool = False
    dives: int = 0
    next_dive: int = ATTEMPTS_A_DIVE  # The next dive is due after so many attempts.


class Decomposition:
    """Every agent takes the same branches, on what all have been told."""

    def __init__(
        self,
        member: DecompositionMember,
        generation: ColumnGeneration,
        search: PointSearch,
        best: Incumbent,
        loop: LoopState,
        gap: float,
    ) -> None:
        self.best = best
        self.conflict: Array | None = None  # These are the linking rows' weights in a proof of infeasibility.
        self._member = member
        self._generation = generation
        self._search = search
        self._loop = loop
        self._gap = gap

    @classmethod
    def from_relaxation(
        cls, problem: Problem, relaxed: ConvexAnswer, tol: float, gap: float
    ) -> Program[Self]:
        sizes = yield from natural_sizes(problem, relaxed)
        member = DecompositionMember(problem, sizes, relaxed.point, tol)
        generation = yield from ColumnGeneration.from_relaxation(member, relaxed)
        search = yield from PointSearch.new(member, generation.state, relaxed.solution.is_relaxed)
        return cls(member, generation, search, Incumbent.none(problem), LoopState(), gap)

    @classmethod
    def from_state(cls, problem: Problem, state: Mapping[str, Array], tol: float, gap: float) -> Self | None:
        sizes = from_arrays(NaturalSizes, state)
        bound = from_arrays(BoundState, state)
        search = from_arrays(SearchState, state)
        best = from_arrays(Incumbent, state)
        loop = from_arrays(LoopState, state)
        if sizes is None or bound is None or search is None or best is None or loop is None:
            return None
        member = DecompositionMember(problem, sizes, bound.point, tol)
        return cls(member, ColumnGeneration(member, bound), PointSearch(member, search), best, loop, gap)

    def state(self) -> dict[str, Array]:
        return as_arrays(
            self._member.sizes, self._generation.state, self._search.state, self.best, self._loop
        )

    @property
    def bound(self) -> float:
        return self._generation.state.bound

    @property
    def is_over(self) -> bool:
        return self.is_within(self._gap) or self._loop.has_stalled or self.conflict is not None

    def is_within(self, gap: float) -> bool:
        """Whether cost - bound <= gap * (the cost's size). That is stricter than the reported gap in small units."""
        return self.best.exists and self.best.cost - self.bound <= gap * self._size_of(self.best.cost)

    @property
    def is_cut_short(self) -> bool:
        """Whether a MILP's limit on nodes holds the bound back."""
        return self._generation.state.is_cut_short

    def take_offer(self, offer: Mapping[str, Array]) -> Program[None]:
        """Keeps an earlier solve's columns that are still feasible, and tries the integers of its point."""
        member = self._member
        problem = member.problem
        bound = from_arrays(BoundState, offer)
        last = from_arrays(Incumbent, offer)
        v = problem.start
        fits = member.part is None
        if (
            member.part is not None
            and bound is not None
            and last is not None
            and len(last.point) == problem.size
        ):
            for point in filter(member.part.holds, bound.points):
                self._generation.add(point)
            v = last.point
            fits = member.part.allows_integers_of(v)
        lacks_point = yield from any_agent(not fits)
        if not lacks_point:
            self._take((yield from checked_point(problem, v, member.tol, self._search.state.may_relax)))

    def iterate(self) -> Program[None]:
        loop = self._loop
        bound = self._generation.state
        search = self._search.state
        is_bound_done = bound.has_converged or self._is_in_the_tail
        is_search_done = search.idle >= self._patience or search.repeats >= MOST_REPEATS
        masters_due = MASTERS_AN_ATTEMPT * (search.attempts - 1)
        needs_more_nodes = bound.is_cut_short and (is_search_done or self._bound_could_suffice)

        if not loop.has_columns:
            loop.has_columns = yield from self._generation.price_at_centre(self._accuracy)
            if not loop.has_columns:
                self._raise_nodes()
        elif is_bound_done and bound.is_elastic and loop.penalty_raises < MOST_PENALTY_RAISES:
            yield from self._raise_penalties()
        elif not is_bound_done and (is_search_done or bound.masters < masters_due):
            yield from self._generation.step(self._accuracy)
        elif is_bound_done and needs_more_nodes and loop.nodes < MOST_NODES:
            self._raise_nodes()
        elif is_search_done:
            loop.has_stalled = True
        elif is_bound_done and search.attempts >= loop.next_dive:
            yield from self._dive()
        else:
            self._take((yield from self._search.attempt(bound, self.best, self._accuracy)))

    def _dive(self) -> Program[None]:
        loop = self._loop
        accuracy = self._accuracy
        to_beat = self.best.cost - accuracy.absolute_gap
        end = yield from dive(self._member, self._generation, loop.dives, accuracy, to_beat)
        self._take((yield from self._search.attempt(self._generation.state, self.best, accuracy, end)))
        loop.dives += 1
        loop.next_dive = self._search.state.attempts + ATTEMPTS_A_DIVE

    def _take(self, found: Incumbent | None) -> None:
        if found is not None:
            self.best = found
            if self._member.part is not None:
                self._generation.add(found.point)

    def _raise_nodes(self) -> None:
        loop = self._loop
        loop.has_stalled = loop.nodes >= MOST_NODES
        loop.nodes *= NODES_GROWTH
        self._generation.resume()

    def _raise_penalties(self) -> Program[None]:
        """The master still violates a row. Either no mixture of columns meets it, or the penalty is too low."""
        bound = self._generation.state
        if not self.best.exists:
            self.conflict = yield from infeasibility_weights(self._member, bound, self._loop.nodes)
        self._loop.penalty_raises += 1
        self._search.resume()
        bound.penalties = PENALTY_GROWTH * bound.penalties
        self._generation.resume()

    # How far the solve has come

    def _size_of(self, cost: float) -> float:
        """What a gap is measured against. It is at most 1 + |cost|."""
        return min(1.0, COST_FLOOR * self._member.sizes.cost) + abs(cost)

    @property
    def _allowed_error(self) -> float:
        """The gap as a cost, which is needed before there is a point."""
        size = self._size_of(self.bound) if self.bound > -math.inf else self._member.sizes.cost
        return min(self._gap, WIDEST_GAP) * size

    @property
    def _accuracy(self) -> MilpAccuracy:
        agents = len(self._member.problem.agents)
        return MilpAccuracy(MILP_GAP_SHARE * self._allowed_error / agents, self._loop.nodes)

    @property
    def _bound_could_suffice(self) -> bool:
        """Whether a bound as high as the master's cost would be within the gap of the best point."""
        best = self.best
        ceiling = self._generation.state.ceiling
        return best.exists and best.cost - ceiling < self._gap * self._size_of(best.cost)

    @property
    def _is_in_the_tail(self) -> bool:
        """Whether more columns would raise the bound by little, and not by enough to end the solve."""
        is_near = self._generation.state.ceiling - self.bound <= BOUND_GAP_SHARE * self._allowed_error
        return is_near and not self._bound_could_suffice

    @property
    def _patience(self) -> float:
        attempts = float(np.clip(PATIENCE / len(self._member.problem.agents), *PATIENCE_RANGE))
        return attempts if self.best.exists else PATIENCE_WITH_NO_POINT * attempts
