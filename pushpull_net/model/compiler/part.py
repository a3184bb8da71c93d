"""All that one agent may know, as plain values, and such values as bytes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgpack
import numpy as np

from pushpull_net.model.compiler.layout import Coupling, Layout, Variable, names_in
from pushpull_net.model.validation.arrays import Data, is_sparse, to_data_like
from pushpull_net.model.validation.locations import agent_place, key_place, place, quoted
from topology_server.common.errors import InputError, list_briefly, suggestion

_ZERO = re.compile(r"\s*[-+]?0+\.?0*\s*")
_DENSE, _SPARSE = 1, 2  # msgpack extension types


@dataclass(frozen=True, eq=False)
class AgentPart:
    """The common declarations, and one agent's own variables, data and expressions."""

    agent: str
    index: int
    agents: tuple[str, ...]
    layout: Layout
    common_data: Mapping[str, Data] = field(default_factory=dict)
    private: tuple[Variable, ...] = ()
    data: Mapping[str, Data] = field(default_factory=dict)
    objective: str = "0"
    maximize: bool = False
    terms: Mapping[str, str] = field(default_factory=dict)
    subject_to: tuple[str, ...] = ()
    functions: Mapping[str, Any] = field(default_factory=dict)  # an import path, or the object itself
    origin: str = ""  # the file that it came from, for messages
    folder: str = ""  # where its own modules are looked for first
    notes: tuple[str, ...] = ()  # what is doubtful in the data files of an agent's own folder
    headings: tuple[tuple[str, str], ...] = ()  # digests of those files' headings, for the server to compare
    masked: bool = False  # The agent takes part only in masked solves.

    @property
    def shared(self) -> tuple[Variable, ...]:
        return self.layout.shared

    @property
    def coupled(self) -> tuple[Coupling, ...]:
        return self.layout.coupled

    @property
    def minimize(self) -> str:
        """The cost."""
        return f"-({self.objective})" if self.maximize else self.objective

    @property
    def sense(self) -> int:
        """1 to minimise, -1 to maximise, and 0 with no cost."""
        if _ZERO.fullmatch(self.objective):
            return 0
        return -1 if self.maximize else 1

    @property
    def has_integers(self) -> bool:
        return any(variable.is_integer for variable in self.private)

    @property
    def place(self) -> str:
        return f"{self.origin}: {agent_place(self.agent)}" if self.origin else agent_place(self.agent)

    def names_in_expressions(self) -> set[str]:
        """The names in the agent's objective, terms and own constraints."""
        return names_in(self.objective, *self.terms.values(), *self.subject_to)

    def among(self, present: Sequence[str]) -> Self:
        """This part in a solve of these agents alone, who are in the scenario's order."""
        if self.agent not in present:
            raise InputError(f"{self.place}: it is not among those present")
        if len(present) == len(self.agents):
            return self
        return replace(self, agents=tuple(present), index=present.index(self.agent))

    def updated(self, data: Mapping[str, Any] | None = None, rhs: Mapping[str, Any] | None = None) -> Self:
        """A copy with new values of the same shapes. Compiling it checks that it is still convex.

        A name in `data` is the agent's own or else common, as in an expression.
        """
        with place(agent_place(self.agent)):
            new = checked_update(require_table("data", data), {**self.common_data, **self.data})
            if inputs := sorted((new.keys() - self.data.keys()) & self.layout.inputs):
                raise InputError(
                    f"{key_place('data', inputs[0])}: a constraint's rhs is worked out from it, and all agents must "
                    "hold that alike; to let one agent change it, make it that agent's data, in its term"
                )
            layout = self.layout.with_rhs(require_table("rhs", rhs))
        return replace(
            self,
            layout=layout,
            data={name: new.get(name, old) for name, old in self.data.items()},
            common_data={**self.common_data, **{name: new[name] for name in new if name not in self.data}},
        )

    def require_whole(self, why: str) -> None:
        if not self.layout.is_whole:
            raise InputError(
                f"{self.place}: its folder declares only the constraints and variables that it uses, and {why} "
                "needs them all; split the scenario again with --whole"
            )

    def require_portable(self) -> None:
        """Refuses a part that holds a Python object, which cannot go to another process."""
        for name, source in self.functions.items():
            if not isinstance(source, str):
                with place(f"{self.place}: functions.{name}"):
                    raise InputError(
                        "a Python object cannot be sent to another process; put it in a module and give its "
                        "import path, such as 'my_module:Wear', or use engine='sim'"
                    )


def require_table(key: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{key}: expected names with their new values, not {type(given).__name__}")
    return dict(given or {})


def checked_update(given: Mapping[str, Any], old: Mapping[str, Data]) -> dict[str, Data]:
    """The given values, once each is known to have a namesake of its shape in `old`."""
    new = {}
    for name, value in given.items():
        with place(key_place("data", name)):
            if name not in old:
                known = f"; there is {list_briefly(list(old))}" if old else ""
                raise InputError(f"there is no data {quoted(name)}{suggestion(str(name)[:80], old) or known}")
            new[name] = to_data_like(value, old[name])
    return new


def pack_values(values: Any) -> bytes:
    """Plain values and arrays as msgpack. Stored digests are of these bytes, so they must not change."""
    return msgpack.packb(values, default=_pack_array)


def unpack_values(packed: bytes) -> Any:
    """Lists come back as tuples. Only for bytes that this release's `pack_values` made."""
    return msgpack.unpackb(packed, ext_hook=_unpack_array, use_list=False)


def _pack_array(array: Data) -> msgpack.ExtType:
    if is_sparse(array):
        indices = [index.astype("<i8").tobytes() for index in (array.indices, array.indptr)]
        return msgpack.ExtType(_SPARSE, pack_values([array.shape, array.data, *indices]))
    header = np.array([array.ndim, *array.shape], "<i8")
    return msgpack.ExtType(_DENSE, header.tobytes() + array.astype("<f8", copy=False).tobytes())


def _unpack_array(code: int, payload: bytes) -> Data:
    if code == _SPARSE:
        from scipy.sparse import csr_array

        shape, values, *indices = unpack_values(payload)
        return csr_array((values, *(np.frombuffer(index, "<i8").copy() for index in indices)), shape=shape)
    dimensions = int(np.frombuffer(payload, "<i8", 1)[0])
    shape = np.frombuffer(payload, "<i8", dimensions, 8).tolist()
    return np.frombuffer(payload, "<f8", math.prod(shape), 8 + 8 * dimensions).reshape(shape).astype(float)
