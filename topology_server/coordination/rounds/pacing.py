"""How an operator has slowed, held or watched the rounds. It lasts from epoch to epoch, and from solve to solve."""

import math
from dataclasses import dataclass


@dataclass
class Pacing:
    pace: float | None  # The pace is the most rounds a second.
    held_from: float = math.inf  # This round may not start.
    is_watched: bool = False  # A dashboard wants readings more often than the method does.
    wake_at: float = math.inf  # The pace lets the next round start at this time.

    @property
    def is_held(self) -> bool:
        return self.held_from != math.inf

    def hold(self, from_round: int = 0) -> None:
        self.held_from = from_round

    def release(self) -> None:
        self.held_from = math.inf
