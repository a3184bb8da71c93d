"""Where our cost and rows differ from CVXPY's, and where an answer does not hold by CVXPY's own values."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.atoms import cones
from pushpull_net.model.cvxpy.dealing import Dealing
from pushpull_net.model.cvxpy.extraction import RELATIONS, Extraction, Relation
from pushpull_net.model.cvxpy.integers import nearest_members, rounded
from pushpull_net.model.cvxpy.refusals import OBJECTIVE_PLACE, shown
from pushpull_net.model.cvxpy.restated.restatement import Restatement
from pushpull_net.model.cvxpy.symbols import VariableSource
from pushpull_net.model.cvxpy.verify.compiled import CompiledRows
from pushpull_net.model.cvxpy.verify.evaluation import Evaluation, Noise
from pushpull_net.model.cvxpy.verify.original import OriginalEvaluation
from pushpull_net.model.cvxpy.verify.points import drawn_point
from pushpull_net.model.oracle.rounding import CONSTANT_ROW_TOLERANCE
from topology_server.common.blocks import Array

# Of 1 + the size of a row's terms. It is above what a row with no variable may be off by.
_AGREEMENT = 10 * CONSTANT_ROW_TOLERANCE
_ROUNDING = Noise(1e-11)  # what a long sum may lose, and small enough that it moves each value in proportion
_MARGIN = 30  # on a spread, since errors may add up where noise cancels
_SCALES = 1.0, 0.01, 100.0  # of a drawn point. The later ones are for domains that the first has missed


class _DrawnPoint(NamedTuple):
    """A point, with CVXPY's values there. A value is unknown outside a domain."""

    point: Array
    theirs: Evaluation
    is_objective_unknown: bool
    unknown_constraints: int


