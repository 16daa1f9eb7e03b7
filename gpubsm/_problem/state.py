"""The best set and the best bounds for one budget. Every stage reads and improves them here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpubsm._backends.base import Backend
from gpubsm._models.knapsack import Packing
from gpubsm._models.model import Model
from gpubsm._models.scores import Score
from gpubsm._problem.gate import check_bound, check_feasible
from gpubsm._problem.problem import Problem
from gpubsm._support.clock import Clock
from gpubsm._support.tolerances import (
    DISTANCE_TIE,
    EXACT_INTEGERS,
    GAP_AIM,
    SUM_ROUNDING,
    TINY,
    VALUE_TIE,
)
from gpubsm._support.types import NO_ITEMS, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Ends a search as soon as it is known whether the budget can reach a net value."""

    net_value: float
    least_price: float = 0.0  # Of a unit of cost, for a bound that would otherwise go flat.


@dataclass(frozen=True, kw_only=True)
class Overestimate:
    """No feasible set's net value is above `constant` plus the `gains` of its candidates."""

    constant: float
    gains: Floats  # One for each of the problem's candidates.
    multipliers: Floats | None = None  # Of the problem's limits, if the gains are charged for them.


@dataclass(frozen=True, kw_only=True)
class LinearBound:
    """An overestimate, and its highest value over the sets that fit the budget."""

    overestimate: Overestimate
    packing: Packing

    @property
    def rounding(self) -> float:
        return SUM_ROUNDING * (abs(self.overestimate.constant) + self.packing.value)

    @property
    def net_bound(self) -> float:
        return self.overestimate.constant + self.packing.value + self.rounding

    def slack(self, net_value: float) -> float:
        """Return the most reduced cost that a set of this net value can hold."""
        return self.net_bound + self.rounding - net_value


class Margin(NamedTuple):
    """How much better than a known set another must be for a tree to look for it."""

    unit: float  # The margin is the larger of this and `rate` times the net value.
    rate: float
    least: float = -math.inf  # A net value below which nothing is of interest.

    def cutoff(self, net_value: float) -> float:
        return max(net_value + max(self.unit, self.rate * abs(net_value)), self.least)


class _Proposal(NamedTuple):
    """A set that has not been scored, with an estimate of its net value."""

    items: Ints
    net_value: float


