"""One seed: a control loop of a few slots, with unruly owners and mishaps. Then all is healed, and all must solve."""

import random
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from benchmarks.chaos.draws import Faults, draw_masking, draw_network
from benchmarks.chaos.loop.network import LONGEST_DELAY, Clock, VirtualServer
from benchmarks.chaos.loop.owner import PERIOD_SECONDS, Habits, Owner
from benchmarks.chaos.loop.plans import Periods
from benchmarks.chaos.loop.rules import Rules
from benchmarks.chaos.masks import MaskWatch
from benchmarks.chaos.problem import Problem
from benchmarks.chaos.trial import METHODS, Failure
from benchmarks.invariant import InvariantWatch
from pushpull_net import load
from pushpull_net.engines.settler import Settler
from pushpull_net.engines.simulator import SERVER
from pushpull_net.model.footprints import without_parts
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Repeating
from topology_server.protocol.events import Event, Notice
from topology_server.protocol.messages import Begin, Finish, Halt, Verdict
from topology_server.protocol.rounds import Done
from topology_server.protocol.solves import (
    Absentees,
    Declined,
    Final,
    History,
    Infeasible,
    Leave,
    Open,
    Ready,
)

_SHARES = {"auto": 0.45, "newton": 0.45, "fixed": 0.08, "paper": 0.02}  # of the seeds
# Random times would seldom fall between two messages of one exchange. So each of these may set off a mishap.
_TURNING_POINTS = (
    Ready,
    Open,
    Halt,
    Begin,
    Verdict,
    Finish,
    Final,
    Declined,
    Infeasible,
    Leave,
    History,
    Absentees,
)
_ROUNDS_A_TURNING_POINT = 20  # A `Done` is so many times less likely to set one off.
_MOST_MISHAPS = 20
_LONGEST_OUTAGE = 25.0
_LONGEST_SECONDS = 20_000  # virtual; the slowest faults take a few hundred for each solve
_MOST_TRIES = 3  # Owners with no slots are in step after so many solves.


