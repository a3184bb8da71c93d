"""Deals an extracted problem out to the agents, entry by entry, and writes the scenario."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.compiler.forms.mixed_integer import RULE
from pushpull_net.model.cvxpy.extraction import Extraction, Relation, Tie, unused
from pushpull_net.model.cvxpy.forms import ONE, Form, Integers, add, flat_indices, groups
from pushpull_net.model.cvxpy.helpers import Helpers
from pushpull_net.model.cvxpy.refusals import shown
from pushpull_net.model.cvxpy.symbols import SHARED, AtomSource, ParameterSource, SymbolSource, VariableSource
from pushpull_net.model.cvxpy.writer import Context, Declared, Writer, declared_shape, joined
from pushpull_net.model.oracle.rounding import CONSTANT_ROW_TOLERANCE
from pushpull_net.model.validation.locations import agent_place, quoted
from topology_server.common.errors import InputError

Table = dict[str, Any]
_COUPLED = -2  # in place of the agent whose local constraint a row is


class DealtRows(NamedTuple):
    """Where some entries of a constraint went: into a coupled constraint, or an agent's `subject_to[k]`."""

    entries: Integers
    agent: int | None
    name: str


@dataclass
class _AgentText:
    writer: Writer
    cost: list[str] = field(default_factory=list)
    terms: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    subject_to: list[str] = field(default_factory=list)


