"""The decorators of compiled functions, and what Numba lacks: pointers, C calls and atomics.

A Numba intrinsic is called with its arguments' types, after a typing context that we do not use. It
returns its signature and a function `emit`, which writes LLVM instructions for their values.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends.cpu.linking import CALLEE_PIPELINE

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)

_OPTIONS = {
    "error_model": "numpy",  # A division by 0 gives inf, and needs no check.
    "_nrt": False,  # No reference counts, which threads would contend for.
    "no_cpython_wrapper": True,  # Only compiled code calls these functions.
    "no_cfunc_wrapper": True,
    "pipeline_class": CALLEE_PIPELINE,
}

# Numba compiles such a function anew for each constant that it is given, and for each variable
# that starts as one. Callers write `np.int64(0)` to avoid that.
routine = numba.njit(**_OPTIONS)
# A function that is always inlined.
helper = numba.njit(forceinline=True, **_OPTIONS)
# A function that may add in any order, which lets its sums use vectors.
summing = numba.njit(fastmath={"reassoc", "nsz"}, **_OPTIONS)


@intrinsic
def pointer(_: Any, address: Any, dtype: Any, offset: Any) -> Any:
    """Return a pointer to element `offset` of the array at an integer address."""
    pointer_type = types.CPointer(dtype.instance_type)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, _, offset = values
        start = builder.inttoptr(address, context.get_value_type(pointer_type))
        return builder.gep(start, [offset])

    return pointer_type(types.int64, dtype, types.int64), emit


@intrinsic
def view_as(_: Any, array: Any, dtype: Any) -> Any:
    """Return `array.view(dtype)`. Records hold arrays as bytes where their dtype varies."""
    pointer_type = types.CPointer(dtype.instance_type)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(pointer_type))

    return pointer_type(array, dtype), emit


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """Return the address of an array or a record, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], _I64)

    return types.int64(array), emit


@intrinsic
def from_index(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index:]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index = values
        return builder.gep(array, [index])

    return array(array, types.int64), emit


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of int64 arguments."""
    count = len(arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, arguments = values
        function_type = ir.FunctionType(ir.VoidType(), [_I64] * count)
        function = builder.inttoptr(address, function_type.as_pointer())
        builder.call(function, cgutils.unpack_tuple(builder, arguments))
        return context.get_dummy_value()

    return types.void(types.int64, types.UniTuple(types.int64, count)), emit


def emit_prefetch(builder: Any, location: Any, level: int = 1) -> None:
    """Emit a hint that brings the line at a pointer into the L1 cache, or that of `level`."""
    function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    for_writing = _I32(0)
    locality = _I32(4 - level)
    is_data = _I32(1)
    location = builder.bitcast(location, cgutils.voidptr_t)
    builder.call(function, [location, for_writing, locality, is_data])


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Start to bring the line at an integer address into the cache. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit_prefetch(builder, builder.inttoptr(values[0], cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.void(types.int64), emit


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index]`, which another thread may be writing."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index = values
        slot = builder.gep(array, [index])
        return builder.load_atomic(slot, "acquire", align=8, typ=_I64)

    return types.int64(array, types.int64), emit


@intrinsic
def atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to `array[index]`, and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index, amount = values
        slot = builder.gep(array, [index])
        return builder.atomic_rmw("add", slot, amount, "acq_rel")

    return types.int64(array, types.int64, types.int64), emit


@intrinsic
def atomic_replace(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Store `new` if `array[index]` holds `old`, and return whether it did."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index, old, new = values
        slot = builder.gep(array, [index])
        value_and_success = builder.cmpxchg(slot, old, new, "acq_rel", "acquire")
        return builder.extract_value(value_and_success, 1)

    return types.boolean(array, types.int64, types.int64, types.int64), emit
