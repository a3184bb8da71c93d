"""Starts the workers that the TCP engine asks for, and tells it when one has exited.

It imports what an agent needs once, and on Linux it forks, so that workers start at once and share their code in
memory. The engine cannot fork them itself: it has threads, and a user's script in it.
"""

import contextlib
import gc
import importlib
import multiprocessing
import os
import pickle
import signal
import sys
from multiprocessing.connection import wait
from typing import Any

from pushpull_net.engines.tcp.pipes import LAUNCHER, Exited, Job, Pipe
from pushpull_net.engines.tcp.worker import die_with, work
from pushpull_net.methods.registry import preload

_context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def launch(job: Job) -> None:
    pipe = Pipe(job, LAUNCHER)
    workers: dict[Any, tuple[int, Any]] = {}  # by sentinel
    while True:
        for ready in wait([pipe.socket, *workers]):
            if ready is not pipe.socket:
                worker, process = workers.pop(ready)
                process.join()
                code = process.exitcode
                process.close()
                ended = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                pipe.send(Exited(worker, f"its process {ended}; with --checkpoint DIR a run can be resumed"))
                continue
            worker = pipe.receive().worker
            try:
                (process := _context.Process(target=work, args=(job, worker, os.getpid()))).start()
            except OSError as error:
                pipe.send(Exited(worker, f"its process could not start ({error}); try fewer --processes"))
            else:
                workers[process.sentinel] = worker, process


def main() -> None:
    os.dup2(2, 1)  # whatever a user's code prints must stay out of our JSON
    with contextlib.suppress(EOFError, OSError):  # the engine has gone
        job = pickle.load(sys.stdin.buffer)
        die_with(job.parent)
        preload(job.method)
        if job.masked:
            importlib.import_module("pushpull_net.agent.masking.exchanges")
        gc.freeze()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        try:
            launch(job)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            children = multiprocessing.active_children()
            for process in children:
                process.kill()
            for process in children:
                process.join()
            os._exit(0)  # the engine is waiting, and there is nothing to tidy


if __name__ == "__main__":
    main()
