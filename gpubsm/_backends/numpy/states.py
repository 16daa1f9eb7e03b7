"""The NumPy form of the gain kernel."""

import numpy as np

from gpubsm._matrices.blocks import BLOCK_CELLS, Block
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints


class ColumnStates(States):
    def __init__(self, columns: Columns, n_runs: int, clock: Clock) -> None:
        self.columns, self.clock = columns, clock
        self.states = np.tile(columns.state, (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        update = self.columns.rule.update
        assert update is not None
        for part, block in self.columns.matrix.blocks(items):
            index = block.index(runs[part])
            self.states[index] = update(np, self._entries(block).entries, self.states[index])

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.empty((len(runs), len(items)))
        for part, block in self.columns.matrix.blocks(items):
            self._entries(block)
            if block.entries.ndim == 1:
                for row, run in enumerate(runs):
                    cells = self.columns.cells(block, block.at(self.states[run]))
                    gains[row, part] = block.row_sums(cells)
            else:
                for group in slices(len(runs), BLOCK_CELLS // max(1, block.entries.size)):
                    cells = self.columns.cells(block, self.states[runs[group], None])
                    gains[group, part] = block.row_sums(cells)
            self.clock.check()
        return gains

    def gains(self, runs: Ints, items: Ints) -> Floats:
        if len(runs) and runs[0] == runs[-1]:
            single: Floats = self.sweep(runs[:1], items)[0]
            return single
        gains = np.empty(len(items))
        for part, block in self.columns.matrix.blocks(items):
            states = self.states[block.index(runs[part])]
            gains[part] = block.row_sums(self.columns.cells(self._entries(block), states))
            self.clock.check()
        return gains

    def _entries(self, block: Block) -> Block:
        block.entries = block.entries.astype(self.states.dtype, copy=False)
        return block
