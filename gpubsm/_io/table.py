"""A table of cells that stay as they were written until a column is asked for as numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubsm._io.numbers import is_ambiguous, is_numeric, parse
from gpubsm._support.types import Floats

_SAMPLE = 200
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\u200e\u200f\ufeff")


def folded(name: str) -> str:
    """Headers match in any letter case, and with spaces for underscores."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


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
            cell for cell in self.columns[column][:_SAMPLE] if not isinstance(cell, str) or cell
        ]
        return 2 * sum(map(is_numeric, cells)) >= max(1, len(cells))

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.header[column]!r}"

    def names(self, column: int) -> list[str]:
        self.used.add(column)
        names = [as_text(cell) for cell in self.columns[column]]
        if "" in names:
            raise ValueError(
                f"{self.place(names.index(''), column)} is empty; fill in a name or delete the row"
            )
        return names

    def numbers(self, column: int, signed: bool = False) -> Floats:
        self.used.add(column)
        cells = self.columns[column]
        values = self._plain_numbers(cells)
        if values is None:
            decimal = self._decimal_mark(column)
            values = np.array([parse(cell, decimal) for cell in cells], np.float64)
        for row in np.flatnonzero(~np.isfinite(values) | ((values < 0) & (not signed)))[
            :1
        ].tolist():
            cell = as_text(cells[row])
            kind = "a number from 0 up" if values[row] < 0 else "a plain number"
            raise ValueError(
                f"{self.place(row, column)} is {repr(cell) if cell else 'empty'}; write {kind}"
            )
        return values

    def _plain_numbers(self, cells: Any) -> Floats | None:
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        if self.decimal == "," or (self.decimal is None and self.delimiter not in (",", " ")):
            return None
        try:
            # Python reads 1_000 as a number, but in a table it is a name.
            return None if "_" in "".join(cells) else np.array(cells, np.float64)
        except ValueError:
            return None

    def _decimal_mark(self, column: int) -> str:
        if self.decimal is not None:
            return self.decimal
        cells = self.columns[column]
        mark = _evident_mark(cells)
        if mark is None:
            row = next((row for row, cell in enumerate(cells) if is_ambiguous(cell)), None)
            if row is None:
                return "."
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


def _evident_mark(cells: Any) -> str | None:
    """The decimal mark, by the first cell that only one of them can explain."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            as_point, as_comma = parse(cell, "."), parse(cell, ",")
            if (as_point is None) != (as_comma is None):
                return "." if as_comma is None else ","
    return None
