"""Linear algebra for symmetric quasi-definite matrices. Nothing here knows of optimisation or of the network.

matrices.py        Matrices that are dense or sparse by their size, and patterns that are filled again and again.
factorisation.py   The LU factors of a whole matrix, by LAPACK or SuperLU.
fronts.py          The elimination of one block, which leaves a dense Schur complement.
ldl.py             A partial LDL' factorisation of a sparse matrix, and its two sweeps.
ordering.py        Its order of elimination. symbolic.py has the rest of what follows from the pattern alone.
"""
