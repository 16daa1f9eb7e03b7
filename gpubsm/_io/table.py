"""A table of cells that stay as they were written until a column is asked for as numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubsm._io.columns import TextColumn
from gpubsm._io.numbers import is_ambiguous, is_numeric, parse
from gpubsm._io.titles import folded, says
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats, Ints

# What programs write for a pair that has no value, in lower case.
INFINITIES = ("inf", "+inf", "infinity", "\u221e")
NO_ROUTE = ("", "null", "none", "na", "n/a", "#n/a", "nan", "\\n", *INFINITIES)

MOST_LISTED = 12  # A message lists no more names than this, to stay readable.
_SAMPLE_ROWS = 200  # So many rows show what a column holds, at no cost in a long file.
_CELLS_PER_CLOCK_CHECK = 1 << 14  # Python parses these in a fraction of a second.

# This turns no-break spaces into plain ones, and drops characters that have no width.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\u200e\u200f\ufeff")
_LIKE_THOUSANDS = r"^\s*-?[1-9]\d?\d?\.\d\d\d\s*$"  # Such as 1.234.


def as_text(cell: Any) -> str:
    """Return a cell as a name. Names that look the same are the same, and 7.0 is "7"."""
    if isinstance(cell, str):
        if cell.isascii():
            return cell
        return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    if isinstance(cell, float | np.floating):
        is_nan = cell != cell
        if is_nan:
            return ""
        if cell % 1 == 0:
            return f"{cell:.0f}"
    return str(cell)


def numbered_header(width: int) -> list[str]:
    """Return the titles "1", "2", ... by which flags name the columns of a file that has none."""
    return [str(number) for number in range(1, width + 1)]


@dataclass
class Table:
    """Columns of cells under titles, with what the reader found out about the file.

    A column is a `TextColumn`, a NumPy array of numbers, or a sequence of cells. A cell is stripped
    text, or a number where the format has numbers. Methods take a column by its index.
    """

    header: list[str]  # "1", "2", ... when the file has none.
    columns: Sequence[Any]
    lines: Sequence[int]  # Each row's line in the file, for messages.
    has_header: bool = True

    # How the file was written.
    delimiter: str | None = None
    decimal: str | None = None  # The decimal mark. If it is None, each column shows its own.
    doubtful_header: bool = False  # The first row was taken for data, but looks like titles.
    staircase: bool = False  # Each row has one cell more than the last, or each has one fewer.

    # What some formats hold beside plain columns.
    vectors: dict[str, Any] = field(default_factory=dict)  # Columns of lists, by title.
    geometry: Any = None  # A GIS file's points, as a GeoSeries.

    # What happens while the table is read.
    notes: list[str] = field(default_factory=list)  # The assumptions to report.
    used: set[int] = field(default_factory=set)  # The columns read as names or numbers so far.
    clock: Clock = field(default_factory=Clock)

    @property
    def width(self) -> int:
        return len(self.header)

    def saying(self, kind: str) -> list[int]:
        """Return the columns whose titles mark them as of this kind, such as "latitude"."""
        return [column for column, title in enumerate(self.header) if says(title, kind)]

    def sample(self, column: int) -> list[str]:
        """Return the column's first cells, as text."""
        return [as_text(cell) for cell in self.columns[column][:_SAMPLE_ROWS]]

    def find(self, names: Iterable[str]) -> int | None:
        """Return the column of the first of these names that the table has, or None."""
        for name in names:
            found = self._titled(name)
            if len(found) > 1:
                raise ValueError(f"{len(found)} columns are called {name!r}; rename all but one")
            if found:
                return found[0]
        return None

    def column(self, name: str, flag: str) -> int:
        """Return the column that a flag names, or raise an error that lists the choices."""
        column = self.find([name])
        if column is None:
            raise ValueError(f"there is no column {name!r}; {flag} takes one of {self.listing()}")
        return column

    def listing(self, columns: Iterable[int] | None = None) -> str:
        """List the titles of these columns, or of all, for a message."""
        titles = self.header if columns is None else [self.header[column] for column in columns]
        listed = ", ".join(map(repr, titles[:MOST_LISTED]))
        if len(titles) > MOST_LISTED:
            listed += ", ..."
        return listed

    def is_numeric(self, column: int) -> bool:
        """Say whether at least half of the first cells are numbers, not counting gaps.

        Half is enough, so that a typo is reported and does not make its column text.
        """
        cells = [
            cell
            for cell in self.columns[column][:_SAMPLE_ROWS]
            if not isinstance(cell, str) or cell.lower() not in NO_ROUTE
        ]
        n_numbers = sum(map(is_numeric, cells))
        return n_numbers > 0 and 2 * n_numbers >= len(cells)

    def locate(self, row: int, column: int) -> str:
        """Say where a cell is in the file, for a message."""
        return f"line {self.lines[row]}, column {self.header[column]!r}"

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """Return the names in the order of first appearance, and each row's index among them."""
        self.used.add(column)
        self.clock.check()
        names, indices = self._distinct_cells(column)
        if not all(type(name) is str and name.isascii() for name in names):
            names = [as_text(name) for name in names]
        if len(set(names)) < len(names):  # Cells that are written differently have one name.
            names, merged = _distinct_values(names)
            indices = merged[indices]
        if "" in names:
            row = _first_row_with(indices, names.index(""))
            raise ValueError(
                f"{self.locate(row, column)} is empty; fill in a name or delete the row"
            )
        return names, indices

    def names(self, column: int) -> list[str]:
        """Return the name in each row."""
        names, indices = self.distinct(column)
        if len(names) == len(indices):
            return names
        return [names[index] for index in indices.tolist()]

    def numbers(self, column: int, signed: bool = False, gaps: bool = False) -> Floats:
        """Return the number in each row, or raise an error that names the first bad cell.

        `signed` allows negative numbers. `gaps` allows the cells in NO_ROUTE, as infinity.
        """
        self.used.add(column)
        self.clock.check()
        cells = self.columns[column]
        missing = NO_ROUTE if gaps else ()
        values = self._plain_numbers(cells, missing)
        if values is None:
            values = self._parsed_numbers(column, missing)

        wrong = np.isnan(values)
        if not gaps:
            wrong |= np.isinf(values)
        if not signed:
            wrong |= values < 0
        if wrong.any():
            row = int(wrong.argmax())
            cell = as_text(cells[row])
            found = repr(cell) if cell else "empty"
            expected = "a number from 0 up" if values[row] < 0 else "a plain number"
            if gaps:
                expected += ", or nothing where there is no route"
            raise ValueError(f"{self.locate(row, column)} is {found}; write {expected}")
        return values

    def _titled(self, name: str) -> list[int]:
        """Return the columns with exactly this title, or else those that match it loosely."""
        exact = [column for column, title in enumerate(self.header) if title == name]
        if exact:
            return exact
        return [column for column, title in enumerate(self.header) if folded(title) == folded(name)]

    def _distinct_cells(self, column: int) -> tuple[list[Any], Ints]:
        """Return the cells in the order of first appearance, and each row's index among them."""
        cells = self.columns[column]
        if isinstance(cells, TextColumn):
            return cells.distinct()
        if isinstance(cells, np.ndarray):
            distinct, first_rows, indices = np.unique(cells, return_index=True, return_inverse=True)
            order = np.argsort(first_rows)
            return distinct[order].tolist(), order.argsort()[indices]
        return _distinct_values(cells)

    def _plain_numbers(self, cells: Any, missing: Sequence[str]) -> Floats | None:
        """Convert a whole column at once, or return None if its cells need parsing one by one."""
        if isinstance(cells, np.ndarray):
            values = cells.astype(np.float64)
            return np.where(np.isnan(values), np.inf, values) if missing else values

        if self.decimal is None:
            points_are_decimal = self.delimiter in (",", " ")
        else:
            points_are_decimal = self.decimal == "."
        if not isinstance(cells, TextColumn):
            return _python_numbers(cells) if points_are_decimal and not missing else None
        if self.decimal == ",":
            return None
        if not points_are_decimal and _points_may_mark_thousands(cells):
            return None
        return cells.plain_numbers(missing)

    def _parsed_numbers(self, column: int, missing: Sequence[str]) -> Floats:
        """Parse each distinct cell. `missing` words become infinite, and other words NaN."""
        decimal = self._decimal_mark(column)
        distinct, indices = self._distinct_cells(column)
        parsed: list[float | None] = []
        for start in range(0, len(distinct), _CELLS_PER_CLOCK_CHECK):
            self.clock.check()
            for cell in distinct[start : start + _CELLS_PER_CLOCK_CHECK]:
                if missing and as_text(cell).lower() in missing:
                    parsed.append(np.inf)
                else:
                    parsed.append(parse(cell, decimal))
        return np.array(parsed, np.float64)[indices]

    def _decimal_mark(self, column: int) -> str:
        """Return the column's decimal mark. Note a surprising one, and ask if nothing shows it."""
        if self.decimal is not None:
            return self.decimal
        distinct, indices = self._distinct_cells(column)
        mark = _evident_mark(distinct)
        if mark == "," and "decimal commas" not in self.notes:
            self.notes.append("decimal commas")
        if mark is not None:
            return mark

        ambiguous = next((index for index, cell in enumerate(distinct) if is_ambiguous(cell)), None)
        if ambiguous is None:
            return "."  # Both marks give the same values.
        row = _first_row_with(indices, ambiguous)
        cell = self.columns[column][row]
        mark = self._likely_mark(cell)
        if mark is None:
            raise ValueError(
                f"{self.locate(row, column)} is {cell!r}, which could have decimals or "
                "thousands; pass --decimal . or --decimal ,"
            )
        if "," in cell or mark == ",":
            self.notes.append(f"{cell} means {parse(cell, mark):.12g} (--decimal changes it)")
        return mark

    def _likely_mark(self, cell: str) -> str | None:
        """Return the mark that the rest of the file suggests for an ambiguous cell, if any."""
        other_marks = {_evident_mark(cells[:_SAMPLE_ROWS]) for cells in self.columns}
        if "," in other_marks:
            return ","
        if self.delimiter == ";":  # Semicolons usually go with decimal commas.
            return "," if "," in cell and "." not in other_marks else None
        if self.delimiter == "," or "." in cell or "." in other_marks:
            return "."
        return None


