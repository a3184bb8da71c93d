"""How a solve ends: the certificates, their allowances, and the searches for them.

The problem is

    minimise f(v)   subject to   -g(v) in K,   lower <= v <= upper,

with f and g convex. Each entry of g is a *row*: an equality g = 0, an inequality g <= 0, or an entry of a second-order
cone. A *domain* is an inequality that keeps a function's argument where the function is defined. It is *open* if it
must hold strictly, as that of a log must. The bounds on v are the *box*.

All certificates but that of unboundedness rest on weak duality. For any multipliers y in the dual cone, y . g is
convex, and is at most 0 at every feasible point. A convex function φ lies above its linearisation at v, so

    φ(w) >= φ(v) - decrease(φ)   for every w in the box,

where decrease(φ) is how far that linearisation falls within the box. With φ = f + y . g this bounds the optimum from
below. With φ = y . g, a positive right side shows that no point is feasible. A certificate is checked on the problem's
own values and gradients, and none trusts a slack, the embedding or the length of a step.

Notation

    tol          The tolerance that the user asked for.
    L, J, H      The Lagrangian f + y . g, the Jacobian of g, and the Hessian of L.
    ŷ            The *pruned* multipliers: y with 0 for each row that is inactive.
    s . z        The *complementarity*: the sum of slack times multiplier over all inequalities, bounds and cones.
    μ, τ         The mean complementarity, and the embedding's scalar, which falls to 0 if there is no optimum.
    rhs          A row's right side, as the user wrote it.
    terms        A sum's terms are the same sum with each term taken as positive. Its rounding grows with them.
    scale        The natural magnitude of a variable, a row or the cost, which is found from the data at the start.
    size         A variable's is its scale + |v - start|. A row's is its scale + its terms.
                 The cost's is about 1 + |cost|: see `Measures.cost_size`.
    weight       A row's weight is |y| times its scale, which is in the units of the cost.
    free         A variable is free, for a gradient, if no bound stops it as it moves downhill.
    drift        A variable's drift is the length of its last step's direction, or 0 if that turned back.
    elastic      An elastic variable takes up a row's violation, in the search for the least violation.
    sound        A number is sound (`is_sound`) if it is finite and has not overflowed on its way to the root.
    owned        An agent owns its private variables and local rows. The first agent, the *root*, also owns the
                 shared variables and the coupled rows, which are the sums of several agents' terms.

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
