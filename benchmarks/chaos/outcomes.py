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


def outcome(
    seed: int, kind: str | None, method: str | None, repair: bool, masked: bool | None, verbose: bool
) -> Outcome:
    began = time.process_time()
    kind = kind or list(KINDS)[seed % len(KINDS)]
    trial = KINDS[kind](seed, method, repair, print if verbose else id, masked)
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
    name = f"seed {seed}, {kind}, {trial.method}"
    if trial.is_masked:
        name += ", masked"
        trial.seen["masked"] += 1
        trial.seen["masked optimal"] = trial.seen["optimal"]
        if not trial.seen["refused as too few"]:
            trial.seen["masked and never refused"] += 1
    complaint = complaint and f"{name}: {complaint}"
    return Outcome(complaint, trial.seen, trial.worst_error, time.process_time() - began)
