"""Matrix layouts. Rows are items, and the arrays may lie on the host or on a GPU."""

from __future__ import annotations

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import (
    BLOCK_CELLS,
    Block,
    DenseBlock,
    SparseBlock,
    floors_in,
    highest_in_columns,
    highest_in_rows,
    rows_per_block,
    unchanged,
)
from gpubsm._matrices.pieces import MOST_ROWS, Piece, assembled, piece_of_cells
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole, namespace, on_device, rows_on_host, to_host
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

# Each block from a GPU is a wait for it, so those blocks are large.
_DEVICE_CELLS = 1 << 24
# Ranking on a GPU copies only its result to the host, so its tiles can be larger still.
_DEVICE_RANKING_CELLS = 4 * _DEVICE_CELLS

# Scoring runs as NumPy operations in float64. It takes about this long:
_ROW_SECONDS = 1e-5  # for each row,
_CELL_SECONDS = 5e-8  # and for each unit of `cell_work`.

# The gain kernels add runs of at least so many dense cells in the states' own precision. Only the
# sums of those runs are added up in float64.
_CELLS_PER_ADDITION = 128

_PASS_TASK_CELLS = 1 << 18  # A thread's task in a pass is short enough to stay in the cache.
_PASS_WORK = 4  # Comparing a cell and listing it costs so many times as much as reading it.

_RANKING_TASK_CELLS = 1 << 17  # A thread ranks a tile that stays in the cache,
_LEAST_RANKED_TARGETS = 64  # but reads no shorter part of a row than this.
_RANKING_WORK = 8.0  # The work of transposing and partitioning, for each cell.

_SAMPLE_SIDE = 384  # So many rows and targets estimate the part of a matrix above its floors.
# From a GPU, only a few numbers for each item and target should come back. So the sample has
_LEAST_DEVICE_SAMPLE = 8  # this many rows,
_SIZE_PER_DEVICE_SAMPLE = 48  # and one more for so many items and targets.

_LONG_ROW = BLOCK_CELLS // 16  # Longer rows are not worth copying into a block.

_SYMMETRY_TILE = 256  # A transposed tile with this side stays in the cache.
_DEVICE_SYMMETRY_TILE = 4096  # On a GPU each tile is a wait.


class Asymmetry(NamedTuple):
    """The largest difference between an entry and its mirror image, and where it is."""

    difference: float = 0.0
    row: int = 0
    column: int = 0


