"""A whole scenario on either engine, for one solve or many. The Python API and the command line stand on this."""

import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pushpull_net.agent.checkpoint import CheckpointFile, wrong_method
from pushpull_net.agent.last_point import with_private
from pushpull_net.agent.recorder import Recording
from pushpull_net.engines.checks import check_parts, notes_on_parts
from pushpull_net.engines.garbage import rarer_collections
from pushpull_net.engines.settings import require_portable, resolve_settings
from pushpull_net.engines.simulator import Simulation
from pushpull_net.methods import registry
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.user_terms import require_leave
from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.observers import Showing, Viewing
from topology_server.common.blocks import Array, Block, by_name, total_length
from topology_server.common.errors import InputError, suggestion
from topology_server.config.manifest import Settings
from topology_server.protocol.events import Observer
from topology_server.protocol.messages import SOLVED

if TYPE_CHECKING:
    from pushpull_net.engines.tcp.processes import ProcessEngine

# Why a result's checked point is no answer, given the relative error that it may have, or None.
Doubt = Callable[[Scenario, dict[str, Any], float], str | None]
_FINEST_INTEGER_TOL = 1e-6  # A point that a MILP solver found holds to about this, whatever `tol` is.


def confirm(result: dict[str, Any], doubt: Callable[[dict[str, Any], float], str | None], tol: float) -> None:
    """Asks `doubt` about a result that has a checked point, and takes back its claims if there is a cause."""
    has_integers = registry.traits_of(result["method"]).takes_integers
    is_best_so_far = has_integers and result["status"] == "round_limit" and result["objective"] is not None
    if result["status"] not in SOLVED and not is_best_so_far:
        return
    if has_integers:
        tol = max(tol, _FINEST_INTEGER_TOL)
    if cause := doubt(result, PROMISE * tol):
        result |= {
            "status": "round_limit",
            "reason": "mismatch",
            "message": cause,
            "bound": None,
            "gap": None,
        }
        if has_integers:
            _withdraw_point(result)


def _withdraw_point(result: dict[str, Any]) -> None:
    """Any point of an integer solve passes for a checked one."""
    result["objective"] = None
    for holder in (result, *result["agents"].values()):
        named = holder["variables"]
        holder["variables"] = {name: np.full(np.shape(named[name]), None).tolist() for name in named}


