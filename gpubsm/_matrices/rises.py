"""Score items in order on computed similarities, exactly and in about one product.

After the first few items, hardly any entry beats its target's best so far. A product in the
features' own precision finds those that may, and only they are computed in float64.
"""

import numpy as np

from gpubsm._matrices.blocks import rows_per_block
from gpubsm._matrices.measures import Measure, Side, squared_norms
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.split_rows import SplitRows
from gpubsm._support.machine import slices
from gpubsm._support.tolerances import EXTRA_ROUNDINGS
from gpubsm._support.types import Array, Floats

_FIRST_ROWS = 64  # These raise so many targets that filtering would not pay.
_MOST_ROWS = 512  # A product with so many rows still stays in the cache.
_CROWDED = 1 / 32  # From this part of the entries on, a whole tile is quicker than single pairs.


def rises_in_patch(measure: Measure, left: Side, right: Side) -> tuple[Floats, Floats]:
    """Return how much each left row in turn raises the weighted maxima, and the final maxima."""
    best = np.array(right.floors, np.float64)
    rises = np.empty(len(left.places))
    margins = _product_errors(measure, left.features, right.features)
    start = 0
    while start < len(rises):
        # As many rows as came before hold about one new best entry for each target.
        part = slice(start, start + min(max(start, _FIRST_ROWS), _MOST_ROWS))
        rows = left.features[part]
        piece = None
        if start > 0:
            piece = _contenders(measure, rows, right.features, best - margins)
        if piece is None:
            tile = measure.tile(rows, right.features, np.float64)
            rises[part] = _raise_by_tile(tile, best, right.weights)
        else:
            rises[part] = raise_by_piece(piece, best, right.weights)
        start = part.stop
    return rises, best


def _filters_in_float32(measure: Measure, features: Array | SplitRows) -> bool:
    """Say whether a float32 product can pick the entries that are worth computing in float64."""
    if isinstance(features, SplitRows):  # A sparse product is no quicker in float32.
        return False
    return features.dtype == np.float32 and measure.declaration.is_plain_product


def _product_errors(measure: Measure, items: Array, targets: Array) -> Floats | float:
    """Say for each target how far the filtering product can lie below the exact one."""
    if not _filters_in_float32(measure, items):
        return 0.0
    single = np.finfo(np.float32)
    # Each rounding loses a part of |x| |y|, or else a number too small for float32.
    one_rounding = float(single.eps) * _lengths(items).max() * _lengths(targets) + single.tiny
    return (items.shape[1] + EXTRA_ROUNDINGS) * one_rounding


def _lengths(rows: Array) -> Floats:
    parts = slices(len(rows), rows_per_block(rows.shape[1]))
    squares = [squared_norms(rows[part].astype(np.float64)) for part in parts]
    return np.sqrt(np.concatenate(squares))


def _contenders(measure: Measure, items: Array, targets: Array, floors: Floats) -> Piece | None:
    """Return the entries above the floors in float64, or None if they are too many for that."""
    single = _filters_in_float32(measure, items)
    left = Side(places=np.arange(len(items)), features=items)
    right = Side(places=np.arange(len(targets)), features=targets, floors=floors)
    pieces = measure.above(left, right, np.float32 if single else np.float64)
    rows = np.concatenate([piece.rows for piece in pieces])
    columns = np.concatenate([piece.targets for piece in pieces])
    if len(rows) > _CROWDED * len(items) * len(targets):
        return None
    if single:
        entries = _precise_products(items, targets, rows, columns)
    else:
        entries = np.concatenate([piece.entries for piece in pieces])
    return Piece(items=left.places, rows=rows, targets=columns, entries=entries)


def _precise_products(items: Array, targets: Array, rows: Array, columns: Array) -> Floats:
    """Return the dot products of the pairs `items[rows]` and `targets[columns]`, in float64."""
    products = np.empty(len(rows))
    for part in slices(len(rows), rows_per_block(items.shape[1])):
        xs = items[rows[part]].astype(np.float64)
        ys = targets[columns[part]].astype(np.float64)
        products[part] = np.einsum("ij,ij->i", xs, ys)
    return products


def _raise_by_tile(tile: Floats, best: Floats, weights: Floats) -> Floats:
    """Raise `best` by each row in turn, and return the rows' weighted rises."""
    running = np.maximum.accumulate(np.vstack([best, tile]))
    best[:] = running[-1]
    return (np.diff(running, axis=0) * weights).sum(axis=1)


def raise_by_piece(piece: Piece, best: Floats, weights: Floats) -> Floats:
    """Do the same for single entries, of which each target's come in the order of their rows."""
    piece = piece.only(np.argsort(piece.targets, kind="stable"))
    targets = piece.targets
    running = _running_maxima(np.maximum(piece.entries, best[targets]), targets)
    # Each entry rises from the one before it of its target, and the first from the best so far.
    before = best[targets]
    follows = np.flatnonzero(targets[1:] == targets[:-1]) + 1
    before[follows] = running[follows - 1]
    np.maximum.at(best, targets, running)
    rises = (running - before) * weights[targets]
    return np.bincount(piece.rows, rises, len(piece.items)).astype(np.float64)


def _running_maxima(values: Floats, groups: Array) -> Floats:
    """Replace each value by the highest so far in its group, and return them. Groups are sorted.

    Each round doubles the distance looked back, so there are few rounds.
    """
    shift = 1
    while True:
        same_group = groups[shift:] == groups[:-shift]
        if not same_group.any():
            return values
        earlier = np.where(same_group, values[:-shift], -np.inf)
        values[shift:] = np.maximum(values[shift:], earlier)
        shift *= 2
