"""The work of a `Compute` phase, which the engine runs: in a thread over TCP, and at once in the simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np


class ComputeJob:
    def __init__(self, function: Callable[[Callable[[], bool]], Any]) -> None:
        self.is_abandoned = False  # The agent has left the epoch.
        self.answer: Any = None
        self.error: Exception | None = None
        self._function = function

    def run(self, is_overdue: Callable[[], bool] = lambda: False) -> None:
        """Hand the job to `Participant.take_job` afterwards, in the agent's own thread."""
        if self.is_abandoned:
            return
        try:
            with np.errstate(all="ignore"):
                self.answer = self._function(lambda: self.is_abandoned or is_overdue())
        except Exception as error:
            self.error = error
