"""Attaches the run folder and the dashboard to a run, for `run` and `serve` alike."""

from __future__ import annotations

import asyncio
import os
import shutil
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pushpull_net.recording.run_folder import RunFolder
from pushpull_net.recording.trajectory import Trajectory
from topology_server.common.blocks import Array
from topology_server.config.manifest import Manifest, Settings
from topology_server.network.graphs import Schedule
from topology_server.protocol.events import Controls, Event, Observer

if TYPE_CHECKING:
    from topology_server.dashboard import Dashboard


@dataclass(frozen=True)
class Viewing:
    """What a person at a terminal gets besides the result."""

    dashboard: tuple[str, int] | None = None
    keep_dashboard: bool = False  # up after the run ends, until `Showing.dismiss`
    say: Callable[[str], None] | None = None  # takes lines to copy, such as the dashboard's link
    on_result: Callable[[dict[str, Any]], None] | None = None  # called at the end, before any such wait
    trajectory: Trajectory | None = None  # to fill with the agents' points, in place of `record`'s


class Showing:
    """Use: `async with showing.live(server): await server.run(); showing.finish(coordinator.result())`."""

    def __init__(
        self,
        manifest: Manifest,
        settings: Settings,
        schedule: Schedule,
        observer: Observer,
        out: str | os.PathLike[str] | None,
        overwrite: bool,
        viewing: Viewing,
        repeat: bool = False,
        is_served: bool = False,
    ) -> None:
        """With `repeat`, `finish` is called after each of many solves.

        Under `serve`, the method and the network are provisional until a `Lineup` settles them. With `repeat` it goes
        on in the folder of an earlier server, and `folder.earlier` then says where that left off.
        """
        self.viewing = viewing
        self.folder: RunFolder | None = None
        if out is not None:
            self.folder = RunFolder(out, manifest, settings, schedule, overwrite, repeat, is_served)
        self._is_served = is_served
        self._manifest = manifest
        self._settings = settings
        self._observer = observer
        self._dashboard: Dashboard | None = None
        self._dismissed = asyncio.Event()
        self._troubles: list[str] = []
        self._trajectory = viewing.trajectory or (Trajectory(settings.record) if settings.record else None)

    def observe(self, event: Event) -> None:
        self._observer(event)
        if self.folder is not None:
            self.folder.observe(event)
        if self._dashboard is not None:
            self._dashboard.observe(event)

    def observe_point(self, agent: str, round: int, point: Array) -> None:
        """Takes what an agent's `Recorder` tells."""
        if self._trajectory is not None:
            self._trajectory.add(agent, round, point)

    def keep_scenario(self, save: Callable[[Path], object]) -> None:
        """A run that owns every file keeps the scenario too, for the report."""
        try:
            if self.folder is not None:
                shutil.rmtree(self.folder.scenario_path, ignore_errors=True)  # that of the solve before
                save(self.folder.scenario_path)
        except OSError as error:
            self._troubles.append(f"the run folder has no copy of the scenario: {error.strerror}")

    @asynccontextmanager
    async def live(self, controls: Controls) -> AsyncIterator[None]:
        """Serves the dashboard, if one was asked for. A server's folder is free again afterwards."""
        try:
            async with self._dashboard_up(controls):
                yield
        finally:
            if self.folder is not None:
                self.folder.release()

    @asynccontextmanager
    async def _dashboard_up(self, controls: Controls) -> AsyncIterator[None]:
        if self.viewing.dashboard is None:
            yield
            return
        from topology_server.dashboard import Dashboard

        endings = self.folder.earlier.endings if self.folder and self.folder.earlier else []
        dashboard = self._dashboard = Dashboard(
            self._manifest, self._settings, controls, self._is_served, endings
        )
        try:
            link = await dashboard.start(*self.viewing.dashboard)
            if self.viewing.say is not None:
                self.viewing.say(f"Dashboard: {link}")
            yield
            if self.viewing.keep_dashboard:
                await self._dismissed.wait()
        finally:
            await dashboard.close()

    def finish(self, result: dict[str, Any]) -> dict[str, Any]:
        """Stores and shows the result, and returns it with a note of anything that could not be stored."""
        if self._trajectory is not None and (step := self._settings.record):
            result["iterates"] = self._trajectory.as_json(self._manifest.shared, result)
            if self._trajectory.step != step:
                self._troubles.append(
                    f"to fit in memory, points are kept every {self._trajectory.step} rounds"
                )
            self._trajectory = Trajectory(step)
        if self.folder is not None and (trouble := self.folder.close(result)):
            self._troubles.append(trouble)
        result["notes"] += self._troubles
        self._troubles.clear()
        if self._dashboard is not None:
            self._dashboard.finish(result)
        if self.viewing.on_result is not None:
            self.viewing.on_result(result)
        return result

    def dismiss(self) -> None:
        """Lets a kept dashboard close. Call it in the event loop, on Ctrl-C."""
        self._dismissed.set()
