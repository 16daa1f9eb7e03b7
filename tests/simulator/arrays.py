"""Arrays that behave like CuPy's: they never mix with host arrays, and never convert silently."""

import functools
import operator
import sys
import types

import numpy as np

from tests.simulator.memory import owner_of

DLPACK_CUDA = 2  # DLPack's number for this kind of device.

_GATHERS = ("ndarray.__getitem__", "ndarray.take")  # These read only what they return.
_SORTS = ("sort", "argsort")  # Thrust needs a copy of the keys, and two indices for each.
_INDEX_BYTES = 8

USED = set()  # The (name, keywords) of each call, for the test that CuPy has them all.


class DeviceArray:
    """A NumPy array that counts as lying on the simulated GPU, which logs its copies."""

    __array_ufunc__ = None  # NumPy's operators must not take it in.

    def __init__(self, gpu, array):
        self._gpu = gpu
        self._array = array
        self.device = types.SimpleNamespace(id=gpu.card.id)

    def __array__(self, *args, **keywords):
        raise TypeError("implicit conversion to a NumPy array; use .get()")

    def __dlpack_device__(self):
        return DLPACK_CUDA, self.device.id

    def __reduce__(self):
        """As with CuPy, a pickled array comes back on the GPU that is current then."""
        return _uploaded, (self.get(),)

    def __getattr__(self, name):
        """Offer each public method and attribute of the NumPy array."""
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._array, name)
        if callable(attribute):
            method = on_gpu(self._gpu, f"ndarray.{name}", getattr(np.ndarray, name))
            return functools.partial(method, self)
        USED.add((f"ndarray.{name}", ()))
        return self._view(attribute) if isinstance(attribute, np.ndarray) else attribute

    def _view(self, array):
        view = DeviceArray(self._gpu, array)
        view.device = self.device
        return view

    def _on_current_card(self):
        """Return the NumPy array, for an operation or a kernel of the current GPU."""
        if self.device.id != self._gpu.card.id:
            raise ValueError(f"an array of GPU {self.device.id} on GPU {self._gpu.card.id}")
        return self._array

    def get(self):
        """Copy it to the host."""
        if not (self._array.flags.c_contiguous or self._array.flags.f_contiguous):
            self._gpu.card.require(self._array.nbytes)  # CuPy makes it contiguous first.
        self._gpu.downloads.append(self._array.nbytes)
        return self._array.copy()

    def set(self, host):
        """Fill it from the host."""
        assert self._array.flags.c_contiguous
        assert host.flags.c_contiguous
        assert host.shape == self._array.shape
        assert host.dtype == self._array.dtype
        self._gpu.uploads.append(host.nbytes)
        self._array[...] = host

    def __len__(self):
        return len(self._array)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())


def _uploaded(array):
    return sys.modules["cupy"].asarray(array)


def on_gpu(gpu, name, function):
    """Return a NumPy function as CuPy's of this name: it takes and gives only device arrays."""

    def call(*args, **keywords):
        USED.add((name, tuple(sorted(keywords))))
        inputs = []
        host_args = _unwrapped(args, inputs)
        host_keywords = {key: _unwrapped(value, inputs) for key, value in keywords.items()}
        result = function(*host_args, **host_keywords)
        if name == "ndarray.__setitem__":
            array, index, _ = host_args
            gpu.traffic += np.asarray(array[index]).nbytes + _bytes_of(inputs[1:])
        if not isinstance(result, np.ndarray | np.generic):
            return result
        result = np.asarray(result)  # CuPy keeps even a scalar on the device.
        if not any(owner_of(result) is owner_of(array) for array in inputs):
            _count_new(gpu, name, inputs, result)
        elif "out" in keywords or name.startswith("ndarray.__i"):
            gpu.traffic += _bytes_of(inputs) + result.nbytes
        return DeviceArray(gpu, result)

    return call


def _count_new(gpu, name, inputs, result):
    """Count the memory and the traffic of an operation whose result is no view."""
    gpu.card.allocate(result)
    if name in _SORTS:
        gpu.card.require(inputs[0].nbytes + 2 * _INDEX_BYTES * inputs[0].size)
    if name in _GATHERS:
        gpu.traffic += 2 * result.nbytes + _bytes_of(inputs[1:])
    elif name != "matmul":
        gpu.traffic += _bytes_of(inputs) + result.nbytes


def _bytes_of(arrays):
    return sum(array.nbytes for array in arrays)


def _unwrapped(value, inputs):
    """Return an argument with NumPy arrays in place of its device arrays, which join `inputs`."""
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(_unwrapped(member, inputs) for member in value)
    if isinstance(value, DeviceArray):
        inputs.append(value._on_current_card())
        return inputs[-1]
    return value


def _define_operator(name, function):
    def method(self, *others):
        return on_gpu(self._gpu, f"ndarray.__{name}__", function)(self, *others)

    setattr(DeviceArray, f"__{name}__", method)


def _reflected(function):
    return lambda right, left: function(left, right)


def _define_operators():
    """Python looks operators up on the class, so `__getattr__` cannot offer them."""
    for name in "getitem", "setitem", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne":
        _define_operator(name, getattr(operator, name))
    for name in "add", "sub", "mul", "truediv", "pow", "and", "or":
        function = getattr(operator, f"__{name}__")
        _define_operator(name, function)
        _define_operator(f"i{name}", getattr(operator, f"__i{name}__"))
        _define_operator(f"r{name}", _reflected(function))


_define_operators()
