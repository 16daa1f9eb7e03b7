"""Score items in order on computed similarities, exactly and in about one product.

After the first few items, hardly any entry beats its target's best so far. A product in the
features' own precision finds those that may, and only they are computed in float64.
"""

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS
from gpubsm._matrices.measures import Measure, Side, squared_norms
from gpubsm._matrices.pieces import Piece
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Floats

_FIRST_ROWS = 64  # These raise so many targets that filtering would not pay.
_MOST_ROWS = 512  # In one product, so that it stays in the cache.
_CROWDED = 1 / 32  # From this part of the entries on, a whole tile is quicker than single pairs.


def rises_in_patch(measure: Measure, left: Side, right: Side) -> tuple[Floats, Floats]:
    """How much each left row in turn raises the weighted maxima, and those maxima at the end."""
    best = np.array(right.floors, np.float64)
    rises = np.empty(len(left.places))
    margins = _product_errors(measure, left.features, right.features)
    start = 0
    while start < len(rises):
        # As many rows as came before hold about one new best entry for each target.
        part = slice(start, start + min(max(start, _FIRST_ROWS), _MOST_ROWS))
        rows = left.features[part]
        piece = _contenders(measure, rows, right.features, best - margins) if start else None
        if piece is None:
            tile = measure.tile(rows, right.features, np.float64)
            rises[part] = _raise_by_tile(tile, best, right.weights)
        else:
            rises[part] = _raise_by_piece(piece, best, right.weights)
        start = part.stop
    return rises, best


def _filters_in_float32(measure: Measure, features: Array) -> bool:
    return features.dtype == np.float32 and not measure.by_distance


def _product_errors(measure: Measure, items: Array, targets: Array) -> Floats | float:
    """Say for each target how far the filtering product can lie below the exact one."""
    if not _filters_in_float32(measure, items):
        return 0.0
    single = np.finfo(np.float32)
    terms = items.shape[1] + 8
    return terms * (float(single.eps) * _lengths(items).max() * _lengths(targets) + single.tiny)


def _lengths(rows: Array) -> Floats:
    parts = slices(len(rows), BLOCK_CELLS // max(1, rows.shape[1]))
    return np.sqrt(np.concatenate([squared_norms(rows[part].astype(np.float64)) for part in parts]))


def _contenders(measure: Measure, items: Array, targets: Array, floors: Floats) -> Piece | None:
    """The entries above the floors in float64, or None if they are too many to treat singly."""
    single = _filters_in_float32(measure, items)
    left = Side(places=np.arange(len(items)), features=items)
    right = Side(places=np.arange(len(targets)), features=targets, floors=floors)
    pieces = measure.above(left, right, np.float32 if single else np.float64)
    rows = np.concatenate([piece.rows for piece in pieces])
    columns = np.concatenate([piece.targets for piece in pieces])
    if len(rows) > _CROWDED * len(items) * len(targets):
        return None
    if not single:
        return Piece(left.places, rows, columns, np.concatenate([p.entries for p in pieces]))
    entries = np.empty(len(rows))
    for part in slices(len(rows), BLOCK_CELLS // max(1, items.shape[1])):
        pairs = items[rows[part]].astype(np.float64), targets[columns[part]].astype(np.float64)
        entries[part] = np.einsum("ij,ij->i", *pairs)
    return Piece(left.places, rows, columns, entries)


def _raise_by_tile(tile: Floats, best: Floats, weights: Floats) -> Floats:
    """Raise `best` by each row in turn, and return the rows' weighted rises."""
    running = np.maximum.accumulate(np.vstack([best, tile]))
    best[:] = running[-1]
    return (np.diff(running, axis=0) * weights).sum(axis=1)


def _raise_by_piece(piece: Piece, best: Floats, weights: Floats) -> Floats:
    """The same for single entries, of which each target's come in the order of their rows."""
    piece = piece.only(np.argsort(piece.targets, kind="stable"))
    targets = piece.targets
    running = np.maximum(piece.entries, best[targets])
    shift = 1  # A running maximum within each target, by doubling the distance looked back.
    while (same := targets[shift:] == targets[:-shift]).any():
        running[shift:] = np.maximum(running[shift:], np.where(same, running[:-shift], -np.inf))
        shift *= 2
    before = best[targets]
    follows = np.flatnonzero(targets[1:] == targets[:-1]) + 1
    before[follows] = running[follows - 1]
    np.maximum.at(best, targets, running)
    rises = (running - before) * weights[targets]
    return np.bincount(piece.rows, rises, len(piece.items)).astype(np.float64)
