"""Check a caller's matrix and give it a layout."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._support.inputs import (
    check_entries,
    is_plain,
    namespace,
    numeric_array,
    on_device,
    to_host,
)
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.types import Array, Floats

_SPARSE_BELOW = 1 / 8  # An index and a gather cost about as much as eight dense cells.
_LARGE_CELLS, _LONG_ROW = 1 << 23, 256
_FLOAT32_RANGE = 1e12  # Beyond this factor from 1, float32 products could overflow or vanish.

# By dtype. The CPU backend lends its scan once that is loaded, so no check waits for a compiler.
SCANS: dict[str, Callable[[Array], tuple[float, Floats]]] = {}


def is_sparse(data: Any) -> bool:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(data) for module in modules)


def is_dask(data: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def real_matrix(data: Any, name: str, most: float = math.inf, sums: bool = False) -> Dense | Sparse:
    """With `sums`, checking a large dense matrix may also add up its rows."""
    if is_sparse(data):
        return _from_sparse(data, name, most, pattern=False)
    array = two_dimensional(data, name)
    array = contiguous(array, real_dtype(array.dtype), name)
    if sums and worth_scanning(array) and (scan := SCANS.get(array.dtype.name)):
        top, row_sums = scan(array)
        if is_plain(top) and top <= most:
            return Dense(array, top, row_sums)
    return Dense(array, check_entries(array, name, most=most))


def worth_scanning(array: Any) -> bool:
    return not on_device(array) and array.size > _LARGE_CELLS and array.shape[1] >= _LONG_ROW


def pattern_matrix(data: Any, name: str) -> Dense | Sparse:
    """A matrix of which only the non-zero places matter."""
    if is_sparse(data):
        return _from_sparse(data, name, math.inf, pattern=True)
    array = two_dimensional(data, name)
    check_entries(array, name)
    in_place = on_device(array) or isinstance(data, np.memmap)
    if not (in_place and array.dtype in (np.float32, np.float64, np.uint8)):
        array = contiguous(array, np.bool_, name).view(np.uint8)
    if in_place or np.count_nonzero(array) > _SPARSE_BELOW * array.size:
        return Dense(contiguous(array, array.dtype, name), 1.0)
    rows, targets = np.divmod(np.flatnonzero(array.view(np.bool_)), max(1, array.shape[1]))
    offsets = np.searchsorted(rows, np.arange(len(array) + 1))
    return Sparse(offsets, targets.astype(np.int32), None, array.shape[1], 1.0)


def pattern_of_pairs(items: Any, targets: Any, shape: tuple[int, int]) -> Any:
    from scipy.sparse import coo_array

    return coo_array((np.ones(len(items), np.bool_), (items, targets)), shape=shape)


def fits_float32(scales: list[Any]) -> bool:
    return all(scale == 0 or 1 / _FLOAT32_RANGE < scale < _FLOAT32_RANGE for scale in scales)


def widened(matrix: Dense | Sparse) -> Dense | Sparse:
    entries = contiguous(matrix.entries, np.float64, "the matrix")
    if isinstance(matrix, Dense):
        return Dense(entries, matrix.largest)
    return Sparse(matrix.offsets, matrix.targets, entries, matrix.shape[1], matrix.largest)


def two_dimensional(data: Any, name: str) -> Any:
    if is_sparse(data):
        raise ValueError(f"{name} must be a dense array here; convert it with .toarray()")
    array = numeric_array(data, name)
    if array.shape == (0,):
        return array.reshape(0, 0)
    _require_two_axes(array.shape, name)
    return array


def real_dtype(dtype: np.dtype[Any]) -> Any:
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def contiguous(array: Any, dtype: Any, name: str) -> Any:
    if on_device(array):
        return namespace(array).ascontiguousarray(array, dtype=dtype)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    require_memory(
        array.size * np.dtype(dtype).itemsize,
        f"a row-major {np.dtype(dtype)} copy of {name}",
        "store it row-major as float32 so that it is read in place, or use a sparse matrix",
    )
    return np.array(array, dtype=dtype, order="C")


def check_symmetric(matrix: Dense | Sparse, name: str) -> float:
    """Refuse more than rounding's asymmetry. Returns the largest difference seen."""
    n_items = matrix.shape[0]
    if matrix.shape != (n_items, n_items):
        raise ValueError(f"{name} has shape {matrix.shape}; pass a square matrix, item by item")
    worst, place = 0.0, (0, 0)
    if isinstance(matrix, Sparse):
        square = as_scipy(matrix)
        difference = abs(square - square.T).tocoo()
        if difference.nnz:
            at = difference.data.argmax()
            worst, place = float(difference.data[at]), (difference.row[at], difference.col[at])
    else:
        square = matrix.entries
        side = 4096 if matrix.on_device else 256  # A transposed tile has to stay in the cache.
        tiles = list(slices(n_items, side))
        for index, rows in enumerate(tiles):
            for columns in tiles[index:]:
                difference = abs(square[rows, columns] - square[columns, rows].T)
                if (top := float(difference.max())) > worst:
                    row, column = divmod(int(difference.argmax()), difference.shape[1])
                    worst, place = top, (rows.start + row, columns.start + column)
    if worst > 64 * np.finfo(matrix.dtype).eps * matrix.largest:
        i, j = map(int, place)
        raise ValueError(
            f"{name}[{i}, {j}] is {float(square[i, j]):g} but {name}[{j}, {i}] is "
            f"{float(square[j, i]):g}; make it symmetric, for example with (a + a.T) / 2"
        )
    return worst


