"""One agent on one problem, from epoch to epoch: its solver, its commits, and what becomes of a failure.

It does no I/O, and the server keeps the time.
"""

import logging
import traceback
from collections.abc import Callable, Mapping
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pushpull_net.agent.checkpoint import CheckpointFile, Memory, State, wrong_method
from pushpull_net.agent.exchanges.job import ComputeJob
from pushpull_net.agent.outbox import Outbox
from pushpull_net.agent.program_runner import ProgramRunner
from pushpull_net.agent.recorder import Recorder
from pushpull_net.agent.rounds import AfterRound
from pushpull_net.agent.states import AgentMachine, AgentTrigger
from pushpull_net.methods.base.program import Ending, Program, Solver, Stop
from pushpull_net.methods.final_residuals import measure_last_point
from pushpull_net.methods.registry import make_solver, traits_of
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError, ProtocolError
from topology_server.common.numbering import Numbering
from topology_server.protocol.codec import MOST_TEXT
from topology_server.protocol.messages import Begin, Halt, Poll, ServerMessage, StateReport, Verdict
from topology_server.protocol.rounds import PeerMessage, Reading, Waiting
from topology_server.transport.credentials import Tls

if TYPE_CHECKING:
    from pushpull_net.agent.masking.exchanges import MaskedPhases

log = logging.getLogger("pushpull")

_OF_EPOCHS = frozenset({Poll, Halt, Begin})  # The runner takes all other messages.
_SETTINGS_OF = attrgetter("method", "options", "tol", "repair", "gap")  # A solver is made for these.
_COMMITS_KEPT = 3  # Agents are at most one commit apart, and a checkpoint one more.
_COMMIT_IDS_AN_EPOCH = 2**32
_ROUNDS_BETWEEN_CHECKPOINTS = 200


class Surroundings(NamedTuple):
    """What stays the same for an agent from one problem to the next."""

    outbox: Outbox
    machine: AgentMachine
    allow_code: bool
    # It gets the round and the private variables whenever the server is sent estimates.
    on_sample: Callable[[int, Array], None] | None
    recorder: Recorder | None
    tls: Tls | None  # Its key signs those of the masks.


