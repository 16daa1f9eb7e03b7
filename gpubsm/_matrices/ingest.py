"""Check a caller's matrix and give it a layout."""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._support.inputs import (
    check_entries,
    downloaded_rows,
    is_bfloat16,
    is_gpu_tensor,
    is_plain,
    namespace,
    numeric_array,
    on_device,
    to_host,
)
from gpubsm._support.machine import full_gpu_as_memory_error, require_memory
from gpubsm._support.tolerances import ASYMMETRY_EPSILONS
from gpubsm._support.types import Array, Floats, Ints

T = TypeVar("T")

_SPARSE_BELOW = 1 / 8  # An index and a gather cost about as much as eight dense cells.
_LARGE_CELLS = 1 << 23  # A smaller matrix is read too soon for a compiled scan to pay,
_LONG_ROW = 256  # and so is one with shorter rows, which fill few vectors.
_FLOAT32_RANGE = 1e12  # Beyond this factor from 1, float32 products could overflow or vanish.
_BYTES_PER_LINE = 64.0  # A solve keeps several numbers for each row and column, even empty ones.

# The CPU backend lends its scan for a dtype once that is loaded, so no check waits for a compiler.
SCANS: dict[str, Callable[[Array], tuple[float, Floats]]] = {}


def is_sparse(data: Any) -> bool:
    """Say whether it is a sparse matrix of SciPy or CuPy, without importing either."""
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(data) for module in modules)


def is_dask(data: Any) -> bool:
    """Say whether it is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def real_matrix(data: Any, name: str, most: float = math.inf, sums: bool = False) -> Dense | Sparse:
    """Return a matrix whose entries are checked to lie between 0 and `most`.

    With `sums`, checking a large dense matrix may also add up its rows.
    """
    if is_sparse(data):
        return sparse_matrix(data, name, most)
    array = two_dimensional(data, name)
    array = contiguous(array, real_dtype(array.dtype), name)
    scan = SCANS.get(array.dtype.name)
    if sums and scan is not None and worth_scanning(array):
        largest, row_sums = scan(array)
        if is_plain(largest) and largest <= most:
            return Dense(array, largest, row_sums)
    return Dense(array, check_entries(array, name, most=most))


def worth_scanning(array: Any) -> bool:
    """Say whether the CPU backend's scan is the quicker way to check this dense array."""
    return not on_device(array) and array.size > _LARGE_CELLS and array.shape[1] >= _LONG_ROW


def pattern_matrix(data: Any, name: str) -> Dense | Sparse:
    """Return a matrix of which only the non-zero places matter."""
    if is_sparse(data):
        return sparse_pattern(data, name)
    array = two_dimensional(data, name)
    check_entries(array, name)
    stays_in_place = on_device(array) or isinstance(data, np.memmap)
    kernels_read_it = array.dtype in (np.float32, np.float64, np.uint8)
    if not (stays_in_place and kernels_read_it):
        array = contiguous(array, np.bool_, name).view(np.uint8)
    if stays_in_place or np.count_nonzero(array) > _SPARSE_BELOW * array.size:
        return Dense(contiguous(array, array.dtype, name), largest=1.0)
    n_items, n_targets = array.shape
    rows, targets = np.divmod(np.flatnonzero(array.view(np.bool_)), max(1, n_targets))
    offsets = np.searchsorted(rows, np.arange(n_items + 1))
    return Sparse(offsets, targets.astype(np.int32), entries=None, n_targets=n_targets, largest=1.0)


def sparse_matrix(data: Any, name: str, most: float = math.inf) -> Sparse:
    """Return a checked copy of a sparse matrix of SciPy or CuPy."""
    csr, offsets = canonical_csr(data, name, copy_entries=True)
    largest = _check_stored_entries(csr, offsets, name, most)
    entries = contiguous(csr.data, real_dtype(csr.data.dtype), name)
    targets = contiguous(csr.indices, np.int32, name)
    return Sparse(offsets, targets, entries, n_targets=data.shape[1], largest=largest)


def sparse_pattern(data: Any, name: str) -> Sparse:
    """Return the non-zero places of a sparse matrix of SciPy or CuPy."""
    # Of the entries only the zeros matter, which are found before this returns.
    csr, offsets = canonical_csr(data, name, copy_entries=False)
    _check_stored_entries(csr, offsets, name, math.inf)
    entries = csr.data
    targets = csr.indices
    if entries.size and not entries.min():
        zeros = to_host(namespace(entries).flatnonzero(entries == 0))
        offsets = offsets - np.searchsorted(zeros, offsets)
        targets = targets[entries != 0]
    targets = contiguous(targets, np.int32, name)
    return Sparse(offsets, targets, entries=None, n_targets=data.shape[1], largest=1.0)


def sparse_features(data: Any, name: str) -> Any:
    """Return a checked copy of sparse feature vectors, as SciPy's CSR of floats without zeros."""
    from scipy.sparse import csr_array

    _require_two_axes(data.shape, name)
    csr, offsets = _sound_csr(data, name, copy_entries=True)
    _check_stored_entries(csr, offsets, name, math.inf, signed=True)
    entries = to_host(csr.data).astype(real_dtype(csr.data.dtype), copy=False)
    features = csr_array((entries, to_host(csr.indices), to_host(csr.indptr).copy()), data.shape)
    features.eliminate_zeros()
    return features


