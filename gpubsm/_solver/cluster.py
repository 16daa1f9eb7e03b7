"""Spread passes, guesses and improvement over a Dask cluster."""

from __future__ import annotations

import contextlib
import copy
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._matrices.chunked import Chunked
from gpubsm._matrices.patches import Patch, Task
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.columns import ColumnModel
from gpubsm._models.model import Model
from gpubsm._problem.context import Workers
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._solver.choice import open_backend, preferred
from gpubsm._support.clock import Clock
from gpubsm._support.machine import optional_module
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array

optional_module("distributed", "dask")

import cloudpickle  # noqa: E402
import distributed  # noqa: E402

from gpubsm._solver.batch import Batch  # noqa: E402

T = TypeVar("T")

_POLL_SECONDS = 0.1
_TASKS_PER_WORKER = 4  # To even out workers of different speeds.
_GRACE_SECONDS = 0.5  # For workers to hand in what they have when the time is up.
_ATTEMPTS = 4  # At a batch of tasks whose data has died with its workers.
_LEAST_PASS_WORK, _TASK_WORK = 1e7, 2e8


class _Unloadable(RuntimeError):
    pass


class _Resident:
    """The problem on a worker. All its threads share the one copy that Dask holds."""

    def __init__(self, source: Model, problem: Problem, options: Options) -> None:
        self.source, self.options = source, options
        self.problem = problem
        self.backends: dict[int, Backend] = {}  # One per worker thread.
        self.model: Any = None

    def backend(self) -> Backend:
        with _lock:
            if self.model is None:
                self.model = self.source.prepared(Clock(), self.options.memory)
            if (thread := threading.get_ident()) not in self.backends:
                names = preferred(self.model, self.problem, self.options)
                self.backends[thread] = open_backend(
                    names, self.model, self.problem.include, self.options, Clock()
                )
                self.backends[thread].threads = 1  # Dask decides how many cores a worker uses.
            return self.backends[thread]


_residents: dict[str, _Resident] = {}
_lock = threading.Lock()


def _on_worker(name: str, parts: list[Any], function: Callable[..., T], *arguments: Any) -> T:
    with _lock:
        if name not in _residents:
            try:
                _residents[name] = pickle.loads(parts[0], buffers=parts[1:])
            except Exception as error:
                raise _Unloadable(
                    f"the cluster could not load the problem ({type(error).__name__}: {error}); "
                    "install this version of gpubsm, and any module of your objective, on every "
                    "worker"
                ) from error
        resident = _residents[name]
    return function(resident, *arguments)


def _forget(name: str) -> None:
    if resident := _residents.pop(name, None):
        for backend in list(resident.backends.values()):
            backend.clock.status = "interrupted"


def _serve(resident: _Resident, function: Callable[..., Any], task: Any, seconds: float) -> Any:
    clock, backend = Clock(seconds), resident.backend()
    backend.clock.deadline, backend.clock.status, backend.evaluations = clock.deadline, None, 0
    result = None
    with backend.clock.guard():
        result = function(backend, task)
    return result, backend.evaluations, backend.fault, backend.clock.status


def _pass(resident: _Resident, task: Task, patches: list[Patch], per_target: list[Array]) -> bytes:
    """Pickled here, since Dask takes long over each of a great many small arrays."""
    matrix = resident.source.matrix  # type: ignore[attr-defined]
    return pickle.dumps(matrix.map(task, patches, ThreadPool(size=1), *per_target), protocol=5)


