"""Clusters of the targets, by k-means on a sample, and the items that lie near each of them.

All the work is done by the matrix's own passes, so the features stay where they are.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.measures import Side
from gpubsm._matrices.patches import Patch
from gpubsm._matrices.processor import Processor
from gpubsm._matrices.similarities import Similarities
from gpubsm._matrices.sketches import Sketch
from gpubsm._support.inputs import namespace, to_host
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Array, Ints

_ROUNDS = 5  # Of k-means. Further ones move the centres too little to find more near pairs.
_SAMPLE_PER_CENTRE = 32

# The items near a centre are those nearer than the one of this rank in a sample of the items.
_LEAST_NEAR = 32

_TASK_ROWS = 2048  # A task has at least so many rows,
_ROWS_PER_CENTRE = 4  # and so many for each centre, since the centres travel with it.

_RowsTask = Callable[[Processor, Side], Any]


class _Sums(NamedTuple):
    """The vectors that are nearest to each centre, added up and counted."""

    totals: Array
    counts: Ints


class _Pairs(NamedTuple):
    """Pairs of an item and a cluster."""

    items: Ints
    clusters: Ints


class Clusters:
    """Some targets of a matrix, each in the cluster of its nearest centre."""

    def __init__(
        self, matrix: Similarities, targets: Ints, n_clusters: int, thread_pool: ThreadPool
    ) -> None:
        self.matrix = matrix
        self.thread_pool = thread_pool
        self.n_clusters = n_clusters
        self.n_targets = len(targets)
        self.random = np.random.default_rng(0)
        self.members = [targets]
        self._of_item = np.full(matrix.shape[0], -1)  # Its nearest cluster, once that is known.
        if n_clusters > 1:
            self._find_centres(targets)
            task = partial(_nearest_centres, self.sketch, self.centres)
            nearest = np.concatenate(self._on_rows(task, targets, are_targets=True))
            self.members = _grouped(_Pairs(items=targets, clusters=nearest), n_clusters)
            if matrix.symmetric:
                self._of_item[targets] = nearest

    def nearest_to(self, items: Ints) -> Ints:
        """Return the cluster of each item."""
        if self.n_clusters == 1:
            return np.zeros(len(items), np.int64)
        task = partial(_nearest_centres, self.sketch, self.centres)
        unknown = items[self._of_item[items] < 0]
        if len(unknown):
            self._of_item[unknown] = np.concatenate(self._on_rows(task, unknown, are_targets=False))
        return self._of_item[items]

    def near_items(self, items: Ints, part: float) -> list[Ints]:
        """Return for each cluster the sorted items nearest to its centre: about this part of them.

        An item also joins its own nearest cluster, unless far too many would.
        """
        n_near = max(_LEAST_NEAR, math.ceil(part * len(items)))
        # Comparing an item with all the centres must take less than it saves.
        saved_cells = (len(items) - n_near) * self.n_targets
        if self.n_clusters == 1 or saved_cells <= len(items) * self.n_clusters:
            return [items] * self.n_clusters

        sample = self._sample(items, len(items) * _LEAST_NEAR // n_near)
        limits, of_sample = self._nearest_of_sample(sample)
        task = partial(_within_limits, self.sketch, self.centres, limits)
        near = self._on_rows(task, items, are_targets=False)
        own = _Pairs(items=items, clusters=self.nearest_to(items))
        by_cluster = zip(
            _grouped(_joined(near), self.n_clusters),
            _grouped(own, self.n_clusters),
            of_sample,
            strict=True,
        )
        # Duplicates tie with the limit, or all have one nearest centre. A few stand for them all.
        return [
            _distinct(np.concatenate([nearer, self._sample(joining, n_near), sampled]))
            for nearer, joining, sampled in by_cluster
        ]

    def _find_centres(self, targets: Ints) -> None:
        self.sketch = Sketch(self.matrix.measure)
        seeds = self._sample(targets, self.n_clusters)
        means = np.vstack(self._on_rows(partial(_vectors, self.sketch), seeds, are_targets=True))
        if self.matrix.measure.by_distance:
            self.sketch = Sketch(self.matrix.measure, origin=np.median(means, axis=0))
            means -= self.sketch.origin
        self.centres = self.sketch.centres(means)

        for _ in range(_ROUNDS):
            sample = self._sample(targets, _SAMPLE_PER_CENTRE * self.n_clusters)
            task = partial(_sums_by_centre, self.sketch, self.centres)
            found = self._on_rows(task, sample, are_targets=True)
            totals = np.sum([sums.totals for sums in found], axis=0)
            counts = np.sum([sums.counts for sums in found], axis=0)
            used = counts > 0
            self.centres[used] = self.sketch.centres(totals[used] / counts[used, None])

    def _nearest_of_sample(self, sample: Ints) -> tuple[Array, Ints]:
        """Return how close each centre's last near item of the sample is, and a row of those."""
        task = partial(_nearest_rows, self.sketch, self.centres)
        found = self._on_rows(task, sample, are_targets=False)
        closeness, items = _nearest_among(
            np.hstack([closeness for closeness, _ in found]),
            np.hstack([items for _, items in found]),
        )
        return closeness.min(axis=1), items

    def _on_rows(self, task: _RowsTask, rows: Ints, *, are_targets: bool) -> list[Any]:
        """Run a task on blocks of the items or of the targets."""
        least_rows = self.matrix.side if self.matrix.gpus else _TASK_ROWS
        size = max(least_rows, _ROWS_PER_CENTRE * self.n_clusters)
        blocks = [rows[part] for part in slices(len(rows), size)]
        if are_targets:
            patches = [Patch(items=NO_ITEMS, targets=block) for block in blocks]
        else:
            patches = [Patch(items=block, targets=NO_ITEMS) for block in blocks]
        work = len(rows) * self.n_clusters * self.matrix.cell_work
        return self.matrix.map(partial(_on_one_side, task), patches, self.thread_pool, work=work)

    def _sample(self, rows: Ints, count: int) -> Ints:
        if count >= len(rows):
            return rows
        return np.sort(self.random.choice(rows, count, replace=False))