def on_host_if_gpu_is_full(build: Callable[..., T], *features: Any) -> T:
    """Return `build(*features)`. If their GPU has no room for that, it gets copies on the host."""
    try:
        with full_gpu_as_memory_error():
            return build(*features)
    except MemoryError:
        if not any(map(is_gpu_tensor, features)):
            raise
    return build(*(downloaded(data) if is_gpu_tensor(data) else data for data in features))


def downloaded(features: Any) -> Array:
    """Return features that lie on a GPU as a NumPy array, without a whole copy there."""
    array = two_dimensional(features, "the array on the GPU")
    require_memory(array.nbytes, "a copy of the features on the host", "use fewer of them")
    return downloaded_rows(array, np.arange(len(array)))


def pattern_of_pairs(items: Any, targets: Any, shape: tuple[int, int]) -> Any:
    """Return a SciPy array that is True at each pair of an item and a target."""
    from scipy.sparse import coo_array

    return coo_array((np.ones(len(items), np.bool_), (items, targets)), shape=shape)


def fits_float32(scales: list[Any]) -> bool:
    """Say whether numbers of these sizes can safely be multiplied in float32."""
    return all(scale == 0 or 1 / _FLOAT32_RANGE < scale < _FLOAT32_RANGE for scale in scales)


def widened(matrix: Dense | Sparse) -> Dense | Sparse:
    """Return the matrix with its entries in float64."""
    return matrix.with_entries(contiguous(matrix.entries, np.float64, "the matrix"))


def two_dimensional(data: Any, name: str, *, widens: bool = True) -> Any:
    """Return the data as a dense array of numbers with two axes, as `numeric_array` does."""
    if is_sparse(data):
        raise ValueError(f"{name} must be a dense array here; convert it with .toarray()")
    array = numeric_array(data, name, widens=widens)
    if array.shape == (0,):
        return array.reshape(0, 0)
    _require_two_axes(array.shape, name)
    return array


def real_dtype(dtype: np.dtype[Any]) -> Any:
    """Return the float dtype in which data of this dtype is worked on."""
    is_single = dtype.kind == "f" and dtype.itemsize <= 4
    return np.float32 if is_single or is_bfloat16(dtype) else np.float64


def contiguous(array: Any, dtype: Any, name: str) -> Any:
    """Return the array row-major and in this dtype. It is copied only if it has to be."""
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
    """Refuse more asymmetry than rounding explains. Return the largest difference seen."""
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}; pass a square matrix, item by item")
    difference, i, j = matrix.asymmetry()
    if difference > ASYMMETRY_EPSILONS * np.finfo(matrix.dtype).eps * matrix.largest:
        raise ValueError(
            f"{name}[{i}, {j}] is {matrix.entry(i, j):g} but {name}[{j}, {i}] is "
            f"{matrix.entry(j, i):g}; make it symmetric, for example with (a + a.T) / 2"
        )
    return difference


def as_scipy(matrix: Sparse) -> Any:
    """Return the matrix as a SciPy array, on the host."""
    return matrix.as_scipy()


def _require_two_axes(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} has shape {shape}; pass a 2-D array with one row per item")


def canonical_csr(data: Any, name: str, copy_entries: bool) -> tuple[Any, Ints]:
    """Return `_sound_csr` of a matrix whose columns are targets, if those are not too many."""
    _require_two_axes(data.shape, name)
    n_items, n_targets = data.shape
    if n_targets >= 2**31:
        raise ValueError(f"{name} has {n_targets} columns; drop the empty ones to get below 2**31")
    require_memory(_BYTES_PER_LINE * (n_items + n_targets), name, "drop its empty rows and columns")
    return _sound_csr(data, name, copy_entries)


def _sound_csr(data: Any, name: str, copy_entries: bool) -> tuple[Any, Ints]:
    """Return a sound CSR matrix with sorted, distinct columns, and its offsets on the host."""
    n_columns = data.shape[1]
    csr = data.tocsr()
    offsets = to_host(csr.indptr).astype(np.int64)
    n_stored = int(offsets[-1])
    indices = csr.indices[:n_stored]
    entries = numeric_array(csr.data[:n_stored], name)
    if n_stored and not 0 <= int(indices.min()) <= int(indices.max()) < n_columns:
        raise ValueError(f"{name} has a column index outside 0 to {n_columns - 1}; rebuild it")
    if offsets[0] != 0 or len(indices) < n_stored or (offsets[1:] < offsets[:-1]).any():
        raise ValueError(f"{name} has a broken indptr; rebuild it")

    # A copy, because SciPy edits a matrix's arrays in place, and its cached flags may be stale.
    if copy_entries:
        entries = entries.copy()
    csr = type(csr)((entries, indices.copy(), csr.indptr), shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
        offsets = to_host(csr.indptr).astype(np.int64)
    return csr, offsets


def _check_stored_entries(
    csr: Any, offsets: Ints, name: str, most: float, signed: bool = False
) -> float:
    """Refuse a bad entry by its row and column. Return the largest entry."""

    def locate(place: int) -> tuple[int, int]:
        row = int(np.searchsorted(offsets, place, "right")) - 1
        return row, int(csr.indices[place])

    return check_entries(csr.data, name, most=most, signed=signed, locate=locate)
