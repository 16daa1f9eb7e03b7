"""What other files add: targets, and costs and weights, which may also be columns."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpubsm._io.data import Axis, Data
from gpubsm._io.files import Unnamed, errors_about, open_file
from gpubsm._io.layouts import interpret
from gpubsm._io.request import Request
from gpubsm._io.table import Table, as_text
from gpubsm._support.inputs import checked_vector
from gpubsm._support.types import Array, Floats


def with_targets(data: Data, request: Request) -> None:
    """The flags for columns apply to the file of targets where it has those columns."""
    path = Path(request.targets or "")
    if data.layout not in ("points", "features"):
        raise ValueError(
            "--targets is for places or feature vectors; here the file lists its targets"
        )
    with errors_about(path):
        own = replace(
            request, item=request.target, target=None, sheet=None, header=None, costs=None
        )
        content = open_file(path, own)
        if isinstance(content, Table) and any(
            n and content.find([n]) is None for n in (own.lat, own.lon)
        ):
            own = replace(own, lat=None, lon=None)
        other = interpret(content, own)
        layers = all(getattr(side.array, "crs", None) for side in (data, other))
        projected = getattr(other.array, "crs", None) is not None and data.on_earth
        if other.layout != data.layout or not (
            other.on_earth == data.on_earth or layers or projected
        ):
            raise ValueError(
                f"it is {other.description}, but the sites are {data.description}; give both "
                "files the same kind of coordinates"
            )
    data.targets, data.target_array = replace(other.items, table=other.table), other.array
    data.notes.append(f"targets from {path.name}, {other.description}")


def amounts(source: str, kind: str, data: Data, request: Request) -> Array:
    """`kind` is "cost" or "weight". `source` is a column, FILE or FILE:COLUMN."""
    axis, noun = (data.items, "item") if kind == "cost" else (data.targets, "target")
    table = axis.table or data.table
    if table is not None and (column := table.find([source])) is not None:
        return _from_column(table, column, axis, noun, kind)
    path, title = Path(source), None
    if not path.exists() and ":" in source:
        name, title = source.rsplit(":", 1)
        path = Path(name)
    if not path.exists():
        columns = "" if table is None else f" nor one of the columns {table.listing()}"
        raise ValueError(f"--{kind}s {source!r} is not a file{columns}; check the spelling")
    with errors_about(path):
        content = open_file(
            path, replace(request, sheet=None, header=None, costs=title), may_be_instance=False
        )
        if isinstance(content, Table) and len(content.header) > 1:
            return _joined(content, title, axis, noun, kind, data.notes)
        if axis.names is not None:
            raise ValueError(
                f"has no names to match the {noun}s by; give it a name and a {kind} column"
            )
        assert isinstance(content, Unnamed | Table)
        values = content.array if isinstance(content, Unnamed) else content.numbers(0)
        return checked_vector(values, f"{kind}s", axis.size, None, noun)


def _from_column(table: Table, column: int, axis: Axis, noun: str, kind: str) -> Floats:
    if axis.of_rows is None:
        raise ValueError(
            f"the rows are not {noun}s here, so a column cannot hold their {kind}s; "
            f"pass a file of names and {kind}s"
        )
    values = table.numbers(column)
    first_rows = np.unique(axis.of_rows, return_index=True)[1]
    for row in np.flatnonzero(values != values[first_rows][axis.of_rows])[:1].tolist():
        assert axis.names is not None
        first = first_rows[axis.of_rows[row]]
        raise ValueError(
            f"{axis.names[axis.of_rows[row]]!r} has the {kind} {values[first]:g} on line "
            f"{table.lines[first]} but {values[row]:g} on line {table.lines[row]}; "
            f"give each {noun} one {kind}"
        )
    return values[first_rows]


def _joined(
    table: Table, title: str | None, axis: Axis, noun: str, kind: str, notes: list[str]
) -> Floats:
    names = axis.names or [str(position) for position in range(axis.size)]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(
                f"cannot be joined: {count} {noun}s are called {name!r}; make the names unique"
            )
    wanted = set(names)
    value = table.column(title, f"--{kind}s") if title else table.find([kind, f"{kind}s"])
    others = [index for index in range(len(table.header)) if index != value]
    key = max(others, key=lambda index: len(wanted & set(map(as_text, table.columns[index]))))
    if value is None:
        numeric = [
            index
            for index in others
            if index != key and (len(others) == 2 or table.is_numeric(index))
        ]
        if len(numeric) != 1:
            raise ValueError(
                f"which of {table.listing()} holds the {kind}s? Pass --{kind}s FILE:COLUMN"
            )
        value = numeric[0]
    rows: dict[str, int] = {}
    for row, name in enumerate(table.names(key)):
        if rows.setdefault(name, row) != row:
            raise ValueError(
                f"{name!r} is on lines {table.lines[rows[name]]} and {table.lines[row]}; keep one"
            )
    for name in names:
        if name not in rows:
            raise ValueError(f"the {noun} {name!r} is missing; add a row with its {kind}")
    values = table.numbers(value)
    if extra := [name for name in rows if name not in wanted]:
        notes.append(f"{len(extra)} names among the {kind}s match no {noun}, such as {extra[0]!r}")
    notes += [f"{kind}s: {note}" for note in table.notes if "--" in note]
    return values[[rows[name] for name in names]]
