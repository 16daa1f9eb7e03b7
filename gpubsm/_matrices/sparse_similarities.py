"""Similarities between sparse feature vectors, which stay sparse and on the host."""

import math
from typing import Any

import numpy as np

from gpubsm._matrices.bits import only_bits
from gpubsm._matrices.features import Extent, extent_of_rows
from gpubsm._matrices.ingest import is_sparse, real_dtype, sparse_features
from gpubsm._matrices.layouts import Matrix, Sparse
from gpubsm._matrices.measures import all_squared_distances, squared_norms
from gpubsm._matrices.processor import Task
from gpubsm._matrices.similarities import FEATURES_PER_WORK, Similarities
from gpubsm._matrices.split_rows import SplitRows, split, without_empty_columns
from gpubsm._matrices.thin import ThinMeasure, ranked_in_thin_patch, rises_in_thin_patch
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

# A step is one multiplication of a sparse product. So there is one for each column that an item
# and a target share.

# BLAS is the quicker for a matrix, or for a column, that is filled to this part on both sides.
_DENSE_FROM = 1 / 16
_THIN_BELOW = 1 / 16  # With fewer steps for each cell, listing the products beats filling tiles.

# The work of a cell, as measured beside that of dense features:
_TILE_WORK = 4.0  # for filling a tile and reading it, which no kernel does within the cache,
_STEP_WORK = 3.0  # for a step,
_LISTING_WORK = 10.0  # and for each cell that has one.
_LEAST_CELL_WORK = 0.01  # Each patch has to read its rows, even if they share nothing.

_FULL_CELL_WORK = 4.0  # Patches of cheaper cells than this are made larger,
_MOST_STRETCH = 16  # up to so many times on each side.

_SCORING_SECONDS = 2e-7  # On a slow machine, for each step and each stored feature of a target.
_BYTES_PER_STORED = 26  # What an entry takes while the pieces are being put together.


def stays_sparse(data: Any) -> bool:
    """Say whether these features are sparse, and empty enough to gain by staying so."""
    return is_sparse(data) and bool(data.nnz < _DENSE_FROM * math.prod(data.shape))


