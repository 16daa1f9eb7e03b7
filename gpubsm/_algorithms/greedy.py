"""The paper's Algorithm 1: Plain Greedy, Greedy and Greedy+.

All three share the loop "add the densest item that fits", which a backend runs for many start sets
at once (most readably in `backends/batched.py`). They differ in what they return.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Pool, Runs, Starts
from gpubsm._support.machine import slices


def greedy(backend: Backend, algorithm: str, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    # Plain Greedy returns its last set. Greedy+ also tries every earlier set with one more item.
    runs = backend.run(pool, starts, replace(policy, augment=algorithm == "greedy+"))
    # Greedy also tries the best single item.
    if algorithm == "greedy":
        with backend.clock.guard():
            _try_single_items(backend, pool, starts, runs)
    return runs


def _try_single_items(backend: Backend, pool: Pool, starts: Starts, runs: Runs) -> None:
    for part in slices(len(starts), backend.batch_size(len(pool), starts, runs)):
        batch = starts[part]
        if batch.items.size:
            states, values = backend.states_at(batch.items)
            totals = values[:, None] + states.sweep(np.arange(len(batch)), pool.items)
            backend.evaluations += totals.size
        else:
            totals = np.tile(pool.gains, (len(batch), 1))
        totals[pool.ticks > batch.rooms[:, None]] = -np.inf
        for column in batch.barred.T:
            totals[pool.items == column[:, None]] = -np.inf
        for row, place in enumerate(totals.argmax(axis=1).tolist()):
            if totals[row, place] > runs.values[part.start + row]:
                runs.answer(part.start + row, pool.items[place : place + 1], totals[row, place])
