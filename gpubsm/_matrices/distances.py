"""Distances between points, negated. For few coordinates, a k-d tree finds those that matter."""

import math
from typing import Any

import numpy as np

from gpubsm._matrices.measures import Measure, squared_distances, squared_norms
from gpubsm._matrices.metrics import EUCLIDEAN
from gpubsm._matrices.patches import Patch, grid
from gpubsm._matrices.points import Places
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import TRIANGLE_SLACK
from gpubsm._support.types import Array, Floats, Ints

TREE_WIDTH = 12  # With more coordinates, a k-d tree prunes too little to beat a blocked product.

_LEAF = 192  # So many targets share one search for sites.
_SCORED_LEAF = 1024  # So many targets share one choice of sites in scoring.
_SITES_PER_TREE_LEAF = 64  # A search returns many sites, so a finer tree would gain nothing.
_PATCH_SITES = 8192  # A leaf with more sites in reach is cut into several tasks.

_FEW_ITEMS = 256  # Up to here, a search costs more than it saves.
_FEW_CELLS = 1 << 16  # Fewer distances are computed sooner than a tree is built.
_HIGHEST_TREE_RANK = 64  # A tree is slow to find neighbours beyond this rank.

_NARROW_CELL_WORK = 4.0  # The work of one distance between points with few coordinates.
_NEAR_SITES = 100  # Scoring meets so many sites for each target, doubled for each coordinate,
_PAIR_SECONDS = 1e-8  # and takes about this long for each.


class Distances(Similarities):
    """The negated distances from sites, which are the items, to targets."""

    def __init__(self, places: Places) -> None:
        sites, targets = places.embedded()
        super().__init__(sites, None if targets is sites else targets, EUCLIDEAN.name, None)
        # The places' own distance grows with the straight one between their embedded points.
        self.measure = Measure(places.metric)
        self.largest = self.measure.declaration.largest_entry(self.largest, self.measure.scale)
        self.narrow = sites.shape[1] <= TREE_WIDTH
        if self.narrow:
            self.cell_work = _NARROW_CELL_WORK
            self.many_rows = math.inf

    def seconds_to_score(self, n_items: int) -> float:
        if not self.narrow:
            return super().seconds_to_score(n_items)
        # A tree leaves a target only the sites near it, of which there are more in more dimensions.
        n_near = min(n_items, _NEAR_SITES * 2 ** self.items.shape[1])
        return self.shape[1] * (n_near + n_items / _SCORED_LEAF) * _PAIR_SECONDS

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        small = len(items) * len(targets) < _FEW_CELLS
        if small or rank > _HIGHEST_TREE_RANK or not self.narrow:
            return super().ranked(items, targets, rank, thread_pool, dtype)
        from scipy.spatial import KDTree

        tree = KDTree(self.items[items])
        _, found = tree.query(self.targets[targets], [rank], workers=thread_pool.size)
        squares = squared_distances(self.items, self.targets, items[found[:, 0]], targets)
        return self.measure.entries_from(squares).astype(dtype)

    def _patches(self, items: Ints, floors: Floats) -> list[Patch]:
        """Pair each leaf of a tree of the targets with the sites that could reach any of them."""
        if not self.narrow:
            return super()._patches(items, floors)
        targets = np.flatnonzero(floors < np.inf)
        if len(items) <= _FEW_ITEMS or not len(targets):
            return grid(items, targets, self.side)
        from scipy.spatial import KDTree

        tree = KDTree(self.items[items], leafsize=_SITES_PER_TREE_LEAF)
        reach = np.sqrt(self.measure.squared_reach(floors))
        patches = []
        for leaf in _leaves(self.targets, targets, _LEAF):
            points = self.targets[leaf]
            centre = _middle(points)
            from_centre = np.linalg.norm(points - centre, axis=1)
            radius = (from_centre + reach[leaf]).max() * (1 + TRIANGLE_SLACK)
            near = items[tree.query_ball_point(centre, radius, return_sorted=True)]
            patches += [Patch(near[part], leaf) for part in slices(len(near), _PATCH_SITES)]
        return patches

    def _patches_in_order(self, items: Ints) -> list[Patch]:
        """Leave a site out of a leaf's patch if an earlier one is much nearer to its centre."""
        if len(items) <= _FEW_ITEMS or not self.narrow or not self.shape[1]:
            return super()._patches_in_order(items)
        sites = self.items[items]
        patches = []
        for leaf in _leaves(self.targets, np.arange(self.shape[1]), _SCORED_LEAF):
            points = self.targets[leaf]
            centre = _middle(points)
            diameter = 2 * np.sqrt(squared_norms(points - centre).max())
            distances = np.sqrt(squared_norms(sites - centre))
            nearest_so_far = np.minimum.accumulate(distances)
            limits = (nearest_so_far + diameter) * (1 + TRIANGLE_SLACK)
            patches.append(Patch(items[distances <= limits], leaf))
        return patches


def _middle(points: Floats) -> Floats:
    """Return the centre of the points' bounding box."""
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _leaves(points: Floats, places: Ints, size: int) -> list[Ints]:
    """Halve `places` along the widest axis of their points, until no group exceeds `size`."""
    if len(places) <= size:
        return [np.sort(places)]
    own_points = points[places]
    widest_axis = np.ptp(own_points, axis=0).argmax()
    half = len(places) // 2
    ordered = places[np.argpartition(own_points[:, widest_axis], half)]
    return _leaves(points, ordered[:half], size) + _leaves(points, ordered[half:], size)
