"""What the Python API hands back."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from topology_server.common.blocks import Array
from topology_server.protocol.events import Sample
from topology_server.protocol.solves import RESULT_FORMAT

Values = dict[str, Array]


@dataclass(frozen=True)
class Progress:
    """A run after `round` rounds. A figure that the method does not know at that round is None."""

    round: int
    seconds: float
    objective: float | None
    consensus: float | None
    feasibility: float | None
    stationarity: float | None
    sent: int
    lost: int


@dataclass(frozen=True, eq=False)
class AgentResult:
    """One agent's last point, private variables included. `average` is method `paper`'s time average."""

    variables: Values
    multipliers: Values
    average: Values | None = None
    local_multipliers: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iterates:
    """What `record` kept: `agents[name][variable]` has a row for each of `rounds`."""

    rounds: NDArray[np.int64]
    agents: dict[str, Values] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Result:
    """How a run ended. Only `status == "optimal"` promises anything of the values.

    A scalar variable is an array with no dimensions, and a value that is not known is NaN. `trace` has an
    array for each field of `Progress`, so `pandas.DataFrame(result.trace)` makes a table of it.
    """

    status: str
    message: str
    method: str
    rounds: int
    seconds: float
    objective: float
    variables: Values
    multipliers: Values
    residuals: dict[str, float]
    messages: dict[str, int]
    agents: dict[str, AgentResult] = field(repr=False)
    trace: Values = field(repr=False)
    _plain: dict[str, Any] = field(repr=False)
    bytes: int = 0
    absent: list[str] = field(default_factory=list)
    iterates: Iterates | None = field(default=None, repr=False)
    reason: str | None = None
    method_reason: str = ""
    notes: list[str] = field(default_factory=list)
    name: str = ""
    solve: int | None = None
    virtual_seconds: float | None = None
    format: int = RESULT_FORMAT

    def to_dict(self) -> dict[str, Any]:
        """The result as `pushpull run --json` prints it."""
        return copy.deepcopy(self._plain)


def progress_of(sample: Sample) -> Progress:
    return Progress(*(getattr(sample, column.name) for column in fields(Progress)))


def result_of(plain: dict[str, Any], history: Sequence[Progress]) -> Result:
    made: dict[int, Values] = {}

    def shared(named: Mapping[str, Any]) -> Values:
        """Agents that hold the same multipliers share their arrays, so that many agents cost little."""
        return made.get(id(named)) or made.setdefault(id(named), _arrays(named))

    agents = {
        name: AgentResult(
            _arrays(entry["variables"]),
            shared(entry["multipliers"]),
            _arrays(entry["average"]) if "average" in entry else None,
            {name: _local(values) for name, values in entry.get("local_multipliers", {}).items()},
        )
        for name, entry in plain["agents"].items()
    }
    kept = plain.get("iterates")
    return Result(
        status=plain["status"],
        message=plain["message"],
        method=plain["method"],
        rounds=plain["rounds"],
        seconds=plain["seconds"],
        objective=_number(plain["objective"]),
        variables=_arrays(plain["variables"]),
        multipliers=_arrays(plain["multipliers"]),
        residuals={name: _number(value) for name, value in plain["residuals"].items()},
        messages=dict(plain["messages"]),
        agents=agents,
        trace=_arrays(
            {column.name: [getattr(row, column.name) for row in history] for column in fields(Progress)}
        ),
        _plain=plain,
        bytes=plain["bytes"],
        absent=list(plain["absent"]),
        reason=plain["reason"],
        method_reason=plain["method_reason"],
        notes=list(plain["notes"]),
        name=plain["name"],
        solve=plain.get("solve"),
        virtual_seconds=plain.get("virtual_seconds"),
        format=plain["format"],
        iterates=kept
        and Iterates(
            np.array(kept["rounds"], np.int64), {name: _arrays(own) for name, own in kept["agents"].items()}
        ),
    )


def _arrays(named: Mapping[str, Any]) -> Values:
    return {name: np.array(values, dtype=float) for name, values in named.items()}


def _local(values: Any) -> Any:
    """The two sides of a range may differ in shape."""
    try:
        return np.array(values, dtype=float)
    except ValueError:
        return [np.array(side, dtype=float) for side in values]


def _number(value: float | None) -> float:
    return np.nan if value is None else value
