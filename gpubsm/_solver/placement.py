"""Decide where a call's passes over computed similarities run, and report where they did."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from gpubsm._matrices.gpus import Gpus
from gpubsm._matrices.layouts import Deferred, Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.model import Model
from gpubsm._problem.context import Workers
from gpubsm._problem.options import Options
from gpubsm._solver.passes import passes_ahead, with_passes_moved, with_passes_on_host
from gpubsm._support.clock import Clock
from gpubsm._support.machine import TooLargeError, warn_caller

_GPU_MODULE = "gpubsm._solver.gpu"  # Until it has been imported, no GPU is in use.


class _Blocks(threading.local):
    """How many blocks of `releasing_gpu` this thread is in."""

    depth = 0


_blocks = _Blocks()


@dataclass
class Placement:
    """A model whose passes have their places, and the options that follow from those."""

    model: Model
    options: Options
    lacks_gpu: bool = False  # This thread's was tried, and the user has been told what is wrong.


@dataclass
class PassReport:
    """Where the work of a call's passes has been done."""

    gpus: list[Gpus] = field(default_factory=list)
    host_graph_work: float = 0.0  # Of the graphs and patterns that no GPU is going to build.

    @classmethod
    def on(cls, model: Model) -> "PassReport":
        report = cls(gpus=[matrix.gpus for matrix in passes_ahead(model) if matrix.gpus])
        for matrix in model.matrices:
            source = matrix.source if isinstance(matrix, Deferred) and not matrix.is_built else None
            if source is not None and not source.n_gpus:
                report.host_graph_work += source.n_cells * source.cell_work
        return report

    @property
    def work_on_gpus(self) -> float:
        return sum(gpus.work_on_gpu for gpus in self.gpus)

    def work_on_host(self, model: Model, from_floors: bool) -> float:
        """`model` is the one that was searched. Greedy may compute its rows in a GPU's kernel."""
        work = self.host_graph_work + sum(gpus.work_on_host for gpus in self.gpus)
        for matrix in model.matrices:
            if not isinstance(matrix, Similarities) or matrix.gpus:
                continue
            if from_floors or not matrix.has_kernels:
                work += matrix.n_cells * matrix.cell_work
        return work


def on_host(model: Model, options: Options) -> Placement:
    """Leave the passes to the host, also where the features were given on a GPU."""
    return Placement(with_passes_on_host(model), options)


def on_gpus(model: Model, options: Options, workers: Workers, clock: Clock) -> Placement:
    """Give the passes to the workers' GPUs, or else to this thread's, as far as there are any."""
    movable = [matrix for matrix in passes_ahead(model) if matrix.suits_gpu]
    if not movable:
        return Placement(model, options)

    if workers.is_cluster:
        free_bytes = workers.find_gpus(clock)
        if free_bytes:
            return _on_cluster(model, options, free_bytes)
        if not any(matrix.gpus for matrix in movable):  # Otherwise they lie on a GPU here.
            if options.backend == "cuda":
                warn_caller("the passes run on the workers' CPUs, because no worker has a GPU")
            return Placement(model, options)
    return _on_own_gpu(model, options)


def for_caller(options: Options, workers: Workers) -> Options:
    """Return the options for the calling process, which needs no GPU if its workers have one."""
    if options.backend != "cuda" or not workers.is_cluster:
        return options
    from gpubsm._backends.cuda.device import has_gpu

    if has_gpu() or not workers.have_gpu():
        return options
    return replace(options, backend="auto")


def ran_out_on_gpu(error: MemoryError, options: Options) -> bool:
    """Say whether the error may be a GPU's. CuPy, RMM and Thrust each raise their own kind."""
    gpu = sys.modules.get(_GPU_MODULE)
    if gpu is None or options.backend in ("cpu", "numpy") or isinstance(error, TooLargeError):
        return False
    return bool(gpu.is_in_use())


@contextmanager
def releasing_gpu() -> Iterator[None]:
    """Give back any GPU's memory at the end of the block, unless it lies within another such."""
    _blocks.depth += 1
    try:
        yield
    finally:
        _blocks.depth -= 1
        gpu = sys.modules.get(_GPU_MODULE)
        if gpu is not None and not _blocks.depth:
            gpu.release()


def _on_cluster(model: Model, options: Options, free_bytes: list[int]) -> Placement:
    from gpubsm._solver import gpu

    def moved(matrix: Similarities, index: int) -> Matrix:
        if not matrix.suits_gpu:
            return matrix
        return matrix.with_gpus(gpu.cluster_gpus(matrix, len(free_bytes), options))

    # The workers have met a request for "cuda", so the caller needs no GPU of its own.
    relaxed = replace(options, backend="auto")
    memory = gpu.default_memory(sum(free_bytes))
    return Placement(with_passes_moved(model, moved), relaxed.with_default_memory(memory))


def _on_own_gpu(model: Model, options: Options) -> Placement:
    from gpubsm._solver import gpu

    device = gpu.device_for_passes(model, options)
    if device is None:
        return Placement(with_passes_on_host(model), options, lacks_gpu=True)
    memory = gpu.default_memory(device.free_bytes())
    model = gpu.with_passes_on_gpu(model, device, options.memory_limit)
    return Placement(model, options.with_default_memory(memory))