class Verifier:
    """Each method says what is wrong and where, or gives None."""

    def __init__(self, extraction: Extraction, dealing: Dealing) -> None:
        formulation = extraction.formulation
        self._objective = formulation.objective
        self._sense = -1 if formulation.problem.objective.NAME == "maximize" else 1
        self._restatement = formulation if isinstance(formulation, Restatement) else None
        self._extraction = extraction
        self._dealing = dealing

    def at_drawn_point(self, parts: Sequence[AgentPart]) -> str | None:
        tried = []
        for scale in _SCALES:
            point = self._with_twins_alike(drawn_point(self._extraction, scale))
            theirs = Evaluation(self._extraction, point, _ROUNDING, uses_stand_ins=True)
            stated = [relation.expression for relation in self._dealing.rows if relation.tie is None]
            is_objective_unknown = bool(np.isnan(theirs.value(self._objective)).any())
            unknown_constraints = sum(1 for each in stated if np.isnan(theirs.value(each)).any())
            tried.append(_DrawnPoint(point, theirs, is_objective_unknown, unknown_constraints))
            if theirs.is_inside_domains:
                break
        best = min(tried, key=lambda drawn: (drawn.is_objective_unknown, drawn.unknown_constraints))
        return next(self._differences(CompiledRows(parts, self._dealing), best.point, best.theirs), None)

    def at_answer(
        self, parts: Sequence[AgentPart], point: Array, result: Mapping[str, Any], slack: float
    ) -> str | None:
        """`slack` is the relative error that the answer's cost and rows may have."""
        point = self._with_twins_alike(point)
        slack = max(slack, _AGREEMENT)
        theirs = Evaluation(self._extraction, point, _ROUNDING, uses_stand_ins=True)
        objective = result["objective"]
        best = objective if result["status"] == "optimal" else result.get("bound")
        faults = chain(
            self._differences(CompiledRows(parts, self._dealing), point, theirs),
            *(
                self._breaches(true, objective, best, abs(objective), slack)
                for true in self._true(point, slack)
            ),
        )
        return next(faults, None)

    def at_own_answer(
        self,
        part: AgentPart,
        point: Array,
        terms: Sequence[Relation],
        result: Mapping[str, Any],
        slack: float,
    ) -> str | None:
        """The same for one owner's part. The cost's error is relative to the sum of all agents' costs."""
        point = self._with_twins_alike(point)
        slack = max(slack, _AGREEMENT)
        compiled = CompiledRows([part], self._dealing)
        values = compiled.at(point).values
        cost = self._sense * values[0]
        theirs = Evaluation(self._extraction, point, _ROUNDING, uses_stand_ins=True)
        best = cost if result["status"] == "optimal" else None
        size = np.fmax(abs(cost), abs(result["objective"]))
        faults = [self._differences(compiled, point, theirs)]
        for true in self._true(point, slack):
            faults.append(self._breaches(true, cost, best, size, slack))
            faults += [_understated(true, term, values[compiled.rows_of(term)], slack) for term in terms]
        return next(chain(*faults), None)

    def fraction(self, point: Array, slack: float) -> str | None:
        """An integer entry that is not whole."""
        symbols = self._extraction.symbols
        is_off = abs(point - rounded(symbols, point)) > slack
        if not is_off.any():
            return None
        symbol = is_off.argmax()
        source = symbols.sources[symbols.source[symbol]]
        assert isinstance(source, VariableSource)
        if source.leaf is None:
            return f"an integer helper variable is {point[symbol]:.9g}, which is not whole"
        entry = _entry(source.leaf, int(symbol - source.symbols.flat[0]))
        return f"the integer Variable {shown(source.leaf)}{entry} is {point[symbol]:.9g}, which is not whole"

    def compiled_objective_at(self, part: AgentPart, point: Array) -> float:
        """Ours, of one owner's part."""
        return self._sense * CompiledRows([part], self._dealing).at(point).values[0]

    def objective_at(self, point: Array) -> float:
        """CVXPY's, or NaN."""
        return self._true(point, 0.0)[-1].value(self._objective)[0]

    def _true(self, point: Array, slack: float) -> list[Evaluation]:
        """With every atom at its true value: in what was translated, and then in the user's problem if that differs."""
        noise = Noise(slack, slack)
        if self._restatement is None:
            return [Evaluation(self._extraction, point, noise, uses_stand_ins=False)]
        original = OriginalEvaluation(self._extraction, self._restatement, point, noise, uses_bounds=False)
        return [original.restated, original]

    def _with_twins_alike(self, point: Array) -> Array:
        """One stand-in then serves for all the reductions of an atom."""
        point = point.copy()
        for first, *twins in (reduced.helpers for reduced in self._extraction.reduced.values()):
            for twin in twins:
                point[twin] = point[first]
        return point

    def _differences(self, compiled: CompiledRows, point: Array, theirs: Evaluation) -> Iterator[str]:
        """The two sides state the same functions, so they agree to rounding at any point."""
        values, sizes = compiled.at(point)
        allowed = _allowance(sizes)
        yield from _differing(OBJECTIVE_PLACE, theirs, self._objective, self._sense * values[:1], allowed[:1])
        for relation in self._dealing.rows:
            rows = compiled.rows_of(relation)
            is_dealt = rows >= 0
            if (compiled.is_inequality[rows[is_dealt]] != (relation.sense == "<=")).any():
                yield f"{relation.place} has lost its sense, {relation.sense}, in the translation"
            elif relation.tie is None:
                ours = relation.sign * np.where(is_dealt, values[rows], relation.form.numbers())
                within = np.where(is_dealt, allowed[rows], _allowance(abs(ours)))
                yield from _differing(relation.place, theirs, relation.expression, ours, within)
        if self._restatement is not None:
            yield from self._misstatements(self._restatement, point)

    def _misstatements(self, restatement: Restatement, point: Array) -> Iterator[str]:
        """Where the problem that was translated differs from the user's."""
        original = OriginalEvaluation(self._extraction, restatement, point, _ROUNDING, uses_bounds=True)
        for side in restatement.sides:
            for name, part in zip(restatement.part_names, side.image, strict=True):
                ours = original.restated.value(part)
                ours = np.where(np.isnan(ours), original.value(part), ours)
                for difference in _differing(side.place, original, part, ours, _allowance(abs(ours))):
                    yield f"{name} {shown(side.original)} in {difference}"

    def _breaches(
        self, theirs: Evaluation, objective: float, best: float | None, size: float, slack: float
    ) -> Iterator[str]:
        """With every atom at its true value, which also tests the reductions, the cones and the domains.

        Short of the optimum a helper variable may be slack, so the true cost may be better than ours, up to `best`.
        """
        if best is None:
            best = -self._sense * np.inf
        true_cost = theirs.value(self._objective)[0]
        if self._sense * true_cost < self._sense * objective:
            objective = np.clip(true_cost, min(best, objective), max(best, objective))
        allowed = np.array([slack * (1 + size)])
        yield from _differing(OBJECTIVE_PLACE, theirs, self._objective, np.array([objective]), allowed)
        yield from _outside_domains(OBJECTIVE_PLACE, theirs, slack)
        for place, constraint in self._extraction.stated:
            if violation := _violation(theirs, constraint, slack):
                yield f"{place} is violated{violation} in CVXPY"
            yield from _outside_domains(place, theirs, slack)


