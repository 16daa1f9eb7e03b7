"""The search for the least cost that reaches a goal: ask the engine about one budget at a time.

A budget whose upper bound falls short of the goal proves that the least cost lies above it. A large
computed model is searched through a stored stand-in, so that the budgets share one pass.
"""

import contextlib
import itertools
import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._models.column_sum import column_sum
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Problem
from gpubsm._problem.state import Goal
from gpubsm._search.filling import FILLING_SECONDS, random_order, reaching, shortest_prefix
from gpubsm._search.pipeline import Pipeline, pipeline_to_goal, pipeline_to_price
from gpubsm._solver.answers import Answer, BudgetLine
from gpubsm._solver.budgets import Runner
from gpubsm._solver.choice import starts_from_floors
from gpubsm._solver.engine import open_engine
from gpubsm._solver.least_cost.covers import densest_first, ever_smaller
from gpubsm._solver.least_cost.stand_in import Outgrown, Sizing, StandIn
from gpubsm._solver.result import Result
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole
from gpubsm._support.tolerances import BUDGET_SLACK, COST_TIE, EXACT_INTEGERS, LINE_ROUNDING
from gpubsm._support.types import NO_ITEMS, Ints

# It asks quickly about some budgets, and then in full about the one just below its best cost.
_QUICK_BUDGETS = 10
_QUICK_EFFORT = 0.1  # A factor on the counted work.
_FULL_BUDGETS = 8
_COMPLETING_SECONDS = 0.5  # From the start, for a greedy answer even under a shorter limit.
_GROWTH = 4  # Of the budget from one greedy run to the next, and the first one's number of items.
_FIRST_STEP = 0.1  # Of the way down from the best cost, while no budget has been ruled out.
_NARROW = 1e-3  # A range of fractional budgets that quick questions leave to the full ones.

# With many items, the value is nearly smooth in the budget. Newton's method then needs few steps.
_MANY_ITEMS = 50
_NEWTON_EFFORTS = (0.1, 0.3)
# With so many items, a gap of this part of the cost is several items wide. Further questions would
# prove nothing and save little, so only "exact" and a time limit go on.
_TOO_MANY_TO_PROVE = 300
_NEAR = 0.01


