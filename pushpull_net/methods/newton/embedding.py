"""Mehrotra's predictor-corrector method on the homogeneous embedding of Andersen and Ye.

A direction is (Δv, Δy, Δs) and dτ. With η = 1 - σ it solves the equations of `NewtonEquations` with

    θ_v = θ_y = η + dτ,     change = σμ - s z (1 + 2 dτ) - ds dz,

and κ is one more slack, whose multiplier is τ. One more equation closes the system, and is a sum over the agents:

    r_v . Δv - r_y . Δy - (s . z + κ) dτ = ds . dz + dτ dκ (of the predictor).

Its first two terms are the *gap row*. A step of length α moves the point by α Δ / (1 + α dτ).
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pushpull_net.methods.base.program import Program
from pushpull_net.methods.newton import constants
from pushpull_net.methods.newton.directions import (
    CANDIDATES,
    FULL_STEPS,
    WEIGHT_PER_DTAU,
    Candidate,
    CentringRule,
    candidate_sigmas,
    candidate_weights,
    corrector_weights,
    embedding_weights,
    predictor_weights,
)
from pushpull_net.methods.newton.kkt.collectives import Summed, broadcast, is_sound, least
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES, NewtonEquations, Side
from pushpull_net.methods.newton.kkt.iterate import Directions, PrimalDual
from pushpull_net.methods.newton.kkt.schur import SchurSystem
from pushpull_net.methods.newton.line_search import choice, next_damping, parts_kept, step_lengths
from pushpull_net.methods.newton.messages import (
    CorrectorAnswer,
    CorrectorMaxima,
    CorrectorSums,
    PredictorAnswer,
    PredictorSums,
    PredictorTable,
    StepLengths,
)
from pushpull_net.methods.newton.reduces import LENGTH_GRID, StepReduces, step_reduces
from pushpull_net.methods.newton.termination.measures import (
    CertificateMaxima,
    CertificateSums,
    Measures,
    owned_measures,
)
from pushpull_net.methods.newton.termination.monitor import Monitor, Termination
from pushpull_net.methods.newton.termination.optimality import multiplier_error, primal_error
from pushpull_net.methods.newton.termination.values import PointValues
from topology_server.common.blocks import Array

Goal = TypeVar("Goal", bound=Monitor)


class AtRoot(NamedTuple):
    """What only the root knows of a point."""

    measures: Measures
    schur: SchurSystem


class Predictor(NamedTuple):
    termination: Termination
    direction: Directions
    mu: float
    dtau: float
    at_root: AtRoot | None


class Candidates(NamedTuple):
    """The directions that a step is chosen from. Each array is by `Candidate`."""

    directions: Directions
    sigma: Array
    dtau: Array
    dkappa: Array  # The change in κ is that after the division by τ.
    to_boundary: float
    is_centring: bool  # The flag says that a centring step is wanted.


class InteriorPoint(Generic[Goal]):
    """All agents run this in step. A step is two trips to the root and back, and one least step length.

    Unless `is_homogeneous`, dτ is held at 0, which leaves the ordinary infeasible primal-dual method.
    """

    def __init__(self, point: PrimalDual, monitor: Goal, is_homogeneous: bool = True) -> None:
        self.point = point
        self.monitor = monitor
        self.best = point
        self.best_multipliers = point.y
        self._is_homogeneous = is_homogeneous
        self._centring = CentringRule(monitor.tol)

    def run(self, report: Callable[[Measures | None], Program[None]] | None = None) -> Program[Termination]:
        """Steps until the monitor says to stop. It may be run again, to go on from there."""
        while True:
            equations = NewtonEquations(self.point)  # the residuals, and the KKT system
            reduces = step_reduces(self.point, self.monitor.tol)
            # The test for termination travels with the predictor.
            predictor = yield from self._predict(equations, reduces)
            if report is not None:
                yield from report(predictor.at_root.measures if predictor.at_root else None)
            if predictor.termination != Termination.RUNNING:
                return predictor.termination
            candidates = yield from self._correct(equations, predictor, reduces)
            self.point = yield from self._step(equations, predictor.mu, candidates)

    # The first trip

    def _predict(self, equations: NewtonEquations, reduces: StepReduces) -> Program[Predictor]:
        """The affine-scaling direction, which has σ = 0."""
        point = self.point
        form = point.form
        values = PointValues(equations)
        if form.is_root:
            # The root adds its own part after the reduce, which makes its values whole.
            certificate, maxima = CertificateSums(), CertificateMaxima()
        else:
            certificate, maxima = owned_measures(values, self.monitor.tol)
        condensed = equations.system.condense(equations.sides[:, :PREDICTOR_SIDES])
        sums = PredictorSums(
            equations.cost, point.complementarity, certificate, _local_gap_row(condensed.gram)
        )
        table = PredictorTable(condensed.table, values.pack())
        summed = yield from reduces.predictor(sums, table, maxima, equations.system.schur_complement())

        if summed is None:
            at_root = None
            heard, coupling = yield from broadcast(form, PredictorAnswer().pack(), np.zeros((0, 1)))
        else:
            at_root = AtRoot(self._whole_measures(values, summed, reduces), SchurSystem(form, summed))
            answer, coupling = self._answer_predictor(at_root, summed)
            heard, coupling = yield from broadcast(form, answer.pack(), coupling, summed.keys)

        answer = PredictorAnswer.unpack(heard)
        direction = equations.directions(condensed, predictor_weights(answer.dtau), coupling)
        if answer.is_best:
            self.best = point
            self.best_multipliers = _improved_multipliers(point, direction, answer)
        return Predictor(answer.termination, direction, answer.mu, answer.dtau, at_root)

    def _whole_measures(self, values: PointValues, summed: Summed, reduces: StepReduces) -> Measures:
        """At the root: its own part of the measures, with those of all the others."""
        values.complete(PredictorTable.unpack(summed.table).values[: len(self.point.form.positions)])
        own_sums, own_maxima = owned_measures(values, self.monitor.tol)
        sums = PredictorSums.unpack(summed.total)
        measures = Measures(
            cost=sums.cost,
            complementarity=sums.complementarity,
            sums=own_sums.plus(sums.certificate),
            maxima=own_maxima.largest(CertificateMaxima(*summed.maxima.tolist())),
            cost_scale=self.point.scales.cost / min(self.point.tau, 1.0),
        )
        return reduces.with_allowances(measures, values)

    def _answer_predictor(self, at_root: AtRoot, summed: Summed) -> tuple[PredictorAnswer, Array]:
        """At the root: the decision on this point, and the predictor's coupling unknowns."""
        point = self.point
        mu = point.mean_complementarity(at_root.measures.complementarity)
        by_side, gram = at_root.schur.solve(PredictorTable.unpack(summed.table).sides)
        gap_row = _whole_gap_row(PredictorSums.unpack(summed.total).gap_row, gram)
        dtau = float(self._dtau(gap_row, mu, weights=np.ones(PREDICTOR_SIDES), second_order=0))
        coupling = by_side @ predictor_weights(dtau)[:PREDICTOR_SIDES]

        multiplier_change = coupling[point.form.shared : len(point.form.positions), 0] / (1 + dtau)
        error = multiplier_error(point, multiplier_change, at_root.measures, self.monitor.tol)
        decision = self.monitor.decide(point, at_root.measures, error)
        answer = PredictorAnswer(
            decision.termination, decision.is_best, has_settled=error <= 1, mu=mu, dtau=dtau
        )
        return answer, coupling

    # The second trip

    def _correct(
        self, equations: NewtonEquations, predictor: Predictor, reduces: StepReduces
    ) -> Program[Candidates]:
        """The five candidates, each with its own σ and its own weight of the corrector."""
        form = self.point.form
        equations.set_centring(predictor.mu)
        second_order = equations.set_corrector(predictor.direction, predictor.dtau)
        condensed = equations.system.condense(equations.sides)
        sums = CorrectorSums(second_order, _local_gap_row(condensed.gram))
        maxima = CorrectorMaxima(predictor_rate=equations.rates(predictor.direction).item())
        summed = yield from reduces.corrector(sums, condensed.table, maxima, predictor.dtau)

        if summed is None:
            heard, coupling = yield from broadcast(form, CorrectorAnswer().pack(), np.zeros((0, CANDIDATES)))
        else:
            answer, coupling = self._answer_corrector(predictor, summed)
            heard, coupling = yield from broadcast(form, answer.pack(), coupling, summed.keys)

        answer = CorrectorAnswer.unpack(heard)
        # The change in κ follows from the equation of a pair, with τ = 1.
        dkappa = (
            answer.sigma * predictor.mu
            - self.point.kappa * (1 + 2 * answer.dtau)
            - answer.corrector_weight * self._dtau_dkappa(predictor)
        )
        return Candidates(
            directions=equations.directions(condensed, _weights(answer), coupling),
            sigma=answer.sigma,
            dtau=answer.dtau,
            dkappa=dkappa,
            to_boundary=answer.to_boundary,
            is_centring=answer.centring_sigma != 0,
        )

    def _answer_corrector(self, predictor: Predictor, summed: Summed) -> tuple[CorrectorAnswer, Array]:
        """At the root: each candidate's parameters, and its coupling unknowns."""
        assert predictor.at_root is not None
        point = self.point
        measures, schur = predictor.at_root
        sums = CorrectorSums.unpack(summed.total)
        by_side, gram = schur.solve(summed.table)

        alpha = _predictor_length(CorrectorMaxima(*summed.maxima).predictor_rate, predictor.dtau)
        centring_sigma = self._centring.sigma(measures, (point.degree + 1) * predictor.mu)
        sigma = candidate_sigmas(alpha, centring_sigma)
        corrector_weight = corrector_weights(alpha, is_first_step=point.steps == 0)
        dtau = self._dtau(
            _whole_gap_row(sums.gap_row, gram),
            predictor.mu,
            weights=embedding_weights(sigma, corrector_weight, dtau=0),
            second_order=corrector_weight * (sums.second_order + self._dtau_dkappa(predictor)),
        )
        dtau[FULL_STEPS] = 0
        to_boundary = 1 - (1 - alpha) / constants.BOUNDARY_APPROACH
        answer = CorrectorAnswer(
            to_boundary=min(max(to_boundary, constants.LEAST_TO_BOUNDARY), constants.MOST_TO_BOUNDARY),
            centring_sigma=centring_sigma or 0.0,
            keeps_violation=centring_sigma is not None and primal_error(measures) <= self.monitor.tol,
            sigma=sigma,
            corrector_weight=corrector_weight,
            dtau=dtau,
        )
        return answer, by_side @ _weights(answer)

    def _dtau_dkappa(self, predictor: Predictor) -> float:
        """The predictor's dτ dκ, where dκ = -κ (1 + dτ)."""
        return -self.point.kappa * (1 + predictor.dtau) * predictor.dtau

    def _dtau(self, gap_row: Array, mu: float, weights: Array, second_order: Array | float) -> Array:
        """Solves the embedding's last equation, given the gap row by side and the sides' weights at dτ = 0:

        gap_row . (weights + WEIGHT_PER_DTAU dτ) - (degree + 1) μ dτ = second_order.
        """
        pivot = gap_row[:PREDICTOR_SIDES] @ WEIGHT_PER_DTAU - (self.point.degree + 1) * mu
        dtau = (second_order - gap_row @ weights) / pivot
        return dtau if self._is_homogeneous else 0 * dtau  # a NaN stays one, so a breakdown still shows

    # The step

    def _step(self, equations: NewtonEquations, mu: float, candidates: Candidates) -> Program[PrimalDual]:
        """The next point, along the candidate that all agents choose from the same least lengths."""
        point = self.point
        longest = _longest_steps(equations, candidates)
        even_part = (point.degree + 1) * mu / point.form.agents  # of the complementarity
        accepted = step_lengths(equations, candidates.directions, longest, candidates.dtau, even_part)
        agreed = yield from least(StepLengths(accepted.tolist(), longest.tolist()).pack(), LENGTH_GRID)

        lengths = StepLengths.unpack(agreed)
        parts = parts_kept(lengths, candidates.dtau.tolist())
        chosen = choice(lengths.accepted, parts, candidates.is_centring)
        self._centring.note_step(has_centred=candidates.is_centring and chosen == Candidate.CENTRING)
        damping = next_damping(point.damping, parts[chosen])

        alpha = lengths.accepted[chosen]
        tau = 1 + alpha * float(candidates.dtau[chosen])
        if alpha == 0 or not is_sound(point.tau * tau):
            return point.damped(damping)  # after a breakdown, try again with more regularisation
        eta = 1 - float(candidates.sigma[chosen])
        return point.moved(
            candidates.directions,
            chosen,
            alpha / tau,
            mu=mu * ((1 - alpha * eta) / tau**2),
            kappa=point.kappa + alpha / tau * float(candidates.dkappa[chosen]),
            tau=point.tau * tau,
            damping=damping,
        )


