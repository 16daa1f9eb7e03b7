"""Pass a NamedTuple of arrays and numbers to compiled code as one pointer.

Numba would spell out every array's shape and strides at each call of a helper, which takes
twice as long to compile. Inside, an array is a bare pointer: it has no length and one axis.
"""

import ctypes
import functools
import struct
from typing import Annotated, Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from gpubsm._support.types import Array, Floats, Ints

Bytes = Annotated[Array, np.uint8]
Indices = Annotated[Array, np.uint32]
Links = Annotated[Array, np.int32]

_SCALARS = {int: types.int64, float: types.float64, type(None): types.none}


class _Record(types.Type):
    def __init__(self, kind: type) -> None:
        self.fields = {name: numba_type(hint) for name, hint in _hints(kind).items()}
        super().__init__(f"{kind.__module__}.{kind.__name__}")


@register_model(_Record)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, record: _Record) -> None:
        super().__init__(manager, record, ir.IntType(64).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.fields.get(name)


@lower_getattr_generic(_Record)
def _field(context: Any, builder: Any, record: _Record, slots: Any, name: str) -> Any:
    slot = builder.gep(slots, [ir.IntType(64)(list(record.fields).index(name))])
    kind = context.get_value_type(record.fields[name])
    value = builder.load(builder.bitcast(slot, kind.as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # So loops load it once.
    return value


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


@functools.cache
def _dtype(hint: Any) -> np.dtype[Any]:
    return np.dtype({Ints: np.int64, Floats: np.float64}.get(hint) or hint.__metadata__[0])


def numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        return _Record(hint)
    return _SCALARS.get(hint) or types.CPointer(from_dtype(_dtype(hint)))


def c_type(hint: Any) -> Any:
    return {int: ctypes.c_int64, float: ctypes.c_double}.get(hint, ctypes.c_void_p)


def packed(record: Any) -> bytes:
    """Eight bytes a field. It holds the arrays' addresses, so `record` has to outlive it."""
    layout, values = "", []
    for (name, hint), value in zip(_hints(record.__class__).items(), record, strict=True):
        layout += "d" if hint is float else "q"
        if hint is not float and hint is not int:
            if value.dtype != _dtype(hint) or not value.flags.c_contiguous:
                raise TypeError(f"{name} is {value.dtype}, or is not contiguous")
            value = value.ctypes.data
        values.append(value)
    return struct.pack(layout, *values)
