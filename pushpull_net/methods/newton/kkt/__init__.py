"""The KKT system, and its solution across the network.

standard_form.py   One agent's part of a problem, as the method takes it.
assembly.py        The forms that are built from a `Problem`, out of the smooth maps of maps.py.
scaling.py         The scales of the variables, the rows and the cost.
iterate.py         A point of the method.
equations.py       The Newton equations at a point. cones.py has the algebra of second-order cones.
entries.py         One agent's part of their matrix.
local_system.py    The elimination of its local unknowns, by the factorisations of ../linear/.
schur.py           The Schur complement that is left, which the root solves with.
collectives.py     The reduce, the broadcast and the all-reduce that carry it.
"""
