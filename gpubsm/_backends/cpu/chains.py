"""Set up and run the chains of `anneal.py`."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from gpubsm._backends.cpu.anneal import ANNEAL, Instance, new_chain
from gpubsm._backends.cpu.native import run_threads
from gpubsm._backends.protocol import Chains
from gpubsm._matrices.layouts import Dense, Sparse, SparseBlock
from gpubsm._models.rules import COVER
from gpubsm._models.states import Columns
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.types import Ints

_BYTES_PER_ENTRY = 64  # While the two layouts are being built.
_CHOSEN_PER_COLUMN = 4  # How many chosen items a shortened column can expect to hold.


class Annealer:
    """Holds one pool's rows in both layouts, for as many rounds as use that pool."""

    def __init__(self, columns: Columns, chains: Chains, clock: Clock) -> None:
        self.source, self.clock = chains.pool, clock
        self.pool = chains.pool[np.argsort(chains.pool.ticks, kind="stable")]
        cover, length = columns.rule is COVER, _column_length(columns, chains)
        if length is None:
            by_row = _cells(columns, self.pool.items, clock)
            by_column = by_row.tocsc() if cover else _descending(by_row.tocsc())
        else:
            by_column = _top_cells(columns, self.pool.items, length, clock)
            by_row = by_column.tocsr()
        self.first_gains = by_row.sum(axis=1)
        self.arrays: list[Any] = []
        for matrix in by_row, by_column:
            self.arrays += [matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)]
            self.arrays.append(np.empty(0) if cover else matrix.data)
        self.arrays += [columns.state.copy() if cover else np.empty(0), self.pool.ticks]
        self.arrays += [len(self.pool), cover]

    @staticmethod
    def bytes_needed(columns: Columns, chains: Chains) -> int:
        matrix, items = columns.matrix, chains.pool.items
        if isinstance(matrix, Sparse):
            return _BYTES_PER_ENTRY * int(matrix.lengths(items).sum())
        return _BYTES_PER_ENTRY * matrix.shape[1] * (_column_length(columns, chains) or len(items))

    def run(self, chains: Chains, threads: int) -> list[Ints]:
        anneal = ANNEAL.load(self.clock)
        instance = Instance._make([*self.arrays, np.zeros(1, np.int64)])
        members = np.flatnonzero(np.isin(self.pool.items, chains.items))
        limits = float(chains.work), chains.moves, *chains.temperatures, float(chains.goal)
        found = [chains.items] * len(chains.seeds)
        threads = min(threads, len(found))
        counters = [np.zeros(2, np.int64)]

        def serve(thread: int) -> None:
            for index in range(thread, len(found), threads):
                chain = new_chain(instance, self.first_gains, members, chains.seeds[index])
                counters.append(chain.counters)
                size = anneal(instance, chain, len(members), chains.room, *limits)
                found[index] = self.pool.items[chain.best[:size]]

        run_threads(
            serve, threads, instance.stop, self.clock, lambda: counters[-1][1] / chains.work
        )
        return found


def _column_length(columns: Columns, chains: Chains) -> int | None:
    """How many entries of each target dense facility location keeps; None where all are kept."""
    if columns.rule is COVER or not isinstance(columns.matrix, Dense):
        return None
    length = 12 + _CHOSEN_PER_COLUMN * len(chains.pool) // len(chains.items)
    return length if length < len(chains.pool) else None


def _cells(columns: Columns, items: Ints, clock: Clock) -> Any:
    """What each entry gains over the included items, as CSR."""
    strips = []
    for part, block in columns.matrix.blocks(items, 1 << 20):
        cells = columns.cells(block, block.at(columns.state)).astype(np.float64, copy=False)
        shape = part.stop - part.start, columns.matrix.shape[1]
        if isinstance(block, SparseBlock):
            offsets = np.searchsorted(block.rows, np.arange(shape[0] + 1))
            strips.append(csr_array((cells, block.targets, offsets), shape))
        else:
            strips.append(csr_array(cells))
        clock.check()
    matrix = vstack(strips, format="csr")
    matrix.eliminate_zeros()
    return matrix


def _descending(by_column: Any) -> Any:
    targets = np.repeat(np.arange(by_column.shape[1]), np.diff(by_column.indptr))
    order = np.lexsort((-by_column.data, targets))
    return csc_array(
        (by_column.data[order], by_column.indices[order], by_column.indptr), by_column.shape
    )


def _top_cells(columns: Columns, items: Ints, length: int, clock: Clock) -> Any:
    """Each target's best entries in descending order, counted from the next best, as CSC.

    This is exact whenever one of those is chosen. The caller scores every result in full anyway.
    """
    assert isinstance(columns.matrix, Dense)
    n_targets = columns.matrix.shape[1]
    places, cells = np.empty((n_targets, length), np.int32), np.empty((n_targets, length))
    for part in slices(n_targets, 1 + (1 << 17) // len(items)):
        strip = np.negative(columns.matrix.entries[items, part].T, order="C")
        order = np.argpartition(strip, length, axis=1)[:, : length + 1]
        order = np.take_along_axis(order, np.take_along_axis(strip, order, 1).argsort(axis=1), 1)
        top = -np.take_along_axis(strip, order, 1)
        floor = np.maximum(top[:, -1:], columns.state[part, None])
        places[part] = order[:, :-1]
        cells[part] = np.maximum(top[:, :-1] - floor, 0) * columns.weights[part, None]
        clock.check()
    offsets = np.arange(n_targets + 1) * length
    return csc_array((cells.ravel(), places.ravel(), offsets), (len(items), n_targets))
