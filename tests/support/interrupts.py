"""Things that happen while an owner waits for a solve."""

import signal

import pytest

from pushpull_net.engines import host


def solve_while(connection, action, slot=None):
    """Solves, and does `action` once the request is made and the wait begins."""
    wait = host.await_any
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host, "await_any", lambda *pending: (action(), wait(*pending)))
        return connection.solve(slot)


def interrupt(connection, after=lambda: None, slot=None):
    with pytest.raises(KeyboardInterrupt):
        solve_while(connection, lambda: (after(), signal.default_int_handler(signal.SIGINT, None)), slot)
