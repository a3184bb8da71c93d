"""Names the constraints that conflict, once infeasibility is proved. Nothing here decides whether it is.

If one agent's own constraints cannot hold, that agent names them. Otherwise the root names *parts*. A part is a coupled
row, all the constraints of one agent's own, or the domains of one agent's functions. Each has a key: a coupled row's is
its position, and after the last position come two keys for each agent.

Under masks all agents have the first agent's two keys, since a sum under a key of its own would be one agent's number.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.base.allreduce import alone
from pushpull_net.methods.base.program import Ending, Program
from pushpull_net.methods.certificates import endings
from pushpull_net.methods.certificates.endings import MOST_NAMED
from pushpull_net.methods.newton.kkt.collectives import Summed, broadcast, least_disclosed, reduce
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.reduces import step_units
from pushpull_net.methods.newton.termination.decrease import PlaceInBox, farkas_decrease
from pushpull_net.methods.newton.termination.farkas import is_farkas_certificate
from pushpull_net.methods.newton.termination.infeasibility import least_violation
from pushpull_net.methods.newton.termination.monitor import Termination
from pushpull_net.methods.newton.termination.tolerances import DATA_ROUNDING, NAMED_WEIGHT
from pushpull_net.methods.newton.termination.values import pruned_multipliers, without_elastic
from pushpull_net.model.oracle.linear import Indices
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, entry_labels

_KEYS_OF_AN_AGENT = 2  # An agent's first key is for its own constraints, and its second for its domains.
_NO_PART = -1.0


class WithTerms(NamedTuple):
    """Sums and their terms, each with one entry along its last axis for every choice of multipliers."""

    value: Array
    terms: Array

    def pack(self) -> Array:
        return np.concatenate(self, axis=-1)

    @classmethod
    def unpack(cls, packed: Array) -> "WithTerms":
        return cls(*np.split(packed, 2, axis=-1))


def infeasible_ending(problem: Problem, proof: PrimalDual) -> Program[Ending | None]:
    """The ending for a point whose multipliers prove infeasibility. One agent gets it, and the others get None."""
    nobody = len(problem.agents)
    own_labels = _own_conflict(problem, proof)
    (culprit,) = yield from least_disclosed([problem.index if own_labels else nobody])
    if culprit != nobody:
        return endings.infeasible_alone(problem.agent, own_labels) if culprit == problem.index else None
    keys = yield from _needed_parts(problem, proof)
    return endings.infeasible_together(_part_names(problem, keys)) if proof.form.is_root else None


def _weights(proof: PrimalDual) -> Array:
    return np.abs(pruned_multipliers(proof)) * proof.scales.rows


def _own_conflict(problem: Problem, proof: PrimalDual) -> list[str]:
    """The labels of this agent's rows that cannot hold whatever the others do, if there are any."""
    form = proof.form
    is_phase_one = not form.has_cost and form.elastic is None  # whose rows are not the agent's constraints
    has_constraints = len(problem.local_rhs) > 0 or form.cones is not None
    if is_phase_one or not has_constraints or not _weights(proof)[form.coupled :].any():
        return []
    origin = proof.origin[: problem.size]
    scale = proof.scales.variables[: problem.size]
    termination, own_proof = alone(least_violation(problem, origin, scale, DATA_ROUNDING, is_alone=True))
    if termination != Termination.INFEASIBLE:
        return []
    return conflicting_labels(problem, own_proof)


def conflicting_labels(problem: Problem, own_proof: PrimalDual) -> list[str]:
    """The labels of the rows that take part in a proof about this agent alone."""
    weights = _weights(own_proof)
    rows = np.flatnonzero(weights > NAMED_WEIGHT * weights.max()).tolist()
    labels = own_proof.form.labels if len(rows) <= MOST_NAMED else _by_constraint(problem, own_proof.form)
    return [labels[row] for row in rows]


def _by_constraint(problem: Problem, form: StandardForm) -> list[str]:
    """The labels of a form that begins with the local rows, with subject_to[0] in place of subject_to[0][5]."""
    labels = list(form.labels)
    for block, first in problem.local_constraints:
        labels[first : first + block.length] = [block.name] * block.length
    return labels


