"""Models of the kinds that people solve every day, in CVXPY, each with its owners."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.cvxpy_models.judging import Owned
from benchmarks.problems.grids import case_tables
from topology_server.common.blocks import Array

HOURS_A_YEAR = 8760


# Homes behind one connection to the grid


def _sun(hour: Array, rng: np.random.Generator) -> Array:
    return rng.uniform(4, 10) * np.clip(np.sin((hour - 6) * np.pi / 12), 0, None)


def _evening_load(hour: Array, rng: np.random.Generator) -> Array:
    return 0.3 + rng.uniform(0.5, 1.5) * np.exp(-((hour - 19) ** 2) / 4)


def _tariff(hour: Array) -> Array:
    return 0.25 + 0.15 * np.exp(-((hour - 18.5) ** 2) / 5) - 0.1 * np.exp(-((hour - 3) ** 2) / 6)


def _home_cost(dt: float, tariff: Any, grid: Any, throughput: Any, warmth: Any) -> Any:
    """Energy bought at the tariff or sold for less, the battery's wear, and discomfort."""
    bill = cp.maximum(cp.multiply(tariff, grid), 0.08 * grid)
    return dt * cp.sum(bill + 0.01 * throughput) + 0.02 * cp.sum_squares(warmth - 21)


def _between(size: int, *bounds: tuple[float, float]) -> list[cp.Variable]:
    return [cp.Variable(size, bounds=list(pair)) for pair in bounds]


def community(seed: int = 0, homes: int = 8, steps: int = 96) -> Owned:
    """A day's plan for homes that each have solar panels, a battery, a car and a heat pump."""
    dt = 24 / steps
    hour = np.arange(steps) * dt
    costs, imports, rows, agents = [], [], [], {}
    for home in range(homes):
        rng = np.random.default_rng(100 * seed + home)
        sun = _sun(hour, rng)
        load = _evening_load(hour, rng) + 0.1 * rng.random(steps)
        charge, draw, car, heat, solar, grid = _between(
            steps, (0, 5), (0, 5), (0, 11), (0, 3), (0, 10), (-15, 15)
        )
        stored = cp.Variable(steps + 1, bounds=[0, 10])
        warmth = cp.Variable(steps + 1)
        rows += [
            stored[0] == 5,
            cp.diff(stored) == dt * (0.95 * charge - draw / 0.95),
            stored[-1] >= 5,
            solar <= sun,
            car <= 11 * ((hour < 7) | (hour >= 18)),
            dt * cp.sum(car) >= rng.uniform(10, 25),
            warmth[0] == 21,
            cp.diff(warmth) == dt * (0.04 * (3 - warmth[:-1]) + 0.6 * heat),
            grid == load - solar + charge - draw + car + heat,
        ]
        costs.append(_home_cost(dt, _tariff(hour), grid, charge + draw, warmth))
        imports.append(grid)
        agents[f"home{home}"] = [charge, draw, car, heat, solar, grid, stored, warmth]
    total = sum(imports)
    limit = 2.75 * homes
    return Owned(cp.Problem(cp.Minimize(sum(costs)), [total <= limit, total >= -limit, *rows]), agents)


class _ControlledHome:
    """A home whose forecasts and first states are Parameters."""

    def __init__(self, seed: int, steps: int) -> None:
        self._seed = seed
        self._steps = steps
        self._sun = cp.Parameter(steps)
        self._load = cp.Parameter(steps)
        self._tariff = cp.Parameter(steps, nonneg=True)
        self._first_stored = cp.Parameter()
        self._first_warmth = cp.Parameter()
        charge, draw, heat, solar, grid, stored = _between(
            steps, (0, 5), (0, 5), (0, 3), (0, 10), (-15, 15), (0, 10)
        )
        warmth = cp.Variable(steps)
        dt = 24 / steps
        lag = np.eye(steps, k=-1)
        first = np.eye(steps)[0]
        self.rows = [
            stored == lag @ stored + first * self._first_stored + dt * (0.95 * charge - draw / 0.95),
            solar <= self._sun,
            grid == self._load - solar + charge - draw + heat,
            warmth
            == (1 - 0.04 * dt) * (lag @ warmth + first * self._first_warmth) + dt * (0.12 + 0.6 * heat),
        ]
        self.cost = _home_cost(dt, self._tariff, grid, charge + draw, warmth)
        self.variables = [charge, draw, heat, solar, grid, stored, warmth]
        self.grid = grid
        self._stored = stored
        self._warmth = warmth

    def advance(self, slot: int) -> None:
        rng = np.random.default_rng(self._seed)
        hour = (np.arange(self._steps) + slot) * 24 / self._steps % 24
        self._sun.value = _sun(hour, rng) + 0.01
        self._load.value = _evening_load(hour, rng) + 0.1 * rng.random(slot + self._steps)[slot:]
        self._tariff.value = _tariff(hour)
        self._first_stored.value = np.clip(self._stored.value[0], 0, 10) if slot else 5
        self._first_warmth.value = self._warmth.value[0] if slot else 21


