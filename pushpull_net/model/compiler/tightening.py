"""The values that helper variables stand for, given the variables'."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pushpull_net.model.compiler.forms.definitions import Atom, Definition, Helper
from pushpull_net.model.compiler.rows import Rows
from pushpull_net.model.oracle.linear import Indices
from pushpull_net.model.oracle.problem import UserCodeError
from pushpull_net.model.oracle.user_kernel import UserKernel
from topology_server.common.blocks import Array


@dataclass(frozen=True)
class Tightening:
    rows: Rows
    columns: Indices  # those of v
    functions: Mapping[str, object]  # the Python terms that were loaded

    def tightened(self, v: Array) -> Array:
        """v with each helper at its function's value. Where that is not finite, the helper stays."""
        return self._all_columns(v)[self.columns] if self.rows.reduction.helpers else v.copy()

    def start(self, v: Array) -> Array:
        """As `tightened`, but inside the domains where a helper can bring that about.

        An argument a <= 0 of a function that needs a > 0 is put at 1, if its last term is weight * helper:
        helper += (1 - a) / weight.
        """
        values = np.zeros(self.rows.columns)
        values[self.columns] = v
        with suppress(UserCodeError):  # a Python term need not be defined at the start
            values = self._all_columns(v)
        first_helper = self.rows.reduction.helpers[0][0]
        for kernel, _, arguments, _ in self.rows.reduction.terms:
            if not isinstance(kernel, str) and kernel.needs_positive:
                a = arguments.at(values)[arguments.row]  # Each term has the value of its whole argument.
                is_last = np.diff(arguments.row, append=-1) != 0
                moved = is_last & (arguments.column >= first_helper) & (a <= 0)
                values[arguments.column[moved]] += (1 - a[moved]) / arguments.weight[moved]
        return values[self.columns]

    def all_values(self, v: Array) -> Array:
        """The value of every column in use, the smooth functions' included. The rows are linear in these."""
        values = self._all_columns(v)
        for kernel, parameters, arguments, outputs in self.rows.reduction.terms:
            assert not isinstance(kernel, str)
            values[outputs] = kernel(parameters).value(arguments.at(values).ravel())
        return values

    def _all_columns(self, v: Array) -> Array:
        values = np.zeros(self.rows.columns)
        values[self.columns] = v
        with np.errstate(all="ignore"):
            for definition in self.rows.reduction.tightening:
                found = self._value(definition, definition.argument.at(values))
                if isinstance(definition, Atom):
                    values[definition.columns] = found
                else:
                    np.copyto(values[definition.columns], found, where=np.isfinite(found))
        return values

    def _value(self, definition: Definition, argument: Array) -> Array:
        if isinstance(definition, Helper):
            return definition.value(argument)
        assert isinstance(definition, Atom)
        kind = definition.kernel
        if isinstance(kind, str):
            return UserKernel(kind, self.functions.get(kind), argument.shape).value(argument.ravel())
        return kind(definition.parameter).value(argument.ravel())
