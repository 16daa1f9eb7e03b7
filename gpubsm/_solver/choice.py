"""Pick and open a backend. Neither Numba nor CuPy is imported unless it is going to be used."""

from gpubsm._algorithms import effort
from gpubsm._algorithms.options import Options
from gpubsm._backends.base import Backend
from gpubsm._backends.numpy.backend import NumpyBackend
from gpubsm._models.columns import ColumnModel
from gpubsm._models.curves import FacilityModel
from gpubsm._models.model import Model
from gpubsm._support.clock import Clock
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import Ints

# Up to these, NumPy is done before Numba has been imported.
_TINY_ITEMS, _TINY_RUN_WORK, _TINY_GUESS_WORK = 2048, 2e6, 3e7
_TINY_SEARCH_ITEMS, _TINY_SEARCH_WORK = 20, 1e5
# Below this, starting CUDA and copying the matrix take longer than the CPU needs.
_GPU_WORK = 2e9


def preferred(model: Model, n_items: int, options: Options) -> tuple[str, ...]:
    """The backends to try, in order. Choosing imports nothing."""
    if options.backend in ("numpy", "cpu"):
        return (options.backend,)
    parts, sweep = [part for _, part in model.terms], n_items * model.estimates.row_work
    runs = effort.guess_runs(n_items, options.guesses)
    work, compiles = (
        effort.SWEEPS_PER_RUN * sweep * runs,
        any(isinstance(part, ColumnModel) for part in parts),
    )
    tiny = (
        work <= (_TINY_GUESS_WORK if options.guesses else _TINY_RUN_WORK) and n_items <= _TINY_ITEMS
    )
    if options.searches and not isinstance(
        model, ColumnModel
    ):  # Its search is made of greedy runs.
        work, tiny = 16 * work, n_items <= _TINY_ITEMS / 8 and sweep <= _TINY_SEARCH_WORK
    host = "cpu" if compiles and not tiny else "numpy"
    # Code written for NumPy may not run on CuPy, so only its author sends it to the GPU.
    if options.backend == "cuda" or model.home is not None or (model.trusted and work > _GPU_WORK):
        return "cuda", host
    return (host,)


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
            return gpu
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
