"""Which kind of trial a seed has, and what comes of it."""

import time
import traceback
from collections import Counter
from typing import NamedTuple

from benchmarks.chaos.loop.trial import LoopTrial
from benchmarks.chaos.trial import Failure, FalseEnding, Trial
from benchmarks.invariant import BrokenInvariant

KINDS = {"driven": Trial, "loop": LoopTrial}  # The seeds take turns, unless a kind is asked for.


class Outcome(NamedTuple):
    complaint: str
    seen: Counter[str]
    error: float
    seconds: float


def outcome(seed: int, kind: str | None, method: str | None, repair: bool, verbose: bool) -> Outcome:
    began = time.process_time()
    kind = kind or list(KINDS)[seed % len(KINDS)]
    trial = KINDS[kind](seed, method, repair, print if verbose else id)
    complaint = ""
    try:
        trial.run()
        trial.seen["passed"] += 1
    except (Failure, BrokenInvariant) as error:
        if isinstance(error, FalseEnding):
            trial.seen["false"] += 1
        complaint = f"{type(error).__name__}: {error}"
    except Exception:
        complaint = traceback.format_exc(limit=None if verbose else -1).strip()
    trial.seen["invariant checks"] = trial.invariant.checks
    complaint = complaint and f"seed {seed}, {kind}, {trial.method}: {complaint}"
    return Outcome(complaint, trial.seen, trial.worst_error, time.process_time() - began)
