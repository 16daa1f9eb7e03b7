"""Column-wise states whose gains come from the compiled kernels, on all cores."""

import numpy as np

from gpubsm._backends.cpu.kernels import SWEEP_ROWS, TILE, KernelMatrix
from gpubsm._backends.cpu.native import address, aligned_copy, indices
from gpubsm._models.states import States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Floats, Ints

# The items of one call are cut into slices, which are the threads' tasks.
_SLICES_PER_THREAD = 8  # Several, so that the threads finish at about the same time.
_LEAST_SLICE_WORK = 5e5  # Enough to pay for starting a thread.
_MOST_SLICE_WORK = 2e7  # The clock is read only between slices.
_ROW_OVERHEAD = 10  # The work of a row beside that of its cells.

_LEAST_TILED_RUNS = TILE - 1  # With fewer, too much of each tile would be padding.


class CompiledStates(States):
    """The states of a column-wise objective over a stored matrix, with one row for each run."""

    def __init__(self, matrix: KernelMatrix, n_runs: int, threads: int, clock: Clock) -> None:
        self.matrix = matrix
        self.clock = clock
        self.thread_pool = ThreadPool(clock, threads)
        self.states = aligned_copy(matrix.columns.state, n_runs)
        self._states_address = address(self.states)

    def add(self, runs: Ints, items: Ints) -> None:
        runs = indices(runs)
        items = indices(items)
        kernel = self.matrix.kernels.add.load(self.clock).ctypes
        record = self.matrix.packed_record
        kernel(record, self._states_address, address(runs), address(items), len(items))

    def gains(self, runs: Ints, items: Ints) -> Floats:
        runs = indices(runs)
        items = indices(items)
        gains = np.empty(len(items))
        kernel = self.matrix.kernels.gains.load(self.clock).ctypes
        record = self.matrix.packed_record

        def evaluate(part: slice) -> None:
            kernel(
                record,
                self._states_address,
                address(runs[part]),
                address(items[part]),
                part.stop - part.start,
                address(gains[part]),
            )

        slice_size = self._slice_size(len(items), passes=1)
        self.thread_pool.map(evaluate, list(slices(len(items), slice_size)), reports=False)
        return gains

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        if self.matrix.kernels.sweep is None or len(runs) < _LEAST_TILED_RUNS:
            gains = self.gains(np.repeat(runs, len(items)), np.tile(items, len(runs)))
            return gains.reshape(len(runs), len(items))
        padded_gains = self._sweep_tiles(_padded_to_tiles(runs), _padded_to_tiles(items))
        return padded_gains[: len(runs), : len(items)]

    def _sweep_tiles(self, runs: Ints, items: Ints) -> Floats:
        """Return the (runs, items) gains, where both counts are multiples of TILE."""
        assert self.matrix.kernels.sweep is not None
        kernel = self.matrix.kernels.sweep.load(self.clock).ctypes
        record = self.matrix.packed_record
        gains = np.zeros((len(runs), len(items)))

        def evaluate(part: slice) -> None:
            kernel(
                record,
                self._states_address,
                address(runs),
                len(runs),
                address(items[part]),
                part.stop - part.start,
                address(gains[0, part]),
                len(items),
            )

        slice_size = self._slice_size(len(items), passes=len(runs) // TILE)
        slice_size += -slice_size % SWEEP_ROWS  # Up to the kernel's whole blocks of rows.
        self.thread_pool.map(evaluate, list(slices(len(items), slice_size)), reports=False)
        return gains

    def _slice_size(self, n_items: int, passes: int) -> int:
        """Return how many items a task should hold, if each row is read `passes` times."""
        stored = self.matrix.matrix
        row_work = passes * (_ROW_OVERHEAD + stored.row_cells * stored.cell_work)
        even_share = n_items * row_work / (_SLICES_PER_THREAD * self.thread_pool.size)
        slice_work = min(max(even_share, _LEAST_SLICE_WORK), _MOST_SLICE_WORK)
        return max(1, int(slice_work / row_work))


def _padded_to_tiles(numbers: Ints) -> Ints:
    """Repeat the last number until the length is a multiple of TILE."""
    padding = np.repeat(numbers[-1:], -len(numbers) % TILE)
    return indices(np.append(numbers, padding))
