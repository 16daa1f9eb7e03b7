"""Size batches for the device, and decide whether to use it."""

from __future__ import annotations

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._backends.cuda.greedy import run_batch
from gpubsm._backends.cuda.states import CELLS_AT_ONCE, ComputedRows, DeviceStates, Rows, variant_of
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnObjective
from gpubsm._models.mixture import leaves
from gpubsm._models.states import Columns, States
from gpubsm._objectives.base import Objective
from gpubsm._support.clock import Clock
from gpubsm._support.machine import TooLargeError, format_bytes, warn_caller
from gpubsm._support.types import Ints

_USABLE = 0.8  # Of the free memory; the rest is left to fragmentation and other users.


class CudaBackend(Backend):
    name = "cuda"
    wave_scale, slowdown = 64, 1

    def __init__(
        self,
        objective: Objective,
        given: Ints,
        clock: Clock,
        memory_limit: int,
        device: Device,
        capped: bool = False,
    ) -> None:
        super().__init__(objective, given, clock, memory_limit)
        self.device, self.xp, self.capped = device, device.cupy, capped

    @property
    def cold(self) -> bool:
        columnwise = (part for part in leaves(self.objective) if isinstance(part, ColumnObjective))
        return not all(
            self.device.has_compiled(variant_of(part._start(self))) for part in columnwise
        )

    def column_states(self, columns: Columns, n_runs: int) -> States:
        kind = ComputedRows if isinstance(columns.matrix, Similarities) else Rows
        return DeviceStates(kind(columns, self, self.device), columns, n_runs, self)

    def run(self, pool: Pool, starts: Starts, policy: Policy) -> Runs:
        columns = self.stored_columns()
        if columns is None:
            return super().run(pool, starts, policy)
        runs, rows = Runs.blank(pool, starts), Rows(columns, self, self.device)
        run_bytes = 2 * columns.state.nbytes + 10 * len(pool) + 8 * runs.picks.shape[1] + 1024
        memory = _USABLE * self.device.free_bytes()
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


def open_cuda(
    objective: Objective,
    given: Ints,
    clock: Clock,
    memory_limit: int,
    *,
    required: bool,
    capped: bool,
) -> CudaBackend | None:
    """None sends the job to the CPU, with a warning unless there simply is no GPU."""
    try:
        device = checked_device()
    except Unavailable as error:
        if required:
            raise RuntimeError(f'backend="cuda" is unavailable: {error}') from error
        if error.gpu_present:
            warn_caller(f"using the CPU, because {error}")
        return None
    matrices = [getattr(part, "_matrix", None) for part in leaves(objective) if part._trusted]
    needed = sum(matrix.nbytes for matrix in matrices if matrix and not matrix.on_device)
    if needed > _USABLE * (free := device.free_bytes()):
        warn_caller(
            f"using the CPU, because the matrix takes {format_bytes(needed)} and the GPU has "
            f"{format_bytes(free)} free; float32 or a sparse matrix would take less"
        )
        return None
    return CudaBackend(objective, given, clock, memory_limit, device, capped)


_verdicts: dict[tuple[object, int], str | None] = {}


def checked_device() -> Device:
    """The current GPU, once a tiny problem has come out on it as it does in NumPy."""
    from gpubsm._solver.selfcheck import first_use_check

    device = Device()
    key = device.cupy, device.id
    if key not in _verdicts:
        try:
            difference = first_use_check(device)
            _verdicts[key] = (
                difference and f"the GPU failed its check ({difference}); run gpubsm doctor"
            )
        except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
            reason = " ".join(str(error).split())[:300]
            failure = (
                f"the GPU cannot run the kernels ({type(error).__name__}: {reason}); {INSTALL}"
            )
            raise Unavailable(failure, True) from error
    if verdict := _verdicts[key]:
        raise Unavailable(verdict, True)
    return device
