"""How the greedy loops call the gain kernels, and how helper threads share that work.

A single run cannot be split between threads, but its evaluations can. The thread that does the run
writes the rows to `Scratch.pending` and announces their number in UNCLAIMED_ROWS. Then it and its
helper threads claim a few rows at a time, until all are done. Nobody sleeps, since waking a thread
takes longer than most evaluations do.
"""

import numpy as np

from gpubsm._backends.cpu.greedy.request import STOP, UNCLAIMED_ROWS, UNFINISHED_ROWS, GreedyRequest
from gpubsm._backends.cpu.greedy.scratch import Scratch
from gpubsm._backends.cpu.intrinsics import (
    address_of,
    atomic_add,
    atomic_read,
    atomic_replace,
    call,
    from_index,
    helper,
    routine,
)

_ONE_STATE = np.int64(0)  # A kernel's `runs`, where there is only one.


@helper
def _evaluate_rows(request: GreedyRequest, scratch: Scratch, first: int, count: int) -> None:
    """Compute the gains of `count` pending rows on this thread."""
    terms = request.terms
    items = address_of(from_index(scratch.pending.items, first))
    gains = from_index(scratch.pending.gains, first)
    term_gains = from_index(scratch.pending.term_gains, first)
    for row in range(count):
        gains[row] = 0.0
    for term in range(terms.count):
        state = address_of(from_index(scratch.state, terms.state_starts[term]))
        arguments = terms.matrices[term], state, _ONE_STATE, items, count, address_of(term_gains)
        call(terms.gain_kernels[term], arguments)
        for row in range(count):
            gains[row] += terms.factors[term] * term_gains[row]


@helper
def claim_rows(request: GreedyRequest, scratch: Scratch) -> bool:
    """Try to take and evaluate some rows of a shared evaluation. Return whether any were left."""
    signals = request.signals
    unclaimed = atomic_read(signals, UNCLAIMED_ROWS)
    if unclaimed == 0:
        return False
    count = min(unclaimed, request.rows_per_claim)
    first = unclaimed - count
    if atomic_replace(signals, UNCLAIMED_ROWS, unclaimed, first):
        if not atomic_read(signals, STOP):
            _evaluate_rows(request, scratch, first, count)
        atomic_add(signals, UNFINISHED_ROWS, -count)
    return True


@routine
def evaluate(request: GreedyRequest, scratch: Scratch, count: int) -> bool:
    """Compute the gains of the first `count` pending rows. Return False if the run has to stop."""
    signals = request.signals
    if 0 < request.rows_per_claim < count:
        atomic_add(signals, UNFINISHED_ROWS, count)
        atomic_add(signals, UNCLAIMED_ROWS, count)
        while claim_rows(request, scratch) or atomic_read(signals, UNFINISHED_ROWS) != 0:
            pass
    else:
        for first in range(0, count, request.rows_per_check):
            if not atomic_read(signals, STOP):
                _evaluate_rows(request, scratch, first, min(request.rows_per_check, count - first))
    return not atomic_read(signals, STOP)


@helper
def add_item(request: GreedyRequest, scratch: Scratch, item: int) -> None:
    """Add an item to the state. This overwrites the first pending row."""
    scratch.pending.items[0] = item
    terms = request.terms
    items = address_of(scratch.pending.items)
    for term in range(terms.count):
        state = address_of(from_index(scratch.state, terms.state_starts[term]))
        call(terms.add_kernels[term], (terms.matrices[term], state, _ONE_STATE, items, np.int64(1)))


@routine
def restart(request: GreedyRequest, scratch: Scratch, run: int) -> tuple[float, int]:
    """Set the state to that of the run's start set. Return that set's value and size."""
    starts = request.starts
    for byte in range(starts.state_bytes):
        scratch.state[byte] = starts.state[byte]
    value = 0.0
    size = 0
    for column in range(starts.n_items):
        item = starts.items[run * starts.n_items + column]
        if item >= 0:
            scratch.pending.items[0] = item
            _evaluate_rows(request, scratch, np.int64(0), np.int64(1))
            add_item(request, scratch, item)
            value += scratch.pending.gains[0]
            size += 1
    return value, size
