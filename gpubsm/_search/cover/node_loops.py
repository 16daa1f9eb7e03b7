"""The compiled Lagrangian bound on a covering program's cost, and the search below a node.

For any multipliers u from 0 up, a set that reaches the goal costs at least

    u . demands + the sum of min(0, cost - u . entries) over the items - price * spare

where the price is the highest ratio of a multiplier to its target's weight (Fisher, 1981).
The stack is that of the other trees, which maximize. So it holds costs and bounds negated.
"""

import math
from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import atomic_read, from_index, helper, routine
from gpubsm._backends.cpu.native import Compiled
from gpubsm._backends.cpu.records import Bytes
from gpubsm._backends.protocol import NONE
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
    note_better_set,
    split_top,
)
from gpubsm._search.cover.program_loops import Lines, Program, add_row, shortfall_of
from gpubsm._search.reduce.reduced_loops import knapsack_price
from gpubsm._support.types import Floats, Ints

_CLOSED = -1  # As the number of a node's free items.
_PROGRESS = 1e-3  # The part of the gap that a step must close to count as progress.
_TIE = 1e-9  # Within this part, two numbers count as equal for a step. No bound rests on it.
_LEAST_DOUBT = 1e-3  # Lets the cost decide between items whose shares are all 0 or 1.

# The slots of `Scratch.figures`.
_FIXED_COST = 0
_N_FIGURES = 1

# Counted work.
_ENTRY_WORK = 1.0
_OPENING_ENTRY_WORK = 4.0
_ITEM_WORK = 8.0
_KNAPSACK_WORK = 12.0
_TARGET_WORK = 8.0
_STEP_WORK = 100.0


class Descent(NamedTuple):
    """What one call does. Compiled records have ints for flags."""

    most_steps: int
    patience: int  # Steps without progress before the step size is halved.
    first_size: float
    least_size: float
    momentum: float  # The part of the last direction that a step keeps.
    memory: float  # The weight of the latest step in an item's share.
    unit: float  # With `rate`, the margin between a negated cost and its cutoff.
    rate: float
    rounding: float  # A limit on the error of a bound, as a part of the sizes of its terms.
    work: float
    rescales: int  # Whether each step tunes the price, as a partial goal or a single target needs.
    branches: int  # Otherwise it only works on the one node's bound.


class Scratch(NamedTuple):
    """One thread's view of the node that it works on."""

    figures: Floats
    rows: Lines  # Those of the free items, in their order, cut down to what is unmet.
    free: Ints
    # For each free item, by its place in `free`:
    worths: Floats
    reduced_costs: Floats
    densities: Floats  # With `sizes`, the input of a knapsack.
    sizes: Floats
    # For each item:
    shares: Floats  # How often the recent steps took it, which nears its part in the LP's optimum.
    # For each target:
    rates: Floats  # `Covering.rates`.
    unmet: Floats
    supply: Floats
    multipliers: Floats
    direction: Floats
    moves: Floats


def new_scratch(program: Program, rates: Floats) -> Scratch:
    n_items = program.n_items
    n_targets = program.n_targets
    n_entries = len(program.by_item.entries) + 1
    return Scratch(
        figures=np.zeros(_N_FIGURES),
        rows=Lines(
            offsets=np.zeros(n_items + 1, np.int64),
            indices=np.empty(n_entries, np.uint32),
            entries=np.empty(n_entries),
        ),
        free=np.empty(n_items, np.int64),
        worths=np.empty(n_items),
        reduced_costs=np.empty(n_items),
        densities=np.empty(n_items),
        sizes=np.empty(n_items),
        shares=np.zeros(n_items),
        rates=rates,
        unmet=np.empty(n_targets),
        supply=np.empty(n_targets),
        multipliers=np.empty(n_targets),
        direction=np.empty(n_targets),
        moves=np.empty(n_targets),
    )


@routine
def _lay_out(program: Program, stack: Stack, scratch: Scratch, fixings: Bytes) -> int:
    """Work out what a node leaves unmet, and copy its free items' rows. Return their number."""
    rows = program.by_item
    for target in range(program.n_targets):
        scratch.unmet[target] = program.demands[target]
        scratch.supply[target] = 0.0
    scratch.figures[_FIXED_COST] = 0.0
    for item in range(program.n_items):
        if fixings[item] == IN:
            add_row(rows, scratch.unmet, item, -1.0)
            scratch.figures[_FIXED_COST] += program.costs[item]
    for target in range(program.n_targets):
        scratch.unmet[target] = max(scratch.unmet[target], 0.0)

    n_free = 0
    end = 0
    for item in range(program.n_items):
        if fixings[item] != FREE:
            continue
        for place in range(rows.offsets[item], rows.offsets[item + 1]):
            target = rows.indices[place]
            entry = min(rows.entries[place], scratch.unmet[target])
            scratch.supply[target] += entry
            scratch.rows.indices[end] = target
            scratch.rows.entries[end] = entry
            end += entry > 0  # It stays only if it is counted, which needs no branch.
        stack.figures[WORK] += _OPENING_ENTRY_WORK * (rows.offsets[item + 1] - rows.offsets[item])
        if end == scratch.rows.offsets[n_free]:
            fixings[item] = OUT
        else:
            scratch.free[n_free] = item
            n_free += 1
            scratch.rows.offsets[n_free] = end
    stack.figures[WORK] += _TARGET_WORK * program.n_targets + 2 * program.n_items
    return n_free


