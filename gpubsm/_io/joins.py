"""What other files add: targets, and figures such as costs, which may also be columns."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubsm._io.data import Axis, Data, chosen_column, crs_of
from gpubsm._io.files import Unnamed, errors_about, open_file
from gpubsm._io.layouts import interpret
from gpubsm._io.request import Request
from gpubsm._io.table import Table, as_text
from gpubsm._support.inputs import checked_vector
from gpubsm._support.types import Array


class _Amounts(NamedTuple):
    """What is looked for, such as the items' costs or groups, or the targets' weights."""

    kind: str  # Such as "cost".
    plural: str
    flag: str
    owner: str  # "item" or "target".
    axis: Axis
    are_names: bool = False  # Otherwise they are numbers.

    def cells(self, table: Table, column: int) -> Array:
        if self.are_names:
            return np.array(table.names(column), object)
        return table.numbers(column)


def add_targets(data: Data, request: Request) -> None:
    """Give `data` the places or vectors in the file that --targets names as its targets."""
    path = Path(request.targets or "")
    if not data.has_coordinates:
        raise ValueError(
            "--targets is for places or feature vectors; here the file lists its targets"
        )
    with errors_about(path):
        targets = _read_targets(path, request)
        if not _are_comparable(data, targets):
            raise ValueError(
                f"it is {targets.description}, but the sites are {data.description}; give both "
                "files the same kind of coordinates"
            )
    data.targets = replace(targets.items, table=targets.table)
    data.target_array = targets.array
    data.notes.append(f"targets from {path.name}, {targets.description}")


def read_costs(source: str, data: Data, request: Request) -> Array:
    """Return each item's cost. `source` is a column, FILE or FILE:COLUMN."""
    wanted = _Amounts(kind="cost", plural="costs", flag="--costs", owner="item", axis=data.items)
    return _read_amounts(source, wanted, data, request)


def read_weights(source: str, data: Data, request: Request) -> Array:
    """Return each target's weight. `source` is a column, FILE or FILE:COLUMN."""
    wanted = _Amounts(
        kind="weight", plural="weights", flag="--weights", owner="target", axis=data.targets
    )
    return _read_amounts(source, wanted, data, request)


def read_penalties(source: str, data: Data, request: Request) -> Array:
    """Return each target's penalty. `source` is a column, FILE or FILE:COLUMN."""
    wanted = _Amounts(
        kind="penalty", plural="penalties", flag="--penalty", owner="target", axis=data.targets
    )
    return _read_amounts(source, wanted, data, request)


def read_caps(source: str, data: Data, request: Request) -> Array:
    """Return each target's cap. `source` is a column, FILE or FILE:COLUMN."""
    wanted = _Amounts(kind="cap", plural="caps", flag="--caps", owner="target", axis=data.targets)
    return _read_amounts(source, wanted, data, request)


def read_item_amounts(source: str, flag: str, data: Data, request: Request) -> Array:
    """Return a number for each item, from the source that a constraint's flag names."""
    wanted = _Amounts(kind="amount", plural="amounts", flag=flag, owner="item", axis=data.items)
    return _read_amounts(source, wanted, data, request)


def read_groups(source: str, flag: str, data: Data, request: Request) -> list[str]:
    """Return the name of each item's group, from the source that a constraint's flag names."""
    wanted = _Amounts(
        kind="group", plural="groups", flag=flag, owner="item", axis=data.items, are_names=True
    )
    return list(_read_amounts(source, wanted, data, request))


def _read_targets(path: Path, request: Request) -> Data:
    """Read the targets as if they were items, which --target names."""
    request = replace(
        request, item=request.target, target=None, sheet=None, header=None, costs=None
    )
    content = open_file(path, request)
    # --lat and --lon apply to this file only if it has those columns.
    flagged = [title for title in (request.lat, request.lon) if title]
    if isinstance(content, Table) and any(content.find([title]) is None for title in flagged):
        request = replace(request, lat=None, lon=None)
    return interpret(content, request)


def _are_comparable(sites: Data, targets: Data) -> bool:
    """Say whether distances or similarities between the two can be computed."""
    if sites.layout != targets.layout:
        return False
    if sites.on_earth == targets.on_earth:
        return True
    # Targets with a CRS can be converted to degrees, or to the sites' CRS.
    if crs_of(targets.array) is None:
        return False
    return sites.on_earth or crs_of(sites.array) is not None


