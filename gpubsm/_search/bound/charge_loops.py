"""The limits' part in a compiled subgradient step.

Each limit has a multiplier, which lies after those of the targets. The bound charges the items for
what they use, and pays back the room that is left. `Limits.charged` does the same by arrays.
"""

import math

from gpubsm._backends.cpu.intrinsics import from_index, routine
from gpubsm._backends.cpu.limits import LimitRows, can_meet_needs, n_amounts
from gpubsm._search.bound.stack_loops import WORK
from gpubsm._search.bound.workspace_loops import ItemWorkspace, TargetWorkspace, packed_fraction
from gpubsm._search.reduce.reduced_loops import Rows, Targets
from gpubsm._support.tolerances import EPSILON

# A limit's stride shrinks by one factor when its multiplier overshoots, and grows back by another.
# In a limit on few items, the direction also turns by chance, so that is not damped.
_DAMPING = 0.6
_RECOVERY = 1.2
_UNDAMPED_SIZE = 4.0

# Counted work.
_AMOUNT_WORK = 2
_LIMIT_WORK = 4


@routine
def review_limits(
    targets: Targets,
    limits: LimitRows,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
) -> bool:
    """Say whether the free items can meet the needs. Drop the charges that they cannot call for."""
    totals = by_item.spare_rooms
    if not can_meet_needs(limits, by_item.rooms, by_item.free, n_free, totals):
        return False
    multipliers = from_index(by_target.multipliers, targets.n_targets)
    for limit in range(limits.n_limits):
        multipliers[limit] *= max(totals[limit], 0) > by_item.rooms[limit]
    return True


@routine
def charge(
    rows: Rows,
    targets: Targets,
    limits: LimitRows,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
) -> float:
    """Take the charges from the free items' gains, and return what the rooms are worth.

    Charges can cancel gains and each other, so the rounding is allowed for by their sizes.
    """
    multipliers = from_index(by_target.multipliers, targets.n_targets)
    rounding = 2 * (rows.rounding + limits.rounding)
    for at in range(n_free):
        item = by_item.free[at]
        total = 0.0
        size = 0.0
        for place in range(limits.offsets[item], limits.offsets[item + 1]):
            part = limits.weights[place] * multipliers[limits.numbers[place]]
            total += part
            size += abs(part)
        by_item.charges[item] = total
        by_item.gains[item] += rounding * size - total
        by_item.figures[WORK] += _AMOUNT_WORK * n_amounts(limits, item)

    worth = 0.0
    size = 0.0
    n_terms = 0
    for limit in range(limits.n_limits):
        part = multipliers[limit] * by_item.rooms[limit] * limits.inverse_units[limit]
        worth += part
        size += abs(part)
        n_terms += part != 0
    by_item.figures[WORK] += _LIMIT_WORK * limits.n_limits
    return worth + (rounding + EPSILON * n_terms) * size if size < math.inf else math.inf


@routine
def add_excesses(
    targets: Targets,
    limits: LimitRows,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    n_free: int,
    gap: float,
) -> None:
    """Add to the direction how far the knapsack overuses each limit, and set the strides."""
    direction = from_index(by_target.direction, targets.n_targets)
    excesses = by_item.excesses
    for limit in range(limits.n_limits):
        excesses[limit] = -by_item.rooms[limit] * limits.inverse_units[limit]
    n_packed = 0.0
    packed_gain = 0.0
    for at in range(n_free):
        item = by_item.free[at]
        fraction = packed_fraction(by_item, item)
        if fraction > 0:
            n_packed += fraction
            packed_gain += fraction * (by_item.gains[item] + by_item.charges[item])
            for place in range(limits.offsets[item], limits.offsets[item + 1]):
                excesses[limits.numbers[place]] += fraction * limits.weights[place]

    # The gap keeps the strides above 0 where no item gains anything.
    worth = max(packed_gain + gap, 0.0) / max(n_packed, 1.0)
    for limit in range(limits.n_limits):
        size = max(abs(by_item.rooms[limit] * limits.inverse_units[limit]), 1.0)
        turn = excesses[limit] * direction[limit]
        if turn < 0:
            least = min(_UNDAMPED_SIZE / size, 1.0) ** 2
            by_item.dampings[limit] = max(_DAMPING * by_item.dampings[limit], least)
        elif turn > 0:
            by_item.dampings[limit] = min(_RECOVERY * by_item.dampings[limit], 1.0)
        direction[limit] += excesses[limit] + 1  # `move` takes away the 1 that a target may use.

        multiplier = by_target.multipliers[targets.n_targets + limit]
        part = limits.strides[limit] * by_item.dampings[limit]
        stride = part * (worth + multiplier) / size
        by_target.strides[targets.n_targets + limit] = stride
        by_target.descents[targets.n_targets + limit] = stride
    by_item.figures[WORK] += _LIMIT_WORK * limits.n_limits
