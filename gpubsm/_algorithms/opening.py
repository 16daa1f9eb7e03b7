"""How every search opens: the algorithm without guesses, and the cheap bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpubsm._algorithms.greedy import greedy
from gpubsm._algorithms.incumbent import Search
from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Starts
from gpubsm._support.types import Floats, Ints

# Beyond these, densities or sums of gains would leave the range of float64.
_LEAST_VALUE, _MOST_VALUE = 1e-270, 1e305


def first_run(search: Search, backend: Backend) -> None:
    """Give a search its first answer, the cheap bound and the guarantee."""
    problem, options, clock = search.problem, search.options, backend.clock
    objective, starts = backend.objective, Starts.empty(problem.room)
    clock.begin("first gains")
    pool = problem.pool(problem.candidates, _first_gains(backend, problem.candidates))
    scale, tolerance = abs(search.base_value) + np.abs(pool.gains).max(), np.inf
    with np.errstate(over="ignore"):
        if 0 < scale < _LEAST_VALUE or not scale + pool.gains.sum() < _MOST_VALUE:
            raise ValueError(
                f"the best item is worth {scale:g}, and float64 can certify values from "
                f"{_LEAST_VALUE:g} to a total of {_MOST_VALUE:g}; scale the objective to fit"
            )
    if not objective._trusted:
        tolerance = max(1e-9, objective._error(0)) * scale
        backend.watch(pool.items, pool.gains, pool.gains, tolerance)
        pool = replace(pool, gains=np.maximum(pool.gains, 0))

    clock.begin("greedy")
    search.backend, search.tolerance, search.pool = backend, tolerance, pool
    evaluations = backend.evaluations
    runs = greedy(backend, options.first_algorithm, pool, starts, search.policy)
    search.run_work = (len(pool) + backend.evaluations - evaluations) * objective._row_work
    search.whole = objective._whole
    search.tighten(search.upper_bound)  # Rounds it down.
    solution = runs.solution(starts, 0)
    value = search.offer(solution)
    search.apply(search.cut_at(search.base_value, 0, pool.gains))
    value = value if np.array_equal(solution, runs.path) else search.score(runs.path)
    last_gains = runs.last_gains.copy()
    last_gains[pool.places(runs.path)] = 0
    search.apply(search.cut_at(value, len(runs.path), last_gains))
    if clock.status is None:
        # If all items fit or none gains anything, their value is the optimum, with no margin.
        if pool.most_items(search.room) == len(pool) or not pool.gains.any():
            search.tighten(max(search.score(pool.items), search.value))
        search.earn(search.entitlement(options.first_algorithm, 0))
        search.opened = True
    clock.check()


def _first_gains(backend: Backend, items: Ints) -> Floats:
    """The budgets of a frontier share them."""
    known = backend.keep(_first_gains, lambda: np.full(backend.objective.n_items, np.nan))
    if len(new := items[np.isnan(known[items])]):
        known[new] = backend.sweep(backend.objective._new_states(backend, 1), new)
    return known[items]
