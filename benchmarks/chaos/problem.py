"""A family of problems whose optimum is known for any data and any set of agents, with no code of the product.

    minimise    sum_i |x[S_i] - c_i|^2 + |u_i - d_i|^2
    subject to  sum_i |x[S_i]|^2 / 2 <= cap,      and for each row r,  sum_i u_ir + a_ir . x[S_i] == demand_r

Agent i has an entry of u_i for each row that it is in. In a dense problem all use both entries of x and one row. In a
sparse one, each shares an entry of x and a row with either neighbour on a chain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

_BOX = {"lower": -8, "upper": 8}  # never active, given the ranges of the data


@dataclass
class Member:
    entries: list[int]  # S_i
    rows: list[int]
    data: dict[str, np.ndarray]


class Optimum(NamedTuple):
    cost: float
    x: np.ndarray
    u: dict[str, np.ndarray]  # by agent


class Problem:
    def __init__(self, agents: int, is_sparse: bool, least_cap: float, rng: np.random.Generator) -> None:
        self._rng, self._size = rng, agents + 1 if is_sparse else 2
        self.members: dict[str, Member] = {}
        for i in range(agents):
            rows = [row for row in (i - 1, i) if 0 <= row < agents - 1] if is_sparse else [0]
            shapes = {"c": 2, "d": len(rows), "a": (len(rows), 2)}
            data = {name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()}
            self.members[f"a{i}"] = Member([i, i + 1] if is_sparse else [0, 1], rows, data)
        self.demand = rng.uniform(0.2, 2, agents - 1 if is_sparse else 1)
        self.cap = agents * rng.uniform(least_cap, 0.3)

    def scenario(self, network: Mapping[str, Any]) -> dict[str, Any]:
        agents = {}
        for name, member in self.members.items():
            x = f"x[{member.entries[0]}:{member.entries[1] + 1}]"
            terms = {f"row{row}": f"u[{k}] + a[{k}, :] @ {x}" for k, row in enumerate(member.rows)}
            agents[name] = {
                "variables": {"u": {"size": len(member.rows), **_BOX}},
                "data": dict(member.data),
                "minimize": f"sum_squares({x} - c) + sum_squares(u - d)",
                "terms": {"ball": f"sum_squares({x}) / 2", **terms},
            }
        rows = {f"row{row}": {"sense": "==", "rhs": rhs} for row, rhs in enumerate(self.demand)}
        return {
            "variables": {"x": {"size": self._size, **_BOX}},
            "constraints": {"ball": {"sense": "<=", "rhs": self.cap}, **rows},
            "network": dict(network),
            "agents": agents,
        }

    def change(self, size: float, is_feasible: bool) -> dict[str, Any]:
        """Moves some of the data by `size`, from 0 to 1, and returns the keywords of that update."""
        rng, agents = self._rng, {}
        for name in rng.choice(list(self.members), rng.integers(len(self.members)) + 1, replace=False):
            data, key = self.members[name].data, str(rng.choice(["a", "c", "d"]))
            data[key] = (1 - size) * data[key] + size * rng.uniform(-1, 1, data[key].shape)
            agents[str(name)] = {key: data[key]}
        self.demand[0] = (1 - size) * self.demand[0] + size * rng.uniform(0.2, 2)
        self.cap = abs(self.cap) if is_feasible else -abs(self.cap)
        return {"agents": agents, "rhs": {"row0": self.demand[0], "ball": self.cap}}

    def is_feasible(self, present: Sequence[str]) -> bool:
        """A row that nobody is left to meet cannot hold."""
        rows = {row for name in present for row in self.members[name].rows}
        return self.cap > 0 and len(rows) == len(self.demand)

    def optimum(self, present: Sequence[str]) -> Optimum:
        weights, targets, rows, constant = self._matrices(present)

        def minimiser(toll: float) -> np.ndarray:
            """Subject to the rows, with this multiplier on the ball."""
            is_shared = np.arange(len(weights)) < self._size
            inverse = 1 / np.where(weights > 0, weights * (1 + toll / 2 * is_shared), np.inf)
            prices = np.linalg.solve(rows * inverse @ rows.T, rows @ (inverse * targets) - self.demand)
            return inverse * (targets - prices @ rows)

        def excess(toll: float) -> float:
            return self._excess(weights, minimiser(toll))

        z = minimiser(brentq(excess, 0, 1e4) if excess(0) > 0 else 0)
        ends = np.cumsum([self._size, *(len(self.members[name].rows) for name in present)])
        x, *private = np.split(z, ends[:-1])
        cost = weights @ z**2 - 2 * targets @ z + constant
        return Optimum(float(cost), x, dict(zip(present, private, strict=True)))

    def error(self, points: Mapping[str, Mapping[str, Any]]) -> float:
        """The worst relative cost error or violation among these agents, at any one's copy of x."""
        weights, targets, rows, constant = self._matrices(list(points))
        best = self.optimum(list(points)).cost
        private = np.concatenate([point["u"] for point in points.values()])
        errors = []
        for point in points.values():
            z = np.concatenate([point["x"], private]).astype(float)
            cost = weights @ z**2 - 2 * targets @ z + constant
            errors += [abs(cost - best) / (1 + best), self._excess(weights, z) / (1 + self.cap)]
            errors += list(np.abs(rows @ z - self.demand) / (1 + self.demand))
        return float(np.max(errors))

    def _excess(self, weights: np.ndarray, z: np.ndarray) -> float:
        """The ball's left side, less its cap."""
        return weights[: self._size] @ z[: self._size] ** 2 / 2 - self.cap

    def _matrices(self, present: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """In z = (x, u), the cost is weights . z^2 - 2 targets . z + constant, and rows @ z == demand."""
        members = [self.members[name] for name in present]
        size = self._size + sum(len(member.rows) for member in members)
        weights, targets, rows = np.zeros(size), np.zeros(size), np.zeros((len(self.demand), size))
        start, constant = self._size, 0.0
        for member in members:
            own, data = list(range(start, start := start + len(member.rows))), member.data
            wishes = np.concatenate([data["c"], data["d"]])
            weights[member.entries + own] += 1
            targets[member.entries + own] += wishes
            constant += wishes @ wishes
            rows[np.ix_(member.rows, member.entries)] += data["a"]
            rows[member.rows, own] = 1
        return weights, targets, rows, constant
