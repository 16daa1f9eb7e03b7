"""The lazy greedy loop, compiled.

Keys only fall, so candidates wait in buckets of nearly equal density, and only the top bucket is a
heap. A bucket is evaluated all at once as it comes up, which lets rows be prefetched and lets
helper threads share them. Items go by their place in the pool.
"""

from typing import NamedTuple

import numpy as np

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
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Links
from gpubsm._support.types import Array, Floats, Ints

# Slots of the shared `signals` array. Those that spinning threads read have their own cache line.
STOP, UNCLAIMED, FINISHED, N_SIGNALS = 0, 16, 24, 32
NEXT_RUN, EVALUATIONS, BUDGET_LEFT, PATH_LENGTH = range(8, 12)

_BUCKET_SHIFT = 46  # 64 buckets each time the density halves.
_BUCKETS = 2048
_INFINITE_KEY = 0x7FF << 52


class Job(NamedTuple):
    gains: int  # The addresses of the two kernels, and of their table.
    add: int
    table: int
    start_state: Bytes
    state_bytes: int
    size: int  # Of the pool.
    items: Ints
    costs: Floats
    integer_costs: Ints
    first_gains: Floats
    reduced_costs: Floats
    n_runs: int
    start_size: int  # The widths of `starts`, `barred` and `picks`, which have a row for each run.
    n_barred: int
    most_steps: int
    starts: Ints
    barred: Ints  # As places.
    budgets_left: Ints
    slacks: Floats
    augment: int
    key_mask: int
    key_spread: float
    floor: float
    grain: int  # The rows that a helper claims at a time; 0 without helpers.
    slice_rows: int  # The rows between two looks at STOP.
    signals: Ints
    values: Floats
    picks: Ints
    path: Ints  # This and `last_gains` are the first run's.
    last_gains: Floats


class Desk(NamedTuple):
    """One thread's working memory. Helpers share their leader's."""

    state: Bytes
    rows: Ints  # The items to evaluate, and their gains.
    row_gains: Floats
    places: Ints  # Theirs in the pool.
    bounds: Floats  # Per place: the last gain computed, and the step at which it was.
    stamps: Links
    links: Links  # Per place: the next in its bucket.
    heads: Links
    heap_keys: Ints
    heap_places: Ints
    step_values: Floats  # Per step: the value, room and slack before it.
    step_budgets: Ints
    step_slacks: Floats


def new_desk(state: Array, size: int, steps: int) -> Desk:
    return Desk(
        state=state,
        rows=np.empty(size, np.int64),
        row_gains=np.empty(size),
        places=np.empty(size, np.int64),
        bounds=np.empty(size),
        stamps=np.empty(size, np.int32),
        links=np.empty(size, np.int32),
        heads=np.empty(_BUCKETS, np.int32),
        heap_keys=np.empty(size, np.int64),
        heap_places=np.empty(size, np.int64),
        step_values=np.empty(steps + 1),
        step_budgets=np.empty(steps + 1, np.int64),
        step_slacks=np.empty(steps + 1),
    )


DESK_BYTES_PER_ITEM = 56


@helper
def _evaluate_rows(job: Job, desk: Desk, low: int, count: int) -> None:
    rows, out = address_of(desk.rows), address_of(desk.row_gains)
    state = address_of(desk.state)
    call(job.gains, (job.table, state, np.int64(0), rows + 8 * low, count, out + 8 * low))


@helper
def _claim_rows(job: Job, desk: Desk) -> bool:
    unclaimed = atomic_read(job.signals, UNCLAIMED)
    if unclaimed == 0:
        return False
    count = min(unclaimed, job.grain)
    if atomic_replace(job.signals, UNCLAIMED, unclaimed, unclaimed - count):
        if not atomic_read(job.signals, STOP):
            _evaluate_rows(job, desk, unclaimed - count, count)
        atomic_add(job.signals, FINISHED, count)
    return True


@routine
def _evaluate(job: Job, desk: Desk, count: int) -> bool:
    """Fill `row_gains`. False if the run has to stop."""
    if 0 < job.grain < count:
        atomic_add(job.signals, FINISHED, -count)
        atomic_add(job.signals, UNCLAIMED, count)
        while _claim_rows(job, desk) or atomic_read(job.signals, FINISHED) != 0:
            pass
    else:
        for low in range(0, count, job.slice_rows):
            if not atomic_read(job.signals, STOP):
                _evaluate_rows(job, desk, low, min(job.slice_rows, count - low))
    return not atomic_read(job.signals, STOP)


