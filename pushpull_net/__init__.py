"""Distributed convex optimisation with coupled constraints.

The names in `__all__` and `__version__` are the whole public API, and every submodule is private. The names load
on first use, so that an agent's process imports only what an agent needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from topology_server.common.version import __version__ as __version__

if TYPE_CHECKING:
    from pushpull_net.api.connection import Connection, check, connect
    from pushpull_net.api.fleet import Fleet
    from pushpull_net.api.result import AgentResult, Progress, Result
    from pushpull_net.api.solving import load, solve, solve_async, start
    from pushpull_net.api.sweep import sweep
    from pushpull_net.methods.base.method import LocalProblem, Method
    from pushpull_net.model.scenario import Scenario
    from topology_server.common.errors import InputError

__all__ = [
    "AgentResult",
    "Connection",
    "Fleet",
    "InputError",
    "LocalProblem",
    "Method",
    "Progress",
    "Result",
    "Scenario",
    "check",
    "connect",
    "load",
    "solve",
    "solve_async",
    "start",
    "sweep",
]

_HOMES = {
    "AgentResult": "pushpull_net.api.result",
    "Connection": "pushpull_net.api.connection",
    "Fleet": "pushpull_net.api.fleet",
    "InputError": "topology_server.common.errors",
    "LocalProblem": "pushpull_net.methods.base.method",
    "Method": "pushpull_net.methods.base.method",
    "Progress": "pushpull_net.api.result",
    "Result": "pushpull_net.api.result",
    "Scenario": "pushpull_net.model.scenario",
    "check": "pushpull_net.api.connection",
    "connect": "pushpull_net.api.connection",
    "load": "pushpull_net.api.solving",
    "solve": "pushpull_net.api.solving",
    "solve_async": "pushpull_net.api.solving",
    "start": "pushpull_net.api.solving",
    "sweep": "pushpull_net.api.sweep",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'pushpull_net' has no attribute '{name}'")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
