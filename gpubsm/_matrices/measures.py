"""Similarities between two blocks of feature vectors. Nothing here knows where the blocks lie."""

import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, highest_in_rows
from gpubsm._matrices.pieces import Piece
from gpubsm._support.machine import slices
from gpubsm._support.types import Array, Floats, Ints

EARTH_RADIUS_KM = 6371.0088
CANCELLED = 1 / 32  # A squared distance below this part of the squared lengths is redone.

_FEW_FEATURES = 4  # Up to here, differences are quicker than a product.
_TILE_CELLS = 1 << 20
_kept = threading.local()


class Side(NamedTuple):
    """A block of items or of targets."""

    places: Ints
    features: Array
    floors: Any = None  # These two are given where its rows serve as targets.
    weights: Any = None


@dataclass(frozen=True)
class Measure:
    """ "euclidean" gives `scale` - |x - y|. "haversine" negates the arc between unit vectors."""

    metric: str
    scale: float = 0.0

    @property
    def by_distance(self) -> bool:
        return self.metric not in ("cosine", "dot")

    def tile(self, left: Array, right: Array, dtype: Any) -> Array:
        if not self.by_distance:
            return self.finished(left.astype(dtype, copy=False) @ right.astype(dtype, copy=False).T)
        if left.shape[1] <= _FEW_FEATURES:
            squares = np.zeros((len(left), len(right)))
            for xs, ys in zip(left.T, right.T, strict=True):
                squares += np.square(np.subtract.outer(xs, ys, dtype=np.float64))
        else:
            squares, xs, ys = _expanded(left, right)
            near = np.flatnonzero(squares < np.add.outer(xs * CANCELLED, ys * CANCELLED))
            squares.ravel()[near] = squared_distances(left, right, *np.divmod(near, len(right)))
        return self.finished(squares).astype(dtype, copy=False)

    def finished(self, products: Array) -> Array:
        """From dot products or squared distances, in place."""
        if not self.by_distance:
            return np.maximum(products, 0, out=products)
        if self.metric == "rbf":
            with np.errstate(over="ignore"):
                return np.exp(np.multiply(products, -self.scale, out=products), out=products)
        distances = np.sqrt(products, out=products)
        if self.metric == "haversine":
            return -2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(distances / 2, 1))
        return np.subtract(self.scale, distances, out=distances)

    def squared_reach(self, floors: Array) -> Floats:
        """No entry is above its floor from this squared distance on."""
        floors = floors.astype(np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if self.metric == "rbf":
                squares = (1e-15 - np.log(floors)) / self.scale
            elif self.metric == "haversine":
                angles = np.minimum(-floors / EARTH_RADIUS_KM, np.pi)
                squares = np.square(2 * np.sin(angles / 2))
            else:
                squares = np.square(self.scale * (1 + 1e-15) - floors)
        return np.where(np.isnan(squares), np.inf, squares * (1 + 1e-14))

    def above(self, left: Side, right: Side, dtype: Any) -> list[Piece]:
        """The entries above `right.floors`. If `left` has floors, their mirror images too."""
        pieces: list[Piece] = []
        if not self.by_distance:
            left, right = (
                s._replace(features=s.features.astype(dtype, copy=False)) for s in (left, right)
            )
        height = min(len(left.places), 1024)
        for rows in slices(len(left.places), height):
            for columns in slices(len(right.places), min(_TILE_CELLS // height, 1 << 14)):
                pieces += self._above(_part(left, rows), _part(right, columns), dtype)
        return pieces

    def _above(self, left: Side, right: Side, dtype: Any) -> list[Piece]:
        norms, shape = None, (len(left.places), len(right.places))
        tile = _scratch(shape, np.float64 if self.by_distance else dtype)
        if self.by_distance:
            _, *norms = _expanded(left.features, right.features, low=True, out=tile)
        else:
            np.matmul(left.features, right.features.T, out=tile)
        pieces, beyond = [], np.greater if norms is None else np.less_equal
        for mirrored, floors in enumerate(
            [right.floors, left.floors][: 1 + (left.floors is not None)]
        ):
            bars = floors.astype(dtype) if norms is None else self.squared_reach(floors)
            bars = bars[:, None] if mirrored else bars
            found = np.flatnonzero(beyond(tile, bars, out=_scratch(shape, np.bool_)))
            rows, columns = np.divmod(found.astype(np.int32), np.int32(tile.shape[1]))
            entries = tile.ravel()[found]
            if norms is not None:
                sizes = norms[0][rows] + norms[1][columns]
                entries += _blur(left.features) * sizes
                few = left.features.shape[1] <= _FEW_FEATURES
                near = slice(None) if few else np.flatnonzero(entries < CANCELLED * sizes)
                entries[near] = squared_distances(
                    left.features, right.features, rows[near], columns[near]
                )
                entries = self.finished(entries).astype(dtype, copy=False)
            items, targets = (right, left) if mirrored else (left, right)
            rows, columns = (columns, rows) if mirrored else (rows, columns)
            piece = Piece(
                items.places,
                rows.astype(np.uint16),
                targets.places[columns].astype(np.int32),
                entries,
            )
            if norms is not None and not (clear := entries > floors[columns]).all():
                piece = piece.only(clear)
            pieces.append(piece.only(np.argsort(piece.rows, kind="stable")) if mirrored else piece)
        return pieces

    def highest(self, left: Array, right: Array, count: int, dtype: Any) -> Array:
        """(right, count): each target's highest entries, in no order. Fewer if `left` is short."""
        best = np.empty((len(right), min(count, len(left))), dtype)
        left = left if self.by_distance else left.astype(dtype, copy=False)
        for part in slices(len(right), max(256, _TILE_CELLS // 4 // len(left))):
            best[part] = highest_in_rows(self.tile(right[part], left, dtype), count)
        return best


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def squared_distances(left: Array, right: Array, rows: Array, columns: Array) -> Floats:
    """Of the pairs `left[rows]` and `right[columns]`, from their differences."""
    squares = np.empty(len(rows))
    for part in slices(len(rows), BLOCK_CELLS // max(1, left.shape[1])):
        ends = left.take(rows[part], axis=0), right.take(columns[part], axis=0)
        squares[part] = squared_norms(np.subtract(*ends, dtype=np.float64))
    return squares


def _part(side: Side, part: slice) -> Side:
    return Side._make(None if array is None else array[part] for array in side)


def _scratch(shape: tuple[int, int], dtype: Any) -> Array:
    """This thread's one tile of that dtype. A Dask worker would map fresh pages for each."""
    tiles, name = vars(_kept), np.dtype(dtype).name
    if name not in tiles:
        tiles[name] = np.empty(_TILE_CELLS, dtype)
    return tiles[name][: math.prod(shape)].reshape(shape)


def _blur(features: Array) -> float:
    """A limit on the error of an expanded square, as a part of the two squared lengths."""
    return (features.shape[1] + 8) * 2.0**-51


def _expanded(
    left: Array, right: Array, low: bool = False, out: Any = None
) -> tuple[Floats, Floats, Floats]:
    """Squared distances by BLAS, and squared lengths. If `low`, no distance is too high."""
    centre = right.mean(axis=0, dtype=np.float64)
    xs, ys = (np.ones((len(rows), rows.shape[1] + 2)) for rows in (left, right))
    x_norms = squared_norms(np.subtract(left, centre, out=xs[:, 2:]))
    y_norms = squared_norms(np.subtract(right, centre, out=ys[:, 2:]))
    xs[:, 0], ys[:, 1] = (norms * (1 - low * _blur(left)) for norms in (x_norms, y_norms))
    xs[:, 2:] *= -2
    return np.matmul(xs, ys.T, out=out), x_norms, y_norms
