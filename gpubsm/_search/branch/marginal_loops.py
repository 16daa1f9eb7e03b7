"""Branch and bound on the marginal-gain bound, compiled, for any sum of the built-in objectives.

No set is worth more than a subset plus its other items' gains at that subset (Nemhauser, Wolsey and
Fisher, 1978). A node's hints are its items' last known gains, which bound their present ones.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.limits import (
    LimitRows,
    adds_to_need,
    can_meet_needs,
    copy_rooms,
    has_room,
    obeys_all,
    take_room,
)
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Indices
from gpubsm._backends.protocol import NONE
from gpubsm._problem.surrogate import Surrogate
from gpubsm._search.bound.stack_loops import (
    CUTOFF,
    FOUND,
    FREE,
    IN,
    OUT,
    WORK,
    Stack,
    note_better_set,
    split_top,
)
from gpubsm._search.reduce.curve_loops import curve_value
from gpubsm._search.reduce.reduced_loops import fits, inverse_costs, knapsack_price
from gpubsm._support.types import Floats, Ints

BEST_ENTRY = -1  # In place of a curve's code: the target is worth its best entry.

# Counted work.
_GAIN_WORK = 10
_ENTRY_WORK = 3
_LOGARITHM_WORK = 20
_ITEM_WORK = 2
_FREE_ITEM_WORK = 12
_LIMIT_WORK = 3


class Terms(NamedTuple):
    """All terms of the objective, on the tree's items.

    A state is one vector: the targets' totals, each item's gain in the cuts, and for each kernel
    the items' variances and the latest row of its Cholesky factor.
    """

    n_items: int
    n_targets: int
    state_size: int
    # The column-wise terms, side by side.
    offsets: Ints
    targets: Indices
    entries: Floats
    curves: Ints
    weights: Floats
    caps: Floats
    # The graph cuts, which add up to one.
    has_cut: int
    overlaps: Floats  # (items, items): what each item takes from the others' gains.
    # The log-determinants.
    n_kernels: int
    kernels: Floats  # (kernels, items, items)
    kernel_factors: Floats


class Path(NamedTuple):
    """A thread's working memory: the sets from the root down to its top node, by their sizes."""

    states: Floats  # (sizes, state)
    values: Floats
    budgets_left: Ints
    node_sizes: Ints  # For each node on the stack, how many items it has fixed in.
    integer_costs: Ints
    rooms: Ints  # (sizes, limits)
    spare_rooms: Ints  # Scratch.
    # Bounds go by the surrogate knapsack, which without limits is the budget's own.
    bound_budgets_left: Ints
    bound_costs: Ints
    inverse_costs: Floats
    free: Ints  # Scratch for the knapsack, as are the next two.
    densities: Floats
    costs: Floats


class Aim(NamedTuple):
    """When a search ends, and what it counts as a better set."""

    work: float
    stop: Ints
    unit: float  # With `rate`, the margin between a value and its cutoff.
    rate: float


def new_path(
    start: Floats,
    budget: Surrogate,
    surrogate: Surrogate,
    limits: LimitRows | None,
    most_items: int,
    depth: int,
) -> Path:
    n_items = len(budget.knapsack.integer_costs)
    capacities = limits.capacities if limits else np.empty(0, np.int64)
    states = np.empty((most_items + 1, len(start)))
    states[0] = start
    return Path(
        states=states,
        values=np.zeros(most_items + 1),
        budgets_left=np.full(most_items + 1, budget.budget),
        node_sizes=np.empty(depth, np.int64),
        integer_costs=budget.knapsack.integer_costs,
        rooms=np.tile(capacities, (most_items + 1, 1)),
        spare_rooms=capacities.copy(),
        bound_budgets_left=np.full(most_items + 1, surrogate.budget),
        bound_costs=surrogate.knapsack.integer_costs,
        inverse_costs=inverse_costs(surrogate.knapsack.integer_costs),
        free=np.empty(n_items, np.int64),
        densities=np.empty(n_items),
        costs=np.empty(n_items),
    )


@helper
def _variances_at(terms: Terms, kernel: int) -> int:
    """Return where a kernel's variances lie in a state. Its row follows them."""
    return terms.n_targets + (1 + 2 * kernel) * terms.n_items


