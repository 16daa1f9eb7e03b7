"""Gains as array operations."""

from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.states import ColumnStates
from gpubsm._models.computed import TileStates
from gpubsm._models.states import Columns, States
from gpubsm._support.threads import ThreadPool


class NumpyBackend(Backend):
    """Computes gains with NumPy. It has no fused loop, so greedy itself runs in Python."""

    name = "numpy"
    slowdown = 16  # About how many times longer a gain takes than in the compiled kernels.

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if columns.matrix.computed:
            return TileStates(columns, n_runs, ThreadPool(self.clock, self.threads))
        return ColumnStates(columns, n_runs, self.clock)
