"""Where a run starts: cold, or warm from the last answer."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.constants import INSET, LEAST_COLD_WEIGHT, MISFIT_WEIGHT, MOST_COLD_WEIGHT
from pushpull_net.methods.newton.kkt.collectives import least, least_disclosed
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import function_scales
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.state import State, point_of, state_of
from topology_server.common.blocks import Array

_COLD = "cold_"  # The prefix marks the cold start's arrays in a state.
_OLD_VALUES = "gradient_and_rows"  # The name is that of their values at the last answer, under its own data.
_NO_TAG = -1
# These are all the values of `_cold_weight`, the largest first.
_COLD_WEIGHTS = np.unique(np.clip(np.exp2(-np.arange(64)), LEAST_COLD_WEIGHT, MOST_COLD_WEIGHT))[::-1]


def cold_start(form: StandardForm, v: Array, scale: Array) -> Program[PrimalDual]:
    """The point at v, which is inside the bounds and the domains, in which every s z is the same μ."""
    scales, g, degree = yield from function_scales(form, v, scale)
    mu = scales.cost / max(degree, 1)
    pairs = form.pairs
    bound_slack = pairs.sign[pairs.of_bounds] * (v[pairs.at[pairs.of_bounds]] - pairs.bound)
    # A slack that starts true stays true, so no step leaves a domain.
    row_slack = np.where(form.must_hold, -g, np.maximum(np.abs(g), INSET * scales.rows))
    s = np.concatenate([bound_slack, row_slack[pairs.rows]])
    y = np.where(form.is_inequality, mu / row_slack, 0.0)
    cone_s = -g[form.cone_rows, None]
    if cones := form.cones:
        inset = INSET * scales.rows[form.cone_rows, None][cones.heads]
        heads = np.maximum(abs(cone_s[cones.heads]), cones.tail_norm(cone_s) + inset)
        cone_s = cones.with_heads(heads, cone_s)
        y[form.cone_rows] = mu * cones.inverse(cone_s)[:, 0]
    no_move = np.zeros(len(v) + len(y))
    return PrimalDual(
        form=form,
        scales=scales,
        origin=v,
        v=v,
        y=y,
        s=s,
        z=mu / s,
        cone_s=cone_s[:, 0],
        last_move=no_move,
        drift=no_move,
        degree=degree,
        mu=mu,
        kappa=mu,
    )


def elastic_start(form: StandardForm, v: Array, scale: Array, row_scale: Array) -> Program[PrimalDual]:
    """A cold start for an elastic form, in which each elastic variable starts at the scale of its row."""
    assert form.elastic is not None
    elastic = row_scale @ abs(form.elastic)
    return (yield from cold_start(form, np.append(v, elastic), np.append(scale, elastic)))


class WarmStart(NamedTuple):
    """What an optimal solve leaves for the next. It is plain arrays, so it can be stored, and suits new data."""

    state: State

    @classmethod
    def after(cls, last: PrimalDual, cold: PrimalDual, cold_steps: float) -> "WarmStart":
        """From the answer, the cold start, and the steps that the cold run took."""
        extras = {
            "positions": last.form.positions.astype(float),
            "steps_from_cold": np.array(cold_steps),
            _OLD_VALUES: _gradient_and_rows(last),
        }
        return cls(state_of(last) | state_of(cold, _COLD) | extras)


class WarmPoint(NamedTuple):
    """A `WarmStart` that fits a form."""

    point: PrimalDual
    cold: PrimalDual
    cold_steps: float


def agreed_warm_point(form: StandardForm, offer: WarmStart | None) -> Program[WarmPoint | None]:
    """The warm point, if every agent has one and all come from the same solve, which its last μ tells."""
    ends = None if offer is None else _cold_and_last(form, offer.state)
    if offer is None or ends is None:
        yield from least_disclosed([_NO_TAG, -_NO_TAG])
        return None
    cold, last = ends
    tag = zlib.crc32(offer.state["mu"].tobytes() + str(form.agents).encode())
    lowest, negated_highest = yield from least_disclosed([tag, -tag])
    if lowest != -negated_highest:
        return None
    (negated_weight,) = yield from least([-_cold_weight(cold, last, offer.state)], -_COLD_WEIGHTS)
    return WarmPoint(_between(cold, last, -negated_weight), cold, offer.state["steps_from_cold"].item())


def _cold_and_last(form: StandardForm, state: State) -> tuple[PrimalDual, PrimalDual] | None:
    """The two ends of a warm start, if they fit the form, and new data has moved no domain's edge past them."""
    cold = point_of(form, state, _COLD)
    last = point_of(form, state)
    if cold is None or last is None:
        return None
    if not np.array_equal(state["positions"], form.positions) or last.form.relaxation is not None:
        return None
    # The domains are convex, so they then hold for every weight between these two.
    for weight in (LEAST_COLD_WEIGHT, MOST_COLD_WEIGHT):
        cost, g = form.value(last.v + weight * (cold.v - last.v))
        if not (np.isfinite(cost + g.sum()) and (g < 0)[form.must_hold].all()):
            return None
    return cold, last


def _gradient_and_rows(point: PrimalDual) -> Array:
    """This agent's part of ∇f + J'y, and then of g. They are all that the data add to the residuals."""
    derivatives = point.form.derivatives(point.v, point.y)
    _, g = point.form.value(point.v)
    return np.append(derivatives.gradient + derivatives.jacobian_T @ point.y, g)


def _cold_weight(cold: PrimalDual, last: PrimalDual, state: State) -> float:
    """The cold start's weight w, as this agent would have it. Steps are short if the residuals are large against w μ.

    The *misfit* is the largest change that new data make in a residual at the last answer, in the cold start's units:

        misfit = max(|change in ∇f + J'y| scale / μ, |change in g| / the row's scale),     w = MISFIT_WEIGHT misfit.

    The server sees w, so it is rounded up to a power of 2.
    """
    if _OLD_VALUES not in state:
        return LEAST_COLD_WEIGHT  # An earlier release stored this state.
    form = cold.form
    change = np.abs(_gradient_and_rows(last) - state[_OLD_VALUES])
    units = np.append(cold.mu / cold.scales.variables, cold.scales.rows)
    misfit = (change / units)[form.is_unknown].max(initial=0.0)
    rounded = np.exp2(np.ceil(np.log2(MISFIT_WEIGHT * misfit)))
    return max(float(np.fmin(rounded, MOST_COLD_WEIGHT)), LEAST_COLD_WEIGHT)


def _between(cold: PrimalDual, last: PrimalDual, cold_weight: float) -> PrimalDual:
    """Skajaa, Andersen and Ye's start: the last answer, some of the way back to the cold start."""
    form = cold.form

    def mixed(at_last: Array, at_cold: Array) -> Array:
        return at_last + cold_weight * (at_cold - at_last)

    v = mixed(last.v, cold.v)
    _, g = form.value(v)
    s = mixed(last.s, cold.s)
    pairs = form.pairs
    # A domain's slack must start true.
    s[pairs.of_rows] = np.where(form.must_hold[pairs.rows], -g[pairs.rows], s[pairs.of_rows])
    return replace(
        cold,
        v=v,
        y=mixed(last.y, cold.y),
        s=s,
        z=mixed(last.z, cold.z),
        cone_s=mixed(last.cone_s, cold.cone_s),
        mu=cold_weight * cold.mu,
        kappa=cold_weight * cold.mu,
    )
