"""What a table means: pairs, a matrix, points, features or edges."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._io.files import EDGE_ENDS, ITEM, LATITUDE, LONGITUDE, Request, Unnamed
from gpubsm._io.instances import Instance
from gpubsm._io.table import Table, as_text, folded
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.types import Floats, Ints

FORMATS = ("pairs", "matrix", "points", "features", "edges", "orlib", "bmcp")

_TOTALS = ("total", "totals", "sum", "grandtotal")
_NOT_DATA = (*ITEM, *_TOTALS, "class", "target")
_DISTANCE_TITLE = re.compile(r"dist|travel|minutes|miles|^km$")


@dataclass
class Axis:
    """The items or the targets."""

    size: int
    names: list[str] | None = None
    of_rows: Ints | None = None  # Which of them each table row is about.


@dataclass
class Data:
    layout: str  # "pairs" and "edges" hold COO, "matrix" anything 2-D, the others an array.
    array: Any
    items: Axis
    targets: Axis
    description: str
    notes: list[str] = field(default_factory=list)
    table: Table | None = None
    valued: bool = True
    named_like_distances: bool = False


def interpret(content: Table | Unnamed | Instance, request: Request) -> Data:
    if isinstance(content, Instance):
        n_items, n_targets = content.incidence.shape
        return Data(
            "matrix", content.incidence, Axis(n_items), Axis(n_targets), content.kind, valued=False
        )
    if request.format in ("orlib", "bmcp"):
        raise ValueError(f"--format {request.format} is for text files; leave it out")
    if isinstance(content, Unnamed):
        return _from_array(content, request)
    layout = request.format or _detect(content, request)
    readers = {"pairs": _pairs, "edges": _edges, "points": _points}
    data = readers.get(layout, _grid)(content, request)
    data.table, data.notes = content, content.notes
    return data


def _detect(table: Table, request: Request) -> str:
    def has(*names: str) -> bool:
        return table.find(names) is not None

    if request.target or (has("target") and (request.item or has("item")) and not request.features):
        return "pairs"
    if request.lat or request.lon or (has(*LATITUDE) and has(*LONGITUDE) and not request.features):
        return "points"
    if (
        request.radius is not None
        and not request.features
        and has("x")
        and has("y")
        and len(table.header) < 7
    ):
        return "points"
    if any(has(first) and has(second) for first, second in EDGE_ENDS) and len(table.header) <= 4:
        return "edges"
    bare_pairs = len(table.header) == 2 and not table.has_header and request.objective != "modular"
    if bare_pairs and (table.delimiter in (" ", "\t") or all(map(table.is_numeric, (0, 1)))):
        return "edges"
    text = [index for index in range(len(table.header)) if not table.is_numeric(index)]
    if (
        len(table.header) < 2
        or len(text) == len(table.header)
        or (text[:2] == [0, 1] and len(table.header) <= 4)
    ):
        raise ValueError(
            f"cannot tell what the columns {table.listing()} mean; name them with --item and "
            "--target, or pass --format (pairs, edges, matrix, points or features)"
        )
    if not table.has_header and len(table.header) == 3 and _reads_as_triples(table):
        raise ValueError(
            "three columns without a header could be pairs, edges or a matrix; pass --format"
        )
    return "grid"


def _reads_as_triples(table: Table) -> bool:
    ends = {str(cell) for column in table.columns[:2] for cell in column[:200]}
    return all(cell.isdecimal() for cell in ends) and len(ends) > 2


def _numbered(names: list[str]) -> Axis:
    place: dict[str, int] = {}
    of_rows = np.array([place.setdefault(name, len(place)) for name in names], np.int64)
    return Axis(len(place), list(place), of_rows)


def _chosen(table: Table, name: str | None, flag: str, *defaults: str) -> int | None:
    return table.column(name, flag) if name else table.find(defaults)


def _pairs(table: Table, request: Request) -> Data:
    from scipy.sparse import coo_array

    item = _chosen(table, request.item, "--item", *ITEM)
    target = _chosen(table, request.target, "--target", "target")
    value = _chosen(table, request.value, "--value", "value")
    if item is None and target is None and len(table.header) in (2, 3):
        item, target, value = 0, 1, 2 if value is None and len(table.header) == 3 else value
    if item is None or target is None or item == target:
        raise ValueError(f"pass --item and --target, with two of the columns {table.listing()}")
    items, targets = _numbered(table.names(item)), _numbered(table.names(target))
    values = np.ones(len(table.lines)) if value is None else table.numbers(value)
    pairs = coo_array((values, (items.of_rows, targets.of_rows)), shape=(items.size, targets.size))
    description = (
        f"a pair table (items in {table.header[item]!r}, targets in {table.header[target]!r}"
    )
    description += ")" if value is None else f", values in {table.header[value]!r})"
    data = Data("pairs", pairs, items, targets, description, valued=value is not None)
    if value is not None:
        data.named_like_distances = bool(_DISTANCE_TITLE.search(folded(table.header[value])))
    return data


def _edges(table: Table, request: Request) -> Data:
    from scipy.sparse import coo_array

    if len(table.header) < 2:
        raise ValueError("an edge list needs two columns; check the separator")
    first = _chosen(table, request.item, "--item", *(ends[0] for ends in EDGE_ENDS))
    second = _chosen(table, request.target, "--target", *(ends[1] for ends in EDGE_ENDS))
    ends = table.names(first or 0) + table.names(1 if second is None else second)
    # Numbered nodes keep their numeric order, whatever the order of the lines.
    names = sorted(set(ends), key=lambda name: (len(name) * name.isdecimal(), name))
    place = {name: index for index, name in enumerate(names)}
    sources, sinks = np.array([place[name] for name in ends]).reshape(2, -1)
    value = _chosen(table, request.value, "--value")
    values = np.ones(len(sources)) if value is None else table.numbers(value)
    nodes = Axis(len(names), names)
    edges = coo_array((values, (sources, sinks)), shape=(nodes.size, nodes.size))
    description = f"an undirected edge list ({len(sources):,} lines)"
    return Data("edges", edges, nodes, nodes, description, valued=value is not None)


def _row_axis(table: Table, request: Request, taken: list[int]) -> tuple[Axis, str]:
    """Items that are rows, named by a column if there is one."""
    column = _chosen(table, request.item, "--item", *ITEM)
    if column is None:
        reserved = _reserved(table, request)
        free = [index for index in range(len(table.header)) if index not in {*taken, *reserved}]
        text = (index for index in free if not table.is_numeric(index))
        column = next(text, 0 if 0 in free and _starts_with_codes(table) else None)
        column = column if table.header[0] else 0
    size = len(table.lines)
    if column is None:
        return Axis(size, None, np.arange(size)), "rows numbered from 0"
    names = table.names(column)
    if folded(names[-1]) in _TOTALS:
        raise ValueError(f"line {table.lines[-1]} is a row of totals ({names[-1]!r}); delete it")
    return Axis(
        size, names, np.arange(size)
    ), f"names in {table.header[column] or 'the first column'!r}"


def _starts_with_codes(table: Table) -> bool:
    """Numbers that are names: they have leading zeros, or count up from row to row."""
    cells = [as_text(cell) for cell in table.columns[0][:200]]
    if any(re.match(r"0\d", cell) for cell in cells):
        return True
    counting = table.has_header and len(cells) > 3 and all(cell.isdecimal() for cell in cells)
    return counting and all(int(first) < int(second) for first, second in pairwise(cells))


def _reserved(table: Table, request: Request) -> set[int]:
    """Columns that hold costs or weights, whether or not they are asked for."""
    names = [request.costs, request.weights, "cost", "costs"]
    return {index for name in names if name and (index := table.find([name])) is not None}


def _points(table: Table, request: Request) -> Data:
    latitude = _chosen(table, request.lat, "--lat", *LATITUDE)
    longitude = _chosen(table, request.lon, "--lon", *LONGITUDE)
    if request.features or (latitude is None and longitude is None and table.has_header):
        return _grid(table, request, "features")
    if latitude is None or longitude is None:
        raise ValueError(f"pass --lat and --lon, with two of the columns {table.listing()}")
    points = np.column_stack([table.numbers(index, signed=True) for index in (latitude, longitude)])
    for row, side in np.argwhere(np.abs(points) > [90, 360])[:1].tolist():
        raise ValueError(
            f"{table.place(row, (latitude, longitude)[side])} is {points[row, side]:g}, "
            f"which is no {('latitude', 'longitude')[side]} in degrees; check --lat and --lon"
        )
    axis, named = _row_axis(table, request, [latitude, longitude])
    return Data(
        "points",
        points,
        axis,
        axis,
        f"a point table ({named}, places in {table.listing([latitude, longitude])})",
    )


def _grid(table: Table, request: Request, layout: str | None = None) -> Data:
    """A block of numbers with row names: a matrix of items by targets, or features."""
    wanted = (
        request.features.split(",")
        if request.features
        else [request.value]
        if request.value
        else []
    )
    if (
        layout == "features"
        and not wanted
        and table.find(["x"]) is not None
        and table.find(["y"]) is not None
    ):
        wanted = [name for name in "xyz" if table.find([name]) is not None]
    columns = [table.column(name.strip(), "--features") for name in wanted]
    items, named = _row_axis(table, request, columns)
    taken = table.used | _reserved(table, request)
    taken |= {index for index, title in enumerate(table.header) if folded(title) in _NOT_DATA}
    if not columns:
        free = [index for index in range(len(table.header)) if index not in taken]
        columns = [index for index in free if table.is_numeric(index)]
    if not columns:
        raise ValueError(
            f"none of the columns {table.listing()} holds numbers to choose by; check --format"
        )
    array = np.column_stack([table.numbers(index, signed=True) for index in columns])
    if (layout or _array_layout(array, request)) == "features":
        return Data(
            "features", array, items, items, f"a feature table ({named}, {len(columns)} features)"
        )

    titles = [table.header[index] for index in columns] if table.has_header else None
    for noun, names in ("row", items.names), ("column", titles):
        for name, count in Counter(names or ()).most_common(1):
            if count > 1:
                raise ValueError(
                    f"{count} {noun}s are called {name!r}; rename them, or for a table of pairs "
                    "pass --item and --target"
                )
    if request.objective != "log-determinant":
        for row, column in np.argwhere(array < 0)[:1].tolist():
            raise ValueError(
                f"{table.place(row, columns[column])} is {array[row, column]:g}; a matrix has no "
                "negative entries. If the rows are embeddings, pass --format features"
            )
    return Data(
        "matrix",
        array,
        items,
        Axis(len(columns), titles),
        f"a matrix of items by targets ({named})",
    )


def _array_layout(array: Any, request: Request) -> str:
    if request.format in ("matrix", "features"):
        return request.format
    if request.format == "points" or request.metric or request.neighbors or request.features:
        return "features"
    if is_sparse(array) or request.objective not in (None, "facility-location"):
        return "matrix"
    # Embeddings have many negative entries. A matrix with a stray one is an error to report.
    sample: Floats = array[:1000]
    return "features" if (sample < 0).sum() > max(1, sample.size / 10) else "matrix"


def _from_array(content: Unnamed, request: Request) -> Data:
    array = content.array
    if array.ndim == 1 and request.objective == "modular":
        array = array[:, None]
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the array has shape {array.shape} and type {array.dtype}; save a 2-D array of numbers"
        )
    if request.format in ("pairs", "edges"):
        header = [str(index + 1) for index in range(array.shape[1])]
        columns = (array.toarray() if is_sparse(array) else np.asarray(array)).T
        return interpret(
            Table(header, list(columns), range(1, len(columns[0]) + 1), False), request
        )
    items = Axis(array.shape[0])
    if _array_layout(array, request) == "features":
        return Data(
            "features", array, items, items, f"rows of {array.shape[1]} features", content.notes
        )
    return Data(
        "matrix", array, items, Axis(array.shape[1]), "a matrix of items by targets", content.notes
    )