class ClusterWorkers(Workers):
    def __init__(self, client: Any, model: Model, problem: Problem, options: Options) -> None:
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client is {client!r}; pass a dask.distributed.Client")
        self.client, self.name = client, f"gpubsm-{uuid.uuid4().hex}"
        self.resident = _Resident(model, problem, replace(options, time_limit=None))
        self.parts: list[Any] = []  # Its pickle and its arrays, as Dask data.
        self.closed = False
        threads = client.nthreads()
        # A worker's address for each of its threads. Every worker has one before any has two.
        self.seats = [
            address
            for _, address in sorted((n, key) for key in threads for n in range(threads[key]))
        ]
        self.count = len(self.seats)
        self.shares = _TASKS_PER_WORKER * self.count
        if not self.count:
            raise ValueError(
                "client has no workers; start some, and call client.wait_for_workers(1)"
            )

    def __enter__(self) -> ClusterWorkers:
        return self

    def __exit__(self, *_: object) -> None:
        if self.parts:
            with contextlib.suppress(Exception):  # The cluster may be what went wrong.
                self.client.run(_forget, self.name, on_error="ignore")
        self.parts, self.closed = [], True

    def spread(self, model: Model) -> Model:
        if not isinstance(model, ColumnModel) or not isinstance(model.matrix, Similarities):
            return model
        if model.matrix.on_device:
            return model
        if isinstance(model.matrix, Chunked):
            return model.with_matrix(model.matrix.on(self.client))
        matrix = copy.copy(model.matrix)
        matrix.cluster = self._run_pass
        return model.with_matrix(matrix)

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        clock = backend.clock
        answers = self._gather(
            [(_serve, function, task, clock.remaining) for task in tasks], clock, True
        )
        for _, evaluations, fault, status in answers:
            backend.evaluations += evaluations
            backend.fault, clock.status = backend.fault or fault, clock.status or status
        return [answer[0] for answer in answers if answer[0] is not None]

    def _run_pass(
        self,
        task: Task,
        patches: list[Patch],
        thread_pool: ThreadPool,
        per_target: list[Array],
        work: float,
    ) -> list[Any] | None:
        if self.closed or work < _LEAST_PASS_WORK:
            return None
        rounds = min(math.ceil(work / _TASK_WORK / self.shares), 8)
        count = min(len(patches), rounds * self.shares)
        calls = [(_pass, task, patches[share::count], per_target) for share in range(count)]
        batches = self._gather(calls, thread_pool.clock, False)
        if len(batches) < count:
            thread_pool.clock.check()
        for index, pickled in enumerate(batches):  # In place, so as not to hold everything twice.
            batches[index] = pickle.loads(pickled)
        return [batches[index % count][index // count] for index in range(len(patches))]

    def _gather(self, calls: list[tuple[Any, ...]], clock: Clock, grace: bool) -> list[Any]:
        """The results in order. A stop leaves some out."""
        results: dict[int, Any] = {}
        for attempt in range(_ATTEMPTS):
            if not self.parts or any(part.status != "finished" for part in self.parts):
                self._send()
            left = {
                index: (_on_worker, self.name, self.parts, *call)
                for index, call in enumerate(calls)
                if index not in results
            }
            batch = Batch(self.client, left, results, last_attempt=attempt == _ATTEMPTS - 1)
            try:
                with clock.guard():
                    batch.deal(self.seats)
                    while not batch.collect(_POLL_SECONDS):
                        clock.check(None if grace else len(results) / len(calls))
                if grace and clock.status == "time-limit":
                    batch.waiting.clear()
                    batch.collect(_GRACE_SECONDS)
            finally:
                batch.cancel()
            if len(results) == len(calls) or clock.status is not None:
                break
            self.parts = []
        return [results[index] for index in sorted(results)]

    def _send(self) -> None:
        buffers: list[pickle.PickleBuffer] = []

        def inline(buffer: pickle.PickleBuffer) -> bool:
            buffers.extend([buffer] * (large := buffer.raw().nbytes > 1 << 16))
            return not large

        head = cloudpickle.dumps(self.resident, protocol=5, buffer_callback=inline)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        for attempt in range(_ATTEMPTS):
            try:
                self.parts = self.client.scatter([head, *arrays], hash=False, timeout=60)
                return
            except OSError as error:  # A worker has died, and the scheduler has yet to notice.
                if isinstance(error, TimeoutError) or attempt == _ATTEMPTS - 1:
                    raise
                time.sleep(_POLL_SECONDS * 2**attempt)
