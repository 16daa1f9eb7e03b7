"""The compiled descent on one node's Lagrangian bound, and the depth-first search below a node.

A node fixes each item in or out or leaves it free, and its hints are its best multipliers.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.limits import LimitRows, copy_rooms, has_room, obeys_all, take_room
from gpubsm._backends.cpu.records import Bytes, packed
from gpubsm._backends.protocol import NONE
from gpubsm._search.bound.charge_loops import add_excesses, review_limits
from gpubsm._search.bound.stack_loops import (
    CUTOFF,
    FOUND,
    FREE,
    IN,
    OUT,
    PRICE,
    STEP_SIZE,
    WORK,
    Stack,
    new_stack,
    note_better_set,
    split_top,
)
from gpubsm._search.bound.step_loops import (
    add_uses,
    confine,
    evaluate,
    fold,
    move,
    price_at,
    raise_to_row,
    sum_of,
)
from gpubsm._search.bound.workspace_loops import (
    ItemWorkspace,
    TargetWorkspace,
    density,
    new_item_workspace,
    new_target_workspace,
    profit,
)
from gpubsm._search.reduce.reduced_loops import (
    Curves,
    Reduced,
    Rows,
    Targets,
    compiled_variants,
    fits,
    height_at,
)
from gpubsm._support.clock import Clock
from gpubsm._support.types import Ints

_INFEASIBLE = -1  # As the budget that is left, it closes a node.
_OPENING_WORK = 10  # For each item and target of a node.
_PROGRESS = 1e-3  # The part of the gap that a step must close to count as progress.
_LEAST_FALL = 1e-9  # Of the value. A step aims at least this far, even at a tight bound.
_LEAST_DOUBT = 1e-3  # Lets the gain decide between items whose shares are all 0 or 1.
# An item is promising if it would be packed in this many budgets and this many more items.
_SCREEN_BUDGETS = 2.0
_SCREEN_ITEMS = 16.0


class Steps(NamedTuple):
    """How the descent at one node proceeds. Compiled records have ints for flags."""

    most: int
    patience: int  # Steps without progress before the step size is halved.
    first_size: float
    least_size: float
    period: int  # Steps between two calls of `confine`.
    most_fall: float  # Its argument.
    screens: int = False  # Only a period's first step sees all items, and the rest promising ones.
    resumes: int = False  # From the multipliers that the workspace holds, and not from the best.


class Aim(NamedTuple):
    """What one call is to achieve."""

    value: float  # The best known, which steps aim at.
    unit: float  # With `rate`, the margin between a value and its cutoff.
    rate: float
    work: float
    fixes: int  # Whether it may fix items by their reduced costs.
    branches: int = False  # Otherwise it only works on the one node's bound.


class NodeSolver:
    """One thread's means of calling the compiled loops on a reduced problem."""

    def __init__(self, reduced: Reduced, depth: int, clock: Clock) -> None:
        rows, targets, _, limits = reduced
        self.compiled = EXPLORE[reduced.variant].load(clock)
        self.stack = new_stack(depth, rows.n_items, targets.n_multipliers)
        self.by_item = new_item_workspace(rows, self.stack, limits.n_limits if limits else 0)
        self.by_target = new_target_workspace(targets)
        # Packing takes longer than a small tree's nodes do, so what never changes is packed once.
        self._records = *reduced, self.stack, self.by_item, self.by_target
        self._packed = [None if record is None else packed(record) for record in self._records]

    def explore(self, steps: Steps, aim: Aim) -> int:
        """Work from the node at the stack's foot, and return how many nodes are left open."""
        return int(self.compiled(*self._packed, steps, aim))


@helper
def _can_join(
    rows: Rows, limits: LimitRows | None, rooms: Ints, budget_left: int, item: int
) -> bool:
    if limits is None:
        return fits(rows.integer_costs[item], budget_left)
    return fits(rows.integer_costs[item], budget_left) and has_room(limits, rooms, item)


@routine
def _open(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    limits: LimitRows | None,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    fixings: Bytes,
) -> int:
    """Lay out a node in the workspaces, and return the number of its free items that fit."""
    for target in range(targets.n_targets):
        by_target.totals[target] = targets.bases[target]
    budget_left = rows.budget
    by_item.items_left[0] = rows.most_items
    by_item.fixed_value[0] = rows.constant
    if limits is not None:
        copy_rooms(limits, limits.capacities, by_item.rooms)
    for item in range(rows.n_items):
        if fixings[item] == IN and budget_left >= 0:
            if limits is not None:
                take_room(limits, by_item.rooms, item)
            fold(rows, curves, by_target.totals, item)
            by_item.items_left[0] -= 1
            by_item.fixed_value[0] += rows.values[item]
            budget_left -= rows.integer_costs[item]
    n_free = 0
    for item in range(rows.n_items):
        by_item.shares[item] = 0.0
        if (
            limits is not None
            and fixings[item] == FREE
            and not has_room(limits, by_item.rooms, item)
        ):
            fixings[item] = OUT
        by_item.free[n_free] = item  # It stays only if it is counted, which needs no branch.
        n_free += (fixings[item] == FREE) & fits(rows.integer_costs[item], budget_left)
    by_item.budget_left[0] = budget_left
    by_item.figures[WORK] += _OPENING_WORK * (rows.n_items + targets.n_targets)
    return n_free


