"""Each agent's backtracking line search, and the choice among the directions once all have made theirs.

A step of length α moves the point by t Δ, where t = α / (1 + α dτ).
"""

import numpy as np

from pushpull_net.methods.newton import constants
from pushpull_net.methods.newton.directions import Candidate
from pushpull_net.methods.newton.kkt.collectives import sound_columns
from pushpull_net.methods.newton.kkt.equations import NewtonEquations
from pushpull_net.methods.newton.kkt.iterate import Directions
from pushpull_net.methods.newton.messages import StepLengths
from pushpull_net.methods.newton.termination.tolerances import ROUNDING
from topology_server.common.blocks import Array


def step_lengths(
    equations: NewtonEquations, directions: Directions, longest: Array, dtau: Array, complementarity: float
) -> Array:
    """A length α for each direction, up to the `longest`. It is 0 for a direction that is not finite."""
    form = equations.point.form
    lengths = np.where(sound_columns(directions.unknowns), longest, 0.0)
    if form.is_quadratic and not form.must_hold.any():
        return lengths  # the quadratic model is exact
    regularisation = equations.regularisation[: form.variables].copy()
    regularisation[: form.shared] /= form.agents  # each agent counts an even part of a shared variable's
    for k in lengths.nonzero()[0]:
        step = directions.unknowns[:, k]
        lengths[k] = _backtrack(equations, step, longest[k], dtau[k], regularisation, complementarity)
    return lengths


def _backtrack(
    equations: NewtonEquations,
    step: Array,
    longest: float,
    dtau: float,
    regularisation: Array,
    complementarity: float,
) -> float:
    """The first α that stays inside the domains, and meets Armijo's rule in a form that adds up over agents:

        L(v + t Δv) - L(v) - t ∇L . Δv <= (1 - ARMIJO) t Δv'HΔv / (1 + dτ) + (α / longest) complementarity / 2.

    Here H includes the regularisation, and each term is this agent's part. L has the larger of each inequality's
    multipliers before and after the step. The other rows are affine, and add nothing to the left side.
    """
    point = equations.point
    form = point.form
    gradient, jacobian, abs_jacobian, hessian, *_ = equations.derivatives
    dv, dy = step[: form.variables], step[form.variables :]
    cost_slope = gradient @ dv
    row_slopes = jacobian @ dv
    foretold = dv @ (hessian.times(dv) + regularisation * dv) / (1 + dtau)

    alpha = longest
    t = alpha / (1 + alpha * dtau)
    for _ in range(constants.MOST_BACKTRACKS):
        v = point.point_at(step, t)
        cost, g = form.value(v)
        y = np.maximum(point.y, point.y + t * dy) * form.is_inequality
        remainder = cost - equations.cost - t * cost_slope + y @ (g - equations.g - t * row_slopes)
        extent = abs(v) + abs(point.v)
        terms = abs(cost) + abs(gradient) @ extent + y @ (abs(g) + abs_jacobian @ extent)
        rounding = constants.ARMIJO_SUMS * ROUNDING * terms
        allowed = (1 - constants.ARMIJO) * t * foretold + alpha / longest * complementarity / 2
        # A domain's row has ROUNDING times its terms added (see `Cautious`), and the step may use up half of that.
        is_inside = (g < ROUNDING / 2 * (abs_jacobian @ abs(v)))[form.must_hold].all()
        if np.isfinite(remainder) and remainder - rounding <= allowed and is_inside:
            return alpha
        t *= constants.BACKTRACK
        alpha = t / (1 - t * dtau)
    return 0.0


def parts_kept(lengths: StepLengths, dtaus: list[float]) -> list[float]:
    """What the line search left of each step: the accepted t over the longest, where 1 / t = 1 / α + dτ."""
    return [
        (1 / longest + dtau) / (1 / accepted + dtau) if accepted else 0.0
        for accepted, longest, dtau in zip(lengths.accepted, lengths.longest, dtaus, strict=True)
    ]


def choice(lengths: list[float], parts: list[float], is_centring: bool) -> Candidate:
    """The direction to take. `parts` are those of `parts_kept`."""
    if is_centring and lengths[Candidate.CENTRING] >= constants.LONG_STEP:
        return Candidate.CENTRING
    full = Candidate.CENTRING if lengths[Candidate.CENTRING] > lengths[Candidate.NEWTON] else Candidate.NEWTON
    if lengths[full] == 1:
        return full  # then both the problem and its dual have an interior

    best = Candidate.MEHROTRA
    for other in (Candidate.DAMPED_CORRECTOR, Candidate.NO_CORRECTOR):
        if lengths[best] <= constants.LONG_STEP and lengths[other] > constants.LONGER * lengths[best]:
            best = other
    if parts[best] < constants.SHORT_STEP and lengths[full] != 0:
        return full  # after a poor model, dτ would only raise μ, and with it what the next line search allows
    return best


def next_damping(damping: float, part_kept: float) -> float:
    """Levenberg-Marquardt's rule: enough that the next step is as short as the line search made this one."""
    if part_kept == 0:
        damping /= constants.FAILED_STEP
    elif part_kept < constants.SHORT_STEP:
        damping /= part_kept
    else:
        damping /= constants.DAMPING_DECAY
    return min(max(damping, constants.LEAST_REGULARISATION), constants.MOST_DAMPING)
