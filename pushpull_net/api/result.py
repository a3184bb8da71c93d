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
    """How far a solve has come. A figure that the method does not know at that round is None.

    These figures are only a guide. An ending rests on a check of its own.

    Attributes:
        round: The number of rounds so far.
        seconds: The time since the solve began. On the simulator it is virtual time.
        objective: The sum of the agents' costs. With integer variables it is that of the best checked point so far.
        consensus: The relative disagreement between the agents' copies of the shared variables.
        feasibility: The largest relative violation of a constraint.
        stationarity: The relative duality gap, or the method's estimate of how far it is from stationary.
        sent: The number of messages sent between neighbours so far.
        lost: The number of those messages that were lost.
        bound: With integer variables, the best proved bound on the optimum so far.
        gap: With integer variables, `|objective - bound| / (1 + |objective|)`.
    """

    round: int
    seconds: float
    objective: float | None
    consensus: float | None
    feasibility: float | None
    stationarity: float | None
    sent: int
    lost: int
    bound: float | None = None
    gap: float | None = None


@dataclass(frozen=True, eq=False)
class AgentResult:
    """One agent's values at the end of a solve.

    Under `newton` or `dantzig-wolfe` and above a width of 2,000, it has only the shared entries and multipliers
    that the agent uses. Part of a vector is then given entry by entry, under keys such as `"flow[3]"`.

    Attributes:
        variables: The agent's private variables and its copy of the shared ones, by name.
        multipliers: The agent's copy of the coupled constraints' multipliers, by name.
        average: The time average of the variables, by name, if the method keeps one, as `paper` does.
        local_multipliers: The multipliers of the agent's own constraints, under keys such as `"subject_to[0]"`.
            The value for a range such as `0 <= x <= 1` is a pair, with an item for each side.
    """

    variables: Values
    multipliers: Values
    average: Values | None = None
    local_multipliers: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Iterates:
    """The agents' points along the way, which the option `record` keeps.

    Attributes:
        rounds: The rounds at which the points were kept, in rising order.
        agents: The points, by agent and then by variable. `agents["coal"]["power"][n]` is coal's `power` at
            round `rounds[n]`.
    """

    rounds: NDArray[np.int64]
    agents: dict[str, Values] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Result:
    """How a run ended. The statuses `"optimal"` and `"feasible"` come with a checked answer.

    With integer variables, a solve that a limit or a stall ends gives its best checked point, if it has one. No other
    ending promises anything of the values.

    Every key of the JSON that `pushpull run --json` prints is an attribute here. Values of variables and
    multipliers are arrays, so a scalar variable is an array with no dimensions. A number that is not known is NaN.

    Attributes:
        status: How the run ended: `"optimal"`, `"feasible"`, `"infeasible"`, `"diverged"`, `"round_limit"`,
            `"disconnected"`, `"agent_lost"` or `"interrupted"`. Only a problem with integer variables ends
            `"feasible"`, which means that the point is within the option `gap` of `bound`.
        message: The ending in words, with what to try next. Its wording may change, so let a program test
            `status` and `reason`.
        method: The method that ran. It is never `"auto"`.
        rounds: The number of rounds taken.
        seconds: The time that the rounds took, without start-up.
        objective: The sum of the agents' costs at the reported point, or the sum that was maximised.
        variables: The shared variables, by name. Private ones are under `agents`.
        multipliers: The coupled constraints' multipliers, by name, with CVXPY's signs.
        residuals: The relative `"consensus"`, `"feasibility"` and `"stationarity"` at the reported point.
        messages: How many messages between neighbours were `"sent"`, and how many `"lost"`.
        agents: Each agent's own values, by its name. Absent agents are not among them.
        trace: The solve's history, with an array for each field of `Progress`. `pandas.DataFrame(result.trace)`
            makes a table of it.
        bytes: The size of all payloads sent between neighbours, lost ones included.
        absent: The names of the agents whose costs and terms are not in the problem. `message` says why.
        iterates: The points along the way, if the option `record` was given.
        reason: The cause of the ending, such as `"unbounded"` or `"time_limit"`. It is None for `optimal`,
            `feasible` and `interrupted`.
        method_reason: Why `auto` chose the method. It is empty if the method was asked for by name.
        notes: Things worth knowing, such as a warning about the problem or a fault that never came due.
        name: The scenario's name.
        solve: The solve's number, from 1, in a `Fleet` or a `Connection`. Otherwise it is None.
        virtual_seconds: The simulated time that the rounds took. It is None over TCP.
        format: The version of the result's JSON format, which is 1.
        dual_radius: The radius of the ball into which `paper` projected the inequalities' multipliers, whether it
            was given or found from `slater`. It is None if there was no such projection.
        slot: The slot that was solved, if a `Connection` asked for one. Otherwise it is None.
        bound: With integer variables, a proved bound on the optimum. It is a lower one, or an upper one if the
            sum was maximised.
        gap: With integer variables, `|objective - bound| / (1 + |objective|)`.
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
    dual_radius: float | None = None
    slot: int | None = None
    bound: float = np.nan
    gap: float = np.nan

    def to_dict(self) -> dict[str, Any]:
        """Returns the result as `pushpull run --json` prints it, with lists for arrays and None for NaN."""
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
        dual_radius=plain["dual_radius"],
        slot=plain.get("slot"),
        bound=_number(plain.get("bound")),
        gap=_number(plain.get("gap")),
        iterates=_iterates(plain["iterates"]) if "iterates" in plain else None,
    )


def _iterates(plain: Mapping[str, Any]) -> Iterates:
    agents = {name: _arrays(own) for name, own in plain["agents"].items()}
    return Iterates(np.array(plain["rounds"], np.int64), agents)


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
