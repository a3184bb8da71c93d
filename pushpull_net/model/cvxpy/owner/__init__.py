"""One owner's CVXPY problem as its part under an agreement. These modules import CVXPY.

`problem` checks what the owner gave against the agreement, `translation` has the few ways in which one part is written
differently from a whole scenario, and `model` keeps the problem and the part in step.
"""
