"""Similarities between feature vectors, computed as they are needed."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpubsm._matrices.ingest import (
    fits_float32,
    is_sparse,
    real_dtype,
    real_matrix,
    two_dimensional,
)
from gpubsm._matrices.layouts import BLOCK_CELLS, Block, Deferred, Dense, DenseBlock, Matrix, Sparse
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import check_entries, checked_choice, checked_number, to_host
from gpubsm._support.machine import optional_module, require_memory, slices
from gpubsm._support.types import Array, Floats, Ints

METRICS = ("cosine", "dot", "rbf", "euclidean")

_FEW_FEATURES = 4  # Up to here, differences are quicker than a product.
_CANCELLED = 1 / 32  # A squared distance below this part of the squared lengths is redone.


class Similarities(Matrix):
    """`items` and `targets` are normalized for "cosine". "euclidean" gives `scale` - |x - y|."""

    def __init__(self, x: Any, targets: Any, metric: str, gamma: float | None) -> None:
        self.metric = checked_choice(metric, "metric", METRICS)
        items = _features(x, "x")
        others = items if targets is None else _features(targets, "targets")
        width = items.shape[1]
        if others.shape[1] != width:
            raise ValueError(
                f"x has {width} features and targets has {others.shape[1]}; pass the same columns"
            )
        if gamma is not None and metric != "rbf":
            raise ValueError(f'gamma has no effect on {metric!r}; drop it or pass metric="rbf"')
        self.shape = len(items), len(others)
        self.dtype = np.result_type(real_dtype(items.dtype), real_dtype(others.dtype))
        self.by_distance = metric in ("rbf", "euclidean")
        self.cell_work = (0.25 + width / 64) * (4 if self.by_distance else 1)
        self.scale = 0.0
        if metric == "rbf":
            self.scale = 1 / max(1, width) if gamma is None else checked_number(gamma, "gamma")
        with np.errstate(over="ignore", invalid="ignore"):
            centred = self.by_distance and len(others)
            self.centre = others.mean(axis=0, dtype=np.float64) if centred else np.zeros(width)
            reach = 1.0 if metric == "cosine" else self._longest(items, "x")
            alike = metric == "cosine" or targets is None
            other_reach = reach if alike else self._longest(others, "targets")
        if self.by_distance and not fits_float32([reach + other_reach, self.scale]):
            self.dtype = np.dtype(np.float64)
        self.items = self._normalized(items)
        self.targets = self.items if targets is None else self._normalized(others)
        self.nbytes = self.items.nbytes + self.targets.nbytes

        self.entry_error = (width + 8) * (float(np.finfo(self.dtype).eps) + 2.0**-52 / _CANCELLED)
        if metric == "euclidean":
            self.largest = reach + other_reach
            self.underflow = math.sqrt(width * float(np.finfo(self.dtype).tiny))
        else:
            self.largest = 1.0 if metric == "rbf" else reach * other_reach * (1 + self.entry_error)

    def tile(self, items: Ints | slice, targets: slice, dtype: Any) -> Array:
        left, right = self.items[items], self.targets[targets]
        if self.by_distance:
            return self._finished(self._squared_distances(left, right)).astype(dtype, copy=False)
        return self._finished(left.astype(dtype, copy=False) @ right.astype(dtype, copy=False).T)

    def _squared_distances(self, left: Array, right: Array) -> Floats:
        """In float64. Expanding the square lets BLAS do the work, but cancels for near pairs."""
        squares = np.zeros((len(left), len(right)))
        if left.shape[1] <= _FEW_FEATURES:
            for xs, ys in zip(left.T, right.T, strict=True):
                squares += np.square(np.subtract.outer(xs, ys, dtype=np.float64))
            return squares
        xs, ys = left - self.centre, right - self.centre
        norms = _squared_norms(xs)[:, None] + _squared_norms(ys)
        np.add(np.matmul(-2 * xs, ys.T, out=squares), norms, out=squares)
        near = np.flatnonzero(squares < np.multiply(norms, _CANCELLED, out=norms))
        for part in slices(len(near), BLOCK_CELLS // left.shape[1]):
            rows, columns = np.divmod(near[part], len(right))
            apart = np.subtract(left[rows], right[columns], dtype=np.float64)
            squares[rows, columns] = _squared_norms(apart)
        return squares

    def block(self, items: Ints) -> DenseBlock:
        entries = np.empty((len(items), self.shape[1]))
        for part in slices(self.shape[1], 4096):
            entries[:, part] = self.tile(items, part, np.float64)
        return DenseBlock(entries)

    def fold(self, operation: np.ufunc, lift: Any, items: Ints, totals: Floats) -> Floats:
        for targets, tile in self._strips(items):
            totals[targets] = operation(totals[targets], operation.reduce(lift(tile), axis=0))
        return totals

    def rises(self, items: Ints, floors: Floats, weights: Floats) -> Floats:
        rises = np.zeros(len(items))
        for targets, tile in self._strips(items):
            steps = np.diff(np.maximum.accumulate(np.vstack([floors[targets], tile])), axis=0)
            rises += np.einsum("ij,j->i", steps, weights[targets])
        return rises

    def _strips(self, items: Ints) -> Iterator[tuple[slice, Floats]]:
        """All of `items` against a few targets at a time, in float64."""
        if len(items):
            for targets in slices(self.shape[1], max(64, BLOCK_CELLS // len(items))):
                yield targets, self.tile(items, targets, np.float64)

    def blocks(self, items: Ints, cells: int = BLOCK_CELLS) -> Iterator[tuple[slice, Block]]:
        # A product with few rows would spend its time reading the targets.
        return super().blocks(items, max(cells, min(32 * self.shape[1], 1 << 22)))

    def prepared(self, clock: Clock, memory_limit: int) -> Matrix:
        size = self.n_cells * self.dtype.itemsize
        if size > memory_limit:
            return self
        require_memory(size, "keeping the similarities", "lower memory_limit to compute in tiles")
        clock.begin("building")
        entries = np.empty(self.shape, self.dtype)
        for rows in slices(self.shape[0], 256):
            for columns in slices(self.shape[1], 1024):
                entries[rows, columns] = self.tile(rows, columns, self.dtype)
                clock.check(rows.start / self.shape[0])
        kept = Dense(entries, self.largest)
        kept.entry_error, kept.underflow = self.entry_error, self.underflow
        return kept

    def nearest(self, n_neighbors: int) -> Deferred:
        """The graph in which each target keeps its `n_neighbors` most similar items."""
        optional_module("sklearn.neighbors", "sklearn")
        n_neighbors = min(n_neighbors, self.shape[0])
        require_memory(32.0 * n_neighbors * self.shape[1], "the graph", "lower n_neighbors")
        full = copy.copy(self)
        if self.metric == "euclidean":  # A missing entry is 0, so the others must be above it.
            full.scale = self.largest
        return Deferred(partial(full._graph, n_neighbors), full)

    def _graph(self, n_neighbors: int, clock: Clock) -> Sparse:
        from scipy.sparse import csc_array
        from sklearn.neighbors import NearestNeighbors

        items, targets = self.items, self.targets
        if self.by_distance:
            items, targets = (
                np.asarray(rows - self.centre, self.dtype) for rows in (items, targets)
            )
        else:
            # With all items padded to one length, the nearest has the largest dot product.
            norms = _squared_norms(items)
            items = np.column_stack([items, np.sqrt(norms.max(initial=0) - norms)])
            targets = np.pad(targets, [(0, 0), (0, 1)])
        found = np.empty((self.shape[1], n_neighbors), np.int64)
        entries = np.empty(found.shape, self.dtype)
        if found.size:
            index = NearestNeighbors(n_neighbors=n_neighbors).fit(items)
            size = min((1 << 32) // items.size, (1 << 23) // (n_neighbors * items.shape[1]))
            for part in slices(len(found), size):
                found[part] = index.kneighbors(targets[part], return_distance=False)
                left = self.items[found[part]].astype(np.float64)
                right = self.targets[part, None]
                terms = np.square(left - right) if self.by_distance else left * right
                entries[part] = np.maximum(self._finished(terms.sum(axis=2)), 0)
                clock.check(part.stop / len(found))
        offsets = np.arange(len(found) + 1) * n_neighbors
        graph = real_matrix(csc_array((entries.ravel(), found.ravel(), offsets), self.shape), "x")
        assert isinstance(graph, Sparse)
        return graph

    def _finished(self, products: Array) -> Array:
        """From dot products or squared distances, in place."""
        if self.metric == "rbf":
            with np.errstate(over="ignore"):
                return np.exp(np.multiply(products, -self.scale, out=products), out=products)
        if self.metric == "euclidean":
            return np.subtract(self.scale, np.sqrt(products, out=products), out=products)
        return np.maximum(products, 0, out=products)

    def _longest(self, features: Array, name: str) -> float:
        """The length of the longest row, from the centre."""
        longest = widest = 0.0
        for part in slices(len(features), BLOCK_CELLS // max(1, features.shape[1])):
            rows = features[part] - self.centre
            longest = max(longest, float(np.sqrt(_squared_norms(rows).max())))
            widest = max(widest, float(np.abs(rows).max(initial=0)))
        if not widest < 1e150 or (self.metric == "euclidean" and 0 < widest < 1e-140):
            raise ValueError(
                f"{name} spreads over {widest:g}, which float64 cannot square; scale it to between "
                "1e-140 and 1e150"
            )
        return longest

    def _normalized(self, features: Array) -> Array:
        """A copy in the working dtype. Centring it would round small differences away."""
        require_memory(features.size * self.dtype.itemsize, "the features", "use fewer of them")
        if self.metric != "cosine":
            return np.array(features, self.dtype, order="C")
        result = np.empty(features.shape, self.dtype)
        for part in slices(len(features), BLOCK_CELLS // max(1, features.shape[1])):
            rows = features[part].astype(np.float64)
            widest = np.abs(rows).max(axis=1, initial=0)
            rows /= np.where(widest > 0, widest, 1)[:, None]
            result[part] = rows / np.maximum(np.sqrt(_squared_norms(rows)), 1)[:, None]
        return result


def _features(data: Any, name: str) -> Array:
    if is_sparse(data):
        size = 2.0 * data.shape[0] * data.shape[1] * np.dtype(real_dtype(data.dtype)).itemsize
        require_memory(size, f"a dense copy of {name}", "reduce its dimension, or use FeatureBased")
        data = data.toarray()
    features = to_host(two_dimensional(data, name))
    check_entries(features, name, signed=True)
    return features


def _squared_norms(rows: Array) -> Array:
    norms: Array = np.einsum("ij,ij->i", rows, rows)
    return norms