class CostSearch:
    """Narrows the range between the cost of its `best` set and a bound, `least`."""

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
        stand_in: StandIn | None = None,
    ) -> None:
        """No set's net value is above `most`. With a `stand_in`, the model is that one's."""
        self.model = model
        self.problem = problem
        self.goal = goal
        self.options = options
        self.clock = clock
        self.client = client
        self.most = most
        self.stand_in = stand_in
        self.quick_model = model  # Its gains are about the same, and may be quicker to get.
        self.best: Score | None = None
        self.filled = NO_ITEMS  # Those of its items that were drawn without a search.
        self.unfinished = NO_ITEMS  # Greedy's last set that fell short of the goal.
        self.filling_seconds = 0.0  # What the last set without a search took.
        self.included_cost = self._cost_of(problem.include)
        self.least = self.included_cost
        net_value = clock.insist(lambda: model.score(problem.include).net_value)
        if len(problem.candidates) and net_value < goal.net_value:
            self.least += float(problem.costs[problem.candidates].min())
        self.first_least = self.least  # Before any budget has been ruled out.
        self.step = _cost_step(problem)
        # Then greedy takes many passes, so it does not complete the sets that fall short.
        self.is_large = starts_from_floors(model, len(problem.candidates), options)
        self.results: list[Result] = []

    @property
    def cost(self) -> float:
        """The best set's cost, or until there is one, that of all items."""
        return float(self.problem.budget) if self.best is None else self._cost_of(self.best.items)

    @property
    def below(self) -> float:
        """The largest budget that would be an improvement."""
        return self.cost - self.step if self.step else self.cost * (1 - COST_TIE)

    @property
    def proven(self) -> bool:
        """Whether no cheaper set reaches the goal."""
        return self.below < self.least if self.step else self.below <= self.least

    @property
    def done(self) -> bool:
        """Whether the cost is as near its bound as was asked for."""
        return self.proven or self.cost <= (1 + (self.options.gap or 0)) * self.least

    @property
    def _is_endless(self) -> bool:
        options = self.options
        return options.searches and (options.algorithm == "exact" or self.clock.limited)

    @property
    def _is_near(self) -> bool:
        if self._is_endless or self.best is None or len(self.best.items) < _TOO_MANY_TO_PROVE:
            return False
        return self.cost <= (1 + _NEAR) * self.least

    @property
    def _needed(self) -> float:
        """The net value that a bound must fall short of, to rule out a budget."""
        return self.goal.net_value - (self.stand_in.error if self.stand_in else 0.0)

    @property
    def can_score_again(self) -> bool:
        """Whether there is time for work of the size of scoring the answer, even after a stop."""
        clock = self.clock
        left = 0.0 if clock.status == "interrupted" else clock.remaining + clock.reserved
        return self.filling_seconds < max(left, FILLING_SECONDS)

    def run(self) -> None:
        """Search until it is done or stopped. `best` stays None only if all items miss the goal."""
        clock = self.clock
        with clock.guard():
            if clock.limited and clock.status is None:  # So that a stop leaves little to do.
                self._fill(NO_ITEMS)
                clock.reserve(self.filling_seconds)
                if self.best is None:
                    return
            if clock.status is None:
                self._search()
        if self.best is None:
            clock.insist(lambda: self._fill(self.unfinished))
        elif len(self.filled) and len(self.unfinished) and self.can_score_again:
            with clock.guard():
                self._fill(self.unfinished)
        if self.best and clock.status and self.can_score_again:
            with clock.overtime(FILLING_SECONDS):
                self._offer(self.best, self.filled)

    def _search(self) -> None:
        """Reach the goal greedily, and then ask about smaller budgets."""
        first_extra = None
        if self.is_large and self.stand_in is None:
            first_extra = self._search_stand_in()
            if first_extra is None:
                return
        if self.best is None or not self.is_large:
            with self.clock.overtime(_COMPLETING_SECONDS - self.clock.seconds):
                self._complete(self.problem.include, first_extra)
            self.clock.check()
        if self.best is None:  # Rounding hid the last gains from greedy.
            self._fill(self.unfinished)
        if self.best is None:
            return
        if self.options.searches:
            is_smooth = len(self.best.items) >= _MANY_ITEMS and not self.goal.least_price
            follows_prices = (is_smooth or self.is_large) and column_sum(self.model) is not None
            if follows_prices:
                self._follow_prices()
            if not (follows_prices and self._is_near):
                self._ask_quickly()
        if not self._is_near:
            self._ask_in_full()
        if len(self.filled):
            self._trim_best()

    def _trim_best(self) -> None:
        if self.best is not None:
            self._offer(self.model.score(self.best.items) if self.stand_in else self.best)

    def _search_stand_in(self) -> float | None:
        """Search a stored stand-in. If none fits in memory, return a guess at the cost."""
        problem = self.problem
        options = self.options
        with open_engine(self.model, [problem], options, self.clock, self.client, True) as engine:
            engine.move_to_gpu()
            model = engine.model_at_hand()
            sizing = Sizing(model, problem, self.goal.net_value, self.most, options, self.clock)
            stand_in = sizing.stand_in()
            if stand_in is not None:
                with contextlib.suppress(Outgrown):
                    self._search_within(stand_in)
                    if self.best is None or len(self.filled):
                        self._fill(self.unfinished)
                        self._trim_best()
                    return None
        return self._cost_of(sizing.random_set) / 2

    def _search_within(self, stand_in: StandIn) -> None:
        goal = Goal(net_value=stand_in.goal)
        inner = CostSearch(
            stand_in.model,
            self.problem,
            goal,
            self.options,
            self.clock,
            None,
            most=math.inf,
            stand_in=stand_in,
        )
        try:
            inner._search()
        finally:  # A stop keeps what it has found.
            self.results += inner.results
            self.least = max(self.least, inner.least)
            self.unfinished = inner.unfinished
            if inner.best is not None:
                self.quick_model = inner.model
                items = densest_first(inner.model, self.problem, inner.best.items)
                self.clock.insist(lambda: self._adopt(items))

    def _adopt(self, items: Ints) -> None:
        """Take a stand-in's answer, which rounding can have left just short of the goal."""
        score = self.model.score(items)
        if score.net_value >= self.goal.net_value:
            self._keep(score, NO_ITEMS)
        else:
            self.unfinished = items

    def _follow_prices(self) -> None:
        """Solve for a budget, and let its price tell the next one and a bound on the cost."""
        budget = self.cost
        for effort in _NEWTON_EFFORTS:
            if self.done:
                return
            problem = self.problem.with_budget(Fraction(budget))
            answer = self._solve(problem, self.options, pipeline_to_price(effort))
            missing = self.goal.net_value - answer.net_value
            if answer.line is not None:
                self._raise_least(answer.line, problem)
            self._learn_from(answer)
            if answer.line is None:
                return
            aim = self._rounded(min(budget + missing / answer.line.price, self.below))
            budget = max(aim, self.least)

    def _raise_least(self, line: BudgetLine, problem: Problem) -> None:
        """Bound the cost by where the line reaches the goal."""
        least = line.cost + (self._needed - line.net_bound) / line.price
        if len(problem.candidates) < len(self.problem.candidates):  # The others are dearer.
            least = min(least, line.cost)
        least -= LINE_ROUNDING * max(line.cost, least)
        if least > self.least:
            self.least = self._rounded(least) + self.step

    def _ask_quickly(self) -> None:
        """Close in on the bound from below."""
        low = self.least
        high = self.below
        for _ in range(_QUICK_BUDGETS):
            high = min(high, self.below)
            narrow = not self.step and high - low < _NARROW * high
            if self.done or low > high or narrow:
                return
            part = _FIRST_STEP if low == self.first_least else 0.5
            budget = self._rounded(high - part * (high - low))
            if self._rules_out(budget, _QUICK_EFFORT):
                low = self.least
            else:
                high = budget - (self.step or COST_TIE * budget)

    def _ask_in_full(self) -> None:
        """Ask about the budget just below the best cost, for as long as that finds cheaper sets."""
        endless = self._is_endless
        rounds = 0
        while not self.done and (endless or rounds < _FULL_BUDGETS):
            before = self.cost
            until_settled = endless and rounds > 0
            self._rules_out(self.below, 1.0, until_settled)
            if self.cost == before and (until_settled or not endless):
                return
            rounds += 1

    def _rules_out(self, budget: float, effort: float, until_settled: bool = False) -> bool:
        """Solve for a budget, and say whether that proves it too small for the goal."""
        problem = self.problem.with_budget(Fraction(max(budget, self.included_cost)))
        goal = replace(self.goal, net_value=self._needed)
        pipeline = pipeline_to_goal(self.options, goal, effort, until_settled)
        answer = self._solve(problem, self.options, pipeline)
        too_small = answer.net_bound < self._needed
        if too_small:
            self.least = max(self.least, budget + self.step)
        self._learn_from(answer)
        return too_small

    def _learn_from(self, answer: Answer) -> None:
        """Offer an answer's set, or what it can be completed to."""
        if answer.net_value >= self.goal.net_value:
            self._offer(self._score_of(answer))
        elif not self.is_large and not self.done and self.clock.status is None:
            self._complete(answer.result.selected)
        elif len(answer.result.selected) > len(self.unfinished):
            self.unfinished = answer.result.selected
        self.clock.check()

    def _complete(self, items: Ints, extra: float | None = None) -> None:
        """Go on greedily from these items, with a budget that grows until the goal is reached."""
        costs = self.problem.costs[self.problem.candidates]
        start = self._cost_of(items)
        if not extra:
            extra = _GROWTH * float(costs.mean()) if len(costs) else 0.0
        options = replace(self.options, algorithm="auto" if self.is_large else "greedy+", guesses=0)
        # A least price suits only budgets near the best.
        goal = Goal(net_value=self.goal.net_value)
        pipeline = pipeline_to_goal(options, goal, _QUICK_EFFORT, until_settled=False)
        while True:
            budget = min((start + extra) * (1 + BUDGET_SLACK), float(self.problem.budget))
            problem = self.problem.holding(items, Fraction(budget))
            answer = self._solve(problem, options, pipeline)
            if answer.net_value >= self.goal.net_value:
                score = self._score_of(answer)
                self._offer(shortest_prefix(self.model, self.problem, score, self.goal.net_value))
                return
            if len(answer.result.selected) > len(self.unfinished):
                self.unfinished = answer.result.selected
            if len(items) == len(self.problem.include) and answer.net_bound < self._needed:
                self.least = max(self.least, self._rounded(start + extra) + self.step)
            self.clock.check()
            if start + extra >= self.cost:
                return
            extra *= _GROWTH

    def _fill(self, items: Ints) -> None:
        """Reach the goal from these items with others in a random order, which needs no pass."""
        model = self.model
        problem = self.problem
        goal = self.goal.net_value
        started = self.clock.seconds
        start = model.score(items if len(items) else problem.include)
        score = reaching(model, problem, start, random_order(problem, self.options.seed), goal)
        if score.net_value < goal:  # Gains that round to 0 can still add up.
            score = model.score(np.concatenate([problem.include, problem.candidates]))
        if score.net_value >= goal:
            score = shortest_prefix(model, problem, score, goal)
            self._keep(score, np.setdiff1d(score.items, start.items))
        self.filling_seconds = self.clock.seconds - started

    def _offer(self, score: Score, filled: Ints = NO_ITEMS) -> None:
        """Keep a set, or what is left of it without its redundant items, if that is cheaper."""
        goal = self.goal.net_value
        if score.net_value < goal:
            return
        smaller_sets = ever_smaller(self.model, self.problem, score, goal, self.clock)
        for smaller in itertools.chain([score], smaller_sets):
            if self.stand_in and self.stand_in.corrects(smaller):
                self._offer_again(self.stand_in, score.items)
                return
            self._keep(smaller, filled)
            score = smaller

    def _offer_again(self, stand_in: StandIn, items: Ints) -> None:
        """Go on from a set once the stand-in has changed."""
        self.model = stand_in.model
        self.goal = Goal(net_value=stand_in.goal)
        score = self.model.score(items)
        if score.net_value >= stand_in.goal:
            self._offer(score)
        else:
            self._complete(items)

    def _keep(self, score: Score, filled: Ints) -> None:
        """Keep a set that is no dearer or larger, so that a found one replaces a drawn one."""
        rank = self._cost_of(score.items), len(score.items)
        if self.best is None or rank <= (self.cost, len(self.best.items)):
            self.best = score
            self.filled = filled

    def _solve(self, problem: Problem, options: Options, pipeline: Pipeline) -> Answer:
        options = replace(options, gap=None)  # The caller's gap speaks of the cost.
        (answer,) = Runner(pipeline, options, self.clock, self.client).solve(self.model, [problem])
        self.results.append(answer.result)
        return answer

    def _score_of(self, answer: Answer) -> Score:
        return self.model.score(answer.result.selected)

    def _cost_of(self, items: Ints) -> float:
        return math.fsum(self.problem.costs[items].tolist())

    def _rounded(self, budget: float) -> float:
        """Round a budget down to a cost that a set can have."""
        if not self.step:
            return budget
        return self.included_cost + (budget - self.included_cost) // self.step * self.step


def _cost_step(problem: Problem) -> float:
    """Return what all sets' costs differ by a multiple of, or 0 if the costs are fractional."""
    costs = problem.costs[problem.candidates]
    if not all_whole(problem.costs) or problem.budget >= EXACT_INTEGERS or not costs.any():
        return 0.0
    return float(np.gcd.reduce(costs.astype(np.int64)))
