"""A sweep's folder, read back from its settings and its two tables. Its scenario is never loaded.

A spreadsheet may have saved the tables again, with another encoding, separator or decimal mark. The folders of
earlier releases have no settings, and fewer columns.
"""

import csv
import io
import math
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from pushpull_net.model.readers import cells
from pushpull_net.model.readers.documents import read_document
from pushpull_net.model.readers.text_files import decode
from pushpull_net.model.validation.locations import place, quoted
from pushpull_net.recording.folder_format import RUN, as_text
from pushpull_net.report.convergence import EFFORTS, ERRORS, Curve
from pushpull_net.report.sweeps.folder import CURVES, FORMAT, KIND, RUNS, SETTINGS, CurvesByBatch
from pushpull_net.report.sweeps.table import SCORES, TO_TARGET, Row, Study
from topology_server.common.errors import InputError
from topology_server.protocol.messages import Status

_SEPARATORS = ",;\t|"
_TEXTS = ("method", "status", "score", "notes")
_WORDS = {"status": get_args(Status), "score": SCORES}
_WHOLE_NUMBERS = ("seed", "round", "rounds", "bytes", "rounds_to_target", "bytes_to_target")
_MAY_BE_EMPTY = ("error", *ERRORS, *TO_TARGET, "notes", "gap")
_CASE = ("method", "level", "seed")
_RUN_COLUMNS = (*_CASE, "status", "rounds", "error", "seconds", "bytes")
_COLUMNS_SINCE_FORMAT_1 = ("score", "distance", "notes")


class StoredSweep(NamedTuple):
    study: Study
    runs: list[Row]
    curves: CurvesByBatch
    notes: list[str]  # These say what the folder lacks.


class _StoredSeries(BaseModel):
    label: str


class _StoredSettings(BaseModel):
    """The part of the settings that the figures need."""

    series: list[_StoredSeries]
    levels: list[float]
    seeds: list[int]
    level_label: str
    engine: Literal["sim", "tcp"]
    score: Literal["last", "average"]
    target: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None


def is_sweep_folder(folder: Path) -> bool:
    """A run folder is not, and neither is one that cannot be looked into."""
    found = {name for name in (RUN, SETTINGS, RUNS, CURVES) if os.path.exists(folder / name)}
    return bool(found) and RUN not in found


def read_sweep(folder: Path) -> StoredSweep:
    settings = _read_settings(folder / SETTINGS) if (folder / SETTINGS).exists() else None
    if not (folder / RUNS).exists():
        raise InputError(
            f"{folder} has no {RUNS}: either no run of the sweep finished, or the file was removed"
        )
    runs = _read_runs(folder / RUNS, settings)
    curves = _read_curves(folder / CURVES) if (folder / CURVES).exists() else {}

    notes = []
    if settings is None:
        study = Study([], level_label="fault level", engine=None)
        notes.append(
            f"{folder} has no {SETTINGS}, as an earlier release left it; so the fault is not named, the seconds "
            "may be virtual, and the curves may count the audits' rounds"
        )
    else:
        labels = [series.label for series in settings.series]
        study = Study(labels, settings.level_label, settings.engine, settings.score, settings.target)
        planned = len(labels) * len(settings.levels) * len(settings.seeds)
        if len(runs) < planned:
            notes.append(f"{RUNS} has {len(runs)} of the sweep's {planned} runs")
    labels = list(dict.fromkeys([*study.labels, *(run["method"] for run in runs)]))
    runs.sort(key=lambda run: (labels.index(run["method"]), run["level"], run["seed"]))

    by_batch: CurvesByBatch = {}
    for run in runs:
        curve = curves.get(_case_of(run))
        if curve is not None:
            by_batch.setdefault((run["method"], run["level"]), []).append(curve)
        run.setdefault("distance", None if curve is None else float(curve["distance"][-1]))
    lacking = len(runs) - sum(map(len, by_batch.values()))
    if lacking:
        notes.append(
            f"{CURVES} lacks {lacking} of the {len(runs)} runs, which the convergence figures leave out"
        )
    return StoredSweep(study._replace(labels=labels), runs, by_batch, notes)


def _read_settings(path: Path) -> _StoredSettings:
    with place(str(path)):
        description, _ = read_document(path)
        if not isinstance(description, dict) or description.get("kind") != KIND:
            raise InputError("it was not written by pushpull sweep")
        if description.get("format") not in range(1, FORMAT + 1):
            raise InputError(
                f"it has the format {quoted(description.get('format'))}, and this version knows formats up to "
                f"{FORMAT}; upgrade pushpull-net"
            )
        try:
            return _StoredSettings.model_validate(description)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"it is damaged: {first['loc'][0]}: {first['msg'].lower()}") from None