class Receding(NamedTuple):
    model: Owned
    advance: Callable[[int], None]  # It sets this slot's forecasts, and its first states from the last plan.


def receding(seed: int = 0, homes: int = 3, steps: int = 48) -> Receding:
    """Predictive control of homes, whose horizon of a day moves on by one step in each slot."""
    sites = [_ControlledHome(100 * seed + home, steps) for home in range(homes)]

    def advance(slot: int) -> None:
        for site in sites:
            site.advance(slot)

    advance(0)
    rows = [sum(site.grid for site in sites) <= 1.6 * homes, *(row for site in sites for row in site.rows)]
    problem = cp.Problem(cp.Minimize(sum(site.cost for site in sites)), rows)
    return Receding(Owned(problem, {f"home{k}": site.variables for k, site in enumerate(sites)}), advance)


# Classifiers


def _classifier(loss: Callable[[Any], Any], seed: int, sites: int, rows: int, width: int) -> Owned:
    rng = np.random.default_rng(seed)
    weights = cp.Variable(width)
    bias = cp.Variable()
    truth = rng.normal(size=width)
    terms = []
    for _ in range(sites):
        features = rng.normal(size=(rows, width))
        labels = np.sign(features @ truth + 3 * rng.normal(size=rows))
        terms.append(cp.sum(loss(cp.multiply(labels, features @ weights + bias))))
    problem = cp.Problem(cp.Minimize(sum(terms) + cp.sum_squares(weights)))
    return Owned(problem, {f"site{k}": [term] for k, term in enumerate(terms)})


def svm(seed: int = 0, sites: int = 3, rows: int = 600, width: int = 100) -> Owned:
    return _classifier(lambda margin: cp.pos(1 - margin), seed, sites, rows, width)


def logistic(seed: int = 0, sites: int = 3, rows: int = 600, width: int = 100) -> Owned:
    return _classifier(lambda margin: cp.logistic(-margin), seed, sites, rows, width)


# Power systems


def storage(seed: int = 0, hours: int = 720, stores: int = 1) -> Owned:
    """Owners size solar panels and batteries. A battery's level, each size and the peak all tie the hours together."""
    rng = np.random.default_rng(seed)
    t = np.arange(hours)
    load = 5e3 + 1.5e3 * np.sin(t * np.pi / 12) + 200 * rng.normal(size=hours)
    sun = np.clip(np.sin(t * np.pi / 12 - 1), 0, 1) * rng.uniform(0.2, 1, hours)
    years = hours / HOURS_A_YEAR
    gas, shed, solar = (cp.Variable(hours, nonneg=True) for _ in range(3))
    panels = cp.Variable(nonneg=True)
    cost = 80 * cp.sum(gas) + 100 * cp.max(gas) + 1e4 * cp.sum(shed) + 4e4 * years * panels
    supply = gas + shed + solar
    rows = [gas <= 4500, solar <= panels * sun]
    agents = {"gas": [gas, shed], "solar": [solar, panels]}
    for k in range(stores):
        charge, draw, level = (cp.Variable(hours, nonneg=True) for _ in range(3))
        cells = cp.Variable(nonneg=True)
        efficiency = 0.95 - 0.1 * k / stores
        duration = 4 + 4 * k
        cost += 1e4 / (1 + 0.6 * k) * years * cells
        supply += draw - charge
        rows += [
            level <= cells,
            level == level[np.roll(t, 1)] + efficiency * charge - draw / efficiency,
            charge <= cells / duration,
            draw <= cells / duration,
        ]
        agents[f"store{k}"] = [charge, draw, level, cells]
    return Owned(cp.Problem(cp.Minimize(cost), [supply == load, *rows]), agents)


