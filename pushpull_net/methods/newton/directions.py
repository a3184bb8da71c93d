"""The predictor and the five candidates for a step, as weights on the right sides of `NewtonEquations`.

With η = 1 - σ, a direction of the embedding has

    θ_v = θ_y = η + dτ,     change = σ (μ - s z) - (η + 2 dτ) s z - (the corrector's weight) ds dz.
"""

import math
from enum import IntEnum

import numpy as np

from pushpull_net.methods.newton import constants
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES, SIDES, Side
from pushpull_net.methods.newton.termination.measures import Measures
from pushpull_net.methods.newton.termination.optimality import primal_error, relative_gap
from topology_server.common.blocks import Array


class Candidate(IntEnum):
    """The directions that a step is chosen from, in the order of their columns."""

    # The *full steps* are Newton's on the problem itself, with θ = 1 and dτ = 0.
    NEWTON = 0  # This one has the corrector.
    CENTRING = 1  # This one has no corrector, and holds μ when `CentringRule` asks for that.
    # The rest are the embedding's, with less and less of the corrector.
    MEHROTRA = 2
    DAMPED_CORRECTOR = 3
    NO_CORRECTOR = 4


CANDIDATES = len(Candidate)
FULL_STEPS = slice(Candidate.MEHROTRA)

# The weights of the predictor's three sides grow by this for each unit of dτ. The other two do not depend on it.
WEIGHT_PER_DTAU = np.array([1.0, 1.0, 2.0])


def predictor_weights(dtau: float) -> Array:
    """A column of weights for σ = 0 and no corrector."""
    weights = np.zeros((SIDES, 1))
    weights[:PREDICTOR_SIDES, 0] = 1 + WEIGHT_PER_DTAU * dtau
    return weights


def embedding_weights(sigma: Array, corrector_weight: Array, dtau: Array | float) -> Array:
    """A column of weights for each candidate, as if all were the embedding's."""
    theta = 1 - sigma + dtau
    weights = np.empty((SIDES, CANDIDATES))
    weights[Side.DUAL_RESIDUAL] = theta
    weights[Side.PRIMAL_RESIDUAL] = theta
    weights[Side.COMPLEMENTARITY] = 1 - sigma + 2 * dtau
    weights[Side.CENTRING] = sigma
    weights[Side.CORRECTOR] = corrector_weight
    return weights


def candidate_weights(sigma: Array, corrector_weight: Array, dtau: Array, keeps_violation: bool) -> Array:
    """A column of weights for each candidate.

    A centring step keeps a violation that is slight enough, since without it there may be no interior.
    """
    weights = embedding_weights(sigma, corrector_weight, dtau)
    weights[Side.DUAL_RESIDUAL, FULL_STEPS] = 1
    weights[Side.PRIMAL_RESIDUAL, FULL_STEPS] = 1
    if keeps_violation:
        weights[Side.PRIMAL_RESIDUAL, Candidate.CENTRING] = 0
    return weights


def candidate_sigmas(predictor_length: float, centring_sigma: float | None) -> Array:
    """How far the predictor gets says how much to centre: σ = (1 - α)³."""
    sigma = max((1 - predictor_length) ** 3, constants.LEAST_SIGMA)
    sigmas = np.full(CANDIDATES, sigma)
    sigmas[FULL_STEPS] = max(sigma, constants.FULL_STEP_SIGMA)
    if centring_sigma is not None:
        sigmas[Candidate.CENTRING] = centring_sigma
    return sigmas


def corrector_weights(predictor_length: float, is_first_step: bool) -> Array:
    """How much of Mehrotra's term each candidate has. The term is the error of a predictor that goes all the way."""
    weights = np.zeros(CANDIDATES)
    weights[Candidate.NEWTON] = 1
    weights[Candidate.MEHROTRA] = predictor_length if is_first_step else 1
    weights[Candidate.DAMPED_CORRECTOR] = predictor_length**2
    return weights


class CentringRule:
    """Holds μ where it is low enough, while residuals remain and centring removes them. Only the root consults it.

    What a step leaves of a linear residual comes from the regularisation, and falls only with μ. That is so of all the
    residuals of an LP or a QP, and of a violation that centring has failed to reduce. There μ is lowered instead, for
    as long as that gains.
    """

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._error = math.inf
        self._violation = math.inf
        self._has_centred = False
        self._violation_needs_lower_mu = False

    def note_step(self, has_centred: bool) -> None:
        self._has_centred = has_centred

    def sigma(self, measures: Measures, complementarity: float) -> float | None:
        """The σ that holds the complementarity at GAP_TARGET of the allowed gap, if a centring step is wanted."""
        violation = primal_error(measures)
        error = max(relative_gap(measures), violation)
        has_gained = error < constants.CENTRING_GAIN * self._error
        has_less_violation = violation < constants.CENTRING_GAIN * self._violation
        self._error = error
        self._violation = violation
        sigma = constants.GAP_TARGET * self._tol * measures.cost_size / complementarity
        if sigma < constants.FULL_STEP_SIGMA or error <= self._tol:
            return None  # Either μ is not yet low enough, or no residual is left.

        is_violated = violation > self._tol
        if self._has_centred:
            self._violation_needs_lower_mu = is_violated and not has_less_violation
            is_wanted = has_gained and not self._violation_needs_lower_mu
        elif not measures.maxima.is_curved:
            is_wanted = not has_gained
        else:
            is_wanted = not (self._violation_needs_lower_mu and is_violated and has_less_violation)
        return min(sigma, 1.0) if is_wanted else None
