"""Load a scenario, and solve it."""

import asyncio
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Literal, TypedDict, Unpack

from pushpull_net.api.arguments import checked, checked_options
from pushpull_net.api.fleet import Fleet, Listener, Trace, follow, written_back
from pushpull_net.api.result import Progress, Result
from pushpull_net.engines.checks import check_scenario
from pushpull_net.engines.run import Run
from pushpull_net.methods.base.method import Method
from pushpull_net.model.cvxpy import Model, is_problem
from pushpull_net.model.scenario import Scenario, load_scenario, scenario_from_dict
from pushpull_net.model.validation.locations import require_path
from pushpull_net.recording.replay import replayed
from topology_server.common.errors import InputError, suggestion

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any] | Any  # or a CVXPY problem
Owners = Mapping[str, Iterable[Any]]  # of a CVXPY problem: each agent's variables, constraints and terms


class Options(TypedDict, total=False):
    """The keyword options of `solve`, `solve_async` and `start`. `sweep` takes most of them too.

    Each is the command line's option of the same name. An option overrides the scenario, and None stands for
    the default.

    Attributes:
        method: A method's name, an import path such as `"module:Class"`, or a subclass of `Method`. Over TCP
            the class must be in a module that the agents can import. The default is the scenario's method, or
            else `"auto"`.
        options: The method's own options, as in `{"step": 1, "decay": 0.7}`. Values are numbers, text, lists
            and dicts, and a whole number must fit in 64 bits. In the simulator, and without `out`, your own
            method may take any object.
        engine: `"tcp"`, the default, runs the agents as processes that talk over loopback. `"sim"` runs the same
            code in this process, in virtual time.
        rounds: The most rounds that a solve may take. The default is 100,000.
        tol: The relative tolerance of the test for `optimal`. The default is 1e-6. With 0 nothing is tested, and
            the solve runs to its limit.
        gap: The relative gap |objective - bound| / (1 + |objective|) at which a solve with integer variables may
            stop, with the status `feasible`. The default is 0.01.
        seed: The seed from which random networks and faults are drawn. The default is 0.
        faults: Faults to inject besides the scenario's. Each is a SPEC such as `"drop probability=0.3"`, or a
            dict with the same keys and a `kind`.
        repair: Whether a lost share goes back to its sender. The default is True, and False is `--no-repair`.
        lookahead: How many rounds' graphs the server sends at once, from 1, the default, to 1,024. It changes
            no iterate.
        processes: How many processes the agents are spread over. The default is one for each agent, which
            serves up to 256 agents.
        pace: The most rounds a second. By default there is no limit.
        deadline: Seconds to wait for a share that is known to have been sent, on top of the measured delay. The
            default is 0.5.
        agent_wait: Seconds to wait for an agent that has gone silent. The default is 30.
        partition_wait: Seconds to wait for a split network to heal. The default is 30.
        join_wait: Seconds to wait for all agents at the start. The default is 600.
        time_limit: Seconds after which a solve ends `round_limit`, start-up aside. By default there is no limit.
        allow_absent: Whether to solve without an agent that stays away past its wait. The default is False.
        drop_infeasible: Whether to solve without an agent whose own constraints cannot hold. The default is False.
        masked: Whether to mask the sums, as `masked = true` in a scenario does. The default is False, which does not
            unmask such a scenario.
        record: With N, every agent's point at every Nth round is kept in `Result.iterates`.
        replay: A run folder, whose engine, settings, seed and faults this run takes. Other options override them.
        checkpoint: A folder in which the agents save their progress, and from which they resume.
        out: A run folder to write, which `pushpull report` can draw.
        overwrite: Whether to replace a run that is already in `out`. The default is False.
        allow_code: Whether the scenario may load the Python code that it names. The default is False.
    """

    method: str | type[Method] | None
    options: Mapping[str, Any] | None
    engine: Literal["tcp", "sim"] | None
    rounds: int | None
    tol: float | None
    gap: float | None
    seed: int | None
    faults: Iterable[str | Mapping[str, Any]] | None
    repair: bool | None
    lookahead: int | None
    processes: int | None
    pace: float | None
    deadline: float | None
    agent_wait: float | None
    partition_wait: float | None
    join_wait: float | None
    time_limit: float | None
    allow_absent: bool | None
    drop_infeasible: bool | None
    masked: bool | None
    record: int | None
    replay: str | os.PathLike[str] | None
    checkpoint: str | os.PathLike[str] | None
    out: str | os.PathLike[str] | None
    overwrite: bool
    allow_code: bool


def load(source: ScenarioLike, *, agents: Owners | None = None, gp: bool = False) -> Scenario:
    """Reads and checks a problem, and returns it as a `Scenario`. It runs no code that the problem names.

    Whatever is allowed but may not be meant, such as a constraint in which no agent has a term, draws a warning.

    Args:
        source: The path of a TOML or JSON scenario, a dict of the same shape, or a CVXPY problem. A dict may
            hold numpy arrays, data frames, sparse matrices and a networkx graph. A `Scenario` is returned as it is.
            `"demo"` is the paper's example, unless a file has that name.
        agents: For a CVXPY problem only. It maps each agent's name to a list of what that agent owns: Variables
            or slices of them, constraints, terms of the objective, and Parameters.
        gp: Whether a CVXPY problem is a geometric program. The scenario then has the logarithm of its objective,
            and the variable `log_x` for each Variable `x`.

    Raises:
        InputError: The problem cannot be used. The message names the place and the cause.
    """
    return _load(source, agents, gp, stacklevel=3)[0]


