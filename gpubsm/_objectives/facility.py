"""Facility location and its builders."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpubsm._matrices.distances import Distances
from gpubsm._matrices.ingest import is_dask, real_dtype, real_matrix
from gpubsm._matrices.layouts import Dense
from gpubsm._matrices.neighbours import nearest
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.curves import FacilityModel
from gpubsm._objectives.base import BuiltIn, built
from gpubsm._objectives.coverage import checked_distances
from gpubsm._support.inputs import (
    axis_labels,
    checked_count,
    is_gpu_tensor,
    is_pandas,
    namespace,
    positions,
)
from gpubsm._support.machine import require_memory


class FacilityLocation(BuiltIn):
    """f(S) = sum_j w_j max_{i in S} a_ij: how well the chosen items represent every target."""

    def __init__(self, similarity: Any, weights: Any = None) -> None:
        matrix = real_matrix(similarity, "similarity", sums=weights is None)
        self._adopt(FacilityModel(matrix, weights, axis_labels(similarity)))

    @classmethod
    def from_distances(cls, d: Any, *, weights: Any = None) -> FacilityLocation:
        """The p-median problem, with the similarity max(d) - d. See `total_distance`."""
        distances = checked_distances(d)
        dtype = real_dtype(distances.dtype)
        size = distances.size * np.dtype(dtype).itemsize
        require_memory(size, "a copy of d", "pass coordinates to from_features")
        negated = namespace(distances).array(distances, dtype=dtype, order="C")
        negated *= -1
        farthest = -float(negated.min()) + 0.0 if negated.size else 0.0
        return built(cls, FacilityModel(Dense(negated, farthest), weights, axis_labels(d), True))

    @classmethod
    def from_points(
        cls, sites: Any, targets: Any = None, *, metric: str = "euclidean", weights: Any = None
    ) -> FacilityLocation:
        """The p-median problem on coordinates. The targets are by default the sites.

        With `metric="haversine"`, points are (latitude, longitude) in degrees, distances in km.
        """
        places = Places(sites, targets, metric)
        model = FacilityModel(Distances(places), weights, places.labels, True)
        model.coordinates = places.coordinates
        return built(cls, model)

    @classmethod
    def from_features(
        cls,
        x: Any,
        targets: Any = None,
        *,
        metric: str = "cosine",
        n_neighbors: int | None = None,
        gamma: float | None = None,
        weights: Any = None,
    ) -> FacilityLocation:
        """Similarities between the rows of `x` and of `targets` (by default `x` itself).

        "cosine"     max(0, x.y / (|x| |y|)), and 0 for an all-zero row
        "dot"        max(0, x.y)
        "rbf"        exp(-gamma |x - y|^2); gamma defaults to 1 / the number of features
        "euclidean"  D - |x - y|; D = max |x - c| + max |y - c|, with c the targets' mean

        Either may be a Dask array, which is never gathered. The whole matrix is never needed.
        With `n_neighbors`, each target keeps only its most similar items, and values and
        certificates refer to that sparse graph.
        """
        frames = is_pandas(x, "DataFrame") and is_pandas(targets, "DataFrame")
        if frames and set(x.columns) == set(targets.columns):
            targets = targets[x.columns]
        similarities = _kind_for(x, targets)(x, targets, metric, gamma)
        matrix = (
            similarities
            if n_neighbors is None
            else nearest(similarities, checked_count(n_neighbors, "n_neighbors", 1))
        )
        labels = axis_labels(x)[0], axis_labels(x if targets is None else targets)[0]
        distance = metric == "euclidean" and n_neighbors is None
        return built(cls, FacilityModel(matrix, weights, labels, distance))

    def total_distance(self, items: Any) -> float:
        """In a distance problem: the weighted distance from every target to its nearest item."""
        if not self._model.distance:
            raise ValueError("this objective has no distances; build it with from_distances")
        chosen = np.sort(positions(items, "items", self.n_items, self._model.labels))
        return self._model.total_distance(chosen) if len(chosen) else np.inf


def _kind_for(*features: Any) -> type[Similarities]:
    """Features stay where they lie."""
    if any(map(is_dask, features)):
        from gpubsm._matrices.chunked import Chunked

        return Chunked
    if any(map(is_gpu_tensor, features)):
        from gpubsm._backends.cuda.passes import DeviceSimilarities

        return DeviceSimilarities
    return Similarities
