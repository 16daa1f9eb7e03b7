"""The reduced problem as compiled loops see it, and its budget in their terms.

A set is worth a constant, its items' own values, each of the first targets' best entry, and a curve
of each other target's sum. The loops take an argument `curves`, which is None if there are no such
other targets. That lets the compiler drop their code.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper, summing
from gpubsm._backends.cpu.limits import LimitRows
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Indices
from gpubsm._search.reduce.curve_loops import curve_value
from gpubsm._support.types import Floats, Ints

SUM_BLOCK = 512  # Long sums are added in blocks of this size, to limit their rounding.
_FREE_ITEM_COST = 1e-3  # Below any integer cost, so a free item is the densest of its gain.


class Entries(NamedTuple):
    """A sparse row for each item."""

    offsets: Ints
    targets: Indices
    entries: Floats


class Rows(NamedTuple):
    """What is fixed about each item, and about the sets of them."""

    n_items: int
    best: Entries  # At the targets that are worth their best entry. These are weighted already.
    sums: Entries  # At the targets that are worth a curve of their sum.
    values: Floats  # What an item adds to any set, beside its entries.
    constant: float
    cancelled: float  # How much of the terms of a bound can cancel, which their rounding does not.
    integer_costs: Ints
    budget: int  # What the included items leave of it.
    most_items: int  # In a set that fits.
    least_price: float  # Of a unit of integer cost, in a bound.
    rounding: float  # A limit on the relative error of a bound.
    stop: Ints  # Loops end once its first entry is set.


class Targets(NamedTuple):
    """What is fixed about each target."""

    n_targets: int
    n_best: int  # So many of the first are worth their best entry.
    n_multipliers: int  # One for each target, and then one for each limit.
    bases: Floats  # Its floor, or the total of the included items.
    highest_multipliers: Floats  # For each multiplier, the height beyond which it is of no use.
    scales: Floats  # How far its multiplier should move, relative to the others.


class Curves(NamedTuple):
    """How each target values its sum. The first `Targets.n_best` places are unused."""

    codes: Ints
    weights: Floats
    caps: Floats


class Reduced(NamedTuple):
    """The first arguments of every loop on the reduced problem."""

    rows: Rows
    targets: Targets
    curves: Curves | None
    limits: LimitRows | None

    @property
    def variant(self) -> "Variant":
        return Variant(has_curves=self.curves is not None, has_limits=self.limits is not None)


class Variant(NamedTuple):
    """Which parts of a loop are compiled."""

    has_curves: bool
    has_limits: bool


def compiled_variants(function: Any, limits_argument: str) -> dict[Variant, Compiled]:
    """Return the forms of a loop. Each is compiled only once some problem calls for it."""
    variants = {}
    for has_curves, has_limits in itertools.product([False, True], repeat=2):
        name = "sums" if has_curves else "best"
        absent = {} if has_curves else {"curves": type(None)}
        if has_limits:
            name += "_limits"
        else:
            absent[limits_argument] = type(None)
        variants[Variant(has_curves, has_limits)] = Compiled(function, name, **absent)
    return variants


def inverse_costs(integer_costs: Ints) -> Floats:
    """Return the factors that turn gains into densities."""
    return 1 / np.maximum(integer_costs, _FREE_ITEM_COST)


@helper
def fits(integer_cost: int, budget_left: int) -> bool:
    """Say whether an item can join a set. This is `Knapsack.fits` for compiled loops."""
    return integer_cost <= budget_left


@helper
def height_at(curves: Curves, target: int, total: float) -> float:
    """Return what a target is worth at a total, before its weight."""
    return curve_value(curves.codes[target], total, curves.caps[target])


@summing
def knapsack_price(densities: Floats, costs: Floats, count: int, budget: float) -> float:
    """Return the density at which a fractional knapsack fills, or 0. It overwrites both arrays.

    It selects by pivots in linear time (Balas and Zemel, 1980). Conditions are used as numbers,
    because branches on them could not be predicted.
    """
    price = 0.0
    while count:
        pivot = densities[count // 2]
        cost_above = 0.0
        cost_tied = 0.0
        for at in range(count):
            cost_above += costs[at] * (densities[at] > pivot)
            cost_tied += costs[at] * (densities[at] == pivot)

        side = 1.0  # Go on among the denser items, or with -1 among the others.
        if cost_above + cost_tied < budget:
            side = -1.0
            budget = budget - cost_above - cost_tied
        else:
            price = pivot
            if cost_above < budget:
                break

        kept = 0
        for at in range(count):
            density = densities[at]
            densities[kept] = density
            costs[kept] = costs[at]
            kept += side * density > side * pivot
        count = kept
    return price
