"""One thread's stack of branch-and-bound nodes, which both compiled trees use."""

from typing import NamedTuple

import numpy as np

from gpubsm._backends.cpu.intrinsics import helper
from gpubsm._backends.cpu.records import Bytes
from gpubsm._support.types import Floats

# How a node fixes an item.
FREE, IN, OUT = range(3)

# The slots of `Stack.figures`.
WORK = 0  # Done so far.
CUTOFF = 1  # A set that is worth this much would count as better.
FOUND = 2  # The value of the best set seen.
STEP_SIZE = 3  # Of the subgradient descent.
PRICE = 4  # The density at which the last knapsack filled.
TIED_FRACTION = 5  # How much that knapsack took of each item with exactly that density.
TOLL = 6  # What it charged for each item, beside the price of its cost.
_N_FIGURES = 7


class Stack(NamedTuple):
    """The open nodes of a depth-first search, and what it has found."""

    capacity: int
    fixings: Bytes  # (capacity, items)
    hints: Floats  # (capacity, any): what a node's bound starts from, such as its multipliers.
    bounds: Floats
    figures: Floats
    found: Bytes  # The fixings of the best set seen. Its items are IN.


def new_stack(capacity: int, n_items: int, n_hints: int) -> Stack:
    return Stack(
        capacity=capacity,
        fixings=np.empty((capacity, n_items), np.uint8),
        hints=np.empty((capacity, n_hints)),
        bounds=np.empty(capacity),
        figures=np.zeros(_N_FIGURES),
        found=np.zeros(n_items, np.uint8),
    )


def start_counting(stack: Stack, cutoff: float, found: float) -> None:
    """Prepare the figures for a call of a compiled loop."""
    stack.figures[WORK] = 0.0
    stack.figures[CUTOFF] = cutoff
    stack.figures[FOUND] = found


@helper
def note_better_set(
    stack: Stack, fixings: Bytes, n_items: int, value: float, unit: float, rate: float
) -> None:
    """Keep the fixings of a better set, and raise the cutoff as `Margin.cutoff` would."""
    cutoff = value + max(unit, rate * abs(value))
    stack.figures[FOUND] = value
    stack.figures[CUTOFF] = max(cutoff, stack.figures[CUTOFF])
    for item in range(n_items):
        stack.found[item] = fixings[item]


@helper
def split_top(stack: Stack, top: int, item: int, n_items: int, n_hints: int) -> None:
    """Replace the top node by one with `item` fixed out, and above that one with it fixed in."""
    child = top + 1
    for at in range(top * n_items, child * n_items):
        stack.fixings[at + n_items] = stack.fixings[at]
    for at in range(top * n_hints, child * n_hints):
        stack.hints[at + n_hints] = stack.hints[at]
    stack.fixings[top * n_items + item] = OUT
    stack.fixings[child * n_items + item] = IN
    stack.bounds[child] = stack.bounds[top]
