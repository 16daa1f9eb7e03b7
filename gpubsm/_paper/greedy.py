"""The paper's Algorithm 1: Plain Greedy, Greedy and Greedy+, from many start sets at once."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import ROUND_WORK, Policy, Pool, Runs, Starts, unpadded
from gpubsm._models.states import States
from gpubsm._paper.lazy import LazyGreedy
from gpubsm._support.machine import slices
from gpubsm._support.types import Floats, Mask

_BYTES_PER_PAIR = 64  # Gains, densities, masks and their temporaries, per (run, item).
_BATCH_BYTES = 1 << 26  # Larger batches of array operations only fall out of the cache.


def algorithm_1(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """The pseudocode as tensors of shape (guesses, items). All other forms return what it does."""
    runs, every = Runs.blank(pool, starts), np.arange(len(starts))
    budgets_left, free = starts.budgets_left.copy(), starts.allowed(pool)
    extra = Runs.blank(pool, starts)  # Greedy+'s best S_i + v so far.
    with backend.clock.guard():
        states, runs.values = backend.states_at(starts.items)  # S_0 is the guess.
        for step in range(runs.picks.shape[1]):
            # While some item outside S_i fits the budget, and adds anything:
            fits = free & (pool.integer_costs <= budgets_left[:, None])
            known = step == 0 and not starts.items.size
            gains = pool.gains * fits if known else fitting_gains(backend, states, pool, fits)
            if policy.tolerance < np.inf:
                backend.watch(pool.items, gains[0], runs.last_gains, policy.tolerance)
            runs.last_gains = np.where(fits[0], gains[0], runs.last_gains)
            going = np.flatnonzero((gains > 0).any(axis=1))
            if not len(going):
                break
            # Greedy+ also considers S_i with the item that adds the most.
            if policy.augment:
                largest = gains.argmax(axis=1)
                values = runs.values + gains[every, largest]
                for run in np.flatnonzero(values > extra.values).tolist():
                    picks = np.append(runs.picks[run, :step], pool.items[largest[run]])
                    extra.answer(run, picks, values[run])
            # S_{i+1} is S_i with the densest item.
            densest = policy.keys(gains, pool.costs).argmax(axis=1)[going]
            runs.picks[going, step] = pool.items[densest]
            runs.values[going] += gains[going, densest]
            budgets_left[going] -= pool.integer_costs[densest]
            free[going, densest] = False
            states.add(going, pool.items[densest])
            backend.count_step(len(going), len(pool), step + starts.items.shape[1])
            backend.clock.check(starts.progress(budgets_left[0]))
    runs.path, better = unpadded(runs.picks[0]), extra.values > runs.values
    runs.values[better], runs.picks[better] = extra.values[better], extra.picks[better]
    return runs


def greedy(backend: Backend, algorithm: str, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    runs = run_greedy(backend, pool, starts, replace(policy, augment=algorithm == "greedy+"))
    if algorithm == "greedy":  # It also considers the best single item.
        with backend.clock.guard():
            for part in _batches(backend, pool, starts, runs):
                batch = starts[part]
                fits = batch.allowed(pool) & (pool.integer_costs <= batch.budgets_left[:, None])
                values = pool.gains * fits
                if batch.items.size:
                    states, before = backend.states_at(batch.items)
                    values = before[:, None] + fitting_gains(backend, states, pool, fits)
                values[~fits] = -np.inf
                for row, place in enumerate(values.argmax(axis=1).tolist()):
                    if values[row, place] > runs.values[part.start + row]:
                        runs.answer(part.start + row, pool.items[[place]], values[row, place])
    return runs


def run_greedy(backend: Backend, pool: Pool, starts: Starts, policy: Policy) -> Runs:
    """Algorithm 1 in its fastest form. If the clock stops it, it returns what it has reached."""
    runs = backend.run(pool, starts, policy)
    if runs is None:
        runs = Runs.blank(pool, starts)
        for part in _batches(backend, pool, starts, runs):
            arguments = backend, pool, starts[part], policy
            lazy = policy.keeps_bounds
            runs.put(part, LazyGreedy(*arguments).run() if lazy else algorithm_1(*arguments))
    return runs


def fitting_gains(backend: Backend, states: States, pool: Pool, fits: Mask) -> Floats:
    """0 where an item does not fit."""
    gains = np.zeros(fits.shape)
    if backend.model.costly:
        runs, places = np.nonzero(fits)
        gains[fits] = states.gains(runs, pool.items[places])
    elif fits.any():
        runs, places = np.flatnonzero(fits.any(axis=1)), np.flatnonzero(fits.any(axis=0))
        gains[np.ix_(runs, places)] = states.sweep(runs, pool.items[places])
        gains[~fits] = 0
    backend.evaluations += int(fits.sum())
    backend.array_work += ROUND_WORK
    return gains


def _batches(backend: Backend, pool: Pool, starts: Starts, runs: Runs) -> Iterator[slice]:
    state = backend.model.estimates.state_bytes.at(runs.picks.shape[1] + starts.items.shape[1])
    size = min(backend.memory_limit, _BATCH_BYTES) / (1 + _BYTES_PER_PAIR * len(pool) + 2 * state)
    return (part for part in slices(len(starts), int(size)) if backend.clock.status is None)
