"""The Parameters that a scenario's data come from: the user's, and those that we work out from them."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.refusals import parameter_value, require_alike, shown
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError


class ParameterValues:
    def __init__(self) -> None:
        self._copies: dict[int, list[Any]] = defaultdict(list)  # by id, which a pickled copy keeps
        self._computed: dict[int, tuple[Any, Callable[[], Any]]] = {}  # by id, each with its formula
        self._frozen: dict[int, tuple[Array, Any]] = {}  # by id: the value that was read, and what read it
        self._parts: dict[tuple[int, str], Any] = {}  # by a complex Parameter's id, and "real" or "imag"
        self.values: dict[int, Array] = {}  # by id, as of the last `read`
        self.has_infinite = False

    def add(self, parameter: Any) -> None:
        copies = self._copies[parameter.id]
        if not any(copy is parameter for copy in copies):
            copies.append(parameter)
            require_alike(copies[0], parameter)
            if np.isinf(parameter_value(parameter)).any():
                self.has_infinite = True

    def freeze(self, reader: Any) -> None:
        """The translation of this atom or cone holds the present values of some Parameters."""
        for parameter in compat.parameters_read_once(reader):
            self.add(parameter)
            self._frozen[parameter.id] = parameter_value(parameter).copy(), reader

    def value_of(self, atom: Any) -> Any:
        """A Parameter that follows this function of Parameters."""

        def formula() -> Any:
            try:
                value = atom.value
            except (ValueError, np.linalg.LinAlgError):
                value = np.nan
            if not np.isfinite(value).all():
                raise InputError(f"{shown(atom)} has no finite value; keep its Parameters inside its domain")
            return value

        sign = {"nonneg": True} if atom.is_nonneg() else {"nonpos": atom.is_nonpos()}
        return self._compute(f"{compat.kind_of(atom)}_of", atom, atom.shape, formula, **sign)

    def part_of(self, whole: Any, part: str) -> Any:
        """A Parameter that follows the "real" or the "imag" part of a complex one."""
        self.add(whole)
        if (whole.id, part) not in self._parts:
            computed = cp.Parameter(whole.shape, name=f"{whole.name()}_{part}")
            self._follow(computed, lambda: getattr(parameter_value(whole), part))
            self._parts[whole.id, part] = computed
        return self._parts[whole.id, part]

    def switch(self, limit: Any, no_limit: float, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """Parameters `is_on` and `finite`. `is_on * side` against `finite` says what `side` against `limit` does."""

        def is_on() -> Any:
            return np.broadcast_to(limit.value, shape) != no_limit

        def finite() -> Any:
            value = np.where(is_on(), limit.value, np.sign(no_limit))
            if not np.isfinite(value).all():
                raise InputError(
                    f"the limit {shown(limit)} holds {value[~np.isfinite(value)][0]}, which nothing can meet; "
                    f"for no limit, write {no_limit}"
                )
            return value

        has_limit = self._compute("has", limit, shape, is_on, nonneg=True)
        return has_limit, self._compute("finite", limit, shape, finite)

    @property
    def users(self) -> list[Any]:
        """The user's Parameters, with their copies."""
        return [copy for _, copies in self._users() for copy in copies]

    def assign(self, parameter: Any, value: Array) -> None:
        for copy in self._copies[parameter.id]:
            compat.store_value(copy, value)
        for (key, part), computed in self._parts.items():
            if computed is parameter:
                whole = parameter_value(self._copies[key][0]).copy()
                setattr(whole, part, value)
                self.assign(self._copies[key][0], whole)

    def read(self) -> None:
        """Takes the present values, or refuses those that the scenario cannot follow."""
        values = {key: _common_value(copies) for key, copies in self._users()}
        for key, (value, reader) in self._frozen.items():
            if not np.array_equal(values[key], value):
                raise InputError(
                    f"the Parameter {quoted(self._copies[key][0].name())} has changed, and {shown(reader)} took its "
                    "value once and for all; set it back, or call connect or start again"
                )
        for key, (parameter, formula) in self._computed.items():
            values[key] = _refreshed(parameter, formula)
        self.values = values

    @property
    def have_changed(self) -> bool:
        """Since the last `read`, as they may while a solve runs."""
        try:
            return not all(
                np.array_equal(_common_value(copies), self.values[key]) for key, copies in self._users()
            )
        except InputError:
            return True

    def _users(self) -> Iterable[tuple[int, list[Any]]]:
        return ((key, copies) for key, copies in self._copies.items() if key not in self._computed)

    def _compute(
        self, prefix: str, source: Any, shape: tuple[int, ...], formula: Callable[[], Any], **attributes: bool
    ) -> Any:
        inputs = compat.parameters_in(source)
        for parameter in inputs:
            self.add(parameter)
        computed = cp.Parameter(shape, name=f"{prefix}_{inputs[0].name()}", **attributes)
        self._follow(computed, formula)
        return computed

    def _follow(self, computed: Any, formula: Callable[[], Any]) -> None:
        self._computed[computed.id] = computed, formula
        _refreshed(computed, formula)


def _refreshed(parameter: Any, formula: Callable[[], Any]) -> Array:
    with np.errstate(all="ignore"):
        value = np.array(formula(), float).reshape(parameter.shape)
    compat.store_value(parameter, value)
    return value


def _common_value(copies: list[Any]) -> Array:
    first, *others = map(parameter_value, copies)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(
            f"the Parameter {quoted(copies[0].name())} and a copy of it, as pickle makes, have different values; "
            "pickle the whole problem at once, so that it holds one object"
        )
    return first.copy()
