"""Annealed swap search, compiled. A move costs what its rows touch.

With equal costs it swaps one item for another. Otherwise the budget is soft: the search also adds
and drops items at a price, which rises while it overspends, and keeps the best set that fitted.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Links
from gpubsm._search.improve.random_loops import below, uniform
from gpubsm._search.reduce.curve_loops import curve_value
from gpubsm._search.reduce.reduced_loops import Reduced
from gpubsm._support.types import Floats, Ints

_RANDOM, _WORK, _SIZE, _SPARE_LINK, _FRESH_LINK, _N_CHANGED, _N_COUNTERS = range(7)
_GAIN, _REFUND = 0, 1
_IS_BEST, _LISTED = 1, 2


class Schedule(NamedTuple):
    start: Ints
    size: int
    candidates: Ints
    n_candidates: int
    work: float
    moves: int
    hot: float  # The first temperature and the last.
    cold: float
    price: float  # Of a tick; 0 makes the budget hard.
    stiffness: float  # How much the price rises with each tick overspent, as a part of itself.
    goal: float  # A value at which to stop.


class Walk(NamedTuple):
    counters: Ints
    numbers: Floats
    members: Ints
    places: Ints  # Per item: where it is among the members, or -1.
    losses: Floats  # Per item, and one more for nobody: what dropping it would lose.
    refunds: Floats  # How much of that a candidate would make up for.
    marks: Bytes
    changed: Ints  # The items toggled since the best set.
    firsts: Floats  # Per target: its best two entries. With a curve, its total and its height.
    seconds: Floats
    owners: Links
    heads: Links  # The members' entries at a target are a linked list.
    links: Links
    link_items: Links
    link_entries: Floats


def new_walk(problem: Reduced, n_links: int, seed: int) -> Walk:
    n, m, counters = problem.n_items, problem.n_targets, np.zeros(_N_COUNTERS, np.int64)
    counters[[_RANDOM, _SPARE_LINK]] = seed, -1
    by_item = np.empty(n, np.int64), np.full(n, -1), np.zeros(n + 1), np.zeros(n + 1)
    changes = np.zeros(n, np.uint8), np.empty(n, np.int64)
    by_target = *np.tile(problem.base, (2, 1)), np.full(m, n, np.int32), np.full(m, -1, np.int32)
    lists = np.empty(n_links, np.int32), np.empty(n_links, np.int32), np.empty(n_links)
    return Walk._make([counters, np.zeros(2), *by_item, *changes, *by_target, *lists])


def best_of(walk: Walk) -> Ints:
    return np.flatnonzero(walk.marks & _IS_BEST)


@routine
def _toggle_peaks(problem: Reduced, walk: Walk, item: int, adding: bool) -> float:
    counters, links, change = walk.counters, walk.links, 0.0
    for place in range(problem.offsets[item], problem.offsets[item + 1]):
        target, entry = problem.targets[place], problem.entries[place]
        first, second, owner = walk.firsts[target], walk.seconds[target], walk.owners[target]
        before = first
        walk.losses[owner] -= first - second
        if adding:
            link = counters[_SPARE_LINK]
            if link < 0:
                link = counters[_FRESH_LINK]
                counters[_FRESH_LINK] += 1
            else:
                counters[_SPARE_LINK] = links[link]
            links[link], walk.heads[target] = walk.heads[target], link
            walk.link_items[link], walk.link_entries[link] = item, entry
            owner = item if entry > first else owner
            first, second = max(first, entry), max(second, min(first, entry))
        else:
            first = second = problem.base[target]
            owner, previous, link = problem.n_items, -1, np.int64(walk.heads[target])
            while link >= 0:
                following, entry = np.int64(links[link]), walk.link_entries[link]
                if walk.link_items[link] != item:
                    owner, previous = walk.link_items[link] if entry > first else owner, link
                    first, second = max(first, entry), max(second, min(first, entry))
                else:
                    if previous < 0:
                        walk.heads[target] = following
                    else:
                        links[previous] = following
                    links[link], counters[_SPARE_LINK] = counters[_SPARE_LINK], link
                link = following
                counters[_WORK] += 4
        walk.firsts[target], walk.seconds[target], walk.owners[target] = first, second, owner
        walk.losses[owner] += first - second
        change += first - before
    return change


@routine
def _shift(problem: Reduced, curve: int, walk: Walk, item: int, sign: float, keep: bool) -> float:
    """What adding or taking out an item's entries would change. With `keep`, it does so."""
    change, low, high = 0.0, problem.offsets[item], problem.offsets[item + 1]
    for place in range(low, high):
        target = problem.targets[place]
        total = max(walk.firsts[target] + sign * problem.entries[place], problem.base[target])
        top = curve_value(curve, total, problem.caps[target])
        change += problem.weights[target] * (top - walk.seconds[target])
        if keep:
            walk.firsts[target], walk.seconds[target] = total, top
    walk.counters[_WORK] += 20 + 8 * (high - low)
    return change


@routine
def _toggle(problem: Reduced, curve: int | None, walk: Walk, item: int) -> float:
    """Put an item in or take it out. Returns the change in value."""
    counters, place = walk.counters, walk.places[item]
    if place < 0:
        walk.members[counters[_SIZE]], walk.places[item] = item, counters[_SIZE]
        counters[_SIZE] += 1
    else:
        counters[_SIZE] -= 1
        last = walk.members[counters[_SIZE]]
        walk.members[place], walk.places[last], walk.places[item] = last, place, -1
    if not walk.marks[item] & _LISTED:
        walk.changed[counters[_N_CHANGED]] = item
        walk.marks[item] |= _LISTED
        counters[_N_CHANGED] += 1
    if curve is None:
        counters[_WORK] += 8 * (problem.offsets[item + 1] - problem.offsets[item])
        return _toggle_peaks(problem, walk, item, place < 0)
    else:
        change = _shift(problem, curve, walk, item, 1.0 if place < 0 else -1.0, np.bool_(True))
        walk.losses[item] = abs(change)
        return change


