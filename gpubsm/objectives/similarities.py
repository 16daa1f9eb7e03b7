"""Similarities between feature vectors, computed as they are needed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpubsm._clock import Clock
from gpubsm._inputs import check_entries, checked_choice, checked_number, to_host
from gpubsm._machine import optional_module, require_memory, slices
from gpubsm._types import Array, Floats, Ints
from gpubsm.objectives.ingest import is_sparse, real_dtype, real_matrix, two_dimensional
from gpubsm.objectives.matrices import (
    BLOCK_CELLS,
    Block,
    Deferred,
    Dense,
    DenseBlock,
    Matrix,
    Sparse,
)

METRICS = ("cosine", "dot", "rbf", "euclidean")


class Similarities(Matrix):
    """`items` and `targets` are normalized for "cosine", and centred for the distance metrics."""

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
        centre = others.mean(axis=0, dtype=np.float64) if self.by_distance and len(others) else 0.0
        self.items, reach = self._normalized(items, centre)
        self.targets, other_reach = (
            (self.items, reach) if targets is None else self._normalized(others, centre)
        )

        # `scale` is gamma for "rbf", and a limit on the distances for "euclidean".
        span = reach + other_reach
        self.scale = span
        error = (width + 8) * float(np.finfo(self.dtype).eps)
        squared_error = (width + 8) * 2.0**-52 * span**2  # From expanding |x - y|^2 in float64.
        if metric == "rbf":
            self.scale = 1 / max(1, width) if gamma is None else checked_number(gamma, "gamma")
            self.largest, self.entry_error = 1.0, error + 2 * self.scale * squared_error
        elif metric == "euclidean":
            self.largest, self.entry_error = span, error * span + 2 * squared_error**0.5
        else:
            self.largest = reach * other_reach * (1 + error)
            self.entry_error = error * self.largest

    @property
    def nbytes(self) -> int:
        return self.items.nbytes + self.targets.nbytes

    def tile(self, items: Ints | slice, targets: slice, dtype: Any) -> Array:
        # The expansion of a squared distance cancels, so it always runs in float64.
        precision = np.float64 if self.by_distance else dtype
        left = self.items[items].astype(precision, copy=False)
        right = self.targets[targets].astype(precision, copy=False)
        products = left @ right.T
        if self.by_distance:
            products *= -2
            products += _squared_norms(left)[:, None]
            products += _squared_norms(right)
        return self._finished(products).astype(dtype, copy=False)

    def block(self, items: Ints) -> DenseBlock:
        entries = np.empty((len(items), self.shape[1]))
        for part in slices(self.shape[1], 4096):
            entries[:, part] = self.tile(items, part, np.float64)
        return DenseBlock(entries)

    def strips(self, items: Ints) -> Iterator[tuple[slice, Floats]]:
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
        kept.entry_error = self.entry_error
        return kept

    def nearest(self, n_neighbors: int) -> Deferred:
        """The graph in which each target keeps its `n_neighbors` most similar items."""
        optional_module("sklearn.neighbors", "sklearn")
        n_neighbors = min(n_neighbors, self.shape[0])
        require_memory(32.0 * n_neighbors * self.shape[1], "the graph", "lower n_neighbors")
        return Deferred(partial(self._graph, n_neighbors), self)

    def _graph(self, n_neighbors: int, clock: Clock) -> Sparse:
        from scipy.sparse import csc_array
        from sklearn.neighbors import NearestNeighbors

        items, targets = self.items, self.targets
        if not self.by_distance:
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
                entries[part] = self._finished(terms.sum(axis=2))
                clock.check(part.stop / len(found))
        offsets = np.arange(len(found) + 1) * n_neighbors
        graph = real_matrix(csc_array((entries.ravel(), found.ravel(), offsets), self.shape), "x")
        assert isinstance(graph, Sparse)
        return graph

    def _finished(self, products: Array) -> Array:
        """From dot products or squared distances, in place."""
        np.maximum(products, 0, out=products)
        if self.metric == "rbf":
            products *= -self.scale
            np.exp(products, out=products)
        elif self.metric == "euclidean":
            np.subtract(self.scale, np.sqrt(products, out=products), out=products)
            np.maximum(products, 0, out=products)
        return products

    def _normalized(self, features: Array, centre: Floats | float) -> tuple[Array, float]:
        """A copy in the working dtype, and the length of its longest row."""
        require_memory(features.size * self.dtype.itemsize, "the features", "use fewer of them")
        result, reach = np.empty(features.shape, self.dtype), 0.0
        for part in slices(len(features), BLOCK_CELLS // max(1, features.shape[1])):
            rows = features[part].astype(np.float64) - centre
            if self.metric == "cosine":
                rows /= np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)[:, None]
                rows /= np.maximum(np.sqrt(_squared_norms(rows)), 1)[:, None]
            result[part] = rows
            reach = max(reach, float(np.sqrt(_squared_norms(rows).max())))
        return result, reach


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
