"""Sums and maxima over all agents that every agent learns, so that all take the same decisions."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pushpull_net.methods.base.program import AllReduceMin, Answer, Broadcast, Program, Reduce, Reduced
from topology_server.common.blocks import Array

# The largest size of a number in a sum. It stands in for what is not finite, which no phase may carry.
HUGE = 1e150
# A number has overflowed if |number| >= OVERFLOW.
OVERFLOW = HUGE / 2

FLAG_GRID = np.array([0.0, 1.0])
# Under masks a relative error is rounded to a power of 2. The least is below any tolerance that a certificate has.
# Far above 1 the levels thin out, since such an error only shows whether a run makes progress.
_ERROR_EXPONENTS = np.concatenate([np.arange(-80, 8), np.arange(8, 64, 3), [64, 96, 128, 256, 496]])
ERROR_GRID = np.concatenate([[0.0], np.ldexp(1.0, _ERROR_EXPONENTS), [HUGE]])


@dataclass(frozen=True)
class Max:
    """Marks a term of `all_reduce` whose largest value over all agents is wanted, entry by entry, and not its sum."""

    values: ArrayLike


def all_reduce(**terms: ArrayLike | Max) -> Program[SimpleNamespace]:
    """Each term summed over all agents, under its own name and in its own shape, by one reduce and one broadcast.

        totals = yield from all_reduce(cost=f, gradient=g, violation=Max(v))

    Then `totals.cost` is Σ f, and `totals.violation` is the largest v. Each term is `bounded` before it is sent.
    """
    sums = {name: np.asarray(term, float) for name, term in terms.items() if not isinstance(term, Max)}
    maxima = {name: np.asarray(term.values, float) for name, term in terms.items() if isinstance(term, Max)}
    arrays = sums | maxima
    flat = bounded(np.concatenate([array.ravel() for array in arrays.values()]))
    first_maximum = sum(array.size for array in sums.values())

    reduced = yield Reduce(flat[:first_maximum], flat[first_maximum:], protected=True)
    if reduced is not None:  # This agent is the root.
        flat = np.concatenate((reduced.total, reduced.peak))
    flat = yield Broadcast(flat)

    totals = {}
    start = 0
    for name, array in arrays.items():
        part = flat[start : start + array.size]
        totals[name] = part.reshape(array.shape) if array.ndim else part[0]
        start += array.size
    return SimpleNamespace(**totals)


def all_sum(term: ArrayLike) -> Program[Any]:
    """One number or array, summed over all agents."""
    totals = yield from all_reduce(term=term)
    return totals.term


def led_by(totals: Array, own: Array) -> Array:
    """An agent's own array, with the totals in place of its leading entries, which are the shared or coupled ones."""
    return np.concatenate((totals, own[len(totals) :]))


def alone(program: Program[Answer]) -> Answer:
    """Runs a program for a network of one, which needs no message."""
    answer: Any = None
    while True:
        try:
            phase = program.send(answer)
        except StopIteration as stop:
            return stop.value
        if isinstance(phase, Reduce):
            answer = Reduced(phase.total, phase.peak, True, tuple(phase.sparse))
        elif isinstance(phase, Broadcast):
            answer = phase.values if phase.table is None else (phase.values, phase.table)
        elif isinstance(phase, AllReduceMin):
            answer = np.array(phase.values)
        else:
            answer = None


def largest(*scalars: float) -> Program[list[float]]:
    """The largest of each over all agents. The server sees them, so they may only be figures that steer."""
    least = yield AllReduceMin((-bounded(scalars)).tolist())
    return [-float(scalar) for scalar in least]


def any_agent(flag: bool | np.bool_) -> Program[bool]:
    """Whether the flag is set at some agent. The server sees it, or under masks how many have set it."""
    (is_clear_everywhere,) = yield AllReduceMin([float(not flag)], FLAG_GRID)
    return not is_clear_everywhere


def bounded(values: ArrayLike) -> Array:
    """A copy within +-HUGE, in which NaN is HUGE."""
    return np.asarray(np.maximum(np.fmin(np.asarray(values, dtype=float), HUGE), -HUGE))
