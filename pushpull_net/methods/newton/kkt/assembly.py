"""The standard forms of a `Problem`, which are put together from blocks of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.constants import LEAST_NUDGE, NUDGE_ULPS
from pushpull_net.methods.newton.kkt.cones import SecondOrderCones
from pushpull_net.methods.newton.kkt.maps import (
    Affine,
    Balls,
    Cautious,
    Extended,
    Map,
    Nudged,
    Selected,
    Stacked,
    membership,
)
from pushpull_net.methods.newton.kkt.standard_form import RowKind, StandardForm
from pushpull_net.methods.newton.linear.matrices import from_triplets, zeros
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT

DOMAIN_LABEL = "the domain of its functions"


class RowBlock(NamedTuple):
    """Some rows. `StandardForm` explains the fields."""

    function: Map
    kinds: Indices
    rhs: Array
    labels: Sequence[str]
    must_hold: bool = False
    is_set: bool = False


def stated_form(problem: Problem) -> StandardForm:
    """The problem as it was written."""
    functions = problem.functions
    stated = _stated_rows(problem, np.arange(1, functions.rows))
    implied = _implied_rows(problem)
    form = assembled(problem, [stated, *implied], is_affine=problem.has_quadratic_cost_and_affine_rows)
    cost_and_rows = _nudged(problem)
    rest = [block.function for block in implied if block.function.rows]
    whole = Stacked([cost_and_rows, *rest]) if rest else cost_and_rows
    return replace(form, functions=whole, has_cost=True, stated=functions)


def feasibility_form(problem: Problem, is_alone: bool = False) -> StandardForm:
    """The rows with no cost. An agent that is alone leaves the coupled rows out, and needs no network."""
    first = problem.local_rows.start if is_alone else problem.coupled_rows.start
    chosen = np.arange(first, problem.functions.rows)
    blocks = [_stated_rows(problem, chosen), *_implied_rows(problem)]
    form = assembled(problem, blocks, is_affine=bool(problem.functions.is_affine[chosen].all()))
    if is_alone:
        shared = form.shared
        return replace(
            form,
            coupled=0,
            positions=np.arange(shared),
            width=shared,
            index=ROOT_AGENT,
            agents=1,
            masked=False,
        )
    return form


def elastic_form(form: StandardForm, is_elastic: Mask, row_scale: Array) -> StandardForm:
    """Minimise Σ e / scale, where each of these rows may be violated by a new variable e >= 0.

    An inequality or a cone's head becomes g - e, and an equality becomes g - e + e'.
    """
    is_loosened = is_elastic & form.owns_row
    if form.cones:
        is_loosened[form.cone_rows] &= form.cones.is_head
    lowered = is_loosened.nonzero()[0]
    raised = (is_loosened & form.is_equality).nonzero()[0]
    row_of_e = np.concatenate([lowered, raised])
    count = len(row_of_e)
    costs = 1 / row_scale[row_of_e]
    signs = np.repeat([-1.0, 1.0], [len(lowered), len(raised)])
    # The matrix has the cost's row first, and then those of g.
    matrix = from_triplets(
        rows=np.concatenate([np.zeros(count, np.intp), 1 + row_of_e]),
        columns=np.tile(np.arange(count), 2),
        values=np.concatenate([costs, signs]),
        shape=(1 + form.rows, count),
    )
    return replace(
        form,
        functions=Extended(form.functions, matrix),
        lower=np.concatenate([form.lower, np.zeros(count)]),
        upper=np.concatenate([form.upper, np.full(count, np.inf)]),
        in_domain=np.concatenate([form.in_domain, np.zeros(count, bool)]),
        elastic=matrix[1:],
    )


def assembled(problem: Problem, blocks: Sequence[RowBlock], is_affine: bool) -> StandardForm:
    """These rows, with no cost, over the problem's variables. The coupled rows come first, and any cones last."""
    arguments, _ = problem.functions.domain()
    no_cost = Affine(zeros(1, problem.size), np.zeros(1))
    kept = [blocks[0], *(block for block in blocks[1:] if len(block.rhs))]
    counts = [len(block.rhs) for block in kept]
    kinds = np.concatenate([block.kinds for block in kept])
    return StandardForm(
        functions=Stacked([no_cost, *(block.function for block in kept)]),
        is_quadratic=is_affine and not any(isinstance(block.function, Balls) for block in kept),
        has_cost=False,
        lower=problem.feasible_set.lower,
        upper=problem.feasible_set.upper,
        in_domain=np.ones(arguments.shape[0]) @ abs(arguments) > 0,
        kinds=kinds,
        rhs=np.concatenate([block.rhs for block in kept]),
        labels=[label for block in kept for label in block.labels],
        must_hold=np.repeat([block.must_hold for block in kept], counts),
        is_set=np.repeat([block.is_set for block in kept], counts),
        has_variable=problem.functions.has_variable[problem.coupled_rows],
        cones=SecondOrderCones(problem.cones.sizes) if problem.cones and RowKind.CONE in kinds else None,
        shared=problem.shared_size,
        coupled=len(problem.coupled_rhs),
        positions=problem.positions,
        width=problem.width,
        index=problem.index,
        agents=len(problem.agents),
        retainable=problem.retainable,
        masked=problem.masked,
        analyses=problem.analyses,
    )


