"""The agents' lists: which entries of Variables, which constraints and which terms each calls its own."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms.affine import rearranged, rearranges
from pushpull_net.model.cvxpy.compat import AffAtom, Atom, Constraint, kind_of
from pushpull_net.model.cvxpy.forms import Integers, flat_indices
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED
from pushpull_net.model.validation.locations import agent_place, place, quoted
from topology_server.common.errors import InputError

_EXAMPLE = 'as in agents={"coal": [p1], "gas": [P[1], ramp_limit], "site": [loss]}'


class OwnedSlice(NamedTuple):
    agent: int
    entries: Integers  # flat indices, in the shape of the slice


class _Sliced(NamedTuple):
    array: Any
    entries: Integers


class Claims:
    def __init__(self, problem: Any, agents: Any) -> None:
        if not isinstance(agents, Mapping) or not agents or not all(isinstance(name, str) for name in agents):
            raise InputError(
                f"a CVXPY problem needs `agents`, a dict from each name to what it owns, {_EXAMPLE}"
            )
        self.agents: list[str] = list(agents)
        self.slices: dict[int, list[OwnedSlice]] = defaultdict(list)  # by the Variable's id
        self.owners = {v.id: np.full(v.size, SHARED, np.int64) for v in problem.variables()}
        self.parameters: dict[int, Integers] = {}  # by id, the owner of each entry
        self.constraints: dict[int, int] = {}
        self.helpers: set[int] = set()  # the ids of Variables that a restatement has added
        self._terms: dict[int, list[int]] = defaultdict(list)  # by structure, an agent for each occurrence
        self._entries: dict[int, Integers] = {}  # by structure, the owners of an array of terms
        self._structures = _Structures()
        self._constraint_ids = {constraint.id for constraint in problem.constraints}
        self._problem = problem
        self._objective = problem.objective.expr
        self._occurrences: Counter[int] = Counter()
        self._objects: Counter[int] = Counter()
        self._met: Counter[int] = Counter()
        for agent, (name, items) in enumerate(agents.items()):
            with place(agent_place(name)):
                for item in _flattened(items):
                    self._claim(agent, item)

    @cached_property
    def _parameter_ids(self) -> set[int]:
        return {
            parameter.id for parameter in compat.parameters_in(self._objective, *self._problem.constraints)
        }

    @property
    def has_terms(self) -> bool:
        return bool(self._terms or self._entries)

    def holder(self, expression: Any, is_in_objective: bool) -> int | None:
        """The agent that listed this term. One that the objective holds several times goes to each in turn."""
        key = self._structures.key(expression)
        if key not in self._terms or not (is_in_objective or expression.args):
            return None
        agents = self._terms[key]
        if not is_in_objective:
            return agents[0]
        turn = self._met[key]
        self._met[key] += 1
        return agents[turn] if turn < len(agents) else agents[0]

    def holders_by_entry(self, expression: Any) -> Integers | None:
        return self._entries.get(self._structures.key(expression))

    def is_listed(self, expression: Any) -> bool:
        """As a term, in whole or in some entries."""
        if not self.has_terms:
            return False
        key = self._structures.key(expression)
        return key in self._terms or key in self._entries

    def equate(self, image: Any, term: Any) -> None:
        """From now on `image` counts as that term."""
        self._structures.equate(image, term)

    def inherit(self, image: Any, original: Any) -> None:
        """A Variable or a Parameter gets the owners of the one that it stands for."""
        if isinstance(original, cp.Variable):
            self.owners[image.id] = self.owners[original.id]
            self.slices[image.id] = self.slices[original.id]
        elif original.id in self.parameters:
            self.parameters[image.id] = self.parameters[original.id]

    def add_helper(self, variable: cp.Variable, agent: int) -> None:
        self.owners[variable.id] = np.full(variable.size, agent, np.int64)
        self.helpers.add(variable.id)

    def _claim(self, agent: int, item: Any) -> None:
        if isinstance(item, cp.Minimize | cp.Maximize):
            item = item.expr
        if isinstance(item, Constraint):
            if item.id not in self._constraint_ids:
                raise InputError(
                    f"{shown(item)} is not in the problem; list the very object that is in problem.constraints"
                )
            self._require_unclaimed(item, agent, [self.constraints.setdefault(item.id, agent)])
        elif not isinstance(item, cp.Expression):
            raise InputError(
                f"{quoted(repr(item))} is not a CVXPY Variable, constraint or term; list those, {_EXAMPLE}"
            )
        else:
            self._claim_expression(agent, item)

    def _claim_expression(self, agent: int, item: Any) -> None:
        array, entries = _sliced(item)
        if isinstance(array, cp.Variable):
            self._claim_variable(agent, item, array, entries)
        elif isinstance(item, cp.Parameter):
            self._claim_parameter(agent, item, array, entries)
        else:
            if not self._occurrences:
                self._count(self._objective)
            if isinstance(array, cp.Parameter) and not self._is_slice_in_objective(item, array):
                self._claim_parameter(agent, item, array, entries)
            else:
                self._claim_term(agent, item)

    def _is_slice_in_objective(self, item: Any, parameter: cp.Parameter) -> bool:
        """Then it is a term of the agent's cost, like any other that is listed."""
        return any(self._occurrences[self._structures.key(each)] for each in (item, parameter))

    def _claim_parameter(self, agent: int, item: Any, parameter: cp.Parameter, entries: Integers) -> None:
        if parameter.id not in self._parameter_ids:
            raise InputError(f"{shown(item)} is not in the problem; leave it out")
        owners = self.parameters.setdefault(parameter.id, np.full(parameter.size, SHARED, np.int64))
        self._require_unclaimed(item, agent, owners[entries].ravel())
        owners[entries] = agent

    def _claim_variable(self, agent: int, item: Any, variable: cp.Variable, entries: Integers) -> None:
        if variable.id not in self.owners:
            raise InputError(
                f"{shown(item)} is not in the problem; leave it out, or use it in a cost or a constraint"
            )
        self._require_unclaimed(item, agent, self.owners[variable.id][entries].ravel())
        self.owners[variable.id][entries] = agent
        self.slices[variable.id].append(OwnedSlice(agent, entries))

    def _claim_term(self, agent: int, term: Any, is_whole: bool = True) -> None:
        kind = kind_of(term)
        key = self._structures.key(term)
        if self._occurrences[key] and (kind != "addexpression" or term is not self._objective):
            if len(self._terms[key]) < self._occurrences[key]:
                self._terms[key].append(agent)
            elif not term.is_constant() and agent not in self._terms[key]:
                self._require_unclaimed(term, agent, self._terms[key])
        elif kind in ("addexpression", "negexpression"):
            for argument in term.args:
                self._claim_term(agent, argument, is_whole=False)
        elif not self._claim_part(agent, term) and (is_whole or not term.is_constant()):
            raise InputError(
                f"{shown(term)} is not a term of the problem's objective; build the objective from the same "
                "expressions that you list, or list only the agent's Variables. If it stands inside a function, "
                "put a Variable t there, and list a constraint that bounds it by t"
            )

    def _claim_part(self, agent: int, term: Any) -> bool:
        """Entries of an array of terms, their sum, or a multiple of a term that the objective holds."""
        kind = kind_of(term)
        varying = [argument for argument in term.args if not argument.is_constant()]
        if kind in ("multiply", "divexpression") and len(varying) == 1 and varying[0].size == 1:
            inner = varying[0]
            is_own = all(id(node) in self._objects for node in (inner.args if _is_sum(inner) else [inner]))
            if not is_own or isinstance(_sliced(inner).array, cp.Variable):
                return False
            self._claim_term(agent, inner)
            return True
        array, entries = _sliced(term.args[0] if kind == "sum" else term)
        if isinstance(array, cp.Variable):
            return False
        key = self._structures.key(array)
        if not self._occurrences[key]:
            return False
        owners = self._entries.setdefault(key, np.full(array.size, SHARED, np.int64))
        self._require_unclaimed(term, agent, owners[entries].ravel())
        owners[entries] = agent
        return True

    def _count(self, expression: Any) -> None:
        """The terms are what the objective reaches through affine atoms."""
        self._occurrences[self._structures.key(expression)] += 1
        self._objects[id(expression)] += 1
        if isinstance(expression, AffAtom) and not expression.is_constant():
            for argument in expression.args:
                if may_be_term(argument, expression):
                    self._count(argument)

    def _require_unclaimed(self, item: Any, agent: int, owners: Any) -> None:
        if others := sorted(set(np.unique(owners).tolist()) - {agent, SHARED}):
            raise InputError(
                f"{shown(item)} is also claimed by {agent_place(self.agents[others[0]])}; list it under one "
                "agent. A Variable that nobody lists is shared"
            )