@routine
def _take_needed(
    program: Program, scratch: Scratch, fixings: Bytes, n_free: int, room: float
) -> bool:
    """Fix in the items without which the shortfall would rise by more than `room`."""
    rows = scratch.rows
    has_taken = False
    for at in range(n_free):
        loss = 0.0
        for place in range(rows.offsets[at], rows.offsets[at + 1]):
            target = rows.indices[place]
            surplus = max(scratch.supply[target] - scratch.unmet[target], 0.0)
            loss += program.weights[target] * max(rows.entries[place] - surplus, 0.0)
        if loss > room:
            fixings[scratch.free[at]] = IN
            has_taken = True
    return has_taken


@routine
def _open(
    program: Program, stack: Stack, scratch: Scratch, descent: Descent, fixings: Bytes
) -> int:
    """Lay out a node, and return the number of its free items, or that it is closed."""
    while True:
        n_free = _lay_out(program, stack, scratch, fixings)
        value = -scratch.figures[_FIXED_COST]
        if value * (1 - descent.rounding) < stack.figures[CUTOFF]:
            return _CLOSED
        if shortfall_of(program, scratch.unmet) <= program.spare:
            if value > stack.figures[FOUND]:
                note_better_set(stack, fixings, program.n_items, value, descent.unit, descent.rate)
            return _CLOSED
        room = program.spare
        for target in range(program.n_targets):
            missing = max(scratch.unmet[target] - scratch.supply[target], 0.0)
            room -= program.weights[target] * missing
        if room < 0 or not n_free:
            return _CLOSED
        if not (descent.branches and _take_needed(program, scratch, fixings, n_free, room)):
            return n_free


@routine
def _sweep(scratch: Scratch, n_free: int) -> None:
    """Set what each free item's entries are worth at the multipliers."""
    rows = scratch.rows
    for at in range(n_free):
        worth = 0.0
        other_worth = 0.0  # Two sums in turn keep the adder busy.
        for place in range(rows.offsets[at], rows.offsets[at + 1]):
            worth += scratch.multipliers[rows.indices[place]] * rows.entries[place]
            worth, other_worth = other_worth, worth
        scratch.worths[at] = worth + other_worth


@routine
def _rescale(program: Program, scratch: Scratch, n_free: int, needed: float) -> tuple[float, float]:
    """Scale the multipliers by the factor that gives the best bound, which a knapsack finds.

    The items that it takes must be worth `needed`. Returns the factor, and the part that the
    knapsack takes of the items whose reduced cost is then 0.
    """
    for at in range(n_free):
        scratch.densities[at] = scratch.worths[at] / program.costs[scratch.free[at]]
        scratch.sizes[at] = scratch.worths[at]
    density = knapsack_price(scratch.densities, scratch.sizes, n_free, needed)
    factor = 1 / density
    if not 0 < factor < math.inf:
        return 1.0, 0.0
    for target in range(program.n_targets):
        scratch.multipliers[target] *= factor
    tied = 0.0
    for at in range(n_free):
        scratch.worths[at] *= factor
        profit = scratch.worths[at] / program.costs[scratch.free[at]] - 1
        if profit > _TIE:
            needed -= scratch.worths[at] * density
        elif profit >= -_TIE:
            tied += scratch.worths[at] * density
    return factor, min(max(needed, 0.0) / tied, 1.0) if tied > 0 else 0.0


@routine
def _evaluate(
    program: Program, stack: Stack, scratch: Scratch, descent: Descent, n_free: int, memory: float
) -> float:
    """Return the bound at the multipliers, and leave what its choice gives each target."""
    demanded = 0.0
    price = 0.0
    for target in range(program.n_targets):
        demanded += scratch.multipliers[target] * scratch.unmet[target]
        price = max(price, scratch.multipliers[target] / program.weights[target])
        scratch.supply[target] = 0.0
    _sweep(scratch, n_free)
    tied_part = 0.0
    if descent.rescales:
        factor, tied_part = _rescale(program, scratch, n_free, demanded - price * program.spare)
        demanded *= factor
        price *= factor
        stack.figures[WORK] += _KNAPSACK_WORK * n_free
    stack.figures[PRICE] = price

    savings = price * program.spare
    for at in range(n_free):
        item = scratch.free[at]
        cost = program.costs[item]
        reduced_cost = cost - scratch.worths[at] * (1 + descent.rounding)
        scratch.reduced_costs[at] = reduced_cost
        savings -= min(reduced_cost, 0.0)
        part = 0.0
        if scratch.worths[at] >= cost * (1 - _TIE):
            part = 1.0 if scratch.worths[at] > cost * (1 + _TIE) else tied_part
            add_row(scratch.rows, scratch.supply, at, part)
        scratch.shares[item] = (1 - memory) * scratch.shares[item] + memory * part
    work = _ENTRY_WORK * scratch.rows.offsets[n_free] + _ITEM_WORK * n_free
    stack.figures[WORK] += work + _TARGET_WORK * program.n_targets + _STEP_WORK
    gross = scratch.figures[_FIXED_COST] + demanded
    return gross - savings - descent.rounding * (gross + savings)


