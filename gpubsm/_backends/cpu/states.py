"""Column-wise states whose gains come from the compiled kernels, on all cores."""

import numpy as np

from gpubsm._backends.cpu.kernels import TILE, Kernels, kernels_for
from gpubsm._backends.cpu.native import address, aligned_copy, indices
from gpubsm._matrices.layouts import Dense, Sparse
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

_SLICE_WORK = 5e5  # Enough to pay for starting a thread.
_LONGEST_SLICE = 2e7


class Table:
    """A host matrix and its weights, as the kernels take them."""

    def __init__(self, columns: Columns, matrix: Dense | Sparse) -> None:
        self.matrix, self.weights = matrix, aligned_copy(columns.weights)
        sparse = isinstance(matrix, Sparse)
        indices = (matrix.offsets, matrix.targets) if isinstance(matrix, Sparse) else (None, None)
        arrays = matrix.entries, *indices, self.weights
        self.layout = np.array([*map(address, arrays), matrix.shape[1]], np.int64)
        self.address = address(self.layout)
        self.variant = columns.rule.name, sparse, matrix.dtype.name, columns.state.dtype.name
        self.kernels: Kernels = kernels_for(*self.variant)


class CompiledStates(States):
    def __init__(
        self, table: Table, columns: Columns, n_runs: int, threads: int, clock: Clock
    ) -> None:
        self.table, self.threads, self.clock = table, threads, clock
        self.states = aligned_copy(columns.state, n_runs)
        self._head = table.address, address(self.states)

    def add(self, runs: Ints, items: Ints) -> None:
        runs, items = indices(runs), indices(items)
        add = self.table.kernels.add.load(self.clock).ctypes
        add(*self._head, address(runs), address(items), len(items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        runs, items, gains = indices(runs), indices(items), np.empty(len(items))
        kernel = self.table.kernels.gains.load(self.clock).ctypes

        def work(part: slice) -> None:
            count = part.stop - part.start
            kernel(
                *self._head, address(runs[part]), address(items[part]), count, address(gains[part])
            )

        parts = list(slices(len(items), self._slice_size(len(items), 1)))
        ThreadPool(self.clock, self.threads).map(work, parts, reports=False)
        return gains

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        if self.table.kernels.sweep is None or len(runs) < TILE - 1:
            pairs = np.repeat(runs, len(items)), np.tile(items, len(runs))
            return self.gains(*pairs).reshape(len(runs), len(items))
        kernel = self.table.kernels.sweep.load(self.clock).ctypes
        shape = len(runs), len(items)
        runs, items = (np.append(a, np.repeat(a[-1:], -len(a) % TILE)) for a in (runs, items))
        gains = np.zeros((len(runs), len(items)))

        def work(part: slice) -> None:
            rows, out = (address(items[part]), part.stop - part.start), address(gains[0, part])
            kernel(*self._head, address(runs), len(runs), *rows, out, len(items))

        size = -(-self._slice_size(len(items), len(runs) // TILE) // 32) * 32
        ThreadPool(self.clock, self.threads).map(
            work, list(slices(len(items), size)), reports=False
        )
        return gains[: shape[0], : shape[1]]

    def _slice_size(self, count: int, n_runs: int) -> int:
        matrix = self.table.matrix
        row_work = n_runs * (10 + matrix.row_cells * matrix.cell_work)
        work = min(max(count * row_work / (8 * self.threads), _SLICE_WORK), _LONGEST_SLICE)
        return max(1, int(work / row_work))
