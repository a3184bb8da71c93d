"""One seed: a problem, a network and faults, then a few solves with updates, leaves and joins between them."""

import math
import random
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from benchmarks.chaos.draws import Faults, draw_masking, draw_network
from benchmarks.chaos.masks import FEWEST_AGENTS, MaskWatch
from benchmarks.chaos.problem import Problem
from benchmarks.invariant import InvariantWatch
from pushpull_net import load
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import Simulation
from pushpull_net.methods.certificates.rows import PROMISE
from topology_server.protocol.events import Event, Notice


class Profile(NamedTuple):
    share: float  # of the seeds
    agents: tuple[int, ...]  # one of these counts; a run's time grows with it
    span: int  # faults start within about half of a calm run
    least_cap: float  # for each agent; a smaller ball has a larger multiplier
    options: dict[str, float]


# A nearly constant step is quick, but stable only among few agents and with bounded multipliers.
_PAPER = {"step": 0.07, "decay": 0.02, "dual_radius": 4}
METHODS = {
    "newton": Profile(0.8, (2, 2, 3, 3, 3, 4, 4, 5, 6, 9), 50, 0.02, {}),
    "fixed": Profile(0.16, (2, 2, 2, 3, 3, 3, 5), 100, 0.02, {}),
    "paper": Profile(0.04, (2, 2, 3), 100, 0.15, _PAPER),
}
_ROUNDS = 100_000
_LONGEST_SECONDS = 20_000  # virtual; the slowest faults take a few hundred
_ROUNDS_UNHEALED = 600  # under a lasting error the only demand is that no ending is false


class Failure(Exception):
    """The run did not end as it must, although it claimed nothing false."""


class FalseEnding(Failure):
    pass


def is_refusal(ending: Mapping[str, Any]) -> bool:
    """Whether an agent has refused a masked solve among too few. Only the words tell that from another error."""
    is_error = ending["status"] == "agent_lost" and ending["reason"] == "error"
    return is_error and "refuses a masked solve" in ending["message"]


