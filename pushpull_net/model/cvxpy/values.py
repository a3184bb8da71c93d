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
from pushpull_net.model.cvxpy.refusals import parameter_value
from pushpull_net.model.cvxpy.symbols import SHARED, VariableSource
from pushpull_net.model.cvxpy.writer import declared_shape, stored
from pushpull_net.model.oracle.linear import to_dense
from pushpull_net.model.validation.arrays import to_data_like
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_STATUS = {"optimal": cp.OPTIMAL, "infeasible": cp.INFEASIBLE, "round_limit": cp.USER_LIMIT}


class ValueTransfer:
    def __init__(self, problem: cp.Problem, extraction: Extraction, dealing: Dealing) -> None:
        self._problem = problem
        self._agents = extraction.claims.agents
        self._parameters = extraction.parameters
        self._declared = dealing.declared
        self._holders = dealing.parameters
        self._symbol_count = extraction.symbols.count
        self._duals = [
            (relation.dual, rows) for relation, rows in dealing.rows.items() if relation.dual is not None
        ]

    def parameters(self) -> dict[str, Any]:
        common: dict[str, Any] = {}
        own: dict[str, dict[str, Any]] = defaultdict(dict)
        self._parameters.read()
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
        point = np.zeros(self._symbol_count)
        for source, owners in self._declared.items():
            assert isinstance(source, VariableSource)
            for owner, declared in owners.items():
                holder = result if owner == SHARED else result["agents"].get(self._agents[owner], {})
                point[declared.symbols] = np.array(holder.get("variables", {}).get(declared.name), float)
            point[source.symbols] = np.clip(point[source.symbols], source.lower, source.upper)
        return point

    def write_back(self, result: Any, objective_at: Callable[[Array], float]) -> None:
        problem = self._problem
        status = _STATUS.get(result.status, cp.SOLVER_ERROR)
        if result.reason == "unbounded":
            status = cp.UNBOUNDED
        has_point = status in (cp.OPTIMAL, cp.USER_LIMIT)
        plain = result.to_dict() if has_point else {}
        point = self.point(plain) if has_point else np.zeros(0)
        values = {
            source.leaf.id: _as_stored(source.leaf, point[source.symbols])
            for source in self._declared
            if has_point and isinstance(source, VariableSource) and source.leaf is not None
        }
        for variable in problem.variables():
            compat.store_value(variable, values.get(variable.id))
        for dual, rows in self._duals:
            compat.store_value(dual, self._multipliers(dual.shape, rows, plain) if has_point else None)
        if has_point:
            for constraint in problem.constraints:
                _reshape_dual_values(constraint)
        worst = np.inf if isinstance(problem.objective, cp.Minimize) else -np.inf
        value = {cp.INFEASIBLE: worst, cp.UNBOUNDED: -worst}.get(status)
        if has_point:
            # CVXPY has no value a hair outside a domain, for some atoms, or without an absent agent's part.
            is_comparable = not result.absent and not self._parameters.have_changed
            value = objective_at(point) if is_comparable else np.nan
            value = value if np.isfinite(value) else result.objective
        compat.store_ending(problem, status, value, result.seconds, result.rounds)

    def _multipliers(self, shape: tuple[int, ...], dealt: Sequence[DealtRows], result: dict[str, Any]) -> Any:
        """A row that always holds was left out, and has 0."""
        values = np.zeros(shape).ravel()
        for entries, agent, name in dealt:
            own = {} if agent is None else result["agents"].get(self._agents[agent], {})
            found = result["multipliers"] if agent is None else own.get("local_multipliers", {})
            values[entries] = np.array(found.get(name), float).ravel()
        return values.reshape(shape)[()]


def _reshape_dual_values(cone: Any) -> None:
    """A second-order cone's own method gives the shapes, which vary with CVXPY's version."""
    match compat.kind_of(cone):
        case "soc" if cone.args[1].ndim:  # early versions fail on a scalar
            t, x = (np.asarray(dual.value) for dual in cone.dual_variables)
            cone.save_dual_value(np.column_stack([t.ravel(), (x if cone.axis else x.T).reshape(t.size, -1)]))
        case "rsoc":
            t, u, x = (np.asarray(dual.value) for dual in cone.dual_variables)
            cone.save_dual_value([t.ravel("F"), u.ravel("F"), (x if cone.axis else x.T).reshape(t.size, -1)])


def _require_finite(parameter: cp.Parameter, entries: Array) -> None:
    if np.isinf(entries).any():
        raise InputError(
            f"the Parameter {quoted(parameter.name())} is infinite. Only a limit may be, if it stands alone on its "
            "side of <= or >=, and has an infinite entry when you call load, solve or start"
        )


def _as_stored(variable: cp.Variable, value: Array) -> Any:
    return sp.dia_array(value) if variable.attributes["diag"] else np.asarray(value)


def _masked(value: Array, entries: Integers) -> Any:
    """The Parameter's shape, so that a new value fits, with 0 in the entries that are other agents' data."""
    if len(entries) == value.size:
        return value.copy()
    if value.ndim == 2:
        return stored(sp.csr_array((value.flat[entries], np.divmod(entries, value.shape[1])), value.shape))
    masked = np.zeros(value.size)
    masked[entries] = value[entries]
    return masked
