"""Compile functions to C, cache them so that every edit is seen, and run them on threads."""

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

from gpubsm._backends import protocol
from gpubsm._backends.cpu.records import c_type, numba_type, packed
from gpubsm._backends.cpu.target import CPU_FEATURES, CPU_NAME, VECTOR_BYTES
from gpubsm._models import curves, rules
from gpubsm._support.clock import Clock
from gpubsm._support.threads import POLL_SECONDS
from gpubsm._support.types import Array

COMPILING = "compiling for this machine, once (gpubsm doctor does it ahead of time)"

_SOURCES = [
    *sorted(Path(__file__).parent.glob("*.py")),
    *sorted(Path(__file__).parents[2].glob("_search/*/*_loops.py")),
    Path(curves.__file__),
    Path(rules.__file__),
    Path(protocol.__file__),
]
# Numba keys its cache by most of these too, but inside its index, where `cold` cannot see them.
_TARGET = (numba.__version__, sys.version_info[:2], CPU_NAME, CPU_FEATURES, VECTOR_BYTES)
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


class Native:
    """A C function, which runs without the GIL. Records are packed for each call."""

    def __init__(self, function: Any, hints: list[Any]) -> None:
        self._function, self.address = function, function.address
        self.ctypes = ctypes.CFUNCTYPE(c_type(hints[-1]), *map(c_type, hints[:-1]))(self.address)

    def __call__(self, *arguments: Any) -> Any:
        return self.ctypes(*(packed(one) if isinstance(one, tuple) else one for one in arguments))


class Compiled:
    """A function that is compiled for its annotations, or loaded from disk, at first use.

    `hints` replace some annotations. Numba drops the branches that a hint of None rules out.
    """

    def __init__(self, function: Any, variant: str = "", **hints: Any) -> None:
        self._hints = [*(get_type_hints(function, include_extras=True) | hints).values()]
        self._function = FunctionType(
            function.__code__, function.__globals__, closure=function.__closure__
        )
        # Numba names cache files after the function, and misses edits to other files.
        self._name = self._function.__qualname__ = f"{function.__name__}_{variant}_{_DIGEST}"
        self._loaded: Native | None = None
        self._loading: dict[int, Future[Any]] = {}  # By process, since a fork loses the thread.

    @property
    def cold(self) -> bool:
        """Whether using it means compiling it."""
        return self._loaded is None and not any(path.suffix == ".nbc" for path in self._files())

    def load(self, clock: Clock) -> Native:
        """Compiling cannot be interrupted, so it has a thread of its own."""
        if self._loaded is None:
            new: Future[None] = Future()
            future = self._loading.setdefault(os.getpid(), new)
            with clock.waiting(COMPILING if self.cold else None):
                if future is new:
                    threading.Thread(target=self._load, args=[future]).start()
                while wait([future], POLL_SECONDS).not_done:
                    clock.check()
            future.result()
        assert self._loaded is not None
        return self._loaded

    def _load(self, future: Future[Any]) -> None:
        try:
            with _COMPILING:
                self._loaded = self._compile_or_repair()
            future.set_result(None)
        except BaseException as error:
            future.set_exception(error)

    def _compile_or_repair(self) -> Native:
        for _ in range(2 if self._cache_folder else 0):
            try:
                return self._compile(cache=True)
            except Exception:  # A damaged file raises whatever unpickling it happens to.
                with contextlib.suppress(OSError):
                    for path in self._files():
                        path.unlink()
        return self._compile(cache=False)

    def _compile(self, cache: bool) -> Native:
        *arguments, result = map(numba_type, self._hints)
        compiler = numba.cfunc(result(*arguments), cache=cache, error_model="numpy")
        return Native(compiler(self._function), self._hints)

    def _files(self) -> list[Path]:
        folder = self._cache_folder
        return [] if folder is None else list(folder.glob(f"*{self._name}*.nb[ic]"))

    @functools.cached_property
    def _cache_folder(self) -> Path | None:
        try:
            return Path(numba.njit(cache=True)(self._function).stats.cache_path)
        except RuntimeError:  # No folder is writable.
            return None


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
