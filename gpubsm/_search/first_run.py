"""The stages that run the paper's algorithm without guesses on the full problem."""

from dataclasses import dataclass, replace

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._backends.protocol import Policy, Pool, Starts
from gpubsm._paper import guarantees
from gpubsm._paper.greedy import greedy, greedy_set
from gpubsm._problem import effort
from gpubsm._problem.completion import made_feasible
from gpubsm._problem.context import Context
from gpubsm._problem.surrogate import balanced
from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.reduce.core import Core
from gpubsm._search.stage import Search, Stage, method_of, run_stages
from gpubsm._support.tolerances import LEAST_VALUE, MOST_VALUE, USER_GAIN_ROUNDING
from gpubsm._support.types import Floats, Ints

_COMPARISON_PART = 0.6  # Of the time left, for a greedy run that checks an answer from the floors.
# The certified gap up to which such an answer is trusted, by the most work of a sweep. Greedy takes
# several sweeps, so the gap is small while those take seconds, and wide once they take minutes.
_TRUSTED_GAPS = {2e9: 0.003, 1e11: 0.01, np.inf: 0.05}


class BuildModel(Stage):
    """Build what the objective has put off, such as a neighbour graph, under the call's clock."""

    def supports(self, search: Search) -> bool:
        return True

    def run(self, search: Search) -> None:
        search.engine.move_to_gpu()
        if search.starts_from_floors:
            search.engine.build_deferred()
        else:
            search.engine.build()


class Greedy(Stage):
    """Give the first answer, a cheap bound and the algorithm's guarantee."""

    def supports(self, search: Search) -> bool:
        options = search.options
        is_last_stage = not options.searches and not options.guesses
        if search.greedy_finished and is_last_stage and options.backend == "auto":
            return False  # NumPy has already given the answer.
        return not search.starts_from_floors

    def run(self, search: Search) -> None:
        _run_on_fastest_backend(search)


@dataclass(frozen=True)
class CompareWithGreedy(Stage):
    """Run greedy after all, if the certificate leaves room for it to be much better.

    If it is better, the stages in `then` go on from its answer.
    """

    then: tuple[Stage, ...]

    def supports(self, search: Search) -> bool:
        core = search.find(Core)
        if search.greedy_finished or not core or not search.is_open:
            return False
        return not search.state.seems_within(guarantees.ALPHA) or _greedy_may_win(core)

    def run(self, search: Search) -> None:
        state = search.state
        state.score_proposal()
        before = state.net_value
        needed_for_guarantee = not state.seems_within(guarantees.ALPHA)
        with search.clock.share(1.0 if needed_for_guarantee else _COMPARISON_PART):
            _run_on_fastest_backend(search)
        if state.net_value > before:
            method_of(LagrangianBound, search).restart_from_best()
            run_stages(self.then, search)


def first_run(search: Search, backend: Backend) -> None:
    """Run greedy and set `search.context`. If it is stopped, the state keeps what it reached."""
    state = search.state
    problem = search.problem
    options = search.options
    clock = search.clock
    state.watched = backend
    clock.begin("first gains")
    pool, tolerance = _checked_pool(search, backend)

    clock.begin("greedy")
    policy = Policy(lazy=options.lazy, epsilon=options.epsilon, tolerance=tolerance)
    starts = Starts.empty(problem.budget_left)
    before = backend.evaluations
    ranked = balanced(pool, problem.budget_left) if options.searches else pool
    runs = greedy(backend, options.first_algorithm, ranked, starts, policy)
    context = Context(
        state=state,
        options=options,
        backend=backend,
        workers=search.engine.workers,
        pool=pool,
        policy=policy,
        run_work=(len(pool) + backend.evaluations - before) * backend.row_work,
        tally=search.tally,
    )
    solution = made_feasible(problem, runs.solution(starts, 0))
    net_value = state.offer(solution)
    if ranked is not pool and backend.model.costly:  # No local search will make up for a bad rank.
        state.offer(
            made_feasible(problem, greedy_set(backend, pool, problem.budget_left, augment=True))
        )

    # The gains at the start and at the end of plain greedy's path each give a bound.
    if not np.array_equal(solution, runs.path):
        net_value = state.net_value_of(runs.path)
    last_gains = runs.last_gains.copy()
    last_gains[pool.places(runs.path)] = 0
    at_start = context.overestimate_at(state.base_value, 0, pool.gains)
    state.tighten_by_overestimate(at_start)
    at_end = context.overestimate_at(net_value + state.offset, len(runs.path), last_gains)
    state.tighten_by_overestimate(at_end)
    context.overestimates.extend([at_start, at_end])
    if clock.status is not None:
        clock.check()

    if pool.knapsack.all_fit_together(problem.budget_left) or not pool.gains.any():
        state.tighten_by_set(state.net_value_of(pool.items))
    ratio = guarantees.ratio(options.first_algorithm, 0, options.epsilon, problem.equal_costs)
    context.earn(ratio, state.value)
    search.context = context


def _run_on_fastest_backend(search: Search) -> None:
    engine = search.engine
    search.clock.begin("first gains")
    backend = engine.backend(search.problem)
    try:
        if len(search.problem.candidates):
            first_run(search, backend)
            engine.note_loaded(search.problem)
    finally:
        # One that is still compiling has done nothing.
        if not engine.used or not backend.is_cold(search.problem.limits):
            engine.used.append(backend)


def _checked_pool(search: Search, backend: Backend) -> tuple[Pool, float]:
    """Return the candidates with their first gains, and how far a later gain may seem to rise."""
    model = backend.model
    candidates = search.problem.candidates
    pool = search.problem.pool(candidates, _first_gains(backend, candidates))
    scale = abs(search.state.base_value) + np.abs(pool.gains).max()
    with np.errstate(over="ignore"):
        # Below its absolute error, a value is allowed for in every bound anyway.
        too_small = model.estimates.absolute_error.base < scale < LEAST_VALUE
        too_large = not scale + pool.gains.sum() < MOST_VALUE
    if too_small or too_large:
        raise ValueError(
            f"the best item is worth {scale:g}, and float64 can certify values from "
            f"{LEAST_VALUE:g} to a total of {MOST_VALUE:g}; scale the objective to fit"
        )
    if model.trusted:
        return pool, np.inf
    tolerance = max(USER_GAIN_ROUNDING, model.estimates.error.base) * scale
    backend.watch(pool.items, pool.gains, pool.gains, tolerance)
    return replace(pool, gains=np.maximum(pool.gains, 0)), tolerance


def _first_gains(backend: Backend, items: Ints) -> Floats:
    """Return the items' first gains, which the budgets of a frontier share."""
    known = backend.keep(_first_gains, lambda: np.full(backend.model.n_items, np.nan))
    unknown = items[np.isnan(known[items])]
    if len(unknown):
        known[unknown] = backend.first_gains(unknown)
    return known[items]


def _greedy_may_win(core: Core) -> bool:
    """Go by net values, since a distance problem's constant would flatter any answer."""
    state = core.state
    seconds = _COMPARISON_PART * state.clock.remaining
    if effort.SWEEPS_PER_RUN * core.sweep.size >= effort.work_within(seconds):
        return False
    trusted = next(gap for most, gap in _TRUSTED_GAPS.items() if core.sweep.size < most)
    return state.leading_gap > trusted
