"""Turn costs and a budget into integers, so that what fits never depends on rounding."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpubsm._support.inputs import all_whole
from gpubsm._support.tolerances import EXACT_BUDGET_SLACK
from gpubsm._support.types import Array, Ints

_BITS = 61  # Two costs or budgets of this size can be added without overflowing int64.
_TOO_DEAR = 2 << _BITS  # Stands for every cost that no budget affords.
_LARGEST_TOTAL = 1e308
_FIRST_LOOK = 64  # So many costs nearly always show that there is no common step.


class IntegerCosts(NamedTuple):
    """A set fits if its `costs` add up to at most `budget`."""

    costs: Ints
    budget: int
    scale: int  # The real costs were multiplied by two to this power.


def to_integer_costs(costs: Array, budget: Fraction) -> IntegerCosts:
    """Keep whole costs as they are, and scale up others. A fractional budget gets its slack."""
    with np.errstate(over="ignore"):
        total = min(float(costs.sum(dtype=np.float64)), _LARGEST_TOTAL)
    # Anything from twice the total up buys everything.
    loose = min(budget * (1 + EXACT_BUDGET_SLACK), 2 * Fraction(total))
    # The slack stops at the next whole number, so that a larger budget never buys less.
    limit = min(loose, Fraction(math.ceil(budget)))
    if all_whole(costs) and limit < 2**_BITS:
        return _whole(costs, math.floor(limit))
    if costs.dtype.kind != "f":
        raise ValueError(
            f"budget is {int(limit)}; to compare exactly, scale it and costs below 2**61"
        )
    return _scaled(costs, loose)


def common_step(costs: Ints) -> int:
    """Return the greatest number that divides all the costs, or 1."""
    if np.gcd.reduce(costs[:_FIRST_LOOK]) == 1:
        return 1
    return max(1, int(np.gcd.reduce(costs)))


def _whole(costs: Array, budget: int) -> IntegerCosts:
    too_dear = costs.astype(np.float64) >= _TOO_DEAR
    integer_costs = np.where(too_dear, 0, costs).astype(np.int64)
    integer_costs[too_dear] = _TOO_DEAR
    return IntegerCosts(costs=integer_costs, budget=budget, scale=0)


def _scaled(costs: Array, budget: Fraction) -> IntegerCosts:
    """Scale the budget to just below 2**61, and round each cost up."""
    budget_bits = budget.numerator.bit_length() - budget.denominator.bit_length()
    scale = _BITS - 1 - budget_bits
    with np.errstate(over="ignore"):
        scaled = np.ceil(np.ldexp(costs.astype(np.float64), scale))
    least = np.where(costs > 0, 1.0, 0.0)  # Only what is free may cost nothing.
    integer_costs = np.clip(scaled, least, float(_TOO_DEAR)).astype(np.int64)
    limit = math.floor(budget * Fraction(2) ** scale)

    # Each cost rose by less than 1. For millions of items, the slack might not cover that.
    cheapest = int(integer_costs.min(initial=_TOO_DEAR, where=integer_costs > 0))
    most_risen = min(len(costs), limit // cheapest + 1) if limit else 0
    uncovered = max(0, most_risen - math.floor(limit * EXACT_BUDGET_SLACK))
    return IntegerCosts(costs=integer_costs, budget=limit + uncovered, scale=scale)