class Run:
    """Making one checks the input and starts nothing. Over TCP, Python terms are checked by `start`.

    `interrupt` is safe at any time. The other methods block, and are called one after another.
    """

    def __init__(
        self,
        scenario: Scenario,
        observer: Observer,
        *,
        repeat: bool = False,
        method: str | type | None = None,
        engine: str | None = None,
        processes: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        allow_code: bool = False,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        viewing: Viewing | None = None,
        doubt: Doubt | None = None,
        masked: bool | None = None,
        **flags: Any,
    ) -> None:
        if masked:
            scenario = scenario.with_masks()
        self.scenario = scenario
        self.left: set[str] = set()
        self._doubt = doubt
        name = registry.name_of(method) if isinstance(method, type) else method
        self.settings = resolve_settings(scenario.manifest, method=name, allow_code=allow_code, **flags)
        for part in scenario.parts.values():
            require_leave(part, allow_code)
        # The scenario's own code was vetted just above. Naming a method is consent to load it.
        self._allow_code = allow_code or name is not None
        self._observer = observer
        self._out = out
        self._overwrite = overwrite
        self._viewing = viewing or Viewing()
        self._repeats = repeat
        self._kept: Scenario | None = None  # in the run folder
        self._check_engine(engine or "tcp", processes)
        require_portable(self.settings, is_sent=engine != "sim", is_stored=out is not None)
        has_code = any(part.functions for part in scenario.parts.values())
        # Over TCP, users' code runs only in its agent's process.
        self._can_check = engine == "sim" or not has_code
        self._check_parts(scenario)
        folder = None if checkpoint is None else Path(checkpoint).absolute()
        if folder is not None:
            self._check_checkpoints(folder)
        common: dict[str, Any] = {
            "on_sample": self._observe_values,
            "wants_samples": out is not None,
            "record": self._recording(),
            "checkpoint": folder,
            "allow_code": self._allow_code,
            "repeat": repeat,
        }
        self._engine: Simulation | ProcessEngine
        if engine == "sim":
            self._engine = Simulation(
                scenario, self.settings, lambda event: self.showing.observe(event), **common
            )
        else:
            from pushpull_net.engines.tcp import processes as tcp

            self._engine = tcp.ProcessEngine(
                scenario, self.settings, lambda: self.showing, processes=processes, **common
            )
        if self._can_check:
            self.showing  # noqa: B018

    @cached_property
    def showing(self) -> Showing:
        """Made last, so that input which is refused leaves the run folder as it was."""
        schedule = self._engine.coordinator.schedule
        return Showing(
            self.scenario.manifest,
            self.settings,
            schedule,
            self._observer,
            self._out,
            self._overwrite,
            self._viewing,
            self._repeats,
        )

    def execute(self) -> dict[str, Any]:
        """One solve, from start to close."""
        try:
            self.start()
            return self.solve()
        finally:
            self.close()

    def start(self) -> None:
        if not isinstance(self._engine, Simulation):
            self._engine.start()

    def solve(self, **limits: Any) -> dict[str, Any]:
        """`limits` override the settings for this solve."""
        given = {name: value for name, value in limits.items() if value is not None}
        settings = Settings.checked(**dict(self.settings) | given)
        if self._kept is not self.scenario:
            self._kept = self.scenario
            self.showing.keep_scenario(self.scenario.save)
        with rarer_collections(len(self.scenario.agents)):
            if isinstance(self._engine, Simulation):
                return self._conclude(self._engine.run(settings))
            return self._engine.solve(settings, self._conclude)

    def update(self, scenario: Scenario) -> None:
        """Takes `self.scenario.updated(...)`. If it raises InputError, nothing has changed."""
        self._check_parts(scenario)
        self._engine.update(scenario)
        self.scenario = scenario

    def leave(self, agent: str) -> None:
        index = self._index(agent)
        if len(self.left | {agent}) == len(self.scenario.agents):
            raise InputError(f"agent '{agent}' is the last one present, so it cannot leave")
        self._engine.leave(index)
        self.left.add(agent)

    def join(self, agent: str) -> None:
        self._engine.join(self._index(agent))
        self.left.discard(agent)

    def interrupt(self) -> None:
        """Ends the solve that is running, or else the next, unless `resume` comes first."""
        self._engine.interrupt()

    def resume(self) -> None:
        self._engine.is_interrupted = False

    def close(self) -> None:
        """Returns when no process is left."""
        if not isinstance(self._engine, Simulation):
            self._engine.close()

    def _index(self, agent: str) -> int:
        if not isinstance(agent, str) or agent not in self.scenario.parts:
            raise InputError(f"there is no agent {agent!r}{suggestion(str(agent), self.scenario.agents)}")
        return self.scenario.parts[agent].index

    def _recording(self) -> Recording | None:
        if self._viewing.trajectory is not None:
            return self._viewing.trajectory.recording
        return None if self.settings.record is None else Recording(self.settings.record)

    def _observe_values(self, agent: int, round: int, values: Array, is_recorded: bool = False) -> None:
        """Takes an agent's private variables, or its whole point if that is to be recorded."""
        name = self.scenario.agents[agent]
        if is_recorded:
            self.showing.observe_point(name, round, values)
        elif self.showing.folder is not None:
            self.showing.folder.observe_private(name, round, values, self._private(name))

    def _conclude(self, result: dict[str, Any]) -> dict[str, Any]:
        """Takes the engine's result, in which a lost agent has no private variables, and shows it."""
        for name, entry in result["agents"].items():
            private = self._private(name)
            if "local_multipliers" not in entry:
                unknown = by_name(private, np.full(total_length(private), np.nan))
                entry = result["agents"][name] = with_private(
                    entry, {"variables": unknown, "local_multipliers": {}}
                )
            if private and self._out is not None:
                values = [np.array(entry["variables"][block.name], float).ravel() for block in private]
                self._observe_values(self._index(name), result["rounds"], np.concatenate(values))
        if self._doubt is not None:
            confirm(result, partial(self._doubt, self.scenario), self.settings.tol)
        result["notes"] += notes_on_parts(self.scenario.parts.values(), result["method"], self._allow_code)
        result["notes"] += self.scenario.warnings
        return self.showing.finish(result)

    def _private(self, agent: str) -> tuple[Block, ...]:
        return tuple(variable.block for variable in self.scenario.parts[agent].private)

    def _check_parts(self, scenario: Scenario) -> None:
        if self._can_check and self.settings.traits.steps_in_every_round:
            check_parts(scenario, self.settings, self._allow_code)

    def _check_engine(self, engine: str, processes: int | None) -> None:
        if engine not in ("tcp", "sim"):
            raise InputError(f"unknown engine '{engine}' (there are tcp and sim)")
        if processes is not None and processes < 1:
            raise InputError(f"option processes = {processes}: it must be at least 1")
        if engine == "sim" and self._viewing.dashboard is not None:
            raise InputError("the dashboard shows a run in real time, so it needs --engine tcp")
        method = self.settings.method
        if engine == "tcp" and (method.startswith("__main__:") or "<locals>" in method):
            raise InputError(
                f"agent processes cannot import method '{method}'; move the class to a module, or use engine='sim'"
            )

    def _check_checkpoints(self, folder: Path) -> None:
        for part in self.scenario.parts.values():
            file = CheckpointFile(folder, compile_agent(part, compact=True, run_code=False))
            memory = file.load(strict=not self._repeats)
            if memory is not None and memory.method != self.settings.method:
                raise wrong_method(file.path, memory.method, self.settings.method)
