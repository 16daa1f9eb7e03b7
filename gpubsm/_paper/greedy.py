"""The paper's Algorithm 1: Plain Greedy, Greedy and Greedy+, from many start sets at once."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import NONE, ROUND_WORK, Policy, Pool, Runs, Starts, unpadded
from gpubsm._models.states import States
from gpubsm._paper.lazy import LazyGreedy
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Ints, Mask

_BYTES_PER_PAIR = 64  # Gains, densities, masks and their temporaries, per (run, item).
_BATCH_BYTES = 1 << 26  # Larger batches of array operations only fall out of the cache.


def algorithm_1(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """Run the pseudocode on tensors of shape (guesses, items). All other forms return the same."""
    knapsack = pool.knapsack
    budgets_left = starts.budgets_left.copy()
    rooms = pool.rooms(starts.items)
    free = starts.allowed(pool)
    runs = Runs.blank(pool, starts)
    augmented = Runs.blank(pool, starts)  # Greedy+'s best S_i + v so far.
    with backend.clock.guard():
        states, runs.values = backend.states_at(starts.items)  # S_0 is the guess.
        for step in range(runs.picks.shape[1]):
            # While some item outside S_i fits the budget, and adds anything:
            fits = free & pool.fits(budgets_left, rooms)
            if step == 0 and not starts.items.size:
                gains = np.where(fits, pool.gains, 0.0)
            else:
                gains = fitting_gains(backend, states, pool, fits)
            if policy.tolerance < np.inf:
                backend.watch(pool.items, gains[0], runs.last_gains, policy.tolerance)
            runs.last_gains = np.where(fits[0], gains[0], runs.last_gains)
            going = np.flatnonzero((gains > 0).any(axis=1))
            if not len(going):
                break

            # Greedy+ also considers S_i with the item that adds the most.
            if policy.augment:
                largest = gains.argmax(axis=1)
                values = runs.values + gains.max(axis=1)
                for run in np.flatnonzero(values > augmented.values).tolist():
                    picks = np.append(runs.picks[run, :step], pool.items[largest[run]])
                    augmented.answer(run, picks, values[run])

            # S_{i+1} is S_i with the densest item.
            densest = policy.keys(gains, pool.costs).argmax(axis=1)[going]
            runs.picks[going, step] = pool.items[densest]
            runs.values[going] += gains[going, densest]
            budgets_left[going] = knapsack.left_after(budgets_left[going], densest[:, None])
            if rooms:
                rooms.add(going, densest)
            free[going, densest] = False
            states.add(going, pool.items[densest])
            backend.count_step(len(going), len(pool), step + starts.items.shape[1])
            backend.clock.check(starts.progress(budgets_left[0]))

    runs.path = unpadded(runs.picks[0])
    better = augmented.values > runs.values
    runs.values[better] = augmented.values[better]
    runs.picks[better] = augmented.picks[better]
    return runs


def greedy(backend: Backend, algorithm: str, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """Run "plain-greedy", "greedy" or "greedy+" from each start."""
    runs = run_greedy(backend, pool, starts, replace(policy, augment=algorithm == "greedy+"))
    if algorithm == "greedy":
        with backend.clock.guard():
            for part in _batches(backend, pool, starts, runs):
                _try_single_items(backend, pool, starts, runs, part)
    return runs


def run_greedy(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """Run Algorithm 1 in its fastest form. If the clock stops it, return what it has reached."""
    if pool.limits and pool.limits.has_needs:
        return _needs_first(backend, pool, starts, policy)
    return _one_phase(backend, pool, starts, policy)


def greedy_set(backend: Backend, pool: Pool, budget_left: int, augment: bool = False) -> Ints:
    """Return the answer of one run from the empty set."""
    starts = Starts.empty(budget_left)
    return run_greedy(backend, pool, starts, Policy(augment=augment)).solution(starts, 0)


def fitting_gains(backend: Backend, states: States, pool: Pool, fits: Mask) -> Floats:
    """Return the (runs, pool) gains, with 0 where an item does not fit."""
    gains = np.zeros(fits.shape)
    if backend.model.costly:  # No call of the user's function may be wasted.
        runs, places = np.nonzero(fits)
        gains[fits] = states.gains(runs, pool.items[places])
    elif fits.any():
        runs = np.flatnonzero(fits.any(axis=1))
        places = np.flatnonzero(fits.any(axis=0))
        gains[np.ix_(runs, places)] = states.sweep(runs, pool.items[places])
        gains[~fits] = 0
    backend.evaluations += int(fits.sum())
    backend.array_work += ROUND_WORK
    return gains


def _one_phase(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    fused = backend.run(pool, starts, policy)
    if fused is not None:
        return fused
    runs = Runs.blank(pool, starts)
    for part in _batches(backend, pool, starts, runs):
        if policy.keeps_bounds:
            runs.put(part, LazyGreedy(backend, pool, starts[part], policy).run())
        else:
            runs.put(part, algorithm_1(backend, pool, starts[part], policy))
    return runs


def _needs_first(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """Pick items for the unmet needs, and then any others. A run can still end short of a need."""
    for_needs = replace(policy, augment=False, lazy=True, for_needs=True)
    runs = _one_phase(backend, pool, starts, for_needs)
    if backend.clock.status is not None:
        return runs
    needed = runs.picks[:, (runs.picks != NONE).any(axis=0)]
    later_starts = Starts(
        items=np.hstack([starts.items, needed]),
        barred=np.hstack([starts.barred, needed]),
        budgets_left=pool.knapsack.left_after(starts.budgets_left, pool.places(needed)),
        slacks=starts.slacks,
    )
    later = _one_phase(backend, pool, later_starts, policy)
    return Runs(
        values=np.maximum(runs.values, later.values),
        picks=np.hstack([needed, later.picks]),
        path=np.append(runs.path, later.path),
        last_gains=np.minimum(runs.last_gains, later.last_gains),
    )


def _try_single_items(
    backend: Backend, pool: Pool, starts: Starts, runs: Runs, part: slice
) -> None:
    """Greedy's last line: answer with the best single item where that is worth more."""
    batch = starts[part]
    fits = batch.allowed(pool) & pool.fits(batch.budgets_left, pool.rooms(batch.items))
    values = pool.gains
    if batch.items.size:
        states, start_values = backend.states_at(batch.items)
        values = start_values[:, None] + fitting_gains(backend, states, pool, fits)
    values = np.where(fits, values, -np.inf)
    for row, place in enumerate(values.argmax(axis=1).tolist()):
        run = part.start + row
        if values[row, place] > runs.values[run]:
            runs.answer(run, pool.items[[place]], values[row, place])


def _batches(backend: Backend, pool: Pool, starts: Starts, runs: Runs) -> Iterator[slice]:
    """Yield as many runs at a time as fit in memory, until the clock stops."""
    most_items = runs.picks.shape[1] + starts.items.shape[1]
    state_bytes = backend.model.estimates.state_bytes.at(most_items)
    run_bytes = 1 + _BYTES_PER_PAIR * len(pool) + 2 * state_bytes
    if pool.limits:
        run_bytes += pool.limits.capacities.nbytes
    size = int(min(backend.memory_limit, _BATCH_BYTES) / run_bytes)
    for part in slices(len(starts), size):
        if backend.clock.status is None:
            yield part
