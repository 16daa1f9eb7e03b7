"""Objectives of listed distances: in a matrix, in pairs, or along the edges of a graph."""

from functools import partial
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.data import Axis, Data
from gpubsm._io.request import Request
from gpubsm._matrices.ingest import as_scipy, is_sparse
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.coverage import CoverageModel
from gpubsm._models.routes import median_model
from gpubsm._objectives.base import built, model_of
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.types import Floats, Ints

_DENSE_SHARE = 0.2  # Once this share of the pairs is listed, p-median uses a dense matrix.
_BYTES_PER_PAIR = 16.0  # A dense matrix of distances is copied once by its objective.
_BYTES_PER_PATH = 17.0  # Shortest paths take the same, and a mask of those with no route.
_WORK_PER_CLOCK_CHECK = 1 << 21  # Dijkstra visits so many nodes and edges in well under a second.


def distance_objective(data: Data, request: Request, weights: Any) -> tuple[gpubsm.Objective, str]:
    """Return coverage within --radius, or else p-median, and the words that follow its name."""
    if not data.has_values:
        raise ValueError("there are no distances; name their column with --value")
    radius = request.radius
    penalty = data.penalties
    n_pairs = data.items.size * data.targets.size
    detail = "" if radius is None else f" within {radius:g}"

    distances = data.array if data.layout == "matrix" else distinct_pairs(data)
    along_paths = False
    if data.layout == "edges":
        # P-median needs a distance for every pair, and only paths give the missing ones.
        incomplete = radius is None and distances.nnz < n_pairs
        along_paths = request.paths or data.medians is not None or incomplete
        if along_paths:
            distances = _shortest_paths(distances, request)
            detail += " along shortest paths"
        elif radius is not None:
            detail += " by one edge (--paths follows several)"
    elif request.paths:
        raise ValueError("--paths is for the edges of a graph; drop it, or pass --format edges")

    listed = data.layout != "matrix" and not along_paths  # Then `distances` is a COO matrix.
    n_unlisted = n_pairs - distances.nnz if listed and radius is None else 0
    # Paths are not followed beyond a radius, so an infinite one may still have a route.
    if not (along_paths and radius is not None):
        _note_missing_routes(distances, n_unlisted, data.notes)

    if listed:
        if radius is not None:
            return _coverage_of_pairs(distances, radius, weights, data.layout == "edges"), detail
        if distances.nnz < _DENSE_SHARE * n_pairs:
            model = median_model(_as_sparse(distances), weights, (None, None), penalty)
            return built(gpubsm.FacilityLocation, model), detail
        distances = _as_dense(distances)
    if radius is not None:
        return gpubsm.Coverage.from_distances(distances, radius=radius, weights=weights), detail
    median = gpubsm.FacilityLocation.from_distances(distances, weights=weights, penalty=penalty)
    return median, detail


def distinct_pairs(data: Data, refuse_equal_repeats: bool = False) -> Any:
    """Return the pairs or edges as a COO matrix without repeats, which SciPy would add up.

    A repeat with another value is always an error. An undirected edge comes back in both
    directions, and may be repeated with its value even with `refuse_equal_repeats`.
    """
    pairs = data.array
    rows = pairs.row.astype(np.int64)
    columns = pairs.col
    values = pairs.data * 1.0  # This makes floats of other types, and keeps float32.
    table_rows = np.arange(pairs.nnz)
    undirected = data.layout == "edges" and not data.directed
    if undirected:
        # Each edge is followed by its reverse, so that both stay in the order of the lines.
        ends = np.column_stack([rows, columns])
        rows = ends.ravel()
        columns = ends[:, ::-1].ravel()
        values = values.repeat(2)
        table_rows = table_rows.repeat(2)

    keys = rows * pairs.shape[1] + columns
    order = np.argsort(keys, kind="stable")
    same_as_next = np.diff(keys[order]) == 0
    clashes = same_as_next
    if undirected or not refuse_equal_repeats:
        clashes = same_as_next & (values[order[1:]] != values[order[:-1]])
    # In OR-Library's p-median files, an edge's last length counts.
    if data.medians is None and clashes.any():
        position = clashes.argmax()
        first, second = order[position : position + 2]
        item = _name(data.items, rows[first])
        target = _name(data.targets, columns[first])
        lines = data.table.lines if data.table else np.arange(1, pairs.nnz + 1)
        raise ValueError(
            f"the pair {item!r}, {target!r} is on lines {lines[table_rows[first]]} and "
            f"{lines[table_rows[second]]}; keep one"
        )

    is_last = np.ones(len(order), bool)
    is_last[:-1] = ~same_as_next
    kept = order[is_last]
    return type(pairs)((values[kept], (rows[kept], columns[kept])), shape=pairs.shape)


