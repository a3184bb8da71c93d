"""What tunes `dantzig-wolfe`. `NaturalSizes` in member.py defines the natural size of a term, a price and the cost."""

import numpy as np

from pushpull_net.methods.certificates.rows import PROMISE

# Accuracy

# A convex solve has this tolerance, or `tol` if that is tighter. A looser one would accept points that are infeasible.
CONVEX_TOL = 1e-6
# A point is optimal if gap <= OPTIMAL_GAP * tol. This is half of what `optimal` promises, which leaves room for the
# optimum in place of the cost in the gap's denominator.
OPTIMAL_GAP = PROMISE / 2
# The solve goes on until cost - bound <= gap * (min(1, COST_FLOOR * the cost's natural size) + |cost|). So the 1 in the
# gap shrinks with small units, where any point would pass.
COST_FLOOR = 0.01
# The cost's natural size is at least this share of `newton`'s scale for it, since agents without integers may have all
# the cost, and the relaxation's prices may be 0.
LEAST_COST_SHARE = 0.1
# All MILPs together may be off by MILP_GAP_SHARE of the gap, or of WIDEST_GAP if that is less.
MILP_GAP_SHARE = 0.01
WIDEST_GAP = 0.01
# A MILP is cut short after so many nodes, so that a hard one does not hold up the first point. Where that holds the
# bound back, the limit is raised by NODES_GROWTH, up to MOST_NODES. A limit on time would not be repeatable.
FIRST_NODES = 1000
NODES_GROWTH = 10
MOST_NODES = 1_000_000
# A point is in an agent's own set if each violation <= OWN_VIOLATION * (the row's terms).
OWN_VIOLATION = 1e-9

# Tangents, for a quadratic cost

# A square's first tangents lie so many of its argument's sizes from the relaxation's value.
FIRST_TANGENTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
# A square keeps its latest MOST_TANGENTS besides, since every MILP is slower for each.
MOST_TANGENTS = 24
# Pricing solves at most so many outer approximations. Each about quarters the error, so these gain 12 digits.
MOST_REFINEMENTS = 20
# A move in the search solves at most so many, since a convex solve settles its continuous variables later.
RESPONSE_REFINEMENTS = 2
# Tangents that leave the MILP unbounded get new ends, WIDENING times their span further out.
WIDENING = 4.0
# A direction lowers the cost if its slope < -RAY_SLOPE * (the slope's terms). A smaller one is rounding.
RAY_SLOPE = 1e-12

# Column generation

# An elastic variable costs PENALTY * (|the relaxation's price| + the natural price), which bounds the master's prices.
# If the last master is still elastic, that is raised by PENALTY_GROWTH, at most MOST_PENALTY_RAISES times.
PENALTY = 20.0
PENALTY_GROWTH = 10.0
MOST_PENALTY_RAISES = 6
# Two columns are the same if all their entries differ by at most this share.
SAME_COLUMN = 1e-9
# Wentges's smoothing gives the best prices so far this weight, since a master's own prices swing widely.
SMOOTHING = 0.7
# The search takes over once the master's cost - the bound <= BOUND_GAP_SHARE of the gap. The rest is a slow tail.
BOUND_GAP_SHARE = 0.1
# Column generation ends after so many masters, in case its tail does not.
MOST_MASTERS = 300
# Until then the search has one attempt for so many masters, after its first two.
MASTERS_AN_ATTEMPT = 4
# Phase I proves infeasibility if Σ violation / (the term's natural size) > INFEASIBILITY_MARGIN at every point. This is
# ten times the tolerance of HiGHS and of the convex solves.
INFEASIBILITY_MARGIN = 1e-5

# The search. A weight is in natural prices.

# The weights start low, so that the first moves follow the prices, and stay between the other two.
FIRST_WEIGHT = 0.05
LEAST_WEIGHT = 0.005
MOST_WEIGHT = 30.0
# After a point that holds, each weight is multiplied by a draw from WEIGHT_DECAY. The weight of a violated row is
# multiplied by a draw from WEIGHT_GROWTH, and gains WEIGHT_STEP. The draws keep the search from cycling.
WEIGHT_DECAY = (0.2, 1.0)
WEIGHT_GROWTH = (2.2, 3.0)
WEIGHT_STEP = 0.02
# While there is no point, the second attempt and every eighth after it multiply the weights by URGENCY. That puts
# feasibility first, so that a time limit finds some point, and the master gets columns that fit together.
FIRST_URGENT_ATTEMPT = 2
URGENT_PERIOD = 8
URGENCY = 1000.0
# So many first attempts give up a pattern if its elastic problem violates a row. Later ones solve it without penalties.
HASTY_ATTEMPTS = 8
# A descent has at most so many passes over the agents. Later ones mostly trade continuous variables.
MOST_PASSES = 2
# A pass takes about this many turns at most to round the agents' fractional points, since each turn is an all-reduce.
MOST_ROUNDING_TURNS = 64
# The search starts anew after a point that holds, or after so many attempts in a row that did not repair one.
MOST_REPAIRS = 4
# A new start is the master's point with this chance, the incumbent with the second, and else the present point.
MASTER_CHANCE = 0.15
INCUMBENT_CHANCE = 0.45
# A kick moves one agent, and on average so many others, since some better points differ in two.
MORE_KICKS = 0.5
# An agent tries so many of its integers for a kick that the reduced cost does not rule out.
MOST_KICK_TRIES = 6
# The search stalls after PATIENCE / agents attempts with no better point, kept within PATIENCE_RANGE. Among few agents
# an attempt is cheap, and the master says least about the best point. With no point at all, it tries thrice as long.
PATIENCE = 600
PATIENCE_RANGE = (25, 150)
PATIENCE_WITH_NO_POINT = 3
# It also stalls after so many attempts in a row that find no new pattern, as it soon does where there are few.
MOST_REPEATS = 30
# An entry of the master's point counts as whole within this. An interior point is about 1e-6 from its vertex.
WHOLE_TOLERANCE = 1e-4
# A linking row holds after a descent if violation <= MOVED_VIOLATION * (the term's natural size), and after an elastic
# solve with ELASTIC_VIOLATION in its place. Both only steer: incumbent.py decides.
MOVED_VIOLATION = 1e-7
ELASTIC_VIOLATION = 1e-5

# Dives

# Once the bound is done, the search has a dive after every so many attempts. It costs about as much as those.
ATTEMPTS_A_DIVE = 15
# After each choice a dive solves at most MASTERS_A_LEVEL masters, and fewer once its relative gap is below DIVE_GAP.
MASTERS_A_LEVEL = 8
DIVE_GAP = 0.002
# A dive ends after so many masters, and a descent rounds what is still fractional.
MOST_DIVE_MASTERS = 60
# Later dives add a draw from [0, DIVE_NOISE) to each fractional part, so that they choose differently.
DIVE_NOISE = 0.5