class SearchState:
    """Owns the best set and the bounds, and puts both through the gate.

    Sets are compared by their net value, which is their value less `offset`. In a distance problem
    that is the total distance negated, and the offset is the large constant that would swallow it.
    Elsewhere the offset is 0.

    The first set is that of the included items. It may miss a need, but no feasible set is worth
    less, so it can stand for one until one is offered.
    """

    def __init__(
        self, problem: Problem, model: Model, clock: Clock, gap: float | None, goal: Goal | None
    ) -> None:
        self.problem = problem
        self.model = model
        self.clock = clock
        self.gap = gap
        self._goal = goal
        self.offset = model.offset
        self.whole = model.whole and self.offset < EXACT_INTEGERS
        # A penalty for no route can swamp the net value, and a wide tie would hide real distance.
        self._tie = DISTANCE_TIE if model.distance and model.no_route == math.inf else VALUE_TIE
        self.watched: Backend | None = None  # It may find that a user's objective is faulty.

        self.items: Ints = NO_ITEMS  # The best set, beside the included items.
        self.score = model.score(problem.include)  # Of both.
        self.net_value = clock.insist(lambda: self.score.net_value)
        self.base_value = self.value  # Of the included items alone.
        self._proposal: _Proposal | None = None

        self.net_bound = math.inf
        self.linear: LinearBound | None = None  # The tightest so far.
        self.guarantee = 0.0
        self.tighten_net((model.ceiling - self.offset) * (1 + SUM_ROUNDING))

    # The best set.

    @property
    def value(self) -> float:
        return self.net_value + self.offset

    @property
    def is_feasible(self) -> bool:
        """Whether the best set may be returned."""
        return len(self.items) > 0 or not self.problem.has_needs

    def with_included(self, items: Ints) -> Ints:
        return np.concatenate([self.problem.include, items])

    def net_value_of(self, items: Ints) -> float:
        return self.model.score(self.with_included(items)).net_value

    def offer(self, items: Ints, copy: Model | None = None) -> float:
        """Score a set, keep it if it is the best so far, and return its net value.

        `copy` is the model with at least these items' rows nearer at hand.
        """
        return self.offer_score((copy or self.model).score(self.with_included(items)))

    def offer_score(self, score: Score) -> float:
        """Do the same for the score of a set that starts with the included items."""
        check_feasible(score.items, self.problem)
        items = score.items[len(self.problem.include) :]
        replaces_nothing = len(items) and not len(self.items) and score.net_value == self.net_value
        if score.net_value > self.net_value or replaces_nothing or not self.is_feasible:
            self.items = items
            self.score = score
            self.net_value = score.net_value
            self.tighten_net(self.net_bound)
        return score.net_value

    def reorder(self, first: Ints) -> None:
        """Put those of `first` that the best set holds at its front."""
        items = in_front(first, self.items)
        if not np.array_equal(items, self.items):
            self.items = items
            self.score = self.model.score(self.with_included(items))

    # Scoring can take seconds, so a set may wait as a proposal. No result or proof rests on one.

    def propose(self, items: Ints, net_value: float) -> None:
        """Hold a set that looks like the best so far, with an estimate of its net value."""
        self._proposal = _Proposal(items=items, net_value=net_value)
        self._announce()

    def score_proposal(self) -> None:
        """Offer the set that is waiting, if there is one."""
        proposal = self._proposal
        if proposal and not np.array_equal(np.sort(proposal.items), np.sort(self.items)):
            self.offer(proposal.items)
        self._proposal = None

    @property
    def leading_items(self) -> Ints:
        """The proposal, or else the best set."""
        return self._proposal.items if self._proposal else self.items

    @property
    def leading_net_value(self) -> float:
        return self._proposal.net_value if self._proposal else self.net_value

    # The bounds.

    @property
    def upper_bound(self) -> float:
        return self.net_bound + self.offset

    def net_bound_from(self, bound: float) -> float:
        """Turn a bound on the value into one on the net value."""
        return bound - self.offset * (1 - SUM_ROUNDING)

    def bound_from(self, net_bound: float) -> float:
        """Return the inverse of `net_bound_from`."""
        return net_bound + self.offset * (1 - SUM_ROUNDING)

    def tighten(self, bound: float) -> None:
        """Take note of a bound on the value."""
        self.tighten_net(self.net_bound_from(bound))

    def tighten_net(self, net_bound: float) -> None:
        """Take note of a bound on the net value."""
        if self._countable(net_bound):
            net_bound = math.floor(net_bound + abs(net_bound) * SUM_ROUNDING)
        self.net_bound = min(self.net_bound, float(net_bound))
        self._announce()
        # In a user's objective a broken bound is a fault, which is reported at the end.
        if self.model.trusted and not self.model.doubt:
            check_bound(self.net_value, self.net_bound)

    def tighten_by_overestimate(self, overestimate: Overestimate) -> LinearBound:
        """Maximize an overestimate within the budget, and take note of that bound."""
        linear = self._maximized(overestimate)
        if self.linear is None or linear.net_bound < self.linear.net_bound:
            self.linear = linear
        self.tighten_net(linear.net_bound)
        return linear

    def charged(self, overestimate: Overestimate, multipliers: Floats) -> Overestimate:
        """Return an overestimate that heeds the limits too, given a multiplier for each."""
        limits = self.problem.candidate_limits
        if limits is None:
            return overestimate
        multipliers = np.maximum(multipliers, 0)
        constant, gains = limits.charged(overestimate.constant, overestimate.gains, multipliers)
        return Overestimate(constant=constant, gains=gains, multipliers=multipliers)

    def tighten_by_toll(self, overestimate: Overestimate, toll: float) -> LinearBound:
        """Maximize an overestimate with a toll on each item, paid back for as many as can fit.

        That holds only under this budget, so it is not kept as `linear`.
        """
        paid_back = toll * self.problem.most_items
        # A distance's constant is negative, so the two can cancel, and their rounding does not.
        rounding = SUM_ROUNDING * (abs(overestimate.constant) + paid_back)
        with_toll = Overestimate(
            constant=overestimate.constant + paid_back + rounding,
            gains=np.maximum(overestimate.gains - toll, 0),
        )
        linear = self._maximized(with_toll)
        self.tighten_net(linear.net_bound)
        return linear

    def tighten_by_set(self, net_value: float) -> None:
        """Take note that no set beats one of this net value, which needs no allowance."""
        self.net_bound = min(self.net_bound, max(net_value, self.net_value))
        self.tighten_net(self.net_bound)

    def tighten_by_tree(self, bound: float, net_value: float, margin: Margin, error: float) -> None:
        """Take note that the sets from this net value's cutoff up are all within `bound`.

        `error` is how far the tree's arithmetic may be off.
        """
        cutoff = margin.cutoff(net_value)
        if self._countable(cutoff) and bound < cutoff and margin.unit == 1 and error < 0.5:
            self.net_bound = min(self.net_bound, math.ceil(cutoff) - 1.0)
        self.tighten_net(max(bound, cutoff) + error)

    def tighten_by_guarantee(self, ratio: float, most_value: float) -> None:
        """Take note that a run with this worst-case ratio has reached at most `most_value`."""
        if ratio and self.problem.limits is None:  # The paper proves it for a budget alone.
            self.guarantee = max(self.guarantee, ratio)
            self.tighten(most_value / ratio)

    def rule_out_improvement(self) -> None:
        """Take note that no set reaches `net_cutoff`. A tie may still lie above the best set."""
        if self._countable(self.net_value):
            self.tighten_net(self.net_value)
        else:
            self.tighten_net(math.nextafter(self.net_cutoff, -math.inf))

    def reduced_costs(self, linear: LinearBound) -> Floats:
        """Return how far below a bound each candidate takes any set that holds it."""
        return self.problem.candidate_knapsack.reduced_costs(
            linear.overestimate.gains, linear.packing
        )

    # How far the search has to go.

    @property
    def net_cutoff(self) -> float:
        """The least net value that would be an improvement."""
        return self._least_above(self.net_value)

    @property
    def cutoff(self) -> float:
        return self.net_cutoff + self.offset

    @property
    def most_tied_value(self) -> float:
        """The most that a set can be worth without counting as an improvement."""
        return self.value if self._countable(self.net_value) else self.cutoff

    @property
    def optimal(self) -> bool:
        return self.net_bound < self.net_cutoff

    @property
    def ratio(self) -> float:
        """The part of the optimum that the best set is proven to reach."""
        return 1.0 if self.optimal else self.value / self.upper_bound

    def seems_within(self, ratio: float) -> bool:
        """Say whether the leading set reaches this part of the bound, without scoring it."""
        return self.leading_net_value + self.offset >= ratio * self.upper_bound

    @property
    def leading_gap(self) -> float:
        """How far the bound lies above the leading set, as a part of its net value.

        Close to full coverage, it is a part of what is left uncovered.
        """
        net_value = self.leading_net_value
        size = abs(net_value)
        if self.model.saturates:
            size = min(size, self.model.ceiling - net_value)
        return max(self.net_bound - net_value, TINY) / max(size, TINY)

    @property
    def sound(self) -> bool:
        """Whether nothing seen so far speaks against a monotone submodular objective."""
        return not (self.model.doubt or (self.watched and self.watched.fault))

    @property
    def satisfied(self) -> bool:
        """Whether the search may end. It scores a proposal that would be enough."""
        if self._proposal and self._is_enough(self._proposal.net_value):
            self.score_proposal()
        return self.sound and self._is_enough(self.net_value)

    @property
    def enough(self) -> float:
        """About the net value at which a local search may stop."""
        within_gap = self.net_bound - (self.gap or 0.0) * abs(self.net_bound)
        return min(within_gap, self._goal.net_value) if self._goal else within_gap

    @property
    def least_price(self) -> float:
        """The least price of a unit of integer cost that a bound should use."""
        if self._goal is None:
            return 0.0
        return math.ldexp(self._goal.least_price, -self.problem.cost_scale)

    def margin(self, unit: float, error_at: Callable[[float], float] | None = None) -> Margin:
        """Return the margin for a proof to within the gap, or within `unit` if that is more.

        `error_at(net_value)` is what the tree will add to its bound for rounding. It must look that
        far below a goal, or its bound could never fall short of the goal.
        """
        gap = self._gap_at(self.net_value)
        rate = GAP_AIM * gap / (1 + gap)
        least = self._goal.net_value if self._goal else -math.inf
        if self._countable(self.net_bound) and self._countable(self.net_value):
            return Margin(unit=1.0, rate=rate, least=least)
        if self._goal:
            size = abs(self._goal.net_value)
            least -= self._tie / 2 * size
            if error_at:
                least -= 2 * error_at(max(size, abs(self.net_value)))
        # Both stay inside a tie, so that a finished tree proves the set optimal.
        return Margin(unit=max(unit, TINY / 10), rate=max(self._tie / 2, rate), least=least)

    def _maximized(self, overestimate: Overestimate) -> LinearBound:
        knapsack = self.problem.candidate_knapsack
        packing = knapsack.maximize(overestimate.gains, self.problem.budget_left)
        return LinearBound(overestimate=overestimate, packing=packing)

    def _is_enough(self, net_value: float) -> bool:
        if self._goal and not net_value < self._goal.net_value <= self.net_bound:
            return True  # The goal is reached, or out of reach.
        gap = self._gap_at(net_value)
        part = 1 + gap if self.model.distance else 1 - gap
        return self.net_bound < self._least_above(net_value) or net_value >= part * self.net_bound

    def _gap_at(self, net_value: float) -> float:
        """Return the gap that applies. It means nothing while some target has no route."""
        return self.gap if self.gap and -net_value < self.model.least_unreached else 0.0

    def _countable(self, net_value: float) -> bool:
        """Say whether all net values near this one are exact whole numbers."""
        return self.whole and abs(net_value) < EXACT_INTEGERS

    def _least_above(self, net_value: float) -> float:
        if self._countable(net_value):
            return net_value + 1
        return net_value + max(abs(net_value) * self._tie, TINY)

    def _announce(self) -> None:
        net_value = max(self.net_value, self.leading_net_value)
        distance = -net_value if self.model.distance else None
        self.clock.reached(net_value + self.offset, distance)
        self.clock.upper_bound = self.upper_bound


def in_front(first: Ints, items: Ints) -> Ints:
    """Return `items`, starting with those that are in `first`, in its order."""
    front = first[np.isin(first, items)]
    return np.concatenate([front, items[~np.isin(items, front)]])