def _name(axis: Axis, index: Any) -> Any:
    return axis.names[index] if axis.names else index


def _note_missing_routes(distances: Any, n_unlisted: int, notes: list[str]) -> None:
    """Say how many pairs have no route, because their distance is infinite or is not listed."""
    entries = distances.data if is_sparse(distances) else distances
    count = int(np.isinf(entries).sum()) + n_unlisted
    if count == 0:
        return
    note = "1 pair has no route" if count == 1 else f"{count:,} pairs have no route"
    if n_unlisted:
        note += f" ({n_unlisted:,} not listed)"
    notes.append(note)


def _as_sparse(pairs: Any) -> Sparse:
    """Return listed distances as a matrix that keeps its zeros. A missing pair has no route."""
    csr = pairs.tocsr()
    return Sparse(
        offsets=csr.indptr.astype(np.int64),
        targets=csr.indices.astype(np.int32),
        entries=csr.data,
        n_targets=csr.shape[1],
        largest=0.0,
    )


def _as_dense(pairs: Any) -> Floats:
    """Return listed distances as an array, in which a missing pair is infinite."""
    n_items, n_targets = pairs.shape
    memory = _BYTES_PER_PAIR * n_items * n_targets
    require_memory(memory, "the distance matrix", "use --radius, or fewer sites")
    distances = np.full(pairs.shape, np.inf)
    distances[pairs.row, pairs.col] = pairs.data
    return distances


def _coverage_of_pairs(pairs: Any, radius: float, weights: Any, graph: bool) -> gpubsm.Objective:
    """Return the coverage of listed pairs within the radius. In a graph, a node covers itself."""
    near = type(pairs)((pairs.data <= radius, (pairs.row, pairs.col)), shape=pairs.shape)
    if graph:
        objective = gpubsm.Coverage.from_graph(near, weights=weights)
    else:
        objective = gpubsm.Coverage(near, weights=weights)
    # The model keeps the distances, to assign each target to its nearest item.
    model = model_of(objective)
    assert isinstance(model, CoverageModel)
    model.radius = radius
    model.nearness = partial(_negated_distances, _as_sparse(pairs), graph)
    return objective


def _negated_distances(distances: Sparse, graph: bool, items: Ints) -> Dense:
    """Return minus the distances from these items to every target, so that nearer is larger."""
    listed = as_scipy(distances)[items].tocoo()
    rows = np.full((len(items), distances.shape[1]), -np.inf)
    rows[listed.row, listed.col] = -listed.data
    if graph:
        rows[np.arange(len(items)), items] = 0
    return Dense(rows, largest=0.0)


def _shortest_paths(edges: Any, request: Request) -> Floats:
    """Return the distances between all nodes. Those beyond any --radius are infinite."""
    from scipy.sparse.csgraph import dijkstra

    n_nodes = edges.shape[0]
    graph = edges.tocsr().astype(np.float64)
    memory = _BYTES_PER_PATH * n_nodes**2
    require_memory(memory, f"the distances between {n_nodes:,} nodes", "use fewer nodes")
    distances = np.empty((n_nodes, n_nodes))
    limit = np.inf if request.radius is None else request.radius
    request.clock.begin("shortest paths")
    for part in slices(n_nodes, _WORK_PER_CLOCK_CHECK // (n_nodes + graph.nnz)):
        distances[part] = dijkstra(graph, indices=np.arange(part.start, part.stop), limit=limit)
        request.clock.check(part.stop / n_nodes)
    return distances
