"""Declarations as arrays. What all agents have in common is worked out once, and not for each."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from pushpull_net.model.compiler.layout import Layout, Variable
from pushpull_net.model.oracle.linear import Linear
from pushpull_net.model.oracle.sets import FeasibleSet
from topology_server.common.blocks import spans, total_length


class Variables:
    """A run of variables, with their set and start. The first entry is column `first`."""

    def __init__(self, declared: Sequence[Variable], first: int = 0) -> None:
        self.blocks = tuple(variable.block for variable in declared)
        self.size = total_length(self.blocks)
        self.forms: dict[str, Linear] = {}
        lower, upper, start = np.empty((3, self.size))
        self.is_integer = np.zeros(self.size, bool)
        balls, simplices = [], []
        for variable, (block, span) in zip(declared, spans(self.blocks), strict=True):
            self.forms[block.name] = Linear.columns(first + span.start, block.shape)
            lower[span] = variable.lower
            upper[span] = variable.upper
            start[span] = variable.start
            self.is_integer[span] = variable.is_integer
            single = block.length == 1  # then either set is a box, which every method prefers
            if variable.radius is not None:
                lower[span], upper[span] = -variable.radius, variable.radius
                if variable.radius > 0 and not single:
                    balls.append((span, variable.radius))
            elif variable.simplex is not None:
                lower[span] = variable.simplex if single else 0
                upper[span] = variable.simplex
                if variable.simplex > 0 and not single:
                    simplices.append((span, variable.simplex))
        self.region = FeasibleSet(lower, upper, balls, simplices)
        self.start = self.region.project(start)


class Placement:
    """The shared entries and coupled rows that a layout declares. Each row is written as <= or ==."""

    def __init__(self, layout: Layout) -> None:
        self.shared = Variables(layout.shared)
        self.coupled = tuple(coupling.block for coupling in layout.coupled)
        self.block_starts = np.array(layout.firsts, np.intp)
        lengths = np.array([block.length for block in self.shared.blocks + self.coupled], np.intp)
        undeclared = self.block_starts - (lengths.cumsum() - lengths)
        self.positions = np.arange(lengths.sum()) + undeclared.repeat(lengths)
        self.rows = {block.name: span for block, span in spans(self.coupled)}
        self.rhs = np.empty(total_length(self.coupled))
        self.is_inequality = np.empty(len(self.rhs), bool)
        for coupling, span in zip(layout.coupled, self.rows.values(), strict=True):
            self.rhs[span] = -coupling.rhs if coupling.sense == ">=" else coupling.rhs
            self.is_inequality[span] = coupling.sense != "=="
        self.is_limited = np.isfinite(self.rhs)
        self.rhs[~self.is_limited] = 1.0
        self.unlimited = self.positions[self.shared.size :][~self.is_limited]


_placed: WeakKeyDictionary[Layout, Placement] = WeakKeyDictionary()


def placement_of(layout: Layout) -> Placement:
    if layout not in _placed:
        _placed[layout] = Placement(layout)
    return _placed[layout]