def soc_opf(name: str = "case118_ieee", areas: int = 4) -> Owned:
    """Jabr's cone relaxation of AC optimal power flow on a PGLib grid, split into areas.

    Its variables are w_i = |V_i|² at each bus, and c + j s = V_i conj(V_j) for each pair of buses that a line joins.
    """
    from sklearn.cluster import SpectralClustering

    base, bus, gen, cost, line = case_tables(name)
    index = np.vectorize({number: i for i, number in enumerate(bus[:, 0])}.get)
    source, target, site = index(line[:, 0]), index(line[:, 1]), index(gen[:, 0])
    pairs: dict[tuple[int, int], int] = {}
    pair = np.array([pairs.setdefault(ends, len(pairs)) for ends in zip(source, target, strict=True)])
    i, j = np.array(list(pairs)).T
    w, c, s, p, q = (cp.Variable(size) for size in (len(bus), len(i), len(i), len(site), len(site)))

    def flows(own: Array, mutual: Array, end: Array, sine: Any) -> tuple[Any, Any]:
        """P and Q in P + j Q = conj(own) w + conj(mutual) (c + j sine), at one end of each line."""
        times = cp.multiply
        real = times(own.real, w[end]) + times(mutual.real, c[pair]) + times(mutual.imag, sine)
        reactive = -times(own.imag, w[end]) - times(mutual.imag, c[pair]) + times(mutual.real, sine)
        return real, reactive

    series = 1 / (line[:, 2] + 1j * line[:, 3])
    own = series + 0.5j * line[:, 4]
    tap = np.where(line[:, 8] == 0, 1, line[:, 8]) * np.exp(1j * np.radians(line[:, 9]))
    p_out, q_out = flows(own / abs(tap) ** 2, -series / tap.conj(), source, s[pair])
    p_back, q_back = flows(own, -series / tap, target, -s[pair])
    eye = sp.eye_array(len(bus)).tocsr()
    at_source, at_target, at_site = eye[source].T, eye[target].T, eye[site].T
    rows = [
        at_site @ p - bus[:, 2] / base - cp.multiply(bus[:, 4] / base, w)
        == at_source @ p_out + at_target @ p_back,
        at_site @ q - bus[:, 3] / base + cp.multiply(bus[:, 5] / base, w)
        == at_source @ q_out + at_target @ q_back,
        w >= bus[:, 12] ** 2,
        w <= bus[:, 11] ** 2,
        p >= gen[:, 9] / base,
        p <= gen[:, 8] / base,
        q >= gen[:, 4] / base,
        q <= gen[:, 3] / base,
        s[pair] <= cp.multiply(np.tan(np.radians(line[:, 12])), c[pair]),
        s[pair] >= cp.multiply(np.tan(np.radians(line[:, 11])), c[pair]),
        cp.SOC(w[i] + w[j], cp.vstack([2 * c, 2 * s, w[i] - w[j]]), axis=0),
        cp.norm(cp.vstack([p_out, q_out]), axis=0) <= line[:, 5] / base,
        cp.norm(cp.vstack([p_back, q_back]), axis=0) <= line[:, 5] / base,
    ]
    total = (cost[:, 4] * base**2) @ cp.square(p) + (cost[:, 5] * base) @ p + cost[:, 6].sum()

    links = (at_source @ at_target.T).toarray()
    clustering = SpectralClustering(areas, affinity="precomputed", random_state=0)
    area = clustering.fit_predict(1.0 * (links + links.T > 0))
    homes = (w, area), (c, area[i]), (s, area[i]), (p, area[site]), (q, area[site])
    agents = {
        f"a{a}": [variable[np.flatnonzero(home == a)] for variable, home in homes if (home == a).any()]
        for a in range(areas)
    }
    return Owned(cp.Problem(cp.Minimize(total), rows), agents)
