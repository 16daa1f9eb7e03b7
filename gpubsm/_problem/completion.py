"""Make a set larger, or make it feasible, without a look at the objective."""

import numpy as np

from gpubsm._models.limits import Limits, entries_of, running_totals
from gpubsm._problem.problem import Problem
from gpubsm._support.tolerances import TINY
from gpubsm._support.types import NO_ITEMS, Ints, Mask

_ITEMS_AT_ONCE = 1024  # Of an order.
_MOST_HALVINGS = 8  # In the search for the longest prefix that can be completed.


def further_items(problem: Problem, items: Ints, order: Ints, most: int) -> Ints:
    """Go through `order`, and take up to `most` candidates that can join `items` together.

    Those that add to an unmet need come first. `order` must hold none of `items`.
    """
    if problem.limits is None:
        return problem.knapsack.first_that_fit(_budget_left(problem, items), order, most)
    needed = NO_ITEMS
    if problem.has_needs:
        needed = _first_within_limits(problem, items, order, most, for_needs=True)
    items = np.append(items, needed)
    order = order[~np.isin(order, needed)]
    others = _first_within_limits(problem, items, order, most - len(needed), for_needs=False)
    return np.append(needed, others)


def completed(problem: Problem, items: Ints, order: Ints) -> Ints | None:
    """Add items of `order` to a set until it meets its needs. Return None if that fails."""
    order = order[~np.isin(order, items)]
    needed = _first_within_limits(problem, items, order, len(order), for_needs=True)
    found = np.append(items, needed)
    return found if problem.within_limits(found) else None


def made_feasible(problem: Problem, items: Ints, choices: Ints | None = None) -> Ints:
    """Return a feasible set with as many of the first of `items` as can be kept.

    Those must obey the budget and the upper bounds. The others come from `choices`, which are all
    the candidates by default, or else the set is the problem's witness.
    """
    if problem.within_limits(items):
        return items
    order = by_thrift(problem, problem.candidates if choices is None else choices)
    found = completed(problem, items, order)
    if found is not None:
        return found

    best = problem.witness
    short_enough = 0
    too_long = len(items)
    for _ in range(_MOST_HALVINGS):
        length = (short_enough + too_long) // 2
        if length == short_enough:
            break
        found = completed(problem, items[:length], order)
        if found is None:
            too_long = length
        else:
            short_enough = length
            best = found
    return best


def by_thrift(problem: Problem, items: Ints, by_cost_alone: bool = False) -> Ints:
    """Return the items that add to a need. Those that use least of the rest for it come first."""
    limits = problem.limits
    assert limits is not None
    items = np.random.default_rng(0).permutation(items)  # Neighbouring rows are often alike.
    amounts = limits.amounts[items]
    capacities = limits.capacities[amounts.indices]
    parts = np.minimum(amounts.data / capacities, 1)  # Of a need or of an upper bound.
    owners = np.repeat(np.arange(len(items)), np.diff(amounts.indptr))
    helps = np.bincount(owners, np.where(capacities < 0, parts, 0), len(items))
    burdens = problem.integer_costs[items] / max(problem.budget_left, 1)
    if not by_cost_alone:
        burdens += np.bincount(owners, np.where(capacities > 0, parts, 0), len(items))
    order = np.argsort(burdens / np.maximum(helps, TINY), kind="stable")
    return items[order[helps[order] > 0]]


def _budget_left(problem: Problem, items: Ints) -> int:
    return int(problem.knapsack.left_after(problem.budget_left, items[None])[0])


def _first_within_limits(
    problem: Problem, items: Ints, order: Ints, most: int, for_needs: bool
) -> Ints:
    """Take items of `order` that fit, a batch at a time. `for_needs` takes only needed ones."""
    limits = problem.limits
    assert limits is not None
    rooms = limits.rooms_after(items)
    budget_left = _budget_left(problem, items)
    taken = [NO_ITEMS]
    size = _ITEMS_AT_ONCE
    while most and len(order):
        if for_needs and (rooms >= 0).all():  # Every need is met.
            break
        batch, order = np.split(order, [size])
        batch = batch[problem.integer_costs[batch] <= budget_left]
        batch = batch[_fit(limits, rooms, batch, for_needs, together=False)]
        size = _ITEMS_AT_ONCE if len(batch) else 2 * size  # To pass quickly over what is shut out.
        joining = batch[_fit(limits, rooms, batch, for_needs, together=True)][:most]
        # The running cost passes the budget before it can overflow.
        is_paid_for = problem.integer_costs[joining].cumsum() <= budget_left
        joining = joining[np.logical_and.accumulate(is_paid_for)]

        taken.append(joining)
        most -= len(joining)
        budget_left -= int(problem.integer_costs[joining].sum())
        limits.take(rooms, joining)
        if len(joining) < len(batch):  # The others get another try.
            order = np.append(batch[~np.isin(batch, joining)], order)
    return np.concatenate(taken)


def _fit(limits: Limits, rooms: Ints, items: Ints, for_needs: bool, together: bool) -> Mask:
    """Mark the items that the rooms take: each alone, or `together` with all those before it."""
    owners, entries = entries_of(limits.amounts, items)
    numbers = limits.amounts.indices[entries]
    amounts = limits.amounts.data[entries]
    rooms_before = rooms[numbers]
    if together:
        order = np.argsort(numbers, kind="stable")
        rooms_before[order] -= running_totals(amounts[order], numbers[order]) - amounts[order]

    fit = np.full(len(items), not for_needs)
    fit[owners[(amounts < 0) & (rooms_before < 0)]] = True
    fit[owners[(amounts > 0) & (amounts > rooms_before)]] = False
    return fit
