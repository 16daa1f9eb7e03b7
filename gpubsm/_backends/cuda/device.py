"""The thin layer over CuPy: find a GPU, allocate, copy, compile and launch."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpubsm._backends.cuda import sources
from gpubsm._matrices.lazy_rows import LazyRows
from gpubsm._support.inputs import on_device
from gpubsm._support.machine import install_command, slices
from gpubsm._support.types import Array

USABLE = 0.8  # The part of the free memory that is used. The rest is for fragmentation and others.
THREADS = 256  # In every block, as in kernels/arguments.cuh.
UPLOAD_BYTES = 1 << 26  # A larger array is uploaded in parts of this size.
MOST_BLOCKS = 1 << 20  # Kernels stride over the rest.
_LEAST_SECONDS = 1e-9  # A timing is never 0, so that it can divide.
_CUDA_SUCCESS = 0

INSTALL = f"run {install_command('cuda12')} (or cuda13, for a CUDA 13 driver)"

# The compiled kernels by their short names, for each (CuPy module, GPU, variant).
_kernels: dict[tuple[Any, int, sources.AnyVariant], dict[str, Any]] = {}


class Unavailable(RuntimeError):
    """No GPU can be used. If one is present all the same, its owner will want to know why."""

    def __init__(self, cause: str, gpu_present: bool) -> None:
        super().__init__(cause)
        self.gpu_present = gpu_present


class Device:
    """The calling thread's current GPU and stream. Making one raises `Unavailable` without any."""

    def __init__(self) -> None:
        self.cupy = _working_cupy()
        self.id: int = self.cupy.cuda.runtime.getDevice()
        # Set it to a dict to get [seconds, bytes] by kernel, where the bytes are known.
        self.timings: dict[str, Array] | None = None

    @property
    def name(self) -> str:
        properties = self.cupy.cuda.runtime.getDeviceProperties(self.id)
        return str(properties["name"].decode())

    def free_bytes(self) -> int:
        """Return how much can be allocated, with the free blocks of CuPy's pool and its limit."""
        pool = self.cupy.get_default_memory_pool()
        unallocated, _ = self.cupy.cuda.runtime.memGetInfo()
        free = unallocated + pool.free_bytes()
        if pool.get_limit():
            free = min(free, pool.get_limit() - pool.used_bytes())
        return int(free)

    def empty(self, shape: int | tuple[int, ...], dtype: Any) -> Any:
        return self.cupy.empty(shape, dtype)

    def upload(self, array: Any) -> Any:
        """Return the array on the device. One that lies there already is not copied."""
        if array is None:
            return None
        if isinstance(array, LazyRows):
            return self._copy_in_blocks(array)
        if not on_device(array):
            return self._copy_from_host(np.asarray(array, order="C"))
        if array.device.id != self.id:
            raise ValueError(
                f"the matrix is on GPU {array.device.id}, but GPU {self.id} is current; "
                f"solve inside `with cupy.cuda.Device({array.device.id}):`"
            )
        return array

    def _copy_in_blocks(self, rows: LazyRows) -> Any:
        array = self.empty(rows.shape, rows.dtype)
        for part in slices(len(rows), UPLOAD_BYTES * len(rows) // rows.nbytes):
            array[part].set(rows[part])
        return array

    def _copy_from_host(self, host: Array) -> Any:
        if host.nbytes <= UPLOAD_BYTES:
            return self.cupy.asarray(host)
        # `asarray` would stage all of it in pinned memory, rounded up to a power of two.
        flat_host = host.reshape(-1)
        flat = self.empty(host.size, host.dtype)
        for part in slices(host.size, UPLOAD_BYTES // host.itemsize):
            flat[part].set(flat_host[part])
        return flat.reshape(host.shape)

    def download(self, array: Any) -> Array:
        """Wait for all queued work, and return a copy of the array on the host."""
        return array.get()

    def has_compiled(self, variant: sources.AnyVariant) -> bool:
        return (self.cupy, self.id, variant) in _kernels

    def launch(
        self,
        variant: sources.AnyVariant,
        kernel: str,
        blocks: int,
        arguments: tuple[Any, ...],
        n_bytes: int = 0,
    ) -> None:
        """Queue a kernel, compiling its variant at first use. Only `timings` uses `n_bytes`."""
        key = self.cupy, self.id, variant
        if key not in _kernels:
            _kernels[key] = _compile(self.cupy, variant)
        function = _kernels[key][kernel]
        if not blocks:  # CuPy would launch one.
            return

        grid = (min(blocks, MOST_BLOCKS),)
        if self.timings is None or not n_bytes:
            function(grid, (THREADS,), arguments)
        else:
            seconds = self.seconds_of(lambda: function(grid, (THREADS,), arguments))
            self.timings[kernel] = self.timings.get(kernel, 0.0) + np.array([seconds, n_bytes])

    def seconds_of(self, work: Callable[[], object]) -> float:
        """Return the seconds that the device takes for what `work` queues."""
        before = self.cupy.cuda.Event()
        after = self.cupy.cuda.Event()
        before.record()
        work()
        after.record()
        after.synchronize()
        milliseconds = self.cupy.cuda.get_elapsed_time(before, after)
        return max(milliseconds / 1000, _LEAST_SECONDS)

    def release(self) -> None:
        """Give back the free blocks of CuPy's pool, which PyTorch and other processes lack."""
        pool = self.cupy.get_default_memory_pool()
        pool.free_all_blocks()


def has_gpu() -> bool:
    """Say whether CuPy finds a GPU in this process."""
    try:
        _working_cupy()
    except Unavailable:
        return False
    return True


def release_memory_of(number: int) -> None:
    """Call `Device.release` for a GPU that need not be the current one."""
    with _working_cupy().cuda.Device(number):
        Device().release()


def _working_cupy() -> Any:
    """Import and return CuPy if it finds a GPU. Otherwise raise `Unavailable` with the cause."""
    no_gpu = f"no NVIDIA GPU with a working driver was found; on a machine with one, {INSTALL}"
    if "cupy" not in sys.modules and not _driver_sees_gpu():  # This spares importing CuPy.
        raise Unavailable(no_gpu, gpu_present=False)

    try:
        import cupy
    except Exception as error:
        cause = f"CuPy cannot be imported ({first_line(error)}); {INSTALL}"
        raise Unavailable(cause, gpu_present=_driver_sees_gpu()) from error

    try:
        n_gpus = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if not _driver_sees_gpu():
            raise Unavailable(no_gpu, gpu_present=False) from error
        cause = f"CuPy does not match the driver ({first_line(error)}); {INSTALL}"
        raise Unavailable(cause, gpu_present=True) from error
    if not n_gpus:
        raise Unavailable(no_gpu, gpu_present=False)
    return cupy


def _compile(cupy: Any, variant: sources.AnyVariant) -> dict[str, Any]:
    """Compile a variant's kernels, and return them by their short names."""
    assert variant in sources.all_variants(), variant  # Those are the ones that tests compile.
    names = variant.kernels
    module = cupy.RawModule(
        code=sources.source(), options=sources.OPTIONS, name_expressions=list(names.values())
    )
    return {short: module.get_function(name) for short, name in names.items()}


@functools.cache
def _driver_sees_gpu() -> bool:
    """Ask the NVIDIA driver itself whether there is a GPU."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    if driver.cuInit(0) != _CUDA_SUCCESS:
        return False
    n_gpus = ctypes.c_int()
    if driver.cuDeviceGetCount(ctypes.byref(n_gpus)) != _CUDA_SUCCESS:
        return False
    return n_gpus.value > 0


def first_line(error: Exception) -> str:
    """Return the first line of an error's message that is neither blank nor a rule of "="."""
    for line in str(error).splitlines():
        if line.strip("= "):
            return line.strip()
    return type(error).__name__
