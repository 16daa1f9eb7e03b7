"""What is known of the least cost: the cheapest set that reaches the goal, and a lower bound."""

import numpy as np

from gpubsm._models.scores import Score
from gpubsm._problem.problem import Problem
from gpubsm._support.inputs import all_whole
from gpubsm._support.tolerances import COST_TIE, EXACT_INTEGERS
from gpubsm._support.types import NO_ITEMS, Ints


class Bracket:
    """The least cost lies between `least` and the cost of the `best` set."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best: Score | None = None
        self.filled = NO_ITEMS  # Those of its items that were drawn without a search.
        self.included_cost = problem.cost_of(problem.include)
        self.least = self.included_cost
        self.step = _cost_step(problem)

    @property
    def cost(self) -> float:
        """The best set's cost, or until there is one, that of all items."""
        if self.best is None:
            return float(self.problem.budget)
        return self.problem.cost_of(self.best.items)

    @property
    def below(self) -> float:
        """The largest budget that would be an improvement."""
        return self.cost - self.step if self.step else self.cost * (1 - COST_TIE)

    @property
    def proven(self) -> bool:
        """Whether no cheaper set reaches the goal."""
        return self.below < self.least if self.step else self.below <= self.least

    def rule_out(self, budget: float) -> None:
        """Take note that no set within this budget reaches the goal."""
        self.least = max(self.least, self.rounded(budget) + self.step)

    def keep(self, score: Score, filled: Ints) -> None:
        """Keep a set that is no dearer or larger, so that a found one replaces a drawn one."""
        rank = self.problem.cost_of(score.items), len(score.items)
        if self.best is None or rank <= (self.cost, len(self.best.items)):
            self.best = score
            self.filled = filled

    def rounded(self, budget: float) -> float:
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
