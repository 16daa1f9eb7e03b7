"""The limits' part in a chain of annealing, which may break them for a while at a penalty.

The penalty is a wall, whose steepness rises while the set is infeasible and falls while it is not.
Where a limit's amounts differ, a little room also earns the limit's multiplier. Otherwise no swap
could pay that only makes room for a later one.
"""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper, routine
from gpubsm._backends.cpu.limits import LimitRows
from gpubsm._models.limits import Limits
from gpubsm._support.types import Floats, Ints

# The signs of a move.
JOINS = np.int64(1)
LEAVES = np.int64(-1)

_FIRST_WALL = 2.0  # For a unit of excess, in what a chosen item is worth.
_LEAST_WALL = 0.05
_MOST_WALL = 1e6
_WALL_STEP = 0.02  # The part of itself by which the wall changes at each look.
_LEAST_EXCESS = 0.1  # In units. Any excess counts as so much more, or a tiny one would be free.
_WIDTH = 0.5  # The room that still earns, in units, times the root of the limit's size.
_FADING = 4  # The earnings fade with this power of the progress.

# The slots of `Penalties.figures`.
_WALL = 0
_EARNING_PART = 1  # It falls to 0 as the chain cools.
_N_BROKEN = 2


class Penalties(NamedTuple):
    """Where a chain's set stands in each limit."""

    limits: LimitRows
    figures: Floats
    worth: float  # Of a chosen item.
    rooms: Ints
    prices: Floats  # What the first unit of room earns.
    widths: Floats  # The room at which that has fallen to 0.
    # Each limit has a list of its members' amounts, by their places in `LimitRows`.
    list_starts: Ints
    list_sizes: Ints
    lists: Ints
    list_places: Ints  # For each amount, where it is in `lists`.
    owners: Ints  # For each amount, its item.


def new_penalties(limits: Limits, rows: LimitRows, multipliers: Floats, worth: float) -> Penalties:
    """Return the penalties of an empty set, given the multipliers of all the problem's limits."""
    amounts = limits.amounts
    by_limit = limits.by_limit
    is_uneven = np.zeros(limits.n_limits, bool)
    is_uneven[amounts.indices[np.abs(amounts.data) != limits.units[amounts.indices]]] = True
    return Penalties(
        limits=rows,
        figures=np.array([_FIRST_WALL, 1.0, limits.is_need.sum()]),
        worth=worth,
        rooms=limits.capacities.copy(),
        prices=multipliers[limits.numbers] * is_uneven,
        widths=_WIDTH * np.sqrt(np.maximum(np.abs(limits.sizes), 1)),
        list_starts=by_limit.indptr.astype(np.int64),
        list_sizes=np.zeros(limits.n_limits, np.int64),
        lists=np.empty(amounts.nnz, np.int64),
        list_places=np.empty(amounts.nnz, np.int64),
        owners=np.repeat(np.arange(limits.n_items), np.diff(amounts.indptr)),
    )


@helper
def is_feasible(penalties: Penalties) -> bool:
    return penalties.figures[_N_BROKEN] == 0


@helper
def adapt_penalties(penalties: Penalties, progress: float) -> None:
    step = -_WALL_STEP if is_feasible(penalties) else _WALL_STEP
    wall = penalties.figures[_WALL] * (1 + step)
    penalties.figures[_WALL] = min(max(wall, _LEAST_WALL), _MOST_WALL)
    penalties.figures[_EARNING_PART] = 1 - progress**_FADING


@helper
def _penalty(penalties: Penalties, limit: int, room: int) -> float:
    units = room * penalties.limits.inverse_units[limit]
    price = penalties.prices[limit]
    if room < 0:
        return penalties.figures[_WALL] * penalties.worth * (_LEAST_EXCESS - units) - price * units
    earning = min(units, penalties.widths[limit])
    return (
        -penalties.figures[_EARNING_PART]
        * price
        * earning
        * (1 - 0.5 * earning / penalties.widths[limit])
    )


@routine
def penalty_change(penalties: Penalties, item: int, sign: int) -> float:
    """Return how the penalty changes if an item joins or leaves."""
    change = 0.0
    limits = penalties.limits
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        limit = np.int64(limits.numbers[place])
        before = penalties.rooms[limit]
        after = before - sign * limits.amounts[place]
        if min(before, after) < 0 or penalties.prices[limit] > 0:
            change += _penalty(penalties, limit, after)
            change -= _penalty(penalties, limit, before)
    return change


@routine
def shift_rooms(penalties: Penalties, item: int, sign: int) -> None:
    """Change only the rooms, to try what a swap would do."""
    limits = penalties.limits
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        penalties.rooms[limits.numbers[place]] -= sign * limits.amounts[place]


@routine
def note_move(penalties: Penalties, item: int, sign: int) -> None:
    """Take note that an item has joined or left."""
    limits = penalties.limits
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        limit = limits.numbers[place]
        before = penalties.rooms[limit]
        after = before - sign * limits.amounts[place]
        penalties.rooms[limit] = after
        penalties.figures[_N_BROKEN] += np.int64(after < 0) - np.int64(before < 0)

        end = penalties.list_starts[limit] + penalties.list_sizes[limit]
        penalties.list_sizes[limit] += sign
        moved = place if sign > 0 else penalties.lists[end - 1]
        slot = end if sign > 0 else penalties.list_places[place]
        penalties.lists[slot] = moved
        penalties.list_places[moved] = slot


@helper
def member_of(penalties: Penalties, limit: int, index: int) -> int:
    """Return one of the members that use a limit. The index wraps around."""
    slot = penalties.list_starts[limit] + index % penalties.list_sizes[limit]
    return penalties.owners[penalties.lists[slot]]