@helper
def _rooms_at(limits: LimitRows, path: Path, size: int) -> Ints:
    rooms: Ints = from_index(path.rooms, size * limits.n_limits)
    return rooms


@helper
def _can_help(limits: LimitRows | None, path: Path, size: int, item: int, gain: float) -> bool:
    """Say whether an item can join the path's set of this size, and could be of use in it."""
    if not fits(path.integer_costs[item], path.budgets_left[size]):
        return False
    if limits is None:
        return gain > 0
    rooms = _rooms_at(limits, path, size)
    return has_room(limits, rooms, item) and (gain > 0 or adds_to_need(limits, rooms, item))


@routine
def _gain(terms: Terms, stack: Stack, path: Path, size: int, item: int) -> float:
    """Return what an item adds to the path's set of this size."""
    state = from_index(path.states, size * terms.state_size)
    gain = state[terms.n_targets + item]
    first = terms.offsets[item]
    last = terms.offsets[item + 1]
    for place in range(first, last):
        target = terms.targets[place]
        entry = terms.entries[place]
        curve = terms.curves[target]
        total = state[target]
        if curve == BEST_ENTRY:
            gain += max(entry - total, 0.0)
        else:
            cap = terms.caps[target]
            rise = curve_value(curve, total + entry, cap) - curve_value(curve, total, cap)
            gain += terms.weights[target] * rise
    for kernel in range(terms.n_kernels):
        variance = state[_variances_at(terms, kernel) + item]
        gain += terms.kernel_factors[kernel] * math.log1p(max(variance, 0.0))
    work = _GAIN_WORK + _ENTRY_WORK * (last - first) + _LOGARITHM_WORK * terms.n_kernels
    stack.figures[WORK] += work
    return gain


@routine
def _add(
    terms: Terms, limits: LimitRows | None, stack: Stack, path: Path, size: int, item: int
) -> None:
    """Make the path's next set from the one of this size and an item."""
    n_items = terms.n_items
    path.values[size + 1] = path.values[size] + _gain(terms, stack, path, size, item)
    path.budgets_left[size + 1] = path.budgets_left[size] - path.integer_costs[item]
    path.bound_budgets_left[size + 1] = path.bound_budgets_left[size] - path.bound_costs[item]
    if limits is not None:
        copy_rooms(limits, _rooms_at(limits, path, size), _rooms_at(limits, path, size + 1))
        take_room(limits, _rooms_at(limits, path, size + 1), item)
        stack.figures[WORK] += _LIMIT_WORK * limits.n_limits
    before = from_index(path.states, size * terms.state_size)
    state = from_index(before, terms.state_size)
    for at in range(terms.state_size):
        state[at] = before[at]

    for place in range(terms.offsets[item], terms.offsets[item + 1]):
        target = terms.targets[place]
        if terms.curves[target] == BEST_ENTRY:
            state[target] = max(state[target], terms.entries[place])
        else:
            state[target] += terms.entries[place]
    if terms.has_cut:
        for other in range(n_items):
            state[terms.n_targets + other] -= terms.overlaps[item * n_items + other]
    for kernel in range(terms.n_kernels):
        _add_cholesky_row(terms, path, size, item, kernel)
    stack.figures[WORK] += terms.state_size + n_items * size * terms.n_kernels / 2


@helper
def _add_cholesky_row(terms: Terms, path: Path, size: int, item: int, kernel: int) -> None:
    """Extend a kernel's factor by the item, and lower the variances (Chen, Zhang, Zhou, 2018)."""
    n_items = terms.n_items
    first = _variances_at(terms, kernel)
    variances = from_index(path.states, (size + 1) * terms.state_size + first)
    row = from_index(variances, n_items)
    for other in range(n_items):
        row[other] = terms.kernels[(kernel * n_items + item) * n_items + other]
    for step in range(1, size + 1):
        earlier_row = from_index(path.states, step * terms.state_size + first + n_items)
        known = earlier_row[item]
        for other in range(n_items):
            row[other] -= known * earlier_row[other]
    scale = 1 / math.sqrt(1 + variances[item])
    for other in range(n_items):
        row[other] *= scale
        variances[other] -= row[other] * row[other]


