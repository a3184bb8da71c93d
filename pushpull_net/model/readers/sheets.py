"""A text table or a workbook's sheet as rows of cells, whatever its separator."""

import datetime
import io
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pushpull_net.model.readers import comments
from pushpull_net.model.readers.cells import (
    Row,
    is_label,
    is_number,
    is_time,
    is_word,
    plain_signs,
    refuse,
)
from pushpull_net.model.readers.delimited import split_cells, split_row, trimmed
from pushpull_net.model.readers.text_files import require_small_archive
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError, list_briefly, suggestion

Line = tuple[int, str]

MOST_TITLES = 200  # rows in which a header is looked for
_FIGURES = re.compile(r"""[-+.,;|\s"'’]*+[0-9][-+0-9.,;|\seE"'’]*+""")
_NUMBERED_ROW = re.compile(r"\s*#[0-9]+(?: *[,;|\t]| +[-+.]?[0-9])")
_QUOTED = re.compile(r'"[^"]*+"')
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?:[^"]|""){0,500}+"(?![^\n,;\t|])')
_TWO_WHOLE_NUMBERS = re.compile(r"[-+]?[0-9]++(,[0-9]++([eE][-+][0-9]++)?)?")
_ONLY_AS_DECIMAL = re.compile(r"-0,.*|.*,0[0-9]+.*")


class Sheet:
    """The rows that hold something. Each keeps its number."""

    comma_is_decimal = False

    def __init__(self) -> None:
        self.remarks: list[Line] = []  # the comments
        self.gaps: list[Line] = []  # the empty rows
        self.notes: list[str] = []
        self.title = ""  # which sheet of a workbook it is, where there are several
        self.rows: Sequence[Row] = []

    def fields(self, at: int) -> int:
        """How many cells a row has, counting empty ones at its end."""
        return len(self.rows[at].cells)

    def plain_numbers(self, first: int) -> Array | None:
        """The rows from `first` on at numpy's speed, if nothing about them is odd."""
        return None

    def _sort_out(self, marked: Sequence[Row], others: Sequence[Row], is_spaced: bool = False) -> list[Row]:
        """Returns the lines of `marked` that are rows of the table, and notes comments that look like rows."""
        if not marked:
            return []
        sample = [*others[:MOST_TITLES], *others[max(MOST_TITLES, len(others) - MOST_TITLES) :]]
        rows = comments.table_rows(marked, sample, is_spaced)
        taken = {row.number for row in rows}
        self.remarks = [(number, text) for number, text in self.remarks if number not in taken]
        left_out = [row for row in marked if row.number not in taken]
        self.notes += comments.doubts(left_out, sorted(sample + rows), is_spaced)
        return rows


def _unwrapped(text: str) -> str:
    """A quoted name or heading may run over several lines, and is still one cell."""

    def joined(cell: re.Match[str]) -> str:
        return cell[0].replace("\n", " ") if is_word(cell[0].strip('"\n')) else cell[0]

    return _QUOTED_CELL.sub(joined, text) if '"' in text else text


class TextSheet(Sheet):
    def __init__(self, text: str) -> None:
        super().__init__()
        separators = max(map(text.count, ";\t|")) or text.count(",") or len(text) // 16
        limits.require_within(text.count("\n") + separators, limits.ENTRIES, "cells in a table")
        self._lines: list[Line] = []
        declared = ""
        for number, line in enumerate(_unwrapped(plain_signs(text)).rstrip().split("\n"), 1):
            if not line.strip(' \t,;|"\u00a0'):
                self.gaps.append((number, line))
            elif line.lstrip().startswith("#") and comments.is_marked(re.split(r"[\s,;|]", line.strip())[0]):
                self.remarks.append((number, line.strip()))
            elif not self._lines and (match := re.fullmatch(r'"?sep=(.)"?', line, re.IGNORECASE)):
                declared = match[1]
            else:
                self._lines.append((number, line))
        self._delimiter = declared or self._find_delimiter()
        self.comma_is_decimal = self._delimiter == ";"
        texts = dict(self.remarks)
        marked = [self._split_remark(number, text) for number, text in self.remarks]
        others = _SplitOnDemand(self._lines, self._delimiter)
        if rows := self._sort_out(marked, others, is_spaced=self._delimiter == " "):
            self._lines = sorted(self._lines + [(row.number, texts[row.number]) for row in rows])
        self.rows = _SplitOnDemand(self._lines, self._delimiter)

    def fields(self, at: int) -> int:
        line = _QUOTED.sub("0", self._lines[at][1])
        mark = self._delimiter.strip(" ")
        return line.count(mark) + 1 if mark else super().fields(at)

    def plain_numbers(self, first: int) -> Array | None:
        texts = [text for _, text in self._lines[first:]]
        if self._delimiter == ";" and not any("." in text for text in texts):
            texts = [text.replace(",", ".") for text in texts]
        try:
            values = np.loadtxt(texts, delimiter=self._delimiter.strip(" ") or None, comments=None, ndmin=2)
        except (ValueError, TypeError):
            return None
        return values if np.isfinite(values).all() and (self._delimiter or values.shape[1] == 1) else None

    def _split_remark(self, number: int, text: str) -> Row:
        try:
            return split_row(number, text, self._delimiter)
        except InputError:  # a comment may hold anything
            return Row(number, [text])

    def _telling_lines(self) -> list[str]:
        """The first and last lines. Those like `#1,10` count unless others hold numbers alone."""
        ends = self._lines[:MOST_TITLES] + self._lines[-MOST_TITLES:]
        numbered = [(number, text) for number, text in self.remarks if _NUMBERED_ROW.match(text)]
        if numbered and not any(_FIGURES.fullmatch(text) for _, text in ends):
            ends = sorted({*ends, *numbered[-MOST_TITLES:]})
        return [text for _, text in ends]

    def _find_delimiter(self) -> str:
        """From the rows of data, and not the titles. Nothing means a single column."""
        if not (lines := self._telling_lines()):
            return ""
        last = next(
            (text for text in reversed(lines) if re.search(r"(^|[\s,;|\"])[-+.]?\d", text)), lines[-1]
        )
        is_labelled = not _FIGURES.fullmatch(last) or is_time(re.split(r"[\s,;|]", last.strip(' "'))[0])
        figures = self._labelled_rows(lines, last) if is_labelled else filter(_FIGURES.fullmatch, lines)
        sample = "\n".join(_QUOTED.sub("0", text).strip() for text in figures)
        for mark in ";\t|":
            is_common = not is_labelled or all(mark in text for text in sample.split("\n"))
            if mark in sample and is_common and not (mark == "\t" and re.search(r",[ \t]*\t", sample)):
                return mark
        if "," not in sample:
            return " " if " " in sample else ""
        if is_labelled:  # `Unit 1,5` has two cells either way, so a header must show that spaces part them
            width = len(split_cells(last, " "))
            headers = (split_cells(text, " ") for text in lines if "," not in text)
            is_spaced = any(len(cells) == width and all(map(is_label, cells)) for cells in headers)
            return " " if is_spaced and not any(re.search(r"\D,|,\D", text) for text in lines) else ","
        if re.search(r"[0-9.] +[-+.0-9]", sample) and not re.search(
            r", |(?<![0-9,.])[0-9]{1,3} [0-9]{3}[,.]", sample
        ):
            return " "
        return ";" if self._is_one_column_with_commas() else ","

    @staticmethod
    def _labelled_rows(lines: Sequence[str], last: str) -> list[str]:
        """The last rows that end in a number, which a title or a footnote seldom does."""
        return [text for text in lines if re.search(r"[,;|\t][\s\"]*[-+.]?\d[^a-df-zA-DF-Z]*$", text)][
            -2:
        ] or [last]

    def _is_one_column_with_commas(self) -> bool:
        """Whether `1,5` is one number here. Only the table's other lines can tell."""
        figures = [(number, text.strip()) for number, text in self._lines if not is_word(text.strip())]
        if not figures or not all(_TWO_WHOLE_NUMBERS.fullmatch(text) for _, text in figures):
            return False
        paired = [(number, text) for number, text in figures if "," in text]
        if not paired:
            return False
        may_be_thousands = all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", text) for _, text in paired)
        has_odd_zero = any(_ONLY_AS_DECIMAL.fullmatch(text) for _, text in paired)
        if has_odd_zero and not may_be_thousands:
            return True
        number, text = paired[0]
        remedy = "if it is one number with a decimal comma, end the row with ;"
        if has_odd_zero or len(paired) < len(figures):
            short = next(
                (f", and row {n}, column 2 would be empty" for n, line in figures if "," not in line), ""
            )
            refuse(Row(number, []), 0, f"{quoted(text)} is ambiguous: it may be two cells{short}; {remedy}")
        above = [line for at, line in self._lines if at < figures[0][0]]
        if not above or "," not in above[-1]:
            self.notes.append(f"row {number}, column 1: {quoted(text)} is read as two columns; {remedy}")
        return False


class _SplitOnDemand(Sequence[Row]):
    """Most rows of a plain table go to numpy, and are never split here."""

    def __init__(self, lines: list[Line], delimiter: str) -> None:
        self._lines = lines
        self._delimiter = delimiter

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [split_row(number, line, self._delimiter) for number, line in self._lines[at]]
        number, line = self._lines[at]
        return split_row(number, line, self._delimiter)


class WorkbookSheet(Sheet):
    """One sheet of an .xlsx file. A formula has the value that was saved with it."""

    def __init__(self, raw: bytes, name: str | None) -> None:
        super().__init__()
        require_small_archive(raw, limits.FILE_BYTES)
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no numbers
                self._read(raw, name)
        except InputError:
            raise
        except Exception as error:  # openpyxl lets many kinds through on a damaged file
            cause = quoted(error, 120)[1:-1]
            raise InputError(f"not a workbook that can be read ({cause}); save it as .xlsx or CSV") from None

    def fields(self, at: int) -> int:
        return self._width

    @cached_property
    def _width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def _read(self, raw: bytes, name: str | None) -> None:
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        sheet = self._choose(book.worksheets, name)
        self.title = sheet.title if len(book.worksheets) > 1 else ""
        rows: list[Row] = []
        marked: list[Row] = []
        count = 0
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            count += 1 + len(values)
            limits.require_within(count, limits.SHEET_CELLS, "cells in a sheet")
            if not (cells := trimmed(list(map(_text, values)))):
                self.gaps.append((number, ""))
            elif comments.is_marked(cells[0]):
                marked.append(Row(number, cells))
                self.remarks.append((number, ",".join(cells)))
            else:
                rows.append(Row(number, cells))
        self.rows = rows = sorted(rows + self._sort_out(marked, rows))
        self.gaps = [gap for gap in self.gaps if rows and gap[0] < rows[-1].number]

    def _choose(self, sheets: Sequence[Any], name: str | None) -> Any:
        titles = list_briefly([quoted(sheet.title) for sheet in sheets], 40)
        if name is None:
            used = [s for s in sheets if s.sheet_state == "visible" and _has_numbers(s)] or sheets
            if len(used) > 1:
                self.notes.append(
                    f"of its sheets {titles}, {quoted(used[0].title)} is read; name one with sheet"
                )
            return used[0]
        for sheet in sheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        near = suggestion(name[:80], [sheet.title for sheet in sheets])
        raise InputError(f"there is no sheet {quoted(name)}; the sheets are {titles}{near}")


def _has_numbers(sheet: Any) -> bool:
    return any(
        is_number(_text(value))
        for values in sheet.iter_rows(max_row=MOST_TITLES, values_only=True)
        for value in values
    )


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return cell_of_time(value)
    return "" if value is None else plain_signs(str(value)).strip()


def cell_of_time(value: datetime.date | datetime.time) -> str:
    """As `2026-03-01 00:00`, with seconds only where there are some."""
    return re.sub(r"(:\d\d):00$", r"\1", str(value))
