"""An event loop in a thread of its own, so that it does not matter whether the caller has one."""

import asyncio
import contextlib
import contextvars
import threading
from collections.abc import Callable, Coroutine
from concurrent import futures
from typing import Any, TypeVar

import numpy as np

from topology_server.transport.loop import run_loop

Answer = TypeVar("Answer")

WAKE_SECONDS = 0.2  # on Windows, a wait with no timeout is deaf to Ctrl-C


def await_any(*pending: futures.Future[Any]) -> None:
    while not futures.wait(pending, WAKE_SECONDS, futures.FIRST_COMPLETED).done:
        pass


def outcome(future: futures.Future[Answer]) -> Answer:
    await_any(future)
    return future.result()


class LoopThread:
    def __init__(self) -> None:
        self._loop: futures.Future[asyncio.AbstractEventLoop] = futures.Future()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._main, name="pushpull", daemon=True)

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def submit(self, coroutine: Coroutine[Any, Any, Answer]) -> futures.Future[Answer]:
        loop = outcome(self._loop)
        return self._context.copy().run(asyncio.run_coroutine_threadsafe, coroutine, loop)

    def call(self, coroutine: Coroutine[Any, Any, Answer]) -> Answer:
        return outcome(self.submit(coroutine))

    def post(self, action: Callable[[], object]) -> None:
        """Safe at any time, in a signal handler too. It does nothing unless the loop is running."""
        if self._loop.done():
            with contextlib.suppress(RuntimeError):
                self._loop.result().call_soon_threadsafe(action, context=self._context.copy())

    def stop(self) -> None:
        outcome(self._loop)
        self.post(self._stopping.set)
        self._thread.join()

    def _main(self) -> None:
        with np.errstate(all="ignore"):  # methods check for themselves what is finite
            run_loop(self._idle())

    async def _idle(self) -> None:
        # numpy keeps its error state in the context, and the caller's differs from this thread's.
        self._context = contextvars.copy_context()
        self._loop.set_result(asyncio.get_running_loop())
        await self._stopping.wait()