def affine_rows(matrix: Matrix, offset: Array, kind: RowKind) -> RowBlock:
    count = len(offset)
    return RowBlock(Affine(matrix, offset), np.full(count, kind), rhs=np.zeros(count), labels=[""] * count)


def domain_rows(problem: Problem) -> RowBlock:
    """-(A v + b) <= 0 for each argument A v + b that must be positive, unless its variables are all fixed."""
    matrix, offset = problem.functions.domain()
    kept = can_move(problem, matrix)
    return RowBlock(
        function=Cautious(-matrix[kept], -offset[kept]),
        kinds=np.where(problem.functions.domain_is_open()[kept], RowKind.OPEN_DOMAIN, RowKind.DOMAIN),
        rhs=np.zeros(len(kept)),
        labels=[DOMAIN_LABEL] * len(kept),
        must_hold=True,
    )


def cone_rows(problem: Problem) -> list[RowBlock]:
    cones = problem.cones
    if cones is None:
        return []
    labels = np.repeat(np.array(cones.labels, object), cones.sizes).tolist()
    return [affine_rows(-cones.matrix, -cones.offset, RowKind.CONE)._replace(labels=labels)]


def can_move(problem: Problem, matrix: Matrix) -> Indices:
    """The rows that hold a variable which is not fixed."""
    box = problem.feasible_set
    return (abs(matrix) @ (box.lower < box.upper).astype(float) > 0).nonzero()[0]


def _stated_rows(problem: Problem, chosen: Indices) -> RowBlock:
    """These rows of `problem.functions`, whose first is the cost."""
    labels = ["", *[""] * len(problem.coupled_rhs), *problem.local_labels]
    kinds = np.where(problem.is_inequality, RowKind.INEQUALITY, RowKind.EQUALITY)
    kinds[problem.local_rows][problem.local_is_domain] = RowKind.DOMAIN
    function = Selected(_nudged(problem), chosen)
    return RowBlock(function, kinds[chosen], problem.rhs[chosen], [labels[row] for row in chosen])


def _implied_rows(problem: Problem) -> list[RowBlock]:
    """The rows that the problem has besides those of its functions."""
    return [*_ball_rows(problem), *_simplex_rows(problem), domain_rows(problem), *cone_rows(problem)]


def _ball_rows(problem: Problem) -> list[RowBlock]:
    if not problem.feasible_set.balls:
        return []
    spans, radii = zip(*problem.feasible_set.balls, strict=True)
    function = Balls(membership(spans, problem.size), np.array(radii))
    labels = [f"the ball of {problem.variable_at(span.start)}" for span in spans]
    return [RowBlock(function, np.full(len(spans), RowKind.INEQUALITY), np.array(radii), labels, is_set=True)]


def _simplex_rows(problem: Problem) -> list[RowBlock]:
    if not problem.feasible_set.simplices:
        return []
    spans, totals = zip(*problem.feasible_set.simplices, strict=True)
    function = Affine(membership(spans, problem.size), -np.array(totals))
    labels = [f"the simplex of {problem.variable_at(span.start)}" for span in spans]
    return [RowBlock(function, np.full(len(spans), RowKind.EQUALITY), np.array(totals), labels, is_set=True)]


def _nudged(problem: Problem) -> Map:
    """A variable may be fixed on the edge of a domain, where a value is finite but a gradient is not."""
    matrix, offset = problem.functions.domain()
    is_on_edge = matrix @ problem.start + offset == 0
    is_on_edge[can_move(problem, matrix)] = False
    if not is_on_edge.any():
        return problem.functions
    inward = np.sign(is_on_edge.astype(float) @ matrix)
    distance = NUDGE_ULPS * np.spacing(np.abs(problem.start)) + LEAST_NUDGE
    return Nudged(problem.functions, inward * distance)