@routine
def _prune(terms: Terms, limits: LimitRows | None, stack: Stack, path: Path, top: int) -> int:
    """Bound a node by its hints, and fix items out. Return the densest one left, or NONE."""
    size = path.node_sizes[top]
    budget_left = path.bound_budgets_left[size]
    fixings = from_index(stack.fixings, top * terms.n_items)
    gains = from_index(stack.hints, top * terms.n_items)
    n_free = 0
    for item in range(terms.n_items):
        if fixings[item] == FREE and not _can_help(limits, path, size, item, gains[item]):
            fixings[item] = OUT
        # These stay only if the item is counted, which needs no branch.
        path.free[n_free] = item
        path.densities[n_free] = gains[item] * path.inverse_costs[item]
        path.costs[n_free] = path.bound_costs[item]
        n_free += fixings[item] == FREE

    if limits is not None:
        rooms = _rooms_at(limits, path, size)
        stack.figures[WORK] += _LIMIT_WORK * (limits.n_limits + limits.offsets[terms.n_items])
        if not can_meet_needs(limits, rooms, path.free, n_free, path.spare_rooms):
            return NONE

    price = max(knapsack_price(path.densities, path.costs, n_free, float(budget_left)), 0.0)
    bound = path.values[size] + price * budget_left
    for at in range(n_free):
        item = path.free[at]
        bound += max(gains[item] - price * path.bound_costs[item], 0.0)
    stack.bounds[top] = min(bound, stack.bounds[top])
    stack.figures[WORK] += _ITEM_WORK * terms.n_items + _FREE_ITEM_WORK * n_free
    if not stack.bounds[top] >= stack.figures[CUTOFF]:
        return NONE

    slack = bound - stack.figures[CUTOFF]
    choice = NONE
    highest_density = -math.inf
    for at in range(n_free):
        item = path.free[at]
        density = gains[item] * path.inverse_costs[item]
        if price * path.bound_costs[item] - gains[item] > slack:
            fixings[item] = OUT
        elif density > highest_density:
            choice = item
            highest_density = density
    return choice


@helper
def _enter(
    terms: Terms, limits: LimitRows | None, stack: Stack, path: Path, aim: Aim, top: int
) -> None:
    """At a new set, note its value and renew the gains of the items that could still help."""
    n_items = terms.n_items
    size = path.node_sizes[top]
    fixings = from_index(stack.fixings, top * n_items)
    is_better = path.values[size] > stack.figures[FOUND]
    if limits is not None:
        is_better = is_better and obeys_all(limits, _rooms_at(limits, path, size))
    if is_better:
        note_better_set(stack, fixings, n_items, path.values[size], aim.unit, aim.rate)
    if _prune(terms, limits, stack, path, top) != NONE:
        for item in range(n_items):
            if fixings[item] == FREE:
                stack.hints[top * n_items + item] = _gain(terms, stack, path, size, item)


def _explore(terms: Terms, limits: LimitRows, stack: Stack, path: Path, aim: Aim) -> int:
    """Search depth first, fixing items in before out. Return how many nodes are left open."""
    size = np.int64(0)
    for item in range(terms.n_items):
        if stack.fixings[item] == IN:
            _add(terms, limits, stack, path, size, item)
            size += 1
    path.node_sizes[0] = size

    n_open = np.int64(1)
    is_new = True
    while n_open:
        top = n_open - 1
        if is_new:
            _enter(terms, limits, stack, path, aim, top)
        is_new = False
        item = _prune(terms, limits, stack, path, top)
        if item == NONE:
            n_open = top
            continue
        # It branches at least once, so that every call makes progress.
        if n_open > 1 and (stack.figures[WORK] > aim.work or atomic_read(aim.stop, 0)):
            break
        if n_open == stack.capacity:
            break
        split_top(stack, top, item, terms.n_items, terms.n_items)
        path.node_sizes[top + 1] = path.node_sizes[top] + 1
        _add(terms, limits, stack, path, path.node_sizes[top], item)
        n_open += 1
        is_new = True
    return n_open


# By whether there are limits.
EXPLORE_MARGINAL = {
    False: Compiled(_explore, limits=type(None)),
    True: Compiled(_explore, "limits"),
}