@helper
def _add(job: Job, desk: Desk, item: int) -> None:
    desk.rows[0] = item
    state, rows = address_of(desk.state), address_of(desk.rows)
    call(job.add, (job.table, state, np.int64(0), rows, np.int64(1)))


@routine
def restart(job: Job, desk: Desk, run: int) -> tuple[float, int]:
    """Set the state to the run's start set. Returns its value and size."""
    for byte in range(job.state_bytes):
        desk.state[byte] = job.start_state[byte]
    value, size = 0.0, 0
    for column in range(job.start_size):
        item = job.starts[run * job.start_size + column]
        if item >= 0:
            desk.rows[0] = item
            _evaluate_rows(job, desk, np.int64(0), np.int64(1))
            _add(job, desk, item)
            value, size = value + desk.row_gains[0], size + 1
    return value, size


@helper
def _key(job: Job, gain: float, place: int) -> int:
    return np.float64(gain / job.costs[place]).view(np.int64) & job.key_mask


@helper
def _bucket(top: int, key: int) -> int:
    return min(max(top - key, 0) >> _BUCKET_SHIFT, _BUCKETS - 1)


@helper
def _before(key: int, place: int, other_key: int, other_place: int) -> bool:
    return (key > other_key) | ((key == other_key) & (place < other_place))


@helper
def _sift_down(keys: Ints, places: Ints, size: int, at: int, key: int, place: int) -> None:
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += _before(keys[child + 1], places[child + 1], keys[child], places[child])
        if _before(key, place, keys[child], places[child]):
            break
        keys[at], places[at] = keys[child], places[child]
        at = child
    keys[at], places[at] = key, place


