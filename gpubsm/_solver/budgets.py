"""Take each budget of a call through a pipeline."""

import math
from contextlib import ExitStack, closing
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cpu.obstacles import with_numpy_fallback
from gpubsm._models.facility import FacilityModel
from gpubsm._models.model import Model
from gpubsm._paper import guarantees
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._search.pipeline import Pipeline, pipeline_for
from gpubsm._search.sample import Sample
from gpubsm._search.stage import Search, run_stages
from gpubsm._solver import placement
from gpubsm._solver.answers import Answer, answer_of
from gpubsm._solver.choice import on_cpu
from gpubsm._solver.engine import open_engine
from gpubsm._solver.impossible import checked_problem
from gpubsm._solver.passes import with_passes_on_host
from gpubsm._solver.result import Result
from gpubsm._support.clock import Clock, ProgressOption
from gpubsm._support.machine import full_gpu_as_memory_error, warn_caller
from gpubsm._support.types import Ints

# A distance problem starts over once its total is below this part of its constant. Searches by
# arrays work on values, and need many digits. The compiled search shortens the reach itself, and a
# named algorithm keeps the paper's value, so those start over only near the rounding error.
_SWALLOWED_IN_ARRAYS = 1e-3
_SWALLOWED = 1e-10


def solve_budgets(
    model: Model,
    budgets: list[Fraction],
    costs: Any,
    include: Any,
    exclude: Any,
    constraints: Any,
    options: Options,
    client: Any,
    progress: ProgressOption,
) -> list[Result]:
    """Return one result for each of the ascending budgets, all within one time limit."""
    with closing(Clock(options.time_limit, progress)) as clock:
        first = Problem(model, budgets[0], costs, include, exclude, constraints)
        first = checked_problem(first, options, clock)
        larger = [first.with_budget(budget).witnessed_by(first.witness) for budget in budgets[1:]]
        problems = [first, *larger]
        runner = Runner(pipeline_for(options), options, clock, client)
        answers = with_numpy_fallback(partial(runner.solve, model, problems), options.backend)
        return [answer.result for answer in answers]


class _Reached(NamedTuple):
    """What a search had found when it had to start over."""

    sets: tuple[Ints, ...] = ()  # The best one, and any that was waiting to be scored.
    net_bound: float = math.inf
    guarantee: float = 0.0

    @classmethod
    def by(cls, search: Search) -> "_Reached":
        if not search.has_state:
            return cls()
        state = search.state
        sets = [state.items] if state.is_feasible else []
        if state.leading_items is not state.items:
            sets.append(state.leading_items)
        return cls(tuple(sets), state.net_bound, state.guarantee)

    def hand_to(self, search: Search) -> None:
        state = search.state
        for items in self.sets:
            state.offer(items)
        state.tighten_net(max(self.net_bound, state.net_value))
        state.guarantee = max(state.guarantee, self.guarantee)


