"""Branch and bound on the bounds of `levels.py`, compiled.

A node says of each item whether it is in, out or free, and holds a level for each target.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes
from gpubsm._backends.protocol import FREE, IN, NONE, OUT
from gpubsm._search.bound import step_loops as levels
from gpubsm._search.bound.step_loops import CUTOFF, FOUND, PACE, PRICE, WORK, Desk, fold, key
from gpubsm._search.reduce.curve_loops import curve_value
from gpubsm._search.reduce.reduced_loops import Reduced


class Plan(NamedTuple):
    steps: int  # For one node.
    patience: int  # Steps without progress before the pace is halved.
    pace: float
    least_pace: float
    period: int  # Steps between two calls of `confine`,
    reach: float  # and its argument.
    screens: int  # Only the first step of a period sees every item, and the rest the densest.
    resumes: int  # From the levels that the desk was left at, and not from the best.
    fixes: int
    branches: int  # Otherwise it only works on the one node's bound.
    work: float
    aim: float  # The best value known.
    unit: float  # The cutoff lies above a value by the larger of `unit` and `rate` times it.
    rate: float


@routine
def _open(problem: Reduced, curve: int | None, desk: Desk, roles: Bytes) -> int:
    """Lay out a node on the desk. Returns the number of free items."""
    for target in range(problem.n_targets):
        desk.state[target] = problem.base[target]
    budget_left, count = problem.budget_left, 0
    for item in range(problem.n_items):
        if roles[item] == IN and budget_left >= 0:
            fold(problem, curve, desk.state, item)
            budget_left -= problem.integer_costs[item]
    for item in range(problem.n_items):
        desk.shares[item], desk.free[count] = 0.0, item
        count += (roles[item] == FREE) & (problem.integer_costs[item] <= budget_left)
    desk.budget_left[0] = budget_left
    desk.numbers[WORK] += 10 * (problem.n_items + problem.n_targets)
    return count


@routine
def _try_knapsack(
    problem: Reduced, curve: int | None, desk: Desk, plan: Plan, roles: Bytes, count: int
) -> None:
    """Value the items that are in, with the whole ones of the knapsack."""
    totals, taken, budget_left, price = desk.spare, 0, desk.budget_left[0], desk.numbers[PRICE]
    for target in range(problem.n_targets):
        totals[target] = desk.state[target]
    for at in range(2 * count):  # Those at the price come last.
        item = desk.free[at if at < count else at - count]
        wanted = key(desk, item) > price if at < count else key(desk, item) == price
        if wanted and problem.integer_costs[item] <= budget_left:
            fold(problem, curve, totals, item)
            desk.keys[taken], taken, budget_left = (
                item,
                taken + 1,
                budget_left - problem.integer_costs[item],
            )
    if curve is not None:
        for target in range(problem.n_targets):
            top = curve_value(curve, totals[target], problem.caps[target])
            totals[target] = problem.weights[target] * top
    value = levels.total(totals, problem.n_targets)
    if value > desk.numbers[FOUND]:
        cutoff = value + max(plan.unit, plan.rate * abs(value))
        desk.numbers[FOUND], desk.numbers[CUTOFF] = value, max(cutoff, desk.numbers[CUTOFF])
        for item in range(problem.n_items):
            desk.found[item] = roles[item]
        for at in range(taken):
            desk.found[int(desk.keys[at])] = IN


@routine
def _fix(
    problem: Reduced, curve: int | None, desk: Desk, roles: Bytes, count: int, slack: float
) -> int:
    """Taking an item below the price, or leaving one above it, costs the bound the difference."""
    kept, price = 0, desk.numbers[PRICE]
    for at in range(count):
        item, budget_left = desk.free[at], desk.budget_left[0]
        excess = desk.gains[item] - price * problem.integer_costs[item]
        if excess > slack and budget_left >= 0:
            roles[item], desk.budget_left[0] = IN, budget_left - problem.integer_costs[item]
            fold(problem, curve, desk.state, item)
            if curve is None:  # Its gain has left the knapsack, so the levels must hold it.
                fold(problem, curve, desk.lowest, item)
                fold(problem, curve, desk.current, item)
        elif -excess > slack or problem.integer_costs[item] > budget_left:
            roles[item] = OUT
        else:
            desk.free[kept], kept = item, kept + 1
    return kept


@routine
def _screen(problem: Reduced, desk: Desk, count: int) -> int:
    """Move the items that have come near the knapsack to the front. Returns their number."""
    budget_left = 2.0 * desk.budget_left[0] + 16.0 * problem.budget_left / problem.most_items
    bar, n_warm = levels.price_at(problem, desk, count, budget_left), 0
    for at in range(count):
        item = desk.free[at]
        desk.warm[item] |= key(desk, item) >= bar
        if desk.warm[item]:
            desk.free[at], desk.free[n_warm], n_warm = desk.free[n_warm], item, n_warm + 1
    return n_warm


@routine
def _branching_item(problem: Reduced, desk: Desk, count: int) -> int:
    """The one whose share of the knapsack is nearest a half, weighted by its gain."""
    choice, best = NONE, -1.0
    for at in range(count):
        item, share = desk.free[at], desk.shares[desk.free[at]]
        score = max(desk.gains[item], 0.0) * (min(share, 1 - share) + 1e-3)
        if problem.integer_costs[item] <= desk.budget_left[0] and not score <= best:
            choice, best = item, score
    return choice


@helper
def _settle(problem: Reduced, curve: int | None, desk: Desk, plan: Plan, top: int) -> int:
    """Work on a node's bound. Returns the item to branch on, or NONE once the node is closed."""
    roles, numbers = from_index(desk.roles, top * problem.n_items), desk.numbers
    best_levels = from_index(desk.levels, top * problem.n_targets)
    count = n_warm = _open(problem, curve, desk, roles)
    for at in range(0 if plan.resumes else problem.n_targets):
        desk.current[at], desk.direction[at] = best_levels[at], 0.0
    lowest, record, stalled, numbers[PACE] = math.inf, math.inf, 0, plan.pace
    for step in range(plan.steps):
        if desk.budget_left[0] < 0:
            return NONE
        seen = n_warm
        if step % plan.period == 0:
            levels.confine(problem, curve, desk, count, plan.reach)
            seen = count
        bound, target = levels.evaluate(problem, curve, desk, seen), max(plan.aim, numbers[FOUND])
        if seen == count and bound < lowest:
            lowest, desk.bounds[top] = bound, min(bound, desk.bounds[top])
            for at in range(problem.n_targets):
                best_levels[at] = desk.current[at]
        stalled = 0 if bound < record - 1e-3 * (bound - target) else stalled + 1
        record = min(record, bound)
        if stalled >= plan.patience:
            numbers[PACE], stalled, record = numbers[PACE] / 2, 0, max(record, lowest)
        if desk.bounds[top] < numbers[CUTOFF]:
            return NONE

        levels.aim(problem, curve, desk, seen)
        fall = numbers[PACE] * max(bound - target, 1e-9 * abs(target))
        stuck = not levels.move(problem, curve, desk, fall)
        last = (
            (step == plan.steps - 1) | (numbers[PACE] < plan.least_pace) | stuck & (seen == count)
        )
        last |= (numbers[WORK] > plan.work) & (plan.branches == 0) | (
            atomic_read(problem.stop, 0) != 0
        )
        if last | (step % plan.period == 0) & (plan.branches == 0):
            _try_knapsack(problem, curve, desk, plan, roles, seen)
        if seen == count:
            if plan.fixes and bound >= numbers[CUTOFF]:
                count = _fix(problem, curve, desk, roles, count, bound - numbers[CUTOFF])
            n_warm = _screen(problem, desk, count) if plan.screens else count
        if last:
            break
    if desk.budget_left[0] < 0:
        return NONE
    choice = _branching_item(problem, desk, count)
    if choice == NONE:
        _try_knapsack(problem, curve, desk, plan, roles, np.int64(0))
    return choice if desk.bounds[top] >= numbers[CUTOFF] else NONE


def _explore(problem: Reduced, curve: int, desk: Desk, plan: Plan) -> int:
    """Depth first, and "in" first, from the node at the stack's foot. Returns how many are open."""
    size, n_items, n_targets = np.int64(1), problem.n_items, problem.n_targets
    while 0 < size < desk.capacity and desk.numbers[WORK] <= plan.work:
        top, item = size - 1, NONE
        if desk.bounds[top] >= desk.numbers[CUTOFF]:
            item = _settle(problem, curve, desk, plan, top)
        if item == NONE:
            size = top
        elif not plan.branches or atomic_read(problem.stop, 0):
            break
        else:
            for at in range(top * n_items, size * n_items):
                desk.roles[at + n_items] = desk.roles[at]
            for at in range(top * n_targets, size * n_targets):
                desk.levels[at + n_targets] = desk.levels[at]
            desk.roles[top * n_items + item], desk.roles[size * n_items + item] = OUT, IN
            desk.bounds[size] = desk.bounds[top]
            size += 1
    return size


EXPLORE = {False: Compiled(_explore, "peaks", curve=type(None)), True: Compiled(_explore, "curves")}
