"""The part of CuPy's interface that allocates, copies, compiles and launches."""

import time
import types
import weakref

import numpy as np

from tests.simulator import kernels
from tests.simulator.arrays import USED, DeviceArray, on_gpu


class FakeCupy(types.ModuleType):
    ndarray = DeviceArray
    __version__ = "simulated"

    def __init__(self, order="shuffled", memory=1 << 32, reported=None, sanitize=False, edit=None):
        """`reported` overstates the free memory, and `edit` rewrites the kernel source."""
        super().__init__("cupy")
        self.order, self.memory, self.sanitize, self.edit = order, memory, sanitize, edit
        self.used = self.refusals = 0
        self.used_when_freed = None
        self.launches, self.downloads, self.uploads = [], [], []
        runtime = types.SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDevice=lambda: 0,
            driverGetVersion=lambda: 12090,
            runtimeGetVersion=lambda: 12090,
            getDeviceProperties=lambda device: {"name": b"simulator", "major": 0, "minor": 0},
            memGetInfo=lambda: ((reported or memory) - self.used, memory),
        )
        self.cuda = types.SimpleNamespace(
            runtime=runtime, Event=_Event, get_elapsed_time=lambda a, b: 1000 * (b.time - a.time)
        )

    def __getattr__(self, name):
        if name.startswith("_") or name in ("dot", "einsum", "linalg"):
            raise AttributeError(name)
        return on_gpu(self, name, getattr(np, name))

    def get_default_memory_pool(self):
        return types.SimpleNamespace(
            free_bytes=lambda: 0,
            get_limit=lambda: 0,
            used_bytes=lambda: self.used,
            free_all_blocks=lambda: setattr(self, "used_when_freed", self.used),
        )

    def empty(self, shape, dtype=np.float64):
        array = np.empty(shape, dtype)
        if self.used + array.nbytes > self.memory:
            self.refusals += 1
            raise MemoryError("out of simulated device memory")
        # Large and positive in every dtype, so garbage wins an arg-max and overruns an index.
        array.reshape(-1).view(np.uint8)[:] = 0x7E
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
        return on_gpu(self, "array", np.array)(self.asarray(data), **options)

    def from_dlpack(self, tensor):
        if tensor.__dlpack_device__()[0] != 2:
            raise TypeError("a CPU tensor")
        return tensor.__dlpack__()

    def RawModule(self, *, code, options, name_expressions):
        USED.add(("RawModule", ("code", "name_expressions", "options")))
        assert type(options) is tuple
        names = tuple(name_expressions)

        def get_function(name):
            library = kernels.build(self.edit(code) if self.edit else code, names, self.sanitize)
            return kernels.Kernel(self, library, names.index(name), name)

        return types.SimpleNamespace(get_function=get_function)


class _Event:
    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        assert self.time
