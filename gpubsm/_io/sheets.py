"""Delimited text, Excel and Parquet as a `Table`."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gpubsm._io.numbers import is_numeric
from gpubsm._io.table import Table, as_text, folded
from gpubsm._support.machine import optional_module

Rows = list[tuple[int, list[Any]]]  # With their line numbers.

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_TOP = 60  # Rows in which to look for the delimiter and the header.
_COMMENT = re.compile(r"[#%](\s|$|[#%])")


def read_delimited(text: str, titles: Collection[str]) -> Table:
    """`titles` are column names that mark a row as the header."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else _delimiter(text)
    try:
        rows = _split(text, delimiter, csv.QUOTE_MINIMAL)
    except ValueError:
        if delimiter != "\t":
            raise
        rows = _split(text, delimiter, csv.QUOTE_NONE)  # Tab-separated dumps often quote nothing.
    table = _table(rows, titles)
    table.delimiter = delimiter
    table.notes.insert(0, f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    return table


def _delimiter(text: str) -> str:
    """The one that splits the most rows into the same number of cells."""
    lines = islice(
        (line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line)), _TOP
    )
    sample = list(lines)
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            rows = (
                [line.split() for line in sample]
                if delimiter == " "
                else list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
            )
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        count = max(widths.values(), default=0)
        # A ragged table should be reported as one, and not be split at the spaces in its names.
        scores[delimiter] = count / 2 if delimiter == " " else (count + widths.total()) / 2
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] else ","


def _split(text: str, delimiter: str, quoting: Any) -> Rows:
    if delimiter == " ":
        lines = enumerate(text.split("\n"), 1)
        return [(number, line.split()) for number, line in lines if not _COMMENT.match(line)]
    # Comments are blanked first, because they may hold unbalanced quotes.
    top = re.match(r"(?:(?:[#%][ #%].*)?\n)*", text)
    if top:
        text = "\n" * top[0].count("\n") + text[top.end() :]
    text = re.sub(rf'"[ ]+(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
    )
    rows: Rows = []
    try:
        for row in reader:
            rows.append((reader.line_num, [cell.strip() for cell in row]))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(
            f"line {line}: {error}; close the quote, or double it inside a cell"
        ) from None
    return rows


def read_workbook(path: Path, sheet: str | None, titles: Collection[str]) -> Table:
    openpyxl = optional_module("openpyxl", "tables")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which play no part.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names, rows = book.sheetnames, []
            for page in book.worksheets:
                if sheet is None or folded(page.title) == folded(sheet):
                    page.reset_dimensions()  # The stated size may be wrong, or absurd.
                    cells = enumerate(page.iter_rows(values_only=True), 1)
                    rows = [
                        (n, [_cell(c) for c in row])
                        for n, row in cells
                        if any(c is not None for c in row)
                    ]
                    if rows:
                        break
    except Exception as error:
        raise ValueError(f"cannot be read as an Excel workbook ({error}); save it again") from None
    if not rows:
        wanted = "any sheet" if sheet is None else f"a sheet {sheet!r}"
        raise ValueError(
            f"there is no data in {wanted}; the sheets are {', '.join(map(repr, names))}"
        )
    table = _table(rows, titles)
    table.notes.insert(0, f"sheet {page.title!r}" + " (--sheet picks another)" * (len(names) > 1))
    return table


def read_parquet(path: Path) -> Table:
    parquet = optional_module("pyarrow.parquet", "tables")
    try:
        data = parquet.ParquetFile(path).read()
    except Exception as error:
        raise ValueError(f"cannot be read as Parquet ({error}); write it again") from None
    header: list[str] = []
    columns: list[Any] = []
    for name, column in zip(data.column_names, data.columns, strict=True):
        cells = column.to_numpy()
        if len(cells) and isinstance(cells[0], np.ndarray):  # A column of embeddings.
            if len({np.shape(cell) for cell in cells}) > 1:
                raise ValueError(f"the lists in column {name!r} differ in length; make them equal")
            vectors = np.stack(cells).T
            header += [f"{name}[{index}]" for index in range(len(vectors))]
            columns += list(vectors)
        else:
            position = 0 if name == "__index_level_0__" else len(header)  # pandas' row names.
            header.insert(position, "" if name == "__index_level_0__" else name)
            columns.insert(
                position, cells if cells.dtype.kind in "biuf" else [_cell(c) for c in cells]
            )
    if not data.num_rows:
        raise ValueError("the table has no rows")
    return Table(header, columns, range(1, data.num_rows + 1))


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float) else "" if value is None else str(value).strip()


def _table(rows: Rows, titles: Collection[str]) -> Table:
    rows = _without_comments([row for row in rows if _filled(row[1])])
    if not rows:
        raise ValueError("the table has no rows")
    known = {folded(title) for title in titles}
    matches = [len(known & {folded(as_text(cell)) for cell in cells}) for _, cells in rows[:_TOP]]
    first = _first_row([cells for _, cells in rows[:_TOP]], matches)
    notes = [f"{first} title row{'s' * (first > 1)} skipped"] if first else []
    rows = rows[first:]

    has_header = _is_header([cells for _, cells in rows[:_TOP]], matches[first])
    if has_header:
        header = [as_text(cell) for cell in rows[0][1]]
        rows = [row for row in rows if row[1] != rows[0][1]]  # Joined files repeat their header.
        if not rows:
            raise ValueError("the table has a header but no rows")
        if all(len(cells) == len(header) + 1 and cells[-1] != "" for _, cells in rows):
            header.insert(0, "")  # As R writes row names.
    else:
        header = [str(index + 1) for index in range(len(rows[0][1]))]
        notes.append("no header")

    columns = _columns(rows, len(header))
    kept = [i for i, cells in enumerate(columns) if (has_header and header[i]) or _filled(cells)]
    header, columns = [header[i] for i in kept], [columns[i] for i in kept]
    return Table(header, columns, [line for line, _ in rows], has_header, notes=notes)


def _first_row(rows: list[list[Any]], matches: list[int]) -> int:
    """Title rows are narrower than the table, and hold fewer of the known column names."""
    widths = Counter(map(_filled, rows))
    width = max(widths, key=lambda size: (widths[size], size))

    def is_wide(cells: list[Any]) -> bool:
        if _filled(cells) == width - 1 > 1:  # A matrix's header may lack its corner.
            return cells[0] == "" or len(cells) < width or is_numeric(cells[-2])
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
            single or (len(cells[0]) > 1 and _COMMENT.match(cells[0]) and not in_table)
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
    for index, title in enumerate(top):
        below = [cells[index] for cells in body if index < len(cells) and cells[index] != ""]
        if title != "" and not is_numeric(title) and below and all(map(is_numeric, below[:5])):
            return True
    # Targets that are only numbered, or a known word over the row names.
    numbers = [as_text(cell) for cell in top[0 if is_numeric(top[0]) else 1 :]]
    counted = any(numbers == [str(n) for n in range(low, low + len(numbers))] for low in (0, 1))
    return (counted and len(numbers) > 3) or (n_known == 1 and not is_numeric(top[0]))
