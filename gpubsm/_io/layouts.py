"""Read a file's content in its layout: pairs, edges, points, or a grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._io import detection
from gpubsm._io.data import Axis, Data, chosen, reserved, row_axis
from gpubsm._io.dimacs import Graph, node_names
from gpubsm._io.files import Content, Network, Unnamed
from gpubsm._io.grids import array_layout, like_distances, read_grid
from gpubsm._io.instances import Instance
from gpubsm._io.request import Request
from gpubsm._io.symmetry import both_ways
from gpubsm._io.table import Table
from gpubsm._io.titles import ITEM, says, says_distance, says_similarity
from gpubsm._io.triangles import from_triangle
from gpubsm._matrices.ingest import is_sparse
from gpubsm._support.machine import warn_caller

FORMATS = ("pairs", "matrix", "points", "features", "edges", "sets", "orlib", "bmcp", "pmed")


def interpret(content: Content, request: Request) -> Data:
    if isinstance(content, Instance):
        if request.symmetric:
            raise ValueError(
                f"--symmetric does not apply to {content.kind}; drop it, or pass --format matrix"
            )
        items, targets = map(Axis, content.incidence.shape, content.names)
        return Data("matrix", content.incidence, items, targets, content.kind, valued=False)
    if isinstance(content, Network):
        return _network(content, request)
    if isinstance(content, Graph):
        return _graph(content, request)
    if request.format in FORMATS[5:]:
        raise ValueError(f"--format {request.format} is for text files; leave it out")
    if isinstance(content, Unnamed):
        return _from_array(content, request)
    try:
        readers = {"pairs": _pairs, "edges": _edges, "points": _points}
        data = readers.get(detection.detect(content, request), read_grid)(content, request)
    except ValueError as error:
        sheets = [note for note in content.notes if "--sheet" in note]
        raise ValueError(". This is ".join([str(error), *sheets])) from None
    data.table, data.notes = content, content.notes
    return data


def _values(table: Table, column: int | None, request: Request) -> Any:
    if column is None:
        return np.ones(len(table.lines), np.bool_)
    # Correlations can be negative.
    signed = request.threshold is not None
    return table.numbers(column, signed=signed, routes=request.allows_gaps)


def _value_column(table: Table, request: Request, ends: list[int | None]) -> int | None:
    """Return the column of distances or similarities that the flags need but do not name."""
    if request.threshold is None:
        return _distance_column(table, request, ends)
    taken = {*ends, *reserved(table, request)}
    free = [column for column in range(len(table.header)) if column not in taken]
    found = [column for column in free if says_similarity(table.header[column])]
    if len(found) > 1:
        raise ValueError(
            f"{table.listing(found)} could all be the similarity; pick one with --value"
        )
    if found:
        return found[0]
    return _distance_column(table, request, ends)  # It also finds a weight, or a bare third column.


def _distance_column(table: Table, request: Request, ends: list[int | None]) -> int | None:
    """Where no flag names it."""
    free = [
        c for c in range(len(table.header)) if c not in ends and c not in reserved(table, request)
    ]
    found = [c for c in free if says(table.header[c], "distance")] or [
        c for c in free if table.header[c].lower() == "weight"
    ]
    if len(found) > 1:
        raise ValueError(f"{table.listing(found)} could all be the distance; pick one with --value")
    return next(
        iter(found or (free if len(table.header) == 3 and not table.has_header else [])), None
    )


def _pairs(table: Table, request: Request) -> Data:
    from scipy.sparse import coo_array

    item = chosen(table, request.item, "--item", *ITEM)
    target = chosen(table, request.target, "--target", "target")
    value = chosen(table, request.value, "--value", "value")
    if target is None and not request.item and (routed := detection.routed(table)):
        item, target = routed[:2]
        value = _value_column(table, request, [item, target]) if value is None else value
    elif item is None and target is None and len(table.header) in (2, 3):
        item, target, value = 0, 1, 2 if value is None and len(table.header) == 3 else value
    if item is None or target is None or item == target:
        raise ValueError(f"pass --item and --target, with two of the columns {table.listing()}")
    if value is None and request.allows_gaps:
        value = _value_column(table, request, [item, target])
    items, targets = (
        Axis(len(names), names, codes) for names, codes in map(table.distinct, (item, target))
    )
    values = _values(table, value, request)
    pairs = coo_array((values, (items.of_rows, targets.of_rows)), shape=(items.size, targets.size))
    description = (
        f"a pair table (items in {table.header[item]!r}, targets in {table.header[target]!r}"
    )
    description += ")" if value is None else f", values in {table.header[value]!r})"
    data = Data(
        "pairs",
        pairs,
        items,
        targets,
        description,
        notes=table.notes,
        table=table,
        valued=value is not None,
    )
    if value is not None:
        rows = zip(table.sample(item), table.sample(target), values, strict=False)
        to_itself = [amount for first, second, amount in rows if first == second]
        zeros = len(to_itself) > 1 and not any(to_itself) and values.max() > 1
        data.value_title = table.header[value]
        data.like_distances = says_distance(data.value_title) or zeros
    return both_ways(data, (table.header[item], table.header[target]), request)


def _edges(table: Table, request: Request, nodes: list[str] | None = None) -> Data:
    from scipy.sparse import coo_array

    if len(table.header) < 2:
        raise ValueError("an edge list needs two columns; check the separator")
    named = zip(
        (request.item, request.target),
        ("--item", "--target"),
        detection.edge_ends(table) or [0, 1],
        strict=True,
    )
    ends = [table.column(name, flag) if name else column for name, flag, column in named]
    (sources, source_codes), (sinks, sink_codes) = map(table.distinct, ends)
    # Numbered nodes keep their numeric order, whatever the order of the lines.
    names = sorted(
        {*sources, *sinks, *(nodes or ())}, key=lambda name: (len(name) * name.isdecimal(), name)
    )
    place = {name: index for index, name in enumerate(names)}
    rows = np.array([place[name] for name in sources], np.int32)[source_codes]
    columns = np.array([place[name] for name in sinks], np.int32)[sink_codes]
    value = chosen(table, request.value, "--value")
    if value is None and request.allows_gaps:
        value = _value_column(table, request, [*ends])
    if table.has_header and set(sources).isdisjoint(sinks) and min(len(sources), len(sinks)) > 1:
        first, second = (table.header[end] for end in ends)
        warn_caller(
            f"no name is in both {first!r} and {second!r}, yet as a graph any of them can be "
            "chosen. "
            f"To choose only among {first!r}, pass --item {first} --target {second}",
            UserWarning,
        )
    axis = Axis(len(names), names)
    edges = coo_array(
        (_values(table, value, request), (rows, columns)), shape=(axis.size, axis.size)
    )
    directed = request.symmetric == "no"
    kind = "a directed" if directed else "an undirected"
    data = Data(
        layout="edges",
        array=edges,
        items=axis,
        targets=axis,
        description=f"{kind} edge list ({len(rows):,} lines)",
        valued=value is not None,
        directed=directed,
    )
    if value is not None:
        data.value_title = table.header[value]
        data.like_distances = says_distance(data.value_title)
    return data


def _graph(graph: Graph, request: Request) -> Data:
    if graph.directed and request.symmetric is None:
        request = replace(request, symmetric="no")
    data = _edges(graph.table, request, node_names(graph.n_nodes))
    data.table = graph.table
    data.description = f"a DIMACS or PACE graph, {data.description}"
    return data


def _network(network: Network, request: Request) -> Data:
    (size, _, *medians), table = network.counts, network.table
    request = replace(request, objective=request.objective or "p-median") if medians else request
    first = 0 if any("0" in table.distinct(column)[0] for column in (0, 1)) else 1
    dense = size <= 4 * len(table.lines) + 1000  # Then nodes without an edge count too.
    data = _edges(table, request, [str(first + node) for node in range(size * dense)])
    if data.items.size > size:
        raise ValueError(
            f"it names {data.items.size} nodes, but its first line says {size}; if that is an "
            "edge, pass --header no"
        )
    data.table = table
    data.notes = [*table.notes[:1], "the first line holds counts (--header no makes it an edge)"]
    if medians:
        data.description, data.medians, data.notes = "an OR-Library p-median file", medians[0], []
    return data


def _points(table: Table, request: Request) -> Data:
    if table.geometry is not None and not (request.lat or request.lon):
        axis, named = row_axis(table, request, [])
        crs = table.geometry.crs
        on_earth = crs is not None and crs.is_geographic
        where = (
            "no CRS"
            if crs is None
            else crs.name + f", in {crs.axis_info[0].unit_name}" * (not on_earth)
        )
        return Data(
            "points",
            table.geometry,
            axis,
            axis,
            f"a GIS layer ({named}, {where})",
            on_earth=on_earth,
        )
    flagged = zip(
        (request.lat, request.lon), ("--lat", "--lon"), detection.degrees(table), strict=True
    )
    found = [[table.column(name, flag)] if name else likely for name, flag, likely in flagged]
    on_earth = any(found) and not request.features
    columns = [] if request.features else detection.planar(table)
    if not on_earth and not columns and (request.features or table.has_header):
        return read_grid(table, replace(request, format="points"))
    if on_earth or not table.has_header:
        if [len(side) for side in found] != [1, 1]:
            raise ValueError(f"pass --lat and --lon, with two of the columns {table.listing()}")
        columns = [found[0][0], found[1][0]]
    points = np.column_stack([table.numbers(index, signed=True) for index in columns])
    outside = np.argwhere(np.abs(points[:, :2]) > [90, 360])
    for row, side in outside[: int(on_earth)].tolist():
        raise ValueError(
            f"{table.place(row, columns[side])} is {points[row, side]:g}, "
            f"which is no {('latitude', 'longitude')[side]} in degrees; check --lat and --lon"
        )
    if not on_earth and (np.abs(points[:, :2]) <= [180, 90]).all() and (points % 1).any():
        x, y = (table.header[column] for column in columns[:2])
        table.notes.append(f"distances are in a plane (for degrees, pass --lat {y} --lon {x})")
    axis, named = row_axis(table, request, columns)
    return Data(
        "points",
        points,
        axis,
        axis,
        f"a point table ({named}, places in {table.listing(columns)})",
        on_earth=on_earth,
    )


def _from_array(content: Unnamed, request: Request) -> Data:
    from scipy.sparse import coo_array

    array = content.array
    if array.ndim == 1 and request.objective == "modular":
        array = array[:, None]
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the array has shape {array.shape} and type {array.dtype}; save a 2-D array of numbers"
        )
    items, square = Axis(array.shape[0]), array.shape[0] == array.shape[1]
    if request.format == "edges" and square and (is_sparse(array) or len(array) > 3):
        return Data(
            "edges",
            coo_array(array),
            items,
            items,
            "an adjacency matrix",
            content.notes,
            valued=request.allows_gaps,
            directed=request.symmetric == "no",
        )
    if request.format in ("pairs", "edges"):
        if array.shape[1] > 8 or is_sparse(array):
            raise ValueError(
                f"a matrix of shape {array.shape} is no list of {request.format}; leave --format "
                "out"
            )
        header = [str(index + 1) for index in range(array.shape[1])]
        return interpret(
            Table(header, list(np.asarray(array).T), range(1, len(array) + 1), False), request
        )
    if array_layout(array, request) == "features":
        return Data(
            "features", array, items, items, f"rows of {array.shape[1]} features", content.notes
        )
    data = Data(
        "matrix", array, items, Axis(array.shape[1]), "a matrix of items by targets", content.notes
    )
    data.like_distances = like_distances(array)
    return from_triangle(data, request) or data
