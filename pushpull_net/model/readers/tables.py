"""The numbers in a sheet, found among its titles, headings and labels, and picked by those."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from pushpull_net.model.readers.cells import (
    YEAR,
    Row,
    are_years,
    is_label,
    is_missing,
    is_number,
    is_time,
    is_unit,
    is_word,
    plain_signs,
    read_numbers,
    refuse,
)
from pushpull_net.model.readers.sheets import MOST_TITLES, Sheet
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError, list_briefly, suggestion

_MOST_SHOWN = 20
_FILL_IN = "fill in any missing value"
_DATE_HEADING = re.compile(r"date|day|time|timestamp|datetime|datum|zeit", re.IGNORECASE)
_LEAST_DATE = 20_000  # as a spreadsheet counts days, which is 1954; 20260301 and Unix times are larger still
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|average|mean", re.IGNORECASE)


class Excerpt(NamedTuple):
    """What is taken from a table."""

    values: Array  # always a matrix
    headings: list[str]  # of its columns, if it has a header
    labels: list[str]  # of its rows, if it has such a column
    skipped: list[str]  # such as "row 1: 'price, load'"
    notes: list[str]  # what may have been read otherwise than it was meant


class DataTable:
    """Titles and a header come first, then the body, and then any footnotes."""

    def __init__(self, sheet: Sheet) -> None:
        if not sheet.rows:
            raise InputError("it holds no numbers")
        self._sheet = sheet
        self._top = sheet.rows[:MOST_TITLES]
        self._end = self._find_end()
        bottom = (sheet.rows[at].cells for at in reversed(range(self._end)[-MOST_TITLES:]))
        self._last = next((cells for cells in bottom if any(map(is_number, cells))), sheet.rows[-1].cells)
        self._is_plain = all(is_number(cell) for cell in self._last if cell)
        self._start = _count_titles(self._top) if self._is_plain else self._count_titles_above_labels()
        self._bodies: dict[int, _Body] = {}

    def take(self, columns: Sequence[str] = (), rows: Sequence[str] = ()) -> Excerpt:
        """The columns of these headings and the rows of these labels. With none, all that hold numbers."""
        start, header = self._find_header(columns)
        if self._is_plain and not columns and not rows and self._end == len(self._sheet.rows):
            values = self._sheet.plain_numbers(start)
            if values is not None:
                return self._all_numbers(values, range(values.shape[1]), header)
        if start not in self._bodies:
            self._bodies[start] = _Body(self._sheet.rows[start : self._end])
        body = self._bodies[start]
        picked, key = body.pick(rows) if rows else (body.rows, body.labels[0] if body.labels else None)
        if columns:
            places: Sequence[int] = self._pick_columns(header, columns, picked)
        else:
            places = range(max(body.labels.stop, 0 if key is None else key + 1), body.width)
        limits.require_within(len(picked) * len(places), limits.ENTRIES, "cells in a table")
        if not places:
            raise InputError("it holds labels, and no numbers")
        values = read_numbers(picked, places, self._sheet.comma_is_decimal, body.rows)
        if key is None and not columns:
            return self._all_numbers(values, places, header)
        labels = [] if key is None else [row.cell(key) for row in picked]
        notes = self._doubts_about_titles(start, header)
        if header and len(header.filled) == 1 and not rows and key is None:
            notes += self._doubts_about_blanks(header, picked[0])
        if not header and not rows:
            notes += _doubts_about_first_row(picked[0], places, values)
        if labels and not rows and _TOTAL.fullmatch(labels[-1].strip(" :")):
            total = f"row {picked[-1].number}, {quoted(labels[-1])},"
            if len(labels) > 2 and np.isclose(values[:-1].sum(0), values[-1], rtol=1e-3).any():
                notes.append(f"{total} sums the rows above, so it is left out")
                values, labels = values[:-1], labels[:-1]
            else:
                notes.append(f"{total} is read as data; if it is not, remove it")
        skipped = self._skipped_rows(start) + body.left_out(header, places, len(picked))
        return Excerpt(values, [header.cell(at) for at in places] if header else [], labels, skipped, notes)

    def _find_end(self) -> int:
        """Footnotes stand below an empty row, with one text to a row, under a table of several columns."""
        rows = self._sheet.rows
        end = len(self._sheet.rows)
        while end > 1 and len(cells := rows[end - 1].filled) == 1 and is_word(cells[0]):
            end -= 1
        above = rows[end - 1]
        is_apart = end < len(rows) and rows[end].number > above.number + 1
        return end if is_apart and len(above.filled) > 1 and any(map(is_number, above.cells)) else len(rows)

    def _count_titles_above_labels(self) -> int:
        """The body holds text too, so a header is a row with no number where the last row has one."""
        numeric = [at for at, cell in enumerate(self._last) if is_number(cell)]
        rows = self._top[: self._end - 1]
        start = 0
        if not numeric:
            return min(len(rows), 1)
        for at, row in enumerate(rows):
            cells = [row.cell(column) for column in numeric]
            if any(map(is_number, cells)):
                if start:
                    break
            elif (
                at > 1 and rows[at - 2].number == row.number - 2 and is_number(rows[at - 1].cell(numeric[-1]))
            ):
                break  # a row of data with a slip in it
            elif (
                any(map(is_label, cells)) and (start or cells[-1]) and not (start and is_time(row.filled[0]))
            ):
                start = at + 1
        if start:
            return start
        while start < len(rows) and len(rows[start].cells) <= numeric[-1] and is_label(rows[start].filled[0]):
            start += 1
        if start < len(rows):  # a header of numbers, over an empty corner or in years
            corner = numeric[0] > 0 and not any(rows[start].cells[: numeric[0]])
            if corner or are_years([rows[start].cell(column) for column in numeric]):
                start += 1
        return start

    def _find_header(self, wanted: Sequence[str]) -> tuple[int, Row | None]:
        """Where the body starts, and its header. A row of numbers is one if the wanted headings are in it."""
        start = self._start
        titles = self._top[: self._start]
        names = [row for row in titles if not _is_units(row)] or titles
        header = names[-1] if names else None
        keys = set(map(folded, wanted))

        def matches(row: Row) -> tuple[int, int]:
            return len(keys.intersection(map(folded, row.cells))), len(row.filled)

        wide = [row for row in titles if len(row.cells) >= min(len(self._last), 2)]
        best = max(reversed(wide), key=matches, default=None)
        if best is not None and keys.intersection(map(folded, best.cells)):
            return start, best
        if keys and start < min(len(self._top), self._end - 1):
            first = self._top[start]
            if any(is_number(cell) and folded(cell) in keys for cell in first.cells):
                return start + 1, first
        return start, header

    def _pick_columns(self, header: Row | None, wanted: Sequence[str], rows: Sequence[Row]) -> list[int]:
        if header is None:
            first = list_briefly([quoted(cell, 40) for cell in self._top[0].filled])
            cause = f"there is no heading {quoted(wanted[0])}, and no header; its first row is {first}"
            for number, text in self._sheet.remarks:
                if number < self._top[0].number and folded(wanted[0]) in folded(text):
                    raise InputError(
                        f"{cause}; row {number} is a comment, so remove its # if it is the header"
                    )
            raise InputError(cause)
        fields = self._sheet.fields(self._top.index(header))
        for row in rows:
            if len(row.cells) > fields:
                refuse(row, fields, f"the header, in row {header.number}, has only {fields} cells; add one")
        index = _index(header.cells)
        return [_look_up(name, header.cells, index, "heading") for name in wanted]

    def _all_numbers(self, values: Array, places: Sequence[int], header: Row | None) -> Excerpt:
        first = self._sheet.rows[self._start]
        notes = self._doubts_about_titles(self._start, header)
        skipped = self._skipped_rows(self._start)
        if header and len(first.cells) < len(header.cells) == self._sheet.fields(self._start):
            refuse(first, len(first.cells), "the cell is empty, though its column has a heading; fill it in")
        is_unheaded = header and len(header.cells) == places[-1] + 1 and not header.cell(places[0])
        notes += self._doubts_about_margin(header, first, places)
        if len(places) == 1:
            notes += _doubts_about_one_heading(header) + self._doubts_about_blanks(header, first)
        elif is_unheaded and _counts(values[:, 0]):
            notes.append(f"column {places[0] + 1} has no heading and numbers the rows, so it is left out")
            values, places = values[:, 1:], places[1:]
        elif header and _DATE_HEADING.fullmatch(header.cell(places[0])) and values[0, 0] > _LEAST_DATE:
            notes.append(f"column {places[0] + 1} is read as data; if it holds dates, pick the other columns")
        if not header or len(header.filled) == 1 < len(places):
            notes += _doubts_about_first_row(first, places, values)
            header = None
        return Excerpt(values, [header.cell(at) for at in places] if header else [], [], skipped, notes)

    def _doubts_about_titles(self, start: int, header: Row | None) -> list[str]:
        """A row just above the body that is as wide as it may be data with a word in place of a number."""
        notes = list(self._sheet.notes)
        titles = self._top[:start]
        shape = [is_number(cell) for cell in self._last]
        for above, row in zip([None, *titles], titles, strict=False):
            is_second = above and above.number + 1 == row.number and len(above.cells) == len(row.cells)
            if is_second and row is titles[-1] and not _is_units(row) and len(row.cells) == len(shape):
                doubt = "is skipped as a second heading; if it is data, give numbers"
            elif not self._is_plain and [is_number(cell) for cell in row.cells] == shape:
                doubt = "is skipped as a heading, though it holds numbers"
            elif not self._is_plain and row is header and len(row.filled) == 1 < len(shape) and row.cell(0):
                doubt = "is skipped as a title; if it is data, give numbers"
            else:
                continue
            notes.append(f"row {row.number}, {quoted(','.join(row.cells), 40)}, {doubt}")
        return notes

    def _doubts_about_blanks(self, header: Row | None, first: Row) -> list[str]:
        """In a single column an empty row may well be a missing value, the first and the last included."""
        sheet = self._sheet
        last = self._sheet.rows[self._end - 1]
        gaps = [(number, text) for number, text in sheet.gaps if header is None or number > header.number]
        cells = [number for number, text in gaps if text.strip() == '""']  # as programs write a missing value
        if cells and cells[0] < last.number:
            refuse(Row(cells[0], []), 0, "the cell is empty, among numbers; fill it in, or remove the row")
        # Without a header, space above the numbers is layout if it follows a comment or comes with a margin.
        is_commented = any(number < first.number for number, _ in sheet.remarks)
        top = first.number if header is None and (is_commented or not first.cell(0)) else 0
        blanks = [number for number, _ in gaps if top < number < last.number] + cells
        if not blanks:
            return []
        return [f"row {blanks[0]}, column {len(first.cells)} is empty, and is skipped; {_FILL_IN}"]

    def _doubts_about_margin(self, header: Row | None, first: Row, places: Sequence[int]) -> list[str]:
        """Empty cells to the left of the numbers may be missing values: under a heading, or in a single row."""
        if header:
            is_title = not header.cell(places[0])
            empty = [at for at in range(places[0]) if header.cell(at) and not is_title]
        else:
            is_alone = first.number == len(self._sheet.rows) == 1
            empty = list(range(places[0])) if is_alone else []
        if not empty:
            return []
        return [f"row {first.number}, column {empty[0] + 1} is empty, and is skipped; {_FILL_IN}"]

    def _skipped_rows(self, start: int) -> list[str]:
        sheet = self._sheet
        texts = [(row.number, ",".join(row.cells)) for row in (*self._top[:start], *sheet.rows[self._end :])]
        rows = [(number, quoted(text, 60)) for number, text in texts + sheet.remarks[:_MOST_SHOWN]]
        rows += [(number, "empty") for number, _ in sheet.gaps[:_MOST_SHOWN]]
        shown = [f"row {number}: {what}" for number, what in sorted(rows)[:_MOST_SHOWN]]
        more = len(texts) + len(sheet.remarks) + len(sheet.gaps) - len(shown)
        return [*shown, f"{more:,} more rows"] if more else shown


class _Body:
    """The rows of data. Many agents may each take a row of one table, so labels are indexed once."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.width = max(len(row.cells) for row in rows)
        self._margin = stop = min(row.cells.index(row.filled[0]) for row in rows if row.filled)
        while stop < self.width - 1 and _are_labels(row.cell(stop) for row in rows):
            stop += 1
        self.labels = range(self._margin, stop)  # the leading columns of names, dates or times

    @cached_property
    def _keys(self) -> list[tuple[int, list[str], dict[str, list[int]]]]:
        columns = {at: [row.cell(at) for row in self.rows] for at in self.labels or [self._margin]}
        return [(at, cells, _index(cells)) for at, cells in columns.items()]

    def pick(self, wanted: Sequence[str]) -> tuple[Sequence[Row], int]:
        """The rows of these labels, and the column that has them."""
        column, cells, index = next((key for key in self._keys if folded(wanted[0]) in key[2]), self._keys[0])
        return [self.rows[_look_up(name, cells, index, "row")] for name in wanted], column

    def left_out(self, header: Row | None, taken: Sequence[int], rows: int) -> list[str]:
        def name(at: int) -> str:
            return f"column {at + 1}" + (
                f" ({quoted(header.cell(at), 40)})" if header and header.cell(at) else ""
            )

        others = sorted(set(range(self.labels.stop, self.width)) - set(taken))
        ends = (self.rows[0], self.rows[-1])
        lines = [
            f"{name(at)}: the rows' labels, {' to '.join(quoted(row.cell(at), 40) for row in ends)}"
            for at in self.labels
        ]
        if others:
            lines.append(list_briefly(list(map(name, others))))
        more = len(self.rows) - rows
        if more > 0:
            lines.append("1 other row" if more == 1 else f"{more:,} other rows")
        return lines


