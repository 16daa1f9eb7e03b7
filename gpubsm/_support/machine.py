"""The host's cores, memory and optional packages."""

import contextlib
import functools
import importlib
import math
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from gpubsm._support.clock import Clock

# A constant, so that the same call takes the same path on every machine.
DEFAULT_MEMORY_LIMIT = 1 << 30
_THREAD_WORK = 2e6  # Less is done before a thread has started.

_GROUPS, _OWN_GROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

T = TypeVar("T")


class TooLargeError(MemoryError, ValueError):
    """A job refused before allocating."""


def thread_count() -> int:
    for name in ("GPUBSM_NUM_THREADS", "NUMBA_NUM_THREADS"):
        setting = os.environ.get(name, "").strip()
        if setting:
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"{name} is {setting!r}; set it to a whole number from 1 up")
            return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _container_limit("cpu.max")
    return min(cores or 1, math.ceil(quota[0] / quota[1])) if quota else cores or 1


def slices(total: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(low, min(low + size, total)) for low in range(0, total, size))


def for_slices(
    work: Callable[[slice], object], total: int, size: int, threads: int, clock: Clock
) -> None:
    """Share slices of `range(total)` between this thread and helpers. `work` releases the GIL.

    Threads are made per call: a pool would not survive a fork, and could starve concurrent calls.
    """
    pending = list(slices(total, size))[::-1]
    count = len(pending)
    errors: list[BaseException] = []

    def drain(leads: bool) -> None:
        try:
            while not errors:
                try:
                    part = pending.pop()
                except IndexError:
                    return
                work(part)
                if leads and count > 1:
                    clock.check()
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=drain, args=[False]) for _ in range(min(threads, count) - 1)]
    for helper in helpers:
        helper.start()
    drain(True)
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]


class Crew:
    """The threads that share a stage's tasks, and the clock that they answer to."""

    def __init__(self, clock: Clock | None = None, threads: int | None = None) -> None:
        self.clock, self.threads = clock or Clock(), threads

    def map(
        self, function: Callable[[Any], T], tasks: Sequence[Any], work: float, blas: bool = False
    ) -> list[T]:
        """The results in order. With `blas`, each thread's products keep to that thread."""
        results: list[Any] = [None] * len(tasks)
        threads = min(self.threads or thread_count(), len(tasks)) if work > _THREAD_WORK else 1
        leader = threading.get_ident()

        def serve(part: slice) -> None:
            results[part.start] = function(tasks[part.start])
            if threading.get_ident() == leader and len(tasks) > 1:
                self.clock.check(part.stop / len(tasks))

        with _one_blas_thread if blas and threads > 1 else contextlib.nullcontext():
            for_slices(serve, len(tasks), 1, threads, self.clock)
        return results


class _OneBlasThread:
    """The setting is the process's, so the last of several calls to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller: Any = None
        self.limit: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self.lock:
            self.controller = self.controller or ThreadpoolController()
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


def free_memory() -> float:
    """The least of what the machine, the container and `ulimit` leave."""
    import psutil

    process = psutil.Process()
    free, used = [psutil.virtual_memory().available], process.memory_info()
    for name, taken in ("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0)):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            free.append(limit - taken)
    for name in "memory.max", "memory/memory.limit_in_bytes":
        free += [limit - used.rss for limit in _container_limit(name)]
    return max(0, min(free))


def require_memory(size: float, purpose: str, options: str) -> None:
    """Refuse an allocation of `size` bytes that the machine cannot hold."""
    if size >= 1 << 27 and size > (free := free_memory()):
        raise TooLargeError(
            f"{purpose} needs {format_bytes(size)}, but {format_bytes(free)} of memory is free; "
            f"{options}"
        )


def format_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def printable(name: object) -> str:
    """With control characters spelled out, so that a terminal does not obey them."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), str(name))


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "gpubsm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def install_command(extra: str) -> str:
    return f'pip install ".[{extra}]" in the gpubsm checkout'


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{name} is not installed; run {install_command(extra)}") from error


@functools.cache
def _container_limit(name: str) -> tuple[int, ...]:
    """The tightest one of this process's control group and those above it."""
    groups, limits = [Path()], []
    with contextlib.suppress(OSError):
        own = Path(_OWN_GROUP.read_text().splitlines()[-1].split(":", 2)[-1].lstrip("/"))
        groups += [own, *own.parents]
    for group in groups:
        with contextlib.suppress(OSError, ValueError):  # No such group, or "max".
            limits.append(tuple(map(int, (_GROUPS / group / name).read_text().split())))
    return min(limits, default=())
