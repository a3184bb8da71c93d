"""The elastic feasibility problem, and the naming of the rows in a Farkas certificate."""

import re
from dataclasses import replace

import numpy as np

from pushpull_net.methods.base.allreduce import alone
from pushpull_net.methods.base.program import Ending, Program
from pushpull_net.methods.certificates import endings
from pushpull_net.methods.certificates.endings import MOST_NAMED
from pushpull_net.methods.newton.constants import DATA_ROUNDING, NAMED_WEIGHT
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.collectives import broadcast, least, reduce
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import function_scales
from pushpull_net.methods.newton.kkt.standard_form import (
    RowKind,
    StandardForm,
    elastic_form,
    feasibility_form,
)
from pushpull_net.methods.newton.start import elastic_start
from pushpull_net.methods.newton.termination.certificates import (
    farkas_decrease,
    is_farkas,
    pruned_multipliers,
    stated_rows,
)
from pushpull_net.methods.newton.termination.monitor import Feasibility, Outcome
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array, entry_labels

_ENTRY = re.compile(r"(?<=\])\[[\d, ]+\]$")  # of a vector constraint, as the 5 in subject_to[0][5]


def least_violation(
    problem: Problem, v: Array, scale: Array, tol: float, is_alone: bool = False
) -> Program[tuple[Outcome, PrimalDual]]:
    """Minimises the violations from a point inside the domains, until they vanish or provably cannot."""
    form = feasibility_form(problem, is_alone)
    scales, *_ = yield from function_scales(form, v, scale)
    form = elastic_form(form, ~form.must_hold, scales.rows)
    method = InteriorPoint((yield from elastic_start(form, v, scale, scales.rows)), Feasibility(tol))
    return (yield from method.run()), method.point


def relaxed(form: StandardForm, least: PrimalDual) -> Program[StandardForm]:
    """The form with each right-hand side moved just far enough to meet the point of least violation."""
    n, at = least.form.variables, least.form.at_positions
    g = np.append(np.zeros(n), stated_rows(least, least.form.value(least.v)[1]))[:, None]
    if summed := (yield from reduce(least.form, (), g[at])):
        g[at] = summed.table
    g = g[n:, 0]
    shift = np.where(form.kinds == RowKind.EQUALITY, g, np.maximum(g, 0) * (form.kinds == RowKind.INEQUALITY))
    if cones := form.cones:
        tails = g[form.cone_rows, None]
        shift[form.cone_rows][cones.heads] = np.maximum(tails[cones.heads] + cones.tail_norm(tails), 0)[:, 0]
    return replace(form, relaxation=shift * form.is_owned[form.variables :])


def explain(problem: Problem, proof: PrimalDual) -> Program[Ending | None]:
    """The ending for a point whose multipliers prove infeasibility. An agent names its own rows."""
    own = _own_infeasible_rows(problem, proof)
    (culprit,) = yield from least([problem.index if own else len(problem.agents)])
    if culprit < len(problem.agents):
        return endings.infeasible_alone(problem.agent, own) if culprit == problem.index else None
    parts = yield from _needed_parts(problem, proof)
    return endings.infeasible_together(parts) if proof.form.is_root else None


def _weights(proof: PrimalDual) -> Array:
    return np.abs(pruned_multipliers(proof)) * proof.scales.rows


def _own_infeasible_rows(problem: Problem, proof: PrimalDual) -> list[str]:
    form, n = proof.form, problem.size
    is_phase_one = not form.has_cost and form.elastic is None
    if (
        is_phase_one
        or not _weights(proof)[form.coupled :].any()
        or not (len(problem.local_rhs) or form.cones)
    ):
        return []
    outcome, point = alone(
        least_violation(problem, proof.origin[:n], proof.scales.variables[:n], DATA_ROUNDING, True)
    )
    if outcome != Outcome.INFEASIBLE:
        return []
    weights = _weights(point)
    labels = [
        point.form.labels[row] for row in np.flatnonzero(weights > NAMED_WEIGHT * weights.max()).tolist()
    ]
    return labels if len(labels) <= MOST_NAMED else [_ENTRY.sub("", label) for label in labels]


def _needed_parts(problem: Problem, proof: PrimalDual) -> Program[list[str]]:
    """At the root, the fewest of the heaviest parts that still make a certificate.

    A part is a coupled row, all the constraints of one agent's own, or the domains of one agent's functions.
    """
    form, by_row = proof.form, _weights(proof)
    first = form.width + 2 * problem.index  # parts are numbered by position, and then two for each agent
    part = np.append(form.positions[form.shared :], first + (form.kinds[form.coupled :] >= RowKind.DOMAIN))
    is_named = np.array([not label.startswith(("the ball", "the simplex")) for label in form.labels], bool)
    own, which = np.unique(part, return_inverse=True)
    weights = np.bincount(which, by_row * is_named * form.is_owned[form.variables :], len(own))
    parts = yield from reduce(replace(form, positions=own), (), weights[:, None].astype(float))
    order = np.argsort(-parts.table[:, 0])[:MOST_NAMED] if parts else np.zeros(0, int)
    ranked = np.full(MOST_NAMED, -1.0)
    ranked[: len(order)] = parts.keys[order] if parts else ()
    ranked, _ = yield from broadcast(form, ranked, np.zeros((len(form.positions), 1)))

    choices = np.array([np.isin(part, ranked[: k + 1]) | ~is_named for k in range(MOST_NAMED)])
    is_proof = yield from _are_certificates(proof, choices * pruned_multipliers(proof))
    if parts is None:
        return []
    needed = order[: is_proof.index(True) + 1] if any(is_proof) else np.arange(len(parts.keys))
    needed = needed[parts.table[needed, 0] > NAMED_WEIGHT * parts.table.max(initial=0)]
    rows = dict(enumerate(entry_labels(problem.coupled), problem.shared_size))
    whose = (endings.own_constraints, endings.domains)
    return [
        endings.coupled_row(rows[key])
        if key < form.width
        else whose[(key - form.width) % 2](problem.agents[(key - form.width) // 2])
        for key in sorted(parts.keys[needed].tolist())
    ]


def _are_certificates(point: PrimalDual, candidates: Array) -> Program[list[bool]]:
    """At the root, whether each row of multipliers is a Farkas certificate."""
    form, count = point.form, len(candidates)
    g, (_, jacobian, magnitudes, _) = (
        stated_rows(point, form.value(point.v)[1]),
        form.derivatives(point.v, point.y),
    )
    gradients = np.zeros((form.variables + form.rows, 2 * count))
    gradients[: form.variables] = np.vstack([candidates @ jacobian, np.abs(candidates) @ magnitudes]).T
    variables = form.stated_variables(form.is_owned[: form.variables])

    def decreases() -> Array:
        pairs = zip(gradients[variables, :count].T, gradients[variables, count:].T, strict=True)
        return np.array(
            [farkas_decrease(point, variables, *pair, np.zeros(len(variables)), 0.0) for pair in pairs]
        )

    values = candidates @ g - (0 if form.is_root else decreases())
    terms = np.abs(candidates) @ (np.abs(g) + magnitudes @ np.abs(point.v))
    summed = yield from reduce(form, np.append(values, terms), gradients[form.at_positions])
    if summed is None:
        return []
    gradients[form.at_positions] = summed.table
    return list(map(is_farkas, summed.total[:count] - decreases(), summed.total[count:]))
