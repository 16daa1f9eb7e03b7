"""The model and the backends that all budgets of one call share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpubsm._backends.base import Backend
from gpubsm._models.model import Model
from gpubsm._problem.context import Workers
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._solver import choice, placement
from gpubsm._solver.passes import passes_ahead
from gpubsm._support.clock import Clock

# A call that starts from floors runs greedy at most to compare, which is not worth a GPU's memory.
_MOST_STORED_ON_GPU = 1 << 29

_NUMPY = ("numpy",)
_loaded: set[tuple[str, ...]] = {_NUMPY}  # The choices that have made a run in this process.


@contextmanager
def open_engine(
    model: Model, problems: list[Problem], options: Options, clock: Clock, client: Any, asks: bool
) -> Iterator[CallEngine]:
    """Yield an engine for these budgets, which ascend. It keeps a cluster's data until it closes.

    If the call `asks` one of many questions for `cheapest`, loading a backend pays sooner.
    """
    if client is None:
        yield CallEngine(model, problems, options, clock, Workers(), asks)
        return
    from gpubsm._solver.cluster import ClusterWorkers

    with ClusterWorkers(client, model, problems[-1], options) as workers:
        yield CallEngine(model, problems, options, clock, workers, asks)


class CallEngine:
    """The `Engine` that stages see. That protocol says what each method does."""

    def __init__(
        self,
        model: Model,
        problems: list[Problem],
        options: Options,
        clock: Clock,
        workers: Workers,
        asks: bool,
    ) -> None:
        self.options = options
        self.clock = clock
        self.workers = workers
        self.n_budgets = len(problems)
        self.used: list[Backend] = []
        if model.costly:  # A function's memo has to see every call, so it is set up first.
            model = model.prepared(Clock(), 0)
        self._model = workers.spread(model)
        self._built: Model | None = None
        self.largest = problems[-1]
        self.shared: object = None
        self._asks = asks
        self._gpu_is_decided = False
        self._lacks_gpu = False
        self._passes = placement.PassReport()
        self._backends: dict[tuple[tuple[str, ...], Model], Backend] = {}

    def model_at_hand(self) -> Model:
        return self._model.at_hand()

    def for_model(self, model: Model, problem: Problem) -> CallEngine:
        engine = CallEngine(model, [problem], self.options, self.clock, Workers(), self._asks)
        engine.used = self.used
        return engine

    def move_to_gpu(self) -> None:
        if self._gpu_is_decided:
            return
        self._gpu_is_decided = True
        if passes_ahead(self._model):
            self._place_passes()
        self.options = placement.for_caller(self.options, self.workers)

    def _place_passes(self) -> None:
        if "cuda" in self._preferred(self._model, self.largest):
            placed = placement.on_gpus(self._model, self.options, self.workers, self.clock)
        else:
            placed = placement.on_host(self._model, self.options)
        self._model = placed.model
        self.options = placed.options
        self._lacks_gpu = placed.lacks_gpu
        self._passes = placement.PassReport.on(placed.model)

    def passes_ran_on_gpu(self, problem: Problem) -> bool | None:
        """Say whether GPUs have done most of the passes' work. It is None if there was none."""
        from_floors = self.starts_from_floors(problem)
        searched = self._model if from_floors else self._built or self._model
        on_host = self._passes.work_on_host(searched, from_floors)
        on_gpus = self._passes.work_on_gpus
        return on_gpus > on_host if on_gpus or on_host else None

    def backend_name(self, problem: Problem, compiled: bool) -> str:
        name = self.used[-1].name if self.used else "numpy"
        if name == "cuda" or self._passes.gpus:
            on_gpu = self.passes_ran_on_gpu(problem)
            if on_gpu:
                return "cuda"
            if name == "cuda" and on_gpu is not None:
                return "cpu"
        return "cpu" if name == "numpy" and compiled else name

    def build_deferred(self) -> None:
        self._model = self._model.changed(lambda matrix: matrix.prepared(self.clock, 0))

    def build(self) -> Model:
        return self._build_within(self.options.memory)

    def backend(self, problem: Problem) -> Backend:
        # If it is still unbuilt, a reduced problem has taken the other half of the memory.
        memory = self.options.memory // 2
        if self._passes.gpus and self.starts_from_floors(problem):
            memory = min(memory, _MOST_STORED_ON_GPU)
        model = self._build_within(memory)
        return self._open(self._preferred(model, problem), model)

    def unbuilt_backend(self, problem: Problem) -> Backend:
        return self._open(self._preferred(self._model, problem), self._model)

    def numpy_backend(self) -> Backend:
        return self._open(_NUMPY, self.build())

    def is_loaded(self, problem: Problem) -> bool:
        return self._preferred(self._built or self._model, problem) in _loaded

    def note_loaded(self, problem: Problem) -> None:
        _loaded.add(self._preferred(self._built or self._model, problem))

    def compiles(self, problem: Problem) -> bool:
        return choice.compiles_search(self.model_at_hand(), len(problem.candidates), self.options)

    def starts_from_floors(self, problem: Problem) -> bool:
        return choice.starts_from_floors(self._model, len(problem.candidates), self.options)

    def _build_within(self, memory: int) -> Model:
        if self._built is None:
            self._built = self._model.prepared(self.clock, memory)
        return self._built

    def _preferred(self, model: Model, problem: Problem) -> tuple[str, ...]:
        names = choice.preferred(model, problem, self.options, self._asks)
        return tuple(name for name in names if name != "cuda" or not self._lacks_gpu)

    def _open(self, names: tuple[str, ...], model: Model) -> Backend:
        if (names, model) not in self._backends:
            given = self.largest.include
            backend = choice.open_backend(names, model, given, self.options, self.clock)
            self._backends[names, model] = backend
            if backend.name == "cuda":
                self.options = self.options.with_default_memory(backend.memory_limit)
        return self._backends[names, model]
