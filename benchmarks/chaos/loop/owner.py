"""An owner of one agent, who asks for each slot's plan in its own time, and whose process may die or freeze."""

import random
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from benchmarks.chaos.loop.network import VirtualServer, VirtualShell
from benchmarks.chaos.loop.plans import Periods
from benchmarks.chaos.loop.rules import Rules, require_rising
from pushpull_net.engines.host import DeclinedError, HostedAgent
from pushpull_net.model.compiler.part import AgentPart
from topology_server.transport.addresses import Address
from topology_server.transport.credentials import Credentials

PERIOD_SECONDS = 10.0


class Habits(NamedTuple):
    """These are the same for all owners of a trial."""

    periods: range  # The last is asked for only once all is healed.
    has_slots: bool
    unruliness: float  # This is the chance of each kind of misbehaviour, in each period.
    server_wait: float
    checkpoint: str | None


class Request(NamedTuple):
    slot: int | None
    period: int
    answer: Future[dict[str, Any]]


class Owner:
    def __init__(
        self,
        part: AgentPart,
        habits: Habits,
        data: Periods,
        server: VirtualServer,
        rules: Rules,
        rng: random.Random,
        note: Callable[[str, str], None],
    ) -> None:
        self.name = part.agent
        self.shell: VirtualShell | None = None
        self.request: Request | None = None  # It waits for the answer to this.
        self.last_answers: list[dict[str, Any]] = []  # These answer its requests for the last period.
        self._part = part
        self._habits = habits
        self._data = data
        self._server = server
        self._clock = server.clock
        self._rules = rules
        self._rng = rng
        self._note = lambda what, detail="": note(what, f"{self.name} {detail}")
        self._next_period = habits.periods[0]
        self._is_healed = False
        self._is_finishing = False
        self._is_leaving = False

    @property
    def is_running(self) -> bool:
        return self.shell is not None and self.shell.is_alive

    # Its process

    def start(self) -> None:
        if self.is_running:
            return
        self._note("agent start")
        shell = VirtualShell(self._server, self._habits.server_wait)
        self.shell = shell
        self.request = None
        self._is_leaving = False
        self._answers: list[
            dict[str, Any]
        ] = []  # These are the endings of the solves that this process was in.
        self._agent = HostedAgent(
            self._part,
            Credentials(),
            Address("", 0),
            repeat=True,
            checkpoint=self._habits.checkpoint,
            shell=shell.attach,
            thread=lambda: shell,
        )
        shell.post(self._go_on)

    def kill(self, seconds: float) -> None:
        """The next process may ask for the same period again, as it does after a crash fault."""
        if not self.is_running:
            return
        self._note("agent kill")
        if self.request is not None and self._rng.random() < 0.7:
            self._next_period = self.request.period
        self.shell.kill()
        self._clock.after(seconds, self.start)

    def freeze(self, seconds: float) -> None:
        if self.is_running:
            self._note("agent freeze", f"for {seconds:.2f} s")
            self.shell.freeze()
            self._clock.after(seconds, self.shell.thaw)

    def go_offline(self, seconds: float) -> None:
        if self.is_running:
            self._note("broken connection", f"for {seconds:.2f} s")
            self.shell.offline_until = self._clock.now + seconds
            self.shell.hang_up()

    def heal(self) -> None:
        """From now on it makes no new trouble."""
        self._is_healed = True

    def finish(self) -> None:
        """From now on it asks for the last period, as soon as it is free to."""
        self._is_finishing = True
        self.shell.post(self._go_on)

    # Its requests

    def _misbehaves(self) -> bool:
        return not self._is_healed and self._rng.random() < self._habits.unruliness

    def _go_on(self) -> None:
        periods = self._habits.periods
        if self.request is not None or self._is_leaving:
            return
        if self._is_finishing:
            self._ask_for_last_period()
            return
        while self._misbehaves():
            self._note("skip", str(self._next_period))
            self._next_period += 1
        if self._next_period >= periods[-1]:
            return
        due = (1 + self._next_period - periods[0]) * PERIOD_SECONDS
        spread = PERIOD_SECONDS if self._misbehaves() else self._rng.choice([0.01, 0.5])
        wait = max(0.0, due + spread * self._rng.uniform(-1, 1) - self._clock.now)
        self.shell.after(wait, self._act)

    def _act(self) -> None:
        if self._is_healed:
            return
        if self._misbehaves() and self._rng.random() < 0.5:
            self._leave()
            return
        period = min(self._next_period, self._habits.periods[-2])
        has_slot = self._habits.has_slots
        if self._misbehaves():
            period -= self._rng.randint(1, 2)
        elif self._misbehaves() and self._rng.random() < 0.5:
            has_slot = False
        else:
            self._next_period = period + 1
        self._ask(period if has_slot else None, period)
        if self._misbehaves():
            self.shell.after(10 ** self._rng.uniform(-3, 1), partial(self._break_off, self.request))

    def _break_off(self, request: Request) -> None:
        """Ctrl-C ends the wait, and the owner goes on while its request stands."""
        if request is self.request and not self._is_healed:
            self._note("changed request")
            self._act()

    def _leave(self) -> None:
        self._note("left")
        self._is_leaving = True
        self.request = None
        self.shell.leave()
        self._clock.after(self._rng.uniform(4, 3 * PERIOD_SECONDS), partial(self._join, self.shell))

    def _join(self, last: VirtualShell) -> None:
        last.kill()  # It may have frozen as it left.
        self.start()

    def _ask_for_last_period(self) -> None:
        """With no slot to tell by, it may be a solve ahead of the others or behind them, and so it asks again."""
        period = self._habits.periods[-1]
        if not (self._habits.has_slots and self.last_answers):
            self._ask(period if self._habits.has_slots else None, period)

    def _ask(self, slot: int | None, period: int) -> None:
        self._note("request", f"slot {slot}, with the data of {period}")
        self._agent.update(self._data.update(self.name, period))
        self._rules.period_of[self._agent.part] = period
        request = Request(slot, period, self._agent.ask(slot))
        self.request = request
        shell = self.shell
        request.answer.add_done_callback(lambda _: shell.post(partial(self._take_answer, request)))

    def _take_answer(self, request: Request) -> None:
        try:
            result = request.answer.result()
        except DeclinedError as error:
            result = {"status": "refused", "reason": None, "message": str(error)}
        else:
            self._rules.check_answer(self.name, request.slot, request.period, result)
        self._note("gave up" if result["reason"] == "no_server" else "answer", result["message"])
        if "solve" in result and self.name not in result["absent"]:
            require_rising(self._answers, result, self.name)
            self._answers.append(result)
        if request.period == self._habits.periods[-1]:
            self.last_answers.append(result)
        if request is self.request:
            self.request = None
            self._go_on()
