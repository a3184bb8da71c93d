"""Which agents send `newton`'s root a partly reduced part of the Schur complement.

A battery's level ties each hour to the next. To eliminate it leaves a dense block on all T hours. The agent can instead
*retain* a few local unknowns for each hour, and leave those to the root. Its part then has entries in proportion to T,
but it shows the root more. So an agent retains unknowns only if all of these hold.

1. A connected component of its local unknowns holds a variable, and would leave a block of more than DEAR_ENTRIES.
2. Those components are sparse: entries <= SPARSE_ENTRIES * (their unknowns + the positions next to them).
3. Their dense blocks are too large to send. Or else agents * entries <= (the entries of those blocks), and
   agents² * entries <= MOST_FACTOR.

The third allows for all agents being like this one. Dense parts add up to one block, but partly reduced ones lie side
by side, and the root's elimination joins each to every other.

A masked agent never retains any, since no other agent adds to those entries, and so no mask could hide them. Nor
does an agent with integer variables, whose part of the master problem is dense.
"""

from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.compiler.sparsity import agent_graph
from pushpull_net.model.oracle.linear import Indices

# One triangle of the Schur complement has at most this many entries, so that it fits one frame with its indices.
MOST_ENTRIES = 3_000_000
# One triangle of its factor has at most this many, which take a few seconds a step.
MOST_FACTOR = 10_000_000
# A dense block of this many entries, on 316 positions, costs about as much as all the rest of an agent's step.
DEAR_ENTRIES = 50_000
# Chains and trees have two or three entries for each unknown. A dense matrix of data has far more, and stays at home.
SPARSE_ENTRIES = 8

Size = TypeVar("Size", int, Indices)

_found: WeakKeyDictionary[AgentPart, Indices | None] = WeakKeyDictionary()


def retainable_columns(part: AgentPart) -> Indices | None:
    """The variables of the components in which this agent retains unknowns, or None if it retains none."""
    if part.masked or part.has_integers:
        return None
    if part not in _found:
        _found[part] = _retainable_columns(part)
    return _found[part]


def _retainable_columns(part: AgentPart) -> Indices | None:
    rows = lower_agent(part)
    has_own_variables = rows.private.size > 0 or bool(rows.reduction.helpers)
    if triangle(len(rows.used)) <= DEAR_ENTRIES or not has_own_variables:
        return None
    agent = agent_graph(rows)
    graph = agent.graph
    component, position = agent.contacts()
    block_entries = triangle(np.bincount(component, minlength=graph.nodes))  # by component
    has_variable = np.bincount(agent.component[agent.is_variable], minlength=graph.nodes) > 0
    is_dear = has_variable & (block_entries > DEAR_ENTRIES)
    if not is_dear.any():
        return None

    is_inside = is_dear[agent.component]  # by node
    unknowns = np.count_nonzero(is_inside)
    edges = np.count_nonzero(is_inside[graph.high] | is_inside[graph.low])
    entries = unknowns + edges + agent.hidden_entries[is_inside].sum()
    positions = len(np.unique(position[is_dear[component]]))
    dense_entries = min(block_entries[is_dear].sum(), triangle(positions))
    is_sparse = entries <= SPARSE_ENTRIES * (unknowns + positions)
    agents = len(part.agents)
    is_cheaper = agents * entries <= dense_entries and agents**2 * entries <= MOST_FACTOR
    if is_sparse and (is_cheaper or dense_entries > MOST_ENTRIES):
        return (is_inside & agent.is_variable).nonzero()[0]
    return None


def triangle(size: Size) -> Size:
    return size * (size + 1) // 2
