"""What the operator can ask of a run from the page, and the sentence that answers each request."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from topology_server.common.errors import InputError
from topology_server.config.faults import parse_fault
from topology_server.dashboard.effects import effect_of
from topology_server.network.graphs import describe_groups
from topology_server.protocol.events import Controls, FaultRecord


class Command(BaseModel):
    """The body of a request to /control. Each action reads only its own fields."""

    model_config = ConfigDict(strict=True)

    action: Literal["inject", "check", "toggle", "cancel", "pace", "hold", "step"]
    spec: str = ""
    link: tuple[int, int] | None = None  # The link to toggle is given as (source, target).
    id: int | None = None  # The fault to cancel has this id in the server's list.
    rounds_per_second: float | None = Field(None, ge=0.01, le=1e9)
    held: bool = True


class Commands:
    def __init__(self, agents: tuple[str, ...], controls: Controls) -> None:
        self._agents = agents
        self._controls = controls

    def obey(self, command: Command) -> str:
        """Says what was done. Raises InputError."""
        match command.action:
            case "inject":
                return self._controls.inject(command.spec)
            case "check":
                return self._warning(command.spec)
            case "toggle":
                return self._toggle(command.spec, command.link)
            case "cancel":
                return self._cancel(command.id)
            case "pace":
                return self._set_pace(command.rounds_per_second)
            case "hold":
                return self._hold(command.held)
            case "step":
                return self._step()

    def _warning(self, spec: str) -> str:
        """Why the operator should think again before injecting this, or nothing. The run is left as it is."""
        kind, _, _ = spec.strip().lower().partition(" ")
        if kind != "leave":
            return ""
        agent = parse_fault(spec, self._agents).agent
        groups = self._controls.groups_without(agent)
        if len(groups) == 1:
            return ""
        if not groups:
            return f"Without {agent}, no agent is left, and that ends the solve."
        return (
            f"Without {agent}, these groups cannot all reach each other: {describe_groups(groups, self._agents)}. "
            "A solve on such a network ends disconnected."
        )

    def _toggle(self, spec: str, link: tuple[int, int] | None) -> str:
        """Gives a link the fault of a SPEC that names no links. If the link has it already, takes it off.

        The server decides which, since the page's last frame may be older than the click before this one.
        """
        if link is None or not all(0 <= agent < len(self._agents) for agent in link):
            raise InputError("toggle needs a link, as the numbers of two agents")
        source, target = link
        links = f"links={self._agents[source]}->{self._agents[target]}"
        wanted = f"{spec} {links}"
        effect = effect_of(wanted, self._agents)
        alike = [
            record
            for record in self._controls.view().fault_list
            if _is_on(record, link) and effect_of(record.spec, self._agents) == effect
        ]
        if not alike:
            return self._controls.inject(wanted)
        return "; ".join(self._controls.inject(f"cancel id={record.id} {links}") for record in alike)

    def _cancel(self, id: int | None) -> str:
        if id is None:
            raise InputError("cancel needs the id of a fault")
        return self._controls.cancel(id)

    def _set_pace(self, rounds_per_second: float | None) -> str:
        self._controls.set_pace(rounds_per_second)
        if rounds_per_second is None:
            return "the rounds run at full speed"
        unit = "round" if rounds_per_second == 1 else "rounds"
        return f"the pace is at most {rounds_per_second:g} {unit} a second"

    def _hold(self, held: bool) -> str:
        self._controls.hold(held)
        if not held:
            return "resumed"
        return "paused; the next solve will wait at round 0" if self._is_between_solves() else "paused"

    def _step(self) -> str:
        self._controls.single_step()
        if self._is_between_solves():
            return "no solve is running, so there is no round to take; the next will wait at round 0"
        return "one more round, and then paused"

    def _is_between_solves(self) -> bool:
        """The view has the last solve's status until the next one opens, even once some agents have asked."""
        view = self._controls.view()
        return view.state == "idle" or (view.state == "waiting" and view.status is not None)


def _is_on(record: FaultRecord, link: tuple[int, int]) -> bool:
    """Whether the fault holds on this link, or will as soon as a solve begins."""
    return record.state in ("holding", "queued") and (record.links is None or link in record.links)
