"""Sparse feature vectors, split into the few columns that many rows have and all the others.

A sparse product takes a step for each pair of rows that share a column. In a text, nearly all those
steps are for a few words such as "the". BLAS does these columns far sooner, so they are kept dense.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpubsm._support.types import Array, Floats, Ints

_STEPS_AT_ONCE = 1 << 19  # A sparse product is cut into parts of about so many, to limit its size.
_COLUMNS_PER_ENTRY = 32  # Renumbering an entry costs as much as transposing so many empty columns.


@dataclass(frozen=True, kw_only=True, eq=False)
class SplitRows:
    """Some feature vectors. The passes index and convert them as they do an array."""

    common: Array  # The dense columns.
    rare: Any  # The other columns, as SciPy's CSR with sorted indices.
    n_terms: int  # A product or a squared distance of two rows has no more terms that are not 0.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a dense array whose sums are as long."""
        return len(self.common), self.n_terms

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.common.dtype

    @property
    def nbytes(self) -> int:
        arrays = (self.common, self.rare.data, self.rare.indices, self.rare.indptr)
        return sum(array.nbytes for array in arrays)

    def __len__(self) -> int:
        return len(self.common)

    def __getitem__(self, rows: slice | Array) -> SplitRows:
        if isinstance(rows, slice) and range(len(self))[rows] == range(len(self)):
            return self
        return replace(self, common=self.common[rows], rare=self.rare[rows])

    def astype(self, dtype: Any, copy: bool = False) -> SplitRows:
        """Return the rows in this dtype. Nothing ever changes them, so `copy` has no effect."""
        if self.dtype == dtype:
            return self
        rare = with_entries(self.rare, self.rare.data.astype(dtype))
        return replace(self, common=self.common.astype(dtype), rare=rare)

    def divided(self, divisors: Floats) -> SplitRows:
        """Return each row divided by its own number."""
        entries = self.rare.data / np.repeat(divisors, np.diff(self.rare.indptr))
        common = self.common / divisors[:, None]
        return replace(self, common=common, rare=with_entries(self.rare, entries))

    def sizes(self) -> Array:
        """Return the size of each row's largest coordinate."""
        of_rare = fold_rows(np.maximum, np.abs(self.rare.data), self.rare.indptr)
        sizes: Array = np.maximum(np.abs(self.common).max(axis=1, initial=0), of_rare)
        return sizes


class Cells(NamedTuple):
    """Some cells of a tile, in the order of their rows."""

    rows: Array
    columns: Array
    entries: Array

    def only(self, kept: Array) -> Cells:
        return Cells(rows=self.rows[kept], columns=self.columns[kept], entries=self.entries[kept])


def split(matrix: Any, is_common: Array, n_terms: int) -> SplitRows:
    """Return the rows of a CSR matrix, with the columns of this mask made dense."""
    return SplitRows(
        common=matrix[:, is_common].toarray(), rare=matrix[:, ~is_common], n_terms=n_terms
    )


def with_entries(matrix: Any, entries: Array) -> Any:
    """Return a CSR matrix with other numbers in the same places."""
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def without_empty_columns(matrices: Sequence[Any]) -> list[Any]:
    """Return CSR matrices without the columns that none of them uses."""
    indices = np.concatenate([matrix.indices for matrix in matrices])
    used, renumbered = np.unique(indices, return_inverse=True)
    ends = np.cumsum([matrix.nnz for matrix in matrices])
    narrowed = []
    for matrix, columns in zip(matrices, np.split(renumbered, ends[:-1]), strict=True):
        arrays = (matrix.data, columns.astype(matrix.indptr.dtype), matrix.indptr)
        narrowed.append(type(matrix)(arrays, shape=(matrix.shape[0], len(used))))
    return narrowed


def fold_rows(operation: np.ufunc, values: Array, offsets: Array) -> Array:
    """Fold the values of each row of a CSR matrix. An empty row gives 0."""
    folded = np.zeros(len(offsets) - 1, values.dtype)
    filled = np.flatnonzero(np.diff(offsets))
    folded[filled] = operation.reduceat(values, offsets[filled])
    return folded


def squared_row_norms(matrix: Any, dtype: Any) -> Array:
    """Return the squared length of each row of a CSR matrix."""
    return fold_rows(np.add, np.square(matrix.data, dtype=dtype), matrix.indptr)


def sparse_products(left: Any, right: Any) -> Iterator[tuple[slice, Any]]:
    """Yield `left @ right.T` for CSR matrices, some rows at a time. It transposes `right`."""
    if left.shape[1] > _COLUMNS_PER_ENTRY * (left.nnz + right.nnz):
        left, right = without_empty_columns([left, right])
    by_column = right.T.tocsr()
    if left.shape[0] * right.shape[0] <= 2 * _STEPS_AT_ONCE:  # Even a full product is small.
        yield slice(0, left.shape[0]), left @ by_column
        return
    entry_steps = by_column.indptr[left.indices + 1] - by_column.indptr[left.indices]
    row_steps = fold_rows(np.add, entry_steps.astype(np.int64), left.indptr)
    for rows in _even_parts(row_steps):
        yield rows, left[rows] @ by_column


def _even_parts(row_steps: Ints) -> list[slice]:
    """Cut the rows wherever their steps so far pass a multiple of `_STEPS_AT_ONCE`."""
    starts = np.flatnonzero(np.diff(row_steps.cumsum() // _STEPS_AT_ONCE, prepend=-1))
    return [slice(start, stop) for start, stop in pairwise([*starts.tolist(), len(row_steps)])]


def cells_of(rows: slice, product: Any) -> Cells:
    """Return the cells of a part that `sparse_products` has yielded."""
    numbers = np.repeat(np.arange(rows.start, rows.stop), np.diff(product.indptr))
    return Cells(rows=numbers, columns=product.indices, entries=product.data)


def add_sparse_products(left: Any, right: Any, out: Array, factor: float = 1) -> None:
    """Add `factor * left @ right.T` to a row-major tile. Only the shorter side is transposed."""
    assert out.flags.c_contiguous
    row_stride = out.shape[1]
    column_stride = 1
    if left.shape[0] < right.shape[0]:
        left, right = right, left
        row_stride, column_stride = column_stride, row_stride
    for part, product in sparse_products(left, right):
        cells = cells_of(part, product)
        places = cells.rows * row_stride + cells.columns * np.int64(column_stride)
        np.add.at(out.reshape(-1), places, factor * cells.entries)
