"""Shows a run on standard error: one line that updates on a terminal, and a line now and then in a log."""

import math
import shutil
import sys
import time

from pushpull_net.model.summary import GAP_FORMAT
from topology_server.protocol.events import Event, Notice, Sample

_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 2.0
_FLOODING = ("link_down", "link_up", "agent_down", "agent_up")  # the run folder keeps those not shown
_FLOOD_SECONDS = 0.5


class ProgressPrinter:
    """An observer."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._line = ""
        self._shown_at = -math.inf
        self._noticed_at: dict[str, float] = {}

    def __call__(self, event: Event) -> None:
        now = time.monotonic()
        if isinstance(event, Notice):
            if event.kind in _FLOODING:
                if now - self._noticed_at.get(event.kind, -math.inf) < _FLOOD_SECONDS:
                    return
                self._noticed_at[event.kind] = now
            self.say(f"round {event.round:,}: {'fault: ' if event.kind == 'fault' else ''}{event.text}")
        elif (
            isinstance(event, Sample)
            and (event.feasibility is not None or event.bound is not None)
            and now - self._shown_at >= (_TERMINAL_SECONDS if self._is_terminal else _LOG_SECONDS)
        ):
            self._shown_at = now
            if self._is_terminal:
                self._draw(_describe(event)[: shutil.get_terminal_size().columns - 1])
            else:
                self.say(_describe(event))

    def say(self, text: str) -> None:
        """Prints a line that stays."""
        line = self._line
        self.clear()
        _write(text + "\n")
        self._draw(line)

    def clear(self) -> None:
        self._draw("")

    def _draw(self, line: str) -> None:
        if line or self._line:
            _write(f"\r{line:<{len(self._line)}}\r{line}")
        self._line = line


def _write(text: str) -> None:
    sys.stderr.write(text)
    sys.stderr.flush()


def _describe(sample: Sample) -> str:
    residuals = {
        "consensus": (sample.consensus, ".1e"),
        "feasibility": (sample.feasibility, ".1e"),
        "stationarity": (sample.stationarity, ".1e"),
    }
    # An integer solve shows only checked points, so their residuals say nothing of its progress.
    bounds = {"bound": (sample.bound, ".7g"), "gap": (sample.gap, GAP_FORMAT)}
    figures = {
        "objective": (sample.objective, ".7g"),
        **(residuals if sample.bound is None else bounds),
        "lost": (sample.lost or None, ","),
    }
    shown = [f"{name} {value:{form}}" for name, (value, form) in figures.items() if value is not None]
    return f"round {sample.round:,}" + (": " + "  ".join(shown) if shown else "")
