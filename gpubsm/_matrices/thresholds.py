"""Which items are at least so similar to which targets.

One pass, in float32 where that is safe, finds every pair that could meet the threshold. The few
within rounding of it are then decided in float64, so that the pattern depends only on the data.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._matrices.blocks import floors_in
from gpubsm._matrices.ingest import (
    downloaded,
    fits_float32,
    is_dask,
    is_sparse,
    pattern_of_pairs,
    sparse_pattern,
    two_dimensional,
)
from gpubsm._matrices.layouts import Deferred, Sparse
from gpubsm._matrices.measures import Measure
from gpubsm._matrices.patterns import ProductPattern
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import checked_number, on_device
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.tolerances import THRESHOLD_DOUBT, WIDEST_THRESHOLD_TIE
from gpubsm._support.types import Array, Floats, Ints

_MOST_DOUBT = 1 / 8  # If float32 leaves more of the threshold in doubt, the pass takes float64.
_BYTES_PER_PAIR = 32  # A pair and its entry, in pieces and assembled, and then the pattern.

# Listed pairs are computed in tiles of so many of their items, and of those items' targets. Most
# cells of a tile are not wanted, but a smaller tile would spend its time outside BLAS.
_TILE_ITEMS = 256
_TILE_TARGETS = 4096


def _checked_threshold(threshold: Any, most: float = math.inf) -> float:
    """Return a threshold that is above 0, and no higher than the `most` that a pair can have."""
    allowed = "above 0" if math.isinf(most) else f"above 0 and at most {most:g}"
    try:
        number = checked_number(threshold, "threshold")
    except ValueError:
        number = math.nan
    if 0 < number <= most:
        return number
    problem = f"threshold is {threshold!r}"
    if number == 0:
        problem += ", which every pair meets"
    elif number > most:
        problem += ", which no similarity reaches"
    raise ValueError(f"{problem}; pass a similarity {allowed}")


class AtLeast(ProductPattern):
    """The pairs whose similarity meets a threshold. If items are the targets, each has itself."""

    def __init__(self, matrix: Similarities, x: Any, targets: Any, threshold: float) -> None:
        """`x` and `targets` are the caller's features, from which `matrix` was made."""
        threshold = _checked_threshold(threshold, _most_similar(matrix.measure))
        self.matrix = matrix
        self.originals = _Originals(x, targets) if matrix.input_error else None

        self.tie = min(_error(matrix, np.float64, threshold), WIDEST_THRESHOLD_TIE * threshold)
        self.least = threshold - self.tie
        # Float32 is twice as fast, and its range holds any unit vectors and counts of bits.
        bounded = matrix.measure.declaration.normalized or matrix.measure.packed
        self.pass_dtype = np.dtype(np.float32) if bounded else matrix.dtype
        is_in_range = fits_float32([threshold, matrix.largest])
        if not is_in_range or self._doubt() > _MOST_DOUBT * threshold:
            self.pass_dtype = np.dtype(np.float64)

        super().__init__(*matrix.shape)
        require_memory(
            _BYTES_PER_PAIR * self.n_cells,
            f"listing about {self.n_cells:.3g} pairs that meet the threshold",
            "use a higher threshold or fewer rows, or drop exact duplicates first",
        )

    def deferred(self) -> Deferred:
        """Return the whole pattern, to be built at first use."""
        return Deferred(self._build, self, source=self.matrix)

    def fold(
        self, operation: np.ufunc, lift: Callable[[Array], Array], items: Ints, totals: Floats
    ) -> Floats:
        n_items = self.shape[0]
        if not (operation is np.maximum and self.matrix.symmetric and 2 * len(items) > n_items):
            return super().fold(operation, lift, items, totals)
        # The items cover themselves, and by symmetry each other row shows whether it is covered.
        chosen = np.zeros(n_items)
        chosen[items] = 1
        covered = chosen.copy()
        others = np.flatnonzero(chosen == 0)
        for part, block in self.blocks(others):
            covered[others[part]] = block.row_sums(block.at(chosen)) > 0
        return np.maximum(totals, lift(covered), out=totals)

    def similarities(self, items: Array, targets: Array) -> Floats:
        """Return the similarity of each listed pair, in float64."""
        return self._precise(items, targets, Clock())

    def _doubt(self) -> float:
        """Return how far from the threshold an entry of the pass must be to decide its pair."""
        matrix = self.matrix
        error = _error(matrix, self.pass_dtype, self.least) + matrix.input_error + matrix.underflow
        return THRESHOLD_DOUBT * (error + self.tie)

    def _build(self, matrix: Similarities, clock: Clock) -> Sparse:
        """Return all rows. `matrix` has the entries of ours, and may run its pass elsewhere."""
        pattern = self._find(matrix, np.arange(self.shape[0]), clock)
        self.forget_rows()
        return pattern

    def _search(self, items: Ints, clock: Clock) -> tuple[Array, Array]:
        block = self._find(self.matrix, items, clock).block(items)
        return block.rows, block.targets

    def _find(self, matrix: Similarities, items: Ints, clock: Clock) -> Sparse:
        """Return a pattern of the whole shape, in which only these sorted items have their rows."""
        from scipy.sparse import csr_array

        doubt = self._doubt()
        floors = np.full(self.shape[1], max(0.0, self.least - doubt))
        floors = floors_in(floors, self.pass_dtype).astype(np.float64)
        pieces = matrix.pieces(items, floors, ThreadPool(clock), self.pass_dtype)
        found = matrix.holding(pieces, self.pass_dtype)

        meets = found.entries > np.float64(self.least + doubt)
        places = np.flatnonzero(~meets)
        rows = np.searchsorted(found.offsets, places, "right") - 1
        if matrix.symmetric:  # A row's own pair counts anyway.
            others = rows != found.targets[places]
            places = places[others]
            rows = rows[others]
        meets[places] = self._precise(rows, found.targets[places], clock) >= self.least

        pattern = csr_array((meets, found.targets, found.offsets), shape=self.shape)
        if matrix.symmetric:
            pattern = pattern + pattern_of_pairs(items, items, self.shape)
        return sparse_pattern(pattern, "")

    def _precise(self, items: Array, targets: Array, clock: Clock) -> Floats:
        """Compute the similarity of each listed pair in float64."""
        entries = np.empty(len(items))
        for of_some_items in _in_groups(items, _TILE_ITEMS):
            for within in _in_groups(targets[of_some_items], _TILE_TARGETS):
                pairs = of_some_items[within]
                tile_items, rows = np.unique(items[pairs], return_inverse=True)
                tile_targets, columns = np.unique(targets[pairs], return_inverse=True)
                tile = self._tile(tile_items.astype(np.int64), tile_targets.astype(np.int64))
                entries[pairs] = tile[rows, columns]
                clock.check()
        return entries

    def _tile(self, items: Ints, targets: Ints) -> Floats:
        if self.originals is None:
            return self.matrix.dense(items, targets, ThreadPool(), np.float64)
        left = _widened_rows(self.originals.items, items)
        right = _widened_rows(self.originals.targets, targets)
        # The matrix's own class knows whether sparse rows should stay so.
        kind = type(self.matrix) if is_sparse(left) or is_sparse(right) else Similarities
        small = kind(left, right, self.matrix.measure.metric, None)
        return small.dense(np.arange(len(items)), np.arange(len(targets)), ThreadPool(), np.float64)


