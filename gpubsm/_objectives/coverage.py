"""Weighted coverage and its builders."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpubsm._matrices import graphs, points
from gpubsm._matrices.distances import Distances
from gpubsm._matrices.ingest import is_sparse, pattern_matrix, pattern_of_pairs, two_dimensional
from gpubsm._matrices.layouts import Dense
from gpubsm._matrices.reach import within_radius
from gpubsm._models.coverage import CoverageModel
from gpubsm._objectives.base import BuiltIn, built
from gpubsm._support.inputs import (
    Labels,
    axis_labels,
    check_entries,
    checked_number,
    index_labels,
    is_pandas,
    namespace,
    to_host,
)
from gpubsm._support.types import Ints


class Coverage(BuiltIn):
    """f(S) = the weight of the targets j for which some i in S has a_ij != 0."""

    def __init__(self, incidence: Any, weights: Any = None) -> None:
        matrix = pattern_matrix(incidence, "incidence")
        self._adopt(CoverageModel(matrix, weights, axis_labels(incidence)))

    @classmethod
    def from_sets(cls, sets: Any, *, weights: Any = None) -> Coverage:
        """One iterable of hashable targets per item; a mapping or Series also names the items.

        `weights` maps targets to weights. A plain sequence serves when the targets index it.
        """
        labels: Labels = None
        if isinstance(sets, Mapping):
            labels, sets = list(sets), sets.values()
        elif is_pandas(sets, "Series"):
            labels = index_labels(sets.index)
        places: dict[Hashable, int] = {}
        lengths, targets = [], []
        for item, members in enumerate(sets):
            if isinstance(members, str | bytes) or not isinstance(members, Iterable):
                raise ValueError(f"sets[{item}] is {members!r}; pass a list or set of targets")
            row = [places.setdefault(target, len(places)) for target in _ordered(members)]
            lengths.append(len(row))
            targets += row
        names = list(places)
        if (
            weights is not None
            and not isinstance(weights, Mapping)
            and not is_pandas(weights, "Series")
        ):
            weights = dict(enumerate(to_host(weights).tolist()))
            if stray := [name for name in names if name not in weights]:
                raise ValueError(
                    f"the target {stray[0]!r} is no position in weights; pass weights as a dict"
                )
        items = np.repeat(np.arange(len(lengths)), lengths)
        incidence = pattern_of_pairs(items, targets, (len(lengths), len(names)))
        return built(
            cls, CoverageModel(pattern_matrix(incidence, "sets"), weights, (labels, names))
        )

    @classmethod
    def from_graph(cls, graph: Any, *, weights: Any = None) -> Coverage:
        """Each node covers itself and its neighbours; in a directed graph, those it points to.

        `graph` is a NetworkX graph, an (edges, 2) array of undirected edges or an adjacency matrix.
        """
        incidence, nodes = graphs.closed_neighbourhoods(graph)
        return built(
            cls, CoverageModel(pattern_matrix(incidence, "graph"), weights, (nodes, nodes))
        )

    @classmethod
    def from_distances(cls, d: Any, *, radius: float, weights: Any = None) -> Coverage:
        """Item i covers target j when d[i, j] <= radius. `inf` means no route."""
        distances, radius = checked_distances(d), checked_number(radius, "radius")
        model = CoverageModel(pattern_matrix(distances <= radius, "d"), weights, axis_labels(d))
        model.radius, model.nearness = radius, partial(_negated_rows, distances)
        return built(cls, model)

    @classmethod
    def from_points(
        cls,
        sites: Any,
        targets: Any = None,
        *,
        radius: float,
        metric: str = "euclidean",
        weights: Any = None,
    ) -> Coverage:
        """A site covers the targets (by default the sites) at most `radius` away.

        With `metric="haversine"`, points are (latitude, longitude) in degrees, `radius` in km.
        A GeoDataFrame is measured in its own CRS, which for degrees also means km.
        """
        places = points.Places(sites, targets, metric)
        model = CoverageModel(within_radius(places, radius), weights, places.labels)
        model.coordinates, model.radius = places.coordinates, float(radius)
        model.nearness = partial(_negated_distances, places)
        return built(cls, model)

    def assign(self, items: Any) -> Ints:
        """For each target, an item that covers it (the nearest, given distances), or -1."""
        return self._model.assignment(self._sorted(items))[0]


def _negated_rows(distances: Any, items: Ints) -> Dense:
    return Dense(-to_host(distances[namespace(distances).asarray(items)]).astype(float), 0.0)


def _negated_distances(places: points.Places, items: Ints) -> Distances:
    some = copy.copy(places)
    some.sites = places.sites[items]
    return Distances(some)


def checked_distances(d: Any) -> Any:
    if is_sparse(d):
        raise ValueError(
            "d is sparse, so a missing pair would count as distance 0; pass a dense array, "
            "with inf for pairs that have no route"
        )
    distances = two_dimensional(d, "d")
    xp = namespace(distances)
    routed = (
        distances.size and distances.dtype.kind == "f" and not float(distances.max()) < math.inf
    )
    check_entries(xp.where(distances == math.inf, 0, distances) if routed else distances, "d")
    return distances


def _ordered(members: Iterable[Hashable]) -> Iterable[Hashable]:
    """A set of strings iterates differently in each process, which would change seeded answers."""
    if isinstance(members, set | frozenset) and not all(type(member) is int for member in members):
        return sorted(members, key=repr)
    return members