def _read_amounts(source: str, wanted: _Amounts, data: Data, request: Request) -> Array:
    table = wanted.axis.table or data.table
    if table is not None:
        column = table.find([source])
        if column is not None:
            return _from_column(table, column, wanted)

    path = Path(source)
    title = None
    if not path.exists() and ":" in source:
        name, title = source.rsplit(":", 1)
        path = Path(name)
    if not path.exists():
        columns = "" if table is None else f" nor one of the columns {table.listing()}"
        raise ValueError(f"{wanted.flag} {source!r} is not a file{columns}; check the spelling")

    with errors_about(path):
        # As the value of a flag, the title helps to find the header.
        own_request = replace(request, sheet=None, header=None, costs=title)
        content = open_file(path, own_request, may_be_instance=False)
        if isinstance(content, Table) and content.width > 1:
            return _joined_by_name(content, title, wanted, data.notes)
        assert isinstance(content, Unnamed | Table)
        return _by_position(content, wanted)


def _from_column(table: Table, column: int, wanted: _Amounts) -> Array:
    """Read the amounts from the data's own table, where all rows of one owner must agree."""
    kind, plural, _, owner, axis, _ = wanted
    if axis.row_indices is None:
        raise ValueError(
            f"the rows are not {owner}s here, so a column cannot hold their {plural}; "
            f"pass a file of names and {plural}"
        )
    values = wanted.cells(table, column)
    _, first_rows = np.unique(axis.row_indices, return_index=True)
    amounts = values[first_rows]
    disagreeing = np.flatnonzero(values != amounts[axis.row_indices])
    if len(disagreeing):
        assert axis.names is not None
        row = int(disagreeing[0])
        index = axis.row_indices[row]
        raise ValueError(
            f"{axis.names[index]!r} has the {kind} {_shown(amounts[index])} on line "
            f"{table.lines[first_rows[index]]} but {_shown(values[row])} on line "
            f"{table.lines[row]}; give each {owner} one {kind}"
        )
    return amounts


def _shown(value: str | float) -> str:
    return repr(value) if isinstance(value, str) else f"{value:g}"


def _by_position(content: Unnamed | Table, wanted: _Amounts) -> Array:
    """Read a bare list of amounts, which serves only if their owners have no names either."""
    kind, plural, _, owner, axis, _ = wanted
    if axis.names is not None:
        raise ValueError(
            f"has no names to match the {owner}s by; give it a name and a {kind} column"
        )
    values = content.array if isinstance(content, Unnamed) else wanted.cells(content, 0)
    if not wanted.are_names:
        return checked_vector(values, plural, axis.size, None, owner)
    if values.shape != (axis.size,):
        raise ValueError(f"has {values.size} {plural} for {axis.size} {owner}s; give each one")
    return np.array([as_text(value) for value in values], object)


def _joined_by_name(table: Table, title: str | None, wanted: _Amounts, notes: list[str]) -> Array:
    """Look up each owner's amount in another table. Owners without names go by their positions."""
    kind, plural, _, owner, axis, _ = wanted
    names = axis.names or [str(position) for position in range(axis.size)]
    distinct_names = set(names)
    if len(distinct_names) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise ValueError(
            f"cannot be joined: {count} {owner}s are called {name!r}; make the names unique"
        )

    name_column, amount_column = _join_columns(table, title, wanted, distinct_names)
    row_of = _rows_by_name(table, name_column)
    missing = [name for name in names if name not in row_of]
    if missing:
        raise ValueError(f"the {owner} {missing[0]!r} is missing; add a row with its {kind}")
    values = wanted.cells(table, amount_column)

    extra = [name for name in row_of if name not in distinct_names]
    if extra:
        notes.append(
            f"{len(extra)} names among the {plural} match no {owner}, such as {extra[0]!r}"
        )
    # Of this table's assumptions, only those that a flag can change are worth reporting.
    notes.extend(f"{plural}: {note}" for note in table.notes if "--" in note)
    return values[[row_of[name] for name in names]]


def _join_columns(
    table: Table, title: str | None, wanted: _Amounts, names: set[str]
) -> tuple[int, int]:
    """Return the column that has the most of these names, and the column of amounts."""

    def count_names(column: int) -> int:
        return len(names.intersection(map(as_text, table.columns[column])))

    amount_column = chosen_column(table, title, wanted.flag, wanted.kind, wanted.plural)
    others = [column for column in range(table.width) if column != amount_column]
    name_column = max(others, key=count_names)
    if amount_column is not None:
        return name_column, amount_column

    others.remove(name_column)
    if len(others) > 1 and not wanted.are_names:
        others = [column for column in others if table.is_numeric(column)]
    if len(others) != 1:
        raise ValueError(
            f"which of {table.listing()} holds the {wanted.plural}? Pass {wanted.flag} FILE:COLUMN"
        )
    return name_column, others[0]


def _rows_by_name(table: Table, column: int) -> dict[str, int]:
    row_of: dict[str, int] = {}
    for row, name in enumerate(table.names(column)):
        if name in row_of:
            raise ValueError(
                f"{name!r} is on lines {table.lines[row_of[name]]} and {table.lines[row]}; keep one"
            )
        row_of[name] = row
    return row_of
