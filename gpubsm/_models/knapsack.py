"""Which sets fit the budget, and the linear problem that turns an overestimate into a bound."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpubsm._support.tolerances import RUNNING_SUM_ROUNDING
from gpubsm._support.types import Array, Floats, Ints, Mask


@dataclass(frozen=True, kw_only=True)
class Packing:
    """The best fractional choice of items for some gains."""

    value: float  # No feasible set's gains add up to more.
    price: float  # The budget's Lagrange multiplier: what one more unit of integer cost is worth.
    places: Ints  # The items that it takes.
    fractions: Floats  # How much of each.


class Knapsack:
    """The costs of some items, which go by their place among those.

    A set fits if its integer costs add up to at most the budget. Integer sums are exact and the
    same in any order, so every backend agrees on that. A set that is being built is known by the
    budget that it has left, and most methods take one of those for each of several runs.
    """

    def __init__(self, costs: Array, integer_costs: Ints, scale: int = 0) -> None:
        """The integer costs stand for `costs` times two to the power of `scale`."""
        self.integer_costs = integer_costs
        self._costs = costs  # Left as they are, so that the budgets of a frontier share them.
        self._scale = scale

    @property
    def costs(self) -> Floats:
        """The costs on the scale of the integer ones, but not rounded. Greedy divides by them."""
        return self._scaled(self._costs)

    def __getitem__(self, kept: Any) -> Knapsack:
        return type(self)(self._scaled(self._costs[kept]), self.integer_costs[kept])

    def fits(self, budgets_left: Ints) -> Mask:
        """Mark, as (runs, items), the items that can join each run's set."""
        return self.integer_costs <= budgets_left[:, None]

    def all_fit(self, budgets_left: Ints) -> Mask:
        """Mark the runs that any one item can join. It is quicker than `fits`."""
        return budgets_left >= self._dearest

    def left_after(self, budgets_left: Ints | int, sets: Ints) -> Ints:
        """Return what each run has left once its row of `sets` has joined. -1 pads the rows."""
        spent = np.where(sets < 0, 0, self.integer_costs[sets])
        return budgets_left - spent.sum(axis=1)

    def prefixes_fit(self, budgets_left: Ints, sets: Ints) -> Mask:
        """Mark the items in each row of `sets` that fit together with all those before them."""
        return self.integer_costs[sets].cumsum(axis=1) <= budgets_left[:, None]

    def first_that_fit(self, budget_left: int, order: Ints, most: int) -> Ints:
        """Go through `order`, and take up to `most` items that fit together."""
        order = order[self.integer_costs[order] <= budget_left]
        costs = self.integer_costs[order]
        cheapest = int(costs.min(initial=budget_left))
        taken: list[int] = []
        for item, cost in zip(order.tolist(), costs.tolist(), strict=True):
            if len(taken) == most or budget_left < cheapest:
                break
            if cost <= budget_left:
                taken.append(item)
                budget_left -= cost
        return np.array(taken, np.int64)

    def most_items(self, budget_left: int) -> int:
        """Return how many items a set that fits can have at most."""
        limit = budget_left * (1 + RUNNING_SUM_ROUNDING)
        return int(np.searchsorted(self._cheapest_totals, limit, "right"))

    def all_fit_together(self, budget_left: int) -> bool:
        """Say whether the set of all the items fits."""
        if self.most_items(budget_left) < len(self.integer_costs):
            return False
        return sum(self.integer_costs.tolist()) <= budget_left

    def maximize(self, gains: Floats, budget_left: int) -> Packing:
        """Fill a fractional knapsack in order of density (Dantzig, 1957)."""
        density = self.densities(gains)
        densest = largest(density, self.most_items(budget_left) + 1)
        densest = densest[density[densest] > 0]
        densest = densest[np.argsort(-density[densest])]
        costs = self.integer_costs[densest].astype(np.float64)
        spent = costs.cumsum()
        n_whole = int(np.searchsorted(spent, budget_left, "right"))
        if n_whole == len(densest):
            value = float(gains[densest].sum())
            return Packing(value=value, price=0.0, places=densest, fractions=np.ones(n_whole))

        fractions = np.ones(n_whole + 1)
        fractions[-1] = (budget_left - spent[n_whole] + costs[n_whole]) / costs[n_whole]
        price = float(density[densest[n_whole]])
        # The dual form bounds the knapsack at any price, so rounding in `spent` cannot spoil it.
        profits = np.maximum(gains[densest] - price * costs, 0)
        value = price * budget_left + float(profits.sum())
        return Packing(value=value, price=price, places=densest[: n_whole + 1], fractions=fractions)

    def reduced_costs(self, gains: Floats, packing: Packing) -> Floats:
        """Return how far below `packing.value` each item takes any set that holds it."""
        return np.maximum(packing.price * self.integer_costs - gains, 0)

    def densities(self, gains: Floats) -> Floats:
        """Return each item's gain for a unit of integer cost. One that loses ranks by its loss."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gains > 0, gains / self.integer_costs, gains)

    def _scaled(self, costs: Array) -> Floats:
        costs = costs.astype(np.float64, copy=False)
        return np.ldexp(costs, self._scale) if self._scale else costs

    @cached_property
    def _dearest(self) -> int:
        return int(self.integer_costs.max(initial=0))

    @cached_property
    def _cheapest_totals(self) -> Floats:
        return np.sort(self.integer_costs).cumsum(dtype=np.float64)


def largest(scores: Floats, count: int) -> Ints:
    """Return the places of the `count` highest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    if count <= 0:
        return np.arange(0)
    first = len(scores) - count
    return np.argpartition(scores, first)[first:]
