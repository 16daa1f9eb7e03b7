"""Branch and bound on the marginal-gain bound, compiled, for any sum of the built-in objectives.

No set is worth more than a subset plus its other items' gains at that subset. A node's levels are
its items' last known gains, which bound their present ones.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes, Indices
from gpubsm._backends.protocol import FREE, IN, NONE, OUT
from gpubsm._search.bound.step_loops import CUTOFF, FOUND, N_NUMBERS, WORK
from gpubsm._search.reduce.curve_loops import curve_value
from gpubsm._search.reduce.reduced_loops import fill_price
from gpubsm._support.types import Floats, Ints

PEAK = -1  # In place of a curve: the target is worth its best entry.


class Parts(NamedTuple):
    """A state holds the targets' totals, the cuts' gains, and each kernel's variances and row."""

    n_items: int
    n_targets: int
    offsets: Ints  # The rows of all column-wise parts, side by side.
    targets: Indices
    entries: Floats
    curves: Ints
    weights: Floats
    caps: Floats
    n_cuts: int  # 0 or 1, since cuts add up to a cut.
    overlaps: Floats  # (items, items): what each item takes from the others' gains.
    n_kernels: int
    kernels: Floats  # (kernels, items, items)
    factors: Floats
    width: int  # Of a state.
    integer_costs: Ints
    rates: Floats
    budget_left: int
    stop: Ints


class Stack(NamedTuple):
    capacity: int
    roles: Bytes  # (capacity, items)
    levels: Floats  # (capacity, items)
    bounds: Floats
    sizes: Ints  # How many items are in.
    numbers: Floats
    found: Bytes
    states: Floats  # (items in, width)
    values: Floats  # By the number of items in, as are the rooms.
    budgets_left: Ints
    free: Ints
    keys: Floats
    costs: Floats


def new_stack(parts: Parts, start: Floats, most_items: int, capacity: int) -> Stack:
    n, states = parts.n_items, np.empty((most_items + 1, parts.width))
    states[0] = start
    nodes = np.empty((capacity, n), np.uint8), np.empty((capacity, n)), np.empty(capacity)
    return Stack(
        capacity,
        *nodes,
        np.empty(capacity, np.int64),
        np.zeros(N_NUMBERS),
        np.zeros(n, np.uint8),
        states,
        np.zeros(len(states)),
        np.full(len(states), parts.budget_left),
        np.empty(n, np.int64),
        np.empty(n),
        np.empty(n),
    )


@routine
def _gain(parts: Parts, stack: Stack, size: int, item: int) -> float:
    state, n = from_index(stack.states, size * parts.width), parts.n_items
    gain, low, high = state[parts.n_targets + item], parts.offsets[item], parts.offsets[item + 1]
    for place in range(low, high):
        target, entry = parts.targets[place], parts.entries[place]
        curve, total, cap = parts.curves[target], state[target], parts.caps[target]
        if curve == PEAK:
            gain += max(entry - total, 0.0)
        else:
            rise = curve_value(curve, total + entry, cap) - curve_value(curve, total, cap)
            gain += parts.weights[target] * rise
    for kernel in range(parts.n_kernels):
        variance = state[parts.n_targets + (1 + 2 * kernel) * n + item]
        gain += parts.factors[kernel] * math.log1p(max(variance, 0.0))
    stack.numbers[WORK] += 10 + 3 * (high - low) + 20 * parts.n_kernels
    return gain


@routine
def _add(parts: Parts, stack: Stack, size: int, item: int) -> None:
    """Make the state after the next item from the state of `size` items."""
    n, width = parts.n_items, parts.width
    stack.values[size + 1] = stack.values[size] + _gain(parts, stack, size, item)
    stack.budgets_left[size + 1] = stack.budgets_left[size] - parts.integer_costs[item]
    state = from_index(stack.states, (size + 1) * width)
    for at in range(width):
        state[at] = stack.states[size * width + at]
    for place in range(parts.offsets[item], parts.offsets[item + 1]):
        target, entry = parts.targets[place], parts.entries[place]
        peak = parts.curves[target] == PEAK
        state[target] = max(state[target], entry) if peak else state[target] + entry
    for other in range(n * parts.n_cuts):
        state[parts.n_targets + other] -= parts.overlaps[item * n + other]
    for kernel in range(parts.n_kernels):  # One more row of the Cholesky factor.
        first = parts.n_targets + (1 + 2 * kernel) * n
        variances, row = from_index(state, first), from_index(state, first + n)
        for other in range(n):
            row[other] = parts.kernels[(kernel * n + item) * n + other]
        for step in range(1, size + 1):
            earlier = from_index(stack.states, step * width + first + n)
            known = earlier[item]
            for other in range(n):
                row[other] -= known * earlier[other]
        scale = 1 / math.sqrt(1 + variances[item])
        for other in range(n):
            row[other] *= scale
            variances[other] -= row[other] * row[other]
    stack.numbers[WORK] += width + n * size * parts.n_kernels / 2


