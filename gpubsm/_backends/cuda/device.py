"""The thin layer over CuPy: find a GPU, allocate, copy, compile and launch."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._backends.cuda import sources
from gpubsm._support.inputs import on_device
from gpubsm._support.machine import install_command, slices
from gpubsm._support.types import Array

THREADS = 256
UPLOAD_BYTES = 1 << 26
MOST_BLOCKS = 1 << 20  # Kernels stride over the rest.

INSTALL = f"run {install_command('cuda12')} (or cuda13, for a CUDA 13 driver)"


class Unavailable(RuntimeError):
    def __init__(self, cause: str, gpu_present: bool) -> None:
        super().__init__(cause)
        self.gpu_present = gpu_present


class Device:
    """The calling thread's current GPU and stream."""

    def __init__(self) -> None:
        no_gpu = f"no NVIDIA GPU with a working driver was found; on a machine with one, {INSTALL}"
        if "cupy" not in sys.modules and not _driver_sees_gpu():  # Spares importing CuPy.
            raise Unavailable(no_gpu, False)
        try:
            import cupy
        except Exception as error:
            reason = f"CuPy cannot be imported ({_first_line(error)}); {INSTALL}"
            raise Unavailable(reason, _driver_sees_gpu()) from error
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            present = _driver_sees_gpu()
            reason = f"CuPy does not match the driver ({_first_line(error)}); {INSTALL}"
            raise Unavailable(reason if present else no_gpu, present) from error
        if not count:
            raise Unavailable(no_gpu, False)
        self.cupy = cupy
        self.id: int = cupy.cuda.runtime.getDevice()
        # Set it to a dict to get seconds and bytes by kernel, where the bytes are known.
        self.timings: dict[str, Array] | None = None

    @property
    def name(self) -> str:
        return str(self.cupy.cuda.runtime.getDeviceProperties(self.id)["name"].decode())

    def free_bytes(self) -> int:
        pool = self.cupy.get_default_memory_pool()
        free = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def empty(self, shape: int | tuple[int, ...], dtype: Any) -> Any:
        return self.cupy.empty(shape, dtype)

    def upload(self, array: Any) -> Any:
        """A device array stays where it is."""
        if array is None:
            return None
        if not on_device(array):
            host = np.ascontiguousarray(array)
            if host.nbytes <= UPLOAD_BYTES:
                return self.cupy.asarray(host)
            # `asarray` would stage all of it in pinned memory, rounded up to a power of two.
            flat = self.empty(host.size, host.dtype)
            for part in slices(host.size, UPLOAD_BYTES // host.itemsize):
                flat[part].set(host.reshape(-1)[part])
            return flat.reshape(host.shape)
        if array.device.id != self.id:
            raise ValueError(
                f"the matrix is on GPU {array.device.id}, but GPU {self.id} is current; "
                f"solve inside `with cupy.cuda.Device({array.device.id}):`"
            )
        return array

    def download(self, array: Any) -> Array:
        """Waits for the stream."""
        host: Array = array.get()
        return host

    def has_compiled(self, variant: Any) -> bool:
        return (self.cupy, self.id, variant) in _kernels

    def launch(
        self, variant: Any, kernel: str, blocks: int, arguments: tuple[Any, ...], n_bytes: int = 0
    ) -> None:
        if not self.has_compiled(variant):
            _kernels[self.cupy, self.id, variant] = _compiled(self.cupy, variant)
        function = _kernels[self.cupy, self.id, variant][kernel]
        if not blocks:  # CuPy would launch one.
            return
        grid = (min(blocks, MOST_BLOCKS),)
        if self.timings is None or not n_bytes:
            function(grid, (THREADS,), arguments)
        else:
            seconds = self.timed(lambda: function(grid, (THREADS,), arguments))
            self.timings[kernel] = self.timings.get(kernel, 0.0) + np.array([seconds, n_bytes])

    def timed(self, work: Callable[[], object]) -> float:
        before, after = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        before.record()
        work()
        after.record()
        after.synchronize()
        return max(self.cupy.cuda.get_elapsed_time(before, after) / 1000, 1e-9)

    def release(self) -> None:
        """Blocks that stay in CuPy's pool are lost to PyTorch and to other processes."""
        pool = self.cupy.get_default_memory_pool()
        pool.free_all_blocks()


_kernels: dict[tuple[Any, int, Any], dict[str, Any]] = {}


def _compiled(cupy: Any, variant: Any) -> dict[str, Any]:
    assert variant in sources.VARIANTS, variant  # Those are the ones that CI compiles.
    names = variant.kernels
    module = cupy.RawModule(
        code=sources.source(), options=sources.OPTIONS, name_expressions=list(names.values())
    )
    return {short: module.get_function(name) for short, name in names.items()}


@functools.cache
def _driver_sees_gpu() -> bool:
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return (
        not driver.cuInit(0)
        and not driver.cuDeviceGetCount(ctypes.byref(count))
        and count.value > 0
    )


def _first_line(error: Exception) -> str:
    lines = (line.strip() for line in str(error).splitlines() if line.strip("= "))
    return next(lines, type(error).__name__)