class Trial:
    def __init__(
        self,
        seed: int,
        method: str | None = None,
        repair: bool = True,
        say: Callable[[str], None] = id,
        masked: bool | None = None,
    ) -> None:
        rng = self._rng = random.Random(seed)
        self.method = rng.choices(list(METHODS), [profile.share for profile in METHODS.values()])[0]
        self.method = method or self.method
        self.seen: Counter[str] = Counter()  # the faults that came due, the changes and the endings
        self.results: list[dict[str, Any]] = []
        self.worst_error, self._say = 0.0, say
        profile, is_sparse = METHODS[self.method], rng.random() < 0.4
        self.is_masked, agents = draw_masking(seed, self.method, rng.choice(profile.agents), masked)
        self.problem = Problem(agents, is_sparse, profile.least_cap, np.random.default_rng(seed))
        names = self._names = list(self.problem.members)
        self._faults, network = Faults(names, profile.span, rng), draw_network(rng)
        self._scenario = load(self.problem.scenario(network) | {"masked": self.is_masked})
        # The last agent to stay is never sent away. Only `newton` proves infeasibility quickly, so under the other
        # methods no row loses all its agents.
        self._movers = rng.sample(names, len(names) - 1 if self.method == "newton" or not is_sparse else 1)
        self._left: set[str] = set()
        self._solves = rng.choice([1, 1, 1, 1, 2, 3])
        self._is_healed = repair and (self.method == "newton" or rng.random() < 0.7)
        faults = self._some(self._faults.on_links() + self._faults.on_processes(), 0.35)
        if self.method != "newton":
            faults += self._some(self._faults.inexact(lasting=not self._is_healed), 0.5)
        faults += [self._faults.leave(name) for name in self._some(self._movers[:2], 0.2)]
        self._mortal = self._some(self._movers[:1], 0.08)
        self.settings = resolve_settings(
            self._scenario.manifest,
            method=self.method,
            options=self._options(profile),
            faults=faults + [self._faults.death(name) for name in self._mortal],
            seed=seed,
            lookahead=rng.choice([1, 8, 64, 64]),
            repair=repair,
            allow_absent=bool(self._mortal),
            rounds=_ROUNDS if self._is_healed else _ROUNDS_UNHEALED,
        )
        self.simulation = Simulation(self._scenario, self.settings, self._observe, repeat=self._solves > 1)
        self.invariant = InvariantWatch(self.simulation)
        self._masks = MaskWatch(self.simulation, self.seen)
        self.simulation.tap = self._tap
        self.seen.update([self.method, "sparse" if is_sparse else "dense"])
        say(
            f"{self.method} on {len(names)} agents, sparse {is_sparse}, masked {self.is_masked}, network {network}"
        )
        say(f"lookahead {self.settings.lookahead}, faults: {'; '.join(map(str, self.settings.faults))}")

    def _options(self, profile: Profile) -> dict[str, Any]:
        """Lemma 1's radius is too wide for the nearly constant step, so it is drawn where no answer is demanded."""
        if self.method == "paper" and not self._is_healed:
            return profile.options | {"dual_radius": None, "slater": "auto"}
        return profile.options

    def run(self) -> "Trial":
        """Raises Failure or BrokenInvariant."""
        with self._masks.watching() if self.is_masked else nullcontext():
            self._run_solves()
        return self

    def _run_solves(self) -> None:
        self.simulation.after(_LONGEST_SECONDS, self._give_up)
        for solve in range(self._solves):
            if solve:
                self._change()
            for action in self._some([self._restart_server, self._inject], 0.25):
                self._schedule(action, solve)
            self.results.append(result := self.simulation.run())
            self._say(f"{result['status']} after {result['rounds']} rounds. {result['message']}")
            self._judge(result)

    def _tap(self, sender: int, receiver: int, message: Any) -> None:
        if self.is_masked:
            self._masks(sender, receiver, message)
        self.invariant(sender, receiver, message)

    def _some(self, choices: list[Any], probability: float) -> list[Any]:
        return [choice for choice in choices if self._rng.random() < probability]

    def _observe(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._say(f"  round {event.round}, {event.seconds:.4f} s: {event.text}")
            if event.kind == "fault":
                self.seen[event.fault.partition(" ")[0]] += 1

    def _schedule(self, action: Callable[[], None], solve: int) -> None:
        def act() -> None:
            if len(self.results) == solve:
                action()

        self.simulation.after(10 ** self._rng.uniform(-4, 0.5), act)

    def _give_up(self) -> None:
        raise Failure(f"it hangs at round {self.simulation.coordinator.view().round}")

    def _restart_server(self) -> None:
        self._note("server restart")
        self.simulation.restart_server()

    def _inject(self) -> None:
        coordinator = self.simulation.coordinator
        if (view := coordinator.view()).state == "running":
            spec = self._rng.choice(self._faults.on_links(view.round + self.settings.lookahead + 64))
            self._note("live fault", coordinator.inject(spec, self.simulation.now))

    def _change(self) -> None:
        rng = self._rng
        if rng.random() < 0.8:
            is_feasible = self.method != "newton" or rng.random() < 0.85
            self._scenario = self._scenario.updated(**self.problem.change(rng.choice([0.01, 1]), is_feasible))
            self.simulation.update(self._scenario)
            self._note("update")
        for name in self._some(self._movers[:2], 0.5):
            self._left ^= {name}
            (self.simulation.leave if name in self._left else self.simulation.join)(self._names.index(name))
            self._note("left" if name in self._left else "joined", name)

    def _note(self, what: str, detail: str = "") -> None:
        self.seen[what] += 1
        self._say(f"{what} {detail}")

    def _judge(self, result: dict[str, Any]) -> None:
        status, absent, rounds = result["status"], set(result["absent"]), result["rounds"]
        ending = f"{status} after {rounds} rounds. {result['message']}"
        self.seen[status] += 1
        # A leave that starts or ends in the very round of the ending may or may not have counted.
        leaves = [
            (f.agent, f.from_round, f.until_round or math.inf)
            for f in self.settings.faults
            if f.kind == "leave"
        ]
        must = self._left | {name for name, start, end in leaves if start < rounds < end}
        may = {*must, *self._mortal, *(name for name, start, end in leaves if rounds in (start, end))}
        present = [name for name in self._names if name not in absent]
        if not must <= absent <= may or list(result["agents"]) != present:
            raise FalseEnding(f"it names {sorted(absent)} as absent, and not {sorted(must)}: {ending}")
        if self.is_masked and len(present) < FEWEST_AGENTS:
            self._require_refusal(result, ending)
            return
        right = "optimal" if self.problem.is_feasible(present) else "infeasible"
        if status != right and (status in ("optimal", "infeasible") or result["reason"] == "unbounded"):
            raise FalseEnding(f"the right ending is {right}, and not {ending}")
        if status != right and (self._is_healed or status not in ("round_limit", "diverged")):
            raise Failure(ending)
        if status == "optimal":
            error = self.problem.error({name: entry["variables"] for name, entry in result["agents"].items()})
            self.worst_error = max(self.worst_error, error)
            if not error <= PROMISE * self.settings.tol:
                raise FalseEnding(f"it is off by {error:.1e}, yet {ending}")

    def _require_refusal(self, result: dict[str, Any], ending: str) -> None:
        if not is_refusal(result):
            raise Failure(f"too few are present for masks, yet {ending}")
        self.seen["refused as too few"] += 1
