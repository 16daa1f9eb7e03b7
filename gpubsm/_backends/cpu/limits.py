"""The limits as compiled loops see them.

The loops take an argument `limits`, which is None if there are none. That lets the compiler drop
their code.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper, routine
from gpubsm._backends.cpu.records import Indices
from gpubsm._models.limits import Limits
from gpubsm._support.types import Floats, Ints


class LimitRows(NamedTuple):
    """Each item's amounts, and each limit's capacity. A negative capacity marks a need."""

    n_limits: int
    offsets: Ints
    numbers: Indices  # The limit of each amount.
    amounts: Ints
    weights: Floats  # The amounts in units.
    capacities: Ints
    inverse_units: Floats
    strides: Floats
    rounding: float  # The relative error of an item's charge.


def limit_rows(limits: Limits | None) -> LimitRows | None:
    if limits is None:
        return None
    amounts = limits.amounts
    return LimitRows(
        n_limits=limits.n_limits,
        offsets=amounts.indptr.astype(np.int64),
        numbers=amounts.indices.astype(np.uint32),
        amounts=np.ascontiguousarray(amounts.data),
        weights=amounts.data / limits.units[amounts.indices],
        capacities=np.ascontiguousarray(limits.capacities),
        inverse_units=1 / limits.units,
        strides=limits.strides,
        rounding=limits.rounding,
    )


@helper
def n_amounts(limits: LimitRows, item: int) -> int:
    return limits.offsets[item + 1] - limits.offsets[item]


@routine
def has_room(limits: LimitRows, rooms: Ints, item: int) -> bool:
    """Say whether an item can join a set without breaking an upper bound."""
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        if limits.amounts[place] > max(rooms[limits.numbers[place]], 0):
            return False
    return True


@routine
def adds_to_need(limits: LimitRows, rooms: Ints, item: int) -> bool:
    """Say whether an item adds to a need that a set has not met."""
    n_unmet = 0
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        n_unmet += rooms[limits.numbers[place]] < 0
    return n_unmet > 0


@routine
def take_room(limits: LimitRows, rooms: Ints, item: int) -> None:
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        rooms[limits.numbers[place]] -= limits.amounts[place]


@routine
def copy_rooms(limits: LimitRows, source: Ints, rooms: Ints) -> None:
    for limit in range(limits.n_limits):
        rooms[limit] = source[limit]


@routine
def obeys_all(limits: LimitRows, rooms: Ints) -> bool:
    """Say whether a set that leaves these rooms is within every limit."""
    n_broken = 0
    for limit in range(limits.n_limits):
        n_broken += rooms[limit] < 0
    return n_broken == 0


@routine
def can_meet_needs(limits: LimitRows, rooms: Ints, items: Ints, count: int, totals: Ints) -> bool:
    """Add up some items' amounts in `totals`, and say whether they would meet every need."""
    for limit in range(limits.n_limits):
        totals[limit] = 0
    for at in range(count):
        item = items[at]
        for place in range(limits.offsets[item], limits.offsets[item + 1]):
            totals[limits.numbers[place]] += limits.amounts[place]
    n_unmet = 0
    for limit in range(limits.n_limits):
        n_unmet += rooms[limit] < min(totals[limit], 0)
    return n_unmet == 0
