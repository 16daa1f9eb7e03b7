"""A set that items join and leave in compiled code, at a cost of only what their rows touch."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper, routine
from gpubsm._backends.cpu.records import Bytes, Links
from gpubsm._backends.protocol import NONE
from gpubsm._search.reduce.reduced_loops import Curves, Rows, Targets, height_at
from gpubsm._support.types import Floats, Ints

# The slots of `Members.counters`.
RANDOM = 0  # The generator's state, which has to come first.
WORK = 1
SIZE = 2
_N_CHANGED = 3
_FREED_LINK = 4  # The head of a list of links that can be used again.
_UNUSED_LINK = 5  # No link from here on has been used.
_N_COUNTERS = 6

# The bits of `Members.marks`.
_IN_BEST = 1
_CHANGED = 2

# Counted work.
_ENTRY_WORK = 8
_LINK_WORK = 4
_ROW_WORK = 20


class Members(NamedTuple):
    """The present set, and the best one so far."""

    counters: Ints
    items: Ints  # The members, at the front.
    places: Ints  # For each item, where it is among them, or NONE.
    # What dropping each member would lose in best entries and own value. The last is nobody's.
    losses: Floats
    curve_losses: Floats  # What it would lose on the curves, when that was last worked out.
    marks: Bytes
    changed: Ints  # The items that have joined or left since the best set.


class Service(NamedTuple):
    """What the members give each target."""

    totals: Floats  # The best entry, or with a curve the sum.
    heights: Floats  # With a curve, its value at the total.
    # Without a curve:
    seconds: Floats  # The second best entry.
    owners: Links  # The member with the best entry, or the number of items for nobody.
    heads: Links  # The members' entries at a target are a linked list.
    next_links: Links
    link_items: Links
    link_entries: Floats


def new_members(n_items: int, seed: int) -> Members:
    counters = np.zeros(_N_COUNTERS, np.int64)
    counters[RANDOM] = seed
    counters[_FREED_LINK] = NONE
    return Members(
        counters=counters,
        items=np.empty(n_items, np.int64),
        places=np.full(n_items, NONE),
        losses=np.zeros(n_items + 1),
        curve_losses=np.zeros(n_items),
        marks=np.zeros(n_items, np.uint8),
        changed=np.empty(n_items, np.int64),
    )


def new_service(rows: Rows, targets: Targets, n_links: int) -> Service:
    return Service(
        totals=targets.bases.copy(),
        heights=np.zeros(targets.n_targets),
        seconds=targets.bases.copy(),
        owners=np.full(targets.n_targets, rows.n_items, np.int32),
        heads=np.full(targets.n_targets, NONE, np.int32),
        next_links=np.empty(n_links, np.int32),
        link_items=np.empty(n_links, np.int32),
        link_entries=np.empty(n_links),
    )


def best_set(members: Members) -> Ints:
    return np.flatnonzero(members.marks & _IN_BEST)


@helper
def mark_as_best(members: Members) -> None:
    """Make the present set the best one. Only the items that have changed need a look."""
    for at in range(members.counters[_N_CHANGED]):
        item = members.changed[at]
        members.marks[item] = _IN_BEST if members.places[item] != NONE else 0
    members.counters[_N_CHANGED] = 0


@helper
def join_or_leave(members: Members, item: int) -> bool:
    """Change an item's membership, and return whether it has joined."""
    counters = members.counters
    place = members.places[item]
    joins = place == NONE
    if joins:
        members.items[counters[SIZE]] = item
        members.places[item] = counters[SIZE]
        counters[SIZE] += 1
    else:
        counters[SIZE] -= 1
        last = members.items[counters[SIZE]]
        members.items[place] = last
        members.places[last] = place
        members.places[item] = NONE
    if not members.marks[item] & _CHANGED:
        members.marks[item] |= _CHANGED
        members.changed[counters[_N_CHANGED]] = item
        counters[_N_CHANGED] += 1
    return joins


@helper
def loss_of(curves: Curves | None, members: Members, member: int) -> float:
    """Return about what dropping a member would lose."""
    if curves is None:
        return members.losses[member]
    return members.losses[member] + members.curve_losses[member]


