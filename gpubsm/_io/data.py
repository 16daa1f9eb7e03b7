"""What a file turns out to hold, and the columns that name its rows."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._io.numbers import is_numeric
from gpubsm._io.request import Request
from gpubsm._io.table import Table, as_text
from gpubsm._io.titles import ITEM, TOTALS, folded, says
from gpubsm._support.types import Ints


@dataclass
class Axis:
    """The items or the targets."""

    size: int
    names: list[str] | None = None
    of_rows: Ints | None = None  # Which of them each table row is about.
    table: Table | None = None  # Where that is not the items' table.


@dataclass
class Data:
    layout: str  # "pairs" and "edges" hold COO, "matrix" anything 2-D, the others an array.
    array: Any
    items: Axis
    targets: Axis
    description: str
    notes: list[str] = field(default_factory=list)
    table: Table | None = None
    valued: bool = True
    value_title: str = ""  # Of the column of values, or in the corner of a matrix.
    diagonal_added: bool = False  # The file does not pair any item with itself.
    directed: bool = False  # Edges go only from their first node to their second.
    like_distances: bool = False
    on_earth: bool = False
    km_per_unit: float | None = None  # Of --radius, where a projected layer is measured on earth.
    target_array: Any = None  # From --targets.
    medians: int | None = None  # Of an OR-Library p-median file.


def chosen(table: Table, name: str | None, flag: str, *defaults: str) -> int | None:
    return table.column(name, flag) if name else table.find(defaults)


def reserved(table: Table, request: Request) -> set[int]:
    """Columns that hold costs or weights, whether or not they are asked for."""
    names = [request.costs, request.weights, "cost", "costs"]
    return {index for name in names if name and (index := table.find([name])) is not None}


def row_axis(table: Table, request: Request, taken: list[int]) -> tuple[Axis, str]:
    """Items that are rows, named by a column if there is one."""
    column, size = chosen(table, request.item, "--item", *ITEM), len(table.lines)
    if column is None and table.header:
        free = [i for i in range(len(table.header)) if i not in {*taken, *reserved(table, request)}]
        text = [index for index in free if not table.is_numeric(index) and _has_words(table, index)]
        codes = [i for i in free if table.header[i] and is_code(table, i)]
        codes += [0] * (0 in free and _starts_with_codes(table))
        counts = table.sample(0) in (
            [str(n) for n in range(low, low + min(size, 200))] for low in (0, 1)
        )
        column = next(iter([0] * (not table.header[0] and not counts) + text + codes), None)
        column = 0 if column is None and not table.header[0] else column
    if column is None:
        return Axis(size, None, np.arange(size)), "rows numbered from 0"
    names = table.names(column)
    if folded(names[-1]) in TOTALS:
        raise ValueError(f"line {table.lines[-1]} is a row of totals ({names[-1]!r}); delete it")
    return Axis(
        size, names, np.arange(size)
    ), f"names in {table.header[column] or 'the first column'!r}"


def _has_words(table: Table, column: int) -> bool:
    return any(cell and not is_numeric(cell) for cell in table.sample(column))


def is_code(table: Table, column: int) -> bool:
    """Its title says that it is an index or an id, and its cells agree."""
    title, cells = table.header[column], table.sample(column)
    titled = (
        not title
        or says(title, "code")
        or folded(title) in ("#", "no", "no.", "nr", "row", "level0")
    )
    return (
        titled
        and all(cell.removesuffix(".0").isdecimal() for cell in cells)
        and (len(cells) < 3 or not set(cells) <= {"0", "1"})
    )


def _starts_with_codes(table: Table) -> bool:
    """Numbers that are names: they have leading zeros, or count up from row to row."""
    cells = table.sample(0)
    if any(re.match(r"0\d", cell) for cell in cells):
        return True
    if len(table.header) == len(table.lines):
        rest_of_row = [as_text(column[0]) for column in table.columns[1:]]
        if not any(rest_of_row):
            return False  # The first column of a triangle, whose distances may rise too.
    counting = table.has_header and len(cells) > 3 and all(cell.isdecimal() for cell in cells)
    return counting and all(int(first) < int(second) for first, second in pairwise(cells))
