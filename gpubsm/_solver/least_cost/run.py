"""Set up the search for the least cost, and turn its outcome into a `Result`."""

import math
from contextlib import closing
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from gpubsm._backends.cpu.obstacles import with_numpy_fallback
from gpubsm._matrices.layouts import Deferred, Matrix
from gpubsm._models.facility import FacilityScore
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._objectives.base import Objective, model_of
from gpubsm._problem.gate import InternalError, check_feasible
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._search.cover.covering import fits_in_memory, is_covering
from gpubsm._solver import placement
from gpubsm._solver.choice import compiles_search, starts_from_floors
from gpubsm._solver.engine import open_engine
from gpubsm._solver.formatting import grouped
from gpubsm._solver.impossible import checked_problem, listing
from gpubsm._solver.least_cost.covers import as_full_cover, weighted_cover
from gpubsm._solver.least_cost.direct import DirectSearch
from gpubsm._solver.least_cost.goals import Threshold, Wish, of_value, out_of_reach, threshold_of
from gpubsm._solver.least_cost.large import LargeSearch
from gpubsm._solver.least_cost.search import CostSearch
from gpubsm._solver.maps import scene_of
from gpubsm._solver.notes import below_caps, missing_proof
from gpubsm._solver.passes import with_passes_on_host
from gpubsm._solver.result import Result, summed_stats
from gpubsm._solver.uses import reports_on
from gpubsm._support.clock import Clock, ProgressOption
from gpubsm._support.tolerances import COST_TIE, GATE_GOAL_ROUNDING

_MOST_OF_THE_VALUE = 0.9  # From this share up, a pass is finished even after the time limit.
_SECONDS_AFTER_PASS = 1.0  # So that a pass that outlasts the limit was not made for nothing.


