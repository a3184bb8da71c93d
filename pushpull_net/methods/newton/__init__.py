"""A primal-dual interior-point method whose Newton system is summed over the network. docs/newton.md explains it.

solver.py        `NewtonSolver`, the method that a user chooses. It is a thin layer over `solve`.
subroutine.py    `solve`, which other methods may call too. solution.py has what it returns.
start.py         Cold and warm starts. phase_one.py finds a point inside the domains, and state.py stores a point.
embedding.py     The main loop, with its directions.py, its messages.py and its line_search.py.
reduces.py       A step's two reduces, with the units and the grids that they need under masks.
constants.py     What tunes the steps.
kkt/             The KKT system, and its solution across the network.
linear/          The sparse and dense factorisations.
termination/     The certificates on which endings rest.
"""

from pushpull_net.methods.newton.kkt.local_system import schur_keys
from pushpull_net.methods.newton.solution import Outcome, Solution, shared_lower_bound
from pushpull_net.methods.newton.solver import NewtonSolver
from pushpull_net.methods.newton.start import WarmStart
from pushpull_net.methods.newton.subroutine import solve

__all__ = ["NewtonSolver", "Outcome", "Solution", "WarmStart", "schur_keys", "shared_lower_bound", "solve"]
