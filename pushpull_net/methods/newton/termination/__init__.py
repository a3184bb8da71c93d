"""How a solve ends: the certificates, their allowances, and the searches for them.

The problem is

    minimise f(v)   subject to   -g(v) in K,   lower <= v <= upper,

with f and g convex. Each entry of g is a *row*: an equality g = 0, an inequality g <= 0, or an entry of a second-order
cone. A *domain* is an inequality that keeps a function's argument where the function is defined. It is *open* if it
must hold strictly, as that of a log must. The bounds on v are the *box*.

An `optimal` ending promises that, with PROMISE = 10 (see methods/certificates/rows.py),

    |cost - optimum| <= PROMISE tol (1 + |optimum|),     violation <= PROMISE tol (1 + |rhs|) in every row.

All certificates but that of unboundedness rest on weak duality. For any multipliers y in the dual cone, y . g is
convex, and is at most 0 at every feasible point. A convex function φ lies above its linearisation at v, so

    φ(w) >= φ(v) - decrease(φ)   for every w in the box,

where decrease(φ) is how far that linearisation falls within the box. With φ = f + y . g this bounds the optimum from
below. With φ = y . g, a positive right side shows that no point is feasible. Where a variable lacks a bound, both
conclusions hold only within the horizons and allowances of decrease.py.

The certificates assume three things, and do not check them. The steps keep v in the box, and y in the dual cone. The
model admits only affine equalities and cones, so that y . g is convex whatever the signs of their multipliers.

A certificate is checked on the problem's own values and gradients. The method's μ, τ and drift only choose ŷ and set
the allowances. A small s . z or a short step is never enough by itself.

Notation

    tol          The tolerance that the user asked for.
    L, J, H      The Lagrangian f + y . g, the Jacobian of g, and the Hessian of L.
    ŷ            The *pruned* multipliers: y with 0 for each row that is inactive.
    s . z        The *complementarity*: the sum of slack times multiplier over all inequalities, bounds and cones.
    μ            The mean complementarity.
    τ            The scalar that the embedding multiplies the data by. It falls to 0 if there is no optimum.
    rhs          A row's right side, as the user wrote it.
    terms        A sum's terms are the same sum with each term taken as positive. Its rounding grows with them.
    scale        The natural magnitude of a variable, a row or the cost, which is found from the data at the start.
                 The cost's *current scale* is its scale / min(τ, 1): see `Measures.cost_scale`.
    size         A variable's is its scale + |v - start|. A row's is its scale + its terms.
                 The cost's is at most 1 + |cost|: see `Measures.cost_size`.
    weight       A row's weight is |y| times its scale, which is in the units of the cost. The rows of a cone have
                 one scale, so its head has the largest weight, and that is the cone's weight.
    free         A variable is free, for a gradient, if no bound stops it as it moves downhill.
    horizon      A free variable is followed downhill for a horizon times its length, which is at least its size.
    drift        A variable's drift is |Δv| in the last step's direction, or 0 if Δv changed sign from the step before.
    curved       A row is curved if it is not affine. A problem is curved if it is no LP or QP, as one with a cone is.
    elastic      An elastic variable takes up a row's violation, in the search for the least violation.
    sound        A number is sound (`is_sound`) if it is finite and has not overflowed on its way to the root.
    coupled      A coupled row is a sum of several agents' parts, and has one multiplier, which they all hold.
                 Any other row is *local* to one agent.
    owned        An agent owns its private variables and local rows. The first agent, the *root*, also owns the
                 shared variables and the coupled rows.
    whole        A value is whole once it is the sum of every agent's part.
    stated       The stated rows and variables are the problem's own, without any that the method adds.
    form         A form (`StandardForm`) is one agent's part of a problem of the shape above. Each search has its own.
    embedding    The homogeneous embedding is the system that the interior-point method solves: see ../embedding.py.
    predictor    The predictor is a step's first Newton direction, which aims at s . z = 0.
    Phase I      Phase I is the search for a first point inside every domain: see ../phase_one.py.

The certificates

    optimality.py      Optimal: the duality gap and the lower bound, primal feasibility, and settled multipliers.
    farkas.py          Infeasible: Farkas's certificate, an empty open domain, and infeasibility by rounding alone.
    recession.py       Unbounded: a feasible point, and a recession direction.
    tolerances.py      Every allowance, with its value.

What they are computed from, in order

    values.py          The values and gradients at a point, by variable and by row.
    decrease.py        decrease(φ), with the allowances for free variables.
    measures.py        The sums and maxima that each agent sends to the root.

What uses them

    monitor.py         The root's decision after each step: to go on, to end, or to call the run stalled.
    infeasibility.py   The search for a feasible point or a Farkas certificate, after a run has led nowhere.
    unboundedness.py   The search for a recession direction.
    conflicts.py       The naming of the constraints in a proof of infeasibility.
    endings.py         The wording of the optimal and the stalled endings.
"""