@routine
def _plain_greedy(job: Job, desk: Desk, run: int, top: int, cheapest: int) -> tuple[int, int]:
    """Returns the number of picks and of evaluations."""
    bounds, stamps, links, heads = desk.bounds, desk.stamps, desk.links, desk.heads
    keys, places, integer_costs, reduced_costs = (
        desk.heap_keys,
        desk.heap_places,
        job.integer_costs,
        job.reduced_costs,
    )
    budget_left, slack = job.budgets_left[run], job.slacks[run]
    picks = from_index(job.picks, run * job.most_steps)
    value, evaluations = restart(job, desk, run)
    for place in range(job.size):
        bounds[place], stamps[place] = job.first_gains[place], -1 if evaluations else 0
    for column in range(job.n_barred):
        place = job.barred[run * job.n_barred + column]
        if place >= 0:
            bounds[place] = 0.0
    for bucket in range(_BUCKETS):
        heads[bucket] = -1
    for place in range(job.size - 1, -1, -1):
        if (
            bounds[place] > 0
            and integer_costs[place] <= budget_left
            and reduced_costs[place] <= slack
        ):
            bucket = _bucket(top, _key(job, bounds[place], place))
            links[place], heads[bucket] = heads[bucket], place

    step, size, current = np.int64(0), np.int64(0), -1
    while budget_left >= cheapest:
        if size == 0:
            current += 1
            if current == _BUCKETS:
                break
            count, place = np.int64(0), np.int64(heads[current])
            while place >= 0:
                if integer_costs[place] <= budget_left and reduced_costs[place] <= slack:
                    if stamps[place] == step:
                        keys[size], places[size] = _key(job, bounds[place], place), place
                        size += 1
                    else:
                        desk.places[count], desk.rows[count] = place, job.items[place]
                        count += 1
                place = np.int64(links[place])
            fresh = size
        else:
            key, place = keys[0], places[0]
            count, size = np.int64(0), size - 1
            _sift_down(keys, places, size, np.int64(0), keys[size], places[size])
            fresh = -1
            if integer_costs[place] > budget_left or reduced_costs[place] > slack:
                continue
            if stamps[place] != step:
                desk.places[0], desk.rows[0], count = place, job.items[place], np.int64(1)
            else:
                # No later pick is denser, so the rest of the budget buys at most this.
                rate = np.int64(key).view(np.float64) * job.key_spread
                if value + rate * budget_left < job.floor or atomic_read(job.signals, STOP):
                    break
                desk.step_values[step], desk.step_budgets[step] = value, budget_left
                desk.step_slacks[step] = slack
                picks[step] = job.items[place]
                value, budget_left = value + bounds[place], budget_left - integer_costs[place]
                slack -= reduced_costs[place]
                bounds[place] = 0.0
                _add(job, desk, job.items[place])
                step += 1
                if run == 0:
                    job.signals[BUDGET_LEFT] = budget_left

        if count and not _evaluate(job, desk, count):
            break
        evaluations += count
        for row in range(count):
            place, gain = desk.places[row], desk.row_gains[row]
            bounds[place], stamps[place] = gain, step
            if gain > 0:
                key = _key(job, gain, place)
                bucket = _bucket(top, key)
                if bucket > current:
                    links[place], heads[bucket] = heads[bucket], place
                    continue
                at = size
                while (
                    fresh < 0
                    and at
                    and _before(key, place, keys[(at - 1) // 2], places[(at - 1) // 2])
                ):
                    keys[at], places[at] = keys[(at - 1) // 2], places[(at - 1) // 2]
                    at = (at - 1) // 2
                keys[at], places[at] = key, place
                size += 1
        if fresh >= 0:
            for at in range(size // 2 - 1, -1, -1):
                _sift_down(keys, places, size, at, keys[at], places[at])

    desk.step_values[step], desk.step_budgets[step] = value, budget_left
    job.values[run] = value
    return step, evaluations


@routine
def augment(job: Job, desk: Desk, run: int, steps: int) -> int:
    """Greedy+'s last line. S_i + v is worth trying only at the last i at which v fits."""
    best, best_step, best_place = max(job.values[run], job.floor), -1, -1
    picks = from_index(job.picks, run * job.most_steps)
    budgets_left, waiting = (
        desk.step_budgets,
        desk.heap_places,
    )  # Per step: a list of places, by `links`.
    for step in range(steps):
        waiting[step] = -1
    for place in range(job.size):
        if (
            desk.bounds[place] > 0
            and budgets_left[steps] < job.integer_costs[place] <= budgets_left[0]
        ):
            step, stride = steps - 1, 1
            while (
                budgets_left[step] < job.integer_costs[place]
            ):  # Most items fit until near the end.
                step, stride = max(step - stride, 0), 2 * stride
            while budgets_left[step + 1] >= job.integer_costs[place]:
                step += 1
            ceiling = desk.step_values[step] + desk.bounds[place]
            if ceiling > best and job.reduced_costs[place] <= desk.step_slacks[step]:
                desk.links[place], waiting[step] = waiting[step], place

    evaluations, replayed = 0, -1
    for step in range(steps):
        place = waiting[step]
        if place >= 0:
            if replayed < 0:
                restart(job, desk, run)
            for earlier in range(max(replayed, 0), step):
                _add(job, desk, picks[earlier])
            replayed = step
        while place >= 0:
            count = np.int64(0)
            while place >= 0 and count < 32:
                if desk.step_values[step] + desk.bounds[place] >= best:
                    desk.places[count], desk.rows[count] = place, job.items[place]
                    count += 1
                place = np.int64(desk.links[place])
            if not _evaluate(job, desk, count):
                return evaluations
            evaluations += count
            for row in range(count):
                value = desk.step_values[step] + desk.row_gains[row]
                tied = value == best and step == best_step and desk.places[row] < best_place
                if value > best or tied:
                    best, best_step, best_place = value, step, desk.places[row]
    if best_step >= 0:
        job.values[run], picks[best_step] = best, job.items[best_place]
        for step in range(best_step + 1, steps):
            picks[step] = -1
    return evaluations


def _work(job: Job, desk: Desk, leads: int) -> None:
    """A leader takes runs until none is left. A helper evaluates rows for its leader."""
    if not leads:
        while not atomic_read(job.signals, STOP):
            _claim_rows(job, desk)
        return
    top, cheapest = np.int64(0), job.integer_costs[0]
    for place in range(job.size):
        cheapest = min(cheapest, job.integer_costs[place])
        key = _key(job, job.first_gains[place], place)
        if top < key < _INFINITE_KEY:
            top = key
    while not atomic_read(job.signals, STOP):
        run = atomic_add(job.signals, NEXT_RUN, 1)
        if run >= job.n_runs:
            break
        steps, evaluations = _plain_greedy(job, desk, run, top, cheapest)
        if run == 0:
            job.signals[PATH_LENGTH] = steps
            for step in range(steps):
                job.path[step] = job.picks[step]
            for place in range(job.size):
                job.last_gains[place] = desk.bounds[place]
        if job.augment and steps:
            evaluations += augment(job, desk, run, steps)
        atomic_add(job.signals, EVALUATIONS, evaluations)
    if job.grain:
        atomic_add(job.signals, STOP, 1)


WORK = Compiled(_work)
