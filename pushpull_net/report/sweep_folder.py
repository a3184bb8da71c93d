"""What a sweep leaves in its folder: every run as it ends, and then the table, the figures and their data."""

import contextlib
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from pushpull_net.recording.run_folder import FIGURE_KINDS, as_text, csv_text
from pushpull_net.report.convergence import EFFORTS, ERRORS, Curve, band
from topology_server.common.blocks import finite_or_none
from topology_server.common.errors import InputError

Row = dict[str, Any]

RUNS = "runs.csv"
CURVES = "curves.csv"
TABLE = "sweep"
_CONVERGENCE = "convergence-"


def summarise(runs: Sequence[Row]) -> list[Row]:
    """One row for each method and level. Rounds are of the runs that ended `optimal`, and the rest of all."""
    rows = []
    for method, level in dict.fromkeys((run["method"], run["level"]) for run in runs):
        batch = [run for run in runs if (run["method"], run["level"]) == (method, level)]
        rounds = [run["rounds"] for run in batch if run["status"] == "optimal"]
        errors = [run["error"] for run in batch if run["error"] is not None]
        others = [run["status"] for run in batch if run["status"] != "optimal"]
        rows.append(
            {
                "level": level,
                "runs": len(batch),
                "success_rate": len(rounds) / len(batch),
                "median_rounds": statistics.median(rounds) if rounds else None,
                "max_rounds": max(rounds, default=None),
                "median_error": statistics.median(errors) if errors else None,
                "max_error": max(errors, default=None),
                "other_endings": ", ".join(f"{others.count(one)} {one}" for one in sorted(set(others))),
                "method": method,
                "seconds": statistics.median(run["seconds"] for run in batch),
                "bytes": round(statistics.median(run["bytes"] for run in batch)),
            }
        )
    return rows


def table_text(rows: Sequence[Mapping[str, Any]], header: bool = True) -> str:
    cells = [[as_text(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows]
    return csv_text([*rows[:1], *cells] if header else cells)


class SweepFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self._curves: dict[tuple[str, float], list[Curve]] = {}  # by method and level
        stems = (TABLE, f"{_CONVERGENCE}*")
        patterns = [RUNS, CURVES, *(f"{stem}.{kind}" for stem in stems for kind in ("csv", *FIGURE_KINDS))]
        earlier = [file for pattern in patterns for file in path.glob(pattern)]
        if earlier and not overwrite:
            raise InputError(f"{path} already holds a sweep; name another folder, or add --overwrite")
        with self._writing():
            path.mkdir(parents=True, exist_ok=True)
            for file in earlier:
                file.unlink()

    def add(self, run: Row, curve: Curve) -> None:
        """Writes one run at once, so that even a sweep that is killed keeps it."""
        case = {key: run[key] for key in ("method", "level", "seed")}
        points = (map(finite_or_none, point) for point in zip(*curve.values(), strict=True))
        rows: list[Row] = [case | dict(zip(curve, point, strict=True)) for point in points]
        for row in rows:
            row["round"] = int(row["round"])
            row["bytes"] = int(row["bytes"])
        for name, table in (RUNS, [run]), (CURVES, rows):
            with self._writing(), (self.path / name).open("a", encoding="utf-8", newline="") as file:
                file.write(table_text(table, header=not file.tell()))
        self._curves.setdefault((run["method"], run["level"]), []).append(curve)

    def close(self, runs: Sequence[Row], level_label: str, time_label: str) -> None:
        """Takes the runs in their final order."""
        from pushpull_net.report.style import house_style, save  # matplotlib takes a second to load
        from pushpull_net.report.sweep_figure import convergence_figure, levels_figure

        table = summarise(runs)
        methods = list(dict.fromkeys(run["method"] for run in runs))
        self._write(RUNS, runs)
        self._write(f"{TABLE}.csv", table)
        with house_style():
            save(levels_figure(table, level_label, time_label), self.path / TABLE)
            for level in dict.fromkeys(run["level"] for run in runs):
                bands = {
                    (method, effort, error): band(self._curves.get((method, level), []), effort, error)
                    for method, effort, error in product(methods, EFFORTS, ERRORS)
                }
                stem = f"{_CONVERGENCE}{level:.12g}"
                columns = ("method", "x_name", "y_name", "x", "lower_quartile", "median", "upper_quartile")
                points = ((*key, *point) for key, rows in bands.items() for point in rows.tolist())
                self._write(f"{stem}.csv", (dict(zip(columns, point, strict=True)) for point in points))
                save(convergence_figure(bands, time_label), self.path / stem)

    def _write(self, name: str, rows: Iterable[Row]) -> None:
        with self._writing():
            (self.path / name).write_text(table_text(list(rows)), encoding="utf-8", newline="")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot write the sweep: {error.strerror}") from None
