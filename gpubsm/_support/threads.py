"""The one way in which work is shared between threads."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from gpubsm._support.clock import Clock
from gpubsm._support.machine import thread_count
from gpubsm._support.types import Ints

T = TypeVar("T")

POLL_SECONDS = 0.05  # Between two looks at the clock, while other threads work.
_LEAST_SHARED_WORK = 3e6  # Less is done before a thread has started.
_LEAST_WATCHED_WORK = 3e7  # A single compiled task of less work ends before the clock matters.


class ThreadPool:
    """Runs independent tasks, which release the GIL, under one clock.

    Threads are started for each call. Lasting ones would not survive a fork, and concurrent calls
    could starve each other of them.
    """

    def __init__(self, clock: Clock | None = None, size: int | None = None) -> None:
        self.clock = clock or Clock()
        self._size = size

    @property
    def size(self) -> int:
        """The most threads that work at once."""
        return self._size or thread_count()

    def map(
        self,
        function: Callable[[Any], T],
        tasks: Sequence[Any],
        work: float = math.inf,
        *,
        blas: bool = False,
        reports: bool = True,
    ) -> list[T]:
        """Return `function(task)` for each short task, in order. A stop raises `Stopped`.

        The calling thread takes part, and looks at the clock between its tasks. `work` is that of
        all tasks together. With `blas`, each thread's matrix products keep to that thread. Unless
        it `reports`, the tasks do not count as progress.
        """
        if blas:  # Also for one task or thread, since BLAS's rounding depends on its threads.
            with one_blas_thread:
                return self.map(function, tasks, work, reports=reports)
        if len(tasks) == 1:
            return [function(tasks[0])]
        results: list[Any] = [None] * len(tasks)

        def serve(thread: int, index: int) -> None:
            results[index] = function(tasks[index])
            if thread == 0:
                self.clock.check((index + 1) / len(tasks) if reports else None)

        n_threads = min(self.size, len(tasks)) if work > _LEAST_SHARED_WORK else 1
        queue = _TaskQueue(serve, len(tasks), stop=[0])
        queue.run(range(1, n_threads), meanwhile=lambda: queue.drain(0))
        return results

    def run_compiled(
        self,
        serve: Callable[[int, int], object],
        n_tasks: int,
        work: float,
        stop: Ints,
        progress: Callable[[], float | None] = lambda: None,
    ) -> None:
        """Call `serve(thread, task)` for long tasks, each of about `work`.

        Compiled loops see neither the clock nor Ctrl-C. They poll `stop[0]`, which the calling
        thread sets for them, and keep what they have found. So a stop raises nothing here, and
        leaves some tasks undone.
        """
        stop[0] = 0
        queue = _TaskQueue(serve, n_tasks, stop)
        n_threads = min(self.size, n_tasks)
        least_work = _LEAST_SHARED_WORK if n_threads > 1 else _LEAST_WATCHED_WORK
        if n_tasks * work < least_work:
            queue.run(range(0), meanwhile=lambda: queue.drain(0))
            return

        def watch_clock() -> None:
            for ended in queue.endings:
                while not ended.wait(min(POLL_SECONDS, max(self.clock.remaining, 0))):
                    self.clock.check(progress())

        with self.clock.guard():
            queue.run(range(n_threads), meanwhile=watch_clock)


class _TaskQueue:
    """Hands out numbered tasks in order, until they end or `stop[0]` is set."""

    def __init__(self, serve: Callable[[int, int], object], n_tasks: int, stop: Any) -> None:
        self.serve = serve
        self.tasks = iter(range(n_tasks))
        self.stop = stop
        # One for each thread. Ctrl-C in `Thread.join` can make a live thread look finished.
        self.endings: list[threading.Event] = []
        self.errors: list[BaseException] = []

    def drain(self, thread: int) -> None:
        """Work on tasks until none is left."""
        for task in self.tasks:
            if self.stop[0]:
                return
            self.serve(thread, task)

    def run(self, numbers: range, meanwhile: Callable[[], None]) -> None:
        """Drain the queue on new threads with these numbers, while this one calls `meanwhile`."""
        threads = []
        try:
            for number in numbers:
                self.endings.append(threading.Event())
                threads.append(threading.Thread(target=self._help, args=[number, self.endings[-1]]))
                threads[-1].start()
            meanwhile()
        except BaseException:
            self.stop[0] = 1
            raise
        finally:
            for thread in threads:
                if thread.ident is not None:
                    thread.join()
            if self.errors:
                raise self.errors[0]

    def _help(self, thread: int, ended: threading.Event) -> None:
        try:
            self.drain(thread)
        except BaseException as error:
            self.errors.append(error)
            self.stop[0] = 1
        finally:
            ended.set()


class _OneBlasThread:
    """Limits BLAS to one thread. That is set for the process, so the last user restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.controller: Any = None
        self.limit: Any = None

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self.lock:
            self.controller = self.controller or ThreadpoolController()
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
