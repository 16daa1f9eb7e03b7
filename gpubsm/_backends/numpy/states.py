"""The NumPy form of the gain kernel.

A rule's formulas are applied to a block of rows at a time, so that temporaries stay in the cache.
"""

from collections.abc import Iterator

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, Block
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints


class ColumnStates(States):
    """The states of a column-wise objective over a stored matrix, with one row for each run."""

    def __init__(self, columns: Columns, n_runs: int, clock: Clock) -> None:
        self.columns = columns
        self.clock = clock
        self.states = np.tile(columns.state, (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        update = self.columns.rule.update
        assert update is not None
        for part, block in self._blocks(items):
            index = block.index(runs[part])
            self.states[index] = update(np, block.entries, self.states[index])

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for part, block in self._blocks(items):
            if block.entries.ndim == 1:
                self._sweep_sparse(block, runs, gains[:, part])
            else:
                self._sweep_dense(block, runs, gains[:, part])
            self.clock.check()
        return gains

    def gains(self, runs: Ints, items: Ints) -> Floats:
        if len(runs) and runs[0] == runs[-1]:  # They are sorted, so there is only one run.
            return self.sweep(runs[:1], items)[0]
        gains = np.empty(len(items))
        for part, block in self._blocks(items):
            states = self.states[block.index(runs[part])]
            cells = self.columns.cells(block, states)
            gains[part] = block.row_sums(cells)
            self.clock.check()
        return gains

    def _sweep_sparse(self, block: Block, runs: Ints, out: Floats) -> None:
        """Write a sparse block's gains to `out`, one run at a time."""
        for row, run in enumerate(runs):
            cells = self.columns.cells(block, block.at(self.states[run]))
            out[row] = block.row_sums(cells)

    def _sweep_dense(self, block: Block, runs: Ints, out: Floats) -> None:
        """Write a dense block's gains to `out`, for as many runs at a time as fit in the cache."""
        runs_at_once = BLOCK_CELLS // max(1, block.entries.size)
        for group in slices(len(runs), runs_at_once):
            cells = self.columns.cells(block, self.states[runs[group], None])
            out[group] = block.row_sums(cells)

    def _blocks(self, items: Ints) -> Iterator[tuple[slice, Block]]:
        """Yield the items' rows in blocks, with the entries in the states' dtype."""
        for part, block in self.columns.matrix.blocks(items):
            block.entries = block.entries.astype(self.states.dtype, copy=False)
            yield part, block
