"""Pick and open a backend. Neither Numba nor CuPy is imported unless it is going to be used."""

from __future__ import annotations

import math

from gpubsm._algorithms.options import Options
from gpubsm._backends.base import Backend
from gpubsm._models.columns import ColumnObjective
from gpubsm._models.mixture import leaves
from gpubsm._objectives.base import Objective
from gpubsm._support.clock import Clock
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import Ints

# Up to these, NumPy is done before Numba has been imported.
_TINY_ITEMS, _TINY_WORK, _TINY_RUN_WORK, _TINY_GUESS_WORK = 256, 1e5, 2e6, 3e7
# Below this, starting CUDA and copying the matrix take longer than the CPU needs.
_GPU_WORK = 2e9


def preferred(objective: Objective, n_items: int, options: Options) -> tuple[str, ...]:
    """The backends to try, in order. Choosing imports nothing."""
    if options.backend in ("numpy", "cpu"):
        return (options.backend,)
    parts, sweep = leaves(objective), n_items * objective._row_work
    runs = min(math.comb(n_items, min(options.guesses, 3)), 10**9) or 1
    # A named algorithm makes about 4 sweeps a run; "auto" adds its bound and improvement.
    work = 4 * sweep * (16 if options.algorithm == "auto" else runs)
    if options.algorithm == "auto":
        tiny = n_items <= _TINY_ITEMS and sweep <= _TINY_WORK
    else:
        most = _TINY_GUESS_WORK if options.guesses else _TINY_RUN_WORK
        tiny = work <= most and n_items <= 8 * _TINY_ITEMS
    compiles = any(isinstance(part, ColumnObjective) for part in parts)
    host = "cpu" if compiles and not tiny else "numpy"
    # Code written for NumPy may not run on CuPy, so only its author sends it to the GPU.
    portable = all(part._trusted for part in parts)
    if options.backend == "cuda" or objective._on_device or (portable and work > _GPU_WORK):
        return "cuda", host
    return (host,)


def open_backend(
    names: tuple[str, ...], objective: Objective, given: Ints, options: Options, clock: Clock
) -> Backend:
    arguments = objective, given, clock, options.memory
    if "cuda" in names:
        from gpubsm._backends.cuda.backend import open_cuda

        required, capped = options.backend == "cuda", bool(options.memory_limit)
        if gpu := open_cuda(*arguments, required=required, capped=capped):
            return gpu
    if "cpu" in names:
        if (reason := cpu_obstacle()) is None:
            from gpubsm._backends.cpu.backend import CpuBackend

            return CpuBackend(*arguments)
        if options.backend == "cpu":
            raise RuntimeError(f'backend="cpu" is unavailable: {reason}, or use backend="numpy"')
        warn_caller(f"using the slower NumPy backend: {reason}")
    return Backend(*arguments)


def cpu_obstacle() -> str | None:
    try:
        import numba
    except Exception as error:  # A broken llvmlite raises OSError.
        return f"Numba cannot be imported ({error}); run pip install --upgrade numba"
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set; unset it"
    return None
