"""Size batches for the device, and decide whether to use it."""

import threading
import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.greedy import Batch, run_batch
from gpubsm._backends.cuda.passes import DeviceDense, sift
from gpubsm._backends.cuda.states import (
    CELLS_AT_ONCE,
    ComputedRows,
    DeviceStates,
    Rows,
    on_gpu,
    variant_of,
)
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts, unpadded
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import TileStates
from gpubsm._models.curves import MAX
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.machine import TooLargeError, format_bytes
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array

USABLE = 0.8  # Of the free memory; the rest is left to fragmentation and other users.

# Floors pay for their pass where many runs go on for long, after a few picks on the full rows.
FLOORED_CELLS, _MANY_RUNS, _LONG_RUN, _DENSE_STEPS, _SPARSE_PART = 1e9, 8, 8, 3, 0.15


class CudaBackend(Backend):
    name = "cuda"
    wave_scale = 64

    def __init__(self, device: Device, capped: bool, *arguments: Any) -> None:
        """Unless `capped`, batches may use the free device memory, whatever the memory limit."""
        super().__init__(*arguments)
        self.device, self.xp, self.capped = device, device.cupy, capped
        self.thread = threading.get_ident()
        self.scanned = 0  # Stored gains that steps have looked at.
        with _lock:
            _sharing.add(self)

    @property
    def budget(self) -> float:
        """Its share of the free memory. Other threads' calls on this GPU have theirs."""
        with _lock:
            threads = {other.thread for other in _sharing if other.device.id == self.device.id}
        memory = USABLE * self.device.free_bytes() / len(threads)
        return min(memory, self.memory_limit) if self.capped else memory

    def passing(self, matrix: Matrix) -> Matrix:
        stored = self.stored_columns()
        if (
            stored is None
            or stored.rule is not MAX
            or not isinstance(stored.matrix, Dense)
            or matrix.computed
        ):
            return matrix
        return DeviceDense(stored.matrix, on_gpu(stored.matrix, self, self.device)[0], self.device)

    @property
    def cold(self) -> bool:
        return not all(self.device.has_compiled(variant_of(part)) for part in self.column_parts())

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if isinstance(columns.matrix, Similarities) and not columns.matrix.has_kernels:
            return TileStates(columns, n_runs, ThreadPool(self.clock, self.threads))
        kind = ComputedRows if isinstance(columns.matrix, Similarities) else Rows
        return DeviceStates(kind(columns, self, self.device), columns, n_runs, self)

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        columns = self.stored_columns()
        if columns is None:
            return None
        runs, rows = Runs.blank(pool, starts), Rows(columns, self, self.device)
        run_bytes = 2 * columns.state.nbytes + 10 * len(pool) + 8 * runs.picks.shape[1] + 1024
        by_time = CELLS_AT_ONCE // (len(pool) * columns.matrix.row_cells)
        size, low = max(1, min(int(self.budget // run_bytes), by_time)), 0
        while low < len(starts) and self.clock.status is None:
            part = slice(low, min(low + size, len(starts)))
            try:
                with self.clock.guard():
                    runs.put(part, self._batch(rows, columns, pool, starts[part], policy))
                    self.clock.check()
                low = part.stop
            except MemoryError:
                size = (part.stop - low) // 2
                if not size:
                    raise TooLargeError(
                        f"one run needs {format_bytes(run_bytes)} of GPU memory beside the matrix, "
                        'and that is not free; free some, or use backend="cpu"'
                    ) from None
        return runs

    def _batch(
        self, rows: Rows, columns: Columns, pool: Pool, starts: Starts, policy: Policy
    ) -> Runs:
        """Many long runs on dense facility location go on above their lowest state."""
        roomy = int(starts.budgets_left.min()) >= _LONG_RUN * int(pool.integer_costs.max())
        large = (
            len(starts) >= _MANY_RUNS
            and len(starts) * len(pool) * rows.matrix.row_cells >= FLOORED_CELLS
        )
        if not (roomy and large and columns.rule is MAX and isinstance(columns.matrix, Dense)):
            return self._counted(rows, columns.state, pool, starts, policy).runs
        # No item can expire this early, so Greedy+ has nothing to add.
        first = self._counted(
            rows, columns.state, pool, starts, replace(policy, augment=False), _DENSE_STEPS
        )
        picks, device, floors = (
            first.runs.picks[:, :_DENSE_STEPS],
            self.device,
            first.states.min(axis=0),
        )
        state = device.download(floors)
        if (picks == NONE).any() or columns.matrix.part_above(
            pool.items, state, ThreadPool()
        ) > _SPARSE_PART:
            return self._counted(rows, columns.state, pool, starts, policy).runs
        items = np.union1d(pool.items, unpadded(starts.items))
        ends, targets, entries = sift(device, rows.stored[0], device.upload(items), floors)
        offsets = np.zeros(columns.matrix.shape[0] + 1, np.int64)
        offsets[items + 1] = np.diff(ends)
        above = replace(
            columns, matrix=Sparse(offsets.cumsum(), targets, entries, len(state), 0), state=state
        )
        lift = float(np.subtract(state, columns.state, dtype=float) @ columns.weights.astype(float))
        places = pool.places(picks)
        later = Starts(
            np.hstack([starts.items, picks]),
            np.hstack([starts.barred, picks]),
            starts.budgets_left - pool.integer_costs[places].sum(axis=1),
            starts.slacks - pool.reduced_costs[places].sum(axis=1),
        )
        short, policy = Rows(above, Workspace(), device), replace(policy, floor=policy.floor - lift)
        rest = self._counted(short, state, pool, later, policy).runs
        width = first.runs.picks.shape[1]
        return Runs(rest.values + lift, np.hstack([picks, rest.picks])[:, :width])

    def _counted(
        self, rows: Rows, state: Array, pool: Pool, starts: Starts, policy: Policy, steps: int = 0
    ) -> Batch:
        batch = run_batch(rows, state, pool, starts, policy, self.clock, steps)
        self.evaluations += batch.evaluated
        self.scanned += batch.scanned
        return batch


_sharing: weakref.WeakSet[CudaBackend] = weakref.WeakSet()
_lock = threading.Lock()
