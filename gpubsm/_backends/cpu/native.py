"""Compile Python functions to C functions, cache them on disk, and lay out arrays for them.

Numba's cache notices an edit to the file that defines a function, but not to the helpers and
constants that it takes from other files. So each function's name in the cache carries a digest of
all the sources that can reach its code, and of the processor that it is compiled for.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import threading
from concurrent.futures import Future, wait
from pathlib import Path
from types import FunctionType
from typing import Any, get_type_hints

import numba
import numpy as np

from gpubsm._backends.cpu.obstacles import CompilerError, describe_failure
from gpubsm._backends.cpu.records import c_type, numba_type, packed
from gpubsm._backends.cpu.target import CACHE_LINE_BYTES, CPU_FEATURES, CPU_NAME, VECTOR_BYTES
from gpubsm._support.clock import Clock
from gpubsm._support.threads import POLL_SECONDS
from gpubsm._support.types import Array

COMPILING = "compiling for this machine, once (gpubsm doctor does it ahead of time)"

_PACKAGE = Path(__file__).parents[2]

# The files that any compiled function may take code or constants from.
_SHARED_SOURCES = (
    "_backends/cpu/**/*.py",
    "_backends/protocol.py",
    "_models/curves.py",
    "_models/rules.py",
    "_support/tolerances.py",
)
# The files that only the search's functions use. An edit to them leaves the backend's compiled.
_SEARCH_SOURCES = ("_search/*/*_loops.py", "_search/bound/relaxations.py")

# Numba keys its cache by most of these too, but inside its index, where `cold` cannot see them.
_TARGET = (numba.__version__, sys.version_info[:2], CPU_NAME, CPU_FEATURES, VECTOR_BYTES)

_DIGEST_LENGTH = 12  # Enough to tell versions apart, and short enough for a file's name.
_CACHED_ATTEMPTS = 2  # One with the files that are there, and one after removing them.


def _digest(patterns: tuple[str, ...]) -> str:
    """Return a hash of the target and of the package's files that match the patterns."""
    digest = hashlib.sha256(repr(_TARGET).encode())
    for pattern in patterns:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


_BACKEND_DIGEST = _digest(_SHARED_SOURCES)
_SEARCH_DIGEST = _digest(_SHARED_SOURCES + _SEARCH_SOURCES)

# A child forked in mid-compilation would inherit Numba's and LLVM's locks without their owner.
_COMPILER_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILER_LOCK.acquire,
        after_in_parent=_COMPILER_LOCK.release,
        after_in_child=_COMPILER_LOCK.release,
    )


class Native:
    """A C function, which runs without the GIL.

    Calling it packs the records among its arguments. `ctypes` is the same function without that
    step, and compiled code calls it by its `address`.
    """

    def __init__(self, function: Any, argument_hints: list[Any], result_hint: Any) -> None:
        self._function = function  # It owns the machine code.
        self.address = function.address
        prototype = ctypes.CFUNCTYPE(c_type(result_hint), *map(c_type, argument_hints))
        self.ctypes = prototype(self.address)

    def __call__(self, *arguments: Any) -> Any:
        c_arguments = [packed(one) if isinstance(one, tuple) else one for one in arguments]
        return self.ctypes(*c_arguments)


