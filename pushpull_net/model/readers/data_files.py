"""A scenario's data files as arrays, each with a record of what was taken from it."""

import csv
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pushpull_net.model.readers import matrices
from pushpull_net.model.readers.sheets import Sheet, TextSheet, WorkbookSheet
from pushpull_net.model.readers.tables import DataTable
from pushpull_net.model.readers.text_files import decode, read_bytes
from pushpull_net.model.validation.arrays import Data, to_array
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.errors import InputError

_WORKBOOKS = (".xlsx", ".xlsm")


@dataclass(frozen=True, eq=False)
class DataFile:
    path: Path
    values: Data
    headings: Sequence[str] = ()
    labels: Sequence[str] = ()
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sheet: str = ""  # where the workbook has several
    content: bytes | None = None  # the table's file, if it holds no numbers but these
    picked: Collection[str] = ()  # "columns" and "rows", where they were picked by name

    @property
    def is_table(self) -> bool:
        return self.path.suffix.lower() not in matrices.READERS

    def as_csv(self) -> bytes:
        """Just what was taken, under its headings and labels if it reads back the same with them."""
        width = len(self.headings) or self.values.size // (
            len(self.labels) or len(np.atleast_1d(self.values))
        )
        matrix = self.values.reshape(-1, width)
        bare = [list(map(repr, row)) for row in matrix.tolist()]
        rows = [[label, *row] for label, row in zip(self.labels, bare, strict=True)] if self.labels else bare
        header = ["", *self.headings] if self.labels else list(self.headings)
        text = _csv([header, *rows] if self.headings else rows)
        try:
            again = DataTable(TextSheet(text)).take()
            is_same = again.values.tolist() == matrix.tolist() and not again.notes
        except InputError:
            is_same = False
        return (text if is_same else _csv(bare)).encode()


def _csv(rows: Sequence[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


class DataReader:
    """Reads each file once, however many agents take something from it."""

    def __init__(self) -> None:
        self._tables: dict[tuple[Path, str | None], tuple[bytes, Sheet, DataTable]] = {}
        self._taken: dict[object, DataFile] = {}

    def read(
        self, path: Path, columns: Sequence[str] = (), rows: Sequence[str] = (), sheet: str | None = None
    ) -> DataFile:
        """A table of one row or one column is a vector, and one of a single cell is a number."""
        key = (path, tuple(columns), tuple(rows), sheet)
        if key not in self._taken:
            self._taken[key] = self._read(path, columns, rows, sheet)
        return self._taken[key]

    def _read(self, path: Path, columns: Sequence[str], rows: Sequence[str], name: str | None) -> DataFile:
        if name is not None and path.suffix.lower() not in _WORKBOOKS:
            raise InputError("sheet goes only with an .xlsx workbook")
        if path.suffix.lower() in matrices.READERS:
            if columns or rows:
                raise InputError("it has no headings; index it in the expression, as in A[:, 0]")
            return DataFile(path, matrices.read_matrix(path))
        if (path, name) not in self._tables:
            raw = read_bytes(path)
            is_workbook = path.suffix.lower() in _WORKBOOKS and raw.startswith(b"PK")
            sheet: Sheet = WorkbookSheet(raw, name) if is_workbook else TextSheet(decode(raw)[0])
            self._tables[path, name] = raw, sheet, DataTable(sheet)
        raw, sheet, table = self._tables[path, name]
        with place(sheet.title and f"sheet {quoted(sheet.title)}"):
            values, headings, labels, skipped, notes = table.take(columns, rows)
        content = None if columns or rows or sheet.title else raw
        picked = [key for key, names in (("columns", columns), ("rows", rows)) if names]
        return DataFile(
            path, to_array(values.squeeze()), headings, labels, skipped, notes, sheet.title, content, picked
        )
