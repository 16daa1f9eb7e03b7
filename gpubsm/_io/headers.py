"""Where a table starts among rows of cells, and whether its first row holds titles."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from gpubsm._io import staircases
from gpubsm._io.numbers import is_numeric, parse
from gpubsm._io.request import Request
from gpubsm._io.table import NO_ROUTE, Table, as_text
from gpubsm._io.titles import KNOWN, folded, says

Rows = list[tuple[int, list[Any]]]  # With their line numbers.

TOP = 60  # Rows in which to look for the delimiter and the header.
COMMENT = re.compile(r"[#%](\s|$|[#%])")


class Top:
    """What the first rows say of a table."""

    def __init__(self, rows: Rows, request: Request) -> None:
        rows = _without_comments([row for row in rows if _filled(row[1])])
        if not rows:
            raise ValueError("the table has no rows")
        matches = [known_titles(cells, request) for _, cells in rows[:TOP]]
        top_rows = [cells for _, cells in rows[:TOP]]
        first = staircases.first_row(top_rows)
        self.staircase = first is not None
        if first is None:
            first = _first_row(top_rows, matches)
        self.notes = [f"{first} title row{'s' * (first > 1)} skipped"] if first else []
        self.body = rows = rows[first:]
        sample = [cells for _, cells in rows[:TOP]]
        self.has_header = (
            request.header == "yes" if request.header else _is_header(sample, matches[first])
        )
        self.doubtful = not (
            request.header or self.has_header or staircases.is_staircase(sample)
        ) and _may_be_header(sample)
        self.titles = rows[0][1] if self.has_header else None
        if self.has_header:
            self.header = [as_text(cell) for cell in rows[0][1]]
            self.body = [row for row in rows if row[1] != self.titles]  # Joined files repeat it.
            if not self.body:
                raise ValueError("the table has a header but no rows")
            if self._lacks_corner():
                self.header.insert(0, "")  # As R writes row names.
        else:
            width = max(len(cells) for _, cells in rows) if self.staircase else len(rows[0][1])
            self.header = [str(index + 1) for index in range(width)]
            self.notes.append("no header")

    def _lacks_corner(self) -> bool:
        longer = [len(cells) == len(self.header) + 1 and cells[-1] != "" for _, cells in self.body]
        if not self.staircase or not self.header[0]:
            return all(longer)
        return any(longer) or self.header[0] == as_text(self.body[0][1][0])

    def is_data(self, cells: list[Any]) -> bool:
        comment = _filled(cells) == 1 and re.match(r"[#%](?!\d)", cells[0])
        return bool(_filled(cells)) and cells != self.titles and not comment

    def table(self, columns: list[Any], lines: Any, filled: Callable[[Any], Any]) -> Table:
        kept = [
            i
            for i, cells in enumerate(columns)
            if (self.has_header and self.header[i]) or filled(cells)
        ]
        header, columns = [self.header[i] for i in kept], [columns[i] for i in kept]
        return Table(
            header,
            columns,
            lines,
            self.has_header,
            notes=self.notes,
            doubtful_header=self.doubtful,
            staircase=self.staircase,
        )


def table_of(rows: Rows, request: Request) -> Table:
    top = Top(rows, request)
    request.clock.check()
    return top.table(_columns(top.body, len(top.header)), [line for line, _ in top.body], _filled)


def known_titles(cells: list[Any], request: Request) -> int:
    return len(
        set(map(folded, [*KNOWN, *request.titles])) & {folded(as_text(cell)) for cell in cells[:64]}
    )


def _first_row(rows: list[list[Any]], matches: list[int]) -> int:
    """Title rows are narrower than the table, and hold fewer of the known column names."""
    widths = Counter(map(_filled, rows))
    width = max(widths, key=lambda size: (widths[size], size))

    def is_wide(cells: list[Any]) -> bool:
        if _filled(cells) == width - 1 > 1:  # A matrix's header may lack its corner.
            worded = width > 3 and not any(map(is_numeric, cells))
            return cells[0] == "" or len(cells) < width or is_numeric(cells[-2]) or worded
        return _filled(cells) >= width

    first = next(index for index, cells in enumerate(rows) if is_wide(cells))
    return matches.index(max(matches)) if matches[first] < 2 <= max(matches) else first


def _columns(rows: Rows, width: int) -> list[Any]:
    for line, cells in rows:
        if len(cells) > width and _filled(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells where {width} are expected; put quotes "
                "around a cell that holds the separator"
            )
        cells += [""] * (width - len(cells))
    return list(zip(*(cells for _, cells in rows), strict=False))[:width]


def _without_comments(rows: Rows) -> Rows:
    """Further down, only a line of one cell is a comment: "# 1" could be an item's name."""
    kept: Rows = []
    in_table = False
    for line, cells in rows:
        single = _filled(cells) == 1
        marked = isinstance(cells[0], str) and re.match(r"[#%](?!\d)", cells[0])
        if not marked or not (
            single or (len(cells[0]) > 1 and COMMENT.match(cells[0]) and not in_table)
        ):
            kept.append((line, cells))
            in_table = in_table or not single
    return kept


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _is_header(rows: list[list[Any]], n_known: int) -> bool:
    top, body = rows[0], rows[1:]
    if n_known >= 2 or (top[0] == "" and any(cells[0] != "" for cells in body)):
        return True
    if not body:
        return not any(map(is_numeric, top))
    if staircases.names_its_rows(top, body):
        return True
    if not n_known and staircases.is_staircase(rows):
        return False
    for index, title in enumerate(top):
        below = [
            cells[index]
            for cells in body
            if index < len(cells) and as_text(cells[index]).lower() not in NO_ROUTE
        ]
        named = as_text(title).lower() not in NO_ROUTE and not is_numeric(title)
        if named and below and all(map(is_numeric, below[:5])):
            return True
    # Targets that are only numbered, or a known word over the row names.
    numbers = [as_text(cell) for cell in top[0 if is_numeric(top[0]) else 1 :]]
    counted = any(numbers == [str(n) for n in range(low, low + len(numbers))] for low in (0, 1))
    worded = n_known == 1 or (says(as_text(top[0]), "role") and _are_codes(top[1:], body))
    return (counted and len(numbers) > 3) or (worded and not is_numeric(top[0]))


def _may_be_header(rows: list[list[Any]]) -> bool:
    top, body = [as_text(cell) for cell in rows[0]], rows[1:]
    if not body or any(map(is_numeric, top)):
        return bool(body) and _are_codes(top[not is_numeric(top[0]) :], body)
    # Words that never come again, and are either the names of roles or unlike all below them.
    below = {as_text(cell) for cells in body for cell in cells}
    numbered = all(re.search(r"\d", cell) for cell in below) and not re.search(r"\d", "".join(top))
    return not below & set(top) and (numbered or any(says(t, "role") and t.isalpha() for t in top))


def _are_codes(top: list[Any], body: list[list[Any]]) -> bool:
    """Distinct whole numbers of one length, far above all the values below them."""
    codes = [as_text(cell) for cell in top]
    if len(set(codes)) < max(2, len(codes)) or not all(
        c.isdecimal() and len(c) == len(codes[0]) > 2 for c in codes
    ):
        return False
    values = [parse(cell, ".") or 0 for cells in body for cell in cells[-len(codes) :]]
    return min(map(int, codes)) > 2 * max(values) or any(code[0] == "0" for code in codes) > any(
        re.match(r"0\d", as_text(cell)) for cells in body for cell in cells[-len(codes) :]
    )
