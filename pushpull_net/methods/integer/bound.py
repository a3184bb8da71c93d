"""The lower bound, by Dantzig-Wolfe decomposition.

Let L_i(v; p) = f_i(v) + p . (B_i v + b_i) for each agent with integers. At any prices p of the right signs,

    optimum >= Σ_i min over X_i of L_i(v; p) + rest(p),

where rest(p) is the same least value for all the other agents and the shared variables together. Each agent's MILP
gives a bound on its own minimum, and a new *column*, which is a point of X_i. The master mixes the columns, and its
multipliers are the next prices.

No agent solves for rest(p). At a convex solve's own multipliers, its certified bound is at most
Σ_i L_i(v_i; p) + rest(p) for any v_i that the solve allowed, which bounds rest(p) from below. And rest is concave, so
between two such prices it is at least the same mixture of the two bounds.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import OVERFLOW, all_reduce
from pushpull_net.methods.base.program import Program, Stop
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.methods.integer.constants import (
    INFEASIBILITY_MARGIN,
    MILP_GAP_SHARE,
    MOST_MASTERS,
    PENALTY,
    SAME_COLUMN,
    SMOOTHING,
)
from pushpull_net.methods.integer.convex import ConvexAnswer, solve_master, solve_stated, without_cost
from pushpull_net.methods.integer.endings import no_integer_point_alone
from pushpull_net.methods.integer.member import DecompositionMember, MilpAccuracy
from pushpull_net.methods.integer.subproblem import Priced
from pushpull_net.methods.newton import Outcome, shared_lower_bound
from topology_server.common.blocks import Array


@dataclass
class BoundState:
    """The arrays are this agent's own, and the numbers are the same for all."""

    points: Array  # The points are the columns, one to a row.
    rays: Array
    penalties: Array  # The penalties are the costs of the master's elastic variables.
    centre: Array  # The centre has the prices that gave the greatest bound.
    point: Array  # The point is the agent's v in the latest master, or else in the relaxation.
    shared: Array  # These are x there.
    centre_rest: float  # This is a lower bound on rest(centre).
    centre_bound: float = -math.inf
    bound: float = -math.inf  # This is the greatest bound that has been proved.
    ceiling: float = math.inf  # This is the latest master's cost. At these penalties no bound can be greater.
    is_elastic: bool = False  # The latest master violates a linking row.
    has_converged: bool = False  # The latest pricing found no column that would lower the master's cost.
    is_cut_short: bool = False  # Some MILP of the latest pricing was cut short.
    masters: int = 0


class _Pricing(NamedTuple):
    """Over all agents."""

    improves_master: bool
    has_columns: bool  # Every agent with integers has at least one.


