"""A computed matrix whose passes visit only the pairs that are likely to be near.

Every entry that it gives is true, but it misses some. So it serves to find a set, never a bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import Block
from gpubsm._matrices.clusters import Clusters
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.measures import Side
from gpubsm._matrices.patches import Given, Patch
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.processor import Processor
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints, Mask

# For its entries, a cluster meets a part of the items that is large enough to hold
_NEAR_PER_ROOT = 12  # so many times the root of the number of candidates,
_NEAR_CHOSEN = 192  # so many of the chosen items,
_NEAR_CLUSTERS = 6  # and so many clusters' worth.
# Gains only rank the items, so they make do with fewer.
_NEAR_CANDIDATES_FOR_GAINS = 1024
_NEAR_CHOSEN_FOR_GAINS = 8

_CLUSTER_SIZE = 192  # Of the targets that gains are taken from. BLAS is slow on fewer.
_CLUSTERS_PER_ROOT = 2  # Times the root of the targets, so that finding them takes n^1.5.

# On the host, a larger cluster is cut into patches of at most so many items and targets.
_PATCH_ITEMS = 8192
_PATCH_TARGETS = 1024


class Reach(NamedTuple):
    """How much of a matrix its near passes visit."""

    for_entries: float  # The part of the items that each cluster meets.
    for_gains: float
    n_sampled: int  # The targets from which gains are estimated.
    n_clusters: int


def reach_for(n_items: int, n_targets: int, n_chosen: int, breadth: float) -> Reach:
    """Return the reach for a set of this size. `breadth` is a factor on the work."""
    least_for_gains = breadth * _NEAR_CANDIDATES_FOR_GAINS / n_items
    for_gains = min(1.0, max(least_for_gains, _NEAR_CHOSEN_FOR_GAINS / n_chosen))
    # With few chosen, an item gains from so many targets that a sample of them will do.
    n_sampled = min(n_targets, math.ceil(max(n_items, n_targets) * least_for_gains / for_gains))

    most_clusters = _CLUSTERS_PER_ROOT * math.sqrt(breadth * n_targets)
    n_clusters = max(1, int(min(n_sampled / _CLUSTER_SIZE, most_clusters)))
    for_entries = breadth * max(_NEAR_PER_ROOT / math.sqrt(n_items), _NEAR_CHOSEN / n_chosen)
    return Reach(
        for_entries=min(1.0, max(for_entries, _NEAR_CLUSTERS / n_clusters)),
        for_gains=for_gains,
        n_sampled=n_sampled,
        n_clusters=n_clusters,
    )


class NearPairs(Matrix):
    """The pairs of each cluster of targets and the items near it."""

    computed = True

    def __init__(
        self, source: Similarities, weights: Floats, reach: Reach, thread_pool: ThreadPool
    ) -> None:
        """Targets without weight are in no cluster."""
        self.source = source
        self.reach = reach
        self.shape = source.shape
        self.dtype = source.dtype
        self.largest = source.largest
        targets = np.flatnonzero(weights > 0)
        n_clusters = max(1, min(reach.n_clusters, len(targets)))
        self.clusters = Clusters(source, targets, n_clusters, thread_pool)
        self.random = np.random.default_rng(0)
        self._swept: tuple[Ints, list[Ints]] | None = None  # The last sweep's items, by cluster.

    def widen(self, factor: float) -> None:
        """Let later passes meet so many times as many items, and sample as many more targets."""
        self.reach = self.reach._replace(
            for_entries=min(1.0, factor * self.reach.for_entries),
            n_sampled=min(self.shape[1], math.ceil(factor * self.reach.n_sampled)),
        )

    def computing_error(self, dtype: Any, weights: Floats, net_value: float) -> float:
        return self.source.computing_error(dtype, weights, net_value)

    def block(self, items: Ints) -> Block:
        return self.source.block(items)

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        return self.source.dense(items, targets, thread_pool, dtype)

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        is_wanted = np.zeros(self.shape[1], bool)
        is_wanted[targets] = True
        near_items = self.clusters.near_items(items, self.reach.for_entries)
        patches = self._patches(near_items, is_wanted, whole=True)
        found = self.source.map(self.source.ranking_task(rank, dtype), patches, thread_pool)
        ranked = np.full(self.shape[1], -self.largest, dtype)
        for patch, entries in zip(patches, found, strict=True):
            ranked[patch.targets] = entries
        return ranked[targets]

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        near_items = self.clusters.near_items(items, self.reach.for_entries)
        patches = self._patches(near_items, floors < np.inf)
        return self.source.pieces_in(patches, floors, thread_pool, dtype)

    def gains(
        self, items: Ints, floors: Floats, weights: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> Floats:
        """Estimate what each item adds to the floors, from a new sample of the targets."""
        if self._swept is None or not np.array_equal(self._swept[0], items):
            self._swept = items, self.clusters.near_items(items, self.reach.for_gains)
        weights = self._sampled(np.where(floors < np.inf, weights, 0))
        patches = self._patches(self._swept[1], weights > 0)

        def task(processor: Processor, left: Side, right: Side) -> Floats:
            return processor.rough_gains(left, right, dtype)

        gains = np.zeros(self.shape[0])
        found = self.source.map(task, patches, thread_pool, Given(floors, weights))
        for patch, part in zip(patches, found, strict=True):
            gains[patch.items] += part
        return gains[items]

    def _sampled(self, weights: Floats) -> Floats:
        """Return the weights of a sample that stands for all targets, and 0 for the others.

        It draws at even steps through the clusters' weights, so that each gets its fair share.
        """
        if np.count_nonzero(weights) <= self.reach.n_sampled:
            return weights
        order = np.concatenate([self.random.permutation(one) for one in self.clusters.members])
        step = weights.sum() / self.reach.n_sampled
        steps_so_far = np.floor(weights[order].cumsum() / step + self.random.random())
        drawn = order[np.diff(steps_so_far, prepend=0) > 0]
        sampled = np.zeros(len(weights))
        sampled[drawn] = np.maximum(weights[drawn], step)
        return sampled

    def _patches(self, near_items: list[Ints], is_wanted: Mask, whole: bool = False) -> list[Patch]:
        """Pair the wanted targets of each cluster with its near items, which may stay `whole`."""
        source = self.source
        most_items = source.side if source.gpus else _PATCH_ITEMS
        most_targets = source.side if source.gpus else _PATCH_TARGETS
        patches = []
        for items, members in zip(near_items, self.clusters.members, strict=True):
            targets = members[is_wanted[members]]
            for columns in slices(len(targets), most_targets):
                for rows in slices(len(items), len(items) if whole else most_items):
                    patches.append(Patch(items[rows], targets[columns]))
        return patches
