"""Delimited text. Our own code reads the top and untidy files, and Arrow reads a tidy body."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpubsm._io.columns import TextColumn
from gpubsm._io.headers import COMMENT, TOP_ROWS, Rows, TableTop, has_content, table_of
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._io.text import next_line_start
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array

# Of delimiters that fit equally well, the earliest wins.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_DECLARED_DELIMITER = re.compile(rb'"?sep=(.)"?\n', re.IGNORECASE)  # Excel's first line, sep=;
_LEADING_COMMENTS = re.compile(r"(?:(?:[#%][ #%].*)?\n)*")

TOP_LINES = 4 * TOP_ROWS  # This allows for blank lines and comments among the top rows.
_UNTIDY_MEMORY_PER_BYTE = 40.0  # Our own reader makes a Python string of every cell.
_LINES_PER_CLOCK_CHECK = 8192  # Our own reader splits these in a fraction of a second.

_SLICE_BYTES = 1 << 25  # Arrow reads so much between two looks at the clock.
_LEAST_BLOCK_BYTES = 1 << 21  # Each of Arrow's threads parses a block of at least this size.
_BLOCK_BYTES_PER_COLUMN = 4096  # A block must hold whole rows, however wide the table is.
_REPEAT_SAMPLE_ROWS = 20_000  # So many rows show whether the first column repeats its names.
_WIDEST_PAIR_TABLE = 6  # A table with more columns is unlikely to list pairs.
_ENCODING_WORK_PER_ROW = 50.0  # The thread pool judges by this whether threads are worth it.


class _Body(NamedTuple):
    """The rows below the header, as Arrow read them."""

    cells: Any  # An Arrow table of strings.
    lines: Array  # Each row's line in the file.


def top_of(data: bytes) -> str:
    """Return the first lines of a text, each of them whole."""
    return b"".join(islice(io.BytesIO(data), TOP_LINES)).decode()


def read_delimited(data: bytes, request: Request) -> Table:
    """Return the table in a UTF-8 text, whatever its delimiter is."""
    declared = _DECLARED_DELIMITER.match(data)
    if declared:
        data = data[declared.end() - 1 :]  # The line end stays, so that lines keep their numbers.
    top_text = top_of(data)
    delimiter = declared[1].decode() if declared else _likely_delimiter(top_text)

    table = None
    if len(top_text.encode()) < len(data):
        table = _read_with_arrow(data, top_text, delimiter, request)
    if table is None:
        memory = _UNTIDY_MEMORY_PER_BYTE * len(data)
        require_memory(memory, "reading untidy text", "give every line the same cells")
        table = table_of(_rows(data.decode(), delimiter, request.clock), request)
    table.delimiter = delimiter
    table.notes.insert(0, f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    return table


def _likely_delimiter(text: str) -> str:
    """Return the delimiter that splits the most rows into the same number of cells."""
    sample = list(islice(filter(has_content, io.StringIO(text)), TOP_ROWS))
    scores = {delimiter: _delimiter_score(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] else ","


def _delimiter_score(lines: list[str], delimiter: str) -> int:
    """Give a point for each line that the delimiter splits, and one for the commonest width."""
    if delimiter == " ":
        rows = [line.split() for line in lines]
    else:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    n_alike = max(widths.values(), default=0)
    if delimiter == " ":
        # A ragged table should be reported as one, and not be split at the spaces in its names.
        return n_alike
    return n_alike + widths.total()


# Arrow's reader, which is fast but needs the same number of cells in every line.


def _read_with_arrow(data: bytes, top_text: str, delimiter: str, request: Request) -> Table | None:
    """Return the table, or None wherever Arrow might not read the body as `_rows` would."""
    try:
        top = TableTop(_rows(top_text, delimiter, request.clock), request)
    except ValueError:
        return None
    first_line, first_cells = top.body[0]
    width = len(first_cells)
    if width != len(top.header) or len(delimiter.encode()) > 1:
        return None
    if _has_spaces_around_quotes(data, delimiter):
        return None

    clock = request.clock
    body = _read_body(data, first_line, width, delimiter, clock, quoted=delimiter != " ")
    if body is None and delimiter == "\t" and b'"' in data:
        # Tab-separated dumps often quote nothing.
        body = _read_body(data, first_line, width, delimiter, clock, quoted=False)
    if body is None:
        return None
    return _table_of_body(body, top, clock)


def _has_spaces_around_quotes(data: bytes, delimiter: str) -> bool:
    """Say whether a space stands between a quote and a delimiter, which Arrow would not skip."""
    if delimiter == " " or b'"' not in data:
        return False
    mark = delimiter.encode()
    # The first search is the faster one, and usually settles it.
    before_quote = b' "' in data and mark + b' "' in data
    return before_quote or b'" ' + mark in data


def _read_body(
    data: bytes, first_line: int, width: int, delimiter: str, clock: Clock, *, quoted: bool
) -> _Body | None:
    """Read the lines from `first_line` on, or return None unless each is a row of this width."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    names = [str(column) for column in range(width)]
    block_size = max(_LEAST_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * width)
    reading = arrow_csv.ReadOptions(column_names=names, block_size=block_size)
    parsing = arrow_csv.ParseOptions(delimiter=delimiter, quote_char='"' if quoted else False)
    all_strings = dict.fromkeys(names, pa.string())
    converting = arrow_csv.ConvertOptions(column_types=all_strings, check_utf8=False)

    whole = pa.py_buffer(data)
    parts = []
    lines_of_parts = []
    line = first_line
    start = sum(map(len, islice(io.BytesIO(data), first_line - 1)))
    while start < len(data):
        end = next_line_start(data, start + _SLICE_BYTES)
        text = whole[start:end]
        if delimiter == " ":
            text = pa.py_buffer(_single_spaced(data[start:end]))
        try:
            part = arrow_csv.read_csv(pa.BufferReader(text), reading, parsing, converting)
        except pa.ArrowInvalid:
            return None

        n_lines = data.count(b"\n", start, end)
        if data[end - 1] != ord("\n"):
            n_lines += 1
        lines = np.arange(line, line + n_lines, dtype=np.int32)
        if part.num_rows != n_lines:  # Arrow skips empty lines.
            lines = lines[_line_lengths(text)[:n_lines] > 0]
        if part.num_rows != len(lines):
            return None  # A cell spans lines.
        if quoted and data.count(b'"', start, end) % 2:
            return None  # A quote is left open.

        parts.append(part)
        lines_of_parts.append(lines)
        start = end
        line += n_lines
        clock.check(start / len(data))
    return _Body(cells=pa.concat_tables(parts), lines=np.concatenate(lines_of_parts))