def _distinct_values(values: Iterable[Any]) -> tuple[list[Any], Ints]:
    """Return the values in the order of first appearance, and each one's index among them."""
    index_of: dict[Any, int] = {}
    indices = [index_of.setdefault(value, len(index_of)) for value in values]
    return list(index_of), np.array(indices, np.int64)


def _first_row_with(indices: Ints, index: int) -> int:
    return int((indices == index).argmax())


def _points_may_mark_thousands(cells: TextColumn) -> bool:
    """Say whether some cells have a point, and all of those look like 1.234."""
    with_point = cells.matches(r"\.")
    if not with_point.any():
        return False
    return bool(cells.matches(_LIKE_THOUSANDS)[with_point].all())


def _python_numbers(cells: Any) -> Floats | None:
    """Return the cells as numbers, or None unless all are text that `float` can read."""
    try:
        if "_" in "".join(cells):  # Python reads 1_000 as a number, but in a table it is a name.
            return None
        return np.array(cells, np.float64)
    except (ValueError, TypeError):
        return None


def _evident_mark(cells: Any) -> str | None:
    """Return the decimal mark of the first cell that only one mark can explain, if there is one."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits_point = parse(cell, ".") is not None
            fits_comma = parse(cell, ",") is not None
            if fits_point != fits_comma:
                return "." if fits_point else ","
    return None
