"""Matrix layouts. Rows are items, and the arrays may lie on the host or on a GPU."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import (
    BLOCK_CELLS,
    Block,
    DenseBlock,
    SparseBlock,
    bars_in,
    highest_of,
    highest_rows,
    unchanged,
)
from gpubsm._matrices.pieces import MOST_ROWS, Piece, assembled
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole, namespace, on_device, to_host
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

_DEVICE_CELLS = 1 << 24  # Each block from a GPU is a wait for it.
# Scoring runs as NumPy operations in float64: for each row, and for each unit of `cell_work`.
_ROW_SECONDS, _CELL_SECONDS = 1e-5, 5e-8


class Matrix(ABC):
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    largest: float  # No entry is further from 0.
    # How far a kernel's entry may be from `block`'s: as a part of the most that its target can be
    # worth, and beyond that.
    entry_error = underflow = 0.0
    input_error = 0.0  # How far `block`'s own entries may be from the user's formula.
    home: Any = None  # One of its arrays, if they are on a GPU.
    stands_in = False  # It scores answers in place of an unbuilt matrix, whose entries are lower.
    computed = False  # Its entries come from features, and are not stored.
    sparse = False  # It stores only some entries of each row.
    cell_work = 0.25  # Of reading one cell; see `Estimates`.
    many_rows = math.inf  # For more rows than this, `rises` is the quickest way to their maxima.

    @property
    def n_cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def row_cells(self) -> int:
        return max(1, self.n_cells // max(1, self.shape[0]))

    @property
    def on_device(self) -> bool:
        return self.home is not None

    @property
    def longest_sum(self) -> float:
        """The most float64 additions that one gain takes in a row."""
        return self.shape[1] / 128

    @property
    def whole(self) -> bool:
        return False

    def computing_error(self, dtype: Any, weights: Floats, net_value: float) -> float:
        """Return how far computing entries in `dtype` can move a net value of about this size."""
        return 0.0

    @abstractmethod
    def block(self, items: Ints) -> Block: ...

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        cells = _DEVICE_CELLS if self.on_device else cells
        for part in slices(len(items), cells // self.row_cells):
            yield part, self.block(items[part])

    def fold(
        self, operation: np.ufunc, lift: Callable[[Array], Array], items: Ints, totals: Floats
    ) -> Floats:
        """Fold the rows' lifted entries into `totals`."""
        for _, block in self.blocks(items):
            exact = operation is np.maximum and isinstance(block, DenseBlock)  # In any dtype.
            entries = block.entries if exact else block.entries.astype(np.float64, copy=False)
            block.fold(operation, lift(entries), totals)
        return totals

    def owners(self, items: Ints, floors: Floats) -> tuple[Ints, Floats]:
        """For each target, the first of the items with the best entry above its floor, or -1."""
        owners, best = np.full(len(floors), -1), floors.copy()
        for part, block in self.blocks(items):
            top = best.copy()
            block.fold(np.maximum, block.entries, top)
            rising = (block.entries == block.at(top)) & block.at(top > best)
            if isinstance(block, SparseBlock):
                targets, first = np.unique(block.targets[rising], return_index=True)
                owners[targets] = items[part][block.rows[rising][first]]
            else:
                owners = np.where(top > best, items[part][rising.argmax(axis=0)], owners)
            best = top
        return owners, best

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """How much each row in turn raises the weighted maxima, and those maxima at the end."""
        best, rises, low = floors.copy(), np.empty(len(items)), 0
        while low < len(items):  # A batch as large as all before it has few entries above those.
            batch = items[low : 2 * low + 1 + BLOCK_CELLS // max(1, len(floors))]
            held = self.holding(
                self.pieces(np.sort(batch), best, ThreadPool(), np.float64), np.float64
            )
            for step, item in enumerate(batch.tolist(), low):
                row = slice(held.offsets[item], held.offsets[item + 1])
                targets, entries = held.targets[row], held.entries[row]
                rises[step] = (np.maximum(entries - best[targets], 0) * weights[targets]).sum()
                best[targets] = np.maximum(entries, best[targets])
            low += len(batch)
        return rises, best

    def seconds_to_score(self, n_items: int) -> float:
        """About how long the value and the gains of so many items take, erring on the long side."""
        return n_items * (_ROW_SECONDS + self.row_cells * self.cell_work * _CELL_SECONDS)

    def pieces(
        self, items: Ints, floors: Floats, thread_pool: ThreadPool, dtype: Any
    ) -> list[Piece]:
        """The entries of sorted items that lie above their targets' floors, in one pass.

        `dtype` is the one in which entries are computed, where they are not stored.
        """
        bars = bars_in(floors, self.dtype)

        def sift(some: Ints) -> Piece:
            if self.on_device and isinstance(self, Dense) and floors[floors < np.inf].any():
                xp = namespace(self.entries)
                tile = self.entries[xp.asarray(some)]
                above = xp.flatnonzero(tile > xp.asarray(bars))
                rows, targets = np.divmod(to_host(above), len(bars))
                return Piece(
                    some,
                    rows.astype(np.uint16),
                    targets.astype(np.int32),
                    to_host(tile.ravel()[above]),
                )
            block = self.block(some)
            if isinstance(block, SparseBlock):
                piece = Piece(some, block.rows.astype(np.uint16), block.targets, block.entries)
                return (
                    piece.only(kept)
                    if not (kept := block.entries > block.at(bars)).all()
                    else piece
                )
            found = np.flatnonzero(block.entries > bars)
            rows, targets = np.divmod(found, max(1, len(bars)))
            return Piece(
                some, rows.astype(np.uint16), targets.astype(np.int32), block.entries.ravel()[found]
            )

        size = min(MOST_ROWS, (_DEVICE_CELLS if self.on_device else 1 << 18) // self.row_cells)
        # Other threads would have another current device.
        work = 4 * len(items) * self.row_cells * self.cell_work * (not self.on_device)
        return thread_pool.map(sift, [items[part] for part in slices(len(items), size)], work)

    def holding(self, pieces: list[Piece], dtype: Any) -> Sparse:
        """A matrix of this shape with only those entries. It empties the list."""
        return Sparse(*assembled(pieces, self.shape[0], dtype), self.shape[1], self.largest)

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        """Of a dense or computed matrix: the entries of some items for some targets."""
        raise NotImplementedError

    def ranked(
        self, items: Ints, targets: Ints, rank: int, thread_pool: ThreadPool, dtype: Any
    ) -> Array:
        """Of a dense or computed matrix: each target's `rank`-th highest entry among the items."""

        def select(some: Ints) -> Array:
            return highest_of(self.dense(items, some, thread_pool, dtype).T.copy(), rank).min(
                axis=1
            )

        parts = [targets[part] for part in slices(len(targets), max(64, (1 << 17) // len(items)))]
        return np.concatenate(
            [np.empty(0, dtype), *thread_pool.map(select, parts, 8.0 * len(items) * len(targets))]
        )

    def part_above(self, items: Ints, floors: Floats, thread_pool: ThreadPool) -> float:
        """Of a dense or computed matrix: about what part of these rows is above the floors."""
        random = np.random.default_rng(0)
        rows, targets = (
            np.sort(random.choice(places, min(len(places), 384), replace=False))
            for places in (items, np.arange(len(floors)))
        )
        if self.on_device:  # Only a few numbers for each item and target should come back.
            rows = random.permutation(rows)[: 8 + sum(self.shape) // 48]
        above = self.dense(rows, targets, thread_pool, self.dtype) > floors[targets]
        return float(above.sum() / max(1, above.size))

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        """The form that the backends work on."""
        return self

    def at_hand(self) -> Matrix:
        """A form whose rows can be read without building anything large."""
        return self

    def hosted(self, items: Ints | None = None) -> Matrix:
        """On the host. Given sorted `items`, the other rows may be left empty."""
        return self


class Dense(Matrix):
    def __init__(self, entries: Any, largest: float, row_sums: Floats | None = None) -> None:
        """`row_sums` are those of the CPU backend's scan, if that checked the entries."""
        self.entries, self.row_sums = entries, row_sums
        self.shape, self.dtype, self.largest = entries.shape, entries.dtype, largest
        self.home, self.nbytes = entries if on_device(entries) else None, int(entries.nbytes)

    @property
    def whole(self) -> bool:
        return not self.entry_error and all_whole(self.entries)

    def block(self, items: Ints) -> DenseBlock:
        return DenseBlock(_take(self.entries, items))

    def dense(self, items: Ints, targets: Ints, thread_pool: ThreadPool, dtype: Any) -> Array:
        put = namespace(self.entries).asarray
        if len(targets) and targets[-1] - targets[0] == len(targets) - 1:
            return to_host(self.entries[put(items), int(targets[0]) : int(targets[-1]) + 1])
        return to_host(self.entries[put(items)[:, None], put(targets)])

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        if self.on_device:
            return super().rises(items, floors, weights)
        best, rises = floors.astype(self.dtype), np.empty(len(items))
        for step, item in enumerate(items.tolist()):
            row = self.entries[item]
            (won,) = (row > best).nonzero()  # Soon a small part of the row.
            higher = row[won]
            rises[step] = (weights[won] * np.subtract(higher, best[won], dtype=np.float64)).sum()
            best[won] = higher
        return rises, np.maximum(floors, best)

    def fold(self, operation: np.ufunc, lift: Any, items: Ints, totals: Floats) -> Floats:
        plain = operation is np.maximum and lift is unchanged and len(items)
        if plain and self.on_device:
            best = self.ranked(items, np.arange(len(totals)), 1, ThreadPool(), self.dtype)
        elif plain and len(totals) > BLOCK_CELLS // 16:  # Long rows are not worth copying.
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
        xp, best = namespace(self.entries), list[Any]()
        for part in slices(len(items), 4 * _DEVICE_CELLS // max(1, len(targets))):
            both = xp.concatenate(
                [*best, self.entries[xp.asarray(items[part])[:, None], xp.asarray(targets)]]
            )
            best = [highest_rows(both, rank)]
        return to_host(best[0][0])

    def hosted(self, items: Ints | None = None) -> Dense:
        if not self.on_device:
            return self
        other = copy.copy(self)
        other.home = None
        other.entries = np.zeros(self.shape, self.dtype)  # Unused pages cost nothing.
        items = np.arange(self.shape[0]) if items is None else items
        for part, block in self.blocks(items):
            other.entries[items[part]] = block.entries
        return other


class Sparse(Matrix):
    """Canonical CSR. `entries` is None for a pattern of ones. `offsets` is always on the host."""

    sparse = True
    cell_work = 2.0

    def __init__(
        self, offsets: Ints, targets: Any, entries: Any, n_targets: int, largest: float
    ) -> None:
        self.offsets, self.targets, self.entries = offsets, targets, entries
        self.shape, self.largest = (len(offsets) - 1, n_targets), largest
        self.dtype = np.dtype(np.float64) if entries is None else entries.dtype
        self.home = targets if on_device(targets) else None
        self.nbytes = sum(part.nbytes for part in (offsets, targets, entries) if part is not None)

    @property
    def n_cells(self) -> int:
        return int(self.offsets[-1])

    @property
    def whole(self) -> bool:
        return self.entries is None or all_whole(self.entries)

    @property
    def longest_sum(self) -> float:
        return int(np.diff(self.offsets).max(initial=0))

    def lengths(self, items: Ints) -> Ints:
        return self.offsets[items + 1] - self.offsets[items]

    def block(self, items: Ints) -> SparseBlock:
        lengths = self.lengths(items)
        rows = np.repeat(np.arange(len(items)), lengths)
        places = np.arange(len(rows)) + (self.offsets[items + 1] - np.cumsum(lengths))[rows]
        entries = np.ones(len(rows)) if self.entries is None else _take(self.entries, places)
        return SparseBlock(entries, rows, _take(self.targets, places), len(items))

    def hosted(self, items: Ints | None = None) -> Sparse:
        if not self.on_device:
            return self
        if items is not None:
            held = self.holding(
                self.pieces(items, np.full(self.shape[1], -np.inf), ThreadPool(), None), self.dtype
            )
            held.entries = None if self.entries is None else held.entries
            return held
        entries = None if self.entries is None else to_host(self.entries)
        return Sparse(self.offsets, to_host(self.targets), entries, self.shape[1], self.largest)


class Deferred(Matrix):
    """A sparse matrix built at first use, so that `solve`'s clock covers the building.

    If the clock stops that, `stand_in` scores the answer. No entry of it may be smaller.
    """

    def __init__(self, build: Callable[[Clock], Sparse], stand_in: Matrix) -> None:
        self._build, self._stand_in = build, stand_in
        self._built: Sparse | None = None
        self.shape, self.dtype, self.largest = stand_in.shape, stand_in.dtype, stand_in.largest

    def at_hand(self) -> Matrix:
        return self._built or self._stand_in

    def block(self, items: Ints) -> SparseBlock:
        return self.prepared(Clock(), 0).block(items)

    def prepared(self, clock: Clock, memory_limit: int) -> Sparse:
        if self._built is None:
            clock.begin("building")
            self._built = self._build(clock)
        return self._built


def _take(array: Any, places: Ints) -> Array:
    return to_host(array.take(namespace(array).asarray(places), axis=0))