class Compiled:
    """A function that is compiled for its annotations, or loaded from disk, at first use.

    `variant` tells apart the forms of one function, such as its closures for different dtypes.
    `hints` replace some annotations. Numba drops the branches that a hint of None rules out.
    """

    def __init__(self, function: Any, variant: str = "", **hints: Any) -> None:
        all_hints = get_type_hints(function, include_extras=True) | hints
        self._result_hint = all_hints.pop("return")
        self._argument_hints = list(all_hints.values())

        in_search = function.__module__.startswith("gpubsm._search.")
        digest = _SEARCH_DIGEST if in_search else _BACKEND_DIGEST
        self._name = f"{function.__name__}_{variant}_{digest}"
        # Numba names cache files after the function, so each variant is a copy with its own name.
        self._function = FunctionType(
            function.__code__, function.__globals__, closure=function.__closure__
        )
        self._function.__qualname__ = self._name

        self._loaded: Native | None = None
        self._loading: dict[int, Future[None]] = {}  # By process, since a fork loses the thread.

    @property
    def cold(self) -> bool:
        """Whether using it means compiling it."""
        if self._loaded is not None:
            return False
        return not any(path.suffix == ".nbc" for path in self._cache_files())

    def load(self, clock: Clock) -> Native:
        """Return the C function, and wait for it if need be. The clock can stop the wait."""
        if self._loaded is None:
            self._wait_for_compiler(clock)
        assert self._loaded is not None
        return self._loaded

    def _wait_for_compiler(self, clock: Clock) -> None:
        """Wait for a thread that does the work, since compiling cannot be interrupted.

        The first caller starts that thread, and later ones wait for the same.
        """
        ours: Future[None] = Future()
        future = self._loading.setdefault(os.getpid(), ours)
        with clock.waiting(COMPILING if self.cold else None):
            if future is ours:
                threading.Thread(target=self._load, args=[future]).start()
            while wait([future], POLL_SECONDS).not_done:
                clock.check()
        future.result()

    def _load(self, future: Future[None]) -> None:
        try:
            with _COMPILER_LOCK:
                self._loaded = self._compile_or_repair()
            future.set_result(None)
        except BaseException as error:
            future.set_exception(error)

    def _compile_or_repair(self) -> Native:
        """Compile through the cache, replace damaged files, and do without it if that fails."""
        if self._cache_folder is not None:
            for _ in range(_CACHED_ATTEMPTS):
                try:
                    return self._compile(cache=True)
                except Exception:  # A damaged file raises whatever unpickling it happens to.
                    self._remove_cache_files()
        try:
            return self._compile(cache=False)
        except MemoryError:
            raise
        except Exception as error:
            raise CompilerError(describe_failure(error)) from error

    def _compile(self, cache: bool) -> Native:
        result_type = numba_type(self._result_hint)
        signature = result_type(*map(numba_type, self._argument_hints))
        compiler = numba.cfunc(signature, cache=cache, error_model="numpy")
        return Native(compiler(self._function), self._argument_hints, self._result_hint)

    def _cache_files(self) -> list[Path]:
        """Return its files in Numba's cache: an index (.nbi) and machine code (.nbc)."""
        if self._cache_folder is None:
            return []
        return list(self._cache_folder.glob(f"*{self._name}*.nb[ic]"))

    def _remove_cache_files(self) -> None:
        with contextlib.suppress(OSError):
            for path in self._cache_files():
                path.unlink()

    @functools.cached_property
    def _cache_folder(self) -> Path | None:
        try:
            dispatcher = numba.njit(cache=True)(self._function)
        except RuntimeError:  # No folder is writable.
            return None
        return Path(dispatcher.stats.cache_path)


def address(array: Array | None) -> int:
    """Return where an array's data starts, or 0 for None. The caller must keep it alive."""
    return 0 if array is None else array.ctypes.data


def indices(array: Array) -> Array:
    """Return an array of indices as compiled code reads them: contiguous int64."""
    return np.ascontiguousarray(array, np.int64)


def aligned_empty(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Return a new array that starts on a cache line, so that vector loads do not straddle two."""
    n_bytes = shape[0] * shape[1] * dtype.itemsize
    space = np.empty(n_bytes + CACHE_LINE_BYTES, np.uint8)
    start = -address(space) % CACHE_LINE_BYTES
    return space[start : start + n_bytes].view(dtype).reshape(shape)


def aligned_copy(vector: Array, repeats: int = 1) -> Array:
    """Return an aligned array of `repeats` rows, each a copy of the vector."""
    copy = aligned_empty((repeats, len(vector)), vector.dtype)
    copy[:] = vector
    return copy
