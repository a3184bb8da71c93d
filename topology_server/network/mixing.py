"""How fast the graphs mix, which is what limits the step of a first-order method."""

import math

import numpy as np

from topology_server.network.graphs import Schedule, is_connected, union

_PROBES = 4
_ROUNDS = 96  # enough for the spectral gap to 5%
_LONG_PERIOD = 512  # of a longer one, a stretch that connects the agents stands for the whole
_VANISHED = 1e-12
_EXACT_MIXING = 0.1  # the contraction credited to rounds that mix exactly, since their true 0 has no rate


def mixing_rate(schedule: Schedule, loss: float) -> float:
    """The factor by which a round shrinks the disagreement of pushed shares, in the long run.

    It is found by power iteration: vectors that sum to zero are pushed through B(k), and each share goes back
    to its sender with probability `loss`. It is 0 for one agent, and exactly 1 for graphs that are not connected.
    """
    agents = schedule.agents
    if agents == 1:
        return 0.0
    if loss >= 1 or len(schedule.groups) > 1:
        return 1.0
    rng = np.random.default_rng(0)
    links = [np.array(schedule.graph(k), dtype=np.int64).reshape(-1, 2).T for k in range(_window(schedule))]
    parts = [1 / (1 + np.bincount(sources, minlength=agents)[sources]) for sources, _ in links]
    rounds = len(links) * math.ceil(_ROUNDS / len(links))
    probes = rng.standard_normal((_PROBES, agents))
    logs: list[float] = []  # of each round's contraction
    drawn_at = 0
    for k in range(2 * rounds):
        sources, targets = links[k % len(links)]
        part = parts[k % len(links)]
        for probe in probes:
            moved = probe[sources] * part * (rng.random(len(part)) >= loss)
            probe += np.bincount(targets, moved, agents) - np.bincount(sources, moved, agents)
        probes -= probes.mean(axis=1, keepdims=True)
        size = float(np.linalg.norm(probes))
        if size >= _VANISHED:
            logs.append(math.log(size))
        elif schedule.period == 1:
            return 0.0
        else:
            logs.append(min(math.log(_EXACT_MIXING) - sum(logs[drawn_at:]), 0))
            probes = rng.standard_normal((_PROBES, agents))
            drawn_at = k + 1
            size = float(np.linalg.norm(probes))
        probes /= size
    # The first half lets the slowest mode emerge.
    return min(math.exp(sum(logs[rounds:]) / rounds), 1 - 1 / (agents * rounds) ** 2)


def _window(schedule: Schedule) -> int:
    """How many graphs, from the first, stand for the schedule."""
    window, most = (_LONG_PERIOD, schedule.period) if schedule.period else (_ROUNDS, 8 * _LONG_PERIOD)
    while window < most and not is_connected(schedule.agents, union(map(schedule.graph, range(window)))):
        window *= 2
    return min(window, most)
