"""A positive semidefinite kernel, whose entries are computed from features as they are needed.

It differs from `Similarities` in what a determinant needs. No entry is clipped at 0, which would
make the kernel indefinite, and all arithmetic is in float64, since variances are small differences.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, DenseBlock
from gpubsm._matrices.ingest import canonical_csr, is_dask, is_sparse, two_dimensional
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.metrics import Metric, feature_metrics, metric_named
from gpubsm._matrices.rounding import sum_error
from gpubsm._matrices.similarities import checked_scale
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import (
    check_entries,
    checked_choice,
    namespace,
    on_device,
    rows_on_host,
    to_host,
)
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import CANCELLED, NORMALIZED_ERRORS
from gpubsm._support.types import Floats, Ints

# The metrics whose kernels are positive semidefinite for any features. Tanimoto's is the sum of all
# powers of x.y / (|x|^2 + |y|^2), which is a product of two such kernels.
SEMIDEFINITE = ("dot", "cosine", "tanimoto", "rbf")

# Outside this range, squared lengths could add up beyond float64, or would lose their digits.
_MOST_SQUARE = 1e300
_LEAST_SQUARE = 1e-280

_HOST_CELLS = 1 << 17  # A widened block is still in the cache when BLAS reads it.
_DEVICE_CELLS = 1 << 24  # Each block on a GPU is several launches, so those are large.
_LEAST_BLOCK_ROWS = 64  # BLAS needs so many for its speed.
_STRIP_ROWS = 256  # A square is computed in strips, with a look at the clock after each.
_DIFFERENCED_CELLS = 2e7  # A square with up to so many terms takes its distances from differences.

# The work of one term of a product.
_DENSE_WORK = 0.5
_SPARSE_WORK = 2.0


class Kernel(Matrix):
    """A metric's entries for all pairs of the rows of `features`."""

    computed = True

    def __init__(self, features: _DenseRows | _SparseRows, metric: str, scale: float) -> None:
        self.features = features
        self.metric_name = metric  # A declaration cannot be pickled.
        self.scale = scale
        self.squares = features.squared_lengths()
        self._check_lengths()

        self.shape = (len(self.squares), len(self.squares))
        self.dtype = np.dtype(np.float64)
        self.width = features.array.shape[1]
        self.row_length = features.row_length
        self.nbytes = features.nbytes
        self.cell_work = features.row_work
        self.home = features.home
        self.diagonal = self._own_entries()
        self.largest = float(self.diagonal.max(initial=0))
        # A computed entry is off by at most this part of sqrt(K_ii K_jj).
        self.error = self._error(expanded=self.metric.by_distance)

    @property
    def metric(self) -> Metric:
        return metric_named(self.metric_name)

    @property
    def is_linear(self) -> bool:
        """Whether the entries are the dot products of `vectors`."""
        return self.metric.is_plain_product

    def rows(self, items: Ints) -> Any:
        """Return these items' rows, where the features lie."""
        return self._entries(items, None)

    def block(self, items: Ints) -> DenseBlock:
        return DenseBlock(to_host(self.rows(items)))

    def square(self, items: Ints, clock: Clock | None = None) -> Floats:
        """Return the entries among these items, on the host."""
        size = len(items)
        among = self._among(items)
        square = np.empty((size, size))
        places = np.arange(size)
        for strip in slices(size, _STRIP_ROWS):
            if clock:
                clock.check()
            entries = among._entries(places[strip], strip.stop, self._takes_differences(size))
            square[: strip.stop, strip] = entries.T
            square[strip, : strip.stop] = entries
        np.fill_diagonal(square, self.diagonal[items])
        return square

    def square_error(self, size: int) -> float:
        """Return `error` for a square of this size, which is less if that is small."""
        return self._error(expanded=False) if self._takes_differences(size) else self.error

    def vectors(self, items: Ints) -> Floats:
        """Return dense rows on the host, whose dot products are a linear kernel's entries."""
        vectors = self.features.taken(items).compact()
        if self.metric.normalized:
            vectors /= _lengths(np, to_host(self.squares)[items])[:, None]
        return vectors

    def hosted(self, items: Ints | None = None) -> Kernel:
        return self.moved(to_host)

    def moved(self, move: Callable[[Any], Any]) -> Kernel:
        """Return it with `move` applied to its features. Sparse ones stay on the host."""
        if isinstance(self.features, _SparseRows):
            return self
        other = copy.copy(self)
        other.features = _DenseRows(move(self.features.array))
        other.squares = move(self.squares)
        other.home = other.features.home
        return other

    def _among(self, items: Ints) -> Kernel:
        """Return a copy on the host that can compute the entries of only these items, by place."""
        other = copy.copy(self)
        other.features = self.features.taken(items)
        other.squares = rows_on_host(self.squares, items)
        return other

    def _entries(self, items: Ints, n_columns: int | None, by_differences: bool = False) -> Any:
        """Return the entries of some items for the first so many items, or for all."""
        xp = namespace(self.squares)
        metric = self.metric
        scale = self.scale
        sums = self.features.products(items, n_columns)
        left = self.squares[xp.asarray(items)][:, None]
        right = self.squares[:n_columns]
        if metric.normalized:
            sums /= _lengths(xp, left)
            sums /= _lengths(xp, right)
        elif metric.takes_lengths:
            scale = left + right
        elif metric.by_distance:
            sums = self._squared_distances(items, sums, left + right, by_differences)
        with np.errstate(over="ignore"):
            return metric.entry(xp, sums, scale)

    def _squared_distances(
        self, items: Ints, products: Any, lengths: Any, by_differences: bool
    ) -> Any:
        """Return |x|^2 + |y|^2 - 2 x.y, or where that cancels, the sum of squared differences."""
        xp = namespace(products)
        squares = lengths - 2 * products
        if by_differences:
            cells = np.arange(squares.size)
        else:
            cells = to_host(xp.flatnonzero(squares < CANCELLED * lengths))
        rows, columns = np.divmod(cells, squares.shape[1])
        for part in slices(len(cells), self.features.block_rows):
            precise = self.features.squared_distances(items[rows[part]], columns[part])
            squares[xp.asarray(rows[part]), xp.asarray(columns[part])] = precise
        return squares

    def _takes_differences(self, size: int) -> bool:
        return self.metric.by_distance and size**2 * self.row_length <= _DIFFERENCED_CELLS

    def _own_entries(self) -> Floats:
        sums = to_host(self.squares)
        if self.metric.by_distance:
            sums = np.zeros(len(sums))
        elif self.metric.normalized:
            sums = np.sign(sums)
        scale = 2 * sums if self.metric.takes_lengths else self.scale
        entries: Floats = self.metric.entry(np, sums, scale)
        return entries

    def _error(self, expanded: bool) -> float:
        metric = self.metric
        error = metric.steepness * sum_error(self.row_length, np.float64, expanded)
        if metric.normalized:
            error *= NORMALIZED_ERRORS
        # Each term can also lose the least normal number, which only a vast gamma makes matter.
        return error + self.scale * float(np.finfo(np.float64).tiny) * self.row_length

    def _check_lengths(self) -> None:
        """Refuse a row whose squared length overflows, or vanishes where it is a divisor."""
        squares = to_host(self.squares)
        refused = squares > _MOST_SQUARE
        if self.metric.normalized or self.metric.takes_lengths:
            short = np.flatnonzero(squares < _LEAST_SQUARE)
            refused[short] = self.features.taken(short).used_rows()
        if refused.any():
            row = int(refused.argmax())
            fault = "long" if squares[row] > _MOST_SQUARE else "short"
            raise ValueError(
                f"row {row} of x is too {fault} for float64 to square; scale it to a length "
                "between 1e-140 and 1e150"
            )


