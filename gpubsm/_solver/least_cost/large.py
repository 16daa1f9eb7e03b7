"""The search for the least cost of a large computed model, in which all budgets share one pass."""

import contextlib
from typing import Any

from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._solver.engine import open_engine
from gpubsm._solver.least_cost.covers import densest_first
from gpubsm._solver.least_cost.search import CostSearch
from gpubsm._solver.least_cost.stand_in import Outgrown, Sizing, StandIn
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Ints

_LIKELY_PART = 0.5  # Of what a random set that reaches the goal costs, a good one costs about this.


class LargeSearch(CostSearch):
    """It searches a stored stand-in. If none fits, each budget makes a pass of its own."""

    is_large = True
    reserved_part = 0.4  # A found set is half as large as a random one, and is scored only once.

    def __init__(
        self,
        model: Model,
        problem: Problem,
        goal: Goal,
        options: Options,
        clock: Clock,
        client: Any,
        *,
        most: float,
    ) -> None:
        """No set's net value is above `most`."""
        super().__init__(model, problem, goal, options, clock, client)
        self.most = most
        self._quick_model = model  # Its gains are about the same, and may be quicker to get.

    def densest_first(self, model: Model, problem: Problem, items: Ints) -> Ints:
        """Go by the stand-in, where `model` would take a product for each item."""
        return densest_first(self._quick_model, problem, items)

    def search(self) -> None:
        problem = self.problem
        options = self.options
        clock = self.clock
        with open_engine(self.model, [problem], options, clock, self.client, asks=True) as engine:
            engine.move_to_gpu()
            model = engine.model_at_hand()
            sizing = Sizing(model, problem, self.goal.net_value, self.most, engine.options, clock)
            stand_in = None if options.algorithm == "quick" else sizing.stand_in()
            if stand_in is not None:
                self.passed_on_gpu = bool(engine.passes_ran_on_gpu(problem))
                with contextlib.suppress(Outgrown):
                    self._search_within(stand_in, engine.options)
                    return
        if self.best is None:
            self._complete(problem.include, _LIKELY_PART * problem.cost_of(sizing.random_set))
        self._narrow()

    def _search_within(self, stand_in: StandIn, options: Options) -> None:
        inner = _StandInSearch(stand_in, self.problem, options, self.clock)
        try:
            inner.search()
        finally:  # A stop keeps what it has found.
            self.results += inner.results
            self.least = max(self.least, inner.least)
            self.unfinished = inner.unfinished
            self.is_out_of_reach = inner.is_out_of_reach
            self._quick_model = inner.model
            if inner.best is not None:
                items = inner.best.items
                self.clock.insist(lambda: self._adopt(items))
        if self.best is None or len(self.filled):
            self._fill(self.unfinished)
            self._trim_best()

    def _adopt(self, items: Ints) -> None:
        """Take the stand-in's answer, unless rounding has left it just short of the goal."""
        # They go in their final order now, so that they are scored only once.
        score = self.model.score(self.densest_first(self.model, self.problem, items))
        if score.net_value >= self.goal.net_value:
            self.keep(score, NO_ITEMS)
        else:
            self.unfinished = score.items


class _StandInSearch(CostSearch):
    """Its model and its goal are the stand-in's, and change whenever that is corrected."""

    def __init__(self, stand_in: StandIn, problem: Problem, options: Options, clock: Clock) -> None:
        goal = Goal(net_value=stand_in.goal)
        super().__init__(stand_in.model, problem, goal, options, clock, None, stand_in.error)
        self._stand_in = stand_in

    def _change_model_if_misled(self, score: Score) -> bool:
        if not self._stand_in.lower_if_flattering(score):
            return False
        self.model = self._stand_in.model
        self.goal = Goal(net_value=self._stand_in.goal)
        return True
