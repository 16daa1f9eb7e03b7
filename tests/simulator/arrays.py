"""Arrays that behave like CuPy's: they never mix with host arrays, and never convert silently."""

import operator
import types

import numpy as np

DLPACK_CUDA = 2  # DLPack's number for this kind of device.

USED = set()  # The (name, keywords) of each call, for the test that CuPy has them all.


class DeviceArray:
    """A NumPy array that counts as lying on the simulated GPU, which logs its copies."""

    __array_ufunc__ = None  # NumPy's operators must not take it in.

    def __init__(self, gpu, array):
        self._gpu = gpu
        self._array = array
        self.device = types.SimpleNamespace(id=0)

    def __array__(self, *args, **keywords):
        raise TypeError("implicit conversion to a NumPy array; use .get()")

    def __dlpack_device__(self):
        return DLPACK_CUDA, self.device.id

    def __getattr__(self, name):
        """Offer each public method and attribute of the NumPy array."""
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._array, name)
        if callable(attribute):
            return on_gpu(self._gpu, f"ndarray.{name}", attribute)
        USED.add((f"ndarray.{name}", ()))
        return _wrapped(self._gpu, attribute)

    def get(self):
        """Copy it to the host."""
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


def on_gpu(gpu, name, function):
    """Return a NumPy function as CuPy's of this name: it takes and gives only device arrays."""

    def call(*args, **keywords):
        USED.add((name, tuple(sorted(keywords))))
        host_args = _unwrapped(args)
        host_keywords = {keyword: _unwrapped(value) for keyword, value in keywords.items()}
        return _wrapped(gpu, function(*host_args, **host_keywords))

    return call


def _wrapped(gpu, value):
    """Return a result of NumPy's as CuPy would, which keeps even a scalar on the device."""
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(gpu, np.asarray(value))
    return value


def _unwrapped(value):
    """Return an argument with NumPy arrays in place of its device arrays."""
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(_unwrapped(member) for member in value)
    if isinstance(value, DeviceArray):
        return value._array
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
