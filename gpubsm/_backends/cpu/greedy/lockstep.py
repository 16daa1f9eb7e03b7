"""The lazy greedy loop for N_LANES runs in step, compiled.

A row that one run needs is evaluated for all of them, which spares the others the same need. The
candidates' keys lie in a tournament tree, with one lane for each run.

The runs stay close to the unguessed one, whose gains are known at a ladder of prefixes P. For any
set R, an item gains at most what P's items gain at R, plus its own gain at P.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.greedy import lane_kernels as shelves
from gpubsm._backends.cpu.greedy import lazy as greedy
from gpubsm._backends.cpu.greedy.lazy import EVALUATIONS, NEXT_RUN, STOP, Desk, Job
from gpubsm._backends.cpu.greedy.prefixes import Ladder
from gpubsm._backends.cpu.intrinsics import (
    address_of,
    atomic_add,
    atomic_read,
    call,
    from_index,
    helper,
    routine,
)
from gpubsm._backends.cpu.native import Compiled, aligned_empty
from gpubsm._backends.cpu.records import Links
from gpubsm._backends.cpu.target import N_LANES
from gpubsm._support.types import Floats, Ints

_OUT = -1  # The key of an item that a run cannot pick.
BYTES_PER_ITEM = 20 * N_LANES


class Batch(NamedTuple):
    serve: int  # The addresses of the shelf's function, and of the shelf.
    shelf: int
    n_rows: int
    path: Ints
    n_rungs: int
    rung_sizes: Ints
    rung_gains: Floats  # (rungs, places)
    first_leaf: int  # The children of node i are 4i + 1 to 4i + 4.
    n_nodes: int
    keys: Ints  # (nodes, lanes)
    bounds: Floats  # (places, lanes): the last gain computed while the item still fitted.
    stamps: Links  # The step at which that was.
    gains: Floats  # Per lane, as are the next five.
    lags: Floats  # What the prefix could still add.
    values: Floats
    budgets_left: Ints  # Below 0 once the run has ended.
    slacks: Floats
    sizes: Ints
    step_values: Floats  # (lanes, steps + 1), as in `Desk`.
    step_budgets: Ints
    step_slacks: Floats


def new_batch(serve: int, shelf: int, n_rows: int, ladder: Ladder, steps: int) -> Batch:
    first_leaf, size = 1, ladder.gains.shape[1]
    while 3 * first_leaf + 1 < size:
        first_leaf = 4 * first_leaf + 1
    n_nodes, kinds = first_leaf + size + 4, (float, float, float, np.int64, float, np.int64)
    keys = aligned_empty((n_nodes, N_LANES), np.dtype(np.int64))
    keys[:] = _OUT
    by_place = keys, aligned_empty((size, N_LANES), np.dtype(float)), np.empty(size, np.int32)
    by_lane = [np.empty(N_LANES, kind) for kind in kinds]
    by_step = [np.empty((N_LANES, steps + 1), kind) for kind in kinds[2:5]]
    head = serve, shelf, n_rows, ladder.path, len(ladder.sizes), ladder.sizes, ladder.gains
    return Batch._make([*head, first_leaf, n_nodes, *by_place, *by_lane, *by_step])


@helper
def _ask(job: Job, batch: Batch, request: int, item: int, other: int) -> None:
    call(batch.serve, (np.int64(request), job.table, batch.shelf, np.int64(item), np.int64(other)))


@routine
def _merge(batch: Batch, node: int) -> None:
    keys, below = (
        from_index(batch.keys, node * N_LANES),
        from_index(batch.keys, (4 * node + 1) * N_LANES),
    )
    for lane in range(N_LANES):
        first = max(below[lane], below[N_LANES + lane])
        keys[lane] = max(first, max(below[2 * N_LANES + lane], below[3 * N_LANES + lane]))


@routine
def _rank(job: Job, batch: Batch, place: int, fresh: bool) -> None:
    """Set an item's keys. With `fresh`, the runs that can still pick it take the new gains."""
    keys, bounds = (
        from_index(batch.keys, (batch.first_leaf + place) * N_LANES),
        from_index(batch.bounds, place * N_LANES),
    )
    integer_costs, penalty, cost = (
        job.integer_costs[place],
        job.reduced_costs[place],
        job.costs[place],
    )
    for lane in range(N_LANES):
        fits = (
            (integer_costs <= batch.budgets_left[lane])
            & (penalty <= batch.slacks[lane])
            & (bounds[lane] > 0)
        )
        bounds[lane] = gain = batch.gains[lane] if fits & fresh else bounds[lane]
        key = np.float64(gain / cost).view(np.int64) & job.key_mask
        keys[lane] = key if fits & (gain > 0) else _OUT


