"""Open the GPU, if it works and can take the problem."""

import threading
from functools import partial
from typing import cast

from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.backend import CudaBackend
from gpubsm._backends.cuda.bands import Form
from gpubsm._backends.cuda.device import INSTALL, USABLE, Device, Unavailable
from gpubsm._backends.cuda.features import on_gpu
from gpubsm._backends.cuda.processor import serve, serve_on_host
from gpubsm._backends.cuda.products import cublas_obstacle
from gpubsm._backends.cuda.sources import PassVariant
from gpubsm._matrices.gpus import Gpus, Served
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.measures import Measure, Side
from gpubsm._matrices.processor import Task
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.cholesky import CholeskyModel
from gpubsm._models.columns import column_terms
from gpubsm._models.model import Model
from gpubsm._problem.options import Options
from gpubsm._solver.passcheck import first_pass_check
from gpubsm._solver.passes import passes_ahead, with_passes_moved
from gpubsm._solver.selfcheck import first_use_check
from gpubsm._support.clock import Clock
from gpubsm._support.machine import format_bytes, free_memory, full_gpu_as_memory_error, warn_caller
from gpubsm._support.types import Ints

_HOST_MEMORY_PART = 0.5  # The search keeps its entries on the host, and may take this part of it.
_LONGEST_REASON = 300  # In characters. A compiler's log can run to pages.


class _InUse(threading.local):
    """The GPU on which this thread's current call may have allocated."""

    device: Device | None = None


_in_use = _InUse()

# What a first-use check found wrong, or None. The key is the CuPy module, the GPU, and the variant
# of a pass or else None.
_differences: dict[tuple[object, int, PassVariant | None], str | None] = {}


def open_cuda(model: Model, given: Ints, options: Options, clock: Clock) -> CudaBackend | None:
    """Return the CUDA backend, or None to use the CPU.

    Falling back to the CPU comes with a warning, unless there simply is no GPU.
    """
    try:
        device = device_for(model)
    except Unavailable as error:
        _refuse_or_warn(error, options)
        return None

    needed = _upload_bytes(model)
    free = device.free_bytes()
    if needed > USABLE * free:
        warn_caller(
            f"using the CPU, because the matrix takes {format_bytes(needed)} and the GPU has "
            f"{format_bytes(free)} free; float32 or a sparse matrix would take less"
        )
        return None
    capped = bool(options.memory_limit)
    memory = options.memory_limit or default_memory(free)
    return CudaBackend(device, capped, model, given, clock, memory)


def default_memory(free_on_gpu: int) -> int:
    """Return the working memory of a call that uses a GPU, and sets no limit."""
    return int(min(free_on_gpu, _HOST_MEMORY_PART * free_memory()))


def device_for_passes(model: Model, options: Options) -> Device | None:
    """Return the GPU that is to run the model's passes, or None to leave them to the CPU."""
    try:
        device = device_for(model)
    except Unavailable as error:
        _refuse_or_warn(error, options)
        return None
    obstacle = cublas_obstacle(device)
    if obstacle:
        warn_caller(f"the GPU's passes are several times slower, because {obstacle}; {INSTALL}")
    return device


def with_passes_on_gpu(model: Model, device: Device, memory_limit: int | None) -> Model:
    """Return the model with its passes on the GPU, and the features that fit beside the rest."""
    stored = [matrix for matrix in model.matrices if isinstance(matrix, Dense | Sparse)]
    stored_bytes = sum(matrix.nbytes for matrix in stored if not matrix.on_device)

    def moved(matrix: Similarities, index: int) -> Matrix:
        if not matrix.suits_gpu:
            return matrix
        room = USABLE * device.free_bytes() - stored_bytes
        return on_gpu(matrix, device, room, memory_limit)

    return with_passes_moved(model, moved)


def cluster_gpus(matrix: Similarities, count: int, options: Options) -> Gpus:
    """Return so many GPUs for a matrix. Each patch goes to that of whichever process gets it."""
    serving = partial(_serve_if_working, _variant_of(matrix), options.memory_limit)
    return Gpus(serve=serving, count=count, room=options.memory)


def is_in_use() -> bool:
    """Say whether this thread's current call has opened a GPU."""
    return _in_use.device is not None


def release() -> None:
    """Give back the memory of this thread's finished call."""
    device = _in_use.device
    _in_use.device = None
    if device is not None:
        device.release()


def device_for(model: Model) -> Device:
    """Return the current GPU if it can run the model, or raise `Unavailable`."""
    device = Device()
    _check_once(device, None)
    _in_use.device = device
    for part in column_terms(model):
        missing = sources.missing_functor(part.curve)
        if missing is not None:
            raise Unavailable(missing, gpu_present=True)
    for matrix in passes_ahead(model):
        if matrix.suits_gpu:
            _check_once(device, _variant_of(matrix))
    if any(isinstance(part, CholeskyModel) for _, part in model.terms):
        obstacle = cublas_obstacle(device)
        if obstacle:
            raise Unavailable(f"{obstacle}, and a determinant needs it; {INSTALL}", True)
    return device


def _refuse_or_warn(error: Unavailable, options: Options) -> None:
    if options.backend == "cuda":
        raise RuntimeError(f'backend="cuda" is unavailable: {error}') from error
    if error.gpu_present:
        warn_caller(f"using the CPU, because {error}")


def _serve_if_working(
    variant: PassVariant,
    memory_limit: int | None,
    measure: Measure,
    task: Task,
    left: Side,
    right: Side,
) -> Served:
    try:
        _check_once(Device(), variant)
    except Unavailable:  # The caller has been told of a worker's, and may itself have no GPU.
        return serve_on_host(measure, task, left, right, trouble=None)
    return serve(memory_limit, measure, task, left, right)


def _variant_of(matrix: Similarities) -> PassVariant:
    feature = Form.of(matrix.measure, matrix.items).dtype if matrix.measure.packed else matrix.dtype
    return PassVariant.of(matrix.measure.declaration, feature.name)


def _check_once(device: Device, variant: PassVariant | None) -> None:
    """Raise `Unavailable` unless a tiny problem has come out on the GPU as it does in NumPy."""
    key = device.cupy, device.id, variant
    if key not in _differences:
        try:
            with full_gpu_as_memory_error():
                found = first_pass_check(device, variant) if variant else first_use_check(device)
        except MemoryError as error:
            raise Unavailable("the GPU has no free memory", gpu_present=True) from error
        except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
            reason = " ".join(str(error).split())[:_LONGEST_REASON]
            cause = f"the GPU cannot run the kernels ({type(error).__name__}: {reason}); {INSTALL}"
            raise Unavailable(cause, gpu_present=True) from error
        _differences[key] = found

    if _differences[key] is not None:
        cause = f"the GPU failed its check ({_differences[key]}); run gpubsm doctor"
        raise Unavailable(cause, gpu_present=True)


def _upload_bytes(model: Model) -> int:
    """Return the size of a prepared model's matrices that the GPU needs and does not have yet."""
    total = 0
    for matrix in cast(list[Dense | Sparse | Similarities], model.matrices):
        stays_on_host = isinstance(matrix, Similarities) and not matrix.has_kernels
        if not matrix.on_device and not stays_on_host:
            total += matrix.nbytes
    return total
