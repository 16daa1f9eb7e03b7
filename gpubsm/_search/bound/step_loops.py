"""One subgradient step on the Lagrangian bound of the reduced problem, in compiled pieces.

`relaxations.py` explains the bound and its multipliers. A step sweeps the items' gains, packs them
in a fractional knapsack, and raises the multiplier of each target that the knapsack uses more than
once. In the loops over entries, conditions are used as numbers, because branches would be slower.
"""

import math

from gpubsm._backends.cpu.intrinsics import from_index, helper, routine, summing
from gpubsm._backends.cpu.limits import LimitRows
from gpubsm._models.curves import CAP
from gpubsm._search.bound.charge_loops import charge
from gpubsm._search.bound.relaxations import MOMENTUM
from gpubsm._search.bound.stack_loops import PRICE, TIED_FRACTION, TOLL, WORK
from gpubsm._search.bound.workspace_loops import (
    ItemWorkspace,
    TargetWorkspace,
    density,
    packed_fraction,
    profit,
)
from gpubsm._search.reduce.curve_loops import curve_curvature, curve_slope, curve_value
from gpubsm._search.reduce.reduced_loops import (
    SUM_BLOCK,
    Curves,
    Rows,
    Targets,
    height_at,
    knapsack_price,
)
from gpubsm._support.types import Floats

_CAP = CAP.code

_SHARE_MEMORY = 0.1  # The weight of the latest knapsack in an item's running share.

_MOST_TOLLS = 6  # That one step tries.
_COUNT_SLACK = 1e-3  # A knapsack that takes so little more than fits is not worth a toll.

# Counted work: for an entry, an item or a target, and for one step.
_COPY_WORK = 2
_ENTRY_WORK = 1.5
_CURVE_ENTRIES = 12  # Evaluating a curve takes as long as so many entries.
_ITEM_WORK = 40
_TOLL_WORK = 20
_TANGENT_WORK = 40
_USE_WORK = 3
_MOVE_WORK = 4
_STEP_WORK = 200


@routine
def raise_to_row(rows: Rows, totals: Floats, item: int) -> None:
    """Raise the totals of the targets that are worth their best entry to an item's entries."""
    best = rows.best
    for place in range(best.offsets[item], best.offsets[item + 1]):
        target = best.targets[place]
        totals[target] = max(totals[target], best.entries[place])


@routine
def fold(rows: Rows, curves: Curves | None, totals: Floats, item: int) -> None:
    """Fold all of an item's entries into the totals."""
    raise_to_row(rows, totals, item)
    if curves is not None:
        sums = rows.sums
        for place in range(sums.offsets[item], sums.offsets[item + 1]):
            totals[sums.targets[place]] += sums.entries[place]


@summing
def sum_of(values: Floats, count: int) -> float:
    total = 0.0
    for first in range(0, count, SUM_BLOCK):
        block = from_index(values, first)
        subtotal = 0.0
        for at in range(min(SUM_BLOCK, count - first)):
            subtotal += block[at]
        total += subtotal
    return total


@routine
def confine(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
    most_fall: float,
) -> None:
    """Let multipliers fall only by `most_fall` of their scales, and copy the entries above that."""
    for target in range(targets.n_targets):
        multiplier = by_target.multipliers[target]
        lowest = by_target.totals[target]
        if target < targets.n_best:
            lowest = max(lowest, multiplier - most_fall * targets.scales[target])
        elif curves is not None and curves.codes[target] == _CAP:
            lowest = 0.0
        by_target.lowest[target] = lowest
        by_target.multipliers[target] = max(multiplier, lowest)

    best = rows.best
    end = 0
    for at in range(n_free):
        item = by_item.free[at]
        first = best.offsets[item]
        last = best.offsets[item + 1]
        by_item.starts[item] = end
        for place in range(first, last):
            target = best.targets[place]
            entry = best.entries[place]
            by_item.targets[end] = target
            by_item.entries[end] = entry
            end += entry > by_target.lowest[target]
        by_item.ends[item] = end
        by_item.figures[WORK] += _COPY_WORK * (last - first)


@routine
def _draw_tangents(targets: Targets, curves: Curves, by_target: TargetWorkspace) -> None:
    """Turn each multiplier into a line that lies on or above its target's curve."""
    for target in range(targets.n_best, targets.n_targets):
        total = by_target.totals[target]
        multiplier = by_target.multipliers[target]
        curve = curves.codes[target]
        weight = curves.weights[target]
        cap = curves.caps[target]
        if curve == _CAP:
            touch = max(cap - total, 0.0)
            slope = 1 - multiplier
            height = min(total, cap) + multiplier * touch
            stride = 1.0
            descent = touch
        else:
            point = max(multiplier, total)
            touch = point - total
            slope = curve_slope(curve, point, cap)
            height = curve_value(curve, point, cap)
            stride = touch + targets.scales[target]
            curvature = curve_curvature(curve, point + targets.scales[target], cap)
            descent = stride * curvature * stride
            if not weight * slope < math.inf:  # An upright tangent gives way to the curve itself.
                touch = 0.0
                slope = 0.0
                height = curve_value(curve, total, cap)
            height -= touch * slope
        by_target.heights[target] = weight * height
        by_target.slopes[target] = weight * slope
        by_target.touches[target] = touch
        by_target.strides[target] = stride
        by_target.descents[target] = weight * descent if descent < math.inf else 0.0


