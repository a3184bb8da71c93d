"""The whole problem solved centrally by CVXPY, and a judge of results."""

import operator
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.compiler import parser
from pushpull_net.model.compiler.layout import Variable
from pushpull_net.model.reference_reader import Reader, total
from pushpull_net.model.scenario import Scenario
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
_TOLERANCES = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
# Branch and bound may take for ever, and a point whose gap is still open is no optimum.
MILP_SECONDS = 20.0


@dataclass(frozen=True)
class Reference:
    """Values are arrays of the declared shapes. Without an optimum they are absent, and `objective` is NaN.

    A problem with integer variables has no multipliers, so those are NaN.
    """

    status: str  # CVXPY's, such as "optimal", "optimal_inaccurate", "infeasible" or "unbounded"
    objective: float  # as a result has it: the sum that was maximised, if it was
    shared: dict[str, Array]
    private: dict[str, dict[str, Array]]  # by agent
    multipliers: dict[str, Array]


class Judgement(NamedTuple):
    """The worst over all agents' own points. `optimal` promises 1e-5 for both at the default tolerance."""

    objective_error: float  # relative to 1 + |optimum|
    violation: float  # relative to 1 + |rhs|, or an integer variable's distance from a whole number


def solve_reference(scenario: Scenario) -> Reference:
    """With integer variables it is HiGHS's proved optimum, and InputError is raised unless the problem is linear."""
    return _Central(scenario).solve()


def judge(scenario: Scenario, result: Mapping[str, Any], optimum: float | None = None) -> Judgement:
    """Judges a result in its JSON form. A missing or undefined value counts as an infinite error."""
    central = _Central(scenario)
    if optimum is None:
        reference = central.solve()
        if not np.isfinite(optimum := reference.objective):
            raise InputError(f"CVXPY finds no optimum to judge by: its status is {reference.status}")
    worst = np.zeros(2)
    points = {name: entry["variables"] for name, entry in result["agents"].items()}
    if points.keys() != central.private.keys():
        return Judgement(np.inf, np.inf)
    with np.errstate(all="ignore"):
        if not all(_assign(variables, points[name]) for name, variables in central.private.items()):
            return Judgement(np.inf, np.inf)
        for point in list(points.values())[: None if central.shared else 1]:
            if not _assign(central.shared, point):
                return Judgement(np.inf, np.inf)
            error = abs(central.sign * np.sum(central.cost.value) - optimum) / (1 + abs(optimum))
            worst = np.maximum(worst, [error, central.violation()])
    return Judgement(*np.where(np.isnan(worst), np.inf, worst).tolist())


def _assign(variables: Mapping[str, Any], point: Mapping[str, Any]) -> bool:
    for name, variable in variables.items():
        value = np.asarray(point.get(name), float)
        if not np.isfinite(value).all():
            return False
        variable.value = value.reshape(variable.shape)
    return True


