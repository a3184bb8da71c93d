"""Block coordinate descent on the ℓ1 augmented Lagrangian

    Σ_i f_i(v_i) + Σ_j max(above_j r_j, below_j r_j),     above = prices + weights,   below = prices - weights,

where r has the linking rows' values, and below is at least 0 in an inequality. Each agent with integers is a block,
which its MILP minimises with the others held. An agent without integers stays where the last convex solve put it.

In a pass, all agents first solve their MILPs at once. Those that would gain then take turns, and each solves again if
another has moved meanwhile. So a pass takes an all-reduce for each agent that moves, and none for the others.
"""

import math

import numpy as np

from pushpull_net.methods.base.program import AllReduceMin, Program
from pushpull_net.methods.integer.constants import MOST_PASSES, MOST_ROUNDING_TURNS
from pushpull_net.methods.integer.member import DecompositionMember, MilpAccuracy
from pushpull_net.methods.integer.part import Box
from pushpull_net.methods.integer.subproblem import Hinges, OwnMilp
from pushpull_net.methods.local.milp import MilpLimits
from topology_server.common.blocks import Array

_FIRST_TURN = -1


class Descent:
    """It moves `point` within the box. If that lies outside the box or is fractional, it must move."""

    def __init__(
        self,
        member: DecompositionMember,
        accuracy: MilpAccuracy,
        prices: Array,
        weights: Array,
        box: Box,
        point: Array,
        shared: Array,
    ) -> None:
        self.point = point
        self.residual = np.zeros(len(prices))
        self._member = member
        self._accuracy = accuracy
        self._above = prices + weights
        self._below = np.where(member.is_inequality, np.maximum(prices - weights, 0), prices - weights)
        self._box = box
        self._shared = shared

    def run(self, common: np.random.Generator) -> Program[None]:
        """Every agent's generator must be in the same state, since it draws the order of turns."""
        problem = self._member.problem
        self.residual = yield from self._member.residual(self.point, self._shared)
        for _ in range(MOST_PASSES):
            rank = int(common.permutation(len(problem.agents))[problem.index])
            has_moved = yield from self._pass(rank)
            if not has_moved:
                return

    def _pass(self, rank: int) -> Program[bool]:
        member = self._member
        nobody = len(member.problem.agents)
        forced_turn = self._forced_turn(rank)
        proposal = yield from member.with_milp(self._accuracy, self._respond, is_wanted=forced_turn is None)
        has_moved = False
        while True:
            own_turn = rank if self._gains(proposal) else nobody
            own_turn = own_turn if forced_turn is None else forced_turn
            (turn,) = yield AllReduceMin([own_turn])
            if turn == nobody:
                return has_moved
            moves = turn == own_turn
            is_stale = has_moved or forced_turn is not None
            fresh = yield from member.with_milp(self._accuracy, self._respond, is_wanted=moves and is_stale)
            if moves:
                candidates = [v for v in (proposal, fresh) if v is not None]
                self.point = min(candidates, key=self._merit, default=self.point)
                proposal = None
                forced_turn = None
            has_moved = True
            self.residual = yield from member.residual(self.point, self._shared)

    def _forced_turn(self, rank: int) -> int | None:
        """An agent that was kicked goes first. Among many agents, several that are fractional share a turn."""
        problem = self._member.problem
        integers = self.point[problem.integers]
        if (integers != integers.round()).any():
            sharing = math.ceil(len(problem.agents) / MOST_ROUNDING_TURNS)
            return rank - rank % sharing
        lower, upper = (side[problem.integers] for side in self._box)
        return _FIRST_TURN if ((integers < lower) | (integers > upper)).any() else None

    def _respond(self, milp: OwnMilp, limits: MilpLimits) -> Array | None:
        """max(above r, below r) = below r + (above - below) max(r, 0)"""
        hinges = Hinges(self._above - self._below, self._others())
        return milp.respond(self._below, hinges, self._box, limits)

    def _gains(self, proposal: Array | None) -> bool:
        return (
            proposal is not None
            and self._merit(proposal) < self._merit(self.point) - self._accuracy.absolute_gap
        )

    def _merit(self, v: Array) -> float:
        """The augmented Lagrangian if this agent moved to v, less the other agents' costs."""
        part = self._member.part
        assert part is not None
        r = self._others() + part.terms(v)
        return float(part.cost(v) + np.maximum(self._above * r, self._below * r).sum())

    def _others(self) -> Array:
        part = self._member.part
        assert part is not None
        return self.residual - part.terms(self.point)