def _joined(pairs: list[_Pairs]) -> _Pairs:
    return _Pairs(
        items=np.concatenate([some.items for some in pairs]),
        clusters=np.concatenate([some.clusters for some in pairs]),
    )


def _grouped(pairs: _Pairs, n_clusters: int) -> list[Ints]:
    """Return the items of each cluster, in the order in which they come."""
    # NumPy sorts numbers of 16 bits in linear time.
    clusters = pairs.clusters.astype(np.min_scalar_type(n_clusters))
    ends = np.bincount(clusters, minlength=n_clusters).cumsum()
    return np.split(pairs.items[np.argsort(clusters, kind="stable")], ends[:-1])


def _distinct(items: Ints) -> Ints:
    """Do what `np.unique` does, which takes 2 to 12 times as long on up to 3,000."""
    items = np.sort(items)
    return items[np.diff(items, prepend=-1) > 0]


def _nearest_among(closeness: Array, items: Ints) -> tuple[Array, Ints]:
    """Keep the nearest few in each row of two tables, which have a row for each centre."""
    count = min(_LEAST_NEAR, closeness.shape[1])
    places = np.argpartition(closeness, -count, axis=1)[:, -count:]
    return np.take_along_axis(closeness, places, 1), np.take_along_axis(items, places, 1)


# The tasks. Each may run on another thread, on a Dask worker or on a GPU.


def _on_one_side(task: _RowsTask, processor: Processor, left: Side, right: Side) -> Any:
    return task(processor, left if len(left.places) else right)


def _tiles(
    sketch: Sketch, centres: Array, processor: Processor, side: Side
) -> Iterator[tuple[Ints, Any]]:
    """Yield some of the rows at a time: their places, and their closeness to each centre."""
    for rows in slices(len(side.places), processor.closeness_rows(side, len(centres))):
        yield side.places[rows], processor.closeness(sketch, side.part(rows), centres)


def _vectors(sketch: Sketch, processor: Processor, side: Side) -> Array:
    return processor.vectors(sketch, side)


def _nearest_centres(sketch: Sketch, centres: Array, processor: Processor, side: Side) -> Ints:
    tiles = _tiles(sketch, centres, processor, side)
    return np.concatenate([to_host(closeness.argmax(axis=1)) for _, closeness in tiles])


def _sums_by_centre(sketch: Sketch, centres: Array, processor: Processor, side: Side) -> _Sums:
    from scipy.sparse import csc_array

    nearest = _nearest_centres(sketch, centres, processor, side)
    vectors = processor.vectors(sketch, side)
    ones = np.ones(len(nearest), vectors.dtype)
    shape = (len(centres), len(nearest))
    membership = csc_array((ones, nearest, np.arange(len(nearest) + 1)), shape=shape)
    return _Sums(totals=membership @ vectors, counts=np.bincount(nearest, minlength=len(centres)))


def _nearest_rows(
    sketch: Sketch, centres: Array, processor: Processor, side: Side
) -> tuple[Array, Ints]:
    tiles = _tiles(sketch, centres, processor, side)
    by_centre = np.ascontiguousarray(np.vstack([to_host(closeness) for _, closeness in tiles]).T)
    return _nearest_among(by_centre, np.broadcast_to(side.places, by_centre.shape))


def _within_limits(
    sketch: Sketch, centres: Array, limits: Array, processor: Processor, side: Side
) -> _Pairs:
    """Pair the items with the centres within whose limits they lie."""
    near = []
    for places, closeness in _tiles(sketch, centres, processor, side):
        xp = namespace(closeness)
        cells = to_host(xp.flatnonzero(closeness > xp.asarray(limits)))
        rows, clusters = np.divmod(cells, len(centres))
        near.append(_Pairs(items=places[rows], clusters=clusters))
    return _joined(near)
