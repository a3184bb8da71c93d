"""How one owner's part differs from a whole scenario: the agreement has the shared variables and the coupled rows."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.compiler.layout import Coupling
from pushpull_net.model.cvxpy.claims import Claims
from pushpull_net.model.cvxpy.dealing import Dealing, DealtRows
from pushpull_net.model.cvxpy.extraction import Extraction, Relation
from pushpull_net.model.cvxpy.forms import Form, Integers
from pushpull_net.model.cvxpy.owner.problem import OwnProblem, OwnTerm
from pushpull_net.model.cvxpy.restated.complex_parts import real_formulation
from pushpull_net.model.cvxpy.symbols import SHARED, VariableSource
from pushpull_net.model.validation.locations import place
from topology_server.common.errors import InputError

OWNER = 0  # the number of the only agent in the translation, whatever its place in the agreement


class OwnExtraction(Extraction):
    """`terms` has a relation for each term, which is written as if the term were all of its row."""

    def __init__(self, problem: OwnProblem, agent: str, taken: Iterable[str]) -> None:
        self._shared = problem.shared
        self.terms: dict[Relation, Coupling] = {}
        private = [variable for variable in problem.variables() if variable.id not in problem.shared]
        with place("part"):
            super().__init__(real_formulation(problem, Claims(problem, {agent: private})), taken)
        for self._place, tie in problem.ties:
            self._state(tie)
        for term in problem.terms:
            self._add_term(term)

    def _users_variable(self, variable: cp.Variable) -> None:
        if agreed := self._shared.get(variable.id):
            source = VariableSource(agreed.name, agreed.lower, agreed.upper, variable)
            self._add_variable(variable, source, SHARED)
        else:
            super()._users_variable(variable)

    def _choosers(self, finite_set: Any, form: Form) -> Integers:
        return np.full(form.size, OWNER)

    def _add_term(self, term: OwnTerm) -> None:
        sense = term.coupling.sense
        self._place = term.place
        with place(term.place):
            expression = self.formulation.real_valued(term.expression, term.place)
            form = self._form(expression)
            if np.isinf(form.weight).any():
                raise InputError("it holds an infinite number; give a finite one")
        if sense == ">=":
            self._relate(form, "<=", sign=-1, expression=expression)
        else:
            self._relate(form, sense, expression=expression)
        self.terms[self.relations[-1]] = term.coupling


class OwnDealing(Dealing):
    """Every row but a term is the owner's local constraint, and a term keeps its constants."""

    states_rhs = False
    remedy_with_integers = "put a piecewise-linear model in its place"

    def __init__(self, extraction: OwnExtraction) -> None:
        self._terms = extraction.terms
        super().__init__(extraction)

    def _agents_of(self, relation: Relation) -> Integers:
        return np.full(relation.form.size, OWNER)

    def _deal(self, relation: Relation) -> list[DealtRows]:
        if relation not in self._terms:
            return super()._deal(relation)
        block = self._terms[relation].block
        share = self._shares[OWNER]
        text = share.writer.write(relation.form.scaled(relation.sign))
        if len(block.shape) == 2 and block.length > 1:
            text = f'reshape({text}, {block.shape}, "C")'
        share.terms[block.name].append(text)
        return [DealtRows(np.arange(block.length), None, block.name)]
