"""From a file and the options about it to an objective with its costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.files import Request, errors_about, open_file
from gpubsm._io.instances import Instance
from gpubsm._io.joins import amounts
from gpubsm._io.layouts import Data, interpret
from gpubsm._matrices.ingest import is_sparse
from gpubsm._matrices.points import great_circle_km
from gpubsm._objectives.base import model_of, name_items
from gpubsm._support.machine import require_memory

OBJECTIVES = (
    "coverage",
    "facility-location",
    "p-median",
    "probabilistic-coverage",
    "feature-based",
    "saturated-coverage",
    "graph-cut",
    "log-determinant",
    "modular",
)

# An option is refused with any other objective, where it would silently do nothing.
_ONLY_WITH = {
    "radius": ["coverage"],
    "metric": ["facility-location"],
    "neighbors": ["facility-location"],
    "concave": ["feature-based"],
    "caps": ["saturated-coverage"],
    "weights": OBJECTIVES[:6],
}


@dataclass
class Job:
    objective: gpubsm.Objective
    costs: Any
    budget: float | None  # Where the file states one.
    description: str


def load(path: Path, request: Request) -> Job:
    with errors_about(path):
        content = open_file(path, request)
        data = interpret(content, request)
        stated = content if isinstance(content, Instance) else Instance("", None, None)
        costs = amounts(request.costs, "cost", data, request) if request.costs else stated.costs
        weights = (
            amounts(request.weights, "weight", data, request) if request.weights else stated.weights
        )
        name = request.objective or _default_objective(data, request)
        for option, objectives in _ONLY_WITH.items():
            if getattr(request, option) is not None and name not in objectives:
                raise ValueError(
                    f"--{option} has no effect on {name}; "
                    f"drop it, or pass --objective {objectives[0]}"
                )
        if data.layout in ("points", "features"):
            objective, detail = _of_points(name, data, request, weights)
        else:
            objective, detail = _of_matrix(name, data, request, weights)
    name_items(objective, data.items.names)
    if data.table is not None:
        unused = [index for index in range(len(data.table.header)) if index not in data.table.used]
        data.notes += [f"columns not used: {data.table.listing(unused)}"] * bool(unused)
    targets = "" if data.targets is data.items else f" and {data.targets.size:,} targets"
    costing = "every item costs 1" if costs is None else f"costs from {request.costs or 'the file'}"
    weighting = "" if weights is None else f"; weights from {request.weights or 'the file'}"
    description = (
        f"Read {path.name} as {'; '.join([data.description, *data.notes])}.\n"
        f"{name.capitalize()}{detail}: {data.items.size:,} items{targets}; {costing}{weighting}."
    )
    return Job(objective, costs, stated.budget, description)


def _default_objective(data: Data, request: Request) -> str:
    if request.radius is not None or not data.valued:
        return "coverage"
    if request.caps is not None or request.concave is not None:
        return "feature-based" if request.caps is None else "saturated-coverage"
    if data.layout == "points" or data.named_like_distances:
        raise ValueError(
            "this looks like places or distances; pass --radius to cover targets within it, or "
            "--objective p-median for the least total distance"
        )
    entries = data.array.tocoo().data if is_sparse(data.array) else data.array
    binary = data.layout != "features" and all(
        np.isin(row, (0, 1)).all() for row in np.atleast_2d(entries)
    )
    return "coverage" if binary else "facility-location"


def _of_points(
    name: str, data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    points, on_earth = data.array, data.layout == "points"
    metric = "haversine" if on_earth else "euclidean"
    if name == "coverage" and request.radius is not None:
        covering = gpubsm.Coverage.from_points(
            points, radius=request.radius, metric=metric, weights=weights
        )
        return covering, f" within {request.radius:g}{' km' * on_earth}"
    if name == "p-median":
        from scipy.spatial.distance import cdist

        require_memory(
            24.0 * len(points) ** 2, "the distance matrix", "use --radius, or fewer points"
        )
        distances = great_circle_km(points) if on_earth else cdist(points, points)
        median = gpubsm.FacilityLocation.from_distances(distances, weights=weights)
        model_of(median).coordinates = points, points, metric
        return median, " in km" * on_earth
    if name == "facility-location" and not on_earth:
        similar = gpubsm.FacilityLocation.from_features(
            points,
            metric=request.metric or "cosine",
            n_neighbors=request.neighbors,
            weights=weights,
        )
        graph = f", certified on the {request.neighbors}-neighbour graph" * bool(request.neighbors)
        return similar, f" by {request.metric or 'cosine'} similarity{graph}"
    if name == "feature-based" and not on_earth and weights is None:
        return _of_matrix(name, data, request, None)
    raise ValueError(
        f"{name} does not apply to {data.layout}; pass --radius, or --objective p-median"
    )


def _of_matrix(
    name: str, data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    matrix = data.array
    if request.metric or request.neighbors:
        raise ValueError(
            "--metric and --neighbors are for features; drop them, or pass --format features"
        )
    if request.radius is not None or name == "p-median":
        return _of_distances(data, request.radius, weights)
    if data.layout == "edges" and name == "coverage":
        return gpubsm.Coverage.from_graph(matrix + matrix.T, weights=weights), " of neighbours"
    if data.layout in ("pairs", "edges") and name != "coverage":
        matrix = _distinct_pairs(data, once=name in ("feature-based", "saturated-coverage"))
    if name in ("graph-cut", "log-determinant"):
        square = _item_by_item(matrix, data)
        return (gpubsm.GraphCut if name == "graph-cut" else gpubsm.LogDeterminant)(square), ""
    if name == "modular":
        if matrix.shape[1] != 1:
            raise ValueError("modular takes one value per item; name its column with --value")
        return gpubsm.Modular((matrix.toarray() if is_sparse(matrix) else matrix)[:, 0]), ""
    if name == "saturated-coverage" and request.caps is None:
        raise ValueError("saturated-coverage needs each target's limit; pass --caps")
    builders: dict[str, Callable[..., gpubsm.Objective]] = {
        "coverage": gpubsm.Coverage,
        "facility-location": gpubsm.FacilityLocation,
        "probabilistic-coverage": gpubsm.ProbabilisticCoverage,
        "feature-based": partial(gpubsm.FeatureBased, concave=request.concave or "sqrt"),
        "saturated-coverage": partial(gpubsm.SaturatedCoverage, caps=request.caps),
    }
    return builders[name](matrix, weights), " (higher values are better)" * (
        name == "facility-location"
    )


def _of_distances(data: Data, radius: float | None, weights: Any) -> tuple[gpubsm.Objective, str]:
    distances, within = data.array, "" if radius is None else f" within {radius:g}"
    if not data.valued:
        raise ValueError("there are no distances; name their column with --value")
    if data.layout == "matrix":
        if radius is None:
            return gpubsm.FacilityLocation.from_distances(distances, weights=weights), ""
        return gpubsm.Coverage.from_distances(distances, radius=radius, weights=weights), within
    pairs = _distinct_pairs(data, once=False)
    if radius is not None:  # A pair that is not listed is out of reach.
        pairs.data = pairs.data <= radius
        build = gpubsm.Coverage.from_graph if data.layout == "edges" else gpubsm.Coverage
        return build(pairs, weights=weights), within
    n_items, n_targets = pairs.shape
    if pairs.nnz < n_items * n_targets:
        item = int(np.bincount(pairs.row, minlength=n_items).argmin())
        target = int(np.setdiff1d(np.arange(n_targets), pairs.col[pairs.row == item])[0])
        raise ValueError(
            f"p-median needs every distance; add {_pair_name(data, item, target)}, or use --radius"
        )
    return gpubsm.FacilityLocation.from_distances(pairs.toarray(), weights=weights), ""


def _distinct_pairs(data: Data, once: bool) -> Any:
    """Each pair once; SciPy would add up repeats. Unless `once`, an equal repeat is harmless."""
    assert data.table is not None
    pairs, lines = data.array, np.asarray(data.table.lines)
    rows, columns, values = pairs.row.astype(np.int64), pairs.col, pairs.data
    if data.layout == "edges":
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        values, lines, once = np.tile(values, 2), np.tile(lines, 2), False
    _, first, group = np.unique(
        rows * pairs.shape[1] + columns, return_index=True, return_inverse=True
    )
    clashing = first[group] != np.arange(len(rows)) if once else values != values[first[group]]
    for at in np.flatnonzero(clashing)[:1]:
        raise ValueError(
            f"{_pair_name(data, rows[at], columns[at])} is on lines {lines[first[group[at]]]} and "
            f"{lines[at]}; keep one"
        )
    return type(pairs)((values[first], (rows[first], columns[first])), shape=pairs.shape)


def _pair_name(data: Data, item: int, target: int) -> str:
    assert data.items.names is not None and data.targets.names is not None
    return f"the pair {data.items.names[item]!r}, {data.targets.names[target]!r}"


def _item_by_item(matrix: Any, data: Data) -> Any:
    items, targets = data.items.names, data.targets.names
    if items is None or targets is None or items == targets:
        return matrix
    for name in sorted(set(items) ^ set(targets))[:1]:
        raise ValueError(
            f"{name!r} is not both an item and a target; this objective compares items"
        )
    place = {name: index for index, name in enumerate(targets)}
    return (matrix.tocsr() if is_sparse(matrix) else matrix)[:, [place[name] for name in items]]
