"""Lazy greedy (Minoux, 1978), for one run at a time.

The candidates are ranked by the density of their bounds. If the first one's bound is fresh, no
other item can beat it, and it is picked. Otherwise it is evaluated and ranked again.

Keys only fall. So candidates wait in buckets of nearly equal density, and only the top bucket,
which is said to be open, is kept in order as a heap. All stale bounds of a bucket are evaluated at
once as it opens, which lets rows be prefetched and lets helper threads share them.
"""

import numpy as np

from gpubsm._backends.cpu.greedy.augment import augment
from gpubsm._backends.cpu.greedy.evaluation import add_item, claim_rows, evaluate, restart
from gpubsm._backends.cpu.greedy.heap import push, sift_down
from gpubsm._backends.cpu.greedy.limited import (
    Limited,
    admits,
    counted_gain,
    note_pick,
    start_rooms,
)
from gpubsm._backends.cpu.greedy.request import (
    BUDGET_LEFT,
    EVALUATIONS,
    NEXT_RUN,
    NO_KEY,
    PATH_LENGTH,
    STOP,
    GreedyRequest,
    costs_at,
    density_key,
    fits,
    is_hopeless,
)
from gpubsm._backends.cpu.greedy.scratch import N_BUCKETS, NEVER, Scratch, prepend, write_history
from gpubsm._backends.cpu.intrinsics import atomic_add, atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.protocol import NONE

_BUCKET_SHIFT = 46  # It leaves 6 of a float64's 52 bits: 64 buckets each time the density halves.
_INFINITE_KEY = 0x7FF << 52  # The key of an item that costs nothing.


@helper
def _bucket_of(key: int, top_key: int) -> int:
    """Return a key's bucket. Bucket 0 holds the keys from just below `top_key` upwards."""
    distance = max(top_key - key, 0)
    return min(distance >> _BUCKET_SHIFT, N_BUCKETS - 1)


@helper
def _fill_buckets(
    request: GreedyRequest,
    scratch: Scratch,
    limited: Limited | None,
    run: int,
    start_size: int,
    top_key: int,
) -> None:
    """Reset the bounds to the first gains, and put the run's candidates into their buckets."""
    pool = request.pool
    starts = request.starts
    bounds = scratch.bounds

    evaluated_at = NEVER if start_size else 0  # The first gains are fresh only at the empty set.
    for place in range(pool.size):
        bounds[place] = counted_gain(limited, pool.first_gains[place])
        scratch.evaluated_at[place] = evaluated_at
    for column in range(starts.n_barred):
        place = starts.barred_places[run * starts.n_barred + column]
        if place >= 0:
            bounds[place] = 0.0

    budget_left = starts.budgets_left[run]
    slack = starts.slacks[run]
    for bucket in range(N_BUCKETS):
        scratch.buckets.heads[bucket] = NONE
    for place in range(pool.size - 1, -1, -1):  # Backwards, so that each list ascends.
        if bounds[place] > 0 and fits(costs_at(pool, place), budget_left, slack):
            key = density_key(request.policy, bounds[place], pool.costs[place])
            prepend(scratch.buckets, _bucket_of(key, top_key), place)


@helper
def _open_bucket(
    request: GreedyRequest,
    scratch: Scratch,
    limited: Limited | None,
    bucket: int,
    step: int,
    budget_left: int,
    slack: float,
) -> tuple[int, int]:
    """Move a bucket's fresh items to the empty heap, and its stale ones to the pending rows.

    Items that no longer fit are dropped, and the heap is not put in order yet. Return the numbers
    of fresh and of stale items.
    """
    pool = request.pool
    n_fresh = 0
    n_stale = 0
    place = np.int64(scratch.buckets.heads[bucket])
    while place >= 0:
        if fits(costs_at(pool, place), budget_left, slack) and admits(limited, place):
            if scratch.evaluated_at[place] == step:
                key = density_key(request.policy, scratch.bounds[place], pool.costs[place])
                scratch.heap.keys[n_fresh] = key
                scratch.heap.places[n_fresh] = place
                n_fresh += 1
            else:
                scratch.pending.places[n_stale] = place
                scratch.pending.items[n_stale] = pool.items[place]
                n_stale += 1
        place = np.int64(scratch.buckets.links[place])
    return n_fresh, n_stale


@helper
def _refresh_bound(
    request: GreedyRequest,
    scratch: Scratch,
    limited: Limited | None,
    row: int,
    step: int,
    open_bucket: int,
    top_key: int,
) -> int:
    """Make an evaluated row's gain its item's bound. Return its key if it belongs in the heap.

    Otherwise the item moves to a later bucket, or is dropped if it gains nothing, and the result
    is NO_KEY.
    """
    place = scratch.pending.places[row]
    gain = counted_gain(limited, scratch.pending.gains[row])
    scratch.bounds[place] = gain
    scratch.evaluated_at[place] = step
    if gain > 0:
        key = density_key(request.policy, gain, request.pool.costs[place])
        bucket = _bucket_of(key, top_key)
        if bucket <= open_bucket:
            return key
        prepend(scratch.buckets, bucket, place)
    return NO_KEY


