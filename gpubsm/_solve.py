"""`solve`: check the request, run the stages, and report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._clock import Clock, ProgressOption
from gpubsm._engine import Engine
from gpubsm._machine import warn_caller
from gpubsm._options import Options
from gpubsm._problem import Problem, exact_budget
from gpubsm._result import Result, Stats
from gpubsm._types import NO_ITEMS
from gpubsm.algorithms.plans import refine
from gpubsm.algorithms.search import Search
from gpubsm.backends.base import Backend
from gpubsm.objectives.base import Objective


def solve(
    objective: Objective,
    budget: float,
    costs: Any = None,
    *,
    algorithm: str = "auto",
    guesses: int = 0,
    epsilon: float = 0.0,
    include: Any = (),
    exclude: Any = (),
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    lazy: bool = True,
    prune: bool = True,
    memory_limit: int | None = None,
    client: Any = None,
    progress: ProgressOption = None,
) -> Result:
    """Choose the most valuable items that fit the budget, and bound how far from optimal they are.

    costs         one per item; 1 each by default
    algorithm     "auto", or the paper's "plain-greedy", "greedy" or "greedy+"
    guesses       run a named algorithm from every set of this many items
    epsilon       above 0, use thresholding, which loses at most a factor 1 - epsilon
    include       items that must be chosen, and `exclude` those that must not: positions or a mask
    time_limit    seconds; "auto" uses all of them unless it proves the optimum or reaches `gap`
    gap           stop once the certified ratio reaches 1 - gap
    seed          for the improvement stage of "auto"
    backend       "auto", "cuda", "cpu" or "numpy"
    lazy, prune   skip evaluations and guesses that cannot matter
    memory_limit  bytes of working memory; 1 GiB by default
    client        a dask.distributed.Client to spread guesses and improvement over
    progress      True or False for a bar, or a callable; by default a bar on a terminal
    """
    options = Options(
        algorithm, guesses, epsilon, time_limit, gap, seed, backend, lazy, prune, memory_limit
    )
    with timed(options, progress) as clock:
        problem = Problem(objective, exact_budget(budget), costs, include, exclude)
        return solve_all([problem], options, clock, client)[0]


@contextmanager
def timed(options: Options, progress: ProgressOption) -> Iterator[Clock]:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress is {progress!r}; pass True, False or a callable")
    clock = Clock(options.time_limit, progress)
    try:
        yield clock
    finally:
        clock.close()


def solve_all(problems: list[Problem], options: Options, clock: Clock, client: Any) -> list[Result]:
    """One result for each problem. They differ only in their budgets, which ascend."""
    engine = Engine(problems[0].objective, problems, options, clock)
    searches = engine.open()
    with clock.guard(), engine.workers(client) as workers:
        for index, search in enumerate(searches):
            search.workers = workers
            with clock.share(1 / (len(searches) - index)):
                if len(search.problem.candidates) and not search.opened:
                    break
                refine(search)
                search.finished = True
    for smaller, larger in pairwise(searches):
        if smaller.value > larger.value:
            larger.offer(smaller.items)
    for larger, smaller in pairwise(reversed(searches)):
        smaller.tighten(larger.upper_bound)
    return [_result(search, engine.used) for search in searches]


def _result(search: Search, backends: list[Backend]) -> Result:
    problem, objective, value = search.problem, search.objective, search.value
    selected = np.concatenate([problem.include, search.items])
    gains = objective._gains_in_order(selected)
    fault = next((backend.fault for backend in backends if backend.fault), None)
    if not objective._trusted:
        fault = fault or _inconsistency(search, float(gains.sum()))
    ending = "finished" if search.finished else search.clock.status or "time-limit"
    if fault is None:
        # A guess or a repair can leave an item that adds nothing.
        useful = (gains > 0) | (np.arange(len(selected)) < len(problem.include))
        selected, gains = selected[useful], gains[useful]
        bound = value if search.optimal else search.upper_bound
        ratio, guarantee = search.ratio, search.guarantee
        status = "optimal" if search.optimal else ending
    else:
        warn_caller(
            f"the objective is {fault}. The certificate and the guarantee are withheld; "
            "gpubsm.check_objective looks for a counterexample"
        )
        bound, ratio, guarantee, status = math.inf, 0.0, 0.0, ending
    evaluations = sum(backend.evaluations for backend in set(backends))
    costs = problem.costs[selected].astype(np.float64)
    return Result(
        selected=selected,
        gains=gains,
        labels=None if problem.labels is None else [problem.labels[item] for item in selected],
        value=value,
        cost=math.fsum(costs),
        upper_bound=bound,
        certified_ratio=ratio,
        guarantee=guarantee,
        status=status,
        backend=backends[-1].name if backends else "numpy",
        stats=Stats(evaluations, search.guesses_run, search.guesses_skipped, search.clock.seconds),
        _budget=float(problem.budget),
        _costs=costs,
        _coordinates=objective._coordinates,
    )


def _inconsistency(search: Search, total_gain: float) -> str | None:
    objective, value = search.objective, search.value
    tolerance = max(1e-8, 16 * objective._error(len(search.items))) * (abs(value) + abs(total_gain))
    rise = value - objective._value_of(NO_ITEMS)
    if value < -tolerance:
        return f"negative ({value:g}), so ratios mean nothing"
    if abs(rise - total_gain) > tolerance:
        return f"inconsistent: the gains add up to {total_gain:g}, but the value rose by {rise:g}"
    if value > search.upper_bound + tolerance:
        return f"not submodular: a set is worth {value:g}, above the bound {search.upper_bound:g}"
    return None
