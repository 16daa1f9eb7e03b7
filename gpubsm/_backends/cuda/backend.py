"""The CUDA backend: it cuts a request into batches that fit the device, and runs them."""

import threading
import weakref
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.device import USABLE, Device
from gpubsm._backends.cuda.greedy import BatchOutcome, run_batch
from gpubsm._backends.cuda.passes import DeviceDense, sift
from gpubsm._backends.cuda.states import (
    CELLS_AT_ONCE,
    ComputedRows,
    DeviceStates,
    StoredRows,
    stored_on_gpu,
    variant_of,
)
from gpubsm._backends.protocol import NONE, Policy, Pool, Runs, Starts, unpadded
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import TileStates
from gpubsm._models.curves import MAX
from gpubsm._models.limits import Limits
from gpubsm._models.states import Columns, States, Workspace
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Ints

# What a run takes beside its two states.
_BYTES_PER_PLACE = 10  # A stored gain, and a share of a tile's result.
_BYTES_PER_PICK = 8
_BYTES_PER_RUN = 1024  # Its record, its nominees and the results of a few tiles.

# A target's floor is its lowest state over a batch's runs. Keeping only the entries above the
# floors takes a pass, which pays where many runs go on for long.
FLOORED_CELLS = 1e9  # The least cells in one sweep of all the runs.
_MANY_RUNS = 8
_LONG_RUN = 8  # The least picks that every run can afford.
_DENSE_STEPS = 3  # So many picks on the full rows raise the floors first.
_SPARSE_PART = 0.15  # If more of the entries lie above the floors, full rows are as fast.

# The backends that are alive, on any thread, since they share their GPU's memory.
_open_backends: weakref.WeakSet["CudaBackend"] = weakref.WeakSet()
_open_backends_lock = threading.Lock()