@routine
def _sweep(rows: Rows, by_item: ItemWorkspace, by_target: TargetWorkspace, n_free: int) -> None:
    """Set each free item's gain to its own value and what its entries have above multipliers."""
    n_entries = 0
    for at in range(n_free):
        item = by_item.free[at]
        gain = rows.values[item]
        other_gain = 0.0  # Two sums in turn keep the adder busy.
        for place in range(by_item.starts[item], by_item.ends[item]):
            gain += max(by_item.entries[place] - by_target.multipliers[by_item.targets[place]], 0.0)
            gain, other_gain = other_gain, gain
        by_item.gains[item] = gain + other_gain
        n_entries += by_item.ends[item] - by_item.starts[item]
    by_item.figures[WORK] += _ENTRY_WORK * n_entries + _ITEM_WORK * n_free


@routine
def _sweep_curves(
    rows: Rows, curves: Curves, by_item: ItemWorkspace, by_target: TargetWorkspace, n_free: int
) -> None:
    """Add what the free items gain along each tangent, and beyond its touch along the curve."""
    sums = rows.sums
    n_entries = 0
    for at in range(n_free):
        item = by_item.free[at]
        gain = by_item.gains[item]
        other_gain = 0.0
        for place in range(sums.offsets[item], sums.offsets[item + 1]):
            target = sums.targets[place]
            entry = sums.entries[place]
            if entry <= by_target.touches[target]:
                gain += entry * by_target.slopes[target]
            else:
                height = height_at(curves, target, by_target.totals[target] + entry)
                gain += curves.weights[target] * height - by_target.heights[target]
                n_entries += _CURVE_ENTRIES
            gain, other_gain = other_gain, gain
        by_item.gains[item] = gain + other_gain
        n_entries += sums.offsets[item + 1] - sums.offsets[item]
    by_item.figures[WORK] += _ENTRY_WORK * n_entries


@routine
def price_at(rows: Rows, by_item: ItemWorkspace, n_free: int, budget: float) -> float:
    """Return the density at which the free items fill this budget."""
    for at in range(n_free):
        item = by_item.free[at]
        by_item.densities[at] = density(by_item, item)
        by_item.costs[at] = rows.integer_costs[item]
    return knapsack_price(by_item.densities, by_item.costs, n_free, budget)


@routine
def _pack(rows: Rows, by_item: ItemWorkspace, n_free: int, toll: float) -> tuple[float, float]:
    """Fill the knapsack under a toll. Return its bound, and how many items it takes too many."""
    figures = by_item.figures
    figures[TOLL] = toll
    left = float(by_item.budget_left[0])
    price = max(price_at(rows, by_item, n_free, left), rows.least_price)
    figures[PRICE] = price
    packed = price * left + toll * by_item.items_left[0]  # The dual form, a bound at any prices.
    cost_tied = 0.0
    n_whole = 0
    n_tied = 0
    for at in range(n_free):
        item = by_item.free[at]
        cost = float(rows.integer_costs[item])
        packed += max(profit(rows, by_item, item), 0.0)
        is_whole = density(by_item, item) > price
        is_tied = density(by_item, item) == price
        left -= cost * is_whole
        n_whole += is_whole
        cost_tied += cost * is_tied
        n_tied += is_tied
    figures[TIED_FRACTION] = 0.0
    if price > 0 and cost_tied > 0:
        figures[TIED_FRACTION] = min(left / cost_tied, 1.0)
    return packed, n_whole + figures[TIED_FRACTION] * n_tied - by_item.items_left[0]


@routine
def _pack_within_count(rows: Rows, by_item: ItemWorkspace, n_free: int) -> float:
    """Return a bound on the free items' gains, which also heeds how many of them can fit.

    Where all items gain about the same, the knapsack's last fraction is an item too many (Martello
    and Toth, 1997). The bound is convex in the toll, so the next to try is where two tangents meet.
    """
    low = 0.0
    low_bound, low_excess = _pack(rows, by_item, n_free, low)
    if not low_excess > _COUNT_SLACK:
        return low_bound
    high = 0.0  # At the highest gain, no item is taken.
    for at in range(n_free):
        high = max(high, by_item.gains[by_item.free[at]])
    high_bound, high_excess = _pack(rows, by_item, n_free, high)

    for _ in range(_MOST_TOLLS):
        rise = low_bound - high_bound - high_excess * (high - low)
        toll = low + rise / (low_excess - high_excess)
        if not low < toll < high:
            break
        bound, excess = _pack(rows, by_item, n_free, toll)
        by_item.figures[WORK] += _TOLL_WORK * n_free
        if abs(excess) <= _COUNT_SLACK:
            return bound
        if excess > 0:
            low = toll
            low_bound = bound
            low_excess = excess
        else:
            high = toll
            high_bound = bound
            high_excess = excess
    # The figures have to be those of the bound that is returned.
    bound, _ = _pack(rows, by_item, n_free, low if low_bound < high_bound else high)
    return bound