def as_scipy(matrix: Sparse) -> Any:
    from scipy.sparse import csr_array

    host = matrix.hosted()
    return csr_array((host.entries, host.targets, host.offsets), shape=host.shape)


def _require_two_axes(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} has shape {shape}; pass a 2-D array with one row per item")


def _from_sparse(data: Any, name: str, most: float, pattern: bool) -> Sparse:
    _require_two_axes(data.shape, name)
    n_items, n_targets = data.shape
    if n_targets >= 2**31:
        raise ValueError(f"{name} has {n_targets} columns; drop the empty ones to get below 2**31")
    require_memory(64.0 * (n_items + n_targets), name, "drop its empty rows and columns")
    csr = data.tocsr()
    offsets = to_host(csr.indptr).astype(np.int64)
    stored = int(offsets[-1])
    indices, entries = csr.indices[:stored], numeric_array(csr.data[:stored], name)
    if stored and not 0 <= int(indices.min()) <= int(indices.max()) < n_targets:
        raise ValueError(f"{name} has a column index outside 0 to {n_targets - 1}; rebuild it")
    if offsets[0] != 0 or len(indices) < stored or (offsets[1:] < offsets[:-1]).any():
        raise ValueError(f"{name} has a broken indptr; rebuild it")

    # A copy, because SciPy edits a matrix's arrays in place, and its cached flags may be stale.
    # Of a pattern's entries only the zeros matter, which are found before this returns.
    held = entries if pattern else entries.copy()
    csr = type(csr)((held, indices.copy(), csr.indptr), shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
        offsets = to_host(csr.indptr).astype(np.int64)
    indices, entries = csr.indices, csr.data

    def locate(flat: int) -> tuple[int, int]:
        return int(np.searchsorted(offsets, flat, "right")) - 1, int(indices[flat])

    largest = check_entries(entries, name, most=most, locate=locate)
    if not pattern:
        entries = contiguous(entries, real_dtype(entries.dtype), name)
        return Sparse(offsets, contiguous(indices, np.int32, name), entries, n_targets, largest)
    if entries.size and not entries.min():
        zeros = to_host(namespace(entries).flatnonzero(entries == 0))
        offsets, indices = offsets - np.searchsorted(zeros, offsets), indices[entries != 0]
    return Sparse(offsets, contiguous(indices, np.int32, name), None, n_targets, 1.0)
