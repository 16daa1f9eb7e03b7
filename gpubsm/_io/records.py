"""Parquet and JSON Lines, whose columns have types."""

import io
import json
from typing import Any

import numpy as np

from gpubsm._io.columns import Texts
from gpubsm._io.table import Table
from gpubsm._io.workbooks import cell_of
from gpubsm._support.machine import require_memory


def read_parquet(source: Any) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(source)
        size = sum(file.metadata.row_group(n).total_byte_size for n in range(file.num_row_groups))
        require_memory(
            4.0 * size + 64 * file.metadata.num_rows, "the table", "split it, or drop columns"
        )
        data = file.read()
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"cannot be read as Parquet ({error}); write it again") from None
    return table_from(data, range(1, data.num_rows + 1))


def read_json(data: bytes) -> Table:
    """One object a line, or a list of objects."""
    import pyarrow as pa
    from pyarrow import json as arrow_json

    if data.lstrip()[:1] == b"[":
        records = _parsed(data, 0)
        data = "\n".join(map(json.dumps, records)).encode()
    reading = arrow_json.ReadOptions(block_size=1 << 24)
    try:
        table = arrow_json.read_json(pa.BufferReader(data), reading)
        if dates := [
            (field.name, pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)
        ]:
            parsing = arrow_json.ParseOptions(explicit_schema=pa.schema(dates))  # Names stay text.
            table = arrow_json.read_json(pa.BufferReader(data), reading, parsing)
    except pa.ArrowException as error:
        for number, line in enumerate(io.BytesIO(data)):
            if line.strip() and not isinstance(_parsed(line, number), dict):
                raise ValueError(f"line {number + 1} is no JSON object; write one a line") from None
        raise ValueError(
            f"cannot be read as JSON Lines ({error}); give each key one type"
        ) from None
    lines = [number for number, line in enumerate(io.BytesIO(data), 1) if not line.isspace()]
    found = table_from(
        table, lines if len(lines) == table.num_rows else range(1, table.num_rows + 1)
    )
    found.notes.append("JSON")
    return found


def _parsed(data: bytes, lines_before: int) -> Any:
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        line = lines_before + min(error.lineno, data.rstrip().count(b"\n") + 1)
        raise ValueError(
            f"line {line} is not JSON ({error.msg}); write one object a line"
        ) from None


def table_from(data: Any, lines: Any) -> Table:
    import pyarrow as pa

    if not data.num_rows:
        raise ValueError("the table has no rows")
    table, kinds, skipped = Table([], [], lines), pa.types, []
    header, columns = table.header, list[Any]()
    for name, column in zip(data.column_names, data.columns, strict=True):
        column = column.cast(column.type.value_type) if kinds.is_dictionary(column.type) else column
        kind = column.type
        if kinds.is_nested(kind):
            inner = getattr(kind, "value_type", pa.null())
            if kinds.is_floating(inner) or kinds.is_integer(inner):
                table.vectors[name] = column
            else:
                skipped.append(name)
            continue
        if kinds.is_string(kind) or kinds.is_large_string(kind):
            cells: Any = Texts(column.fill_null(""))
        else:
            cells = column.to_numpy()
            cells = cells if cells.dtype.kind in "biuf" else [cell_of(cell) for cell in cells]
        position = 0 if name == "__index_level_0__" else len(header)  # pandas' row names.
        header.insert(position, "" if name == "__index_level_0__" else name)
        columns.insert(position, cells)
    table.columns = columns
    table.notes += [f"nested columns not used: {', '.join(map(repr, skipped))}"] * bool(skipped)
    return table


def vector_lengths(table: Table, name: str) -> Any:
    import pyarrow.compute as pc

    return np.asarray(pc.list_value_length(table.vectors[name]).fill_null(-1))


def vectors(table: Table, name: str) -> Any:
    import pyarrow.compute as pc

    lengths = vector_lengths(table, name)
    for row in np.flatnonzero((lengths != lengths[0]) | (lengths < 1))[:1].tolist():
        raise ValueError(
            f"line {table.lines[row]}: the lists in column {name!r} differ in length; make them "
            "equal"
        )
    flat = np.asarray(pc.list_flatten(table.vectors[name]))
    if len(flat) != lengths.sum():
        raise ValueError(f"a list in {name!r} lacks a number; fill it in")
    array = flat.reshape(len(lengths), -1)
    for row in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1].tolist():
        raise ValueError(
            f"line {table.lines[row]}: the list in {name!r} lacks a number; fill it in"
        )
    return array