@routine
def _prune(parts: Parts, stack: Stack, top: int) -> int:
    """Bound a node by its levels, and rule out items. Returns the densest one left, or NONE."""
    n, size, count = parts.n_items, stack.sizes[top], 0
    roles, gains = from_index(stack.roles, top * n), from_index(stack.levels, top * n)
    for item in range(n):
        if roles[item] == FREE and (
            parts.integer_costs[item] > stack.budgets_left[size] or gains[item] <= 0
        ):
            roles[item] = OUT
        stack.free[count], stack.keys[count] = item, gains[item] * parts.rates[item]
        stack.costs[count] = parts.integer_costs[item]
        count += roles[item] == FREE
    price = fill_price(stack.keys, stack.costs, count, float(stack.budgets_left[size]))
    bound = stack.values[size] + price * stack.budgets_left[size]
    for at in range(count):
        bound += max(gains[stack.free[at]] - price * parts.integer_costs[stack.free[at]], 0.0)
    stack.bounds[top], slack = min(bound, stack.bounds[top]), bound - stack.numbers[CUTOFF]
    stack.numbers[WORK] += 2 * n + 12 * count
    choice, densest = NONE, -1.0
    for at in range(count * (stack.bounds[top] >= stack.numbers[CUTOFF])):
        item = stack.free[at]
        if price * parts.integer_costs[item] - gains[item] > slack:
            roles[item] = OUT
        elif gains[item] * parts.rates[item] > densest:
            choice, densest = item, gains[item] * parts.rates[item]
    return choice


@helper
def _enter(parts: Parts, stack: Stack, top: int, unit: float, rate: float) -> None:
    """At a new state: note its value, and renew the gains of the items that could still help."""
    n, size, numbers = parts.n_items, stack.sizes[top], stack.numbers
    roles, value = from_index(stack.roles, top * n), stack.values[size]
    if value > numbers[FOUND]:
        numbers[FOUND], numbers[CUTOFF] = (
            value,
            max(value + max(unit, rate * value), numbers[CUTOFF]),
        )
        for item in range(n):
            stack.found[item] = roles[item]
    if _prune(parts, stack, top) != NONE:
        for item in range(n):
            if roles[item] == FREE:
                stack.levels[top * n + item] = _gain(parts, stack, size, item)


def _dive(parts: Parts, stack: Stack, work: float, unit: float, rate: float) -> int:
    """Depth first, and "in" first, from the node at the stack's foot. Returns how many are open."""
    n, count, new, size = parts.n_items, np.int64(1), True, np.int64(0)
    for item in range(n):
        if stack.roles[item] == IN:
            _add(parts, stack, size, item)
            size += 1
    stack.sizes[0] = size
    while count:
        top = count - 1
        if new:
            _enter(parts, stack, top, unit, rate)
        item, new = _prune(parts, stack, top), False
        if item == NONE:
            count = top
            continue
        if count > 1 and (stack.numbers[WORK] > work or atomic_read(parts.stop, 0)):
            break
        if count == stack.capacity:
            break
        for at in range(top * n, count * n):
            stack.roles[at + n], stack.levels[at + n] = stack.roles[at], stack.levels[at]
        stack.roles[top * n + item], stack.roles[count * n + item] = OUT, IN
        stack.bounds[count], stack.sizes[count] = stack.bounds[top], stack.sizes[top] + 1
        _add(parts, stack, stack.sizes[top], item)
        count, new = count + 1, True
    return count


DIVE = Compiled(_dive)