def _needed_parts(problem: Problem, proof: PrimalDual) -> Program[list[int]]:
    """At the root, the keys of the fewest of the heaviest parts that still make a certificate."""
    form = proof.form
    part_of_row = _part_keys(problem, form)
    parts = yield from _part_weights(proof, part_of_row)
    order = np.zeros(0, int)
    heaviest = np.full(MOST_NAMED, _NO_PART)
    if parts is not None:
        order = np.argsort(-parts.table[:, 0])[:MOST_NAMED]
        heaviest[: len(order)] = parts.keys[order]
    heaviest, _ = yield from broadcast(form, heaviest, np.zeros((len(form.positions), 1)))

    # Choice k keeps the k + 1 heaviest parts. A ball or a simplex counts as a bound, so every choice keeps it.
    is_kept = np.array([np.isin(part_of_row, heaviest[: k + 1]) | form.is_set for k in range(MOST_NAMED)])
    is_proof = yield from _are_certificates(proof, is_kept * pruned_multipliers(proof))
    if parts is None:
        return []
    needed = order[: is_proof.index(True) + 1] if any(is_proof) else np.arange(len(parts.keys))
    is_heavy = parts.table[needed, 0] > NAMED_WEIGHT * parts.table.max(initial=0)
    return sorted(parts.keys[needed[is_heavy]].tolist())


def _part_keys(problem: Problem, form: StandardForm) -> Indices:
    """The key of each row's part."""
    constraints_key = form.width + _KEYS_OF_AN_AGENT * (0 if form.masked else problem.index)
    domains_key = constraints_key + 1
    of_local_rows = np.where(form.is_domain[form.coupled :], domains_key, constraints_key)
    return np.append(form.positions[form.shared :], of_local_rows)


def _part_names(problem: Problem, keys: list[int]) -> list[str]:
    coupled_labels = entry_labels(problem.coupled)
    names = []
    for key in keys:
        if key < problem.width:
            names.append(endings.coupled_row(coupled_labels[key - problem.shared_size]))
            continue
        agent, is_domain = divmod(key - problem.width, _KEYS_OF_AN_AGENT)
        name = None if problem.masked else problem.agents[agent]
        names.append(endings.domains(name) if is_domain else endings.own_constraints(name))
    return names


def _part_weights(proof: PrimalDual, part_of_row: Indices) -> Program[Summed | None]:
    """At the root, every part's key and the sum of its rows' weights."""
    form = proof.form
    # Under masks every agent sends both keys, or they would show who has constraints, and might have one user.
    always = form.width + np.arange(_KEYS_OF_AN_AGENT if form.masked else 0)
    keys = np.union1d(part_of_row, always)
    by_row = np.where(form.owns_row & ~form.is_set, _weights(proof), 0.0)
    by_part = np.bincount(keys.searchsorted(part_of_row), by_row, len(keys)).astype(float)
    return (yield from reduce(replace(form, positions=keys), (), by_part[:, None]))


def _are_certificates(point: PrimalDual, choices: Array) -> Program[list[bool]]:
    """At the root, whether each line of multipliers makes a Farkas certificate, with no allowance for curvature."""
    form = point.form
    _, with_elastic = form.value(point.v)
    g = without_elastic(point, with_elastic)
    _, jacobian, abs_jacobian, *_ = form.derivatives(point.v, point.y)
    gradients = np.zeros((form.variables + form.rows, 2 * len(choices)))  # by unknown
    gradients[: form.variables] = WithTerms((choices @ jacobian).T, (np.abs(choices) @ abs_jacobian).T).pack()

    # The root owns the shared variables, so it can work out its decreases only once their gradients are whole.
    value = choices @ g
    if not form.is_root:
        value = value - _farkas_decreases(point, gradients)
    terms = np.abs(choices) @ (np.abs(g) + abs_jacobian @ np.abs(point.v))
    units = step_units(point) if form.masked else None
    summed = yield from reduce(
        form, WithTerms(value, terms).pack(), gradients[form.at_positions], units=units
    )
    if summed is None:
        return []
    gradients[form.at_positions] = summed.table
    whole = WithTerms.unpack(summed.total)
    return list(map(is_farkas_certificate, whole.value - _farkas_decreases(point, gradients), whole.terms))


def _farkas_decreases(point: PrimalDual, gradients: Array) -> Array:
    """For each choice of multipliers, the decrease along the variables that this agent owns."""
    variables = point.form.owned_stated_variables
    box = PlaceInBox.of(point, variables)
    owned = WithTerms.unpack(gradients[variables])
    no_curvature = np.zeros(len(variables))
    return np.array(
        [
            farkas_decrease(box.slope(gradient), terms, box.size, no_curvature, gradient_error=0.0)
            for gradient, terms in zip(owned.value.T, owned.terms.T, strict=True)
        ]
    )
