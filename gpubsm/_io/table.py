"""A table of cells that stay as they were written until a column is asked for as numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubsm._io.columns import Texts
from gpubsm._io.numbers import is_ambiguous, is_numeric, parse
from gpubsm._io.titles import folded, says
from gpubsm._support.clock import Clock
from gpubsm._support.types import Floats, Ints

_SAMPLE = 200
NO_ROUTE = (
    "",
    "null",
    "none",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "inf",
    "+inf",
    "infinity",
    "\u221e",
    "\\n",
)
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\u200e\u200f\ufeff")


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        if cell.isascii():
            return cell
        # Names that look the same are the same.
        return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else f"{cell:.0f}" if cell % 1 == 0 else str(cell)
    return str(cell)


@dataclass
class Table:
    header: list[str]  # "1", "2", ... when the file has none.
    columns: Sequence[Any]  # Cells are stripped text, or numbers where the format has them.
    lines: Sequence[int]
    has_header: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    used: set[int] = field(default_factory=set)
    vectors: dict[str, Any] = field(default_factory=dict)  # Columns of equally long lists.
    geometry: Any = None  # Of a GIS file: a GeoSeries of points.
    doubtful_header: bool = False  # The first row was taken for data, but looks like titles.
    staircase: bool = False  # Each row has one cell more than the last, or each has one fewer.
    clock: Clock = field(default_factory=Clock)

    def saying(self, kind: str) -> list[int]:
        return [index for index, title in enumerate(self.header) if says(title, kind)]

    def sample(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.columns[column][:_SAMPLE]]

    def find(self, names: Iterable[str]) -> int | None:
        """The column of the first of these names that the table has."""
        for name in names:
            exact = [index for index, title in enumerate(self.header) if title == name]
            found = exact or [
                i for i, title in enumerate(self.header) if folded(title) == folded(name)
            ]
            if len(found) > 1:
                raise ValueError(f"{len(found)} columns are called {name!r}; rename all but one")
            if found:
                return found[0]
        return None

    def column(self, name: str, flag: str) -> int:
        index = self.find([name])
        if index is None:
            raise ValueError(f"there is no column {name!r}; {flag} takes one of {self.listing()}")
        return index

    def listing(self, columns: Iterable[int] | None = None) -> str:
        titles = self.header if columns is None else [self.header[index] for index in columns]
        return ", ".join(map(repr, titles[:12])) + ", ..." * (len(titles) > 12)

    def is_numeric(self, column: int) -> bool:
        """By the majority, so that a typo is reported and does not make its column text."""
        cells = [
            c
            for c in self.columns[column][:_SAMPLE]
            if not isinstance(c, str) or c.lower() not in NO_ROUTE
        ]
        return 2 * sum(map(is_numeric, cells)) >= max(1, len(cells))

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.header[column]!r}"

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """The names in the order in which they first appear, and each row's place among them."""
        self.used.add(column)
        self.clock.check()
        cells, codes = self._distinct_cells(column)
        names = (
            cells
            if all(type(c) is str and c.isascii() for c in cells)
            else list(map(as_text, cells))
        )
        if len(set(names)) < len(names):
            place: dict[str, int] = {}
            codes = np.array([place.setdefault(name, len(place)) for name in names])[codes]
            names = list(place)
        if "" in names:
            row = int((codes == names.index("")).argmax())
            raise ValueError(
                f"{self.place(row, column)} is empty; fill in a name or delete the row"
            )
        return names, codes

    def names(self, column: int) -> list[str]:
        names, codes = self.distinct(column)
        return names if len(names) == len(codes) else [names[code] for code in codes.tolist()]

    def numbers(self, column: int, signed: bool = False, routes: bool = False) -> Floats:
        """With `routes`, a cell that says there is no route is infinite."""
        self.used.add(column)
        self.clock.check()
        cells, missing = self.columns[column], NO_ROUTE if routes else ()
        values = self._plain_numbers(cells, missing)
        if values is None:
            decimal, (distinct, codes), parsed = (
                self._decimal_mark(column),
                self._distinct_cells(column),
                list[Any](),
            )
            for low in range(0, len(distinct), 1 << 14):
                self.clock.check()
                parsed += [
                    np.inf if routes and as_text(cell).lower() in missing else parse(cell, decimal)
                    for cell in distinct[low : low + (1 << 14)]
                ]
            values = np.array(parsed, np.float64)[codes]
        wrong = np.isnan(values) | (np.isinf(values) & (not routes)) | ((values < 0) & (not signed))
        for row in np.flatnonzero(wrong)[:1].tolist():
            cell = as_text(cells[row])
            kind = "a number from 0 up" if values[row] < 0 else "a plain number"
            kind += ", or nothing where there is no route" * routes
            raise ValueError(
                f"{self.place(row, column)} is {repr(cell) if cell else 'empty'}; write {kind}"
            )
        return values

    def _distinct_cells(self, column: int) -> tuple[list[Any], Ints]:
        cells = self.columns[column]
        if isinstance(cells, Texts):
            return cells.distinct()
        if isinstance(cells, np.ndarray):
            distinct, first, codes = np.unique(cells, return_index=True, return_inverse=True)
            order = np.argsort(first)
            return distinct[order].tolist(), order.argsort()[codes]
        place: dict[Any, int] = {}
        codes = np.array([place.setdefault(cell, len(place)) for cell in cells], np.int64)
        return list(place), codes

    def _plain_numbers(self, cells: Any, missing: Sequence[str]) -> Floats | None:
        if isinstance(cells, np.ndarray):
            values = cells.astype(np.float64)
            return np.where(np.isnan(values), np.inf, values) if missing else values
        sure = self.decimal == "." or (self.decimal is None and self.delimiter in (",", " "))
        if not isinstance(cells, Texts):
            return _python_numbers(cells) if sure and not missing else None
        if self.decimal == ",":
            return None
        # Elsewhere 1.234 could be thousands, unless some other cell could not.
        if (
            not sure
            and (dotted := cells.matches(r"\.")).any()
            and not (dotted & ~cells.matches(r"^\s*-?[1-9]\d?\d?\.\d\d\d\s*$")).any()
        ):
            return None
        return cells.plain_numbers(missing)

    def _decimal_mark(self, column: int) -> str:
        if self.decimal is not None:
            return self.decimal
        cells, (distinct, codes) = self.columns[column], self._distinct_cells(column)
        mark = _evident_mark(distinct)
        if mark is None:
            first = next((code for code, cell in enumerate(distinct) if is_ambiguous(cell)), None)
            if first is None:
                return "."
            row = int((codes == first).argmax())
            mark = self._likely_mark(cells[row])
            if mark is None:
                raise ValueError(
                    f"{self.place(row, column)} is {cells[row]!r}, which could have decimals or "
                    "thousands; pass --decimal . or --decimal ,"
                )
            if "," in cells[row] or mark == ",":
                self.notes.append(
                    f"{cells[row]} means {parse(cells[row], mark):.12g} (--decimal changes it)"
                )
        elif mark == "," and "decimal commas" not in self.notes:
            self.notes.append("decimal commas")
        return mark

    def _likely_mark(self, cell: str) -> str | None:
        """For a column in which every number could be read both ways."""
        others = {_evident_mark(cells[:_SAMPLE]) for cells in self.columns}
        if "," in others:
            return ","
        if self.delimiter == ";":  # Semicolons usually go with decimal commas.
            return "," if "," in cell and "." not in others else None
        return "." if self.delimiter == "," or "." in cell or "." in others else None


def _python_numbers(cells: Any) -> Floats | None:
    try:
        # Python reads 1_000 as a number, but in a table it is a name.
        return None if "_" in "".join(cells) else np.array(cells, np.float64)
    except (ValueError, TypeError):
        return None


def _evident_mark(cells: Any) -> str | None:
    """The decimal mark, by the first cell that only one of them can explain."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            as_point, as_comma = parse(cell, "."), parse(cell, ",")
            if (as_point is None) != (as_comma is None):
                return "." if as_comma is None else ","
    return None
