"""The KKT system, and its solution across the network.

standard_form.py   One agent's part of a problem, as the method takes it.
assembly.py        The forms that are built from a `Problem`, out of the smooth maps of maps.py.
scaling.py         The scales of the variables, the rows and the cost.
iterate.py         A point of the method.
equations.py       The Newton equations at a point. cones.py has the algebra of second-order cones.
schur.py           Their solution by a Schur complement, on the matrices and factorisations of linalg.py.
collectives.py     The reduce, the broadcast and the all-reduce that carry it.
"""