def _local_gap_row(gram: Array) -> Array:
    """r_v . Δv - r_y . Δy for the solution of each side, over this agent's local unknowns.

    The first two sides are -r_v and -r_y, so their rows of the Gram matrix are -r_v . Δv and -r_y . Δy.
    """
    return gram[Side.PRIMAL_RESIDUAL] - gram[Side.DUAL_RESIDUAL]


def _whole_gap_row(local: Array, coupling_gram: Array) -> Array:
    """The sum of every agent's `_local_gap_row`, and the same over the coupling unknowns."""
    return local + coupling_gram[Side.PRIMAL_RESIDUAL] - coupling_gram[Side.DUAL_RESIDUAL]


def _predictor_length(rate_of_pairs: float, dtau: float) -> float:
    """The α <= 1 at which the predictor meets the boundary."""
    rate_of_kappa = 1 + 2 * dtau
    return 1 / max(max(rate_of_pairs, rate_of_kappa) - dtau, 1.0)


def _longest_steps(equations: NewtonEquations, candidates: Candidates) -> Array:
    """For each candidate, the α <= 1 that goes `to_boundary` of the way to the boundary, or 0 after a breakdown.

    The point moves by α Δ / (1 + α dτ), so it meets the boundary at α = 1 / (rate - dτ).
    """
    rate_of_pairs = equations.rates(candidates.directions)
    rate_of_kappa = -candidates.dkappa / equations.point.kappa
    rate = np.maximum(rate_of_pairs, rate_of_kappa) - candidates.dtau
    longest = candidates.to_boundary / np.maximum(rate, candidates.to_boundary)
    return np.where(np.isfinite(rate), longest, 0.0)


def _weights(answer: CorrectorAnswer) -> Array:
    return candidate_weights(answer.sigma, answer.corrector_weight, answer.dtau, answer.keeps_violation)


def _improved_multipliers(point: PrimalDual, predictor: Directions, answer: PredictorAnswer) -> Array:
    """The multipliers to report. Where the predictor is short, its end has ones that are better by an order."""
    form = point.form
    y = point.y
    if answer.has_settled:
        y = y + predictor.unknowns[form.variables :, 0] / (1 + answer.dtau)
        if not is_sound(y):
            y[form.coupled :] = point.y[form.coupled :]  # the root has checked only the coupled ones
    return np.where(form.is_inequality, np.maximum(y, 0), y)
