"""`solve`: check the request, run the stages, and report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._algorithms.gate import check_bound
from gpubsm._algorithms.incumbent import Search
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.plans import refine
from gpubsm._algorithms.problem import Problem, exact_budget
from gpubsm._objectives.base import Objective
from gpubsm._solver.distances import DISTANCE_TIE, least_distance, narrowed, total_distance
from gpubsm._solver.engine import Engine
from gpubsm._solver.result import Result, Stats
from gpubsm._support.clock import Clock, ProgressOption
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import NO_ITEMS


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
                searches[index] = _settled(search, engine, client)
    for search in searches:
        if not len(search.items) and total_distance(search) == math.inf:
            search.offer(search.problem.candidates[:1])  # Any site is nearer than none.
    distances = [total_distance(search) for search in searches]
    for index, (smaller, larger) in enumerate(pairwise(searches)):
        near, far = distances[index : index + 2]
        if smaller.value > larger.value if near is None or far is None else near < far:
            larger.offer(smaller.items)
            distances[index + 1] = total_distance(larger)
    for larger, smaller in pairwise(reversed(searches)):
        if smaller.objective is larger.objective:
            smaller.tighten(larger.upper_bound)
    least = np.maximum.accumulate([least_distance(search) for search in reversed(searches)])[::-1]
    return [
        _result(search, engine, distance, float(bound))
        for search, distance, bound in zip(searches, distances, least, strict=True)
    ]


def _settled(search: Search, engine: Engine, client: Any) -> Search:
    """Run the stages, starting over whenever a distance problem needs a shorter reach."""
    clock = search.clock
    with clock.guard(), ExitStack() as stack:
        while search.opened or not len(search.problem.candidates):
            if objective := narrowed(search):
                again = Engine(objective, [search.problem], search.options, clock)
                (shorter,) = again.open()
                engine.used += again.used
                shorter.offer(search.items)
                shorter.guarantee = max(shorter.guarantee, search.guarantee)
                search, shorter.workers = shorter, stack.enter_context(again.workers(client))
            elif search.finished:
                break
            else:
                refine(search)
                search.finished = True
    return search


def _result(search: Search, engine: Engine, distance: float | None, least: float) -> Result:
    problem, objective, backends = search.problem, engine.objective._at_hand(), engine.used
    selected = np.concatenate([problem.include, search.items])
    gains = objective._gains_in_order(selected)
    value, bound, optimal = search.value, search.upper_bound, search.optimal
    if distance is not None and len(selected):
        if search.objective is not objective:
            value = objective._value_of(np.sort(selected))
        check_bound(least, distance)
        optimal = distance - least <= DISTANCE_TIE * distance
        bound = max(value + (distance - least), np.nextafter(value, np.inf))
    fault = next((backend.fault for backend in backends if backend.fault), objective._doubt)
    if not objective._trusted:
        fault = fault or _inconsistency(search, float(gains.sum()))
    ending = "finished" if search.finished else search.clock.status or "time-limit"
    if fault is None:
        # A guess or a repair can leave an item that adds nothing.
        useful = (gains > 0) | (np.arange(len(selected)) < len(problem.include))
        useful[:1] |= distance is not None and not useful.any()
        selected, gains = selected[useful], gains[useful]
        bound, ratio = (value, 1.0) if optimal else (float(bound), float(value / bound))
        guarantee, status = search.guarantee, "optimal" if optimal else ending
    else:
        advice = "; gpubsm.check_objective looks for a counterexample" * (not objective._trusted)
        warn_caller(
            f"the objective is {fault}. The certificate and the guarantee are withheld{advice}"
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
