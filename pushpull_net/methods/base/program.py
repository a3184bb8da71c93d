"""How a method uses the network.

A method's `run` is a generator that every agent executes in step. It yields a phase, the agent carries that
out over as many rounds as it takes, with lost shares repaired, and the answer is sent back in. All agents
must yield the same kinds of phase in the same order, with arrays of the same lengths. Every number that
is yielded must be finite, or the run ends `diverged`.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pushpull_net.methods.base.grids import NO_GRIDS, Grids
from topology_server.common.blocks import Array
from topology_server.protocol.messages import Reason, Status
from topology_server.protocol.rounds import Announcement

Weights = Literal["push-pull", "metropolis", "unit"]

# Under masks, a term that has a unit is rounded to a multiple of 2^-SCALED_FRACTION_BITS of that. This is about half of
# its 224 bits, since `newton`'s terms stray about as far above their natural sizes as below.
SCALED_FRACTION_BITS = 104


class Residuals(NamedTuple):
    consensus: float
    feasibility: float
    stationarity: float


class Iterating(Protocol):
    """What a method that steps in every round has to send."""

    advice: ClassVar[str]  # It says what to try if the numbers overflow.
    estimates: Array  # neighbours pull these, with the row-stochastic A(k)
    shares: Array  # pushed with the column-stochastic B(k); a lost share is added back here

    def tracked(self) -> Array | None:
        """This agent's part of the invariant, if there is one: over all agents, shares add up to these."""


class Stepper(Protocol):
    def step(self, pulled: Array, pushed: Array) -> None:
        """Takes sum_j a_ij estimates_j and sum_j b_ij shares_j, and sets new estimates and shares.

        The two arrays are only lent, until the next round.
        """

    def residuals(self) -> Residuals:
        """This agent's own rough view. It is shown as progress and prompts a check, but proves nothing."""


@dataclass(frozen=True)
class Iterate:
    """Steps until every agent's residuals are below `until`, or for `at_most` rounds.

    Residuals are read every round at first, and then about 32 times for each doubling of the round count.
    Answer: `Stepped`. All lost shares are back by then. If the phase `resumes` the last one, the stale messages
    that were then on their way still arrive. Otherwise they are dropped.

    Weights other than the paper's use only the links that go both ways in the round, with w_ij = w_ji equal to
    1 / (1 + max(d_i, d_j)), or to 1. With e for estimates, s for shares, and sums over the messages that came,

        pulled = e_i + sum_j w_ij (e_j - e_i)        pushed = (1 - sum over all j of w_ij) s_i + sum_j w_ij s_j

    A lost share is given back, so the sum of the shares survives any loss. The sum of the estimates does not:
    the link would have to be left out both ways, and only the receiver knows of the loss in time.
    """

    method: Iterating
    stepper: Stepper
    until: float = 0.0
    at_most: int | None = None
    weights: Weights = "push-pull"
    resumes: bool = False


class Stepped(NamedTuple):
    """Where a phase of steps has stopped."""

    rough: float  # The largest residual when last read, or infinity.
    stale_shares: Array  # The sum of the shares that are still on their way to this agent.


class Sparse(NamedTuple):
    """Rows of numbers under keys. The keys differ between agents, and the length of a row does not."""

    keys: NDArray[np.int64]  # sorted and unique
    values: NDArray  # of shape (len(keys), c), even where there are no keys


@dataclass(frozen=True)
class Reduce:
    """Sends every agent's values to the root along E(k): the sum of `total`, the largest `peak`, and the sum by
    key of each of `sparse`.

    Answer: `Reduced` at the root, and None elsewhere. It takes about as many rounds as the network's
    diameter. With `protected`, lost shares are repaired even in a run that has the repair turned off.

    The last two fields count only under masks. Each peak is then rounded up to a level of its grid. `units` takes the
    keys of each sparse part, and gives the natural size of each of `total` and of each such entry, as powers of 2. Both
    fields must be the same for all agents. A term that is too large for its unit ends the run. Without units the sums
    are exact, and take seven times the bytes.
    """

    total: Array
    peak: Array = field(default_factory=lambda: np.zeros(0))
    protected: bool = False
    sparse: Sequence[Sparse] = ()
    grids: Grids = NO_GRIDS
    units: Callable[[Sequence[NDArray[np.int64]]], Sequence[Array]] | None = None


class Reduced(NamedTuple):
    total: Array
    peak: Array
    whole: bool  # every agent is counted; False only with the repair off. No ending may rest on a part.
    sparse: tuple[Sparse, ...] = ()