class ColumnGeneration:
    def __init__(self, member: DecompositionMember, state: BoundState) -> None:
        self.state = state
        self._member = member

    @classmethod
    def from_relaxation(
        cls, member: DecompositionMember, relaxed: ConvexAnswer
    ) -> Program["ColumnGeneration"]:
        """It has no column yet."""
        part = member.part
        bound = yield from shared_lower_bound(relaxed.solution)
        own = 0.0 if part is None else part.lagrangian(relaxed.point, relaxed.prices)
        totals = yield from all_reduce(own=own)
        no_columns = np.zeros((0, member.problem.size))
        state = BoundState(
            points=no_columns,
            rays=no_columns,
            penalties=PENALTY * (np.abs(relaxed.prices) + member.sizes.prices),
            centre=relaxed.prices,
            point=relaxed.point,
            shared=relaxed.shared,
            centre_rest=bound - totals.own,
            bound=bound,
        )
        return cls(member, state)

    def price_at_centre(self, accuracy: MilpAccuracy) -> Program[bool]:
        """Returns whether every agent with integers now has a column."""
        state = self.state
        pricing = yield from self._price(state.centre, state.centre_rest, state.centre, accuracy)
        return pricing.has_columns

    def step(self, accuracy: MilpAccuracy) -> Program[None]:
        """One master, and then pricing at Wentges's smoothed prices. If that is no help, at the master's own."""
        state = self.state
        part = self._member.part
        state.masters += 1
        master = yield from self._solve_master()
        if master.solution.outcome not in (Outcome.OPTIMAL, Outcome.STALLED):
            state.has_converged = True
            return
        master_bound = yield from shared_lower_bound(master.solution)
        own = 0.0 if part is None else part.lagrangian(state.points, master.prices).min()
        totals = yield from all_reduce(own=own, cost=master.cost, penalty=master.penalty)
        rest = master_bound - totals.own
        state.point = master.point
        state.shared = master.shared
        state.ceiling = totals.cost
        negligible = accuracy.absolute_gap + PROMISE * self._member.tol * abs(totals.cost)
        state.is_elastic = totals.penalty > negligible

        if state.centre_bound > -math.inf:
            smoothed = SMOOTHING * state.centre + (1 - SMOOTHING) * master.prices
            smoothed_rest = SMOOTHING * state.centre_rest + (1 - SMOOTHING) * rest
            pricing = yield from self._price(smoothed, smoothed_rest, master.prices, accuracy)
            if pricing.improves_master:
                state.has_converged = state.masters >= MOST_MASTERS
                return
        pricing = yield from self._price(master.prices, rest, master.prices, accuracy)
        state.has_converged = not pricing.improves_master or state.masters >= MOST_MASTERS

    def resume(self) -> None:
        """Call it when the penalties or the MILPs' limits have been raised."""
        self.state.has_converged = False
        self.state.ceiling = math.inf

    def add(self, point: Array) -> None:
        """The point is in X, and becomes a column unless it is one."""
        state = self.state
        if not np.isclose(state.points, point, rtol=SAME_COLUMN, atol=0).all(axis=1).any():
            state.points = np.vstack([state.points, point])

    def _solve_master(self) -> Program[ConvexAnswer]:
        state = self.state
        member = self._member
        if member.part is None:
            return (yield from solve_stated(member.problem, member.tol))
        return (yield from solve_master(member.part, state.points, state.rays, state.penalties, member.tol))

    def _price(
        self, prices: Array, rest: float, master_prices: Array, accuracy: MilpAccuracy
    ) -> Program[_Pricing]:
        state = self.state
        part = self._member.part
        priced: Priced | None = yield from self._member.with_milp(
            accuracy, lambda milp, limits: milp.price(prices, limits)
        )
        own_bound = 0.0
        improves = False
        if part is not None and priced is not None:
            if priced.bound == math.inf and not len(state.points):
                raise Stop(*no_integer_point_alone(part.problem))
            improves = self._take(priced, master_prices, accuracy)
            own_bound = self._trusted(priced.bound, prices, accuracy)
        totals = yield from all_reduce(
            bound=own_bound,
            improves=improves,
            is_cut_short=priced is not None and priced.is_cut_short,
            lacks_columns=part is not None and not len(state.points),
        )
        state.is_cut_short = bool(totals.is_cut_short)
        bound = totals.bound + rest if abs(totals.bound) < OVERFLOW else -math.inf
        if bound > state.centre_bound:
            state.centre = prices
            state.centre_rest = rest
            state.centre_bound = bound
            state.bound = max(state.bound, bound)
        return _Pricing(bool(totals.improves), not totals.lacks_columns)

    def _trusted(self, bound: float, prices: Array, accuracy: MilpAccuracy) -> float:
        """HiGHS's bound, unless a known column refutes it. A slight excess is only that column's tolerance."""
        part = self._member.part
        assert part is not None
        least = float(part.lagrangian(self.state.points, prices).min(initial=math.inf))
        slight = accuracy.absolute_gap + PROMISE * self._member.tol * self._member.sizes.cost
        return min(bound, least) if bound <= least + slight else -math.inf

    def _take(self, priced: Priced, master_prices: Array, accuracy: MilpAccuracy) -> bool:
        """Adds the new columns, and returns whether one has a negative reduced cost."""
        state = self.state
        part = self._member.part
        assert part is not None
        improves = False
        if priced.point is not None:
            least = part.lagrangian(state.points, master_prices).min(initial=math.inf)
            improves = part.lagrangian(priced.point, master_prices) < least - accuracy.absolute_gap
            self.add(priced.point)
        if (
            priced.ray is not None
            and not np.isclose(state.rays, priced.ray, rtol=SAME_COLUMN, atol=0).all(axis=1).any()
        ):
            state.rays = np.vstack([state.rays, priced.ray])
            improves = True
        return bool(improves)


def infeasibility_weights(
    member: DecompositionMember, state: BoundState, nodes: int
) -> Program[Array | None]:
    """Phase I: column generation with no cost, where an elastic variable costs 1 for a term's natural size.

    Every feasible point then costs 0, so a bound above 0 proves that there is none. It returns each linking row's
    weight |price| * (the term's natural size) in that proof, or None. The points that it finds are added to `state`.
    """
    problem = member.problem
    phase_one = replace(
        state, penalties=1 / member.sizes.terms, centre_bound=-math.inf, bound=-math.inf, masters=0
    )
    costless = DecompositionMember(without_cost(problem), member.sizes, state.point, member.tol)
    generation = ColumnGeneration(costless, phase_one)
    accuracy = MilpAccuracy(MILP_GAP_SHARE * INFEASIBILITY_MARGIN / len(problem.agents), nodes)
    while True:
        yield from generation.step(accuracy)
        if phase_one.bound > INFEASIBILITY_MARGIN:
            return np.abs(phase_one.centre) * member.sizes.terms
        if phase_one.has_converged or phase_one.ceiling <= INFEASIBILITY_MARGIN:
            state.points = phase_one.points
            return None
