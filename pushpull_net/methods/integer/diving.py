"""A dive in the master, which gives the search a start.

One agent whose point in the master is fractional narrows its set, and column generation goes on in what is left. That
is repeated until the master's point is whole. So all the other agents respond to each choice together, those without
integers included, which no move of one agent can bring about. A dive never goes back, and its bounds prove nothing.
"""

import math
from dataclasses import replace

import numpy as np

from pushpull_net.methods.base.program import AllReduceMin, Program
from pushpull_net.methods.integer.bound import BoundState, ColumnGeneration
from pushpull_net.methods.integer.constants import (
    DIVE_GAP,
    DIVE_NOISE,
    MASTERS_A_LEVEL,
    MOST_DIVE_MASTERS,
    WHOLE_TOLERANCE,
)
from pushpull_net.methods.integer.member import DecompositionMember, MilpAccuracy
from pushpull_net.methods.integer.part import Box
from pushpull_net.model.oracle.linear import Indices

_NOT_FRACTIONAL = -1.0  # This score is below that of any fractional entry.


def dive(
    member: DecompositionMember, main: ColumnGeneration, number: int, accuracy: MilpAccuracy, to_beat: float
) -> Program[BoundState]:
    """Returns the last master's state. The columns that it finds are added to `main`."""
    problem = member.problem
    integers = problem.integers
    own = np.random.default_rng([number, problem.index])
    state = replace(main.state, masters=0)
    box = Box(problem.feasible_set.lower, problem.feasible_set.upper)
    while state.masters < MOST_DIVE_MASTERS and state.bound < to_beat:
        # The entry that is nearest to the whole number above it is rounded up. Later dives differ by noise.
        values = state.point[integers]
        scores = values % 1 + (DIVE_NOISE * own.random(len(values)) if number else 0)
        scores[np.abs(values - values.round()) <= WHOLE_TOLERANCE] = _NOT_FRACTIONAL
        own_best = scores.max(initial=_NOT_FRACTIONAL)
        (negated_best,) = yield AllReduceMin([-own_best])
        if -negated_best == _NOT_FRACTIONAL:
            break
        if -negated_best == own_best:
            box = _narrowed(box, state, integers, entry=integers[scores.argmax()], fixes_all=number % 2 == 0)
            _keep_columns_in(box, state, integers)

        region = replace(problem.feasible_set, lower=box.lower, upper=box.upper)
        narrowed = DecompositionMember(
            replace(problem, feasible_set=region), member.sizes, state.point, member.tol
        )
        yield from _generate(ColumnGeneration(narrowed, state), accuracy, to_beat)
        for point in state.points:
            main.add(point)
    return state


def _narrowed(box: Box, state: BoundState, integers: Indices, entry: int, fixes_all: bool) -> Box:
    """Takes the column nearest to the master's point among those that round the entry up, or else among all.

    Dives take turns at fixing all the agent's integers at that column's, and at bounding just this one.
    """
    distances = np.abs(state.points - state.point)[:, integers].sum(axis=1)
    rounds_up = state.points[:, entry] > state.point[entry]
    column = state.points[np.where(rounds_up | ~rounds_up.any(), distances, np.inf).argmin()]
    if fixes_all or not rounds_up.any():
        return box.with_entries_at(integers, column)
    lower = box.lower.copy()
    lower[entry] = math.ceil(state.point[entry])
    return Box(lower, box.upper)


def _keep_columns_in(box: Box, state: BoundState, integers: Indices) -> None:
    is_inside = (box.lower <= state.points) & (state.points <= box.upper)
    state.points = state.points[is_inside[:, integers].all(axis=1)]
    leaves = (state.rays < 0) & np.isfinite(box.lower) | (state.rays > 0) & np.isfinite(box.upper)
    state.rays = state.rays[~leaves[:, integers].any(axis=1)]


def _generate(generation: ColumnGeneration, accuracy: MilpAccuracy, to_beat: float) -> Program[None]:
    """A few steps, since the next choice needs only a rough master."""
    state = generation.state
    state.centre_bound = -math.inf
    yield from generation.price_at_centre(accuracy)
    for _ in range(MASTERS_A_LEVEL):
        yield from generation.step(accuracy)
        is_near = not state.is_elastic and state.ceiling - state.bound <= DIVE_GAP * abs(state.ceiling)
        if state.has_converged or is_near or state.bound >= to_beat:
            return
