"""One agent of a deployment, inside its owner's own program."""

import os
import warnings
import weakref
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pushpull_net.api.agent_setup import (
    OwnArguments,
    PartLike,
    is_split,
    listed_setup,
    own_report,
    split_setup,
)
from pushpull_net.api.arguments import checked
from pushpull_net.api.result import Result, result_of
from pushpull_net.engines.host import HostedAgent
from pushpull_net.engines.run import confirm
from pushpull_net.model.agreement.loading import FileOrDict
from pushpull_net.model.validation.locations import place, refuse_argument
from topology_server.common.errors import InputError
from topology_server.transport.addresses import DEFAULT_PORT, Address, parse_address

if TYPE_CHECKING:
    from pushpull_net.model.cvxpy.owner.model import OwnModel


class Connection:
    """One agent of a deployment, running inside your own program.

    Make one with `connect`, and use it in a `with` block, whose end calls `close`.
    """

    def __init__(self, agent: HostedAgent, model: "OwnModel | None" = None) -> None:
        self._agent = agent
        self._model = model
        self._close = weakref.finalize(self, agent.close)
        try:
            agent.start()
            agent.await_server()
        except BaseException:
            self.close()
            raise

    @property
    def name(self) -> str:
        """The agent's name in the scenario or the agreement."""
        return self._agent.name

    def update(self, /, **data: Any) -> None:
        """Gives the agent's data new values, which hold from the next solve on.

        Args:
            **data: The new values by name, as in `me.update(stored=35)`. Each is the agent's own data or its copy
                of common data, and keeps its shape. A right-hand side cannot be changed. With a CVXPY part, each
                is the name of a Parameter, whose value is set.

        Raises:
            InputError: A name, a shape or a value cannot be used. Nothing has changed.
        """
        self._require_open()
        if self._model is None:
            self._agent.update(data)
        else:
            with self._model.assigning(data), self._model.in_users_words():
                self._agent.update(self._model.changes(self._agent.part))

    def solve(self, slot: int | None = None) -> Result:
        """Asks for a solve, which begins once every agent that is present has asked, and returns its `Result`.

        The result's `agents` has this agent alone. Its `trace`, `name` and `method_reason` are empty. Its `status`
        and `objective` are those of all who took part, so see whether `absent` names this agent.

        A CVXPY part's Parameters are read first. Then the problem gets its status, its own cost as its value, and
        the values of its Variables and dual variables. If this agent was absent, or the call raises, those values
        are None, and the status is not `optimal`.

        After Ctrl-C the request stands. The next call takes it up, and its answer is for the latest data.

        Args:
            slot: A rising integer that says which period the data is for. A solve joins only requests of one slot.

        Raises:
            InputError: A Parameter's new value cannot be used, or the server refuses the slot because it has opened
                or passed, or is missing. The data is kept, and a later slot can be asked for.
        """
        if self._model is None:
            return result_of(self._answer(slot), [])
        return self._solve_problem(self._model, slot)

    def close(self) -> None:
        """Leaves the deployment. The others go on without this agent."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _solve_problem(self, model: "OwnModel", slot: int | None) -> Result:
        agent = self._agent
        try:
            self._require_open()
            with model.in_users_words():
                agent.update(model.changes(agent.part))
                model.verify(agent.part)
            plain = self._answer(slot, stacklevel=4)
            confirm(plain, partial(model.doubt, agent.part), agent.tol)
            result = result_of(plain, [])
            model.write_back(agent.part, result)
        except BaseException:
            model.clear()
            raise
        return result

    def _answer(self, slot: int | None, stacklevel: int = 3) -> dict[str, Any]:
        self._require_open()
        self._agent.ask(checked("slot", slot))
        plain = self._agent.result()
        for warning in self._agent.new_warnings(plain["notes"]):
            warnings.warn(warning, stacklevel=stacklevel)
        return plain

    def _require_open(self) -> None:
        if not self._close.alive:
            raise InputError(f"agent {self.name} has left; `pushpull_net.connect` joins again")


def connect(
    folder: FileOrDict,
    server: str | None = None,
    *,
    key: str | os.PathLike[str] | None = None,
    part: PartLike | None = None,
    terms: Mapping[str, Any] | None = None,
    shared: Mapping[str, Any] | None = None,
    listen: str | None = None,
    advertise: str | None = None,
    insecure: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    join_wait: float | None = None,
    server_wait: float | None = None,
    allow_code: bool = False,
) -> Connection:
    """Joins a deployment as one of its agents, and returns a `Connection`.

    The deployment's server is `pushpull serve --repeat`. The options are those of `pushpull agent`. The part is
    checked before anything is dialled, and `check` says what it will disclose.

    Args:
        folder: The agreement, as a file's path or a dict. Or else the agent's folder that `pushpull split` wrote,
            which has its own key and part.
        server: The server's address, as `"host:port"`. The port is 7400 if it is left out. The default is the
            agreement's `address`.
        key: The folder in which `pushpull keygen` made this owner's key. The key says which agent this is.
        part: This owner's cost and constraints: a file's path, a dict of that file's shape, or a CVXPY problem. It
            need not be bounded alone. With None, the agent has no cost and no terms. A CVXPY problem may have integer
            and complex Variables, and cannot be a geometric program.
        terms: With a CVXPY part, its summand of each coupled constraint by name, as in `{"demand": p}`. Each is an
            expression or numbers, of the constraint's shape, or a scalar that is added to every row. It is convex
            for `<=`, concave for `>=` and affine for `==`.
        shared: With a CVXPY part, the Variable that stands for each shared variable that it uses, as in `{"w": w}`.
            All its other Variables are private.
        listen: Where to listen for neighbours, as `"host:port"`. The default is any free port, on every
            interface.
        advertise: The address that neighbours should dial, where that is not the one listened on, as behind NAT.
        insecure: Whether to go without TLS. Either every party does so, or none.
        checkpoint: A folder in which the agent saves its progress and its updates, and from which it resumes. The
            values of a CVXPY part's Parameters are not saved, since your program holds them.
        join_wait: Seconds to wait for the server at the start. The default is 600.
        server_wait: Seconds to wait for a server that has gone. The default is 30, or the server's
            `--agent-wait` if that is longer.
        allow_code: Whether to load the Python terms or the method that the part or the deployment names.

    Raises:
        InputError: The agreement, the folder, the part or another argument cannot be used, or the server refuses
            this agent.
        ConnectionError: The server could not be reached within `join_wait`.
    """
    address = None if server is None else _server_address(server)
    own = OwnArguments(key, part, terms, shared)
    insecure = checked("insecure", insecure)
    allow_code = checked("allow_code", allow_code)
    options: dict[str, Any] = {
        "listen": None if listen is None else _address("listen", listen),
        "advertise": None if advertise is None else _address("advertise", advertise),
        "checkpoint": checked("checkpoint", checkpoint),
        "join_wait": checked("join_wait", join_wait),
        "server_wait": checked("server_wait", server_wait),
    }
    if is_split(folder, own):
        setup = split_setup(folder, address, insecure)
    else:
        setup = listed_setup(folder, own, address, insecure, allow_code)
    agent = HostedAgent(
        setup.part,
        setup.credentials,
        setup.server,
        repeat=True,
        allow_code=allow_code,
        keeps_updates=setup.model is None,
        on_fault=setup.on_fault,
        **options,
    )
    agent.warnings = setup.warnings
    for warning in agent.new_warnings(agent.warnings):
        warnings.warn(warning, stacklevel=2)
    return Connection(agent, setup.model)


def check(
    agreement: FileOrDict,
    *,
    key: str | os.PathLike[str] | None = None,
    part: PartLike | None = None,
    terms: Mapping[str, Any] | None = None,
    shared: Mapping[str, Any] | None = None,
    allow_code: bool = False,
) -> str:
    """Checks an owner's part as `connect` would, and returns the text of `pushpull check AGREEMENT --part`.

    The text has the agreement's digest, and says what the part will disclose and to whom. Nothing is dialled.

    Args:
        agreement: The agreement, as a file's path or a dict.
        key: The folder of this owner's key. Without it, the text does not say which agent this is.
        part: This owner's cost and constraints, as in `connect`.
        terms: With a CVXPY part, its summand of each coupled constraint, as in `connect`.
        shared: With a CVXPY part, its Variables that are the agreement's, as in `connect`.
        allow_code: Whether to load and check the Python terms or the method that the part or the agreement names.

    Raises:
        InputError: The agreement, the part or another argument cannot be used.
    """
    return own_report(agreement, OwnArguments(key, part, terms, shared), checked("allow_code", allow_code))


def _server_address(given: object) -> Address:
    host, port = _address("server", given, DEFAULT_PORT)
    return Address(host or "localhost", port)


def _address(name: str, given: object, default_port: int = 0) -> Address:
    """A port's number and an `ipaddress` object read as their text. True would pass for a host's name."""
    if isinstance(given, bool | float):
        refuse_argument(name, given, 'an address, as in "host:7400"')
    with place(name):
        return parse_address(str(given), default_port)
