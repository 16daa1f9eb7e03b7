"""Passes over sparse features of which few pairs share a column. They never visit the other pairs.

That takes a metric whose entry for a product of 0 is 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._matrices.measures import Measure, Side, piece_of, squared_norms
from gpubsm._matrices.pieces import MOST_ROWS, Piece
from gpubsm._matrices.rises import raise_by_piece, rises_in_patch
from gpubsm._matrices.split_rows import Cells, cells_of, fold_rows, sparse_products
from gpubsm._support.types import Array, Floats


@dataclass(frozen=True)
class ThinMeasure(Measure):
    """A measure for `SplitRows` that have no common columns."""

    def above(self, left: Side, right: Side, dtype: Any) -> list[Piece]:
        if not _skips_zeros(left, right) or not _skips_zeros(right, left):
            return super().above(left, right, dtype)

        pieces = []
        for _, cells in self.nonzero(left.features, right.features, dtype):
            kept = cells.only(np.flatnonzero(cells.entries > right.floors[cells.columns]))
            pieces.append(
                piece_of(left.places, kept.rows, right.places[kept.columns], kept.entries)
            )
            if left.floors is not None:
                kept = cells.only(np.flatnonzero(cells.entries > left.floors[cells.rows]))
                piece = piece_of(right.places, kept.columns, left.places[kept.rows], kept.entries)
                pieces.append(piece.only(np.argsort(piece.rows, kind="stable")))
        return pieces

    def nonzero(self, left: Any, right: Any, dtype: Any) -> Iterator[tuple[slice, Cells]]:
        """Yield the entries of the pairs that share a column, for some left rows at a time."""
        metric = self.declaration
        left = left.astype(dtype)
        right = right.astype(dtype)
        if metric.takes_lengths:
            left_norms = squared_norms(left)
            right_norms = squared_norms(right)
        for rows, product in sparse_products(left.rare, right.rare):
            cells = cells_of(rows, product)
            if metric.takes_lengths:
                lengths = left_norms[cells.rows] + right_norms[cells.columns]
                entries = np.maximum(metric.entry(np, cells.entries, lengths), 0)
            else:
                entries = self.entries_from(cells.entries)
            yield rows, cells._replace(entries=entries)


def _skips_zeros(items: Side, targets: Side) -> bool:
    """Say whether no entry of 0 is above a floor of the targets, and one piece holds the items."""
    if targets.floors is None:
        return True
    return len(items.places) <= MOST_ROWS and bool((targets.floors >= 0).all())


def rises_in_thin_patch(measure: ThinMeasure, left: Side, right: Side) -> tuple[Floats, Floats]:
    """Return how much each left row in turn raises the weighted maxima, and the final maxima."""
    if (right.floors < 0).any():
        return rises_in_patch(measure, left, right)
    best = np.array(right.floors, np.float64)
    rises = np.zeros(len(left.places))
    for _, cells in measure.nonzero(left.features, right.features, np.float64):
        kept = cells.only(np.flatnonzero(cells.entries > best[cells.columns]))
        piece = Piece(items=left.places, rows=kept.rows, targets=kept.columns, entries=kept.entries)
        rises += raise_by_piece(piece, best, right.weights)
    return rises, best


def ranked_in_thin_patch(
    measure: ThinMeasure, rank: int, dtype: Any, left: Side, right: Side
) -> Array:
    """Return each target's `rank`-th highest entry."""
    ranked = np.zeros(len(right.places), dtype)
    for targets, cells in measure.nonzero(right.features, left.features, dtype):
        offsets = np.searchsorted(cells.rows, np.arange(targets.start, targets.stop + 1))
        ranked[targets] = _ranked_in_rows(cells.entries, offsets, min(rank, len(left.places)))
    return ranked


def _ranked_in_rows(entries: Array, offsets: Array, rank: int) -> Array:
    """Return the `rank`-th highest in each row of a CSR matrix, or 0. It overwrites the entries.

    Each round strikes out every row's highest entries. For a low rank that beats sorting.
    """
    lengths = np.diff(offsets)
    ranked = fold_rows(np.maximum, entries, offsets)
    n_struck = np.zeros(len(lengths), np.int64)
    for _ in range(rank - 1):
        struck = np.flatnonzero(entries == np.repeat(ranked, lengths))
        entries[struck] = 0
        n_struck += np.diff(np.searchsorted(struck, offsets))
        ranked = np.where(n_struck < rank, fold_rows(np.maximum, entries, offsets), ranked)
    return ranked
