"""Open the GPU, if it works and the problem fits."""

import threading
from typing import Any

from gpubsm._backends.cuda.backend import USABLE, CudaBackend
from gpubsm._backends.cuda.device import INSTALL, Device, Unavailable
from gpubsm._backends.cuda.passes import DeviceSimilarities
from gpubsm._matrices.layouts import Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.model import Model
from gpubsm._problem.options import Options
from gpubsm._solver.selfcheck import first_use_check
from gpubsm._support.machine import format_bytes, warn_caller


def open_cuda(model: Model, options: Options, *arguments: Any) -> CudaBackend | None:
    """None sends the job to the CPU, with a warning unless there simply is no GPU."""
    try:
        device = checked_device()
    except Unavailable as error:
        if options.backend == "cuda":
            raise RuntimeError(f'backend="cuda" is unavailable: {error}') from error
        if error.gpu_present:
            warn_caller(f"using the CPU, because {error}")
        return None
    in_use.device = device
    matrices = [getattr(part, "matrix", None) for _, part in model.terms]
    needed = sum(matrix.nbytes for matrix in matrices if matrix and not matrix.on_device)
    if needed > USABLE * (free := device.free_bytes()):
        warn_caller(
            f"using the CPU, because the matrix takes {format_bytes(needed)} and the GPU has "
            f"{format_bytes(free)} free; float32 or a sparse matrix would take less"
        )
        return None
    return CudaBackend(device, bool(options.memory_limit), model, *arguments)


def with_features_on_gpu(model: Model) -> Model:
    """Unless they do not fit or there is no GPU, which `open_cuda` reports."""
    try:
        in_use.device = device = checked_device()
    except Unavailable:
        return model

    def moved(matrix: Matrix) -> Matrix:
        plain = type(matrix) is Similarities and not matrix.cluster
        fits = plain and 4 * getattr(matrix, "nbytes", 0) < device.free_bytes()
        return (
            DeviceSimilarities.of(matrix, device)
            if fits and isinstance(matrix, Similarities)
            else matrix
        )

    return model.changed(moved)


def release() -> None:
    """Give back the memory of this thread's finished call."""
    if device := vars(in_use).pop("device", None):
        device.release()


in_use = threading.local()
_verdicts: dict[tuple[object, int], str | None] = {}


def checked_device() -> Device:
    """The current GPU, once a tiny problem has come out on it as it does in NumPy."""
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
