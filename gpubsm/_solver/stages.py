"""Take each budget through the stages, and turn what they reach into a `Result`."""

import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpubsm._algorithms import guarantees
from gpubsm._algorithms.context import Workers
from gpubsm._algorithms.incumbent import Incumbent
from gpubsm._algorithms.options import Options
from gpubsm._algorithms.plans import refine
from gpubsm._algorithms.problem import Problem
from gpubsm._models.curves import FacilityModel, FacilityScore
from gpubsm._models.model import Model
from gpubsm._solver.choice import compiles_search
from gpubsm._solver.engine import Attempt, Engine
from gpubsm._solver.maps import scene_of
from gpubsm._solver.result import Result, Stats
from gpubsm._support.clock import Clock
from gpubsm._support.machine import warn_caller
from gpubsm._support.types import NO_ITEMS


def solve_all(
    model: Model, problems: list[Problem], options: Options, clock: Clock, client: Any
) -> list[Result]:
    """One result for each problem. They differ only in their budgets, which ascend."""
    try:
        return _solve_all(model, problems, options, clock, client)
    finally:
        if gpu := sys.modules.get("gpubsm._solver.gpu"):
            gpu.release()


def _solve_all(
    model: Model, problems: list[Problem], options: Options, clock: Clock, client: Any
) -> list[Result]:
    engine = Engine(model, problems, options, clock)
    with engine.workers(client) as workers:
        attempts = engine.open(workers)
        for index, attempt in enumerate(attempts):
            with clock.share(1 / (len(attempts) - index)):
                attempts[index] = _settled(attempt, engine, workers, client)
            attempts[index].fall_back()
    bests = [attempt.best for attempt in attempts]
    for best in bests:
        if model.distance and not len(best.with_included(best.items)):
            best.offer(best.problem.candidates[:1])  # Any site is nearer than none.
    for smaller, larger in pairwise(bests):
        if smaller.merit > larger.merit:
            larger.offer(smaller.items)
    for larger, smaller in pairwise(reversed(bests)):
        smaller.tighten_merit(larger.merit_bound)
    return [_result(attempt, engine) for attempt in attempts]


def _settled(attempt: Attempt, engine: Engine, workers: Workers, client: Any) -> Attempt:
    """Run the stages, starting over whenever a distance problem needs a shorter reach."""
    options, clock, problem = engine.options, engine.clock, attempt.best.problem
    compiles = partial(compiles_search, attempt.best.model, len(problem.candidates), options)
    if not len(problem.candidates):
        attempt.best.tighten_by_set(attempt.best.merit)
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
                attempt.best.tighten_merit(max(before.merit_bound, attempt.best.merit))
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
    if not isinstance(model, FacilityModel) or not model.distance or not best.merit:
        return None
    # A named algorithm keeps the paper's value, so it starts over only within its rounding error.
    # So does the compiled search, which shortens the reach itself.
    in_arrays = options.searches and not compiles()
    part = max(model.estimates.error.base, 1e-3 if in_arrays else 1e-10)
    if -best.merit >= part * model.ceiling:
        return None
    shorter = model.narrowed(-best.merit)
    return shorter if shorter.ceiling < model.ceiling / 2 else None


def _result(attempt: Attempt, engine: Engine) -> Result:
    best, model, backends = attempt.best, engine.model.at_hand(), engine.used
    problem, score = best.problem, best.score
    if best.model.distance and best.model.ceiling != model.ceiling:  # Its reach was shortened.
        score = model.score(score.items)
    selected, gains = score.items, score.gains
    value, bound = best.value, best.upper_bound
    distance = least = unreached = None
    proven = best.optimal
    if isinstance(score, FacilityScore) and model.distance:
        value, distance, unreached = score.value, score.total_distance, score.unreached
        gap = best.merit_bound - best.merit
        if -best.merit >= model.least_unreached and not best.whole and len(selected):
            proven &= gap <= 1e-6 * distance or not distance  # A tie may hide much of the distance.
        rough = max(
            0.0, distance - gap if -best.merit >= model.least_unreached else -best.merit_bound
        )
        least = distance if proven else min(distance, rough)
        bound = max(value + gap, math.nextafter(value, math.inf))
    fault = next((backend.fault for backend in backends if backend.fault), model.doubt)
    if not model.trusted:
        fault = fault or _inconsistency(best, float(gains.sum()))
    status = "finished" if attempt.finished else engine.clock.status or "time-limit"
    if fault is None:
        # A guess or a repair can leave an item that adds nothing.
        useful = (gains > 0) | (np.arange(len(selected)) < len(problem.include))
        useful[:1] |= model.distance and not useful.any()
        selected, gains, guarantee = selected[useful], gains[useful], best.guarantee
        bound, ratio, status = (value, 1.0, "optimal") if proven else (bound, value / bound, status)
    else:
        advice = "; gpubsm.check_objective looks for a counterexample" * (not model.trusted)
        warn_caller(f"the objective is {fault}. The certificate and guarantee are withheld{advice}")
        bound, ratio, guarantee = math.inf, 0.0, 0.0
    tally = attempt.context.tally if attempt.context else attempt.tally
    evaluations = sum(backend.evaluations for backend in set(backends))
    name = backends[-1].name if backends else "numpy"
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
        backend="cpu" if name == "numpy" and tally.compiled else name,
        stats=Stats(evaluations, tally.guesses_run, tally.guesses_skipped, engine.clock.seconds),
        _budget=float(problem.budget),
        _costs=costs,
        _coordinates=model.coordinates,
        total_distance=distance,
        distance_bound=least,
        unreached=unreached,
        _scene=scene_of(model, selected),
    )


def _inconsistency(best: Incumbent, total_gain: float) -> str | None:
    model, value = best.model, best.value
    tolerance = max(1e-8, 16 * model.estimates.error.at(len(best.items))) * (
        abs(value) + abs(total_gain)
    )
    rise = value - model.value(NO_ITEMS)
    if value < -tolerance:
        return f"negative ({value:g}), so ratios mean nothing"
    if abs(rise - total_gain) > tolerance:
        return f"inconsistent: the gains add up to {total_gain:g}, but the value rose by {rise:g}"
    if value > best.upper_bound + tolerance:
        return f"not submodular: a set is worth {value:g}, above the bound {best.upper_bound:g}"
    return None
