"""One chain of simulated annealing over swaps, compiled.

With equal costs it swaps one item for another. Otherwise the budget is soft: the chain also adds
and drops items at a price, which rises while it overspends, and keeps the best set that fitted.
Limits are always soft, by the penalties in `penalty_loops.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.limits import n_amounts
from gpubsm._backends.protocol import NONE
from gpubsm._search.improve.member_loops import (
    SIZE,
    WORK,
    Members,
    Service,
    loss_of,
    mark_as_best,
    shift_sums,
    toggle,
)
from gpubsm._search.improve.penalty_loops import (
    JOINS,
    LEAVES,
    Penalties,
    adapt_penalties,
    is_feasible,
    member_of,
    note_move,
    penalty_change,
    shift_rooms,
)
from gpubsm._search.improve.random_loops import below, uniform
from gpubsm._search.reduce.reduced_loops import (
    Curves,
    Rows,
    Targets,
    compiled_variants,
    fits,
    height_at,
)
from gpubsm._support.types import Floats, Ints

_MOVES_PER_LOOK = 16  # Between two updates of the temperature and the price.
_FROZEN_FROM = 0.95  # From this progress on, a chain takes only improvements, however small.
# At each look the price moves by _PRICE_STEP / (_PRICE_INERTIA + candidates / 4) of itself.
_PRICE_STEP = 0.2
_PRICE_INERTIA = 100
_RIVALS_PER_LIMIT = 6

# Counted work.
_MOVE_WORK = 60
_ENTRY_WORK = 3
_PENALTY_WORK = 15


class Chain(NamedTuple):
    """Where a chain starts, and which items it tries."""

    start: Ints
    n_start: int
    candidates: Ints
    n_candidates: int
    refunds: Floats  # Scratch, in zeros: how much of each member's loss a candidate makes up for.


class Schedule(NamedTuple):
    """How long a chain runs, and how it cools."""

    work: float
    most_moves: int
    most_members: int
    counted_from: float  # The progress before which no set counts as the best.
    enough: float  # A value at which to stop.
    first_temperature: float
    last_temperature: float
    price: float  # Of a unit of integer cost, at first. 0 makes the budget hard.
    stiffness: float  # How much the price rises with each unit overspent, as a part of itself.


@helper
def _earnings(
    rows: Rows,
    curves: Curves | None,
    penalties: Penalties | None,
    members: Members,
    member: int,
    price: float,
) -> float:
    """Return what a member is worth beyond its cost, and beyond the penalties that it causes."""
    earnings = loss_of(curves, members, member) - price * rows.integer_costs[member]
    if penalties is not None:
        members.counters[WORK] += _PENALTY_WORK + _ENTRY_WORK * n_amounts(penalties.limits, member)
        earnings += penalty_change(penalties, member, LEAVES)
    return earnings


@routine
def _weakest_rival(
    rows: Rows,
    curves: Curves | None,
    penalties: Penalties,
    members: Members,
    item: int,
    weakest: int,
    price: float,
) -> int:
    """Return the member that earns least once `item` has taken its room.

    It tries `weakest`, and some members of each limit that the item breaks or adds to a need of.
    """
    limits = penalties.limits
    least = _earnings(rows, curves, penalties, members, weakest, price)
    for place in range(limits.offsets[item], limits.offsets[item + 1]):
        limit = np.int64(limits.numbers[place])
        if penalties.rooms[limit] < 0 or limits.amounts[place] < 0:
            n_members = penalties.list_sizes[limit]
            first = below(members.counters, n_members)
            for index in range(first, first + min(n_members, _RIVALS_PER_LIMIT)):
                member = member_of(penalties, limit, index)
                if member != weakest:
                    earnings = _earnings(rows, curves, penalties, members, member, price)
                    weakest = member if earnings < least else weakest
                    least = min(earnings, least)
    return weakest


@helper
def _interchange(
    rows: Rows,
    curves: Curves | None,
    penalties: Penalties | None,
    members: Members,
    service: Service,
    refunds: Floats,
    item: int,
    partner: int,
    price: float,
    insists: bool,
) -> tuple[int, float, float]:
    """Return the member that `item` had best replace, the item's gain, and the member's refund.

    That is `partner`, if no other is better or it `insists`. One pass over the item's row prices
    the swap with every member (Whitaker, 1983). The curves are left out of the gain and the refund.
    """
    row_targets = from_index(rows.best.targets, rows.best.offsets[item])
    row_entries = from_index(rows.best.entries, rows.best.offsets[item])
    length = rows.best.offsets[item + 1] - rows.best.offsets[item]
    gain = rows.values[item]
    for place in range(length):
        target = row_targets[place]
        entry = row_entries[place]
        best = service.totals[target]
        second = service.seconds[target]
        gain += max(entry, best) - best
        refunds[service.owners[target]] += max(min(entry, best), second) - second

    refund = refunds[partner]
    best_score = (
        math.inf
        if insists
        else refund - _earnings(rows, curves, penalties, members, partner, price)
    )
    # Only members that own one of the row's targets have a refund, so go through the shorter list.
    size = members.counters[SIZE]
    for at in range(min(length, size)):
        member = service.owners[row_targets[at]] if length < size else members.items[at]
        # Penalties are slow to work out, and the rivals without a refund have been tried.
        if member < rows.n_items and (penalties is None or refunds[member] != 0):
            score = refunds[member] - _earnings(rows, curves, penalties, members, member, price)
            if score > best_score:
                partner = member
                refund = refunds[member]
                best_score = score
            refunds[member] = 0.0
    members.counters[WORK] += _ENTRY_WORK * (length + min(length, size))
    return partner, gain, refund


@helper
def _try_swap(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    penalties: Penalties | None,
    members: Members,
    service: Service,
    refunds: Floats,
    item: int,
    weakest: int,
    price: float,
) -> tuple[int, float, float]:
    """Return a member for `item` to replace, and the changes in value by adding and by swapping."""
    partner = weakest
    joining_penalty = 0.0
    if penalties is not None:
        members.counters[WORK] += 3 * _ENTRY_WORK * n_amounts(penalties.limits, item)
        joining_penalty = penalty_change(penalties, item, JOINS)
        shift_rooms(penalties, item, JOINS)
        partner = _weakest_rival(rows, curves, penalties, members, item, weakest, price)
    at_random = False
    # On curves one pass can price only one member, so the best partner is not known.
    if curves is not None and uniform(members.counters) >= 0.5:
        partner = members.items[below(members.counters, members.counters[SIZE])]
        at_random = True
    partner, gain, refund = _interchange(
        rows, curves, penalties, members, service, refunds, item, partner, price, at_random
    )
    dropping = refund - members.losses[partner]
    if penalties is not None:
        gain -= joining_penalty
        dropping -= penalty_change(penalties, partner, LEAVES)
        shift_rooms(penalties, item, LEAVES)
    if curves is not None:
        gain += shift_sums(rows, targets, curves, members, service, item, 1.0, np.bool_(True))
        dropping += shift_sums(
            rows, targets, curves, members, service, partner, -1.0, np.bool_(False)
        )
        shift_sums(rows, targets, curves, members, service, item, -1.0, np.bool_(True))
    return partner, gain, gain + dropping


@helper
def _start(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    penalties: Penalties | None,
    members: Members,
    service: Service,
    chain: Chain,
) -> tuple[float, int]:
    """Put the start set in, and return its value and the budget that it leaves."""
    budget_left = rows.budget
    value = rows.constant
    for at in range(chain.n_start):
        item = chain.start[at]
        toggle(rows, targets, curves, members, service, item)
        if penalties is not None:
            note_move(penalties, item, JOINS)
        budget_left -= rows.integer_costs[item]
        value += rows.values[item]
    for target in range(targets.n_best):
        value += service.totals[target]
    if curves is not None:
        for target in range(targets.n_best, targets.n_targets):
            service.heights[target] = height_at(curves, target, service.totals[target])
            value += curves.weights[target] * service.heights[target]
    members.counters[WORK] = 0
    return value, budget_left


def _anneal(
    rows: Rows,
    targets: Targets,
    curves: Curves,
    penalties: Penalties,
    members: Members,
    service: Service,
    chain: Chain,
    schedule: Schedule,
) -> float:
    """Return the value of the best set, which it leaves marked in `members`."""
    counters = members.counters
    costs = rows.integer_costs
    value, budget_left = _start(rows, targets, curves, penalties, members, service, chain)
    mark_as_best(members)
    best_value = -math.inf
    progress = 0.0
    base_price = schedule.price
    temperature = schedule.first_temperature
    weakest = chain.start[0]
    for move in range(schedule.most_moves):
        within_limits = penalties is None or is_feasible(penalties)
        counts = budget_left >= 0 and within_limits and progress >= schedule.counted_from
        if counts and value > best_value:
            mark_as_best(members)
            best_value = value
        if move % _MOVES_PER_LOOK == 0:
            progress = max(counters[WORK] / schedule.work, move / schedule.most_moves)
            if progress >= 1 or best_value >= schedule.enough or atomic_read(rows.stop, 0):
                break
            cooling = (schedule.last_temperature / schedule.first_temperature) ** progress
            temperature = schedule.first_temperature * cooling if progress < _FROZEN_FROM else 0.0
            step = _PRICE_STEP if budget_left < 0 else -_PRICE_STEP
            base_price *= 1 + step / (_PRICE_INERTIA + chain.n_candidates / 4)
            if penalties is not None:
                adapt_penalties(penalties, progress)
        counters[WORK] += _MOVE_WORK
        is_soft = base_price > 0
        price = base_price * max(1 - schedule.stiffness * budget_left, 0.0)
        price_rise = 0.5 * base_price * schedule.stiffness  # On average, within one move's cost.
        threshold = temperature * math.log(uniform(counters))  # Metropolis's rule.

        # One member a move is looked at, to find the one that earns least for its cost.
        member = members.items[move % counters[SIZE]]
        if curves is not None:
            members.curve_losses[member] = -shift_sums(
                rows, targets, curves, members, service, member, -1.0, np.bool_(False)
            )
        earned = _earnings(rows, curves, penalties, members, member, price)
        has_left = members.places[weakest] == NONE
        if has_left or earned < _earnings(rows, curves, penalties, members, weakest, price):
            weakest = member

        dropped = NONE
        added = NONE
        item = chain.candidates[below(counters, chain.n_candidates)]
        by_dropping = -earned - price_rise * float(costs[member]) ** 2
        may_drop = is_soft or penalties is not None
        if may_drop and counters[SIZE] > 1 and by_dropping > threshold:
            dropped = member
        elif members.places[item] == NONE:
            partner, gain, change = _try_swap(
                rows,
                targets,
                curves,
                penalties,
                members,
                service,
                chain.refunds,
                item,
                weakest,
                price,
            )
            cost = float(costs[item])
            extra = float(costs[item] - costs[partner])
            by_adding = gain - (price + price_rise * cost) * cost
            by_swapping = change - (price + price_rise * extra) * extra
            allowed = budget_left + rows.budget if is_soft else budget_left
            can_add = fits(costs[item], allowed) and counters[SIZE] < schedule.most_members
            if can_add and by_adding > max(by_swapping, threshold) and gain > 0:
                added = item
            elif fits(costs[item] - costs[partner], allowed) and by_swapping > threshold:
                dropped = partner
                added = item

        if dropped != NONE:
            value += toggle(rows, targets, curves, members, service, dropped)
            budget_left += costs[dropped]
            if penalties is not None:
                note_move(penalties, dropped, LEAVES)
        if added != NONE:
            value += toggle(rows, targets, curves, members, service, added)
            budget_left -= costs[added]
            if penalties is not None:
                note_move(penalties, added, JOINS)
    return best_value


ANNEAL = compiled_variants(_anneal, "penalties")
