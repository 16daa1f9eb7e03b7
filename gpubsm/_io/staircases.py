"""Find the rows of a triangle, whose short rows would otherwise pass for titles.

A staircase is a run of rows that grow, or shrink, by one cell each. Its tip is the shortest row.
"""

from itertools import pairwise
from typing import Any

from gpubsm._io.numbers import is_numeric, parse
from gpubsm._io.table import as_text

_FEWEST_ROWS = 3  # Any two rows could differ by one cell.
_CELLS_IN_TIP = 2  # The tip is a name and a number at most.
_ROWS_WITHOUT_TIP = 20  # So many rows do not form a staircase by chance.


def is_staircase(rows: list[list[Any]]) -> bool:
    """Say whether each row has one number more than the row above, or each has one fewer."""
    lengths = [len(_filled(cells)) for cells in rows]
    steps = {second - first for first, second in pairwise(lengths)}
    if len(rows) < _FEWEST_ROWS or steps not in ({1}, {-1}):
        return False
    # The tip of a long upper triangle is not among these rows.
    if min(lengths) > _CELLS_IN_TIP and len(rows) < _ROWS_WITHOUT_TIP:
        return False
    return all(is_numeric(cell) for cells in rows for cell in _filled(cells[1:]))


def first_row(rows: list[list[Any]]) -> int | None:
    """Return where a staircase starts, with its header if it has one, or None if there is none."""
    start = next((row for row in range(len(rows)) if is_staircase(rows[row:])), None)
    if start is None:
        return None
    steps = rows[start:]
    if start > 0 and _is_header(rows[start - 1], steps):
        start -= 1
    elif _is_title(steps[0], steps[1:]):
        start += 1
    # Wide rows further up mean an ordinary table whose last rows happen to have gaps.
    for cells in rows[:start]:
        if _has_numbers(cells) or len(_filled(cells)) >= _widest(steps):
            return None
    return start


def _is_header(top: list[Any], steps: list[list[Any]]) -> bool:
    """Say whether the row above a staircase holds the titles of its columns."""
    if len(_filled(top)) < max(2, _widest(steps) - 1):
        return False
    return not _has_numbers(top) or top[0] == "" or names_its_rows(top, steps)


def _has_numbers(cells: list[Any]) -> bool:
    """Say whether a row has a number after its first cell, which may be a name."""
    return any(map(is_numeric, _filled(cells[1:])))


def _widest(rows: list[list[Any]]) -> int:
    return max(len(_filled(cells)) for cells in rows)


def names_its_rows(top: list[Any], body: list[list[Any]]) -> bool:
    """Say whether the cells after the corner repeat the names of the rows below."""
    names = [as_text(cells[0]) for cells in body]
    titles = [as_text(cell) for cell in top[1:]]
    return len(names) >= _FEWEST_ROWS and not is_numeric(top[0]) and titles[: len(names)] == names


def _is_title(top: list[Any], body: list[list[Any]]) -> bool:
    """Say whether the tip is a lone title or count, and not the name of an item with no values."""
    if len(_filled(top)) > 1 or is_numeric(body[0][0]):
        return False
    if is_numeric(top[0]):
        return True  # It counts the named rows, as in PHYLIP.
    # If the rows below end in a diagonal, the first item would have had a value too.
    values = [[_value(cell) for cell in _filled(cells[1:])] for cells in body]
    last_values = {row[-1] for row in values}
    if len(last_values) != 1:
        return False
    diagonal = last_values.pop()
    return diagonal == 0 or diagonal > max(value for row in values for value in row[:-1])


def _value(cell: Any) -> float:
    """Return the cell's value with either decimal mark, or else 0."""
    return parse(cell, ".") or parse(cell, ",") or 0


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]