class Agent:
    """It resumes from `memory` if that holds a state, or else starts from the `warm` state of an earlier solve."""

    def __init__(
        self,
        problem: Problem,
        numbering: Numbering,
        surroundings: Surroundings,
        memory: Memory,
        checkpoints: CheckpointFile | None,
        warm: Memory | None,
    ) -> None:
        self.problem = problem
        self.numbering = numbering
        self.outbox = surroundings.outbox
        self.memory = memory
        self.solver: Solver | None = None
        self.runner: ProgramRunner | None = None  # There is one in the state RUNNING.
        self._surroundings = surroundings
        self._checkpoints = checkpoints
        self._warm = warm
        self._saved_round = memory.round
        self._order: Begin | None = None
        self._next_commit = 0

    # These four run the method, so whatever it raises ends the run under this agent's name.

    def from_server(self, message: ServerMessage) -> None:
        try:
            if type(message) in _OF_EPOCHS:
                self._obey(message)
            elif self.runner is not None:
                self.runner.from_server(message)
        except ProtocolError:
            raise
        except Exception as error:
            self._fail(error)

    def from_peer(self, sender: int, message: PeerMessage) -> None:
        """`sender` is a number in the scenario."""
        place = self.numbering.places.get(sender)
        try:
            if self.runner is not None and place is not None:
                self.runner.from_peer(place, message)
        except ProtocolError:
            raise
        except Exception as error:
            self._fail(error)

    def work(self) -> None:
        try:
            if self.runner is not None:
                self.runner.work()
        except Exception as error:
            self._fail(error)

    def take_job(self, job: ComputeJob) -> None:
        try:
            if self.runner is not None:
                self.runner.take_job(job)
        except Exception as error:
            self._fail(error)

    # Epochs

    def _obey(self, message: ServerMessage) -> None:
        memory = self.memory
        if isinstance(message, Begin):
            self._begin(message)
        elif isinstance(message, Halt):
            self.leave_epoch()
            self.outbox.to_server.append(
                StateReport(message.view, memory.epoch, memory.round, tuple(memory.commits))
            )
        elif self.runner is None:
            self.outbox.to_server.append(Waiting(memory.epoch, sent=0, missing=()))
        else:
            self.outbox.to_server.append(self.runner.rounds.status())

    def leave_epoch(self) -> None:
        if self.runner is not None:
            self._surroundings.machine.move(AgentTrigger.HALTED)
            self._remember_round()
            self.runner.abandon_job()
            self.runner = None

    def _remember_round(self) -> None:
        """The rounds that prepare the method are not counted."""
        if self.runner is not None and self._order is not None and self._order.task != "prepare":
            self.memory.round = self.runner.rounds.round

    def _begin(self, order: Begin) -> None:
        self.leave_epoch()
        self.memory.epoch = order.epoch
        if self.problem.masked and not traits_of(order.method).takes_masks:
            raise Stop("agent_lost", f"Method {order.method[:80]} cannot run with masks.", "error")
        self._next_commit = order.epoch * _COMMIT_IDS_AN_EPOCH
        solver = self._solver_for(order)
        program = self._program_for(order, solver)
        # With tol 0 the method's ending is ignored, and its point is held until the round limit.
        is_counted = order.task not in ("prepare", "measure")
        on_end = None if is_counted and not order.tol else self._conclude
        after_round = self._recording(solver) if is_counted else None
        masked = self._masked_phases(order.epoch) if self.problem.masked else None
        runner = ProgramRunner(self, solver, program, on_end, after_round, order.epoch, order.round, masked)
        self._surroundings.machine.move(AgentTrigger.BEGUN)
        self.runner = runner
        runner.start()

    def _masked_phases(self, epoch: int) -> "MaskedPhases":
        from pushpull_net.agent.masking.exchanges import MaskedPhases  # It loads `cryptography`.

        return MaskedPhases(self.problem, self.numbering.present, epoch, self._surroundings.tls)

    def _solver_for(self, order: Begin) -> Solver:
        """It is the same solver as before, unless a restarted server brings other settings."""
        memory = self.memory
        before = self._order
        self._order = order
        if self.solver is not None and before is not None:
            if _SETTINGS_OF(before) == _SETTINGS_OF(order):
                return self.solver
            memory.state = copy_state(self.solver.state()) if memory.method == order.method else {}
            memory.commits = {}
        elif self._checkpoints is not None and memory.method not in ("", order.method):
            raise wrong_method(self._checkpoints.path, memory.method, order.method)
        solver = make_solver(
            order.method,
            self.problem,
            order.options,
            order.tol,
            self._surroundings.allow_code,
            order.repair,
            order.gap,
        )
        if memory.state:
            solver.restore(copy_state(memory.state))
        elif self._warm is not None and self._warm.method == order.method and hasattr(solver, "warm_start"):
            solver.warm_start(copy_state(self._warm.state))
        self.solver = solver
        memory.method = order.method
        return solver

    def _program_for(self, order: Begin, solver: Solver) -> Program[Ending | None] | None:
        if order.task == "hold":
            return None
        if order.task == "prepare":
            return _prepare(solver)
        if order.task == "measure":
            self.save()
            # Measuring rounds are not the run's own, so they must not reach a checkpoint.
            self._checkpoints = None
            if hasattr(solver, "recall"):
                return solver.recall(rewound=self._rewind(solver, order.commit))
            return measure_last_point(self.problem, solver.point, solver.multipliers)
        return solver.run(rewound=self._rewind(solver, order.commit))

    def _rewind(self, solver: Solver, commit: int | None) -> bool:
        """Goes back to the commit that all agents hold, and returns whether there is one."""
        memory = self.memory
        memory.commits = {key: state for key, state in memory.commits.items() if key == commit}
        for state in memory.commits.values():
            solver.restore(copy_state(state))
        return bool(memory.commits)

    def _recording(self, solver: Solver) -> AfterRound | None:
        recorder = self._surroundings.recorder
        if recorder is None:
            return None
        return lambda round, own_round: recorder.note(round, own_round, self.problem, solver)

    # Commits and checkpoints

    def commit(self) -> None:
        assert self.solver is not None
        commits = self.memory.commits
        commits[self._next_commit] = copy_state(self.solver.state())
        self._next_commit += 1
        for key in list(commits)[:-_COMMITS_KEPT]:
            del commits[key]
        self.save()

    def sampled(self, round: int, is_iterating: bool) -> None:
        assert self.solver is not None and self._order is not None
        problem = self.problem
        on_sample = self._surroundings.on_sample
        if on_sample is not None and problem.private and self._order.task == "solve":
            on_sample(round, self.solver.point[problem.shared_size : problem.size - problem.helpers].copy())
        if is_iterating and round >= self._saved_round + _ROUNDS_BETWEEN_CHECKPOINTS:
            self.save()

    def save(self) -> None:
        if self._checkpoints is None or self.solver is None:
            return
        self._remember_round()
        self.memory.state = copy_state(self.solver.state())
        self._saved_round = self.memory.round
        self.outbox.to_host.append(self._checkpoints.packed(self.memory))

    # Endings

    def _conclude(self, ending: Ending, reading: Reading | None = None) -> None:
        self.leave_epoch()
        message = ending.message[:MOST_TEXT]
        self.outbox.to_server.append(
            Verdict(self.memory.epoch, ending.status, message, ending.reason, reading)
        )

    def _fail(self, error: Exception) -> None:
        log.debug("agent %s failed", self.problem.agent, exc_info=error)
        ending = _ending_of(error)
        if self.problem.masked and not isinstance(error, Stop):
            ending = ending._replace(message=f"{withheld(self.problem.agent, ending.message)}.")
        if ending.reason != "own_constraints":  # That wording names the agent already.
            text = ending.message
            ending = ending._replace(message=f"Agent {self.problem.agent}: {text[:1].lower()}{text[1:]}")
        self._conclude(ending)


def _prepare(solver: Solver) -> Program[Ending]:
    yield from solver.prepare()
    return Ending(None, "")


def withheld(agent: str, cause: str) -> str:
    """Logs the cause of a failure on the agent's own host, and returns what the others may be told under masks."""
    log.error("%s: %s", agent, cause)
    return "it failed, and only its own log has the cause, since that might quote its part"


def _ending_of(error: Exception) -> Ending:
    if isinstance(error, Stop):
        return error.ending
    if isinstance(error, UserCodeError | InputError):
        return Ending("agent_lost", str(error), "error")
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{Path(place.filename).name}, line {place.lineno}"
    return Ending("agent_lost", f"The method raised {type(error).__name__}: {error} ({where}).", "error")


def copy_state(state: Mapping[str, Array]) -> State:
    return {name: np.array(values, dtype=float) for name, values in state.items()}
