"""The host's cores, memory and optional packages."""

import functools
import importlib
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gpubsm._support.clock import Clock

# A constant, so that the same call takes the same path on every machine.
DEFAULT_MEMORY_LIMIT = 1 << 30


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


def require_memory(size: float, purpose: str, options: str) -> None:
    """Refuse an allocation of `size` bytes that the machine cannot hold."""
    if size < 1 << 27:
        return
    import psutil

    free = min([psutil.virtual_memory().available, *_container_limit("memory.max")])
    if size > free:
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
    try:
        return tuple(map(int, Path("/sys/fs/cgroup", name).read_text().split()))
    except (OSError, ValueError):  # No cgroup, or "max".
        return ()
