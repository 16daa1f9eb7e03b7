"""How every search opens: the algorithm without guesses, and the cheap bound."""

from dataclasses import replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Starts
from gpubsm._paper import guarantees
from gpubsm._paper.greedy import greedy
from gpubsm._problem.context import Context, Tally, Workers
from gpubsm._problem.cuts import Cuts
from gpubsm._problem.options import Options
from gpubsm._problem.state import Incumbent
from gpubsm._support.types import Floats, Ints

# Beyond these, densities or sums of gains would leave the range of float64.
_LEAST_VALUE, _MOST_VALUE = 1e-270, 1e305


def first_run(best: Incumbent, backend: Backend, options: Options, workers: Workers) -> Context:
    """The first answer, the cheap bound and the guarantee. If stopped, `best` keeps its part."""
    problem, clock, model = best.problem, backend.clock, backend.model
    clock.begin("first gains")
    pool = problem.pool(problem.candidates, _first_gains(backend, problem.candidates))
    scale, tolerance = abs(best.base_value) + np.abs(pool.gains).max(), np.inf
    with np.errstate(over="ignore"):
        # Below its absolute error, a value is allowed for in every bound anyway.
        faint = model.estimates.absolute_error.base < scale < _LEAST_VALUE
        if faint or not scale + pool.gains.sum() < _MOST_VALUE:
            raise ValueError(
                f"the best item is worth {scale:g}, and float64 can certify values from "
                f"{_LEAST_VALUE:g} to a total of {_MOST_VALUE:g}; scale the objective to fit"
            )
    if not model.trusted:
        tolerance = max(1e-9, model.estimates.error.base) * scale
        backend.watch(pool.items, pool.gains, pool.gains, tolerance)
        pool = replace(pool, gains=np.maximum(pool.gains, 0))

    clock.begin("greedy")
    policy = Policy(lazy=options.lazy, epsilon=options.epsilon, tolerance=tolerance)
    starts, evaluations = Starts.empty(problem.budget_left), backend.evaluations
    runs = greedy(backend, options.first_algorithm, pool, starts, policy)
    work = (len(pool) + backend.evaluations - evaluations) * backend.row_work
    solution = runs.solution(starts, 0)
    net_value, cuts = best.offer(solution), Cuts(best, model, pool)
    net_value = net_value if np.array_equal(solution, runs.path) else best.net_value_of(runs.path)
    last_gains = runs.last_gains.copy()
    last_gains[pool.places(runs.path)] = 0
    cuts.apply(cuts.at(net_value + best.offset, len(runs.path), last_gains))
    if clock.status is not None:
        clock.check()
    # If all items fit or none gains anything, their value is the optimum, with no margin.
    if pool.most_items(problem.budget_left) == len(pool) or not pool.gains.any():
        best.tighten_by_set(best.net_value_of(pool.items))
    context = Context(
        problem, options, clock, backend, workers, pool, policy, work, best, cuts, Tally()
    )
    context.earn(guarantees.ratio(options.first_algorithm, 0, options.epsilon, problem.equal_costs))
    return context


def _first_gains(backend: Backend, items: Ints) -> Floats:
    """The budgets of a frontier share them."""
    known = backend.keep(_first_gains, lambda: np.full(backend.model.n_items, np.nan))
    if len(new := items[np.isnan(known[items])]):
        known[new] = backend.first_gains(new)
    return known[items]
