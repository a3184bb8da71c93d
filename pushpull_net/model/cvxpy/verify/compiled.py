"""Our cost and rows at a point, as the agents' parts give them once they are compiled."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.compiler.tightening import Tightening
from pushpull_net.model.cvxpy.dealing import Dealing
from pushpull_net.model.cvxpy.extraction import Relation, Tie
from pushpull_net.model.cvxpy.forms import ONE, Integers
from pushpull_net.model.cvxpy.symbols import SHARED
from topology_server.common.blocks import Array

_SETTLED = 1e-13  # of its terms' sizes: what rounding leaves of a row that defines a helper variable


class RowValues(NamedTuple):
    values: Array
    sizes: Array  # Σ |term|, which the rounding is in proportion to


class _AgentRows:
    def __init__(self, part: AgentPart, symbols: Integers, targets: Integers) -> None:
        self._rows = lower_agent(part)
        self._tightening = Tightening(self._rows, np.arange(len(symbols)), {})
        self._symbols = symbols  # of its variables
        self.targets = targets  # for each row that it wrote, the row of the whole problem that it is added to
        self._last: tuple[Array, RowValues] | None = None

    def sums(self, point: Array) -> RowValues:
        v = point[self._symbols]
        if self._last is None or not np.array_equal(v, self._last[0]):
            form = self._rows.form
            count = len(self.targets)
            terms = form.weight * self._tightening.all_values(v)[form.column]
            values = np.bincount(form.row, terms, form.size) + form.constant
            sizes = np.bincount(form.row, abs(terms), form.size) + abs(form.constant)
            self._last = v, RowValues(values[:count], sizes[:count])
        return self._last[1]


class CompiledRows:
    """The whole problem's rows: the cost, the coupled rows, and each agent's own. All are <= 0 or == 0."""

    def __init__(self, parts: Sequence[AgentPart], dealing: Dealing) -> None:
        self._dealing = dealing
        symbols: dict[int, dict[str, Integers]] = defaultdict(dict)
        for owners in dealing.declared.values():
            for owner, declared in owners.items():
                symbols[owner][declared.name] = declared.symbols.ravel()
        common = lower_agent(parts[0]).common
        self._rhs = common.rhs if dealing.states_rhs else np.zeros_like(common.rhs)
        self._firsts: dict[tuple[int | None, str], int] = {
            (None, name): 1 + span.start for name, span in common.rows.items()
        }
        self._agents = []
        is_inequality = [False, *common.is_inequality]
        # An agreement may have shared variables that an owner's rows do not hold, and any symbol serves for those.
        by_variable = [symbols[SHARED].get(v.name, np.full(v.block.length, ONE)) for v in parts[0].shared]
        shared = np.concatenate([np.zeros(0, np.int64), *by_variable])
        for agent, part in enumerate(parts):
            rows = lower_agent(part)
            first = len(is_inequality)
            count = sum(block.length for block, _ in rows.local.constraints)
            is_inequality += rows.local.is_inequality[:count]
            self._firsts |= {(agent, block.name): first + at for block, at in rows.local.constraints}
            coupled = rows.used[rows.used >= len(shared)] - len(shared)
            own = np.concatenate([shared, *(symbols[agent][v.name] for v in part.private)])
            self._agents.append(
                _AgentRows(part, own, np.concatenate([[0], 1 + coupled, first + np.arange(count)]))
            )
        self.is_inequality = np.array(is_inequality, bool)
        self._targets = np.concatenate([agent.targets for agent in self._agents])

    def rows_of(self, relation: Relation) -> Integers:
        """For each of its entries. One that always holds was left out, and has -1."""
        rows = np.full(relation.form.size, -1)
        for entries, agent, name in self._dealing.rows[relation]:
            rows[entries] = self._firsts[agent, name] + np.arange(len(entries))
        return rows

    def at(self, point: Array) -> RowValues:
        """Each helper variable that a row defines is first put where that row is 0."""
        ties = [(relation.tie, self.rows_of(relation)) for relation in self._dealing.rows if relation.tie]
        point = point.copy()
        for tie, _ in ties:
            point[tie.helpers] = 0
        for _ in range(len(ties) + 1):  # each pass settles one more level of helpers inside helpers
            sums = self._sums(point)
            is_off = abs(sums.values) > _SETTLED * sums.sizes
            unsettled = [(tie, rows) for tie, rows in ties if is_off[rows].any()]
            if not unsettled:
                break
            residuals = np.where(is_off, sums.values, 0.0)
            for tie, rows in unsettled:
                point[tie.helpers] -= _excess(tie, residuals[rows])
        return sums

    def _sums(self, point: Array) -> RowValues:
        values, sizes = (
            np.bincount(self._targets, np.concatenate(own), len(self.is_inequality)).astype(float)
            for own in zip(*(agent.sums(point) for agent in self._agents), strict=True)
        )
        coupled = slice(1, 1 + len(self._rhs))
        values[coupled] -= self._rhs
        sizes[coupled] += abs(self._rhs)
        return RowValues(values, sizes)


def _excess(tie: Tie, residuals: Array) -> Array:
    """How far each helper is above what it stands for. That of a running sum inherits the errors before it."""
    if tie.steps is None:
        return residuals / tie.slope
    by_line = np.zeros(tie.steps.shape)
    by_line[tie.steps] = residuals
    return by_line.cumsum(axis=1)[tie.steps]