@routine
def _plain_greedy(
    request: GreedyRequest, scratch: Scratch, limited: Limited | None, run: int, top_key: int
) -> tuple[int, int]:
    """Pick the densest item that fits, again and again. Return how many picks and evaluations."""
    pool = request.pool
    heap = scratch.heap
    pending = scratch.pending
    picks = from_index(request.runs.picks, run * request.runs.most_steps)
    budget_left = request.starts.budgets_left[run]
    slack = request.starts.slacks[run]
    value, start_size = restart(request, scratch, run)
    if limited is not None:
        start_rooms(limited, run)
    _fill_buckets(request, scratch, limited, run, start_size, top_key)

    evaluations = start_size
    step = np.int64(0)
    heap_size = np.int64(0)
    bucket = np.int64(-1)
    while budget_left >= pool.least_cost:
        # An empty heap is filled from the next bucket.
        if heap_size == 0:
            bucket += 1
            if bucket == N_BUCKETS:
                break
            heap_size, n_stale = _open_bucket(
                request, scratch, limited, bucket, step, budget_left, slack
            )
            if n_stale and not evaluate(request, scratch, n_stale):
                break
            evaluations += n_stale
            for row in range(n_stale):
                key = _refresh_bound(request, scratch, limited, row, step, bucket, top_key)
                if key != NO_KEY:
                    heap.keys[heap_size] = key
                    heap.places[heap_size] = pending.places[row]
                    heap_size += 1
            for at in range(heap_size // 2 - 1, -1, -1):  # Put the heap in order, from below.
                sift_down(heap, heap_size, at, at)
            continue

        # Take the first candidate off the heap.
        key = heap.keys[0]
        place = heap.places[0]
        heap_size -= 1
        sift_down(heap, heap_size, np.int64(0), heap_size)
        if not (fits(costs_at(pool, place), budget_left, slack) and admits(limited, place)):
            continue

        # A stale one is evaluated and ranked again.
        if scratch.evaluated_at[place] != step:
            pending.places[0] = place
            pending.items[0] = pool.items[place]
            if not evaluate(request, scratch, np.int64(1)):
                break
            evaluations += 1
            key = _refresh_bound(request, scratch, limited, np.int64(0), step, bucket, top_key)
            if key != NO_KEY:
                push(heap, heap_size, key, place)
                heap_size += 1
            continue

        # A fresh one is picked.
        if is_hopeless(request.policy, value, key, budget_left):
            break
        if atomic_read(request.signals, STOP):
            break
        write_history(scratch.history, step, value, budget_left, slack)
        picks[step] = pool.items[place]
        value += scratch.bounds[place]
        budget_left -= pool.integer_costs[place]
        slack -= pool.reduced_costs[place]
        scratch.bounds[place] = 0.0
        add_item(request, scratch, pool.items[place])
        if limited is not None:
            note_pick(limited, step, place)
        step += 1
        if run == 0:
            request.signals[BUDGET_LEFT] = budget_left

    write_history(scratch.history, step, value, budget_left, slack)
    request.runs.values[run] = value
    return step, evaluations


def _lazy_greedy(
    request: GreedyRequest, scratch: Scratch, limited: Limited, is_helper: int
) -> None:
    """Do runs until none is left. A helper thread evaluates rows for the one that does them."""
    signals = request.signals
    if is_helper:
        while not atomic_read(signals, STOP):
            claim_rows(request, scratch)
        return

    # The buckets count down from the highest finite key.
    pool = request.pool
    top_key = np.int64(0)
    for place in range(pool.size):
        key = density_key(request.policy, pool.first_gains[place], pool.costs[place])
        if top_key < key < _INFINITE_KEY:
            top_key = key

    runs = request.runs
    while not atomic_read(signals, STOP):
        run = atomic_add(signals, NEXT_RUN, 1)
        if run >= request.starts.n_runs:
            break
        n_steps, evaluations = _plain_greedy(request, scratch, limited, run, top_key)
        if run == 0:
            signals[PATH_LENGTH] = n_steps
            for step in range(n_steps):
                runs.path[step] = runs.picks[step]
            for place in range(pool.size):
                runs.last_gains[place] = scratch.bounds[place]
        if request.policy.augment and n_steps:
            evaluations += augment(request, scratch, limited, run, n_steps)
        atomic_add(signals, EVALUATIONS, evaluations)

    if request.rows_per_claim:
        atomic_add(signals, STOP, 1)  # This ends the helper threads.


# By whether there are limits.
LAZY_GREEDY = {
    False: Compiled(_lazy_greedy, limited=type(None)),
    True: Compiled(_lazy_greedy, "limits"),
}