class _Central:
    def __init__(self, scenario: Scenario) -> None:
        try:
            import cvxpy
        except ImportError:
            raise InputError("reference answers need CVXPY: pip install 'pushpull-net[reference]'") from None
        self.cp = cvxpy
        self.bounds: list[Any] = []
        self.rows: list[tuple[Any, str, Any]] = []
        self.integers: list[Any] = []
        parts = list(scenario.parts.values())
        self.shared = self._declare(parts[0].shared)
        self.private = {part.agent: self._declare(part.private) for part in parts}
        costs = []
        terms = {c.name: [cvxpy.Constant(np.zeros(c.block.length))] for c in parts[0].coupled}
        for part in parts:
            reader = Reader(cvxpy, part, self.shared | self.private[part.agent])
            costs.append(cvxpy.sum(reader.expression(part.minimize)))
            for name, text in part.terms.items():
                term = reader.expression(text)
                terms[name].append(cvxpy.sum(term) if term.size == 1 else cvxpy.vec(term, order="C"))
            for text in part.subject_to:
                for left, sense, right in parser.parse_relation(text):
                    sides = reader.broadcast(reader.read(left), reader.read(right))
                    self.rows.append((sides[0], sense, sides[1]))
        self.cost = total(costs)
        self.sign = -1 if scenario.manifest.maximize else 1
        self.coupled = {}  # for each block, its limited rows and their place in `rows`
        for coupling in parts[0].coupled:
            rhs = np.broadcast_to(coupling.rhs, coupling.block.length)
            limited = np.flatnonzero(np.isfinite(rhs))
            self.coupled[coupling.block] = limited, len(self.rows)
            if len(limited):
                self.rows.append((total(terms[coupling.name])[limited], coupling.sense, rhs[limited]))

    def _declare(self, declared: Sequence[Variable]) -> dict[str, Any]:
        cp = self.cp
        variables = {}
        for variable in declared:
            variables[variable.name] = cp.Variable(variable.block.shape)
            entries = cp.vec(variables[variable.name], order="C")
            if variable.is_integer:
                self.integers.append(entries)
            for bound, sign in ((variable.lower, -1), (variable.upper, 1)):
                bound = np.broadcast_to(bound, entries.shape)
                if (finite := np.flatnonzero(np.isfinite(bound))).size:
                    self.bounds.append(sign * (entries[finite] - bound[finite]) <= 0)
            if variable.radius is not None:
                self.rows.append((cp.norm(entries), "<=", variable.radius))
            if variable.simplex is not None:
                self.bounds.append(entries >= 0)
                self.rows.append((cp.sum(entries), "==", variable.simplex))
        return variables

    def solve(self) -> Reference:
        cp = self.cp
        rows = [
            _RELATIONS[sense](cp.Expression.cast_to_const(left), right) for left, sense, right in self.rows
        ]
        # CVXPY would refuse a fractional value for an integer Variable, and `judge` has to assign one.
        whole = [entries == cp.Variable(entries.shape, integer=True) for entries in self.integers]
        problem = cp.Problem(cp.Minimize(self.cost), [*self.bounds, *rows, *whole])
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # the status says it
                self._run_solver(problem)
        except cp.SolverError:
            return Reference("solver_error", np.nan, {}, {}, {})
        except cp.DCPError:
            raise InputError("CVXPY cannot see that the problem is convex as it is written") from None
        if self.integers and problem.status == "optimal_inaccurate":  # HiGHS's time was up.
            return Reference("user_limit", np.nan, {}, {}, {})
        if not problem.status.startswith("optimal"):
            return Reference(problem.status, np.nan, {}, {}, {})

        def values(variables: Mapping[str, Any]) -> dict[str, Array]:
            return {
                n: np.zeros(v.shape) if v.value is None else np.array(v.value) for n, v in variables.items()
            }

        multipliers = {block.name: np.zeros(block.shape) for block in self.coupled}
        for block, (limited, at) in self.coupled.items():
            if len(limited):
                multipliers[block.name].put(limited, np.nan if self.integers else rows[at].dual_value)
        return Reference(
            problem.status,
            # CVXPY evaluates the cost afresh, and its point may be a hair outside a function's domain.
            self.sign * float(problem.value if np.isfinite(problem.value) else problem.solution.opt_val),
            values(self.shared),
            {agent: values(variables) for agent, variables in self.private.items()},
            multipliers,
        )

    def _run_solver(self, problem: Any) -> None:
        from pushpull_net.model.cvxpy.compat import SOLVE_OPTIONS  # it imports CVXPY

        if not self.integers:
            problem.solve(solver="CLARABEL", **_TOLERANCES, **SOLVE_OPTIONS)
            return
        is_linear = problem.is_qp() and problem.objective.expr.is_pwl()
        if not is_linear:
            raise InputError("HiGHS takes integer variables only where the whole problem is piecewise linear")
        # SciPy's solver is HiGHS, and every version of CVXPY has it.
        limits = {"mip_rel_gap": 0.0, "time_limit": MILP_SECONDS}
        problem.solve(solver="SCIPY", scipy_options=limits, **SOLVE_OPTIONS)

    def violation(self) -> float:
        """The worst at the variables' present values."""
        found = [np.max(bound.violation()) for bound in self.bounds]
        found += [np.max(np.abs(entries.value - np.round(entries.value))) for entries in self.integers]
        for left, sense, right in self.rows:
            left, right = getattr(left, "value", left), getattr(right, "value", right)
            over = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[sense]
            found.append(np.max(over / (1 + np.abs(right))))
        return float(np.max([0, *found]))
