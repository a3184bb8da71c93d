"""The few numbers that every certificate is decided from.

Each agent computes them over the variables and rows that it owns. The root adds up the `CertificateSums`, and takes
the largest of each of the `CertificateMaxima`.
"""

from typing import NamedTuple

import numpy as np

from pushpull_net.methods.newton.kkt.collectives import is_sound
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.termination.decrease import Decreases, decreases
from pushpull_net.methods.newton.termination.tolerances import (
    CONSTANT_ROW_SIZE,
    COST_FLOOR,
    EDGE_MARGIN,
    ROUNDING,
)
from pushpull_net.methods.newton.termination.values import PointValues, owned_violations
from topology_server.common.blocks import Array


class CertificateSums(NamedTuple):
    """Numbers that add up over variables and rows, and so over agents. `Decreases` defines each decrease."""

    # The duality gap is Σ |y_i g_i| + decrease(f + y . g). It is at least |the bound's offset|.
    gap: float = 0.0
    # The nearby gap is the same with the nearby decrease, so it holds if the optimum is within CURVED_HORIZON.
    nearby_gap: float = 0.0
    # The pruned gap is |ŷ . g| + decrease(f + ŷ . g), with ŷ . g taken as positive agent by agent.
    pruned_gap: float = 0.0
    # The bound's offset is y . g - decrease(f + y . g). It is the lower bound less the cost, before rounding.
    bound_offset: float = 0.0
    # The weighted rows are y . g.
    weighted_rows: float = 0.0
    # The weighted terms are Σ |y_i| terms_i, which are the terms of y . g.
    weighted_terms: float = 0.0
    # The weighted violation is Σ |y_i| max(violation_i - ROUNDING terms_i, 0).
    weighted_violation: float = 0.0
    # The Farkas value is ŷ . g - decrease(ŷ . g). It is at most the least value of ŷ . g over the box.
    farkas_value: float = 0.0
    # The Farkas terms are Σ |ŷ_i| terms_i.
    farkas_terms: float = 0.0
    # The Farkas data size is Σ |ŷ_i| (data size)_i. Data that are rounded by ε move the Farkas value by ε times this.
    farkas_data_size: float = 0.0

    def plus(self, other: "CertificateSums") -> "CertificateSums":
        return CertificateSums(*np.add(self, other).tolist())


class CertificateMaxima(NamedTuple):
    """Numbers that are the largest over variables or rows, and so over agents. A flag is 1 if it holds anywhere."""

    # The relative violation is violation / min(1 + |rhs|, the row's size).
    violation: float = 0.0
    # The tight violation is max(violation - ROUNDING terms, 0) / (the row's size).
    tight_violation: float = 0.0
    # The data violation is violation / (the row's data size).
    data_violation: float = 0.0
    # The distance from the start is a variable's size / its scale.
    distance: float = 0.0
    # The weight of a row is |y| times its scale. That of a cone is its head's.
    weight: float = 0.0
    # The weight of a domain is |ŷ| times its scale.
    domain_weight: float = 0.0
    # The weight of an open domain is the same, over the open domains alone.
    open_domain_weight: float = 0.0
    # This flag says that f + y . g falls along a free variable, with no curvature to stop it.
    has_descent: float = 0.0
    # This flag says that the problem is no LP or QP.
    is_curved: float = 0.0
    # This flag says that a domain does not hold with half of its slack to spare: g >= -s / 2.
    is_outside_domain: float = 0.0
    # This flag says that an open domain holds by little more than rounding: g >= -EDGE_MARGIN (the row's size).
    is_on_edge: float = 0.0

    def largest(self, other: "CertificateMaxima") -> "CertificateMaxima":
        return CertificateMaxima(*np.maximum(self, other).tolist())


class Measures(NamedTuple):
    """The whole problem's numbers at one point. Only the root has them."""

    cost: float
    complementarity: float
    sums: CertificateSums
    maxima: CertificateMaxima
    # The cost's current scale is `Scales.cost` / min(τ, 1), since a small τ says that the scale was too short.
    cost_scale: float

    @property
    def cost_size(self) -> float:
        """What a gap is measured against. It is at most 1 + |cost|, and less where the cost's own units are small."""
        return min(1.0, COST_FLOOR * self.cost_scale) + min(abs(self.cost), self.cost_scale)

    @property
    def is_sound(self) -> bool:
        """Whether the functions are finite at the point."""
        return is_sound([self.cost, self.maxima.violation])


class OwnedRows(NamedTuple):
    """Each field has an entry for each row that this agent owns."""

    g: Array
    y: Array
    pruned: Array  # The pruned multipliers are ŷ.
    terms: Array
    violation: Array
    scale: Array
    size: Array  # The size is scale + terms.
    rhs_size: Array  # The right side's size is 1 + |rhs|.
    data_size: Array  # The data size is min(terms, 1 + |rhs|), with a floor for a row that has no variable.


