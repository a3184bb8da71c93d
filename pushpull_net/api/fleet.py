"""Agents that stay up, and solve again with new data."""

import queue
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Self, TypeVar

from pushpull_net.api.arguments import checked
from pushpull_net.api.result import Progress, Result, progress_of, result_of
from pushpull_net.engines.run import Run
from pushpull_net.engines.threads import WAKE_SECONDS
from pushpull_net.model.cvxpy import Model
from pushpull_net.model.scenario import Scenario
from topology_server.common.errors import InputError
from topology_server.protocol.events import Event, Sample, same_bin

Answer = TypeVar("Answer")
Listener = Callable[[Progress], object]


class Trace:
    """An observer that keeps the progress of one solve, and passes it on."""

    def __init__(self, model: Model | None = None) -> None:
        self._model = model
        self.rows: list[Progress] = []
        self.post: Listener | None = None

    def __call__(self, event: Event) -> None:
        if isinstance(event, Sample):
            if self.rows and same_bin(self.rows[-1].round, event.round):
                self.rows.pop()
            progress = progress_of(event)
            if self._model is not None:
                progress = replace(progress, objective=self._model.users_objective(progress.objective))
            self.rows.append(progress)
            if self.post is not None:
                self.post(self.rows[-1])


def written_back(plain: dict[str, Any], trace: Trace, model: Model | None) -> Result:
    """The result to hand back. A CVXPY problem is filled in first."""
    result = result_of(plain, trace.rows)
    if model is None:
        return result
    model.write_back(result)
    users = model.users_result(plain)
    return result if users is plain else result_of(users, trace.rows)


def follow(
    begin: Callable[[Listener | None], Future[Answer]],
    progress: Listener | None,
    interrupt: Callable[[], None],
) -> Answer:
    """Waits for work in another thread, with `progress` called in this one. Any exception here stops the work."""
    news: queue.SimpleQueue[Progress | None] = queue.SimpleQueue()
    work = begin(news.put if progress else None)
    try:
        work.add_done_callback(lambda _: news.put(None))
        while True:
            try:
                latest = news.get(timeout=WAKE_SECONDS)
            except queue.Empty:
                continue
            if latest is None or progress is None:
                return work.result()
            progress(latest)
    finally:
        if not work.done():
            interrupt()
            work.exception()


class Fleet:
    """A problem's agents, kept running so that they can solve again with new data.

    Make one with `start`, and use it in a `with` block, whose end calls `close`.
    """

    def __init__(
        self, scenario: Scenario, model: Model | None, options: Mapping[str, Any], progress: Listener | None
    ) -> None:
        self._model = model
        self._progress = progress
        self._trace = Trace(model)
        self._run = Run(scenario, self._trace, repeat=True, doubt=model.doubt if model else None, **options)
        self._thread = ThreadPoolExecutor(1, "pushpull")
        self._close = weakref.finalize(self, _close, self._run, self._thread)
        try:
            self._call(self._run.start)
        except BaseException:
            self.close()
            raise

    def solve(
        self,
        *,
        rounds: int | None = None,
        time_limit: float | None = None,
        progress: Listener | None = None,
        gap: float | None = None,
    ) -> Result:
        """Solves with the latest data, starting warm from the last answer, and returns a `Result`.

        The result's `rounds` and `seconds` count this solve alone. A CVXPY problem's Parameters are read first,
        and the answer is written back into it.

        Args:
            rounds: The most rounds for this solve, in place of the limit that `start` was given.
            time_limit: The most seconds for this solve, in place of the limit that `start` was given.
            progress: A function to call with each `Progress` of this solve, in place of the one that `start` was
                given.
            gap: The relative gap at which this solve may stop if it has integer variables, in place of the one
                that `start` was given.

        Raises:
            InputError: An argument or a Parameter's new value cannot be used, or the fleet is closed.
        """
        progress = checked("progress", progress)
        limits = {"rounds": rounds, "time_limit": time_limit, "gap": checked("gap", gap)}
        if self._model is not None:
            self._take_parameters(self._model)

        def solve() -> dict[str, Any]:
            self._trace.rows = []
            return self._run.solve(**limits)

        return written_back(self._call(solve, progress or self._progress), self._trace, self._model)

    def update(
        self,
        *,
        data: Mapping[str, Any] | None = None,
        agents: Mapping[str, Mapping[str, Any]] | None = None,
        rhs: Mapping[str, Any] | None = None,
    ) -> None:
        """Gives the problem new values, which hold from the next solve on. Every value keeps its shape.

        Args:
            data: New values of common data by name, as in `{"price": [1.5, 2.0]}`.
            agents: New values of agents' own data, by agent and then by name, as in `{"school": {"stored": 35}}`.
            rhs: New right-hand sides of coupled constraints by name, as in `{"feeder": 55}`.

        Raises:
            InputError: A name, a shape or a value cannot be used. Nothing has changed.
        """
        self._call(lambda: self._run.update(self._run.scenario.updated(data, agents, rhs)))
        if self._model is not None:
            self._model.adopt(data, agents, rhs)

    def leave(self, agent: str) -> None:
        """Takes an agent out. Later solves are of the problem without its cost and terms.

        Args:
            agent: The agent's name.

        Raises:
            InputError: There is no such agent, it is the last one present, it holds a helper variable for a
                term of a CVXPY problem that spans agents, or the problem is a geometric program.
        """
        if self._model is not None:
            self._model.require_present([agent])
        self._call(lambda: self._run.leave(agent))

    def join(self, agent: str) -> None:
        """Takes an agent back from the next solve on, and restarts its process if that has died.

        Args:
            agent: The agent's name.

        Raises:
            InputError: There is no such agent.
        """
        self._call(lambda: self._run.join(agent))

    def close(self) -> None:
        """Ends the agents. It returns when no process is left."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take_parameters(self, model: Model) -> None:
        changes = model.changes()
        with model.in_users_words():
            if any(changes.values()):
                self._call(lambda: self._run.update(self._run.scenario.updated(**changes)))
            model.verify(self._run.scenario)

    def _call(self, action: Callable[[], Answer], progress: Listener | None = None) -> Answer:
        """In the fleet's own thread, where Ctrl-C cannot cut it off half done."""
        if not self._close.alive:
            raise InputError("this fleet is closed; `pushpull_net.start` makes another")

        def begin(post: Listener | None) -> Future[Answer]:
            self._run.resume()
            self._trace.post = post
            return self._thread.submit(action)

        return follow(begin, progress, self._run.interrupt)


def _close(run: Run, thread: ThreadPoolExecutor) -> None:
    run.interrupt()
    try:
        thread.shutdown()
    finally:
        run.close()
