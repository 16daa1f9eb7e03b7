"""One step of the descent on the Lagrangian and tangent bounds, in compiled pieces.

For any levels, a set is worth at most the targets' heights plus its free items' gains above them.
A step sweeps the gains, packs them in a fractional knapsack, and raises the level of each target
that the knapsack uses more than once.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import from_index, helper, routine, summing
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._models import curves
from gpubsm._search.reduce.curve_loops import curve_curvature, curve_slope, curve_value
from gpubsm._search.reduce.reduced_loops import Reduced, fill_price
from gpubsm._support.types import Floats, Ints

# Slots of `Desk.numbers`. A set worth CUTOFF would count as better. FOUND is the value of the best
# set seen, and PACE the length of a step. The knapsack holds PART of each item at its PRICE.
WORK, CUTOFF, FOUND, PACE, PRICE, PART, N_NUMBERS = range(7)

CAP = curves.CAP.code
_MOMENTUM = 0.7


class Desk(NamedTuple):
    """One thread's stack of nodes and working memory."""

    capacity: int
    roles: Bytes  # (capacity, items)
    levels: Floats  # (capacity, targets)
    bounds: Floats
    numbers: Floats
    budget_left: Ints  # What the items that are in leave of it.
    found: Bytes  # The roles of the best set seen.
    free: Ints
    gains: Floats  # Per item.
    rates: Floats
    shares: Floats  # Its running part in the knapsack.
    warm: Bytes
    starts: Ints  # Its row in `targets` and `entries`. Without a curve, those are short copies.
    ends: Ints
    targets: Indices
    entries: Floats
    keys: Floats
    costs: Floats
    state: Floats  # Per target: what the items that are in make of it.
    lowest: Floats  # The level that it may not go below.
    current: Floats
    direction: Floats
    spare: Floats
    strides: Floats  # With a curve: how far a level moves,
    heights: Floats  # the tangent's height at the state,
    slopes: Floats  # its slope,
    touches: Floats  # and how far from the state it touches the curve.


def new_desk(problem: Reduced, curved: bool, capacity: int) -> Desk:
    n, m = problem.n_items, problem.n_targets
    stack = np.empty((capacity, n), np.uint8), np.empty((capacity, m)), np.empty(capacity)
    (found, warm), (gains, shares, keys, costs) = np.zeros((2, n), np.uint8), np.zeros((4, n))
    by_item = (
        np.empty(n, np.int64),
        gains,
        1 / np.maximum(problem.integer_costs, 1e-3),
        shares,
        warm,
    )
    rows = problem.offsets[:-1], problem.offsets[1:], problem.targets, problem.entries
    scratch = rows if curved else map(np.empty_like, rows)
    head = capacity, *stack, np.zeros(N_NUMBERS), np.zeros(1, np.int64), found
    return Desk._make([*head, *by_item, *scratch, keys, costs, *np.zeros((9, m))])


@routine
def fold(problem: Reduced, curve: int | None, state: Floats, item: int) -> None:
    for place in range(problem.offsets[item], problem.offsets[item + 1]):
        target = problem.targets[place]
        if curve is None:
            state[target] = max(state[target], problem.entries[place])
        else:
            state[target] += problem.entries[place]


@summing
def total(values: Floats, count: int) -> float:
    found = 0.0
    for low in range(0, count, 512):  # In blocks, to limit the rounding.
        block, part = from_index(values, low), 0.0
        for at in range(min(512, count - low)):
            part += block[at]
        found += part
    return found


@routine
def confine(problem: Reduced, curve: int | None, desk: Desk, count: int, reach: float) -> None:
    """Let levels fall only by `reach` of their scales, and copy just the entries above that."""
    for target in range(problem.n_targets):
        lowest = desk.state[target]
        if curve is None:
            lowest = max(lowest, desk.current[target] - reach * problem.scales[target])
        elif curve == CAP:
            lowest = 0.0
        desk.lowest[target], desk.current[target] = lowest, max(desk.current[target], lowest)
    if curve is None:
        end = 0
        for at in range(count):
            item = desk.free[at]
            desk.starts[item], low, high = end, problem.offsets[item], problem.offsets[item + 1]
            for place in range(low, high):
                target, entry = problem.targets[place], problem.entries[place]
                desk.targets[end], desk.entries[end] = target, entry
                end += entry > desk.lowest[target]
            desk.ends[item] = end
            desk.numbers[WORK] += 2 * (high - low)


