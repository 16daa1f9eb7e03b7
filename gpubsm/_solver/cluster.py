"""Spread passes, guesses and improvement over a Dask cluster."""

from __future__ import annotations

import contextlib
import copy
import io
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.cuda.device import Device, Unavailable, has_gpu, release_memory_of
from gpubsm._matrices.chunked import Chunked
from gpubsm._matrices.measures import Side
from gpubsm._matrices.patches import Given, Job, Patch
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.model import Model
from gpubsm._problem.context import Workers
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._solver.choice import on_cpu, open_backend, preferred
from gpubsm._solver.passes import passed_over, with_passes_moved
from gpubsm._support.clock import Clock
from gpubsm._support.machine import full_gpu_as_memory_error, optional_module, warn_caller
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array

optional_module("distributed", "dask")

import cloudpickle  # noqa: E402
import distributed  # noqa: E402

from gpubsm._solver.batch import Batch  # noqa: E402

T = TypeVar("T")

_POLL_SECONDS = 0.1
_TASKS_PER_WORKER = 4  # To even out workers of different speeds.
_GRACE_SECONDS = 0.5  # For workers to return what they have when the time is up.
_ATTEMPTS = 4  # At a batch of tasks whose data has died with its workers.
_LEAST_PASS_WORK = 1e7  # A smaller pass is done before the cluster has started on it.
_PASS_TASK_WORK = 2e8
_MOST_PASS_ROUNDS = 8
_LARGE_BYTES = 1 << 16  # Larger arrays travel beside the pickle, without a copy.
_SENDING_SECONDS = 60


class _Unloadable(RuntimeError):
    """A worker cannot unpickle the problem."""


class _Outcome(NamedTuple):
    """What a task returns, with what its worker's backend and clock have seen."""

    result: Any
    evaluations: int
    fault: str | None
    status: str | None


class _WorkerGpu(NamedTuple):
    """What a worker has found of its GPU."""

    number: int | None = None  # None unless it can be used.
    free_bytes: int = 0
    trouble: str | None = None  # Why one that is there cannot.


class _Resident:
    """The problem on a worker. All its threads share the one copy that Dask holds."""

    def __init__(self, source: Model, problem: Problem, options: Options) -> None:
        self.source = source
        self.problem = problem
        self.options = options
        self.backends: dict[int, Backend] = {}  # One per worker thread.
        self.model: Model | None = None
        # The source with its passes on each GPU that a thread has opened.
        self._on_gpus: dict[int, Model] = {}
        self._backend_gpus: set[int] = set()  # Those on which a backend has been opened.

    def leave_gpu(self) -> None:
        """Let this thread, and any that has no backend yet, go on with the CPU."""
        with _lock:
            self.options = on_cpu(self.options)
            self.backends.pop(threading.get_ident(), None)

    def open_gpu(self) -> _WorkerGpu:
        """Check this thread's GPU, and give it the features if they fit."""
        from gpubsm._solver import gpu

        with _lock:
            try:
                device = gpu.device_for(self.source)
            except Unavailable as error:
                return _WorkerGpu(trouble=str(error) if error.gpu_present else None)
            if device.id not in self._on_gpus:
                limit = self.options.memory_limit
                self._on_gpus[device.id] = gpu.with_passes_on_gpu(self.source, device, limit)
            return _WorkerGpu(free_bytes=device.free_bytes(), number=device.id)

    def passed_matrix(self, index: int, on_gpu: bool) -> Similarities:
        """Return the similarities that a pass goes over, on this thread's GPU if it has one."""
        number = self.open_gpu().number if on_gpu else None
        model = self.source if number is None else self._on_gpus[number]
        matrix = passed_over(model.matrices[index])
        assert matrix is not None
        return matrix

    def interrupt(self) -> None:
        for backend in list(self.backends.values()):
            backend.clock.status = "interrupted"

    def release_gpus(self) -> None:
        """Free the memory that it has taken on any GPU."""
        numbers = {*self._on_gpus, *self._backend_gpus}
        self._on_gpus.clear()
        self.backends.clear()
        self.model = None
        for number in numbers:
            release_memory_of(number)

    def backend(self) -> Backend:
        """Return this thread's backend. The first call builds the model."""
        thread = threading.get_ident()
        with _lock:
            if self.model is None:
                self.model = self.source.prepared(Clock(), self.options.memory)
            if thread not in self.backends:
                names = preferred(self.model, self.problem, self.options)
                given = self.problem.include
                backend = open_backend(names, self.model, given, self.options, Clock())
                backend.threads = 1  # Dask decides how many cores a worker uses.
                self.backends[thread] = backend
                if backend.name == "cuda":
                    self._backend_gpus.add(Device().id)
            return self.backends[thread]


