"""Tables with two names in each row: pairs of an item and a target, or the edges of a graph."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpubsm._io import detection
from gpubsm._io.data import Axis, Data, chosen_column, reserved_columns
from gpubsm._io.dimacs import Graph, node_names
from gpubsm._io.lists import Network
from gpubsm._io.request import Request
from gpubsm._io.symmetry import both_ways
from gpubsm._io.table import Table
from gpubsm._io.titles import ITEM, says, says_distance, says_similarity
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import Array

# A count of nodes far beyond the edges is just the largest id, and not every node below it exists.
_SPARE_NODES = 1000  # Any network may have so many nodes,
_NODES_PER_EDGE = 4  # and so many more for each edge.


class _PairColumns(NamedTuple):
    """Where a table of pairs has its names and its values."""

    item: int
    target: int
    value: int | None


def read_pairs(table: Table, request: Request) -> Data:
    """Read a table in which each row pairs an item with a target, perhaps with a value."""
    from scipy.sparse import coo_array

    columns = _pair_columns(table, request)
    items = _axis_of_column(table, columns.item)
    targets = _axis_of_column(table, columns.target)
    values = _values(table, columns.value, request)
    pairs = coo_array(
        (values, (items.row_indices, targets.row_indices)), shape=(items.size, targets.size)
    )

    item_title = table.header[columns.item]
    target_title = table.header[columns.target]
    where = f"items in {item_title!r}, targets in {target_title!r}"
    value_title = ""
    like_distances = False
    if columns.value is not None:
        value_title = table.header[columns.value]
        where += f", values in {value_title!r}"
        like_distances = says_distance(value_title) or _has_zero_diagonal(table, columns, values)
    data = Data(
        layout="pairs",
        array=pairs,
        items=items,
        targets=targets,
        description=f"a pair table ({where})",
        notes=table.notes,
        table=table,
        has_values=columns.value is not None,
        value_title=value_title,
        like_distances=like_distances,
    )
    return both_ways(data, (item_title, target_title), request)


def read_edges(table: Table, request: Request, nodes: Sequence[str] = ()) -> Data:
    """Read a table in which each row is an edge. The `nodes` exist even if they have no edge."""
    from scipy.sparse import coo_array

    if table.width < 2:
        raise ValueError("an edge list needs two columns; check the separator")
    first, second = detection.edge_ends(table) or [0, 1]
    if request.item:
        first = table.column(request.item, "--item")
    if request.target:
        second = table.column(request.target, "--target")

    sources, source_of_row = table.distinct(first)
    sinks, sink_of_row = table.distinct(second)
    names = sorted({*sources, *sinks, *nodes}, key=_node_order)
    index_of = {name: index for index, name in enumerate(names)}
    rows = np.array([index_of[name] for name in sources], np.int32)[source_of_row]
    columns = np.array([index_of[name] for name in sinks], np.int32)[sink_of_row]

    value = chosen_column(table, request.value, "--value")
    if value is None and request.allows_gaps:
        value = _value_column(table, request, [first, second])
    if table.has_header and set(sources).isdisjoint(sinks) and min(len(sources), len(sinks)) > 1:
        _warn_of_two_sides(table.header[first], table.header[second])

    axis = Axis(size=len(names), names=names)
    values = _values(table, value, request)
    value_title = "" if value is None else table.header[value]
    directed = request.symmetric == "no"
    kind = "a directed" if directed else "an undirected"
    return Data(
        layout="edges",
        array=coo_array((values, (rows, columns)), shape=(axis.size, axis.size)),
        items=axis,
        targets=axis,
        description=f"{kind} edge list ({len(rows):,} lines)",
        has_values=value is not None,
        value_title=value_title,
        like_distances=says_distance(value_title),
        directed=directed,
    )


def read_graph(graph: Graph, request: Request) -> Data:
    """Read the edges of a DIMACS or PACE file."""
    if graph.directed and request.symmetric is None:
        request = replace(request, symmetric="no")
    data = read_edges(graph.table, request, node_names(graph.n_nodes))
    data.table = graph.table
    data.description = f"a DIMACS or PACE graph, {data.description}"
    return data


def read_counted_edges(network: Network, request: Request) -> Data:
    """Read an edge list that came under a line of counts."""
    table = network.table
    if network.medians is not None and not request.objective:
        request = replace(request, objective="p-median")
    data = read_edges(table, request, _counted_nodes(network))
    if data.items.size > network.n_nodes:
        raise ValueError(
            f"it names {data.items.size} nodes, but its first line says {network.n_nodes}; if that "
            "is an edge, pass --header no"
        )
    data.table = table
    if network.medians is None:
        delimiter_note = table.notes[0]
        data.notes = [delimiter_note, "the first line holds counts (--header no makes it an edge)"]
    else:
        data.description = "an OR-Library p-median file"
        data.medians = network.medians
    return data


def _counted_nodes(network: Network) -> list[str]:
    """Return the names of all the nodes that the first line counts, if that count is credible."""
    table = network.table
    has_node_zero = any("0" in table.distinct(column)[0] for column in (0, 1))
    if network.n_nodes > _SPARE_NODES + _NODES_PER_EDGE * len(table.lines):
        return []
    first = 0 if has_node_zero else 1
    return [str(node) for node in range(first, first + network.n_nodes)]


def _node_order(name: str) -> tuple[int, str]:
    """Sort words first, and then numbered nodes by their numbers, whatever the order of lines."""
    n_digits = len(name) if name.isdecimal() else 0
    return n_digits, name


def _warn_of_two_sides(first: str, second: str) -> None:
    warn_caller(
        f"no name is in both {first!r} and {second!r}, yet as a graph any of them can be chosen. "
        f"To choose only among {first!r}, pass --item {first} --target {second}",
        UserWarning,
    )


def _pair_columns(table: Table, request: Request) -> _PairColumns:
    """Find the columns by the flags, by their titles, or in a narrow table by their order."""
    item = chosen_column(table, request.item, "--item", *ITEM)
    target = chosen_column(table, request.target, "--target", "target")
    value = chosen_column(table, request.value, "--value", "value")
    route = []
    if target is None and not request.item:
        route = detection.route_columns(table)
        was_detected = request.format is None
        if not route and was_detected and detection.is_item_target_distance(table, request):
            route = [0, 1, 2]
    if route:
        item, target = route[:2]
        if value is None:
            value = _value_column(table, request, [item, target])
    elif item is None and target is None and table.width in (2, 3):
        item = 0
        target = 1
        if value is None and table.width == 3:
            value = 2
    if item is None or target is None or item == target:
        raise ValueError(f"pass --item and --target, with two of the columns {table.listing()}")
    if value is None and request.allows_gaps:
        value = _value_column(table, request, [item, target])
    return _PairColumns(item=item, target=target, value=value)


def _axis_of_column(table: Table, column: int) -> Axis:
    names, indices = table.distinct(column)
    return Axis(size=len(names), names=names, row_indices=indices)


def _has_zero_diagonal(table: Table, columns: _PairColumns, values: Array) -> bool:
    """Say whether names have 0 with themselves, among values too large for similarities."""
    rows = zip(table.sample(columns.item), table.sample(columns.target), values, strict=False)
    diagonal = [value for item, target, value in rows if item == target]
    return len(diagonal) > 1 and not any(diagonal) and values.max() > 1


def _values(table: Table, column: int | None, request: Request) -> Array:
    """Return each row's value, which is just True if there is no column of values."""
    if column is None:
        return np.ones(len(table.lines), np.bool_)
    signed = request.threshold is not None  # Correlations can be negative.
    return table.numbers(column, signed=signed, gaps=request.allows_gaps)


def _value_column(table: Table, request: Request, ends: list[int]) -> int | None:
    """Return the column of distances or similarities that the flags need but do not name."""
    if request.threshold is not None:
        taken = {*ends, *reserved_columns(table, request)}
        similarities = [
            column
            for column, title in enumerate(table.header)
            if column not in taken and says_similarity(title)
        ]
        if similarities:
            return _only_column(table, similarities, "similarity")
    # A weight or a bare third column serves as a similarity too.
    return _distance_column(table, request, ends)


def _distance_column(table: Table, request: Request, ends: list[int]) -> int | None:
    """Return the column titled as a distance, or else as a weight, or else a bare third one."""
    free = [
        column
        for column in range(table.width)
        if column not in ends and column not in reserved_columns(table, request)
    ]
    found = [column for column in free if says(table.header[column], "distance")]
    if not found:
        found = [column for column in free if table.header[column].lower() == "weight"]
    if found:
        return _only_column(table, found, "distance")
    if free and table.width == 3 and not table.has_header:
        return free[0]
    return None


def _only_column(table: Table, found: list[int], noun: str) -> int:
    if len(found) > 1:
        raise ValueError(f"{table.listing(found)} could all be the {noun}; pick one with --value")
    return found[0]
