"""Arrays that behave like CuPy's: they never mix with host arrays, and never convert silently."""

import operator
import types

import numpy as np

USED = set()  # (name, keywords) of each call, for the test that CuPy has them all.


def unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrapped, value))
    return value._array if isinstance(value, DeviceArray) else value


def on_gpu(gpu, name, function):
    def call(*args, **keywords):
        USED.add((name, tuple(sorted(keywords))))
        result = function(*unwrapped(args), **{k: unwrapped(v) for k, v in keywords.items()})
        is_array = isinstance(result, np.ndarray | np.generic)
        return DeviceArray(gpu, np.asarray(result)) if is_array else result

    return call


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, gpu, array):
        self._gpu, self._array = gpu, array
        self.device = types.SimpleNamespace(id=0)

    def __array__(self, *args, **keywords):
        raise TypeError("implicit conversion to a NumPy array; use .get()")

    def __dlpack_device__(self):
        return 2, 0

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self._array, name)
        if callable(attribute):
            return on_gpu(self._gpu, f"ndarray.{name}", attribute)
        return on_gpu(self._gpu, f"ndarray.{name}", lambda: attribute)()

    def get(self):
        self._gpu.downloads.append(self._array.nbytes)
        return self._array.copy()

    def set(self, host):
        assert self._array.flags.c_contiguous and host.flags.c_contiguous
        assert (host.shape, host.dtype) == (self._array.shape, self._array.dtype)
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


def _forward(name, function):
    def method(self, *others):
        return on_gpu(self._gpu, f"ndarray.__{name}__", function)(self, *others)

    setattr(DeviceArray, f"__{name}__", method)


for _name in ("getitem", "setitem", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    _forward(_name, getattr(operator, _name))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    _operation = getattr(operator, f"__{_name}__")
    _forward(_name, _operation)
    _forward(f"i{_name}", getattr(operator, f"__i{_name}__"))
    _forward(f"r{_name}", lambda a, b, operation=_operation: operation(b, a))
