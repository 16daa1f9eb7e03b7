"""What Numba lacks: raw pointers, calls by address, atomics, and a cache that sees every edit."""

import contextlib
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpubsm._backends import protocol
from gpubsm._models import rules
from gpubsm._support.clock import Clock
from gpubsm._support.types import Array, Floats, Ints

POLL_SECONDS = 0.05

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_SOURCES = [
    *sorted(Path(__file__).parent.glob("*.py")),
    Path(rules.__file__),
    Path(protocol.__file__),
]
# Numba keys its cache by these too, but only inside its index, where `cold` cannot see them.
_TARGET = (
    numba.__version__,
    sys.version_info[:2],
    numba.config.CPU_NAME or binding.get_host_cpu_name(),
    numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten(),
)
_DIGEST = hashlib.sha256(
    b"".join([repr(_TARGET).encode(), *(path.read_bytes() for path in _SOURCES)])
).hexdigest()[:12]

# A child forked in mid-compilation would inherit Numba's and LLVM's locks without their owner.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )

Bytes = Annotated[Array, types.uint8[::1]]
Indices = Annotated[Array, types.uint32[::1]]
Links = Annotated[Array, types.int32[::1]]
Grid = Annotated[Array, types.int64[:, ::1]]
_TYPES = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.void}
_TYPES |= {Ints: types.int64[::1], Floats: types.float64[::1]}

# Inlined by LLVM, and without reference counts, which threads would contend for.
helper = numba.njit(
    error_model="numpy",
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)


class Compiled:
    """A function that is compiled for its annotations, or loaded from disk, at first use."""

    def __init__(self, function: Any, variant: str = "", *, c: bool = False) -> None:
        # Numba names cache files after the function, and misses edits to other files.
        self._name = function.__qualname__ = f"{function.__name__}_{variant}_{_DIGEST}"
        self._function, self._c = function, c
        self._loaded: Any = None
        self._loading: dict[int, Future[Any]] = {}  # By process, since a fork loses the thread.

    @property
    def cold(self) -> bool:
        """Whether using it means compiling it."""
        return self._loaded is None and not any(path.suffix == ".nbc" for path in self._files())

    def load(self, clock: Clock) -> Any:
        """Compiling cannot be interrupted, so it has a thread of its own."""
        if self._loaded is None:
            new: Future[None] = Future()
            future = self._loading.setdefault(os.getpid(), new)
            if future is new:
                threading.Thread(target=self._load, args=[future]).start()
            while wait([future], POLL_SECONDS).not_done:
                clock.check()
            future.result()
        return self._loaded

    def _load(self, future: Future[Any]) -> None:
        try:
            with _COMPILING:
                self._loaded = self._compile_or_repair()
            future.set_result(None)
        except BaseException as error:
            future.set_exception(error)

    def _compile_or_repair(self) -> Any:
        for _ in range(2 if self._cache_folder() else 0):
            try:
                return self._compile(cache=True)
            except Exception:  # A damaged file raises whatever unpickling it happens to.
                with contextlib.suppress(OSError):
                    for path in self._files():
                        path.unlink()
        return self._compile(cache=False)

    def _compile(self, cache: bool) -> Any:
        compiler = numba.cfunc if self._c else partial(numba.njit, nogil=True)
        *arguments, result = map(
            _numba_type, get_type_hints(self._function, include_extras=True).values()
        )
        return compiler(result(*arguments), cache=cache, error_model="numpy")(self._function)

    def _files(self) -> list[Path]:
        folder = self._cache_folder()
        return [] if folder is None else list(folder.glob(f"*{self._name}*.nb[ic]"))

    def _cache_folder(self) -> Path | None:
        try:
            return Path(numba.njit(cache=True)(self._function).stats.cache_path)
        except RuntimeError:  # No folder is writable.
            return None


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([*map(_numba_type, fields)], hint)
    return _TYPES.get(hint) or hint.__metadata__[0]


def run_threads(
    work: Callable[[int], object],
    count: int,
    stop: Array,
    clock: Clock,
    done: Callable[[], float | None],
) -> None:
    """Run `work(thread)` while this thread minds the clock. Compiled loops poll `stop[0]`."""
    futures: list[Future[None]] = [Future() for _ in range(count)]

    def serve(thread: int) -> None:
        try:
            work(thread)
            futures[thread].set_result(None)
        except BaseException as error:
            stop[0] = 1
            futures[thread].set_exception(error)

    threads = [threading.Thread(target=serve, args=[thread]) for thread in range(count)]
    try:
        with clock.guard():
            for thread in threads:
                thread.start()
            while wait(futures, min(POLL_SECONDS, max(clock.remaining, 0))).not_done:
                clock.check(done())
    finally:
        stop[0] = 1
        for thread in threads:
            if thread.ident is not None:
                thread.join()
    for future in futures:
        if future.done():
            future.result()


def address(array: Array | None) -> int:
    return 0 if array is None else array.ctypes.data


def indices(array: Array) -> Array:
    return np.ascontiguousarray(array, np.int64)


def aligned_empty(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Starts on a cache line, so that vector loads do not straddle two."""
    size = shape[0] * shape[1] * dtype.itemsize
    space = np.empty(size + 64, np.uint8)
    start = -address(space) % 64
    return space[start : start + size].view(dtype).reshape(shape)


def aligned_copy(vector: Array, repeats: int = 1) -> Array:
    copy = aligned_empty((repeats, len(vector)), vector.dtype)
    copy[:] = vector
    return copy


@intrinsic
def pointer(_: Any, location: Any, dtype: Any, offset: Any) -> Any:
    """A pointer to element `offset` of the array at an integer address."""
    kind = types.CPointer(dtype.instance_type)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(builder.inttoptr(values[0], context.get_value_type(kind)), [values[2]])

    return kind(types.int64, dtype, types.int64), emit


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


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]]
    )


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(
            _slot(context, builder, signature, values), "acquire", 8, typ=_I64
        )

    return types.int64(array, types.int64), emit


@intrinsic
def atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Returns the value before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = _slot(context, builder, signature, values)
        return builder.atomic_rmw("add", slot, values[2], "acq_rel")

    return types.int64(array, types.int64, types.int64), emit


@intrinsic
def atomic_replace(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    """Store `new` if the slot holds `old`, and say whether it did."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = _slot(context, builder, signature, values)
        return builder.extract_value(builder.cmpxchg(slot, *values[2:], "acq_rel", "acquire"), 1)

    return types.boolean(array, types.int64, types.int64, types.int64), emit
