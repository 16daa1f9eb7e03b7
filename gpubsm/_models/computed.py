"""Facility location's states on computed similarities: each target's best entry."""

from typing import Any

import numpy as np

from gpubsm._matrices.similarities import Similarities
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.inputs import namespace, to_host
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

_BYTES_PER_ENTRY = 20  # While the pieces are being put together.
_PASS_ROWS = 0.3  # As a part of all rows: what a pass costs, less what symmetry saves.


class TileStates(States):
    """Through the matrix's own passes, wherever its features lie."""

    round_size = 32  # A round reads every target's features, however few rows it has.

    def __init__(self, columns: Columns, n_runs: int, thread_pool: ThreadPool) -> None:
        assert isinstance(columns.matrix, Similarities)
        self.matrix, self.weights, self.thread_pool = columns.matrix, columns.weights, thread_pool
        self.states = np.tile(columns.state, (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        rows = self.matrix.dense(
            items, np.arange(len(self.weights)), self.thread_pool, self.states.dtype
        )
        self.states[runs] = np.maximum(self.states[runs], rows)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        return self.matrix.sweep(items, self.states[runs], self.weights, self.thread_pool)


class FlooredStates(States):
    """No entry below every run's state can add to a gain. Once the others fit, it keeps them."""

    def __init__(self, columns: Columns, n_runs: int, workspace: Workspace) -> None:
        self.columns, self.n_runs, self.workspace = columns, n_runs, workspace
        self.inner = workspace.column_states(columns, n_runs)
        self.round_size, self.floored = self.inner.round_size, False
        self.rows = 0  # Computed since it last looked, which pay for the pass.

    def add(self, runs: Ints, items: Ints) -> None:
        self.inner.add(runs, items)
        self.rows += max(len(items), self.round_size)
        n_items = self.columns.matrix.shape[0]
        if not self.floored and self.rows > _PASS_ROWS * n_items:
            self._try_floors(self.inner.states)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        self.rows += max(len(items), self.round_size)
        return self.inner.sweep(runs, items)

    def gains(self, runs: Ints, items: Ints) -> Floats:
        self.rows += max(len(items), self.round_size)
        return self.inner.gains(runs, items)

    def gains_in_place(self, runs: Ints, items: Ints) -> Any:
        self.rows += max(len(items), self.round_size)
        return self.inner.gains_in_place(runs, items)

    def _try_floors(self, states: Any) -> None:
        columns, workspace = self.columns, self.workspace
        matrix, thread_pool = columns.matrix, ThreadPool(workspace.clock)
        items = np.arange(matrix.shape[0])
        floors = np.where(columns.weights > 0, to_host(states.min(axis=0)), np.inf).astype(
            np.float64
        )
        part = matrix.part_above(items, floors, thread_pool)
        if part > 0.2 or _BYTES_PER_ENTRY * part * matrix.n_cells > workspace.memory_limit:
            self.rows = int(0.8 * _PASS_ROWS * len(items))
            return
        held = matrix.holding(matrix.pieces(items, floors, thread_pool, matrix.dtype), matrix.dtype)
        inner = workspace.column_states(
            Columns(held, columns.rule, columns.weights, columns.state), self.n_runs
        )
        inner.states[:] = namespace(inner.states).asarray(states)
        self.inner, self.floored = inner, True