@routine
def toggle(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    members: Members,
    service: Service,
    item: int,
) -> float:
    """Put an item in or take it out, and return the change in value."""
    counters = members.counters
    joins = join_or_leave(members, item)
    counters[WORK] += _ENTRY_WORK * (rows.best.offsets[item + 1] - rows.best.offsets[item])
    if joins:
        members.losses[item] = rows.values[item]
        change = _link_row(rows, members, service, item) + rows.values[item]
    else:
        change = _unlink_row(rows, targets, members, service, item) - rows.values[item]
    if curves is not None:
        sign = 1.0 if joins else -1.0
        shift = shift_sums(rows, targets, curves, members, service, item, sign, np.bool_(True))
        members.curve_losses[item] = abs(shift)
        change += shift
    return change


@routine
def shift_sums(
    rows: Rows,
    targets: Targets,
    curves: Curves,
    members: Members,
    service: Service,
    item: int,
    sign: float,
    applies: bool,
) -> float:
    """Return what adding or subtracting an item's entries changes, and do so if it `applies`."""
    sums = rows.sums
    first = sums.offsets[item]
    last = sums.offsets[item + 1]
    change = 0.0
    for place in range(first, last):
        target = sums.targets[place]
        total = max(service.totals[target] + sign * sums.entries[place], targets.bases[target])
        height = height_at(curves, target, total)
        change += curves.weights[target] * (height - service.heights[target])
        if applies:
            service.totals[target] = total
            service.heights[target] = height
    members.counters[WORK] += _ROW_WORK + _ENTRY_WORK * (last - first)
    return change


@routine
def _link_row(rows: Rows, members: Members, service: Service, item: int) -> float:
    """Add an item's entries to their targets' lists, and return the gain."""
    counters = members.counters
    change = 0.0
    for place in range(rows.best.offsets[item], rows.best.offsets[item + 1]):
        target = rows.best.targets[place]
        entry = rows.best.entries[place]
        link = counters[_FREED_LINK]
        if link == NONE:
            link = counters[_UNUSED_LINK]
            counters[_UNUSED_LINK] += 1
        else:
            counters[_FREED_LINK] = service.next_links[link]
        service.next_links[link] = service.heads[target]
        service.heads[target] = link
        service.link_items[link] = item
        service.link_entries[link] = entry

        best = service.totals[target]
        owner = item if entry > best else service.owners[target]
        second = max(service.seconds[target], min(best, entry))
        change += _serve(members, service, target, owner, max(best, entry), second)
    return change


@routine
def _unlink_row(
    rows: Rows, targets: Targets, members: Members, service: Service, item: int
) -> float:
    """Take an item's entries out of their targets' lists, and return the change in value."""
    counters = members.counters
    change = 0.0
    for place in range(rows.best.offsets[item], rows.best.offsets[item + 1]):
        target = rows.best.targets[place]
        best = targets.bases[target]
        second = best
        owner = rows.n_items
        previous = np.int64(NONE)
        link = np.int64(service.heads[target])
        while link != NONE:
            following = np.int64(service.next_links[link])
            if service.link_items[link] != item:
                entry = service.link_entries[link]
                owner = service.link_items[link] if entry > best else owner
                second = max(second, min(best, entry))
                best = max(best, entry)
                previous = link
            else:
                if previous == NONE:
                    service.heads[target] = following
                else:
                    service.next_links[previous] = following
                service.next_links[link] = counters[_FREED_LINK]
                counters[_FREED_LINK] = link
            link = following
            counters[WORK] += _LINK_WORK
        change += _serve(members, service, target, owner, best, second)
    return change


@helper
def _serve(
    members: Members, service: Service, target: int, owner: int, best: float, second: float
) -> float:
    """Give a target a new owner and two best entries, and return its change in value."""
    before = service.totals[target]
    members.losses[service.owners[target]] -= before - service.seconds[target]
    members.losses[owner] += best - second
    service.totals[target] = best
    service.seconds[target] = second
    service.owners[target] = owner
    return best - before
