"""Every tolerance and budget of the audit. Below, tol is the run's tolerance, and ε = ALLOWANCE tol."""

from pushpull_net.methods.certificates.rows import PROMISE

# The four tests.

# The allowance of the agents' disagreement, of each row's violation and of the duality gap is half of the promise:
# each, in its relative form, is <= ALLOWANCE tol.
ALLOWANCE = PROMISE / 2
# The allowance of the cost of restoring feasibility is nearly all of the promise, since it is the only bound on the
# optimum from above: f(x + d) − f(x) <= RESTORATION_ALLOWANCE tol (1 + |f|).
RESTORATION_ALLOWANCE = 0.9 * PROMISE
# The longest move that may be counted on to undo a violation is short: |d_j| <= SHORT_MOVE tol scale_j.
SHORT_MOVE = 8 * ALLOWANCE
# The cost of that move is small too: |∇L_j d_j| and H_jj d_j² are each <= CHEAP_MOVE ε (1 + |f|).
CHEAP_MOVE = 4
# The excess of a point that fails only for want of a bound on the optimum is at least this. Any number above 1 fails
# it, and this one also makes the next audit wait until the rough residuals have more than halved.
UNPROVED_EXCESS = 2.0
# A variable's scale remembers its largest size so far, since a value near 0 says nothing of units:
# scale = |x| + SCALE_MEMORY max |x|.
SCALE_MEMORY = 1e-3

# Rounding, which leaves no gradient exactly 0. These are all that the lower bound takes on trust.

# The error of a gradient's entry from the rows' gradients that cancel in it is ROW_CANCELLATION Σ |weight J|.
ROW_CANCELLATION = 2e-15
# Its error from the terms of one function's gradient is EPSILON Σ |term|, and from the point it is EPSILON |H| |x|.
EPSILON = 1e-15
# The curvature of every direction is taken to be positive: modulus_j >= LEAST_CURVATURE H_jj.
LEAST_CURVATURE = 1e-26
# The error of a long sum is ROUNDING Σ |term|.
ROUNDING = 1e-13
# A modulus counts on a ball or a simplex only if modulus radius > LEAST_BLOCK_MODULUS |∇L|. The projection would
# round a weaker one away.
LEAST_BLOCK_MODULUS = 1e-6

# Trackers have lost or gained a share if |Σ shares − Σ tracked| > DRIFT Σ |tracked| + RELATIVE_DRIFT |Σ tracked|.

# The drift that rounding explains, as a part of the trackers' terms.
DRIFT = 1e-10
# The drift that is let pass while the tracked sum is still far from 0, as a part of that sum.
RELATIVE_DRIFT = 0.25

# The search for a lower bound. Budgets grow with the run, so that audits stay a small part of it.

# The limit on Newton steps in one search.
NEWTON_STEPS = 40
# The number of first Newton steps that need show no progress.
FREE_NEWTON_STEPS = 2
# The decrement of each later one must shrink: decrement <= DECREMENT_FALL last decrement.
DECREMENT_FALL = 0.9
# The Frank-Wolfe gap must shrink too: gap < GAP_FALL last gap.
GAP_FALL = 0.5
# The first budget of conjugate-gradient steps, for a search or a restoration.
CG_STEPS = 64
# The budget for checking a bound that has been found is at least this, however much the search has spent.
LEAST_CG_STEPS = 8
# The budget for a Farkas certificate, which every review of a stuck run may spend.
CERTIFICATE_CG_STEPS = 24
# A search's budget doubles whenever it runs out, while budget <= the method's steps / STEPS_PER_BOUND_STEP.
STEPS_PER_BOUND_STEP = 16
# The residual at which conjugate gradients have converged: ‖gradient‖² <= CG_CONVERGED ‖first gradient‖².
CG_CONVERGED = 1e-24
# The gap at which they may stop early, where slack = L − the bound that is wanted: gap <= ENOUGH_GAP slack.
ENOUGH_GAP = 0.25
# The decrement at which that bound is out of reach: decrement > HOPELESS_DECREMENT slack.
HOPELESS_DECREMENT = 4

# A bound is active if the gradient that presses on it has not cancelled, and reaching it would gain next to nothing.

# The gradient has not cancelled if |∇L_j| > UNCANCELLED Σ |term|.
UNCANCELLED = 1e-3
# The gain is negligible if |∇L_j| distance to the bound < NEGLIGIBLE_GAIN times the size of L's terms.
NEGLIGIBLE_GAIN = 1e-4
# A ball is not active in a Newton step if ‖x‖ < INSIDE_BALL radius.
INSIDE_BALL = 0.999

# Feasibility restoration.

# A restoration's budget is CG_STEPS + the method's steps / STEPS_PER_RESTORING_STEP.
STEPS_PER_RESTORING_STEP = 8
# A row is restored if violation <= RESTORED times its own tolerance, which leaves about its rounding.
RESTORED = 1e-8
# The least squares are solved, and no move lessens what is left, if ‖gradient‖ <= STATIONARY ‖residual‖.
STATIONARY = 1e-14
# A ball is active in a restoration if ‖x‖ >= ON_SPHERE radius.
ON_SPHERE = 1 - 1e-9

# The Farkas certificate, whose weighted sum of rows has the lower bound q.

# The bound must stand clear of rounding: q >= FARKAS_MARGIN times the size of the terms that cancel in the sum.
FARKAS_MARGIN = 1e-8
# The bound must keep a part of the sum's value at the audit's point: q >= FARKAS_PART value.
FARKAS_PART = 0.1
# A row is named in the message only if its part in the certificate is > NAMED_PART.
NAMED_PART = 1e-3

# The recession direction d.

# A variable is part of d only if it grew between two audits: |x| > (1 + GROWTH) |x before|.
GROWTH = 0.05
# The slope of an affine row along d, before d is made exact, is <= ROUGH_SLOPE |J| |d|.
ROUGH_SLOPE = 1e-6
# The distances t at which the functions are tried at x + t d. Their squares are still finite.
FAR = (1e50, 1e75, 1e100)
# The cost's fall between two of those must stand clear of rounding: fall > DESCENT_MARGIN Σ |term|.
DESCENT_MARGIN = 1e-9
# The limit on Gauss-Newton steps toward a feasible point.
GAUSS_NEWTON_STEPS = 12

# Stalls. The method's steps double from each review to the next.

# A stall is this many reviews in a row without progress.
PATIENCE = 3
# Progress is a residual that has fallen: residual < PROGRESS times what it was before those reviews.
PROGRESS = 0.9
# The excess must fall further, the further it has to go: also to below excess^−EXCESS_PROGRESS of what it was.
EXCESS_PROGRESS = 0.1
# A recovery is under way, which is no stall, if residual < RECOVERY times the last review's.
RECOVERY = 0.5
