"""What Numba lacks: raw pointers, calls by address and atomics."""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Without reference counts, which threads would contend for. LLVM inlines the first kind. The second
# may add in any order, which lets sums use vectors.
helper = numba.njit(forceinline=True, _nrt=False, **_OPTIONS)
summing = numba.njit(fastmath={"reassoc", "nsz"}, _nrt=False, **_OPTIONS)
routine = numba.njit(_nrt=False, **_OPTIONS)


@intrinsic
def pointer(_: Any, location: Any, dtype: Any, offset: Any) -> Any:
    """A pointer to element `offset` of the array at an integer address."""
    kind = types.CPointer(dtype.instance_type)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(builder.inttoptr(values[0], context.get_value_type(kind)), [values[2]])

    return kind(types.int64, dtype, types.int64), emit


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    return types.int64(array), lambda context, builder, _, values: builder.ptrtoint(values[0], _I64)


@intrinsic
def from_index(_: Any, array: Any, index: Any) -> Any:
    """`array[index:]`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return array(array, types.int64), emit


@intrinsic
def call(_: Any, function: Any, arguments: Any) -> Any:
    """Call a C function of int64 arguments by its address."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_I64] * len(arguments))
        target = builder.inttoptr(values[0], kind.as_pointer())
        builder.call(target, cgutils.unpack_tuple(builder, values[1]))
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, len(arguments))), emit


def emit_prefetch(builder: Any, location: Any, level: int = 1) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(
        function, [builder.bitcast(location, cgutils.voidptr_t), _I32(0), _I32(4 - level), _I32(1)]
    )


@intrinsic
def prefetch(_: Any, location: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        emit_prefetch(builder, builder.inttoptr(values[0], cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.void(types.int64), emit


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8, typ=_I64)

    return types.int64(array, types.int64), emit


@intrinsic
def atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Returns the value before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = builder.gep(values[0], [values[1]])
        return builder.atomic_rmw("add", slot, values[2], "acq_rel")

    return types.int64(array, types.int64, types.int64), emit


@intrinsic
def atomic_replace(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Store `new` if the slot holds `old`, and say whether it did."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = builder.gep(values[0], [values[1]])
        return builder.extract_value(builder.cmpxchg(slot, *values[2:], "acq_rel", "acquire"), 1)

    return types.boolean(array, types.int64, types.int64, types.int64), emit
