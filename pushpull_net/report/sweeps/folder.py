"""What a sweep leaves in its folder: its scenario and settings, every run as it ends, and then the figures."""

import contextlib
import itertools
import json
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.folder_format import FIGURE_KINDS, SCENARIO
from pushpull_net.report.convergence import EFFORTS, ERRORS, Curve, band
from pushpull_net.report.sweeps.table import Row, Study, summarise, table_text
from topology_server.common.blocks import finite_or_none
from topology_server.common.errors import InputError
from topology_server.common.version import __version__

FORMAT = 1
KIND = "pushpull sweep"
SETTINGS = "sweep-settings.json"
RUNS = "runs.csv"
CURVES = "curves.csv"
TABLE = "sweep"
_CONVERGENCE = "convergence-"
_BAND_COLUMNS = ("method", "x_name", "y_name", "x", "lower_quartile", "median", "upper_quartile")
_LEVEL = r"-?\d+(\.\d+)?(e[-+]\d+)?"
_DRAWN = re.compile(rf"({TABLE}|{_CONVERGENCE}{_LEVEL})\.({'|'.join(('csv', *FIGURE_KINDS))})")
_SCENARIO_FOLDER = re.compile(rf"{SCENARIO}(-\d+)?")

CurvesByBatch = dict[tuple[str, float], list[Curve]]  # by series and level


class SweepFolder:
    """Making one writes the scenario and the settings. Whatever else the user keeps in the folder stays."""

    def __init__(
        self, path: Path, overwrite: bool, scenario: Scenario, study: Study, settings: Mapping[str, Any]
    ) -> None:
        self.path = path
        self._study = study
        self._curves: CurvesByBatch = {}
        with _writing(path):
            path.mkdir(parents=True, exist_ok=True)
            earlier = [
                file
                for file in path.iterdir()
                if file.name in (SETTINGS, RUNS, CURVES) or _DRAWN.fullmatch(file.name)
            ]
            if earlier and not overwrite:
                raise InputError(f"{path} already holds a sweep; name another folder, or add --overwrite")
            copy = self._keep_scenario(scenario)
            for file in earlier:
                file.unlink()
        description = {"kind": KIND, "format": FORMAT, "version": __version__, **settings}
        description |= {name: getattr(study, name) for name in ("level_label", "engine", "score", "target")}
        description |= copy
        _replace(path / SETTINGS, _json_text(description))

    def add(self, run: Row, curve: Curve) -> None:
        """Writes one run at once, its curve before its row, so that even a sweep that is killed keeps it whole."""
        case = {key: run[key] for key in ("method", "level", "seed")}
        points = (map(finite_or_none, point) for point in zip(*curve.values(), strict=True))
        rows: list[Row] = [case | dict(zip(curve, point, strict=True)) for point in points]
        for row in rows:
            row["round"] = int(row["round"])
            row["bytes"] = int(row["bytes"])
        self._curves.setdefault((run["method"], run["level"]), []).append(curve)
        for name, table in (CURVES, rows), (RUNS, [run]):
            with _writing(self.path), (self.path / name).open("ab") as file:
                file.write(table_text(table, header=not file.tell()).encode(errors="replace"))

    def close(self, runs: Sequence[Row]) -> None:
        """Takes the runs in their final order."""
        _replace(self.path / RUNS, table_text(runs))
        draw(self.path, self._study, runs, self._curves)

    def _keep_scenario(self, scenario: Scenario) -> dict[str, Any]:
        """Returns the copy's folder and files. It is made before the old one goes, since that may be its source."""
        name, old_files = _earlier_scenario(self.path)
        if name is None:
            names = itertools.chain([SCENARIO], (f"{SCENARIO}-{number}" for number in itertools.count(2)))
            name = next(name for name in names if not (self.path / name).exists())
        home = self.path / name
        with tempfile.TemporaryDirectory(dir=self.path) as draft:
            scenario.save(draft)
            files = _files_in(Path(draft))
            for file in _files_in(home):
                if file in old_files:
                    (home / file).unlink()
            for file in files:
                (home / file).parent.mkdir(parents=True, exist_ok=True)
                Path(draft, file).replace(home / file)
        return {"scenario": name, "scenario_files": files}


def draw(
    out: Path, study: Study, runs: Sequence[Row], curves: CurvesByBatch, log_rounds: bool = True
) -> list[Path]:
    """Writes the table, the figures and their data, and returns the paths of the figures as PNG."""
    from pushpull_net.report.style import house_style, save  # matplotlib takes a second to load
    from pushpull_net.report.sweeps.convergence_figure import convergence_figure
    from pushpull_net.report.sweeps.levels_figure import levels_figure

    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
    _replace(out / f"{TABLE}.csv", table_text(summarise(runs)))
    with house_style():
        paths = save(levels_figure(study, runs), out / TABLE)
        for level in sorted({level for _, level in curves}):
            bands = {
                (label, effort, error): band(curves[label, level], effort, error)
                for label, effort, error in itertools.product(study.labels, EFFORTS, ERRORS)
                if (label, level) in curves
            }
            stem = f"{_CONVERGENCE}{level:.12g}"
            points = ((*key, *point) for key, rows in bands.items() for point in rows.tolist())
            rows = [dict(zip(_BAND_COLUMNS, point, strict=True)) for point in points]
            _replace(out / f"{stem}.csv", table_text(rows))
            at_level = [run for run in runs if run["level"] == level]
            paths += save(convergence_figure(study, at_level, bands, log_rounds), out / stem)
    return [path for path in paths if path.suffix == ".png"]


def _earlier_scenario(path: Path) -> tuple[str | None, list[str]]:
    """The folder and the files of the scenario that an earlier sweep kept here. No other folder is ours to change."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        description = json.loads((path / SETTINGS).read_bytes())
        name = description["scenario"]
        if _SCENARIO_FOLDER.fullmatch(name) and not (path / name).is_symlink():
            return name, list(description["scenario_files"])
    return None, []


def _files_in(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def _json_text(description: Mapping[str, Any]) -> str:
    """Strict JSON. On the simulator an option may be any object, which is then kept as its `repr`."""

    def plain(value: object) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)

    return to_json(description, indent=2, inf_nan_mode="strings", fallback=plain).decode() + "\n"


def _replace(path: Path, text: str) -> None:
    """A write that fails or is interrupted leaves the file as it was."""
    draft = path.with_name(f"{path.name}.part")
    with _writing(path.parent):
        try:
            draft.write_bytes(text.encode(errors="replace"))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot write the sweep: {error.strerror}") from None