def _allowance(sizes: Array) -> Array:
    return _AGREEMENT * (1 + np.where(np.isfinite(sizes), sizes, 0.0))


def _differing(place: str, theirs: Evaluation, expression: Any, ours: Array, allowed: Array) -> Iterator[str]:
    value = theirs.value(expression)
    error = np.where(np.isfinite(ours), abs(ours - value), np.inf)
    entries = _beyond_noise(theirs, expression, np.where(np.isfinite(value), error, 0.0), allowed)
    if len(entries):
        k = entries[0]
        yield f"{place}{_entry(expression, k)} is {value[k]:.9g} in CVXPY, and {ours[k]:.9g} in the translation"


def _violation(theirs: Evaluation, constraint: Any, slack: float) -> str | None:
    if compat.kind_of(constraint) == "finiteset":
        x, members = constraint.args
        nearest = nearest_members(theirs.value(x), theirs.value(members))
        distance = abs(theirs.value(x) - nearest)
        entries = _beyond_noise(theirs, x, distance, slack * (1 + abs(nearest)))
        return f"{_entry(x, entries[0])} by {distance[entries[0]]:.3g}" if len(entries) else None
    if (relation := RELATIONS.get(compat.kind_of(constraint))) is None:
        arguments = [theirs.value(each).reshape(each.shape) for each in constraint.args]
        allowed = slack * (1 + np.max([abs(each).max(initial=0) for each in arguments]))
        if not cones.is_outside(constraint, arguments, allowed):
            return None
        allowed += _MARGIN * np.max([theirs.spread(each).max(initial=0) for each in constraint.args])
        return " as a cone" if cones.is_outside(constraint, arguments, allowed) else None
    sense, sign = relation
    value = theirs.value(constraint.expr)
    excess = abs(value) if sense == "==" else sign * value
    entries = _beyond_noise(theirs, constraint.expr, excess, slack)
    return f"{_entry(constraint.expr, entries[0])} by {excess[entries[0]]:.3g}" if len(entries) else None


def _understated(theirs: Evaluation, term: Relation, ours: Array, slack: float) -> Iterator[str]:
    """The coupled row holds with our value of the term, so it holds in CVXPY if sign * (CVXPY's value) <= ours."""
    excess = term.sign * theirs.value(term.expression) - ours
    entries = _beyond_noise(theirs, term.expression, excess, slack)
    if len(entries):
        k = entries[0]
        yield f"{term.place}{_entry(term.expression, k)} takes {excess[k]:.3g} more of its row in CVXPY"
    yield from _outside_domains(term.place, theirs, slack)


def _outside_domains(place: str, theirs: Evaluation, slack: float) -> Iterator[str]:
    """Of the atoms that were met since the last call. A convex argument cannot be held above 0, and is not."""
    while theirs.domains:
        atom, constraint = theirs.domains.pop()
        if constraint.is_dcp() and _violation(theirs, constraint, slack):
            yield f"{place} is outside the domain of {compat.kind_of(atom)} in CVXPY"


def _beyond_noise(theirs: Evaluation, expression: Any, error: Array, allowed: Array | float) -> Any:
    """The entries whose error is too large. The spread takes several evaluations, so only a suspect gets it."""
    if not (error > allowed).any():
        return ()
    return np.flatnonzero(error > allowed + _MARGIN * theirs.spread(expression))


def _entry(expression: Any, flat: int) -> str:
    if expression.size == 1:
        return ""
    return f", at [{', '.join(map(str, np.unravel_index(flat, expression.shape)))}],"
