"""Open the GPU, if it works and can take the problem."""

import threading
from typing import Any, cast

from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.backend import USABLE, CudaBackend
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._backends.cuda.passes import DeviceSimilarities
from gpubsm._matrices.layouts import Dense, Matrix, Sparse
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import column_terms
from gpubsm._models.model import Model
from gpubsm._problem.options import Options
from gpubsm._solver.passes import with_passes_moved
from gpubsm._solver.selfcheck import first_use_check
from gpubsm._support.machine import format_bytes, warn_caller

_FEATURE_COPIES = 4  # Features move only if so many copies fit, since the passes need memory too.
_LONGEST_REASON = 300  # In characters. A compiler's log can run to pages.


class _InUse(threading.local):
    """The GPU on which this thread's current call may have allocated."""

    device: Device | None = None


_in_use = _InUse()

# What the first-use check found wrong, or None, for each (CuPy module, GPU) that it has run on.
_differences: dict[tuple[object, int], str | None] = {}


def open_cuda(model: Model, options: Options, *arguments: Any) -> CudaBackend | None:
    """Return the CUDA backend, or None to use the CPU. `arguments` are a `Backend`'s other ones.

    Falling back to the CPU comes with a warning, unless there simply is no GPU.
    """
    try:
        device = _device_for(model)
    except Unavailable as error:
        if options.backend == "cuda":
            raise RuntimeError(f'backend="cuda" is unavailable: {error}') from error
        if error.gpu_present:
            warn_caller(f"using the CPU, because {error}")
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
    return CudaBackend(device, capped, model, *arguments)


def with_features_on_gpu(model: Model) -> Model:
    """Return the model with the features of its computed matrices on the GPU, where they fit.

    If the GPU cannot be used, the model stays as it is, and `open_cuda` will say why.
    """
    try:
        device = _device_for(model)
    except Unavailable:
        return model

    def moved(matrix: Similarities, index: int) -> Matrix:
        # The subclasses, and a matrix with a cluster, run their passes in their own ways.
        if type(matrix) is not Similarities or matrix.cluster:
            return matrix
        if _FEATURE_COPIES * matrix.nbytes >= device.free_bytes():
            return matrix
        return DeviceSimilarities.of(matrix, device)

    return with_passes_moved(model, moved)


def release() -> None:
    """Give back the memory of this thread's finished call."""
    device = _in_use.device
    _in_use.device = None
    if device is not None:
        device.release()


def _device_for(model: Model) -> Device:
    """Return the current GPU if its kernels can run the model, or raise `Unavailable`."""
    device = _checked_device()
    _in_use.device = device
    for part in column_terms(model):
        missing = sources.missing_functor(part.curve)
        if missing is not None:
            raise Unavailable(missing, gpu_present=True)
    return device


def _checked_device() -> Device:
    """Return the current GPU, once a tiny problem has come out on it as it does in NumPy."""
    device = Device()
    key = device.cupy, device.id
    if key not in _differences:
        try:
            _differences[key] = first_use_check(device)
        except Exception as error:  # CuPy, NVRTC and the driver each have their own kinds.
            reason = " ".join(str(error).split())[:_LONGEST_REASON]
            cause = f"the GPU cannot run the kernels ({type(error).__name__}: {reason}); {INSTALL}"
            raise Unavailable(cause, gpu_present=True) from error

    difference = _differences[key]
    if difference is not None:
        cause = f"the GPU failed its check ({difference}); run gpubsm doctor"
        raise Unavailable(cause, gpu_present=True)
    return device


def _upload_bytes(model: Model) -> int:
    """Return the size of a prepared model's matrices that are not on the GPU yet."""
    matrices = cast(list[Dense | Sparse | Similarities], model.matrices)
    return sum(matrix.nbytes for matrix in matrices if not matrix.on_device)