@routine
def _pack_by_count(rows: Rows, by_item: ItemWorkspace, n_free: int) -> float:
    """Do the same where limits may leave the budget slack. The best toll is then known exactly."""
    for at in range(n_free):
        by_item.densities[at] = by_item.gains[by_item.free[at]]
        by_item.costs[at] = 1.0
    count = float(by_item.items_left[0])
    toll = max(knapsack_price(by_item.densities, by_item.costs, n_free, count), 0.0)
    bound, excess = _pack(rows, by_item, n_free, toll)
    by_item.figures[WORK] += _TOLL_WORK * n_free
    if by_item.figures[PRICE] > 0:
        return _pack_within_count(rows, by_item, n_free)

    n_tied = 0
    for at in range(n_free):
        n_tied += by_item.gains[by_item.free[at]] == toll
    if toll > 0:  # The items at the toll fill up the count.
        by_item.figures[TIED_FRACTION] = min(max(-excess / n_tied, 0.0), 1.0)
    return bound


@helper
def evaluate(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    limits: LimitRows | None,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
) -> float:
    """Return the bound on sets of the first `n_free` free items, rounded up."""
    constant = by_item.fixed_value[0] + sum_of(by_target.multipliers, targets.n_best)
    _sweep(rows, by_item, by_target, n_free)
    if curves is not None:
        n_curves = targets.n_targets - targets.n_best
        _draw_tangents(targets, curves, by_target)
        by_item.figures[WORK] += _TANGENT_WORK * n_curves
        constant += sum_of(from_index(by_target.heights, targets.n_best), n_curves)
        _sweep_curves(rows, curves, by_item, by_target, n_free)
    rooms_worth = 0.0
    if limits is None:
        packed = _pack_within_count(rows, by_item, n_free)
    else:
        rooms_worth = charge(rows, targets, limits, by_item, by_target, n_free)
        packed = _pack_by_count(rows, by_item, n_free)
    rounding = rows.rounding * (abs(constant) + rows.cancelled + packed)
    return constant + rooms_worth + packed + rounding


@routine
def add_uses(
    rows: Rows,
    curves: Curves | None,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
) -> None:
    """Add to the direction how much of each target the knapsack uses."""
    for at in range(n_free):
        item = by_item.free[at]
        fraction = packed_fraction(by_item, item)
        by_item.shares[item] += _SHARE_MEMORY * (fraction - by_item.shares[item])
        if fraction > 0:
            for place in range(by_item.starts[item], by_item.ends[item]):
                target = by_item.targets[place]
                is_used = by_item.entries[place] >= by_target.multipliers[target]
                by_target.direction[target] += fraction * is_used
            n_entries = by_item.ends[item] - by_item.starts[item]
            if curves is not None:
                sums = rows.sums
                for place in range(sums.offsets[item], sums.offsets[item + 1]):
                    target = sums.targets[place]
                    use = min(sums.entries[place] / by_target.touches[target], 1.0)
                    by_target.direction[target] += fraction * use
                n_entries += sums.offsets[item + 1] - sums.offsets[item]
            by_item.figures[WORK] += _USE_WORK * n_entries


@summing
def move(targets: Targets, by_target: TargetWorkspace, figures: Floats, fall: float) -> bool:
    """Move the multipliers so far that a linear bound would drop by `fall` (Polyak, 1969).

    Returns False if none can move.
    """
    descent = 0.0
    for target in range(targets.n_multipliers):
        multiplier = by_target.multipliers[target]
        way = by_target.direction[target] - 1
        can_fall = (multiplier > by_target.lowest[target]) & (way < 0)
        can_rise = (multiplier < targets.highest_multipliers[target]) & (way > 0)
        way *= can_fall | can_rise
        by_target.direction[target] = way
        descent += by_target.descents[target] * way * way

    length = min(fall / descent, 1.0) if descent > 0 else 0.0
    for target in range(targets.n_multipliers):
        change = length * by_target.strides[target] * by_target.direction[target]
        moved = min(by_target.multipliers[target] + change, targets.highest_multipliers[target])
        by_target.multipliers[target] = max(moved, by_target.lowest[target])
        by_target.direction[target] *= MOMENTUM
    figures[WORK] += _STEP_WORK + _MOVE_WORK * targets.n_multipliers
    return length > 0
