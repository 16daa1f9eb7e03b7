"""What a file turns out to hold, and the columns that name its rows."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._io.numbers import has_leading_zero, is_numbering, is_numeric
from gpubsm._io.request import Request
from gpubsm._io.table import Table, as_text
from gpubsm._io.titles import ITEM, TOTALS, folded, says
from gpubsm._support.types import Ints

_ROW_NUMBER_TITLES = ("#", "no", "no.", "nr", "row", "level0")  # pandas writes level_0.
_FEWEST_BINARY_ROWS = 3  # Fewer cells of only 0 and 1 could still be an index.
_FEWEST_RISING_ROWS = 4  # Fewer numbers could rise by chance.


@dataclass
class Axis:
    """The items or the targets."""

    size: int
    names: list[str] | None = None
    row_indices: Ints | None = (
        None  # For each row of the table, the item or target that it is about.
    )
    table: Table | None = None  # This is set only for targets that have a file of their own.


@dataclass
class Data:
    """A file's numbers, with what they mean. The layout says what `array` is.

    "matrix"    A dense or sparse matrix of items by targets.
    "pairs"     A COO matrix of items by targets, with an entry for each line, repeats included.
    "edges"     The same, of nodes by nodes.
    "features"  An array with a vector for each item.
    "points"    An array with each item's coordinates, or a GeoSeries of points.
    """

    layout: str
    array: Any
    items: Axis
    targets: Axis  # This is `items` itself where the items serve each other.
    description: str  # It completes "Read FILE as ...".
    notes: list[str] = field(default_factory=list)  # The assumptions to report.
    table: Table | None = None  # The table that the array came from.

    # What is known of the values in a matrix, pairs or edges.
    has_values: bool = True  # If not, the file says only which item goes with which target.
    value_title: str = ""  # The title of the column of values, or the corner of a matrix.
    like_distances: bool = False
    diagonal_added: bool = False  # The file does not pair any item with itself.
    one_set: bool = False  # Pairs are over one list of names, which both axes have in full.
    directed: bool = False  # Edges go only from their first node to their second.
    medians: int | None = None  # The p of an OR-Library p-median file.
    penalties: Any = None  # One number, or one for each target.
    caps: Any = None  # One number, or one for each target.

    # What is known of points and features.
    on_earth: bool = False  # Distances are along great circles, in km.
    km_per_unit: float | None = None  # The unit of --radius, for a projected layer on earth.
    target_array: Any = None  # The points or features from --targets.

    @property
    def has_coordinates(self) -> bool:
        """Say whether the array holds points or features, from which values must be computed."""
        return self.layout in ("points", "features")

    @property
    def is_layer(self) -> bool:
        """Say whether the array is a GeoSeries. Its `crs` shows that without GeoPandas."""
        return hasattr(self.array, "crs")


def crs_of(places: Any) -> Any:
    """Return the coordinate reference system of a GeoSeries. A plain array has None."""
    return getattr(places, "crs", None)


def chosen_column(table: Table, name: str | None, flag: str, *defaults: str) -> int | None:
    """Return the column that the flag names, or without the flag one with a default title."""
    if name:
        return table.column(name, flag)
    return table.find(defaults)


def reserved_columns(table: Table, request: Request) -> set[int]:
    """Return the columns that hold costs, even if none are asked for, or that a flag reads."""
    found = [table.find([name]) for name in [*request.sources, "cost", "costs"]]
    return {column for column in found if column is not None}


def row_axis(table: Table, request: Request, taken: list[int]) -> tuple[Axis, str]:
    """Return the table's rows as items, and a phrase that says how they are named.

    The `taken` columns hold data, and so are not searched for names.
    """
    column = chosen_column(table, request.item, "--item", *ITEM)
    if column is None and table.header:
        column = _likely_name_column(table, request, taken)
    size = len(table.lines)
    if column is None:
        return Axis(size=size, row_indices=np.arange(size)), "rows numbered from 0"

    names = table.names(column)
    if folded(names[-1]) in TOTALS:
        raise ValueError(f"line {table.lines[-1]} is a row of totals ({names[-1]!r}); delete it")
    title = table.header[column] or "the first column"
    return Axis(size=size, names=names, row_indices=np.arange(size)), f"names in {title!r}"


def is_code(table: Table, column: int) -> bool:
    """Say whether the column's title marks it as an index or an id, and its cells agree."""
    title = table.header[column]
    if title and not says(title, "code") and folded(title) not in _ROW_NUMBER_TITLES:
        return False
    cells = table.sample(column)
    whole = all(cell.removesuffix(".0").isdecimal() for cell in cells)
    binary = len(cells) >= _FEWEST_BINARY_ROWS and set(cells) <= {"0", "1"}
    return whole and not binary


def _likely_name_column(table: Table, request: Request, taken: list[int]) -> int | None:
    """Return the column that names the rows, where no flag or known title points to one."""
    excluded = {*taken, *reserved_columns(table, request)}
    free = [column for column in range(table.width) if column not in excluded]

    # R and pandas write row names under an empty title. Any names beat a mere numbering there.
    empty_corner = not table.header[0]
    if empty_corner and not is_numbering(table.sample(0)):
        return 0
    for column in free:
        if not table.is_numeric(column) and _has_words(table, column):
            return column
    for column in free:
        if table.header[column] and is_code(table, column):
            return column
    if empty_corner or (0 in free and _starts_with_codes(table)):
        return 0
    return None


def _has_words(table: Table, column: int) -> bool:
    return any(cell and not is_numeric(cell) for cell in table.sample(column))


def _starts_with_codes(table: Table) -> bool:
    """Say whether the first column's numbers are names: they have leading zeros, or they rise."""
    cells = table.sample(0)
    if any(map(has_leading_zero, cells)):
        return True
    if table.width == len(table.lines):
        rest_of_row = [as_text(column[0]) for column in table.columns[1:]]
        if not any(rest_of_row):
            return False  # This is the first column of a triangle, whose distances may rise too.
    if not table.has_header or len(cells) < _FEWEST_RISING_ROWS:
        return False
    if not all(cell.isdecimal() for cell in cells):
        return False
    return all(int(first) < int(second) for first, second in pairwise(cells))
