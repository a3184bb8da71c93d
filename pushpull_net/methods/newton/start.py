"""Where a run starts: cold, or warm from the last answer."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton.constants import INSET, WARM_WEIGHT
from pushpull_net.methods.newton.kkt.collectives import least
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import function_scales
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.state import State, point_of, state_of
from topology_server.common.blocks import Array

_COLD = "cold_"  # The prefix marks the cold start's arrays in a state.
_NO_TAG = -1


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
        extras = {"positions": last.form.positions.astype(float), "steps_from_cold": np.array(cold_steps)}
        return cls(state_of(last) | state_of(cold, _COLD) | extras)


class WarmPoint(NamedTuple):
    """A `WarmStart` that fits a form."""

    point: PrimalDual
    cold: PrimalDual
    cold_steps: float


def agreed_warm_point(form: StandardForm, offer: WarmStart | None) -> Program[WarmPoint | None]:
    """The warm point, if every agent has one and all come from the same solve, which its last μ tells."""
    warm = None
    tag = _NO_TAG
    if offer is not None:
        warm = _warm_point(form, offer.state)
        if warm is not None:
            tag = zlib.crc32(offer.state["mu"].tobytes() + str(form.agents).encode())
    lowest, negated_highest = yield from least([tag, -tag])
    return warm if lowest == -negated_highest else None


def _warm_point(form: StandardForm, state: State) -> WarmPoint | None:
    cold = point_of(form, state, _COLD)
    last = point_of(form, state)
    if cold is None or last is None:
        return None
    if not np.array_equal(state["positions"], form.positions) or last.form.relaxation is not None:
        return None
    point = _between(cold, last)
    return None if point is None else WarmPoint(point, cold, state["steps_from_cold"].item())


def _between(cold: PrimalDual, last: PrimalDual) -> PrimalDual | None:
    """Skajaa, Andersen and Ye's start: the last answer, a little of the way back to the cold start.

    There is none if new data has moved a domain's edge past it.
    """
    form = cold.form
    way_back = 1 - WARM_WEIGHT

    def mixed(at_last: Array, at_cold: Array) -> Array:
        return at_last + way_back * (at_cold - at_last)

    v = mixed(last.v, cold.v)
    cost, g = form.value(v)
    if not (np.isfinite(cost + g.sum()) and (g < 0)[form.must_hold].all()):
        return None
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
        mu=way_back * cold.mu,
        kappa=way_back * cold.mu,
    )
