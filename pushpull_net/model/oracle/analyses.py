"""What an agent has worked out from sparsity patterns, which new data seldom change. It outlives a `Problem`."""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

Analysis = TypeVar("Analysis")

# A solve by `newton` has up to three systems (the scaling's, Phase I's and the problem's), and the root has each twice.
_MOST_KEPT = 6


@dataclass(frozen=True, eq=False)
class _Kept:
    analyse: Callable[..., Any]
    arguments: tuple[NDArray, ...]
    analysis: Any

    def is_of(self, analyse: Callable[..., Any], arguments: tuple[NDArray, ...]) -> bool:
        return self.analyse is analyse and all(map(np.array_equal, self.arguments, arguments))


# The agents of one process often have the same pattern, and then share its analysis for as long as one keeps it.
_in_process: WeakValueDictionary[Hashable, _Kept] = WeakValueDictionary()


class Analyses:
    """The latest few. Whoever gets an analysis must not change it."""

    def __init__(self) -> None:
        self._kept: list[_Kept] = []  # The one that was used last comes first.

    def of(self, analyse: Callable[..., Analysis], *arguments: NDArray) -> Analysis:
        """analyse(*arguments), or what that gave before."""
        found = next((kept for kept in self._kept if kept.is_of(analyse, arguments)), None)
        found = found or _shared_or_new(analyse, arguments)
        self._kept = [found, *(kept for kept in self._kept if kept is not found)][:_MOST_KEPT]
        return found.analysis


def _shared_or_new(analyse: Callable[..., Any], arguments: tuple[NDArray, ...]) -> _Kept:
    key = (analyse, *(zlib.crc32(argument.tobytes()) for argument in arguments))
    found = _in_process.get(key)
    if found is None or not found.is_of(analyse, arguments):
        found = _in_process[key] = _Kept(analyse, arguments, analyse(*arguments))
    return found
