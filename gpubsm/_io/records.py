"""Parquet and JSON Lines, whose columns have types."""

import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubsm._io.columns import TextColumn
from gpubsm._io.source import Source
from gpubsm._io.table import Table
from gpubsm._io.workbooks import cell_of
from gpubsm._support.machine import require_memory
from gpubsm._support.types import Array

_MEMORY_PER_BYTE = 4.0  # A Parquet column is decoded, and then copied on its way to a matrix.
_MEMORY_PER_ROW = 64  # Encoded columns can take almost no bytes, however many rows they have.
_JSON_BLOCK_BYTES = 1 << 24  # Each object must fit in a block, long vectors included.
_PANDAS_INDEX = "__index_level_0__"  # pandas saves its row names under this title.


def read_parquet(source: Source) -> Table:
    """Return the table in a Parquet file, if its metadata shows that it fits in memory."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(source)
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        n_bytes = sum(group.total_byte_size for group in groups)
        memory = _MEMORY_PER_BYTE * n_bytes + _MEMORY_PER_ROW * file.metadata.num_rows
        require_memory(memory, "the table", "split it, or drop columns")
        records = file.read()
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as Parquet ({error}); write it again") from None
    return _table_of_records(records, range(1, records.num_rows + 1))


def read_json(data: bytes) -> Table:
    """Return the table in a text that has one object a line, or a list of objects."""
    import pyarrow as pa

    if data.lstrip().startswith(b"["):
        objects = _parse_json(data, lines_before=0)
        data = "\n".join(map(json.dumps, objects)).encode()
    try:
        records = _read_json_lines(data)
    except pa.ArrowException as error:
        # Arrow does not name the line at fault, so Python looks for it.
        for index, line in enumerate(io.BytesIO(data)):
            if line.strip() and not isinstance(_parse_json(line, lines_before=index), dict):
                raise ValueError(f"line {index + 1} is no JSON object; write one a line") from None
        raise ValueError(
            f"cannot be read as JSON Lines ({error}); give each key one type"
        ) from None

    lines: Sequence[int]
    lines = [number for number, line in enumerate(io.BytesIO(data), 1) if not line.isspace()]
    if len(lines) != records.num_rows:  # Objects span lines, so messages count objects instead.
        lines = range(1, records.num_rows + 1)
    table = _table_of_records(records, lines)
    table.notes.append("JSON")
    return table


def vector_lengths(table: Table, name: str) -> Array:
    """Return the length of each list in a column of vectors, or -1 where a row has no list."""
    import pyarrow.compute as pc

    return np.asarray(pc.list_value_length(table.vectors[name]).fill_null(-1))


def vectors(table: Table, name: str) -> Array:
    """Return a column of vectors as a 2-D array, if they are complete and equally long."""
    import pyarrow.compute as pc

    lengths = vector_lengths(table, name)
    uneven = np.flatnonzero((lengths != lengths[0]) | (lengths < 1))
    if len(uneven):
        line = table.lines[int(uneven[0])]
        raise ValueError(
            f"line {line}: the lists in column {name!r} differ in length; make them equal"
        )
    cells = pc.list_flatten(table.vectors[name])
    # As floats, missing booleans become NaN, like missing numbers.
    flat = np.asarray(cells.cast("float64", safe=False) if cells.null_count else cells)
    if len(flat) != lengths.sum():
        raise ValueError(f"a list in {name!r} lacks a number; fill it in")
    array = flat.reshape(len(lengths), -1)
    incomplete = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(incomplete):
        line = table.lines[int(incomplete[0])]
        raise ValueError(f"line {line}: the list in {name!r} lacks a number; fill it in")
    return array


def _read_json_lines(data: bytes) -> Any:
    """Return an Arrow table in which names that look like dates stay text."""
    import pyarrow as pa
    from pyarrow import json as arrow_json

    reading = arrow_json.ReadOptions(block_size=_JSON_BLOCK_BYTES)
    records = arrow_json.read_json(pa.BufferReader(data), reading)
    dates = [field.name for field in records.schema if pa.types.is_timestamp(field.type)]
    if not dates:
        return records
    dates_as_text = pa.schema([(name, pa.string()) for name in dates])
    parsing = arrow_json.ParseOptions(explicit_schema=dates_as_text)
    return arrow_json.read_json(pa.BufferReader(data), reading, parsing)


def _parse_json(data: bytes, lines_before: int) -> Any:
    """Parse a piece of the file with Python, whose errors name the line."""
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        last_line = data.rstrip().count(b"\n") + 1
        line = lines_before + min(error.lineno, last_line)
        raise ValueError(
            f"line {line} is not JSON ({error.msg}); write one object a line"
        ) from None


def _table_of_records(records: Any, lines: Sequence[int]) -> Table:
    """Sort the columns of an Arrow table into plain ones, vectors and those to skip."""
    import pyarrow as pa

    if not records.num_rows:
        raise ValueError("the table has no rows")
    header: list[str] = []
    columns: list[Any] = []
    vector_columns = {}
    skipped = []
    # Lists of booleans are fingerprints, unless they stand beside lists of numbers.
    has_numbers = any(_is_list_of_numbers(column.type) for column in records.columns)
    is_vector = _is_list_of_numbers if has_numbers else _is_list_of_booleans
    for name, column in zip(records.column_names, records.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_nested(column.type):
            if is_vector(column.type):
                vector_columns[name] = column
            else:
                skipped.append(name)
        elif name == _PANDAS_INDEX:  # Row names go where pandas puts them in a CSV file.
            header.insert(0, "")
            columns.insert(0, _cells(column))
        else:
            header.append(name)
            columns.append(_cells(column))

    table = Table(header=header, columns=columns, lines=lines, vectors=vector_columns)
    if skipped:
        table.notes.append(f"nested columns not used: {', '.join(map(repr, skipped))}")
    return table


def _is_list_of_numbers(column_type: Any) -> bool:
    import pyarrow as pa

    element = _element_type(column_type)
    return pa.types.is_floating(element) or pa.types.is_integer(element)


def _is_list_of_booleans(column_type: Any) -> bool:
    import pyarrow as pa

    return pa.types.is_boolean(_element_type(column_type))


def _element_type(column_type: Any) -> Any:
    """Return the type of a list's elements, and for any other type Arrow's null."""
    import pyarrow as pa

    # Arrow has many types of list. All have a value_type, which a struct lacks.
    is_list = pa.types.is_nested(column_type) and hasattr(column_type, "value_type")
    return column_type.value_type if is_list else pa.null()


def _cells(column: Any) -> Any:
    """Return a plain Arrow column in one of the forms that a `Table` holds."""
    import pyarrow as pa

    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return TextColumn(column.fill_null(""))
    cells = column.to_numpy()
    if cells.dtype.kind in "biuf":
        return cells
    return [cell_of(cell) for cell in cells]
