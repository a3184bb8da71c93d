"""When a run is audited. An audit takes rounds, so it is prompted only where it may end the run.

The *rough residual* is the largest of the residuals that the agents report of their own steps.

    trigger    A rough residual below it prompts an audit. Each audit that fails lowers it.
    pause      After an audit, the trigger is off for a while.
    review     Each time that the steps double, a run whose rough residual has not halved is stuck, and is audited.
"""

import math
from enum import Enum, auto

from pushpull_net.methods.audit.optimality import Findings
from pushpull_net.methods.audit.tolerances import ALLOWANCE

# The first trigger is this times the run's tolerance. It is early, so that an audit calibrates the rough residual.
_FIRST_TRIGGER = 3 * ALLOWANCE
# The next trigger aims a little past a pass: rough residual / (this * the failed audit's excess).
_TRIGGER_MARGIN = 1.2
# The trigger's fall is limited: next trigger >= rough residual / this.
_MOST_TRIGGER_FALL = 30

# The shortest pause, in steps.
_LEAST_PAUSE = 32
# The pause grows with the run, which bounds the cost of audits: pause >= steps so far / this.
_STEPS_PER_PAUSE_STEP = 32
# The pause after a reset is longer, so that the trackers can mix again: pause >= steps so far / this.
_STEPS_PER_PAUSE_STEP_AFTER_RESET = 4

# The number of steps before the first review.
_FIRST_REVIEW = 256
# The progress that a review asks for: rough residual < this * the last review's.
_REVIEW_PROGRESS = 0.5


class Prompt(Enum):
    """What the schedule asks for when the steps stop."""

    GO_ON = auto()
    AUDIT = auto()
    AUDIT_AND_DIAGNOSE = auto()  # The run is stuck.


class AuditSchedule:
    """Every `steps` is the method's count of its steps, which is the same at all agents."""

    def __init__(self, tolerance: float, steps: int, is_warm: bool) -> None:
        self._tolerance = tolerance
        self._trigger = _FIRST_TRIGGER * tolerance
        self._pause_until = 0
        self._rough_at_last_review = math.inf
        # With no tolerance there is no audit. But a warm start must still stop, to see whether it has overflowed.
        self._review_at = steps + _FIRST_REVIEW if tolerance or is_warm else math.inf

    def trigger(self, steps: int) -> float:
        """The rough residual below which the steps should stop. It is 0 during a pause."""
        return 0.0 if steps < self._pause_until else self._trigger

    def next_stop(self, steps: int) -> float:
        """The count at which the steps should stop in any case. It may be infinite."""
        if steps < self._pause_until:
            return min(self._review_at, self._pause_until)
        return self._review_at

    def prompt(self, steps: int, rough: float, audits_every_review: bool) -> Prompt:
        """Takes the rough residual at a stop, and holds a review if one is due."""
        if steps >= self._review_at:
            has_progressed = rough < _REVIEW_PROGRESS * self._rough_at_last_review
            self._rough_at_last_review = rough
            self._review_at = 2 * steps
            if self._tolerance > 0 and not has_progressed:
                return Prompt.AUDIT_AND_DIAGNOSE
            if self._tolerance > 0 and audits_every_review:
                return Prompt.AUDIT
        if rough < self._trigger and steps >= self._pause_until:
            return Prompt.AUDIT
        return Prompt.GO_ON

    def after_failed_audit(self, steps: int, rough: float, findings: Findings) -> None:
        """Begins a pause. Lowers the trigger too, unless the trackers had drifted, and so misled the rough residual."""
        if findings.has_drifted:
            pause = steps // _STEPS_PER_PAUSE_STEP_AFTER_RESET
        else:
            pause = steps // _STEPS_PER_PAUSE_STEP
            if rough < self._trigger:
                self._trigger = rough / min(_TRIGGER_MARGIN * findings.excess, _MOST_TRIGGER_FALL)
        self._pause_until = steps + max(_LEAST_PAUSE, pause)
