"""The entries above a floor for each target: in pieces, as a pass finds them, and assembled."""

from typing import Any, NamedTuple

import numpy as np

from gpubsm._support.types import Array, Floats, Ints

MOST_ROWS = 1 << 16  # A piece numbers its rows in 16 bits.


class Piece(NamedTuple):
    """Some entries of a few items. `rows`, `targets` and `entries` have a value for each entry."""

    items: Ints
    rows: Array  # The place of the entry's item in `items`, ascending, as uint16.
    targets: Array  # As int32.
    entries: Array

    def only(self, kept: Array) -> "Piece":
        """Return the entries that a mask or a list of places selects."""
        return Piece(
            items=self.items,
            rows=self.rows[kept],
            targets=self.targets[kept],
            entries=self.entries[kept],
        )

    def lengths(self) -> Ints:
        """Count the entries of each item."""
        return np.bincount(self.rows, minlength=len(self.items))

    def gains(self, floors: Array, weights: Floats) -> Floats:
        """Return the weighted sum of what each item's entries have above their floors."""
        rises = np.subtract(self.entries, floors[self.targets], dtype=np.float64)
        gains = np.bincount(self.rows, rises * weights[self.targets], len(self.items))
        return gains.astype(float)


def piece_of_cells(items: Ints, cells: Ints, width: int, entries: Array) -> Piece:
    """Return the piece with these cells of the items' dense rows, numbered in row-major order."""
    rows, targets = np.divmod(cells, max(1, width))
    return Piece(
        items=items, rows=rows.astype(np.uint16), targets=targets.astype(np.int32), entries=entries
    )


def assembled(pieces: list[Piece], n_items: int, dtype: Any) -> tuple[Ints, Array, Array]:
    """Return the pieces as CSR: offsets, targets and entries.

    It empties the list as it goes, to free memory.
    """
    offsets = np.zeros(n_items + 1, np.int64)
    for piece in pieces:
        offsets[piece.items + 1] += piece.lengths()
    np.cumsum(offsets, out=offsets)

    targets = np.empty(offsets[-1], np.int32)
    entries = np.empty(offsets[-1], dtype)
    filled_to = offsets[:-1].copy()
    pieces.reverse()
    while pieces:
        piece = pieces.pop()
        lengths = piece.lengths()
        filled_to[piece.items] += lengths
        # The entries of one row all move by the same distance from their places in the piece.
        shifts = filled_to[piece.items] - lengths.cumsum()
        places = np.repeat(shifts, lengths)
        places += np.arange(len(places))
        targets[places] = piece.targets
        entries[places] = piece.entries
    return offsets, targets, entries
