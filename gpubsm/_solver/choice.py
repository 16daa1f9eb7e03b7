"""Pick and open a backend. Neither Numba nor CuPy is imported unless it is going to be used."""

import sys
from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cpu.obstacles import cpu_obstacle, settle_for_numpy
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._matrices.layouts import Deferred
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.column_sum import column_sum
from gpubsm._models.columns import column_model, column_terms
from gpubsm._models.model import Model
from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._solver.passes import passed_over, passes_ahead
from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count
from gpubsm._support.types import Ints

FLOORS_FIRST_CELLS = 1e7  # Computed matrices from this size on are reduced before any greedy run.

# Up to these sizes, NumPy is done before Numba has been imported: with greedy,
_TINY_ITEMS = 2048
_TINY_RUN_WORK = 2e6
_TINY_GUESS_WORK = 3e7
# with a search that is many greedy runs,
_TINY_REPAIR_ITEMS = 256
# and with the whole search.
_TINY_SEARCH_ITEMS = 20
_TINY_SEARCH_STEPS = 20
_TINY_SEARCH_WORK = 1e5

# The model of `gpu_wins`, which docs/cuda.md explains. All are estimates.
_START_SECONDS = 4.0
_WARM_START_SECONDS = 0.01
_UPLOAD_BYTES_PER_SECOND = 8e9
_BYTES_PER_UNBUILT_CELL = 4
_MOST_CORES = 8
_STEP_SECONDS = 2e-5
_HOST_DRIVEN_STEP_SECONDS = 1e-3


def preferred(
    model: Model, problem: Problem, options: Options, asks: bool = False
) -> tuple[str, ...]:
    """Return the backends to try, in order. If the call `asks` for `cheapest`, more will follow."""
    if options.backend in ("numpy", "cpu"):
        return (options.backend,)
    n_items = len(problem.candidates)
    sweep_work = n_items * model.estimates.row_work
    work = effort.SWEEPS_PER_RUN * sweep_work * effort.guess_runs(n_items, options.guesses)
    tiny = work <= (_TINY_GUESS_WORK if options.guesses else _TINY_RUN_WORK)
    tiny = tiny and n_items <= _TINY_ITEMS
    if options.searches and not column_sum(model):
        tiny = n_items <= _TINY_REPAIR_ITEMS and sweep_work <= _TINY_SEARCH_WORK
    elif tiny and (options.searches or asks) and n_items > _TINY_SEARCH_ITEMS:
        # A search loads Numba anyway, and a mixture's steps by arrays would outlast it.
        tiny = problem.most_items <= _TINY_SEARCH_STEPS and len(model.terms) == 1
    host = "cpu" if column_terms(model) and not tiny else "numpy"

    lies_on_gpu = model.home is not None or any(one.on_device for one in passes_ahead(model))
    if options.backend == "cuda" or lies_on_gpu:
        return "cuda", host
    # Code written for NumPy may not run on CuPy, so only its author sends it to the GPU.
    if model.trusted and gpu_wins(model, problem, options, work):
        return "cuda", host
    return (host,)


def gpu_wins(model: Model, problem: Problem, options: Options, work: float) -> bool:
    """Say whether the passes end sooner on a GPU. The search is on the host either way."""
    matrices = [term.matrix for term in column_terms(model)]
    sources = passes_ahead(model)
    movable = [source for source in sources if source.suits_gpu]
    if not matrices or (sources and not movable):
        return False

    single = column_model(model)
    objective = column_sum(model)
    step_seconds = _HOST_DRIVEN_STEP_SECONDS
    builds_graph = any(
        isinstance(matrix, Deferred) and matrix.source in movable for matrix in matrices
    )
    if builds_graph or (objective and objective.computed_targets and options.searches):
        # It makes one pass, and greedy has little to do.
        step_seconds = 0.0
        is_near = options.algorithm == "quick" and not builds_graph
        work = sum(_pass_work(source, problem, is_near) for source in movable)
    elif len(movable) < len(sources):
        return False
    elif single and not single.matrix.computed:
        step_seconds = _STEP_SECONDS

    is_warm = "gpubsm._solver.gpu" in sys.modules and "cupy" in sys.modules
    start_seconds = _WARM_START_SECONDS if is_warm else _START_SECONDS
    cpu_seconds = work / effort.WORK_PER_SECOND / min(thread_count(), _MOST_CORES)
    if cpu_seconds < start_seconds:
        return False
    uploaded = [passed_over(matrix) or matrix for matrix in matrices]
    sizes = [getattr(m, "nbytes", _BYTES_PER_UNBUILT_CELL * m.n_cells) for m in uploaded]
    upload_seconds = sum(sizes) / _UPLOAD_BYTES_PER_SECOND
    run_seconds = problem.most_items * step_seconds + work / effort.GPU_WORK_PER_SECOND
    return start_seconds + upload_seconds + run_seconds < cpu_seconds


def _pass_work(matrix: Similarities, problem: Problem, is_near: bool) -> float:
    """Return the work of one pass, or that of the near pairs and the scoring."""
    n_rows = len(problem.candidates)
    if is_near:
        n_rows = min(n_rows, effort.NEAR_CELLS_PER_TARGET + problem.most_items)
    return n_rows * matrix.row_cells * matrix.cell_work


def compiles_search(model: Model, n_items: int, options: Options) -> bool:
    """Say whether the default call searches and proves in compiled code, whatever ran greedy."""
    tiny = n_items <= _TINY_SEARCH_ITEMS and n_items * model.estimates.row_work <= _TINY_SEARCH_WORK
    if options.backend == "numpy" or not model.trusted or (tiny and options.backend == "auto"):
        return False
    return cpu_obstacle() is None


def starts_from_floors(model: Model, n_items: int, options: Options) -> bool:
    """Say whether greedy on the full problem would take much longer than the whole search."""
    objective = column_sum(model)
    if not (options.searches and objective):
        return False
    large = n_items * objective.computed_targets >= FLOORS_FIRST_CELLS
    return large and compiles_search(model, n_items, options)


def open_backend(
    names: tuple[str, ...], model: Model, given: Ints, options: Options, clock: Clock
) -> Backend:
    """Return the first of the named backends that works, or else NumPy's."""
    if "cuda" in names:
        gpu = _open_gpu(model, given, options, clock)
        if gpu:
            return gpu
    # Stored rows can be fetched as they are needed, but features have to be at hand.
    model = model.changed(lambda matrix: matrix.hosted() if matrix.computed else matrix)
    if "cpu" in names:
        reason = cpu_obstacle()
        if reason is None:
            from gpubsm._backends.cpu.backend import CpuBackend

            return CpuBackend(model, given, clock, options.memory)
        settle_for_numpy(reason, options.backend)
    return NumpyBackend(model, given, clock, options.memory)


def on_cpu(options: Options) -> Options:
    """Return the options with the fastest backend that needs no GPU."""
    return replace(options, backend="numpy" if cpu_obstacle() else "cpu")


def _open_gpu(model: Model, given: Ints, options: Options, clock: Clock) -> Backend | None:
    from gpubsm._solver.gpu import open_cuda

    def open_host(items: Ints) -> Backend:
        rows = np.union1d(items, given)
        copy = model.changed(lambda matrix: matrix.hosted(rows))
        return open_backend(("cpu",), copy, given, replace(options, backend="auto"), clock)

    gpu = open_cuda(model, given, options, clock)
    if gpu:
        gpu.open_host = open_host
    return gpu
