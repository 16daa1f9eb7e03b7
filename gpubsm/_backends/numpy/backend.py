"""Gains as array operations."""

from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.states import ColumnStates, TileStates
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.states import Columns, States


class NumpyBackend(Backend):
    name, slowdown = "numpy", 16

    def column_states(self, columns: Columns, n_runs: int) -> States:
        kind = TileStates if isinstance(columns.matrix, Similarities) else ColumnStates
        return kind(columns, n_runs, self.clock)
