"""Build kernel sources with g++, and launch them with checked arguments."""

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
CACHE = Path(__file__).with_name("__pycache__")
ORDERS = ("forward", "reversed", "shuffled")

_SANITIZE = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
_ONE_AT_A_TIME = threading.Lock()  # A library has one set of fibers.


@functools.cache
def build(code, names, sanitize):
    exports = "".join(f"EXPORT_KERNEL({number}, {name})\n" for number, name in enumerate(names))
    text = f"{HEADER.read_text()}\n#line 1\n{code}\n{exports}"
    flags = ["-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-fcf-protection=none"]
    flags += ["-ffp-contract=off", *(_SANITIZE if sanitize else ["-O1"])]
    library = CACHE / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        CACHE.mkdir(exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
        subprocess.run(command, input=text, text=True, check=True, env=environment)
        partial.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    def __init__(self, gpu, library, number, name):
        self.gpu, self.name = gpu, name.split("<")[0]
        describe, self.launch = library[f"signature_{number}"], library[f"launch_{number}"]
        describe.restype = self.launch.restype = ctypes.c_char_p
        self.parameters = describe().decode().split()

    def __call__(self, grid, block, args):
        if len(grid) != 1 or type(grid[0]) is not int or not 0 < grid[0] < 2**31:
            raise ValueError(f"illegal grid {grid}")
        if len(block) != 1 or not 0 < block[0] <= 1024 or block[0] % 32:
            raise ValueError(f"illegal block {block}")
        if len(args) != len(self.parameters):
            raise TypeError(f"{self.name} takes {len(self.parameters)} arguments, not {len(args)}")
        cells = [_cell(*pair) for pair in zip(self.parameters, args, strict=True)]
        table = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        self.gpu.launches.append((self.name, grid[0]))
        with _ONE_AT_A_TIME:
            problem = self.launch(grid[0], block[0], ORDERS.index(self.gpu.order), table)
        if problem:
            raise RuntimeError(f"{self.name}: {problem.decode()}")


def _cell(parameter, value):
    if not parameter.startswith("*"):
        if not isinstance(value, np.generic) or value.dtype != np.dtype(parameter):
            raise TypeError(f"expected a NumPy scalar of type {parameter}, got {value!r}")
        return np.array(value)
    if value is None:
        return np.array(0, np.uint64)
    if not isinstance(value, DeviceArray):
        raise TypeError(f"expected a device array, got {type(value).__name__}")
    array = value._array
    if not array.flags.c_contiguous:
        raise TypeError("kernels ignore strides, so the array must be contiguous")
    if parameter[1] == "S":
        matches = array.dtype == np.int64 and array.nbytes % int(parameter[2:]) == 0
    else:
        matches = array.dtype == np.dtype(parameter[1:])
    if not matches:
        raise TypeError(f"expected {parameter}, got {array.size} of {array.dtype}")
    return np.array(array.ctypes.data, np.uint64)
