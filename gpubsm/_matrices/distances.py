"""Distances between points, negated. For few coordinates, a k-d tree finds those that matter."""

import math
from typing import Any

import numpy as np

from gpubsm._matrices.measures import EARTH_RADIUS_KM, Measure, squared_distances, squared_norms
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Patch, Similarities
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_LEAF = 192  # Targets that share one search for sites.
_FEW_ITEMS = 256  # Up to here, a search costs more than it saves.
TREE_WIDTH = 12  # With more coordinates, a k-d tree prunes too little to beat a blocked product.

_SCORED_LEAF = 1024  # Targets that share one choice of sites in scoring.
_NEAR_ITEMS, _CELL_SECONDS = 100, 1e-8  # For the time of scoring.


class Distances(Similarities):
    def __init__(self, places: Places) -> None:
        sites, targets = places.embedded()
        super().__init__(sites, None if targets is sites else targets, "euclidean", None)
        if places.metric == "haversine":
            self.measure = Measure("haversine")
            self.largest = 2 * EARTH_RADIUS_KM * math.asin(min(self.largest / 2, 1)) * (1 + 1e-15)
        self.narrow = sites.shape[1] <= TREE_WIDTH
        if self.narrow:
            self.cell_work, self.many_rows = 4.0, math.inf

    def seconds_to_score(self, n_items: int) -> float:
        if not self.narrow:
            return super().seconds_to_score(n_items)
        # A tree leaves a target only the sites near it, of which there are more in more dimensions.
        near = min(n_items, _NEAR_ITEMS * 2 ** self.items.shape[1])
        return self.shape[1] * (near + n_items / _SCORED_LEAF) * _CELL_SECONDS

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        if len(items) * len(targets) < 1 << 16 or rank > 64 or not self.narrow:
            return super().ranked(items, targets, rank, thread_pool, dtype)
        from scipy.spatial import KDTree

        tree, workers = KDTree(self.items[items]), thread_pool.size
        found = tree.query(self.targets[targets], [rank], workers=workers)[1][:, 0]
        squares = squared_distances(self.items, self.targets, items[found], targets)
        return self.measure.finished(squares).astype(dtype)

    def _patches(self, items: Ints, floors: Floats) -> list[Patch]:
        """Each leaf of a tree of the targets, with the sites that could reach any of them."""
        targets = np.flatnonzero(floors < np.inf)
        if not self.narrow:
            return super()._patches(items, floors)
        if len(items) <= _FEW_ITEMS or not len(targets):
            return self._grid(items, targets)
        from scipy.spatial import KDTree

        sites, patches = KDTree(self.items[items], 64), []
        reach = np.sqrt(self.measure.squared_reach(floors))
        for leaf in _leaves(self.targets, targets, _LEAF):
            points = self.targets[leaf]
            centre = (points.min(axis=0) + points.max(axis=0)) / 2
            radius = (np.linalg.norm(points - centre, axis=1) + reach[leaf]).max() * (1 + 1e-9)
            near = items[sites.query_ball_point(centre, radius, return_sorted=True)]
            patches += [Patch(near[part], leaf) for part in slices(len(near), 8192)]
        return patches

    def _patches_in_order(self, items: Ints) -> list[Patch]:
        """A site can raise a leaf only if no earlier one is much nearer to the leaf's centre."""
        if len(items) <= _FEW_ITEMS or not self.narrow or not self.shape[1]:
            return super()._patches_in_order(items)
        sites, patches = self.items[items], []
        for leaf in _leaves(self.targets, np.arange(self.shape[1]), _SCORED_LEAF):
            points = self.targets[leaf]
            centre = (points.min(axis=0) + points.max(axis=0)) / 2
            diameter = 2 * np.sqrt(squared_norms(points - centre).max())
            distances = np.sqrt(squared_norms(sites - centre))
            limits = (np.minimum.accumulate(distances) + diameter) * (1 + 1e-9)
            patches.append(Patch(items[distances <= limits], leaf))
        return patches


def _leaves(points: Floats, places: Ints, size: int) -> list[Ints]:
    """Halve along the widest axis."""
    if len(places) <= size:
        return [np.sort(places)]
    some = points[places]
    order = np.argpartition(some[:, np.ptp(some, axis=0).argmax()], len(places) // 2)
    return [
        leaf
        for half in np.split(places[order], [len(places) // 2])
        for leaf in _leaves(points, half, size)
    ]