def _read_runs(path: Path, settings: _StoredSettings | None) -> list[Row]:
    required = list(_RUN_COLUMNS)
    if settings is not None:
        required += _COLUMNS_SINCE_FORMAT_1
        if settings.target is not None:
            required += TO_TARGET
    with place(str(path)):
        runs = _read_table(path, required, optional=(*_COLUMNS_SINCE_FORMAT_1, "gap"))
        if not runs:
            raise InputError("it has no run")
        seen = set()
        for run in runs:
            if _case_of(run) in seen:
                raise InputError(
                    f"it has two runs of {quoted(run['method'])} at level {run['level']:g} with seed {run['seed']}"
                )
            seen.add(_case_of(run))
    return [{"score": "last", "notes": ""} | run for run in runs]


def _read_curves(path: Path) -> dict[tuple[Any, ...], Curve]:
    by_case: dict[tuple[Any, ...], list[Row]] = {}
    with place(str(path)):
        points = _read_table(path, (*_CASE, *EFFORTS, *ERRORS))
    for point in sorted(points, key=lambda point: point["round"]):
        by_case.setdefault(_case_of(point), []).append(point)
    return {
        case: {name: np.array([point[name] for point in own], dtype=float) for name in (*EFFORTS, *ERRORS)}
        for case, own in by_case.items()
    }


def _case_of(row: Row) -> tuple[Any, ...]:
    return tuple(row[key] for key in _CASE)


def _read_table(path: Path, required: Collection[str], optional: Collection[str] = ()) -> list[Row]:
    """The rows under the header, with the columns of these names."""
    try:
        text, _ = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    separator, header, body = _split(text)
    for name in required:
        if name not in header:
            raise InputError(f"it has no column '{name}'")
    # A sweep that was killed may have written only a part of its last line.
    if body and not text.endswith("\n") and len(body[-1].cells) < len(header):
        body.pop()
    # Some programs leave out the empty cells at a row's end.
    width = max(at + 1 for at, name in enumerate(header) if name)
    for row in body:
        if any(row.cells[width:]):
            cells.refuse(row, width, "the row has more cells than the header")
    names = [name for name in dict.fromkeys([*required, *optional]) if name in header]
    columns = [_column(name, header.index(name), body, separator) for name in names]
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def _split(text: str) -> tuple[str, list[str], list[cells.Row]]:
    """The separator, the header and the rows. The header is the first row that has `level` and `seed`."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = (cells.Row(reader.line_num, [cell.strip() for cell in line]) for line in reader)
        try:
            for row in rows:
                header = [cell.lower() for cell in row.cells]
                if "level" in header and "seed" in header:
                    return separator, header, [row for row in rows if row.filled]
        except csv.Error as error:
            raise InputError(f"row {reader.line_num}: {error}") from None
    raise InputError("it has no header with the columns 'level' and 'seed'")


def _column(name: str, at: int, body: Sequence[cells.Row], separator: str) -> list[Any]:
    filled = [row for row in body if row.cell(at)]
    if len(filled) < len(body) and name not in _MAY_BE_EMPTY:
        cells.refuse(next(row for row in body if not row.cell(at)), at, f"the cell under '{name}' is empty")
    for row in body:
        if name in _WORDS and row.cell(at) not in _WORDS[name]:
            cells.refuse(
                row, at, f"{name} must be one of {', '.join(_WORDS[name])}, not {quoted(row.cell(at))}"
            )
    if name in _TEXTS:
        return [_unmarked(row.cell(at)) for row in body]
    values: dict[int, float] = {}  # by row
    for row, number in zip(filled, _numbers(filled, at, body, separator), strict=True):
        if name != "level" and number < 0:
            cells.refuse(row, at, f"{name} cannot be negative")
        if name in _WHOLE_NUMBERS and not number.is_integer():
            cells.refuse(row, at, f"{name} must be a whole number, not {quoted(row.cell(at))}")
        if name in _WHOLE_NUMBERS:
            # A seed may have more digits than a float holds.
            values[row.number] = int(row.cell(at)) if row.cell(at).isdecimal() else int(number)
        else:
            values[row.number] = number
    return [values.get(row.number) for row in body]


def _numbers(rows: Sequence[cells.Row], at: int, body: Sequence[cells.Row], separator: str) -> list[float]:
    """A table that is as we wrote it is read at the speed of `float`."""
    try:
        numbers = [float(row.cell(at)) for row in rows]
        if separator == "," and all(map(math.isfinite, numbers)):
            return numbers
    except ValueError:
        pass
    signed = [row._replace(cells=list(map(cells.plain_signs, row.cells))) for row in rows]
    return cells.read_numbers(signed, [at], separator == ";", body).ravel().tolist()


def _unmarked(cell: str) -> str:
    """The text without the mark that `as_text` put before it."""
    return cell[1:] if cell and as_text(cell[1:]) == cell else cell
