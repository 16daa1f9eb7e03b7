"""A few rows of a matrix, and what is done with them whatever their layout."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._support.inputs import namespace
from gpubsm._support.types import Array, Floats, Ints

BLOCK_CELLS = 1 << 16  # NumPy's temporaries for one block stay in the L2 cache.


@dataclass
class DenseBlock:
    """A few rows on the host. `SparseBlock` has the same methods."""

    entries: Array  # (rows, targets)

    def at(self, vector: Array) -> Array:
        """A per-target vector, lined up with the entries."""
        return vector

    def index(self, runs: Ints) -> Any:
        """Where each entry's state is, when row r meets the state `runs[r]`."""
        return runs

    def row_sums(self, cells: Array) -> Array:
        # Not BLAS: its rounding depends on a row's place, which would break ties.
        sums: Array = cells.sum(axis=-1)
        return sums

    def column_sums(self, cells: Array, row_weights: Floats, out: Floats) -> None:
        # These sums only steer a search, so single precision will do.
        out += row_weights.astype(np.float32) @ cells.astype(np.float32, copy=False)

    def fold(self, operation: np.ufunc, cells: Array, out: Floats) -> None:
        operation(out, operation.reduce(cells, axis=0), out=out)


@dataclass
class SparseBlock:
    entries: Array  # Flat, like `rows` and `targets`.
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


Block = DenseBlock | SparseBlock


def bars_in(floors: Floats, dtype: np.dtype[Any]) -> Array:
    """An entry of that dtype lies above one exactly if it lies above the other."""
    with np.errstate(over="ignore"):
        bars = floors.astype(dtype) if dtype.kind == "f" else floors
    return np.where(bars > floors, np.nextafter(bars, -np.inf), bars)


def unchanged(entries: Array) -> Array:
    return entries


def highest_rows(tile: Any, count: int) -> Any:
    """On the device: the `count` highest of each column, ascending."""
    return (
        tile.max(axis=0, keepdims=True)
        if count == 1
        else namespace(tile).sort(tile, axis=0)[-count:]
    )


def highest_of(rows: Array, count: int) -> Array:
    """The `count` highest of each row, in no order. It reorders `rows`."""
    if count == 1:
        return rows.max(axis=1, keepdims=True)
    if count < rows.shape[1]:
        rows.partition(-count, axis=1)
    return rows[:, -count:]
