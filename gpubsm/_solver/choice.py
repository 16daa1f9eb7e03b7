"""Pick and open a backend. Neither Numba nor CuPy is imported unless it is going to be used."""

import sys
from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count, warn_caller
from gpubsm._support.types import Ints

# Up to these, NumPy is done before Numba has been imported.
_TINY_ITEMS, _TINY_RUN_WORK, _TINY_GUESS_WORK = 2048, 2e6, 3e7
_TINY_SEARCH_ITEMS, _TINY_SEARCH_STEPS, _TINY_SEARCH_WORK = 20, 20, 1e5

# The model of `gpu_wins`, which docs/cuda.md explains. All are estimates.
_START_SECONDS, _UPLOAD_RATE, _GPU_RATE, _CORE_RATE, _MOST_CORES = 4.0, 8e9, 1e11, 1e9, 8
_STEP_SECONDS, _DRIVEN_STEP_SECONDS = 2e-5, 1e-3


def preferred(model: Model, problem: Problem, options: Options) -> tuple[str, ...]:
    """The backends to try, in order. Choosing imports nothing."""
    if options.backend in ("numpy", "cpu"):
        return (options.backend,)
    n_items = len(problem.candidates)
    sweep, runs = n_items * model.estimates.row_work, effort.guess_runs(n_items, options.guesses)
    work = effort.SWEEPS_PER_RUN * sweep * runs
    most = _TINY_GUESS_WORK if options.guesses else _TINY_RUN_WORK
    tiny = work <= most and n_items <= _TINY_ITEMS
    if options.searches and not isinstance(model, ColumnModel):  # Its search is many greedy runs.
        tiny = n_items <= _TINY_ITEMS / 8 and sweep <= _TINY_SEARCH_WORK
    elif tiny and (options.searches or problem.goal) and n_items > _TINY_SEARCH_ITEMS:
        tiny = problem.most_items <= _TINY_SEARCH_STEPS  # A search loads Numba anyway.
    compiles = any(isinstance(part, ColumnModel) for _, part in model.terms)
    host = "cpu" if compiles and not tiny else "numpy"
    # Code written for NumPy may not run on CuPy, so only its author sends it to the GPU.
    if options.backend == "cuda" or model.home is not None:
        return "cuda", host
    return ("cuda", host) if model.trusted and gpu_wins(model, problem, options, work) else (host,)


def gpu_wins(model: Model, problem: Problem, options: Options, work: float) -> bool:
    """Whether the passes over the matrix end sooner there. The search is on the host either way."""
    matrices = [part.matrix for _, part in model.terms if isinstance(part, ColumnModel)]
    stored = isinstance(model, ColumnModel) and not model.matrix.computed
    if options.searches and isinstance(model, ColumnModel) and not stored:
        work, step = work / effort.SWEEPS_PER_RUN, 0.0  # One pass, and no greedy run.
    else:
        step = _STEP_SECONDS if stored else _DRIVEN_STEP_SECONDS
    cpu = work / _CORE_RATE / min(thread_count(), _MOST_CORES)
    start = (
        0.01 if "gpubsm._solver.gpu" in sys.modules and "cupy" in sys.modules else _START_SECONDS
    )
    # A k-d tree and a Dask array keep their passes where they are.
    if (
        cpu < start
        or not matrices
        or any(m.computed and type(m) is not Similarities for m in matrices)
    ):
        return False
    upload = (
        sum(getattr(matrix, "nbytes", 4 * matrix.n_cells) for matrix in matrices) / _UPLOAD_RATE
    )
    return start + upload + problem.most_items * step + work / _GPU_RATE < cpu


def compiles_search(model: Model, n_items: int, options: Options) -> bool:
    """Whether the default call searches and proves in compiled code, whatever ran greedy."""
    tiny = n_items <= _TINY_SEARCH_ITEMS and n_items * model.estimates.row_work <= _TINY_SEARCH_WORK
    if options.backend == "numpy" or not model.trusted or (tiny and options.backend == "auto"):
        return False
    return cpu_obstacle() is None


def starts_from_floors(model: Model, n_items: int, options: Options) -> bool:
    """Whether greedy on the full problem would take much longer than the whole search."""
    if not (options.searches and isinstance(model, FacilityModel) and model.matrix.computed):
        return False
    large = n_items * model.matrix.shape[1] >= effort.FLOORS_FIRST_CELLS
    return large and compiles_search(model, n_items, options)


def open_backend(
    names: tuple[str, ...], model: Model, given: Ints, options: Options, clock: Clock
) -> Backend:
    arguments = model, given, clock, options.memory
    if "cuda" in names:
        from gpubsm._solver.gpu import open_cuda

        if gpu := open_cuda(model, options, *arguments[1:]):

            def open_host(items: Ints) -> Backend:
                rows = np.union1d(items, given)
                copy = model.changed(lambda matrix: matrix.hosted(rows))
                return open_backend(("cpu",), copy, given, replace(options, backend="auto"), clock)

            gpu.open_host = open_host
            return gpu
    # Stored rows can be fetched as they are needed, but features have to be at hand.
    model = model.changed(lambda matrix: matrix.hosted() if matrix.computed else matrix)
    arguments = model, *arguments[1:]
    if "cpu" in names:
        if (reason := cpu_obstacle()) is None:
            from gpubsm._backends.cpu.backend import CpuBackend

            return CpuBackend(*arguments)
        if options.backend == "cpu":
            raise RuntimeError(f'backend="cpu" is unavailable: {reason}, or use backend="numpy"')
        warn_caller(f"using the slower NumPy backend: {reason}")
    return NumpyBackend(*arguments)


def cpu_obstacle() -> str | None:
    try:
        import numba
    except Exception as error:  # A broken llvmlite raises OSError.
        return f"Numba cannot be imported ({error}); run pip install --upgrade numba"
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set; unset it"
    return None
