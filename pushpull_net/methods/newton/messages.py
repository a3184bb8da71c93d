"""The numbers that one step sends, apart from its tables by position and the Schur complement.

A step is a reduce and a broadcast for the predictor, the same for the candidates, and one all-reduce of step lengths.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.directions import CANDIDATES
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES
from pushpull_net.methods.newton.termination.measures import CertificateSums
from pushpull_net.methods.newton.termination.monitor import Termination
from topology_server.common.blocks import Array


class PredictorSums(NamedTuple):
    """The sums of the first reduce. Its maxima are the `CertificateMaxima`."""

    cost: float
    complementarity: float
    certificate: CertificateSums
    gap_row: Array  # The gap row is r_v . Δv - r_y . Δy over the local unknowns, for each of the predictor's sides.

    def pack(self) -> list[float]:
        return [self.cost, self.complementarity, *self.certificate, *self.gap_row.tolist()]

    @classmethod
    def unpack(cls, packed: Array) -> "PredictorSums":
        cost, complementarity, *certificate = packed[:-PREDICTOR_SIDES].tolist()
        return cls(cost, complementarity, CertificateSums(*certificate), gap_row=packed[-PREDICTOR_SIDES:])


class PredictorTable(NamedTuple):
    """The table of the first reduce. It has a line for each coupling unknown."""

    sides: Array  # The sides are the predictor's, with the local unknowns eliminated.
    values: (
        Array  # The values are those of `PointValues`. Only positions have them, and other lines get zeros.
    )

    def pack(self) -> Array:
        table = np.zeros((len(self.sides), PREDICTOR_SIDES + self.values.shape[1]))
        table[:, :PREDICTOR_SIDES] = self.sides
        table[: len(self.values), PREDICTOR_SIDES:] = self.values
        return table

    @classmethod
    def unpack(cls, table: Array) -> "PredictorTable":
        return cls(sides=table[:, :PREDICTOR_SIDES], values=table[:, PREDICTOR_SIDES:])


class PredictorAnswer(NamedTuple):
    """The first broadcast. Its table has the predictor's coupling unknowns. The other agents pass the defaults."""

    termination: Termination = Termination.RUNNING
    is_best: bool = False  # The flag says that this point is the run's best so far.
    has_settled: bool = False  # The flag says that the predictor hardly moves the coupled rows' multipliers.
    mu: float = 0.0
    dtau: float = 0.0

    def pack(self) -> list[float]:
        return list(self)

    @classmethod
    def unpack(cls, packed: Array) -> "PredictorAnswer":
        termination, is_best, has_settled, mu, dtau = packed.tolist()
        return cls(Termination(int(termination)), bool(is_best), bool(has_settled), mu, dtau)


class CorrectorSums(NamedTuple):
    """The sums of the second reduce. Its table has all five right sides, with the local unknowns eliminated."""

    second_order: float  # The second-order term is the predictor's ds . dz.
    gap_row: Array  # The gap row is as in `PredictorSums`, for each of the five sides.

    def pack(self) -> list[float]:
        return [self.second_order, *self.gap_row.tolist()]

    @classmethod
    def unpack(cls, packed: Array) -> "CorrectorSums":
        return cls(second_order=packed[0], gap_row=packed[1:])


class CorrectorMaxima(NamedTuple):
    """The maximum of the second reduce."""

    predictor_rate: float  # The rate is 1 / the length at which the predictor leaves a cone.


class CorrectorAnswer(NamedTuple):
    """The second broadcast. Its table has each candidate's coupling unknowns. The other agents pass the defaults."""

    to_boundary: float = 0.0  # This part of the way to the boundary is the furthest that a step may go.
    centring_sigma: float = 0.0  # The centring σ is 0 unless a centring step is wanted.
    keeps_violation: bool = False  # The flag says that the centring step has θ_y = 0.
    # These three are by candidate.
    sigma: Array = np.zeros(CANDIDATES)
    corrector_weight: Array = np.zeros(CANDIDATES)
    dtau: Array = np.zeros(CANDIDATES)

    def pack(self) -> Array:
        scalars = [self.to_boundary, self.centring_sigma, self.keeps_violation]
        return np.concatenate([scalars, self.sigma, self.corrector_weight, self.dtau])

    @classmethod
    def unpack(cls, packed: Array) -> "CorrectorAnswer":
        to_boundary, centring_sigma, keeps_violation, *by_candidate = packed.tolist()
        sigma, corrector_weight, dtau = np.array(by_candidate).reshape(-1, CANDIDATES)
        return cls(to_boundary, centring_sigma, bool(keeps_violation), sigma, corrector_weight, dtau)


class StepLengths(NamedTuple):
    """The all-reduce, by candidate. All agents take the least of each."""

    accepted: list[float]  # The accepted length is the one that the line search ended at, or 0 if it failed.
    longest: list[float]  # The longest length is the one that it started from.

    def pack(self) -> list[float]:
        return [*self.accepted, *self.longest]

    @classmethod
    def unpack(cls, packed: list[float]) -> "StepLengths":
        return cls(accepted=packed[:CANDIDATES], longest=packed[CANDIDATES:])
