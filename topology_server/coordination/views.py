"""The picture of a run that an operator is shown, made only when somebody asks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from topology_server.common.errors import InputError, suggestion
from topology_server.common.numbering import numbering_without
from topology_server.config.manifest import Manifest
from topology_server.coordination.faults import listing
from topology_server.coordination.faults.entry import PresentNetwork
from topology_server.coordination.faults.fault_list import FaultList
from topology_server.coordination.members.membership import Membership
from topology_server.coordination.rounds.pacing import Pacing
from topology_server.coordination.solve import Solve
from topology_server.coordination.states import ENDED, OPEN, SOLVING, SolveState
from topology_server.network.graphs import Link, build_schedule, connected_groups
from topology_server.protocol.events import LinkView, ShownState, SolveEnding, Split, View
from topology_server.protocol.messages import ROOT_AGENT


class Awaiting(NamedTuple):
    """A solve, open or not, that lacks the requests of these agents."""

    slot: int | None
    agents: list[int]
    deadline: float


class Scene(NamedTuple):
    """What the coordinator holds at one moment."""

    manifest: Manifest
    solve: Solve
    faults: FaultList
    members: Membership
    pacing: Pacing
    is_last_solve: bool
    awaiting: Awaiting | None

    def view(self, endings: Sequence[SolveEnding], now: float) -> View:
        solve = self.solve
        holding = self.faults.holding()
        cut = listing.links_under((entry for entry in holding if entry.fault.cuts), self.faults.network)
        faulty = listing.links_under(holding, self.faults.network)
        awaiting = self.awaiting or self._without_requests()
        return View(
            round=solve.journal.round,
            seconds=solve.journal.seconds(now),
            sent=solve.journal.sent,
            lost=solve.journal.lost,
            state=self._state(),
            agents=self.members.presence(self._absent(), now),
            links=self._links(cut, faulty),
            faults=listing.holding_specs(self.faults),
            pace=self.pacing.pace,
            status=solve.ending.status if solve.ending else None,
            message=solve.ending.message if solve.ending else None,
            # A restarted server numbers its first solve from where the last one left off.
            solve=self.faults.solve if solve.state is SolveState.NEW else solve.number,
            root=solve.epochs.present[ROOT_AGENT],
            fault_list=listing.records(self.faults),
            split=self._split(cut | solve.epochs.dead_links, now),
            held=self.pacing.is_held,
            endings=list(endings),
            is_summing=solve.epochs.is_summing,
            slot=awaiting.slot,
            awaited=awaiting.agents,
            ask_seconds_left=max(awaiting.deadline - now, 0.0) if awaiting.deadline < math.inf else None,
        )

    def groups_without(self, name: str) -> list[list[int]]:
        """The network is drawn as it would be without that agent, and loses the links that are cut or about to be."""
        manifest = self.manifest
        names = manifest.agents
        if name not in names:
            raise InputError(f"there is no agent '{name}'{suggestion(name, names)}")
        imminent = [entry for entry in self.faults.unfinished() if self.faults.state(entry) != "scheduled"]
        leaving = [name, *(entry.fault.agent for entry in imminent if entry.fault.kind == "leave")]
        absent = tuple(sorted(self._absent().union(map(names.index, leaving))))
        present = numbering_without(absent, len(names)).present
        if not present:
            return []
        schedule = build_schedule(manifest.network, names, self.solve.settings.seed, manifest.uses, present)
        network = PresentNetwork(names, absent, schedule.links)
        cut = listing.links_under((entry for entry in imminent if entry.fault.cuts), network)
        return _groups(network, cut)

    def _without_requests(self) -> Awaiting:
        """The open solve lacks no request, or else the next one lacks them all."""
        if self.solve.state in OPEN:
            return Awaiting(self.solve.attendance.slot, [], math.inf)
        if self.is_last_solve:
            return Awaiting(None, [], math.inf)
        everybody = set(range(len(self.manifest.agents)))
        return Awaiting(None, sorted(everybody - self._absent()), math.inf)

    def _state(self) -> ShownState:
        if self.solve.state in ENDED and self.awaiting is None:
            return "ended" if self.is_last_solve else "idle"
        if self.solve.state is SolveState.RUNNING:
            return "held" if self.pacing.is_held else "running"
        return "waiting"

    def _absent(self) -> set[int]:
        if self.solve.state in OPEN or self.faults.has_ended:
            return set(self.solve.attendance.absent)
        return self.members.absent.union(map(self.manifest.agents.index, self.faults.taken_out()))

    def _links(self, cut: set[Link], faulty: set[Link]) -> list[LinkView]:
        present = self.solve.epochs.present
        views = []
        for view in self.solve.epochs.link_views():
            link = view.source, view.target
            source = present[view.source]
            target = present[view.target]
            if link in cut:
                views.append(LinkView(source, target, "cut", 0.0, 0.0, faulty=True))
            else:
                views.append(LinkView(source, target, view.state, view.pull, view.push, link in faulty))
        return views

    def _split(self, unusable: set[Link], now: float) -> Split | None:
        epochs = self.solve.epochs
        if not unusable and len(epochs.schedule.groups) == 1:
            return None
        groups = _groups(self.faults.network, unusable)
        if len(groups) == 1:
            return None
        if self.solve.state not in SOLVING:
            return Split(groups)
        seconds_left = epochs.seconds_left_if_split(self.pacing.pace, now)
        if seconds_left is not None:
            return Split(groups, seconds_left=seconds_left)
        return Split(groups, heal_round=self._heal_round(groups, unusable))

    def _heal_round(self, groups: list[list[int]], unusable: set[Link]) -> int | None:
        """The first round from which some link between the groups has no fault that could keep it out."""
        network = self.faults.network
        group_of = {agent: index for index, group in enumerate(groups) for agent in group}
        group_at = [group_of[agent] for agent in network.present]
        between = {(j, i) for j, i in unusable if group_at[j] != group_at[i]}
        free_from: dict[Link, float] = {}
        for entry in self.faults.holding():
            for link in entry.links(network) & between:
                if entry.fault.cuts or link in self.solve.epochs.dead_links:
                    free_from[link] = max(free_from.get(link, 0), entry.fault.until_round or math.inf)
        rounds = list(free_from.values())
        for entry in self.faults.coming:
            if entry.fault.kind == "heal" and not entry.links(network).isdisjoint(free_from):
                rounds.append(entry.fault.from_round)
        first = min(rounds, default=math.inf)
        return int(first) if first < self.solve.settings.rounds else None


def _groups(network: PresentNetwork, unusable: set[Link]) -> list[list[int]]:
    """The strongly connected components, with the agents numbered as in the scenario."""
    usable = [link for link in network.links if link not in unusable]
    groups = connected_groups(len(network.present), usable)
    return [[network.present[place] for place in group] for group in groups]
