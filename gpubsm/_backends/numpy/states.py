"""The NumPy form of the gain kernel."""

import numpy as np

from gpubsm._matrices.layouts import BLOCK_CELLS, Block
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.rules import MAX
from gpubsm._models.states import Columns, States
from gpubsm._support.clock import Clock
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints

TILE_ITEMS, TILE_TARGETS = 256, 1024  # A tile is reduced while it is still in the L2 cache.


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


class TileStates(States):
    """Facility location's states: each target's best similarity."""

    round_size = 32  # A round reads every target's features, however few rows it has.

    def __init__(self, columns: Columns, n_runs: int, clock: Clock) -> None:
        assert isinstance(columns.matrix, Similarities)
        self.matrix, self.weights, self.clock = columns.matrix, columns.weights, clock
        self.states = np.tile(columns.state, (n_runs, 1))

    def add(self, runs: Ints, items: Ints) -> None:
        for targets in slices(self.matrix.shape[1], TILE_ITEMS * TILE_TARGETS // len(items)):
            tile = self.matrix.tile(items, targets, self.states.dtype)
            self.states[runs, targets] = np.maximum(self.states[runs, targets], tile)

    def sweep(self, runs: Ints, items: Ints) -> Floats:
        gains = np.zeros((len(runs), len(items)))
        for part in slices(len(items), TILE_ITEMS):
            width = TILE_TARGETS * (TILE_ITEMS // len(items[part]))
            for targets in slices(self.matrix.shape[1], width):
                tile = self.matrix.tile(items[part], targets, self.states.dtype)
                for row, run in enumerate(runs):
                    cells = MAX.gain(np, tile, self.states[run, targets])
                    gains[row, part] += np.multiply(cells, self.weights[targets], out=cells).sum(1)
            self.clock.check()
        return gains
