"""Settles a deployment's method for each solve, from the footprints that its agents send."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pushpull_net.engines.settings import resolve_settings
from pushpull_net.model.footprints import schur_cost_of, with_footprints
from topology_server.common.errors import InputError, list_briefly
from topology_server.config.faults import Fault
from topology_server.config.manifest import Manifest, Settled
from topology_server.protocol.footprint import Footprint


class Settler:
    """The server's `Settle`. `flags` are those of `resolve_settings`, and `first` serves until the agents have asked.

    `is_of_split` says that the manifest was made from all the parts, although their owners may have edited them since.
    """

    def __init__(self, manifest: Manifest, flags: Mapping[str, Any], is_of_split: bool) -> None:
        self.first = Settled(manifest, resolve_settings(manifest, **flags))
        self._flags = flags
        self._is_of_split = is_of_split
        # An absent agent's last footprint still counts for the sense, so that the objective keeps its sign.
        self._known: dict[int, Footprint] = {}
        self._settled_for: object = None
        self._latest = self.first

    def __call__(self, footprints: Mapping[int, Footprint], live_faults: Sequence[Fault]) -> Settled:
        inexact = [fault for fault in live_faults if fault.is_inexact]
        if (footprints, inexact) != self._settled_for:
            self._known |= footprints
            self._latest = self._settle(footprints, inexact)
            self._settled_for = footprints, inexact
        return self._latest

    def _settle(self, footprints: Mapping[int, Footprint], live_faults: Sequence[Fault]) -> Settled:
        stated = self.first.manifest
        manifest = with_footprints(stated, self._known, present=footprints)
        manifest = replace(manifest, schur_cost=schur_cost_of(footprints.values(), stated.width))
        if self._is_of_split and len(self._known) < len(stated.agents):
            manifest = replace(manifest, maximize=self._maximises_as_split())
        try:
            return Settled(manifest, resolve_settings(manifest, live_faults=live_faults, **self._flags))
        except InputError as error:
            raise InputError(f"{error}{self._whose(footprints)}") from None

    def _whose(self, footprints: Mapping[int, Footprint]) -> str:
        """Names the agents whose parts narrow the choice of a method. Integer variables narrow it most."""
        agents = self.first.manifest.agents
        if names := [agents[agent] for agent, footprint in footprints.items() if footprint.has_integers]:
            return f" (the integer variables are in the part of {list_briefly(names)})"
        if names := [agents[agent] for agent, footprint in footprints.items() if footprint.nonsmooth]:
            return f" (what is not smooth is in the part of {list_briefly(names)})"
        return ""

    def _maximises_as_split(self) -> bool:
        """An agent that has never been heard from is taken to have the split's sense."""
        return self.first.manifest.maximize and all(
            footprint.sense <= 0 for footprint in self._known.values()
        )