def checked_kernel(x: Any, metric: str, gamma: float | None) -> Kernel:
    """Return the kernel of a caller's features."""
    if isinstance(metric, str) and metric in feature_metrics() and metric not in SEMIDEFINITE:
        raise ValueError(
            f"metric={metric!r} does not give a positive semidefinite kernel; pass "
            'metric="rbf", which falls with the Euclidean distance'
        )
    checked_choice(metric, "metric", SEMIDEFINITE)
    features: _DenseRows | _SparseRows
    if is_sparse(x):
        features = _checked_sparse(x)
        width = x.shape[1]
    else:
        features = _checked_dense(x)
        width = features.row_length
    return Kernel(features, metric, checked_scale(metric, gamma, width))


def _checked_dense(x: Any) -> _DenseRows:
    """Return a copy in the caller's own dtype, which may be much smaller than float64."""
    if is_dask(x):
        require_memory(2.0 * x.nbytes, "gathering the Dask array x", "use fewer rows or features")
    array = two_dimensional(x, "x")
    check_entries(array, "x", signed=True)
    if not on_device(array):
        require_memory(array.nbytes, "a copy of x", "use fewer rows or features")
    return _DenseRows(array.copy(order="C"))


def _checked_sparse(x: Any) -> _SparseRows:
    from scipy.sparse import csr_array

    csr, offsets = canonical_csr(x, "x", copy_entries=False)
    entries = to_host(csr.data)
    columns = to_host(csr.indices)

    def locate(place: int) -> tuple[int, int]:
        return int(np.searchsorted(offsets, place, "right")) - 1, int(columns[place])

    check_entries(entries, "x", signed=True, locate=locate)
    rows = csr_array((entries.astype(np.float64), columns, offsets), shape=x.shape)
    return _SparseRows(_without_empty_columns(rows))


