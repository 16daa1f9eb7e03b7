"""Hand a batch of tasks to Dask workers as they come free.

Left alone, Dask piles the tasks on the worker that holds their data, and steals them back slowly.
"""

import threading
import time
from collections import deque
from typing import Any

import distributed

_TASKS_PER_THREAD = 2  # So that a thread does not wait for the caller between them.


class Batch:
    """Each call is a function and its arguments. Its result goes in `results`, under its key."""

    def __init__(
        self,
        client: Any,
        calls: dict[int, tuple[Any, ...]],
        results: dict[int, Any],
        last_attempt: bool,
    ) -> None:
        self.client = client
        self.results = results
        self.last_attempt = last_attempt
        self.waiting = deque(calls.items())
        self.running: dict[int, tuple[Any, str]] = {}  # A future, and the worker that it went to.
        self.news = threading.Event()  # Set when a task ends.

    def start(self, addresses: list[str]) -> None:
        """Give each thread its first tasks. `addresses` has a worker's once for each thread."""
        for worker in addresses * _TASKS_PER_THREAD:
            self._submit_next(worker)

    def collect(self, seconds: float) -> bool:
        """Fetch what is finished. Return True once nothing is left to wait for."""
        end = time.perf_counter() + seconds
        while self.running and time.perf_counter() < end:
            # Not distributed.wait, which needs the client to be the default one.
            self.news.wait(end - time.perf_counter())
            self.news.clear()
            for key, (future, worker) in list(self.running.items()):
                if future.status == "pending":
                    continue
                del self.running[key]
                try:
                    self.results[key] = future.result()
                    self._submit_next(worker)
                except (distributed.CancelledError, distributed.KilledWorker):
                    if self.last_attempt:
                        raise
                    self.waiting.clear()  # Their data may have died with the worker.
        return not self.running

    def cancel(self) -> None:
        self.client.cancel([future for future, _ in self.running.values()])

    def _submit_next(self, worker: str) -> None:
        if self.waiting:
            key, call = self.waiting.popleft()
            future = self.client.submit(
                *call, pure=False, workers=[worker], allow_other_workers=True
            )
            future.add_done_callback(lambda _: self.news.set())
            self.running[key] = future, worker
