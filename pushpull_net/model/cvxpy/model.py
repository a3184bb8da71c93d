"""A CVXPY problem, tied to the scenario that states it."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pushpull_net.model.cvxpy.restated.exponentials import exponentiated
from pushpull_net.model.scenario import Scenario
from pushpull_net.model.validation.locations import agent_place
from topology_server.common.errors import InputError

if TYPE_CHECKING:
    from pushpull_net.model.cvxpy.dealing import Table

# A state that a loop builds up step by step nests deeply, and we take more frames for a level than CVXPY does.
_FRAMES = 3000
_REMEDY = "That is a fault in pushpull-net or in CVXPY; state that part in another way, and please report it."
NOT_FINITE = "Not confirmed optimal: the answer holds a value that is not finite."
_RESTS_ON_ROUNDING = (
    "Not confirmed optimal: the dual values are so large that rounding decides the answer. The constraints may have "
    "no positive point, as x + y <= 1 and x >= 1 have none; loosen the one with the largest dual value."
)

Data = Mapping[str, Any]


def is_problem(source: Any) -> bool:
    cvxpy = sys.modules.get("cvxpy")
    return cvxpy is not None and isinstance(source, cvxpy.Problem)


@contextmanager
def translating() -> Iterator[None]:
    """Makes room for deep expressions. NumPy is silent, since a number that is not finite is refused by name."""
    limit = sys.getrecursionlimit()
    try:
        sys.setrecursionlimit(max(limit, _FRAMES))
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise InputError(
            "an expression is nested too deeply; give an inner part a Variable of its own"
        ) from None
    finally:
        sys.setrecursionlimit(limit)


def refuse_difference(difference: str | None) -> None:
    if difference:
        raise InputError(f"at a drawn point, {difference}. {_REMEDY}")


def doubt_of(breach: str | None) -> str | None:
    return f"Not confirmed optimal: at the answer, {breach}. {_REMEDY}" if breach else None


class Model:
    """`agents` maps each name to a list of what it owns: Variables or slices of them, constraints and terms."""

    def __init__(self, problem: Any, agents: Any, gp: bool = False) -> None:
        # These import CVXPY, which whoever has a problem has too.
        from pushpull_net.model.cvxpy.claims import Claims
        from pushpull_net.model.cvxpy.dealing import Dealing
        from pushpull_net.model.cvxpy.extraction import Extraction
        from pushpull_net.model.cvxpy.refusals import check_dcp, check_problem
        from pushpull_net.model.cvxpy.restated.complex_parts import real_formulation
        from pushpull_net.model.cvxpy.restated.geometric import GeometricProgram, check_geometric_program
        from pushpull_net.model.cvxpy.values import ValueTransfer
        from pushpull_net.model.cvxpy.verify.comparison import Verifier

        with translating():
            if not problem.variables():
                raise InputError("the problem has no Variables")
            check_problem(problem)
            if gp:
                check_geometric_program(problem)
            else:
                check_dcp(problem, if_geometric="so pass gp=True")
            claims = Claims(problem, agents)
            formulation = GeometricProgram(problem, claims) if gp else real_formulation(problem, claims)
            extraction = Extraction(formulation)
            dealing = Dealing(extraction)
        self.in_users_words = dealing.in_users_words
        self._is_geometric = gp
        self._values = ValueTransfer(extraction, dealing)
        self._verifier = Verifier(extraction, dealing)
        # These are the scenario's names for the logarithms of the user's Variables.
        self._logarithms = dealing.names_of_variables() if gp else set()
        self._parameters = extraction.parameters
        self._is_edited = False  # then the scenario is meant to differ from the problem
        self.document: Table = dealing.document(problem.objective.NAME == "maximize")
        self._needed = {claims.agents[agent] for agent in dealing.has_helper_rows}
        changes = self.changes()
        self.document["data"] |= changes["data"]
        for name, data in changes["agents"].items():
            self.document["agents"][name]["data"] |= data

    def changes(self) -> dict[str, Any]:
        """Keywords for `update`, with the present values of the Parameters."""
        with np.errstate(all="ignore"):
            return self._values.parameters()

    def adopt(self, data: Data | None, agents: Mapping[str, Data] | None, rhs: Data | None) -> None:
        """Sets the Parameters of these names, or an agent's entries of them, after an update that went by name."""
        if rhs:
            self._is_edited = True
        for agent, changed in [(None, data), *(agents or {}).items()]:
            self._values.adopt(changed or {}, agent)
            if not self._values.are_parameters(changed or {}):
                self._is_edited = True

    def verify(self, scenario: Scenario) -> None:
        """Refuses a scenario whose cost or rows are not the problem's, with the Parameters as of `changes`."""
        if self._is_edited:
            return
        with np.errstate(all="ignore"):
            refuse_difference(self._verifier.at_drawn_point(list(scenario.parts.values())))

    def doubt(self, scenario: Scenario, result: Mapping[str, Any], slack: float) -> str | None:
        """Why a checked point is no answer to the problem, whose cost and rows may be off by `slack`."""
        if result["absent"]:
            return None
        point = self._values.point(result)
        objective = result["objective"]
        with np.errstate(all="ignore"):
            if objective is None or not np.isfinite(objective):
                return NOT_FINITE
            if not self._values.is_finite(point, objective):
                return NOT_FINITE
            if self._is_geometric and self._rests_on_rounding(result, slack):
                return _RESTS_ON_ROUNDING
            if fraction := self._verifier.fraction(point, slack):
                return doubt_of(fraction)
            if self._is_edited or self._parameters.have_changed:
                return None
            parts = list(scenario.parts.values())
            return doubt_of(self._verifier.at_answer(parts, self._values.exact(point), result, slack))

    def _rests_on_rounding(self, result: Mapping[str, Any], slack: float) -> bool:
        """Whether ε Σ|λ| > slack (1 + |cost|), where ε is the rounding of a row in logarithms.

        x + y <= 1 and x >= 1 have no positive point, but hold in floating point once y is below ε.
        """
        sensitivity = sum(np.abs(dual).sum() for dual in self._values.dual_values(result).values())
        return bool(np.finfo(float).eps * sensitivity > slack * (1 + abs(result["objective"])))

    def require_everyone(self, argument: str) -> None:
        """Refuses a way to solve a geometric program without some agent."""
        if self._is_geometric:
            raise InputError(
                f"{argument}: a geometric program needs every agent, since a term that is left out in logarithms "
                "would count as 1; solve the problem that has no such term"
            )

    def require_present(self, absent: Iterable[str]) -> None:
        """Without its helper variable, a helper's coupled row would hold the other agents' sum at 0."""
        self.require_everyone("leave")
        if needed := sorted(self._needed.intersection(absent)):
            raise InputError(
                f"{agent_place(needed[0])} holds a term that spans agents, so the others cannot solve without it; "
                "list that term under an agent that stays"
            )

    def users_objective(self, value: float | None) -> float | None:
        """The scenario of a geometric program has the logarithm of the user's objective."""
        if value is None or not self._is_geometric:
            return value
        with np.errstate(all="ignore"):
            return float(np.exp(value))

    def users_result(self, result: dict[str, Any]) -> dict[str, Any]:
        """The result of a geometric program has the user's own objective and Variables, and not their logarithms."""
        return exponentiated(result, self._logarithms) if self._is_geometric else result

    def write_back(self, result: Any) -> None:
        """Fills in the status, the value, the Variables and the dual values from the scenario's own result."""
        with np.errstate(all="ignore"):
            self._values.write_back(result, self._verifier.objective_at)