@routine
def _rise(batch: Batch, place: int) -> None:
    node = batch.first_leaf + place
    while node:
        node = (node - 1) >> 2
        _merge(batch, node)


@routine
def _rank_all(job: Job, batch: Batch) -> None:
    for place in range(job.size):
        _rank(job, batch, place, np.bool_(False))
    for node in range((batch.first_leaf + job.size - 2) >> 2, -1, -1):
        if node < batch.first_leaf:
            _merge(batch, node)


@routine
def _densest(job: Job, batch: Batch, lane: int, step: int) -> int:
    """Evaluate until the lane's highest key is a fresh one. Returns its place, or -1."""
    keys, passed, evaluations = from_index(batch.keys, lane), 0, 0
    while keys[0] != _OUT and not atomic_read(job.signals, STOP):
        node, key = np.int64(0), keys[0]
        while node < batch.first_leaf:
            node = 4 * node + 1
            while keys[node * N_LANES] != key:
                node += 1
        place = node - batch.first_leaf
        fits = (
            job.integer_costs[place] <= batch.budgets_left[lane]
            and job.reduced_costs[place] <= batch.slacks[lane]
        )
        if fits and batch.stamps[place] == step:
            atomic_add(job.signals, EVALUATIONS, evaluations * N_LANES)
            return place
        if fits:
            for other in range(N_LANES):
                batch.gains[other] = 0.0
            _ask(job, batch, shelves.EVALUATE, job.items[place], address_of(batch.gains))
            batch.stamps[place], evaluations = step, evaluations + 1
        _rank(job, batch, place, fits)
        _rise(batch, place)
        passed += not fits
        if 16 * passed > job.size:  # Near a run's end, most items stop fitting at once.
            passed = 0
            _rank_all(job, batch)
    atomic_add(job.signals, EVALUATIONS, evaluations * N_LANES)
    return -1


@routine
def _climb(job: Job, batch: Batch, first: int, count: int, step: int) -> None:
    """Tighten the bounds by the rungs that are near the runs' own size."""
    reached = 0
    for lane in range(N_LANES):
        batch.lags[lane] = 0.0
    for rung in range(batch.n_rungs):
        size = batch.rung_sizes[rung]
        if reached > step:
            break
        for at in range(reached, size):
            for lane in range(N_LANES):
                batch.gains[lane] = 0.0
            _ask(job, batch, shelves.EVALUATE, batch.path[at], address_of(batch.gains))
            for lane in range(count):
                held = False
                for column in range(job.start_size):
                    held |= job.starts[(first + lane) * job.start_size + column] == batch.path[at]
                for column in range(step):
                    held |= job.picks[(first + lane) * job.most_steps + column] == batch.path[at]
                batch.lags[lane] += 0.0 if held else batch.gains[lane] * (1 + 1e-4)
        reached = size
        for place in range(job.size if 3 * size >= step else 0):
            bounds, known = (
                from_index(batch.bounds, place * N_LANES),
                batch.rung_gains[rung * job.size + place],
            )
            for lane in range(N_LANES):
                fits = (job.integer_costs[place] <= batch.budgets_left[lane]) & (
                    job.reduced_costs[place] <= batch.slacks[lane]
                )
                bounds[lane] = min(bounds[lane], known + batch.lags[lane]) if fits else bounds[lane]
    atomic_add(job.signals, EVALUATIONS, reached * N_LANES)
    _rank_all(job, batch)