class CudaBackend(Backend):
    """Keeps the states on a GPU, and runs whole greedy runs there if the matrix is stored."""

    name = "cuda"
    wave_scale = 64

    def __init__(self, device: Device, capped: bool, *arguments: Any) -> None:
        """Open it with a `Backend`'s arguments. Batches obey the memory limit only if `capped`."""
        super().__init__(*arguments)
        self.device = device
        self.xp = device.cupy
        self.capped = capped
        self.thread = threading.get_ident()
        with _open_backends_lock:
            _open_backends.add(self)

    @property
    def batch_bytes(self) -> float:
        """The bytes that a batch may take. Each thread that uses this GPU has an equal share."""
        with _open_backends_lock:
            on_this_gpu = [other for other in _open_backends if other.device.id == self.device.id]
        n_threads = len({other.thread for other in on_this_gpu})
        share = USABLE * self.device.free_bytes() / n_threads
        return min(share, self.memory_limit) if self.capped else share

    def is_cold(self, limits: Limits | None) -> bool:
        return not all(self.device.has_compiled(variant_of(part)) for part in self.column_parts())

    def moved(self, array: Any) -> Any:
        return self.device.upload(array)

    def passing(self, matrix: Matrix) -> Matrix:
        if matrix.computed:
            return matrix
        for columns in self.column_parts():
            if columns.matrix is matrix and _is_dense_facility(columns):
                entries = stored_on_gpu(matrix, self, self.device).entries
                return DeviceDense(cast(Dense, matrix), entries, self.device)
        return matrix

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if not columns.matrix.computed:
            return DeviceStates(StoredRows(columns, self, self.device), columns, n_runs, self)
        matrix = cast(Similarities, columns.matrix)
        if matrix.has_kernels and matrix.measure.declaration.cuda_functor is not None:
            return DeviceStates(ComputedRows(columns, self, self.device), columns, n_runs, self)
        return TileStates(columns, n_runs, ThreadPool(self.clock, self.threads))

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        columns = self.stored_columns()
        if columns is None or pool.limits:  # The kernels know only the budget.
            return None
        runs = Runs.blank(pool, starts)
        rows = StoredRows(columns, self, self.device)
        run_bytes = _run_bytes(columns, len(pool), most_steps=runs.picks.shape[1])
        by_memory = int(self.batch_bytes // run_bytes)
        by_time = CELLS_AT_ONCE // (len(pool) * columns.matrix.row_cells)
        batch_size = max(1, min(by_memory, by_time))

        n_done = 0
        while n_done < len(starts) and self.clock.status is None:
            part = slice(n_done, min(n_done + batch_size, len(starts)))
            try:
                with self.clock.guard():
                    runs.put(part, self._run_part(rows, columns, pool, starts[part], policy))
                    self.clock.check()
                n_done = part.stop
            except MemoryError:  # The device had less to give than it reported.
                batch_size = (part.stop - part.start) // 2
                if not batch_size:
                    raise
        return runs

    def _run_part(
        self, rows: StoredRows, columns: Columns, pool: Pool, starts: Starts, policy: Policy
    ) -> Runs:
        """Run one batch, above its floors if that pays."""
        if _floors_may_pay(columns, pool, starts):
            runs = self._run_above_floors(rows, columns, pool, starts, policy)
            if runs is not None:
                return runs
        return self._run_counted(rows, columns.state, pool, starts, policy).runs

    def _run_above_floors(
        self, rows: StoredRows, columns: Columns, pool: Pool, starts: Starts, policy: Policy
    ) -> Runs | None:
        """Take a few picks on the full rows, and the rest on only the entries above the floors.

        It gives up and returns None if a run ends that early, or too many entries are left.
        """
        # No item can expire this early, so Greedy+ has nothing to add.
        plain = replace(policy, augment=False)
        opening = self._run_counted(rows, columns.state, pool, starts, plain, _DENSE_STEPS)
        first_picks = opening.runs.picks[:, :_DENSE_STEPS]
        device_floors = opening.states.min(axis=0)
        floors = self.device.download(device_floors)
        if (first_picks == NONE).any():
            return None
        if columns.matrix.part_above(pool.items, floors, ThreadPool()) > _SPARSE_PART:
            return None

        items = np.union1d(pool.items, unpadded(starts.items))
        above = replace(columns, matrix=_entries_above(rows, items, device_floors), state=floors)
        # A workspace of its own, so that the sparse matrix is freed with this batch.
        short_rows = StoredRows(above, Workspace(), self.device)
        # The later runs count their values from the floors up.
        heights = np.subtract(floors, columns.state, dtype=np.float64)
        value_of_floors = float(heights @ columns.weights.astype(np.float64))
        later_policy = replace(policy, least_value=policy.least_value - value_of_floors)
        later_starts = _extended(starts, first_picks, pool)
        later = self._run_counted(short_rows, floors, pool, later_starts, later_policy).runs

        most_steps = opening.runs.picks.shape[1]
        picks = np.hstack([first_picks, later.picks])[:, :most_steps]
        return Runs(values=later.values + value_of_floors, picks=picks)

    def _run_counted(
        self,
        rows: StoredRows,
        state: Array,
        pool: Pool,
        starts: Starts,
        policy: Policy,
        step_limit: int | None = None,
    ) -> BatchOutcome:
        """Call `run_batch`, and count its evaluations."""
        outcome = run_batch(rows, state, pool, starts, policy, self.clock, step_limit)
        self.evaluations += outcome.evaluated
        return outcome


def _run_bytes(columns: Columns, n_places: int, most_steps: int) -> int:
    """Estimate the device memory that one run takes."""
    states = 2 * columns.state.nbytes
    return states + _BYTES_PER_PLACE * n_places + _BYTES_PER_PICK * most_steps + _BYTES_PER_RUN


def _is_dense_facility(stored: Columns) -> bool:
    return stored.rule is MAX and not stored.matrix.sparse


def _floors_may_pay(columns: Columns, pool: Pool, starts: Starts) -> bool:
    """Return whether these are many long runs on a large, dense facility location problem."""
    if not _is_dense_facility(columns) or len(starts) < _MANY_RUNS:
        return False
    long_runs = int(starts.budgets_left.min()) >= _LONG_RUN * int(pool.integer_costs.max())
    sweep_cells = len(starts) * len(pool) * columns.matrix.row_cells
    return long_runs and sweep_cells >= FLOORED_CELLS


def _entries_above(rows: StoredRows, items: Ints, floors: Any) -> Sparse:
    """Return a matrix on the device with only these rows' entries above the floors."""
    device = rows.device
    n_items, n_targets = rows.matrix.shape
    kept_offsets, targets, entries = sift(device, rows.arrays.entries, device.upload(items), floors)
    lengths = np.zeros(n_items, np.int64)
    lengths[items] = np.diff(kept_offsets)
    offsets = np.append(0, lengths.cumsum())
    return Sparse(offsets, targets, entries, n_targets, rows.matrix.largest)


def _extended(starts: Starts, picks: Ints, pool: Pool) -> Starts:
    """Return the start sets with each run's picks added and paid for."""
    places = pool.places(picks)
    return Starts(
        items=np.hstack([starts.items, picks]),
        barred=np.hstack([starts.barred, picks]),
        budgets_left=starts.budgets_left - pool.integer_costs[places].sum(axis=1),
        slacks=starts.slacks - pool.reduced_costs[places].sum(axis=1),
    )
