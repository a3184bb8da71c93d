"""The search for a point, which is an iterated local search. One *attempt* has three steps.

1. A descent moves the agents' integers, at the bound's prices and the present weights.
2. A convex solve with those integers fixed settles the continuous variables, unless it cannot give a better point.
3. The weights of violated rows rise. If there are none, all weights fall.

After a point that holds, or a few attempts that do not repair one, the search starts anew. It rounds the master's
point in a new order, or it *kicks*: an agent must change one integer, and may not change it back until the next start.
The main loop also hands it the end of each dive.
"""

import hashlib
import math
import secrets
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import all_reduce, all_sum, any_agent
from pushpull_net.methods.base.program import AllReduceMin, Program
from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.methods.integer.bound import BoundState
from pushpull_net.methods.integer.constants import (
    ELASTIC_VIOLATION,
    FIRST_URGENT_ATTEMPT,
    FIRST_WEIGHT,
    HASTY_ATTEMPTS,
    INCUMBENT_CHANCE,
    LEAST_WEIGHT,
    MASTER_CHANCE,
    MORE_KICKS,
    MOST_KICK_TRIES,
    MOST_REPAIRS,
    MOST_WEIGHT,
    MOVED_VIOLATION,
    URGENCY,
    URGENT_PERIOD,
    WEIGHT_DECAY,
    WEIGHT_GROWTH,
    WEIGHT_STEP,
    WHOLE_TOLERANCE,
)
from pushpull_net.methods.integer.convex import solve_elastic, solve_stated
from pushpull_net.methods.integer.descent import Descent
from pushpull_net.methods.integer.incumbent import Incumbent, checked_point
from pushpull_net.methods.integer.member import DecompositionMember, MilpAccuracy
from pushpull_net.methods.integer.part import Box
from pushpull_net.methods.integer.subproblem import OwnMilp
from pushpull_net.methods.local.milp import MilpLimits
from pushpull_net.methods.newton import Outcome
from pushpull_net.model.oracle.linear import Indices, Mask
from topology_server.common.blocks import Array

_SECRET_BITS = 52  # A commit keeps it as a float.
# The sum of 8,192 hashes of this length is exact in a float. Among more agents a pattern may be tried twice.
_HASH_BYTES = 5


@dataclass
class SearchState:
    """A *pattern* is the values of all agents' integers, and its key is the sum of the agents' hashes of theirs."""

    point: Array
    shared: Array  # These are x, which the point's copy is drawn to.
    weights: Array  # The weights are in natural prices.
    lower: Array  # These two are the box that the last kick left.
    upper: Array
    settled: Array  # These are the keys of the patterns that hold, or cannot beat the incumbent.
    violating: Array  # These are the keys of the other patterns that have been tried.
    has_recourse: bool  # Some agent has a continuous variable that can move.
    may_relax: bool  # The relaxation was solved with right sides moved for rounded data.
    secret: int  # This keys the agent's hashes, so that nobody can find its integers by trying them all.
    attempts: int = 0
    idle: int = 0  # So many attempts have passed since the last better point.
    repeats: int = 0  # So many attempts in a row have ended at a pattern that had been tried.
    failures: int = 0  # So many attempts in a row have left a row violated.
    masters: int = -1  # So many masters had been solved by the last attempt.


class _Trial(NamedTuple):
    """What came of a pattern."""

    is_settled: bool
    is_violated: Mask  # The mask is by position.
    found: Incumbent | None = None


