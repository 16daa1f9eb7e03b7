"""Take each budget through the stages."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._paper import guarantees
from gpubsm._problem.context import Workers
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Incumbent
from gpubsm._search.pipeline import refine
from gpubsm._solver.answers import Answer, answer_of
from gpubsm._solver.choice import compiles_search
from gpubsm._solver.engine import Attempt, Engine
from gpubsm._solver.result import Result
from gpubsm._support.clock import Clock, ProgressOption


def solve_budgets(
    model: Model,
    budgets: list[Fraction],
    costs: Any,
    include: Any,
    exclude: Any,
    options: Options,
    client: Any,
    progress: ProgressOption,
) -> list[Result]:
    """Return one result for each of the ascending budgets, all within one time limit."""
    with closing(Clock(options.time_limit, progress)) as clock:
        first = Problem(model, budgets[0], costs, include, exclude)
        problems = [first, *map(first.with_budget, budgets[1:])]
        return [answer.result for answer in solve_all(model, problems, options, clock, client)]


def solve_all(
    model: Model, problems: list[Problem], options: Options, clock: Clock, client: Any
) -> list[Answer]:
    """One answer for each problem. They differ only in their budgets, which ascend."""
    try:
        return _solve_all(model, problems, options, clock, client)
    finally:
        if gpu := sys.modules.get("gpubsm._solver.gpu"):
            gpu.release()


def _solve_all(
    model: Model, problems: list[Problem], options: Options, clock: Clock, client: Any
) -> list[Answer]:
    engine = Engine(model, problems, options, clock)
    with engine.workers(client) as workers:
        attempts = engine.open(workers)
        for index, attempt in enumerate(attempts):
            with clock.share(1 / (len(attempts) - index)):
                attempts[index] = _settled(attempt, engine, workers, client)
    for smaller, attempt in zip([None, *attempts[:-1]], attempts, strict=True):
        clock.insist(partial(_finish, attempt, smaller, engine))
    for larger, attempt in pairwise(reversed(attempts)):
        attempt.best.tighten_net_bound(larger.best.net_bound)
    return [clock.insist(partial(answer_of, attempt, engine)) for attempt in attempts]


def _finish(attempt: Attempt, smaller: Attempt | None, engine: Engine) -> None:
    """Leave the attempt with an answer that uses its budget, and is no worse than `smaller`'s."""
    best = attempt.best
    fills = not attempt.finished and not best.problem.goal and not best.optimal
    if fills:
        engine.spend_the_rest(attempt)
    if best.model.distance and not len(best.score.items):
        best.offer(best.problem.candidates[:1])  # Any site is nearer than none.
    if smaller and smaller.best.net_value > best.net_value:
        best.offer(smaller.best.items)
        if fills:
            engine.spend_the_rest(attempt)
        attempt.filled = np.union1d(attempt.filled, smaller.filled)


def _settled(attempt: Attempt, engine: Engine, workers: Workers, client: Any) -> Attempt:
    """Run the stages, starting over whenever a distance problem needs a shorter reach."""
    options, clock, problem = engine.options, engine.clock, attempt.best.problem
    compiles = partial(compiles_search, attempt.best.model, len(problem.candidates), options)
    if not len(problem.candidates):
        attempt.best.tighten_by_set(attempt.best.net_value)
        request = options.algorithm, options.guesses, options.epsilon, problem.equal_costs
        attempt.best.guarantee, attempt.finished = guarantees.ratio(*request), True
    with clock.guard(), ExitStack() as stack:
        if attempt.from_floors:
            engine.search_from_floors(attempt, workers)
        while context := attempt.context:
            if model := _narrowed(attempt.best, options, compiles):
                again, before = Engine(model, [problem], options, clock), attempt.best
                (attempt,) = again.open(stack.enter_context(again.workers(client)))
                attempt.best.offer(before.items)
                attempt.from_floors = False
                attempt.best.tighten_net_bound(max(before.net_bound, attempt.best.net_value))
                attempt.best.guarantee = max(attempt.best.guarantee, before.guarantee)
                engine.used += again.used
            elif attempt.finished:
                break
            else:
                refine(context, compiles)
                attempt.finished = True
    return attempt


def _narrowed(best: Incumbent, options: Options, compiles: Callable[[], bool]) -> Model | None:
    """The model with a shorter reach, if its constant is swallowing the distance."""
    model = best.model
    if not isinstance(model, FacilityModel) or not model.distance or not best.net_value:
        return None
    # A named algorithm keeps the paper's value, so it starts over only within its rounding error.
    # So does the compiled search, which shortens the reach itself.
    in_arrays = options.searches and not compiles()
    part = max(model.estimates.error.base, 1e-3 if in_arrays else 1e-10)
    if -best.net_value >= part * model.ceiling:
        return None
    shorter = model.narrowed(-best.net_value)
    return shorter if shorter.ceiling < model.ceiling / 2 else None
