"""`dantzig-wolfe`, the method for integer variables. docs/integers.md explains it.

solver.py          `IntegerSolver`, which commits and publishes each iteration. endings.py words its endings.
decomposition.py   The main loop, which takes turns at the bound and the search. state.py stores its state.
bound.py           The lower bound, by column generation, and the proof of infeasibility.
search.py          The search for a point, by the moves of descent.py and the starts of diving.py.
incumbent.py       The check of a point.
member.py          One agent's side of all these, whether or not it has integers.
convex.py          The convex problems that `newton` solves for them.
subproblem.py      An agent's own MILP, over the matrices of part.py.
constants.py       What tunes the method.
"""

from pushpull_net.methods.integer.solver import IntegerSolver

__all__ = ["IntegerSolver"]
