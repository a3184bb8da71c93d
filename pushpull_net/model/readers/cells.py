"""The numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple, NoReturn

import numpy as np

from pushpull_net.model.compiler.parser import MINUS_SIGNS
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_GAPS = " \u00a0\u2009\u202f'’"
_PLAIN_SIGNS = str.maketrans(MINUS_SIGNS, "-" * len(MINUS_SIGNS))
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# By decimal mark. Thousands may be grouped with a gap, or with the other mark.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{_GAPS}{other}][0-9]{{3}})++)(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n/?a|null|none|true|false|#[a-z/0]+[!?]|#n/a|[-?.]+", re.IGNORECASE
)
_NEARLY_A_NUMBER = re.compile(r"[-+(<>~=$€£ .,'\"]*+\d")
_TIME = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}\.?([ T,].*)?|\d{1,2}:\d\d.*"  # 01.03.2026 00:00, 2026-03-01, 9:30
    r"|\d{4}[-/ ]?[QWHM]\d\d?|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d\d?[/.]\d\d?\.|\d\d?/\d\d?"  # 2026-Q1, 03/2026, 1.3.
    r"|\d{1,4}(st|nd|rd|th)?[-./ ]*(jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz]).*"  # 1-Mar-26
    r"|\d\d?[-./ ]+[^\W\d]{3,}[-./ ]+\d{4}.*|\d\d? ?[ap]m|\d\d?h\d\d|\d\d?-\d\d?|\d{8}T\d+Z?",  # 1 juin 2026, 9 am
    re.IGNORECASE,
)
YEAR = re.compile(r"(19|20|21)\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^a-z0-9]+|[^ ]*[/$€£%°][^ ]*|(in )?([kmgt]?(wh?|va|var|v|j|hz|g|m)|[sht]|min|p\.?u\.?|eur|usd|gbp)",
    re.IGNORECASE,
)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet counts, from 1
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def plain_signs(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_SIGNS)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the words that programs write where they have no number."""
    return bool(_MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is plainly text, and not a number gone wrong such as `1.2.3`, `5%` or `NaN`."""
    return bool(cell) and not is_missing(cell) and not _NEARLY_A_NUMBER.match(cell)


def is_time(cell: str) -> bool:
    """Whether it is a date or a time of day. It only labels a row, so which one does not matter."""
    return bool(_TIME.fullmatch(cell)) and not is_number(cell)


def is_label(cell: str) -> bool:
    return is_word(cell) or is_time(cell)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) and not is_missing(cell.strip("-"))


def are_years(cells: Sequence[str]) -> bool:
    if len(cells) < 2 or not all(map(YEAR.fullmatch, cells)):
        return False
    steps = np.diff(list(map(int, cells)))
    return bool(abs(steps).max() <= 20 and ((steps > 0).all() or (steps < 0).all()))


def refuse(row: Row, column: int, cause: str) -> NoReturn:
    raise InputError(f"row {row.number}, column {column + 1}: {cause}")


def read_numbers(
    rows: Sequence[Row], columns: Sequence[int], comma_is_decimal: bool, table: Sequence[Row]
) -> Array:
    """`comma_is_decimal` settles `1,234` where no other cell of the `table` shows which mark it uses."""
    for row, column, cell in _cells(rows, columns):
        if not cell:
            refuse(row, column, "the cell is empty, among numbers; fill it in, with 0 if that is meant")
        if not is_number(cell):
            remedy = "give a finite number" if is_missing(cell) else "mend it, or pick columns by heading"
            refuse(row, column, f"{quoted(cell, 40)} is not a number; {remedy}")
    mark = _decimal_mark(rows, columns, comma_is_decimal, table)
    other = "," if mark == "." else "."
    plain = str.maketrans({**dict.fromkeys(_GAPS + other), mark: "."})
    values = np.fromiter((float(cell.translate(plain)) for _, _, cell in _cells(rows, columns)), float)
    if (huge := np.flatnonzero(np.isinf(values))).size:
        at, column = divmod(int(huge[0]), len(columns))
        refuse(rows[at], columns[column], "the number is too large for floating point")
    return values.reshape(len(rows), len(columns))


def _cells(rows: Sequence[Row], columns: Sequence[int]) -> Iterator[tuple[Row, int, str]]:
    return ((row, c, row.cell(c)) for row in rows for c in columns)


def _clues(table: Sequence[Row], is_needed: Callable[[], bool]) -> Iterator[tuple[Row, int, str]]:
    """Numbers that were not picked, for as long as those that were leave the decimal mark open."""
    for row in table:
        for column, cell in enumerate(row.cells):
            if not is_needed():
                return
            if is_number(cell) and not _EITHER_WAY.fullmatch(cell):
                yield row, column, cell


def _decimal_mark(
    rows: Sequence[Row], columns: Sequence[int], comma_is_decimal: bool, table: Sequence[Row]
) -> str:
    shown: dict[str, tuple[Row, int, str]] = {}  # the first cell that can only have this decimal mark
    doubtful: dict[str, tuple[Row, int, str]] = {}  # the first like 1,234 or 1.234, by its mark
    grouped = False
    for found in chain(_cells(rows, columns), _clues(table, lambda: bool(doubtful) and not shown)):
        cell = found[2]
        if _EITHER_WAY.fullmatch(cell):
            doubtful.setdefault(cell[-4], found)
        elif "," in cell or "." in cell:
            mark = "." if _NUMBERS["."].fullmatch(cell) else ","
            shown.setdefault(mark, found)
            grouped = grouped or ("," if mark == "." else ".") in cell
    if len(shown) == 2:
        (_, _, first), (row, column, cell) = shown.values()
        refuse(
            row,
            column,
            f"{quoted(cell)} and {quoted(first)} have different decimal marks; use one throughout",
        )
    mark = next(iter(shown), "," if comma_is_decimal and "," in doubtful else ".")
    if (unclear := doubtful.get("," if mark == "." else ".")) and not grouped:
        row, column, cell = unclear
        whole = cell[:-4] + cell[-3:]
        decimal = f"{cell[:-4]}{next(iter(shown), cell[-4])}{cell[-3:]}0"
        refuse(
            row, column, f"{quoted(cell)} is ambiguous; write {whole} without a thousands mark, or {decimal}"
        )
    return mark