def owned_measures(values: PointValues, tol: float) -> tuple[CertificateSums, CertificateMaxima]:
    """The part that comes from the variables and rows that this agent owns. Their values must be whole."""
    point = values.point
    form = point.form
    variables = form.owned_stated_variables
    decrease = decreases(point, variables, values.at_variables(variables), tol)
    maxima = CertificateMaxima(
        distance=(point.size / point.scales.variables).max(initial=1.0),
        has_descent=decrease.has_descent,
        is_curved=not form.is_quadratic or form.cones is not None,
    )
    if not len(form.owned_rows):
        return _sums_without_rows(decrease), maxima
    rows = _owned_rows(values)
    maxima = _with_rows(maxima, rows)
    if form.owns_a_domain:
        maxima = _with_domains(maxima, point, rows)
    return _sums(point, rows, decrease), maxima


def _owned_rows(values: PointValues) -> OwnedRows:
    point = values.point
    owned = point.form.owned_rows
    at = values.at_rows(owned)
    violation, terms = owned_violations(point.form, at.g, at.terms)
    scale = point.scales.rows[owned]
    rhs_size = 1 + np.abs(point.form.rhs[owned])
    least_data_size = np.where(at.has_variable, 0.0, CONSTANT_ROW_SIZE * rhs_size)
    return OwnedRows(
        g=at.g,
        y=point.y[owned],
        pruned=values.pruned[owned],
        terms=terms,
        violation=violation,
        scale=scale,
        size=scale + terms,
        rhs_size=rhs_size,
        data_size=np.clip(terms, least_data_size, rhs_size),
    )


def _sums(point: PrimalDual, rows: OwnedRows, decrease: Decreases) -> CertificateSums:
    slackness = _slackness(point, rows)
    weighted_rows = float(rows.y @ rows.g)
    pruned_rows = float(rows.pruned @ rows.g)
    abs_y = np.abs(rows.y)
    abs_pruned = np.abs(rows.pruned)
    return CertificateSums(
        gap=slackness + decrease.lagrangian,
        nearby_gap=slackness + decrease.nearby,
        pruned_gap=abs(pruned_rows) + decrease.pruned,
        bound_offset=weighted_rows - decrease.lagrangian,
        weighted_rows=weighted_rows,
        weighted_terms=float(abs_y @ rows.terms),
        weighted_violation=float(abs_y @ np.maximum(rows.violation - ROUNDING * rows.terms, 0)),
        farkas_value=pruned_rows - decrease.farkas,
        farkas_terms=float(abs_pruned @ rows.terms),
        farkas_data_size=float(abs_pruned @ rows.data_size),
    )


def _sums_without_rows(decrease: Decreases) -> CertificateSums:
    return CertificateSums(
        gap=decrease.lagrangian,
        nearby_gap=decrease.nearby,
        pruned_gap=decrease.pruned,
        bound_offset=-decrease.lagrangian,
        farkas_value=-decrease.farkas,
    )


def _slackness(point: PrimalDual, rows: OwnedRows) -> float:
    """Σ |y_i g_i|, in which a cone counts once, by the inner product of its y and its g."""
    products = rows.y * rows.g
    if cones := point.form.cones:
        of_cones = point.form.owned_cone_rows
        products[of_cones] = cones.sums(products[of_cones])[cones.cone] * cones.is_head
    return np.abs(products).sum()


def _with_rows(maxima: CertificateMaxima, rows: OwnedRows) -> CertificateMaxima:
    return maxima._replace(
        violation=(rows.violation / np.minimum(rows.rhs_size, rows.size)).max(),
        tight_violation=max(((rows.violation - ROUNDING * rows.terms) / rows.size).max(), 0.0),
        data_violation=np.fmax(rows.violation / rows.data_size, 0).max(),  # `fmax` takes 0 / 0 as 0
        weight=(np.abs(rows.y) * rows.scale).max(),
    )


def _with_domains(maxima: CertificateMaxima, point: PrimalDual, rows: OwnedRows) -> CertificateMaxima:
    form = point.form
    is_domain = form.is_domain[form.owned_rows]
    is_open = form.is_open_domain[form.owned_rows]
    weights = np.abs(rows.pruned) * rows.scale
    slack = np.zeros(form.rows)
    slack[form.pairs.rows] = point.s[form.pairs.of_rows]
    is_outside = rows.g >= -slack[form.owned_rows] / 2
    is_on_edge = rows.g >= -EDGE_MARGIN * rows.size
    return maxima._replace(
        domain_weight=weights[is_domain].max(),
        open_domain_weight=weights[is_open].max(initial=0.0),
        is_outside_domain=float(is_outside[is_domain].any()),
        is_on_edge=float(is_on_edge[is_open].any()),
    )
