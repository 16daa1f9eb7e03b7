"""The best set and the best bound for one budget, which every stage reads and improves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.gate import check_bound, check_feasible
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.types import NO_ITEMS, Ints

# Values this close, relatively, count as equal. It covers float64 rounding and the budget's slack.
TIE, DISTANCE_TIE = 4e-12, 1e-9


class Margin(NamedTuple):
    """How much better than a known set another must be for a proof to care: the larger of two."""

    unit: float
    rate: float
    least: float = -math.inf  # A merit below which nothing is of interest.

    def cutoff(self, net_value: float) -> float:
        return max(net_value + max(self.unit, self.rate * abs(net_value)), self.least)


def in_front(first: Ints, items: Ints) -> Ints:
    """`items`, starting with those that are in `first`, in its order."""
    front = first[np.isin(first, items)]
    return np.concatenate([front, items[~np.isin(items, front)]])


class Incumbent:
    """Sets are compared by their merit, which is their value less `offset`.

    In a distance problem the merit is the total distance negated, and the offset is the large
    constant that would swallow it. Elsewhere the offset is 0.
    """

    def __init__(self, problem: Problem, model: Model, clock: Clock) -> None:
        self.problem, self.model, self.clock = problem, model, clock
        self.offset = model.offset
        self.whole = model.whole and self.offset < 2**52
        # A penalty for no route can swamp the merit, and a wide tie would then hide real distance.
        self.tie = DISTANCE_TIE if model.distance and model.no_route == math.inf else TIE
        self.items: Ints = NO_ITEMS  # Beside the included ones.
        self.score = model.score(problem.include)  # Of both.
        self.net_value = clock.insist(lambda: self.score.net_value)
        self.net_bound = math.inf
        self.base_value, self.guarantee = self.value, 0.0
        self.tighten_net_bound((model.ceiling - self.offset) * (1 + 1e-13))

    def with_included(self, items: Ints) -> Ints:
        return np.concatenate([self.problem.include, items])

    def net_value_of(self, items: Ints) -> float:
        return self.model.score(self.with_included(items)).net_value

    def offer(self, items: Ints, copy: Model | None = None) -> float:
        """Keep a set if it is the best so far, and return its merit.

        `copy` is the model with at least these items' rows nearer at hand.
        """
        return self.offer_score((copy or self.model).score(self.with_included(items)))

    def offer_score(self, score: Score) -> float:
        """The same for a set that starts with the included items. Nothing else sets `items`."""
        problem = self.problem
        check_feasible(score.items, problem)
        items, net_value = score.items[len(problem.include) :], score.net_value
        if net_value > self.net_value or (
            len(items) and not len(self.items) and net_value == self.net_value
        ):
            self.items, self.score, self.net_value = items, score, net_value
            self.tighten_net_bound(self.net_bound)
        return net_value

    def reorder(self, first: Ints) -> None:
        """Put those of `first` that the best set holds at its front."""
        items = in_front(first, self.items)
        if not np.array_equal(items, self.items):
            self.items, self.score = items, self.model.score(self.with_included(items))

    def tighten(self, bound: float) -> None:
        """By a bound on the value."""
        self.tighten_net_bound(bound - self.offset * (1 - 1e-13))

    def tighten_by_set(self, net_value: float) -> None:
        """No set beats the one of this merit, which needs no allowance for rounding."""
        self.net_bound = min(self.net_bound, max(net_value, self.net_value))
        self.tighten_net_bound(self.net_bound)

    def rule_out_improvement(self) -> None:
        """No set reaches `net_target`. One that ties may still lie a little above the best."""
        below_target = math.nextafter(self.net_target, -math.inf)
        self.tighten_net_bound(self.net_value if self._countable(self.net_value) else below_target)

    def tighten_net_bound(self, bound: float) -> None:
        if self._countable(bound):
            bound = math.floor(bound + abs(bound) * 1e-13)
        self.net_bound = min(self.net_bound, float(bound))
        self.announce(self.net_value)
        self.clock.upper_bound = self.upper_bound
        # In a user's objective it is a fault, which is reported at the end.
        if self.model.trusted and not self.model.doubt:
            check_bound(self.net_value, self.net_bound)

    @property
    def value(self) -> float:
        return self.net_value + self.offset

    @property
    def upper_bound(self) -> float:
        return self.net_bound + self.offset

    def announce(self, net_value: float) -> None:
        self.clock.reached(net_value + self.offset, -net_value if self.model.distance else None)

    def margin(
        self, gap: float | None, unit: float, error_at: Callable[[float], float] | None = None
    ) -> Margin:
        """For a proof to within `gap`, or within `unit` if that is more.

        `error_at(merit)` is what the tree will add to its bound for rounding. It must look that
        far below a goal, or its bound could never fall short of the goal.
        """
        gap = self._gap(gap, self.net_value)
        rate = 0.999 * gap / (1 + gap)
        goal = self.problem.goal
        least = goal.net_value if goal else -math.inf
        if self._countable(self.net_bound) and self._countable(self.net_value):
            return Margin(1.0, rate, least)
        if goal:
            least -= self.tie / 2 * abs(goal.net_value)
        if goal and error_at:
            least -= 2 * error_at(max(abs(goal.net_value), abs(self.net_value)))
        return Margin(max(unit, 1e-301), max(self.tie / 2, rate), least)

    def tighten_by_tree(self, bound: float, net_value: float, margin: Margin, error: float) -> None:
        """A tree has ruled out all sets from the cutoff up, except those within `bound`."""
        cutoff = margin.cutoff(net_value)
        if self._countable(cutoff) and bound < cutoff and margin.unit == 1 and error < 0.5:
            self.net_bound = min(self.net_bound, math.ceil(cutoff) - 1.0)
        self.tighten_net_bound(max(bound, cutoff) + error)

    def within(self, gap: float | None, net_value: float | None = None) -> bool:
        """Whether the best set is as near the bound as asked for."""
        net_value = self.net_value if net_value is None else net_value
        if (goal := self.problem.goal) and not net_value < goal.net_value <= self.net_bound:
            return True
        gap = self._gap(gap, net_value)
        part = 1 + gap if self.model.distance else 1 - gap
        return self.net_bound < self._above(net_value) or net_value >= part * self.net_bound

    def _gap(self, gap: float | None, net_value: float) -> float:
        """A gap speaks of the distance, which the stand-in for no route would swamp."""
        return gap if gap and -net_value < self.model.least_unreached else 0.0

    def _countable(self, net_value: float) -> bool:
        return self.whole and abs(net_value) < 2**52

    def _above(self, net_value: float) -> float:
        return net_value + (
            1 if self._countable(net_value) else max(abs(net_value) * self.tie, 1e-300)
        )

    @property
    def net_target(self) -> float:
        """The least merit that would be an improvement."""
        return self._above(self.net_value)

    @property
    def target(self) -> float:
        return self.net_target + self.offset

    @property
    def optimal(self) -> bool:
        return self.net_bound < self.net_target

    @property
    def ratio(self) -> float:
        return 1.0 if self.optimal else self.value / self.upper_bound
