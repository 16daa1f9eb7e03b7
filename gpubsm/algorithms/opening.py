"""How every search opens: the algorithm without guesses, for all budgets in one batch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpubsm._types import Ints
from gpubsm.algorithms.greedy import greedy
from gpubsm.algorithms.search import Search
from gpubsm.backends.base import Backend
from gpubsm.backends.protocol import Policy, Pool, Starts

_WORK_PER_SECOND = 1e9
_SWEEPS_PER_RUN = 4


def first_runs(searches: list[Search], backend: Backend) -> None:
    """Give each search its first answer, the cheap bound and the guarantee."""
    problem, options, clock = searches[0].problem, searches[0].options, backend.clock
    objective = backend.objective
    starts = Starts.of(np.empty((len(searches), 0), np.int64), np.array(problem.rooms))
    _sample_if_short_of_time(searches, backend, starts)

    evaluations = backend.evaluations
    clock.begin("first gains")
    pool, tolerance = _pool(searches[0], backend, problem.candidates), np.inf
    if not objective._trusted:
        scale = abs(searches[0].base_value) + np.abs(pool.gains).max()
        tolerance = max(1e-9, objective._error(0)) * scale
        backend.watch(pool.items, pool.gains, pool.gains, tolerance)
        pool = replace(pool, gains=np.maximum(pool.gains, 0))

    clock.begin("greedy")
    for search in searches:
        search.backend, search.tolerance = backend, tolerance
        search.pool = pool if search.room == max(problem.rooms) else pool[pool.ticks <= search.room]
    runs = greedy(backend, options.first_algorithm, pool, starts, searches[0].policy)
    work = (backend.evaluations - evaluations) * objective._row_work / len(searches)

    for run, search in enumerate(searches):
        search.run_work, search.whole = work, objective._whole
        search.tighten(search.upper_bound)  # Rounds it down.
        solution = runs.solution(starts, run)
        value = search.offer(solution)
        search.apply(search.cut_at(search.base_value, 0, search.pool.gains))
        if run == 0:
            value = value if np.array_equal(solution, runs.path) else search.score(runs.path)
            last_gains = runs.last_gains[pool.ticks <= search.room]
            last_gains[search.pool.places(runs.path)] = 0
            search.apply(search.cut_at(value, len(runs.path), last_gains))
        if clock.status is None:
            # If all items fit or none gains anything, their value is the optimum, with no margin.
            if (
                search.pool.most_items(search.room) == len(search.pool)
                or not search.pool.gains.any()
            ):
                search.tighten(search.score(search.pool.items))
            search.earn(search.entitlement(options.first_algorithm, 0))
    clock.check()


def _pool(search: Search, backend: Backend, items: Ints) -> Pool:
    gains = backend.sweep(backend.objective._new_states(backend, 1), items)
    costs, ticks = search.problem.costs[items], search.problem.ticks[items]
    return Pool(items, costs, ticks, gains, np.zeros(len(items)))


def _sample_if_short_of_time(searches: list[Search], backend: Backend, starts: Starts) -> None:
    """Greedy over all items would be stopped before its first picks, so try some of them."""
    items, clock = searches[0].problem.candidates, backend.clock
    speed = _WORK_PER_SECOND * backend.threads * backend.wave_scale
    affordable = clock.remaining * speed / (_SWEEPS_PER_RUN * backend.objective._row_work)
    if affordable < len(items):
        clock.begin("greedy on a sample")
        order = np.random.default_rng(searches[0].options.seed).permutation(items)
        with clock.share(0.8):
            pool = _pool(searches[0], backend, np.sort(order[: 1 + int(affordable / 8)]))
            runs = backend.run(pool, starts, Policy())
            for run, search in enumerate(searches):
                search.offer(runs.solution(starts, run))
