"""Every tolerance and budget of the audit."""

from pushpull_net.methods.certificates.rows import PROMISE

# Times the run's tolerance.
ALLOWANCE = PROMISE / 2  # for the duality gap, each row's violation, and the agents' disagreement
RESTORATION = 0.9 * PROMISE  # for the cost of restoring feasibility: the only bound from above
SHORT_MOVE = 8 * ALLOWANCE  # of a variable's scale: no longer move may be counted on to restore a row

# Rounding leaves no gradient exactly 0. These are all that the bound takes on trust.
CANCELLATION = 2e-15  # an entry this small beside the rows' gradients that cancel in it is 0
EPSILON = 1e-15  # so is one this small beside the terms of one function's gradient
LEAST_CURVATURE = 1e-26  # no direction curves less than this part of the Hessian's diagonal
ROUNDING = 1e-13  # of a long sum, beside its terms
FELT_MODULUS = 1e-6  # on a ball or a simplex a weaker one is ignored, as the projection would round it away

DRIFT = 1e-10  # trackers that are off by more than this part of their terms have lost or gained a share
SCALE_MEMORY = 1e-3  # of a variable's largest size is its least scale: a value near 0 says nothing of units

# Iteration budgets. They grow with the run, so that audits stay a small part of it.
NEWTON_STEPS = 40
CG_STEPS, LEAST_CG_STEPS, CERTIFICATE_CG_STEPS = 64, 8, 24
STEPS_PER_BOUND_STEP, STEPS_PER_RESTORING_STEP = 16, 8  # of the method, that earn one more of these
CG_CONVERGED = 1e-24  # of the first squared gradient

# A variable is held by its bound if its gradient has not cancelled, and reaching the bound would gain next to nothing.
UNCANCELLED, NEGLIGIBLE_GAIN = 1e-3, 1e-4
IN_BALL, ON_SPHERE = 0.999, 1 - 1e-9  # of a ball's radius

RESTORED = 1e-8  # of a row's scaled tolerance, which is about its rounding
EXHAUSTED = 1e-14  # a gradient this small beside the residual: no move lessens the rest

FARKAS_MARGIN = 1e-8  # of the terms that cancel in a certificate
FARKAS_PART = 0.1  # of its value at the point, which the bound must keep
NAMED = 1e-3  # a row with a smaller part in a certificate is left out of the message

GROWTH = 0.05  # of its size: a variable that grew less between two audits is no part of a recession direction
ROUGH_RAY = 1e-6  # of its terms: a row may rise so much along the direction before that is made exact
FAR = (1e50, 1e75, 1e100)  # where along it the functions are tried; their squares are still finite
DESCENT_MARGIN = 1e-9  # of the terms that cancel in the cost's fall along it
GAUSS_NEWTON_STEPS = 12  # toward a feasible point

PATIENCE = 3  # audits without progress that make a stall; the steps double from each to the next
PROGRESS = 0.9  # a residual must fall below this part of itself