class Dealing:
    """`declared`, `rows` and `parameters` say where everything went. They are by agent, or SHARED for all."""

    states_rhs = True  # whether the coupled rows' right-hand sides come from the problem
    remedy_with_integers = (
        "put a piecewise-linear model in its place, or list its term or its constraint under an agent with no "
        "integer variable"
    )

    def __init__(self, extraction: Extraction) -> None:
        self._extraction = extraction
        self._symbols = extraction.symbols
        self.declared: dict[SymbolSource, dict[int, Declared]] = {}
        self.rows: dict[Relation, list[DealtRows]] = {}
        self._positions: dict[SymbolSource, Integers] = {}
        self.has_helper_rows: set[int] = set()  # agents
        self._helpers = 0
        self._constraints: dict[str, Table] = {}
        self._constraint_names: set[str] = set()
        self._constants: list[tuple[str | None, Form]] = []  # Parameters in a coupled constraint or the cost
        self._shares = [_AgentText(self._writer(agent)) for agent in range(len(extraction.claims.agents))]
        self._common = Writer(self._symbols, extraction.names, "b", lambda form, _: form, self._locate)

        self._spread(None, extraction.objective)
        for relation in extraction.relations:
            self.rows[relation] = self._deal(relation)
        self._keep_domains()
        self._place_parameters()
        for source in self._symbols.sources:
            if isinstance(source, VariableSource):
                self._declare(source)
        self.parameters = self._parameter_entries()

    def document(self, is_maximised: bool) -> Table:
        """All but the values of the Parameters."""
        variables: dict[int, Table] = defaultdict(dict)
        for source, parts in self.declared.items():
            for owner, declared in parts.items():
                variables[owner][declared.name] = _variable_table(source, declared)
        agents = {}
        for agent, (name, share) in enumerate(zip(self._extraction.claims.agents, self._shares, strict=True)):
            agents[name] = {
                "variables": variables[agent],
                "data": share.writer.data,
                "maximize" if is_maximised else "minimize": joined(share.cost or ["0"]),
                "terms": {row: joined(texts) for row, texts in share.terms.items()},
                "subject_to": share.subject_to,
            }
        tables = {"variables": variables[SHARED], "constraints": self._constraints, "data": self._common.data}
        return {"name": "cvxpy", **tables, "agents": agents}

    def names_of_variables(self) -> set[str]:
        """All that the scenario has, but for the helper variables."""
        return {
            declared.name
            for source, owners in self.declared.items()
            if isinstance(source, VariableSource) and source.leaf is not None
            for declared in owners.values()
        }

    @contextmanager
    def in_users_words(self) -> Iterator[None]:
        """The compiler refuses what an agent with integers cannot hold by our text. This names the user's atom."""
        try:
            yield
        except InputError as error:
            raise InputError(self._reworded(str(error))) from None

    def _reworded(self, message: str) -> str:
        refusal, rule, _ = message.partition(RULE)
        for agent, share in zip(self._extraction.claims.agents, self._shares, strict=True):
            if not rule or agent_place(agent) not in refusal:
                continue
            for call, source in share.writer.calls.items():
                _, is_quoted, fault = refusal.partition(quoted(call))
                if is_quoted:
                    item = self._extraction.formulation.original_of(source.item)
                    held = f"{shown(item)}, which {agent_place(agent)} holds,"
                    return f"{source.place}: {held}{fault}{RULE}; {self.remedy_with_integers}"
        return message

    def _writer(self, agent: int) -> Writer:
        helpers = Helpers(self._symbols, agent, partial(self._tie, agent))
        return Writer(self._symbols, self._extraction.names, "c", helpers.localise, self._locate)

    def _tie(self, agent: int, form: Form, sense: str, tie: Tie) -> None:
        self.has_helper_rows.add(agent)
        name = self._couple(f"helper{len(self._constraints) + 1}", form, sense)
        relation = Relation(name, form, sense, None, place=f"the constraint {quoted(name)}", tie=tie)
        self.rows[relation] = [DealtRows(np.arange(form.size), None, name)]

    def _deal(self, relation: Relation) -> list[DealtRows]:
        form = relation.form
        numbers = relation.form.numbers()
        agent = self._agents_of(relation)
        is_plain = np.bincount(form.row[~form.holds_number], minlength=form.size) == 0
        always_holds = is_plain & (abs(numbers) <= CONSTANT_ROW_TOLERANCE)
        if relation.sense == "<=":
            always_holds |= (numbers == -np.inf) | (is_plain & (numbers < 0))
        kept = np.flatnonzero(~always_holds)
        rows = []
        for owner, among in groups(agent[kept]):
            part = form.take(kept[among])
            sense = relation.sense
            if sense == "<=" and (part.weight[part.column != ONE] < 0).all():
                part = part.scaled(-1)
                sense = ">="
            if owner == _COUPLED:
                rows.append(DealtRows(kept[among], None, self._couple(relation.name, part, sense)))
            else:
                name = self._require(self._shares[owner], part, sense, relation.holder is not None)
                rows.append(DealtRows(kept[among], owner, name))
        return rows

    def _agents_of(self, relation: Relation) -> Integers:
        """By entry, the agent whose local constraint it is, or _COUPLED."""
        form = relation.form
        first, last = self._symbols.owners_of(form)
        agent = np.where(first == last, self._symbols.or_default(first), _COUPLED)
        if relation.holder is not None:
            agent[:] = relation.holder
        agent[np.bincount(form.row[form.column != ONE], minlength=form.size) == 0] = _COUPLED
        return agent

    def _require(self, share: _AgentText, form: Form, sense: str, is_listed: bool) -> str:
        left = share.writer.write(form.keeping(form.column != ONE), Context(is_listed))
        right = form.keeping(form.column == ONE).scaled(-1)
        bound = share.writer.number(right.numbers()) if right.is_numeric else share.writer.write(right)
        share.subject_to.append(f"{left} {sense} {bound}")
        return f"subject_to[{len(share.subject_to) - 1}]"

    def _couple(self, name: str, form: Form, sense: str) -> str:
        name = unused(name, self._constraint_names)
        rhs = 0.0 - form.numbers()
        self._constraints[name] = {"sense": sense} | ({"size": form.size} if form.size > 1 else {})
        self._constraints[name]["rhs"] = rhs if np.ptp(rhs) else rhs[0]
        self._spread(name, form.keeping(~form.holds_number))
        return name

    def _spread(self, row: str | None, form: Form) -> None:
        """Gives each term of a coupled constraint, or of the cost, to its owner."""
        is_parameter = (form.column == ONE) & (form.factor != ONE)
        if is_parameter.any():
            self._constants.append((row, form.keeping(is_parameter)))
        form = form.keeping(~is_parameter)
        self._give(row, form, self._symbols.or_default(self._symbols.owner[form.column]))

    def _give(self, row: str | None, form: Form, agents: Integers) -> None:
        for agent, terms in groups(agents):
            share = self._shares[agent]
            text = share.writer.write(form.keeping(terms))
            (share.cost if row is None else share.terms[row]).append(text)

    def _keep_domains(self) -> None:
        """In CVXPY a function confines its argument even where its weight is 0."""
        written: dict[SymbolSource, list[Integers]] = defaultdict(list)
        for share in self._shares:
            for source, entries in share.writer.used.items():
                written[source] += entries
        for source, holder in self._extraction.restricted:
            unwritten = np.setdiff1d(
                flat_indices(source.symbols.shape), np.concatenate([[], *written[source]])
            )
            if not len(unwritten):
                continue
            for argument in (source.arguments[k] for k in source.domain):
                argument = argument.take(flat_indices(argument.shape)[unwritten])
                may_be_negative = (self._symbols.signs_of(argument) <= 0) & (
                    self._symbols.curvatures_of(argument) <= 0
                )
                if not argument.is_constant:
                    form = argument.take(np.flatnonzero(may_be_negative)).scaled(-1)
                    self._deal(Relation("domain", form, "<=", holder))

    def _place_parameters(self) -> None:
        """A Parameter added to a coupled row is its right-hand side, which all know, unless it is an agent's data.

        It is an agent's if that agent lists it, or if some entry of it is in the terms of one agent alone.
        """
        symbols = self._symbols
        users = np.zeros(self._symbols.count, np.int64)
        home = np.full(symbols.count, SHARED)
        is_private = np.zeros(symbols.count, bool)
        for agent, share in enumerate(self._shares):
            for source, entries in share.writer.used.items():
                used = source.symbols.ravel()[np.concatenate(entries)]
                users[used] += 1
                home[used] = agent
        home[users != 1] = SHARED
        for source in symbols.sources:
            if isinstance(source, ParameterSource):
                own = source.symbols.ravel()
                listed = self._extraction.claims.parameters.get(source.leaf.id, SHARED)
                home[own] = np.where(listed == SHARED, home[own], listed)
                for given in source.inputs:
                    if given.shape[0] > 1:
                        np.maximum.at(home, own[given.row], home[given.factor])
                    else:
                        home[own] = np.maximum(home[own], home[given.factor].max(initial=SHARED))
                is_from_private = any(is_private[given.factor].any() for given in source.inputs)
                is_private[own] = is_from_private or np.any(home[own] != SHARED)
            elif isinstance(source, AtomSource):
                for argument in source.arguments:
                    atoms = source.symbols[argument.row // argument.shape[1]]
                    np.maximum.at(home, atoms, home[argument.factor])
                    np.maximum.at(is_private, atoms, is_private[argument.factor])
        for row, form in self._constants:
            is_term = is_private[form.factor] | (row is None)
            self._give(row, form.keeping(is_term), np.maximum(home[form.factor[is_term]], 0))
            if row is not None and not is_term.all():
                table = self._constraints[row]
                rhs = Form.of_numbers(np.broadcast_to(table["rhs"], form.shape), form.shape)
                table["rhs"] = self._common.write(add([rhs, form.keeping(~is_term).scaled(-1)], form.shape))

    def _parameter_entries(self) -> dict[ParameterSource, dict[int, Integers]]:
        found: dict[ParameterSource, dict[int, Integers]] = defaultdict(dict)
        for agent, writer in [(SHARED, self._common), *enumerate(share.writer for share in self._shares)]:
            for source, entries in writer.used.items():
                if isinstance(source, ParameterSource):
                    holder = SHARED if SHARED in found[source] else agent
                    found[source][holder] = np.unique(
                        np.concatenate([*entries, found[source].get(holder, entries[0])])
                    )
        return found

    def _locate(self, symbols: Integers) -> tuple[Declared, Integers]:
        source = self._symbols.sources[self._symbols.source[symbols[0]]]
        assert isinstance(source, VariableSource)
        declared = self._declare(source)[self._symbols.owner[symbols[0]]]
        return declared, self._positions[source][symbols - source.symbols.flat[0]]

    def _declare(self, source: VariableSource) -> dict[int, Declared]:
        """Each owner has its entries under the Variable's name, in the shape of the slice that it listed."""
        if source not in self.declared:
            flat = source.symbols.ravel()
            name = source.name
            names = self._extraction.names
            slices = {} if source.leaf is None else dict(self._extraction.claims.slices[source.leaf.id])
            if source.leaf is None:
                self._helpers += 1
                name = unused(f"helper{self._helpers}", names)
            self.declared[source] = {}
            self._positions[source] = np.zeros(flat.size, np.int64)
            for owner, entries in groups(self._symbols.owner[flat]):
                if len(entries) == flat.size:
                    entries = flat_indices(source.symbols.shape)
                elif owner in slices and np.array_equal(np.sort(slices[owner], None), entries):
                    entries = slices[owner]
                self._positions[source][entries.ravel()] = np.arange(entries.size)
                is_remainder = owner == SHARED and entries.size < flat.size
                self.declared[source][owner] = Declared(
                    unused(f"{name}_shared", names) if is_remainder else name,
                    np.reshape(flat[entries], declared_shape(entries.shape)),
                )
        return self.declared[source]


def _variable_table(source: Any, declared: Declared) -> Table:
    shape = declared.symbols.shape
    entries = declared.symbols - source.symbols.flat[0]
    table: Table = {"shape": list(shape)} if len(shape) == 2 else {"size": shape[0]} if shape else {}
    for key, bound in ("lower", source.lower), ("upper", source.upper):
        values = np.ravel(bound)[entries]
        if np.isfinite(values).any():
            table[key] = values if (values != values.flat[0]).any() else float(values.flat[0])
    if np.broadcast_to(source.is_integer, source.symbols.shape).ravel()[entries].all():
        table["integer"] = True
    return table
