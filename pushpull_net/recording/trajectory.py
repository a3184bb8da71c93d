"""The agents' points as a run goes, kept in memory for `record` and for a sweep's curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pushpull_net.agent.recorder import LOGARITHMIC, is_kept
from topology_server.common.blocks import Array, Block, spans, total_length

MOST_VALUES = 20_000_000  # about a gigabyte as a result's lists; past it, half as many rounds are kept
_OVERHEAD = 8  # what holding a point costs, counted in values


class Trajectory:
    def __init__(self, step: int) -> None:
        self.step = step
        self._points: dict[int, dict[str, Array]] = {}  # by round and agent
        self._values = 0

    def add(self, agent: str, round: int, point: Array) -> None:
        if not is_kept(round, self.step):
            return
        self._points.setdefault(round, {})[agent] = point
        self._values += len(point) + _OVERHEAD
        if self._values > MOST_VALUES:
            self.step *= 2
            self._values //= 2
            rounds = sorted(self._points)
            kept = rounds[::2] if self.step == LOGARITHMIC else [k for k in rounds if k % self.step == 0]
            self._points = {k: self._points[k] for k in kept}

    def tables(
        self, shared: Sequence[Block], result: Mapping[str, Any]
    ) -> tuple[list[int], dict[str, Array]]:
        """The rounds, and each agent's points by round. The result gives the last, and what is not known is NaN."""
        last = result["rounds"]
        size = total_length(shared)
        rounds = sorted(round for round in self._points if round < last)
        rounds += [k for k in range(max(rounds, default=last) + 1, last) if is_kept(k, self.step)]
        if self.step == LOGARITHMIC or is_kept(last, self.step):
            rounds.append(last)
        tables = {}
        for agent, entry in result["agents"].items():
            end = flat_point(_blocks(shared, entry), entry["variables"])
            unknown = np.full(len(end), np.nan)
            idle_after = max((k for k, points in self._points.items() if agent in points), default=last)
            rows = [
                end if k == last or k > idle_after else self._points.get(k, {}).get(agent, unknown)
                for k in rounds
            ]
            tables[agent] = np.reshape(rows, (len(rounds), len(end)))
        # Under `newton` an agent holds only the shared entries that it uses, and the first has them all.
        for table in tables.values():
            first = next(iter(tables.values()))[:, :size]
            own = table[:, :size]
            is_there = np.isfinite(table).any(axis=1, keepdims=True)
            np.copyto(own, first, where=np.isnan(own) & is_there)
        return rounds, tables

    def as_json(self, shared: Sequence[Block], result: Mapping[str, Any]) -> dict[str, Any]:
        rounds, tables = self.tables(shared, result)
        agents = {}
        for agent, table in tables.items():
            plain = table.astype(object)
            plain[~np.isfinite(table)] = None
            agents[agent] = {
                block.name: plain[:, span].reshape(len(rounds), *block.shape).tolist()
                for block, span in spans(_blocks(shared, result["agents"][agent]))
            }
        return {"rounds": rounds, "agents": agents}


def flat_point(blocks: Sequence[Block], variables: Mapping[str, Any]) -> Array:
    """Named values end to end. A variable that is not among them is NaN."""
    pieces = (np.array(variables.get(one.name, [math.nan] * one.length), float).ravel() for one in blocks)
    return np.concatenate([np.zeros(0), *pieces])


def _blocks(shared: Sequence[Block], entry: Mapping[str, Any]) -> list[Block]:
    """The shared variables, and then those that only this agent's entry of the result names."""
    names = {block.name for block in shared}
    shapes = {name: np.shape(values) for name, values in entry["variables"].items() if name not in names}
    return [*shared, *(Block(name, shape or None) for name, shape in shapes.items())]
