"""Facility location and its builders."""

from __future__ import annotations

from typing import Any

from gpubsm._matrices.distances import Distances
from gpubsm._matrices.ingest import is_dask, real_matrix
from gpubsm._matrices.neighbours import nearest
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.facility import FacilityModel
from gpubsm._models.routes import median_model
from gpubsm._objectives.base import BuiltIn, built
from gpubsm._objectives.coverage import checked_distances
from gpubsm._support.inputs import axis_labels, checked_count, is_gpu_tensor, is_pandas
from gpubsm._support.types import Ints


class FacilityLocation(BuiltIn):
    """f(S) = sum_j w_j max_{i in S} a_ij: how well the chosen items represent every target."""

    def __init__(self, similarity: Any, weights: Any = None) -> None:
        matrix = real_matrix(similarity, "similarity", sums=weights is None)
        self._adopt(FacilityModel(matrix, weights, axis_labels(similarity)))

    @classmethod
    def from_distances(
        cls, d: Any, *, weights: Any = None, penalty: float | None = None
    ) -> FacilityLocation:
        """The p-median problem, with the similarity max(d) - d. `inf` means no route.

        No target counts more than `penalty`. Without one, reaching the most weight comes first.
        """
        return built(cls, median_model(checked_distances(d), weights, axis_labels(d), penalty))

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
        """In a distance problem: the weighted distance from every target to its nearest item.

        Unless there is a penalty, a target without a route is left out.
        """
        if not self._model.distance:
            raise ValueError("this objective has no distances; build it with from_distances")
        return self._model.score(self._sorted(items)).total_distance

    def assign(self, items: Any) -> Ints:
        """Each target's nearest or most similar item, and -1 where none serves it."""
        return self._model.assignment(self._sorted(items))[0]


def _kind_for(*features: Any) -> type[Similarities]:
    """Features stay where they lie."""
    if any(map(is_dask, features)):
        from gpubsm._matrices.chunked import Chunked

        return Chunked
    if any(map(is_gpu_tensor, features)):
        from gpubsm._backends.cuda.passes import DeviceSimilarities

        return DeviceSimilarities
    return Similarities
