"""Excel workbooks."""

import io
import warnings
from typing import Any

from gpubsm._io.headers import TOP, Rows, known_titles, table_of
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import folded
from gpubsm._support.clock import Stopped
from gpubsm._support.machine import optional_module


def read_workbook(data: bytes, request: Request) -> Table:
    openpyxl, sheet = optional_module("openpyxl", "tables"), request.sheet
    best: tuple[int, str, Rows] = -1, "", []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which play no part.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                if best[0] < 2 and (sheet is None or folded(page.title) == folded(sheet)):
                    rows = _rows(page, request)
                    best = max(
                        best, (_likeness(rows, request), page.title, rows), key=lambda b: b[0]
                    )
    except Stopped:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as an Excel workbook ({error}); save it again") from None
    names = ", ".join(map(repr, book.sheetnames))
    if not best[2]:
        wanted = "any sheet" if sheet is None else f"a sheet {sheet!r}"
        raise ValueError(f"there is no data in {wanted}; the sheets are {names}")
    table = table_of(best[2], request)
    table.notes.insert(
        0,
        f"sheet {best[1]!r}" + f" (--sheet picks another of {names})" * (len(book.sheetnames) > 1),
    )
    return table


def cell_of(value: Any) -> Any:
    return value if isinstance(value, int | float) else "" if value is None else str(value).strip()


def _rows(page: Any, request: Request) -> Rows:
    page.reset_dimensions()  # The stated size may be wrong, or absurd.
    rows = []
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if any(cell is not None for cell in row):
            rows.append((number, [cell_of(cell) for cell in row]))
        if not number % 256:
            request.clock.check()
    return rows


def _likeness(rows: Rows, request: Request) -> int:
    """2 for a table, 1 for what may be one, and less for a cover sheet."""
    wide = [cells for _, cells in rows[:TOP] if len(cells) - cells.count("") > 1]
    numeric = sum(any(isinstance(cell, int | float) for cell in cells) for cells in wide)
    if len(wide) < 2:
        return 0 if rows else -1
    return 1 + (2 * numeric >= len(wide) or any(known_titles(cells, request) > 1 for cells in wide))