@routine
def _draw_tangents(problem: Reduced, curve: int, desk: Desk) -> None:
    """A level is the total at which the tangent touches. At a cap, it is the slope given up."""
    for target in range(problem.n_targets):
        base, level, cap = desk.state[target], desk.current[target], problem.caps[target]
        weight, scale = problem.weights[target], problem.scales[target]
        if curve == CAP:
            touch, slope, stride = max(cap - base, 0.0), 1 - level, 1.0
            top, cost = min(base, cap) + level * touch, touch
        else:
            level = max(level, base)
            touch, top = level - base, curve_value(curve, level, cap)
            stride = touch + scale
            slope = curve_slope(curve, level, cap)
            bend = curve_curvature(curve, level + scale, cap)
            if not weight * slope < math.inf:
                touch, top, slope = 0.0, curve_value(curve, base, cap), 0.0
            top, cost = top - touch * slope, stride * bend * stride
        desk.heights[target], desk.slopes[target] = weight * top, weight * slope
        desk.touches[target], desk.strides[target] = touch, stride
        desk.spare[target] = weight * cost if cost < math.inf else 0.0
    desk.numbers[WORK] += 40 * problem.n_targets


@routine
def _sweep(problem: Reduced, curve: int | None, desk: Desk, count: int) -> None:
    cells = 0
    for at in range(count):
        item, gain, other = desk.free[at], 0.0, 0.0  # Two sums keep the adder busy.
        for place in range(desk.starts[item], desk.ends[item]):
            target, entry = desk.targets[place], desk.entries[place]
            if curve is None:
                rise = max(entry - desk.current[target], 0.0)
            elif entry <= desk.touches[target]:
                rise = entry * desk.slopes[target]
            else:
                top = curve_value(curve, desk.state[target] + entry, problem.caps[target])
                rise, cells = problem.weights[target] * top - desk.heights[target], cells + 12
            gain, other = other, gain + rise
        desk.gains[item], cells = gain + other, cells + desk.ends[item] - desk.starts[item]
    desk.numbers[WORK] += 1.5 * cells + 40 * count


@routine
def price_at(problem: Reduced, desk: Desk, count: int, budget_left: float) -> float:
    for at in range(count):
        item = desk.free[at]
        desk.keys[at], desk.costs[at] = key(desk, item), problem.integer_costs[item]
    return fill_price(desk.keys, desk.costs, count, budget_left)


@helper
def key(desk: Desk, item: int) -> float:
    return desk.gains[item] * desk.rates[item]


@helper
def evaluate(problem: Reduced, curve: int | None, desk: Desk, count: int) -> float:
    """The bound on sets of the first `count` free items, rounded up."""
    if curve is None:
        constant = total(desk.current, problem.n_targets)
    else:
        _draw_tangents(problem, curve, desk)
        constant = total(desk.heights, problem.n_targets)
    _sweep(problem, curve, desk, count)
    left = float(desk.budget_left[0])
    price = max(price_at(problem, desk, count, left), problem.least_price)
    packed, tied = price * left, 0.0  # The dual form is a bound at any price.
    for at in range(count):
        item, cost = desk.free[at], float(problem.integer_costs[desk.free[at]])
        packed += max(desk.gains[item] - price * cost, 0.0)
        left, tied = (
            left - cost * (key(desk, item) > price),
            tied + cost * (key(desk, item) == price),
        )
    desk.numbers[PRICE], desk.numbers[PART] = (
        price,
        min(left / tied, 1.0) if price > 0 and tied > 0 else 0.0,
    )
    return constant + packed + problem.rounding * (abs(constant) + packed)


@routine
def aim(problem: Reduced, curve: int | None, desk: Desk, count: int) -> None:
    """Add to the direction how much of each target the knapsack uses."""
    price, part = desk.numbers[PRICE], desk.numbers[PART]
    for at in range(count):
        item = desk.free[at]
        share = 1.0 if key(desk, item) > price else part * (key(desk, item) == price)
        desk.shares[item] += 0.1 * (share - desk.shares[item])
        if share > 0:
            for place in range(desk.starts[item], desk.ends[item]):
                target, entry = desk.targets[place], desk.entries[place]
                if curve is None:
                    desk.direction[target] += share * (entry >= desk.current[target])
                else:
                    desk.direction[target] += share * min(entry / desk.touches[target], 1.0)
            desk.numbers[WORK] += 3 * (desk.ends[item] - desk.starts[item])


@summing
def move(problem: Reduced, curve: int | None, desk: Desk, fall: float) -> bool:
    """Move the levels so far that a linear bound would drop by `fall`. False if none can move."""
    strides = costs = problem.scales
    if curve is not None:
        strides, costs = desk.strides, desk.spare
    descent = 0.0
    for target in range(problem.n_targets):
        level, way = desk.current[target], desk.direction[target] - 1
        way *= (level > desk.lowest[target]) & (way < 0) | (level < problem.tops[target]) & (
            way > 0
        )
        desk.direction[target] = way
        descent += costs[target] * way * way
    length = min(fall / descent, 1.0) if descent > 0 else 0.0
    for target in range(problem.n_targets):
        level = desk.current[target] + length * strides[target] * desk.direction[target]
        desk.current[target] = max(min(level, problem.tops[target]), desk.lowest[target])
        desk.direction[target] *= _MOMENTUM
    desk.numbers[WORK] += 200 + 4 * problem.n_targets
    return length > 0
