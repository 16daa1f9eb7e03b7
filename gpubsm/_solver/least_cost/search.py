"""The search for the least cost that reaches a goal: ask the engine about one budget at a time.

A budget whose upper bound falls short of the goal proves that the least cost lies above it.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem import effort
from gpubsm._problem.options import Options
from gpubsm._problem.problem import Goal, Problem
from gpubsm._search.filling import random_order, reaching, shortest_prefix
from gpubsm._solver.answers import Answer
from gpubsm._solver.budgets import solve_all
from gpubsm._solver.choice import starts_from_floors
from gpubsm._solver.least_cost.covers import ever_smaller
from gpubsm._solver.result import Result
from gpubsm._support.clock import Clock
from gpubsm._support.inputs import all_whole
from gpubsm._support.types import NO_ITEMS, Ints

COST_TIE = 1e-9  # Fractional costs this close, relatively, count as equal.

_BUDGET_SLACK = 1e-12  # Covers the rounding of a sum of costs that has to fit.
_GROWTH = 4  # Of the budget from one greedy run to the next, and the first one's number of items.
_FIRST_STEP = 0.1  # Of the way down from the best cost, while no budget has been ruled out.
_NARROW = 1e-3  # A range of fractional budgets that quick questions leave to the full ones.


class CostSearch:
    """`best` reaches the goal once there is one, and no set that does costs less than `least`."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        goal: Goal,
        options: Options,
        clock: Clock,
        client: Any,
    ) -> None:
        self.model = model
        self.problem = problem
        self.goal = goal
        self.options = options
        self.clock = clock
        self.client = client
        self.best: Score | None = None
        self.filled = NO_ITEMS  # Those of its items that were drawn without a search.
        self.unfinished = NO_ITEMS  # Greedy's last set that fell short of the goal.
        self.filling_seconds = 0.0  # What the last set without a search took.
        self.given = self._cost_of(problem.include)
        self.least = self.given
        given_net_value = clock.insist(lambda: model.score(problem.include).net_value)
        if len(problem.candidates) and given_net_value < goal.net_value:
            self.least += float(problem.costs[problem.candidates].min())
        self.first_least = self.least
        self.step = _cost_step(problem)
        self.results: list[Result] = []

    @property
    def cost(self) -> float:
        return float(self.problem.budget) if self.best is None else self._cost_of(self.best.items)

    @property
    def below(self) -> float:
        """The largest budget that would be an improvement."""
        return self.cost - self.step if self.step else self.cost * (1 - COST_TIE)

    @property
    def proven(self) -> bool:
        return self.below < self.least if self.step else self.below <= self.least

    @property
    def done(self) -> bool:
        return self.proven or self.cost <= (1 + (self.options.gap or 0)) * self.least

    @property
    def can_score_again(self) -> bool:
        """Whether there is time for work of the size of scoring the answer, even after a stop."""
        clock = self.clock
        left = 0.0 if clock.status == "interrupted" else clock.remaining + clock.reserved
        return self.filling_seconds < max(left, effort.FILLING_SECONDS)

    def run(self) -> None:
        """Leave `best` at None only if all the items together miss the goal."""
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
            with clock.overtime(effort.FILLING_SECONDS):
                self._offer(self.best, self.filled)

    def _search(self) -> None:
        large = starts_from_floors(self.model, len(self.problem.candidates), self.options)
        if self.best is None or not large:
            with self.clock.overtime(effort.COMPLETING_SECONDS - self.clock.seconds):
                self._complete(self.problem.include, large)
            self.clock.check()
        if self.best is None:  # Rounding hid the last gains from greedy.
            self._fill(self.unfinished)
        if self.best is None:
            return
        if self.options.searches:
            self._ask_quickly(large)
        self._ask_in_full(large)
        if len(self.filled):
            self._offer(self.best)

    def _ask_quickly(self, large: bool) -> None:
        """Close in on the bound from below."""
        low = self.least
        high = self.below
        for _ in range(effort.QUICK_BUDGETS):
            high = min(high, self.below)
            narrow = not self.step and high - low < _NARROW * high
            if self.done or low > high or narrow:
                return
            part = _FIRST_STEP if low == self.first_least else 0.5
            budget = self._rounded(high - part * (high - low))
            if self._rules_out(budget, effort.QUICK_EFFORT, large):
                low = self.least
            else:
                high = budget - (self.step or COST_TIE * budget)

    def _ask_in_full(self, large: bool) -> None:
        """About the budget just below the best cost, for as long as that finds cheaper sets."""
        options = self.options
        endless = options.searches and (options.algorithm == "exact" or self.clock.limited)
        rounds = 0
        while not self.done and (endless or rounds < effort.FULL_BUDGETS):
            before = self.cost
            until_settled = endless and rounds > 0
            self._rules_out(self.below, math.inf if until_settled else 1.0, large)
            if self.cost == before and (until_settled or not endless):
                return
            rounds += 1

    def _rules_out(self, budget: float, work: float, large: bool) -> bool:
        """Solve for a budget. True if that proves it too small for the goal."""
        problem = self.problem.with_budget(Fraction(max(budget, self.given)))
        problem.goal = self.goal._replace(effort=work)
        answer = self._solve(problem, self.options)
        too_small = answer.net_bound < self.goal.net_value
        if too_small:
            self.least = max(self.least, budget + self.step)
        if answer.net_value >= self.goal.net_value:
            self._offer(self._score_of(answer))
        elif not large and not self.done and self.clock.status is None:
            self._complete(answer.result.selected, large)
        elif len(answer.result.selected) > len(self.unfinished):
            self.unfinished = answer.result.selected
        self.clock.check()
        return too_small

    def _complete(self, items: Ints, large: bool) -> None:
        """Go on greedily from these items, with a budget that grows until the goal is reached."""
        costs = self.problem.costs[self.problem.candidates]
        start = self._cost_of(items)
        extra = _GROWTH * float(costs.mean()) if len(costs) else 0.0
        options = replace(self.options, algorithm="auto" if large else "greedy+", guesses=0)
        while True:
            budget = min((start + extra) * (1 + _BUDGET_SLACK), float(self.problem.budget))
            problem = self.problem.holding(items, Fraction(budget))
            problem.goal = Goal(self.goal.net_value, effort.QUICK_EFFORT)
            answer = self._solve(problem, options)
            if answer.net_value >= self.goal.net_value:
                score = self._score_of(answer)
                self._offer(shortest_prefix(self.model, self.problem, score, self.goal.net_value))
                return
            if len(answer.result.selected) > len(self.unfinished):
                self.unfinished = answer.result.selected
            if len(items) == len(self.problem.include) and answer.net_bound < self.goal.net_value:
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
        if score.net_value >= goal:
            self._keep(score, filled)
            for smaller in ever_smaller(self.model, self.problem, score, goal, self.clock):
                self._keep(smaller, filled)

    def _keep(self, score: Score, filled: Ints) -> None:
        """A set that a search found replaces an equal one that was drawn."""
        rank = self._cost_of(score.items), len(score.items)
        if self.best is None or rank <= (self.cost, len(self.best.items)):
            self.best = score
            self.filled = filled

    def _solve(self, problem: Problem, options: Options) -> Answer:
        options = replace(options, gap=None)
        (answer,) = solve_all(self.model, [problem], options, self.clock, self.client)
        self.results.append(answer.result)
        return answer

    def _score_of(self, answer: Answer) -> Score:
        return self.model.score(answer.result.selected)

    def _cost_of(self, items: Ints) -> float:
        return math.fsum(self.problem.costs[items].tolist())

    def _rounded(self, budget: float) -> float:
        """Down to a cost that a set can have."""
        return self.given + (budget - self.given) // self.step * self.step if self.step else budget


def _cost_step(problem: Problem) -> float:
    """What all costs of sets differ by a multiple of, or 0 if the costs are fractional."""
    costs = problem.costs[problem.candidates]
    if not all_whole(problem.costs) or problem.budget >= 2**52 or not costs.any():
        return 0.0
    return float(np.gcd.reduce(costs.astype(np.int64)))
