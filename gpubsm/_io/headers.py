"""Where a table starts among rows of cells, and whether its first row holds titles."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from gpubsm._io import staircases
from gpubsm._io.numbers import has_leading_zero, is_numbering, is_numeric, parse
from gpubsm._io.request import Request
from gpubsm._io.table import NO_ROUTE, Table, as_text, numbered_header
from gpubsm._io.titles import KNOWN, folded, says

Rows = list[tuple[int, list[Any]]]  # Each row is its line number and its cells.

TOP_ROWS = 60  # The delimiter and the header are looked for in so many rows.
TITLES_OF_A_HEADER = 2  # One known title could be an item's name, but so many mark a header.
_SEARCHED_CELLS = 64  # Known titles come early in a row, and a matrix has thousands of cells.
_NUMBERS_BELOW_A_TITLE = 5  # So many numbers under a word make it the title of their column.
_FEWEST_NUMBERED_TITLES = 4  # A shorter run, such as 1, 2, 3, could be data.
_FEWEST_WORDED_TITLES = 3  # Fewer words could be a caption, and not a matrix's header.
_FEWEST_CODE_DIGITS = 3  # Shorter numbers are too common as values.
_CODE_TO_VALUE_RATIO = 2  # Codes stand out by being over so many times the values below them.

# This starts a comment in any line of text.
COMMENT = re.compile(r"[#%](\s|$|[#%])")
# This starts a comment only in a cell that is alone in its row. "#1" is a name even there.
_COMMENT_MARK = re.compile(r"[#%](?!\d)")


class TableTop:
    """What the first rows say of a table: where it starts, and what its columns are called."""

    def __init__(self, rows: Rows, request: Request) -> None:
        rows = _without_comments([(line, cells) for line, cells in rows if count_filled(cells)])
        if not rows:
            raise ValueError("the table has no rows")
        self.notes: list[str] = []

        top_rows = [cells for _, cells in rows[:TOP_ROWS]]
        n_known = [count_known_titles(cells, request) for cells in top_rows]
        first = staircases.first_row(top_rows)
        self.staircase = first is not None
        if first is None:
            first = _first_row(top_rows, n_known)
        self.stated_rows = _phylip_count(top_rows, first, self.staircase, request)
        if self.stated_rows is not None:
            self.notes.append("the first line counts the rows")
        elif first > 0:
            noun = "row" if first == 1 else "rows"
            self.notes.append(f"{first} title {noun} skipped")
        rows = rows[first:]

        sample = [cells for _, cells in rows[:TOP_ROWS]]
        if request.header:
            self.has_header = request.header == "yes"
            self.doubtful = False
        else:
            self.has_header = _is_header(sample, n_known[first])
            self.doubtful = not self.has_header and _may_be_header(sample)

        self.header_cells: list[Any] | None = None  # The header as it is written.
        if self.has_header:
            self.header_cells = sample[0]
            # Files that were joined repeat their header.
            self.body = [(line, cells) for line, cells in rows if cells != self.header_cells]
            self.header = self._titles(sample[0])
        else:
            self.body = rows
            width = max(len(cells) for _, cells in rows) if self.staircase else len(sample[0])
            self.header = numbered_header(width)
            self.notes.append("no header")

    def is_data(self, cells: list[Any]) -> bool:
        """Say whether a row of text further down is not blank, a comment or the header again."""
        n_filled = count_filled(cells)
        if n_filled == 0 or cells == self.header_cells:
            return False
        return not (n_filled == 1 and _COMMENT_MARK.match(cells[0]))

    def table(self, columns: list[Any], lines: Any, is_filled: Callable[[Any], bool]) -> Table:
        """Return the table of these columns, less those that have neither a title nor a cell."""
        if self.stated_rows not in (None, len(lines)):
            raise ValueError(
                f"the first line counts {self.stated_rows:,} rows, but {len(lines):,} follow. The "
                "file is truncated, or else that line is a title and should be deleted"
            )
        kept = [
            index
            for index, cells in enumerate(columns)
            if (self.has_header and self.header[index]) or is_filled(cells)
        ]
        return Table(
            header=[self.header[index] for index in kept],
            columns=[columns[index] for index in kept],
            lines=lines,
            has_header=self.has_header,
            doubtful_header=self.doubtful,
            staircase=self.staircase,
            notes=self.notes,
        )

    def _titles(self, header_cells: list[Any]) -> list[str]:
        """Return a title for each column of the body."""
        if not self.body:
            raise ValueError("the table has a header but no rows")
        titles = [as_text(cell) for cell in header_cells]
        if self._lacks_corner(titles):
            titles.insert(0, "")
        return titles

    def _lacks_corner(self, titles: list[str]) -> bool:
        """Say whether the header has no cell above the row names, which is how R writes it."""
        longer = [len(cells) == len(titles) + 1 and cells[-1] != "" for _, cells in self.body]
        if not self.staircase or not titles[0]:
            return all(longer)
        _, first_cells = self.body[0]
        return any(longer) or titles[0] == as_text(first_cells[0])


def _phylip_count(
    rows: list[list[Any]], first: int, staircase: bool, request: Request
) -> int | None:
    """Return the number that stands alone above a named triangle or square, as in PHYLIP."""
    if first != 1 or count_filled(rows[0]) != 1 or not as_text(rows[0][0]).isdecimal():
        return None
    count = int(as_text(rows[0][0]))
    name, *values = [cell for cell in rows[1] if cell != ""]
    if is_numeric(name) or not all(map(is_numeric, values)):
        return None
    is_square = request.about_distances and _starts_square(values, count)
    return count if staircase or is_square else None


def _starts_square(values: list[Any], size: int) -> bool:
    """Say whether these could be the first row of a square of distances, with 0 on its diagonal."""
    if size == 0 or len(values) != size:
        return False
    return any(parse(values[0], decimal_mark) == 0 for decimal_mark in ".,")


def table_of(rows: Rows, request: Request) -> Table:
    """Return the table in these rows, which are all those of a file or a sheet."""
    top = TableTop(rows, request)
    request.clock.check()
    columns = _columns(top.body, len(top.header))
    lines = [line for line, _ in top.body]
    return top.table(columns, lines, is_filled=lambda cells: count_filled(cells) > 0)


def count_known_titles(cells: list[Any], request: Request) -> int:
    """Count the common titles, and those that the flags mention, in a row."""
    known = {folded(title) for title in [*KNOWN, *request.titles]}
    found = {folded(as_text(cell)) for cell in cells[:_SEARCHED_CELLS]}
    return len(known & found)


def count_filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def has_content(line: str) -> bool:
    """Say whether a line of text is neither blank nor a comment."""
    return bool(line.strip()) and not COMMENT.match(line)


def _first_row(rows: list[list[Any]], n_known: list[int]) -> int:
    """Return where the table starts. The rows above it are narrower, or have no known titles."""
    widths = Counter(map(count_filled, rows))
    commonest_width = max(widths, key=lambda width: (widths[width], width))
    first = next(index for index, cells in enumerate(rows) if _spans(cells, commonest_width))
    most_known = max(n_known)
    if n_known[first] < TITLES_OF_A_HEADER <= most_known:
        return n_known.index(most_known)
    return first


def _spans(cells: list[Any], width: int) -> bool:
    """Say whether a row is wide enough to belong to a table of this width."""
    n_filled = count_filled(cells)
    if n_filled >= width:
        return True
    if n_filled < width - 1 or n_filled <= 1:
        return False
    # It is one cell short, as the header of a matrix is when it lacks its corner.
    worded = n_filled >= _FEWEST_WORDED_TITLES and not any(map(is_numeric, cells))
    return cells[0] == "" or len(cells) < width or is_numeric(cells[-2]) or worded


def _columns(rows: Rows, width: int) -> list[Any]:
    """Pad the short rows in place, refuse the long ones, and return the columns."""
    for line, cells in rows:
        if len(cells) > width and count_filled(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells where {width} are expected; put quotes "
                "around a cell that holds the separator"
            )
        cells.extend([""] * (width - len(cells)))
    columns = zip(*(cells for _, cells in rows), strict=False)
    return list(columns)[:width]


def _without_comments(rows: Rows) -> Rows:
    """Drop the comments. Within the table they have one cell, because "# 1" could name an item."""
    kept: Rows = []
    in_table = False
    for line, cells in rows:
        first = cells[0]
        alone = count_filled(cells) == 1
        if isinstance(first, str) and _COMMENT_MARK.match(first):
            if alone:
                continue
            # A bare "#" beside other cells is the title of the row numbers.
            if not in_table and len(first) > 1 and COMMENT.match(first):
                continue
        kept.append((line, cells))
        if not alone:
            in_table = True
    return kept


def _is_header(rows: list[list[Any]], n_known: int) -> bool:
    """Say whether the first row, which has `n_known` known titles, is clearly a header."""
    top, *body = rows
    corner = top[0]
    if n_known >= TITLES_OF_A_HEADER:
        return True
    if corner == "" and any(cells[0] != "" for cells in body):
        return True
    if not body:
        return not any(map(is_numeric, top))
    if staircases.names_its_rows(top, body):
        return True
    if not n_known and staircases.is_staircase(rows):
        return False
    if any(_is_word_over_numbers(title, column, body) for column, title in enumerate(top)):
        return True

    # What is left is a matrix whose targets have only numbers.
    targets = [as_text(cell) for cell in _without_corner(top)]
    if len(targets) >= _FEWEST_NUMBERED_TITLES and is_numbering(targets):
        return True
    if is_numeric(corner):
        return False
    return n_known == 1 or (says(as_text(corner), "role") and _are_codes(top[1:], body))


def _is_word_over_numbers(title: Any, column: int, body: list[list[Any]]) -> bool:
    if _is_gap(title) or is_numeric(title):
        return False
    below = [cells[column] for cells in body if column < len(cells) and not _is_gap(cells[column])]
    return bool(below) and all(map(is_numeric, below[:_NUMBERS_BELOW_A_TITLE]))


def _is_gap(cell: Any) -> bool:
    return as_text(cell).lower() in NO_ROUTE


def _without_corner(top: list[Any]) -> list[Any]:
    """Drop the first cell unless it is a number, because a word there heads the row names."""
    return top if is_numeric(top[0]) else top[1:]


def _may_be_header(rows: list[list[Any]]) -> bool:
    """Say whether a first row that is not clearly a header is enough like one to ask."""
    top = [as_text(cell) for cell in rows[0]]
    body = rows[1:]
    if not body or staircases.is_staircase(rows):
        return False
    if any(map(is_numeric, top)):
        return _are_codes(_without_corner(top), body)

    # Titles never come again, and are either unlike all below them or the names of roles.
    below = {as_text(cell) for cells in body for cell in cells}
    if not below.isdisjoint(top):
        return False
    if all(map(_has_digit, below)) and not any(map(_has_digit, top)):
        return True
    return any(says(title, "role") and title.isalpha() for title in top)


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _are_codes(top: list[Any], body: list[list[Any]]) -> bool:
    """Say whether these are distinct whole numbers of one length, unlike the values below them."""
    codes = [as_text(cell) for cell in top]
    if len(codes) < 2 or len(set(codes)) < len(codes):
        return False
    n_digits = len(codes[0])
    if n_digits < _FEWEST_CODE_DIGITS:
        return False
    if not all(code.isdecimal() and len(code) == n_digits for code in codes):
        return False

    below = [cell for cells in body for cell in cells[-len(codes) :]]
    largest_value = max(parse(cell, ".") or 0 for cell in below)
    if min(map(int, codes)) > _CODE_TO_VALUE_RATIO * largest_value:
        return True
    zeros_above = any(code.startswith("0") for code in codes)
    zeros_below = any(has_leading_zero(as_text(cell)) for cell in below)
    return zeros_above and not zeros_below
