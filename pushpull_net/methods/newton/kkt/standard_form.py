"""One agent's part of a problem in the form that the interior-point method takes:

    minimise f(v)   subject to   g(v) + s = 0,   s in K,   lower <= v <= upper.

K is {0} for an equality, [0, ∞) for an inequality, and second-order cones for the last rows. The first `shared`
variables and the first `coupled` rows are common to several agents, and a coupled row is the sum of theirs. Balls,
simplices and the domains of functions are rows like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.kkt.cones import SecondOrderCones
from pushpull_net.methods.newton.kkt.linalg import from_triplets, zeros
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
from pushpull_net.model.oracle.hessian import Hessian
from pushpull_net.model.oracle.linear import Indices, Mask, Matrix
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.oracle.smooth import SmoothMap
from topology_server.common.blocks import Array
from topology_server.protocol.messages import ROOT_AGENT

DOMAIN_LABEL = "the domain of its functions"


class RowKind(IntEnum):
    EQUALITY = 0
    CONE = 1
    INEQUALITY = 2
    DOMAIN = 3  # an inequality that is never relaxed
    OPEN_DOMAIN = 4  # and must hold strictly


class RowBlock(NamedTuple):
    function: Map
    kinds: Indices
    rhs: Array  # only to scale the tolerance
    labels: Sequence[str]
    must_hold: bool = False  # at every iterate, since a function is not defined elsewhere


class Derivatives(NamedTuple):
    gradient: Array  # of f
    jacobian: Matrix  # of g
    magnitudes: Matrix  # |jacobian|
    hessian: Hessian  # of the Lagrangian f + y . g


@dataclass(frozen=True, eq=False)
class StandardForm:
    functions: Map  # f, and then g
    lower: Array
    upper: Array
    kinds: Indices
    rhs: Array
    labels: Sequence[str]
    must_hold: Mask
    cones: SecondOrderCones | None
    is_quadratic: bool  # f is quadratic and g affine
    has_cost: bool
    in_domain: Mask  # by variable: it is in the argument of a function that has a domain
    shared: int
    coupled: int
    positions: Indices
    width: int
    is_root: bool
    agents: int
    has_variable: Mask  # by coupled row: whether this agent's term does
    elastic: Matrix | None = None  # what the last variables, which are elastic, add to g
    relaxation: Array | None = None  # taken off g
    stated: SmoothMap | None = None  # the first of `functions`, where those are the problem's own

    @cached_property
    def variables(self) -> int:
        return len(self.lower)

    @cached_property
    def rows(self) -> int:
        return len(self.rhs)

    @cached_property
    def is_movable(self) -> Mask:
        return self.lower < self.upper

    @cached_property
    def is_inequality(self) -> Mask:
        return self.kinds >= RowKind.INEQUALITY

    @cached_property
    def cone_rows(self) -> slice:
        return slice(self.rows - (len(self.cones.cone) if self.cones else 0), self.rows)

    # The unknowns of the KKT system are (v, y). Those that other agents have too are the coupling unknowns.

    @cached_property
    def at_positions(self) -> Indices:
        """Where each of `positions` lies in (v, y)."""
        return np.concatenate([np.arange(self.shared), self.variables + np.arange(self.coupled)])

    @cached_property
    def is_unknown(self) -> Mask:
        return np.concatenate([self.is_movable, np.ones(self.rows, bool)])

    @cached_property
    def is_local(self) -> Mask:
        is_local = self.is_unknown.copy()
        is_local[self.at_positions] = False
        return is_local

    @cached_property
    def is_owned(self) -> Mask:
        """The root answers for the coupling unknowns: their bounds, their slacks and their regularisation."""
        return self.is_unknown if self.is_root else self.is_local

    @cached_property
    def pairs(self) -> "Pairs":
        n, owned = self.variables, self.is_owned
        below, above = ((owned[:n] & np.isfinite(side)).nonzero()[0] for side in (self.lower, self.upper))
        rows = (owned[n:] & self.is_inequality).nonzero()[0]
        sign = np.repeat([1.0, -1.0, 1.0], [len(below), len(above), len(rows)])
        bound = np.concatenate([self.lower[below], self.upper[above]])
        return Pairs(np.concatenate([below, above, n + rows]), sign, bound, rows)

    def stated_variables(self, among: Mask) -> Indices:
        """Those that are not elastic."""
        return among[: self.variables - (0 if self.elastic is None else self.elastic.shape[1])].nonzero()[0]

    def value(self, v: Array) -> tuple[float, Array]:
        values = self.functions.value(v)
        return float(values[0]), values[1:] if self.relaxation is None else values[1:] - self.relaxation

    def unbounded_gradient_terms(self, v: Array, y: Array) -> Array:
        """Those terms of ∇(f + y . g) that are linear or have no floor. They are 0 unless a variable is open."""
        if self.stated is None or np.isfinite(self.upper - self.lower).all():
            return np.zeros(self.variables)
        return self.stated.unbounded_gradient_terms(v, np.append(1.0, y[: self.stated.rows - 1]))

    def derivatives(self, v: Array, y: Array) -> Derivatives:
        if self.is_quadratic and (self.has_cost or not self.in_domain.any()):  # or 0 may be outside a domain
            at_zero = self._derivatives_at_zero
            if not at_zero.hessian.factors:
                return at_zero._replace(gradient=at_zero.gradient + at_zero.hessian.diagonal_part * v)
        return self._derivatives(v, y)

    def _derivatives(self, v: Array, y: Array) -> Derivatives:
        jacobian = self.functions.jacobian(v)
        hessian = self.functions.hessian(v, np.concatenate([[1.0], y * self.is_inequality])).completed()
        return Derivatives(np.ones(1) @ jacobian[:1], jacobian[1:], abs(jacobian[1:]), hessian)

    @cached_property
    def _derivatives_at_zero(self) -> Derivatives:
        return self._derivatives(np.zeros(self.variables), np.zeros(self.rows))


class Pairs(NamedTuple):
    """The bounds, and then the inequalities, for which this agent holds a slack s > 0 and a multiplier z > 0."""

    at: Indices  # in (v, y)
    sign: Array  # of the change in a bound's s, or in a row's z, as that unknown rises
    bound: Array
    rows: Indices


def stated_form(problem: Problem) -> StandardForm:
    """The problem as it was written."""
    functions, everything = problem.functions, np.arange(problem.functions.rows)
    cost_and_rows = _nudged(problem)
    blocks = [
        _stated_rows(problem, everything[1:]),
        *_sets(problem),
        domain_rows(problem),
        *cone_rows(problem),
    ]
    form = assembled(
        problem, blocks, is_affine=bool(functions.is_quadratic[0] and functions.is_affine[1:].all())
    )
    rest = [block.function for block in blocks[1:] if block.function.rows]
    whole = Stacked([cost_and_rows, *rest]) if rest else cost_and_rows
    return replace(form, functions=whole, has_cost=True, stated=functions)


def feasibility_form(problem: Problem, is_alone: bool = False) -> StandardForm:
    """The rows with no cost. An agent that is alone leaves the coupled rows out, and needs no network."""
    chosen = np.arange(problem.local_rows.start if is_alone else 1, problem.functions.rows)
    blocks = [_stated_rows(problem, chosen), *_sets(problem), domain_rows(problem), *cone_rows(problem)]
    form = assembled(problem, blocks, is_affine=bool(problem.functions.is_affine[chosen].all()))
    if is_alone:
        shared = form.shared
        return replace(form, coupled=0, positions=np.arange(shared), width=shared, is_root=True, agents=1)
    return form


def elastic_form(form: StandardForm, is_elastic: Mask, row_scale: Array) -> StandardForm:
    """Minimise Σ e / scale, where each of these rows may be violated by a new variable e >= 0."""
    rows = is_elastic & form.is_owned[form.variables :]
    if form.cones:
        rows[form.cone_rows] &= form.cones.identity[:, 0] > 0
    loosened, raised = rows.nonzero()[0], (rows & (form.kinds == RowKind.EQUALITY)).nonzero()[0]
    at = np.concatenate([loosened, raised])
    count, signs = len(at), np.repeat([-1.0, 1.0], [len(loosened), len(raised)])
    columns = np.arange(count)
    matrix = from_triplets(
        np.concatenate([np.zeros(count, np.intp), 1 + at]),
        np.concatenate([columns, columns]),
        np.concatenate([1 / row_scale[at], signs]),
        (1 + form.rows, count),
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
    arguments = abs(problem.functions.domain()[0])
    no_cost = Affine(zeros(1, problem.size), np.zeros(1))
    blocks = [blocks[0], *(block for block in blocks[1:] if len(block.rhs))]
    kinds = np.concatenate([block.kinds for block in blocks])
    return StandardForm(
        functions=Stacked([no_cost, *(block.function for block in blocks)]),
        lower=problem.feasible_set.lower,
        upper=problem.feasible_set.upper,
        kinds=kinds,
        rhs=np.concatenate([block.rhs for block in blocks]),
        labels=[label for block in blocks for label in block.labels],
        must_hold=np.repeat([block.must_hold for block in blocks], [len(block.rhs) for block in blocks]),
        cones=SecondOrderCones(problem.cones.sizes) if problem.cones and RowKind.CONE in kinds else None,
        is_quadratic=is_affine and not any(isinstance(block.function, Balls) for block in blocks),
        has_cost=False,
        in_domain=np.ones(arguments.shape[0]) @ arguments > 0,
        shared=problem.shared_size,
        coupled=len(problem.coupled_rhs),
        positions=problem.positions,
        width=problem.width,
        is_root=problem.index == ROOT_AGENT,
        agents=len(problem.agents),
        has_variable=problem.functions.has_variable[problem.coupled_rows],
    )


def affine_rows(matrix: Matrix, offset: Array, kind: RowKind, label: str = "") -> RowBlock:
    count = len(offset)
    return RowBlock(Affine(matrix, offset), np.full(count, kind), np.zeros(count), [label] * count)


def domain_rows(problem: Problem) -> RowBlock:
    matrix, offset = problem.functions.domain()
    kept = can_move(problem, matrix)
    block = affine_rows(-matrix[kept], -offset[kept], RowKind.DOMAIN, DOMAIN_LABEL)
    kinds = block.kinds + problem.functions.domain_is_open()[kept]
    return block._replace(function=Cautious(-matrix[kept], -offset[kept]), kinds=kinds, must_hold=True)


def cone_rows(problem: Problem) -> list[RowBlock]:
    if (cones := problem.cones) is None:
        return []
    labels = np.repeat(np.array(cones.labels, object), cones.sizes).tolist()
    return [affine_rows(-cones.matrix, -cones.offset, RowKind.CONE)._replace(labels=labels)]


def can_move(problem: Problem, matrix: Matrix) -> Indices:
    """The rows that hold a variable which is not fixed."""
    box = problem.feasible_set
    return (abs(matrix) @ (box.lower < box.upper).astype(float) > 0).nonzero()[0]


def _stated_rows(problem: Problem, chosen: Indices) -> RowBlock:
    labels = ["", *[""] * len(problem.coupled_rhs), *problem.local_labels]
    kinds = np.where(problem.is_inequality, RowKind.INEQUALITY, RowKind.EQUALITY)
    kinds[problem.local_rows][problem.local_is_domain] = RowKind.DOMAIN
    rhs = np.concatenate([[0.0], problem.coupled_rhs, problem.local_rhs])
    return RowBlock(
        Selected(_nudged(problem), chosen), kinds[chosen], rhs[chosen], [labels[k] for k in chosen]
    )


def _sets(problem: Problem) -> list[RowBlock]:
    blocks = []
    for name, sets in (("ball", problem.feasible_set.balls), ("simplex", problem.feasible_set.simplices)):
        if sets:
            members, sizes = (
                membership([span for span, _ in sets], problem.size),
                np.array([r for _, r in sets]),
            )
            function = Balls(members, sizes) if name == "ball" else Affine(members, -sizes)
            kinds = np.full(len(sets), RowKind.INEQUALITY if name == "ball" else RowKind.EQUALITY)
            labels = [f"the {name} of {problem.variable_at(span.start)}" for span, _ in sets]
            blocks.append(RowBlock(function, kinds, sizes, labels))
    return blocks


def _nudged(problem: Problem) -> Map:
    """A variable may be fixed on the edge of a domain, where a value is finite but a gradient is not."""
    matrix, offset = problem.functions.domain()
    on_edge = matrix @ problem.start + offset == 0
    on_edge[can_move(problem, matrix)] = False
    if not on_edge.any():
        return problem.functions
    inward = np.sign(on_edge.astype(float) @ matrix)
    return Nudged(problem.functions, inward * (4 * np.spacing(np.abs(problem.start)) + 1e-60))
