"""Objectives of listed distances: in a matrix, in pairs, or along the edges of a graph."""

from functools import partial
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.data import Data
from gpubsm._io.request import Request
from gpubsm._matrices.ingest import as_scipy, is_sparse
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.routes import median_model
from gpubsm._objectives.base import built, model_of
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.types import Floats, Ints

_DENSE_FROM = 0.2  # Of the pairs being listed.


def of_distances(data: Data, request: Request, weights: Any) -> tuple[gpubsm.Objective, str]:
    radius, distances = request.radius, data.array
    if not data.valued:
        raise ValueError("there are no distances; name their column with --value")
    detail, n_pairs = (
        "" if radius is None else f" within {radius:g}",
        data.items.size * data.targets.size,
    )
    if data.layout != "matrix":
        distances = distinct_pairs(data, once=False)
    if data.layout == "edges":
        if (
            request.paths
            or data.medians is not None
            or (radius is None and distances.nnz < n_pairs)
        ):
            distances, detail = _along_paths(distances, request), f"{detail} along shortest paths"
        elif radius is not None:
            detail += " by one edge (--paths follows several)"
    elif request.paths:
        raise ValueError("--paths is for the edges of a graph; drop it, or pass --format edges")
    listed = data.layout != "matrix" and is_sparse(distances)
    blanks = int(np.isinf(distances.data if is_sparse(distances) else distances).sum())
    omitted = n_pairs - distances.nnz if listed and radius is None else 0
    if blanks + omitted and (listed or radius is None or data.layout == "matrix"):
        count = blanks + omitted
        data.notes.append(
            f"{count:,} pair{' has' if count == 1 else 's have'} no route"
            + f" ({omitted:,} not listed)" * bool(omitted)
        )
    if listed and (radius is not None or distances.nnz < _DENSE_FROM * n_pairs):
        return _of_listed(distances, data, request, weights), detail
    if listed:
        require_memory(16.0 * n_pairs, "the distance matrix", "use --radius, or fewer sites")
        pairs, distances = distances, np.full(distances.shape, np.inf)
        distances[pairs.row, pairs.col] = pairs.data
    if radius is not None:
        return gpubsm.Coverage.from_distances(distances, radius=radius, weights=weights), detail
    return gpubsm.FacilityLocation.from_distances(
        distances, weights=weights, penalty=request.penalty
    ), detail


def _of_listed(pairs: Any, data: Data, request: Request, weights: Any) -> gpubsm.Objective:
    rows = pairs.tocsr()
    matrix = Sparse(
        rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data, rows.shape[1], 0.0
    )
    if request.radius is None:
        return built(
            gpubsm.FacilityLocation, median_model(matrix, weights, (None, None), request.penalty)
        )
    near = type(pairs)((pairs.data <= request.radius, (pairs.row, pairs.col)), shape=pairs.shape)
    objective = (gpubsm.Coverage.from_graph if data.layout == "edges" else gpubsm.Coverage)(
        near, weights=weights
    )
    vars(model_of(objective)).update(
        radius=request.radius, nearness=partial(_negated, matrix, data.layout == "edges")
    )
    return objective


def _negated(matrix: Sparse, loops: bool, items: Ints) -> Dense:
    rows, listed = np.full((len(items), matrix.shape[1]), -np.inf), as_scipy(matrix)[items].tocoo()
    rows[listed.row, listed.col] = -listed.data
    rows[np.arange(len(items) * loops), items[: len(items) * loops]] = 0
    return Dense(rows, 0.0)


def _along_paths(edges: Any, request: Request) -> Floats:
    from scipy.sparse.csgraph import dijkstra

    size, graph = edges.shape[0], edges.tocsr().astype(np.float64)
    require_memory(17.0 * size**2, f"the distances between {size:,} nodes", "use fewer nodes")
    distances, limit = np.empty((size, size)), np.inf if request.radius is None else request.radius
    request.clock.begin("shortest paths")
    for part in slices(size, (1 << 21) // (size + graph.nnz)):
        distances[part] = dijkstra(graph, indices=np.arange(part.start, part.stop), limit=limit)
        request.clock.check(part.stop / size)
    return distances


def distinct_pairs(data: Data, once: bool) -> Any:
    """Each pair once; SciPy would add up repeats. Unless `once`, an equal repeat is harmless."""
    pairs = data.array
    rows, columns, values, places = (
        pairs.row.astype(np.int64),
        pairs.col,
        pairs.data * 1.0,
        np.arange(pairs.nnz),
    )
    if data.layout == "edges" and not data.directed:
        rows, columns = (
            np.column_stack([rows, columns]).ravel(),
            np.column_stack([columns, rows]).ravel(),
        )
        values, places, once = values.repeat(2), places.repeat(2), False
    keys = rows * pairs.shape[1] + columns
    order = np.argsort(keys, kind="stable")
    repeated = np.diff(keys[order]) == 0
    clashes = repeated if once else repeated & (values[order[1:]] != values[order[:-1]])
    # In OR-Library's files, an edge's last length counts.
    for at in np.flatnonzero(clashes)[: int(data.medians is None)]:
        first, second = order[at : at + 2]
        names = [
            axis.names[end[first]] if axis.names else end[first]
            for axis, end in ((data.items, rows), (data.targets, columns))
        ]
        lines = data.table.lines if data.table else np.arange(1, pairs.nnz + 1)
        raise ValueError(
            f"the pair {names[0]!r}, {names[1]!r} is on lines {lines[places[first]]} and "
            f"{lines[places[second]]}; keep one"
        )
    kept = order[np.append(~repeated, True)[: len(order)]]
    return type(pairs)((values[kept], (rows[kept], columns[kept])), shape=pairs.shape)