class PointSearch:
    def __init__(self, member: DecompositionMember, state: SearchState) -> None:
        self.state = state
        self._member = member

    @classmethod
    def new(cls, member: DecompositionMember, bound: BoundState, may_relax: bool) -> Program["PointSearch"]:
        problem = member.problem
        region = problem.feasible_set
        can_move = (region.lower < region.upper)[: problem.size - problem.helpers]
        can_move[problem.integers] = False
        has_recourse = yield from any_agent(can_move.any())
        box = region if member.part is None else member.part
        state = SearchState(
            point=bound.point,
            shared=bound.shared,
            weights=np.full(len(problem.positions), FIRST_WEIGHT),
            lower=box.lower,
            upper=box.upper,
            settled=np.zeros(0),
            violating=np.zeros(0),
            has_recourse=has_recourse,
            may_relax=may_relax,
            secret=secrets.randbits(_SECRET_BITS),
        )
        return cls(member, state)

    def attempt(
        self, bound: BoundState, best: Incumbent, accuracy: MilpAccuracy, dived: BoundState | None = None
    ) -> Program[Incumbent | None]:
        """Returns a better point than the best, if it finds one. It starts at the end of a dive, if given one."""
        state = self.state
        member = self._member
        state.attempts += 1
        common = np.random.default_rng(state.attempts)  # All agents draw the same numbers from it.
        if dived is None:
            yield from self._choose_start(bound, best, accuracy, common)
        else:
            self._lift_kick()
            self._start_at_master(dived)

        weights = state.weights * member.sizes.prices
        is_urgent = not best.exists and state.attempts % URGENT_PERIOD == FIRST_URGENT_ATTEMPT
        if is_urgent or dived is not None:  # A dive's point is to be kept as it is, if it holds.
            weights = URGENCY * weights
        box = Box(state.lower, state.upper)
        descent = Descent(member, accuracy, bound.centre, weights, box, state.point, state.shared)
        yield from descent.run(common)
        state.point = self._whole(descent.point, bound)
        is_violated = self._violated(descent.residual, MOVED_VIOLATION)

        trial = yield from self._try_pattern(is_violated, bound, best, accuracy)
        self._update_weights(trial, common)
        if trial.found is None or trial.found.cost >= best.cost:
            state.idle += 1
            return None
        state.idle = 0
        return trial.found

    def resume(self) -> None:
        """Call it when the prices may change much, which gives the search its patience back."""
        self.state.idle = 0
        self.state.repeats = 0

    # Starts

    def _choose_start(
        self, bound: BoundState, best: Incumbent, accuracy: MilpAccuracy, common: np.random.Generator
    ) -> Program[None]:
        state = self.state
        has_new_master = state.masters != bound.masters
        state.masters = bound.masters
        is_repairing = state.failures % MOST_REPAIRS != 0
        if is_repairing and not has_new_master:
            return
        self._lift_kick()
        draw = common.random()
        if has_new_master:
            self._start_at_master(bound)
        elif draw < MASTER_CHANCE:
            self._start_at_master(bound)
            # The weights go half of the way back to their first value, in logarithms.
            state.weights = np.sqrt(state.weights * FIRST_WEIGHT)
        elif state.idle:
            if best.exists and draw < MASTER_CHANCE + INCUMBENT_CHANCE:
                self._move_to(best.point)
            yield from self._kick(bound, best, accuracy, common)

    def _lift_kick(self) -> None:
        if self._member.part is not None:
            self.state.lower, self.state.upper = self._member.part.box

    def _start_at_master(self, bound: BoundState) -> None:
        state = self.state
        integers = self._member.problem.integers
        state.point = bound.point.copy()
        state.shared = bound.shared
        whole = state.point[integers].round() + 0.0
        if (np.abs(state.point[integers] - whole) <= WHOLE_TOLERANCE).all():
            state.point[integers] = whole

    def _move_to(self, point: Array) -> None:
        self.state.point = point
        self.state.shared = point[: self._member.problem.shared_size]

    def _kick(
        self, bound: BoundState, best: Incumbent, accuracy: MilpAccuracy, common: np.random.Generator
    ) -> Program[None]:
        state = self.state
        member = self._member
        problem = member.problem
        agents = len(problem.agents)
        rank = common.permutation(agents)[problem.index]
        (first,) = yield AllReduceMin([agents if member.part is None else rank])
        own = np.random.default_rng([state.attempts, 1 + problem.index])
        is_kicked = rank == first or own.random() < MORE_KICKS / agents

        def find_box(milp: OwnMilp, limits: MilpLimits) -> Box | None:
            """No better point gives an agent a reduced cost above the incumbent's cost - the bound."""
            part = member.part
            assert part is not None
            least = part.lagrangian(bound.points, bound.centre).min()
            for box in _boxes_without(state.point, part.box, part.integers, own):
                if milp.estimate(bound.centre, box, limits) - least < best.cost - bound.centre_bound:
                    return box
            return None

        box = yield from member.with_milp(accuracy, find_box, is_kicked)
        if box is not None:
            state.lower, state.upper = box

    def _whole(self, point: Array, bound: BoundState) -> Array:
        """An agent that is still fractional, since its MILP found nothing in time, takes its best column."""
        part = self._member.part
        if part is None or (point[part.integers] == point[part.integers].round()).all():
            return point
        return bound.points[part.lagrangian(bound.points, bound.centre).argmin()]

    # A pattern's worth

    def _try_pattern(
        self, is_violated: Mask, bound: BoundState, best: Incumbent, accuracy: MilpAccuracy
    ) -> Program[_Trial]:
        state = self.state
        problem = self._member.problem
        totals = yield from all_reduce(
            key=_keyed_hash(state.point[problem.integers], state.secret),
            cost=problem.functions.value(state.point)[0],
            violated=is_violated.sum(),
        )
        trial = _Trial(not totals.violated, is_violated)
        is_known = totals.key in state.settled or totals.key in state.violating
        state.repeats = state.repeats + 1 if is_known else 0
        if totals.key in state.settled:
            return trial._replace(is_settled=True)
        if is_known and not trial.is_settled:
            return trial

        to_beat = best.cost - accuracy.absolute_gap
        if not state.has_recourse:
            if trial.is_settled and totals.cost < to_beat:
                trial = yield from self._check(trial)
        elif (yield from self._lower_estimate(bound, best, accuracy)) >= to_beat:
            trial = trial._replace(is_settled=True)
        elif trial.is_settled:
            trial = yield from self._check(trial)
        else:
            trial = yield from self._repair(trial, bound, to_beat)
        if trial.is_settled:
            state.settled = np.append(state.settled, totals.key)
        elif self._is_thorough:
            state.violating = np.append(state.violating, totals.key)
        return trial

    def _lower_estimate(self, bound: BoundState, best: Incumbent, accuracy: MilpAccuracy) -> Program[float]:
        """The Lagrangian bound with the integers fixed. Its LPs cost far less than a solve across the network."""
        if not best.exists or bound.centre_bound == -math.inf:
            return -math.inf
        member = self._member
        state = self.state
        box = Box(state.lower, state.upper).with_entries_at(member.problem.integers, state.point)
        own = yield from member.with_milp(
            accuracy, lambda milp, limits: milp.estimate(bound.centre, box, limits)
        )
        return (yield from all_sum(own or 0.0)) + bound.centre_rest

    def _repair(self, trial: _Trial, bound: BoundState, to_beat: float) -> Program[_Trial]:
        """The elastic problem shows which rows stay violated once every continuous variable has moved."""
        state = self.state
        member = self._member
        if member.part is None:
            elastic = yield from solve_stated(member.problem, member.tol)
        else:
            elastic = yield from solve_elastic(member.part, state.point, bound.penalties, member.tol)
        if elastic.solution.outcome not in (Outcome.OPTIMAL, Outcome.STALLED):
            return trial
        state.point = elastic.point
        state.shared = elastic.shared
        residual = yield from member.residual(state.point, state.shared)
        is_violated = self._violated(residual, ELASTIC_VIOLATION)
        totals = yield from all_reduce(cost=elastic.cost, violated=is_violated.sum())
        trial = _Trial(not totals.violated, is_violated)
        # A violation may only mean that to meet the row costs more than its penalty.
        if (trial.is_settled or self._is_thorough) and totals.cost < to_beat:
            trial = yield from self._check(trial)
        return trial

    def _check(self, trial: _Trial) -> Program[_Trial]:
        state = self.state
        member = self._member
        found = yield from checked_point(member.problem, state.point, member.tol, state.may_relax)
        if found is not None:
            self._move_to(found.point)
        return trial._replace(found=found)

    @property
    def _is_thorough(self) -> bool:
        """The first attempts, which are often enough, spare a solve by taking the elastic problem's word."""
        return self.state.attempts > HASTY_ATTEMPTS

    def _violated(self, residual: Array, tolerance: float) -> Mask:
        member = self._member
        return row_violation(residual, member.is_inequality) > tolerance * member.sizes.terms

    def _update_weights(self, trial: _Trial, common: np.random.Generator) -> None:
        state = self.state
        problem = self._member.problem
        factors = WEIGHT_DECAY if trial.is_settled else WEIGHT_GROWTH
        changed = state.weights * common.uniform(*factors, problem.width)[problem.positions]
        if trial.is_settled:
            state.failures = 0
        else:
            state.failures += 1
            changed = np.where(trial.is_violated, changed + WEIGHT_STEP, state.weights)
        state.weights = changed.clip(LEAST_WEIGHT, MOST_WEIGHT)


def _keyed_hash(integers: Array, secret: int) -> int:
    content = (integers + 0.0).tobytes()  # Adding 0 turns -0 into 0.
    keyed = hashlib.blake2b(content, digest_size=_HASH_BYTES, key=str(secret).encode())
    return int.from_bytes(keyed.digest())


def _boxes_without(v: Array, whole: Box, integers: Indices, rng: np.random.Generator) -> list[Box]:
    """A few boxes, each of which holds one integer above its value in v, or below it."""
    rises = [(entry, +1) for entry in integers if v[entry] < whole.upper[entry]]
    falls = [(entry, -1) for entry in integers if v[entry] > whole.lower[entry]]
    changes = rises + falls
    boxes = []
    for drawn in rng.permutation(len(changes))[:MOST_KICK_TRIES]:
        entry, step = changes[drawn]
        box = Box(whole.lower.copy(), whole.upper.copy())
        side = box.lower if step > 0 else box.upper
        side[entry] = v[entry] + step
        boxes.append(box)
    return boxes
