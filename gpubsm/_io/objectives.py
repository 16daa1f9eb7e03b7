"""Choose the objective for a file's data, and build it."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

import gpubsm
from gpubsm._io.data import Data
from gpubsm._io.distances import distance_objective, distinct_pairs
from gpubsm._io.request import Request
from gpubsm._io.similarities import check_meaning
from gpubsm._io.thresholds import threshold_objective
from gpubsm._matrices.ingest import is_sparse
from gpubsm._matrices.metrics import metric_named
from gpubsm._support.types import ConcaveName, DistanceName, KernelName, SimilarityName

# These objectives are sums over targets, which can have weights.
WEIGHTED_OBJECTIVES = (
    "coverage",
    "facility-location",
    "p-median",
    "probabilistic-coverage",
    "feature-based",
    "saturated-coverage",
)

_BY_METRIC = ["facility-location", "log-determinant"]  # They compare feature vectors.
_MOST_POINT_DIMENSIONS = 8  # P-median takes vectors with more dimensions as features, not points.


def choose_objective(data: Data, request: Request) -> str:
    """Return the name of the objective, and refuse options that would do nothing with it."""
    name = request.objective or _default_objective(data, request)
    by_metric = _BY_METRIC if request.threshold is None else ["coverage"]
    options = [
        ("--radius", request.radius, ["coverage"]),
        ("--threshold", request.threshold, ["coverage"]),
        ("--penalty", request.penalty, ["p-median"]),
        ("--metric", request.metric, by_metric),
        ("--neighbors", request.neighbors, ["facility-location"]),
        ("--concave", request.concave, ["feature-based"]),
        ("--caps", request.caps, ["saturated-coverage"]),
        ("--weights", request.weights, list(WEIGHTED_OBJECTIVES)),
    ]
    for flag, value, objectives in options:
        if value is not None and name not in objectives:
            raise ValueError(
                f"{flag} has no effect on {name}; drop it, or pass --objective {objectives[0]}"
            )
    return name


def build_objective(
    name: str, data: Data, request: Request, weights: Any, path: Path
) -> tuple[gpubsm.Objective, str]:
    """Return the objective, and the words that follow its name in the description."""
    if data.has_coordinates:
        return _from_coordinates(name, data, request, weights)
    check_meaning(data, request, path)
    return _from_values(name, data, request, weights)


def _default_objective(data: Data, request: Request) -> str:
    """Return the objective that the other flags or the values imply, or ask for one."""
    if request.radius is not None or request.threshold is not None or not data.has_values:
        return "coverage"
    if data.medians is not None:
        return "p-median"
    if request.caps is not None:
        return "saturated-coverage"
    if request.concave is not None:
        return "feature-based"

    binary = not data.has_coordinates and _is_binary(data.array)
    like_distances = data.like_distances and request.values_are != "similarities"
    if binary and data.layout == "matrix":
        return "coverage"
    if like_distances or data.layout == "points":
        raise _distance_question(data)
    return "coverage" if binary else "facility-location"


def _is_binary(array: Any) -> bool:
    entries = array.tocoo().data if is_sparse(array) else array
    # Going by rows needs little memory, and usually stops at the first.
    return all(np.isin(row, (0, 1)).all() for row in np.atleast_2d(entries))


def _distance_question(data: Data) -> ValueError:
    choices = (
        "pass --radius to cover targets within it, "
        "or --objective p-median for the least total distance"
    )
    if data.has_coordinates:
        return ValueError(f"this looks like places; {choices}")
    return ValueError(
        f"this looks like distances; {choices}, "
        "or --objective facility-location if higher values are better"
    )


def _from_coordinates(
    name: str, data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    """Build an objective whose values are computed from points or features."""
    _refuse_flags_for_listed_values(data, request)
    sites = data.array
    targets = data.target_array
    metric: DistanceName = "haversine" if data.on_earth else "euclidean"
    objective: gpubsm.Objective

    if name == "coverage" and request.radius is not None:
        radius = request.radius
        if data.km_per_unit:
            radius *= data.km_per_unit
        objective = gpubsm.Coverage.from_points(
            sites, targets, radius=radius, metric=metric, weights=weights
        )
        unit = " km" if data.on_earth else ""
        return objective, f" within {radius:g}{unit}"
    if name == "p-median":
        if data.layout == "features" and sites.shape[1] > _MOST_POINT_DIMENSIONS:
            objective = gpubsm.FacilityLocation.from_features(
                sites, targets, metric="euclidean", weights=weights
            )
            return objective, ""
        objective = gpubsm.FacilityLocation.from_points(
            sites, targets, metric=metric, weights=weights
        )
        return objective, " in km" if data.on_earth else ""

    # Places on a map have distances, but are no feature vectors.
    on_map = data.on_earth or data.is_layer
    if request.threshold is not None:
        if on_map or data.layout == "points":
            raise ValueError(
                "--threshold is for similarities, and not for points; pass --radius to cover the "
                "targets within a distance"
            )
        return _from_features_above(data, request.threshold, request.metric, weights)
    if name == "facility-location" and not on_map:
        return _from_similar_features(data, request, weights)
    if name == "feature-based" and not on_map and weights is None:
        return _from_values(name, data, request, weights=None)
    if name == "log-determinant" and data.layout == "features":
        return _determinant_of_features(data, request)
    raise ValueError(
        f"{name} does not apply to {data.layout}; pass --radius, or --objective p-median"
    )


def _refuse_flags_for_listed_values(data: Data, request: Request) -> None:
    if request.penalty is not None or request.paths:
        raise ValueError("--penalty and --paths are for listed distances; drop them")
    options = {"--values-are": request.values_are, "--symmetric": request.symmetric}
    for flag, value in options.items():
        if value is not None:
            raise ValueError(
                f"{flag} is for values listed in pairs, edges or a matrix, "
                f"not for {data.layout}; drop it, or pass --format matrix if this is a matrix"
            )


def _from_similar_features(
    data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    metric = cast(SimilarityName, request.metric or "cosine")
    objective = gpubsm.FacilityLocation.from_features(
        data.array, data.target_array, metric=metric, n_neighbors=request.neighbors, weights=weights
    )
    detail = f" by {metric} similarity"
    if request.neighbors:
        detail += f", certified on the {request.neighbors}-neighbour graph"
    return objective, detail


def _from_features_above(
    data: Data, threshold: float, metric: str | None, weights: Any
) -> tuple[gpubsm.Objective, str]:
    """Build the coverage of the feature vectors that are at least so similar."""
    metric = cast(KernelName, metric or "cosine")
    if metric_named(metric).is_distance:
        raise ValueError(
            f"--metric {metric} is a distance, and --threshold a least similarity; for the rows "
            "within a distance, pass --format features and --radius in place of both"
        )
    objective = gpubsm.Coverage.from_features(
        data.array, data.target_array, threshold=threshold, metric=metric, weights=weights
    )
    return objective, f" at a {metric} similarity of at least {threshold:g}"


def _determinant_of_features(data: Data, request: Request) -> tuple[gpubsm.Objective, str]:
    if data.target_array is not None:
        raise ValueError("log-determinant compares the items with each other; drop --targets")
    metric = cast(KernelName, request.metric or "dot")
    if metric_named(metric).is_distance:
        raise ValueError(
            f"--metric {metric} is a distance, and log-determinant needs a kernel; pass "
            "--metric rbf, which falls with that distance"
        )
    objective = gpubsm.LogDeterminant.from_features(data.array, metric=metric)
    return objective, f" of the features' {metric} kernel"


def _from_values(
    name: str, data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    """Build an objective whose values are listed, in a matrix, in pairs or in edges."""
    if request.metric or request.neighbors:
        raise ValueError(
            "--metric and --neighbors are for features; drop them, or pass --format features"
        )
    if request.radius is not None or name == "p-median":
        return distance_objective(data, replace(request, objective=name), weights)
    if request.paths:
        raise ValueError(
            "--paths measures distances; drop it, or pass --radius or --objective p-median"
        )
    if request.threshold is not None:
        objective = threshold_objective(data, request, weights)
        return objective, f" at a similarity of at least {request.threshold:g}"

    matrix = data.array
    if data.layout == "edges" and name == "coverage":
        links = abs(matrix) if data.directed else abs(matrix) + abs(matrix.T)
        return gpubsm.Coverage.from_graph(links, weights=weights), " of neighbours"
    if data.layout in ("pairs", "edges") and name != "coverage":
        # Where values add up, even an equal repeat could be meant to count twice.
        adds_up = name in ("feature-based", "saturated-coverage")
        matrix = distinct_pairs(data, refuse_equal_repeats=adds_up)
    detail = " (higher values are better)" if name == "facility-location" else ""
    return _from_matrix(name, matrix, data, request, weights), detail


def _from_matrix(
    name: str, matrix: Any, data: Data, request: Request, weights: Any
) -> gpubsm.Objective:
    """Hand a matrix of items by targets to the objective of this name."""
    if name == "coverage":
        return gpubsm.Coverage(matrix, weights)
    if name == "facility-location":
        return gpubsm.FacilityLocation(matrix, weights)
    if name == "probabilistic-coverage":
        return gpubsm.ProbabilisticCoverage(matrix, weights)
    if name == "feature-based":
        concave = cast(ConcaveName, request.concave or "sqrt")
        return gpubsm.FeatureBased(matrix, weights, concave=concave)
    if name == "saturated-coverage":
        if data.caps is None:
            raise ValueError("saturated-coverage needs each target's limit; pass --caps")
        return gpubsm.SaturatedCoverage(matrix, weights, caps=data.caps)
    if name == "graph-cut":
        return gpubsm.GraphCut(_item_by_item(matrix, data))
    if name == "log-determinant":
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"log-determinant needs a square kernel, and this is {matrix.shape[0]:,} by "
                f"{matrix.shape[1]:,}; if its rows are features, pass --format features"
            )
        return gpubsm.LogDeterminant(_item_by_item(matrix, data))
    if name == "modular":
        if matrix.shape[1] != 1:
            raise ValueError("modular takes one value per item; name its column with --value")
        dense = matrix.toarray() if is_sparse(matrix) else matrix
        return gpubsm.Modular(dense[:, 0])
    raise KeyError(name)


def _item_by_item(matrix: Any, data: Data) -> Any:
    """Return the matrix with its columns in the order of its rows, matched by name."""
    items = data.items.names
    targets = data.targets.names
    if items is None or targets is None or items == targets:
        return matrix
    unmatched = set(items) ^ set(targets)
    if unmatched:
        raise ValueError(
            f"{min(unmatched)!r} is not both an item and a target; this objective compares items"
        )
    column_of = {name: column for column, name in enumerate(targets)}
    if is_sparse(matrix):
        matrix = matrix.tocsr()
    return matrix[:, [column_of[name] for name in items]]
