"""An owner's CVXPY problem, tied to the part that states it."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.agreement import Agreement
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.model import NOT_FINITE, doubt_of, refuse_difference, translating
from pushpull_net.model.cvxpy.owner.problem import OwnProblem
from pushpull_net.model.cvxpy.owner.translation import OwnDealing, OwnExtraction
from pushpull_net.model.cvxpy.refusals import parameter_value
from pushpull_net.model.cvxpy.values import WITH_A_POINT, ValueTransfer, status_of
from pushpull_net.model.cvxpy.verify.comparison import Verifier
from pushpull_net.model.validation.arrays import Data, is_sparse, to_array
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.blocks import Array, spans
from topology_server.common.errors import InputError, list_briefly, suggestion


class OwnModel:
    """`table` is what a part's file would hold, and `part` is read from it. Both have the Parameters' first values.

    The methods take the part that has the latest values.
    """

    def __init__(
        self, agreement: Agreement, agent: str, problem: cp.Problem, terms: Any, shared: Any
    ) -> None:
        layout = agreement.layout
        with translating():
            own = OwnProblem(problem, terms, shared, layout)
            extraction = OwnExtraction(own, agent, [*layout.variables, *agreement.common_data])
            dealing = OwnDealing(extraction)
        self.warnings = own.warnings  # The compiler's would quote generated text.
        self._agent = agent
        self._problem = problem
        self._shared_names = {variable.name for variable in own.shared.values()}
        self._terms = list(extraction.terms)
        self._parameters = extraction.parameters
        self._values = ValueTransfer(extraction, dealing)
        self._verifier = Verifier(extraction, dealing)
        self.in_users_words = dealing.in_users_words
        with place("part"), self.in_users_words():
            self.table = dealing.document(problem.objective.NAME == "maximize")["agents"][agent]
            self.table["data"] |= self._data()
            self.part = agreement.part(agent, self.table)
            self.verify(self.part)
        self.warnings += self.part.notes

    # Parameters

    def changes(self, part: AgentPart) -> dict[str, Data]:
        """The data in which the Parameters now differ from the part. With none, a solve under way still serves."""
        return {name: new for name, new in self._data().items() if _differs(new, part.data[name])}

    @contextmanager
    def assigning(self, values: Mapping[str, Any]) -> Iterator[None]:
        """Sets the Parameters of these names. Any exception, here or in the block, sets them all back."""
        with compat.restored_on_error(self._parameters.users):
            for name, value in values.items():
                parameter = self._parameter_named(name)
                with place(f"the Parameter {quoted(name)}"):
                    _assign(parameter, value)
                self._parameters.assign(parameter, parameter_value(parameter))
            yield

    def verify(self, part: AgentPart) -> None:
        """Refuses a part whose cost, terms or rows are not the problem's, with the Parameters as of `changes`."""
        with np.errstate(all="ignore"):
            refuse_difference(self._verifier.at_drawn_point([part]))

    def _data(self) -> dict[str, Data]:
        return self._values.parameters()["agents"].get(self._agent, {})

    def _parameter_named(self, name: str) -> Any:
        parameters = self._parameters.users
        found = {parameter.id: parameter for parameter in parameters if parameter.name() == name}
        if not found:
            names = list(dict.fromkeys(parameter.name() for parameter in parameters))
            known = f"; there is {list_briefly(names)}" if names else ""
            raise InputError(f"there is no Parameter {quoted(name)}{suggestion(name[:80], names) or known}")
        if len(found) > 1:
            raise InputError(f"{len(found)} Parameters have the name {quoted(name)}; set the .value of one")
        return next(iter(found.values()))

    # The answer

    def doubt(self, part: AgentPart, result: Mapping[str, Any], slack: float) -> str | None:
        """Why a checked point is no answer for this owner, whose cost and rows may be off by `slack`."""
        if self._agent in result["absent"]:
            return None
        point = self._point(part, result, unused=0.0)
        total = result["objective"]
        if total is None or not np.isfinite(np.append(point, total)).all():
            return NOT_FINITE
        if fraction := self._verifier.fraction(point, slack):
            return doubt_of(fraction)
        if self._parameters.have_changed:
            return None
        with np.errstate(all="ignore"):
            point = self._values.exact(point)
            return doubt_of(self._verifier.at_own_answer(part, point, self._terms, result, slack))

    def clear(self) -> None:
        """Takes the last answer out of the problem."""
        self._values.clear_values()
        compat.clear_ending(self._problem)

    def write_back(self, part: AgentPart, result: Any) -> None:
        """Fills in the status, this owner's own cost, the Variables and the dual values."""
        plain = result.to_dict()
        point = self._values.exact(self._point(part, plain, unused=0.0))
        status = status_of(result)
        has_no_point = self._values.lacks_point(result, point)
        lacks_own_values = status in WITH_A_POINT and not has_no_point and not np.isfinite(point).all()
        # One agent's own constraints make the problem infeasible whoever takes part. Any other ending is the others'.
        is_of_others = self._agent in result.absent and result.reason != "own_constraints"
        if is_of_others or lacks_own_values:
            status = cp.SOLVER_ERROR
        if status in WITH_A_POINT and not has_no_point:
            self._values.write_values(self._values.exact(self._point(part, plain, unused=np.nan)), plain)
            value: float | None = self._cost_at(part, point)
        else:
            self._values.clear_values()
            value = self._values.value_without_point(status)
        compat.store_ending(self._problem, status, value, result.seconds, result.rounds)

    def _cost_at(self, part: AgentPart, point: Array) -> float:
        """CVXPY has no value a hair outside a domain, or for some atoms."""
        with np.errstate(all="ignore"):
            cost = np.nan if self._parameters.have_changed else self._verifier.objective_at(point)
            return cost if np.isfinite(cost) else self._verifier.compiled_objective_at(part, point)

    def _point(self, part: AgentPart, result: Mapping[str, Any], unused: float) -> Array:
        """A wide result may lack the shared entries that the part does not use, which then get the value `unused`."""
        rows = lower_agent(part)
        named = result["agents"].get(self._agent, {}).get("variables", {})
        shared = {}
        for block, span in spans(rows.common.shared.blocks):
            if block.name in self._shared_names:
                by_entry = (named.get(block.label(entry)) for entry in range(block.length))
                values = np.array(named[block.name] if block.name in named else list(by_entry), float).ravel()
                is_used = np.isin(np.arange(span.start, span.stop), rows.used)
                values[np.isnan(values) & ~is_used] = unused
                shared[block.name] = values.reshape(block.shape)
        return self._values.point({**result, "variables": shared})


def _differs(new: Data, old: Data) -> bool:
    if is_sparse(new) and is_sparse(old):
        return (new != old).nnz > 0
    return not np.array_equal(new, old)


def _assign(parameter: cp.Parameter, given: Any) -> None:
    """CVXPY checks the shape, and attributes such as a sign, on which convexity may rest."""
    try:
        is_plain = parameter.ndim <= 2 and not parameter.is_complex()
        value = to_array(given, allow_infinite=True) if is_plain else given
        with warnings.catch_warnings(action="ignore"):  # CVXPY warns of a dense value for a sparse Parameter.
            parameter.value = np.array(value, complex if parameter.is_complex() else float)
    except InputError:
        raise
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"CVXPY refuses the value: {quoted(error, 200)}") from None
