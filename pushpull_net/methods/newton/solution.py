"""What `solve` reports after each step, and what it returns."""

import math
from enum import Enum, auto
from typing import NamedTuple

from pushpull_net.methods.base.allreduce import bounded
from pushpull_net.methods.base.program import Broadcast, Program
from pushpull_net.methods.newton.kkt.collectives import is_sound
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.start import WarmStart
from pushpull_net.methods.newton.termination.measures import Measures
from topology_server.common.blocks import Array


class Outcome(Enum):
    """How a solve ended. Each but the last rests on a certificate of termination/."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()


class Estimate(NamedTuple):
    """One agent's part of a point and its multipliers."""

    point: Array  # The point is the problem's v.
    multipliers: Array  # The multipliers are by coupled row.
    local_multipliers: Array  # The local multipliers are by local row.


class StepReport(NamedTuple):
    """Where a run on the problem itself stands, once a point has been assessed."""

    # The iterate is the latest. If all agents give theirs of one step to `solve`, it resumes.
    iterate: PrimalDual
    best: Estimate
    measures: Measures | None  # The measures are the iterate's. Only the root has them.


class Solution(NamedTuple):
    """One agent's answer. The `outcome` and `is_relaxed` are the same for every agent.

    Only the root has `lower_bound`, `gap` and `measures`, and they are None elsewhere. To send them would take more
    rounds, so a caller that needs the bound everywhere runs `shared_lower_bound`.
    """

    outcome: Outcome
    # The estimate is the answer if OPTIMAL, and its point is a feasible one if UNBOUNDED. Otherwise it is the best that
    # was found, or the problem's start.
    estimate: Estimate
    # The lower bound is at most the optimum.
    #   OPTIMAL      It is `certified_bound`, which has the ending's allowances for rounding and for variables
    #                without bounds. It may be far below the cost if the point passed only by the test for a stall.
    #   INFEASIBLE   It is +inf.
    #   UNBOUNDED    It is -inf.
    #   STALLED      It is -inf, since nothing has shown that the optimum lies within the certificate's horizons.
    lower_bound: float | None
    # The flag says that no point meets the rows exactly, and that the estimate, the bound and the gap are those of the
    # problem whose right sides were moved as far as rounded data allow.
    is_relaxed: bool = False
    gap: float | None = None  # The gap is the estimate's relative duality gap, if OPTIMAL or STALLED.
    measures: Measures | None = None  # The measures are the estimate's, if OPTIMAL or STALLED.
    iterate: PrimalDual | None = None  # The iterate is one to resume from. It is None if no start was found.
    proof: PrimalDual | None = None  # The proof's multipliers are the certificate, if INFEASIBLE.
    warm_start: WarmStart | None = None  # The warm start is for a later solve, if OPTIMAL and not resumed.


def shared_lower_bound(solution: Solution) -> Program[float]:
    """The root's lower bound, for every agent. It takes one broadcast."""
    if solution.outcome == Outcome.INFEASIBLE:
        return math.inf
    (bound,) = yield Broadcast(bounded([solution.lower_bound or 0.0]))
    return float(bound) if is_sound(bound) else -math.inf
