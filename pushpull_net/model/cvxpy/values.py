"""Values on their way between CVXPY and the agents: Parameters out, and the answer back."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.dealing import Dealing, DealtRows
from pushpull_net.model.cvxpy.extraction import Extraction
from pushpull_net.model.cvxpy.forms import Integers
from pushpull_net.model.cvxpy.integers import on_members, rounded
from pushpull_net.model.cvxpy.refusals import parameter_value
from pushpull_net.model.cvxpy.symbols import SHARED, VariableSource
from pushpull_net.model.cvxpy.writer import declared_shape, stored
from pushpull_net.model.oracle.linear import to_dense
from pushpull_net.model.validation.arrays import to_data_like
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_STATUS = {
    "optimal": cp.OPTIMAL,
    "feasible": cp.OPTIMAL_INACCURATE,
    "infeasible": cp.INFEASIBLE,
    "round_limit": cp.USER_LIMIT,
}
WITH_A_POINT = cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT


class ValueTransfer:
    def __init__(self, extraction: Extraction, dealing: Dealing) -> None:
        self._formulation = extraction.formulation
        self._memberships = extraction.memberships
        self._agents = extraction.claims.agents
        self._parameters = extraction.parameters
        self._declared = dealing.declared
        self._holders = dealing.parameters
        self._symbols = extraction.symbols
        self._duals = [
            (relation.dual, rows) for relation, rows in dealing.rows.items() if relation.dual is not None
        ]

    def parameters(self) -> dict[str, Any]:
        common: dict[str, Any] = {}
        own: dict[str, dict[str, Any]] = defaultdict(dict)
        self._parameters.read()
        self._formulation.check_parameters()
        for source, holders in self._holders.items():
            value = self._parameters.values[source.leaf.id].reshape(declared_shape(source.leaf.shape))
            for agent, entries in holders.items():
                _require_finite(source.leaf, value.flat[entries])
                (common if agent == SHARED else own[self._agents[agent]])[source.name] = _masked(
                    value, entries
                )
        return {"data": common, "agents": dict(own)}

    def are_parameters(self, names: Iterable[str]) -> bool:
        return {source.name for source in self._holders}.issuperset(names)

    def adopt(self, data: Mapping[str, Any], agent: str | None) -> None:
        for source, holders in self._holders.items():
            if source.name in data:
                old = parameter_value(source.leaf).reshape(declared_shape(source.leaf.shape))
                new = to_dense(to_data_like(data[source.name], old))
                value = old.copy()
                entries = slice(None) if agent is None else holders[self._agents.index(agent)]
                value.flat[entries] = new.flat[entries]
                self._parameters.assign(source.leaf, value.reshape(source.leaf.shape))

    def point(self, result: Mapping[str, Any]) -> Array:
        """A number for each symbol: the answer's for a variable, NaN for an absent agent's, and 0 for the rest."""
        point = np.zeros(self._symbols.count)
        for source, owners in self._declared.items():
            assert isinstance(source, VariableSource)
            for owner, declared in owners.items():
                holder = result if owner == SHARED else result["agents"].get(self._agents[owner], {})
                point[declared.symbols] = np.array(holder.get("variables", {}).get(declared.name), float)
            point[source.symbols] = np.clip(point[source.symbols], source.lower, source.upper)
        return point

    def exact(self, point: Array) -> Array:
        """With each integer entry whole, and each entry in a finite set at its member."""
        return on_members(self._memberships, rounded(self._symbols, point))

    def lacks_point(self, result: Any, point: Array) -> bool:
        """With no objective, a solve with integers has no point. Any other has one if all its entries are known."""
        if not np.isnan(result.objective):
            return False
        return bool(self._symbols.has_integers.any()) or not np.isfinite(point).all()

    def write_back(self, result: Any, objective_at: Callable[[Array], float]) -> None:
        status = status_of(result)
        plain = result.to_dict()
        point = self.exact(self.point(plain))
        if status in WITH_A_POINT and not self.lacks_point(result, point):
            self.write_values(point, plain)
            # CVXPY has no value a hair outside a domain, for some atoms, or without an absent agent's part.
            is_comparable = not result.absent and not self._parameters.have_changed
            cost = objective_at(point) if is_comparable else np.nan
            value: float | None = cost if np.isfinite(cost) else result.objective
        else:
            self.clear_values()
            value = self.value_without_point(status)
        if value is not None:
            value = self._formulation.users_objective(value)
        compat.store_ending(self._formulation.problem, status, value, result.seconds, result.rounds)

    def write_values(self, point: Array, result: Mapping[str, Any]) -> None:
        """Of the Variables and of the constraints' dual variables."""
        self._formulation.store(self._by_variable(point), self.dual_values(result))

    def dual_values(self, result: Mapping[str, Any]) -> dict[int, Array]:
        """By the dual variable's identity."""
        return {id(dual): self._multipliers(dual.shape, rows, result) for dual, rows in self._duals}

    def clear_values(self) -> None:
        self._formulation.store({}, {})

    def is_finite(self, point: Array, objective: float) -> bool:
        """In the user's own Variables and objective too, which may be exponentials of ours."""
        values = self._formulation.users_values(self._by_variable(point)).values()
        users_objective = self._formulation.users_objective(objective)
        return all(np.isfinite(each).all() for each in (np.append(point, users_objective), *values))

    def value_without_point(self, status: str) -> float | None:
        worst = np.inf if isinstance(self._formulation.problem.objective, cp.Minimize) else -np.inf
        return {cp.INFEASIBLE: worst, cp.UNBOUNDED: -worst}.get(status)

    def _by_variable(self, point: Array) -> dict[int, Array]:
        return {
            source.leaf.id: point[source.symbols]
            for source in self._declared
            if isinstance(source, VariableSource) and source.leaf is not None
        }

    def _multipliers(
        self, shape: tuple[int, ...], dealt: Sequence[DealtRows], result: Mapping[str, Any]
    ) -> Any:
        """A row that always holds was left out, and has 0."""
        values = np.zeros(shape).ravel()
        for entries, agent, name in dealt:
            own = {} if agent is None else result["agents"].get(self._agents[agent], {})
            found = result["multipliers"] if agent is None else own.get("local_multipliers", {})
            values[entries] = np.array(found.get(name), float).ravel()
        return values.reshape(shape)[()]


def status_of(result: Any) -> str:
    """CVXPY's word for how the solve ended."""
    if result.reason == "unbounded":
        return cp.UNBOUNDED
    return _STATUS.get(result.status, cp.SOLVER_ERROR)


def _require_finite(parameter: cp.Parameter, entries: Array) -> None:
    if np.isinf(entries).any():
        raise InputError(
            f"the Parameter {quoted(parameter.name())} is infinite. Only a limit may be, if it stands alone on its "
            "side of <= or >=, and has an infinite entry when you call load, solve, start or connect"
        )


def _masked(value: Array, entries: Integers) -> Any:
    """The Parameter's shape, so that a new value fits, with 0 in the entries that are other agents' data."""
    if len(entries) == value.size:
        return value.copy()
    if value.ndim == 2:
        return stored(sp.csr_array((value.flat[entries], np.divmod(entries, value.shape[1])), value.shape))
    masked = np.zeros(value.size)
    masked[entries] = value[entries]
    return masked
