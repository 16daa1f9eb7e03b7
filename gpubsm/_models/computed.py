"""Facility location's states on computed similarities: each target's best entry."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpubsm._matrices.similarities import Similarities
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.inputs import namespace, to_host
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

_BYTES_PER_ENTRY = 20  # What a stored entry takes while the pieces are being put together.
_PASS_ROWS = 0.3  # What a pass costs, as a part of all rows, less what symmetry saves.
_MOST_STORED = 0.2  # A larger part of the entries is not worth storing as a sparse matrix.
_CREDIT_KEPT = 0.8  # A look that fails is cheap, so the next comes after a fifth of the rows.


class TileStates(States):
    """States whose gains come from the matrix's own passes, wherever its features lie."""

    round_size = 32  # A round reads every target's features, however few rows it has.

    def __init__(self, columns: Columns, n_runs: int, thread_pool: ThreadPool) -> None:
        assert columns.matrix.computed
        self.matrix = cast(Similarities, columns.matrix)
        self.weights = columns.weights
        self.thread_pool = thread_pool
        self.states = np.tile(columns.state, (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        targets = np.arange(len(self.weights))
        rows = self.matrix.dense(items, targets, self.thread_pool, self.states.dtype)
        self.states[runs] = np.maximum(self.states[runs], rows)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.matrix.sweep(items, self.states[runs], self.weights, self.thread_pool)


class FlooredStates(States):
    """States that change from computed rows to stored ones as soon as that pays.

    A target's floor is its lowest state over the runs. No entry below it can add to a gain any
    more. Once few enough entries lie above the floors, one pass stores them as a sparse matrix.
    """

    def __init__(self, columns: Columns, n_runs: int, workspace: Workspace) -> None:
        self.columns = columns
        self.n_runs = n_runs
        self.workspace = workspace
        self.inner = workspace.column_states(columns, n_runs)
        self.round_size = self.inner.round_size
        self.stored = False
        self.rows_computed = 0  # A pass is considered once these have cost as much as it would.

    def add(self, runs: Ints, items: Ints) -> None:
        self.inner.add(runs, items)
        self._count(items)
        n_items = self.columns.matrix.shape[0]
        if not self.stored and self.rows_computed > _PASS_ROWS * n_items:
            self._store_if_sparse()

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        self._count(items)
        return self.inner.sweep(runs, items)

    def gains(self, runs: Ints, items: Ints) -> Floats:
        self._count(items)
        return self.inner.gains(runs, items)

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        self._count(items)
        return self.inner.gains_in_place(runs, items)

    def _count(self, items: Ints) -> None:
        self.rows_computed += max(len(items), self.round_size)

    def _store_if_sparse(self) -> None:
        """Go on with only the entries above the floors, if a sample says that they are few."""
        matrix = self.columns.matrix
        thread_pool = ThreadPool(self.workspace.clock)
        items = np.arange(matrix.shape[0])
        states = self.inner.states
        lowest = to_host(states.min(axis=0))
        # A target without weight needs no entries.
        floors = np.where(self.columns.weights > 0, lowest, np.inf).astype(np.float64)

        part = matrix.part_above(items, floors, thread_pool)
        needed_bytes = _BYTES_PER_ENTRY * part * matrix.n_cells
        if part > _MOST_STORED or needed_bytes > self.workspace.memory_limit:
            self.rows_computed = int(_CREDIT_KEPT * _PASS_ROWS * len(items))
            return

        pieces = matrix.pieces(items, floors, thread_pool, matrix.dtype)
        above = replace(self.columns, matrix=matrix.holding(pieces, matrix.dtype))
        inner = self.workspace.column_states(above, self.n_runs)
        inner.states[:] = namespace(inner.states).asarray(states)
        self.inner = inner
        self.stored = True