def _line_lengths(text: Any) -> Array:
    """Return the number of bytes in each line of a buffer, not counting the line end."""
    line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    line_ends = np.append(line_ends, len(text))
    return np.diff(line_ends, prepend=-1) - 1


def _single_spaced(text: bytes) -> bytes:
    """Leave one space between cells and none around lines, since Arrow splits at every space."""
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _table_of_body(body: _Body, top: TableTop, clock: Clock) -> Table:
    """Return the table, without the blank rows, comments and repeated headers in its body."""
    n_rows = body.cells.num_rows
    columns = [TextColumn(column) for column in body.cells.columns]
    first_cells = columns[0][:_REPEAT_SAMPLE_ROWS]
    repeats = len(set(first_cells)) < len(first_cells)
    if repeats and len(columns) <= _WIDEST_PAIR_TABLE:
        # These are probably the two ends of pairs, whose names can be gathered side by side.
        work = _ENCODING_WORK_PER_ROW * n_rows
        ThreadPool(clock).map(lambda column: column.encoded, columns[:2], work)

    # Every row to drop shows in its first cell, so Python needs to look at only a few.
    first_title = re.escape(top.header[0]).replace("\\ ", " ") if top.has_header else ""
    suspect_pattern = rf"^\s*({first_title})?\s*$|^[#%]"
    suspects = np.flatnonzero(columns[0].matches(suspect_pattern, repeats))
    lines = body.lines
    if len(suspects):
        suspect_columns = [TextColumn(column.take(suspects)) for column in body.cells.columns]
        kept = np.ones(n_rows, bool)
        kept[suspects] = [top.is_data(list(row)) for row in zip(*suspect_columns, strict=True)]
        columns = [TextColumn(column) for column in body.cells.filter(kept).columns]
        lines = lines[kept]
    return top.table(columns, lines, is_filled=lambda cells: bool(cells.matches(r"\S").any()))


# Our own reader, which takes any text and names the line of a fault.


def _rows(text: str, delimiter: str, clock: Clock) -> Rows:
    """Split a text into rows of stripped cells."""
    if delimiter == " ":
        lines = _with_clock_checks(text.split("\n"), text.count("\n") + 1, clock)
        return [
            (number, line.split())
            for number, line in enumerate(lines, 1)
            if not COMMENT.match(line)
        ]
    try:
        return _csv_rows(text, delimiter, clock, quoted=True)
    except ValueError:
        if delimiter != "\t":
            raise
        # Tab-separated dumps often quote nothing.
        return _csv_rows(text, delimiter, clock, quoted=False)


def _csv_rows(text: str, delimiter: str, clock: Clock, *, quoted: bool) -> Rows:
    n_lines = text.count("\n") + 1
    # Comments are blanked first, because they may hold unbalanced quotes.
    comments = _LEADING_COMMENTS.match(text)
    if comments:
        text = "\n" * comments[0].count("\n") + text[comments.end() :]
    # A strict reader would refuse spaces after a closing quote.
    text = re.sub(rf'"[ ]+(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)

    reader = csv.reader(
        _with_clock_checks(io.StringIO(text), n_lines, clock),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
    )
    rows: Rows = []
    last_good_line = 0
    try:
        for row in reader:
            last_good_line = reader.line_num
            rows.append((last_good_line, [cell.strip() for cell in row]))
    except csv.Error as error:
        raise ValueError(
            f"line {last_good_line + 1}: {error}; close the quote, or double it inside a cell"
        ) from None
    return rows


def _with_clock_checks(lines: Iterable[str], n_lines: int, clock: Clock) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if number % _LINES_PER_CLOCK_CHECK == 0:
            clock.check(number / n_lines)
        yield line