@dataclass(frozen=True)
class Broadcast:
    """Sends the root's values to all along E(k). Others pass any array of that length. Answer: the root's.

    With a `table`, which has the shape (width, c) at the root and (0, c) elsewhere, the answer is the pair
    (values, table[problem.positions]).

    The root may add `addressed` rows, each for one other agent. The key width + k * agents + i is that of agent i's
    k-th row. An agent gets its own after those of its positions, if its problem has `retainable` variables.
    """

    values: Array
    table: Array | None = None
    addressed: Sparse | None = None


@dataclass(frozen=True)
class AllReduceMin:
    """The least of each of up to 64 scalars over all agents. Answer: an array.

    It takes no round, since the server does it. So it is only for scalars that steer steps, such as a
    step's length or a flag, and never for an agent's own cost, term or variable.

    Under masks, each is rounded down to a level of the `grid`, and the server learns only how many agents are at each
    level. Without a grid the phase is refused, unless it `is_disclosed`, and so is sent as it is.
    """

    values: Sequence[float]
    grid: Array | None = None
    is_disclosed: bool = False


@dataclass(frozen=True)
class MixingRate:
    """Asks the server how fast the graphs mix, at the recent loss rate.

    Answer: the array [sigma, passing], where passing is 1 if some fault is due to end before the round limit.
    """


@dataclass(frozen=True)
class Compute:
    """Calls `function(should_stop)`, which may take long. Answer: what it returns, or None if it is None.

    It takes no round. Over TCP it runs in a thread, so that the agent goes on answering the server. If the epoch ends
    first, `should_stop()` turns True and the answer is dropped, so the function must not change the solver's state.
    """

    function: Callable[[Callable[[], bool]], Any] | None


@dataclass(frozen=True)
class Publish:
    """Shows the current point as progress, with the root's figures; others' are ignored. It takes no round."""

    objective: float | None = None
    residuals: Residuals | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Commit:
    """Marks the solver's `state` as one that all agents can go back to together. It takes no round."""


@dataclass(frozen=True)
class Overhead:
    """Says whether the phases that follow are overhead, and so not among the method's own rounds. It takes no round."""

    is_overhead: bool


class Ending(NamedTuple):
    """What `run` returns. The first agent to return one ends the run for all, so others may return None."""

    status: Status | None  # It is None at the end of `prepare`.
    message: str
    reason: Reason | None = None


class Stop(Exception):
    """Ends the run from inside a step, for a reason that this agent alone knows."""

    def __init__(self, status: Status | None, message: str, reason: Reason | None) -> None:
        super().__init__(message)
        self.ending = Ending(status, message, reason)


Phase = (
    Iterate
    | Reduce
    | Broadcast
    | AllReduceMin
    | MixingRate
    | Compute
    | Publish
    | Commit
    | Overhead
    | Announcement
)
Answer = TypeVar("Answer")
Program = Generator[Phase, Any, Answer]


def as_overhead(program: Program[Answer]) -> Program[Answer]:
    yield Overhead(True)
    answer = yield from program
    yield Overhead(False)
    return answer


class Solver(Protocol):
    """One agent's side of a method, built as `Solver(problem, options, tol)`. It outlives any one epoch.

    With tol 0, whatever `run` returns is ignored, and the point is held until the round limit. When a solve is cut
    short its last point is measured, unless the solver has a program `recall(rewound)` to publish its own figures.
    """

    @property
    def point(self) -> Array:
        """v = (x, u), as the result reports it."""

    @property
    def multipliers(self) -> Array:
        """One for each coupled row."""

    @property
    def local_multipliers(self) -> Array:
        """One for each local row."""

    @property
    def common(self) -> Array | None:
        """All shared entries and then all multipliers, `width` in all, once a last broadcast has brought them."""

    def warm_start(self, state: Mapping[str, Array]) -> None:
        """Offers a new solver, before `run`, the `state` of this agent's last solve.

        That solve's sizes, root or agents may have differed, and some agents may get no offer. So the solver
        decides with the others whether to use it.
        """

    def prepare(self) -> Program[None]:
        """Does ahead of `run` whatever that would do before its first step, in rounds that are not counted."""

    def run(self, rewound: bool) -> Program[Ending | None]:
        """Starts afresh in each epoch. If `rewound`, all agents have just restored the same commit."""

    def state(self) -> dict[str, Array]:
        """What a commit or a checkpoint keeps. The caller copies it."""

    def restore(self, state: Mapping[str, Array]) -> None: ...

    def average(self) -> Array | None:
        """The time average of `point`, if the method keeps one."""
