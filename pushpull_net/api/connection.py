"""One agent of a deployment, inside its owner's own program."""

import os
import warnings
import weakref
from pathlib import Path
from typing import Any, Self

from pushpull_net.api.arguments import checked
from pushpull_net.api.result import Result, result_of
from pushpull_net.deploy.agent_folder import read_agent_part
from pushpull_net.engines.host import HostedAgent
from pushpull_net.model.validation.locations import place, refuse_argument, require_path
from topology_server.common.errors import InputError
from topology_server.transport.addresses import DEFAULT_PORT, Address, parse_address


class Connection:
    """One agent of a deployment, running inside your own program.

    Make one with `connect`, and use it in a `with` block, whose end calls `close`.
    """

    def __init__(self, agent: HostedAgent) -> None:
        self._agent = agent
        self._close = weakref.finalize(self, agent.close)
        try:
            agent.start()
            agent.await_server()
        except BaseException:
            self.close()
            raise

    @property
    def name(self) -> str:
        """The agent's name in the scenario."""
        return self._agent.name

    def update(self, /, **data: Any) -> None:
        """Gives the agent's data new values, which hold from the next solve on.

        Args:
            **data: The new values by name, as in `me.update(stored=35)`. Each is the agent's own data or its copy
                of common data, and keeps its shape. A right-hand side cannot be changed.

        Raises:
            InputError: A name, a shape or a value cannot be used. Nothing has changed.
        """
        self._require_open()
        self._agent.update(data)

    def solve(self, slot: int | None = None) -> Result:
        """Asks for a solve, which begins once every agent that is present has asked, and returns its `Result`.

        The result's `agents` has this agent alone. Its `trace`, `name` and `method_reason` are empty.

        After Ctrl-C the request stands. The next call takes it up, and its answer is for the latest data.
        """
        self._require_open()
        self._agent.ask(checked("slot", slot))
        result = self._agent.result()
        for warning in self._agent.new_warnings(result["notes"]):
            warnings.warn(warning, stacklevel=2)
        return result_of(result, [])

    def close(self) -> None:
        """Leaves the deployment. The others go on without this agent."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._close.alive:
            raise InputError(f"agent {self.name} has left; `pushpull_net.connect` joins again")


def connect(
    folder: str | os.PathLike[str],
    server: str,
    *,
    listen: str | None = None,
    advertise: str | None = None,
    insecure: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    join_wait: float | None = None,
    server_wait: float | None = None,
    allow_code: bool = False,
) -> Connection:
    """Joins a deployment as one of its agents, and returns a `Connection`.

    The deployment's server is `pushpull serve --repeat`. The options are those of `pushpull agent`.

    Args:
        folder: The agent's folder, which `pushpull split` wrote.
        server: The server's address, as `"host:port"`. The port is 7400 if it is left out.
        listen: Where to listen for neighbours, as `"host:port"`. The default is any free port, on every
            interface.
        advertise: The address that neighbours should dial, where that is not the one listened on, as behind NAT.
        insecure: Whether to go without TLS. Either every party does so, or none.
        checkpoint: A folder in which the agent saves its progress and its updates, and from which it resumes.
        join_wait: Seconds to wait for the server at the start. The default is 600.
        server_wait: Seconds to wait for a server that has gone. The default is 30, or the server's
            `--agent-wait` if that is longer.
        allow_code: Whether to load the Python terms or the method that the scenario names.

    Raises:
        InputError: The folder or an argument cannot be used, or the server refuses this agent.
        ConnectionError: The server could not be reached within `join_wait`.
    """
    host, port = _address("server", server, DEFAULT_PORT)
    path = Path(require_path("folder", folder))
    party, part = read_agent_part(path)
    agent = HostedAgent(
        part,
        party.credentials(path, checked("insecure", insecure)),
        Address(host or "localhost", port),
        repeat=True,
        listen=None if listen is None else _address("listen", listen),
        advertise=None if advertise is None else _address("advertise", advertise),
        checkpoint=checked("checkpoint", checkpoint),
        join_wait=checked("join_wait", join_wait),
        server_wait=checked("server_wait", server_wait),
        allow_code=checked("allow_code", allow_code),
    )
    for warning in agent.new_warnings(agent.warnings):
        warnings.warn(warning, stacklevel=2)
    return Connection(agent)


def _address(name: str, given: object, default_port: int = 0) -> Address:
    """A port's number and an `ipaddress` object read as their text. None and True would pass for host names."""
    if given is None or isinstance(given, bool | float):
        refuse_argument(name, given, 'an address, as in "host:7400"')
    with place(name):
        return parse_address(str(given), default_port)