@routine
def _step(program: Program, scratch: Scratch, momentum: float, price: float, rise: float) -> bool:
    """Move the multipliers to raise the bound by about `rise`. Say whether any could move.

    None rises above its weight times the price.
    """
    slope = 0.0
    for target in range(program.n_targets):
        multiplier = scratch.multipliers[target]
        lack = scratch.unmet[target] - scratch.supply[target]
        direction = momentum * scratch.direction[target] + lack
        if multiplier <= 0:
            direction = max(direction, 0.0)
        if multiplier >= price * program.weights[target] * (1 - _TIE):
            direction = min(direction, 0.0)
        scratch.direction[target] = direction
        # A multiplier moves in proportion to its size, since they can differ by many digits.
        move = (multiplier + scratch.rates[target]) * direction / program.demands[target]
        scratch.moves[target] = move
        slope += move * direction
    length = rise / slope
    if not 0 < length < math.inf:
        return False
    for target in range(program.n_targets):
        moved = scratch.multipliers[target] + length * scratch.moves[target]
        scratch.multipliers[target] = min(max(moved, 0.0), price * program.weights[target])
    return True


@routine
def _fix(scratch: Scratch, fixings: Bytes, n_free: int, slack: float) -> None:
    """Fix the items whose other choice would lift the bound by more than `slack`."""
    for at in range(n_free):
        if abs(scratch.reduced_costs[at]) > slack:
            fixings[scratch.free[at]] = OUT if scratch.reduced_costs[at] > 0 else IN


@routine
def _branching_item(program: Program, scratch: Scratch, fixings: Bytes, n_free: int) -> int:
    """Return the free item whose share is nearest a half, weighted by its cost, or NONE."""
    choice = np.int64(NONE)
    best_score = -1.0
    for at in range(n_free):
        item = scratch.free[at]
        share = scratch.shares[item]
        score = program.costs[item] * (min(share, 1 - share) + _LEAST_DOUBT * share)
        if fixings[item] == FREE and score > best_score:
            choice = item
            best_score = score
    return choice


@helper
def _ascend(
    program: Program, stack: Stack, scratch: Scratch, descent: Descent, top: int, n_free: int
) -> bool:
    """Raise the top node's bound by subgradient steps. Return False once that closes it."""
    figures = stack.figures
    fixings = from_index(stack.fixings, top * program.n_items)
    hints = from_index(stack.hints, top * program.n_targets)
    for target in range(program.n_targets):
        scratch.multipliers[target] = hints[target] if scratch.unmet[target] > 0 else 0.0
        scratch.direction[target] = 0.0
    figures[STEP_SIZE] = descent.first_size
    highest = -math.inf
    n_stalled = 0
    for step in range(descent.most_steps):
        memory = max(descent.memory, 1 / (step + 1))
        bound = _evaluate(program, stack, scratch, descent, n_free, memory)
        gap = -figures[FOUND] - bound
        n_stalled = 0 if bound > highest + _PROGRESS * gap else n_stalled + 1
        if bound > highest:
            highest = bound
            stack.bounds[top] = min(stack.bounds[top], -bound)
            if stack.bounds[top] < figures[CUTOFF]:
                return False
            for target in range(program.n_targets):
                hints[target] = scratch.multipliers[target]
            _fix(scratch, fixings, n_free, -figures[CUTOFF] * (1 + descent.rounding) - bound)
        if n_stalled >= descent.patience:
            figures[STEP_SIZE] /= 2
            n_stalled = 0
        is_spent = figures[WORK] > descent.work and not descent.branches
        if is_spent or figures[STEP_SIZE] < descent.least_size or atomic_read(program.stop, 0):
            break
        price = figures[PRICE] if descent.rescales else math.inf
        if not _step(program, scratch, descent.momentum, price, figures[STEP_SIZE] * gap):
            break
    return True


def _explore(program: Program, stack: Stack, scratch: Scratch, descent: Descent) -> int:
    """Search depth first, fixing items in before out. Return how many nodes are left open."""
    n_open = np.int64(1)
    while 0 < n_open < stack.capacity and stack.figures[WORK] <= descent.work:
        top = n_open - 1
        fixings = from_index(stack.fixings, top * program.n_items)
        n_free = np.int64(_CLOSED)
        if stack.bounds[top] >= stack.figures[CUTOFF]:
            n_free = _open(program, stack, scratch, descent, fixings)
        if n_free == _CLOSED or not _ascend(program, stack, scratch, descent, top, n_free):
            n_open = top
        elif not descent.branches or atomic_read(program.stop, 0):
            break
        else:
            item = _branching_item(program, scratch, fixings, n_free)
            if item != NONE:  # Otherwise all are fixed, and opening the node again closes it.
                split_top(stack, top, item, program.n_items, program.n_targets)
                n_open += 1
    return n_open


EXPLORE_COVERS = Compiled(_explore)
