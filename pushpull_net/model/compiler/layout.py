"""What all agents declare alike: the shared variables and the coupled constraints, and where each lies."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np

from pushpull_net.model.compiler.parser import NAME
from pushpull_net.model.validation.arrays import to_entries
from pushpull_net.model.validation.locations import key_place, place, quoted
from topology_server.common.blocks import Array, Block, Size, total_length
from topology_server.common.errors import InputError, suggestion


class Variable(NamedTuple):
    """Each array is one number for all entries, or flat with one number an entry."""

    name: str
    size: Size
    lower: Array
    upper: Array
    start: Array
    radius: float | None = None
    simplex: float | None = None
    is_integer: bool = False  # Its bounds are then whole too. Only a private variable may be.

    @property
    def block(self) -> Block:
        return Block(self.name, self.size)


class Coupling(NamedTuple):
    name: str
    size: Size
    sense: str  # "<=", ">=" or "=="
    rhs: Array  # one number for all rows, or flat with one a row; infinite where a row has no limit

    @property
    def block(self) -> Block:
        return Block(self.name, self.size)

    def with_rhs(self, given: Any) -> Self:
        rhs = to_entries(given, self.block.shape, allow_infinite=True)
        no_limit = {"<=": "inf", ">=": "-inf"}.get(self.sense)
        for infinity in {"inf", "-inf"} - {no_limit}:
            if (rhs == float(infinity)).any():
                remedy = f"for a row with no limit, write {no_limit}" if no_limit else "give a finite number"
                raise InputError(f"it is infinite, and no sum is {self.sense} {infinity}; {remedy}")
        return self._replace(rhs=rhs)


@dataclass(frozen=True, eq=False)
class Layout:
    """A position counts the shared entries and then the coupled rows. The parts of a scenario share one layout."""

    shared: tuple[Variable, ...]
    coupled: tuple[Coupling, ...]
    firsts: tuple[int, ...]  # each one's first position, the shared variables first
    shared_size: int  # in the whole scenario, like the width
    width: int
    formulas: Mapping[str, str] = field(default_factory=dict)  # each rhs that is an expression of common data

    @classmethod
    def of(cls, shared: Sequence[Variable], coupled: Sequence[Coupling]) -> Self:
        blocks = [variable.block for variable in shared] + [coupling.block for coupling in coupled]
        *firsts, width = accumulate((block.length for block in blocks), initial=0)
        return cls(tuple(shared), tuple(coupled), tuple(firsts), [*firsts, width][len(shared)], width)

    @cached_property
    def variables(self) -> dict[str, tuple[int, Variable]]:
        """By name, each with its first position."""
        return {entry.name: (first, entry) for first, entry in zip(self.firsts, self.shared, strict=False)}

    @cached_property
    def constraints(self) -> dict[str, tuple[int, Coupling]]:
        """By name, each with its first position."""
        firsts = self.firsts[len(self.shared) :]
        return {entry.name: (first, entry) for first, entry in zip(firsts, self.coupled, strict=True)}

    @cached_property
    def is_whole(self) -> bool:
        """False in an agent's folder of a large split, which declares only what that agent names."""
        return total_length([v.block for v in self.shared] + [c.block for c in self.coupled]) == self.width

    @cached_property
    def inputs(self) -> set[str]:
        """The names in the formulas."""
        return names_in(*self.formulas.values())

    def only(self, variables: Collection[str], constraints: Collection[str]) -> Self:
        shared = sorted(self.variables[name] for name in set(variables) if name in self.variables)
        coupled = sorted(self.constraints[name] for name in constraints)
        return replace(
            self,
            shared=tuple(entry for _, entry in shared),
            coupled=tuple(entry for _, entry in coupled),
            firsts=tuple(first for first, _ in (*shared, *coupled)),
            formulas={name: self.formulas[name] for name in constraints if name in self.formulas},
        )

    def with_rhs(self, rhs: Mapping[str, Any]) -> Self:
        """Numbers take the place of any formula."""
        changed = {}
        for name, given in rhs.items():
            with place(key_place("rhs", name)):
                if name not in self.constraints:
                    near = suggestion(str(name)[:80], self.constraints)
                    raise InputError(f"there is no constraint {quoted(name)}{near}")
                changed[name] = self.constraints[name][1].with_rhs(given)
        if not changed:
            return self
        formulas = {name: text for name, text in self.formulas.items() if name not in changed}
        return replace(self, coupled=tuple(changed.get(c.name, c) for c in self.coupled), formulas=formulas)


def declared_values(layout: Layout) -> tuple[list[Any], list[Any]]:
    """The shared variables and the coupled constraints, with a number for every entry.

    Stored digests are of these values, so they must not change.
    """

    def entries(values: Array, block: Block) -> Array:
        return np.broadcast_to(values, block.length) + 0.0  # adding 0 turns -0 into 0

    shared = [
        (v.name, v.size, v.radius, v.simplex, *(entries(a, v.block) for a in (v.lower, v.upper, v.start)))
        for v in layout.shared
    ]
    return shared, [(c.name, c.size, c.sense, entries(c.rhs, c.block)) for c in layout.coupled]


def names_in(*expressions: str) -> set[str]:
    return {name for text in expressions for name in NAME.findall(text)}
