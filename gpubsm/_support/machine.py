"""The host's cores, memory and optional packages."""

import contextlib
import functools
import importlib
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A constant, so that the same call takes the same path on every machine.
DEFAULT_MEMORY_LIMIT = 1 << 30

_GROUPS, _OWN_GROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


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
