"""Set up and run the chains of `anneal.py`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from gpubsm._clock import Clock
from gpubsm._machine import slices
from gpubsm._types import Floats, Ints
from gpubsm.backends.cpu.anneal import ANNEAL, Instance, new_chain
from gpubsm.backends.cpu.native import run_threads
from gpubsm.backends.protocol import Chains
from gpubsm.objectives.matrices import Dense, SparseBlock
from gpubsm.objectives.rules import COVER
from gpubsm.objectives.states import Columns

BYTES_PER_ENTRY = 64  # While the two layouts are being built.
_CHOSEN_PER_COLUMN = 6  # How many chosen items a shortened column can expect to hold.
TUNE = [0.2, 0.5]


def column_length(columns: Columns, chains: Chains) -> int | None:
    """How many entries of each target dense facility location keeps; None where all are kept."""
    if columns.rule is COVER or not isinstance(columns.matrix, Dense):
        return None
    length = 16 + _CHOSEN_PER_COLUMN * len(chains.pool) // len(chains.items)
    return length if length < len(chains.pool) else None


def run_chains(columns: Columns, chains: Chains, threads: int, clock: Clock) -> list[Ints]:
    anneal = ANNEAL.load(clock)
    pool = chains.pool[np.argsort(chains.pool.ticks, kind="stable")]
    instance, first_gains = _instance(
        columns, pool.items, pool.ticks, column_length(columns, chains), clock
    )
    members = np.flatnonzero(np.isin(pool.items, chains.items))
    limits = float(chains.work), chains.moves, *chains.temperatures, float(chains.goal)
    found = [chains.items] * len(chains.seeds)
    threads = min(threads, len(found))
    counters = [np.zeros(2, np.int64)]

    def serve(thread: int) -> None:
        for index in range(thread, len(found), threads):
            chain = new_chain(instance, first_gains, members, chains.seeds[index])
            counters.append(chain.counters)
            size = anneal(instance, chain, len(members), chains.room, *limits, *TUNE)
            found[index] = pool.items[chain.best[:size]]

    run_threads(serve, threads, instance.stop, clock, lambda: counters[-1][1] / chains.work)
    return found


def _instance(
    columns: Columns, items: Ints, ticks: Ints, length: int | None, clock: Clock
) -> tuple[Instance, Floats]:
    cover = columns.rule is COVER
    by_row = (
        _cells(columns, items, clock)
        if length is None
        else _top_cells(columns, items, length, clock)
    )
    by_row.eliminate_zeros()
    by_column = by_row.tocsc()
    clock.check()
    none = np.empty(0)
    if not cover:
        targets = np.repeat(np.arange(by_column.shape[1]), np.diff(by_column.indptr))
        order = np.lexsort((-by_column.data, targets))
        by_column.indices, by_column.data = by_column.indices[order], by_column.data[order]
    layouts: list[Any] = []
    for matrix in by_row, by_column:
        offsets, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)
        layouts += [offsets, indices, none if cover else matrix.data]
    weights = columns.state.copy() if cover else none
    return Instance._make([*layouts, weights, ticks, np.zeros(1, np.int64)]), by_row.sum(axis=1)


def _cells(columns: Columns, items: Ints, clock: Clock) -> Any:
    """What each entry gains over the included items, as CSR."""
    strips = []
    for part, block in columns.matrix.blocks(items, 1 << 20):
        cells = columns.cells(block, block.at(columns.state)).astype(np.float64)
        shape = part.stop - part.start, columns.matrix.shape[1]
        if isinstance(block, SparseBlock):
            offsets = np.searchsorted(block.rows, np.arange(shape[0] + 1))
            strips.append(csr_array((cells, block.targets, offsets), shape))
        else:
            strips.append(csr_array(cells))
        clock.check()
    return vstack(strips, format="csr")


def _top_cells(columns: Columns, items: Ints, length: int, clock: Clock) -> Any:
    """Each target's best entries, counted from the next best.

    This is exact whenever one of those is chosen. The caller scores every result in full anyway.
    """
    assert isinstance(columns.matrix, Dense)
    n_targets = columns.matrix.shape[1]
    places, cells = np.empty((n_targets, length), np.int32), np.empty((n_targets, length))
    for part in slices(n_targets, 1 + (1 << 18) // len(items)):
        strip = np.ascontiguousarray(columns.matrix.entries[items, part].T)
        order = np.argpartition(strip, -length - 1, axis=1)[:, -length - 1 :]
        top = np.take_along_axis(strip, order, axis=1)
        floor = np.maximum(top[:, :1], columns.state[part, None])
        places[part] = order[:, 1:]
        cells[part] = np.maximum(top[:, 1:] - floor, 0) * columns.weights[part, None]
        clock.check()
    offsets = np.arange(n_targets + 1) * length
    return csc_array((cells.ravel(), places.ravel(), offsets), (len(items), n_targets)).tocsr()