_residents: dict[str, _Resident] = {}  # In a worker's process, by the name of their call.
_lock = threading.Lock()


def _on_worker(name: str, parts: list[Any], function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on a call's resident, which the first task unpickles from `parts`."""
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
    """Drop a call's resident, and stop the tasks that are still running on it."""
    resident = _residents.pop(name, None)
    if resident:
        resident.interrupt()
        resident.release_gpus()


def _serve(
    resident: _Resident, function: Callable[..., Any], task: Any, seconds: float
) -> _Outcome:
    deadline = Clock(seconds).deadline  # Opening the backend counts against it.
    backend = resident.backend()
    backend.clock.deadline = deadline
    backend.clock.status = None
    backend.evaluations = 0
    result = None
    try:
        with backend.clock.guard(), full_gpu_as_memory_error():
            result = function(backend, task)
    except MemoryError:
        if backend.name != "cuda":
            raise
        resident.leave_gpu()
        return _serve(resident, function, task, backend.clock.remaining)
    return _Outcome(
        result=result,
        evaluations=backend.evaluations,
        fault=backend.fault,
        status=backend.clock.status,
    )


def _open_gpu(resident: _Resident) -> _WorkerGpu:
    return resident.open_gpu()


def _pass(
    resident: _Resident, index: int, on_gpu: bool, job: Job, sides: list[tuple[Side, Side]]
) -> bytes:
    """Run patches of one matrix's pass. It pickles them, as Dask is slow with many small arrays."""
    matrix = resident.passed_matrix(index, on_gpu)
    return pickle.dumps([matrix.serve(job, left, right) for left, right in sides], protocol=5)


class _HostingPickler(cloudpickle.Pickler):
    """Also downloads the features behind a graph, which a worker's GPU might not hold."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, Similarities):
            hosted = thing.hosted()
            if hosted is not thing:
                return copy.copy, (hosted,)  # A reducer has to name a call that rebuilds it.
        return super().reducer_override(thing)


class ClusterWorkers(Workers):
    """Sends the problem to the cluster once, at its first task, and removes it on leaving."""

    is_cluster = True

    def __init__(self, client: Any, model: Model, problem: Problem, options: Options) -> None:
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client is {client!r}; pass a dask.distributed.Client")
        self.client = client
        self.name = f"gpubsm-{uuid.uuid4().hex}"
        self.resident = _Resident(model, problem, replace(options, time_limit=None))
        self.parts: list[Any] = []  # Its pickle and its arrays, as Dask data.
        self.closed = False
        self.n_gpus = 0
        self.addresses = _address_of_each_thread(client)
        self.count = len(self.addresses)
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
        self.parts = []
        self.closed = True

    def spread(self, model: Model) -> Model:
        return with_passes_moved(model, self._spread_matrix)

    def _spread_matrix(self, matrix: Similarities, index: int) -> Similarities:
        if isinstance(matrix, Chunked):
            return matrix.on(self.client)
        spread = copy.copy(matrix)
        spread.cluster = partial(self._run_pass, index)
        return spread

    def have_gpu(self) -> bool:
        return any(self.client.run(has_gpu).values())

    def find_gpus(self, clock: Clock) -> list[int]:
        clock.begin("opening the GPUs")
        # The first calls go to different workers.
        n_workers = len(set(self.addresses))
        found: list[_WorkerGpu] = self._gather([(_open_gpu,)] * n_workers, clock, salvages=False)
        if len(found) < n_workers:
            clock.check()
        working = [one for one in found if one.number is not None]
        troubles = [one.trouble for one in found if one.trouble]
        if troubles or 0 < len(working) < n_workers:
            reason = troubles[0] if troubles else "they have no GPU"
            n_without = n_workers - len(working)
            warn_caller(f"{n_without} of {n_workers} workers use their CPUs, because {reason}")
        self.n_gpus = len(working)
        return [one.free_bytes for one in working]

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        clock = backend.clock
        calls = [(_serve, function, task, clock.remaining) for task in tasks]
        outcomes: list[_Outcome] = self._gather(calls, clock, salvages=True)
        for outcome in outcomes:
            backend.evaluations += outcome.evaluations
            backend.fault = backend.fault or outcome.fault
            clock.status = clock.status or outcome.status
        return [outcome.result for outcome in outcomes if outcome.result is not None]

    def _run_pass(
        self,
        matrix_index: int,
        job: Job,
        patches: list[Patch],
        thread_pool: ThreadPool,
        given: Given,
        work: float,
        for_gpu: bool,
    ) -> list[Any] | None:
        """Return each patch's result, or None to leave the pass to the caller."""
        if self.closed or work < _LEAST_PASS_WORK:
            return None
        if for_gpu and not self.n_gpus:  # The caller's own GPU has the features.
            return None
        n_rounds = min(math.ceil(work / _PASS_TASK_WORK / self.shares), _MOST_PASS_ROUNDS)
        n_calls = min(len(patches), n_rounds * self.shares)
        sides = [patch.sides(given) for patch in patches]
        call = (_pass, matrix_index, for_gpu, job)
        calls = [(*call, sides[share::n_calls]) for share in range(n_calls)]
        batches = self._gather(calls, thread_pool.clock, salvages=False)
        if len(batches) < n_calls:
            thread_pool.clock.check()
        for index, pickled in enumerate(batches):  # In place, so as not to hold everything twice.
            batches[index] = pickle.loads(pickled)
        return [batches[index % n_calls][index // n_calls] for index in range(len(patches))]

    def _gather(self, calls: list[tuple[Any, ...]], clock: Clock, salvages: bool) -> list[Any]:
        """Return the calls' results in order. A stop leaves some out.

        If it `salvages`, tasks that reach the time limit get a moment to return what they have.
        """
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
                    batch.start(self.addresses)
                    while not batch.collect(_POLL_SECONDS):
                        clock.check(None if salvages else len(results) / len(calls))
                if salvages and clock.status == "time-limit":
                    batch.waiting.clear()
                    batch.collect(_GRACE_SECONDS)
            finally:
                batch.cancel()
            if len(results) == len(calls) or clock.status is not None:
                break
            self.parts = []
        return [results[index] for index in sorted(results)]

    def _send(self) -> None:
        """Scatter the resident's pickle and its large arrays."""
        arrays: list[Array] = []

        def stays_inline(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes <= _LARGE_BYTES:
                return True
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
            return False

        hosted = cache(lambda matrix: matrix.hosted())  # Terms can share a matrix.
        self.resident.source = self.resident.source.changed(hosted)
        pickled = io.BytesIO()
        _HostingPickler(pickled, protocol=5, buffer_callback=stays_inline).dump(self.resident)
        data = [pickled.getvalue(), *arrays]
        for attempt in range(_ATTEMPTS):
            try:
                self.parts = self.client.scatter(data, hash=False, timeout=_SENDING_SECONDS)
                return
            except OSError as error:  # A worker has died, and the scheduler has yet to notice.
                if isinstance(error, TimeoutError) or attempt == _ATTEMPTS - 1:
                    raise
                time.sleep(_POLL_SECONDS * 2**attempt)


def _address_of_each_thread(client: Any) -> list[str]:
    """Return each worker's address once for each thread. All have one before any has two."""
    n_threads = client.nthreads()
    threads = [(index, address) for address in n_threads for index in range(n_threads[address])]
    return [address for _, address in sorted(threads)]