class Runner:
    """Runs a pipeline under one clock."""

    def __init__(self, pipeline: Pipeline, options: Options, clock: Clock, client: Any) -> None:
        self.pipeline = pipeline
        self.options = options
        self.clock = clock
        self.client = client
        self._engines = ExitStack()
        self._searches: list[Search] = []
        self._earlier: list[_Reached] = []  # For each budget, from before the GPU ran out.

    def solve(self, model: Model, problems: list[Problem]) -> list[Answer]:
        """Return one answer for each problem. They differ only in their budgets, which ascend."""
        with placement.releasing_gpu():
            try:
                with full_gpu_as_memory_error(), self._engines:  # A cluster scores the answers.
                    return self._solve(model, problems)
            except MemoryError as error:
                if not placement.ran_out_on_gpu(error, self.options):
                    raise
                self._earlier = [_Reached.by(search) for search in self._searches]
            finally:
                self._searches = []

        warn_caller("the GPU ran out of memory, so the call goes on from there on the CPU")
        self.options = on_cpu(self.options)
        on_host = with_passes_on_host(model).changed(lambda matrix: matrix.hosted())
        return self.solve(on_host, problems)

    def _solve(self, model: Model, problems: list[Problem]) -> list[Answer]:
        clock = self.clock
        searches = self._searches = self._new_searches(model, problems)
        self._run_opening(searches)
        for search, earlier in zip(searches, self._earlier, strict=False):
            clock.insist(partial(earlier.hand_to, search))
        engine = searches[0].engine
        for index in range(len(searches)):
            with clock.share(1 / (len(searches) - index)):
                searches[index] = self._searched(searches[index])

        # No budget gets a worse set than a smaller one's, or a worse bound than a larger one's.
        for smaller, search in zip([None, *searches[:-1]], searches, strict=True):
            clock.insist(partial(self._finish, search, smaller))
        for larger, search in pairwise(reversed(searches)):
            search.state.tighten_net(larger.state.net_bound)
        model = engine.model_at_hand()
        return [clock.insist(partial(answer_of, search, model)) for search in searches]

    def _new_searches(self, model: Model, problems: list[Problem]) -> list[Search]:
        pipeline = self.pipeline
        asks = pipeline.goal is not None
        opened = open_engine(model, problems, self.options, self.clock, self.client, asks)
        engine = self._engines.enter_context(opened)
        return [
            Search(
                problem=problem,
                engine=engine,
                goal=pipeline.goal,
                effort=pipeline.effort,
                starts_from_floors=engine.starts_from_floors(problem),
                share_of_opening=1 / (len(problems) - index),
            )
            for index, problem in enumerate(problems)
        ]

    def _run_opening(self, searches: list[Search]) -> None:
        with self.clock.guard():
            for stage in self.pipeline.opening:
                for search in searches:
                    run_stages([stage], search)

    def _searched(self, search: Search) -> Search:
        """Run one budget's search stages. Return the search, or the one that has replaced it."""
        if not len(search.problem.candidates):
            _settle_without_candidates(search)
        search = self._with_fitting_constant(search)
        while _can_search(search):
            self._run_search_stages(search)
            if not search.finished:  # It was stopped.
                break
            search = self._with_fitting_constant(search)  # A new search has not finished.
        return search

    def _with_fitting_constant(self, search: Search) -> Search:
        """Start a distance problem over, for as long as its constant swallows its total."""
        with self.clock.guard():
            while shorter := _with_shorter_reach(search):
                search = self._start_over(search, shorter)
        return search

    def _run_search_stages(self, search: Search) -> None:
        search.first_items = search.state.items
        with self.clock.guard():
            run_stages(self.pipeline.search, search)
            search.finished = True
        with self.clock.guard():
            for stage in self.pipeline.closing:
                if stage.supports(search):
                    stage.run(search)
        self.clock.insist(search.state.score_proposal)
        search.release(but=Sample)  # The next budget needs the memory.

    def _start_over(self, before: Search, model: Model) -> Search:
        (search,) = self._new_searches(model, [before.problem])
        self._run_opening([search])
        _Reached.by(before).hand_to(search)
        search.engine.n_budgets = before.engine.n_budgets  # They share the time for filling.
        before.engine.used += search.engine.used
        search.engine.used = before.engine.used
        return search

    def _finish(self, search: Search, smaller: Search | None) -> None:
        """Leave an answer that uses its budget, and is no worse than `smaller`'s."""
        state = search.state
        self._after_stop(search)
        if not state.is_feasible:
            state.offer(search.problem.witness)
        if state.model.distance and not len(state.score.items):
            state.offer(search.problem.candidates[:1])  # Any site is nearer than none.
        if smaller and smaller.state.net_value > state.net_value:
            state.offer(smaller.state.items)
            self._after_stop(search)
            search.filled = np.union1d(search.filled, smaller.filled)

    def _after_stop(self, search: Search) -> None:
        for stage in self.pipeline.after_stop:
            if not search.finished and stage.supports(search):
                stage.run(search)


def _can_search(search: Search) -> bool:
    """Say whether it is unfinished, and its opening was not stopped before it had a start."""
    return not search.finished and (search.greedy_finished or search.starts_from_floors)


def _settle_without_candidates(search: Search) -> None:
    state = search.state
    options = search.options
    state.tighten_by_set(state.net_value)
    equal_costs = search.problem.equal_costs
    algorithm = "auto" if options.searches else options.algorithm
    state.guarantee = guarantees.ratio(algorithm, options.guesses, options.epsilon, equal_costs)
    search.finished = True


def _with_shorter_reach(search: Search) -> Model | None:
    """Return a distance problem's model with a smaller constant, if it swallows the total."""
    state = search.state
    model = state.model
    if not (search.greedy_finished and isinstance(model, FacilityModel) and model.distance):
        return None
    distance = -state.net_value
    if not distance:
        return None
    in_arrays = search.options.searches and not search.compiles
    part = max(model.estimates.error.base, _SWALLOWED_IN_ARRAYS if in_arrays else _SWALLOWED)
    if distance >= part * model.ceiling:
        return None
    shorter = model.narrowed(distance)
    return shorter if shorter.ceiling < model.ceiling / 2 else None
