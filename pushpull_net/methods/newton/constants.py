"""The constants that tune the steps of `newton`. They bear on how soon a run ends, and not on what an ending proves.

docs/newton.md has the formulas that they belong to. The certificates' allowances are in termination/tolerances.py.
"""

# Scaling

# A datum is rounding, and says nothing of units, if |datum| <= ROUNDED_ZERO * (the largest of its kind).
ROUNDED_ZERO = 1e-13
# The anchor adds ANCHOR * (log scale)² to the least squares, which settles the scales that the data leave open.
ANCHOR = 1e-9
# A box's width is taken as its variable's scale up to WIDEST_SCALE * (the fitted scale). A wider box means "no bound".
WIDEST_SCALE = 1e3

# The starting point

# A slack starts at least INSET * (its row's scale) inside its cone, and a variable up to INSET * width inside its box.
INSET = 0.1
# An argument starts well inside its domain if argument > DOMAIN_MARGIN * (its terms). Otherwise Phase I runs first.
DOMAIN_MARGIN = 1e-3
# An exponent starts mild if exponent < MILD_EXPONENT. Newton's method takes about a step to lower one by 1.
MILD_EXPONENT = 5.0
# The warm start of Skajaa, Andersen and Ye is w * (the cold start) + (1 - w) * (the last answer).
# The weight is w = MISFIT_WEIGHT * (how far new data move a residual). That keeps w least for changes of about 1%, and
# makes it most where a horizon has moved on. The least w leaves the last answer room to move. Above the most, a start
# keeps too little of the last answer to gain from it.
MISFIT_WEIGHT = 0.02
LEAST_COLD_WEIGHT = 0.001
MOST_COLD_WEIGHT = 0.1
# A warm run is given up after EXTRA_WARM_STEPS more steps than the cold one took.
EXTRA_WARM_STEPS = 4
# The derivatives at a variable that is fixed on a domain's edge are taken NUDGE_ULPS * (one unit in its last place) +
# LEAST_NUDGE inside the domain. The second term moves a variable that is fixed at 0.
NUDGE_ULPS = 4
LEAST_NUDGE = 1e-60

# Regularisation adds ±ρ / size² to the diagonal of the KKT matrix. With ρ = μ, that is the curvature which the barrier
# of a bound gives from one size away.

# The least ρ is LEAST_REGULARISATION * μ, which is too little to hold a step back.
LEAST_REGULARISATION = 1e-5
# The static ρ is STATIC_REGULARISATION * max(μ, the first μ). It bounds the condition number as μ falls.
STATIC_REGULARISATION = 1e-6
# A variable's static ρ is at least RELATIVE_REGULARISATION * size * (its gradient's terms), for multipliers that have
# outgrown the first μ. This is about √ε, which keeps the condition number of a block below the 1 / ε at which its Schur
# complement is all rounding.
RELATIVE_REGULARISATION = 1e-8
# The residual that the static ρ leaves is at most REGULARISATION_ERROR * μ / size. The barrier alone leaves about
# μ / size, so a lower limit would give way along every degenerate direction, and let rounding errors grow there.
REGULARISATION_ERROR = 30.0
# The Levenberg-Marquardt damping holds a variable's ρ >= damping * μ, with damping <= MOST_DAMPING.
MOST_DAMPING = 1e8
# The damping is divided by DAMPING_DECAY after a step that the line search did not cut short.
DAMPING_DECAY = 10.0
# A step that failed raises the damping as much as one that was cut to FAILED_STEP * (its length).
FAILED_STEP = 1e-3

# Linear algebra

# A matrix is factored as dense up to the order DENSE_ORDER. That is quicker than a sparse one, and needs no scipy.
DENSE_ORDER = 200
# A large matrix is stored as sparse if (its entries) > SPARSE_RATIO * (its non-zeros).
SPARSE_RATIO = 4
# A product A' diag(w) A is formed only if (its non-zeros) <= MOST_FILL * (those of A).
MOST_FILL = 8
# The shift ±PIVOT_SHIFT on a unit diagonal keeps a pivot from vanishing by rounding.
PIVOT_SHIFT = 1e-14
# A sparse factorisation is repeated with pivoting if its backward error > STATIC_PIVOT_ERROR.
STATIC_PIVOT_ERROR = 1e-10
# A pivot of the LDL' factorisation is raised by PIVOT_FLOOR * (its terms), which is about its rounding error.
PIVOT_FLOOR = 3e-16
# That factorisation is repeated with pivoting if its estimated relative error > LEVELS_ERROR.
LEVELS_ERROR = 1e-3
# Blocks share a dense front if that takes at most FRONT_OVERHEAD + FRONT_PADDING * (their operations apart). BLAS does
# about FRONT_OVERHEAD operations in the time that one more front costs in calls.
FRONT_OVERHEAD = 2e6
FRONT_PADDING = 4
# A sparse block of up to this order is still factored as a dense one, in about the time that SuperLU would take.
MOST_DENSE_FRONT = 1500
# LAPACK works on blocks of up to this many columns, if it is given room for them.
LAPACK_BLOCK = 32
# A sparse front's update is built from dense right sides of at most BLOCK_ENTRIES entries at a time.
BLOCK_ENTRIES = 2**22

# The directions

# The centring parameter is σ = max((1 - α)³, LEAST_SIGMA), where α is the predictor's length.
LEAST_SIGMA = 1e-4
# A full step, which removes linear residuals at once, has σ >= FULL_STEP_SIGMA. That leaves it room.
FULL_STEP_SIGMA = 0.02
# A centring step holds the complementarity at GAP_TARGET * (the allowed gap).
GAP_TARGET = 0.1
# A centring step was of use if it left (the error) < CENTRING_GAIN * (the error before). Otherwise the next lowers μ.
CENTRING_GAIN = 0.5

# The step's length

# The part of the way to the boundary that a step goes is 1 - (1 - α) / BOUNDARY_APPROACH, where α is the predictor's
# length. It is kept between LEAST_TO_BOUNDARY and MOST_TO_BOUNDARY.
BOUNDARY_APPROACH = 10
LEAST_TO_BOUNDARY = 0.99
MOST_TO_BOUNDARY = 0.9999
# A step must achieve a decrease >= ARMIJO * (the decrease that the gradient foretells).
ARMIJO = 0.1
# The rounding error in Armijo's test is at most ARMIJO_SUMS * ROUNDING * (its terms), since it compares several sums.
ARMIJO_SUMS = 4
# A step that fails the test is multiplied by BACKTRACK.
BACKTRACK = 0.7
# The backtracks are at most MOST_BACKTRACKS, which spans double precision.
MOST_BACKTRACKS = 100
# A line search has met a poor model if it leaves a step < SHORT_STEP * (the way to the boundary).
SHORT_STEP = 0.2
# A direction whose length is above LONG_STEP is taken without a look at the next.
LONG_STEP = 0.5
# A direction with less of the corrector is taken only if its length > LONGER * (the best length so far).
LONGER = 1.1
# A bound's slack is reset to the true distance while distance > CLEAR_DISTANCE * ROUNDING * |bound|. A smaller distance
# cannot be told from rounding.
CLEAR_DISTANCE = 1e3

# The result

# A last broadcast gives every agent all positions if the problem's width <= WHOLE_RESULT_WIDTH.
WHOLE_RESULT_WIDTH = 2000
