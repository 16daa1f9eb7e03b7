"""What a run of `lazy.py` keeps of the limits. This is `Rooms` for compiled code."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper, routine
from gpubsm._backends.cpu.limits import LimitRows, adds_to_need, copy_rooms, has_room, take_room
from gpubsm._backends.protocol import Policy, Pool, Starts
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import Ints


class Limited(NamedTuple):
    """One thread's record of its run. The loop takes None in its place if there are no limits."""

    limits: LimitRows
    start_places: Ints  # (runs, n_start_places), padded with NONE.
    n_start_places: int
    for_needs: int
    rooms: Ints
    picked_places: Ints  # For each step.


def new_limited(limits: LimitRows, pool: Pool, starts: Starts, policy: Policy) -> Limited:
    return Limited(
        limits=limits,
        start_places=np.array(pool.places(starts.items), order="C"),
        n_start_places=starts.items.shape[1],
        for_needs=policy.for_needs,
        rooms=np.empty(limits.n_limits, np.int64),
        picked_places=np.empty(len(pool), np.int64),
    )


@routine
def start_rooms(limited: Limited, run: int) -> None:
    copy_rooms(limited.limits, limited.limits.capacities, limited.rooms)
    for column in range(limited.n_start_places):
        place = limited.start_places[run * limited.n_start_places + column]
        if place >= 0:
            take_room(limited.limits, limited.rooms, place)


@helper
def admits(limited: Limited | None, place: int) -> bool:
    """Return whether the limits let a run pick an item."""
    if limited is None:
        return True
    if limited.for_needs and not adds_to_need(limited.limits, limited.rooms, place):
        return False
    return bool(has_room(limited.limits, limited.rooms, place))


@helper
def counted_gain(limited: Limited | None, gain: float) -> float:
    """Return a gain as a run ranks it. An item for a need is picked even if it gains nothing."""
    if limited is None:
        return gain
    return max(gain, TINY) if limited.for_needs else gain


@helper
def note_pick(limited: Limited, step: int, place: int) -> None:
    take_room(limited.limits, limited.rooms, place)
    limited.picked_places[step] = place


@helper
def undo_pick(limited: Limited, step: int) -> None:
    limits = limited.limits
    place = limited.picked_places[step]
    for entry in range(limits.offsets[place], limits.offsets[place + 1]):
        limited.rooms[limits.numbers[entry]] += limits.amounts[entry]
