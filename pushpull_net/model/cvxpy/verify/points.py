"""Points to compare at: inside the Variables' bounds, and as far as it is easy inside the functions' domains."""

import numpy as np

from pushpull_net.model.cvxpy.extraction import Extraction
from pushpull_net.model.cvxpy.forms import ONE, stack
from pushpull_net.model.cvxpy.symbols import ParameterSource, VariableSource
from topology_server.common.blocks import Array

_SIZES = 0.2, 1.8  # of an entry. They lie on both sides of 1, where huber and the powers change their ways
_INSIDE = 0.1, 0.9  # of the room between two bounds
_MOST_RELAXATIONS = 50  # a domain that is still missed then is checked at the answer
_OVERSHOOT = 1.5  # a step between a projection and a reflection lands strictly inside, however narrow the set


def drawn_point(extraction: Extraction, scale: float) -> Array:
    """It is the same in every run, so that a refusal is too."""
    symbols = extraction.symbols
    random = np.random.default_rng(0)
    point, lower, upper = np.zeros((3, symbols.count))
    may_be_negative = np.zeros(symbols.count, bool)
    point[ONE] = 1
    for source in symbols.sources:
        if isinstance(source, ParameterSource):
            point[source.symbols] = extraction.parameters.values[source.leaf.id]
        elif isinstance(source, VariableSource):
            lower[source.symbols] = source.lower
            upper[source.symbols] = source.upper
            # Most helper variables of a reduction stand for something that is positive.
            may_be_negative[source.symbols] = source.leaf is not None
    drawn = scale * random.uniform(*_SIZES, symbols.count)
    drawn[np.flatnonzero(may_be_negative)[1::2]] *= -1  # by turns, so that a short vector has both signs
    depth = np.minimum(upper - lower, scale) * random.uniform(*_INSIDE, symbols.count)
    point += np.where(drawn < lower, lower + depth, np.where(drawn > upper, upper - depth, drawn))
    _move_into_domains(extraction, point, lower, upper)
    return point


def _move_into_domains(extraction: Extraction, point: Array, lower: Array, upper: Array) -> None:
    """The relaxation method of Agmon and Motzkin, on the affine part of each argument that must be positive."""
    arguments = [source.arguments[k] for source, _ in extraction.restricted for k in source.domain]
    if not arguments:
        return
    form = stack(arguments)
    weight = form.weight * point[form.factor]
    slope = np.where((lower < upper)[form.column], weight, 0.0)
    steepness = np.bincount(form.row, slope**2, form.size)
    for _ in range(_MOST_RELAXATIONS):
        values = np.bincount(form.row, weight * point[form.column], form.size)
        is_short = (values < 0) & (steepness > 0)
        if not is_short.any():
            return
        step = np.divide(-_OVERSHOOT * values, steepness, out=np.zeros(form.size), where=is_short)
        pulls = np.bincount(form.column, is_short[form.row] & (slope != 0), len(point))
        move = np.bincount(form.column, slope * step[form.row], len(point)) / np.maximum(pulls, 1)
        # It goes at most half of the way to a bound, where many functions hide their weights.
        point += np.where(pulls > 0, np.clip(move, (lower - point) / 2, (upper - point) / 2), 0.0)
