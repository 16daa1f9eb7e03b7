"""The paper's Algorithm 1: Plain Greedy, Greedy and Greedy+.

All three share the loop "add the densest item that fits", which a backend runs for many start sets
at once (most readably in `backends/batched.py`). They differ in what they return.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpubsm._machine import slices
from gpubsm._types import Floats
from gpubsm.algorithms import guarantees
from gpubsm.algorithms.knapsack import Cut
from gpubsm.algorithms.search import Search
from gpubsm.backends.base import Backend
from gpubsm.backends.protocol import Policy, Pool, Runs, Starts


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
                runs.branch(part.start + row, 0, pool.items[place], totals[row, place])


def first_runs(searches: list[Search], backend: Backend) -> None:
    """Run the algorithm without guesses for all budgets in one batch, with its cheap bound."""
    problem, options, clock = searches[0].problem, searches[0].options, backend.clock
    objective, items = backend.objective, problem.candidates
    evaluations = backend.evaluations
    clock.begin("first gains")
    gains = backend.sweep(objective._states(backend, 1), items)
    tolerance = np.inf
    if not objective._trusted:
        scale = searches[0].base_value + np.abs(gains).max()
        tolerance = max(1e-9, objective._error(0)) * scale
        backend.watch(items, gains, gains, tolerance)
    pool = Pool(
        items,
        problem.costs[items],
        problem.ticks[items],
        np.maximum(gains, 0),
        np.zeros(len(items)),
    )

    clock.begin("greedy")
    for search in searches:
        search.backend, search.tolerance = backend, tolerance
        search.pool = pool if search.room == max(problem.rooms) else pool[pool.ticks <= search.room]
    rooms = np.array([search.room for search in searches])
    starts = Starts.of(np.empty((len(rooms), 0), np.int64), rooms)
    runs = greedy(backend, options.first_algorithm, pool, starts, searches[0].policy)
    work = (backend.evaluations - evaluations) * objective._row_work / len(searches)

    for run, search in enumerate(searches):
        search.run_work, search.whole = work, objective._whole
        search.tighten(search.upper_bound)  # Rounds it down.
        solution = runs.solution(starts, run)
        value = search.offer(solution)
        search.apply(cut_at(search, search.base_value, 0, search.pool.gains))
        if run == 0:
            value = value if np.array_equal(solution, runs.path) else search.score(runs.path)
            last_gains = runs.last_gains[pool.ticks <= search.room]
            last_gains[search.pool.places(runs.path)] = 0
            search.apply(cut_at(search, value, len(runs.path), last_gains))
        if clock.status is None:
            if _all_or_nothing(search.pool, search.room):
                search.tighten(search.score(search.pool.items))
            search.earn(earned(search, options.first_algorithm, 0))
    clock.check()


def _all_or_nothing(pool: Pool, room: int) -> bool:
    """Whether the value of the whole pool is the optimum, and so worth computing exactly."""
    return pool.most_items(room) == len(pool) or not pool.gains.any()


def earned(search: Search, algorithm: str, guesses: int) -> float:
    costs = search.pool.costs
    equal = bool((costs == costs[:1]).all())
    return guarantees.ratio(algorithm, guesses, search.options.epsilon, equal)


def cut_at(search: Search, value: float, size: int, gains: Floats) -> Cut:
    """f(T) <= f(S) + the gains at S of T's items, widened by what rounding could have hidden."""
    objective = search.backend.objective
    error = objective._error(size + len(search.problem.include) + 1)
    # A built-in objective's states are exact, except for the part of the error that grows.
    drift = error - objective._error(0) if objective._trusted else error
    constant = value * (1 + drift) + 2 * objective._absolute_error
    return Cut(constant, np.maximum(gains, 0) * (1 + error))
