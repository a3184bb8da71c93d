"""A CVXPY problem as a scenario, and the answer back into it. Importing this package does not import CVXPY.

`restated` makes a geometric program or a complex model a real DCP problem. `extraction` turns each expression into a
`Form`, `dealing` gives its entries to agents, and `writer` states each agent's part in the scenario language.
`verify` compares the outcome with CVXPY's own values. `owner` does all this for one owner's part under an agreement.
"""

from pushpull_net.model.cvxpy.model import Model, is_problem

__all__ = ["Model", "is_problem"]
