"""Find the rows of a triangle, whose short rows would otherwise pass for titles."""

from itertools import pairwise
from typing import Any

from gpubsm._io.numbers import is_numeric, parse
from gpubsm._io.table import as_text

_FEWEST_ROWS = 3
_ROWS_WITHOUT_TIP = 20  # So many rows do not form a staircase by chance.


def is_staircase(rows: list[list[Any]]) -> bool:
    """Say whether each row has one number more than the row above, or each has one fewer."""
    lengths = [len(_filled(cells)) for cells in rows]
    steps = {second - first for first, second in pairwise(lengths)}
    if len(rows) < _FEWEST_ROWS or steps not in ({1}, {-1}):
        return False
    # The tip is a name and a number at most. That of a long upper triangle is not among the rows.
    if min(lengths) > 2 and len(rows) < _ROWS_WITHOUT_TIP:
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
        numbers = any(map(is_numeric, _filled(cells[1:])))
        if numbers or len(_filled(cells)) >= _widest(steps):
            return None
    return start


def _is_header(top: list[Any], steps: list[list[Any]]) -> bool:
    if len(_filled(top)) < max(2, _widest(steps) - 1):
        return False
    worded = not any(map(is_numeric, _filled(top[1:])))
    return worded or top[0] == "" or names_its_rows(top, steps)


def _widest(rows: list[list[Any]]) -> int:
    return max(len(_filled(cells)) for cells in rows)


def names_its_rows(top: list[Any], body: list[list[Any]]) -> bool:
    """Say whether the cells after the corner repeat the names of the rows below."""
    names = [as_text(cells[0]) for cells in body]
    titles = [as_text(cell) for cell in top[1:]]
    return len(names) >= _FEWEST_ROWS and not is_numeric(top[0]) and titles[: len(names)] == names


def _is_title(top: list[Any], body: list[list[Any]]) -> bool:
    """A lone cell is no item if the rows below end in a diagonal, or if it counts named rows."""
    if len(_filled(top)) > 1 or is_numeric(body[0][0]):
        return False
    if is_numeric(top[0]):
        return True
    values = [
        [parse(cell, ".") or parse(cell, ",") or 0 for cell in _filled(cells[1:])] for cells in body
    ]
    ends = {row[-1] for row in values}
    others = [value for row in values for value in row[:-1]]
    return ends == {0} or (len(ends) == 1 and max(ends) > max(others))


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]
