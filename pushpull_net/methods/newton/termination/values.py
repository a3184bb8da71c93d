"""The values and gradients at a point that the certificates are computed from, by variable and by row."""

import math
from typing import NamedTuple

import numpy as np

from pushpull_net.methods.certificates.rows import row_violation
from pushpull_net.methods.newton.kkt.equations import NewtonEquations
from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from pushpull_net.methods.newton.termination.tolerances import INACTIVE_WEIGHT, ROUNDING
from pushpull_net.model.oracle.linear import Indices
from topology_server.common.blocks import Array


class AtVariables(NamedTuple):
    """Each field has an entry for each variable."""

    cost_gradient: Array  # The cost's gradient is ∇f.
    gradient: Array  # The Lagrangian's gradient is ∇f + J'y.
    gradient_terms: Array  # Its terms are |∇f| + |J|'|y| + (the separable part of H) |v|.
    gradient_error: Array  # Its error from the rounding of v is taken to be ROUNDING |H| |v|.
    curvature: Array  # The curvature is the diagonal of H, which has y and not ŷ.
    pruned_gradient: Array  # The gradient of ŷ . g is J'ŷ.
    pruned_terms: Array  # Its terms are |J|'|ŷ|.
    in_domain: Array  # The count is of the agents for whom the variable is in the argument of a domain.
    # The floorless terms are those of ∇f + J'y that come from a linear function, or from one that has no lower bound,
    # such as -log.
    floorless_terms: Array
    pruned_floorless_terms: Array  # The pruned floorless terms are the same of ∇f + J'ŷ.


class AtRows(NamedTuple):
    """Each field has an entry for each row."""

    g: Array  # The value is that of the stated row, with no elastic variable.
    terms: Array  # Its terms are |g| + |J| |v| + |rhs|, or the terms inside a curved row if those are more.
    has_variable: Array  # The count is of the agents whose part of the row holds a variable.


class PointValues:
    """One agent's `AtVariables` and `AtRows` at a point.

    Those of a shared variable or a coupled row are only this agent's part, and add up over agents. They travel as one
    table, with a line for each of (v, y). A row's line has its fields in the first columns, and zeros after them.
    """

    def __init__(self, equations: NewtonEquations) -> None:
        self.point = equations.point
        self.pruned = pruned_multipliers(self.point)
        self._form = form = self.point.form
        by_field = np.zeros((len(AtVariables._fields), form.variables + form.rows))
        by_field[:, : form.variables] = _at_variables(equations, self.pruned)
        by_field[: len(AtRows._fields), form.variables :] = _at_rows(equations)
        self._by_field = by_field

    def pack(self) -> Array:
        """This agent's part of the lines of the shared variables and the coupled rows."""
        return self._by_field.take(self._form.at_positions, axis=1).T

    def complete(self, summed: Array) -> None:
        """Takes the sum of every agent's `pack`, after which all the root's values are whole."""
        self._by_field[:, self._form.at_positions] = summed.T

    def at_variables(self, variables: Indices) -> AtVariables:
        return AtVariables(*self._by_field.take(variables, axis=1))

    def at_rows(self, rows: Indices) -> AtRows:
        return AtRows(*self._by_field[: len(AtRows._fields)].take(self._form.variables + rows, axis=1))


def pruned_multipliers(point: PrimalDual) -> Array:
    """ŷ, which is y where the row's weight > INACTIVE_WEIGHT μ min(τ, 1), and 0 elsewhere.

    Any y in the dual cone makes a certificate, and an inactive row's small multiplier would spoil one. A cone
    is kept or dropped as one, by its head's weight, so that ŷ stays in the dual cone.

    In the elastic problem a weight must also be above √(μ min(τ, 1) (the cost's scale)).
    """
    weights = _moduli(point.form, point.y) * point.scales.rows
    inactive_weight = point.mu * min(point.tau, 1.0)
    threshold = INACTIVE_WEIGHT * inactive_weight
    if point.form.elastic is not None:
        # Where a slack and its multiplier both tend to 0, their product is μ, so each falls only as √μ.
        threshold = max(threshold, math.sqrt(abs(inactive_weight) * point.scales.cost))
    return np.where(weights > threshold, point.y, 0.0)


def without_elastic(point: PrimalDual, g: Array) -> Array:
    """The rows' values without what the elastic variables add to them."""
    elastic = point.form.elastic
    if elastic is None:
        return g
    return g - elastic @ point.v[len(point.v) - elastic.shape[1] :]


def owned_violations(form: StandardForm, g: Array, terms: Array) -> tuple[Array, Array]:
    """The violation of each owned row, and the terms that it was computed from. Both arguments are by owned row.

    A violation is |g| for an equality, max(g, 0) for an inequality, and max(|u| - t, 0) for a cone with -g = (t, u).
    Each row of a cone gets the whole cone's violation and terms. Those terms are written into `terms`.
    """
    violation = row_violation(g, form.is_inequality[form.owned_rows])
    if cones := form.cones:
        rows = form.owned_cone_rows
        violation[rows] = cones.violation(-g[rows])[cones.cone]
        terms[rows] = cones.sums(terms[rows])[cones.cone]
    return violation, terms


def _at_variables(equations: NewtonEquations, pruned: Array) -> AtVariables:
    point = equations.point
    form = point.form
    cost_gradient, _, _, hessian, jacobian_T, abs_jacobian_T = equations.derivatives
    abs_v = np.abs(point.v)
    curvature = np.maximum(hessian.diagonal(), 0)
    # The terms of a square's gradient cancel at its centre. The separable part of H shows how large they are, unless
    # another part of H cancels it, as in log_sum_exp.
    separable = np.where(hessian.diagonal_part <= curvature, hessian.diagonal_part, 0.0)
    # A second bound on |H| |v| comes from |H_ij| <= √H_ii √H_jj.
    root = np.sqrt(curvature)
    hessian_times_v = np.minimum(hessian.abs_row_sums(abs_v), root * (root @ abs_v))
    return AtVariables(
        cost_gradient=cost_gradient,
        gradient=equations.gradient,
        gradient_terms=np.abs(cost_gradient) + abs_jacobian_T @ _moduli(form, point.y) + separable * abs_v,
        gradient_error=ROUNDING * hessian_times_v,
        curvature=curvature,
        pruned_gradient=jacobian_T @ pruned,
        pruned_terms=abs_jacobian_T @ _moduli(form, pruned),
        in_domain=form.in_domain.astype(float),
        floorless_terms=form.floorless_gradient_terms(point.v, point.y),
        pruned_floorless_terms=form.floorless_gradient_terms(point.v, pruned),
    )


def _at_rows(equations: NewtonEquations) -> AtRows:
    point = equations.point
    form = point.form
    g = without_elastic(point, equations.g)
    own_rhs = np.where(form.owns_row, np.abs(form.rhs), 0.0)  # so that the sum counts it once
    terms = np.abs(g) + equations.derivatives.abs_jacobian @ np.abs(point.v) + own_rhs
    if not form.is_quadratic:
        # The terms of a curved row may cancel where its gradient is 0.
        terms = np.maximum(terms, form.row_terms(point.v))
    has_variable = np.ones(form.rows)
    has_variable[: form.coupled] = form.has_variable[: form.coupled]
    return AtRows(g, terms, has_variable)


def _moduli(form: StandardForm, y: Array) -> Array:
    """|y|, in which each entry of a cone's multiplier counts as its head, which is the largest."""
    moduli = np.abs(y)
    if cones := form.cones:
        moduli[form.cone_rows] = moduli[form.cone_rows][cones.heads][cones.cone]
    return moduli