@routine
def _try_knapsack(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    limits: LimitRows | None,
    stack: Stack,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    aim: Aim,
    fixings: Bytes,
    n_free: int,
) -> None:
    """Value the set of the items that are fixed in and the knapsack's whole ones, if feasible."""
    totals = by_target.scratch
    for target in range(targets.n_targets):
        totals[target] = by_target.totals[target]
    price = stack.figures[PRICE]
    budget_left = by_item.budget_left[0]
    value = by_item.fixed_value[0]
    rooms = by_item.spare_rooms
    if limits is not None:
        copy_rooms(limits, by_item.rooms, rooms)
    n_taken = 0
    for turn in range(2):  # First the items above the price, and then those at it.
        for at in range(n_free):
            item = by_item.free[at]
            wanted = density(by_item, item) == price if turn else density(by_item, item) > price
            if wanted and _can_join(rows, limits, rooms, budget_left, item):
                if limits is not None:
                    take_room(limits, rooms, item)
                fold(rows, curves, totals, item)
                value += rows.values[item]
                budget_left -= rows.integer_costs[item]
                by_item.taken[n_taken] = item
                n_taken += 1

    if limits is not None and not obeys_all(limits, rooms):
        return
    if curves is not None:
        for target in range(targets.n_best, targets.n_targets):
            totals[target] = curves.weights[target] * height_at(curves, target, totals[target])
    value += sum_of(totals, targets.n_targets)
    if value > stack.figures[FOUND]:
        note_better_set(stack, fixings, rows.n_items, value, aim.unit, aim.rate)
        for at in range(n_taken):
            stack.found[by_item.taken[at]] = IN


@routine
def _fix(
    rows: Rows,
    curves: Curves | None,
    limits: LimitRows | None,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    fixings: Bytes,
    n_free: int,
    slack: float,
) -> int:
    """Fix items by their reduced costs, and return how many stay free.

    Taking an item below the price, or leaving one above it, costs the bound the difference. A
    better set cannot afford more than `slack` of that.
    """
    n_kept = 0
    for at in range(n_free):
        item = by_item.free[at]
        cost = rows.integer_costs[item]
        budget_left = by_item.budget_left[0]
        surplus = profit(rows, by_item, item)
        if surplus > slack and budget_left >= 0:
            if limits is not None:
                if not has_room(limits, by_item.rooms, item):
                    by_item.budget_left[0] = _INFEASIBLE
                    return n_kept
                take_room(limits, by_item.rooms, item)
            fixings[item] = IN
            by_item.budget_left[0] = budget_left - cost
            fold(rows, curves, by_target.totals, item)
            by_item.items_left[0] -= 1
            by_item.fixed_value[0] += rows.values[item]
            # Its gain has left the knapsack, so the multipliers must hold it.
            raise_to_row(rows, by_target.lowest, item)
            raise_to_row(rows, by_target.multipliers, item)
        elif -surplus > slack or not _can_join(rows, limits, by_item.rooms, budget_left, item):
            fixings[item] = OUT
        else:
            by_item.free[n_kept] = item
            n_kept += 1
    return n_kept


@routine
def _screen(rows: Rows, by_item: ItemWorkspace, n_free: int) -> int:
    """Move the items that have come near the knapsack to the front, and return their number."""
    extra = _SCREEN_ITEMS * rows.budget / rows.most_items
    threshold = price_at(rows, by_item, n_free, _SCREEN_BUDGETS * by_item.budget_left[0] + extra)
    n_promising = 0
    for at in range(n_free):
        item = by_item.free[at]
        by_item.promising[item] |= density(by_item, item) >= threshold
        if by_item.promising[item]:
            by_item.free[at] = by_item.free[n_promising]
            by_item.free[n_promising] = item
            n_promising += 1
    return n_promising


@routine
def _branching_item(
    rows: Rows, limits: LimitRows | None, by_item: ItemWorkspace, n_free: int
) -> int:
    """Return the item whose share of the knapsack is nearest a half, weighted by its gain."""
    choice = NONE
    best_score = -1.0
    budget_left = by_item.budget_left[0]
    for at in range(n_free):
        item = by_item.free[at]
        share = by_item.shares[item]
        gain = max(by_item.gains[item] + abs(by_item.charges[item]), 0.0)
        score = gain * (min(share, 1 - share) + _LEAST_DOUBT)
        # Written so that a score of NaN cannot leave the node without a choice, and so close it.
        if not score <= best_score and _can_join(rows, limits, by_item.rooms, budget_left, item):
            choice = item
            best_score = score
    return choice


