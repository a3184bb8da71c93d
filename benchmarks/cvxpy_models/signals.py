"""Models in complex numbers: arrays, filters, spectra and phasors."""

import cvxpy as cp
import numpy as np

from benchmarks.cvxpy_models.judging import Owned, model


def _gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@model
def downlink_beamforming(rng):
    """The least power at which each user has its ratio of signal to interference and noise, as cones."""
    users = 3
    channel = cp.Parameter((users, 4), complex=True, value=_gaussian(rng, users, 4), name="channel")
    beams = cp.Variable((4, users), complex=True, name="beams")
    received = channel @ beams
    quality = [
        cp.norm(cp.hstack([received[k], np.ones(1)])) <= np.sqrt(1 + 1 / 2) * cp.real(received[k, k])
        for k in range(users)
    ]
    phases = [cp.imag(received[k, k]) == 0 for k in range(users)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(beams)), quality + phases)
    return Owned(problem, {f"user{k}": [beams[:, k], quality[k]] for k in range(users)}, quality, [beams])


@model
def equaliser_design(rng):
    """A filter's complex taps, by the least worst error of the equalised response. Each agent has a band."""
    frequencies = np.linspace(-np.pi, np.pi, 24, endpoint=False)
    delays = np.exp(-1j * np.outer(frequencies, np.arange(5)))
    channel = delays[:, :3] @ np.r_[1, 0.4 * _gaussian(rng, 2)]
    taps = cp.Variable(5, complex=True, name="taps")
    worst = cp.Variable(name="worst")
    error = cp.multiply(channel, delays @ taps) - delays[:, 1]
    bands = [cp.abs(error[8 * k : 8 * k + 8]) <= worst for k in range(3)]
    problem = cp.Problem(cp.Minimize(worst + 0.05 * cp.sum_squares(taps)), bands)
    return Owned(problem, {f"band{k}": [bands[k]] for k in range(3)}, (), [taps, worst])


@model
def phase_retrieval(rng):
    """PhaseMax: the signal that goes furthest along a guess, within the magnitudes that each sensor measured."""
    truth = _gaussian(rng, 4)
    guess = truth + 0.3 * _gaussian(rng, 4)
    signal = cp.Variable(4, complex=True, name="signal")
    sensors = _gaussian(rng, 4, 8, 4)
    measured = [cp.abs(sensor @ signal) <= abs(sensor @ truth) for sensor in sensors]
    problem = cp.Problem(cp.Maximize(cp.real(guess.conj() @ signal)), measured)
    return Owned(problem, {f"sensor{k}": [measured[k]] for k in range(4)}, (), [signal])


@model
def complex_lasso(rng):
    """A sparse spectrum from the samples of several receivers."""
    truth = np.zeros(10, complex)
    truth[[2, 7]] = 2 * _gaussian(rng, 2)
    spectrum = cp.Variable(10, complex=True, name="spectrum")
    losses = []
    for times in rng.uniform(0, 10, (3, 6)):
        fourier = np.exp(2j * np.pi * np.outer(times, np.arange(10)) / 10)
        losses.append(cp.sum_squares(fourier @ spectrum - (fourier @ truth + 0.1 * _gaussian(rng, 6))))
    problem = cp.Problem(cp.Minimize(sum(losses) + 2 * cp.norm1(spectrum)))
    return Owned(problem, {f"receiver{k}": [losses[k]] for k in range(3)}, (), [spectrum])


@model
def linearised_power_flow(rng):
    """Inverters' complex power on a feeder, with phasor voltages to first order around 1."""
    n = 6
    impedance = rng.uniform(0.01, 0.02, n) * (1 + 2j)
    load = rng.uniform(0.1, 0.3, n) * (1 + 0.4j)
    injected, flow, voltage = (
        cp.Variable(n, complex=True, name=name) for name in ("injected", "flow", "voltage")
    )
    balance = flow - cp.hstack([flow[1:], np.zeros(1)]) + injected == load
    drop = cp.hstack([np.ones(1), voltage[:-1]]) - voltage == cp.multiply(impedance, cp.conj(flow))
    limits = [
        cp.abs(injected) <= 0.15,
        cp.real(injected) >= 0,
        cp.real(voltage) >= 0.95,
        cp.abs(voltage) <= 1.05,
    ]
    losses = cp.sum_squares(cp.multiply(np.sqrt(impedance.real), flow))
    cost = cp.real(flow[0]) + rng.uniform(3, 8, n) @ cp.square(cp.real(injected)) + 10 * losses
    problem = cp.Problem(cp.Minimize(cost), [balance, drop, *limits])
    areas = [slice(2 * k, 2 * k + 2) for k in range(3)]
    agents = {f"area{k}": [injected[area], flow[area], voltage[area]] for k, area in enumerate(areas)}
    return Owned(problem, agents, [balance, drop], [injected, flow, voltage])
