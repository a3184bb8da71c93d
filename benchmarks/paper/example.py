"""The paper's four figures, from one run of the demo and its report."""

import shutil
from pathlib import Path

import pushpull_net
from pushpull_net.recording.folder_format import FIGURE_KINDS, FIGURE_PREFIX
from pushpull_net.report.page import write_report

FIGURES = ("graphs", "distance", "objective", "violation")


def make(out: Path, seed: int) -> list[list[str]]:
    folder = out / "example"
    result = pushpull_net.solve("demo", engine="sim", seed=seed, out=folder, overwrite=True)
    write_report([folder])
    for name in FIGURES:
        for kind in FIGURE_KINDS:
            (drawn,) = folder.glob(f"{FIGURE_PREFIX}*-{name}.{kind}")
            shutil.copyfile(drawn, out / f"paper-{name}.{kind}")
    x = ", ".join(f"{entry:.5f}" for entry in result.variables["x"])
    multipliers = ", ".join(f"{name} {value:.4f}" for name, value in result.multipliers.items())
    return [
        ["Status", "Rounds", "Cost", "x", "Multipliers", "Radius R"],
        [
            result.status,
            f"{result.rounds:,}",
            f"{result.objective:.5f}",
            f"({x})",
            multipliers,
            f"{result.dual_radius:.3f}",
        ],
    ]
