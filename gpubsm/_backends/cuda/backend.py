"""Size batches for the device, and decide whether to use it."""

from typing import Any

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.device import Device
from gpubsm._backends.cuda.greedy import run_batch
from gpubsm._backends.cuda.states import CELLS_AT_ONCE, ComputedRows, DeviceStates, Rows, variant_of
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.computed import TileStates
from gpubsm._models.states import Columns, States
from gpubsm._support.machine import Crew, TooLargeError, format_bytes

USABLE = 0.8  # Of the free memory; the rest is left to fragmentation and other users.


class CudaBackend(Backend):
    name = "cuda"
    wave_scale = 64

    def __init__(self, device: Device, capped: bool, *arguments: Any) -> None:
        """Unless `capped`, batches may use the free device memory, whatever the memory limit."""
        super().__init__(*arguments)
        self.device, self.xp, self.capped = device, device.cupy, capped

    @property
    def cold(self) -> bool:
        return not all(self.device.has_compiled(variant_of(part)) for part in self.column_parts())

    def column_states(self, columns: Columns, n_runs: int) -> States:
        if isinstance(columns.matrix, Similarities) and not columns.matrix.has_kernels:
            return TileStates(columns, n_runs, Crew(self.clock, self.threads))
        kind = ComputedRows if isinstance(columns.matrix, Similarities) else Rows
        return DeviceStates(kind(columns, self, self.device), columns, n_runs, self)

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs | None:
        columns = self.stored_columns()
        if columns is None:
            return None
        runs, rows = Runs.blank(pool, starts), Rows(columns, self, self.device)
        run_bytes = 2 * columns.state.nbytes + 10 * len(pool) + 8 * runs.picks.shape[1] + 1024
        memory = USABLE * self.device.free_bytes()
        memory = min(memory, self.memory_limit) if self.capped else memory
        by_time = CELLS_AT_ONCE // (len(pool) * columns.matrix.row_cells)
        size, low = max(1, min(int(memory // run_bytes), by_time)), 0
        while low < len(starts) and self.clock.status is None:
            part = slice(low, min(low + size, len(starts)))
            try:
                with self.clock.guard():
                    batch, evaluations = run_batch(
                        rows, columns.state, pool, starts[part], policy, self.clock
                    )
                    runs.put(part, batch)
                    self.evaluations += evaluations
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
