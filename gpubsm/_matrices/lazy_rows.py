"""Feature vectors that stay as they were given, and are widened only a block at a time."""

import mmap
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import rows_per_block
from gpubsm._matrices.features import working_copy
from gpubsm._matrices.measures import squared_norms
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.types import Array, Floats

LEAST_CELLS = 1 << 20  # Fewer features take only a few megabytes when they are widened whole.
_NARROW_BYTES = 2  # Float32 holds every number of a dtype that is no wider.


def is_narrow(features: Any) -> bool:
    """Say whether the features are many, and have a dtype such as int8 or float16."""
    return bool(features.size >= LEAST_CELLS and features.dtype.itemsize <= _NARROW_BYTES)


def stays_as_given(features: Array) -> bool:
    """Say whether a working copy would take much more memory than the features do."""
    return is_narrow(features) or (features.size >= LEAST_CELLS and _is_mapped(features))


class LazyRows:
    """Stands for `working_copy(features, normalized, dtype)`. The passes index it as an array.

    A memory map is read in place. Any other array is copied in its own dtype.
    """

    def __init__(self, features: Array, normalized: bool, dtype: Any) -> None:
        if not _is_mapped(features):
            require_memory(features.nbytes, "the features", "pass a memory map of them")
            features = np.array(features, order="C")
        self._features = features
        self._normalized = normalized
        self.dtype = np.dtype(dtype)
        self.shape = features.shape
        self.nbytes = features.size * self.dtype.itemsize  # As a GPU would hold them.
        self._scales = None
        # The squares of wider numbers could overflow or vanish, which takes more care.
        if normalized and features.dtype.itemsize < np.dtype(np.float64).itemsize:
            self._scales = _inverse_lengths(features)

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, rows: slice | Array) -> Array:
        features = self._features[rows]
        if self._scales is None:
            return working_copy(features, self._normalized, self.dtype)
        # The product is made in float64 and rounded once, as the bounds expect.
        result = np.empty(features.shape, self.dtype)
        return np.multiply(features, self._scales[rows, None], out=result, dtype=np.float64)


def _inverse_lengths(features: Array) -> Floats:
    lengths = np.empty(len(features))
    for part in slices(len(features), rows_per_block(features.shape[1])):
        lengths[part] = np.sqrt(squared_norms(features[part].astype(np.float64)))
    return 1 / np.where(lengths > 0, lengths, 1)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
