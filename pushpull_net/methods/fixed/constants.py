"""Every tuning constant of `fixed`. All are ratios of like quantities, so none depends on the problem's units."""

# Steps. The network's step is (1 − σ) / 2, where σ is the mixing rate. An outer iteration has `length` steps.

# The network's step while the graphs are not yet connected, so that σ = 1.
UNCONNECTED_STEP = 0.05
# A variable's step is at most this part of the longest that its own agent's curvature allows: D ≤ OWN_STEP / curvature.
OWN_STEP = 0.5
# The momentum is the part of each move that joins the velocity: momentum = MOMENTUM times the network's step.
MOMENTUM = 0.75
# The damping makes the velocity fade by e this many times in an outer iteration: damping = DAMPING / length.
DAMPING = 4.0
# The dual step is β = DUAL_STEP damping. Above 1, the multipliers would outrun the variables.
DUAL_STEP = 0.8
# The largest eigenvalue is taken for this times its estimate, since power iteration comes from below.
EIGENVALUE_MARGIN = 1.2
# The gradient of a variable with no curvature counts as at least this part of a typical one, so its step is finite.
LEAST_GRADIENT = 1e-6

# Penalties. Each is ρ = its factors / diag(J H⁻¹ J').

# The diagonal falls by at most this factor in an outer iteration. A multiplier that overshoots drives the point to
# where its row's gradient vanishes, as at a ball's centre, and a penalty that followed would make it overshoot further.
DIAGONAL_FALL = 32.0
# The factor of a slack row is reach / (reach + row²), where reach = SLACK_REACH times the square of its last move.
SLACK_REACH = 4
# That factor is at least this, however slack the row is.
LEAST_SLACK_FACTOR = 0.03
# That factor is also at least this part of its last value, so that the penalty fades slowly.
SLACK_FACTOR_FALL = 0.5

# The trust region.

# The first radius is FIRST_RADIUS times the variable's scale.
FIRST_RADIUS = 0.25
# The factor by which a radius grows or shrinks.
RADIUS_FACTOR = 4.0
# A variable has crossed its region if |shift| > CROSSED radius.
CROSSED = 0.5
# A variable is at a side of its region if its distance from that side ≤ NEAR_BOUNDARY times the centre's.
NEAR_BOUNDARY = 0.1
# An argument that must stay positive falls by at most this part of itself, so a log's curvature changes at most
# fourfold.
DOMAIN_SHRINK = 0.5
# The rounding of such an argument is DOMAIN_ROUNDING Σ |term|, and the argument stays above it.
DOMAIN_ROUNDING = 1e-11
# The argument t of an exp may always rise by this much, which changes its curvature by the factor e.
EXPONENT_RISE = 1
# A negative argument may rise by this part of its way to 0, if that is more: rise ≤ EXPONENT_PART (−t).
EXPONENT_PART = 0.5
# A shift is taken for 0 if |shift| ≤ MOVE_ROUNDING |value|.
MOVE_ROUNDING = 1e-13

# Residual balancing. Its *ratio* is the multipliers' squared move over the variables', each in the metric of its own
# steps. A ratio of 1 is in balance, and a large one says that the primal residual dominates.

# A squared measure falls slowly if measure > SLOW times its value in the outer iteration before.
SLOW = 0.2
# A trend persists if the cosine between two outer iterations' moves is > ALIGNED.
ALIGNED = 0.3

# A path zigzags if (its net length / its whole length)² < ZIGZAG.
ZIGZAG = 0.02
# A zigzag does not die down if the mean squared move > UNDAMPED times the last outer iteration's.
UNDAMPED = 0.5
# The gain, which multiplies all steps, is multiplied by this after such a zigzag.
GAIN_CUT = 0.5
# The gain is multiplied by this after any other outer iteration, up to 1.
GAIN_RECOVERY = 1.2
# The gain is at least this.
LEAST_GAIN = 1e-3

# The penalty rises by PENALTY_RISE if ratio > UNBALANCED.
UNBALANCED = 4.0
# The penalty rises by the square of PENALTY_RISE if ratio ≥ FAR_UNBALANCED.
FAR_UNBALANCED = 1e4
# The factor by which a penalty rises.
PENALTY_RISE = 3.0
# A stiff penalty falls by the factor (ratio / balance)^PENALTY_FALL_POWER, which goes only a part of the way.
PENALTY_FALL_POWER = 0.25
# That factor is at least this.
LEAST_PENALTY_FALL = 0.25
# The penalty of all rows falls only if STIFF_MARGIN ratio < 1.
STIFF_MARGIN = 2
# The penalty of one row falls only if ROW_STIFF_MARGIN times its own ratio < 1.
ROW_STIFF_MARGIN = 10
# The common factor of the penalties stays within 1 / PENALTY_RANGE and PENALTY_RANGE, the reach of double precision.
PENALTY_RANGE = 1e16
# A row's own factor decays to factor^ROW_MEMORY in each outer iteration, so that it drifts back to the others.
ROW_MEMORY = 0.9

# The length of an outer iteration is lengthening SHORTEST / the network's step.
SHORTEST = 8.0
# The lengthening is from 1 to this.
MOST_LENGTHENING = 100.0
# The lengthening is divided by SHORTEN if ratio > SHORTEN_ABOVE.
SHORTEN_ABOVE = 8 * UNBALANCED
# The lengthening is multiplied by LENGTHEN if progress is slow and ratio < LENGTHEN_BELOW.
LENGTHEN_BELOW = 2 * UNBALANCED
# The factor by which an outer iteration shortens. It is above LENGTHEN, for more caution than boldness.
SHORTEN = 1.4
# The factor by which an outer iteration lengthens.
LENGTHEN = 1.25

# Phase I, which finds a start at which every function is smooth.

# The limit on its all-reduces.
PHASE_ONE_SUMS = 40
# The number of sweeps of projections between two of them.
PHASE_ONE_SWEEPS = 30
# The argument that it aims for in an exp is t ≤ MILD_EXPONENT, where the curvature is still within reach of the steps.
MILD_EXPONENT = 10.0
# An exp is too steep to start from if t > STEEP_EXPONENT.
STEEP_EXPONENT = 2 * MILD_EXPONENT
# The number of first all-reduces in which it heeds a steep exp. The sets may allow no milder one.
STEEP_SUMS = PHASE_ONE_SUMS // 4
# The margin that it first aims for inside a domain: argument ≥ FIRST_MARGIN times the argument's scale.
FIRST_MARGIN = 0.1
# The margin is multiplied by this after each all-reduce, since the domain may be narrow.
MARGIN_DECAY = 0.8
# A point is far enough inside to start from if argument > INSIDE margin.
INSIDE = 1e-9
