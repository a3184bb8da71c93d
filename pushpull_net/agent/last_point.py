"""An agent's values at the end of a solve: those for the server, and those that stay with its owner."""

import logging
from typing import Any

import numpy as np

from pushpull_net.methods.base.program import Solver
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, by_name
from topology_server.common.positions import COMPLETE_WIDTH, PositionNames
from topology_server.protocol.solves import Final

log = logging.getLogger("pushpull")


class LastPoint:
    """Every value is unknown where no method has run, or a user's own is too broken to say."""

    def __init__(self, problem: Problem, solver: Solver | None) -> None:
        self._problem = problem
        self._is_known = False
        self._point = np.full(problem.size, np.nan)
        self._values = np.full(len(problem.positions), np.nan)  # at the problem's positions
        self._local = np.full(len(problem.local_rhs), np.nan)
        self._average: Array | None = None
        self._common: Array | None = None
        if solver is not None:
            try:
                self._read(solver)
            except Exception as error:
                log.debug("agent %s has no last point", problem.agent, exc_info=error)

    def _read(self, solver: Solver) -> None:
        problem = self._problem
        average = solver.average()
        point = _like(solver.point, self._point)
        values = _like(np.concatenate((point[: problem.shared_size], solver.multipliers)), self._values)
        if len(problem.unlimited):
            values[np.isin(problem.positions, problem.unlimited)] = 0.0
        self._average = None if average is None else _like(average, self._point)
        self._point = point
        self._values = values
        self._is_known = True
        self._common = getattr(solver, "common", None)
        self._local = _like(getattr(solver, "local_multipliers", self._local), self._local)

    def final(self, solve: int) -> Final:
        problem = self._problem
        if not self._is_known:
            return Final(solve)
        return Final(
            solve,
            None if len(problem.positions) == problem.width else problem.positions.astype("<i8").tobytes(),
            self._values.astype("<f8").tobytes(),
            None if self._average is None else self._average[: problem.shared_size].astype("<f8").tobytes(),
        )

    def private_entry(self) -> dict[str, Any]:
        """The part of the agent's entry in the result that the server never sees."""
        problem = self._problem
        private = slice(problem.shared_size, problem.size - problem.helpers)
        entry = {
            "variables": by_name(problem.private, self._point[private]),
            "local_multipliers": problem.expand_local(self._local),
        }
        if self._average is not None:
            entry["average"] = by_name(problem.private, self._average[private])
        return entry

    def entry(self, part: AgentPart) -> dict[str, Any]:
        """The agent's whole entry."""
        problem = self._problem
        names = PositionNames(problem.shared, problem.coupled, part.layout.firsts)
        if problem.width <= COMPLETE_WIDTH:
            values = np.full(problem.width, np.nan) if self._common is None else self._common.copy()
            values[problem.unlimited] = 0.0 if self._is_known else np.nan
            values[problem.positions] = self._values
            shared, multipliers = names.whole(values)
        else:
            shared, multipliers = names.some(problem.positions, self._values)
        entry = {"variables": shared, "multipliers": multipliers}
        if self._average is not None:
            entry["average"] = by_name(problem.shared, self._average[: problem.shared_size])
        return with_private(entry, self.private_entry())


def with_private(entry: dict[str, Any], private: dict[str, Any]) -> dict[str, Any]:
    """The two parts of an agent's entry together. Neither is changed, since entries may share their dicts."""
    return entry | {key: entry.get(key, {}) | values for key, values in private.items()}


def _like(values: Any, model: Array) -> Array:
    return np.array(values, float).reshape(model.shape)
