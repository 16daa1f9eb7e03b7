"""Build kernel sources with g++, and launch them with checked arguments."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import threading
from pathlib import Path

import numpy as np

from tests.simulator.arrays import DeviceArray

HEADER = Path(__file__).with_name("cuda.h")
METER = Path(__file__).with_name("meter.h")
CACHE = Path(__file__).with_name("__pycache__")
ORDERS = ("forward", "reversed", "shuffled")  # As in the header's enum.

_FLAGS = (
    "-std=c++17",
    "-O1",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",  # Each library has its own fibers and shared memory.
    "-fcf-protection=none",  # A shadow stack would forbid jumping between fibers.
    "-ffp-contract=off",  # Results must not depend on whether the CPU has FMA.
)
# The further flags of each build. A metered one counts the bytes that a kernel reads and writes.
BUILDS = {
    "plain": (),
    "sanitized": ("-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
    "metered": (
        "-fsanitize=kernel-address",
        "--param=asan-instrumentation-with-call-threshold=0",
        "-U__SANITIZE_ADDRESS__",
    ),
}
_SECTOR_BYTES = 32  # As in meter.h.

# CUDA's limits.
_MOST_BLOCKS = 2**31 - 1
_MOST_THREADS = 1024
_WARP = 32

_ONE_AT_A_TIME = threading.Lock()  # A library has one set of fibers.


@functools.cache
def build(code, names, kind):
    """Return a library that exports the kernels of these C++ names, numbered in that order."""
    exports = "".join(f"EXPORT_KERNEL({number}, {name})\n" for number, name in enumerate(names))
    meter = METER.read_text() if kind == "metered" else ""
    text = f"{HEADER.read_text()}\n{meter}\n#line 1\n{code}\n{exports}"
    flags = _FLAGS + BUILDS[kind]
    digest = hashlib.sha256(repr((text, flags)).encode()).hexdigest()
    library = CACHE / f"{digest[:20]}.so"
    if not library.exists():
        _compile(text, flags, library)
    return ctypes.CDLL(str(library))


def _compile(text, flags, library):
    """Write the library under another name first, so that nobody else loads half of it."""
    CACHE.mkdir(exist_ok=True)
    unfinished = library.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
    environment = dict(os.environ)
    environment.pop("LD_PRELOAD", None)  # The sanitizers are for the kernels, and not for g++.
    command = ["g++", *flags, "-x", "c++", "-", "-o", unfinished]
    subprocess.run(command, input=text, text=True, check=True, env=environment)
    unfinished.replace(library)


class Kernel:
    """A kernel that is called as CuPy's are, but checks its grid and every argument."""

    def __init__(self, gpu, library, number, name):
        self.gpu = gpu
        self.library = library
        self.name = name.split("<")[0]
        self.launch = library[f"launch_{number}"]
        self.launch.restype = ctypes.c_char_p
        signature = library[f"signature_{number}"]
        signature.restype = ctypes.c_char_p
        # Each is a dtype such as "f4", or "S" and a struct's size, after a "*" if it is a pointer.
        self.parameters = signature().decode().split()

    def __call__(self, grid, block, args):
        if len(grid) != 1 or type(grid[0]) is not int or not 0 < grid[0] <= _MOST_BLOCKS:
            raise ValueError(f"illegal grid {grid}")
        if len(block) != 1 or not 0 < block[0] <= _MOST_THREADS or block[0] % _WARP:
            raise ValueError(f"illegal block {block}")
        if len(args) != len(self.parameters):
            raise TypeError(f"{self.name} takes {len(self.parameters)} arguments, not {len(args)}")

        # As in CUDA, a launch takes an array of pointers to the arguments.
        values = [_c_value(*pair) for pair in zip(self.parameters, args, strict=True)]
        addresses = [value.ctypes.data for value in values]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        self.gpu.launches.append((self.name, grid[0]))
        self.gpu.card.launches.append(self.name)
        with _ONE_AT_A_TIME, self._metering(args):
            error = self.launch(grid[0], block[0], ORDERS.index(self.gpu.order), pointers)
        if error:
            raise RuntimeError(f"{self.name}: {error.decode()}")

    @contextlib.contextmanager
    def _metering(self, args):
        """Count each sector that the launch reads or writes once, as if all stayed in the cache."""
        if self.gpu.build != "metered":
            yield
            return
        arrays = [argument._array for argument in args if isinstance(argument, DeviceArray)]
        marks = [np.zeros(array.nbytes // _SECTOR_BYTES + 1, np.uint8) for array in arrays]
        rows = [
            (array.ctypes.data, array.nbytes, own_marks.ctypes.data)
            for array, own_marks in zip(arrays, marks, strict=True)
        ]
        table = np.array(rows, np.uint64)
        self.library.meter(ctypes.c_void_p(table.ctypes.data), len(table))
        yield
        self.library.meter(None, 0)
        n_sectors = sum(int(np.bitwise_count(own_marks).sum()) for own_marks in marks)
        self.gpu.traffic += _SECTOR_BYTES * n_sectors


def _c_value(parameter, argument):
    """Return an array that holds the argument as C passes it, if it suits the parameter."""
    if parameter.startswith("*"):
        return np.array(_address(parameter[1:], argument), np.uint64)
    if not isinstance(argument, np.generic) or argument.dtype != np.dtype(parameter):
        raise TypeError(f"expected a NumPy scalar of type {parameter}, got {argument!r}")
    return np.array(argument)


def _address(element_type, argument):
    """Return the address of a device array, if it holds elements of this type. None is null."""
    if argument is None:
        return 0
    if not isinstance(argument, DeviceArray):
        raise TypeError(f"expected a device array, got {type(argument).__name__}")
    array = argument._on_current_card()
    if not array.flags.c_contiguous:
        raise TypeError("kernels ignore strides, so the array must be contiguous")

    if element_type.startswith("S"):  # Structs travel as 8-byte words.
        struct_bytes = int(element_type[1:])
        matches = array.dtype == np.int64 and array.nbytes % struct_bytes == 0
    else:
        matches = array.dtype == np.dtype(element_type)
    if not matches:
        raise TypeError(f"expected *{element_type}, got {array.size} of {array.dtype}")
    return array.ctypes.data
