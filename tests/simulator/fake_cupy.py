"""The part of CuPy's interface that allocates, copies, compiles and launches."""

import time
import types
import weakref

import numpy as np

from tests.simulator import kernels
from tests.simulator.arrays import DLPACK_CUDA, USED, DeviceArray, on_gpu

_CUDA_VERSION = 12090
_WITHHELD = ("dot", "einsum", "linalg")  # The backend must do without these.

# New memory is filled with this byte. That is large and positive in every dtype, so garbage wins
# an arg-max and overruns an index.
_GARBAGE = 0x7E


class FakeCupy(types.ModuleType):
    """The module `cupy` with one simulated GPU, which logs what it is asked to do.

    `order` is that in which threads and blocks run, one of `kernels.ORDERS`. The GPU has `memory`
    bytes, but claims to have `reported` if that is given. `sanitize` builds the kernels with ASan
    and UBSan, and `edit` is a function that rewrites their source first.
    """

    ndarray = DeviceArray
    __version__ = "simulated"

    def __init__(self, order="shuffled", memory=1 << 32, reported=None, sanitize=False, edit=None):
        super().__init__("cupy")
        self.order = order
        self.memory = memory
        self.reported = reported or memory
        self.sanitize = sanitize
        self.edit = edit

        self.used = 0  # In bytes.
        self.used_when_freed = None  # What was still in use when the pool was last emptied.
        self.refusals = 0  # How many allocations have failed.
        self.launches = []  # The kernel and the number of blocks of each.
        self.downloads = []  # The bytes of each.
        self.uploads = []

        runtime = types.SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            driverGetVersion=lambda: _CUDA_VERSION,
            runtimeGetVersion=lambda: _CUDA_VERSION,
            getDeviceProperties=lambda device: {"name": b"simulator", "major": 0, "minor": 0},
            memGetInfo=lambda: (self.reported - self.used, self.memory),
        )
        self.cuda = types.SimpleNamespace(
            runtime=runtime, Event=_Event, get_elapsed_time=_milliseconds_between
        )

    def __getattr__(self, name):
        """Offer NumPy's other functions, on device arrays."""
        if name.startswith("_") or name in _WITHHELD:
            raise AttributeError(name)
        return on_gpu(self, name, getattr(np, name))

    def get_default_memory_pool(self):
        return _MemoryPool(self)

    def empty(self, shape, dtype=np.float64):
        array = np.empty(shape, dtype)
        if self.used + array.nbytes > self.memory:
            self.refusals += 1
            raise MemoryError("out of simulated device memory")
        array.reshape(-1).view(np.uint8)[:] = _GARBAGE
        self.used += array.nbytes
        weakref.finalize(array, self._release, array.nbytes)
        return DeviceArray(self, array)

    def _release(self, size):
        self.used -= size

    def asarray(self, data):
        if isinstance(data, DeviceArray):
            return data
        host = np.asarray(data)
        if host.dtype.kind not in "biuf":
            raise TypeError(f"unsupported dtype {host.dtype}")
        self.uploads.append(host.nbytes)
        array = self.empty(host.shape, host.dtype)
        array._array[...] = host
        return array

    def array(self, data, **options):
        copy = on_gpu(self, "array", np.array)
        return copy(self.asarray(data), **options)

    def from_dlpack(self, tensor):
        device_kind, _ = tensor.__dlpack_device__()
        if device_kind != DLPACK_CUDA:
            raise TypeError("a CPU tensor")
        return tensor.__dlpack__()

    def RawModule(self, *, code, options, name_expressions):
        """Return a module that, like CuPy's, compiles nothing until it is asked for a function."""
        USED.add(("RawModule", ("code", "name_expressions", "options")))
        assert type(options) is tuple
        names = tuple(name_expressions)

        def get_function(name):
            edited = self.edit(code) if self.edit else code
            library = kernels.build(edited, names, self.sanitize)
            return kernels.Kernel(self, library, names.index(name), name)

        return types.SimpleNamespace(get_function=get_function)


class _MemoryPool:
    """A pool without a limit, which never holds on to a freed block."""

    def __init__(self, gpu):
        self._gpu = gpu

    def free_bytes(self):
        return 0

    def get_limit(self):
        return 0

    def used_bytes(self):
        return self._gpu.used

    def free_all_blocks(self):
        self._gpu.used_when_freed = self._gpu.used


class _Event:
    """A point in time. Simulated launches end before they return, so the host's clock serves."""

    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        assert self.time  # It must have been recorded.


def _milliseconds_between(before, after):
    return 1000 * (after.time - before.time)
