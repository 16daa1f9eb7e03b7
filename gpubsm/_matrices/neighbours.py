"""The graph in which each target keeps only its most similar items."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from gpubsm._matrices.ingest import real_matrix
from gpubsm._matrices.layouts import Deferred, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._support.clock import Clock
from gpubsm._support.machine import require_memory, slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Ints

_RANK = 8  # Of a sample's entry that becomes a floor,
_SURPLUS = 2  # so that about this many times the wanted entries lie above it.


def nearest(matrix: Similarities, n_neighbors: int) -> Deferred:
    n_neighbors = min(n_neighbors, matrix.shape[0])
    require_memory(
        32.0 * _SURPLUS * n_neighbors * matrix.shape[1], "the graph", "lower n_neighbors"
    )
    full = copy.copy(matrix)
    full.stands_in = True
    if (
        matrix.measure.metric == "euclidean"
    ):  # A missing entry is 0, so the others must be above it.
        full.measure = replace(matrix.measure, scale=matrix.largest)
    return Deferred(partial(_graph, full, n_neighbors), full)


def _graph(matrix: Similarities, count: int, clock: Clock) -> Sparse:
    """One pass with floors from a sample, and whole columns for the targets left short."""
    from scipy.sparse import csc_array, csr_array

    (n_items, n_targets), dtype, thread_pool = matrix.shape, matrix.dtype, ThreadPool(clock)
    items, short = np.arange(n_items), np.arange(n_targets * bool(count))
    found, entries = np.zeros((n_targets, count), np.int32), np.zeros((n_targets, count), dtype)
    if count and 4 * (kept := _SURPLUS * max(count, 4 * _RANK)) < n_items:
        sample = np.sort(np.random.default_rng(0).choice(n_items, n_items * _RANK // kept, False))
        floors = matrix.ranked(sample, short, _RANK, thread_pool, dtype).astype(np.float64)
        held = matrix.holding(matrix.pieces(items, floors, thread_pool, dtype), dtype)
        columns = csr_array((held.entries, held.targets, held.offsets), held.shape).tocsc()
        del held
        lengths = np.diff(columns.indptr)
        short, enough = np.flatnonzero(lengths < count), np.flatnonzero(lengths >= count)
        enough = enough[np.argsort(lengths[enough])]
        for part in slices(len(enough), (1 << 16) // count):
            some = enough[part]
            steps = np.arange(lengths[some[-1]])
            places = np.minimum(columns.indptr[some, None] + steps, columns.nnz - 1)
            padded = np.where(steps < lengths[some, None], columns.data[places], -1)
            places = np.take_along_axis(places, _highest(padded, count), 1)
            found[some], entries[some] = columns.indices[places], columns.data[places]
            clock.check()
    for part in slices(len(short), max(16, (1 << 23) // max(1, n_items))):
        tile = matrix.dense(items, short[part], thread_pool, dtype).T.copy()
        found[short[part]] = places = _highest(tile, count)
        entries[short[part]] = np.take_along_axis(tile, places, 1)
    offsets = np.arange(n_targets + 1) * count
    graph = real_matrix(
        csc_array((np.maximum(entries, 0).ravel(), found.ravel(), offsets), matrix.shape), "x"
    )
    assert isinstance(graph, Sparse)
    return graph


def _highest(rows: Array, count: int) -> Ints:
    return np.argpartition(rows, -count, axis=1)[:, -count:]
