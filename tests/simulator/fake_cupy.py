"""The part of CuPy's interface that allocates, copies, compiles and launches."""

import threading
import time
import types

import numpy as np

from tests.simulator import kernels
from tests.simulator.arrays import DLPACK_CUDA, USED, DeviceArray, on_gpu
from tests.simulator.cublas import Cublas, Product
from tests.simulator.memory import Card, MemoryPool

_CUDA_VERSION = 12090
_WITHHELD = ("dot", "einsum", "linalg")  # The backend must do without these.

# New memory is filled with this byte. That is large and positive in every dtype, so garbage wins
# an arg-max and overruns an index.
_GARBAGE = 0x7E


class FakeCupy(types.ModuleType):
    """The module `cupy` with simulated GPUs, which logs what it is asked to do.

    Its settings are these:

    order       in which threads and blocks run, one of `kernels.ORDERS`
    n_devices   how many GPUs there are
    memory      the bytes that each has
    reported    the bytes that each claims to have, if that is more
    build       how the kernels are built, one of `kernels.BUILDS`
    edit        a function that rewrites their source first
    has_cublas  whether that library is installed
    tf32        whether a switch other than CUPY_TF32 makes it round float32 to TF32
    fault       a relative error that half-precision products have beyond what NVIDIA allows
    """

    ndarray = DeviceArray
    __version__ = "simulated"

    def __init__(
        self,
        *,
        order="shuffled",
        n_devices=1,
        memory=1 << 32,
        reported=None,
        build="plain",
        edit=None,
        has_cublas=True,
        tf32=False,
        fault=0.0,
    ):
        super().__init__("cupy")
        self.order = order
        self.build = build
        self.edit = edit
        self.cards = [Card(number, memory, reported or memory) for number in range(n_devices)]
        self.current = _CurrentDevice()
        self.cuda = _Cuda(self, Cublas(tf32, fault) if has_cublas else None)
        self.clear_logs()

    def clear_logs(self):
        self.launches = []  # The kernel and the number of blocks of each.
        self.downloads = []  # The bytes of each.
        self.uploads = []
        self.products = []
        # The bytes that array operations other than products have read and written. A metered
        # build adds those of the kernels.
        self.traffic = 0
        for card in self.cards:
            card.peak = card.used
            card.launches = []

    @property
    def card(self):
        """The calling thread's current GPU."""
        return self.cards[self.current.number]

    def __getattr__(self, name):
        """Offer NumPy's other functions, on device arrays."""
        if name.startswith("_") or name in _WITHHELD:
            raise AttributeError(name)
        return on_gpu(self, name, getattr(np, name))

    def get_default_memory_pool(self):
        return MemoryPool(self.card)

    def empty(self, shape, dtype=np.float64):
        array = np.empty(shape, dtype)
        self.card.allocate(array)
        array.reshape(-1).view(np.uint8)[:] = _GARBAGE
        return DeviceArray(self, array)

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

    def matmul(self, left, right):
        product = on_gpu(self, "matmul", self.cuda.cublas.multiply)(left, right)
        self.products.append(Product(product.dtype.name, product.size, self.card.id))
        return product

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
            library = kernels.build(edited, names, self.build)
            return kernels.Kernel(self, library, names.index(name), name)

        return types.SimpleNamespace(get_function=get_function)


class _CurrentDevice(threading.local):
    number = 0


class _Cuda:
    """The module `cupy.cuda`."""

    def __init__(self, gpu, cublas):
        self._gpu = gpu
        self._cublas = cublas
        self.Event = _Event
        self.get_elapsed_time = _milliseconds_between
        self.runtime = types.SimpleNamespace(
            getDeviceCount=lambda: len(gpu.cards),
            getDevice=lambda: gpu.card.id,
            driverGetVersion=lambda: _CUDA_VERSION,
            runtimeGetVersion=lambda: _CUDA_VERSION,
            getDeviceProperties=lambda device: {"name": b"simulator", "major": 0, "minor": 0},
            memGetInfo=lambda: (gpu.card.reported - gpu.card.used, gpu.card.memory),
        )

    @property
    def cublas(self):
        """CuPy loads the library when it is first asked for, and so fails only then."""
        if self._cublas is None:
            raise ImportError('Failure finding "libcublas.so"')
        return self._cublas

    def get_cublas_handle(self):
        return id(self.cublas)

    def Device(self, number):
        return _Device(self._gpu.current, number)


class _Device:
    """Makes a GPU the calling thread's current one: for a `with` block, or from now on."""

    def __init__(self, current, number):
        self._current = current
        self._number = number

    def use(self):
        self._current.number = self._number

    def __enter__(self):
        self._before = self._current.number
        self.use()

    def __exit__(self, *_):
        self._current.number = self._before


class _Event:
    """A point in time. Simulated launches end before they return, so the host's clock serves."""

    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        assert self.time  # It must have been recorded.


def _milliseconds_between(before, after):
    return 1000 * (after.time - before.time)
