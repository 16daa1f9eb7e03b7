"""Costs, budgets, `include` and `exclude`, checked and in the form that the engine uses."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._models.model import Model
from gpubsm._support.inputs import (
    all_whole,
    checked_number,
    checked_vector,
    index_labels,
    is_pandas,
    positions,
)
from gpubsm._support.types import Array, Floats, Ints

_SLACK = Fraction(1, 10**12)
_TICK_BITS = 61  # Two costs or budgets can be added without overflowing int64.


def to_integer_costs(costs: Array, budget: Fraction) -> tuple[Ints, int, int]:
    """The rule for what fits: a set fits if its ticks add up to at most the limit.

    Integer sums are exact and the same in any order, so every backend agrees. Whole costs are their
    own ticks. Fractional costs or budgets get a relative slack of 1e-12. Returns the ticks, the
    limit, and the power of two that turns costs into ticks.
    """
    whole = all_whole(costs)
    # Anything from twice the total up buys everything.
    with np.errstate(over="ignore"):
        plenty = Fraction(min(float(costs.sum(dtype=np.float64)), 1e308)) * 2
    loose = min(budget * (1 + _SLACK), plenty)
    # The slack stops at the next whole number, so that a larger budget never buys less.
    limit = min(loose, Fraction(math.ceil(budget)))
    if whole and limit < 2**_TICK_BITS:
        too_much = 2 << _TICK_BITS
        integer_costs = np.where(costs.astype(np.float64) < too_much, costs, 0).astype(np.int64)
        integer_costs[(integer_costs == 0) & (costs > 0)] = too_much
        return integer_costs, math.floor(limit), 0
    if costs.dtype.kind != "f":
        raise ValueError(
            f"budget is {int(limit)}; to compare exactly, scale it and costs below 2**61"
        )
    shift = _TICK_BITS - 1 - (loose.numerator.bit_length() - loose.denominator.bit_length())
    with np.errstate(over="ignore"):
        scaled = np.ceil(np.ldexp(costs.astype(np.float64), shift))
    integer_costs = np.clip(scaled, costs > 0, 2.0 ** (_TICK_BITS + 1)).astype(np.int64)
    budget_left = math.floor(loose * Fraction(2) ** shift)
    # Each cost was rounded up by under a tick. For millions of items the slack might not cover it.
    cheapest = int(integer_costs.min(initial=1 << 62, where=integer_costs > 0))
    lost = min(len(integer_costs), budget_left // cheapest + 1) if budget_left else 0
    return integer_costs, budget_left + max(0, lost - math.floor(budget_left * _SLACK)), shift


def exact_budget(budget: Any, name: str = "budget") -> Fraction:
    number = checked_number(budget, name)
    return Fraction(int(budget) if isinstance(budget, numbers.Integral) else number)


class Goal(NamedTuple):
    """Turns a problem into the question whether its budget can reach a merit."""

    net_value: float
    effort: float  # A factor on the counted work; infinite to go on until it is settled.
    least_price: float = 0.0  # Of a unit of cost, for a bound that would otherwise go flat.


class Problem:
    """`budget_left` is what `include` leaves of the budget, in ticks."""

    goal: Goal | None = None

    def __init__(
        self, model: Model, budget: Fraction | None, costs: Any, include: Any, exclude: Any
    ) -> None:
        """Without a budget, all items fit."""
        n_items, labels = model.n_items, model.labels
        given = np.ones(n_items, np.int64)
        if costs is not None:
            if labels is None and isinstance(costs, Mapping) and set(costs) != set(range(n_items)):
                raise ValueError(
                    "costs has names, but the items have none; pass a list in row order"
                )
            given = checked_vector(costs, "costs", n_items, labels, "item")
            if labels is None and is_pandas(costs, "Series"):
                labels = index_labels(costs.index)
        self.labels = None if isinstance(labels, range) else labels
        self.costs, self.equal_costs = given, bool((given == given[:1]).all())
        self.include = positions(include, "include", n_items, labels, warn=True)
        self.exclude = positions(exclude, "exclude", n_items, labels, warn=True)
        for item in np.intersect1d(self.include, self.exclude)[:1]:
            name = item if self.labels is None else repr(self.labels[item])
            raise ValueError(f"item {name} is in both include and exclude; drop it from one")
        if budget is None:
            prices = given.tolist()
            budget = Fraction(
                math.fsum(prices) * (1 + 1e-9) if given.dtype.kind == "f" else sum(prices)
            )
        self._set_budget(budget)

    def with_budget(self, budget: Fraction) -> Problem:
        """Each budget has ticks of its own, because a much larger one's would be too coarse."""
        other = copy.copy(self)
        other._set_budget(budget)
        return other

    def holding(self, items: Ints, budget: Fraction) -> Problem:
        other = copy.copy(self)
        other.include = items
        other._set_budget(budget)
        return other

    @property
    def effort(self) -> float:
        return min(self.goal.effort, 1.0) if self.goal else 1.0

    @property
    def least_price(self) -> float:
        """Per tick."""
        return math.ldexp(self.goal.least_price, -self._shift) if self.goal else 0.0

    @property
    def most_items(self) -> int:
        """The size of the largest set that fits, beside the included items."""
        totals = np.sort(self.integer_costs[self.candidates]).cumsum(dtype=np.float64)
        return int(np.searchsorted(totals, self.budget_left, "right"))

    def labels_of(self, items: Ints) -> list[Hashable] | None:
        return None if self.labels is None else [self.labels[item] for item in items.tolist()]

    def pool(self, items: Ints, gains: Floats) -> Pool:
        costs = np.ldexp(self.costs[items].astype(np.float64, copy=False), self._shift)
        return Pool(items, costs, self.integer_costs[items], gains, np.zeros(len(items)))

    def _set_budget(self, budget: Fraction) -> None:
        self.budget = budget
        self.integer_costs, limit, self._shift = to_integer_costs(self.costs, budget)
        self.budget_left = limit - sum(self.integer_costs[self.include].tolist())
        if self.budget_left < 0:
            raise ValueError(
                f"include costs {sum(self.costs[self.include].tolist()):.12g}, more than the "
                f"budget of {float(budget):.12g}; include less or raise the budget"
            )
        eligible = self.integer_costs <= self.budget_left
        eligible[self.include] = eligible[self.exclude] = False
        self.candidates = np.flatnonzero(eligible)

        # With costs of 2, a budget of 5 is one of 4. That tightens the bounds.
        integer_costs = self.integer_costs[self.candidates]
        if (
            np.gcd.reduce(integer_costs[:64]) != 1
            and (step := int(np.gcd.reduce(integer_costs))) > 1
        ):
            self.budget_left -= self.budget_left % step
