"""The agent's state machine for one problem. Messages go in, and messages to send come out.

The server keeps the time. The only I/O is the checkpoint file.
"""

import logging
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pushpull_net.agent.checkpoint import CheckpointFile, Memory, State, wrong_method
from pushpull_net.agent.program_runner import ProgramRunner
from pushpull_net.agent.recorder import Recorder
from pushpull_net.agent.rounds import PeerOutbox
from pushpull_net.methods.base.program import Ending, Solver, Stop
from pushpull_net.methods.final_residuals import measure_last_point
from pushpull_net.methods.registry import make_solver
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError, ProtocolError
from topology_server.protocol.messages import (
    AgentMessage,
    Begin,
    Halt,
    Poll,
    ServerMessage,
    StateReport,
    Verdict,
)
from topology_server.protocol.rounds import PeerMessage, Reading, Waiting

log = logging.getLogger("pushpull")

_OF_EPOCHS = (Poll, Halt, Begin)  # the runner takes all other messages
_COMMITS_KEPT = 3  # agents are at most one commit apart, and a checkpoint one more
_COMMIT_IDS_AN_EPOCH = 2**32
_ROUNDS_BETWEEN_CHECKPOINTS = 200


class Agent:
    def __init__(
        self,
        problem: Problem,
        memory: Memory | None = None,
        checkpoints: CheckpointFile | None = None,
        allow_code: bool = False,
        on_sample: Callable[[int, Array], None] | None = None,
        warm: Memory | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        """It resumes from `memory`, or else starts warm from the state of an earlier solve.

        `on_sample` gets the round and the private variables whenever the server is sent estimates.
        """
        self.problem = problem
        self.to_server: list[AgentMessage] = []
        self.to_peers: PeerOutbox = []
        self.solver: Solver | None = None
        self.runner: ProgramRunner | None = None  # None between epochs
        self.memory = memory or Memory()
        self._checkpoints = checkpoints
        self._allow_code = allow_code
        self._on_sample = on_sample
        self._warm, self._recorder = warm, recorder
        self._saved_round = self.memory.round
        self._order: Begin | None = None
        self._next_commit = 0

    def from_server(self, message: ServerMessage) -> None:
        try:
            if not isinstance(message, _OF_EPOCHS):
                if self.runner is not None:
                    self.runner.from_server(message)
            else:
                self._obey(message)
        except ProtocolError:
            raise
        except Exception as error:
            self._fail(error)

    def from_peer(self, sender: int, message: PeerMessage) -> None:
        try:
            if self.runner is not None:
                self.runner.from_peer(sender, message)
        except ProtocolError:
            raise
        except Exception as error:
            self._fail(error)

    @property
    def has_work(self) -> bool:
        """Whether to call `work`, once what is in `to_peers` has left: neighbours must not wait for it."""
        return self.runner is not None and self.runner.has_work

    def work(self) -> None:
        try:
            if self.runner is not None and self.runner.has_work:
                self.runner.work()
        except Exception as error:
            self._fail(error)

    def stop(self) -> None:
        self._leave_epoch()
        self.save()

    def save(self) -> None:
        if self._checkpoints is None or self.solver is None:
            return
        if self.runner is not None:
            self.memory.round = self.runner.round
        self.memory.state, self._saved_round = copy_state(self.solver.state()), self.memory.round
        try:
            self._checkpoints.store(self.memory)
        except OSError as error:
            log.warning(
                "%s: cannot write the checkpoint, so no more are kept: %s", self._checkpoints.path, error
            )
            self._checkpoints = None

    def _obey(self, message: ServerMessage) -> None:
        runner, memory = self.runner, self.memory
        if isinstance(message, Poll):
            self.to_server.append(Waiting(memory.epoch, 0, ()) if runner is None else runner.status())
        elif isinstance(message, Halt):
            self._leave_epoch()
            self.to_server.append(
                StateReport(message.view, memory.epoch, memory.round, tuple(memory.commits))
            )
        elif isinstance(message, Begin):
            self._begin(message)

    def _leave_epoch(self) -> None:
        if self.runner is not None:
            self.memory.round = self.runner.round
        self.runner = None

    def _begin(self, order: Begin) -> None:
        memory = self.memory
        memory.epoch, self._next_commit = order.epoch, order.epoch * _COMMIT_IDS_AN_EPOCH
        solver = self._solver_for(order)
        program = None
        if order.task == "measure":
            self.save()  # measuring rounds are not the run's own, so they must not reach a checkpoint
            self._checkpoints = None
            program = measure_last_point(self.problem, solver.point, solver.multipliers)
        elif order.task == "solve":
            rewound = order.commit in memory.commits
            memory.commits = {key: state for key, state in memory.commits.items() if key == order.commit}
            for state in memory.commits.values():
                solver.restore(copy_state(state))
            program = solver.run(rewound)
        on_end = self._conclude if order.tol or order.task == "measure" else None
        self.runner = ProgramRunner(self, solver, program, on_end, order.epoch, order.round)
        if (recorder := self._recorder) is not None and order.task != "measure":
            self.runner.after_round = lambda round: recorder.note(round, self.problem, solver.point)
            self.runner.after_round(order.round)
        self.runner.start()

    def _solver_for(self, order: Begin) -> Solver:
        """The same solver as before, unless a restarted server brings other settings."""
        memory, before, self._order = self.memory, self._order, order
        if self.solver is not None and before is not None:
            if (before.method, before.options, before.tol) == (order.method, order.options, order.tol):
                return self.solver
            memory.state, memory.commits = (
                copy_state(self.solver.state()) if memory.method == order.method else {},
                {},
            )
        elif self._checkpoints is not None and memory.method not in ("", order.method):
            raise wrong_method(self._checkpoints.path, memory.method, order.method)
        solver = make_solver(order.method, self.problem, order.options, order.tol, self._allow_code)
        if memory.state:
            solver.restore(copy_state(memory.state))
        elif self._warm is not None and self._warm.method == order.method and hasattr(solver, "warm_start"):
            solver.warm_start(copy_state(self._warm.state))
        self.solver, memory.method = solver, order.method
        return solver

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
        if self._on_sample is not None and problem.private and self._order.task == "solve":
            self._on_sample(
                round, self.solver.point[problem.shared_size : problem.size - problem.helpers].copy()
            )
        if is_iterating and round >= self._saved_round + _ROUNDS_BETWEEN_CHECKPOINTS:
            self.save()

    def _conclude(self, ending: Ending, reading: Reading | None = None) -> None:
        self._leave_epoch()
        self.to_server.append(
            Verdict(self.memory.epoch, ending.status, ending.message[:4000], ending.reason, reading)
        )

    def _fail(self, error: Exception) -> None:
        """Whatever goes wrong in a method or in a user's term ends the run, under this agent's name."""
        log.debug("agent %s failed", self.problem.agent, exc_info=error)
        if isinstance(error, Stop):
            ending = error.ending
        elif isinstance(error, UserCodeError | InputError):
            ending = Ending("agent_lost", str(error), "error")
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            ending = Ending(
                "agent_lost", f"The method raised {type(error).__name__}: {error} ({where}).", "error"
            )
        if ending.reason != "own_constraints":  # That wording names the agent already.
            text = ending.message
            ending = ending._replace(message=f"Agent {self.problem.agent}: {text[:1].lower()}{text[1:]}")
        self._conclude(ending)


def copy_state(state: Mapping[str, Array]) -> State:
    return {name: np.array(values, dtype=float) for name, values in state.items()}
