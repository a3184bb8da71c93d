"""Calls one function on many cases in worker processes, which need no `__main__` guard and outlive nothing."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any

from pushpull_net.engines.blas import SINGLE_THREAD

_work: Callable[[Any], Any]  # set in each worker


def in_parallel(work: Callable[[Any], Any], cases: Sequence[Any], jobs: int) -> Generator[Any, None, None]:
    """Yields the answers as they come. `work` is sent to each worker once. Closing this ends the workers."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with ProcessPoolExecutor(jobs, context, _start, (work, lifeline)) as pool, lifeline, held:
        with _as_workers_should_start():
            futures = [pool.submit(_call, case) for case in cases]
        for future in as_completed(futures):
            yield future.result()


@contextlib.contextmanager
def _as_workers_should_start() -> Iterator[None]:
    """A spawned process would run the caller's script again, and start a BLAS thread for every core."""
    main = sys.modules["__main__"]
    added = SINGLE_THREAD.keys() - os.environ.keys()
    sys.modules["__main__"] = ModuleType("__main__")
    os.environ.update({name: SINGLE_THREAD[name] for name in added})
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for name in added:
            del os.environ[name]


def _start(work: Callable[[Any], Any], lifeline: Any) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a user's code prints must not land in the table

    def exit_when_cut() -> None:
        wait([lifeline])
        os._exit(1)

    threading.Thread(target=exit_when_cut, daemon=True).start()


def _call(case: Any) -> Any:
    return _work(case)
