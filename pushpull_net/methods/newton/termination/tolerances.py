"""Every allowance of a certificate, and every limit by which a run is called stalled.

The package's docstring defines the terms of a sum, scale, size, weight, and a free variable.
"""

import numpy as np

from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.oracle.rounding import CONSTANT_ROW_TOLERANCE

# When a sum counts as zero

# The rounding error of a sum is taken to be ROUNDING * (its terms). This is 1.8e-15, and is an estimate, not a bound.
ROUNDING = 8 * float(np.finfo(float).eps)
# A sum has cancelled if |sum| <= CANCELLED * (its terms). A change in the data's last three digits would make it 0.
CANCELLED = 1e-13
# A gradient has nearly cancelled if |gradient| <= NEARLY_CANCELLED * (its terms). A larger one is no residual of the
# steps, but a direction of descent.
NEARLY_CANCELLED = 1e-3
# A row is inactive, and ŷ leaves it out, if its weight <= INACTIVE_WEIGHT * μ * min(τ, 1). On the central path the
# weight of such a row is about μ τ. The elastic problem has a second threshold: see `pruned_multipliers`.
INACTIVE_WEIGHT = 1e3

# Optimality

# The cost's size is min(1, COST_FLOOR * c) + min(|cost|, c), where c is its current scale. So the 1 in 1 + |cost|
# shrinks with small units.
COST_FLOOR = 0.01
# A row holds tightly if violation - ROUNDING * (its terms) <= TIGHT * tol * (its size). Where rows are nearly
# dependent, a slight violation can buy much of the cost before the multipliers show it.
TIGHT = 1e-7
# The exact penalty PENALTY * Σ |y| violation counts as part of the gap, unless the problem is an LP or a QP. It bounds
# what the violations take off the cost, if the true multipliers are at most PENALTY * |y|.
PENALTY = 10.0
# A multiplier has settled if the predictor changes it by |Δy| <= SETTLED_CHANGE * tol * |y|.
SETTLED_CHANGE = 50.0
# A multiplier is negligible, and need not settle, if its row's weight <= NEGLIGIBLE_WEIGHT * tol * (the cost's size).
NEGLIGIBLE_WEIGHT = 1e-3
# A change in the cost is lost in its rounding if change <= LEAST_GAP * (the cost's size).
LEAST_GAP = 1e-14

# Optimality of the best point of a stalled run

# The gap and the violation must be at most STALL_ALLOWANCE * tol. This is 5, which is half of what `optimal` promises.
STALL_ALLOWANCE = PROMISE / 2
# A row's tightness is tested with TIGHT_IN_A_STALL in place of TIGHT.
TIGHT_IN_A_STALL = 1e-6

# Free variables, along which a linearisation has no least value
#
# A variable's length is its size, or more where `_length` or `farkas_decrease` in decrease.py says so.

# The Lagrangian's linearisation is followed for OPTIMALITY_HORIZON * (the variable's length).
OPTIMALITY_HORIZON = 1e7
# The horizon in a stall is only CURVED_HORIZON * (the variable's length), unless the problem is an LP or a QP. Near a
# cone's edge a gradient has only half its digits.
CURVED_HORIZON = 1e2
# A Farkas certificate's linearisation is followed for FARKAS_HORIZON * (the variable's length), where the rows curve.
FARKAS_HORIZON = 1e11
# Curvature stops a descent if |gradient| <= CURVATURE_REACH * curvature * (the variable's size). A gradient that
# would last further than that is as good as straight.
CURVATURE_REACH = 1e3

# Infeasibility

# A Farkas certificate holds if its least value over the box > FARKAS_MARGIN * (its terms).
FARKAS_MARGIN = 1e-12
# A domain takes part in a certificate if its weight > DOMAIN_WEIGHT * (the largest weight of any row).
DOMAIN_WEIGHT = 1e-4
# Rounded data explain a violation <= min(tol, DATA_ROUNDING) * (the row's data size). The data size is the smaller
# of the row's terms and 1 + |rhs|.
DATA_ROUNDING = 1e-6
# The data size of a row with no variable is at least CONSTANT_ROW_SIZE * (1 + |rhs|), since its terms may be nothing
# but rounding. This is 1e-3, so that such a row may be off by 1e-9 * (1 + |rhs|).
CONSTANT_ROW_SIZE = CONSTANT_ROW_TOLERANCE / DATA_ROUNDING
# The least violation has been found once s . z <= LEAST_VIOLATION_GAP * (the Farkas certificate's least value).
LEAST_VIOLATION_GAP = 1e-3
# A row is named in a message if its weight > NAMED_WEIGHT * (the largest weight).
NAMED_WEIGHT = 1e-5

# Unboundedness

# A point is on the edge of an open domain, and so is not feasible, if g >= -EDGE_MARGIN * (the row's size).
EDGE_MARGIN = 1e-9
# A derivative along a direction is clearly not 0 if |derivative| > CLEAR_SLOPE * (its terms). An entry of the
# direction is taken as 0 if |entry| <= CLEAR_SLOPE * (the variable's scale).
CLEAR_SLOPE = 1e-9
# The search for a direction goes on until s . z <= RECESSION_GAP * (the cost's current scale). This is 1e-18. A
# degenerate zero falls only as the root of s . z, and by then it is below CLEAR_SLOPE.
RECESSION_GAP = CLEAR_SLOPE**2
# The search also goes on until violation <= RECESSION_VIOLATION * (the row's size), beyond rounding. This is 1e-22, so
# that even the least entries of the direction cancel.
RECESSION_VIOLATION = CANCELLED * CLEAR_SLOPE
# The searches for a direction are at most MOST_REDUCTIONS. Each but the last undoes one level of nested functions, and
# each costs as much as a solve.
MOST_REDUCTIONS = 4

# Suspicions, which prove nothing and only prompt a search for a certificate

# The iterates are far out if some variable's size > FAR * (its scale).
FAR = 1e7
# The embedding points to infeasibility if τ < SMALL_TAU.
SMALL_TAU = 1e-9

# Stalls. monitor.py lists every way in which a run stalls.

# A run has stalled after more than PATIENCE steps in a row that set no record.
PATIENCE = 8
# A record of μ τ², or of the error, is a value < RECORD * (the last record).
RECORD = 0.7
# A record of the cost is a feasible point's cost < (the last record) - COST_RECORD * (the cost's size).
COST_RECORD = 1e-3
# A record of μ τ² counts only while μ > LEAST_MU * min(the first μ, the cost's size). This is 1e-21, below which no
# certificate gains anything.
LEAST_MU = LEAST_GAP / OPTIMALITY_HORIZON
# A run has stalled after more than MOST_STEPS steps.
MOST_STEPS = 300
# A run has stalled if τ < LEAST_TAU, where double precision has lost sight of the data.
LEAST_TAU = 1e-18
