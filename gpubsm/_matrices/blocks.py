"""A few rows of a matrix, and what is done with them whatever their layout."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._matrices.pieces import Piece, piece_of_cells
from gpubsm._support.inputs import namespace
from gpubsm._support.types import Array, Floats, Ints, Mask

BLOCK_CELLS = 1 << 16  # NumPy's temporaries for one block stay in the L2 cache.


@dataclass
class DenseBlock:
    """A few rows on the host. `SparseBlock` has the same methods.

    In those methods, `cells` has a value for each entry, and is laid out like `entries`.
    """

    entries: Array  # Its shape is (rows, targets).

    def at(self, vector: Array) -> Array:
        """Line up a vector that has a value for each target with the entries."""
        return vector

    def index(self, runs: Ints) -> Any:
        """Return where each entry's state is, when row r meets the state `runs[r]`."""
        return runs

    def row_sums(self, cells: Array) -> Array:
        """Return the sum of each row's cells."""
        # Not BLAS: its rounding depends on a row's place, which would break ties.
        sums: Array = cells.sum(axis=-1)
        return sums

    def column_sums(self, cells: Array, row_weights: Floats, out: Floats) -> None:
        """Add the weighted sum of each target's cells to `out`."""
        # These sums only steer a search, so single precision will do.
        out += row_weights.astype(np.float32) @ cells.astype(np.float32, copy=False)

    def fold(self, operation: np.ufunc, cells: Array, out: Floats) -> None:
        """Fold each target's cells into `out`."""
        operation(out, operation.reduce(cells, axis=0), out=out)

    def entries_to_fold(self, operation: np.ufunc) -> Array:
        """Return the entries in a dtype in which `fold` is as exact as in float64."""
        if operation is np.maximum:  # It is exact in any dtype.
            return self.entries
        return self.entries.astype(np.float64, copy=False)

    def first_rows(self, marked: Mask) -> tuple[Array, Array]:
        """Return the targets that have a marked entry, and the first such row of each."""
        targets = np.flatnonzero(marked.any(axis=0))
        return targets, marked.argmax(axis=0)[targets]

    def above(self, items: Ints, floors: Array) -> Piece:
        """Return the entries above their targets' floors. `items` names the rows."""
        cells = np.flatnonzero(self.entries > floors)
        return piece_of_cells(items, cells, len(floors), self.entries.ravel()[cells])


@dataclass
class SparseBlock:
    """The stored entries of a few rows, on the host. `DenseBlock` describes the methods."""

    entries: Array  # It is flat, like `rows` and `targets`.
    rows: Ints
    targets: Array
    n_rows: int

    def at(self, vector: Array) -> Array:
        return vector.take(self.targets)

    def index(self, runs: Ints) -> Any:
        return runs[self.rows], self.targets

    def row_sums(self, cells: Array) -> Array:
        return np.bincount(self.rows, cells, self.n_rows)

    def column_sums(self, cells: Array, row_weights: Floats, out: Floats) -> None:
        np.add.at(out, self.targets, cells * row_weights[self.rows])

    def fold(self, operation: np.ufunc, cells: Array, out: Floats) -> None:
        operation.at(out, self.targets, cells)

    def entries_to_fold(self, operation: np.ufunc) -> Array:
        return self.entries.astype(np.float64, copy=False)

    def first_rows(self, marked: Mask) -> tuple[Array, Array]:
        targets, first = np.unique(self.targets[marked], return_index=True)
        return targets, self.rows[marked][first]

    def above(self, items: Ints, floors: Array) -> Piece:
        rows = self.rows.astype(np.uint16)
        piece = Piece(items=items, rows=rows, targets=self.targets, entries=self.entries)
        kept = self.entries > self.at(floors)
        return piece if kept.all() else piece.only(kept)


Block = DenseBlock | SparseBlock


def rows_per_block(width: int) -> int:
    """Return how many rows of this width make a block. `slices` takes 0 for 1."""
    return BLOCK_CELLS // max(1, width)


def floors_in(floors: Floats, dtype: np.dtype[Any]) -> Array:
    """Round floors down to a float dtype. The same entries of that dtype lie above them."""
    with np.errstate(over="ignore"):
        rounded = floors.astype(dtype) if dtype.kind == "f" else floors
    return np.where(rounded > floors, np.nextafter(rounded, -np.inf), rounded)


def unchanged(entries: Array) -> Array:
    """Return the entries. It is the `lift` of a fold that needs none."""
    return entries


def highest_in_columns(tile: Any, count: int) -> Any:
    """Return the `count` highest of each column, ascending. The tile may be on a GPU."""
    if count == 1:
        return tile.max(axis=0, keepdims=True)
    return namespace(tile).sort(tile, axis=0)[-count:]


def highest_in_rows(rows: Array, count: int) -> Array:
    """Return the `count` highest of each row, in no order. It reorders `rows`."""
    if count == 1:
        return rows.max(axis=1, keepdims=True)
    if count < rows.shape[1]:
        rows.partition(-count, axis=1)
    return rows[:, -count:]
