"""Spread guesses and improvement over a Dask cluster."""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from gpubsm._algorithms.context import Workers
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.problem import Problem
from gpubsm._backends.base import Backend
from gpubsm._models.model import Model
from gpubsm._solver.choice import open_backend, preferred
from gpubsm._support.clock import Clock
from gpubsm._support.machine import optional_module

optional_module("distributed", "dask")

import distributed  # noqa: E402

T = TypeVar("T")

_POLL_SECONDS = 0.1
_TASKS_PER_WORKER = 4  # So that Dask can even out workers of different speeds.
_GRACE_SECONDS = 0.5  # For workers to hand in what they have when the time is up.


class _Resident(distributed.WorkerPlugin):
    """The problem, sent once. The scheduler also gives it to workers that join or restart."""

    def __init__(self, source: Model, problem: Problem, options: Options) -> None:
        self.source, self.options = source, options
        self.given, self.n_items = problem.include, len(problem.candidates)

    def setup(self, worker: Any) -> None:
        self.lock = threading.Lock()
        self.backends: dict[int, Backend] = {}  # One per worker thread.
        self.model: Any = None

    def teardown(self, worker: Any) -> None:
        for backend in self.backends.values():
            backend.clock.status = "interrupted"

    def backend(self) -> Backend:
        with self.lock:
            if self.model is None:
                self.model = self.source.prepared(Clock(), self.options.memory)
            if (thread := threading.get_ident()) not in self.backends:
                names = preferred(self.model, self.n_items, self.options)
                self.backends[thread] = open_backend(
                    names, self.model, self.given, self.options, Clock()
                )
                self.backends[thread].threads = 1  # Dask decides how many cores a worker uses.
            return self.backends[thread]


def _serve(name: str, function: Callable[..., Any], task: Any, seconds: float) -> tuple[Any, ...]:
    clock = Clock(seconds)
    backend = distributed.get_worker().plugins[name].backend()
    backend.clock.deadline, backend.clock.status, backend.evaluations = clock.deadline, None, 0
    result = None
    with backend.clock.guard():
        result = function(backend, task)
    return result, backend.evaluations, backend.fault, backend.clock.status


class ClusterWorkers(Workers):
    def __init__(self, client: Any, model: Model, problem: Problem, options: Options) -> None:
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client is {client!r}; pass a dask.distributed.Client")
        self.client, self.name = client, f"gpubsm-{uuid.uuid4().hex}"
        self.resident = _Resident(model, problem, replace(options, time_limit=None))
        self.sent = False
        self.count = sum(client.nthreads().values())
        self.shares = _TASKS_PER_WORKER * self.count
        if not self.count:
            raise ValueError(
                "client has no workers; start some, and call client.wait_for_workers(1)"
            )

    def __enter__(self) -> ClusterWorkers:
        return self

    def __exit__(self, *_: object) -> None:
        if self.sent:
            # A worker that never loaded it reports an error, after the scheduler has dropped it.
            with contextlib.suppress(Exception):
                self.client.unregister_worker_plugin(self.name)

    def _send(self) -> None:
        # The scheduler stores a plugin before the workers try it. Left there, one that fails would
        # stop every new worker from starting.
        self.sent = True
        try:
            self.client.register_plugin(self.resident, name=self.name)
        except Exception as error:
            raise RuntimeError(
                f"the cluster could not load the problem ({type(error).__name__}: {error}); "
                "install this version of gpubsm, and any module of your objective, on every worker"
            ) from error

    def map(self, backend: Backend, function: Callable[..., T], tasks: Sequence[Any]) -> list[T]:
        clock = backend.clock
        if not self.sent:
            self._send()
        futures = [
            self.client.submit(_serve, self.name, function, task, clock.remaining, pure=False)
            for task in tasks
        ]
        try:
            with clock.guard():
                while not _finished(futures, _POLL_SECONDS):
                    clock.check()
            if clock.status == "time-limit":
                _finished(futures, _GRACE_SECONDS)
            done = [future for future in futures if clock.status is None or future.done()]
            answers = self.client.gather(done)
        finally:
            self.client.cancel([future for future in futures if not future.done()])
        for _, evaluations, fault, status in answers:
            backend.evaluations += evaluations
            backend.fault, clock.status = backend.fault or fault, clock.status or status
        return [answer[0] for answer in answers if answer[0] is not None]


def _finished(futures: list[Any], seconds: float) -> bool:
    # Not distributed.wait, which needs the client to be the default one.
    end = time.perf_counter() + seconds
    while not (done := all(future.done() for future in futures)) and time.perf_counter() < end:
        time.sleep(0.002)
    return done
