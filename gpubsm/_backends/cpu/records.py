"""Pass a record, a NamedTuple of arrays and numbers, to compiled code as one pointer.

Numba would spell out every array's shape and strides at each call of a helper, which takes
twice as long to compile. Here each field is one slot of eight bytes instead. So inside compiled
code an array is a bare pointer: it has no length and one axis. Fields are read-only.

A field's annotation gives its type: `int`, `float`, `Ints`, `Floats`, one of the array types below,
or another record. An inner record's slots lie inside the outer one's, so nesting costs nothing.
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

_NUMBA_SCALARS = {int: types.int64, float: types.float64, type(None): types.none}
_C_SCALARS = {int: ctypes.c_int64, float: ctypes.c_double}
_SLOT = ir.IntType(64)


class _Record(types.Type):
    """Numba's type for one class of records."""

    def __init__(self, record_class: type) -> None:
        self.fields: dict[str, Any] = {}
        self.first_slots: dict[str, int] = {}
        self.n_slots = 0
        for name, hint in _hints(record_class).items():
            field = numba_type(hint)
            self.fields[name] = field
            self.first_slots[name] = self.n_slots
            self.n_slots += field.n_slots if _is_record(hint) else 1
        super().__init__(f"{record_class.__module__}.{record_class.__name__}")


@register_model(_Record)
class _Model(models.PrimitiveModel):
    """Tells Numba that a record is a pointer to its first slot."""

    def __init__(self, manager: Any, record: _Record) -> None:
        super().__init__(manager, record, _SLOT.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells Numba the type of `record.name`."""

    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.fields.get(name)


@lower_getattr_generic(_Record)
def _emit_field(context: Any, builder: Any, record: _Record, slots: Any, name: str) -> Any:
    """Emit the code for `record.name`."""
    field = record.fields[name]
    slot = builder.gep(slots, [_SLOT(record.first_slots[name])])
    if isinstance(field, _Record):
        return slot
    field_pointer = builder.bitcast(slot, context.get_value_type(field).as_pointer())
    value = builder.load(field_pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # So loops load it once.
    return value


def _is_record(hint: Any) -> bool:
    return hasattr(hint, "_fields")


@functools.cache
def _hints(record_class: Any) -> dict[str, Any]:
    return get_type_hints(record_class, include_extras=True)


@functools.cache
def _dtype(hint: Any) -> np.dtype[Any]:
    """Return the dtype that an array's annotation asks for."""
    if hint == Ints:
        return np.dtype(np.int64)
    if hint == Floats:
        return np.dtype(np.float64)
    return np.dtype(hint.__metadata__[0])


def numba_type(hint: Any) -> Any:
    """Return the type that compiled code sees for an annotation."""
    if _is_record(hint):
        return _Record(hint)
    if hint in _NUMBA_SCALARS:
        return _NUMBA_SCALARS[hint]
    return types.CPointer(from_dtype(_dtype(hint)))


def c_type(hint: Any) -> Any:
    """Return the type that ctypes passes for an annotation. Arrays and records are pointers."""
    return _C_SCALARS.get(hint, ctypes.c_void_p)


def packed(record: Any) -> bytes:
    """Return a record's slots. They hold its arrays' addresses, so `record` must outlive them."""
    slots = []
    for (name, hint), value in zip(_hints(record.__class__).items(), record, strict=True):
        if hint is int:
            slots.append(struct.pack("q", value))
        elif hint is float:
            slots.append(struct.pack("d", value))
        elif isinstance(value, tuple):
            if type(value) is not hint:
                raise TypeError(f"{name} is a {type(value).__name__}")
            slots.append(packed(value))
        else:
            if value.dtype != _dtype(hint) or not value.flags.c_contiguous:
                raise TypeError(f"{name} is {value.dtype}, or is not contiguous")
            slots.append(struct.pack("q", value.ctypes.data))
    return b"".join(slots)
