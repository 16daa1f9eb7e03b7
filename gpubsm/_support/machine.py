"""The host's cores, memory, terminal and optional packages."""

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

# A smaller allocation is not worth the time that it takes to ask for the free memory.
_SMALLEST_CHECKED_BYTES = 1 << 27

# Where Linux keeps the control groups, which hold a container's limits, and which one is ours.
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUP = Path("/proc/self/cgroup")
_MEMORY_LIMIT_FILES = ("memory.max", "memory/memory.limit_in_bytes")  # In cgroups v2 and v1.

# The control characters, and those that change the direction of text.
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

# How cuBLAS, the driver and the runtime report a full GPU. CuPy raises these as `RuntimeError`s.
_FULL_GPU = re.compile("ALLOC_FAILED|CUDA_ERROR_OUT_OF_MEMORY|cudaErrorMemoryAllocation")


class TooLargeError(MemoryError, ValueError):
    """A job was refused before allocating, because it needs more memory than there is."""


@contextlib.contextmanager
def full_gpu_as_memory_error() -> Iterator[None]:
    """Raise `MemoryError` in place of CUDA's own errors for a GPU that has no free memory."""
    try:
        yield
    except RuntimeError as error:
        if _FULL_GPU.search(str(error)):
            raise MemoryError(str(error)) from error
        raise


def thread_count() -> int:
    """Return the number of threads that the environment asks for, or else the usable cores."""
    for name in ("GPUBSM_NUM_THREADS", "NUMBA_NUM_THREADS"):
        setting = os.environ.get(name, "").strip()
        if setting:
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"{name} is {setting!r}; set it to a whole number from 1 up")
            return int(setting)
    return _usable_cores()


def _usable_cores() -> int:
    """Return the number of cores that the process may run on, within its container's quota."""
    if hasattr(os, "sched_getaffinity"):  # Not every system has it.
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    limit = _container_limit("cpu.max")
    if not limit:
        return cores
    quota, period = limit
    return min(cores, math.ceil(quota / period))


def slices(total: int, size: int) -> Iterator[slice]:
    """Cut `range(total)` into consecutive slices of at most `size` entries, and at least one."""
    size = max(size, 1)
    return (slice(low, min(low + size, total)) for low in range(0, total, size))


def free_memory() -> float:
    """Return the bytes that are free: the least that the machine, container and `ulimit` leave."""
    import psutil

    process = psutil.Process()
    free = [psutil.virtual_memory().available]
    used = process.memory_info()

    # psutil has these limits, and the size of the data segment, only on some systems.
    used_by_limit = {"RLIMIT_AS": used.vms, "RLIMIT_DATA": getattr(used, "data", 0)}
    for name, taken in used_by_limit.items():
        if hasattr(psutil, name):
            soft_limit, _ = process.rlimit(getattr(psutil, name))
            if soft_limit > 0:
                free.append(soft_limit - taken)

    for name in _MEMORY_LIMIT_FILES:
        free += [limit - used.rss for limit in _container_limit(name)]
    return max(0, min(free))


def require_memory(size: float, purpose: str, options: str) -> None:
    """Refuse an allocation of `size` bytes that the machine cannot hold.

    The message says that `purpose` needs them, and ends with the advice in `options`.
    """
    if size < _SMALLEST_CHECKED_BYTES:
        return
    free = free_memory()
    if size > free:
        raise TooLargeError(
            f"{purpose} needs {format_bytes(size)}, but {format_bytes(free)} of memory is free; "
            f"{options}"
        )


def format_bytes(size: float) -> str:
    """Return a number of bytes as text, such as "1.5 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def printable(name: object) -> str:
    """Return a name with its control characters spelled out, so that no terminal obeys them."""
    return _CONTROL_CHARACTERS.sub(_spelled_out, str(name))


def _spelled_out(match: re.Match[str]) -> str:
    return match[0].encode("unicode_escape").decode()


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "gpubsm":
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, category, stacklevel=stack_level)


def install_command(extra: str) -> str:
    """Return the advice on how to install one of the package's extras."""
    return f'pip install ".[{extra}]" in the gpubsm checkout'


def optional_module(name: str, extra: str) -> Any:
    """Import a module, or raise an `ImportError` that says which extra installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{name} is not installed; run {install_command(extra)}") from error


@functools.cache
def _container_limit(name: str) -> tuple[int, ...]:
    """Return the numbers in the control group file `name`, or () if there is no such limit.

    The limit is the tightest one of this process's group and the groups above it.
    """
    groups = [Path()]
    with contextlib.suppress(OSError):
        last_line = _OWN_GROUP.read_text().splitlines()[-1]  # Such as "0::/jobs/one".
        own_group = Path(last_line.split(":", 2)[-1].lstrip("/"))
        groups += [own_group, *own_group.parents]

    limits = []
    for group in groups:
        with contextlib.suppress(OSError, ValueError):  # No such group, or "max".
            words = (_GROUPS / group / name).read_text().split()
            limits.append(tuple(int(word) for word in words))
    return min(limits, default=())
