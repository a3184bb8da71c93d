"""All that the server is told about a run: names, sizes, the network, faults and settings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from topology_server.common.blocks import Block, total_length
from topology_server.common.errors import InputError
from topology_server.config.faults import Fault, refuse_inexact
from topology_server.config.network import Network
from topology_server.config.traits import Traits
from topology_server.protocol.footprint import Footprint
from topology_server.protocol.messages import DEFAULT_GAP, MAX_LOOKAHEAD

Seconds = Annotated[float, Field(gt=0, le=1e9)]


@dataclass(frozen=True)
class Manifest:
    """The server's part of a scenario. It holds no cost, no data and no private variable."""

    name: str
    agents: tuple[str, ...]
    shared: tuple[Block, ...]
    coupled: tuple[Block, ...]
    network: Network = Network()
    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)  # the rest of [method], as JSON values
    faults: tuple[Fault, ...] = ()
    # By agent, the positions (shared entries, then coupled rows) that its terms use. None, or no agents: all.
    uses: tuple[tuple[int, ...] | None, ...] = ()
    schur_cost: tuple[int, int] | None = None  # bounds on the entries of the Schur complement and its factor
    nonsmooth: str = ""  # a function that needs helper variables, if there is one
    maximize: bool = False  # the reported objective is the negative of the sum that is minimised
    masked: bool = False
    has_integers: bool = False  # some agent has an integer variable

    @property
    def width(self) -> int:
        """How many numbers the agents must agree on."""
        return total_length(self.shared) + total_length(self.coupled)


class Fallback(NamedTuple):
    """The method that takes over if the one that `auto` chose stalls."""

    method: str
    traits: Traits


class Settings(BaseModel):
    """How one run is conducted. `method` is the one in use, never `auto`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: str
    method_reason: str = ""
    # These four follow from the method and the problem, so a run folder does not store them.
    traits: Traits = Field(Traits(), exclude=True)
    fallback: Fallback | None = Field(None, exclude=True)
    notes: tuple[str, ...] = Field((), exclude=True)  # The method has this to say in the result.
    prepares: bool = Field(False, exclude=True)  # The method has work to do before round 0.
    options: dict[str, Any] = {}
    faults: tuple[Fault, ...] = ()
    rounds: int = Field(100_000, ge=1, le=10**12)
    tol: float = Field(1e-6, ge=0, lt=1)
    gap: float = Field(DEFAULT_GAP, ge=0)  # at which a solve with integer variables may stop
    seed: int = Field(0, ge=0, lt=2**63)
    lookahead: int = Field(1, ge=1, le=MAX_LOOKAHEAD)
    repair: bool = True
    pace: float | None = Field(None, ge=0.01)  # rounds a second, at most
    deadline: Seconds = 0.5  # for a share that is known to have been sent
    agent_wait: Seconds = 30.0
    partition_wait: Seconds = 30.0
    join_wait: Seconds = 600.0
    time_limit: Seconds | None = None  # for one solve
    allow_absent: bool = False  # an agent that stays away past its wait has left
    ask_wait: Seconds | None = None  # for the other requests of a solve, from its first
    drop_infeasible: bool = False  # an agent whose own constraints cannot hold is absent from that solve
    masked: bool = False  # the sums are masked; it is the manifest's, and is kept here for a replay
    record: int | None = Field(None, ge=1, le=10**12)  # keep every agent's point once in so many rounds

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """Settings from a user's values, in which None stands for the default."""
        try:
            return cls(**{key: value for key, value in given.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            option = str(first["loc"][0]).replace("_", "-")
            raise InputError(f"option {option} = {first['input']!r}: {first['msg'].lower()}") from None

    @property
    def method_asked_for(self) -> str:
        """Only a method that `auto` picked has a reason."""
        return "auto" if self.method_reason else self.method

    def require_usable_under(self, faults: Iterable[Fault]) -> None:
        """Raises InputError if the method cannot run under one of these faults."""
        if self.traits.needs_exact_sums:
            refuse_inexact(faults, self.method, self.traits.advice_under_faults)

    def can_fall_back_under(self, faults: Iterable[Fault]) -> bool:
        """A fault that was injected since the start may have ruled the fallback out."""
        if self.fallback is None:
            return False
        return not (self.fallback.traits.needs_exact_sums and any(fault.is_inexact for fault in faults))

    def fallen_back(self, method_reason: str) -> "Settings":
        assert self.fallback is not None
        return self.model_copy(
            update={**self.fallback._asdict(), "method_reason": method_reason, "fallback": None}
        )


class Settled(NamedTuple):
    manifest: Manifest
    settings: Settings


# A server that is told no parts is handed this function. It takes the footprints of the agents that are present,
# and the live faults. While those stay the same it returns the same object. It raises InputError if no method fits.
Settle = Callable[[Mapping[int, Footprint], Sequence[Fault]], Settled]
