"""The entries above the floors that one pass has found, kept so that no other pass is needed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubsm._matrices.layouts import Sparse
from gpubsm._matrices.patches import Patch
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.curves import MAX
from gpubsm._models.states import Columns
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints, Mask

_TARGET_BYTES = 4
_LAYER_ENTRIES = 1 << 23  # So many wait as pieces, which take more than twice their final memory.
_ITEMS_PER_TASK = 4096


def bytes_per_kept(dtype: Any) -> int:
    """Return what an entry of this dtype takes once it is kept."""
    return _TARGET_BYTES + int(np.dtype(dtype).itemsize)


class KeptEntries:
    """One matrix's entries above `floors`, of the items that are marked in `is_kept`.

    Each other item of the pass has only a ceiling: its gain at the floors, which no higher floors
    can exceed.
    """

    def __init__(
        self, matrix: Similarities, weights: Floats, floors: Floats, dtype: Any, is_kept: Mask
    ) -> None:
        self.matrix = matrix
        self.weights = weights
        self.floors = floors
        self.dtype = dtype
        self.is_kept = is_kept
        self.ceilings = np.zeros(len(is_kept))
        # Each layer has other entries. Joining them would take their memory twice.
        self.layers: list[Sparse] = []
        self._waiting: list[Piece] = []

    @property
    def nbytes(self) -> int:
        return sum(layer.nbytes for layer in self.layers)

    def add(self, patches: Sequence[Patch], thread_pool: ThreadPool) -> None:
        """Pass over some of the patches. `finish` must follow the last."""
        matrix = self.matrix
        if self.is_kept.all():
            pieces = matrix.pieces_in(patches, self.floors, thread_pool, self.dtype)
        else:
            pieces, gains = matrix.sift(
                patches, self.floors, self.weights, self.is_kept, thread_pool, self.dtype
            )
            self.ceilings += gains
        self._waiting += pieces
        if sum(len(piece.entries) for piece in self._waiting) >= _LAYER_ENTRIES:
            self.finish()

    def finish(self) -> None:
        """Store the pieces that are waiting."""
        self.layers.append(self.matrix.holding(self._waiting, self.dtype))

    def pieces(self, items: Ints, floors: Floats, thread_pool: ThreadPool) -> list[Piece]:
        """Return the items' entries above other floors. It computes only those that it lacks."""
        at_hand, lower = self._split(floors)
        kept = items[self.is_kept[items]]
        pieces = []
        for layer in self.layers:
            pieces += layer.pieces(kept, at_hand, thread_pool, self.dtype)
        pieces += self.matrix.pieces(kept, lower, thread_pool, self.dtype)
        others = items[~self.is_kept[items]]
        return pieces + self.matrix.pieces(others, floors, thread_pool, self.dtype)

    def most_gains(self, items: Ints, floors: Floats, thread_pool: ThreadPool) -> Floats:
        """Return what the kept items add to other floors, and no less than what the others add."""
        at_hand, lower = self._split(floors)
        is_kept = self.is_kept[items]
        gains = self.ceilings[items]
        gains[is_kept] = self._stored_gains(items[is_kept], at_hand, thread_pool)
        if (lower < np.inf).any():
            gains += self.matrix.gains(items, lower, self.weights, thread_pool, self.matrix.dtype)
        return gains

    def _split(self, floors: Floats) -> tuple[Floats, Floats]:
        """Return the floors above which all entries are kept, and the others, among infinities."""
        is_at_hand = floors >= self.floors
        return np.where(is_at_hand, floors, np.inf), np.where(is_at_hand, np.inf, floors)

    def _stored_gains(self, items: Ints, floors: Floats, thread_pool: ThreadPool) -> Floats:
        layers = [Columns(layer, MAX, self.weights, floors) for layer in self.layers]

        def gains_of(part: slice) -> Floats:
            return np.sum([layer.gains(items[part]) for layer in layers], axis=0)

        tasks = list(slices(len(items), _ITEMS_PER_TASK))
        work = sum(layer.n_cells * layer.cell_work for layer in self.layers)
        return np.concatenate([np.empty(0), *thread_pool.map(gains_of, tasks, work)])
