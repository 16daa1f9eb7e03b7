"""Rows and columns in a block of numbers that are not data: totals, indices, ids and the like."""

import numpy as np

from gpubsm._io.data import Axis
from gpubsm._io.numbers import has_leading_zero
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.titles import folded, says
from gpubsm._support.types import Floats

_SAMPLE_ROWS = 1000  # So many rows stand for the whole.
_TOTAL_TOLERANCE = 1e-4  # Exported numbers are rounded, so their total is not exact.
_MEAN_TOLERANCE = 1e-3  # A mean is usually printed with few digits.
_SUMMARY_NAMES = ("all", "overall", "mean", "average")

# In a smaller table, each of these patterns could arise by chance.
_FEWEST_WITH_TOTAL = 3  # A total needs two rows or columns to add up.
_FEWEST_ROWS_WITH_UNNAMED_TOTAL = 4
_FEWEST_ROWS_WITH_INDEX = 5
_FEWEST_ROWS_WITH_ID = 3

_ID_TO_VALUE_RATIO = 10  # Ids and counts stand out by being over so many times the other values.
_FEW_WHOLE_COLUMNS = 0.5  # Whole numbers stand out if a smaller share of columns has them.


def ends_with_total(array: Floats) -> bool:
    """Say whether the last column is the total of the others."""
    last = array[:, -1]
    if not last.any():
        return False
    with np.errstate(invalid="ignore"):
        totals = array[:, :-1].sum(axis=1)
        return bool(np.allclose(totals, last, rtol=_TOTAL_TOLERANCE, atol=0))


def has_total_column(array: Floats, last_title: str) -> bool:
    """Say whether the last column is the margin "All" of a pivot table."""
    if array.shape[1] < _FEWEST_WITH_TOTAL:
        return False
    return folded(last_title) == "all" and ends_with_total(array)


def refuse_totals_row(table: Table, request: Request, items: Axis, array: Floats) -> None:
    """Refuse a last row that is the total or the mean of the others, and would be the best item."""
    n_rows, n_columns = array.shape
    if n_rows < _FEWEST_WITH_TOTAL:
        return
    name = items.names[-1] if items.names else ""
    if folded(name) in _SUMMARY_NAMES or folded(name).startswith("total"):
        is_mean = np.allclose(array[:-1].mean(axis=0), array[-1], rtol=_MEAN_TOLERANCE)
        is_summary = is_mean or ends_with_total(array.T)
        way_out = "delete it"
    else:
        # In a matrix of 0 and 1, one set may well be the union of the others.
        beyond_chance = (
            n_rows >= _FEWEST_ROWS_WITH_UNNAMED_TOTAL
            and n_columns >= _FEWEST_WITH_TOTAL
            and array[-1].max() > 1
        )
        is_summary = request.format is None and beyond_chance and ends_with_total(array.T)
        way_out = "delete it, or pass --format matrix to keep it"
    if is_summary:
        called = f" ({name!r})" if name else ""
        raise ValueError(f"line {table.lines[-1]} is a row of totals{called}; {way_out}")


def refuse_stray_columns(table: Table, columns: list[int], array: Floats) -> None:
    """Ask about a column whose numbers are of another kind than the others'."""
    if len(columns) < 2:
        return
    sample = _Sample(array)
    for position, column in enumerate(columns):
        kind = _stray_kind(table, column, sample, position)
        if kind is not None:
            raise ValueError(
                f"the column {table.header[column]!r} looks like {kind}. Name the rows by it with "
                "--item, list the columns to use with --features, or keep it with --format matrix "
                "or --format features"
            )


class _Sample:
    """The first rows of a block of numbers. Methods take a column by its position in the block."""

    def __init__(self, array: Floats) -> None:
        self.values = array[:_SAMPLE_ROWS]
        self.n_rows, self.n_columns = self.values.shape
        # Each of these has an entry for each column.
        self.whole = np.asarray((self.values == np.round(self.values)).all(axis=0))
        self.binary = np.asarray(np.isin(self.values, (0, 1)).all(axis=0))
        self.largest = np.abs(self.values).max(axis=0)

    def is_index(self, position: int) -> bool:
        """Say whether the column numbers the rows from 0 or 1, in order or else conspicuously."""
        if self.n_rows < _FEWEST_ROWS_WITH_INDEX or not self._has_integers(position):
            return False
        cells = self.values[:, position]
        if cells.min() not in (0, 1) or not _counts_up(np.sort(cells)):
            return False
        return _counts_up(cells) or self._integers_stand_out(position)

    def is_id_or_count(self, position: int) -> bool:
        """Say whether the column has varied whole numbers, far larger than the other values."""
        if self.n_rows < _FEWEST_ROWS_WITH_ID or not self._has_integers(position):
            return False
        cells = self.values[:, position]
        if cells.min() == cells.max() or not self._integers_stand_out(position):
            return False
        typical = np.median(np.delete(self.largest, position))
        return bool(self.largest[position] > _ID_TO_VALUE_RATIO * typical)

    def is_total(self, position: int) -> bool:
        """Say whether the column is the last one, and the total of the others."""
        return (
            position == self.n_columns - 1
            and self.n_columns >= _FEWEST_WITH_TOTAL
            and self.n_rows >= _FEWEST_ROWS_WITH_UNNAMED_TOTAL
            and not self.binary[position]
            and ends_with_total(self.values)
        )

    def _has_integers(self, position: int) -> bool:
        """Say whether the column has only whole numbers, and no gaps."""
        return bool(self.whole[position] and np.isfinite(self.largest[position]))

    def _integers_stand_out(self, position: int) -> bool:
        """Say whether the other columns are all binary, or mostly have fractions."""
        all_binary = np.delete(self.binary, position).all()
        whole_share = np.delete(self.whole, position).mean()
        return bool(all_binary or whole_share < _FEW_WHOLE_COLUMNS)


def _stray_kind(table: Table, column: int, sample: _Sample, position: int) -> str | None:
    """Return what a column looks like, or None if it looks like data."""
    title = table.header[column]
    whole = sample.whole[position]
    if sample.is_index(position):
        return "an index"
    if sample.is_id_or_count(position):
        return "an id or a count"
    if whole and any(map(has_leading_zero, table.sample(column))):
        return "a code"
    if not whole and (says(title, "latitude") or says(title, "longitude")):
        return "a coordinate"
    if sample.is_total(position):
        return "a total"
    return None


def _counts_up(values: Floats) -> bool:
    return bool((np.diff(values) == 1).all())
