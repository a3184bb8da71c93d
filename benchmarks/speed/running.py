"""Runs the real command, and watches it from outside."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

from pushpull_net import load
from pushpull_net.methods.certificates.rows import PROMISE
from pushpull_net.model.reference import judge

ROOT = Path(__file__).resolve().parents[2]
PAPER = ROOT / "pushpull_net" / "demo.toml"
ALLOWED_ERROR = PROMISE * 1e-6  # at the default tolerance

Row = tuple[str, ...]


@dataclass
class Timed:
    result: dict[str, Any]
    wall: float
    peak_megabytes: float = 0.0  # resident, summed over its processes, so shared pages count many times
    agent_megabytes: float = 0.0  # of the largest agent process

    @property
    def rate(self) -> float:
        return self.result["rounds"] / self.result["seconds"]


def start(*args: object, **streams: Any) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "pushpull_net", *map(str, args)]
    return subprocess.Popen(command, cwd=ROOT, env={**os.environ, "PYTHONPATH": str(ROOT)}, **streams)


def timed(*args: object, memory_every: float | None = None) -> Timed:
    """Watching memory takes time from the run, so it is done only when asked for."""
    peak = agent_peak = 0.0
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as log:
        began = time.perf_counter()
        process = start(*args, "--json", stdout=output, stderr=log)
        while True:
            try:
                process.wait(memory_every)
                break
            except subprocess.TimeoutExpired:
                parent, *agents = _resident(process.pid)
                peak = max(peak, parent + sum(agents))
                agent_peak = max([agent_peak, *agents])
        wall = time.perf_counter() - began
        output.seek(0)
        log.seek(0)
        if not (printed := output.read()):
            sys.exit(log.read().decode())
        return Timed(json.loads(printed), wall, peak, agent_peak)


def saved(scenario: Mapping[str, Any], scratch: Path) -> Path:
    """As plain JSON with dense matrices."""
    file = Path(tempfile.mkdtemp(dir=scratch)) / "scenario.json"
    file.write_text(json.dumps(scenario, default=lambda a: (a.toarray() if sp.issparse(a) else a).tolist()))
    return file


def error_of(file: Path, result: Mapping[str, Any]) -> float:
    """The larger of the cost's error and the violation, by CVXPY on the undivided problem."""
    return max(judge(load(file), result))


def judged(result: Mapping[str, Any], error: float) -> str:
    """A time counts only for a right answer, so any other stops the benchmark."""
    if result["status"] != "optimal" or not np.less_equal(error, ALLOWED_ERROR):
        sys.exit(f"It ended {result['status']}, with an error of {error:.1e}: {result['message']}")
    return f"{error:.0e}"


def interleaved(runs: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """The median of each, taken in turns so that a slow spell of the machine hits all alike."""
    turns = []
    for _ in range(repeats):
        turns.append({name: run() for name, run in runs.items()})
        print(", ".join(f"{name}: {figure:,.5g}" for name, figure in turns[-1].items()), file=sys.stderr)
    return {name: statistics.median(turn[name] for turn in turns) for name in runs}


def _resident(pid: int) -> list[float]:
    try:
        parent = psutil.Process(pid)
        launchers = parent.children()
        agents = [agent for launcher in launchers for agent in launcher.children()]
        own = sum(process.memory_info().rss for process in (parent, *launchers))
        return [own / 1e6, *(agent.memory_info().rss / 1e6 for agent in agents)]
    except psutil.Error:
        return [0.0]
