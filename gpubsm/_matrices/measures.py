"""A metric's entries for two blocks of feature vectors. Nothing here knows where the blocks lie."""

import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubsm._matrices.bits import bit_counts, shared_bits
from gpubsm._matrices.blocks import BLOCK_CELLS, highest_in_rows, rows_per_block
from gpubsm._matrices.metrics import Metric, metric_named
from gpubsm._matrices.pieces import Piece
from gpubsm._matrices.split_rows import Cells, SplitRows, add_sparse_products, squared_row_norms
from gpubsm._support.machine import slices
from gpubsm._support.tolerances import (
    CANCELLED,
    EXPANSION_ERROR_PER_FEATURE,
    EXTRA_ROUNDINGS,
    SQUARED_REACH_SLACK,
)
from gpubsm._support.types import Array, Floats, Ints

_FEW_FEATURES = 4  # Up to here, differences are quicker than a product.

_TILE_CELLS = 1 << 20  # A tile is large enough for BLAS to reach its speed, and takes a few MB.
_TILE_ROWS = 1024  # Its most rows, which make it square.
_TILE_COLUMNS = 1 << 14  # Its most columns. Mirrored, they are a piece's rows, which are limited.
_RANKING_CELLS = _TILE_CELLS // 4  # Ranking reads a tile several times, so it takes smaller ones,
_LEAST_RANKED_TARGETS = 256  # but with enough rows for BLAS.


class Side(NamedTuple):
    """A block of items or of targets."""

    places: Ints  # Their numbers in the whole matrix.
    features: Any  # An array, or `SplitRows`.
    floors: Any = None  # These two are given where its rows serve as targets.
    weights: Any = None
    is_kept: Any = None  # Where they serve as items: whose entries are wanted, unless all are.

    def part(self, rows: slice) -> "Side":
        return Side(
            places=self.places[rows],
            features=self.features[rows],
            floors=None if self.floors is None else self.floors[rows],
            weights=None if self.weights is None else self.weights[rows],
            is_kept=None if self.is_kept is None else self.is_kept[rows],
        )


class _Expansion(NamedTuple):
    """Squared distances as |x|^2 + |y|^2 - 2 x.y, with the vectors taken from a common centre."""

    squares: Floats
    left_norms: Floats  # |x|^2
    right_norms: Floats  # |y|^2


