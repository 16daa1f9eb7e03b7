"""The graph in which each target keeps only its most similar items."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import rows_per_block
from gpubsm._matrices.ingest import sparse_matrix
from gpubsm._matrices.layouts import Deferred, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_RANK = 8  # A target's entry of this rank in a sample of the items becomes its floor.
_SECOND_RANK = 3 * _RANK  # Lower floors, for the targets that the first ones leave short.
_SURPLUS = 2  # The sample is sized to leave about this many times the wanted entries above that.
_LEAST_WANTED = 4 * _RANK  # Wanting fewer would take a sample of more than an eighth of the items.
_ITEMS_PER_KEPT = 4  # With fewer items for each entry above a floor, whole columns are as quick.
_BYTES_PER_KEPT = 32.0  # An entry above a floor is held by rows and by columns for a while.

_COLUMN_CELLS = 1 << 23  # Whole columns are computed in tiles of about this size,
_LEAST_COLUMNS = 16  # which have at least enough columns to be worth a product.


def nearest(matrix: Similarities, n_neighbors: int) -> Deferred:
    """Return the graph of each target's `n_neighbors` highest entries, to be built at first use."""
    n_neighbors = min(n_neighbors, matrix.shape[0])
    size = _BYTES_PER_KEPT * _SURPLUS * n_neighbors * matrix.shape[1]
    require_memory(size, "the graph", "lower n_neighbors")
    full = copy.copy(matrix)
    full.stands_in = True
    if matrix.measure.declaration.is_distance:
        # A missing entry is 0, so the others must be above it.
        full.measure = replace(matrix.measure, scale=matrix.largest)
    return Deferred(partial(_graph, n_neighbors), full, source=full)


def _graph(count: int, matrix: Similarities, clock: Clock) -> Sparse:
    """Make one pass with floors from a sample, and go over the targets that it leaves short."""
    n_items, n_targets = matrix.shape
    neighbours = _Neighbours(matrix, count, clock)
    if count:
        short = np.arange(n_targets)
        n_kept = _SURPLUS * max(count, _LEAST_WANTED)
        if _ITEMS_PER_KEPT * n_kept < n_items:
            sample_size = n_items * _RANK // n_kept
            sample = np.sort(np.random.default_rng(0).choice(n_items, sample_size, replace=False))
            short = neighbours.find_above_floors(short, sample, _RANK)
            if len(short):
                short = neighbours.find_above_floors(short, sample, _SECOND_RANK)
        neighbours.find_in_whole_columns(short)
    return neighbours.as_matrix()


class _Neighbours:
    """A table of each target's `count` most similar items, and one of their entries."""

    def __init__(self, matrix: Similarities, count: int, clock: Clock) -> None:
        self.matrix = matrix
        self.count = count
        self.thread_pool = ThreadPool(clock)
        self.items = np.zeros((matrix.shape[1], count), np.int32)
        self.entries = np.zeros((matrix.shape[1], count), matrix.dtype)

    def find_above_floors(self, short: Ints, sample: Ints, rank: int) -> Ints:
        """Fill in the `short` targets with enough entries above their floors, and return the rest.

        A target's floor is its entry of this rank among the items of the sample.
        """
        matrix = self.matrix
        floors = np.full(matrix.shape[1], np.inf)
        floors[short] = matrix.ranked(sample, short, rank, self.thread_pool, matrix.dtype)
        columns = self._columns_above(floors)
        lengths = np.diff(columns.indptr)
        # Above a floor of 0 lies all that counts, however little that is.
        settled = (lengths >= self.count) | (floors <= 0)
        enough = np.flatnonzero(settled & (lengths > 0))
        # Columns are padded to the longest of their block, so those of like length go together.
        enough = enough[np.argsort(lengths[enough])]
        for part in slices(len(enough), rows_per_block(self.count)):
            targets = enough[part]
            steps = np.arange(max(lengths[targets[-1]], self.count))
            places = np.minimum(columns.indptr[targets, None] + steps, columns.nnz - 1)
            padded = np.where(steps < lengths[targets, None], columns.data[places], -1)
            highest = self._highest(padded)
            self.items[targets] = columns.indices[np.take_along_axis(places, highest, axis=1)]
            self.entries[targets] = np.take_along_axis(padded, highest, axis=1)
            self.thread_pool.clock.check()
        return short[~settled[short]]

    def _columns_above(self, floors: Floats) -> Any:
        """Return the entries above the floors, as SciPy's CSC."""
        matrix = self.matrix
        pieces = matrix.pieces(np.arange(matrix.shape[0]), floors, self.thread_pool, matrix.dtype)
        return matrix.holding(pieces, matrix.dtype).as_scipy().tocsc()

    def find_in_whole_columns(self, short: Ints) -> None:
        """Fill in these targets from all their entries."""
        matrix = self.matrix
        items = np.arange(matrix.shape[0])
        for part in slices(len(short), max(_LEAST_COLUMNS, _COLUMN_CELLS // max(1, len(items)))):
            targets = short[part]
            by_target = matrix.dense(items, targets, self.thread_pool, matrix.dtype).T.copy()
            highest = self._highest(by_target)
            self.items[targets] = highest
            self.entries[targets] = np.take_along_axis(by_target, highest, axis=1)

    def _highest(self, rows: Array) -> Ints:
        """Return the places of each row's `count` highest entries, in no order."""
        return np.argpartition(rows, -self.count, axis=1)[:, -self.count :]

    def as_matrix(self) -> Sparse:
        from scipy.sparse import csc_array

        offsets = np.arange(len(self.items) + 1) * self.count
        entries = np.maximum(self.entries, 0).ravel()
        columns = csc_array((entries, self.items.ravel(), offsets), self.matrix.shape, copy=True)
        columns.eliminate_zeros()
        return sparse_matrix(columns, "x")
