"""From a file and the options about it to an objective with its costs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpubsm
from gpubsm._io.data import Data
from gpubsm._io.distances import distinct_pairs, of_distances
from gpubsm._io.files import errors_about, open_file
from gpubsm._io.ground import on_the_ground
from gpubsm._io.instances import Instance
from gpubsm._io.joins import amounts, with_targets
from gpubsm._io.layouts import interpret
from gpubsm._io.request import Request
from gpubsm._io.similarities import of_threshold, settle_meaning
from gpubsm._io.source import STANDARD_INPUT
from gpubsm._io.titles import says_distance
from gpubsm._matrices.ingest import is_sparse
from gpubsm._objectives.base import model_of, name_items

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
    "threshold": ["coverage"],
    "penalty": ["p-median"],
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
    data: Data | None = None


def load(path: Path, request: Request) -> Job:
    if request.penalty is not None and request.radius is None:
        request = replace(request, objective=request.objective or "p-median")
    if request.radius is not None and request.threshold is not None:
        raise ValueError(
            "--radius is for distances and --threshold for similarities; pass only one of them"
        )
    if request.set_names:
        if request.format not in (None, "sets"):
            raise ValueError("--set-names is for --format sets; drop it")
        request = replace(request, format="sets")
    with errors_about(path):
        content = open_file(path, request)
        data = interpret(content, replace(request, target=None) if request.targets else request)
        if request.targets:
            with_targets(data, request)
        if data.layout == "points":
            data = on_the_ground(data)
        data.like_distances |= data.layout == "matrix" and data.valued and says_distance(path.stem)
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
            settle_meaning(data, request, path)
            objective, detail = _of_matrix(name, data, request, weights)
    name_items(objective, data.items.names)
    model_of(objective).target_labels = data.targets.names
    column = request.weights and request.weights.rsplit(":", 1)[-1]
    model_of(objective).weights_name = None if not column or Path(column).exists() else column
    data.notes += _twins(data)
    if data.table is not None:
        unused = [index for index in range(len(data.table.header)) if index not in data.table.used]
        data.notes += [f"columns not used: {data.table.listing(unused)}"] * bool(unused)
    targets = "" if data.targets is data.items else f" and {data.targets.size:,} targets"
    costing = "every item costs 1" if costs is None else f"costs from {request.costs or 'the file'}"
    weighting = "" if weights is None else f"; weights from {request.weights or 'the file'}"
    description = (
        f"Read {'standard input' if path == STANDARD_INPUT else path.name} as "
        f"{'; '.join([data.description, *data.notes])}.\n"
        f"{name.capitalize()}{detail}: {data.items.size:,} items{targets}; {costing}{weighting}."
    )
    return Job(objective, costs, data.medians or stated.budget, description, data)


def _twins(data: Data) -> list[str]:
    notes = []
    for axis in [data.items, data.targets][: 1 + (data.targets is not data.items)]:
        names = axis.names or []
        if len(set("\0".join(names).lower().split("\0"))) < len(set(names)):
            first: dict[str, str] = {}
            twin = next(name for name in names if first.setdefault(name.lower(), name) != name)
            notes.append(
                f"names that differ only in case count as two, such as {first[twin.lower()]!r} "
                f"and {twin!r}"
            )
    return notes


def _default_objective(data: Data, request: Request) -> str:
    if request.radius is not None or request.threshold is not None or not data.valued:
        return "coverage"
    if data.medians is not None:
        return "p-median"
    if request.caps is not None or request.concave is not None:
        return "feature-based" if request.caps is None else "saturated-coverage"
    entries = data.array.tocoo().data if is_sparse(data.array) else data.array
    tabular = data.layout not in ("features", "points")
    binary = tabular and all(np.isin(row, (0, 1)).all() for row in np.atleast_2d(entries))
    doubtful = data.like_distances and request.values_are != "similarities"
    if data.layout == "points" or (doubtful and not (binary and data.layout == "matrix")):
        raise ValueError(
            f"this looks like {'distances' if tabular else 'places'}; pass --radius to cover "
            "targets "
            "within it, or --objective p-median for the least total distance"
            + ", or --objective facility-location if higher values are better"
            * tabular
        )
    return "coverage" if binary else "facility-location"


def _of_points(
    name: str, data: Data, request: Request, weights: Any
) -> tuple[gpubsm.Objective, str]:
    points, targets, on_earth = data.array, data.target_array, data.on_earth
    options: dict[str, Any] = {
        "metric": "haversine" if on_earth else "euclidean",
        "weights": weights,
    }
    if request.penalty is not None or request.paths:
        raise ValueError("--penalty and --paths are for listed distances; drop them")
    for option in ("threshold", "values_are", "symmetric"):
        if getattr(request, option) is not None:
            raise ValueError(
                f"--{option.replace('_', '-')} is for values listed in pairs, edges or a matrix, "
                f"not for {data.layout}; drop it, or pass --format matrix if this is a matrix"
            )
    if name == "coverage" and request.radius is not None:
        radius = request.radius * (data.km_per_unit or 1)
        covering = gpubsm.Coverage.from_points(points, targets, radius=radius, **options)
        return covering, f" within {radius:g} km" if on_earth else f" within {radius:g}"
    if name == "p-median" and data.layout == "features" and points.shape[1] > 8:
        return gpubsm.FacilityLocation.from_features(points, targets, **options), ""
    if name == "p-median":
        return gpubsm.FacilityLocation.from_points(points, targets, **options), " in km" * on_earth
    on_earth |= hasattr(points, "crs")
    if name == "facility-location" and not on_earth:
        similar = gpubsm.FacilityLocation.from_features(
            points,
            targets,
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
        return of_distances(data, replace(request, objective=name), weights)
    if request.paths:
        raise ValueError(
            "--paths measures distances; drop it, or pass --radius or --objective p-median"
        )
    if request.threshold is not None:
        covering = of_threshold(data, request.threshold, weights)
        return covering, f" at a similarity of at least {request.threshold:g}"
    if data.layout == "edges" and name == "coverage":
        links = abs(matrix) if data.directed else abs(matrix) + abs(matrix.T)
        return gpubsm.Coverage.from_graph(links, weights=weights), " of neighbours"
    if data.layout in ("pairs", "edges") and name != "coverage":
        matrix = distinct_pairs(data, once=name in ("feature-based", "saturated-coverage"))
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
