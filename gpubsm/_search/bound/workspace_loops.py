"""A thread's working memory for one node's Lagrangian bound, and what the loops read from it."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._search.bound.stack_loops import PRICE, TIED_FRACTION, TOLL, Stack
from gpubsm._search.reduce.reduced_loops import Rows, Targets, inverse_costs
from gpubsm._support.types import Floats, Ints


class ItemWorkspace(NamedTuple):
    """A thread's working memory for the items of one node."""

    figures: Floats  # Those of its stack.
    budget_left: Ints  # One number: what the items that are fixed in leave.
    items_left: Ints  # One number: how many more than those can fit at most.
    fixed_value: Floats  # One number: the constant, and those items' own values.
    free: Ints  # The free items that fit, at the front.
    gains: Floats
    inverse_costs: Floats
    shares: Floats  # A running mean of each item's fraction in the knapsack.
    promising: Bytes  # Whether it has ever come near the knapsack.
    starts: Ints  # Each item's row in the two arrays below.
    ends: Ints
    targets: Indices  # These are copies of just those of `Rows.best` that can gain.
    entries: Floats
    densities: Floats  # Scratch for the knapsack, as are the next two.
    costs: Floats
    taken: Ints
    # Only under limits:
    rooms: Ints  # What the items that are fixed in leave of each.
    spare_rooms: Ints  # Scratch.
    excesses: Floats  # How far the last knapsack overused each, in units.
    dampings: Floats  # A factor on each one's stride.
    charges: Floats  # What has been taken from each item's gain.


class TargetWorkspace(NamedTuple):
    """A thread's working memory for the targets of one node. The limits' figures follow theirs."""

    totals: Floats  # Of the items that are fixed in.
    multipliers: Floats
    lowest: Floats  # A multiplier may not go below this.
    direction: Floats
    scratch: Floats
    strides: Floats  # How far a multiplier moves in a full step.
    descents: Floats  # How far that lowers the bound.
    # Only for a curve:
    heights: Floats  # The weighted tangent's height at the total.
    slopes: Floats
    touches: Floats  # How far beyond the total the tangent touches the curve.


def new_item_workspace(rows: Rows, stack: Stack, n_limits: int) -> ItemWorkspace:
    n_items = rows.n_items
    return ItemWorkspace(
        figures=stack.figures,
        budget_left=np.zeros(1, np.int64),
        items_left=np.zeros(1, np.int64),
        fixed_value=np.zeros(1),
        free=np.empty(n_items, np.int64),
        gains=np.zeros(n_items),
        inverse_costs=inverse_costs(rows.integer_costs),
        shares=np.zeros(n_items),
        promising=np.zeros(n_items, np.uint8),
        starts=np.empty(n_items, np.int64),
        ends=np.empty(n_items, np.int64),
        targets=np.empty_like(rows.best.targets),
        entries=np.empty_like(rows.best.entries),
        densities=np.zeros(n_items),
        costs=np.zeros(n_items),
        taken=np.empty(n_items, np.int64),
        rooms=np.empty(n_limits, np.int64),
        spare_rooms=np.empty(n_limits, np.int64),
        excesses=np.zeros(n_limits),
        dampings=np.ones(n_limits),
        charges=np.zeros(n_items),
    )


def new_target_workspace(targets: Targets) -> TargetWorkspace:
    arrays = {name: np.zeros(targets.n_multipliers) for name in TargetWorkspace._fields}
    # These are final for a best entry. A curve's follow its tangent.
    arrays["strides"][: targets.n_targets] = targets.scales
    arrays["descents"][: targets.n_targets] = targets.scales
    return TargetWorkspace(**arrays)


@helper
def density(by_item: ItemWorkspace, item: int) -> float:
    return (by_item.gains[item] - by_item.figures[TOLL]) * by_item.inverse_costs[item]


@helper
def profit(rows: Rows, by_item: ItemWorkspace, item: int) -> float:
    """Return what an item gains beyond the toll and the price of its cost."""
    charge = by_item.figures[TOLL] + by_item.figures[PRICE] * rows.integer_costs[item]
    return by_item.gains[item] - charge


@helper
def packed_fraction(by_item: ItemWorkspace, item: int) -> float:
    """Return how much of an item the last knapsack took."""
    price = by_item.figures[PRICE]
    if density(by_item, item) > price:
        return 1.0
    return by_item.figures[TIED_FRACTION] if density(by_item, item) == price else 0.0
