"""Patterns whose pairs are searched for. They stand in for a `Deferred` until it is built."""

import time
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, Block, SparseBlock
from gpubsm._matrices.ingest import pattern_of_pairs, sparse_pattern
from gpubsm._matrices.layouts import Matrix, Sparse
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Ints

PAIRS_AT_ONCE = 1 << 20  # So many pairs are listed between two looks at the clock.

_SAMPLED_ROWS = 128  # So many rows estimate the pairs of all, and the time to find them.
_COUNTED_CELLS = 16 * PAIRS_AT_ONCE  # Even if all are pairs, so many entries fit in memory.
_PAIR_SECONDS = 1.5e-7  # Listing a pair and scoring it takes about this long.
_SCORINGS = 2  # An answer's rows are found for its value, and again for its gains.


class LazyPattern(Matrix):
    """A pattern that finds the rows that are asked for."""

    dtype = np.dtype(np.float64)
    largest = 1.0

    def __init__(self, n_items: int, n_targets: int) -> None:
        """Search a sample of the rows. So a subclass calls this once it is ready to search."""
        self.shape = (n_items, n_targets)
        sample = np.arange(0, n_items, max(1, n_items // _SAMPLED_ROWS))
        started = time.perf_counter()
        self.mean_count = self._count(sample) / max(1, len(sample))
        self.row_seconds = (time.perf_counter() - started) / max(1, len(sample))

    @abstractmethod
    def _count(self, items: Ints) -> int:
        """Count the pairs of these sorted items."""

    @abstractmethod
    def _pairs(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        """Return for each pair of these items its item's place in `items`, and its target."""

    @property
    def n_cells(self) -> int:
        return int(self.mean_count * self.shape[0])

    def block(self, items: Ints) -> SparseBlock:
        return self.rows(items, Clock()).block(np.arange(len(items)))

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        # Each block is a search of all the targets, which few rows do not pay for.
        return super().blocks(items, max(cells, PAIRS_AT_ONCE))

    def seconds_to_score(self, n_items: int) -> float:
        return _SCORINGS * n_items * (self.row_seconds + self.mean_count * _PAIR_SECONDS)

    def rows(self, items: Ints, clock: Clock) -> Sparse:
        """Return a stored pattern with one row for each of these items."""
        places, targets = self._pairs(items, clock)
        return sparse_pattern(pattern_of_pairs(places, targets, (len(items), self.shape[1])), "")


class ProductPattern(LazyPattern):
    """A pattern in which a row costs a product with all the targets, so it keeps those it finds."""

    def __init__(self, n_items: int, n_targets: int) -> None:
        self.found: dict[int, Array] = {}  # The targets of an item.
        super().__init__(n_items, n_targets)

    @abstractmethod
    def _search(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        """Compute what `_pairs` returns, for sorted and distinct items."""

    def forget_rows(self) -> None:
        """Free the rows that were kept, once all are stored elsewhere."""
        self.found = {}

    def _count(self, items: Ints) -> int:
        count = 0
        for part in slices(len(items), _COUNTED_CELLS // max(1, self.shape[1])):
            places, _ = self._search(items[part], Clock())
            count += len(places)
        return count

    def _pairs(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        found = self.found  # It stays ours even if another thread forgets the rows meanwhile.
        wanted = items.tolist()
        new = sorted({item for item in wanted if item not in found})
        if new:
            places, targets = self._search(np.array(new), clock)
            ends = np.bincount(places, minlength=len(new)).cumsum()
            rows = np.split(targets[np.argsort(places, kind="stable")], ends[:-1])
            found.update(zip(new, rows, strict=True))
        rows = [found[item] for item in wanted]
        places = np.repeat(np.arange(len(wanted)), [len(row) for row in rows])
        return places, np.concatenate([np.empty(0, np.int32), *rows])