class _Originals:
    """The features as the caller gave them. Unit vectors in float32 are too coarse to decide by."""

    def __init__(self, x: Any, targets: Any) -> None:
        self.items = _own_copy(x, "x")
        self.targets = self.items if targets is None else _own_copy(targets, "targets")


def _own_copy(features: Any, name: str) -> Any:
    """Return checked features in a form whose rows can be taken. A GPU's memory is spared."""
    if is_dask(features):
        sizes_unknown = np.isnan(features.shape).any()
        return features.copy().compute_chunk_sizes() if sizes_unknown else features.copy()
    if is_sparse(features):
        return features.tocsr(copy=True)
    array = two_dimensional(features, name)
    require_memory(array.nbytes, f"a copy of {name}", "use fewer rows, or a Dask array")
    return downloaded(array) if on_device(array) else array.copy()


def _widened_rows(features: Any, rows: Ints) -> Any:
    """Return some rows in float64."""
    if is_dask(features):
        return features[rows].compute().astype(np.float64)
    if is_sparse(features):
        return features[rows].astype(np.float64)
    return features[rows].astype(np.float64)


def _most_similar(measure: Measure) -> float:
    """Return the highest similarity that any two vectors can have."""
    metric = measure.declaration
    grows_with_lengths = metric.by_product and not (metric.normalized or metric.takes_lengths)
    return math.inf if grows_with_lengths else metric.largest_entry(1.0, measure.scale)


def _error(matrix: Similarities, dtype: Any, entry: float) -> float:
    """Return how far computing in `dtype` can move one entry of about this size."""
    return matrix.computing_error(dtype, np.ones(1), entry)


def _in_groups(keys: Array, size: int) -> list[Ints]:
    """Split the places of the keys into groups, each with at most `size` distinct keys."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return np.split(order, starts[size::size]) if len(keys) else []