def cheapest_for(
    wish: Wish,
    objective: Objective,
    costs: Any,
    *,
    include: Any = (),
    exclude: Any = (),
    constraints: Any = (),
    client: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> Result:
    """Do what `cheapest` does, for any kind of goal. The command line also asks for distances."""
    checked = Options(**options)
    with closing(Clock(checked.time_limit, progress)) as clock, placement.releasing_gpu():
        model = model_of(objective)
        problem = Problem(model, None, costs, include, exclude, constraints)
        problem = checked_problem(problem, checked, clock)
        search = partial(_cheapest, wish, model, problem, checked, clock, client)
        return with_numpy_fallback(search, checked.backend)


def _cheapest(
    wish: Wish, model: Model, problem: Problem, options: Options, clock: Clock, client: Any
) -> Result:
    if options.backend in ("cpu", "numpy"):  # Also for the sets that are scored between budgets.
        model = with_passes_on_host(model)
    built_on_gpu = False
    if any(_takes_a_pass(matrix) for matrix in model.matrices):
        built_on_gpu = _make_passes(model, problem, wish, options, clock, client)
    model = _built(model, clock)
    if client is None and starts_from_floors(model, len(problem.candidates), options):
        model = _with_passes_placed(model, problem, options, clock)
    threshold = clock.insist(partial(threshold_of, wish, model, problem, clock))
    if wish.distance is not None and not model.penalized:
        problem = _with_a_site(problem, model, threshold)
    search = _new_search(model, problem, threshold, options, clock, client)
    search.passed_on_gpu = built_on_gpu
    search.run()
    if search.best is None and problem.constraints:
        raise _beyond_constraints(wish, threshold, model, problem, search)
    if search.best is None:
        raise out_of_reach(wish, model.score(problem.allowed))
    return clock.insist(partial(_result, search.best, model, problem, wish, threshold, search))


def _beyond_constraints(
    wish: Wish, threshold: Threshold, model: Model, problem: Problem, search: CostSearch
) -> ValueError:
    """Return the error for a goal that no known set within the constraints reaches."""
    items = search.unfinished
    if problem.limits is None:  # The constraints only shut some items out.
        items = np.append(problem.include, problem.candidates)
    elif not len(items):
        items = np.append(problem.include, problem.witness)
    score = model.score(items)
    if wish.distance is None:
        goal = f"a value of {grouped(threshold.value)}"
        known = f"is worth {grouped(score.value)}"
    else:
        assert isinstance(score, FacilityScore)
        goal = f"a total distance of {grouped(wish.distance)}"
        known = f"leaves {grouped(score.total_distance)}"
    rules = listing(problem.constraints)
    if search.is_out_of_reach or problem.limits is None:
        return ValueError(
            f"{goal} is impossible to reach with {rules}; one set that obeys them {known}, so "
            "loosen the goal or a constraint"
        )
    more_effort = 'a longer time_limit or algorithm="exact"'
    if search.options.algorithm == "quick":
        more_effort = 'algorithm="auto" or "exact"'
    return ValueError(
        f"no set was found in time that reaches {goal} with {rules}, though one may "
        f"exist; one that obeys them {known}, so loosen the goal, or pass {more_effort}"
    )


def _takes_a_pass(matrix: Matrix) -> bool:
    return isinstance(matrix, Deferred) and matrix.source is not None and not matrix.is_built


def _make_passes(
    model: Model, problem: Problem, wish: Wish, options: Options, clock: Clock, client: Any
) -> bool:
    """Build what takes a pass, which the model then keeps. Say whether GPUs have done that."""
    # A set could reach the goal on a graph's stand-in and miss it on the graph, so no stop counts.
    if model.at_hand().stands_in:
        return clock.insist(lambda: _build_deferred(model, problem, options, Clock(), client))
    # Without the pass, nearly all of the value takes longer to reach at random than the pass does.
    is_needed = wish.value is None and (wish.share is None or wish.share >= _MOST_OF_THE_VALUE)
    built_on_gpu = False
    with clock.overtime(math.inf) if is_needed else clock.guard():
        built_on_gpu = _build_deferred(model, problem, options, clock, client)
    if is_needed:
        clock.allow(_SECONDS_AFTER_PASS)
    return built_on_gpu


def _build_deferred(
    model: Model, problem: Problem, options: Options, clock: Clock, client: Any
) -> bool:
    with open_engine(model, [problem], options, clock, client, asks=True) as engine:
        engine.move_to_gpu()
        engine.build_deferred()
    return bool(engine.passes_ran_on_gpu(problem))


def _with_passes_placed(model: Model, problem: Problem, options: Options, clock: Clock) -> Model:
    """Let any GPU keep the features for all budgets, and score the sets between them too."""
    with open_engine(model, [problem], options, clock, None, asks=True) as engine, clock.guard():
        engine.move_to_gpu()
    return engine.model_at_hand()


def _built(model: Model, clock: Clock) -> Model:
    """Build once for all budgets, or if the clock stops that, take what scores without it."""
    if model.costly:  # Its memo has to see every call.
        model = model.prepared(Clock(), 0)
    with clock.guard():
        model = model.prepared(clock, 0)
    return model.at_hand()


def _with_a_site(problem: Problem, model: Model, threshold: Threshold) -> Problem:
    """Include the cheapest site if the empty set would do, since that has no total distance."""
    has_a_site = len(problem.include) or problem.has_needs
    if has_a_site or not len(problem.candidates) or threshold.net_value > -model.offset:
        return problem
    site = problem.candidates[[problem.costs[problem.candidates].argmin()]]
    return problem.holding(site, Fraction(problem.budget))


def _new_search(
    model: Model,
    problem: Problem,
    threshold: Threshold,
    options: Options,
    clock: Clock,
    client: Any,
) -> CostSearch:
    """Return the search, which works on a set cover if that is what the goal amounts to."""
    # The cover is that of the candidates, and the constraints may have shut other items out.
    n_shut_out = len(problem.allowed) - len(problem.include) - len(problem.candidates)
    if threshold.is_everything and not n_shut_out and clock.status is None:
        with clock.guard():
            pattern = as_full_cover(model, problem, clock)
            if pattern:
                cover = weighted_cover(pattern, problem)
                total = float(cover.weights.sum())
                goal = Goal(net_value=of_value(total, cover, total).net_value, least_price=1.0)
                return _stored_search(cover, problem, goal, options, clock, client)

    goal = Goal(net_value=threshold.net_value)
    if starts_from_floors(model, len(problem.candidates), options):
        most = threshold.most - model.offset
        return LargeSearch(model, problem, goal, options, clock, client, most=most)
    return _stored_search(model, problem, goal, options, clock, client)


def _stored_search(
    model: Model, problem: Problem, goal: Goal, options: Options, clock: Clock, client: Any
) -> CostSearch:
    """Return the direct search for a covering program, if the search loads Numba anyway."""
    is_direct = options.searches and is_covering(model) and fits_in_memory(model, options)
    if is_direct and compiles_search(model, len(problem.candidates), options):
        return DirectSearch(model, problem, goal, options, clock, client)
    return CostSearch(model, problem, goal, options, clock, client)


def _in_order(found: Score, model: Model, problem: Problem, search: CostSearch) -> Score:
    """Put the densest items first, unless there is no time to score the set again."""
    items = found.items
    if search.can_score_again:
        items = search.densest_first(model, problem, items)
    if search.model is model and np.array_equal(items, found.items):
        return found
    return model.score(items)


def _result(
    found: Score,
    model: Model,
    problem: Problem,
    wish: Wish,
    threshold: Threshold,
    search: CostSearch,
) -> Result:
    results = search.results
    cost = search.cost
    score = _in_order(found, model, problem, search)
    selected = score.items
    check_feasible(selected, problem)
    if score.net_value < threshold.net_value - GATE_GOAL_ROUNDING * abs(threshold.net_value):
        raise InternalError(f"a set worth {score.value:.17g} for the goal {threshold.value:.17g}")
    if search.least > cost * (1 + COST_TIE):
        raise InternalError(f"a cost of {cost:.17g}, below its own bound of {search.least:.17g}")
    # No cost lies between two steps. Without steps, a tie decides the status but not the bound.
    least = cost if search.proven and search.step else min(search.least, cost)
    distance = None
    unreached = None
    if isinstance(score, FacilityScore) and model.distance:
        distance = score.total_distance
        unreached = score.unreached
    notes = below_caps(model, selected)
    if not search.done:
        notes += missing_proof(search.options.algorithm == "quick", is_from_near_pairs=False)
    return Result(
        selected=selected,
        gains=score.gains,
        labels=problem.labels_of(selected),
        value=score.value,
        cost=cost,
        upper_bound=max(threshold.most, score.value) + model.input_error,
        certified_ratio=least / cost if cost else 1.0,
        guarantee=0.0,
        status="optimal" if search.proven else search.clock.status or "finished",
        backend="cuda" if search.passed_on_gpu else search.backend,
        stats=summed_stats(results, search.clock.seconds),
        _budget=cost,
        _costs=problem.costs[selected].astype(np.float64),
        _coordinates=model.coordinates,
        total_distance=distance,
        unreached=unreached,
        cost_bound=least,
        _goal=threshold.value,
        _distance_goal=wish.distance,
        _scene=scene_of(model, selected),
        _filled=0 if search.proven else int(np.isin(selected, search.filled).sum()),
        _constraints=reports_on(problem, selected),
        _notes=notes,
    )