def solve(
    scenario: ScenarioLike,
    *,
    agents: Owners | None = None,
    gp: bool = False,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Solves a problem on this machine, and returns a `Result`.

    A run that ends badly raises nothing, so look at the result's `status`. A CVXPY problem is also filled in, as
    by its own `solve`. Ctrl-C stops the run and its processes, and then raises `KeyboardInterrupt`.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.
        agents: Who owns what in a CVXPY problem, as for `load`.
        gp: Whether a CVXPY problem is a geometric program, as in CVXPY's own `solve`. It is solved in logarithms,
            and the result has the problem's own objective and Variables.
        progress: A function that is called with a `Progress`, in the caller's thread. Under `newton` that is
            once a step, under `dantzig-wolfe` once an iteration, and otherwise about 32 times for each doubling of
            the rounds. If it raises, the run and its processes are stopped before the exception goes on.
        **options: Any of `Options`.

    Raises:
        InputError: The problem or an argument cannot be used. No round has run.
    """
    progress = checked("progress", progress)
    solving = _Solving(*_prepare("solve", scenario, agents, gp, options))
    return solving.written_back(follow(solving.begin, progress, solving.interrupt))


async def solve_async(
    scenario: ScenarioLike,
    *,
    agents: Owners | None = None,
    gp: bool = False,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[Options],
) -> Result:
    """`solve` as a coroutine. The caller's event loop stays free, and cancelling the task stops the run.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.
        agents: Who owns what in a CVXPY problem, as for `load`.
        gp: Whether a CVXPY problem is a geometric program, as for `solve`.
        progress: As for `solve`. It is called in the caller's event loop.
        **options: Any of `Options`.

    Raises:
        InputError: The problem or an argument cannot be used. No round has run.
    """
    progress = checked("progress", progress)
    loop = asyncio.get_running_loop()
    news: asyncio.Queue[Progress | None] = asyncio.Queue()

    def post(latest: Progress | None) -> None:
        loop.call_soon_threadsafe(news.put_nowait, latest)

    solving = _Solving(*_prepare("solve", scenario, agents, gp, options))
    work = solving.begin(post if progress else None)
    work.add_done_callback(lambda _: post(None))
    try:
        while (latest := await news.get()) is not None and progress is not None:
            progress(latest)
    finally:
        solving.interrupt()
        await asyncio.to_thread(work.exception)
    return solving.written_back(work.result())


def start(
    scenario: ScenarioLike,
    *,
    agents: Owners | None = None,
    gp: bool = False,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[Options],
) -> Fleet:
    """Starts a problem's agents on this machine, and returns them as a `Fleet` that can solve again and again.

    Args:
        scenario: A `Scenario`, or anything that `load` takes.
        agents: Who owns what in a CVXPY problem, as for `load`.
        gp: Whether a CVXPY problem is a geometric program, as for `solve`.
        progress: As for `solve`. It serves every solve that is not given a function of its own.
        **options: Any of `Options`. They hold for every solve.

    Raises:
        InputError: The problem or an argument cannot be used.
    """
    progress = checked("progress", progress)
    return Fleet(*_prepare("start", scenario, agents, gp, options), progress)


def _load(
    source: ScenarioLike, agents: Owners | None, gp: bool, stacklevel: int
) -> tuple[Scenario, Model | None]:
    gp = bool(checked("gp", gp))
    model = Model(source, agents, gp) if is_problem(source) else None
    if model is None and agents is not None:
        raise InputError("`agents` says who owns what in a CVXPY problem; a scenario names its agents itself")
    if model is None and gp:
        raise InputError(
            "`gp` says that a CVXPY problem is a geometric program; a scenario is convex as it stands, so leave it out"
        )
    if isinstance(source, Scenario):
        return source, None
    if model is not None:
        with model.in_users_words():
            scenario = scenario_from_dict(model.document)
        scenario.provenance.warnings.clear()  # they quote generated text, and CVXPY's users expect its rules
        model.verify(scenario)
    elif isinstance(source, Mapping):
        scenario = scenario_from_dict(source)
    else:
        expected = "a file's path, a dict, a Scenario or a CVXPY problem"
        scenario = load_scenario(require_path("scenario", source, expected))
    scenario.check = check_scenario
    for warning in scenario.warnings:
        warnings.warn(warning, stacklevel=stacklevel)
    return scenario, model


def _prepare(
    function: str, source: ScenarioLike, agents: Owners | None, gp: bool, options: Options
) -> tuple[Scenario, Model | None, dict[str, Any]]:
    for name in options:
        if name not in Options.__annotations__:
            raise InputError(f"{function} has no option '{name}'{suggestion(name, Options.__annotations__)}")
    given = checked_options(options)
    scenario, model = _load(source, agents, gp, stacklevel=4)
    scenario, flags = replayed(scenario, given)
    for name in ("allow_absent", "drop_infeasible"):
        if model is not None and flags.get(name):
            model.require_everyone(name)
    return scenario, model, flags


class _Solving:
    """One solve, in a thread of its own."""

    def __init__(self, scenario: Scenario, model: Model | None, options: dict[str, Any]) -> None:
        self._model = model
        self._trace = Trace(model)
        self._run = Run(scenario, self._trace, doubt=model.doubt if model else None, **options)
        self.interrupt = self._run.interrupt

    def begin(self, post: Listener | None) -> Future[dict[str, Any]]:
        self._trace.post = post
        thread = ThreadPoolExecutor(1, "pushpull")
        work = thread.submit(self._run.execute)
        thread.shutdown(wait=False)
        return work

    def written_back(self, plain: dict[str, Any]) -> Result:
        return written_back(plain, self._trace, self._model)
