"""The fractional knapsack, which turns a linear overestimate of f into a bound."""

from dataclasses import dataclass

import numpy as np

from gpubsm._backends.protocol import Pool
from gpubsm._support.types import Floats, Ints


@dataclass(frozen=True)
class Packing:
    value: float
    price: float  # The density, per tick, at which the knapsack fills.
    places: Ints
    fractions: Floats


@dataclass(frozen=True)
class Cut:
    """Every set is worth at most `constant` plus the `gains` of its pool items."""

    constant: float
    gains: Floats


def densities(gains: Floats, integer_costs: Ints) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gains > 0, gains / integer_costs, 0.0)


def largest(scores: Floats, count: int) -> Ints:
    """The places of the `count` highest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    if count <= 0:
        return np.arange(0)
    return np.argpartition(scores, len(scores) - count)[len(scores) - count :]


def pack(gains: Floats, pool: Pool, budget_left: int) -> Packing:
    density = densities(gains, pool.integer_costs)
    top = largest(density, pool.most_items(budget_left) + 1)
    top = top[density[top] > 0]
    top = top[np.argsort(-density[top])]
    integer_costs = pool.integer_costs[top].astype(np.float64)
    spent = integer_costs.cumsum()
    whole = int(np.searchsorted(spent, budget_left, "right"))
    if whole == len(top):
        return Packing(float(gains[top].sum()), 0.0, top, np.ones(whole))
    fractions = np.ones(whole + 1)
    fractions[-1] = (budget_left - spent[whole] + integer_costs[whole]) / integer_costs[whole]
    price = float(density[top[whole]])
    # The dual form bounds the knapsack for any price, so rounding in `spent` cannot spoil it.
    value = price * budget_left + float(np.maximum(gains[top] - price * integer_costs, 0).sum())
    return Packing(value, price, top[: whole + 1], fractions)
