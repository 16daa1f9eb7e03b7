"""The entries above a floor for each target: in pieces, as a pass finds them, and assembled."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._support.types import Array, Floats, Ints

MOST_ROWS = 1 << 16  # In a piece.


class Piece(NamedTuple):
    items: Ints
    rows: Array  # Per entry: its place in `items`, ascending, as uint16.
    targets: Array  # int32
    entries: Array

    def only(self, kept: Array) -> "Piece":
        return Piece(self.items, self.rows[kept], self.targets[kept], self.entries[kept])

    def lengths(self) -> Ints:
        return np.bincount(self.rows, minlength=len(self.items))

    def gains(self, floors: Array, weights: Floats) -> Floats:
        rises = np.subtract(self.entries, floors[self.targets], dtype=np.float64)
        return np.bincount(self.rows, rises * weights[self.targets], len(self.items)).astype(float)


def assembled(pieces: list[Piece], n_items: int, dtype: Any) -> tuple[Ints, Array, Array]:
    """Offsets, targets and entries by row. It empties the list as it goes, to free memory."""
    offsets = np.zeros(n_items + 1, np.int64)
    pieces.reverse()
    for piece in pieces:
        offsets[piece.items + 1] += piece.lengths()
    np.cumsum(offsets, out=offsets)
    ends, targets = offsets[:-1].copy(), np.empty(offsets[-1], np.int32)
    entries = np.empty(offsets[-1], dtype)
    while pieces:
        piece = pieces.pop()
        lengths = piece.lengths()
        ends[piece.items] += lengths
        places = np.repeat(ends[piece.items] - lengths.cumsum(), lengths)
        places += np.arange(len(places))
        targets[places], entries[places] = piece.targets, piece.entries
    return offsets, targets, entries