class LoopTrial:
    def __init__(
        self,
        seed: int,
        method: str | None = None,
        repair: bool = True,
        say: Callable[[str], None] = id,
        masked: bool | None = None,
    ) -> None:
        rng = self._rng = random.Random(seed)
        self.method = method or rng.choices(list(_SHARES), list(_SHARES.values()))[0]
        self.seen: Counter[str] = Counter()
        self.clock = Clock()
        self._say = say
        first = rng.choice([-1, 0, 1, 2**40])
        self._habits = Habits(
            periods=range(first, first + rng.randint(4, 6)),
            has_slots=rng.random() < 0.85,
            unruliness=rng.choice([0.03, 0.1, 0.25]),
            server_wait=rng.choice([2, 30]),
            checkpoint=None,
        )
        self._hazard = rng.choice([0, 0.01, 0.03, 0.1])
        self._mishaps = 0
        self._is_restarting = False
        # Some trials begin calmly, or else their start would use up the mishaps.
        self._calm_until = rng.choice([0, 1, 2]) * PERIOD_SECONDS
        self._longest_outage = rng.choice([0.5, 4, _LONGEST_OUTAGE, _LONGEST_OUTAGE])
        self._has_run_folder = rng.random() < 0.3
        self._has_checkpoints = rng.random() < 0.1
        agents = rng.choice([2, 3, 3, 3, 4, 5] if self._is_newton else [2, 3])
        self.is_masked, agents = draw_masking(seed, self.method, agents, masked)
        self.data = self._draw_data(seed, agents)
        names = list(self.data.problem.members)
        network = draw_network(rng)
        self._scenario = load(self.data.scenario(network) | {"masked": self.is_masked})
        self._absent = {agent for agent in range(len(names)) if rng.random() < 0.15}
        self._flags = self._draw_flags(names) | {"seed": seed, "repair": repair}
        self._is_of_split = rng.random() < 0.3
        self.settings = self._settler().first.settings
        self.rules = Rules(names, self.data, self.settings, self._absent, self.clock, self.is_masked)
        self.server = VirtualServer(self.clock, rng, self.rules, self._observe)
        self.server.tap = self._tap
        self.invariant = InvariantWatch(self.server)
        self._masks = MaskWatch(self.server, self.seen)
        self._owners: list[Owner] = []
        self.seen.update(["loop", self.method])
        say(
            f"a loop of {len(names)} agents, absent {sorted(self._absent)}, network {network}, {self._habits}"
        )
        say(f"masked {self.is_masked}")
        say(f"{self._flags}, run folder {self._has_run_folder}, infeasible {sorted(self.data.infeasible)}")

    @property
    def worst_error(self) -> float:
        return max((plan.error for plan in self.rules.plans.values()), default=0.0)

    @property
    def _is_newton(self) -> bool:
        return self.method in ("auto", "newton")

    def _draw_data(self, seed: int, agents: int) -> Periods:
        """Only `newton` proves quickly that a row has lost all its agents, and `paper` takes no own constraints."""
        rng = self._rng
        is_newton = self._is_newton
        least_cap = METHODS["newton" if is_newton else self.method].least_cap
        problem = Problem(agents, is_newton and rng.random() < 0.4, least_cap, np.random.default_rng(seed))
        chance = 0 if self.method == "paper" else rng.choice([0, 0.1, 0.3])
        pairs = [(name, period) for name in problem.members for period in self._habits.periods[:-1]]
        return Periods(problem, seed, {pair for pair in pairs if rng.random() < chance})

    def _draw_flags(self, names: list[str]) -> dict[str, Any]:
        rng = self._rng
        profile = METHODS.get(self.method, METHODS["newton"])
        faults = Faults(names, profile.span, rng)
        chance = rng.choice([0, 0, 0.2])
        agent_wait = rng.choice([5, 12, 30])
        return {
            "method": self.method,
            "options": profile.options,
            "faults": [spec for spec in faults.on_links() if rng.random() < chance],
            "lookahead": rng.choice([1, 8, 64, 64]),
            "ask_wait": rng.choice([None, 1, 3, 15]),
            "allow_absent": rng.random() < 0.6,
            "drop_infeasible": rng.random() < 0.6,
            "agent_wait": agent_wait,
            "join_wait": 2 * agent_wait,
        }

    def _settler(self) -> Settler:
        manifest = self._scenario.manifest
        return Settler(
            manifest if self._is_of_split else without_parts(manifest), self._flags, self._is_of_split
        )

    # The course of a trial

    def run(self) -> "LoopTrial":
        """Raises Failure or BrokenInvariant."""
        watching = self._masks.watching() if self.is_masked else nullcontext()
        with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"), watching:
            self._habits = self._habits._replace(checkpoint=folder if self._has_checkpoints else None)
            try:
                self._misbehave()
                self._heal()
                self._solve_with_all()
            finally:
                self.seen += self.rules.seen
        return self

    def _misbehave(self) -> None:
        rng = self._rng
        seconds = len(self._habits.periods) * PERIOD_SECONDS
        self._start_server()
        for index, part in enumerate(self._scenario.parts.values()):
            owner = Owner(part, self._habits, self.data, self.server, self.rules, rng, self._note)
            self._owners.append(owner)
            self.clock.after(rng.uniform(0, seconds if index in self._absent else 3), owner.start)
        for _ in range(rng.randint(0, 3)):
            self.clock.after(rng.uniform(0, seconds), partial(self._mishap, rng.choice(self._owners)))
        if rng.random() < 0.3:
            self._watch()
        self._run_for(seconds)

    def _heal(self) -> None:
        """Every outage runs its course. The planned faults still come in each solve, and pass in it."""
        self._note("healing")
        self._mishaps = _MOST_MISHAPS
        for owner in self._owners:
            owner.heal()
        self._run_for(2 * _LONGEST_OUTAGE)
        self._run_until(self._are_all_connected)

    def _solve_with_all(self) -> None:
        for owner in self._owners:
            owner.finish()
        tries = 1 if self._habits.has_slots else _MOST_TRIES
        self._run_until(lambda: all(len(owner.last_answers) >= tries for owner in self._owners))
        for owner in self._owners:
            answer = owner.last_answers[-1]
            if answer["status"] != "optimal" or answer["absent"]:
                raise Failure(f"all is healed, yet {owner.name} is told: {answer['message']}")

    def _are_all_connected(self) -> bool:
        shells = self.server.shells.values()
        return len(shells) == len(self._owners) and all(
            shell.is_welcomed and not shell.connection.is_cut and not shell.is_frozen for shell in shells
        )

    def _run_for(self, seconds: float) -> None:
        end = self.clock.now + seconds
        self._run_until(lambda: self.clock.now >= end)

    def _run_until(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            if self.clock.now > _LONGEST_SECONDS:
                waiting = {owner.name: owner.request.slot for owner in self._owners if owner.request}
                raise Failure(f"it hangs, while the owners wait for {waiting}")
            self.clock.step()
            if self.server.coordinator is None and not self._is_restarting:
                self._restart_server(self._outage())  # All had left, so it has exited.

    # Mishaps

    def _tap(self, sender: int, receiver: int, message: Any) -> None:
        if self.is_masked:
            self._masks(sender, receiver, message)
        if sender == SERVER or not self.server.shells[sender].connection.is_cut:
            self.invariant(sender, receiver, message)
        if sender != SERVER:
            self.rules.took_part(self.server.shells[sender], message)
        if isinstance(message, _TURNING_POINTS):
            hazard = self._hazard
        elif isinstance(message, Done):
            hazard = self._hazard / _ROUNDS_A_TURNING_POINT
        else:
            return
        if self._rng.random() < hazard and self.clock.now > self._calm_until:
            owner = self._owners[receiver if sender == SERVER else sender]
            self.clock.after(LONGEST_DELAY * 10 ** self._rng.uniform(-4, 0), partial(self._mishap, owner))

    def _mishap(self, owner: Owner) -> None:
        if self._mishaps < _MOST_MISHAPS:
            self._mishaps += 1
            self._rng.choice([self._kill_server, owner.kill, owner.freeze, owner.go_offline])(self._outage())

    def _outage(self) -> float:
        return self._longest_outage * self._rng.random() ** 3

    def _kill_server(self, seconds: float) -> None:
        """Some agents take longer than others to find the next one."""
        if self.server.coordinator is None:
            return
        self._note(
            "server kill in an ending" if self.rules.is_ending_told else "server kill", f"for {seconds:.2f} s"
        )
        self.server.kill()
        for shell in self.server.shells.values():
            if self._rng.random() < 0.3:
                shell.offline_until = self.clock.now + seconds + self._outage()
        self._restart_server(seconds)

    def _restart_server(self, seconds: float) -> None:
        self._is_restarting = True
        self.clock.after(seconds, self._start_server)

    def _start_server(self) -> None:
        """As `serve --repeat` does, always with the same flags."""
        self._note("server start")
        self._is_restarting = False
        settler = self._settler()
        coordinator = Coordinator(*settler.first, Repeating(), self.clock.now, self._absent, settler)
        results = self.rules.results if self._has_run_folder else []
        if results:
            slots = [result["slot"] for result in results if "slot" in result]
            coordinator.resume(max(result["solve"] for result in results), max(slots, default=None))
        self.rules.started(results)
        self.server.start(coordinator)

    def _watch(self) -> None:
        """As the dashboard does."""
        if self.server.coordinator is not None:
            self.rules.check_view(self.server.coordinator.view())
        self.clock.after(self._rng.random(), self._watch)

    def _observe(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._say(f"{self.clock.now:10.4f}     log: {event.text}")
            if event.kind == "fault":
                self.seen[event.fault.partition(" ")[0]] += 1

    def _note(self, what: str, detail: str = "") -> None:
        self.seen[what] += 1
        self._say(f"{self.clock.now:10.4f} {what}: {detail}")
