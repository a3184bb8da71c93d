"""Every tolerance and tuning constant of `newton`. docs/method.md has the formulas that they belong to."""

import numpy as np

from pushpull_net.methods.certificates.rows import PROMISE

# Scaling and the starting point
ROUNDED_ZERO = 1e-13  # of the largest of its kind: a smaller datum is rounding, and says nothing of units
ANCHOR = 1e-9  # pulls each log scale toward 0, which settles those that the data leave open
WIDEST_SCALE = 1e3  # times the fitted scale: a wider box stands for "no bound", and is not taken as the scale
INSET = 0.1  # of its scale: how far inside its cone a slack starts
DOMAIN_MARGIN = 1e-3  # of its terms: how far inside its domain an argument must start
MILD_EXPONENT = 5.0  # Newton's method takes about a step for each unit by which an exponent must fall
WARM_WEIGHT = 0.999  # λ in Skajaa, Andersen and Ye's start, λ (last answer) + (1 - λ) (cold start)

# Regularisation, in units of μ / size², which is the curvature that a bound one size away gives
LEAST_REGULARISATION = 1e-5  # too little to hold a step back
STATIC_REGULARISATION = 1e-6  # with the first μ in place of μ: it bounds the condition number as μ falls
# Of μ: what the static part may leave of a residual, times the size of its unknown. The barrier alone leaves about
# 1, so a lower limit would give way along every degenerate direction, and let rounding errors grow there.
REGULARISATION_ERROR = 30.0
# Of a gradient's terms, over the variable's size: the static part where multipliers have outgrown the first μ. It is
# about √ε, which keeps the condition number of a block below the 1 / ε at which its Schur complement is all rounding.
RELATIVE_REGULARISATION = 1e-8
MOST_DAMPING = 1e8  # Levenberg-Marquardt damping, which rises after a step that the line search cut short
DAMPING_DECAY = 10.0  # and falls by this after any other

# Linear algebra
DENSE_ORDER = 200  # up to here a dense factorisation is quicker than a sparse one, and needs no scipy
PIVOT_SHIFT = 1e-14  # of a unit diagonal: enough to keep a pivot from vanishing by rounding
STATIC_PIVOT_ERROR = 1e-10  # the backward error beyond which a sparse factorisation is repeated with pivoting
BLOCK_ENTRIES = 2**22  # of the dense right sides that a sparse Schur complement is built from at a time

# The step
LEAST_SIGMA = 1e-4
TO_BOUNDARY = 0.99, 0.9999  # the part of the way that a step goes: more as the predictor nears a full step
FULL_STEP_SIGMA = 0.02  # centring that leaves room for a full step, which removes linear residuals at once
GAP_TARGET = 0.1  # of the allowed gap: the complementarity at which centring steps hold μ
CENTRING_GAIN = 0.5  # of the residuals: a centring step that leaves more is followed by one that lowers μ
LONG_STEP = 0.5  # a direction that goes this far is taken without a look at the next
LONGER = 1.1  # a direction with less of the corrector is taken only if it goes this much further
ARMIJO = 0.1  # of the decrease that the gradient foretells: what a step must achieve
BACKTRACK, MOST_BACKTRACKS = 0.7, 100  # which spans double precision
SHORT_STEP = 0.2  # of the way to the boundary: a line search that ends short of this has met a poor model

# Certificates
ROUNDING = 8 * float(np.finfo(float).eps)  # of the terms that a sum was made from
CANCELLED = 1e-13  # of its terms: a smaller sum is zero, by a change in the data's last three digits
NEARLY_CANCELLED = 1e-3  # of its terms: a larger gradient is no residual, but a direction of descent
# Where rows are nearly dependent, a slight violation can buy much of the cost before the multipliers show it. So
# against its own size a row must hold to this part of the tolerance, or to the second in a stall.
TIGHT, TIGHT_IN_A_STALL = 1e-7, 1e-6
# Times |y|: the weight of a violation in the exact penalty function, which must exceed the true multiplier's.
PENALTY = 10.0
STALL_ALLOWANCE = PROMISE / 2  # times the tolerance: what the best point of a stalled run must meet
# Where a variable has no bound, a linearisation is followed for this many times the variable's size.
OPTIMALITY_HORIZON, FARKAS_HORIZON = 1e7, 1e11
CURVED_HORIZON = 1e2  # in a stall, beyond LPs and QPs: near a cone's edge a gradient has only half its digits
STRAIGHT = 1e3  # times its size: a variable whose gradient would last this far does not curve
DROP_TOLERANCE = 1e3  # times μ τ, the weight of an inactive row: lighter rows are left out of certificates
FARKAS_MARGIN = 1e-12  # of its terms: the least value of a Farkas certificate
DATA_ROUNDING = 1e-6  # of a row's terms: the most that rounded data may miss by, if the tolerance allows it
OPEN_WEIGHT = 1e-4  # of the heaviest row: the least weight of an open domain in a proof that it is empty
CLEAR_DESCENT = 1e-9  # of its terms: the least derivative along a recession direction
RECESSION_GAP = CLEAR_DESCENT**2  # in the search for one: by then even a degenerate zero is below that
RECESSION_RESIDUAL = CANCELLED * CLEAR_DESCENT  # of a row's size: by then even its least entries cancel
# Searches for one. Each but the last undoes one level of nested functions, and costs as much as a solve.
MOST_REDUCTIONS = 4
PRICE_ERROR = 50.0  # times the tolerance: how far a multiplier may still move, against its own size
ZERO_PRICE = 1e-3  # times the allowed gap: a row of less weight has no price
LEAST_GAP = 1e-14  # of the cost's size: lower complementarity is lost in the cost's rounding

# Progress
PATIENCE = 8  # steps in which nothing sets a record
RECORD = 0.7  # a record of μ or of the error is this part of the last one
COST_RECORD = 1e-3  # of the cost's size: how far a feasible point must lower the cost to set one
LEAST_MU = LEAST_GAP / OPTIMALITY_HORIZON  # of the cost's size: no certificate gains from a lower μ
MOST_STEPS = 300
LEAST_TAU = 1e-18  # below it, double precision has lost sight of the data
FAR = 1e7  # scales from the start: iterates this far out prompt a search for a certificate
SMALL_TAU = 1e-9  # and so does a τ below this

# Messages
NAMED_WEIGHT = 1e-5  # of the heaviest row: lighter ones are not named
WHOLE_RESULT_WIDTH = 2000  # up to here, a last broadcast gives every agent all positions
