"""Delimited text. Our own code reads the top and untidy files, and Arrow reads a tidy body."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from gpubsm._io.columns import Texts
from gpubsm._io.headers import COMMENT, TOP, Rows, Top, table_of
from gpubsm._io.request import Request
from gpubsm._io.table import Table
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
TOP_LINES = 4 * TOP
_SLICE_BYTES = 1 << 25


def top_of(data: bytes) -> str:
    """The first lines, whole."""
    return b"".join(islice(io.BytesIO(data), TOP_LINES)).decode()


def read_delimited(data: bytes, request: Request) -> Table:
    declared = re.match(rb'"?sep=(.)"?\n', data, re.IGNORECASE)
    data = data[declared.end() - 1 :] if declared else data
    top = top_of(data)
    delimiter = declared[1].decode() if declared else _delimiter(top)
    table = _by_arrow(data, top, delimiter, request) if len(top.encode()) < len(data) else None
    if table is None:
        require_memory(40.0 * len(data), "reading untidy text", "give every line the same cells")
        table = table_of(_rows(data.decode(), delimiter, request.clock), request)
    table.delimiter = delimiter
    table.notes.insert(0, f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    return table


def _by_arrow(data: bytes, top_text: str, delimiter: str, request: Request) -> Table | None:
    """None wherever Arrow might not read the body as `_rows` would."""
    try:
        top = Top(_rows(top_text, delimiter, request.clock), request)
    except ValueError:
        return None
    first_line, width, mark = top.body[0][0], len(top.body[0][1]), delimiter.encode()
    start = sum(map(len, islice(io.BytesIO(data), first_line - 1)))
    spaced = (
        delimiter != " "
        and b'"' in data
        and ((b' "' in data and mark + b' "' in data) or b'" ' + mark in data)
    )
    if spaced or width != len(top.header) or len(mark) > 1:
        return None
    for quoted in [delimiter != " "] + [False] * (delimiter == "\t" and b'"' in data):
        if found := _body(data, start, first_line, width, delimiter, quoted, request.clock):
            break
    else:
        return None
    body, lines = found
    # Blank rows, comments and repeated headers all show in the first cell.
    head = re.escape(top.header[0]).replace("\\ ", " ") if top.has_header else ""
    columns = [Texts(column) for column in body.columns]
    repeats = len(set(columns[0][:20_000])) < min(body.num_rows, 20_000)
    if repeats and width <= 6:  # Probably the two ends of pairs.
        ThreadPool(request.clock).map(
            lambda column: column.encoded, columns[:2], 50.0 * body.num_rows
        )
    suspects = np.flatnonzero(columns[0].matches(rf"^\s*({head})?\s*$|^[#%]", repeats))
    if len(suspects):
        cells = zip(*(Texts(column.take(suspects)) for column in body.columns), strict=True)
        kept = np.ones(body.num_rows, bool)
        kept[suspects] = [top.is_data(list(row)) for row in cells]
        body, lines = body.filter(kept), np.asarray(lines)[kept]
        columns = [Texts(column) for column in body.columns]
    return top.table(columns, lines, lambda cells: bool(cells.matches(r"\S").any()))


def _body(
    data: bytes, start: int, line: int, width: int, delimiter: str, quoted: bool, clock: Clock
) -> tuple[Any, Any] | None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    names, parts, lines, whole = [str(n) for n in range(width)], [], list[Any](), pa.py_buffer(data)
    reading = arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 21, 4096 * width))
    parsing = arrow_csv.ParseOptions(delimiter=delimiter, quote_char='"' if quoted else False)
    types = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()), check_utf8=False
    )
    while start < len(data):
        end = data.find(b"\n", start + _SLICE_BYTES) + 1 or len(data)
        text = (
            whole[start:end] if delimiter != " " else pa.py_buffer(_single_spaced(data[start:end]))
        )
        try:
            parts.append(arrow_csv.read_csv(pa.BufferReader(text), reading, parsing, types))
        except pa.ArrowInvalid:
            return None
        count = data.count(b"\n", start, end) + (data[end - 1] != 10)
        numbers = np.arange(line, line + count, dtype=np.int32)
        if parts[-1].num_rows != count:
            ends = np.append(np.flatnonzero(np.frombuffer(text, np.uint8) == 10), len(text))
            numbers = numbers[(np.diff(ends, prepend=-1) > 1)[:count]]
        if parts[-1].num_rows != len(numbers) or (quoted and data.count(b'"', start, end) % 2):
            return None  # A cell spans lines, or a quote is left open.
        lines.append(numbers)
        start, line = end, line + count
        clock.check(start / len(data))
    return pa.concat_tables(parts), np.concatenate(lines)


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _delimiter(text: str) -> str:
    """The one that splits the most rows into the same number of cells."""
    lines = islice(
        (line for line in io.StringIO(text) if line.strip() and not COMMENT.match(line)), TOP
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


def _rows(text: str, delimiter: str, clock: Clock) -> Rows:
    try:
        return _split(text, delimiter, csv.QUOTE_MINIMAL, clock)
    except ValueError:
        if delimiter != "\t":
            raise
        # Tab-separated dumps often quote nothing.
        return _split(text, delimiter, csv.QUOTE_NONE, clock)


def _watched(lines: Iterable[str], total: int, clock: Clock) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if not number % 8192:
            clock.check(number / total)
        yield line


def _split(text: str, delimiter: str, quoting: Any, clock: Clock) -> Rows:
    total = text.count("\n") + 1
    if delimiter == " ":
        lines = enumerate(_watched(text.split("\n"), total, clock), 1)
        return [(number, line.split()) for number, line in lines if not COMMENT.match(line)]
    # Comments are blanked first, because they may hold unbalanced quotes.
    top = re.match(r"(?:(?:[#%][ #%].*)?\n)*", text)
    if top:
        text = "\n" * top[0].count("\n") + text[top.end() :]
    text = re.sub(rf'"[ ]+(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(
        _watched(io.StringIO(text), total, clock),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        quoting=quoting,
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