def may_be_term(argument: Any, atom: Any) -> bool:
    """A constant is a term only where it is added."""
    return _is_sum(atom) or not argument.is_constant()


def _is_sum(expression: Any) -> bool:
    return kind_of(expression) == "addexpression"


def _flattened(items: Any) -> Iterator[Any]:
    """An item stands for a list of one, and lists may be nested. A subproblem is its objective and constraints."""
    if isinstance(items, cp.Problem):
        if not items.objective.expr.is_constant():
            yield items.objective
        yield from items.constraints
    elif isinstance(items, Iterable) and not isinstance(items, str | cp.Expression):
        for item in items.values() if isinstance(items, Mapping) else items:
            yield from _flattened(item)
    elif items is not None:
        yield items


def _sliced(expression: Any) -> _Sliced:
    """What is left under all indices, transposes and reshapes, and the flat indices that they pick from it."""
    entries = flat_indices(expression.shape)
    while rearranges(expression) and len(expression.args) == 1 and kind_of(expression) != "diag_vec":
        entries = np.asarray(rearranged(expression).ravel()[entries])
        expression = expression.args[0]
    return _Sliced(expression, entries)


class _Structures:
    """Numbers expressions so that two which are built alike get the same number."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # holds the expression too, so that its id stays its own

    def key(self, expression: Any) -> int:
        if id(expression) not in self._seen:
            if isinstance(expression, cp.Constant):
                content = self._frozen(expression.value)
            elif isinstance(expression, cp.Variable | cp.Parameter):
                content = expression.id
            elif isinstance(expression, Atom) and compat.has_numeric(expression):
                content = self._frozen([expression.args, expression.get_data()])
            else:
                content = id(expression)
            number = self._numbers.setdefault(
                (type(expression), expression.shape, content), len(self._numbers)
            )
            self._seen[id(expression)] = number, expression
        return self._seen[id(expression)][0]

    def equate(self, expression: Any, other: Any) -> None:
        self._seen[id(expression)] = self.key(other), expression

    def _frozen(self, value: Any) -> Any:
        if isinstance(value, cp.Expression):
            return self.key(value)
        if isinstance(value, list | tuple):
            return tuple(map(self._frozen, value))
        if sp.issparse(value):
            return self._frozen([*value.nonzero(), value.tocoo().data])
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
        return repr(value)