@helper
def _partner(
    problem: Reduced, curve: int | None, walk: Walk, item: int, weakest: int, price: float
) -> int:
    """The member that `item` had best replace. It notes the gain and the member's refund."""
    losses, refunds, integer_costs, size = (
        walk.losses,
        walk.refunds,
        problem.integer_costs,
        walk.counters[_SIZE],
    )
    if curve is None:  # Whitaker's interchange: one pass prices the swap with every member.
        low, high, gain = problem.offsets[item], problem.offsets[item + 1], 0.0
        for place in range(low, high):
            target, entry = problem.targets[place], problem.entries[place]
            first, second = walk.firsts[target], walk.seconds[target]
            gain += max(entry, first) - first
            refunds[walk.owners[target]] += max(min(entry, first), second) - second
        partner, refund, by_row = weakest, refunds[weakest], high - low < size
        best = refund - losses[weakest] + price * integer_costs[weakest]
        for at in range(min(high - low, size)):
            member = walk.owners[problem.targets[low + at]] if by_row else walk.members[at]
            if member < problem.n_items:
                score = refunds[member] - losses[member] + price * integer_costs[member]
                if score > best:
                    partner, refund, best = member, refunds[member], score
                refunds[member] = 0.0
        walk.counters[_WORK] += 3 * (high - low + min(high - low, size))
    else:
        partner = (
            weakest if uniform(walk.counters) < 0.5 else walk.members[below(walk.counters, size)]
        )
        gain = _shift(problem, curve, walk, item, 1.0, np.bool_(True))
        without = _shift(problem, curve, walk, partner, -1.0, np.bool_(False))
        _shift(problem, curve, walk, item, -1.0, np.bool_(True))
        refund = losses[partner] + without
    walk.numbers[_GAIN], walk.numbers[_REFUND] = gain, refund
    return partner


def _search(problem: Reduced, curve: int, walk: Walk, schedule: Schedule) -> float:
    """Returns the value of the best set, which it leaves in `walk.marks`."""
    counters, integer_costs, losses = walk.counters, problem.integer_costs, walk.losses
    value, left = 0.0, problem.budget_left
    for at in range(schedule.size):
        _toggle(problem, curve, walk, schedule.start[at])
        left -= integer_costs[schedule.start[at]]
    for target in range(problem.n_targets):
        if curve is None:
            value += walk.firsts[target]
        else:
            walk.seconds[target] = curve_value(curve, walk.firsts[target], problem.caps[target])
            value += problem.weights[target] * walk.seconds[target]
    best, level, temperature, weakest = -math.inf, schedule.price, schedule.hot, schedule.start[0]
    counters[_WORK] = 0
    for move in range(schedule.moves):
        if left >= 0 and value > best:
            for at in range(counters[_N_CHANGED]):
                walk.marks[walk.changed[at]] = _IS_BEST * (walk.places[walk.changed[at]] >= 0)
            best, counters[_N_CHANGED] = value, 0
        if move % 16 == 0:
            progress = max(counters[_WORK] / schedule.work, move / schedule.moves)
            if progress >= 1 or best >= schedule.goal or atomic_read(problem.stop, 0):
                break
            # It ends by taking only improvements, however small beside the heat.
            temperature = (
                schedule.hot * (schedule.cold / schedule.hot) ** progress * (progress < 0.95)
            )
            level *= 1 + (0.2 if left < 0 else -0.2) / (100 + schedule.n_candidates / 4)
        counters[_WORK] += 60
        price = level * max(1 - schedule.stiffness * left, 0.0)
        luck = temperature * math.log(uniform(counters))

        # One member a move is looked at, to find the one that earns least for its cost.
        member, dropped, added = walk.members[move % counters[_SIZE]], -1, -1
        if curve is not None:
            losses[member] = -_shift(problem, curve, walk, member, -1.0, np.bool_(False))
        earned = losses[member] - price * integer_costs[member]
        if walk.places[weakest] < 0 or earned < losses[weakest] - price * integer_costs[weakest]:
            weakest = member
        item = schedule.candidates[below(counters, schedule.n_candidates)]
        bend = 0.5 * level * schedule.stiffness  # The price changes over the ticks of one move.
        if (
            level > 0
            and counters[_SIZE] > 1
            and -earned - bend * float(integer_costs[member]) ** 2 > luck
        ):
            dropped = member
        elif walk.places[item] < 0:
            partner = _partner(problem, curve, walk, item, weakest, price)
            gain, cost, extra = (
                walk.numbers[_GAIN],
                float(integer_costs[item]),
                float(integer_costs[item] - integer_costs[partner]),
            )
            swap = gain + walk.numbers[_REFUND] - losses[partner] - (price + bend * extra) * extra
            add, spare = (
                gain - (price + bend * cost) * cost,
                left + problem.budget_left * (level > 0),
            )
            if integer_costs[item] <= spare and add > max(swap, luck) and gain > 0:
                added = item
            elif integer_costs[item] - integer_costs[partner] <= spare and swap > luck:
                dropped, added = partner, item
        if dropped >= 0:
            value, left = (
                value + _toggle(problem, curve, walk, dropped),
                left + integer_costs[dropped],
            )
        if added >= 0:
            value, left = value + _toggle(problem, curve, walk, added), left - integer_costs[added]
    return best


SEARCH = {False: Compiled(_search, "peaks", curve=type(None)), True: Compiled(_search, "curves")}