@dataclass(frozen=True)
class Measure:
    """A declared metric with its scale. It holds the metric by name, so that it can be pickled."""

    metric: str
    scale: float = 0.0
    packed: bool = False  # The features are bits, packed into words.

    @property
    def declaration(self) -> Metric:
        return metric_named(self.metric)

    @property
    def by_distance(self) -> bool:
        """Whether an entry is a function of the squared distance."""
        return self.declaration.by_distance

    def tile(self, left: Array, right: Array, dtype: Any) -> Array:
        """Return the entry of each left row for each right row."""
        if self.by_distance:
            return self.entries_from(all_squared_distances(left, right)).astype(dtype, copy=False)
        if self.packed:
            counts = shared_bits(left, right, dtype)
            return self._with_lengths(counts, bit_counts(left), bit_counts(right))
        left = self._operand(left, dtype)
        right = self._operand(right, dtype)
        products = _dot_products(left, right)
        if self.declaration.takes_lengths:
            return self._with_lengths(products, squared_norms(left), squared_norms(right))
        return self.entries_from(products)

    def _with_lengths(self, products: Array, left_norms: Array, right_norms: Array) -> Array:
        """Turn a tile of products into entries, given its rows' squared lengths, in place."""
        for rows in slices(len(products), rows_per_block(len(right_norms))):
            lengths = np.add.outer(left_norms[rows], right_norms, dtype=products.dtype)
            entries = self.declaration.entry(np, products[rows], lengths)
            np.maximum(entries, 0, out=products[rows])
        return products

    def _operand(self, features: Array, dtype: Any) -> Array:
        """Convert features for a product. Those for distances are widened as they are centred."""
        if self.by_distance or self.packed:
            return features
        return features.astype(dtype, copy=False)

    def entries_from(self, sums: Array) -> Array:
        """Turn dot products or squared distances into entries. It overwrites them."""
        metric = self.declaration
        assert not metric.takes_lengths
        entries = sums.ravel()
        if not metric.is_plain_product:
            with np.errstate(over="ignore"):
                # In blocks, the formula's temporaries stay in the cache.
                for part in slices(len(entries), BLOCK_CELLS):
                    entries[part] = metric.entry(np, entries[part], self.scale)
        if metric.by_product:
            np.maximum(entries, 0, out=entries)
        return entries.reshape(sums.shape)

    def squared_reach(self, floors: Array) -> Floats:
        """Return for each floor a squared distance from which on no entry is above it."""
        metric = self.declaration
        assert metric.squared_reach is not None
        floors = floors.astype(np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            squares = metric.squared_reach(floors, self.scale)
        unlimited = np.isnan(squares)
        if not metric.is_distance:  # Its entries are never negative, and may never reach 0.
            unlimited |= floors <= 0
        return np.where(unlimited, np.inf, squares * (1 + SQUARED_REACH_SLACK))

    def above(self, left: Side, right: Side, dtype: Any) -> list[Piece]:
        """Return the entries above `right.floors`. If `left` has floors, add the mirror images."""
        left = left._replace(features=self._operand(left.features, dtype))
        right = right._replace(features=self._operand(right.features, dtype))
        pieces: list[Piece] = []
        height = min(len(left.places), _TILE_ROWS)
        for rows in slices(len(left.places), height):
            for columns in slices(len(right.places), min(_TILE_CELLS // height, _TILE_COLUMNS)):
                pieces += self._above(left.part(rows), right.part(columns), dtype)
        return pieces

    def _above(self, left: Side, right: Side, dtype: Any) -> list[Piece]:
        """Do the same for one tile."""
        metric = self.declaration
        tile: _ProductTile | _DistanceTile | _EntryTile
        if metric.is_plain_product:
            tile = _ProductTile(left.features, right.features, dtype)
        elif metric.squared_reach is not None:
            tile = _DistanceTile(self, left.features, right.features, dtype)
        else:
            tile = _EntryTile(self.tile(left.features, right.features, dtype))

        rows, columns, entries = tile.above(right.floors)
        pieces = [piece_of(left.places, rows, right.places[columns], entries)]
        if left.floors is not None:
            rows, columns, entries = tile.above(left.floors[:, None])
            mirrored = piece_of(right.places, columns, left.places[rows], entries)
            pieces.append(mirrored.only(np.argsort(mirrored.rows, kind="stable")))
        return pieces

    def highest(self, left: Array, right: Array, count: int, dtype: Any) -> Array:
        """Return a row for each right row, with its `count` highest entries in no order.

        There are fewer if `left` is shorter than that.
        """
        best = np.empty((len(right), min(count, len(left))), dtype)
        left = self._operand(left, dtype)
        for part in slices(len(right), max(_LEAST_RANKED_TARGETS, _RANKING_CELLS // len(left))):
            best[part] = highest_in_rows(self.tile(right[part], left, dtype), count)
        return best


# Three ways to find the cells of a tile above their floors. The floors broadcast against the tile:
# a vector has one for each column, and an array of shape (rows, 1) has one for each row.


class _EntryTile:
    """Compares every entry with its floor, which is right for any metric."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries

    def above(self, floors: Array) -> Cells:
        return _cells_where(np.greater, self.entries, floors)


class _ProductTile:
    """Compares dot products with floors as they come from BLAS, and in their own precision."""

    def __init__(self, left: Array, right: Array, dtype: Any) -> None:
        space = _scratch.tile((len(left), len(right)), dtype)
        self.products = _dot_products(left, right, out=space)

    def above(self, floors: Array) -> Cells:
        return _cells_where(np.greater, self.products, floors.astype(self.products.dtype))


class _DistanceTile:
    """Compares squared distances with the floors' reach, and computes only the entries in it."""

    def __init__(self, measure: Measure, left: Array, right: Array, dtype: Any) -> None:
        self.measure = measure
        self.left = left
        self.right = right
        self.dtype = dtype
        # Each square is lowered by its possible error, so that none within reach is missed.
        self.lowered_by = (left.shape[1] + EXTRA_ROUNDINGS) * EXPANSION_ERROR_PER_FEATURE
        space = _scratch.tile((len(left), len(right)), np.float64)
        self.expansion = _expanded(left, right, self.lowered_by, out=space)

    def above(self, floors: Array) -> Cells:
        reach = self.measure.squared_reach(floors)
        rows, columns, lowered = _cells_where(np.less_equal, self.expansion.squares, reach)
        squares = self._precise(rows, columns, lowered)
        entries = self.measure.entries_from(squares).astype(self.dtype, copy=False)
        one_for_each_row = floors.ndim == 2
        kept = entries > floors.ravel()[rows if one_for_each_row else columns]
        cells = Cells(rows=rows, columns=columns, entries=entries)
        return cells if kept.all() else cells.only(kept)

    def _precise(self, rows: Array, columns: Array, lowered: Floats) -> Floats:
        """Return the squared distances of these cells, to within the error that is declared."""
        if self.left.shape[1] <= _FEW_FEATURES:
            return squared_distances(self.left, self.right, rows, columns)
        norms = self.expansion.left_norms[rows] + self.expansion.right_norms[columns]
        squares = lowered
        squares += self.lowered_by * norms
        near = np.flatnonzero(squares < CANCELLED * norms)
        squares[near] = squared_distances(self.left, self.right, rows[near], columns[near])
        return squares


def _cells_where(compare: np.ufunc, tile: Array, limits: Array) -> Cells:
    mask = compare(tile, limits, out=_scratch.tile(tile.shape, np.bool_))
    found = np.flatnonzero(mask)
    rows, columns = np.divmod(found.astype(np.int32), np.int32(tile.shape[1]))
    return Cells(rows=rows, columns=columns, entries=tile.ravel()[found])


def piece_of(items: Ints, rows: Array, targets: Ints, entries: Array) -> Piece:
    return Piece(
        items=items, rows=rows.astype(np.uint16), targets=targets.astype(np.int32), entries=entries
    )


class _Scratch(threading.local):
    """Each thread's one tile of each dtype. A Dask worker would map fresh pages for every tile."""

    def __init__(self) -> None:
        self._spaces: dict[np.dtype[Any], Array] = {}

    def tile(self, shape: tuple[int, ...], dtype: Any) -> Array:
        dtype = np.dtype(dtype)
        if dtype not in self._spaces:
            self._spaces[dtype] = np.empty(_TILE_CELLS, dtype)
        return self._spaces[dtype][: math.prod(shape)].reshape(shape)


_scratch = _Scratch()


# The sums over the features. Each takes arrays, or `SplitRows` on both sides.


def _dot_products(left: Any, right: Any, out: Any = None) -> Array:
    if not isinstance(left, SplitRows):
        return np.matmul(left, right.T, out=out)
    products: Array = np.matmul(left.common, right.common.T, out=out)
    add_sparse_products(left.rare, right.rare, products)
    return products


def squared_norms(rows: Array | SplitRows) -> Array:
    if isinstance(rows, SplitRows):
        return squared_norms(rows.common) + squared_row_norms(rows.rare, rows.dtype)
    return np.einsum("ij,ij->i", rows, rows)


def squared_distances(left: Any, right: Any, rows: Array, columns: Array) -> Floats:
    """Return those of the pairs `left[rows]` and `right[columns]`, from their differences."""
    if isinstance(left, SplitRows):
        squares = squared_distances(left.common, right.common, rows, columns)
        for part in slices(len(rows), rows_per_block(max(left.n_terms, right.n_terms))):
            differences = left.rare[rows[part]].astype(np.float64) - right.rare[columns[part]]
            squares[part] += squared_row_norms(differences, np.float64)
        return squares
    squares = np.empty(len(rows))
    for part in slices(len(rows), rows_per_block(left.shape[1])):
        starts = left.take(rows[part], axis=0)
        ends = right.take(columns[part], axis=0)
        squares[part] = squared_norms(np.subtract(starts, ends, dtype=np.float64))
    return squares


def all_squared_distances(left: Any, right: Any) -> Floats:
    """Return the squared distance of each left row from each right row."""
    if not isinstance(left, SplitRows) and left.shape[1] <= _FEW_FEATURES:
        squares = np.zeros((len(left), len(right)))
        for xs, ys in zip(left.T, right.T, strict=True):
            squares += np.square(np.subtract.outer(xs, ys, dtype=np.float64))
        return squares
    squares, left_norms, right_norms = _expanded(left, right)
    near = np.flatnonzero(squares < np.add.outer(left_norms * CANCELLED, right_norms * CANCELLED))
    rows, columns = np.divmod(near, len(right))
    squares.ravel()[near] = squared_distances(left, right, rows, columns)
    return squares


def _expanded(left: Any, right: Any, lowered_by: float = 0.0, out: Any = None) -> _Expansion:
    """Compute all squared distances by BLAS, less the part `lowered_by` of |x|^2 + |y|^2.

    Each is the dot product of the rows [|x|^2, 1, -2 x] and [1, |y|^2, y]. Sparse columns are
    added to that without a centre, which would fill them.
    """
    left_rare_norms: Floats | float = 0.0
    right_rare_norms: Floats | float = 0.0
    rare = None
    if isinstance(left, SplitRows):
        rare = left.astype(np.float64).rare, right.astype(np.float64).rare
        left_rare_norms, right_rare_norms = (squared_row_norms(side, np.float64) for side in rare)
        left = left.common
        right = right.common

    centre = right.mean(axis=0, dtype=np.float64)
    xs = np.ones((len(left), left.shape[1] + 2))
    ys = np.ones((len(right), right.shape[1] + 2))
    left_norms = squared_norms(np.subtract(left, centre, out=xs[:, 2:])) + left_rare_norms
    right_norms = squared_norms(np.subtract(right, centre, out=ys[:, 2:])) + right_rare_norms
    xs[:, 0] = left_norms * (1 - lowered_by)
    ys[:, 1] = right_norms * (1 - lowered_by)
    xs[:, 2:] *= -2
    squares = np.matmul(xs, ys.T, out=out)
    if rare is not None:
        add_sparse_products(*rare, out=squares, factor=-2)
    return _Expansion(squares=squares, left_norms=left_norms, right_norms=right_norms)
