"""What a pass can do with the two sides of one patch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import highest_in_rows
from gpubsm._matrices.measures import Measure, Side
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.rises import rises_in_patch
from gpubsm._matrices.sketches import Sketch
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Floats

_RANKED_ITEMS = 2048  # Items are ranked in groups of at least so many,
_ITEMS_PER_KEPT = 4  # and of so many for each entry that a group keeps.

# A sweep reduces each tile while it is still in the cache.
_SWEEP_ROWS = 256
_SWEEP_CELLS = 1 << 18
_ROUGH_CELLS = 1 << 17

_CLOSENESS_CELLS = 1 << 19  # So many pairs of a row and a centre stay in the cache,
_LEAST_CLOSENESS_ROWS = 256  # but BLAS needs this many rows.


class Sifted(NamedTuple):
    """What lies above the floors in one patch."""

    pieces: list[Piece]  # The entries of the items that are kept.
    # The other items' gains, with 0 for a kept one: those of the left rows, and then those of the
    # right ones if the patch is mirrored. It is empty if all items are kept.
    gains: list[Floats]


class Processor:
    """Computes on the host. Its subclass for a GPU takes and returns the same."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    def entries(self, left: Side, right: Side, dtype: Any) -> Array:
        """Return the entry of each left row for each right row."""
        return self.measure.tile(left.features, right.features, dtype)

    def ranked(self, left: Side, right: Side, rank: int, dtype: Any) -> Array:
        """Return each target's `rank`-th highest entry, or its lowest if it has fewer."""
        kept = []
        for group in slices(len(left.places), max(_RANKED_ITEMS, _ITEMS_PER_KEPT * rank)):
            kept.append(self.measure.highest(left.features[group], right.features, rank, dtype))
        return highest_in_rows(np.hstack(kept), rank).min(axis=1)

    def sift(self, left: Side, right: Side, dtype: Any) -> Sifted:
        """Find the entries above `right.floors`. If `left` has floors, add the mirror images."""
        if left.is_kept is None:
            return Sifted(pieces=self.measure.above(left, right, dtype), gains=[])

        # A mirrored piece has its items on the right, so both sides' rows are numbered as one.
        n_left = len(left.places)
        mirrored = left.floors is not None
        places = np.append(left.places, right.places)
        floors = np.append(left.floors if mirrored else np.zeros(n_left), right.floors)
        weights = np.append(left.weights if mirrored else np.zeros(n_left), right.weights)
        is_kept = np.append(left.is_kept, right.is_kept) if mirrored else left.is_kept
        left = left._replace(places=np.arange(n_left))
        right = right._replace(places=np.arange(n_left, len(places)))

        pieces = []
        gains = np.zeros(len(is_kept))
        for piece in self.measure.above(left, right, dtype):
            keeps_row = is_kept[piece.items]
            if not keeps_row.all():
                gains[piece.items] += piece.gains(floors, weights)
            if keeps_row.any():
                kept = piece if keeps_row.all() else piece.only(keeps_row[piece.rows])
                targets = places[kept.targets].astype(np.int32)
                pieces.append(kept._replace(items=places[kept.items], targets=targets))
        gains[is_kept] = 0
        return Sifted(pieces=pieces, gains=np.split(gains, [n_left]) if mirrored else [gains])

    def sweep(self, left: Side, right: Side) -> Floats:
        """Return a row of the items' gains for each state. States are `right.floors`' columns."""
        states = np.ascontiguousarray(right.floors.T)
        gains = np.zeros((len(states), len(left.places)))
        for rows in slices(len(left.places), _SWEEP_ROWS):
            for columns in slices(len(right.places), _SWEEP_CELLS // (rows.stop - rows.start)):
                tile = self.measure.tile(left.features[rows], right.features[columns], states.dtype)
                for run, state in enumerate(states[:, columns]):
                    cells = np.maximum(tile, state)
                    cells -= state
                    cells *= right.weights[columns]
                    gains[run, rows] += cells.sum(axis=1)
        return gains

    def rough_gains(self, left: Side, right: Side, dtype: Any) -> Floats:
        """Return the left rows' gains, where too many entries are above the floors to list them.

        Its sums are too long for their precision to bound anything.
        """
        floors = right.floors.astype(dtype)
        weights = right.weights.astype(dtype)
        gains = np.empty(len(left.places))
        for rows in slices(len(gains), _ROUGH_CELLS // len(floors)):
            tile = self.measure.tile(left.features[rows], right.features, dtype)
            tile -= floors
            gains[rows] = np.einsum("ij,j->i", np.maximum(tile, 0, out=tile), weights)
        return gains

    def rises(self, left: Side, right: Side) -> tuple[Floats, Floats]:
        """Return how much each left row in turn raises the weighted maxima, and the last maxima."""
        return rises_in_patch(self.measure, left, right)

    def vectors(self, sketch: Sketch, side: Side) -> Array:
        """Return the vectors by which the rows are clustered."""
        return sketch.vectors(side.features)

    def closeness(self, sketch: Sketch, side: Side, centres: Array) -> Any:
        """Return how close each row is to each centre. The result stays where it is computed."""
        return sketch.closeness(side.features, centres)

    def closeness_rows(self, side: Side, n_centres: int) -> int:
        """Return for how many of the side's rows to compute that at once."""
        return max(_LEAST_CLOSENESS_ROWS, _CLOSENESS_CELLS // n_centres)


# One patch's part of a pass. It may run on another thread, on a Dask worker or on a GPU. So it has
# to pickle, and holds nothing but its settings.
Task = Callable[[Processor, Side, Side], Any]
