"""The data of each period, and the judge of what a solve claims about it.

A *period* is what an owner's data is for. A request with a slot has the data of the period of that number.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.chaos.problem import Optimum, Problem
from benchmarks.chaos.trial import FalseEnding

# An agent's own constraint is sum(u) >= need. Within the bounds of u, the first always holds, and the second never.
_NO_NEED = -100.0
_TOO_GREAT_A_NEED = 100.0
# The cost grows as the square of the distance from the optimum, so a plan within the promise is about this near it.
# Plans for different periods are some ten times as far apart.
_NEAR = 0.02


class Periods:
    """Each agent's data is drawn anew for each period. `infeasible` has the pairs (agent, period) that cannot hold."""

    def __init__(self, problem: Problem, seed: int, infeasible: set[tuple[str, int]]) -> None:
        self.problem = problem
        self.infeasible = infeasible
        self._seed = seed

    def scenario(self, network: Mapping[str, Any]) -> dict[str, Any]:
        scenario = self.problem.scenario(network)
        for agent in scenario["agents"].values():
            agent["data"]["need"] = _NO_NEED
            if self.infeasible:
                agent["subject_to"] = ["sum(u) >= need"]
        return scenario

    def update(self, name: str, period: int) -> dict[str, Any]:
        need = _TOO_GREAT_A_NEED if (name, period) in self.infeasible else _NO_NEED
        return self._data(name, period) | {"need": need}

    def problem_of(self, periods: Mapping[str, int]) -> Problem:
        problem = copy.copy(self.problem)
        problem.members = {
            name: replace(problem.members[name], data=self._data(name, period))
            for name, period in periods.items()
        }
        return problem

    def _data(self, name: str, period: int) -> dict[str, np.ndarray]:
        members = self.problem.members
        rng = np.random.default_rng([self._seed, list(members).index(name), period % 2**32])
        return {key: rng.uniform(-1, 1, values.shape) for key, values in members[name].data.items()}


class Plan:
    """An ending that claims `optimal` or `infeasible`. Making one checks it against the data of those present."""

    def __init__(
        self, ending: Mapping[str, Any], periods: dict[str, int], data: Periods, promise: float
    ) -> None:
        self.periods = periods
        self.error = 0.0
        self._message = ending["message"]
        self._promise = promise
        self._problem = data.problem_of(periods)
        self._points: dict[str, Mapping[str, Any]] = {}
        self._optimum: Optimum | None = None
        present = list(periods)
        is_feasible = self._problem.is_feasible(present) and data.infeasible.isdisjoint(periods.items())
        right = "optimal" if is_feasible else "infeasible"
        if ending["status"] != right:
            raise FalseEnding(f"the right ending for {periods} is {right}, and not: {self._message}")
        if is_feasible:
            self._optimum = self._problem.optimum(present)
            self._require_promise(abs(ending["objective"] - self._optimum.cost) / (1 + self._optimum.cost))

    def check_values(self, name: str, variables: Mapping[str, Any]) -> None:
        """The server has only x. Once every owner has shown its u too, the whole point is held to the promise."""
        if self._optimum is None:
            return
        entries = self._problem.members[name].entries
        off = np.array(variables["x"], float)[entries] - self._optimum.x[entries]
        if "u" in variables:
            off = np.append(off, variables["u"] - self._optimum.u[name])
            self._points[name] = variables
        if not np.abs(off).max() <= _NEAR:
            raise FalseEnding(f"{name}'s plan is off by {np.abs(off).max():.1e}, yet: {self._message}")
        if "u" in variables and len(self._points) == len(self.periods):
            self._require_promise(self._problem.error(self._points))

    def _require_promise(self, error: float) -> None:
        self.error = max(self.error, error)
        if not error <= self._promise:
            raise FalseEnding(f"for {self.periods} it is off by {error:.1e}, yet: {self._message}")
