"""Distances between points, negated. A k-d tree finds those that matter."""

import math
from typing import Any

import numpy as np

from gpubsm._matrices.measures import EARTH_RADIUS_KM, Measure, squared_distances
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Patch, Similarities
from gpubsm._support.machine import Crew, slices, thread_count
from gpubsm._support.types import Array, Floats, Ints

_LEAF = 192  # Targets that share one search for sites.
_FEW_ITEMS = 256  # Up to here, a search costs more than it saves.


class Distances(Similarities):
    def __init__(self, places: Places) -> None:
        sites, targets = places.embedded()
        super().__init__(sites, None if targets is sites else targets, "euclidean", None)
        if places.metric == "haversine":
            self.measure = Measure("haversine")
            self.largest = 2 * EARTH_RADIUS_KM * math.asin(min(self.largest / 2, 1)) * (1 + 1e-15)
        self.cell_work = 4.0

    def ranked(self, items: Ints, targets: Ints, rank: int, crew: Crew, dtype: Any) -> Array:
        if len(items) * len(targets) < 1 << 16 or rank > 64:
            return super().ranked(items, targets, rank, crew, dtype)
        from scipy.spatial import KDTree

        tree, workers = KDTree(self.items[items]), crew.threads or thread_count()
        found = tree.query(self.targets[targets], [rank], workers=workers)[1][:, 0]
        squares = squared_distances(self.items, self.targets, items[found], targets)
        return self.measure.finished(squares).astype(dtype)

    def _patches(self, items: Ints, floors: Floats) -> list[Patch]:
        """Each leaf of a tree of the targets, with the sites that could reach any of them."""
        targets = np.flatnonzero(floors < np.inf)
        if len(items) <= _FEW_ITEMS or not len(targets):
            return self._grid(items, targets)
        from scipy.spatial import KDTree

        sites, patches = KDTree(self.items[items], 64), []
        reach = np.sqrt(self.measure.squared_reach(floors))
        for leaf in _leaves(self.targets, targets):
            points = self.targets[leaf]
            centre = (points.min(axis=0) + points.max(axis=0)) / 2
            radius = (np.linalg.norm(points - centre, axis=1) + reach[leaf]).max() * (1 + 1e-9)
            near = items[sites.query_ball_point(centre, radius, return_sorted=True)]
            patches += [Patch(near[part], leaf) for part in slices(len(near), 8192)]
        return patches


def _leaves(points: Floats, places: Ints) -> list[Ints]:
    """Halve along the widest axis."""
    if len(places) <= _LEAF:
        return [np.sort(places)]
    some = points[places]
    order = np.argpartition(some[:, np.ptp(some, axis=0).argmax()], len(places) // 2)
    return [
        leaf
        for half in np.split(places[order], [len(places) // 2])
        for leaf in _leaves(points, half)
    ]