class SparseSimilarities(Similarities):
    """A matrix whose `items` and `targets` are `SplitRows`. One side may have come dense."""

    has_kernels = False
    suits_gpu = False
    steps_per_cell: float  # Of the product of the rare columns.

    @property
    def side(self) -> int:  # type: ignore[override]
        stretch = int(math.sqrt(_FULL_CELL_WORK / self.cell_work))
        return Similarities.side * min(max(stretch, 1), _MOST_STRETCH)

    @property
    def thin(self) -> bool:  # type: ignore[override]
        """Whether so few entries are above 0 that the passes visit only those."""
        return isinstance(self.measure, ThinMeasure)

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        if not self.thin:
            return super().prepared(clock, memory_limit)
        size = _BYTES_PER_STORED * self.steps_per_cell * self.n_cells
        if size > memory_limit:
            return self
        require_memory(size, "keeping the similarities", "lower memory_limit to compute in tiles")
        clock.begin("building")
        n_items, n_targets = self.shape
        pieces = self.pieces(np.arange(n_items), np.zeros(n_targets), ThreadPool(clock), self.dtype)
        held = self.holding(pieces, self.dtype)
        stored = _RoundedSparse(held.offsets, held.targets, held.entries, n_targets, self.largest)
        stored.entry_error = self.entry_error
        stored.underflow = self.underflow
        return stored

    def seconds_to_score(self, n_items: int) -> float:
        if not self.thin:
            return super().seconds_to_score(n_items)
        steps = n_items * self.shape[1] * self.steps_per_cell
        return float(steps + self.targets.rare.nnz) * _SCORING_SECONDS

    def sweep(self, items: Ints, states: Array, weights: Array, thread_pool: ThreadPool) -> Floats:
        if not self.thin:
            return super().sweep(items, states, weights, thread_pool)
        gains = np.empty((len(states), len(items)))
        for run, state in enumerate(states):
            gains[run] = self.gains(items, state, weights, thread_pool, states.dtype)
        return gains

    def _rises_task(self) -> Task:
        measure = self.measure
        if isinstance(measure, ThinMeasure):
            return lambda _, left, right: rises_in_thin_patch(measure, left, right)
        return super()._rises_task()

    def ranking_task(self, rank: int, dtype: Any) -> Task:
        measure = self.measure
        if isinstance(measure, ThinMeasure):
            return lambda _, left, right: ranked_in_thin_patch(measure, rank, dtype, left, right)
        return super().ranking_task(rank, dtype)

    def _checked(self, data: Any, name: str) -> Any:
        """Return a caller's features as a CSR matrix of floats."""
        if is_sparse(data):
            return sparse_features(data, name)
        from scipy.sparse import csr_array

        features = super()._checked(data, name)
        return csr_array(features.astype(real_dtype(features.dtype), copy=False))

    def _arranged(self, given: dict[str, Any]) -> dict[str, Any]:
        """Choose the columns to keep dense, and split both sides alike."""
        matrices = list(given.values())
        if matrices[0].shape[1] > sum(matrix.nnz for matrix in matrices):
            matrices = without_empty_columns(matrices)
        sides = matrices[0], matrices[-1]
        in_items, in_targets = (np.bincount(m.indices, minlength=m.shape[1]) for m in sides)
        steps = in_items.astype(np.float64) * in_targets / max(1, self.n_cells)

        is_common = steps >= _DENSE_FROM**2
        # If only a small side fills a column, making it dense would take too much memory.
        is_common &= in_items + in_targets >= _DENSE_FROM * sum(self.shape)
        if steps.sum() < _THIN_BELOW and self._keeps_zeros():
            self.measure = ThinMeasure(self.measure.metric, self.measure.scale)
            is_common[:] = False
        self.steps_per_cell = float(steps[~is_common].sum())

        n_common = int(is_common.sum())
        n_terms = n_common + sum(int(np.diff(side.indptr).max(initial=0)) for side in sides)
        n_terms = min(n_terms, len(is_common))
        size = sum(matrix.shape[0] * n_common * matrix.dtype.itemsize for matrix in matrices)
        require_memory(size, "the features", "use fewer of them")
        split_rows = [split(matrix, is_common, n_terms) for matrix in matrices]
        return dict(zip(given, split_rows, strict=True))

    def _keeps_zeros(self) -> bool:
        """Say whether two rows that share no column have an entry of 0."""
        metric = self.measure.declaration
        scale = 1.0 if metric.takes_lengths else self.measure.scale
        return metric.by_product and bool(metric.entry(np, np.zeros(1), scale)[0] <= 0)

    def _centre(self, features: SplitRows) -> SplitRows:
        from scipy.sparse import csr_array

        rare = features.rare
        sums = np.bincount(rare.indices, rare.data, rare.shape[1])
        return SplitRows(
            common=features.common.mean(axis=0, dtype=np.float64, keepdims=True),
            rare=csr_array(sums[None] / len(features)),
            n_terms=features.common.shape[1] + rare.shape[1],
        )

    def _extent(self, features: SplitRows, centre: Any) -> Extent:
        features = features.astype(np.float64)
        if not isinstance(centre, SplitRows) or not len(features):
            return extent_of_rows(squared_norms(features), features.sizes())
        longest = float(np.sqrt(all_squared_distances(features, centre).max()))
        return Extent(longest=longest, widest=_widest_from(centre, features), narrowest=0.0)

    def _precision(self, given: dict[str, Any], extents: list[Extent], span: float) -> Any:
        arrays = [array for rows in given.values() for array in (rows.common, rows.rare.data)]
        if self.measure.declaration.takes_lengths and all(map(only_bits, arrays)):
            return np.dtype(np.float64)  # Their entries then equal those of packed bits.
        return super()._precision(given, extents, span)

    def _working_dtype(self, features: SplitRows) -> Any:
        return features.dtype

    def _working_copy(self, features: SplitRows) -> SplitRows:
        """Do for split rows what `features.working_copy` does for an array."""
        if self.measure.declaration.normalized:
            features = features.astype(np.float64)
            sizes = features.sizes()
            features = features.divided(np.where(sizes > 0, sizes, 1))
            features = features.divided(np.maximum(np.sqrt(squared_norms(features)), 1))
        return features.astype(self.dtype)

    def _only_bits(self, features: SplitRows) -> bool:
        return False  # Packing would keep a bit for each of the zeros.

    def _cell_work(self) -> float:
        if self.thin:
            return _LEAST_CELL_WORK + self._sparse_work()
        return super()._cell_work() + _TILE_WORK + self._sparse_work()

    def _product_work(self) -> float:
        n_common: int = self.items.common.shape[1]
        return n_common / FEATURES_PER_WORK

    def _sparse_work(self) -> float:
        """Return the work of the rare columns' product for each cell."""
        return self.steps_per_cell * _STEP_WORK + min(self.steps_per_cell, 1) * _LISTING_WORK

    def _squared_lengths(self) -> Floats:
        return squared_norms(self.items.astype(np.float64))


class _RoundedSparse(Sparse):
    """Computed entries, of which rounding alone may have made whole numbers."""

    whole = False


def _widest_from(centre: SplitRows, features: SplitRows) -> float:
    """Return the largest difference of any feature from the centre's."""
    rare = features.rare
    rare_centre = centre.rare.toarray()[0]
    has_zeros = np.bincount(rare.indices, minlength=rare.shape[1]) < len(features)
    differences = [
        features.common - centre.common,
        rare.data - rare_centre[rare.indices],
        rare_centre[has_zeros],
    ]
    return max(float(np.abs(part).max(initial=0)) for part in differences)
