"""One agent from solve to solve: its data, who else is present, and a new `Agent` for each problem.

Here agents have their numbers in the scenario. The `Agent` sees only those present, numbered by their places.
New data is staged, and taken up when the next solve is asked for, so no solve mixes old data with new.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from pushpull_net.agent.checkpoint import CheckpointFile, Memory
from pushpull_net.agent.core import Agent, Surroundings, copy_state, withheld
from pushpull_net.agent.exchanges.job import ComputeJob
from pushpull_net.agent.last_point import LastPoint
from pushpull_net.agent.outbox import Conclusion, Outbox
from pushpull_net.agent.recorder import Recorder
from pushpull_net.agent.states import AGENT_TRANSITIONS, AgentMachine, AgentState, AgentTrigger
from pushpull_net.methods.registry import require_masks_for, traits_of
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.retention import retainable_columns
from pushpull_net.model.footprints import footprint_to_send
from pushpull_net.model.oracle.analyses import Analyses
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError, ProtocolError
from topology_server.common.numbering import numbering_without
from topology_server.protocol.masks import FEWEST_MASKED_AGENTS
from topology_server.protocol.messages import Finish, Poll, ServerMessage
from topology_server.protocol.rounds import PeerMessage, Waiting
from topology_server.protocol.solves import (
    Absentees,
    Declined,
    History,
    Infeasible,
    Leave,
    Open,
    Ready,
    Unable,
)
from topology_server.transport.credentials import Tls

_OF_SOLVES = frozenset({Open, Finish, Declined, Absentees})  # The `Agent` takes all other messages.
_NO_WARM_START = ("infeasible", "diverged")  # Their iterates run away from any answer.
_MOST_CAUSE = 3000  # A cause of this many characters leaves room in a message for the server's own words.


class _Compiled(NamedTuple):
    part: AgentPart
    absent: tuple[int, ...]
    is_compact: bool
    problem: Problem


class Participant:
    """Making one compiles the part, for `method` if that is known, and reads any checkpoint.

    It raises InputError if either cannot be used. From then on all that it does goes through `outbox`. One that
    `is_deployed` has a server that was not told its part, and so its requests carry its footprint.
    """

    def __init__(
        self,
        part: AgentPart,
        *,
        method: str | None = None,
        repeats: bool = False,
        is_deployed: bool = False,
        allow_code: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        on_sample: Callable[[int, Array], None] | None = None,
        recorder: Recorder | None = None,
        before_updates: AgentPart | None = None,
        tls: Tls | None = None,
    ) -> None:
        self.repeats = repeats
        self.outbox = Outbox()
        self.agent: Agent | None = None  # There is one in the states OPEN and RUNNING.
        self._machine = AgentMachine(AGENT_TRANSITIONS)
        self._surroundings = Surroundings(self.outbox, self._machine, allow_code, on_sample, recorder, tls)
        self._is_deployed = is_deployed
        self._checkpoint = checkpoint
        self._analyses = Analyses()
        # With other data or among fewer agents it might retain unknowns, but it discloses no more than `check` said.
        self._may_retain = retainable_columns(before_updates or part) is not None
        is_compact = not part.layout.is_whole or (method is not None and traits_of(method).is_compact)
        self._compiled = self._compile(part, (), is_compact)
        self._staged = self._compiled
        self._opening: Open | None = None  # The `Agent` was made for this.
        self._solve = 0  # This is the solve that the latest request is for.
        self._heard_solve = 0  # This is the latest solve that the server has told of.
        # If an engine has named the solve, news of any other is ignored.
        self._named_solve: int | None = None
        self._slot: int | None = None  # This is the slot of the latest request.
        self._may_amend = False  # No solve has looked at the request's data yet.
        self._sent: Ready | None = None
        self._feasible_part: AgentPart | None = None  # This part's own constraints have been checked.
        self._history = History(moves=(), solve=0, slot=None)
        self._warm: Memory | None = None
        self._memory = Memory()  # The next `Agent` resumes from this.
        if checkpoint is not None:
            stored = CheckpointFile(checkpoint, self._compiled.problem).load(strict=not repeats)
            self._memory = stored or Memory()

    @property
    def part(self) -> AgentPart:
        """It has the latest data."""
        return self._staged.part

    @property
    def is_asking(self) -> bool:
        """Whether a request has yet to be concluded."""
        return self._machine.state is not AgentState.IDLE

    # The owner

    def stage(self, part: AgentPart) -> None:
        """Sets the data for the next solve. If it raises InputError, nothing has changed."""
        self._staged = self._compile(part, self._compiled.absent, self._compiled.is_compact)

    def ask(self, solve: int | None = None, slot: int | None = None) -> None:
        """Asks for the next solve. An engine names it, since its word can overtake the server's."""
        if self.agent is not None:
            self._retire(self.agent, AgentTrigger.OUTDATED)
        if self._machine.state is AgentState.IDLE:
            self._machine.move(AgentTrigger.ASKED)
        self._take_staged()
        self._solve = solve or self._heard_solve + 1
        self._named_solve = solve
        self._slot = slot
        self._may_amend = True
        self.repeat_request()

    def amend(self, slot: int | None = None) -> bool:
        """Gives the latest data and this slot to a request whose solve has not opened. Returns whether it has them."""
        if self._may_amend:
            self._take_staged()
            self._slot = slot
            if self._request() != self._sent:
                self.repeat_request()
        return self._staged.part is self._compiled.part and slot == self._slot

    def _take_staged(self) -> None:
        if self._staged.part is not self._compiled.part:
            self._compiled = self._staged
            self._memory = Memory(epoch=self._memory.epoch)

    def greet(self) -> None:
        """Call it on each new connection, which may be to a new server."""
        if self._is_deployed:
            self.outbox.to_server.append(self._history)
        self.repeat_request()

    def repeat_request(self) -> None:
        """The server forgets a request when its connection closes."""
        if self.is_asking:
            self._sent = self._request()
            self.outbox.to_server.append(self._sent)

    def _request(self) -> Ready:
        is_resuming = self.agent is not None and self.agent.solver is not None
        footprint = footprint_to_send(self._compiled.part, self._may_retain) if self._is_deployed else None
        return Ready(self._solve, is_resuming, self._slot, footprint)

    def leave(self) -> None:
        self.outbox.to_server.append(Leave())

    def give_up(self, ending: Finish) -> None:
        """Concludes the request, if there is one, with an ending of the agent's own."""
        if self.is_asking:
            self._conclude(ending)

    # Messages

    def from_server(self, message: ServerMessage | Open | Declined | Absentees) -> None:
        if type(message) in _OF_SOLVES:
            self._obey(message)
        elif self.agent is not None:
            self.agent.from_server(message)  # type: ignore[arg-type]
        elif isinstance(message, Poll):
            self.outbox.to_server.append(Waiting(epoch=0, sent=0, missing=()))

    def from_peer(self, sender: int, message: PeerMessage) -> None:
        if self.agent is not None:
            self.agent.from_peer(sender, message)

    def work(self) -> None:
        """Call it when `outbox.has_work`, once the messages for peers have left."""
        self.outbox.has_work = False
        if self.agent is not None:
            self.agent.work()

    def take_job(self, job: ComputeJob) -> None:
        """Call it when one of `outbox.jobs` has run."""
        if self.agent is not None:
            self.agent.take_job(job)

    def _obey(self, message: object) -> None:
        if isinstance(message, Absentees):
            moves = dict(sorted(self._history.moves + message.moves))  # An agent's greatest count comes last.
            self._check_absent(tuple(moves))
            self._history = replace(self._history, moves=tuple(moves.items()))
        elif isinstance(message, Open):
            if self._accept(message.solve, message.slot, message.absent) and message != self._opening:
                self._open(message)
        elif isinstance(message, Finish):
            self._finish(message)
        elif isinstance(message, Declined) and self.is_asking and message.slot == self._slot:
            self._withdraw()
            self.outbox.to_host.append(message)

    def _finish(self, ending: Finish) -> None:
        summary = ending.summary
        if summary is None:
            raise ProtocolError("its ending is of no solve")
        if not self._accept(summary.solve, summary.slot, summary.absent):
            return
        if self.part.index not in summary.absent:  # One that is dropped is told before the solve has ended.
            slot = self._history.slot if summary.slot is None else summary.slot
            self._history = replace(self._history, solve=summary.solve, slot=slot)
        point = self._conclude(ending)
        self.outbox.to_server.append(point.final(summary.solve))

    def _accept(self, solve: int, slot: int | None, absent: tuple[int, ...]) -> bool:
        """Takes this solve as the answer to the request, unless there is none, or it is for another."""
        self._check_absent(absent)
        if not self.is_asking or self._named_solve not in (None, solve) or slot != self._slot:
            return False
        self._solve = solve
        self._heard_solve = solve
        self._may_amend = False
        return True

    def _check_absent(self, agents: tuple[int, ...]) -> None:
        if any(agent >= len(self.part.agents) for agent in agents):
            raise ProtocolError("it named an absent agent that the scenario does not have")

    # From one problem to the next

    def _open(self, opening: Open) -> None:
        if self.agent is not None:
            self._retire(self.agent, AgentTrigger.OUTDATED)
        part = self._compiled.part
        absent = opening.absent
        is_compact = traits_of(opening.method).is_compact
        if part.index in absent:
            raise ProtocolError("it opened a solve for an agent that is absent")
        try:
            _require_same_masks(part, opening)
        except InputError as error:
            self.outbox.to_server.append(Unable(opening.solve, str(error)[:_MOST_CAUSE], absent))
            return
        if absent != self._compiled.absent or is_compact != self._compiled.is_compact:
            try:
                self._compiled = self._compile(part, absent, is_compact)
            except InputError as error:
                cause = withheld(part.agent, str(error)) if part.masked else str(error)
                self.outbox.to_server.append(Unable(opening.solve, cause[:_MOST_CAUSE], absent))
                return
        if opening.checks_feasibility and (conflict := self._own_infeasibility(part)):
            self.outbox.to_server.append(Infeasible(opening.solve, conflict[:_MOST_CAUSE]))
            return

        # A checkpoint is of the problem with nobody absent, so that a restart finds the one that it expects.
        problem = self._compiled.problem
        # In a control loop the server may settle on another method than that of the checkpoint's solve.
        is_outdated = self._is_deployed and self.repeats and self._memory.method not in ("", opening.method)
        memory = Memory(epoch=self._memory.epoch) if absent or is_outdated else self._memory
        checkpoints = (
            None if absent or self._checkpoint is None else CheckpointFile(self._checkpoint, problem)
        )
        numbering = numbering_without(absent, len(part.agents))
        self._machine.move(AgentTrigger.OPENED)
        self._opening = opening
        self.agent = Agent(problem, numbering, self._surroundings, memory, checkpoints, self._warm)

    def _own_infeasibility(self, part: AgentPart) -> str | None:
        if part is self._feasible_part:
            return None
        from pushpull_net.methods.own_feasibility import own_infeasibility  # It loads all of `newton`.

        if ending := own_infeasibility(part, self._surroundings.allow_code):
            return ending.message
        self._feasible_part = part
        return None

    def _conclude(self, ending: Finish) -> LastPoint:
        agent = self.agent
        if agent is None:
            point = LastPoint(self._compiled.problem, None)
            self._machine.move(AgentTrigger.ENDED)
        else:
            agent.leave_epoch()
            agent.save()
            was_absent = ending.summary is not None and self.part.index in ending.summary.absent
            point = LastPoint(agent.problem, None if was_absent else agent.solver)
            self._retire(agent, AgentTrigger.ENDED, is_useful=ending.status not in _NO_WARM_START)
        self.outbox.to_host.append(Conclusion(ending, point))
        return point

    def _withdraw(self) -> None:
        if self.agent is None:
            self._machine.move(AgentTrigger.ENDED)
        else:
            self._retire(self.agent, AgentTrigger.ENDED)

    def _retire(self, agent: Agent, trigger: AgentTrigger, is_useful: bool = True) -> None:
        """Drops the `Agent`. If its method's state `is_useful`, that is the next one's warm start."""
        agent.leave_epoch()
        self._machine.move(trigger)
        self.agent = None
        self._opening = None
        self._memory = Memory(epoch=agent.memory.epoch)
        if is_useful and agent.solver is not None:
            with suppress(Exception):  # A user's method that has failed may have no state to give.
                self._warm = Memory(agent.memory.method, state=copy_state(agent.solver.state()))

    def _compile(self, part: AgentPart, absent: tuple[int, ...], is_compact: bool) -> _Compiled:
        among = part.among(_present(part.agents, absent)) if absent else part
        problem = compile_agent(among, self._surroundings.allow_code, is_compact, may_retain=self._may_retain)
        return _Compiled(part, absent, is_compact, replace(problem, analyses=self._analyses))


def _require_same_masks(part: AgentPart, opening: Open) -> None:
    """The agent's own file decides whether it masks, whatever the server asks."""
    if part.masked != opening.masked:
        own, theirs = ("says", "does not") if part.masked else ("does not say", "does")
        raise InputError(f"its file {own} masked = true, and the server's {theirs}; make them agree")
    if not part.masked:
        return
    require_masks_for(opening.method)
    present = len(part.agents) - len(set(opening.absent))
    if present < FEWEST_MASKED_AGENTS:
        raise InputError(
            f"it refuses a masked solve among fewer than {FEWEST_MASKED_AGENTS} agents, since a total would give its "
            f"own numbers away, and only {present} {'is' if present == 1 else 'are'} present"
        )


@lru_cache(1)  # The agents of one process share it.
def _present(agents: tuple[str, ...], absent: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(agents[agent] for agent in numbering_without(absent, len(agents)).present)
