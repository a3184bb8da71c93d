import gc
import os
import signal
from pathlib import Path

import pytest

# BLAS threads fight over the cores when tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests start hundreds of processes, and this folder's `sitecustomize.py` makes each of them cheaper.
STARTUP = Path(__file__).parent / "support" / "startup"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))

# A script's background job ignores SIGINT, and its children would too, though the tests send them Ctrl-C.
# With a handler that does nothing, this process still ignores it, and each child starts with the default.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The modules and the tests live to the end, so the garbage collector need not walk them again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()