@routine
def _start(job: Job, desk: Desk, batch: Batch, first: int, count: int) -> None:
    for place in range(job.size):
        batch.stamps[place] = -1
        for lane in range(N_LANES):
            batch.bounds[place * N_LANES + lane] = job.first_gains[place]
    for lane in range(N_LANES):
        batch.budgets_left[lane], batch.slacks[lane], batch.sizes[lane] = -1, 0.0, 0
    for lane in range(count):
        run = first + lane
        batch.values[lane] = greedy.restart(job, desk, run)[0]
        batch.budgets_left[lane], batch.slacks[lane] = job.budgets_left[run], job.slacks[run]
        _ask(job, batch, shelves.LOAD, lane, address_of(desk.state))
        for column in range(job.n_barred):
            place = job.barred[run * job.n_barred + column]
            if place >= 0:
                batch.bounds[place * N_LANES + lane] = 0.0


@routine
def _run(job: Job, desk: Desk, batch: Batch, first: int, count: int, cheapest: int) -> None:
    going, step, renewal, chosen = (1 << count) - 1, np.int64(0), 0, desk.heads
    while going:
        if step == renewal:
            renewal += 1 + step // 2
            _ask(job, batch, shelves.RENEW, batch.n_rows, going)
            _climb(job, batch, first, count, step)
        for lane in range(count):  # All choose before any adds, so one stamp serves them all.
            if going >> lane & 1:
                at, budget_left = lane * (job.most_steps + 1) + step, batch.budgets_left[lane]
                batch.step_values[at], batch.step_budgets[at] = batch.values[lane], budget_left
                batch.step_slacks[at] = batch.slacks[lane]
                chosen[lane] = _densest(job, batch, lane, step) if budget_left >= cheapest else -1
                # No later pick is denser, so the rest of the budget buys at most this.
                rate = np.int64(batch.keys[lane]).view(np.float64) * job.key_spread
                if chosen[lane] < 0 or batch.values[lane] + rate * budget_left < job.floor:
                    going, batch.budgets_left[lane] = going & ~(1 << lane), -1
        for lane in range(count):
            if going >> lane & 1:
                place = np.int64(chosen[lane])
                job.picks[(first + lane) * job.most_steps + step] = job.items[place]
                batch.values[lane] += batch.bounds[place * N_LANES + lane]
                batch.budgets_left[lane] -= job.integer_costs[place]
                batch.slacks[lane] -= job.reduced_costs[place]
                batch.bounds[place * N_LANES + lane], batch.sizes[lane] = 0.0, step + 1
                _ask(job, batch, shelves.ADD, job.items[place], lane)
                _rank(job, batch, place, np.bool_(False))
                _rise(batch, place)
        step += 1


def _work(job: Job, desk: Desk, batch: Batch) -> None:
    cheapest = job.integer_costs[0]
    for place in range(job.size):
        cheapest = min(cheapest, job.integer_costs[place])
    while not atomic_read(job.signals, STOP):
        first = atomic_add(job.signals, NEXT_RUN, N_LANES)
        count = min(N_LANES, job.n_runs - first)
        if count <= 0:
            break
        _start(job, desk, batch, first, count)
        _run(job, desk, batch, first, count, cheapest)
        for lane in range(count):
            job.values[first + lane], steps = batch.values[lane], batch.sizes[lane]
            if job.augment and steps:
                for place in range(job.size):
                    desk.bounds[place] = batch.bounds[place * N_LANES + lane]
                for step in range(steps + 1):
                    at = lane * (job.most_steps + 1) + step
                    desk.step_values[step], desk.step_budgets[step] = (
                        batch.step_values[at],
                        batch.step_budgets[at],
                    )
                    desk.step_slacks[step] = batch.step_slacks[at]
                atomic_add(job.signals, EVALUATIONS, greedy.augment(job, desk, first + lane, steps))


WORK = Compiled(_work)
