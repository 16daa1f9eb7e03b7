"""The reduced problem, as the compiled search and proof see it, and what both do with it.

Their `curve` argument is None for facility location and coverage, where a target is worth its best
entry. Otherwise it names the concave curve of the sum of a target's entries.
"""

from typing import NamedTuple

from gpubsm._backends.cpu.intrinsics import summing
from gpubsm._backends.cpu.records import Indices
from gpubsm._support.types import Floats, Ints


class Reduced(NamedTuple):
    """Sparse rows in float64. Without a curve, entries and `base` are weighted already."""

    n_items: int
    n_targets: int
    offsets: Ints
    targets: Indices
    entries: Floats
    integer_costs: Ints
    budget_left: int
    most_items: int  # In a set that fits.
    rounding: float  # A limit on the relative error of a bound.
    least_price: float
    base: Floats  # Per target: its floor, or the total of the included items.
    tops: Floats  # The highest level that can be of use.
    scales: Floats  # How far its level should move, relative to the others.
    weights: Floats
    caps: Floats
    stop: Ints


@summing
def fill_price(keys: Floats, costs: Floats, count: int, budget_left: float) -> float:
    """The density at which a fractional knapsack fills, or 0. It overwrites both arrays."""
    price = 0.0
    while count:
        pivot, over, tied = keys[count // 2], 0.0, 0.0
        for at in range(count):
            over += costs[at] * (keys[at] > pivot)
            tied += costs[at] * (keys[at] == pivot)
        sign, kept = 1.0, 0
        if over + tied < budget_left:
            sign, budget_left = -1.0, budget_left - over - tied
        else:
            price = pivot
            if over < budget_left:
                break
        for at in range(count):
            key = keys[at]
            keys[kept], costs[kept] = key, costs[at]
            kept += sign * key > sign * pivot
        count = kept
    return price