def _count_titles(top: Sequence[Row]) -> int:
    """The rows above a body of numbers alone. A row of data with a slip in it is not counted."""
    last = next((at for at, row in enumerate(top) if all(map(is_number, row.filled))), len(top) - 1)
    width = len(top[last].cells)
    titles = 0
    for at, row in enumerate(top[:last]):
        cells = row.filled
        is_units = at == titles > 0 and any(map(is_word, cells)) and not any(map(is_number, cells))
        if is_units or all(map(is_label, cells)) or row.cell(0) == "#":
            titles = at + 1  # and whatever stands above a header is a title too
        elif (
            at == titles and len(row.cells) != width and not is_number(cells[0]) and not is_missing(cells[0])
        ):
            titles += 1
    return titles


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.filled if cell != "#"]  # a lone # may as well be a heading
    return 2 * sum(map(is_unit, cells)) >= len(cells)


def _are_labels(cells: Iterable[str]) -> bool:
    """No number, and mostly names, dates or times: a region may be called NA, but `5%` is a number gone wrong."""
    votes = 0
    for cell in cells:
        if is_number(cell):
            return False
        votes += 1 if is_label(cell) else -1 if cell else 0
    return votes >= 0


def folded(name: str) -> str:
    """A name as it is compared. A date is the same with and without a time of midnight."""
    plain = " ".join(plain_signs(normalize("NFC", name)).casefold().split())
    return re.sub(r"[ t]00:00(:00)?$", "", plain) if is_time(name) else plain


