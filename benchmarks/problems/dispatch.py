"""Economic dispatch among any number of plants, in any units. Bisection on the price gives its optimum.

minimise  Σ a_i p_i² + b_i p_i   subject to   Σ p_i = demand,   lower_i <= p_i <= upper_i
"""

import numpy as np
from scipy.optimize import brentq

import pushpull_net
from benchmarks.problems.truth import Known, Table


class Dispatch:
    def __init__(self, plants: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.names = [f"g{plant + 1}" for plant in range(plants)]
        self.a = rng.uniform(0.005, 0.05, plants)
        self.b = rng.uniform(2, 6, plants)
        self.lower = rng.uniform(5, 20, plants)
        self.upper = rng.uniform(60, 200, plants)
        self.demand = round(0.6 * self.upper.sum())
        self.price = brentq(lambda price: self._supply(price).sum() - self.demand, 0, 100, xtol=1e-14)
        self.output = self._supply(self.price)
        self.optimum = self._cost(self.output)

    def scenario(self, power: float = 1.0, money: float = 1.0) -> Table:
        """Every output is multiplied by `power`, and the cost by `money`."""
        agents = {
            name: {
                "variables": {"p": {"lower": power * lower, "upper": power * upper}},
                "data": {"a": a * money / power**2, "b": b * money / power},
                "minimize": "a * square(p) + b * p",
                "terms": {"demand": "p"},
            }
            for name, a, b, lower, upper in zip(
                self.names, self.a, self.b, self.lower, self.upper, strict=True
            )
        }
        return {"constraints": {"demand": {"sense": "==", "rhs": power * self.demand}}, "agents": agents}

    def known(self, power: float = 1.0, money: float = 1.0) -> Known:
        """Errors are judged in the first units, so that small ones excuse nothing."""

        def errors(result: pushpull_net.Result) -> tuple[float, float]:
            output = np.array([result.agents[name].variables["p"] for name in self.names]) / power
            return abs(self._cost(output) / self.optimum - 1), abs(output.sum() / self.demand - 1)

        return Known(self.scenario(power, money), "optimal", money * self.optimum, errors, "dispatch")

    def _supply(self, price: float) -> np.ndarray:
        return np.clip((price - self.b) / (2 * self.a), self.lower, self.upper)

    def _cost(self, output: np.ndarray) -> float:
        return float(self.a @ output**2 + self.b @ output)
