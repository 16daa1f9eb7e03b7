"""Excel workbooks."""

import io
import warnings
from enum import IntEnum
from typing import Any, NamedTuple

from gpubsm._io.headers import (
    TITLES_OF_A_HEADER,
    TOP_ROWS,
    Rows,
    count_filled,
    count_known_titles,
    table_of,
)
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import folded
from gpubsm._support.clock import Stopped
from gpubsm._support.machine import optional_module

_ROWS_PER_CLOCK_CHECK = 256  # openpyxl is slow, so the clock is checked often.


class _Looks(IntEnum):
    """What a sheet looks like. The higher, the likelier it is to hold the data."""

    EMPTY = 0
    COVER_SHEET = 1
    PERHAPS_A_TABLE = 2
    TABLE = 3


class _Sheet(NamedTuple):
    """A sheet that has been read."""

    title: str
    rows: Rows
    looks: _Looks


def read_workbook(data: bytes, request: Request) -> Table:
    """Return the table on the sheet that --sheet names, or else on the likeliest sheet."""
    openpyxl = optional_module("openpyxl", "tables")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles, which play no part.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _best_sheet(book, request)
    except Stopped:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as an Excel workbook ({error}); save it again") from None

    names = ", ".join(map(repr, book.sheetnames))
    if not sheet.rows:
        wanted = "any sheet" if request.sheet is None else f"a sheet {request.sheet!r}"
        raise ValueError(f"there is no data in {wanted}; the sheets are {names}")
    table = table_of(sheet.rows, request)
    note = f"sheet {sheet.title!r}"
    if len(book.sheetnames) > 1:
        note += f" (--sheet picks another of {names})"
    table.notes.insert(0, note)
    return table


def cell_of(value: Any) -> Any:
    """Return a value of any type as a table's cell, which is a number or stripped text."""
    if isinstance(value, int | float):
        return value
    if value is None:
        return ""
    return str(value).strip()


def _best_sheet(book: Any, request: Request) -> _Sheet:
    """Return the first of the sheets that look most like a table, among those --sheet allows."""
    best = _Sheet(title="", rows=[], looks=_Looks.EMPTY)
    for worksheet in book.worksheets:
        if request.sheet is not None and folded(worksheet.title) != folded(request.sheet):
            continue
        rows = _rows(worksheet, request)
        looks = _looks(rows, request)
        if looks > best.looks:
            best = _Sheet(title=worksheet.title, rows=rows, looks=looks)
        if looks == _Looks.TABLE:
            break
    return best


def _rows(worksheet: Any, request: Request) -> Rows:
    worksheet.reset_dimensions()  # The stated size may be wrong, or absurd.
    rows = []
    for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
        if any(cell is not None for cell in row):
            rows.append((number, [cell_of(cell) for cell in row]))
        if number % _ROWS_PER_CLOCK_CHECK == 0:
            request.clock.check()
    return rows


def _looks(rows: Rows, request: Request) -> _Looks:
    """Judge a sheet. A table has rows of several cells, and either numbers or known titles."""
    if not rows:
        return _Looks.EMPTY
    wide_rows = [cells for _, cells in rows[:TOP_ROWS] if count_filled(cells) > 1]
    if len(wide_rows) < 2:
        return _Looks.COVER_SHEET
    n_with_numbers = sum(map(_has_number, wide_rows))
    if 2 * n_with_numbers >= len(wide_rows):
        return _Looks.TABLE
    if any(count_known_titles(cells, request) >= TITLES_OF_A_HEADER for cells in wide_rows):
        return _Looks.TABLE
    return _Looks.PERHAPS_A_TABLE


def _has_number(cells: list[Any]) -> bool:
    return any(isinstance(cell, int | float) for cell in cells)