def _index(names: Sequence[str]) -> dict[str, list[int]]:
    index = defaultdict(list)
    for at, name in enumerate(names):
        index[folded(name)].append(at)
    return index


def _look_up(name: str, names: Sequence[str], index: dict[str, list[int]], kind: str) -> int:
    """Letter case counts only between names that differ in nothing else."""
    found = index.get(folded(name), [])
    found = [at for at in found if names[at] == name] or found
    if len(found) == 1:
        return found[0]
    known = f"the {kind}s are {list_briefly([quoted(other, 40) for other in names if other], 40)}"
    if found:
        raise InputError(f"the {kind} {quoted(name)} is repeated, {len(found)} times; {known}; rename one")
    raise InputError(f"there is no {kind} {quoted(name)}; {known}{suggestion(name[:80], names[:2000])}")


def _doubts_about_one_heading(header: Row | None) -> list[str]:
    """Above a single column, a heading with a number in it may be a mistyped value."""
    if header and re.search(r"(?<!\w)\d|\d[.,]\d", heading := " ".join(header.cells)):
        return [f"row {header.number}, column 1, {quoted(heading, 40)}, is skipped as a heading"]
    return []


def _doubts_about_first_row(first: Row, places: Sequence[int], values: Array) -> list[str]:
    """A header of numbers: 0, 1, 2 as pandas writes over a bare matrix, the hours of a day, or years."""
    cells = [first.cell(at) for at in places]
    below = values[1:]
    if not below.size or not all(map(str.isdigit, cells)):
        return []
    has_fractions = bool((below != below.round()).any())
    is_near = bool((abs(below - 2000) < 200).any())
    if len(cells) == 1:
        is_header = bool(YEAR.fullmatch(cells[0])) and not is_near and abs(below).max() < 1000
    elif _counts(values[0]):
        is_header = has_fractions or (len(cells) > 5 and (np.diff(below[0]) != 1).any())
    else:
        is_header = are_years(cells) and (has_fractions or not is_near or values[0, 1] - values[0, 0] == 1)
    return [f"row {first.number} is read as data; if it numbers the columns, remove it"] if is_header else []


def _counts(values: Array) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