def _without_empty_columns(rows: Any) -> Any:
    """Hashed features leave most of their columns empty."""
    used, columns = np.unique(rows.indices, return_inverse=True)
    return type(rows)((rows.data, columns, rows.indptr), shape=(rows.shape[0], len(used)))


def _lengths(xp: Any, squares: Any) -> Any:
    """Return the rows' lengths as divisors, so with 1 for a row of zeros."""
    return xp.sqrt(xp.where(squares > 0, squares, 1.0))


class _DenseRows:
    """Features of any dtype, on the host or on a GPU. They are widened a block at a time."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.home = array if on_device(array) else None
        self.nbytes = int(array.nbytes)
        self.row_length = array.shape[1]
        self.row_work = _DENSE_WORK * self.row_length
        cells = _DEVICE_CELLS if on_device(array) else _HOST_CELLS
        self.block_rows = max(_LEAST_BLOCK_ROWS, cells // max(1, self.row_length))

    def taken(self, items: Ints) -> _DenseRows:
        """Return these rows, on the host."""
        return _DenseRows(rows_on_host(self.array, items))

    def compact(self) -> Floats:
        """Return the rows as a new dense array."""
        require_memory(8.0 * self.array.size, "the features in float64", "use fewer of them")
        return np.array(self.array, np.float64)

    def used_rows(self) -> Any:
        """Mark the rows that are not all 0."""
        return self.array.any(axis=1)

    def squared_lengths(self) -> Any:
        squares = namespace(self.array).empty(len(self.array), np.float64)
        with np.errstate(over="ignore"):
            for part in slices(len(self.array), self.block_rows):
                rows = self._widened(part)
                squares[part] = (rows * rows).sum(axis=1)
        return squares

    def products(self, items: Ints, n_rows: int | None) -> Any:
        """Return the dot products of some rows with the first so many, or with all."""
        xp = namespace(self.array)
        n_rows = len(self.array) if n_rows is None else n_rows
        left = self._widened(xp.asarray(items))
        products = xp.empty((len(items), n_rows), np.float64)

        def multiply(part: slice) -> None:
            products[:, part] = xp.matmul(left, self._widened(part).T)

        # No work keeps it on this thread. Others would have another current device.
        work = n_rows * len(items) * self.row_work if xp is np else 0.0
        ThreadPool().map(multiply, list(slices(n_rows, self.block_rows)), work, blas=True)
        return products

    def squared_distances(self, starts: Ints, ends: Ints) -> Any:
        """Return those of some pairs of rows, from their differences."""
        xp = namespace(self.array)
        differences = self._widened(xp.asarray(starts)) - self._widened(xp.asarray(ends))
        return (differences * differences).sum(axis=1)

    def _widened(self, rows: Any) -> Any:
        return self.array[rows].astype(np.float64, copy=False)


class _SparseRows:
    """Features as a SciPy CSR array in float64. Its methods do what those of `_DenseRows` do."""

    home = None

    def __init__(self, array: Any) -> None:
        self.array = array
        self.nbytes = array.data.nbytes + array.indices.nbytes
        # A difference of two rows can have the entries of both.
        self.row_length = 2 * int(np.diff(array.indptr).max(initial=0))
        self.row_work = _SPARSE_WORK * array.nnz / max(1, array.shape[0])
        self.block_rows = max(_LEAST_BLOCK_ROWS, BLOCK_CELLS // max(1, self.row_length))

    def taken(self, items: Ints) -> _SparseRows:
        return _SparseRows(self.array[items])

    def compact(self) -> Floats:
        rows = _without_empty_columns(self.array)
        size = 8.0 * rows.shape[0] * rows.shape[1]
        require_memory(size, f"a dense copy of {rows.shape[0]:,} rows of x", "use fewer of them")
        dense: Floats = rows.toarray()
        return dense

    def used_rows(self) -> Any:
        return abs(self.array).sum(axis=1) > 0

    def squared_lengths(self) -> Any:
        return self.array.multiply(self.array).sum(axis=1)

    def products(self, items: Ints, n_rows: int | None) -> Any:
        right = self.array if n_rows is None else self.array[:n_rows]
        return (right @ self.array[items].T).T.toarray(order="C")

    def squared_distances(self, starts: Ints, ends: Ints) -> Any:
        differences = self.array[starts] - self.array[ends]
        return differences.multiply(differences).sum(axis=1)
