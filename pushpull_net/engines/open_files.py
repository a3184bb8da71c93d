"""Makes sure that a run's processes may open all the sockets that they need."""

import contextlib
import math
import sys
from collections import Counter
from collections.abc import Sequence

from topology_server.common.errors import InputError
from topology_server.network.graphs import Link

_SPARE = 128
_MACOS_OPEN_MAX = 10_240  # what macOS grants when it refuses its own hard limit, which is "unlimited"


def files_needed(groups: Sequence[Sequence[int]], links: Sequence[Link]) -> int:
    """By the busiest process: the server's, or a worker's, which inherits the launcher's."""
    agents = sum(map(len, groups))
    workers = len(groups)
    if workers < agents:  # trunks
        own = 2 * workers + max(map(len, groups))
    else:
        own = max(Counter(end for link in links for end in link).values(), default=0)
    return _SPARE + max(2 * workers + own, workers + agents)


def raise_open_file_limit() -> float:
    """Raises this process's limit, which its children inherit, as far as it goes. Returns the limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for limit in (hard, _MACOS_OPEN_MAX):
        with contextlib.suppress(ValueError, OSError):
            if soft != resource.RLIM_INFINITY and (limit == resource.RLIM_INFINITY or limit > soft):
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
                soft = limit
    return math.inf if soft == resource.RLIM_INFINITY else soft


def allow_open_files(needed: int) -> None:
    if needed > (limit := raise_open_file_limit()):
        raise InputError(
            f"this run needs {needed:,} open files in one process, and the limit is {limit:,}; raise it with "
            f"`ulimit -Hn {needed}` as root, spread the agents over more --processes, or use --engine sim"
        )