class Matrix(ABC):
    """An entry for each item and target. A layout must write `block`, and the rest follows."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    largest: float  # No entry is further from 0.

    # A kernel's entry may differ from `block`'s by this part of the most its target can be worth,
    entry_error = 0.0
    underflow = 0.0  # and by this amount on top.
    input_error = 0.0  # How far `block`'s own entries may be from the user's formula.

    home: Any = None  # One of its arrays, if they are on a GPU.
    stands_in = False  # It scores answers in place of an unbuilt matrix, whose entries are lower.
    computed = False  # Its entries come from features, and are not stored.
    sparse = False  # It stores only some entries of each row.
    thin = False  # It computes only the few entries that are above 0.
    cell_work = 0.25  # The work of reading one cell; see `Estimates`.
    many_rows = math.inf  # For more rows than this, `rises` is the quickest way to their maxima.

    @property
    def n_cells(self) -> int:
        """The number of entries that a pass over all rows visits."""
        return self.shape[0] * self.shape[1]

    @property
    def bytes_to_store(self) -> int:
        """What its entries would take if they were stored, or 0 unless they are computed."""
        return self.n_cells * self.dtype.itemsize if self.computed else 0

    @property
    def row_cells(self) -> int:
        """The mean number of entries in a row, and at least 1."""
        return max(1, self.n_cells // max(1, self.shape[0]))

    @property
    def on_device(self) -> bool:
        return self.home is not None

    @property
    def n_gpus(self) -> int:
        """How many GPUs run the passes over its computed entries."""
        return 0

    @property
    def longest_sum(self) -> float:
        """The most float64 additions that one gain takes in a row."""
        return self.shape[1] / _CELLS_PER_ADDITION

    @property
    def whole(self) -> bool:
        """Whether every entry is known to be a whole number."""
        return False

    def computing_error(self, dtype: Any, weights: Floats, net_value: float) -> float:
        """Return how far computing entries in `dtype` can move a net value of about this size."""
        return 0.0

    @abstractmethod
    def block(self, items: Ints) -> Block:
        """Return these rows, on the host."""

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        """Yield the rows in blocks of about `cells` entries, each with its slice of `items`."""
        if self.on_device:
            cells = _DEVICE_CELLS
        for part in slices(len(items), cells // self.row_cells):
            yield part, self.block(items[part])

    def fold(
        self, operation: np.ufunc, lift: Callable[[Array], Array], items: Ints, totals: Floats
    ) -> Floats:
        """Fold the rows' lifted entries into `totals`, and return those."""
        for _, block in self.blocks(items):
            block.fold(operation, lift(block.entries_to_fold(operation)), totals)
        return totals

    def owners(self, items: Ints, floors: Floats) -> tuple[Ints, Floats]:
        """Return for each target the first of the items with its best entry, and that entry.

        A target without an entry above its floor gets -1 and the floor.
        """
        owners = np.full(len(floors), -1)
        best = floors.copy()
        for part, block in self.blocks(items):
            raised = best.copy()
            block.fold(np.maximum, block.entries, raised)
            wins = (block.entries == block.at(raised)) & block.at(raised > best)
            targets, rows = block.first_rows(wins)
            owners[targets] = items[part][rows]
            best = raised
        return owners, best

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return how much each row in turn raises the weighted maxima, and the final maxima."""
        best = floors.copy()
        rises = np.empty(len(items))
        start = 0
        while start < len(items):
            # A batch as large as all before it has few entries above those.
            size = start + 1 + rows_per_block(len(floors))
            batch = items[start : start + size]
            pieces = self.pieces(np.sort(batch), best, ThreadPool(), np.float64)
            held = self.holding(pieces, np.float64)
            for step, item in enumerate(batch.tolist(), start):
                row = slice(held.offsets[item], held.offsets[item + 1])
                targets = held.targets[row]
                entries = held.entries[row]
                rises[step] = (np.maximum(entries - best[targets], 0) * weights[targets]).sum()
                best[targets] = np.maximum(entries, best[targets])
            start += len(batch)
        return rises, best

    def seconds_to_score(self, n_items: int) -> float:
        """Estimate generously how long the value and the gains of so many items take."""
        return n_items * (_ROW_SECONDS + self.row_cells * self.cell_work * _CELL_SECONDS)

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        """Return the entries of sorted items that lie above their targets' floors, in one pass.

        `dtype` is the one in which entries are computed, where they are not stored.
        """
        if self.on_device:
            task_cells = _DEVICE_CELLS
            work = 0.0  # That keeps it on this thread. Others would have another current device.
        else:
            task_cells = _PASS_TASK_CELLS
            work = _PASS_WORK * len(items) * self.row_cells * self.cell_work
        task_rows = min(MOST_ROWS, task_cells // self.row_cells)
        tasks = [items[part] for part in slices(len(items), task_rows)]
        return thread_pool.map(self._sifter(floors), tasks, work)

    def _sifter(self, floors: Floats) -> Callable[[Ints], Piece]:
        """Return a function that finds the entries of a few items above these floors."""
        rounded = floors_in(floors, self.dtype)
        return lambda items: self.block(items).above(items, rounded)

    def holding(self, pieces: list[Piece], dtype: Any) -> Sparse:
        """Return a matrix of this shape with only those entries. It empties the list."""
        offsets, targets, entries = assembled(pieces, self.shape[0], dtype)
        return Sparse(offsets, targets, entries, n_targets=self.shape[1], largest=self.largest)

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        """Return the entries of some items for some sorted targets.

        Only dense and computed matrices offer this, and so `ranked` and `part_above`.
        """
        raise NotImplementedError

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        """Return each target's `rank`-th highest entry among the items."""

        def select(some_targets: Ints) -> Array:
            by_target = self.dense(items, some_targets, thread_pool, dtype).T.copy()
            return highest_in_rows(by_target, rank).min(axis=1)

        task_size = max(_LEAST_RANKED_TARGETS, _RANKING_TASK_CELLS // len(items))
        tasks = [targets[part] for part in slices(len(targets), task_size)]
        found = thread_pool.map(select, tasks, _RANKING_WORK * len(items) * len(targets))
        return np.concatenate([np.empty(0, dtype), *found])

    def part_above(self, items: Ints, floors: Floats, thread_pool: ThreadPool) -> float:
        """Estimate from a sample what part of these rows lies above the floors."""
        random = np.random.default_rng(0)
        rows = _sorted_sample(items, random)
        targets = _sorted_sample(np.arange(len(floors)), random)
        if self.on_device:
            n_rows = _LEAST_DEVICE_SAMPLE + sum(self.shape) // _SIZE_PER_DEVICE_SAMPLE
            rows = random.permutation(rows)[:n_rows]
        above = self.dense(rows, targets, thread_pool, self.dtype) > floors[targets]
        return float(above.sum() / max(1, above.size))

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        """Return the form that the backends work on."""
        return self

    def at_hand(self) -> Matrix:
        """Return a form whose rows can be read without building anything large."""
        return self

    def hosted(self, items: Ints | None = None) -> Matrix:
        """Return it on the host. Given sorted `items`, the other rows may be left empty."""
        return self


class Dense(Matrix):
    """A row-major array that has every entry."""

    def __init__(self, entries: Any, largest: float, row_sums: Floats | None = None) -> None:
        """`row_sums` are those of the CPU backend's scan, if that checked the entries."""
        self.entries = entries
        self.largest = largest
        self.row_sums = row_sums
        self.shape = entries.shape
        self.dtype = entries.dtype
        self.nbytes = int(entries.nbytes)
        self.home = entries if on_device(entries) else None

    @property
    def whole(self) -> bool:
        return not self.entry_error and all_whole(self.entries)

    def with_entries(self, entries: Any) -> Dense:
        """Return a matrix with the same entries, given in another dtype."""
        return Dense(entries, self.largest)

    def block(self, items: Ints) -> DenseBlock:
        return DenseBlock(rows_on_host(self.entries, items))

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        if self.on_device:
            with contextlib.suppress(MemoryError):  # Whole rows can be had from a full device.
                return to_host(self._tile(items, targets))
            return np.vstack([block.entries[:, targets] for _, block in self.blocks(items)])
        consecutive = len(targets) > 0 and targets[-1] - targets[0] == len(targets) - 1
        if consecutive:
            return self.entries[items, targets[0] : targets[-1] + 1]
        return self._tile(items, targets)

    def _tile(self, items: Ints, targets: Ints) -> Any:
        """Gather the entries of some items for some targets, where the matrix lies."""
        xp = namespace(self.entries)
        return self.entries[xp.asarray(items)[:, None], xp.asarray(targets)]

    def _sifter(self, floors: Floats) -> Callable[[Ints], Piece]:
        # Floors of 0 would keep nearly everything, so then the rows may as well come to the host.
        if self.on_device and floors[floors < np.inf].any():
            return partial(self._sift_on_device, floors_in(floors, self.dtype))
        return super()._sifter(floors)

    def _sift_on_device(self, floors: Array, items: Ints) -> Piece:
        xp = namespace(self.entries)
        with contextlib.suppress(MemoryError):
            tile = self.entries[xp.asarray(items)]
            cells = xp.flatnonzero(tile > xp.asarray(floors))
            return piece_of_cells(items, to_host(cells), len(floors), to_host(tile.ravel()[cells]))
        return self.block(items).above(items, floors)

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        if self.on_device:
            return super().rises(items, floors, weights)
        best = floors.astype(self.dtype)
        rises = np.empty(len(items))
        for step, item in enumerate(items.tolist()):
            row = self.entries[item]
            (won,) = (row > best).nonzero()  # Soon that is a small part of the row.
            higher = row[won]
            rises[step] = (weights[won] * np.subtract(higher, best[won], dtype=np.float64)).sum()
            best[won] = higher
        return rises, np.maximum(floors, best)

    def fold(self, operation: np.ufunc, lift: Any, items: Ints, totals: Floats) -> Floats:
        plain_maximum = operation is np.maximum and lift is unchanged and len(items) > 0
        if plain_maximum and self.on_device:
            best = self.ranked(items, np.arange(len(totals)), 1, ThreadPool(), self.dtype)
        elif plain_maximum and len(totals) > _LONG_ROW:
            best = self.entries[items[0]].copy()
            for item in items[1:].tolist():
                np.maximum(best, self.entries[item], out=best)
        else:
            return super().fold(operation, lift, items, totals)
        return np.maximum(totals, best, out=totals)

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        if not self.on_device:
            return super().ranked(items, targets, rank, thread_pool, dtype)
        parts = slices(len(items), _DEVICE_RANKING_CELLS // max(1, len(targets)))
        with contextlib.suppress(MemoryError):
            return _ranked_among((self._tile(items[part], targets) for part in parts), rank)
        return _ranked_among((block.entries[:, targets] for _, block in self.blocks(items)), rank)

    def hosted(self, items: Ints | None = None) -> Dense:
        if not self.on_device:
            return self
        if items is None:
            items = np.arange(self.shape[0])
        other = copy.copy(self)
        other.home = None
        other.entries = np.zeros(self.shape, self.dtype)  # Unused pages cost nothing.
        for part, block in self.blocks(items):
            other.entries[items[part]] = block.entries
        return other

    def pairs(self) -> Ints:
        """Return a row (item, target) for each entry that is not 0. It must be on the host."""
        return np.argwhere(self.entries)

    def entry(self, item: int, target: int) -> float:
        return float(self.entries[item, target])

    def asymmetry(self) -> Asymmetry:
        """Compare a square matrix with its transpose."""
        side = _DEVICE_SYMMETRY_TILE if self.on_device else _SYMMETRY_TILE
        parts = list(slices(self.shape[0], side))
        worst = Asymmetry()
        for index, rows in enumerate(parts):
            for columns in parts[index:]:
                differences = abs(self.entries[rows, columns] - self.entries[columns, rows].T)
                difference = float(differences.max())
                if difference > worst.difference:
                    row, column = divmod(int(differences.argmax()), differences.shape[1])
                    worst = Asymmetry(
                        difference=difference, row=rows.start + row, column=columns.start + column
                    )
        return worst


class Sparse(Matrix):
    """Canonical CSR. `entries` is None for a pattern of ones. `offsets` is always on the host."""

    sparse = True
    cell_work = 2.0

    def __init__(
        self, offsets: Ints, targets: Any, entries: Any, n_targets: int, largest: float
    ) -> None:
        self.offsets = offsets
        self.targets = targets
        self.entries = entries
        self.largest = largest
        self.shape = (len(offsets) - 1, n_targets)
        self.dtype = np.dtype(np.float64) if entries is None else entries.dtype
        self.nbytes = sum(part.nbytes for part in (offsets, targets, entries) if part is not None)
        self.home = targets if on_device(targets) else None

    @property
    def n_cells(self) -> int:
        return int(self.offsets[-1])

    @property
    def whole(self) -> bool:
        return self.entries is None or all_whole(self.entries)

    @property
    def longest_sum(self) -> float:
        return int(np.diff(self.offsets).max(initial=0))

    def with_entries(self, entries: Any) -> Sparse:
        """Return a matrix with the same entries, given in another dtype."""
        return Sparse(self.offsets, self.targets, entries, self.shape[1], self.largest)

    def lengths(self, items: Ints) -> Ints:
        """Count the stored entries of each of these rows."""
        return self.offsets[items + 1] - self.offsets[items]

    def block(self, items: Ints) -> SparseBlock:
        lengths = self.lengths(items)
        rows = np.repeat(np.arange(len(items)), lengths)
        # The entries of one row all lie at the same distance from their places in the block.
        shifts = self.offsets[items + 1] - np.cumsum(lengths)
        places = np.arange(len(rows)) + shifts[rows]
        entries = np.ones(len(rows)) if self.entries is None else rows_on_host(self.entries, places)
        targets = rows_on_host(self.targets, places)
        return SparseBlock(entries=entries, rows=rows, targets=targets, n_rows=len(items))

    def hosted(self, items: Ints | None = None) -> Sparse:
        if not self.on_device:
            return self
        if items is None:
            entries = None if self.entries is None else to_host(self.entries)
            return Sparse(self.offsets, to_host(self.targets), entries, self.shape[1], self.largest)
        no_floors = np.full(self.shape[1], -np.inf)
        held = self.holding(self.pieces(items, no_floors, ThreadPool(), None), self.dtype)
        if self.entries is None:
            held.entries = None
        return held

    def as_scipy(self) -> Any:
        """Return it as a SciPy array, on the host."""
        from scipy.sparse import csr_array

        host = self.hosted()
        return csr_array((host.entries, host.targets, host.offsets), shape=host.shape)

    def pairs(self) -> Ints:
        """Return a row (item, target) for each stored entry."""
        block = self.block(np.arange(self.shape[0]))
        return np.column_stack([block.rows, block.targets])

    def entry(self, item: int, target: int) -> float:
        return float(self.as_scipy()[item, target])

    def asymmetry(self) -> Asymmetry:
        """Compare a square matrix with its transpose."""
        square = self.as_scipy()
        differences = abs(square - square.T).tocoo()
        if not differences.nnz:
            return Asymmetry()
        worst = differences.data.argmax()
        return Asymmetry(
            difference=float(differences.data[worst]),
            row=int(differences.row[worst]),
            column=int(differences.col[worst]),
        )


class Deferred(Matrix):
    """A sparse matrix built at first use, so that `solve`'s clock covers the building.

    If the clock stops that, `stand_in` scores the answer. No entry of it may be smaller.

    The call that builds it is `build(clock)`. If that is a pass over a computed matrix, which a
    cluster or a GPU could run, then that matrix is the `source`, and the call is
    `build(source, clock)`.
    """

    source: Matrix | None = None

    def __init__(
        self, build: Callable[..., Sparse], stand_in: Matrix, source: Matrix | None = None
    ) -> None:
        self._build = build
        self._stand_in = stand_in
        self._built: Sparse | None = None
        self.source = source
        self.shape = stand_in.shape
        self.dtype = stand_in.dtype
        self.largest = stand_in.largest

    @property
    def is_built(self) -> bool:
        return self._built is not None

    def with_source(self, source: Matrix) -> Deferred:
        """Return it to be built from another form of its source. Both keep what is built."""
        other = Deferred(self._built_from, self._stand_in, source)
        other._built = self._built
        return other

    def at_hand(self) -> Matrix:
        return self._built or self._stand_in

    def block(self, items: Ints) -> SparseBlock:
        return self.prepared(Clock(), 0).block(items)

    def prepared(self, clock: Clock, memory_limit: int) -> Sparse:
        return self._built_from(self.source, clock)

    def _built_from(self, source: Matrix | None, clock: Clock) -> Sparse:
        if self._built is None:
            clock.begin("building")
            self._built = self._build(clock) if source is None else self._build(source, clock)
        return self._built


def _ranked_among(tiles: Iterator[Any], rank: int) -> Array:
    """Return each column's `rank`-th highest entry among the rows of all these tiles."""
    highest = None
    for tile in tiles:
        if highest is not None:
            tile = namespace(tile).concatenate([highest, tile])
        highest = highest_in_columns(tile, rank)
    assert highest is not None
    return to_host(highest[0])


def _sorted_sample(places: Ints, random: np.random.Generator) -> Ints:
    return np.sort(random.choice(places, min(len(places), _SAMPLE_SIDE), replace=False))
