"""The manifest and the settings that are in force in one solve, which follow the agents' footprints."""

from collections.abc import Mapping

from topology_server.config.manifest import Manifest, Settings, Settle, Settled
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.headings import order_notes
from topology_server.protocol.solves import Ready


class InForce:
    """Without a `settle`, an engine has settled them. With one, they are provisional until all agents have asked."""

    def __init__(
        self, manifest: Manifest, settings: Settings, settle: Settle | None, faults: FaultList
    ) -> None:
        self.manifest = manifest
        self.settings = settings  # These differ from those in `settled` once the fallback has taken over.
        self.settled = Settled(manifest, settings) if settle is None else None
        self.is_served = settle is not None
        self._settle = settle
        self._faults = faults
        self._notes_on_headings: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._notes_on_headings, *self.settings.notes)

    @property
    def reported(self) -> Settings:
        """A solve that ends before `auto` has the footprints to pick from names no method as picked."""
        if self.settled is not None:
            return self.settings
        return self.settings.model_copy(
            update={"method": self.settings.method_asked_for, "method_reason": ""}
        )

    def follow(self, requests: Mapping[int, Ready], present: tuple[int, ...]) -> bool:
        """Returns whether they were settled anew. Raises InputError if no method can take these agents' parts."""
        if self._settle is None:
            return False
        footprints = {agent: found for agent in present if (found := requests[agent].footprint)}
        by_name = {self.manifest.agents[agent]: footprint for agent, footprint in footprints.items()}
        self._notes_on_headings = order_notes(by_name)
        live_faults = [entry.fault for entry in self._faults.unfinished() if entry.live]
        settled = self._settle(footprints, live_faults)
        if settled is self.settled:
            return False
        self.settled = settled
        self.manifest = settled.manifest
        self.settings = settled.settings
        return True

    def can_fall_back(self) -> bool:
        return self.settings.can_fall_back_under(entry.fault for entry in self._faults.unfinished())

    def fall_back(self, round: int) -> str:
        """Lets the fallback take over from a method that has stalled, and returns a line for the log."""
        cause = f"{self.settings.method} stalled at round {round:,}"
        self.settings = self.settings.fallen_back(cause)
        return f"{cause}, so {self.settings.method} takes over"
