"""Keeps the garbage collector off the first imports, in each Python process that the tests start.

Walking the modules as they load, and again at the exit, takes about a fifth of a short command's time.
"""

import gc
import sys


def is_importing():
    frame = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name == "_find_and_load":
            return True
        frame = frame.f_back
    return False


def freeze_imports(phase, _info):
    if phase != "start":
        return
    if is_importing():
        gc.freeze()
    elif "numpy" in sys.modules:
        # The work has begun. Its objects must be collected as a user's are, or a finalizer's error would be hidden.
        gc.callbacks.remove(freeze_imports)


gc.callbacks.append(freeze_imports)