@helper
def _descend(
    rows: Rows,
    targets: Targets,
    curves: Curves | None,
    limits: LimitRows | None,
    stack: Stack,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    steps: Steps,
    aim: Aim,
    top: int,
) -> int:
    """Work on the top node's bound. Return the item to branch on, or NONE once it is closed."""
    figures = stack.figures
    fixings = from_index(stack.fixings, top * rows.n_items)
    best_multipliers = from_index(stack.hints, top * targets.n_multipliers)
    n_free = _open(rows, targets, curves, limits, by_item, by_target, fixings)
    n_promising = n_free
    if not steps.resumes:
        for target in range(targets.n_multipliers):
            by_target.multipliers[target] = best_multipliers[target]
            by_target.direction[target] = 0.0
        if limits is not None:
            for limit in range(limits.n_limits):
                by_item.dampings[limit] = 1.0

    figures[STEP_SIZE] = steps.first_size
    lowest_valid = math.inf  # Only a step that sees all the free items gives a bound.
    lowest_seen = math.inf
    n_stalled = 0
    for step in range(steps.most):
        if by_item.budget_left[0] < 0:
            return NONE
        starts_period = step % steps.period == 0
        n_seen = n_promising
        if starts_period:
            confine(rows, targets, curves, by_item, by_target, n_free, steps.most_fall)
            n_seen = n_free
            if limits is not None and not review_limits(
                targets, limits, by_item, by_target, n_free
            ):
                return NONE
        valid = n_seen == n_free

        bound = evaluate(rows, targets, curves, limits, by_item, by_target, n_seen)
        if valid and bound < lowest_valid:
            lowest_valid = bound
            stack.bounds[top] = min(bound, stack.bounds[top])
            for target in range(targets.n_multipliers):
                best_multipliers[target] = by_target.multipliers[target]

        value = max(aim.value, figures[FOUND])
        n_stalled = 0 if bound < lowest_seen - _PROGRESS * (bound - value) else n_stalled + 1
        lowest_seen = min(lowest_seen, bound)
        if n_stalled >= steps.patience:
            figures[STEP_SIZE] /= 2
            n_stalled = 0
            lowest_seen = max(lowest_seen, lowest_valid)
        if stack.bounds[top] < figures[CUTOFF]:
            return NONE

        add_uses(rows, curves, by_item, by_target, n_seen)
        if limits is not None:
            add_excesses(targets, limits, by_item, by_target, n_seen, abs(bound - value))
        fall = figures[STEP_SIZE] * max(bound - value, _LEAST_FALL * abs(value))
        moved = move(targets, by_target, figures, fall)

        # `|` and `&` compile much sooner here than `or` and `and`.
        converged = (figures[STEP_SIZE] < steps.least_size) | ((not moved) & valid)
        spent = (step == steps.most - 1) | ((figures[WORK] > aim.work) & (aim.branches == 0))
        last = converged | spent | (atomic_read(rows.stop, 0) != 0)
        if last | (starts_period & (aim.branches == 0)):
            _try_knapsack(
                rows, targets, curves, limits, stack, by_item, by_target, aim, fixings, n_seen
            )
        if valid:
            slack = bound - figures[CUTOFF]
            if aim.fixes and slack >= 0:
                n_free = _fix(rows, curves, limits, by_item, by_target, fixings, n_free, slack)
            n_promising = _screen(rows, by_item, n_free) if steps.screens else n_free
        if last:
            break

    if by_item.budget_left[0] < 0:
        return NONE
    choice = _branching_item(rows, limits, by_item, n_free)
    if choice == NONE:  # Only one set is left. An int64 spares a second form for the literal.
        _try_knapsack(
            rows, targets, curves, limits, stack, by_item, by_target, aim, fixings, np.int64(0)
        )
    return choice if stack.bounds[top] >= figures[CUTOFF] else NONE


def _explore(
    rows: Rows,
    targets: Targets,
    curves: Curves,
    limits: LimitRows,
    stack: Stack,
    by_item: ItemWorkspace,
    by_target: TargetWorkspace,
    steps: Steps,
    aim: Aim,
) -> int:
    """Search depth first, fixing items in before out. Return how many nodes are left open."""
    n_open = np.int64(1)
    while 0 < n_open < stack.capacity and stack.figures[WORK] <= aim.work:
        top = n_open - 1
        item = NONE
        if stack.bounds[top] >= stack.figures[CUTOFF]:
            item = _descend(
                rows, targets, curves, limits, stack, by_item, by_target, steps, aim, top
            )
        if item == NONE:
            n_open = top
        elif not aim.branches or atomic_read(rows.stop, 0):
            break
        else:
            split_top(stack, top, item, rows.n_items, targets.n_multipliers)
            n_open += 1
    return n_open


EXPLORE = compiled_variants(_explore, "limits")
